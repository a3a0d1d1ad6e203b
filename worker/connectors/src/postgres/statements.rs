//! The SQL that writes rows which are not sent by `COPY`.
//!
//! It reads a relation with the columns `c0`, `c1` and so on, `deletes` if rows may delete, and `n` for their order.
//! Rows with one key are reduced to one here and not in the worker, since only the server knows which keys are equal.

use super::connection::Connection;
use crate::database::{Kind, Location, Mode, Role, Rows, Session, Values, join};

/// The names of the relation's columns.
pub fn source_columns(rows: &Rows) -> Vec<String> {
    let values = (0..rows.columns.len()).map(|place| format!("c{place}"));
    values.chain(rows.deletes.as_ref().map(|_| "deletes".to_owned())).chain(["n".to_owned()]).collect()
}

/// That relation, made from an array for each column but `n`.
pub fn unnested(rows: &Rows, arrays: &str) -> String {
    format!("unnest({arrays}) WITH ORDINALITY AS r ({})", source_columns(rows).join(", "))
}

/// That relation, made from the statement's parameters.
pub fn unnested_parameters(rows: &Rows) -> String {
    unnested(rows, &join(1..source_columns(rows).len(), ", ", |number| format!("${number}")))
}

pub fn column_list(rows: &Rows) -> String {
    join(&rows.columns, ", ", name)
}

/// The statements to run in order, each over the same rows. `source` must call its relation `r`.
pub fn writing(at: &Location, rows: &Rows, source: &str) -> Vec<String> {
    let table = Connection::table(at);
    let insert = format!("INSERT INTO {table} AS t ({})", column_list(rows));
    let columns = || rows.columns.iter().enumerate();
    let keys = || columns().filter(|(_, values)| values.role == Role::Key);
    let (key, selected) = (join(keys(), ", ", value), join(columns(), ", ", value));
    let others = || rows.columns.iter().filter(|values| values.role != Role::Key);
    let updates = join(others(), ", ", |values| format!("{} = {}", name(values), merged(values)));
    let action = if rows.mode == Mode::Ignore || updates.is_empty() {
        "NOTHING".into()
    } else {
        format!("UPDATE SET {updates}")
    };
    let conflict = format!("ON CONFLICT ({}) DO {action}", join(keys(), ", ", |(_, values)| name(values)));
    // Sorting by key also makes workers lock the rows that they share in the same order.
    let order = if rows.mode == Mode::Ignore { "n" } else { "n DESC" };
    let upsert = |source: &str| {
        format!("{insert} SELECT DISTINCT ON ({key}) {selected} FROM {source} ORDER BY {key}, {order} {conflict}")
    };
    match rows.mode {
        Mode::Append => vec![format!("{insert} SELECT {selected} FROM {source}")],
        Mode::Merge if key.is_empty() => {
            let total = format!("SELECT {} FROM {source}", join(columns(), ", ", aggregate));
            vec![format!(
                "WITH excluded ({}) AS ({total}), updated AS (UPDATE {table} AS t SET {updates} FROM excluded RETURNING 1) \
                 {insert} SELECT * FROM excluded WHERE NOT EXISTS (SELECT FROM updated)",
                column_list(rows)
            )]
        }
        Mode::Merge => {
            let reduced = join(columns(), ", ", aggregate);
            vec![format!("{insert} SELECT {reduced} FROM {source} GROUP BY {key} ORDER BY {key} {conflict}")]
        }
        Mode::Update | Mode::Ignore if rows.deletes.is_none() => vec![upsert(source)],
        Mode::Update | Mode::Ignore => {
            let same_key = join(keys(), " AND ", |column| {
                let (stored, given) = (format!("t.{}", name(column.1)), value(column));
                let both_null = format!(" OR {stored} IS NULL AND {given} IS NULL");
                format!("({stored} = {given}{})", if rows.holds_null_key { &both_null } else { "" })
            });
            let last_delete = format!("max(n) FILTER (WHERE deletes) OVER (PARTITION BY {key})");
            vec![
                format!("DELETE FROM {table} AS t USING {source} WHERE r.deletes AND {same_key}"),
                upsert(&format!("(SELECT *, {last_delete} AS last FROM {source}) AS r WHERE n > coalesce(last, 0)")),
            ]
        }
    }
}

fn name(values: &Values) -> String {
    Connection::identifier(&values.column.name)
}

/// A value in its column's type. An explicit cast to `varchar(5)` would cut a string short, where storing it fails.
/// But a key must be rounded as it will be stored, to be seen as equal to another.
fn value((place, Values { column, role, .. }): (usize, &Values)) -> String {
    let is_rounded = matches!(column.kind, Kind::Decimal | Kind::Instant | Kind::WallClock | Kind::Interval);
    match (role, &column.loose_collation) {
        (Role::Key, Some(collation)) => format!("(r.c{place}::{} COLLATE {collation})", column.unbounded),
        (Role::Key, None) if is_rounded => format!("r.c{place}::{}", column.declared),
        _ => format!("r.c{place}::{}", column.unbounded),
    }
}

/// Spark orders strings by their bytes.
fn ordered(expression: String, values: &Values) -> String {
    if values.column.kind == Kind::Text { format!("{expression}::text COLLATE \"C\"") } else { expression }
}

fn aggregate(column @ (_, values): (usize, &Values)) -> String {
    let (function, direction) = match values.role {
        Role::Key | Role::Replace => return value(column),
        Role::Add => return format!("sum({})", value(column)),
        Role::Min => ("min", "ASC"),
        Role::Max => ("max", "DESC"),
    };
    let value = ordered(value(column), values);
    match values.column.kind {
        // These have an order, but no `min` or `max`.
        Kind::Boolean | Kind::Binary => format!("(array_agg({value} ORDER BY {value} {direction} NULLS LAST))[1]"),
        _ => format!("{function}({value})"),
    }
}

fn merged(values: &Values) -> String {
    let (stored, given) = (format!("t.{}", name(values)), format!("excluded.{}", name(values)));
    match values.role {
        Role::Key | Role::Replace => given,
        Role::Add => format!("coalesce({stored} + {given}, {stored}, {given})"),
        Role::Min => format!("least({}, {})", ordered(stored, values), ordered(given, values)),
        Role::Max => format!("greatest({}, {})", ordered(stored, values), ordered(given, values)),
    }
}
