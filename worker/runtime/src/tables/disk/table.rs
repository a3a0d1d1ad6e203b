//! The rows and indexes of a table on disk, and how a query reads them.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, SortField};
use lockstep_sql::{DiskTable, RunError, TableIndex};

use crate::tables::disk::map::{DiskLimits, DiskMap, Section, lock};

/// Rows are indexed, and taken out of the indexes, this many at a time, or as many as have these bytes.
pub const CHUNK_ROWS: usize = 1024;
pub const CHUNK_BYTES: usize = 1 << 20;
/// About what a row that is found takes in memory besides its values.
const ROW_OVERHEAD: usize = 48;

/// A row's number, and its values in Arrow's row format.
pub type NumberedRow = (u64, Vec<u8>);

pub struct StoredTable {
    pub map: DiskMap,
    pub schema: SchemaRef,
    pub converter: RowConverter,
    pub indexes: Mutex<Vec<Arc<Index>>>,
    pub removed: Mutex<RemovedRows>,
}

/// The rows that have left the table, and stay in the map for earlier snapshots.
#[derive(Default)]
pub struct RemovedRows {
    /// By a row's number, the first version that lacks it.
    pub versions: HashMap<u64, u64>,
    /// Snapshots before this version may have lost rows.
    pub oldest_version: u64,
}

pub struct Index {
    pub definition: TableIndex,
    number: u32,
    /// The rows below this number are in it. The lock is held while more are added.
    pub end: Mutex<u64>,
}

impl Index {
    /// What the entries of a key start with. The number of a row follows.
    fn prefix(&self, key: Option<&[u8]>) -> Vec<u8> {
        let mut prefix = Section::Indexes.key(&self.number.to_be_bytes());
        prefix.push(key.is_some().into());
        prefix.extend(key.unwrap_or_default());
        prefix
    }
}

impl StoredTable {
    pub fn new(schema: SchemaRef, limits: &DiskLimits) -> Result<Self, RunError> {
        let fields = schema.fields().iter().map(|field| SortField::new(field.data_type().clone()));
        Ok(Self {
            map: DiskMap::new(limits),
            converter: RowConverter::new(fields.collect())?,
            schema,
            indexes: Mutex::default(),
            removed: Mutex::default(),
        })
    }

    /// Finds an index, or adds an empty one.
    pub fn index(&self, definition: &TableIndex) -> Arc<Index> {
        let mut indexes = lock(&self.indexes);
        if let Some(index) = indexes.iter().find(|index| index.definition == *definition) {
            return index.clone();
        }
        let index =
            Arc::new(Index { definition: definition.clone(), number: indexes.len() as u32, end: Mutex::new(0) });
        indexes.push(index.clone());
        index
    }

    /// Adds the rows from `end` up to `until` to an index. After an error, `end` says how far that came.
    pub fn extend_index(&self, index: &Index, end: &mut u64, until: u64) -> Result<(), RunError> {
        while *end < until {
            self.map.check()?;
            let rows = self.rows_from(*end, until)?;
            let entries = self.index_entries(index, &rows)?;
            self.map.write(|map| entries.iter().try_for_each(|entry| map.put(entry, &[])))?;
            *end = rows.last().map_or(until, |(number, _)| number + 1);
        }
        Ok(())
    }

    /// The first chunk of the rows in a range of numbers.
    fn rows_from(&self, from: u64, until: u64) -> Result<Vec<NumberedRow>, RunError> {
        self.map.read(|map| {
            let mut rows = Vec::new();
            let mut bytes = 0;
            for entry in map.range(&Section::Rows.numbered(from), Some(&Section::Rows.numbered(until))) {
                let (key, row) = entry?;
                bytes += row.len();
                rows.push((row_number(&key), row));
                if rows.len() == CHUNK_ROWS || bytes >= CHUNK_BYTES {
                    break;
                }
            }
            Ok(rows)
        })
    }

    /// The keys in the map by which an index has these rows.
    pub fn index_entries(&self, index: &Index, rows: &[NumberedRow]) -> Result<Vec<Vec<u8>>, RunError> {
        let mut entries = Vec::new();
        for (row, key) in index.definition.entries(&self.decode(rows)?)? {
            let mut entry = index.prefix(key.as_deref());
            entry.extend(rows[row].0.to_be_bytes());
            entries.push(entry);
        }
        Ok(entries)
    }

    fn decode(&self, rows: &[NumberedRow]) -> Result<RecordBatch, RunError> {
        let parser = self.converter.parser();
        let columns = self.converter.convert_rows(rows.iter().map(|(_, row)| parser.parse(row)))?;
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}

/// The number that a key of a row or of an index's entry ends with.
fn row_number(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

/// The table as it stood at one moment.
pub struct Snapshot {
    pub(super) table: Arc<StoredTable>,
    pub(super) version: u64,
    /// Its rows have numbers below this.
    pub(super) end: u64,
}

impl Snapshot {
    pub fn schema(&self) -> SchemaRef {
        self.table.schema.clone()
    }

    /// Why the table has to be loaded again, if it has.
    pub fn fault(&self) -> Option<RunError> {
        self.table.map.fault()
    }

    /// The numbers of its rows with these keys, in order, unless they are more than `most`.
    fn row_numbers(&self, index: &Index, keys: &[&[u8]], most: usize) -> Result<Option<Vec<u64>>, RunError> {
        let mut numbers = Vec::new();
        self.table.map.read(|map| {
            for key in keys.iter().copied().map(Some).chain([None]) {
                for entry in map.with_prefix(&index.prefix(key)).take((most + 1).saturating_sub(numbers.len())) {
                    numbers.push(row_number(&entry?.0));
                }
            }
            Ok(())
        })?;
        if numbers.len() > most {
            return Ok(None);
        }
        numbers.sort_unstable();
        numbers.dedup();
        let removed = lock(&self.table.removed);
        numbers.retain(|row| *row < self.end && removed.versions.get(row).is_none_or(|since| *since > self.version));
        Ok(Some(numbers))
    }
}

impl DiskTable for Snapshot {
    fn find(&self, index: &TableIndex, keys: &[&[u8]], max_bytes: usize) -> Result<Option<RecordBatch>, RunError> {
        let table = &self.table;
        let index = table.index(index);
        table.extend_index(&index, &mut lock(&index.end), self.end)?;
        let Some(numbers) = self.row_numbers(&index, keys, max_bytes / ROW_OVERHEAD)? else { return Ok(None) };
        let rows = table.map.read(|map| {
            let mut rows = Vec::new();
            let mut bytes = 0;
            for number in numbers {
                // An entry may outlast its row.
                let Some(row) = map.get(&Section::Rows.numbered(number))? else { continue };
                bytes += ROW_OVERHEAD + row.len();
                if bytes > max_bytes {
                    return Ok(None);
                }
                rows.push((number, row));
            }
            Ok(Some(rows))
        })?;
        // The writer raises the oldest version before it deletes a row, so this comes after the rows have been read.
        if lock(&table.removed).oldest_version > self.version {
            return Err(RunError::Unavailable("too many of its rows changed while the batch ran".to_owned()));
        }
        rows.map(|rows| table.decode(&rows)).transpose()
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Snapshot").field("version", &self.version).finish_non_exhaustive()
    }
}
