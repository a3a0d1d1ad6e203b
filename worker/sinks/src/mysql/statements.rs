//! The SQL that writes rows. The server applies the rows of a statement in order, so a key may come more than once.

use std::fmt::Write;
use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Float32Type};
use chrono_tz::Tz;
use lockstep_sql_types::text;

use super::connection::{MysqlConnection, write_literal};
use super::counter::{self, AutoIncrementId};
use crate::database::{
    ColumnKind, ColumnValues, DatabaseSession, TableLocation, TableRows, UpsertRole, WriteMode, join,
};

/// Given many more, the server gives up on the index and scans the table.
pub const KEYS_PER_STATEMENT: usize = 200;

pub struct Statements<'a> {
    rows: &'a TableRows,
    table: String,
    insert: String,
    on_duplicate: String,
    /// The column that [`counter::narrow_column`] names, and each row's number in it.
    counter: Option<(String, Vec<AutoIncrementId>)>,
}

impl<'a> Statements<'a> {
    pub fn new(location: &TableLocation, rows: &'a TableRows, numbers: Vec<AutoIncrementId>) -> Self {
        let table = MysqlConnection::table(location);
        let insert = format!("INSERT INTO {table} ({})", join(&rows.columns, ", ", name));
        let replaced =
            rows.columns.iter().filter(|values| values.role != UpsertRole::Key && rows.mode != WriteMode::Ignore);
        let mut updates = join(replaced, ", ", |values| assignment(values, &format!("VALUES({})", name(values))));
        if updates.is_empty()
            && let Some(key) = rows.columns.iter().find(|values| values.role == UpsertRole::Key)
        {
            // `INSERT IGNORE` would also turn errors into warnings.
            updates = format!("{0} = {0}", name(key));
        }
        let on_duplicate =
            if rows.mode == WriteMode::Append { String::new() } else { format!(" ON DUPLICATE KEY UPDATE {updates}") };
        let counter = counter::narrow_column(location, rows).map(|name| (name, numbers));
        Self { rows, table, insert, on_duplicate, counter }
    }

    /// Whether a row must look for the stored one, since it would not collide with it: the table has no key, or the
    /// row's has a null.
    pub fn needs_lookup(&self, row: usize) -> bool {
        let mut keys = self.rows.columns.iter().filter(|values| values.role == UpsertRole::Key).peekable();
        let is_upsert = self.rows.mode != WriteMode::Append && !self.rows.is_delete(row);
        is_upsert && (keys.peek().is_none() || keys.any(|key| key.array.is_null(row)))
    }

    /// Statements that need the same rights as the real ones, and run nothing.
    pub fn explained(&self) -> String {
        let Self { rows, table, insert, on_duplicate, .. } = self;
        let delete =
            if rows.deletes.is_some() { format!("; EXPLAIN DELETE FROM {table} WHERE false") } else { String::new() };
        format!("EXPLAIN {insert} VALUES ({}){on_duplicate}{delete}", join(&rows.columns, ", ", |_| "NULL".to_owned()))
    }

    /// The first of these rows that one call of [`Self::write`] can take.
    pub fn run(&self, mut range: Range<usize>) -> Range<usize> {
        if self.rows.is_delete(range.start) {
            range.end = range.end.min(range.start + KEYS_PER_STATEMENT);
        }
        let kind =
            |row: usize| (self.rows.is_delete(row), self.needs_lookup(row), std::mem::discriminant(&self.number(row)));
        let is_alone = self.needs_lookup(range.start) || self.number(range.start) == AutoIncrementId::Unknown;
        let differs = |row: &usize| is_alone || kind(*row) != kind(range.start);
        range.start..range.clone().skip(1).find(differs).unwrap_or(range.end)
    }

    fn number(&self, row: usize) -> AutoIncrementId {
        match &self.counter {
            Some((_, numbers)) if !self.rows.is_delete(row) => numbers[row],
            _ => AutoIncrementId::New,
        }
    }

