//! The SQL that writes rows which are not sent by `COPY`.
//!
//! It reads a relation with the columns `c0`, `c1` and so on, `deletes` if rows may delete, and `n` for their order.
//! Rows with one key are reduced to one here and not in the worker, since only the server knows which keys are equal.

use super::catalog::TEMPORARY_SCHEMA;
use super::connection::PostgresConnection;
use crate::database::{
    ColumnKind, ColumnValues, Compaction, DatabaseSession, TableLocation, TableRows, UpsertRole, WriteMode, join,
};

/// The names of the relation's columns.
pub fn source_columns(rows: &TableRows) -> Vec<String> {
    let values = (0..rows.columns.len()).map(|index| format!("c{index}"));
    values.chain(rows.deletes.as_ref().map(|_| "deletes".to_owned())).chain(["n".to_owned()]).collect()
}

/// That relation, made from an array for each column but `n`.
pub fn unnested(rows: &TableRows, arrays: &str) -> String {
    format!("unnest({arrays}) WITH ORDINALITY AS r ({})", source_columns(rows).join(", "))
}

/// That relation, made from the statement's parameters.
pub fn unnested_parameters(rows: &TableRows) -> String {
    unnested(rows, &join(1..source_columns(rows).len(), ", ", |number| format!("${number}")))
}

pub fn column_list(rows: &TableRows) -> String {
    join(&rows.columns, ", ", name)
}

/// The statements to run in order, each over the same rows. `source` must call its relation `r`.
pub fn writing(location: &TableLocation, rows: &TableRows, source: &str) -> Vec<String> {
    let table = PostgresConnection::table(location);
    let insert = format!("INSERT INTO {table} AS t ({})", column_list(rows));
    let columns = || rows.columns.iter().enumerate();
    let keys = || columns().filter(|(_, values)| values.role == UpsertRole::Key);
    let key = join(keys(), ", ", value);
    let selected = join(columns(), ", ", value);
    let others = || rows.columns.iter().filter(|values| values.role != UpsertRole::Key);
    let updates = join(others(), ", ", |values| format!("{} = {}", name(values), merged(values)));
    let action = if rows.mode == WriteMode::Ignore || updates.is_empty() {
        "NOTHING".into()
    } else {
        format!("UPDATE SET {updates}")
    };
    let on_conflict = format!("ON CONFLICT ({}) DO", join(keys(), ", ", |(_, values)| name(values)));
    let upsert =
        |select: String| format!("{} {on_conflict} {action}", insert_keeping_counters(location, rows, &select));
    // Sorting by key also makes workers lock the rows that they share in the same order.
    let order = if rows.mode == WriteMode::Ignore { "n" } else { "n DESC" };
    let compacted =
        |source: &str| upsert(format!("SELECT DISTINCT ON ({key}) {selected} FROM {source} ORDER BY {key}, {order}"));
    let upsert_only_row = |select: String| {
        format!(
            "WITH excluded ({}) AS ({select}), updated AS (UPDATE {table} AS t SET {updates} FROM excluded RETURNING 1) \
             {insert} SELECT * FROM excluded WHERE NOT EXISTS (SELECT FROM updated)",
            column_list(rows)
        )
    };
    match rows.mode {
        WriteMode::Append => vec![format!("{insert} SELECT {selected} FROM {source}")],
        WriteMode::Merge if key.is_empty() => {
            vec![upsert_only_row(format!("SELECT {} FROM {source}", join(columns(), ", ", aggregate)))]
        }
        WriteMode::Update if key.is_empty() => {
            let last = format!("SELECT {selected} FROM (SELECT * FROM {source} ORDER BY n DESC LIMIT 1) AS r");
            if rows.deletes.is_none() {
                return vec![upsert_only_row(last)];
            }
            vec![
                format!("DELETE FROM {table} WHERE EXISTS (SELECT FROM {source} WHERE deletes)"),
                upsert_only_row(format!("{last} WHERE NOT deletes")),
            ]
        }
        WriteMode::Merge => {
            let reduced = join(columns(), ", ", aggregate);
            vec![upsert(format!("SELECT {reduced} FROM {source} GROUP BY {key} ORDER BY {key}"))]
        }
        WriteMode::Update | WriteMode::Ignore => {
            let mut statements = Vec::new();
            if rows.compaction == Compaction::Checked {
                // The table checks a row before it looks for its key, and stores a new key as it is first spelt.
                let changes = format!("(SELECT *, count(*) OVER (PARTITION BY {key}) AS changes FROM {source}) AS r");
                let stored = if rows.deletes.is_some() { " AND NOT deletes" } else { "" };
                statements.push(format!(
                    "{insert} SELECT {selected} FROM {changes} WHERE changes > 1{stored} ORDER BY {key}, n {on_conflict} NOTHING"
                ));
            }
            if rows.deletes.is_none() {
                statements.push(compacted(source));
                return statements;
            }
            let last_delete = format!("max(n) FILTER (WHERE deletes) OVER (PARTITION BY {key})");
            statements.extend([
                format!("DELETE FROM {table} AS t USING {source} WHERE r.deletes AND {}", has_key(rows, "t")),
                compacted(&format!("(SELECT *, {last_delete} AS last FROM {source}) AS r WHERE n > coalesce(last, 0)")),
            ]);
            statements
        }
    }
}

