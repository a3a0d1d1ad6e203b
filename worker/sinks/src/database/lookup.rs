//! Tables that are asked by key: the kept connection, and which keys go into which statement.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use async_trait::async_trait;
use chrono_tz::Tz;
use lockstep_connector::lookup::{Found, TableLookup};
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec::DatabaseTable;
use lockstep_sql_types::{text, types};

use super::{ConnectOptions, ConnectionSettings, DatabaseResult, ErrorClass, LoadedRows, TableLoader, TableName, join};

/// A statement takes no further key once its keys have this many bytes.
const STATEMENT_BYTES: usize = 512 << 10;

/// A column of the table. `kind` is what the server's SQL needs to compare it with a key.
pub struct LookupColumn<Kind> {
    pub name: String,
    pub data_type: DataType,
    pub kind: Kind,
}

/// How a statement compares one column with its keys.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Comparison {
    IsNull,
    Equals,
    /// By the column's text in UTF-8, for a key that the database's own encoding may lack.
    EqualsAsUtf8,
}

/// One column of a statement's keys, with each key's value as text. Bytes are in hexadecimal.
pub struct KeyValues<'a, Kind> {
    pub column: &'a LookupColumn<Kind>,
    pub comparison: Comparison,
    pub values: Vec<String>,
}

/// The rows that one statement asks for.
pub struct Selection<'a, Kind> {
    /// `SELECT ... FROM ... WHERE`, with the tests for nulls. The test of the keys is to follow.
    pub start: String,
    /// The columns that are not null in these keys. There may be none.
    pub keys: Vec<KeyValues<'a, Kind>>,
}

/// A database whose tables can be asked by key.
#[async_trait]
pub trait LookupSession: TableLoader + Sync {
    type Kind: Send + Sync;

    /// The most keys of this many columns in one statement.
    fn keys_per_statement(&self, columns: usize) -> usize;

    /// The columns of `SELECT * FROM` this, which is not run.
    async fn lookup_columns(
        &mut self,
        options: &ConnectOptions,
        from: &str,
    ) -> DatabaseResult<Vec<LookupColumn<Self::Kind>>>;

    /// How a column is compared with a value, or `None` if no row can have that value, which the server might refuse.
    fn comparison(&self, column: &LookupColumn<Self::Kind>, value: &str) -> Option<Comparison>;

    /// Starts a read-only transaction.
    async fn begin_lookup(&mut self) -> DatabaseResult<()>;

    /// Runs one statement, with the keys as parameters. One that times out does not go on in the server.
    async fn select(
        &mut self,
        options: &ConnectOptions,
        selection: &Selection<'_, Self::Kind>,
        rows: &mut LoadedRows,
    ) -> DatabaseResult<()>;
}

/// Connects, and reads the table's columns.
pub async fn open_lookup<S: LookupSession>(spec: &DatabaseTable, secrets: &Secrets) -> Result<Box<dyn TableLookup>> {
    let connected =
        Connected::<S>::open(spec, secrets).await.map_err(|error| error.blaming_no_row().report(secrets))?;
    let fields = connected.columns.iter().map(|column| types::field(&column.name, column.data_type.clone()));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    Ok(Box::new(DatabaseLookup { spec: spec.clone(), secrets: secrets.clone(), schema, kept: Some(connected) }))
}

struct DatabaseLookup<S: LookupSession> {
    spec: DatabaseTable,
    secrets: Secrets,
    schema: SchemaRef,
    /// Only a lookup that succeeds puts the connection back.
    kept: Option<Connected<S>>,
}

#[async_trait]
impl<S: LookupSession> TableLookup for DatabaseLookup<S> {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    async fn find(&mut self, keys: &RecordBatch, max_bytes: usize) -> Result<Option<Vec<Found>>> {
        match self.find_on_any_connection(keys, max_bytes).await {
            Ok(found) => Ok(Some(found)),
            Err(failure) if failure.class == ErrorClass::TooLarge => Ok(None),
            Err(failure) => Err(failure.blaming_no_row().report(&self.secrets)),
        }
    }
}

impl<S: LookupSession> DatabaseLookup<S> {
    async fn find_on_any_connection(&mut self, keys: &RecordBatch, max_bytes: usize) -> DatabaseResult<Vec<Found>> {
        if let Some(mut kept) = self.kept.take() {
            let began = Instant::now();
            match kept.find(keys, max_bytes).await {
                Ok(found) => {
                    self.kept = Some(kept);
                    return Ok(found);
                }
                Err(failure) if failure.class == ErrorClass::TooLarge => return Err(failure),
                Err(failure) if began.elapsed() >= kept.options.reply_timeout => return Err(failure),
                // The server may have closed an idle connection, or the table may have been altered.
                Err(_) => {}
            }
        }
        let mut connected = Connected::<S>::open(&self.spec, &self.secrets).await?;
        connected.keep_columns(&self.schema)?;
        let found = connected.find(keys, max_bytes).await?;
        self.kept = Some(connected);
        Ok(found)
    }
}

/// A connection, and the table as it was when that was made.
struct Connected<S: LookupSession> {
    session: S,
    options: ConnectOptions,
    /// The table or the query, as it stands after `FROM`.
    from: String,
    columns: Vec<LookupColumn<S::Kind>>,
}

/// The keys of one statement: the index of each, and its values.
#[derive(Default)]
struct StatementKeys {
    indexes: Vec<usize>,
    values: Vec<Vec<String>>,
    bytes: usize,
}

