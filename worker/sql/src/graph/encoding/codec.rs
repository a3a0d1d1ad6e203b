//! Spark's values as bytes that sort as the values do. The format is our own, so no library's upgrade can change it.
//!
//! A null is the byte 0, and any other value the byte 1 and then its content. Numbers are big-endian, with their sign
//! bit flipped. Text has each 0 doubled as `0 255`, and ends in `0 0`. A list has a 1 before each element, and a 0 last.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array, NullArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{CastOptions, SortOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, IntervalYearMonthType};
use arrow::error::ArrowError;
use lockstep_sql_types::types;
use lockstep_wire::{DecodeResult, Reader};
use memchr::memchr;

/// Room for a short row, which spares most rows the cost of growing a buffer several times.
pub const SMALL_ROW_BYTES: usize = 32;

const SIGN: u64 = 1 << 63;
const WIDE_SIGN: u128 = 1 << 127;

/// A column, in the few types that its values are written from.
pub struct Encoder {
    nulls: Option<NullBuffer>,
    content: Content,
}

enum Content {
    Integers(Int64Array),
    Decimals(Decimal128Array),
    Floats(Float64Array),
    Bytes(BinaryArray),
    List(OffsetBuffer<i32>, Box<Encoder>),
    Struct(Vec<Encoder>),
}

impl Encoder {
    pub fn new(array: &ArrayRef) -> Result<Self, ArrowError> {
        let content = match array.data_type() {
            DataType::Null => Content::Struct(Vec::new()),
            DataType::Decimal128(..) => Content::Decimals(array.as_primitive::<Decimal128Type>().clone()),
            DataType::Float32 | DataType::Float64 => {
                Content::Floats(cast(array, &types::DOUBLE)?.as_primitive::<Float64Type>().clone())
            }
            DataType::Utf8 | DataType::Binary => Content::Bytes(cast(array, &types::BINARY)?.as_binary().clone()),
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                Content::List(list.offsets().clone(), Box::new(Self::new(list.values())?))
            }
            DataType::Map(..) => {
                let entries: ArrayRef = Arc::new(array.as_map().entries().clone());
                Content::List(array.as_map().offsets().clone(), Box::new(Self::new(&entries)?))
            }
            DataType::Struct(_) => Content::Struct(Self::all(array.as_struct().columns())?),
            DataType::Interval(_) => Content::Integers(array.as_primitive::<IntervalYearMonthType>().unary(i64::from)),
            _ => Content::Integers(cast(array, &types::BIGINT)?.as_primitive::<Int64Type>().clone()),
        };
        Ok(Self { nulls: array.logical_nulls(), content })
    }

    pub fn all(arrays: &[ArrayRef]) -> Result<Vec<Self>, ArrowError> {
        arrays.iter().map(Self::new).collect()
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// The value of a whole number, decimal, time or boolean that is not null.
    pub fn integer(&self, row: usize) -> Option<i128> {
        match &self.content {
            _ if self.is_null(row) => None,
            Content::Integers(values) => Some(values.value(row).into()),
            Content::Decimals(values) => Some(values.value(row)),
            _ => None,
        }
    }

    pub fn float(&self, row: usize) -> Option<f64> {
        let Content::Floats(values) = &self.content else { return None };
        (!self.is_null(row)).then(|| values.value(row))
    }

    /// Writes a value as a key: as in Spark's grouping and order, there is one zero and one NaN.
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        self.write_with(row, out, |value| if value.is_nan() { f64::NAN } else { value + 0.0 });
    }

    /// Writes a value so that it is read back bit for bit.
    pub fn write_exact(&self, row: usize, out: &mut Vec<u8>) {
        self.write_with(row, out, |value| value);
    }

    /// Writes a value so that the bytes sort as `ORDER BY` does. A [`Decoder`] cannot read them.
    pub fn write_sorted(&self, row: usize, options: SortOptions, out: &mut Vec<u8>) {
        if self.is_null(row) {
            return out.push(if options.nulls_first { 0 } else { 2 });
        }
        let content = out.len() + 1;
        self.write(row, out);
        if options.descending {
            for byte in &mut out[content..] {
                *byte = !*byte;
            }
        }
    }

    fn write_with(&self, row: usize, out: &mut Vec<u8>, adjust: fn(f64) -> f64) {
        out.push(u8::from(!self.is_null(row)));
        match &self.content {
            _ if self.is_null(row) => {}
            Content::Integers(values) => out.extend((values.value(row).cast_unsigned() ^ SIGN).to_be_bytes()),
            Content::Decimals(values) => out.extend((values.value(row).cast_unsigned() ^ WIDE_SIGN).to_be_bytes()),
            Content::Floats(values) => {
                let bits = adjust(values.value(row)).to_bits();
                out.extend((if bits & SIGN == 0 { bits ^ SIGN } else { !bits }).to_be_bytes());
            }
            Content::Bytes(values) => {
                let mut rest = values.value(row);
                out.reserve(rest.len() + 2);
                while let Some(zero) = memchr(0, rest) {
                    out.extend_from_slice(&rest[..=zero]);
                    out.push(255);
                    rest = &rest[zero + 1..];
                }
                out.extend_from_slice(rest);
                out.extend([0, 0]);
            }
            Content::List(offsets, elements) => {
                for element in offsets[row] as usize..offsets[row + 1] as usize {
                    out.push(1);
                    elements.write_with(element, out, adjust);
                }
                out.push(0);
            }
            Content::Struct(fields) => fields.iter().for_each(|field| field.write_with(row, out, adjust)),
        }
    }
}

/// The values of one row, one after the other.
pub fn encode<'a>(columns: impl IntoIterator<Item = &'a Encoder>, row: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(SMALL_ROW_BYTES);
    for column in columns {
        column.write(row, &mut out);
    }
    out
}