/// The condition that a stored row has the key of the row `r`.
fn has_key(rows: &TableRows, stored: &str) -> String {
    join(rows.columns.iter().enumerate().filter(|(_, values)| values.role == UpsertRole::Key), " AND ", |column| {
        let stored = format!("{stored}.{}", name(column.1));
        let given = value(column);
        let both_null = format!(" OR {stored} IS NULL AND {given} IS NULL");
        // A plain equality makes better use of the index.
        let has_nulls = column.1.array.null_count() > 0;
        format!("({stored} = {given}{})", if has_nulls { &both_null } else { "" })
    })
}

/// Inserts what is selected. An upsert would draw a serial number also where it only updates, and so use up a narrow
/// column's. Such a row is given the number that it has.
fn insert_keeping_counters(location: &TableLocation, rows: &TableRows, select: &str) -> String {
    let table = PostgresConnection::table(location);
    let columns = column_list(rows);
    let narrow = rows.counters.iter().filter(|counter| counter.is_narrow() && location.schema != TEMPORARY_SCHEMA);
    let counters: Vec<_> =
        narrow.filter_map(|counter| Some((PostgresConnection::identifier(&counter.name), counter.sequence?))).collect();
    if counters.is_empty() {
        return format!("INSERT INTO {table} AS t ({columns}) {select}");
    }
    let names = join(&counters, ", ", |(name, _)| name.clone());
    let numbers = join(&counters, ", ", |(name, sequence)| {
        format!(
            "coalesce((SELECT s.{name} FROM {table} AS s WHERE {} LIMIT 1), nextval({sequence}))",
            has_key(rows, "s")
        )
    });
    let indexes = join(0..rows.columns.len(), ", ", |index| format!("c{index}"));
    format!(
        "INSERT INTO {table} AS t ({columns}, {names}) OVERRIDING SYSTEM VALUE \
         SELECT r.*, {numbers} FROM ({select}) AS r ({indexes})"
    )
}

fn name(values: &ColumnValues) -> String {
    PostgresConnection::identifier(&values.column.name)
}

/// A value in its column's type. An explicit cast to `varchar(5)` would cut a string short, where storing it fails.
/// But a key must be rounded as it will be stored, to be seen as equal to another. And a decimal that is too large
/// must fail also where a later change of its key replaces it.
fn value((index, ColumnValues { column, role, .. }): (usize, &ColumnValues)) -> String {
    let is_rounded =
        matches!(column.kind, ColumnKind::Decimal | ColumnKind::Instant | ColumnKind::WallClock | ColumnKind::Interval);
    match (role, &column.loose_collation) {
        (UpsertRole::Key, Some(collation)) => format!("(r.c{index}::{} COLLATE {collation})", column.unbounded),
        (UpsertRole::Key, None) if is_rounded => format!("r.c{index}::{}", column.declared),
        (UpsertRole::Replace, _) if column.kind == ColumnKind::Decimal => format!("r.c{index}::{}", column.declared),
        _ => format!("r.c{index}::{}", column.unbounded),
    }
}

/// Spark orders strings by their bytes.
fn ordered(expression: String, values: &ColumnValues) -> String {
    if values.column.kind == ColumnKind::Text { format!("{expression}::text COLLATE \"C\"") } else { expression }
}

fn aggregate(column @ (_, values): (usize, &ColumnValues)) -> String {
    let (function, direction) = match values.role {
        UpsertRole::Key | UpsertRole::Replace => return value(column),
        UpsertRole::Add => return format!("sum({})", value(column)),
        UpsertRole::Min => ("min", "ASC"),
        UpsertRole::Max => ("max", "DESC"),
    };
    let value = ordered(value(column), values);
    match values.column.kind {
        // These have an order, but no `min` or `max`.
        ColumnKind::Boolean | ColumnKind::Binary => {
            format!("(array_agg({value} ORDER BY {value} {direction} NULLS LAST))[1]")
        }
        _ => format!("{function}({value})"),
    }
}

fn merged(values: &ColumnValues) -> String {
    let stored = format!("t.{}", name(values));
    let given = format!("excluded.{}", name(values));
    match values.role {
        UpsertRole::Key | UpsertRole::Replace => given,
        UpsertRole::Add => format!("coalesce({stored} + {given}, {stored}, {given})"),
        UpsertRole::Min => format!("least({}, {})", ordered(stored, values), ordered(given, values)),
        UpsertRole::Max => format!("greatest({}, {})", ordered(stored, values), ordered(given, values)),
    }
}
