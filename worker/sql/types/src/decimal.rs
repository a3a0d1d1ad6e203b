//! Spark's decimals: unscaled 128-bit integers that round half up.

use std::fmt::Write;

use arrow::datatypes::DataType;

use crate::{text, types};

/// The most digits that a decimal holds.
pub const MAX_PRECISION: i32 = 38;

/// The digits after the point that arithmetic keeps when it has to give some up.
const MIN_ADJUSTED_SCALE: i32 = 6;

/// The precision and scale of a decimal type, or of the decimal that holds every value of an integer type.
pub fn precision_and_scale(data_type: &DataType) -> Option<(i32, i32)> {
    match data_type {
        DataType::Decimal128(precision, scale) => Some((i32::from(*precision), i32::from(*scale))),
        DataType::Int8 => Some((3, 0)),
        DataType::Int16 => Some((5, 0)),
        DataType::Int32 => Some((10, 0)),
        DataType::Int64 => Some((20, 0)),
        _ => None,
    }
}

/// A decimal type, cut to the largest precision.
pub fn bounded(precision: i32, scale: i32) -> DataType {
    types::decimal(precision.clamp(1, MAX_PRECISION) as u8, scale.clamp(0, MAX_PRECISION) as i8)
}

/// The type of an arithmetic result: past the largest precision, digits after the point give way to those before it.
pub fn adjusted(precision: i32, scale: i32) -> DataType {
    if precision <= MAX_PRECISION {
        return bounded(precision, scale);
    }
    bounded(MAX_PRECISION, (MAX_PRECISION - (precision - scale)).max(scale.min(MIN_ADJUSTED_SCALE)))
}

/// Whether an unscaled value has at most `precision` digits.
pub fn fits(value: i128, precision: u8) -> bool {
    10_u128.checked_pow(u32::from(precision)).is_none_or(|limit| value.unsigned_abs() < limit)
}

/// Changes a value's scale, rounding half up. `None` if it then has too many digits.
pub fn rescale(value: i128, from_scale: i8, precision: u8, scale: i8) -> Option<i128> {
    let shift = i32::from(scale) - i32::from(from_scale);
    let result = match 10_i128.checked_pow(shift.unsigned_abs()) {
        _ if value == 0 => 0,
        factor if shift >= 0 => value.checked_mul(factor?)?,
        Some(factor) => value / factor + value.signum() * i128::from((value % factor).abs() >= factor / 2),
        None => 0,
    };
    fits(result, precision).then_some(result)
}

/// Reads a number such as `-1.5e3`, rounding half up. `None` if it is malformed or has too many digits.
pub fn parse(input: &str, precision: u8, scale: i8) -> Option<i128> {
    let input = text::trim(input);
    let (mantissa, exponent) = match input.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, i64::from(exponent.parse::<i32>().ok()?)),
        None => (input, 0),
    };
    let unsigned = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if whole.is_empty() && fraction.is_empty() || !digits().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let Ok(kept) = usize::try_from(whole.len() as i64 + exponent + i64::from(scale)) else { return Some(0) };
    let push = |value: i128, digit: u8| value.checked_mul(10)?.checked_add(i128::from(digit - b'0'));
    let mut value = digits().take(kept).try_fold(0, push)?;
    if digits().nth(kept).is_some_and(|digit| digit >= b'5') {
        value = value.checked_add(1)?;
    } else if value != 0 {
        let zeros = kept.saturating_sub(whole.len() + fraction.len());
        value = value.checked_mul(10_i128.checked_pow(u32::try_from(zeros).ok()?)?)?;
    }
    fits(value, precision).then_some(if mantissa.starts_with('-') { -value } else { value })
}

/// Writes a value with all its digits after the point and no exponent.
pub fn write(value: i128, scale: i8, out: &mut String) {
    let scale = usize::try_from(scale).unwrap_or(0);
    let sign = if value < 0 { "-" } else { "" };
    let _ = write!(out, "{sign}{:0width$}", value.unsigned_abs(), width = scale + 1);
    if scale > 0 {
        out.insert(out.len() - scale, '.');
    }
}

/// The nearest double.
pub fn to_double(value: i128, scale: i8) -> f64 {
    // A division is correctly rounded as long as both of its sides are exact.
    if value.unsigned_abs() < 1 << 53 && (0..=22).contains(&scale) {
        return value as f64 / 10_u128.pow(scale as u32) as f64;
    }
    format!("{value}e{}", -i32::from(scale)).parse().unwrap_or(f64::NAN)
}

/// The decimal that a double prints as, rounded half up. `None` if it is not finite or has too many digits.
pub fn from_double(value: f64, precision: u8, scale: i8) -> Option<i128> {
    parse(&format!("{value:e}"), precision, scale)
}
