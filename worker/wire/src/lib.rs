//! The primitive encodings of what the stages keep in Kafka: state, shuffled rows and results.

pub mod varint;

use varint::VarintError;

/// The latest format of changelog keys, shuffle records and results. Each starts with a byte that has its format.
pub const FORMAT: u8 = 2;

/// What is wrong with stored bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(pub String);

impl From<&str> for DecodeError {
    fn from(cause: &str) -> Self {
        Self(cause.to_owned())
    }
}

pub type DecodeResult<T> = Result<T, DecodeError>;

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
    #[inline]
    fn put_varint(&mut self, number: u64) {
        varint::write_u64(number, self);
    }

    #[inline]
    fn put_zigzag(&mut self, number: i64) {
        varint::write_i64(number, self);
    }

    #[inline]
    fn put_optional(&mut self, number: Option<i64>) {
        self.push(number.is_some().into());
        if let Some(number) = number {
            self.put_zigzag(number);
        }
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

const TRUNCATED: &str = "a record ends too soon";

fn describe(error: VarintError) -> DecodeError {
    match error {
        VarintError::Truncated => TRUNCATED.into(),
        VarintError::TooLong => "a record has a number that is too long".into(),
    }
}

/// The bytes that are left to read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Reads the byte that has a record's format, and refuses one that this version does not know.
    pub fn format(&mut self) -> DecodeResult<u8> {
        match self.byte()? {
            format @ 1..=FORMAT => Ok(format),
            other => Err(DecodeError(format!(
                "a record has format {other}, and this version of Lockstep reads formats up to {FORMAT}"
            ))),
        }
    }

    #[inline]
    pub fn take(&mut self, count: usize) -> DecodeResult<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| TRUNCATED.into())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> DecodeResult<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| TRUNCATED.into())
    }

    #[inline]
    pub fn byte(&mut self) -> DecodeResult<u8> {
        Ok(self.array::<1>()?[0])
    }

    #[inline]
    pub fn flag(&mut self) -> DecodeResult<bool> {
        Ok(self.byte()? != 0)
    }

    #[inline]
    pub fn varint(&mut self) -> DecodeResult<u64> {
        varint::read_u64(&mut self.0).map_err(describe)
    }

    #[inline]
    pub fn zigzag(&mut self) -> DecodeResult<i64> {
        varint::read_i64(&mut self.0).map_err(describe)
    }

    #[inline]
    pub fn optional(&mut self) -> DecodeResult<Option<i64>> {
        self.flag()?.then(|| self.zigzag()).transpose()
    }

    #[inline]
    pub fn bytes(&mut self) -> DecodeResult<&'a [u8]> {
        let count = self.varint()?;
        self.take(usize::try_from(count).unwrap_or(usize::MAX))
    }

    pub fn text(&mut self) -> DecodeResult<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| "a record has text that is not UTF-8".into())
    }

    /// Reads a count, and then that many values.
    pub fn list<T, C: FromIterator<T>>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> DecodeResult<T>,
    ) -> DecodeResult<C> {
        (0..self.varint()?).map(|_| read(self)).collect()
    }
}
