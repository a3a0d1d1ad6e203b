//! Adds and removes the rows of a table on disk. No query sees a change before the next snapshot.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use lockstep_sql::RunError;

use crate::tables::disk::map::{DiskLimits, DiskMap, Section, lock};
use crate::tables::disk::table::{CHUNK_BYTES, CHUNK_ROWS, NumberedRow, Snapshot, StoredTable};

/// How many removed rows are kept for batches that still run. Each takes about 40 bytes of memory.
const MAX_REMOVED_ROWS: usize = if cfg!(test) { 1000 } else { 1_000_000 };

/// After an error it is of no more use, and its snapshots stay as they were.
pub struct TableWriter {
    table: Arc<StoredTable>,
    next_row: u64,
    /// The snapshots that may still be in use, and always the last. The oldest is first.
    snapshots: VecDeque<PastSnapshot>,
}

struct PastSnapshot {
    snapshot: Weak<Snapshot>,
    version: u64,
    end: u64,
    /// Its rows that the next one lacks.
    removed: Vec<u64>,
}

impl TableWriter {
    pub fn new(schema: SchemaRef, limits: &DiskLimits) -> Result<Self, RunError> {
        Ok(Self { table: Arc::new(StoredTable::new(schema, limits)?), next_row: 0, snapshots: VecDeque::new() })
    }

    pub fn map(&self) -> &DiskMap {
        &self.table.map
    }

    /// The number that the next row will get.
    pub fn next_row(&self) -> u64 {
        self.next_row
    }

    pub fn append(&mut self, batch: &RecordBatch) -> Result<(), RunError> {
        for first in (0..batch.num_rows()).step_by(CHUNK_ROWS) {
            let chunk = batch.slice(first, CHUNK_ROWS.min(batch.num_rows() - first));
            let rows = self.table.converter.convert_columns(chunk.columns())?;
            let mut numbered = (self.next_row..).zip(&rows);
            self.table.map.write(|map| {
                numbered.try_for_each(|(number, row)| map.put(&Section::Rows.numbered(number), row.data()))
            })?;
            self.next_row += chunk.num_rows() as u64;
        }
        Ok(())
    }

    pub fn remove(&mut self, row: u64) -> Result<(), RunError> {
        match self.snapshots.back_mut().filter(|last| row < last.end) {
            Some(last) => {
                last.removed.push(row);
                lock(&self.table.removed).versions.insert(row, last.version + 1);
                Ok(())
            }
            // No snapshot has the row, and so no index.
            None => self.table.map.write(|map| map.delete(&Section::Rows.numbered(row))),
        }
    }

    /// The table as it is now, with every index that `earlier` has, so that no batch has to wait for one.
    pub fn snapshot(&mut self, earlier: Option<&Snapshot>) -> Result<Arc<Snapshot>, RunError> {
        self.delete_removed_rows()?;
        let wanted = earlier.map(|earlier| lock(&earlier.table.indexes).clone()).unwrap_or_default();
        for index in wanted {
            let index = self.table.index(&index.definition);
            // A query that holds the lock is building the index. What an expression fails with is its query's to report.
            if let Ok(mut end) = index.end.try_lock() {
                _ = self.table.extend_index(&index, &mut end, self.next_row);
            }
        }
        self.table.map.check()?;
        let version = self.snapshots.back().map_or(0, |last| last.version + 1);
        let end = self.next_row;
        let snapshot = Arc::new(Snapshot { table: self.table.clone(), version, end });
        self.snapshots.push_back(PastSnapshot {
            snapshot: Arc::downgrade(&snapshot),
            version,
            end,
            removed: Vec::new(),
        });
        Ok(snapshot)
    }

    /// The only snapshot of a table that will not change.
    pub fn finish(mut self, earlier: Option<&Snapshot>) -> Result<Arc<Snapshot>, RunError> {
        let snapshot = self.snapshot(earlier)?;
        self.table.map.write(|map| map.compact())?;
        Ok(snapshot)
    }

    /// Deletes the rows that no snapshot in use has. If too many are left, the oldest snapshots lose theirs all the same.
    fn delete_removed_rows(&mut self) -> Result<(), RunError> {
        while self.snapshots.len() > 1 {
            let are_too_many = lock(&self.table.removed).versions.len() > MAX_REMOVED_ROWS;
            let is_over = |oldest: &mut PastSnapshot| are_too_many || oldest.snapshot.strong_count() == 0;
            let Some(mut oldest) = self.snapshots.pop_front_if(is_over) else { break };
            lock(&self.table.removed).oldest_version = oldest.version + 1;
            oldest.removed.sort_unstable();
            let mut rows = Vec::new();
            let mut bytes = 0;
            for number in oldest.removed {
                let row = self.table.map.read(|map| map.get(&Section::Rows.numbered(number)))?;
                bytes += row.as_ref().map_or(0, Vec::len);
                rows.extend(row.map(|row| (number, row)));
                if rows.len() == CHUNK_ROWS || bytes >= CHUNK_BYTES {
                    self.delete(&std::mem::take(&mut rows))?;
                    bytes = 0;
                }
            }
            self.delete(&rows)?;
        }
        Ok(())
    }

    fn delete(&self, rows: &[NumberedRow]) -> Result<(), RunError> {
        let mut keys: Vec<_> = rows.iter().map(|(number, _)| Section::Rows.numbered(*number)).collect();
        let indexes = lock(&self.table.indexes).clone();
        for index in indexes {
            // Entries that cannot be worked out now stay, and lead to no row.
            keys.extend(self.table.index_entries(&index, rows).unwrap_or_default());
        }
        self.table.map.write(|map| keys.iter().try_for_each(|key| map.delete(key)))?;
        let mut removed = lock(&self.table.removed);
        for (number, _) in rows {
            removed.versions.remove(number);
        }
        Ok(())
    }
}
