//! Rows and dead letters as Kafka records. The columns mean what they mean in Spark.

use std::borrow::Cow;
use std::fmt::Display;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, Int64Array, ListArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, Schema};
use lockstep_connector::sink::{DeadLetter, DeadLetterOrigin, SinkBatch};
use lockstep_connector::{Error, Result};
use lockstep_kafka::native::{Header, ProducerRecord};

/// The bytes of a record batch that come before its records.
const BATCH_HEADER_BYTES: usize = 61;
/// How much of a reason a dead letter holds.
const REASON_CHARACTERS: usize = 2000;

/// Which of the query's columns make a record. As in Spark, any others are not written.
#[derive(Clone)]
pub(super) struct RecordMapping {
    /// The sink's field, which overrides the column.
    pub topic: Option<String>,
    value: usize,
    key: Option<usize>,
    topics: Option<usize>,
    partition: Option<usize>,
    headers: Option<usize>,
}

impl RecordMapping {
    pub fn new(schema: &Schema, topic: Option<&str>) -> Result<Self> {
        let invalid = |cause: String| Error::Invalid(format!("sink.kafka: {cause}"));
        let find = |name: &str, fits: fn(&DataType) -> bool, wanted: &str| {
            let mut named =
                schema.fields().iter().enumerate().filter(|(_, field)| field.name().eq_ignore_ascii_case(name));
            match (named.next(), named.next()) {
                (None, _) => Ok(None),
                (Some((index, field)), None) if fits(field.data_type()) => Ok(Some(index)),
                (Some(_), None) => Err(invalid(format!("the column {name} must be {wanted}"))),
                (Some(_), Some(_)) => Err(invalid(format!("the query has two columns named {name}; rename one"))),
            }
        };
        let bytes = "STRING or BINARY; convert it with CAST or to_json";
        let topics = if topic.is_some() { None } else { find("topic", is_text, "a STRING")? };
        if topic.is_none() && topics.is_none() {
            return Err(invalid("set topic, or give the query a column named topic".to_owned()));
        }
        Ok(Self {
            topic: topic.map(str::to_owned),
            value: find("value", is_bytes, bytes)?.ok_or_else(|| {
                invalid("the query needs a column named value, as in SELECT to_json(struct(*)) AS value".to_owned())
            })?,
            key: find("key", is_bytes, bytes)?,
            topics,
            partition: find("partition", |kind| kind.is_signed_integer() || kind.is_null(), "an INT")?,
            headers: find("headers", is_headers, "an ARRAY<STRUCT<key: STRING, value: BINARY>>")?,
        })
    }

    pub fn rows(&self, batch: &SinkBatch) -> Result<KafkaRows> {
        let column = |index: usize| batch.rows.columns().get(index).ok_or_else(|| mismatch("one is missing"));
        let optional = |index: Option<usize>, kind| index.map(|index| convert(column(index)?, kind)).transpose();
        let headers = |index| -> Result<_> {
            let list = column(index)?.as_list_opt::<i32>().ok_or_else(|| mismatch("headers is no list"))?;
            match list.values().as_struct_opt().map(|pairs| pairs.columns()) {
                Some([keys, values]) => Ok(HeaderColumns {
                    list: list.clone(),
                    keys: convert(keys, DataType::Utf8)?.as_string().clone(),
                    values: convert(values, DataType::Binary)?.as_binary().clone(),
                }),
                _ => Err(mismatch("headers holds no pairs")),
            }
        };
        Ok(KafkaRows {
            topic: self.topic.clone(),
            values: convert(column(self.value)?, DataType::Binary)?.as_binary().clone(),
            keys: optional(self.key, DataType::Binary)?.map(|keys| keys.as_binary().clone()),
            topics: optional(self.topics, DataType::Utf8)?.map(|topics| topics.as_string().clone()),
            partitions: optional(self.partition, DataType::Int64)?.map(|all| all.as_primitive::<Int64Type>().clone()),
            headers: self.headers.map(headers).transpose()?,
        })
    }
}

fn is_text(kind: &DataType) -> bool {
    kind.is_string() || kind.is_null()
}

fn is_bytes(kind: &DataType) -> bool {
    is_text(kind) || matches!(kind, DataType::Binary | DataType::LargeBinary | DataType::BinaryView)
}

fn is_headers(kind: &DataType) -> bool {
    let DataType::List(element) = kind else { return false };
    let DataType::Struct(fields) = element.data_type() else { return false };
    matches!(&fields[..], [key, value] if is_text(key.data_type()) && is_bytes(value.data_type()))
}

fn convert(column: &ArrayRef, kind: DataType) -> Result<ArrayRef> {
    cast(column, &kind).map_err(mismatch)
}

fn mismatch(cause: impl Display) -> Error {
    Error::Invalid(format!("sink.kafka: the rows do not have the query's columns: {cause}"))
}

struct HeaderColumns {
    list: ListArray,
    keys: StringArray,
    values: BinaryArray,
}

/// One batch's rows.
pub(super) struct KafkaRows {
    topic: Option<String>,
    values: BinaryArray,
    keys: Option<BinaryArray>,
    topics: Option<StringArray>,
    partitions: Option<Int64Array>,
    headers: Option<HeaderColumns>,
}

