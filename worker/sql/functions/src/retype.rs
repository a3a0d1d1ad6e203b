//! Lets one row function serve several types that are stored alike, such as decimals of any scale.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, make_array};
use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Input, KernelError, Output, cast, types};

/// A decimal's unscaled value. The binder gives the real type, with [`Retype`].
pub struct Unscaled;

impl Input for Unscaled {
    type Reader<'a> = (&'a Decimal128Array, bool);
    type Value<'a> = i128;

    fn data_type() -> DataType {
        types::decimal(38, 0)
    }

    fn reader<'a>(arrays: &[(&'a dyn Array, bool)]) -> Option<Self::Reader<'a>> {
        arrays.first().and_then(|&(array, constant)| Some((array.as_primitive_opt()?, constant)))
    }

    fn read<'a>(&(array, constant): &Self::Reader<'a>, row: usize) -> Option<Self::Value<'a>> {
        let index = if constant { 0 } else { row };
        array.is_valid(index).then(|| array.value(index))
    }
}

impl Output for Unscaled {
    type Owned = i128;

    fn returns() -> DataType {
        Self::data_type()
    }

    fn collect(values: impl Iterator<Item = Option<i128>>) -> Result<ArrayRef, KernelError> {
        Ok(Arc::new(values.collect::<Decimal128Array>()))
    }
}

pub trait Retype {
    /// Has an argument cast to another type that its marker can read.
    fn with_argument_type(self, index: usize, data_type: DataType) -> Self;
    /// Gives the result another type with the same storage.
    fn with_return_type(self, data_type: DataType) -> Self;
    /// Casts the result.
    fn cast_to(self, data_type: DataType) -> Self;
    /// As [`Retype::cast_to`], where a `BIGINT` result that does not fit a narrower integer is an arithmetic overflow.
    fn narrow_to(self, data_type: DataType) -> Self;
}

impl Retype for Bound {
    fn with_argument_type(mut self, index: usize, data_type: DataType) -> Self {
        if let Some(argument) = self.arguments.get_mut(index) {
            *argument = data_type;
        }
        self
    }

    fn with_return_type(self, data_type: DataType) -> Self {
        Bound::new(self.arguments, data_type.clone(), move |columns, context| {
            relabel(&(self.kernel)(columns, context)?, &data_type)
        })
    }

    fn cast_to(self, data_type: DataType) -> Self {
        if self.returns == data_type {
            return self;
        }
        Bound::new(self.arguments, data_type.clone(), move |columns, context| {
            cast::cast(&(self.kernel)(columns, context)?, &data_type, context)
        })
    }

    fn narrow_to(self, data_type: DataType) -> Self {
        if self.returns == data_type || !types::is_integral(&data_type) {
            return self.cast_to(data_type);
        }
        Bound::new(self.arguments, data_type.clone(), move |columns, context| {
            cast::narrow_result(&(self.kernel)(columns, context)?, &data_type, context)
        })
    }
}

/// The same bytes under another type.
pub fn relabel(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef, KernelError> {
    Ok(make_array(array.to_data().into_builder().data_type(data_type.clone()).build()?))
}
