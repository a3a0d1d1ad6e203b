//! The keys and values of entries, and ranges of them.

use std::ops::Bound;
use std::sync::Arc;

use lockstep_wire::DecodeResult;

pub type Bytes = Arc<[u8]>;

/// The expiry time of an entry that is kept for ever.
pub const NEVER: i64 = i64::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    /// The watermark at which the entry's operator is to look at it again, most often to drop it.
    pub expires_at: i64,
    pub content: Bytes,
}

/// A key's first 16 bytes as a number. Where two of these differ, they order their keys, at less cost than the keys do.
#[inline]
pub(crate) fn key_head(key: &[u8]) -> u128 {
    if let Some(head) = key.first_chunk() {
        return u128::from_be_bytes(*head);
    }
    key.iter().zip((0..16).rev()).map(|(byte, place)| u128::from(*byte) << (8 * place)).sum()
}

/// The keys from `from` on, up to but without `until`.
#[derive(Clone, Debug)]
pub struct KeyRange {
    pub from: Vec<u8>,
    pub until: Vec<u8>,
}

impl KeyRange {
    /// The keys that start with these bytes, of which at least one is not 255.
    pub fn with_prefix(prefix: &[u8]) -> Self {
        let mut until = prefix.to_vec();
        while until.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(last) = until.last_mut() {
            *last += 1;
        }
        Self { from: prefix.to_vec(), until }
    }

    /// The part of the range from this key on.
    pub fn starting_at(self, key: &[u8]) -> Self {
        Self { from: self.from.max(key.to_vec()), ..self }
    }

    /// The part of the range after this key.
    pub fn after(self, key: &[u8]) -> Self {
        self.starting_at(&[key, &[0]].concat())
    }

    /// The part of the range before this key.
    pub fn before(self, key: &[u8]) -> Self {
        Self { until: self.until.min(key.to_vec()), ..self }
    }

    /// The bounds for an ordered map. A range that ends before it starts is empty.
    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Included(&self.from), Bound::Excluded((&self.until).max(&self.from)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
}

/// Entries in the order of their keys.
pub type Scan<'a> = Box<dyn Iterator<Item = DecodeResult<(Bytes, Value)>> + 'a>;

pub(crate) fn in_direction<'a, T>(
    entries: impl DoubleEndedIterator<Item = T> + 'a,
    direction: Direction,
) -> Box<dyn Iterator<Item = T> + 'a> {
    match direction {
        Direction::Ascending => Box::new(entries),
        Direction::Descending => Box::new(entries.rev()),
    }
}
