//! The messages that a merge reads.

use super::wire::{Decoded, FORMAT, Put, Reader, partition_of};
use super::{Message, SenderId};

/// The expiry of what is kept for ever.
pub const NEVER: i64 = i64::MAX;

const PARTIAL: u8 = 0;
const MEMBER: u8 = 1;
const ROW: u8 = 2;
const MARK: u8 = 3;

pub enum Item<'a> {
    Keyed(Keyed<'a>),
    Mark(SenderId, Mark),
}

/// Something to merge into the state of one key.
#[derive(Clone, Copy)]
pub struct Keyed<'a> {
    pub key: &'a [u8],
    /// It is late once the watermark has reached this.
    pub closes_at: i64,
    pub source: Source<'a>,
    pub body: Body<'a>,
}

/// The records that something was made from, to tell the user if it is late.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub topic: &'a str,
    pub partition: i32,
    pub first_offset: i64,
    pub records: u64,
}

#[derive(Clone, Copy)]
pub enum Body<'a> {
    /// A cell of each aggregate.
    Partial(&'a [u8]),
    /// One value of a `DISTINCT` aggregate, and its cell, which counts only if the value is new to the group.
    Member { call: u64, value: &'a [u8], cell: &'a [u8] },
    /// A row to pass on if its key is new, and until when to remember the key.
    Row { expires_at: i64, row: &'a [u8] },
}

/// Follows all that a sender made of one batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub watermark: Option<i64>,
    /// The sender's position.
    pub until: i64,
    /// The time of its last batch that had rows, in microseconds.
    pub rows_at: Option<i64>,
}

impl Mark {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_optional(self.watermark);
        out.put_signed(self.until);
        out.put_optional(self.rows_at);
    }

    pub fn read(reader: &mut Reader) -> Decoded<Self> {
        Ok(Self { watermark: reader.optional()?, until: reader.signed()?, rows_at: reader.optional()? })
    }

    /// The mark for every partition of a topic.
    pub fn broadcast(&self, (topic, index): &SenderId, partitions: i32) -> impl Iterator<Item = Message> + use<> {
        let mut value = vec![FORMAT, MARK];
        write_sender(topic, *index, &mut value);
        self.write(&mut value);
        (0..partitions).map(move |partition| Message { partition, key: Vec::new(), value: Some(value.clone()) })
    }
}

pub fn write_sender(topic: &str, index: i32, out: &mut Vec<u8>) {
    out.put_bytes(topic.as_bytes());
    out.put_signed(index.into());
}

pub fn read_sender<'a>(reader: &mut Reader<'a>) -> Decoded<(&'a str, i32)> {
    let topic = str::from_utf8(reader.bytes()?).map_err(|_| "a topic's name is not text")?;
    Ok((topic, i32::try_from(reader.signed()?).map_err(|_| "a partition is out of range")?))
}

impl Keyed<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let kind = match self.body {
            Body::Partial(_) => PARTIAL,
            Body::Member { .. } => MEMBER,
            Body::Row { .. } => ROW,
        };
        let mut out = vec![FORMAT, kind];
        write_sender(self.source.topic, self.source.partition, &mut out);
        out.put_signed(self.source.first_offset);
        out.put_number(self.source.records);
        out.put_signed(self.closes_at);
        out.put_bytes(self.key);
        match self.body {
            Body::Partial(cells) => out.extend_from_slice(cells),
            Body::Member { call, value, cell } => {
                out.put_number(call);
                out.put_bytes(value);
                out.extend_from_slice(cell);
            }
            Body::Row { expires_at, row } => {
                out.put_signed(expires_at);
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

impl<'a> Item<'a> {
    pub fn decode(bytes: &'a [u8]) -> Decoded<Self> {
        let mut reader = Reader::versioned(bytes)?;
        let kind = reader.byte()?;
        let (topic, partition) = read_sender(&mut reader)?;
        if kind == MARK {
            return Ok(Self::Mark((topic.to_owned(), partition), Mark::read(&mut reader)?));
        }
        let source = Source { topic, partition, first_offset: reader.signed()?, records: reader.number()? };
        let closes_at = reader.signed()?;
        let key = reader.bytes()?;
        let body = match kind {
            PARTIAL => Body::Partial(reader.0),
            MEMBER => Body::Member { call: reader.number()?, value: reader.bytes()?, cell: reader.0 },
            ROW => Body::Row { expires_at: reader.signed()?, row: reader.0 },
            other => return Err(format!("a record is of the unknown kind {other}")),
        };
        Ok(Self::Keyed(Keyed { key, closes_at, source, body }))
    }
}