/// A whole number or a time, as an [`Encoder`] writes it.
pub fn integer(value: i64) -> [u8; 9] {
    let mut out = [1; 9];
    out[1..].copy_from_slice(&(value.cast_unsigned() ^ SIGN).to_be_bytes());
    out
}

/// Builds a column of values that an [`Encoder`] wrote.
pub struct Decoder {
    data_type: DataType,
    valid: Vec<bool>,
    values: Values,
}

enum Values {
    Integers(Vec<i64>),
    Decimals(Vec<i128>),
    Floats(Vec<f64>),
    Bytes(Vec<usize>, Vec<u8>),
    List(Vec<usize>, Box<Decoder>),
    Struct(Vec<Decoder>),
}

impl Decoder {
    pub fn new(data_type: &DataType) -> Self {
        let values = match data_type {
            DataType::Null => Values::Struct(Vec::new()),
            DataType::Decimal128(..) => Values::Decimals(Vec::new()),
            DataType::Float32 | DataType::Float64 => Values::Floats(Vec::new()),
            DataType::Utf8 | DataType::Binary => Values::Bytes(Vec::new(), Vec::new()),
            DataType::List(element) | DataType::Map(element, _) => {
                Values::List(Vec::new(), Box::new(Self::new(element.data_type())))
            }
            DataType::Struct(fields) => {
                Values::Struct(fields.iter().map(|field| Self::new(field.data_type())).collect())
            }
            _ => Values::Integers(Vec::new()),
        };
        Self { data_type: data_type.clone(), valid: Vec::new(), values }
    }

    pub fn push_null(&mut self) {
        self.valid.push(false);
        match &mut self.values {
            Values::Integers(values) => values.push(0),
            Values::Decimals(values) => values.push(0),
            Values::Floats(values) => values.push(0.0),
            Values::Bytes(lengths, _) | Values::List(lengths, _) => lengths.push(0),
            Values::Struct(fields) => fields.iter_mut().for_each(Self::push_null),
        }
    }

    /// Reads one value. After an error the decoder is of no further use.
    pub fn read(&mut self, reader: &mut Reader) -> DecodeResult<()> {
        if !reader.flag()? {
            self.push_null();
            return Ok(());
        }
        self.valid.push(true);
        match &mut self.values {
            Values::Integers(values) => values.push((u64::from_be_bytes(reader.array()?) ^ SIGN).cast_signed()),
            Values::Decimals(values) => values.push((u128::from_be_bytes(reader.array()?) ^ WIDE_SIGN).cast_signed()),
            Values::Floats(values) => {
                let bits = u64::from_be_bytes(reader.array()?);
                values.push(f64::from_bits(if bits & SIGN == 0 { !bits } else { bits ^ SIGN }));
            }
            Values::Bytes(lengths, bytes) => {
                let start = bytes.len();
                loop {
                    bytes.extend_from_slice(reader.take(memchr(0, reader.0).unwrap_or(reader.0.len()))?);
                    if reader.array()? == [0, 0] {
                        break lengths.push(bytes.len() - start);
                    }
                    bytes.push(0);
                }
            }
            Values::List(lengths, elements) => {
                let start = elements.valid.len();
                while reader.flag()? {
                    elements.read(reader)?;
                }
                lengths.push(elements.valid.len() - start);
            }
            Values::Struct(fields) => fields.iter_mut().try_for_each(|field| field.read(reader))?,
        }
        Ok(())
    }

    pub fn finish(self) -> Result<ArrayRef, ArrowError> {
        let rows = self.valid.len();
        let nulls = Some(NullBuffer::from(self.valid));
        let offsets = |lengths: Vec<usize>| {
            OffsetBuffer::<i32>::try_from_lengths(lengths).map_err(|error| ArrowError::ComputeError(error.to_string()))
        };
        let plain: ArrayRef = match (self.values, &self.data_type) {
            (_, DataType::Null) => Arc::new(NullArray::new(rows)),
            (Values::Integers(values), DataType::Boolean) => {
                Arc::new(BooleanArray::new(values.iter().map(|&value| value != 0).collect(), nulls))
            }
            (Values::Integers(values), DataType::Interval(_)) => {
                cast(&Int64Array::new(values.into(), nulls), &types::INT)?
            }
            (Values::Integers(values), _) => Arc::new(Int64Array::new(values.into(), nulls)),
            (Values::Decimals(values), wanted) => {
                Arc::new(Decimal128Array::new(values.into(), nulls).with_data_type(wanted.clone()))
            }
            (Values::Floats(values), _) => Arc::new(Float64Array::new(values.into(), nulls)),
            (Values::Bytes(lengths, bytes), _) => {
                Arc::new(BinaryArray::try_new(offsets(lengths)?, bytes.into(), nulls)?)
            }
            (Values::List(lengths, entries), DataType::Map(..)) => {
                let entries = entries.finish()?;
                let [keys, values] = [0, 1].map(|index| entries.as_struct().column(index).clone());
                types::map_array(offsets(lengths)?, keys, values, nulls)?
            }
            (Values::List(lengths, elements), _) => types::list_array(offsets(lengths)?, elements.finish()?, nulls)?,
            (Values::Struct(columns), wanted) => {
                let DataType::Struct(fields) = wanted else { return Ok(Arc::new(NullArray::new(rows))) };
                let columns = columns.into_iter().map(Self::finish).collect::<Result<Vec<_>, _>>()?;
                types::struct_array(fields.iter().map(|field| field.name()).zip(columns), nulls, rows)?
            }
        };
        match plain.data_type().is_nested() {
            true => Ok(plain),
            false => cast_with_options(&plain, &self.data_type, &CastOptions { safe: false, ..CastOptions::default() }),
        }
    }
}
