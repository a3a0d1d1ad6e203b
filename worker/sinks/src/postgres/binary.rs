//! Postgres's binary formats, written straight from Arrow's buffers.

use std::error::Error;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, FixedSizeBinaryArray, StringArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int64Type, TimestampMicrosecondType,
};
use bytes::{BufMut, BytesMut};
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use crate::database::{ColumnKind, ColumnValues, DatabaseResult, ErrorClass, TableRows};

/// The signature, no flags, and no extension.
pub const COPY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const COPY_TRAILER: &[u8] = b"\xff\xff";
const LENGTH_BYTES: usize = 4;
/// The length that stands for a null.
const NULL: [u8; LENGTH_BYTES] = (-1_i32).to_be_bytes();
const JSONB_VERSION: u8 = 1;
/// Postgres counts from the year 2000.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// Writes the values of one column.
#[derive(Debug)]
pub struct Encoder<'a> {
    nulls: Option<&'a NullBuffer>,
    data: ColumnData<'a>,
}

#[derive(Debug)]
enum ColumnData<'a> {
    Boolean(&'a BooleanArray),
    Int2(&'a [i64]),
    Int4(&'a [i64]),
    Int8(&'a [i64]),
    Float4(&'a [f32]),
    Float8(&'a [f64]),
    Numeric(&'a [i128], u8),
    Text(&'a StringArray),
    Jsonb(&'a StringArray),
    Bytea(&'a BinaryArray),
    Uuid(&'a FixedSizeBinaryArray),
    Date(&'a [i32]),
    Timestamp(&'a [i64]),
    TimestampTz(&'a [i64]),
}

impl<'a> Encoder<'a> {
    /// Writes values in the type that is nearest to Arrow's.
    pub fn new(array: &'a dyn Array) -> DatabaseResult<Self> {
        let data = match array.data_type() {
            DataType::Boolean => ColumnData::Boolean(array.as_boolean()),
            DataType::Int64 => ColumnData::Int8(array.as_primitive::<Int64Type>().values()),
            DataType::Float32 => ColumnData::Float4(array.as_primitive::<Float32Type>().values()),
            DataType::Float64 => ColumnData::Float8(array.as_primitive::<Float64Type>().values()),
            DataType::Decimal128(_, scale @ 0..) => {
                ColumnData::Numeric(array.as_primitive::<Decimal128Type>().values(), scale.unsigned_abs())
            }
            DataType::Utf8 => ColumnData::Text(array.as_string()),
            DataType::Binary => ColumnData::Bytea(array.as_binary()),
            DataType::FixedSizeBinary(_) => ColumnData::Uuid(array.as_fixed_size_binary()),
            DataType::Date32 => ColumnData::Date(array.as_primitive::<Date32Type>().values()),
            DataType::Timestamp(_, zone) => {
                let micros = array.as_primitive::<TimestampMicrosecondType>().values();
                if zone.is_some() { ColumnData::TimestampTz(micros) } else { ColumnData::Timestamp(micros) }
            }
            other => {
                return Err(ErrorClass::Invalid.because(format!("a value of type {other} cannot be sent to Postgres")));
            }
        };
        Ok(Self { nulls: array.nulls(), data })
    }

    /// Writes values in exactly their column's type, as `COPY` needs. `None` if the server has to parse them.
    fn exact(ColumnValues { column, array, .. }: &'a ColumnValues) -> Option<Self> {
        let Self { nulls, data } = Self::new(ArrayRef::as_ref(array)).ok()?;
        let data = match (data, &column.kind) {
            (ColumnData::Int8(values), ColumnKind::Integer { max, .. }) if *max == i64::from(i16::MAX) => {
                ColumnData::Int2(values)
            }
            (ColumnData::Int8(values), ColumnKind::Integer { max, .. }) if *max == i64::from(i32::MAX) => {
                ColumnData::Int4(values)
            }
            (ColumnData::Text(values), ColumnKind::Json) if column.unbounded == "jsonb" => ColumnData::Jsonb(values),
            (ColumnData::Text(values), ColumnKind::Text | ColumnKind::Label | ColumnKind::Json) => {
                ColumnData::Text(values)
            }
            (ColumnData::Text(_), _) => return None,
            (data, _) => data,
        };
        Some(Self { nulls, data })
    }

    /// The types of one value, and of an array of them.
    fn types(&self) -> (Type, Type) {
        match self.data {
            ColumnData::Boolean(_) => (Type::BOOL, Type::BOOL_ARRAY),
            ColumnData::Int2(_) => (Type::INT2, Type::INT2_ARRAY),
            ColumnData::Int4(_) => (Type::INT4, Type::INT4_ARRAY),
            ColumnData::Int8(_) => (Type::INT8, Type::INT8_ARRAY),
            ColumnData::Float4(_) => (Type::FLOAT4, Type::FLOAT4_ARRAY),
            ColumnData::Float8(_) => (Type::FLOAT8, Type::FLOAT8_ARRAY),
            ColumnData::Numeric(..) => (Type::NUMERIC, Type::NUMERIC_ARRAY),
            ColumnData::Text(_) => (Type::TEXT, Type::TEXT_ARRAY),
            ColumnData::Jsonb(_) => (Type::JSONB, Type::JSONB_ARRAY),
            ColumnData::Bytea(_) => (Type::BYTEA, Type::BYTEA_ARRAY),
            ColumnData::Uuid(_) => (Type::UUID, Type::UUID_ARRAY),
            ColumnData::Date(_) => (Type::DATE, Type::DATE_ARRAY),
            ColumnData::Timestamp(_) => (Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
            ColumnData::TimestampTz(_) => (Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
        }
    }

    /// Gives the values of these rows to the visitor. The type is matched once, and not for each value.
    fn visit(&self, range: Range<usize>, visitor: &mut impl Visitor) {
        let mut walk = ColumnWalker { nulls: self.nulls, range, visitor };
        match self.data {
            ColumnData::Boolean(values) => walk.each(&[], |row| [u8::from(values.value(row))]),
            // The conversion has checked the range.
            ColumnData::Int2(values) => walk.each(&[], |row| (values[row] as i16).to_be_bytes()),
            ColumnData::Int4(values) => walk.each(&[], |row| (values[row] as i32).to_be_bytes()),
            ColumnData::Int8(values) => walk.each(&[], |row| values[row].to_be_bytes()),
            ColumnData::Float4(values) => walk.each(&[], |row| values[row].to_be_bytes()),
            ColumnData::Float8(values) => walk.each(&[], |row| values[row].to_be_bytes()),
            ColumnData::Numeric(values, scale) => walk.each(&[], |row| Numeric::new(values[row], scale)),
            ColumnData::Text(values) => walk.each(&[], |row| values.value(row)),
            ColumnData::Jsonb(values) => walk.each(&[JSONB_VERSION], |row| values.value(row)),
            ColumnData::Bytea(values) => walk.each(&[], |row| values.value(row)),
            ColumnData::Uuid(values) => walk.each(&[], |row| values.value(row)),
            ColumnData::Date(days) => walk.each(&[], |row| days[row].saturating_sub(EPOCH_DAYS).to_be_bytes()),
            ColumnData::Timestamp(micros) | ColumnData::TimestampTz(micros) => {
                walk.each(&[], |row| micros[row].saturating_sub(EPOCH_MICROS).to_be_bytes());
            }
        }
    }
}

/// Takes the values of a column in order. Each comes with its index among them, and in two parts.
trait Visitor {
    fn value(&mut self, index: usize, head: &[u8], tail: &[u8]);
    fn null(&mut self, index: usize);
}

struct ColumnWalker<'a, V> {
    nulls: Option<&'a NullBuffer>,
    range: Range<usize>,
    visitor: &'a mut V,
}

impl<V: Visitor> ColumnWalker<'_, V> {
    #[inline]
    fn each<B: AsRef<[u8]>>(&mut self, head: &[u8], value: impl Fn(usize) -> B) {
        let rows = self.range.clone().enumerate();
        match self.nulls.filter(|nulls| nulls.null_count() > 0) {
            None => {
                for (index, row) in rows {
                    self.visitor.value(index, head, value(row).as_ref());
                }
            }
            Some(nulls) => {
                for (index, row) in rows {
                    if nulls.is_null(row) {
                        self.visitor.null(index);
                    } else {
                        self.visitor.value(index, head, value(row).as_ref());
                    }
                }
            }
        }
    }
}

/// Adds up the bytes of each row's values, without their lengths.
struct RowSizes<'a>(&'a mut [usize]);

impl Visitor for RowSizes<'_> {
    #[inline]
    fn value(&mut self, index: usize, head: &[u8], tail: &[u8]) {
        self.0[index] += head.len() + tail.len();
    }

    fn null(&mut self, _: usize) {}
}

/// Writes each value, after its length, where its row has got to.
struct Scatter<'a> {
    out: &'a mut [u8],
    ends: &'a mut [usize],
}

impl Visitor for Scatter<'_> {
    #[inline]
    fn value(&mut self, index: usize, head: &[u8], tail: &[u8]) {
        let size = head.len() + tail.len();
        let (length, value) = self.out[self.ends[index]..][..LENGTH_BYTES + size].split_at_mut(LENGTH_BYTES);
        length.copy_from_slice(&(size as i32).to_be_bytes());
        value[..head.len()].copy_from_slice(head);
        value[head.len()..].copy_from_slice(tail);
        self.ends[index] += LENGTH_BYTES + size;
    }

    fn null(&mut self, index: usize) {
        self.out[self.ends[index]..][..LENGTH_BYTES].copy_from_slice(&NULL);
        self.ends[index] += LENGTH_BYTES;
    }
}

/// Appends each value, after its length.
impl Visitor for BytesMut {
    #[inline]
    fn value(&mut self, _: usize, head: &[u8], tail: &[u8]) {
        self.extend_from_slice(&((head.len() + tail.len()) as i32).to_be_bytes());
        self.extend_from_slice(head);
        self.extend_from_slice(tail);
    }

    fn null(&mut self, _: usize) {
        self.extend_from_slice(&NULL);
    }
}

/// Four words of header, and digits in base 10000 that are aligned on the decimal point.
struct Numeric {
    /// A buffer that is filled from its end, back to `start`.
    words: [[u8; 2]; 16],
    start: usize,
}

impl Numeric {
    fn new(value: i128, scale: u8) -> Self {
        let mut numeric = Self { words: [[0; 2]; 16], start: 16 };
        let mut count = 0;
        let mut rest = value.unsigned_abs();
        let mut base = if scale.is_multiple_of(4) { 10_000 } else { 10_u16.pow(u32::from(scale % 4)) };
        while rest > 0 {
            // Dividing 128 bits is many times slower.
            let above =
                u64::try_from(rest).map_or_else(|_| rest / u128::from(base), |rest| (rest / u64::from(base)).into());
            numeric.prepend((rest - above * u128::from(base)) as i16 * (10_000 / base) as i16);
            count += 1;
            rest = above;
            base = 10_000;
        }
        let weight = count - i16::from(scale.div_ceil(4)) - 1;
        let sign = if value < 0 { 0x4000 } else { 0 };
        for word in [scale.into(), sign, weight, count] {
            numeric.prepend(word);
        }
        numeric
    }

    fn prepend(&mut self, word: i16) {
        self.start -= 1;
        self.words[self.start] = word.to_be_bytes();
    }
}

impl AsRef<[u8]> for Numeric {
    fn as_ref(&self) -> &[u8] {
        self.words[self.start..].as_flattened()
    }
}

/// Writes rows for `COPY`.
pub struct CopyEncoder<'a>(Vec<Encoder<'a>>);

impl<'a> CopyEncoder<'a> {
    /// `None` unless every column can be written in its own type.
    pub fn new(rows: &'a TableRows) -> Option<Self> {
        rows.columns.iter().map(Encoder::exact).collect::<Option<_>>().map(Self)
    }

    /// Goes through the rows column by column: once to learn where each row starts, and once to fill them in.
    pub fn encode(&self, range: Range<usize>) -> Vec<u8> {
        let count = (self.0.len() as i16).to_be_bytes();
        let mut sizes = vec![count.len() + self.0.len() * LENGTH_BYTES; range.len()];
        for encoder in &self.0 {
            encoder.visit(range.clone(), &mut RowSizes(&mut sizes));
        }
        let mut out = vec![0; sizes.iter().sum()];
        let mut ends = Vec::with_capacity(sizes.len());
        let mut start = 0;
        for size in sizes {
            out[start..start + count.len()].copy_from_slice(&count);
            ends.push(start + count.len());
            start += size;
        }
        let mut scatter = Scatter { out: &mut out, ends: &mut ends };
        for encoder in &self.0 {
            encoder.visit(range.clone(), &mut scatter);
        }
        out
    }
}

/// Some values of one column, as a parameter that is an array.
#[derive(Debug)]
pub struct Parameter<'a> {
    pub encoder: Encoder<'a>,
    pub range: Range<usize>,
}

impl Parameter<'_> {
    pub fn array_type(&self) -> Type {
        self.encoder.types().1
    }

    pub fn element_type(&self) -> Type {
        self.encoder.types().0
    }
}

impl ToSql for Parameter<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        let dimensions = 1;
        let may_have_nulls = 1;
        let length = u32::try_from(self.range.len())?;
        let first_index = 1;
        for word in [dimensions, may_have_nulls, self.element_type().oid(), length, first_index] {
            out.put_u32(word);
        }
        self.encoder.visit(self.range.clone(), out);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
