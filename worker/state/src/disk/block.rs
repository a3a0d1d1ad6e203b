//! The unit in which a file is read: some bytes, and their checksum after them.

use std::ops::Range;

use lockstep_wire::{DecodeResult, Reader, WireWriter};
use twox_hash::XxHash3_64;

const CHECKSUM_BYTES: usize = 8;

/// Where a block is in its file, with its checksum. It is packed, since indexes are mostly made of these.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed(4))]
pub struct BlockPlace {
    pub offset: u64,
    pub length: u32,
}

impl BlockPlace {
    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.put_varint(self.offset);
        bytes.put_varint(self.length.into());
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        Ok(Self { offset: reader.varint()?, length: reader.varint()? as u32 })
    }
}

/// Appends the checksum. It covers `place` too, so that a sound block in the wrong place or file is noticed.
pub fn seal(block: &mut Vec<u8>, place: u64) {
    let checksum = XxHash3_64::oneshot(block) ^ place;
    block.extend(checksum.to_le_bytes());
}

/// Verifies the checksum, and takes it off.
pub fn unseal(block: &mut Vec<u8>, place: u64) -> DecodeResult<()> {
    match block.split_last_chunk::<CHECKSUM_BYTES>() {
        Some((content, checksum)) if XxHash3_64::oneshot(content) ^ place == u64::from_le_bytes(*checksum) => {
            block.truncate(content.len());
            Ok(())
        }
        _ => Err("a checksum does not match".into()),
    }
}

/// Adds an entry to a block of data. One with no value is a tombstone, which hides the key in older files.
pub fn put_entry(block: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    block.put_varint(key.len() as u64);
    block.put_varint(value.map_or(0, |value| value.len() as u64 + 1));
    block.extend_from_slice(key);
    block.extend_from_slice(value.unwrap_or_default());
}

/// Where an entry is in its block.
#[derive(Clone, Copy)]
pub struct EntryPlace {
    key_start: usize,
    key_end: usize,
    pub end: usize,
    has_value: bool,
}

impl EntryPlace {
    /// The entry that starts at this offset.
    #[inline]
    pub fn read(block: &[u8], offset: usize) -> DecodeResult<Self> {
        let (key_length, value_length, key_start) = match block[offset..] {
            [key @ 0..128, value @ 0..128, ..] => (usize::from(key), usize::from(value), offset + 2),
            _ => {
                let mut reader = Reader(&block[offset..]);
                (reader.varint()? as usize, reader.varint()? as usize, block.len() - reader.0.len())
            }
        };
        let key_end = key_start.saturating_add(key_length);
        let end = key_end.saturating_add(value_length.saturating_sub(1));
        if end > block.len() {
            return Err("a block ends too soon".into());
        }
        Ok(Self { key_start, key_end, end, has_value: value_length > 0 })
    }

    pub fn key(&self) -> Range<usize> {
        self.key_start..self.key_end
    }

    pub fn value(&self) -> Option<Range<usize>> {
        self.has_value.then_some(self.key_end..self.end)
    }
}
