//! `CAST` under Spark's ANSI rules: a value that does not fit its new type fails its row.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, Decimal128Array, StringArray, StringBuilder, new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{self, CastOptions};
use arrow::datatypes::{DataType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimestampMicrosecondType};
use chrono_tz::Tz;

use crate::interval::{self, IntervalSpan};
use crate::time::{self, MICROS_PER_DAY, MICROS_PER_SECOND, Zone};
use crate::{Context, Date, DayTime, KernelError, Output, Timestamp, TimestampNtz, YearMonth, decimal, text, types};

type CastResult = Result<ArrayRef, KernelError>;

/// Whether `CAST` converts between these types.
pub fn can_cast(from: &DataType, to: &DataType) -> bool {
    if let (Some(from), Some(to)) = (types::entry_of(from), types::entry_of(to)) {
        return can_cast(from.0, to.0) && can_cast(from.1, to.1);
    }
    let counts = |data_type: &DataType| data_type.is_numeric() || *data_type == types::BOOLEAN;
    match (from, to) {
        _ if from == to => true,
        (DataType::Null, _) | (_, DataType::Utf8) => true,
        (DataType::Utf8, _) => !to.is_nested() && !to.is_null(),
        (DataType::List(from), DataType::List(to)) => can_cast(from.data_type(), to.data_type()),
        (DataType::Struct(from), DataType::Struct(to)) => {
            from.len() == to.len() && from.iter().zip(to).all(|(from, to)| can_cast(from.data_type(), to.data_type()))
        }
        (DataType::Timestamp(_, Some(_)), other) | (other, DataType::Timestamp(_, Some(_))) if other.is_numeric() => {
            true
        }
        _ => counts(from) && counts(to) || types::is_datetime(from) && types::is_datetime(to),
    }
}

/// Casts a column, leaving nulls where values do not fit.
pub fn try_cast(array: &ArrayRef, to: &DataType, zone: Tz) -> CastResult {
    cast(array, to, &mut Context::new(array.len(), 0, zone))
}

/// Casts a column. A value that does not fit becomes null and is reported by its index in `array`.
pub fn cast(array: &ArrayRef, to: &DataType, context: &mut Context) -> CastResult {
    let from = array.data_type();
    match (from, to) {
        _ if from == to => Ok(array.clone()),
        _ if !can_cast(from, to) => Err(KernelError::Failed(mismatch_message(from, to))),
        (DataType::Null, _) => Ok(new_null_array(to, array.len())),
        (_, DataType::Utf8) => to_string(array, context.zone),
        (DataType::Utf8, DataType::Binary) => Ok(Arc::new(BinaryArray::from(array.as_string::<i32>().clone()))),
        _ if from.is_nested() => nested(array, to, context),
        _ => {
            let result = match from {
                DataType::Utf8 => from_string(array.as_string(), to, context.zone)?,
                _ if types::is_datetime(from) => from_datetime(array, to, context.zone.into())?,
                DataType::Float32 | DataType::Float64 => from_floating(array, to)?,
                DataType::Decimal128(_, scale) => from_decimal(array.as_primitive(), *scale, to)?,
                _ => from_integer(&arrow_cast(array, &types::BIGINT)?, to)?,
            };
            report_new_nulls(array, &result, context, |value| error_class(from, to, value));
            Ok(result)
        }
    }
}

/// The message for a cast that [`can_cast`] denies.
pub fn mismatch_message(from: &DataType, to: &DataType) -> String {
    format!("[DATATYPE_MISMATCH] cannot cast {} to {}", types::sql_name(from), types::sql_name(to))
}

/// Narrows the integers that a function has computed as `BIGINT`. One that does not fit is the function's overflow.
pub fn narrow_result(array: &ArrayRef, to: &DataType, context: &mut Context) -> CastResult {
    let result = arrow_cast(array, to)?;
    report_new_nulls(array, &result, context, |_| "ARITHMETIC_OVERFLOW");
    Ok(result)
}

