//! Messages between stages, and changelog records, as rows for the Kafka sink.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, BinaryBuilder, Int32Builder, RecordBatch, StringBuilder};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use lockstep_connector::sink::SinkBatch;
use lockstep_sql::{Destination, Message};
use lockstep_state::ChangelogRecord;

use crate::records::empty_batch;

/// The columns that the Kafka sink is given.
pub fn schema() -> SchemaRef {
    let columns = [
        ("topic", DataType::Utf8),
        ("partition", DataType::Int32),
        ("key", DataType::Binary),
        ("value", DataType::Binary),
    ];
    Arc::new(Schema::new(columns.map(|(name, kind)| Field::new(name, kind, true)).to_vec()))
}

/// The names of an output's internal topics.
#[derive(Clone)]
pub struct TopicNames {
    /// What the names of the repartition and changelog topics start with.
    pub prefix: String,
    pub results: String,
}

impl TopicNames {
    /// The topic that the merge with this number reads.
    pub fn repartition(&self, merge: usize) -> String {
        format!("{}.repartition-{merge}", self.prefix)
    }

    pub fn changelog(&self, merge: usize) -> String {
        format!("{}.changelog-{merge}", self.prefix)
    }

    pub fn of(&self, destination: Destination) -> String {
        match destination {
            Destination::Stage(merge) => self.repartition(merge),
            Destination::Results => self.results.clone(),
        }
    }
}

/// Collects what a stage writes to internal topics. It commits whole, with the positions of all its partitions.
#[derive(Default)]
pub struct ShuffleBatch {
    topics: StringBuilder,
    partitions: Int32Builder,
    keys: BinaryBuilder,
    values: BinaryBuilder,
}

impl ShuffleBatch {
    fn push(&mut self, topic: &str, partition: i32, key: &[u8], value: Option<&[u8]>) {
        self.topics.append_value(topic);
        self.partitions.append_value(partition);
        self.keys.append_value(key);
        self.values.append_option(value);
    }

    pub fn send(&mut self, names: &TopicNames, messages: &[Message]) {
        for run in messages.chunk_by(|one, next| one.destination == next.destination) {
            let topic = names.of(run[0].destination);
            for message in run {
                self.push(&topic, message.partition, &message.key, Some(&message.value));
            }
        }
    }

    pub fn log(&mut self, topic: &str, partition: i32, records: &[ChangelogRecord]) {
        for record in records {
            self.push(topic, partition, &record.key, record.value.as_deref());
        }
    }

    pub fn finish(mut self) -> Result<SinkBatch, ArrowError> {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(self.topics.finish()),
            Arc::new(self.partitions.finish()),
            Arc::new(self.keys.finish()),
            Arc::new(self.values.finish()),
        ];
        Ok(SinkBatch { rows: RecordBatch::try_new(schema(), columns)?, origins: None, ..empty_batch(schema()) })
    }
}

/// The keys and the values of records that were read.
pub fn keys_and_values(records: &RecordBatch) -> (&BinaryArray, &BinaryArray) {
    (records["key"].as_binary(), records["value"].as_binary())
}
