//! `AUTO_INCREMENT` columns that the query does not give.
//!
//! An upsert draws a number also where it only updates, and a statement draws one for each of its rows as soon as one
//! row needs one. That would use up a narrow column's numbers, so there a row is given the number that its key has.

use std::collections::HashMap;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Int64Type;

use super::catalog::{TEMP_TABLE, table_option};
use super::connection::MysqlConnection;
use super::statements::{KEYS_PER_STATEMENT, write_key_condition};
use crate::database::{
    ColumnKind, ColumnValues, DatabaseResult, DatabaseSession, ErrorClass, TableLocation, TableRows, UpsertRole, join,
};

/// The `AUTO_INCREMENT` number that a row's key already has, as far as it is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AutoIncrementId {
    Stored(i64),
    /// No stored row has the key, and no earlier row has it as it is spelt.
    New,
    /// The row's statement has to look it up.
    Unknown,
}

/// The quoted name of the column whose numbers are to be spared, if there is one.
pub fn narrow_column(location: &TableLocation, rows: &TableRows) -> Option<String> {
    let has_key = rows.columns.iter().any(|values| values.role == UpsertRole::Key);
    if !has_key || location.table == TEMP_TABLE {
        return None;
    }
    let counter = rows.counters.iter().find(|counter| counter.is_narrow())?;
    Some(MysqlConnection::identifier(&counter.name))
}

/// Finds and locks the number of each row's key. It gives none if there are none to spare.
pub async fn look_up(
    connection: &mut MysqlConnection,
    location: &TableLocation,
    rows: &TableRows,
) -> DatabaseResult<Vec<AutoIncrementId>> {
    let Some(counter) = narrow_column(location, rows) else { return Ok(Vec::new()) };
    // After a delete, which may spell its key in another way, the key gets a new number.
    if rows.deletes.as_ref().is_some_and(|deletes| deletes.true_count() > 0) {
        return Ok(vec![AutoIncrementId::Unknown; rows.count]);
    }
    let keys: Vec<_> = rows.columns.iter().filter(|values| values.role == UpsertRole::Key).collect();
    let spell = |row| keys.iter().map(|key| as_printed(key, row)).collect::<Option<Vec<_>>>();
    let spelled = Vec::from_iter((0..rows.count).map(spell));
    let mut first_rows = HashMap::new();
    let is_first = |&row: &usize| spelled[row].as_ref().is_some_and(|key| *first_rows.entry(key).or_insert(row) == row);
    let distinct = Vec::from_iter((0..rows.count).filter(is_first));
    let Some(stored) = select(connection, location, rows, &counter, &distinct).await? else {
        return Ok(vec![AutoIncrementId::Unknown; rows.count]);
    };
    // A string may be stored in another spelling, as `Alice` for `alice`, and then its row is not new.
    let mut has_other_spellings = false;
    if !stored.is_empty() && keys.iter().any(|key| key.column.kind == ColumnKind::Text) {
        let is_unmatched = |&row: &usize| spelled[row].as_ref().is_some_and(|key| !stored.contains_key(key));
        let unmatched = Vec::from_iter(distinct.into_iter().filter(is_unmatched));
        has_other_spellings =
            select(connection, location, rows, &counter, &unmatched).await?.is_none_or(|it| !it.is_empty());
    }
    let number = |(row, key): (usize, &Option<Vec<String>>)| {
        let Some(key) = key else { return AutoIncrementId::Unknown };
        match stored.get(key) {
            Some(number) => AutoIncrementId::Stored(*number),
            None if first_rows[key] == row && !has_other_spellings => AutoIncrementId::New,
            None => AutoIncrementId::Unknown,
        }
    };
    Ok(spelled.iter().enumerate().map(number).collect())
}

/// The numbers of the stored rows that have the keys of the `wanted` rows, by their keys as stored. It gives `None` if
/// a column cannot hold one of the keys, which is found out when that row is written.
async fn select(
    connection: &mut MysqlConnection,
    location: &TableLocation,
    rows: &TableRows,
    counter: &str,
    wanted: &[usize],
) -> DatabaseResult<Option<HashMap<Vec<String>, i64>>> {
    let keys: Vec<_> = rows.columns.iter().filter(|values| values.role == UpsertRole::Key).collect();
    let columns = join(&keys, ", ", |key| MysqlConnection::identifier(&key.column.name));
    let mut stored = HashMap::new();
    for some in wanted.chunks(KEYS_PER_STATEMENT) {
        let mut sql = format!("SELECT {counter}, {columns} FROM {} WHERE false", MysqlConnection::table(location));
        for &row in some {
            sql.push_str(" OR ");
            write_key_condition(rows, row, &mut sql);
        }
        sql.push_str(" FOR UPDATE");
        let found = match connection.run(&sql).await {
            Err(failure) if failure.class.refuses_row() => return Ok(None),
            other => other?,
        };
        for row in found {
            let key: Vec<_> = (1..=keys.len()).map(|column| row.text(column).to_owned()).collect();
            stored.extend(row.number(0).map(|number| (key, number)));
        }
    }
    Ok(Some(stored))
}

/// A value as the server prints it, for the types where that is certain.
fn as_printed(ColumnValues { column, array, .. }: &ColumnValues, row: usize) -> Option<String> {
    match column.kind {
        _ if array.is_null(row) => None,
        ColumnKind::Integer { .. } if column.unbounded != "bit" => {
            Some(array.as_primitive_opt::<Int64Type>()?.value(row).to_string())
        }
        ColumnKind::Text => Some(array.as_string_opt::<i32>()?.value(row).to_owned()),
        _ => None,
    }
}

/// Fails if the table's `AUTO_INCREMENT` counter has run out. MySQL then draws the last number again and again, so that
/// an append is refused as a duplicate, and an upsert overwrites the row that has that number.
pub async fn check(connection: &mut MysqlConnection, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
    if location.table == TEMP_TABLE {
        return Ok(());
    }
    let Some(counter) = rows.counters.first() else { return Ok(()) };
    let last = match counter.kind {
        ColumnKind::Integer { max, .. } => max.unsigned_abs(),
        _ => u64::MAX,
    };
    let row = connection.run(&format!("SHOW CREATE TABLE {}", MysqlConnection::table(location))).await?.pop();
    let next = row.as_ref().and_then(|row| table_option(row.text(1), "AUTO_INCREMENT=")?.parse::<u64>().ok());
    if next.is_some_and(|next| next > last.saturating_sub(connection.counter_step)) {
        return Err(ErrorClass::Outage.because(format!(
            "the AUTO_INCREMENT counter of the column {} ({}) has run out; make the column BIGINT",
            counter.name, counter.declared
        )));
    }
    Ok(())
}
