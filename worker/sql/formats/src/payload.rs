//! Shared by Avro and Protobuf: a cursor over untrusted bytes, and the loop that decodes a column of them.

use std::borrow::Cow;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Call, Context, KernelError, types};

use crate::builder::Builder;
use crate::kernel::{bound_arguments, first_column};
use crate::options::Mode;
use crate::registry::headers::IdHeaders;
use crate::varint::{self, VarintError};

/// Why a value was not decoded.
pub(crate) enum DecodeError {
    /// The value is at fault.
    Malformed(Cow<'static, str>),
    /// The registry is at fault, and the value may be good.
    Unavailable(String),
}

impl From<&'static str> for DecodeError {
    fn from(why: &'static str) -> Self {
        Self::Malformed(why.into())
    }
}

impl From<String> for DecodeError {
    fn from(why: String) -> Self {
        Self::Malformed(why.into())
    }
}

impl From<VarintError> for DecodeError {
    fn from(error: VarintError) -> Self {
        match error {
            VarintError::Truncated => CUT_SHORT.into(),
            VarintError::TooLong => "it has an integer of more than ten bytes".into(),
        }
    }
}

const CUT_SHORT: &str = "it ends too early";

/// The unread part of a value. A length is checked against it before anything is copied.
pub(crate) struct Payload<'a>(pub(crate) &'a [u8]);

impl<'a> Payload<'a> {
    #[inline]
    pub(crate) fn take(&mut self, length: u64) -> Result<&'a [u8], DecodeError> {
        let length = usize::try_from(length).unwrap_or(usize::MAX);
        Ok(self.0.split_off(..length).ok_or(CUT_SHORT)?)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(*bytes)
    }

    #[inline]
    pub(crate) fn zigzag(&mut self) -> Result<i64, DecodeError> {
        Ok(varint::read_i64(&mut self.0)?)
    }
}

#[inline]
pub(crate) fn utf8(bytes: &[u8]) -> Result<&[u8], DecodeError> {
    Ok(std::str::from_utf8(bytes).map_err(|_| "it has a string that is not UTF-8")?.as_bytes())
}

/// The result type and parse mode of one call of `from_avro` or `from_protobuf`.
pub(crate) struct BinaryDecoder {
    /// How the message for a malformed value begins.
    pub(crate) error_prefix: &'static str,
    pub(crate) returns: DataType,
    pub(crate) mode: Mode,
    /// Whether a malformed value, if it is let through, is a struct of nulls. Otherwise it is null.
    pub(crate) fields_are_null: bool,
}

impl BinaryDecoder {
    /// Binds a call whose first argument is the bytes. `decode` is given them and the Kafka header that has their
    /// schema id, if there is one, and pushes one row or fails.
    pub(crate) fn bind(
        self,
        call: &Call,
        decode: impl Fn(&[u8], Option<&[u8]>, &mut Builder) -> Result<(), DecodeError> + Send + Sync + 'static,
    ) -> Bound {
        Bound::new(bound_arguments(call, types::BINARY), self.returns.clone(), move |columns, context| {
            self.decode_all(&first_column(columns, context)?, context, &decode)
        })
    }

    fn decode_all(
        &self,
        values: &ArrayRef,
        context: &mut Context,
        decode: impl Fn(&[u8], Option<&[u8]>, &mut Builder) -> Result<(), DecodeError>,
    ) -> Result<ArrayRef, KernelError> {
        let mut out = Builder::new(&self.returns, context.rows)?;
        let id_headers = IdHeaders::of(context);
        for (row, value) in values.as_binary::<i32>().iter().enumerate() {
            match value.map(|value| decode(value, id_headers.as_ref().and_then(|all| all.find(row, value)), &mut out)) {
                None => out.push_null(),
                Some(Ok(())) => {}
                Some(Err(DecodeError::Unavailable(why))) => return Err(KernelError::Unavailable(why)),
                Some(Err(DecodeError::Malformed(why))) => {
                    out.truncate(row);
                    if self.mode == Mode::FailFast {
                        context.fail(row, format!("{}: {why}", self.error_prefix));
                    }
                    if self.mode == Mode::Permissive && self.fields_are_null {
                        out.close_row()
                    } else {
                        out.push_null()
                    }
                }
            }
        }
        Ok(out.finish()?)
    }
}
