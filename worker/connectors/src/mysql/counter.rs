//! `AUTO_INCREMENT` columns that the query does not give.
//!
//! An upsert draws a number also where it only updates, and a statement draws one for each of its rows as soon as one row
//! needs one. That would use up a narrow column's numbers, so there a row is given the number that its key has.

use std::collections::HashMap;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Int64Type;

use super::catalog::{STAND_IN, table_option};
use super::connection::Connection;
use super::statements::{KEYS_PER_STATEMENT, write_key_condition};
use crate::database::{Cause, Kind, Location, Outcome, Role, Rows, Session, Values, join};

/// What is known of the number of a row's key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Number {
    Stored(i64),
    /// No stored row and no earlier row has the key, as it is spelt.
    New,
    /// The row's statement has to look it up.
    Unknown,
}

/// The quoted name of the column whose numbers are to be spared, if there is one.
pub fn narrow(at: &Location, rows: &Rows) -> Option<String> {
    let has_key = rows.columns.iter().any(|values| values.role == Role::Key);
    let counter = rows.counters.iter().find(|counter| counter.is_narrow() && has_key && at.table != STAND_IN)?;
    Some(Connection::identifier(&counter.name))
}

/// Finds and locks the number of each row's key. It gives none if there are none to spare.
pub async fn look_up(connection: &mut Connection, at: &Location, rows: &Rows) -> Outcome<Vec<Number>> {
    let Some(counter) = narrow(at, rows) else { return Ok(Vec::new()) };
    // After a delete, which may spell its key in another way, the key gets a new number.
    if rows.deletes.as_ref().is_some_and(|deletes| deletes.true_count() > 0) {
        return Ok(vec![Number::Unknown; rows.count]);
    }
    let keys: Vec<_> = rows.columns.iter().filter(|values| values.role == Role::Key).collect();
    let spell = |row| keys.iter().map(|key| as_printed(key, row)).collect::<Option<Vec<_>>>();
    let (spelt, mut first_rows) = (Vec::from_iter((0..rows.count).map(spell)), HashMap::new());
    let is_first = |&row: &usize| spelt[row].as_ref().is_some_and(|key| *first_rows.entry(key).or_insert(row) == row);
    let (distinct, mut stored) = (Vec::from_iter((0..rows.count).filter(is_first)), HashMap::new());
    let columns = join(&keys, ", ", |key| Connection::identifier(&key.column.name));
    for some in distinct.chunks(KEYS_PER_STATEMENT) {
        let mut sql = format!("SELECT {counter}, {columns} FROM {} WHERE false", Connection::table(at));
        for &row in some {
            sql.push_str(" OR ");
            write_key_condition(rows, row, &mut sql);
        }
        sql.push_str(" FOR UPDATE");
        let found = match connection.run(&sql).await {
            // A key that its column cannot hold is found out when its row is written.
            Err(failure) if failure.cause.refuses_row() => return Ok(vec![Number::Unknown; rows.count]),
            other => other?,
        };
        for row in found {
            let key: Vec<_> = (1..=keys.len()).map(|column| row.text(column).to_owned()).collect();
            stored.extend(row.number(0).map(|number| (key, number)));
        }
    }
    let number = |(row, key): (usize, &Option<Vec<String>>)| {
        let Some(key) = key else { return Number::Unknown };
        match stored.get(key) {
            Some(number) => Number::Stored(*number),
            None if first_rows[key] == row => Number::New,
            None => Number::Unknown,
        }
    };
    Ok(spelt.iter().enumerate().map(number).collect())
}

/// A value as the server prints it, for the types where that is certain.
fn as_printed(Values { column, array, .. }: &Values, row: usize) -> Option<String> {
    match column.kind {
        _ if array.is_null(row) => None,
        Kind::Integer { .. } if column.unbounded != "bit" => {
            Some(array.as_primitive_opt::<Int64Type>()?.value(row).to_string())
        }
        Kind::Text => Some(array.as_string_opt::<i32>()?.value(row).to_owned()),
        _ => None,
    }
}

/// Fails if the table's `AUTO_INCREMENT` counter has run out. MySQL then draws the last number again and again, so that an
/// append is refused as a duplicate, and an upsert overwrites the row that has that number.
pub async fn check(connection: &mut Connection, at: &Location, rows: &Rows) -> Outcome<()> {
    let Some(counter) = rows.counters.first().filter(|_| at.table != STAND_IN) else { return Ok(()) };
    let last = match counter.kind {
        Kind::Integer { max, .. } => max.unsigned_abs(),
        _ => u64::MAX,
    };
    let row = connection.run(&format!("SHOW CREATE TABLE {}", Connection::table(at))).await?.pop();
    let next = row.as_ref().and_then(|row| table_option(row.text(1), "AUTO_INCREMENT=")?.parse::<u64>().ok());
    if next.is_some_and(|next| next > last.saturating_sub(connection.counter_step)) {
        return Err(Cause::Outage.because(format!(
            "the AUTO_INCREMENT counter of the column {} ({}) has run out; make the column BIGINT",
            counter.name, counter.declared
        )));
    }
    Ok(())
}