/// Spark's error class for a value that cannot be cast, given as text.
fn error_class(from: &DataType, to: &DataType, value: &str) -> &'static str {
    let is_finite_number = || text::trim(value).parse().is_ok_and(f64::is_finite);
    match (from, to) {
        (DataType::Utf8, DataType::Decimal128(..)) if is_finite_number() => "NUMERIC_VALUE_OUT_OF_RANGE",
        (DataType::Utf8, _) => "CAST_INVALID_INPUT",
        (_, DataType::Decimal128(..)) => "NUMERIC_VALUE_OUT_OF_RANGE",
        (_, DataType::Timestamp(..)) if from.is_floating() && !is_finite_number() => "CAST_INVALID_INPUT",
        _ => "CAST_OVERFLOW",
    }
}

fn report_new_nulls(array: &ArrayRef, result: &ArrayRef, context: &mut Context, class: impl Fn(&str) -> &'static str) {
    if result.null_count() == array.null_count() {
        return;
    }
    let from = types::sql_name(array.data_type());
    let to = types::sql_name(result.data_type());
    for row in (0..array.len()).filter(|&row| result.is_null(row) && array.is_valid(row)) {
        let mut value = String::new();
        text::write_value(array, row, context.zone, &mut value);
        // Spark has no decimal or timestamp for these, and gives null without an error.
        let has_no_number = array.data_type().is_floating() && matches!(&*value, "NaN" | "Infinity" | "-Infinity");
        if has_no_number && matches!(result.data_type(), DataType::Decimal128(..)) {
            continue;
        }
        let class = class(&value);
        let value = text::excerpt(&value);
        context
            .fail(row, format!("[{class}] the {from} '{value}' cannot be cast to {to}; try_cast gives NULL instead"));
    }
}

/// Arrow's own cast, for the pairs on which it agrees with Spark. What overflows becomes null.
fn arrow_cast(array: &dyn Array, to: &DataType) -> CastResult {
    Ok(compute::cast_with_options(array, to, &CastOptions { safe: true, ..CastOptions::default() })?)
}

fn each<T, R: Output>(
    values: impl IntoIterator<Item = Option<T>>,
    convert: impl Fn(T) -> Option<R::Owned>,
) -> CastResult {
    R::collect(values.into_iter().map(|value| value.and_then(&convert)))
}

fn decimals<T>(
    values: impl IntoIterator<Item = Option<T>>,
    to: &DataType,
    convert: impl Fn(T) -> Option<i128>,
) -> CastResult {
    let values: Decimal128Array = values.into_iter().map(|value| value.and_then(&convert)).collect();
    Ok(Arc::new(values.with_data_type(to.clone())))
}

fn to_string(array: &ArrayRef, zone: Tz) -> CastResult {
    if let Some(Ok(strings)) = array.as_binary_opt().cloned().map(StringArray::try_from_binary) {
        return Ok(Arc::new(strings));
    }
    let mut builder = StringBuilder::with_capacity(array.len(), 0);
    let mut buffer = String::new();
    for row in 0..array.len() {
        buffer.clear();
        text::write_value(array, row, zone, &mut buffer);
        builder.append_option(array.is_valid(row).then_some(&buffer));
    }
    Ok(Arc::new(builder.finish()))
}

