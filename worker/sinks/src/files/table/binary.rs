//! Reads bytes, varints and compressed blocks within bounds, for Avro, ORC and Parquet files.

use std::io::Read;

use lockstep_sql_formats::varint;

use super::{DecodeResult, too_large};

pub(super) const DAMAGED: &str = "it is cut short or damaged";

/// The bytes of a file that have not been read yet.
pub(super) struct ByteReader<'a>(pub(super) &'a [u8]);

impl<'a> ByteReader<'a> {
    pub(super) fn take(&mut self, count: impl TryInto<usize>) -> DecodeResult<&'a [u8]> {
        Ok(count.try_into().ok().and_then(|count| self.0.split_off(..count)).ok_or(DAMAGED)?)
    }

    pub(super) fn take_last(&mut self, count: u64) -> DecodeResult<&'a [u8]> {
        let before = self.take((self.0.len() as u64).checked_sub(count).ok_or(DAMAGED)?)?;
        Ok(std::mem::replace(&mut self.0, before))
    }

    pub(super) fn byte(&mut self) -> DecodeResult<u8> {
        Ok(*self.0.split_off_first().ok_or(DAMAGED)?)
    }

    pub(super) fn varint(&mut self) -> DecodeResult<u64> {
        Ok(varint::read_u64(&mut self.0).map_err(|_| DAMAGED)?)
    }

    pub(super) fn zigzag(&mut self) -> DecodeResult<i64> {
        Ok(varint::read_i64(&mut self.0).map_err(|_| DAMAGED)?)
    }
}

/// Counts what a file claims or unpacks to, before the memory for it is taken.
pub(super) struct MemoryBudget {
    left: u64,
    max_bytes: usize,
}

impl MemoryBudget {
    /// Allows `times` the limit of a file.
    pub(super) fn new(max_bytes: usize, times: u64) -> Self {
        Self { left: (max_bytes as u64).saturating_mul(times), max_bytes }
    }

    pub(super) fn take(&mut self, count: u64) -> DecodeResult {
        self.left = self.left.checked_sub(count).ok_or_else(|| too_large(self.max_bytes))?;
        Ok(())
    }

    pub(super) fn read(&mut self, stream: impl Read) -> DecodeResult<Vec<u8>> {
        let mut bytes = Vec::new();
        stream.take(self.left.saturating_add(1)).read_to_end(&mut bytes).map_err(|_| DAMAGED)?;
        self.take(bytes.len() as u64).map(|()| bytes)
    }

    pub(super) fn deflate(&mut self, block: &[u8]) -> DecodeResult<Vec<u8>> {
        self.read(flate2::read::DeflateDecoder::new(block))
    }

    pub(super) fn zstandard(&mut self, block: &[u8]) -> DecodeResult<Vec<u8>> {
        self.read(zstd::Decoder::with_buffer(block).map_err(|_| DAMAGED)?)
    }

    pub(super) fn snappy(&mut self, block: &[u8]) -> DecodeResult<Vec<u8>> {
        self.take(snap::raw::decompress_len(block).map_err(|_| DAMAGED)? as u64)?;
        Ok(snap::raw::Decoder::new().decompress_vec(block).map_err(|_| DAMAGED)?)
    }
}
