//! The prefixes that keep the entries of different operators apart.

use lockstep_wire::WireWriter;

/// The entries whose keys start with the same format and, in format 2, the same operator and purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Table([u8; 3]);

impl Table {
    /// A table of format 1, in which a stage has one operator.
    pub const fn of_format_1(purpose: u8) -> Self {
        Self([1, purpose, 0])
    }

    /// A table of an operator. The operator number 255 is the changelog's own.
    pub const fn new(operator: u8, purpose: u8) -> Self {
        Self([2, operator, purpose])
    }

    /// The table that has this key.
    pub fn of(key: &[u8]) -> Self {
        let byte = |index: usize| key.get(index).copied().unwrap_or_default();
        if byte(0) == 1 { Self::of_format_1(byte(1)) } else { Self::new(byte(1), byte(2)) }
    }

    pub(crate) fn id(&self) -> [u8; 3] {
        self.0
    }

    pub fn prefix(&self) -> &[u8] {
        if self.0[0] == 1 { &self.0[..2] } else { &self.0 }
    }

    /// The key of an entry.
    pub fn key(&self, rest: &[u8]) -> Vec<u8> {
        [self.prefix(), rest].concat()
    }

    /// What the keys start with of all entries that belong to one key of an operator, such as the rows of one join key.
    pub fn under(&self, key: &[u8]) -> Vec<u8> {
        let mut prefix = Vec::with_capacity(key.len() + 8);
        prefix.extend_from_slice(self.prefix());
        prefix.put_bytes(key);
        prefix
    }

    /// An entry's key without the table's prefix.
    pub fn rest<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        key.get(self.prefix().len()..).unwrap_or_default()
    }
}
