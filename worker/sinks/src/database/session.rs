//! What each database does in its own way.

use std::time::Duration;

use async_trait::async_trait;

use super::rows::Refusals;
use super::{Endpoint, Field, Layout, Location, Outcome, Product, Rows, Table, TableName};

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
pub trait Session: Send + Sized + 'static {
    const PRODUCT: Product;
    const MAX_NAME_BYTES: usize;

    /// Quotes a name.
    fn identifier(name: &str) -> String;

    /// Quotes a string.
    fn literal(text: &str) -> String;

    fn table(at: &Location) -> String {
        format!("{}.{}", Self::identifier(&at.schema), Self::identifier(&at.table))
    }

    /// The clause by which an `INSERT` replaces these columns of the row with the same key. All names are quoted.
    fn replacing(key: &str, columns: &[String]) -> String;

    /// The type of a new table's column.
    fn column_type(&self, field: &Field, layout: &Layout) -> String;

    /// The type of a column for names of up to this length, which are compared exactly.
    fn name_type(&self, max_chars: usize) -> String;

    /// Connects to a server that takes writes.
    async fn connect(endpoint: &Endpoint) -> Outcome<Self>;

    /// How long each exchange may take.
    fn timeout(&self) -> Duration;

    /// The most bytes that the values of one row can have, if the server has such a limit.
    fn max_row_bytes(&self) -> usize {
        usize::MAX
    }

    /// A warning about the connection.
    fn notice(&self) -> Option<String> {
        None
    }

    /// Whether the server is known to have closed the connection.
    fn is_closed(&mut self) -> bool;

    /// Runs statements, and returns the rows of the last one that has any columns.
    async fn query(&mut self, sql: &str) -> Outcome<Vec<TextRow>>;

    async fn locate(&mut self, name: &TableName) -> Outcome<Location>;

    /// `None` if there is no such table.
    async fn describe(&mut self, at: &Location) -> Outcome<Option<Table>>;

    /// Creates a table unless it exists. No transaction may be open.
    async fn create(&mut self, at: &Location, definition: &str) -> Outcome<()>;

    /// Fails if it is known that the user could not create the table. No transaction may be open.
    async fn check_creatable(&mut self, at: &Location) -> Outcome<()>;

    /// Starts a transaction for writing to this table. Those that are `in_turn` run one at a time.
    async fn begin(&mut self, target: &Location, in_turn: bool) -> Outcome<()>;

    /// [`Session::begin`] and [`Session::hold`] of the target, in as few round trips as can be.
    async fn begin_holding(&mut self, target: &Location, in_turn: bool) -> Outcome<String>;

    /// Keeps the table from being altered until the transaction ends, and returns its [`Table::stamp`].
    async fn hold(&mut self, at: &Location) -> Outcome<String>;

    /// Runs the statements, the last of which ends the transaction.
    async fn end(&mut self, statements: &str) -> Outcome<()>;

    /// Writes all of the rows, as fast as it can.
    async fn write(&mut self, at: &Location, rows: &Rows) -> Outcome<()>;

    /// Writes those of the rows that the table takes when it is given them in order, and returns the others.
    /// It fails if a refusal is the fault of a counter, which would refuse any row.
    async fn sift(&mut self, at: &Location, rows: &Rows) -> Outcome<Refusals>;

    /// Fails unless the user may write such rows to the table. It writes nothing.
    async fn check_rights(&mut self, at: &Location, rows: &Rows) -> Outcome<()>;

    /// Whether an empty copy of the table is known to take all of the rows, where that is cheaper than making one.
    async fn is_sure_to_take(&mut self, _at: &Location, _rows: &Rows) -> Outcome<bool> {
        Ok(false)
    }

    /// Makes an empty table that only this transaction sees: a copy of `original` if that exists, or else from the
    /// definition.
    async fn stand_in(&mut self, at: &Location, original: Option<&Table>, definition: &str) -> Outcome<Location>;

    /// Called after a wait for a lock has timed out. Ends the transactions on this table of workers that have stopped
    /// sending, unless the server does that by itself. It is always safe: to its worker it is a lost connection.
    async fn end_stalled(&mut self, target: &Location) -> Outcome<()>;
}

/// Spells each item, with the separator between them.
pub fn join<T>(items: impl IntoIterator<Item = T>, separator: &str, spell: impl FnMut(T) -> String) -> String {
    items.into_iter().map(spell).collect::<Vec<_>>().join(separator)
}
