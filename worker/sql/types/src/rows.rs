//! Turns a closure over one row into a bound call, with the checks of the arguments and Spark's handling of nulls.
//!
//! Arguments are described by a tuple of markers, such as `(Str, i32, Optional<i32>)`. A null in any argument makes
//! the result null without calling the closure, unless the argument is [`Nullable`].

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, GenericByteArray, GenericByteBuilder, ListArray,
    PrimitiveArray, StringArray, StringBuilder,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{self as arrow_types, ByteArrayType, DataType};

use crate::{Bound, Call, Column, Context, KernelError, types};

/// A row's value, `None` for null, or why the row fails.
pub type RowResult<T> = Result<Option<T>, String>;

/// `STRING`: read as `&str`, returned as `String`.
pub struct Str;
/// `BINARY`: read as `&[u8]`, returned as `Vec<u8>`.
pub struct Bytes;
/// `DATE`, as `i32` days since 1970.
pub struct Date;
/// `TIMESTAMP`, as `i64` microseconds since 1970.
pub struct Timestamp;
/// `TIMESTAMP_NTZ`, as `i64` microseconds since 1970.
pub struct TimestampNtz;
/// A day-time interval, as `i64` microseconds.
pub struct DayTime;
/// A year-month interval, as `i32` months.
pub struct YearMonth;
/// `ARRAY<T>`, read and returned as `Vec<Option<_>>`.
pub struct ListOf<T>(PhantomData<T>);
/// An argument whose null reaches the closure, as `None`.
pub struct Nullable<T>(PhantomData<T>);
/// A trailing argument that may be left out, which the closure sees as `None`. A null still makes the result null.
pub struct Optional<T>(PhantomData<T>);
/// All remaining arguments, as `Vec<Option<_>>`.
pub struct Rest<T>(PhantomData<T>);

/// A marker for one argument.
pub trait Input: 'static {
    /// The column, downcast once per batch.
    type Reader<'a>;
    /// The type of the row closure's input.
    type Value<'a>;
    /// The least and the most arguments that this stands for.
    const COUNT: (usize, usize) = (1, 1);
    /// The type that the argument is cast to.
    fn data_type() -> DataType;
    /// Downcasts the first of `arrays`, each of which comes with whether it is a constant.
    fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>>;
    /// A row's value, or `None` if the result is null.
    fn read<'a>(reader: &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>>;
}

/// A marker for a result.
pub trait Output: 'static {
    /// The type of the row closure's result.
    type Owned;
    /// The type of the result.
    fn returns() -> DataType;
    /// Builds the column.
    fn collect(values: impl Iterator<Item = Option<Self::Owned>>) -> Result<ArrayRef, KernelError>;
}

macro_rules! leaf {
    ($marker:ty, $array:ty, $value:ty, $owned:ty, $data_type:expr, $collect:expr) => {
        impl Input for $marker {
            type Reader<'a> = (&'a $array, bool);
            type Value<'a> = $value;
            fn data_type() -> DataType {
                $data_type
            }
            fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>> {
                let (array, constant) = *arrays.first()?;
                Some((array.as_any().downcast_ref()?, constant))
            }
            #[inline]
            fn read<'a>(reader: &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>> {
                let index = if reader.1 { 0 } else { row };
                reader.0.is_valid(index).then(|| reader.0.value(index))
            }
        }

        impl Output for $marker {
            type Owned = $owned;
            fn returns() -> DataType {
                $data_type
            }
            fn collect(values: impl Iterator<Item = Option<Self::Owned>>) -> Result<ArrayRef, KernelError> {
                let array: Result<$array, KernelError> = $collect(values);
                Ok(Arc::new(array?))
            }
        }
    };
}

macro_rules! primitive {
    ($marker:ty, $arrow:ident, $native:ty, $data_type:expr) => {
        leaf!($marker, PrimitiveArray<arrow_types::$arrow>, $native, $native, $data_type, |values| Ok(
            PrimitiveArray::from_iter(values).with_data_type($data_type)
        ));
    };
}

/// Arrow's offsets are 32 bits wide, and its builders panic past them.
fn check_bytes(bytes: usize) -> Result<(), KernelError> {
    if bytes > i32::MAX as usize {
        return Err(arrow::error::ArrowError::OffsetOverflowError(bytes).into());
    }
    Ok(())
}

fn collect_bytes<T: ByteArrayType>(
    values: impl Iterator<Item = Option<impl AsRef<T::Native> + AsRef<[u8]>>>,
) -> Result<GenericByteArray<T>, KernelError> {
    let mut builder = GenericByteBuilder::<T>::with_capacity(values.size_hint().0, 0);
    for value in values {
        check_bytes(
            builder.values_slice().len() + value.as_ref().map_or(0, |value| AsRef::<[u8]>::as_ref(value).len()),
        )?;
        builder.append_option(value);
    }
    Ok(builder.finish())
}

