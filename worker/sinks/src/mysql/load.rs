//! Reads a static table.

use std::io::Write;

use arrow::datatypes::DataType;
use async_trait::async_trait;
use lockstep_sql_types::types;
use mysql_async::consts::{ColumnFlags, ColumnType};
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Params, Statement, Value};

use super::connection::MysqlConnection;
use crate::database::{BATCH_BYTES, ConnectOptions, DatabaseResult, ErrorClass, LoadedRows, TableLoader, with_timeout};
use crate::table_reader::BatchSender;

/// The number of the character set `binary`.
const BINARY: u16 = 63;

#[async_trait]
impl TableLoader for MysqlConnection {
    async fn connect_to_read(options: &ConnectOptions) -> DatabaseResult<Self> {
        Self::open(options, false).await
    }

    async fn load(mut self, options: &ConnectOptions, query: &str, sender: BatchSender) -> DatabaseResult<()> {
        let (server, id) = self.identity().await?;
        let loaded = self.read_rows(query, sender).await;
        if loaded.as_ref().is_err_and(|failure| failure.class == ErrorClass::Outage) {
            _ = cancel(options, &server, id).await;
        }
        loaded
    }
}

/// MySQL notices that a client has gone only when it has a row to send. Until then the query runs on, beside its
/// retries.
pub(super) async fn cancel(options: &ConnectOptions, server: &str, id: u64) -> DatabaseResult<()> {
    let mut other = MysqlConnection::open(options, false).await?;
    // On another server behind the same address, the id is somebody else's.
    if other.identity().await?.0 == server {
        other.run(&format!("KILL QUERY {id}")).await?;
    }
    Ok(())
}

impl MysqlConnection {
    /// The server's name, and its number for this connection.
    pub(super) async fn identity(&mut self) -> DatabaseResult<(String, u64)> {
        let rows = self.run("SELECT concat(@@hostname, ':', @@port), connection_id()").await?;
        Ok(rows.first().map(|row| (row.text(0).to_owned(), row.number(1).unwrap_or(0))).unwrap_or_default())
    }

    async fn read_rows(&mut self, query: &str, sender: BatchSender) -> DatabaseResult<()> {
        // By default, the server gives up on a client that takes no rows for a minute.
        self.run("SET SESSION net_write_timeout = 86400; SET SESSION TRANSACTION READ ONLY; START TRANSACTION").await?;
        let timeout = self.timeout;
        // Only a single statement can be prepared, and one that gives no columns is refused before it runs.
        let statement = with_timeout(timeout, self.conn()?.prep(query)).await?;
        let columns = statement.columns();
        let mut loaded =
            LoadedRows::sent_to(columns.iter().map(|c| (c.name_str().into_owned(), data_type(c))), sender)?;
        self.execute_into(&statement, Params::Empty, &mut loaded).await?;
        loaded.send_from(0).await
    }

    /// Runs a prepared query, and adds its rows to `loaded`.
    pub(super) async fn execute_into(
        &mut self,
        statement: &Statement,
        parameters: Params,
        loaded: &mut LoadedRows,
    ) -> DatabaseResult<()> {
        let timeout = self.timeout;
        let columns = statement.columns();
        let mut rows = with_timeout(timeout, self.conn()?.exec_iter(statement, parameters)).await?;
        let mut text = Vec::new();
        while let Some(row) = with_timeout(timeout, rows.next()).await? {
            for (index, (value, column)) in row.unwrap().into_iter().zip(columns.iter()).enumerate() {
                text.clear();
                write_text(&value, column, &mut text);
                loaded.push(index, (value != Value::NULL).then_some(&text))?;
            }
            loaded.send_from(BATCH_BYTES).await?;
        }
        Ok(())
    }
}

fn write_text(value: &Value, column: &Column, out: &mut Vec<u8>) {
    _ = match value {
        Value::NULL => Ok(()),
        Value::Int(number) if data_type(column) == types::BOOLEAN => write!(out, "{}", *number != 0),
        Value::Bytes(bits) if column.column_type() == ColumnType::MYSQL_TYPE_BIT => {
            write!(out, "{}", bits.iter().fold(0_u64, |number, byte| number << 8 | u64::from(*byte)))
        }
        Value::Bytes(bytes) => out.write_all(bytes),
        Value::Int(number) => write!(out, "{number}"),
        Value::UInt(number) => write!(out, "{number}"),
        Value::Float(number) => write!(out, "{number:e}"),
        Value::Double(number) => write!(out, "{number:e}"),
        Value::Date(year, month, day, hour, minute, second, micros) => {
            write!(out, "{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{micros:06}")
        }
        Value::Time(negative, days, hours, minutes, seconds, micros) => {
            let sign = if *negative { "-" } else { "" };
            let hours = u64::from(*days) * 24 + u64::from(*hours);
            let fraction = if *micros == 0 { String::new() } else { format!(".{micros:06}") };
            write!(out, "{sign}{hours:02}:{minutes:02}:{seconds:02}{fraction}")
        }
    };
}

pub(super) fn data_type(column: &Column) -> DataType {
    use ColumnType::*;
    let unsigned = column.flags().contains(ColumnFlags::UNSIGNED_FLAG);
    let length = column.column_length();
    match column.column_type() {
        MYSQL_TYPE_TINY if length == 1 && !unsigned => types::BOOLEAN,
        MYSQL_TYPE_BIT if length == 1 => types::BOOLEAN,
        MYSQL_TYPE_TINY if !unsigned => types::TINYINT,
        MYSQL_TYPE_TINY => types::SMALLINT,
        MYSQL_TYPE_SHORT if !unsigned => types::SMALLINT,
        MYSQL_TYPE_SHORT | MYSQL_TYPE_INT24 | MYSQL_TYPE_YEAR => types::INT,
        MYSQL_TYPE_LONG if !unsigned => types::INT,
        MYSQL_TYPE_LONG => types::BIGINT,
        MYSQL_TYPE_LONGLONG if !unsigned => types::BIGINT,
        MYSQL_TYPE_LONGLONG | MYSQL_TYPE_BIT => types::decimal(20, 0),
        MYSQL_TYPE_FLOAT => types::FLOAT,
        MYSQL_TYPE_DOUBLE => types::DOUBLE,
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => {
            // The length counts the point and the sign.
            let scale = column.decimals().min(38);
            let digits = length.saturating_sub(u32::from(scale > 0) + u32::from(!unsigned));
            types::decimal((digits.clamp(1, 38) as u8).max(scale), scale as i8)
        }
        MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => types::DATE,
        MYSQL_TYPE_DATETIME => types::TIMESTAMP_NTZ,
        MYSQL_TYPE_TIMESTAMP => types::timestamp(),
        MYSQL_TYPE_TIME | MYSQL_TYPE_JSON | MYSQL_TYPE_NULL => types::STRING,
        _ if column.character_set() == BINARY => types::BINARY,
        _ => types::STRING,
    }
}
