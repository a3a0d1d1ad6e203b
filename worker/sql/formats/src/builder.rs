//! A builder for Arrow arrays of any Spark type, from which rows can be taken out again.
//!
//! The decoders write each value as they meet it, and learn only later whether its record is whole. Arrow's own
//! builders cannot take a value back.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayData, AsArray};
use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, ListArray, MapArray, NullArray, StringArray, StructArray, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

/// The values of a column, by how they are stored. A null row holds a zero, or an empty range.
pub(crate) enum Values {
    Null,
    Boolean(Vec<bool>),
    I8(Vec<i8>),
    I16(Vec<i16>),
    I32(Vec<i32>),
    I64(Vec<i64>),
    I128(Vec<i128>),
    F32(Vec<f32>),
    F64(Vec<f64>),
    Bytes {
        offsets: Vec<usize>,
        data: Vec<u8>,
    },
    /// A list, or a map, whose items are structs of a key and a value.
    List {
        offsets: Vec<usize>,
        items: Box<Builder>,
    },
    Struct(Vec<Builder>),
}

/// One column under construction.
///
/// Each `push` is for the storage that the column's type has. A decoder is compiled from the same type as its column,
/// so they agree; if they did not, [`Builder::finish`] would find too few values and fail.
pub(crate) struct Builder {
    data_type: DataType,
    valid: Vec<bool>,
    values: Values,
}

macro_rules! push_methods {
    ($($method:ident($native:ty) => $variant:ident,)*) => {$(
        #[inline]
        pub(crate) fn $method(&mut self, value: $native) {
            if let Values::$variant(values) = &mut self.values {
                values.push(value);
            }
            self.valid.push(true);
        }
    )*};
}

/// Runs `$flat` on the vector of a column that has just one, and matches any other column against the given arms.
macro_rules! match_values {
    ($values:expr, $vector:ident => $flat:expr, $($pattern:pat => $arm:expr,)*) => {
        match $values {
            Values::I8($vector) => $flat,
            Values::I16($vector) => $flat,
            Values::I32($vector) => $flat,
            Values::I64($vector) => $flat,
            Values::I128($vector) => $flat,
            Values::F32($vector) => $flat,
            Values::F64($vector) => $flat,
            $($pattern => $arm,)*
        }
    };
}

impl Builder {
    pub(crate) fn new(data_type: &DataType, rows: usize) -> Result<Self, ArrowError> {
        let offsets = || {
            let mut offsets = Vec::with_capacity(rows + 1);
            offsets.push(0);
            offsets
        };
        let values = match data_type {
            DataType::Null => Values::Null,
            DataType::Boolean => Values::Boolean(Vec::with_capacity(rows)),
            DataType::Int8 => Values::I8(Vec::with_capacity(rows)),
            DataType::Int16 => Values::I16(Vec::with_capacity(rows)),
            DataType::Int32 | DataType::Date32 => Values::I32(Vec::with_capacity(rows)),
            DataType::Int64 | DataType::Timestamp(..) | DataType::Duration(_) => Values::I64(Vec::with_capacity(rows)),
            DataType::Decimal128(..) => Values::I128(Vec::with_capacity(rows)),
            DataType::Float32 => Values::F32(Vec::with_capacity(rows)),
            DataType::Float64 => Values::F64(Vec::with_capacity(rows)),
            DataType::Utf8 | DataType::Binary => Values::Bytes { offsets: offsets(), data: Vec::new() },
            DataType::List(item) | DataType::Map(item, _) => {
                Values::List { offsets: offsets(), items: Box::new(Self::new(item.data_type(), 0)?) }
            }
            DataType::Struct(fields) => {
                Values::Struct(fields.iter().map(|field| Self::new(field.data_type(), rows)).collect::<Result<_, _>>()?)
            }
            other => return Err(ArrowError::NotYetImplemented(format!("values of type {other} cannot be decoded"))),
        };
        Ok(Self { data_type: data_type.clone(), valid: Vec::with_capacity(rows), values })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.valid.len()
    }

    push_methods! {
        push_bool(bool) => Boolean,
        push_i8(i8) => I8,
        push_i16(i16) => I16,
        push_i32(i32) => I32,
        push_i64(i64) => I64,
        push_i128(i128) => I128,
        push_f32(f32) => F32,
        push_f64(f64) => F64,
    }

    #[inline(always)]
    pub(crate) fn push_bytes(&mut self, value: &[u8]) {
        if let Values::Bytes { offsets, data } = &mut self.values {
            data.extend_from_slice(value);
            offsets.push(data.len());
        }
        self.valid.push(true);
    }

    /// Pushes the string or binary value that `write` appends, or nothing if it fails.
    pub(crate) fn push_written<E>(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) -> Result<(), E> {
        if let Values::Bytes { offsets, data } = &mut self.values {
            let start = data.len();
            write(data).inspect_err(|_| data.truncate(start))?;
            offsets.push(data.len());
        }
        self.valid.push(true);
        Ok(())
    }

    pub(crate) fn push_null(&mut self) {
        self.close(false);
    }

