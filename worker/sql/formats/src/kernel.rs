//! The loops over rows that the formats share. A function has its data in its first argument, and then constants.

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use lockstep_sql_types::{Call, Column, Context, KernelError, types};

use crate::builder::Builder;

/// The types of a call's arguments, with the first cast to `data`.
pub(crate) fn bound_arguments(call: &Call, data: DataType) -> Vec<DataType> {
    [data].into_iter().chain(call.data_types().into_iter().skip(1)).collect()
}

/// Checks that the first `count` arguments are strings. Spark casts no other type to one for these functions.
pub(crate) fn expect_strings(call: &Call, count: usize) -> Result<(), KernelError> {
    let refuse = |index: usize| match call.data_type(index) {
        DataType::Utf8 | DataType::Null => Ok(()),
        _ => Err(call.mismatch_with_advice(index, "STRING", "write CAST(... AS STRING)")),
    };
    (0..count).try_for_each(refuse)
}

/// The first argument, with a value for each row.
pub(crate) fn first_column(columns: &[Column], context: &Context) -> Result<ArrayRef, KernelError> {
    let column = columns.first().ok_or_else(|| "a function was given no argument".to_owned())?;
    Ok(column.expand(context.rows)?)
}

/// A column of what `write` appends for each row of `values` that is not null.
pub(crate) fn write_bytes(
    values: &ArrayRef,
    returns: &DataType,
    context: &mut Context,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<(), String>,
) -> Result<ArrayRef, KernelError> {
    let mut out = Builder::new(returns, values.len())?;
    let nulls = values.logical_nulls();
    for row in 0..values.len() {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            out.push_null();
        } else if let Err(message) = out.push_written(|bytes| write(row, bytes)) {
            context.fail(row, message);
            out.push_null();
        }
    }
    Ok(out.finish()?)
}

/// As [`write_bytes`], for text. `write` gets an empty buffer.
pub(crate) fn write_texts(
    values: &ArrayRef,
    context: &mut Context,
    mut write: impl FnMut(usize, &mut String) -> Result<(), String>,
) -> Result<ArrayRef, KernelError> {
    let mut text = String::new();
    write_bytes(values, &types::STRING, context, |row, bytes| {
        text.clear();
        write(row, &mut text).map(|()| bytes.extend_from_slice(text.as_bytes()))
    })
}
