//! The records of a shuffle topic, which a merge reads.

use super::wire::{DecodeResult, FORMAT, Reader, WireWriter, partition_of};
use super::{Message, SenderId};

/// The expiry time of state that is kept for ever.
pub const NEVER: i64 = i64::MAX;

const PARTIAL: u8 = 0;
const DISTINCT_VALUE: u8 = 1;
const ROW: u8 = 2;
const PROGRESS_MARKER: u8 = 3;

pub enum ShuffleRecord<'a> {
    Keyed(KeyedRecord<'a>),
    ProgressMarker(SenderId, ProgressMarker),
}

/// A partial aggregate, a distinct value or a row, to merge into the state of one key.
#[derive(Clone, Copy)]
pub struct KeyedRecord<'a> {
    pub key: &'a [u8],
    /// The record is late once the watermark has reached this time.
    pub closes_at: i64,
    pub source: SourceRecords<'a>,
    pub body: Body<'a>,
}

/// The source records behind a shuffle record, which are reported if it is late.
#[derive(Clone, Copy)]
pub struct SourceRecords<'a> {
    pub topic: &'a str,
    pub partition: i32,
    pub first_offset: i64,
    pub records: u64,
}

#[derive(Clone, Copy)]
pub enum Body<'a> {
    /// An encoded accumulator for each aggregate.
    Partial(&'a [u8]),
    /// One value of a `DISTINCT` aggregate, and its accumulator, which counts only if the value is new to the group.
    DistinctValue { call: u64, value: &'a [u8], accumulator: &'a [u8] },
    /// A row to pass on if its key is new, and until when to remember the key.
    Row { expires_at: i64, row: &'a [u8] },
}

/// A sender's watermark and position. It follows the sender's other records of the same batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ProgressMarker {
    pub watermark: Option<i64>,
    /// The sender's position.
    pub until: i64,
    /// The time of its last batch that had rows, in microseconds.
    pub rows_at: Option<i64>,
}

impl ProgressMarker {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_optional(self.watermark);
        out.put_zigzag(self.until);
        out.put_optional(self.rows_at);
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        Ok(Self { watermark: reader.optional()?, until: reader.zigzag()?, rows_at: reader.optional()? })
    }

    /// A copy of the marker for every partition of a topic.
    pub fn broadcast(&self, (topic, index): &SenderId, partitions: i32) -> impl Iterator<Item = Message> + use<> {
        let mut value = vec![FORMAT, PROGRESS_MARKER];
        write_sender(topic, *index, &mut value);
        self.write(&mut value);
        (0..partitions).map(move |partition| Message { partition, key: Vec::new(), value: Some(value.clone()) })
    }
}

pub fn write_sender(topic: &str, index: i32, out: &mut Vec<u8>) {
    out.put_bytes(topic.as_bytes());
    out.put_zigzag(index.into());
}

pub fn read_sender<'a>(reader: &mut Reader<'a>) -> DecodeResult<(&'a str, i32)> {
    let topic = str::from_utf8(reader.bytes()?).map_err(|_| "a topic's name is not text")?;
    Ok((topic, i32::try_from(reader.zigzag()?).map_err(|_| "a partition is out of range")?))
}

impl KeyedRecord<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let kind = match self.body {
            Body::Partial(_) => PARTIAL,
            Body::DistinctValue { .. } => DISTINCT_VALUE,
            Body::Row { .. } => ROW,
        };
        let mut out = vec![FORMAT, kind];
        write_sender(self.source.topic, self.source.partition, &mut out);
        out.put_zigzag(self.source.first_offset);
        out.put_varint(self.source.records);
        out.put_zigzag(self.closes_at);
        out.put_bytes(self.key);
        match self.body {
            Body::Partial(accumulators) => out.extend_from_slice(accumulators),
            Body::DistinctValue { call, value, accumulator } => {
                out.put_varint(call);
                out.put_bytes(value);
                out.extend_from_slice(accumulator);
            }
            Body::Row { expires_at, row } => {
                out.put_zigzag(expires_at);
                out.extend_from_slice(row);
            }
        }
        out
    }

    /// The message to the partition that has this key.
    pub fn message(&self, partitions: i32) -> Message {
        Message { partition: partition_of(self.key, partitions), key: Vec::new(), value: Some(self.encode()) }
    }
}

impl<'a> ShuffleRecord<'a> {
    pub fn decode(bytes: &'a [u8]) -> DecodeResult<Self> {
        let mut reader = Reader::versioned(bytes)?;
        let kind = reader.byte()?;
        let (topic, partition) = read_sender(&mut reader)?;
        if kind == PROGRESS_MARKER {
            return Ok(Self::ProgressMarker((topic.to_owned(), partition), ProgressMarker::read(&mut reader)?));
        }
        let source = SourceRecords { topic, partition, first_offset: reader.zigzag()?, records: reader.varint()? };
        let closes_at = reader.zigzag()?;
        let key = reader.bytes()?;
        let body = match kind {
            PARTIAL => Body::Partial(reader.0),
            DISTINCT_VALUE => {
                Body::DistinctValue { call: reader.varint()?, value: reader.bytes()?, accumulator: reader.0 }
            }
            ROW => Body::Row { expires_at: reader.zigzag()?, row: reader.0 },
            other => return Err(format!("a record is of the unknown kind {other}")),
        };
        Ok(Self::Keyed(KeyedRecord { key, closes_at, source, body }))
    }
}
