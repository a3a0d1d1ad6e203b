//! A lookup table: asks its database for keys, and sorts the reply by key.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::row::{RowConverter, Rows, SortField};
use lockstep_sql_types::order;

use super::cache::{Cache, Key, KeyRows};
use crate::error::RunError;

/// The database behind a lookup table.
pub trait LookupSource: Send + Sync {
    /// Blocks until it has the rows of some keys. `keys` has some of the table's columns, and a null matches a null.
    ///
    /// For each statement that it ran, it gives the indexes of the keys that it asked for, and at least all their rows.
    /// A key that no statement asked for has no row.
    fn find(&self, keys: RecordBatch) -> Result<Vec<(Vec<usize>, RecordBatch)>, RunError>;
}

/// A table that is asked by key. Clones share the cache.
#[derive(Clone)]
pub struct LookupTable {
    schema: SchemaRef,
    source: Arc<dyn LookupSource>,
    cache: Arc<Mutex<Cache>>,
}

impl fmt::Debug for LookupTable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LookupTable").field("schema", &self.schema).finish_non_exhaustive()
    }
}

impl LookupTable {
    /// The columns must have the types that [`normalise_table`](crate::normalise_table) gives. A key's age is told by
    /// the time of the batches.
    pub fn new(schema: SchemaRef, source: Arc<dyn LookupSource>, cache_rows: usize, cache_for: Duration) -> Self {
        Self { schema, source, cache: Arc::new(Mutex::new(Cache::new(cache_rows, cache_for))) }
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A lookup table, as it is asked by some of its columns.
pub struct KeyedTable {
    table: LookupTable,
    columns: Arc<[usize]>,
    key_schema: SchemaRef,
    key_converter: RowConverter,
    row_converter: RowConverter,
}

impl KeyedTable {
    pub fn new<'a>(table: &LookupTable, columns: impl Iterator<Item = &'a String>) -> Result<Self, RunError> {
        let columns = columns.map(|name| table.schema.index_of(name)).collect::<Result<Arc<[usize]>, _>>()?;
        let key_schema = Arc::new(table.schema.project(&columns)?);
        let converter = |schema: &Schema| {
            RowConverter::new(schema.fields().iter().map(|field| SortField::new(field.data_type().clone())).collect())
        };
        Ok(Self {
            key_converter: converter(&key_schema)?,
            row_converter: converter(&table.schema)?,
            table: table.clone(),
            columns,
            key_schema,
        })
    }

    /// Values of the key's columns as bytes, which are equal where Spark takes the values to be.
    pub fn encode_keys(&self, arrays: &[ArrayRef]) -> Result<Rows, RunError> {
        let arrays = arrays.iter().map(order::normalise).collect::<Result<Vec<_>, _>>()?;
        Ok(self.key_converter.convert_columns(&arrays)?)
    }

    /// Gives those of the keys that are cached, with their rows, and leaves the others.
    pub fn take_cached(&self, keys: &mut Vec<Key>, now_micros: i64) -> Vec<(Key, KeyRows)> {
        let mut cache = self.table.cache();
        let mut cached = Vec::new();
        keys.retain(|key| match cache.get(&(self.columns.clone(), key.clone()), now_micros) {
            Some(rows) => {
                cached.push((key.clone(), rows));
                false
            }
            None => true,
        });
        cached
    }

    /// Asks the database for distinct keys. Gives each with its rows, and caches that.
    pub fn fetch(&self, keys: Vec<Key>, now_micros: i64) -> Result<Vec<(Key, KeyRows)>, RunError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let parser = self.key_converter.parser();
        let arrays = self.key_converter.convert_rows(keys.iter().map(|key| parser.parse(key)))?;
        let mut rows_of_key: Vec<Vec<Box<[u8]>>> = vec![Vec::new(); keys.len()];
        for (asked, rows) in self.table.source.find(RecordBatch::try_new(self.key_schema.clone(), arrays)?)? {
            // A database that ignores case or padding gives a row to each statement with a key like its own. Only the
            // statement with its very key counts.
            let asked: HashMap<&[u8], usize> = asked.into_iter().map(|index| (&*keys[index], index)).collect();
            let own_keys = self.encode_keys(rows.project(&self.columns)?.columns())?;
            let rows = self.row_converter.convert_columns(rows.columns())?;
            for (key, row) in own_keys.iter().zip(&rows) {
                if let Some(&index) = asked.get(key.data()) {
                    rows_of_key[index].push(row.data().into());
                }
            }
        }
        let found: Vec<(Key, KeyRows)> = keys.into_iter().zip(rows_of_key.into_iter().map(KeyRows::from)).collect();
        let mut cache = self.table.cache();
        for (key, rows) in &found {
            cache.insert((self.columns.clone(), key.clone()), rows.clone(), now_micros);
        }
        Ok(found)
    }

    /// Rows as the table's columns.
    pub fn decode_rows(&self, found: &[KeyRows]) -> Result<RecordBatch, RunError> {
        let parser = self.row_converter.parser();
        let rows = found.iter().flat_map(|rows| rows.iter()).map(|row| parser.parse(row));
        Ok(RecordBatch::try_new(self.table.schema(), self.row_converter.convert_rows(rows)?)?)
    }
}
