//! Sends rows: by binary `COPY` where it can, and otherwise as arrays. Neither needs a staging table.

use std::ops::Range;
use std::pin::pin;

use arrow::array::Array;
use bytes::Bytes;
use futures::SinkExt;
use tokio_postgres::Statement;
use tokio_postgres::types::ToSql;

use super::binary::{COPY_HEADER, COPY_TRAILER, CopyEncoder, Encoder, Parameter};
use super::connection::PostgresConnection;
use super::{one_by_one, statements};
use crate::database::{Compaction, DatabaseResult, DatabaseSession, TableLocation, TableRows, with_timeout};

/// A piece is one message of a `COPY`, and what [`super::rehearsal::write_valid_rows`] tries at once.
const PIECE_ROWS: usize = 1024;
const PIECE_BYTES: usize = 1 << 20;
/// About how much one statement writes. Each has its own deadline, so a slow table still gets through a large batch.
const STATEMENT_BYTES: usize = 8 << 20;

pub fn pieces(rows: &TableRows) -> impl Iterator<Item = Range<usize>> {
    let from = |start: usize| (start < rows.count).then(|| rows.piece(start, PIECE_ROWS, PIECE_BYTES));
    std::iter::successors(from(0), move |piece| from(piece.end))
}

/// The pieces of each statement. It takes whole pieces, so that a row which no later one replaces here is not replaced
/// in a rehearsal either.
pub fn groups(rows: &TableRows) -> impl Iterator<Item = (Range<usize>, Vec<Range<usize>>)> {
    let mut pieces = pieces(rows).peekable();
    std::iter::from_fn(move || {
        let mut all = pieces.next()?;
        let mut group = vec![all.clone()];
        while let Some(piece) = pieces.next_if(|piece| rows.bytes(&(all.start..piece.end)) <= STATEMENT_BYTES) {
            all.end = piece.end;
            group.push(piece);
        }
        Some((all, group))
    })
}

pub async fn write(connection: &PostgresConnection, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
    let encoder = if rows.allows_bulk_copy { CopyEncoder::new(rows) } else { None };
    let Some(encoder) = encoder else {
        let ranges: Vec<_> = match rows.compaction {
            Compaction::Never => pieces(rows).collect(),
            _ => groups(rows).map(|(range, _)| range).collect(),
        };
        for range in ranges {
            insert(connection, location, rows, range).await?;
        }
        return Ok(());
    };
    let sql = format!(
        "COPY {} ({}) FROM STDIN (FORMAT binary)",
        PostgresConnection::table(location),
        statements::column_list(rows)
    );
    // Dropping it closes it on the server, before the transaction ends.
    let statement = with_timeout(connection.timeout, connection.client.prepare(&sql)).await?;
    for (_, pieces) in groups(rows) {
        with_timeout(connection.timeout, copy(connection, &statement, &encoder, pieces)).await?;
    }
    Ok(())
}

/// The server takes in one piece while the next is encoded.
async fn copy(
    connection: &PostgresConnection,
    statement: &Statement,
    encoder: &CopyEncoder<'_>,
    pieces: Vec<Range<usize>>,
) -> Result<(), tokio_postgres::Error> {
    let mut stream = pin!(connection.client.copy_in::<_, Bytes>(statement).await?);
    stream.feed(Bytes::from_static(COPY_HEADER)).await?;
    for piece in pieces {
        stream.feed(encoder.encode(piece).into()).await?;
    }
    stream.feed(Bytes::from_static(COPY_TRAILER)).await?;
    stream.finish().await.map(drop)
}

/// Writes these rows, with the result of writing them one after another.
pub async fn insert(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    range: Range<usize>,
) -> DatabaseResult<()> {
    if rows.compaction == Compaction::Never && range.len() > 1 {
        return one_by_one::write(connection, location, rows, range).await;
    }
    write_as_set(connection, "", location, rows, range).await
}

/// Runs the statements that write these rows, each after the prefix.
pub async fn write_as_set(
    connection: &PostgresConnection,
    prefix: &str,
    location: &TableLocation,
    rows: &TableRows,
    range: Range<usize>,
) -> DatabaseResult<()> {
    let parameters = parameters(rows, range)?;
    for statement in statements::writing(location, rows, &statements::unnested_parameters(rows)) {
        execute(connection, &format!("{prefix}{statement}"), &parameters).await?;
    }
    Ok(())
}

pub fn parameters(rows: &TableRows, range: Range<usize>) -> DatabaseResult<Vec<Parameter<'_>>> {
    let deletes = rows.deletes.as_ref().map(|deletes| deletes as &dyn Array);
    let arrays = rows.columns.iter().map(|values| values.array.as_ref()).chain(deletes);
    arrays.map(|array| Ok(Parameter { encoder: Encoder::new(array)?, range: range.clone() })).collect()
}

pub async fn execute(connection: &PostgresConnection, sql: &str, parameters: &[Parameter<'_>]) -> DatabaseResult<()> {
    let typed: Vec<_> = parameters.iter().map(|array| (array as &(dyn ToSql + Sync), array.array_type())).collect();
    with_timeout(connection.timeout, connection.client.execute_typed(sql, &typed)).await.map(drop)
}
