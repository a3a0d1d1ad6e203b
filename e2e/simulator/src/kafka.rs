//! The brokers: the source topic, and the internal topics that aggregations create.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray, new_null_array,
};
use arrow::datatypes::FieldRef;
use lockstep_connector::source::Fetched;
use lockstep_protocol::{Cursor, LogBounds, OffsetRange, Partition};

use crate::time::{FaultWindow, START_OF_RUN, Seconds};

pub const SOURCE: &str = "events";

/// A record of the source has no key or value: it is known by its partition and offset.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub written_at: Seconds,
    /// Whether it is the end of a transaction, which takes an offset and is never read.
    pub is_marker: bool,
}

/// One partition. A record's offset is its index.
#[derive(Clone, Default)]
pub struct Log {
    pub records: Vec<Record>,
    /// The records before this offset have been deleted.
    pub start: i64,
}

impl Log {
    pub fn end(&self) -> i64 {
        self.records.len() as i64
    }

    pub fn bounds(&self) -> LogBounds {
        LogBounds { start: self.start, end: self.end(), high_watermark: self.end() }
    }

    pub fn produce(&mut self, count: u64, now: Seconds) {
        self.records.extend((0..count).map(|_| Record { written_at: now, ..Record::default() }));
    }
}

#[derive(Default)]
pub struct Kafka {
    pub topics: BTreeMap<String, Vec<Log>>,
    pub down: FaultWindow,
}

impl Kafka {
    pub fn source(&self) -> &[Log] {
        &self.topics[SOURCE]
    }

    pub fn source_mut(&mut self) -> &mut Vec<Log> {
        self.topics.entry(SOURCE.to_owned()).or_default()
    }

    pub fn log(&self, partition: &Partition) -> Option<&Log> {
        self.topics.get(&partition.topic)?.get(partition.index as usize)
    }

    pub fn log_mut(&mut self, partition: &Partition) -> Option<&mut Log> {
        self.topics.get_mut(&partition.topic)?.get_mut(partition.index as usize)
    }

    /// Whether a read would end at once: with a full batch, or with every cursor at its limit.
    pub fn can_close_batch(&self, cursors: &BTreeMap<Partition, Cursor>, max_records: usize) -> bool {
        let mut available = 0;
        let mut reaches_limits = !cursors.is_empty();
        for (partition, cursor) in cursors {
            let end = self.log(partition).map_or(0, Log::end);
            available += (end.min(cursor.limit.unwrap_or(end)) - cursor.position).max(0) as usize;
            reaches_limits &= cursor.limit.is_some_and(|limit| limit <= end);
        }
        reaches_limits || available >= max_records
    }

    /// Reads a record of each partition in turn, beginning with the partition that has the index `first_turn`.
    pub fn read(&self, cursors: &BTreeMap<Partition, Cursor>, max_records: usize, first_turn: usize) -> Fetched {
        let mut out_of_range = Vec::new();
        let mut unread = Vec::new();
        for (partition, cursor) in cursors {
            let Some(log) = self.log(partition) else { continue };
            if cursor.limit.is_some_and(|limit| limit <= cursor.position) {
                continue;
            }
            if (log.start..=log.end()).contains(&cursor.position) {
                unread.push((partition, log, cursor.position..log.end().min(cursor.limit.unwrap_or(i64::MAX))));
            } else {
                out_of_range.push(partition.clone());
            }
        }
        let mut records = Vec::new();
        let mut ranges = BTreeMap::new();
        let mut turn = first_turn;
        while records.len() < max_records && !unread.is_empty() {
            turn %= unread.len();
            let (partition, log, offsets) = &mut unread[turn];
            let Some(offset) = offsets.next() else {
                unread.remove(turn);
                continue;
            };
            let record = &log.records[offset as usize];
            if !record.is_marker {
                records.push((*partition, offset, record));
            }
            ranges.entry((*partition).clone()).or_insert(OffsetRange { from: offset, until: offset }).until += 1;
            turn += 1;
        }
        let full = records.len() >= max_records;
        Fetched { records: columns(&records), ranges, out_of_range, too_young: BTreeMap::new(), full }
    }
}

/// Records as the table `source`.
fn columns(records: &[(&Partition, i64, &Record)]) -> RecordBatch {
    let schema = lockstep_sql::source_schema(false);
    if records.is_empty() {
        return RecordBatch::new_empty(schema);
    }
    let column = |field: &FieldRef| -> ArrayRef {
        let all = records.iter();
        match field.name().as_str() {
            "key" => Arc::new(BinaryArray::from_iter(all.map(|(.., record)| record.key.as_deref()))),
            "value" => Arc::new(BinaryArray::from_iter(all.map(|(.., record)| record.value.as_deref()))),
            "topic" => Arc::new(StringArray::from_iter_values(all.map(|(partition, ..)| &partition.topic))),
            "partition" => Arc::new(Int32Array::from_iter_values(all.map(|(partition, ..)| partition.index))),
            "offset" => Arc::new(Int64Array::from_iter_values(all.map(|(_, offset, _)| *offset))),
            "timestamp" => {
                let micros = all.map(|(.., record)| (START_OF_RUN + record.written_at as i64) * 1_000_000);
                Arc::new(TimestampMicrosecondArray::from_iter_values(micros).with_timezone("UTC"))
            }
            _ => new_null_array(field.data_type(), records.len()),
        }
    };
    RecordBatch::try_new(schema.clone(), schema.fields().iter().map(column).collect()).expect("the columns fit")
}
