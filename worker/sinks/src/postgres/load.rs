//! Reads a static table.

use std::pin::pin;

use arrow::datatypes::DataType;
use async_trait::async_trait;
use futures::TryStreamExt;
use lockstep_sql_types::types;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::types::Type;
use tokio_postgres::{Column, SimpleQueryMessage};

use super::connection::PostgresConnection;
use crate::database::{BATCH_BYTES, ConnectOptions, DatabaseResult, ErrorClass, LoadedRows, TableLoader, with_timeout};
use crate::table_reader::BatchSender;

/// The server collects at most this many rows at a time.
const FETCH_ROWS: usize = 5000;
/// The size of the rows is not known before the first fetch.
const FIRST_FETCH_ROWS: usize = 100;
const EXACT_TEXT: &str = "SET LOCAL timezone = UTC; SET LOCAL datestyle = ISO; SET LOCAL bytea_output = hex; SET LOCAL extra_float_digits = 3";

#[async_trait]
impl TableLoader for PostgresConnection {
    async fn connect_to_read(options: &ConnectOptions) -> DatabaseResult<Self> {
        Self::open(options, TargetSessionAttrs::Any).await
    }

    /// The transaction ends with the connection. That makes PgBouncer discard the statements that the driver prepared.
    async fn load(self, _: &ConnectOptions, query: &str, sender: BatchSender) -> DatabaseResult<()> {
        self.begin_read_only().await?;
        // The transaction is idle for as long as the reader of the rows takes.
        self.run("SET LOCAL idle_in_transaction_session_timeout = 0").await?;
        // Both of these take a single statement, so the query cannot leave the transaction.
        let statement = with_timeout(self.timeout, self.client.prepare(query)).await?;
        let cursor = format!("DECLARE lockstep_table NO SCROLL CURSOR FOR {query}");
        with_timeout(self.timeout, self.client.execute_typed(&cursor, &[])).await?;
        let columns = statement.columns();
        let mut loaded = LoadedRows::sent_to(columns.iter().map(|c| (c.name().to_owned(), data_type(c))), sender)?;
        let mut rows = FIRST_FETCH_ROWS;
        loop {
            let is_last = self.fetch(rows, &mut loaded).await? < rows;
            rows = (rows * BATCH_BYTES / loaded.bytes().max(1)).clamp(1, FETCH_ROWS);
            loaded.send_from(0).await?;
            if is_last {
                return Ok(());
            }
        }
    }
}

impl PostgresConnection {
    /// A cursor is always read to its end, so the server is told not to plan for its first rows.
    pub(super) async fn begin_read_only(&self) -> DatabaseResult<()> {
        let begin = format!("BEGIN READ ONLY; {}; {EXACT_TEXT}; SET LOCAL cursor_tuple_fraction = 1", self.settings);
        self.run(&begin).await.map(drop)
    }

    /// Reads the cursor `lockstep_table` to its end.
    pub(super) async fn fetch_all(&self, loaded: &mut LoadedRows) -> DatabaseResult<()> {
        while with_timeout(self.timeout, self.fetch(FETCH_ROWS, loaded)).await? == FETCH_ROWS {}
        Ok(())
    }

    async fn fetch(&self, rows: usize, loaded: &mut LoadedRows) -> DatabaseResult<usize> {
        let data_types = loaded.data_types();
        let fetch = format!("FETCH {rows} FROM lockstep_table");
        let mut messages = pin!(with_timeout(self.timeout, self.client.simple_query_raw(&fetch)).await?);
        let mut count = 0;
        while let Some(message) = with_timeout(self.timeout, messages.try_next()).await? {
            let SimpleQueryMessage::Row(row) = message else { continue };
            for (index, data_type) in data_types.iter().enumerate() {
                match row.try_get(index)? {
                    Some(text) if *data_type == types::BINARY => {
                        let bytes = hex::decode(text.trim_start_matches("\\x")).map_err(|error| {
                            ErrorClass::Outage.because(format!("a bytea value is malformed: {error}"))
                        })?;
                        loaded.push(index, Some(&bytes))?;
                    }
                    text => loaded.push(index, text.map(str::as_bytes))?,
                }
            }
            count += 1;
            // A wait here counts toward the statement's timeout, so it is only for rows far larger than those before.
            loaded.send_from(32 * BATCH_BYTES).await?;
        }
        Ok(count)
    }
}

pub(super) fn data_type(column: &Column) -> DataType {
    match *column.type_() {
        Type::BOOL => types::BOOLEAN,
        Type::INT2 => types::SMALLINT,
        Type::INT4 => types::INT,
        Type::INT8 | Type::OID => types::BIGINT,
        Type::FLOAT4 => types::FLOAT,
        Type::FLOAT8 => types::DOUBLE,
        Type::NUMERIC => {
            // After four bytes of header, the modifier has the precision in its upper half and the scale in its lower.
            let modifier = column.type_modifier().saturating_sub(4);
            match (modifier >> 16, modifier & 0xffff) {
                (precision @ 1..=38, scale) if scale <= precision => types::decimal(precision as u8, scale as i8),
                _ => types::decimal(38, 18),
            }
        }
        Type::BYTEA => types::BINARY,
        Type::DATE => types::DATE,
        Type::TIMESTAMP => types::TIMESTAMP_NTZ,
        Type::TIMESTAMPTZ => types::timestamp(),
        _ => types::STRING,
    }
}