    /// Appends the SQL for a run of rows. If it fails, none of them is written.
    pub fn write(&self, run: Range<usize>, out: &mut String) {
        let Self { rows, table, insert, on_duplicate, .. } = self;
        let all = || rows.columns.iter();
        if self.needs_lookup(run.start) {
            let given = |values: &ColumnValues| {
                let mut value = String::new();
                write_value(values, run.start, &mut value);
                value
            };
            let updates = join(all(), ", ", |v| assignment(v, &given(v)));
            let values = join(all(), ", ", given);
            let mut has_key = String::new();
            write_key_condition(rows, run.start, &mut has_key);
            // MySQL cannot name a temporary table twice in one statement.
            _ = write!(
                out,
                "SELECT count(*) INTO @stored FROM {table} WHERE {has_key} FOR UPDATE; \
                 UPDATE {table} SET {updates} WHERE {has_key}; {insert} SELECT {values} FROM DUAL WHERE @stored = 0"
            );
        } else if rows.is_delete(run.start) {
            // With `(a, b) IN (...)`, MariaDB overlooks rows whose character set is not the connection's.
            _ = write!(out, "DELETE FROM {table} WHERE false");
            for row in run {
                out.push_str(" OR ");
                write_key_condition(rows, row, out);
            }
        } else if let Some((counter, _)) = &self.counter
            && self.number(run.start) != AutoIncrementId::New
        {
            _ = write!(out, "INSERT INTO {table} ({counter}, {}) VALUES ", join(all(), ", ", name));
            write_tuples(run, &rows.columns, out, |row, out| match self.number(row) {
                AutoIncrementId::Stored(number) => _ = write!(out, "{number},"),
                _ => {
                    // MySQL reads the table that it inserts into only through a derived table.
                    _ = write!(out, "(SELECT * FROM (SELECT {counter} FROM {table} WHERE ");
                    write_key_condition(rows, row, out);
                    out.push_str(" LIMIT 1 FOR UPDATE) AS known),");
                }
            });
            out.push_str(on_duplicate);
        } else {
            _ = write!(out, "{insert} VALUES ");
            write_tuples(run, &rows.columns, out, |_, _| {});
            out.push_str(on_duplicate);
        }
    }
}

/// Appends the condition that a stored row has this row's key.
pub fn write_key_condition(rows: &TableRows, row: usize, out: &mut String) {
    out.push_str("true");
    for key in rows.columns.iter().filter(|values| values.role == UpsertRole::Key) {
        if key.array.is_null(row) {
            _ = write!(out, " AND {} IS NULL", name(key));
        } else {
            _ = write!(out, " AND {} = ", name(key));
            write_as_stored(key, row, out);
        }
    }
}

fn name(values: &ColumnValues) -> String {
    MysqlConnection::identifier(&values.column.name)
}

fn assignment(values: &ColumnValues, given: &str) -> String {
    let stored = name(values);
    // Spark orders strings by their bytes in UTF-8, whatever the column's collation.
    let ordered = |value: &str| match values.column.kind {
        ColumnKind::Text => format!("CAST(CONVERT({value} USING utf8mb4) AS BINARY)"),
        _ => value.to_owned(),
    };
    let extreme = |beats: char| {
        format!("{stored} = IF({stored} IS NULL OR {} {beats} {}, {given}, {stored})", ordered(given), ordered(&stored))
    };
    match values.role {
        UpsertRole::Key | UpsertRole::Replace => format!("{stored} = {given}"),
        UpsertRole::Add => format!("{stored} = COALESCE({stored} + {given}, {stored}, {given})"),
        UpsertRole::Min => extreme('<'),
        UpsertRole::Max => extreme('>'),
    }
}

fn write_tuples(
    run: Range<usize>,
    columns: &[ColumnValues],
    out: &mut String,
    write_first: impl Fn(usize, &mut String),
) {
    for row in run.clone() {
        out.push_str(if row == run.start { "(" } else { ",(" });
        write_first(row, out);
        for (index, values) in columns.iter().enumerate() {
            if index > 0 {
                out.push(',');
            }
            write_value(values, row, out);
        }
        out.push(')');
    }
}

/// Rounds a value as storing it does, so that it equals the stored one.
fn write_as_stored(values: &ColumnValues, row: usize, out: &mut String) {
    let column = &values.column;
    let rounded = match (&column.kind, column.unbounded.as_str()) {
        (ColumnKind::Instant | ColumnKind::WallClock, _) => "DATETIME",
        (_, "decimal") => "DECIMAL",
        _ => return write_value(values, row, out),
    };
    let precision = column.declared.find('(').and_then(|start| column.declared[start..].split_inclusive(')').next());
    out.push_str("CAST(");
    write_value(values, row, out);
    _ = write!(out, " AS {rounded}{})", precision.unwrap_or_default());
}

fn write_value(ColumnValues { array, .. }: &ColumnValues, row: usize, out: &mut String) {
    match array.data_type() {
        _ if array.is_null(row) => out.push_str("NULL"),
        DataType::Utf8 => write_literal(array.as_string::<i32>().value(row), out),
        DataType::Binary => {
            out.push_str("X'");
            let digits = array.as_binary::<i32>().value(row).iter().flat_map(|byte| [byte >> 4, byte & 15]);
            out.extend(digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])));
            out.push('\'');
        }
        // The server compares a float as a double, and the shortest spelling of the largest one is above its range.
        DataType::Float32 => _ = write!(out, "{:e}", f64::from(array.as_primitive::<Float32Type>().value(row))),
        // The session's zone is UTC.
        DataType::Date32 | DataType::Timestamp(..) => {
            out.push('\'');
            text::write_value(array, row, Tz::UTC, out);
            out.push('\'');
        }
        _ => text::write_value(array, row, Tz::UTC, out),
    }
}