leaf!(Str, StringArray, &'a str, String, types::STRING, collect_bytes);
leaf!(Bytes, BinaryArray, &'a [u8], Vec<u8>, types::BINARY, collect_bytes);
leaf!(bool, BooleanArray, bool, bool, types::BOOLEAN, |values| Ok(BooleanArray::from_iter(values)));
primitive!(i8, Int8Type, i8, types::TINYINT);
primitive!(i16, Int16Type, i16, types::SMALLINT);
primitive!(i32, Int32Type, i32, types::INT);
primitive!(i64, Int64Type, i64, types::BIGINT);
primitive!(f32, Float32Type, f32, types::FLOAT);
primitive!(f64, Float64Type, f64, types::DOUBLE);
primitive!(Date, Date32Type, i32, types::DATE);
primitive!(Timestamp, TimestampMicrosecondType, i64, types::timestamp());
primitive!(TimestampNtz, TimestampMicrosecondType, i64, types::TIMESTAMP_NTZ);
primitive!(DayTime, DurationMicrosecondType, i64, types::DAY_TIME);
primitive!(YearMonth, IntervalYearMonthType, i32, types::YEAR_MONTH);

impl<T: Input> Input for ListOf<T> {
    type Reader<'a> = (&'a ListArray, bool, T::Reader<'a>);
    type Value<'a> = Vec<Option<T::Value<'a>>>;
    fn data_type() -> DataType {
        types::array(T::data_type())
    }
    fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>> {
        let (array, constant) = *arrays.first()?;
        let list = array.as_list_opt::<i32>()?;
        Some((list, constant, T::reader(&[(list.values().as_ref(), false)])?))
    }
    fn read<'a>((list, constant, elements): &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>> {
        let index = if *constant { 0 } else { row };
        let range = list.value_offsets()[index] as usize..list.value_offsets()[index + 1] as usize;
        list.is_valid(index).then(|| range.map(|element| T::read(elements, element)).collect())
    }
}

impl<T: Output> Output for ListOf<T> {
    type Owned = Vec<Option<T::Owned>>;
    fn returns() -> DataType {
        types::array(T::returns())
    }
    fn collect(values: impl Iterator<Item = Option<Self::Owned>>) -> Result<ArrayRef, KernelError> {
        let mut lengths = Vec::new();
        let mut valid = Vec::new();
        let elements = T::collect(values.flat_map(|list| {
            valid.push(list.is_some());
            let list = list.unwrap_or_default();
            lengths.push(list.len());
            list
        }))?;
        Ok(types::list_array(OffsetBuffer::from_lengths(lengths), elements, Some(NullBuffer::from(valid)))?)
    }
}

impl<T: Input> Input for Nullable<T> {
    type Reader<'a> = T::Reader<'a>;
    type Value<'a> = Option<T::Value<'a>>;
    const COUNT: (usize, usize) = T::COUNT;
    fn data_type() -> DataType {
        T::data_type()
    }
    fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>> {
        T::reader(arrays)
    }
    fn read<'a>(reader: &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>> {
        Some(T::read(reader, row))
    }
}

impl<T: Input> Input for Optional<T> {
    type Reader<'a> = Option<T::Reader<'a>>;
    type Value<'a> = Option<T::Value<'a>>;
    const COUNT: (usize, usize) = (0, 1);
    fn data_type() -> DataType {
        T::data_type()
    }
    fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>> {
        if arrays.is_empty() { Some(None) } else { T::reader(arrays).map(Some) }
    }
    fn read<'a>(reader: &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>> {
        match reader {
            Some(reader) => T::read(reader, row).map(Some),
            None => Some(None),
        }
    }
}

impl<T: Input> Input for Rest<T> {
    type Reader<'a> = Vec<T::Reader<'a>>;
    type Value<'a> = Vec<Option<T::Value<'a>>>;
    const COUNT: (usize, usize) = (0, usize::MAX);
    fn data_type() -> DataType {
        T::data_type()
    }
    fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>> {
        arrays.chunks(1).map(T::reader).collect()
    }
    fn read<'a>(readers: &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>> {
        Some(readers.iter().map(|reader| T::read(reader, row)).collect())
    }
}

/// A tuple of one to seven [`Input`] markers. One argument is written `(Str,)`.
pub trait Inputs: 'static {
    /// The columns, downcast once per batch.
    type Readers<'a>;
    /// The type of the row closure's input.
    type Values<'a>;
    /// The type of each marker, with its [`Input::COUNT`].
    fn parameters() -> Vec<(DataType, (usize, usize))>;
    /// Downcasts the columns.
    fn readers<'a>(columns: &'a [Column]) -> Result<Self::Readers<'a>, KernelError>;
    /// A row's values, or `None` if the result is null.
    fn read<'a>(readers: &Self::Readers<'a>, row: usize) -> Option<Self::Values<'a>>;
}

