//! The newest record of each key of a topic, in memory.
//!
//! The records stay in the columns that they were read in, and a replaced one is only marked. [`NewestRecords::copy`]
//! drops the marked ones, and its result is then both what queries get and what is kept here.

use std::collections::HashMap;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;

use crate::records::Records;

/// About what a key takes in memory besides its bytes, its value's, its topic's name and its headers.
const KEY_OVERHEAD: usize = 100;
/// Replaced records may take this much memory beyond the size of the table, before they are dropped unasked.
const SPARE_BYTES: usize = 32 << 20;

pub struct NewestRecords {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    batch_bytes: usize,
    /// For each row of all the batches, whether it is in the table.
    is_live: Vec<bool>,
    newest: HashMap<Box<[u8]>, Newest>,
    /// The keys that have had a tombstone since [`NewestRecords::forget_tombstones`].
    deleted: Vec<Box<[u8]>>,
    bytes: usize,
    has_changed: bool,
}

struct Newest {
    /// Its place among the rows of all the batches, or `None` for a tombstone.
    row: Option<usize>,
    stamp: Stamp,
    bytes: usize,
}

/// What tells which of two records with one key counts.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub partition: i32,
    pub timestamp_micros: i64,
}

impl Stamp {
    pub fn of(records: &Records, record: usize) -> Self {
        let timestamp_micros = records.timestamp_micros(record).unwrap_or(i64::MIN);
        Self { partition: records.topic_partition(record).1, timestamp_micros }
    }

    /// A key moves when partitions are added, and then only the timestamps tell which record is newer.
    pub fn replaces(self, earlier: Self) -> bool {
        self.partition == earlier.partition
            || (self.timestamp_micros, self.partition) > (earlier.timestamp_micros, earlier.partition)
    }
}

impl NewestRecords {
    pub fn new(schema: SchemaRef) -> Self {
        Self {
            schema,
            batches: Vec::new(),
            batch_bytes: 0,
            is_live: Vec::new(),
            newest: HashMap::new(),
            deleted: Vec::new(),
            bytes: 0,
            // Even a table with no record has to be published once.
            has_changed: true,
        }
    }

    /// The size of the table in memory.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the table differs from its last copy.
    pub fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub fn add(&mut self, batch: RecordBatch) -> Result<(), ArrowError> {
        let records = Records::new(&batch);
        let values = batch["value"].as_binary::<i32>();
        for record in 0..records.len() {
            let (topic, _) = records.topic_partition(record);
            let row = self.is_live.len();
            self.is_live.push(false);
            let Some(key) = records.key(record) else { continue };
            let mut new = Newest { row: None, stamp: Stamp::of(&records, record), bytes: KEY_OVERHEAD + key.len() };
            if values.is_valid(record) {
                new.row = Some(row);
                new.bytes += key.len() + values.value(record).len() + topic.len() + header_bytes(&batch, record);
            }
            self.put(key, new);
        }
        self.batch_bytes += batch.get_array_memory_size();
        self.batches.push(batch);
        if self.batch_bytes > self.bytes + self.bytes / 2 + SPARE_BYTES {
            self.compact()?;
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], new: Newest) {
        if let Some(old) = self.newest.get(key) {
            if !new.stamp.replaces(old.stamp) {
                return;
            }
            self.bytes -= old.bytes;
            if let Some(row) = old.row {
                self.is_live[row] = false;
                self.has_changed = true;
            }
        }
        self.bytes += new.bytes;
        match new.row {
            Some(row) => {
                self.is_live[row] = true;
                self.has_changed = true;
            }
            None => self.deleted.push(key.into()),
        }
        self.newest.insert(key.into(), new);
    }

    /// A tombstone is needed only while another partition may have an older record of its key that is not yet read.
    pub fn forget_tombstones(&mut self) {
        for key in std::mem::take(&mut self.deleted) {
            if let Some(tombstone) = self.newest.get(&key).filter(|newest| newest.row.is_none()) {
                self.bytes -= tombstone.bytes;
                self.newest.remove(&key);
            }
        }
    }

    /// The tombstones that have not been forgotten.
    pub fn tombstones(&self) -> impl Iterator<Item = (&[u8], Stamp)> {
        self.newest.iter().filter(|(_, newest)| newest.row.is_none()).map(|(key, newest)| (&**key, newest.stamp))
    }

    /// The table as it is now.
    pub fn copy(&mut self) -> Result<RecordBatch, ArrowError> {
        self.has_changed = false;
        self.compact()
    }

