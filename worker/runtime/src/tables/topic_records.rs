//! The newest record of each key of a topic: in memory until they outgrow it, and from then on on disk.

use std::ops::Range;

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use lockstep_sql::RunError;
use lockstep_state::{DiskResult, TemporaryMap};
use lockstep_wire::{Reader, WireWriter};

use crate::records::Records;
use crate::tables::copy::TableCopy;
use crate::tables::disk::map::{DiskLimits, Section};
use crate::tables::disk::table::Snapshot;
use crate::tables::disk::writer::TableWriter;
use crate::tables::newest::{NewestRecords, Stamp};

/// Queries wait while records are written, so those are written this many at a time.
const RECORDS_PER_WRITE: usize = 1024;

pub struct TopicRecords {
    place: Place,
    limits: DiskLimits,
    /// The partition and the offset of the first record that had no key.
    pub first_without_key: Option<(i32, i64)>,
}

enum Place {
    Memory(NewestRecords),
    Disk(RecordsOnDisk),
}

impl TopicRecords {
    pub fn new(schema: SchemaRef, limits: DiskLimits) -> Self {
        Self { place: Place::Memory(NewestRecords::new(schema)), limits, first_without_key: None }
    }

    /// Whether the table differs from its last copy.
    pub fn has_changed(&self) -> bool {
        match &self.place {
            Place::Memory(records) => records.has_changed(),
            Place::Disk(records) => records.has_changed,
        }
    }

    /// Fails if a query has found the disk to be damaged or full.
    pub fn check(&self) -> Result<(), RunError> {
        match &self.place {
            Place::Memory(_) => Ok(()),
            Place::Disk(records) => records.writer.map().check(),
        }
    }

    /// `is_caught_up` says that no partition has a record left to read, so that tombstones are no longer needed.
    pub fn add(&mut self, batch: RecordBatch, is_caught_up: bool) -> Result<(), RunError> {
        let records = Records::new(&batch);
        if self.first_without_key.is_none() {
            let record = (0..records.len()).find(|&record| records.key(record).is_none());
            self.first_without_key = record.map(|record| (records.topic_partition(record).1, records.offset(record)));
        }
        match &mut self.place {
            Place::Memory(records) => {
                records.add(batch)?;
                if is_caught_up {
                    records.forget_tombstones();
                }
                if records.bytes() > self.limits.max_bytes {
                    self.place = Place::Disk(RecordsOnDisk::new(records, &self.limits)?);
                }
            }
            Place::Disk(records) => {
                records.add(&batch)?;
                if is_caught_up {
                    records.forget_tombstones()?;
                }
            }
        }
        Ok(())
    }

    /// The table as it is now. On disk it has the indexes of `earlier`, and costs only what has changed.
    pub fn copy(&mut self, earlier: Option<&Snapshot>) -> Result<TableCopy, RunError> {
        match &mut self.place {
            Place::Memory(records) => Ok(TableCopy::InMemory(records.copy()?)),
            Place::Disk(records) => {
                records.has_changed = false;
                Ok(TableCopy::OnDisk(records.writer.snapshot(earlier)?))
            }
        }
    }
}

struct RecordsOnDisk {
    writer: TableWriter,
    /// The numbers of the tombstones that have not been forgotten.
    tombstones: Range<u64>,
    has_changed: bool,
}

/// What the map has of a key.
struct Newest {
    stamp: Stamp,
    /// The number of its row, or `None` for a tombstone.
    row: Option<u64>,
}

impl Newest {
    fn get(map: &TemporaryMap, key: &[u8]) -> DiskResult<Option<Self>> {
        let Some(bytes) = map.get(&Section::RecordKeys.key(key))? else { return Ok(None) };
        let mut reader = Reader(&bytes);
        let stamp = Stamp { partition: reader.zigzag()? as i32, timestamp_micros: reader.zigzag()? };
        Ok(Some(Self { stamp, row: reader.varint()?.checked_sub(1) }))
    }

    fn put(&self, map: &mut TemporaryMap, key: &[u8], tombstones: &mut Range<u64>) -> DiskResult<()> {
        if self.row.is_none() {
            map.put(&Section::Tombstones.numbered(tombstones.end), key)?;
            tombstones.end += 1;
        }
        let mut bytes = Vec::new();
        bytes.put_zigzag(self.stamp.partition.into());
        bytes.put_zigzag(self.stamp.timestamp_micros);
        bytes.put_varint(self.row.map_or(0, |row| row + 1));
        map.put(&Section::RecordKeys.key(key), &bytes)
    }
}

impl RecordsOnDisk {
    fn new(memory: &mut NewestRecords, limits: &DiskLimits) -> Result<Self, RunError> {
        let rows = memory.copy()?;
        let mut disk = Self { writer: TableWriter::new(rows.schema(), limits)?, tombstones: 0..0, has_changed: true };
        disk.add(&rows)?;
        for (key, stamp) in memory.tombstones() {
            disk.writer.map().write(|map| Newest { stamp, row: None }.put(map, key, &mut disk.tombstones))?;
        }
        Ok(disk)
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<(), RunError> {
        for first in (0..batch.num_rows()).step_by(RECORDS_PER_WRITE) {
            self.add_some(&batch.slice(first, RECORDS_PER_WRITE.min(batch.num_rows() - first)))?;
        }
        Ok(())
    }

    fn add_some(&mut self, batch: &RecordBatch) -> Result<(), RunError> {
        let records = Records::new(batch);
        let values = &batch["value"];
        let mut is_added = vec![false; records.len()];
        let mut replaced = Vec::new();
        let mut next_row = self.writer.next_row();
        self.writer.map().write(|map| {
            for (record, is_added) in is_added.iter_mut().enumerate() {
                let Some(key) = records.key(record) else { continue };
                let stamp = Stamp::of(&records, record);
                if let Some(old) = Newest::get(map, key)? {
                    if !stamp.replaces(old.stamp) {
                        continue;
                    }
                    replaced.extend(old.row);
                }
                *is_added = values.is_valid(record);
                Newest { stamp, row: is_added.then_some(next_row) }.put(map, key, &mut self.tombstones)?;
                next_row += u64::from(*is_added);
            }
            Ok(())
        })?;
        let added = filter_record_batch(batch, &BooleanArray::from(is_added))?;
        self.has_changed |= added.num_rows() > 0 || !replaced.is_empty();
        self.writer.append(&added)?;
        replaced.into_iter().try_for_each(|row| self.writer.remove(row))
    }

    fn forget_tombstones(&mut self) -> Result<(), RunError> {
        for number in self.tombstones.by_ref() {
            self.writer.map().write(|map| {
                let listed = Section::Tombstones.numbered(number);
                if let Some(key) = map.get(&listed)?
                    && Newest::get(map, &key)?.is_some_and(|newest| newest.row.is_none())
                {
                    map.delete(&Section::RecordKeys.key(&key))?;
                }
                map.delete(&listed)
            })?;
        }
        Ok(())
    }
}
