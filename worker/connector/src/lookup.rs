//! The trait of a table that is asked by key, and never read whole.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;

use crate::Result;

/// What one statement found.
pub struct Found {
    /// The indexes of the keys that it asked for.
    pub keys: Vec<usize>,
    /// Every row with one of those keys. A database may add others that it takes to be equal, as in another case.
    pub rows: RecordBatch,
}

/// A client of one table. It keeps its connection, and makes another when that is lost.
#[async_trait]
pub trait TableLookup: Send {
    /// The table's columns, as they were when it was opened.
    fn schema(&self) -> SchemaRef;

    /// Asks for the rows of some keys, or gives `None` if they have more than `max_bytes`.
    ///
    /// `keys` has some of the table's columns, with their names and types. A null in it matches a null. No statement
    /// asks for a key that its columns cannot hold.
    async fn find(&mut self, keys: &RecordBatch, max_bytes: usize) -> Result<Option<Vec<Found>>>;
}