impl<S: LookupSession> Connected<S> {
    async fn open(spec: &DatabaseTable, secrets: &Secrets) -> DatabaseResult<Self> {
        let field = S::DIALECT.field;
        let options = ConnectionSettings::from(spec).resolve(&S::DIALECT, secrets)?;
        let mut session = S::connect_to_read(&options).await?;
        let from = match (&spec.table, &spec.query) {
            (Some(name), None) => {
                let name = TableName::parse(&format!("{field}.table"), name, S::MAX_NAME_BYTES)?;
                S::table(&session.locate(&name).await?)
            }
            // The query may end in a comment.
            (None, Some(query)) => format!("({}\n) AS lockstep_lookup", query.trim_end().trim_end_matches(';')),
            _ => return Err(ErrorClass::Invalid.because(format!("{field}: set exactly one of table and query"))),
        };
        let columns = session.lookup_columns(&options, &from).await?;
        if columns.is_empty() {
            return Err(ErrorClass::Invalid.because("the query gives no columns; write a SELECT"));
        }
        for (index, column) in columns.iter().enumerate() {
            if columns[..index].iter().any(|earlier| earlier.name == column.name) {
                let cause = format!("the query gives two columns named {}; rename one with AS", column.name);
                return Err(ErrorClass::Invalid.because(cause));
            }
        }
        Ok(Self { session, options, from, columns })
    }

    /// The queries go on with the columns that they were planned for, wherever those now stand.
    fn keep_columns(&mut self, planned: &Schema) -> DatabaseResult<()> {
        let mut now = std::mem::take(&mut self.columns);
        for field in planned.fields() {
            let found = now.iter().position(|it| it.name == *field.name() && it.data_type == *field.data_type());
            let Some(index) = found else {
                return Err(ErrorClass::Invalid.because(format!(
                    "its column {} has changed since the queries were planned; change it back, or restart the workers",
                    field.name()
                )));
            };
            self.columns.push(now.swap_remove(index));
        }
        Ok(())
    }

    async fn find(&mut self, keys: &RecordBatch, mut max_bytes: usize) -> DatabaseResult<Vec<Found>> {
        let mut key_columns = Vec::new();
        for field in keys.schema_ref().fields() {
            let column = self.columns.iter().find(|column| column.name == *field.name());
            key_columns.push(column.ok_or_else(|| ErrorClass::Invalid.because(format!("no column {}", field.name())))?);
        }
        let statements = share_out(&self.session, &key_columns, keys);
        let mut found = Vec::new();
        if statements.is_empty() {
            return Ok(found);
        }
        let names = join(&self.columns, ", ", |column| S::identifier(&column.name));
        let select = format!("SELECT {names} FROM {} WHERE", self.from);
        self.session.begin_lookup().await?;
        for (comparisons, keys) in statements {
            let mut selection = Selection { start: select.clone(), keys: Vec::new() };
            for ((column, comparison), values) in key_columns.iter().zip(comparisons).zip(keys.values) {
                if comparison == Comparison::IsNull {
                    selection.start += &format!(" {} IS NULL AND", S::identifier(&column.name));
                } else {
                    selection.keys.push(KeyValues { column, comparison, values });
                }
            }
            let columns = self.columns.iter().map(|column| (column.name.clone(), column.data_type.clone()));
            let mut rows = LoadedRows::new(columns.collect::<Vec<_>>(), max_bytes)?;
            self.session.select(&self.options, &selection, &mut rows).await?;
            max_bytes -= rows.bytes();
            found.push(Found { keys: keys.indexes, rows: rows.into_batch().await? });
        }
        self.session.query("COMMIT").await?;
        Ok(found)
    }
}

/// Shares the keys out among statements. Those of one statement have each column compared in the same way.
fn share_out<S: LookupSession>(
    session: &S,
    columns: &[&LookupColumn<S::Kind>],
    keys: &RecordBatch,
) -> Vec<(Vec<Comparison>, StatementKeys)> {
    let mut statements = Vec::new();
    let mut filling: BTreeMap<Vec<Comparison>, StatementKeys> = BTreeMap::new();
    for index in 0..keys.num_rows() {
        let values: Vec<_> = keys.columns().iter().map(|array| as_text(array, index)).collect();
        let comparisons = columns.iter().zip(&values).map(|(column, value)| match value {
            Some(value) => session.comparison(column, value),
            None => Some(Comparison::IsNull),
        });
        let Some(comparisons) = comparisons.collect::<Option<Vec<_>>>() else { continue };
        let bytes: usize = values.iter().flatten().map(String::len).sum();
        let statement = filling.entry(comparisons.clone()).or_default();
        let is_full = statement.indexes.len() == session.keys_per_statement(columns.len())
            || !statement.indexes.is_empty() && statement.bytes + bytes > STATEMENT_BYTES;
        if is_full {
            statements.push((comparisons, std::mem::take(statement)));
        }
        statement.indexes.push(index);
        statement.bytes += bytes;
        statement.values.resize_with(columns.len(), Vec::new);
        for (list, value) in statement.values.iter_mut().zip(values) {
            list.extend(value);
        }
    }
    statements.extend(filling);
    statements
}

fn as_text(array: &dyn Array, row: usize) -> Option<String> {
    if array.is_null(row) {
        return None;
    }
    if let Some(bytes) = array.as_binary_opt::<i32>() {
        return Some(hex::encode(bytes.value(row)));
    }
    let mut value = String::new();
    text::write_value(array, row, Tz::UTC, &mut value);
    Some(value)
}
