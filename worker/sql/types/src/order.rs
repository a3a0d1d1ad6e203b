//! Spark's equality and order: NaN equals itself and is above every number, the two zeros are equal, and nulls inside
//! arrays and structs come first and equal each other.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, DynComparator, make_comparator};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, Rows, SortField};

use crate::types;

/// Compares a row of `left` with a row of `right`, nulls first. Both are of one orderable type.
pub fn comparator(left: &ArrayRef, right: &ArrayRef) -> Result<DynComparator, ArrowError> {
    if left.data_type().is_null() {
        return Ok(Box::new(|_, _| std::cmp::Ordering::Equal));
    }
    make_comparator(&normalise(left)?, &normalise(right)?, SortOptions { descending: false, nulls_first: true })
}

/// Encodes each value as bytes that hash, compare and sort as Spark's values do. The bytes (`row.data()`) of two
/// arrays of one type may be compared with each other.
pub fn keys(array: &ArrayRef) -> Result<Rows, ArrowError> {
    RowConverter::new(vec![SortField::new(array.data_type().clone())])?.convert_columns(&[normalise(array)?])
}

/// Whether [`normalise`] can change values of this type.
pub fn holds_floats(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(element) => holds_floats(element.data_type()),
        DataType::Struct(fields) => fields.iter().any(|field| holds_floats(field.data_type())),
        other => other.is_floating(),
    }
}

/// Gives each NaN and each zero one bit pattern, after which Arrow's order is Spark's.
pub fn normalise(array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    match array.data_type() {
        data_type if !holds_floats(data_type) => Ok(array.clone()),
        DataType::Float32 => {
            let floats = array.as_primitive::<Float32Type>();
            Ok(Arc::new(floats.unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 })))
        }
        DataType::Float64 => {
            let floats = array.as_primitive::<Float64Type>();
            Ok(Arc::new(floats.unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 })))
        }
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            types::list_array(list.offsets().clone(), normalise(list.values())?, list.nulls().cloned())
        }
        DataType::Struct(fields) => {
            let columns = array.as_struct().columns().iter().map(normalise).collect::<Result<Vec<_>, _>>()?;
            types::struct_array(
                fields.iter().map(|field| field.name()).zip(columns),
                array.nulls().cloned(),
                array.len(),
            )
        }
        _ => Ok(array.clone()),
    }
}
