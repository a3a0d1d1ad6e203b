//! Static tables: the result of a query, from the text that the server prints to Arrow.

use std::sync::Arc;

use arrow::array::{Array, ArrayBuilder, ArrayRef, BinaryBuilder, RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{DataType, Schema};
use async_trait::async_trait;
use chrono_tz::Tz;
use lockstep_connector::table::TableReader;
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec::DatabaseTable;
use lockstep_sql_types::{cast, text, types};

use super::{ConnectOptions, ConnectionSettings, DatabaseResult, DatabaseSession, ErrorClass, TableName};
use crate::table_reader::{self, BatchSender};

/// About the size of the batches that a static table is read in.
pub const BATCH_BYTES: usize = 1 << 20;
/// Arrow's offsets have 32 bits.
const MOST_BYTES: usize = i32::MAX as usize;
/// The bytes that a value is counted as, besides its text.
const VALUE_BYTES: usize = 8;

/// A database that static tables can be read from.
#[async_trait]
pub trait TableLoader: DatabaseSession {
    /// Connects to any server, a replica too.
    async fn connect_to_read(options: &ConnectOptions) -> DatabaseResult<Self>;

    /// Runs one query in a read-only transaction. A query that times out does not go on in the server.
    async fn load(self, options: &ConnectOptions, query: &str, sender: BatchSender) -> DatabaseResult<()>;
}

/// Starts to read a static table.
pub async fn read<L: TableLoader>(spec: &DatabaseTable, secrets: &Secrets) -> Result<Box<dyn TableReader>> {
    let (spec, secrets) = (spec.clone(), secrets.clone());
    let loader = |sender| async move {
        load::<L>(&spec, &secrets, sender).await.map_err(|failure| failure.blaming_no_row().report(&secrets))
    };
    table_reader::start(loader).await
}

async fn load<L: TableLoader>(spec: &DatabaseTable, secrets: &Secrets, sender: BatchSender) -> DatabaseResult<()> {
    let field = L::DIALECT.field;
    let options = ConnectionSettings::from(spec).resolve(&L::DIALECT, secrets)?;
    let mut session = L::connect_to_read(&options).await?;
    let query = match (&spec.table, &spec.query) {
        (Some(name), None) => {
            let name = TableName::parse(&format!("{field}.table"), name, L::MAX_NAME_BYTES)?;
            format!("SELECT * FROM {}", L::table(&session.locate(&name).await?))
        }
        (None, Some(query)) => query.clone(),
        _ => return Err(ErrorClass::Invalid.because(format!("{field}: set exactly one of table and query"))),
    };
    session.load(&options, &query, sender).await
}

/// The rows that have arrived: binary values as they are, and all others as text that `CAST` reads.
pub struct LoadedRows {
    columns: Vec<(String, DataType, BinaryBuilder)>,
    bytes: usize,
    max_bytes: usize,
    /// Where the rows go, unless they are all kept.
    sender: Option<BatchSender>,
}

impl LoadedRows {
    pub fn new(columns: impl IntoIterator<Item = (String, DataType)>, max_bytes: usize) -> DatabaseResult<Self> {
        let columns: Vec<_> = columns.into_iter().map(|(name, kind)| (name, kind, BinaryBuilder::new())).collect();
        if columns.is_empty() {
            return Err(ErrorClass::Invalid.because("the query gives no columns; write a SELECT"));
        }
        Ok(Self { columns, bytes: 0, max_bytes: max_bytes.min(MOST_BYTES), sender: None })
    }

    /// Rows that are sent on in batches.
    pub fn sent_to(columns: impl IntoIterator<Item = (String, DataType)>, sender: BatchSender) -> DatabaseResult<Self> {
        Ok(Self { sender: Some(sender), ..Self::new(columns, MOST_BYTES)? })
    }

    /// Sends the rows on, if there is a sender and they have at least this size. It waits for their reader.
    pub async fn send_from(&mut self, bytes: usize) -> DatabaseResult<()> {
        let Some(sender) = self.sender.as_ref().filter(|_| self.bytes >= bytes) else { return Ok(()) };
        let columns = self.columns.iter().map(|(name, data_type, _)| (name.clone(), data_type.clone()));
        let mut full = Self::new(columns, self.max_bytes)?;
        std::mem::swap(&mut full.columns, &mut self.columns);
        self.bytes = 0;
        let sent = sender.send(full.into_batch().await?).await;
        sent.map_err(|_| ErrorClass::Outage.because("the table is no longer being read"))
    }

    pub fn push(&mut self, column: usize, value: Option<&[u8]>) -> DatabaseResult<()> {
        self.bytes += VALUE_BYTES + value.map_or(0, <[u8]>::len);
        if self.bytes > self.max_bytes {
            return Err(ErrorClass::TooLarge.because(format!(
                "the rows are larger than the limit of {} bytes; use a query that selects fewer columns",
                self.max_bytes
            )));
        }
        let changed = || ErrorClass::Outage.because("the query's columns changed while it was read");
        self.columns.get_mut(column).ok_or_else(changed)?.2.append_option(value);
        Ok(())
    }

    pub fn data_types(&self) -> Vec<DataType> {
        self.columns.iter().map(|(_, data_type, _)| data_type.clone()).collect()
    }

    /// The bytes that count toward the limit.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Converts the rows, on a thread that may compute for long.
    pub async fn into_batch(self) -> DatabaseResult<RecordBatch> {
        let finished = tokio::task::spawn_blocking(|| self.finish()).await;
        finished.map_err(|error| ErrorClass::Outage.because(format!("the rows were not converted: {error}")))?
    }

    fn finish(self) -> DatabaseResult<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(self.columns.first().map(|column| column.2.len()));
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for (name, data_type, mut values) in self.columns {
            arrays.push(parse(&name, &data_type, &mut values)?);
            fields.push(types::field(name, data_type));
        }
        Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
    }
}

fn parse(name: &str, data_type: &DataType, values: &mut BinaryBuilder) -> DatabaseResult<ArrayRef> {
    if *data_type == types::BINARY {
        return Ok(Arc::new(values.finish()));
    }
    let strings = StringArray::try_from_binary(values.finish())?;
    let parsed = cast::try_cast(&(Arc::new(strings.clone()) as ArrayRef), data_type, Tz::UTC)
        .map_err(|error| ErrorClass::Invalid.because(error.to_string()))?;
    match (0..strings.len()).find(|&row| parsed.is_null(row) && strings.is_valid(row)) {
        None => Ok(parsed),
        Some(row) => Err(ErrorClass::Invalid.because(format!(
            "the column {name} holds {:?}, which is not a {}; cast it or leave it out in the query",
            text::excerpt(strings.value(row)),
            types::sql_name(data_type)
        ))),
    }
}
