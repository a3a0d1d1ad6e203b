//! The primitive encodings of stored messages and state.

use lockstep_sql_formats::varint::{self, VarintError};

/// The first byte of every message, changelog key and result.
pub const FORMAT: u8 = 1;
/// The largest key, partial or state. With its framing it fits Kafka's default limit of 1 MB for a record.
pub const MAX_VALUE_BYTES: usize = 400 << 10;

/// The result of reading stored bytes. The error says what is wrong with them.
pub type DecodeResult<T> = Result<T, String>;

/// Picks partitions and makes checksums. It is part of the stored format.
pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    twox_hash::XxHash64::oneshot(seed, bytes)
}

pub fn partition_of(key: &[u8], partitions: i32) -> i32 {
    (hash(0, key) % u64::from(partitions.max(1).unsigned_abs())) as i32
}

pub trait WireWriter {
    /// Seven bits a byte, the lowest first.
    fn put_varint(&mut self, number: u64);
    /// Zigzag, so that small negative numbers are short too.
    fn put_zigzag(&mut self, number: i64);
    fn put_optional(&mut self, number: Option<i64>);
    /// Writes bytes with their length before them.
    fn put_bytes(&mut self, bytes: &[u8]);
}

impl WireWriter for Vec<u8> {
    fn put_varint(&mut self, number: u64) {
        varint::write_u64(number, self);
    }

    fn put_zigzag(&mut self, number: i64) {
        varint::write_i64(number, self);
    }

    fn put_optional(&mut self, number: Option<i64>) {
        self.push(number.is_some().into());
        if let Some(number) = number {
            self.put_zigzag(number);
        }
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

const TRUNCATED: &str = "a record ends too soon";

fn describe(error: VarintError) -> String {
    match error {
        VarintError::Truncated => TRUNCATED.to_owned(),
        VarintError::TooLong => "a record has a number that is too long".to_owned(),
    }
}

/// The bytes that are left to read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Starts on bytes that begin with their format.
    pub fn versioned(bytes: &'a [u8]) -> DecodeResult<Self> {
        let mut reader = Self(bytes);
        match reader.byte()? {
            FORMAT => Ok(reader),
            other => Err(format!("a record has format {other}, and this version of Lockstep reads format {FORMAT}")),
        }
    }

    pub fn take(&mut self, count: usize) -> DecodeResult<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| TRUNCATED.to_owned())
    }

    pub fn array<const N: usize>(&mut self) -> DecodeResult<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| TRUNCATED.to_owned())
    }

    pub fn byte(&mut self) -> DecodeResult<u8> {
        Ok(self.array::<1>()?[0])
    }

    pub fn flag(&mut self) -> DecodeResult<bool> {
        Ok(self.byte()? != 0)
    }

    pub fn varint(&mut self) -> DecodeResult<u64> {
        varint::read_u64(&mut self.0).map_err(describe)
    }

    pub fn zigzag(&mut self) -> DecodeResult<i64> {
        varint::read_i64(&mut self.0).map_err(describe)
    }

    pub fn optional(&mut self) -> DecodeResult<Option<i64>> {
        self.flag()?.then(|| self.zigzag()).transpose()
    }

    pub fn bytes(&mut self) -> DecodeResult<&'a [u8]> {
        let count = self.varint()?;
        self.take(usize::try_from(count).unwrap_or(usize::MAX))
    }

    /// Reads a count, and then that many values.
    pub fn list<T, C: FromIterator<T>>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> DecodeResult<T>,
    ) -> DecodeResult<C> {
        (0..self.varint()?).map(|_| read(self)).collect()
    }
}
