//! The records of a changelog topic.
//!
//! A record's key is that of an entry. Its value is when the entry expires, and then its content. Each commit ends with
//! a header that counts and sums the entries, so a changelog with anything missing is noticed.
//!
//! Content that is too large for a Kafka record goes in pieces. The further pieces have keys of their own, and come
//! before the entry's record in the same commit. Compaction keeps that order.

use std::borrow::Cow;
use std::collections::BTreeMap;

use lockstep_wire::{DecodeResult, Reader, WireWriter};
use twox_hash::XxHash64;

use crate::{Table, Value};

pub(crate) const HEADER_KEY: [u8; 2] = [1, 4];

pub(crate) const PIECES: Table = Table::new(u8::MAX, 0);

/// A record of this size in all fits Kafka's default limit of 1 MB.
const RECORD_BYTES: usize = 960 << 10;

/// The least content of a piece, however long its key.
const MIN_PIECE_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ChangelogRecord {
    pub key: Vec<u8>,
    /// `None` removes the key.
    pub value: Option<Vec<u8>>,
}

/// The record that ends each commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Header {
    pub commits: u64,
    pub watermark: Option<i64>,
    pub checksum: Checksum,
}

impl Header {
    pub fn record(&self) -> ChangelogRecord {
        let mut value = Vec::new();
        value.put_varint(self.commits);
        self.checksum.write(&mut value);
        value.put_optional(self.watermark);
        ChangelogRecord { key: HEADER_KEY.to_vec(), value: Some(value) }
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        let commits = reader.varint()?;
        let checksum = Checksum::read(reader)?;
        Ok(Self { commits, checksum, watermark: reader.optional()? })
    }
}

/// The number of entries and the sum of their hashes, which does not depend on their order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Checksum {
    pub entries: u64,
    hash_sum: u64,
}

impl Checksum {
    pub fn replace(&mut self, key: &[u8], old: Option<&Value>, new: Option<&Value>) {
        let of = |value: Option<&Value>| value.map_or(0, |value| hash_of_entry(key, value));
        self.hash_sum = self.hash_sum.wrapping_sub(of(old)).wrapping_add(of(new));
        self.entries = self.entries + u64::from(new.is_some()) - u64::from(old.is_some());
    }

    pub fn add_encoded(&mut self, key: &[u8], value: &[u8]) {
        self.hash_sum = self.hash_sum.wrapping_add(hash(key, value));
        self.entries += 1;
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.put_varint(self.entries);
        bytes.put_varint(self.hash_sum);
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        Ok(Self { entries: reader.varint()?, hash_sum: reader.varint()? })
    }
}

fn hash(key: &[u8], value: &[u8]) -> u64 {
    XxHash64::oneshot(XxHash64::oneshot(1, key), value)
}

/// Most values are short enough to be put together without an allocation.
fn hash_of_entry(key: &[u8], value: &Value) -> u64 {
    let mut short = [0; 128];
    let Some(encoded) = short.get_mut(..8 + value.content.len()) else {
        return hash(key, &encode(value, &value.content));
    };
    encoded[..8].copy_from_slice(&value.expires_at.to_be_bytes());
    encoded[8..].copy_from_slice(&value.content);
    hash(key, encoded)
}

pub(crate) fn write_value(expires_at: i64, content: &[u8], out: &mut Vec<u8>) {
    out.extend(expires_at.to_be_bytes());
    out.extend_from_slice(content);
}

fn encode(value: &Value, content: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(size_of::<i64>() + content.len());
    write_value(value.expires_at, content, &mut out);
    out
}

pub(crate) fn split_expiry(value: &[u8]) -> DecodeResult<(i64, &[u8])> {
    let mut reader = Reader(value);
    Ok((i64::from_be_bytes(reader.array()?), reader.0))
}

pub(crate) fn decode(value: &[u8]) -> DecodeResult<Value> {
    let (expires_at, content) = split_expiry(value)?;
    Ok(Value { expires_at, content: content.into() })
}

fn piece_key(key: &[u8], index: usize) -> Vec<u8> {
    let mut piece = PIECES.under(key);
    piece.extend((index as u32).to_be_bytes());
    piece
}

/// Adds the records that turn an entry's old value into its new one.
pub(crate) fn write_entry(key: &[u8], old: Option<&Value>, new: Option<&Value>, records: &mut Vec<ChangelogRecord>) {
    let piece_bytes = RECORD_BYTES.saturating_sub(key.len()).max(MIN_PIECE_BYTES);
    let old_pieces = old.map_or(0, |old| old.content.len().div_ceil(piece_bytes));
    let content = new.map_or(&[][..], |new| &new.content);
    let mut pieces = content.chunks(piece_bytes);
    let first = pieces.next().unwrap_or_default();
    for index in 1..old_pieces.max(content.len().div_ceil(piece_bytes)) {
        records.push(ChangelogRecord { key: piece_key(key, index), value: pieces.next().map(<[u8]>::to_vec) });
    }
    records.push(ChangelogRecord { key: key.to_vec(), value: new.map(|new| encode(new, first)) });
}

/// The further pieces that have been read, and whose entry's record is yet to come.
#[derive(Default)]
pub(crate) struct PendingPieces(BTreeMap<Vec<u8>, Vec<u8>>);

impl PendingPieces {
    pub fn add(&mut self, key: &[u8], piece: Option<&[u8]>) {
        match piece {
            Some(piece) => self.0.insert(key.to_vec(), piece.to_vec()),
            None => self.0.remove(key),
        };
    }

    /// The value of an entry's record, together with the pieces before it.
    pub fn complete<'a>(&mut self, key: &[u8], record: &'a [u8]) -> Cow<'a, [u8]> {
        if self.0.is_empty() {
            return Cow::Borrowed(record);
        }
        let further = (1..).map_while(|index| self.0.remove(&piece_key(key, index)));
        Cow::Owned(record.iter().copied().chain(further.flatten()).collect())
    }
}
