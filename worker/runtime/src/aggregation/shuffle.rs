//! Messages between stages, as rows for the Kafka sink.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BinaryArray, BinaryBuilder, Int32Array, Int32Builder, Int64Array, RecordBatch, StringArray,
    StringBuilder, new_null_array,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use lockstep_connector::sink::SinkBatch;
use lockstep_protocol::Partition;
use lockstep_sql::Message;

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

/// Collects the messages that a stage sends to internal topics. Each commits with the position of the partition that it is sent from.
#[derive(Default)]
pub struct ShuffleBatch {
    senders: Vec<Partition>,
    origins: Vec<u32>,
    topics: StringBuilder,
    partitions: Int32Builder,
    keys: BinaryBuilder,
    values: BinaryBuilder,
}

impl ShuffleBatch {
    pub fn send(&mut self, from: &Partition, topic: &str, messages: &[Message]) {
        self.origins.resize(self.origins.len() + messages.len(), self.senders.len() as u32);
        self.senders.push(from.clone());
        for message in messages {
            self.topics.append_value(topic);
            self.partitions.append_value(message.partition);
            self.keys.append_value(&message.key);
            self.values.append_option(message.value.as_ref());
        }
    }

    /// The batch for the sink, whose `records` stand for the senders, since no message comes from a single record.
    pub fn finish(mut self) -> Result<SinkBatch, ArrowError> {
        let rows: Vec<ArrayRef> = vec![
            Arc::new(self.topics.finish()),
            Arc::new(self.partitions.finish()),
            Arc::new(self.keys.finish()),
            Arc::new(self.values.finish()),
        ];
        let source = lockstep_sql::source_schema(false);
        let senders = &self.senders;
        let column = |field: &Arc<Field>| -> ArrayRef {
            match field.name().as_str() {
                "topic" => Arc::new(StringArray::from_iter_values(senders.iter().map(|sender| &sender.topic))),
                "partition" => Arc::new(Int32Array::from_iter_values(senders.iter().map(|sender| sender.index))),
                "offset" => Arc::new(Int64Array::from(vec![0; senders.len()])),
                _ => new_null_array(field.data_type(), senders.len()),
            }
        };
        Ok(SinkBatch {
            rows: RecordBatch::try_new(schema(), rows)?,
            records: RecordBatch::try_new(source.clone(), source.fields().iter().map(column).collect())?,
            origins: Some(self.origins),
            dead_letters: Vec::new(),
        })
    }
}

/// The keys and the values of records that were read.
pub fn keys_and_values(records: &RecordBatch) -> (&BinaryArray, &BinaryArray) {
    (records["key"].as_binary(), records["value"].as_binary())
}
