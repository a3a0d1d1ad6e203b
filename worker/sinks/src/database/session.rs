//! The trait that Postgres and MySQL each implement: their SQL dialect, catalog and wire protocol.

use std::time::Duration;

use async_trait::async_trait;

use super::rows::RejectedRows;
use super::{
    ColumnMapping, ConnectOptions, DatabaseResult, QueryColumn, TableLocation, TableName, TableRows, TableSchema,
    UrlDialect,
};

/// A row of a result, as the server prints it.
pub struct TextRow(pub Vec<Option<String>>);

impl TextRow {
    /// A value, or nothing for a null.
    pub fn text(&self, column: usize) -> &str {
        self.0.get(column).and_then(Option::as_deref).unwrap_or_default()
    }

    pub fn number<T: std::str::FromStr>(&self, column: usize) -> Option<T> {
        self.text(column).parse().ok()
    }

    pub fn is_true(&self, column: usize) -> bool {
        matches!(self.text(column), "t" | "1")
    }
}

/// One connection. Every exchange on it has a deadline, and dropping it closes it at once.
#[async_trait]
pub trait DatabaseSession: Send + Sized + 'static {
    const DIALECT: UrlDialect;
    const MAX_NAME_BYTES: usize;

    /// Quotes a name.
    fn identifier(name: &str) -> String;

    /// Quotes a string.
    fn literal(text: &str) -> String;

    fn table(location: &TableLocation) -> String {
        format!("{}.{}", Self::identifier(&location.schema), Self::identifier(&location.table))
    }

    /// The clause by which an `INSERT` replaces these columns of the row with the same key. All names are quoted.
    fn replacing(key: &str, columns: &[String]) -> String;

    /// The type of a new table's column.
    fn column_type(&self, field: &QueryColumn, mapping: &ColumnMapping) -> String;

    /// The constraint that takes the place of `PRIMARY KEY` where keys may be null, if the server has one.
    fn nullable_key(&self) -> Option<&'static str>;

    /// The type of a column for names of up to this length, which are compared exactly.
    fn name_type(&self, max_chars: usize) -> String;

    /// Connects to a server that takes writes.
    async fn connect(options: &ConnectOptions) -> DatabaseResult<Self>;

    /// How long each exchange may take.
    fn timeout(&self) -> Duration;

    /// The most bytes that the values of one row can have, if the server has such a limit.
    fn max_row_bytes(&self) -> usize {
        usize::MAX
    }

    /// A warning about the connection.
    fn warning(&self) -> Option<String> {
        None
    }

    /// Whether the server is known to have closed the connection.
    fn is_closed(&mut self) -> bool;

    /// Runs statements, and returns the rows of the last one that has any columns.
    async fn query(&mut self, sql: &str) -> DatabaseResult<Vec<TextRow>>;

    async fn locate(&mut self, name: &TableName) -> DatabaseResult<TableLocation>;

    /// `None` if there is no such table.
    async fn describe(&mut self, location: &TableLocation) -> DatabaseResult<Option<TableSchema>>;

    /// Creates a table unless it exists. No transaction may be open.
    async fn create(&mut self, location: &TableLocation, definition: &str) -> DatabaseResult<()>;

    /// Fails if it is known that the user could not create the table. No transaction may be open.
    async fn check_creatable(&mut self, location: &TableLocation) -> DatabaseResult<()>;

    /// Starts a transaction for writing to this table. Those that are `serialized` run one at a time.
    async fn begin(&mut self, target: &TableLocation, serialized: bool) -> DatabaseResult<()>;

    /// [`DatabaseSession::begin`] and [`DatabaseSession::lock_schema`] of the target, in as few round trips as can be.
    async fn begin_and_lock_schema(&mut self, target: &TableLocation, serialized: bool) -> DatabaseResult<String>;

    /// Keeps the table from being altered until the transaction ends, and returns its [`TableSchema::schema_version`].
    async fn lock_schema(&mut self, location: &TableLocation) -> DatabaseResult<String>;

    /// Runs the statements, the last of which ends the transaction.
    async fn end(&mut self, statements: &str) -> DatabaseResult<()>;

    /// Writes all of the rows, as fast as it can.
    async fn write(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()>;

    /// Writes those of the rows that the table takes when it is given them in order, and returns the others.
    /// It fails if a refusal is the fault of a counter, which would refuse any row.
    async fn write_valid_rows(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<RejectedRows>;

    /// Fails unless the user may write such rows to the table. It writes nothing.
    async fn check_rights(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()>;

    /// Whether an empty copy of the table is known to take all of the rows, where that is cheaper than making one.
    async fn accepts_all_rows(&mut self, _at: &TableLocation, _rows: &TableRows) -> DatabaseResult<bool> {
        Ok(false)
    }

    /// Makes an empty table that only this transaction sees: a copy of `original` if that exists, or else from the
    /// definition.
    async fn create_temp_table(
        &mut self,
        location: &TableLocation,
        original: Option<&TableSchema>,
        definition: &str,
    ) -> DatabaseResult<TableLocation>;

    /// Called after a wait for a lock has timed out. Ends the transactions on this table of workers that have stopped
    /// sending, unless the server does that by itself. It is always safe: to its worker it is a lost connection.
    async fn end_stalled(&mut self, target: &TableLocation) -> DatabaseResult<()>;
}

/// Spells each item, with the separator between them.
pub fn join<T>(items: impl IntoIterator<Item = T>, separator: &str, spell: impl FnMut(T) -> String) -> String {
    items.into_iter().map(spell).collect::<Vec<_>>().join(separator)
}
