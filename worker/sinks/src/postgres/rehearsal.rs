//! Finds the rows that a table refuses.

use std::collections::BTreeMap;
use std::ops::Range;

use super::connection::{PostgresConnection, literal};
use super::write::{execute, groups, insert, parameters, pieces, write_as_set};
use super::{counters, one_by_one, statements};
use crate::database::{
    ColumnKind, ColumnValues, Compaction, DatabaseError, DatabaseResult, DatabaseSession, RejectedRows, TableLocation,
    TableRows, UpsertRole, WriteMode, join,
};

/// A B-tree takes an entry of about 2,700 bytes, and a page a row of about 8,000.
const SAFE_ROW_BYTES: usize = 2000;

/// A temporary table leaves dead rows in the catalogs, batch after batch. Most tables refuse a row only for a null or
/// for a value that is not of its column's type. The worker has found the nulls, and a cast finds the rest.
pub async fn accepts_all_rows(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
) -> DatabaseResult<bool> {
    // An explicit cast to such a type may cut short what storing it would refuse.
    let is_opaque = |values: &ColumnValues| match &values.column.kind {
        ColumnKind::Array(element) => **element == ColumnKind::Other || values.column.limits.max_chars.is_some(),
        kind => *kind == ColumnKind::Other,
    };
    if rows.columns.iter().any(is_opaque) {
        return Ok(false);
    }
    let Some(rules) = connection.run(&format!("SAVEPOINT casts; {}", rules_query(location, rows))).await?.pop() else {
        return Ok(false);
    };
    let is_large = |row| rows.bytes(&(row..row + 1)) > SAFE_ROW_BYTES;
    if rules.is_true(0) || (rules.is_true(1) && (0..rows.count).any(is_large)) {
        return Ok(false);
    }
    let casts = join(rows.columns.iter().enumerate(), ", ", |(index, values)| {
        format!("count(r.c{index}::{})", values.column.declared)
    });
    for (range, _) in groups(rows) {
        let parameters = parameters(rows, range)?;
        let sql = format!("SELECT {casts} FROM {}", statements::unnested_parameters(rows));
        match execute(connection, &sql, &parameters).await {
            Err(failure) if failure.class.refuses_row() => {
                return connection.run("ROLLBACK TO casts").await.map(|_| false);
            }
            other => other?,
        }
    }
    Ok(true)
}

/// Selects whether a copy of the table could refuse a row of valid values, and whether it has any index.
fn rules_query(location: &TableLocation, rows: &TableRows) -> String {
    // An upsert never collides with the index of its own key.
    let upserts = usize::from(rows.columns.iter().any(|values| values.role == UpsertRole::Key));
    format!(
        "SELECT c.relchecks > 0 \
           OR EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_type e ON e.oid = t.typelem \
             WHERE attrelid = c.oid AND (attgenerated <> '' OR 'd' IN (t.typtype, e.typtype))) \
           OR (SELECT count(*) FILTER (WHERE indisunique) > {upserts} \
               OR bool_or(indisexclusion OR indexprs IS NOT NULL OR indpred IS NOT NULL) \
             FROM pg_index WHERE indrelid = c.oid), \
           c.relhasindex \
         FROM pg_class c WHERE c.oid = to_regclass({})",
        literal(&PostgresConnection::table(location))
    )
}

/// Tries each piece whole, and has the server go through one that fails row by row. So the round trips depend on the
/// number of pieces, and not on the number of bad rows.
pub async fn write_valid_rows(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
) -> DatabaseResult<RejectedRows> {
    connection.run("SET CONSTRAINTS ALL IMMEDIATE; SAVEPOINT piece").await?;
    let mut rejected_rows = RejectedRows::new();
    for piece in pieces(rows) {
        if !try_whole(connection, location, rows, piece.clone()).await? {
            rejected_rows.extend(row_by_row(connection, location, rows, piece.clone()).await?);
            // Each update of a row within one transaction is slower than the last, so they are redone as one.
            if rows.mode != WriteMode::Append && rows.compaction != Compaction::Never {
                connection.run("ROLLBACK TO piece").await?;
                let (good, _) = rows.without(piece.clone(), &rejected_rows)?;
                if good.count > 0 && !try_whole(connection, location, &good, 0..good.count).await? {
                    rejected_rows.extend(row_by_row(connection, location, rows, piece).await?);
                }
            }
        }
        connection.run("RELEASE piece; SAVEPOINT piece").await?;
    }
    Ok(rejected_rows)
}

async fn try_whole(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    piece: Range<usize>,
) -> DatabaseResult<bool> {
    match insert(connection, location, rows, piece).await {
        Err(failure) if failure.class.refuses_row() => connection.run("ROLLBACK TO piece").await.map(|_| false),
        other => other.map(|()| true),
    }
}

/// Writes the rows that the table takes, and returns the others. It fails if a refusal is the fault of a counter.
async fn row_by_row(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    piece: Range<usize>,
) -> DatabaseResult<RejectedRows> {
    let failures = try_each(connection, location, rows, piece).await?;
    counters::check(connection, location, rows, &failures).await?;
    Ok(failures.into_iter().map(|(row, failure)| (row, failure.message)).collect())
}

/// Where the server's loop cannot go on, as when a value is refused on its way in, each row gets a round trip.
async fn try_each(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    piece: Range<usize>,
) -> DatabaseResult<BTreeMap<usize, DatabaseError>> {
    match one_by_one::write_valid_rows(connection, location, rows, piece.clone()).await {
        Err(failure) if failure.class.refuses_row() => connection.run("ROLLBACK TO piece; SAVEPOINT one").await?,
        other => return other,
    };
    let mut failures = BTreeMap::new();
    for row in piece {
        match write_as_set(connection, "", location, rows, row..row + 1).await {
            Ok(()) => connection.run("RELEASE one; SAVEPOINT one").await?,
            Err(failure) if failure.class.refuses_row() => {
                failures.insert(row, failure);
                connection.run("ROLLBACK TO one").await?
            }
            Err(failure) => return Err(failure),
        };
    }
    Ok(failures)
}