impl KafkaRows {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// The record for a row, or why there can be none.
    pub fn message(&self, row: usize) -> std::result::Result<ProducerRecord<'_>, String> {
        let named = self.topics.as_ref().filter(|topics| topics.is_valid(row)).map(|topics| topics.value(row));
        let partition = self.partitions.as_ref().filter(|all| all.is_valid(row)).map(|all| all.value(row));
        let number = |partition: i64| {
            (i32::try_from(partition).ok().filter(|index| *index >= 0))
                .ok_or_else(|| format!("no topic has a partition {partition}"))
        };
        Ok(ProducerRecord {
            topic: self.topic.as_deref().or(named).ok_or("the column topic is null")?,
            partition: partition.map(number).transpose()?,
            key: self.keys.as_ref().and_then(|keys| bytes(keys, row)),
            value: bytes(&self.values, row),
            headers: match &self.headers {
                Some(headers) => headers.of(row).ok_or("a header's key is null")?,
                None => Vec::new(),
            },
        })
    }
}

impl HeaderColumns {
    fn of(&self, row: usize) -> Option<Vec<Header<'_>>> {
        let offsets = self.list.value_offsets();
        let indexes = if self.list.is_valid(row) { offsets[row] as usize..offsets[row + 1] as usize } else { 0..0 };
        let header = |index| {
            (self.list.values().is_valid(index) && self.keys.is_valid(index))
                .then(|| (self.keys.value(index), bytes(&self.values, index).map(Cow::Borrowed)))
        };
        indexes.map(header).collect()
    }
}

fn bytes(column: &BinaryArray, row: usize) -> Option<&[u8]> {
    column.is_valid(row).then(|| column.value(row))
}

/// The topic for dead letters, and the pipeline and output that their headers name.
#[derive(Clone)]
pub(super) struct DeadLetterTopic {
    pub topic: String,
    pub pipeline: String,
    pub output: String,
}

impl DeadLetterTopic {
    /// The record as it was, with headers that say where it was and what is wrong with it.
    ///
    /// One that the topic would refuse is cut short, and says so. Refusing it would stop the partition for good, and
    /// its headers still lead to the whole record.
    pub fn message<'a>(&'a self, letter: &'a DeadLetter, max_bytes: usize) -> ProducerRecord<'a> {
        let text = |name, value: String| (name, Some(Cow::Owned(value.into_bytes())));
        let mut own =
            vec![text("lockstep.pipeline", self.pipeline.clone()), text("lockstep.output", self.output.clone())];
        let record = match &letter.origin {
            DeadLetterOrigin::Itself => Some((&letter.partition, letter.offset)),
            DeadLetterOrigin::Record { partition, offset } => Some((partition, *offset)),
            DeadLetterOrigin::Row => None,
        };
        if let Some((partition, offset)) = record {
            own.push(text("lockstep.topic", partition.topic.clone()));
            own.push(text("lockstep.partition", partition.index.to_string()));
            own.push(text("lockstep.offset", offset.to_string()));
        }
        own.push(text("lockstep.reason", letter.reason.chars().take(REASON_CHARACTERS).collect()));
        if let Some(micros) = letter.timestamp_micros {
            own.push(text("lockstep.timestamp", micros.div_euclid(1000).to_string()));
        }
        let original = letter.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref().map(Cow::Borrowed)));
        let whole = ProducerRecord {
            topic: &self.topic,
            partition: None,
            key: letter.key.as_deref(),
            value: letter.value.as_deref(),
            headers: original.chain(own.clone()).collect(),
        };
        if wire_bytes(&whole) <= max_bytes {
            return whole;
        }
        own.push(text("lockstep.truncated", wire_bytes(&whole).to_string()));
        let bare = ProducerRecord { topic: &self.topic, headers: own, ..ProducerRecord::default() };
        // The lengths of the record, its key and its value may each grow by four bytes.
        let room = max_bytes.saturating_sub(wire_bytes(&bare) + 12);
        let key = whole.key.map(|key| &key[..key.len().min(room / 2)]);
        let room = room - key.map_or(0, <[u8]>::len);
        ProducerRecord { key, value: whole.value.map(|value| &value[..value.len().min(room)]), ..bare }
    }
}

/// The size of an uncompressed batch that holds only this record, which is what a topic's `max.message.bytes` limits.
pub(super) fn wire_bytes(message: &ProducerRecord) -> usize {
    let varint = |number: usize| (usize::BITS - (number << 1 | 1).leading_zeros()).div_ceil(7) as usize;
    let field = |bytes: Option<&[u8]>| bytes.map_or(1, |bytes| varint(bytes.len()) + bytes.len());
    let headers: usize =
        message.headers.iter().map(|(name, value)| field(Some(name.as_bytes())) + field(value.as_deref())).sum();
    // A first record's attributes and its two deltas take a byte each.
    let record = 3 + field(message.key) + field(message.value) + varint(message.headers.len()) + headers;
    BATCH_HEADER_BYTES + varint(record) + record
}