macro_rules! tuple {
    ($($marker:ident $index:tt),+) => {
        impl<$($marker: Input),+> Inputs for ($($marker,)+) {
            type Readers<'a> = ($($marker::Reader<'a>,)+);
            type Values<'a> = ($($marker::Value<'a>,)+);
            fn parameters() -> Vec<(DataType, (usize, usize))> {
                vec![$(($marker::data_type(), $marker::COUNT)),+]
            }
            fn readers<'a>(columns: &'a [Column]) -> Result<Self::Readers<'a>, KernelError> {
                let arrays = borrow(columns);
                Ok(($($marker::reader(arrays.get($index..).unwrap_or_default()).ok_or_else(unexpected_type)?,)+))
            }
            #[inline]
            fn read<'a>(readers: &Self::Readers<'a>, row: usize) -> Option<Self::Values<'a>> {
                Some(($($marker::read(&readers.$index, row)?,)+))
            }
        }
    };
}

tuple!(A 0);
tuple!(A 0, B 1);
tuple!(A 0, B 1, C 2);
tuple!(A 0, B 1, C 2, D 3);
tuple!(A 0, B 1, C 2, D 3, E 4);
tuple!(A 0, B 1, C 2, D 3, E 4, F 5);
tuple!(A 0, B 1, C 2, D 3, E 4, F 5, G 6);

fn borrow(columns: &[Column]) -> Vec<(&dyn Array, bool)> {
    columns.iter().map(|column| (column.array.as_ref(), column.constant)).collect()
}

fn unexpected_type() -> KernelError {
    KernelError::Failed("a function was given a column of another type than it was bound to".to_owned())
}

impl Context {
    /// Builds a column by calling `compute` for each row, and reports the rows that fail.
    pub fn collect<R: Output>(
        &mut self,
        mut compute: impl FnMut(usize) -> RowResult<R::Owned>,
    ) -> Result<ArrayRef, KernelError> {
        R::collect((0..self.rows).map(|row| self.report(row, compute(row))))
    }

    /// A row's value, or null after reporting its failure.
    #[inline]
    pub fn report<T>(&mut self, row: usize, result: RowResult<T>) -> Option<T> {
        result.unwrap_or_else(|message| {
            self.fail(row, message);
            None
        })
    }

    /// Runs a closure on each row of `columns`, for a kernel that keeps state within a batch.
    pub fn map<A: Inputs, R: Output>(
        &mut self,
        columns: &[Column],
        mut compute: impl FnMut(A::Values<'_>) -> RowResult<R::Owned>,
    ) -> Result<ArrayRef, KernelError> {
        let readers = A::readers(columns)?;
        self.collect::<R>(|row| A::read(&readers, row).map_or(Ok(None), &mut compute))
    }
}

impl Call {
    /// Checks the number and types of the arguments against markers, and returns the types to cast them to.
    pub fn expect<A: Inputs>(&self) -> Result<Vec<DataType>, KernelError> {
        self.expect_parameters(&A::parameters())
    }

    fn expect_parameters(&self, parameters: &[(DataType, (usize, usize))]) -> Result<Vec<DataType>, KernelError> {
        let least = parameters.iter().map(|(_, count)| count.0).sum();
        let most = parameters.iter().fold(0_usize, |most, (_, count)| most.saturating_add(count.1));
        self.expect_count(least..=most)?;
        let wanted = parameters.iter().flat_map(|(data_type, count)| std::iter::repeat_n(data_type, count.1));
        let check = |(index, wanted): (usize, &DataType)| self.expect_type(index, wanted).map(|()| wanted.clone());
        wanted.take(self.arguments.len()).enumerate().map(check).collect()
    }

    /// Binds a function of one row.
    pub fn rows<A: Inputs, R: Output>(
        &self,
        compute: impl Fn(A::Values<'_>) -> RowResult<R::Owned> + Send + Sync + 'static,
    ) -> Result<Bound, KernelError> {
        Ok(Bound::new(self.expect::<A>()?, R::returns(), move |columns, context| {
            context.map::<A, R>(columns, &compute)
        }))
    }

    /// Binds a function of one row that writes a string into an empty buffer, with no allocation per row. It returns
    /// `Ok(false)` for null.
    pub fn text<A: Inputs>(
        &self,
        write: impl Fn(A::Values<'_>, &mut String) -> Result<bool, String> + Send + Sync + 'static,
    ) -> Result<Bound, KernelError> {
        Ok(Bound::new(self.expect::<A>()?, types::STRING, move |columns, context| {
            let readers = A::readers(columns)?;
            let mut builder = StringBuilder::with_capacity(context.rows, 0);
            let mut buffer = String::new();
            for row in 0..context.rows {
                buffer.clear();
                let written = A::read(&readers, row).map_or(Ok(false), |values| write(values, &mut buffer));
                check_bytes(builder.values_slice().len() + buffer.len())?;
                context.check_result_size(builder.values_slice().len())?;
                builder.append_option(context.report(row, written.map(|valid| valid.then_some(&buffer))));
            }
            Ok(Arc::new(builder.finish()))
        }))
    }
}