fn from_string(strings: &StringArray, to: &DataType, zone: Tz) -> CastResult {
    match to {
        DataType::Boolean => each::<_, bool>(strings, text::parse_boolean),
        DataType::Float32 => each::<_, f32>(strings, text::parse_float),
        DataType::Float64 => each::<_, f64>(strings, text::parse_double),
        DataType::Decimal128(precision, scale) => {
            decimals(strings, to, |text| decimal::parse(text, *precision, *scale))
        }
        DataType::Date32 => each::<_, Date>(strings, time::parse_date),
        DataType::Timestamp(_, Some(_)) => each::<_, Timestamp>(strings, |text| time::parse_timestamp(text, zone)),
        DataType::Timestamp(_, None) => each::<_, TimestampNtz>(strings, time::parse_timestamp_ntz),
        DataType::Duration(_) => each::<_, DayTime>(strings, |text| interval::parse(text, IntervalSpan::DAY_TO_SECOND)),
        DataType::Interval(_) => {
            each::<_, YearMonth>(strings, |text| interval::parse(text, IntervalSpan::YEAR_TO_MONTH)?.try_into().ok())
        }
        _ => arrow_cast(&each::<_, i64>(strings, text::parse_integer)?, to),
    }
}

fn from_integer(array: &ArrayRef, to: &DataType) -> CastResult {
    let values = array.as_primitive::<Int64Type>();
    match to {
        DataType::Decimal128(precision, scale) => {
            decimals(values, to, |value| decimal::rescale(value.into(), 0, *precision, *scale))
        }
        DataType::Timestamp(..) => each::<_, Timestamp>(values, |value| Some(value.saturating_mul(MICROS_PER_SECOND))),
        _ => arrow_cast(array, to),
    }
}

fn from_floating(array: &ArrayRef, to: &DataType) -> CastResult {
    let doubles = arrow_cast(array, &types::DOUBLE)?;
    let values = doubles.as_primitive::<Float64Type>();
    let whole =
        |value: f64| (value.floor() <= i64::MAX as f64 && value.ceil() >= i64::MIN as f64).then_some(value as i64);
    match to {
        DataType::Float64 => Ok(doubles.clone()),
        DataType::Float32 => each::<_, f32>(values, |value| Some(value as f32)),
        DataType::Boolean => each::<_, bool>(values, |value| Some(value != 0.0)),
        DataType::Decimal128(precision, scale) => {
            decimals(values, to, |value| decimal::from_double(value, *precision, *scale))
        }
        DataType::Timestamp(..) => each::<_, Timestamp>(values, |value| whole(value * MICROS_PER_SECOND as f64)),
        _ => arrow_cast(&each::<_, i64>(values, whole)?, to),
    }
}

fn from_decimal(values: &Decimal128Array, from_scale: i8, to: &DataType) -> CastResult {
    let truncate = |value: i128, scale: i8| {
        let factor = 10_i128.checked_pow(from_scale.abs_diff(scale).into())?;
        i64::try_from(if scale > from_scale { value.checked_mul(factor)? } else { value / factor }).ok()
    };
    match to {
        DataType::Boolean => each::<_, bool>(values, |value| Some(value != 0)),
        DataType::Float32 => each::<_, f32>(values, |value| format!("{value}e-{from_scale}").parse().ok()),
        DataType::Float64 => each::<_, f64>(values, |value| Some(decimal::to_double(value, from_scale))),
        DataType::Decimal128(precision, scale) => {
            decimals(values, to, |value| decimal::rescale(value, from_scale, *precision, *scale))
        }
        DataType::Timestamp(..) => each::<_, Timestamp>(values, |value| truncate(value, 6)),
        _ => arrow_cast(&each::<_, i64>(values, |value| truncate(value, 0))?, to),
    }
}

fn from_datetime(array: &ArrayRef, to: &DataType, zone: Zone) -> CastResult {
    let local = match array.data_type() {
        DataType::Date32 => {
            each::<_, TimestampNtz>(array.as_primitive::<Date32Type>(), |days| MICROS_PER_DAY.checked_mul(days.into()))?
        }
        DataType::Timestamp(_, Some(_)) => {
            let instants = array.as_primitive::<TimestampMicrosecondType>();
            if types::is_integral(to) {
                return arrow_cast(&each::<_, i64>(instants, |micros| Some(micros.div_euclid(MICROS_PER_SECOND)))?, to);
            }
            if to.is_numeric() {
                return from_decimal(&instants.unary::<_, Decimal128Type>(i128::from), 6, to);
            }
            each::<_, TimestampNtz>(instants, |micros| Some(zone.to_local(micros)))?
        }
        _ => array.clone(),
    };
    let values = local.as_primitive::<TimestampMicrosecondType>();
    match to {
        DataType::Date32 => each::<_, Date>(values, |micros| Some(time::day_of(micros))),
        DataType::Timestamp(_, Some(_)) => each::<_, Timestamp>(values, |micros| Some(zone.to_instant(micros))),
        _ => Ok(local.clone()),
    }
}

