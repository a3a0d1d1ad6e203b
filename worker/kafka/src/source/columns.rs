//! Records as the columns of the table `source`.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryBuilder, Int32Array, Int64Array, ListArray, RecordBatch, StringArray, StringBuilder, StructArray,
    TimestampMicrosecondArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use arrow::error::ArrowError;
use lockstep_protocol::Partition;

use crate::native::ConsumerRecord;

/// The bytes that a record adds to a batch besides its key, value, topic and headers: its numbers, and three Arrow
/// offsets.
const FIXED_BYTES: usize = 36;

/// The columns of the table `source`.
pub fn schema(with_headers: bool) -> SchemaRef {
    let mut columns = vec![
        ("key", DataType::Binary),
        ("value", DataType::Binary),
        ("topic", DataType::Utf8),
        ("partition", DataType::Int32),
        ("offset", DataType::Int64),
        ("timestamp", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
        ("timestampType", DataType::Int32),
    ];
    if with_headers {
        columns.push(("headers", DataType::List(header_element())));
    }
    Arc::new(Schema::new(columns.into_iter().map(|(name, kind)| Field::new(name, kind, true)).collect::<Fields>()))
}

fn header_fields() -> Fields {
    Fields::from(vec![Field::new("key", DataType::Utf8, true), Field::new("value", DataType::Binary, true)])
}

fn header_element() -> FieldRef {
    Arc::new(Field::new("element", DataType::Struct(header_fields()), true))
}

#[derive(Default)]
struct Headers {
    counts: Vec<usize>,
    keys: StringBuilder,
    values: BinaryBuilder,
}

/// The sizes of a batch's columns. The next one reserves as much, so that its columns are not copied as they grow.
#[derive(Clone, Copy, Default)]
pub(super) struct ColumnSizes {
    records: usize,
    key_bytes: usize,
    value_bytes: usize,
}

/// A batch's records so far.
pub(super) struct RecordColumns {
    keys: BinaryBuilder,
    values: BinaryBuilder,
    /// Each partition's turn, and how many records there were at its end.
    turns: Vec<(Partition, usize)>,
    offsets: Vec<i64>,
    timestamps: Vec<i64>,
    timestamp_types: Vec<i32>,
    headers: Option<Headers>,
    bytes: usize,
}

impl RecordColumns {
    pub fn new(with_headers: bool, previous: ColumnSizes) -> Self {
        let with_headroom = |size: usize| size + size / 16;
        let records = with_headroom(previous.records);
        Self {
            keys: BinaryBuilder::with_capacity(records, with_headroom(previous.key_bytes)),
            values: BinaryBuilder::with_capacity(records, with_headroom(previous.value_bytes)),
            turns: Vec::new(),
            offsets: Vec::with_capacity(records),
            timestamps: Vec::with_capacity(records),
            timestamp_types: Vec::with_capacity(records),
            headers: with_headers.then(Headers::default),
            bytes: 0,
        }
    }

    pub fn sizes(&self) -> ColumnSizes {
        ColumnSizes {
            records: self.len(),
            key_bytes: self.keys.values_slice().len(),
            value_bytes: self.values.values_slice().len(),
        }
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    /// The memory that the records take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The bytes that the record would add to [`RecordColumns::bytes`].
    #[inline]
    pub fn size_of(&self, partition: &Partition, record: &ConsumerRecord) -> usize {
        let length = |bytes: Option<&[u8]>| bytes.map_or(0, <[u8]>::len);
        let headers = match self.headers {
            Some(_) => record.headers().map(|(key, value)| 8 + key.len() + length(value)).sum(),
            None => 0,
        };
        FIXED_BYTES + partition.topic.len() + length(record.key()) + length(record.value()) + headers
    }

    /// Adds a record, whose partition [`RecordColumns::end_turn`] is to name.
    #[inline]
    pub fn push(&mut self, record: &ConsumerRecord, size: usize) {
        let (millis, timestamp_type) = record.timestamp();
        self.keys.append_option(record.key());
        self.values.append_option(record.value());
        self.offsets.push(record.offset());
        self.timestamps.push(millis.saturating_mul(1000));
        self.timestamp_types.push(timestamp_type);
        if let Some(Headers { counts, keys, values }) = &mut self.headers {
            let mut count = 0;
            for (key, value) in record.headers() {
                keys.append_value(key);
                values.append_option(value);
                count += 1;
            }
            counts.push(count);
        }
        self.bytes += size;
    }

    /// Names the partition of the records that have been added since the last call.
    pub fn end_turn(&mut self, partition: &Partition) {
        self.turns.push((partition.clone(), self.len()));
    }

    /// The columns `topic` and `partition`.
    fn topics_and_partitions(&self) -> Result<(StringArray, Int32Array), ArrowError> {
        let mut names = Vec::new();
        let mut ends = Vec::with_capacity(self.len() + 1);
        let mut indexes = Vec::new();
        ends.push(0);
        for (Partition { topic, index }, end) in &self.turns {
            let start = names.len();
            let count = end - indexes.len();
            names.append(&mut topic.as_bytes().repeat(count));
            ends.extend((1..count + 1).map(|records| (start + records * topic.len()) as i32));
            indexes.resize(*end, *index);
        }
        Ok((StringArray::try_new(OffsetBuffer::new(ends.into()), names.into(), None)?, indexes.into()))
    }

    pub fn finish(mut self) -> Result<RecordBatch, ArrowError> {
        let schema = schema(self.headers.is_some());
        let (topics, partitions) = self.topics_and_partitions()?;
        let mut columns: Vec<ArrayRef> = vec![
            Arc::new(self.keys.finish()),
            Arc::new(self.values.finish()),
            Arc::new(topics),
            Arc::new(partitions),
            Arc::new(Int64Array::from(self.offsets)),
            Arc::new(TimestampMicrosecondArray::from(self.timestamps).with_timezone("UTC")),
            Arc::new(Int32Array::from(self.timestamp_types)),
        ];
        if let Some(Headers { counts, mut keys, mut values }) = self.headers {
            let pairs =
                StructArray::try_new(header_fields(), vec![Arc::new(keys.finish()), Arc::new(values.finish())], None)?;
            // As in Spark, a record without headers has null, not an empty list.
            let present: NullBuffer = counts.iter().map(|&count| count > 0).collect();
            let list = ListArray::try_new(
                header_element(),
                OffsetBuffer::from_lengths(counts),
                Arc::new(pairs),
                Some(present),
            )?;
            columns.push(Arc::new(list));
        }
        RecordBatch::try_new(schema, columns)
    }
}
