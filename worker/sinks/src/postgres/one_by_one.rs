//! Has the server write rows one at a time, in order, without a round trip for each.
//!
//! A `DO` block takes no parameters and returns nothing, so both travel in settings that end with the transaction.
//! Unlike a temporary table or function, those leave no dead rows in the catalogs.

use std::collections::BTreeMap;
use std::ops::Range;

use tokio_postgres::error::SqlState;

use super::connection::{PostgresConnection, literal};
use super::errors::{REFUSING_CLASSES, SEQUENCE_EXHAUSTED};
use super::statements;
use super::write::{execute, parameters};
use crate::database::{DatabaseError, DatabaseResult, ErrorClass, TableLocation, TableRows, TextRow, join};

/// Values pass through text on their way to the loop, and must come back the same.
const LOSSLESS_TEXT: &str = "SET LOCAL extra_float_digits = 3; SET LOCAL datestyle = ISO";

/// Writes all of the rows, or fails.
pub async fn write(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    piece: Range<usize>,
) -> DatabaseResult<()> {
    let block = loop_block(connection, location, rows, piece, "").await?;
    connection.run(&format!("DO {}", literal(&format!("{block} END")))).await.map(drop)
}

/// Writes the rows that the table takes, and returns the others. It fails at an error whose code alone does not say
/// that the row is to blame.
pub async fn write_valid_rows(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    piece: Range<usize>,
) -> DatabaseResult<BTreeMap<usize, DatabaseError>> {
    let classes = join(REFUSING_CLASSES, ", ", literal);
    let handler = format!(
        "EXCEPTION WHEN OTHERS THEN
           IF left(SQLSTATE, 2) NOT IN ({classes}) OR SQLSTATE = '{SEQUENCE_EXHAUSTED}' THEN RAISE; END IF;
           lockstep_refused[lockstep_row.n] := SQLSTATE || left(SQLERRM, 1000);"
    );
    let block = loop_block(connection, location, rows, piece.clone(), &handler).await?;
    let sql = format!(
        "DO {}; SELECT n, left(reasons[n], 5), substr(reasons[n], 6) \
         FROM CAST(current_setting('lockstep.refused') AS text[]) AS reasons, \
         generate_subscripts(reasons, 1) AS n WHERE reasons[n] IS NOT NULL",
        literal(&format!("{block} PERFORM set_config('lockstep.refused', lockstep_refused::text, true); END"))
    );
    let refused = connection.run(&sql).await?;
    let index = |n: usize| piece.clone().nth(n.checked_sub(1)?);
    let failure = |row: &TextRow| {
        let cause =
            if row.text(1) == SqlState::UNIQUE_VIOLATION.code() { ErrorClass::Duplicate } else { ErrorClass::Rejected };
        cause.because(row.text(2))
    };
    Ok(refused.iter().filter_map(|row| Some((index(row.number(0)?)?, failure(row)))).collect())
}

/// Sends the rows, and returns a block that goes through them, up to its last `END`.
async fn loop_block(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    piece: Range<usize>,
    handler: &str,
) -> DatabaseResult<String> {
    connection.run(LOSSLESS_TEXT).await?;
    let parameters = parameters(rows, piece)?;
    let stored =
        join(1..=parameters.len(), " || ", |n| format!("left(set_config('lockstep.c{n}', ${n}::text, true), 0)"));
    execute(connection, &format!("SELECT {stored}"), &parameters).await?;
    let arrays = join(parameters.iter().zip(1..), ", ", |(array, n)| {
        format!("current_setting('lockstep.c{n}')::{}[]", array.element_type().name())
    });
    let all = statements::unnested(rows, &arrays);
    let one = join(statements::source_columns(rows), ", ", |name| format!("lockstep_row.{name} AS {name}"));
    let writing = statements::writing(location, rows, &format!("(SELECT {one}) AS r")).join("; ");
    Ok(format!(
        "#variable_conflict use_column
         DECLARE lockstep_row record; lockstep_refused text[] := '{{}}';
         BEGIN
           FOR lockstep_row IN SELECT * FROM {all} LOOP
             BEGIN {writing}; {handler} END;
           END LOOP;"
    ))
}