    /// The fields of a struct, or the one column of items of a list or map. Push to them, then call
    /// [`Builder::close_row`] to keep what was pushed, or [`Builder::truncate`] to drop it.
    #[inline]
    pub(crate) fn children(&mut self) -> &mut [Builder] {
        match &mut self.values {
            Values::Struct(fields) => fields,
            Values::List { items, .. } => std::slice::from_mut(items),
            _ => &mut [],
        }
    }

    /// The child at `index`, which the decoder took from this column's own type.
    #[inline]
    pub(crate) fn child(&mut self, index: usize) -> &mut Builder {
        &mut self.children()[index]
    }

    /// Ends a struct, list or map. The fields of a struct that were given no value are null.
    #[inline]
    pub(crate) fn close_row(&mut self) {
        self.close(true);
    }

    fn close(&mut self, valid: bool) {
        let row = self.len();
        self.valid.push(valid);
        match_values!(&mut self.values,
            values => values.push(Default::default()),
            Values::Null => {},
            Values::Boolean(values) => values.push(false),
            Values::Bytes { offsets, data } => offsets.push(data.len()),
            Values::List { offsets, items } => offsets.push(items.len()),
            Values::Struct(fields) => fields.iter_mut().filter(|field| field.len() == row).for_each(Self::push_null),
        );
    }

    /// Keeps the first `rows` rows, and drops all else, including the parts of a row that was not closed.
    pub(crate) fn truncate(&mut self, rows: usize) {
        self.valid.truncate(rows);
        let cut = |offsets: &mut Vec<usize>| {
            offsets.truncate(rows + 1);
            offsets.last().copied().unwrap_or(0)
        };
        match_values!(&mut self.values,
            values => values.truncate(rows),
            Values::Null => {},
            Values::Boolean(values) => values.truncate(rows),
            Values::Bytes { offsets, data } => data.truncate(cut(offsets)),
            Values::List { offsets, items } => items.truncate(cut(offsets)),
            Values::Struct(fields) => fields.iter_mut().for_each(|field| field.truncate(rows)),
        );
    }

    /// Takes out closed rows. It costs as much as the rows after them.
    pub(crate) fn remove(&mut self, rows: Range<usize>) {
        self.valid.drain(rows.clone());
        let cut = |offsets: &mut Vec<usize>| {
            let removed = offsets[rows.start]..offsets[rows.end];
            offsets.drain(rows.start + 1..=rows.end);
            for offset in offsets[rows.start + 1..].iter_mut() {
                *offset -= removed.len();
            }
            removed
        };
        match_values!(&mut self.values,
            values => drop(values.drain(rows.clone())),
            Values::Null => {},
            Values::Boolean(values) => drop(values.drain(rows.clone())),
            Values::Bytes { offsets, data } => drop(data.drain(cut(offsets))),
            Values::List { offsets, items } => items.remove(cut(offsets)),
            Values::Struct(fields) => fields.iter_mut().for_each(|field| field.remove(rows.clone())),
        );
    }

    pub(crate) fn finish(self) -> Result<ArrayRef, ArrowError> {
        let Self { data_type, valid, values } = self;
        let rows = valid.len();
        let nulls = valid.contains(&false).then(|| NullBuffer::new(pack(&valid)));
        Ok(match_values!(values,
            values => {
                let data = ArrayData::builder(data_type).len(rows).nulls(nulls);
                make_array(data.add_buffer(Buffer::from_vec(values)).build()?)
            },
            Values::Null => Arc::new(NullArray::new(rows)),
            Values::Boolean(values) => Arc::new(BooleanArray::new(pack(&values), nulls)),
            Values::Bytes { offsets, data } => match data_type {
                DataType::Utf8 => Arc::new(StringArray::try_new(narrow(&offsets)?, Buffer::from_vec(data), nulls)?),
                _ => Arc::new(BinaryArray::try_new(narrow(&offsets)?, Buffer::from_vec(data), nulls)?),
            },
            Values::List { offsets, items } => match (data_type, narrow(&offsets)?, items.finish()?) {
                (DataType::Map(entry, sorted), offsets, entries) => {
                    Arc::new(MapArray::try_new(entry, offsets, entries.as_struct().clone(), nulls, sorted)?)
                }
                (DataType::List(item), offsets, items) => Arc::new(ListArray::try_new(item, offsets, items, nulls)?),
                (other, ..) => return Err(ArrowError::SchemaError(format!("{other} is not a list"))),
            },
            Values::Struct(columns) => {
                let DataType::Struct(fields) = data_type else {
                    return Err(ArrowError::SchemaError(format!("{data_type} is not a struct")));
                };
                let columns = columns.into_iter().map(Self::finish).collect::<Result<_, _>>()?;
                Arc::new(StructArray::try_new_with_length(fields, columns, nulls, rows)?)
            },
        ))
    }
}

fn pack(bits: &[bool]) -> BooleanBuffer {
    BooleanBuffer::collect_bool(bits.len(), |index| bits[index])
}

fn narrow(offsets: &[usize]) -> Result<OffsetBuffer<i32>, ArrowError> {
    let total = offsets.last().copied().unwrap_or(0);
    if i32::try_from(total).is_err() {
        return Err(ArrowError::OffsetOverflowError(total));
    }
    Ok(OffsetBuffer::new(offsets.iter().map(|&offset| offset as i32).collect()))
}
