//! Kafka records, as the columns of the table `source`.

use std::ops::Range;

use arrow::array::{Array, AsArray, BinaryArray, Int32Array, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{SchemaRef, TimestampMicrosecondType};
use lockstep_connector::sink::{DeadLetter, SinkBatch};
use lockstep_protocol::Partition;

/// The records of a batch, by index. The source makes the columns, so their types are known.
pub struct Records<'a> {
    batch: &'a RecordBatch,
    keys: &'a BinaryArray,
    topics: &'a StringArray,
    partitions: &'a Int32Array,
    offsets: &'a Int64Array,
}

impl<'a> Records<'a> {
    pub fn new(batch: &'a RecordBatch) -> Self {
        Self {
            batch,
            keys: batch["key"].as_binary(),
            topics: batch["topic"].as_string(),
            partitions: batch["partition"].as_primitive(),
            offsets: batch["offset"].as_primitive(),
        }
    }

    pub fn len(&self) -> usize {
        self.batch.num_rows()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn topic_partition(&self, record: usize) -> (&'a str, i32) {
        (self.topics.value(record), self.partitions.value(record))
    }

    /// The stretches of neighbouring records that are from one partition.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        let indexes = self.partitions.values();
        let has_one_topic = self.has_one_topic();
        std::iter::from_fn(move || {
            if start == self.len() {
                return None;
            }
            let (topic, index) = self.topic_partition(start);
            let differs = |&at: &usize| indexes[at] != index || !has_one_topic && self.topics.value(at) != topic;
            let end = (start + 1..self.len()).find(differs).unwrap_or(self.len());
            Some(std::mem::replace(&mut start, end)..end)
        })
    }

    /// Names of one length are all the same if their bytes equal themselves, moved along by one name.
    fn has_one_topic(&self) -> bool {
        let offsets = self.topics.offsets();
        let mut lengths = offsets.lengths();
        let names = &self.topics.values()[offsets[0] as usize..offsets[self.len()] as usize];
        let length = lengths.next().unwrap_or(0);
        lengths.all(|other| other == length) && names[length..] == names[..names.len() - length]
    }

    pub fn partition(&self, record: usize) -> Partition {
        let (topic, index) = self.topic_partition(record);
        Partition::new(topic, index)
    }

    pub fn offset(&self, record: usize) -> i64 {
        self.offsets.value(record)
    }

    pub fn key(&self, record: usize) -> Option<&'a [u8]> {
        self.keys.is_valid(record).then(|| self.keys.value(record))
    }

    pub fn timestamp_micros(&self, record: usize) -> Option<i64> {
        let timestamps = self.batch["timestamp"].as_primitive::<TimestampMicrosecondType>();
        timestamps.is_valid(record).then(|| timestamps.value(record))
    }

    pub fn dead_letter(&self, record: usize, reason: &str) -> DeadLetter {
        DeadLetter {
            partition: self.partition(record),
            offset: self.offset(record),
            timestamp_micros: self.timestamp_micros(record),
            key: bytes(self.keys, record),
            value: bytes(self.batch["value"].as_binary(), record),
            headers: self.headers(record),
            origin: Default::default(),
            reason: reason.to_owned(),
        }
    }

    fn headers(&self, record: usize) -> Vec<(String, Option<Vec<u8>>)> {
        let Some(lists) = self.batch.column_by_name("headers").filter(|lists| lists.is_valid(record)) else {
            return Vec::new();
        };
        let headers = lists.as_list::<i32>().value(record);
        let names = headers.as_struct().column(0).as_string::<i32>();
        let values = headers.as_struct().column(1);
        (0..names.len()).map(|at| (names.value(at).to_owned(), bytes(values.as_binary(), at))).collect()
    }
}

/// A batch for a sink, with these columns and no rows.
pub(crate) fn empty_batch(columns: SchemaRef) -> SinkBatch {
    SinkBatch {
        rows: RecordBatch::new_empty(columns),
        records: RecordBatch::new_empty(lockstep_sql::source_schema(false)),
        origins: Some(Vec::new()),
        dead_letters: Vec::new(),
    }
}

fn bytes(array: &BinaryArray, index: usize) -> Option<Vec<u8>> {
    array.is_valid(index).then(|| array.value(index).to_vec())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::ArrayRef;

    use super::*;

    #[test]
    fn a_run_ends_with_its_topic_or_its_partition() {
        for (topics, ends) in [
            (["ab", "ab", "ab", "ab"], vec![3, 4]),
            (["ab", "ba", "ba", "ba"], vec![1, 3, 4]),
            (["aa", "a", "aaa", "aa"], vec![1, 2, 3, 4]),
        ] {
            let columns: [(&str, ArrayRef); 4] = [
                ("key", Arc::new(BinaryArray::new_null(4))),
                ("topic", Arc::new(StringArray::from_iter_values(topics))),
                ("partition", Arc::new(Int32Array::from(vec![0, 0, 0, 1]))),
                ("offset", Arc::new(Int64Array::from(vec![0; 4]))),
            ];
            let batch = RecordBatch::try_from_iter(columns).unwrap();
            assert_eq!(Vec::from_iter(Records::new(&batch).runs().map(|run| run.end)), ends);
            assert_eq!(Records::new(&batch.slice(2, 0)).runs().count(), 0);
        }
    }
}
