//! What is stored beside a state's files, so that a later process can go on from them.
//!
//! It has no header. That has to be read from the changelog again, and the files are used only if their entries, with
//! the changelog's tail, add up to its checksum. So files of another topic of the same name are never taken for good.

use lockstep_wire::{DecodeResult, Reader, WireWriter};

use crate::Table;
use crate::changelog::Checksum;
use crate::store::Counts;

pub(crate) struct Checkpoint {
    /// The files have every record before this offset, and perhaps some after it. Replaying those again does no harm.
    pub offset: i64,
    pub checksum: Checksum,
    pub counts: Counts,
}

impl Checkpoint {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_zigzag(self.offset);
        self.checksum.write(&mut bytes);
        bytes.put_varint(self.counts.bytes as u64);
        bytes.put_varint(self.counts.entries_by_table.len() as u64);
        for (table, count) in &self.counts.entries_by_table {
            bytes.extend(table.id());
            bytes.put_varint(*count);
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> DecodeResult<Self> {
        let mut reader = Reader(bytes);
        let offset = reader.zigzag()?;
        let checksum = Checksum::read(&mut reader)?;
        let bytes = reader.varint()? as usize;
        let entries_by_table = reader.list(|reader| Ok((Table::of(reader.take(3)?), reader.varint()?)))?;
        Ok(Self { offset, checksum, counts: Counts { bytes, entries_by_table } })
    }
}
