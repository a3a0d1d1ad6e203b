//! Rounding to a number of decimal places.

use arrow::datatypes::DataType;
use lockstep_sql_types::{Call, Function, KernelError, Optional, coerce, decimal, types};

use super::{Digits, Rounding};
use crate::retype::{Retype, Unscaled};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("round(x[, places])", "Rounds; halves go away from zero.", |call| round(call, Rounding::HalfUp)),
        function("bround(x[, places])", "Rounds; halves go to the even digit.", |call| round(call, Rounding::HalfEven)),
        function("ceil(x[, places])", "Rounds up.", |call| ceil_or_floor(call, Rounding::Ceiling))
            .aliases(&["ceiling"]),
        function("floor(x[, places])", "Rounds down.", |call| ceil_or_floor(call, Rounding::Floor)),
    ]
}

/// The type of the number, and the places, which are constant because a decimal result's type depends on them.
fn arguments(call: &Call) -> Result<(DataType, i32), KernelError> {
    call.expect_count(1..=2)?;
    if call.arguments.get(1).is_some_and(|places| places.constant.is_none()) {
        return Err(call.mismatch(1, "a constant INT"));
    }
    let number = coerce::numeric(call.data_type(0)).ok_or_else(|| call.mismatch(0, "a number"))?;
    Ok((number, call.constant_int(1).unwrap_or(0).clamp(-1_000, 1_000) as i32))
}

fn round(call: &Call, rounding: Rounding) -> BindResult {
    let (number, places) = arguments(call)?;
    if let DataType::Decimal128(precision, scale) = number {
        return round_decimal(call, (precision.into(), scale.into()), places, rounding);
    }
    let bound = if number.is_floating() {
        call.rows::<(f64, Optional<i32>), f64>(move |(x, _)| {
            if !x.is_finite() {
                return Ok(Some(x));
            }
            let mut digits = Digits::shortest(x);
            digits.round(places.into(), rounding);
            Ok(Some(digits.to_double()))
        })
    } else {
        call.rows::<(i64, Optional<i32>), i64>(move |(x, _)| {
            let rounded = round_unscaled(x.into(), 0, places.min(0), rounding).and_then(|x| x.try_into().ok());
            rounded.map(Some).ok_or_else(|| format!("[ARITHMETIC_OVERFLOW] {x} overflows when it is rounded"))
        })
    };
    Ok(bound?.narrow_to(number))
}

fn ceil_or_floor(call: &Call, rounding: Rounding) -> BindResult {
    let (number, places) = arguments(call)?;
    if call.arguments.len() == 2 {
        if *call.data_type(1) != types::INT || call.constant_int(1).is_none() {
            return Err(call.mismatch(1, "a constant INT"));
        }
        let precision_and_scale = match call.data_type(0) {
            DataType::Float32 => (14, 7),
            DataType::Float64 => (30, 15),
            other => decimal::precision_and_scale(other).unwrap_or((38, 18)),
        };
        return round_decimal(call, precision_and_scale, places, rounding);
    }
    match number {
        DataType::Decimal128(_, 0) => Ok(round(call, rounding)?.with_return_type(number)),
        DataType::Decimal128(..) => round(call, rounding),
        DataType::Int64 => call.rows::<(i64,), i64>(|(x,)| Ok(Some(x))),
        _ => call.rows::<(f64,), i64>(move |(x,)| {
            if x < i64::MIN as f64 || x >= i64::MAX as f64 {
                return Err(format!("[ARITHMETIC_OVERFLOW] {x:e} does not fit in a BIGINT"));
            }
            Ok(Some(if rounding == Rounding::Ceiling { x.ceil() } else { x.floor() } as i64))
        }),
    }
}

fn round_decimal(call: &Call, (precision, scale): (i32, i32), places: i32, rounding: Rounding) -> BindResult {
    let places = places.min(scale);
    let whole_digits = (precision - scale + 1).max(1 - places);
    let returns = decimal::bounded(whole_digits + places.max(0), places.max(0));
    let bound = call.rows::<(Unscaled, Optional<i32>), Unscaled>(move |(x, _)| {
        let rounded = round_unscaled(x, scale, places, rounding).filter(|x| x.unsigned_abs() < 10_u128.pow(38));
        rounded.map(Some).ok_or_else(|| "[NUMERIC_VALUE_OUT_OF_RANGE] the rounded decimal has over 38 digits".into())
    });
    Ok(bound?.with_argument_type(0, decimal::bounded(precision, scale)).with_return_type(returns))
}

/// Rounds to `places`, which is at most `scale`. The result's scale is `places`, or zero if that is negative.
fn round_unscaled(value: i128, scale: i32, places: i32, rounding: Rounding) -> Option<i128> {
    let unit = 10_u128.saturating_pow((scale - places) as u32);
    let kept = value.unsigned_abs() / unit;
    let dropped = value.unsigned_abs() % unit;
    let up = dropped > 0 && rounding.goes_up(dropped.cmp(&(unit / 2)), value < 0, kept % 2 == 1);
    let magnitude = (kept + u128::from(up)).checked_mul(10_u128.saturating_pow((-places).max(0) as u32))?;
    Some(i128::try_from(magnitude).ok()? * value.signum())
}