fn nested(array: &ArrayRef, to: &DataType, context: &mut Context) -> CastResult {
    let nulls = array.nulls().cloned();
    let mut part = |values: &ArrayRef, to: &DataType, offsets: Option<&OffsetBuffer<i32>>| {
        let mut inner = context.nested(values.len());
        let result = cast(values, to, &mut inner);
        for failure in inner.failures {
            let owner = offsets.map_or(Some(failure.row), |offsets| row_of_element(offsets, failure.row));
            if let Some(row) = owner.filter(|&row| array.is_valid(row)) {
                context.fail(row, failure.message);
            }
        }
        result
    };
    if let (Some(map), Some((key_type, value_type))) = (array.as_map_opt(), types::entry_of(to)) {
        let keys = part(map.keys(), key_type, Some(map.offsets()))?;
        let values = part(map.values(), value_type, Some(map.offsets()))?;
        return map_without_null_keys(map.offsets(), keys, values, nulls);
    }
    match to {
        DataType::List(element) => {
            let list = array.as_list::<i32>();
            let values = part(list.values(), element.data_type(), Some(list.offsets()))?;
            Ok(types::list_array(list.offsets().clone(), values, nulls)?)
        }
        DataType::Struct(fields) => {
            let pairs = fields.iter().zip(array.as_struct().columns());
            let columns = pairs.map(|(field, column)| Ok((field.name(), part(column, field.data_type(), None)?)));
            Ok(types::struct_array(columns.collect::<Result<Vec<_>, KernelError>>()?, nulls, array.len())?)
        }
        _ => Err(KernelError::Failed(mismatch_message(array.data_type(), to))),
    }
}

/// The row of a column of arrays or maps that holds an element, if one does.
pub fn row_of_element(offsets: &OffsetBuffer<i32>, element: usize) -> Option<usize> {
    let after = offsets.partition_point(|&offset| offset as usize <= element);
    if after < offsets.len() { after.checked_sub(1) } else { None }
}

/// A map cannot hold a null key, so a map with a key that failed its cast becomes null.
fn map_without_null_keys(
    offsets: &OffsetBuffer<i32>,
    keys: ArrayRef,
    values: ArrayRef,
    nulls: Option<NullBuffer>,
) -> CastResult {
    if keys.null_count() == 0 {
        return Ok(types::map_array(offsets.clone(), keys, values, nulls)?);
    }
    let good_keys = |from: i32, until: i32| (from..until).filter(|&entry| keys.is_valid(entry as usize)).count();
    let lengths: Vec<usize> = offsets.windows(2).map(|pair| good_keys(pair[0], pair[1])).collect();
    let whole: NullBuffer = offsets.lengths().zip(&lengths).map(|(before, &after)| before == after).collect();
    let first = offsets[0] as usize;
    let used = |array: &ArrayRef| array.slice(first, offsets[offsets.len() - 1] as usize - first);
    let kept = compute::is_not_null(&used(&keys))?;
    let keys = compute::filter(&used(&keys), &kept)?;
    let values = compute::filter(&used(&values), &kept)?;
    Ok(types::map_array(
        OffsetBuffer::from_lengths(lengths),
        keys,
        values,
        NullBuffer::union(nulls.as_ref(), Some(&whole)),
    )?)
}
