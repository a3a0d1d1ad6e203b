//! Sends rows, in packets that the server takes.

use std::fmt::Write;
use std::ops::Range;

use super::connection::MysqlConnection;
use super::counter;
use super::errors::{BLAMELESS_CODES, REFUSING_CLASSES, REFUSING_CODES};
use super::statements::Statements;
use crate::database::{DatabaseResult, ErrorClass, RejectedRows, TableLocation, TableRows, join};

const PACKET_ROWS: usize = 8192;
/// Small, so that little time passes between packets: the server ends a transaction that is silent for a few seconds.
const PACKET_BYTES: usize = 1 << 20;
/// The most rows that the server is given to try one by one. It parses all their statements before it runs any.
const BLOCK_ROWS: usize = 128;

/// Escaping may double a value, and a statement for each row repeats the names.
fn piece(max_packet_bytes: usize, rows: &TableRows, start: usize, max_rows: usize) -> Range<usize> {
    rows.piece(start, max_rows, PACKET_BYTES.min(max_packet_bytes / 4))
}

async fn send(connection: &mut MysqlConnection, sql: &str) -> DatabaseResult<()> {
    // The server answers a larger packet by closing the connection, which would look like an outage for ever.
    let limit = connection.max_packet_bytes;
    if sql.len() + 1 >= limit {
        let cause = format!("a row takes {} bytes to send, and the server's max_allowed_packet is {limit}", sql.len());
        return Err(ErrorClass::Rejected.because(cause));
    }
    connection.run(sql).await.map(drop)
}

pub async fn write(connection: &mut MysqlConnection, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
    let statements = Statements::new(location, rows, counter::look_up(connection, location, rows).await?);
    let limit = connection.max_packet_bytes;
    let mut next = 0;
    let mut fill = |sql: &mut String| {
        let end = piece(limit, rows, next, PACKET_ROWS).end;
        sql.clear();
        while next < end && sql.len() < limit / 4 {
            let run = statements.run(next..end);
            next = run.end;
            if !sql.is_empty() {
                sql.push(';');
            }
            statements.write(run, sql);
        }
    };
    let mut sql = String::new();
    let mut following = String::new();
    fill(&mut sql);
    while !sql.is_empty() {
        // The server works on one packet while the next is written.
        futures::join!(send(connection, &sql), async { fill(&mut following) }).0?;
        std::mem::swap(&mut sql, &mut following);
    }
    Ok(())
}

/// A statement that fails is undone alone. The next takes a quarter as many rows, and twice as many while all
/// goes well. So a few bad rows cost a few statements each, and many cost little more than a statement a row.
/// MariaDB is sent those statements in blocks.
pub async fn write_valid_rows(
    connection: &mut MysqlConnection,
    location: &TableLocation,
    rows: &TableRows,
) -> DatabaseResult<RejectedRows> {
    let statements = Statements::new(location, rows, counter::look_up(connection, location, rows).await?);
    let mut sql = String::new();
    let mut rejected_rows = RejectedRows::new();
    let limit = connection.max_packet_bytes;
    let mut next = 0;
    let mut stride = PACKET_ROWS;
    let mut streak = 0;
    let mut takes_blocks = connection.is_mariadb && !(0..rows.count).any(|row| statements.needs_lookup(row));
    while next < rows.count {
        if takes_blocks && stride <= BLOCK_ROWS && streak == 0 {
            let block = piece(limit, rows, next, BLOCK_ROWS);
            if let Some(found) = row_by_row(connection, &statements, block.clone()).await? {
                next = block.end;
                stride = BLOCK_ROWS;
                streak = usize::from(found.len() <= 1);
                rejected_rows.extend(found);
                continue;
            }
            takes_blocks = false;
        }
        let run = statements.run(piece(limit, rows, next, stride));
        sql.clear();
        statements.write(run.clone(), &mut sql);
        match send(connection, &sql).await {
            Ok(()) => {
                next = run.end;
                streak += 1;
                if streak > 1 {
                    stride = PACKET_ROWS.min(stride * 2);
                }
            }
            Err(failure) if failure.class.refuses_row() => {
                stride = run.len().div_ceil(4);
                streak = 0;
                if run.len() == 1 {
                    rejected_rows.insert(next, failure.message);
                    next = run.end;
                }
            }
            Err(failure) => return Err(failure),
        }
    }
    Ok(rejected_rows)
}

/// Runs a statement for each row in one round trip. It gives `None`, and has written nothing, if they do not fit in a
/// packet, or if one is refused in a way that the server's handler cannot be sure of.
async fn row_by_row(
    connection: &mut MysqlConnection,
    statements: &Statements<'_>,
    range: Range<usize>,
) -> DatabaseResult<Option<RejectedRows>> {
    let codes = join(REFUSING_CODES, ", ", |code| code.to_string());
    let blameless = join(BLAMELESS_CODES, ", ", |code| code.to_string());
    let classes = join(REFUSING_CLASSES, ", ", |class| format!("'{class}'"));
    // Any other error must end the block: a deadlock has ended the transaction, and each later row would be committed.
    // Beside a warning, nothing says which condition is the error. A local variable would hide a column of its name.
    let mut sql = format!(
        "SET sql_notes = 0, max_error_count = 64, @refused = ''; SAVEPOINT block; \
         BEGIN NOT ATOMIC DECLARE CONTINUE HANDLER FOR SQLEXCEPTION BEGIN \
           GET DIAGNOSTICS @conditions = NUMBER; \
           GET DIAGNOSTICS CONDITION 1 @code = MYSQL_ERRNO, @state = RETURNED_SQLSTATE, @reason = MESSAGE_TEXT; \
           IF @conditions <> 1 OR @code IN ({blameless}) \
             OR (@code NOT IN ({codes}) AND LEFT(@state, 2) NOT IN ({classes})) THEN RESIGNAL; END IF; \
           SET @refused = CONCAT(@refused, @row, ':', HEX(@reason), ' '); \
         END;"
    );
    for row in range {
        _ = write!(sql, " SET @row = {row}; ");
        statements.write(row..row + 1, &mut sql);
        sql.push(';');
    }
    sql.push_str(" END; SELECT @refused");
    if sql.len() + 1 >= connection.max_packet_bytes {
        return Ok(None);
    }
    let refused = match connection.run(&sql).await {
        Err(failure) if failure.class.refuses_row() => return connection.run("ROLLBACK TO block").await.map(|_| None),
        other => other?,
    };
    let refusal = |text: &str| {
        let (row, reason) = text.split_once(':')?;
        Some((row.parse().ok()?, String::from_utf8_lossy(&hex::decode(reason).ok()?).into_owned()))
    };
    Ok(Some(refused.iter().flat_map(|row| row.text(0).split(' ').filter_map(refusal)).collect()))
}