    /// Leaves one batch, with only the table's rows.
    fn compact(&mut self) -> Result<RecordBatch, ArrowError> {
        let mut parts = Vec::new();
        let mut first = 0;
        for batch in std::mem::take(&mut self.batches) {
            let is_live = BooleanArray::from(self.is_live[first..first + batch.num_rows()].to_vec());
            first += batch.num_rows();
            parts.push(filter_record_batch(&batch, &is_live)?);
        }
        let table = concat_batches(&self.schema, &parts)?;
        let mut new_places = Vec::with_capacity(self.is_live.len());
        let mut next = 0;
        for &is_live in &self.is_live {
            new_places.push(next);
            next += usize::from(is_live);
        }
        for row in self.newest.values_mut().filter_map(|newest| newest.row.as_mut()) {
            *row = new_places[*row];
        }
        self.is_live = vec![true; table.num_rows()];
        self.batch_bytes = table.get_array_memory_size().min(self.bytes);
        self.batches = vec![table.clone()];
        Ok(table)
    }
}

fn header_bytes(batch: &RecordBatch, record: usize) -> usize {
    let Some(lists) = batch.column_by_name("headers") else { return 0 };
    let lists = lists.as_list::<i32>();
    let names = lists.values().as_struct().column(0).as_string::<i32>().value_offsets();
    let values = lists.values().as_struct().column(1).as_binary::<i32>().value_offsets();
    let first = lists.value_offsets()[record] as usize;
    let end = lists.value_offsets()[record + 1] as usize;
    (names[end] - names[first]) as usize + (values[end] - values[first]) as usize + (end - first) * 2 * size_of::<i32>()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, BinaryArray, Int32Array, Int64Array, StringArray, TimestampMicrosecondArray};
    use lockstep_sql::source_schema;

    use super::*;

    /// A record's partition, timestamp, key and value.
    type Record<'a> = (i32, i64, &'a str, Option<&'a str>);

    fn batch(records: &[Record]) -> RecordBatch {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(BinaryArray::from_iter_values(records.iter().map(|record| record.2))),
            Arc::new(BinaryArray::from_iter(records.iter().map(|record| record.3))),
            Arc::new(StringArray::from(vec!["t"; records.len()])),
            Arc::new(Int32Array::from_iter_values(records.iter().map(|record| record.0))),
            Arc::new(Int64Array::from(vec![0; records.len()])),
            Arc::new(TimestampMicrosecondArray::from_iter_values(records.iter().map(|it| it.1)).with_timezone("UTC")),
            Arc::new(Int32Array::from(vec![0; records.len()])),
        ];
        RecordBatch::try_new(source_schema(false), columns).unwrap()
    }

    fn values(table: &mut NewestRecords) -> Vec<String> {
        let copy = table.copy().unwrap();
        let values = copy["value"].as_binary::<i32>().iter().flatten();
        let mut values: Vec<_> = values.map(|value| String::from_utf8_lossy(value).into_owned()).collect();
        values.sort();
        values
    }

    #[test]
    fn a_key_that_moved_has_its_newest_record_whichever_partition_is_read_first() {
        let old = [(0, 1, "a", Some("a1")), (0, 1, "b", Some("b1")), (0, 9, "c", Some("c1")), (0, 2, "c", Some("c2"))];
        let new = [(1, 5, "a", Some("a2")), (1, 5, "b", None)];
        for order in [[&old[..], &new], [&new, &old]] {
            let mut table = NewestRecords::new(source_schema(false));
            for records in order {
                table.add(batch(records)).unwrap();
                table.copy().unwrap();
            }
            assert_eq!(values(&mut table), ["a2", "c2"]);
        }
    }

    #[test]
    fn only_a_change_calls_for_a_copy_and_deleted_keys_take_no_room() {
        let mut table = NewestRecords::new(source_schema(false));
        table.add(batch(&[(0, 1, "a", Some("a1"))])).unwrap();
        assert_eq!(values(&mut table), ["a1"]);
        table.add(batch(&[(0, 2, "absent", None)])).unwrap();
        assert!(!table.has_changed());
        table.add(batch(&[(0, 3, "a", None)])).unwrap();
        assert!(table.has_changed());
        table.forget_tombstones();
        assert_eq!((values(&mut table).len(), table.bytes()), (0, 0));
    }

    #[test]
    fn replaced_records_do_not_pile_up_between_copies() {
        let value = "x".repeat(1 << 20);
        let mut table = NewestRecords::new(source_schema(false));
        for time in 0..100 {
            table.add(batch(&[(0, time, "a", Some(&value))])).unwrap();
        }
        assert!(table.batches.len() < 40);
        assert_eq!(values(&mut table), [value]);
    }
}
