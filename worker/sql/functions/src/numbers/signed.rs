//! `abs` and `pmod`, which keep the type of their arguments.

use arrow::datatypes::{DataType, i256};
use lockstep_sql_types::{Call, DayTime, Function, YearMonth, coerce, decimal, types};

use crate::retype::{Retype, Unscaled};
use crate::{BindResult, function};

const OVERFLOW: &str = "[ARITHMETIC_OVERFLOW] the least value of its type has no absolute value";
const BY_ZERO: &str = "[REMAINDER_BY_ZERO] the divisor of pmod is zero";

pub fn all() -> Vec<Function> {
    vec![
        function("abs(x)", "The absolute value of a number or an interval.", abs),
        function("pmod(x, y)", "The remainder of `x / y`, which is not negative if `y` is positive.", pmod),
    ]
}

fn abs(call: &Call) -> BindResult {
    let number = match call.data_type(0) {
        DataType::Duration(_) => {
            return call.rows::<(DayTime,), DayTime>(|(x,)| Ok(Some(x.checked_abs().ok_or(OVERFLOW)?)));
        }
        DataType::Interval(_) => {
            return call.rows::<(YearMonth,), YearMonth>(|(x,)| Ok(Some(x.checked_abs().ok_or(OVERFLOW)?)));
        }
        other => coerce::numeric(other).ok_or_else(|| call.mismatch(0, "a number or an interval"))?,
    };
    Ok(match number {
        DataType::Decimal128(..) => call
            .rows::<(Unscaled,), Unscaled>(|(x,)| Ok(x.checked_abs()))?
            .with_argument_type(0, number.clone())
            .with_return_type(number),
        _ if number.is_floating() => call.rows::<(f64,), f64>(|(x,)| Ok(Some(x.abs())))?.cast_to(number),
        _ => call.rows::<(i64,), i64>(|(x,)| Ok(Some(x.checked_abs().ok_or(OVERFLOW)?)))?.narrow_to(number),
    })
}

fn pmod(call: &Call) -> BindResult {
    call.expect_count(2..=2)?;
    let common = coerce::common_type(&call.data_types()).filter(|common| *common != types::STRING);
    let number = common.as_ref().and_then(coerce::numeric).ok_or_else(|| call.mismatch(0, "a number, as must 2"))?;
    if let (DataType::Decimal128(..), Some(left), Some(right)) =
        (&number, precision_and_scale(call, 0), precision_and_scale(call, 1))
    {
        return decimal_pmod(call, left, right);
    }
    if number.is_floating() {
        let bound = call.rows::<(f64, f64), f64>(|(x, y)| match x % y {
            _ if y == 0.0 => Err(BY_ZERO.into()),
            rest => Ok(Some(if rest < 0.0 { (rest + y) % y } else { rest })),
        });
        return Ok(bound?.cast_to(number));
    }
    // Spark's sum wraps at the width that Java adds in.
    let narrow = number != types::BIGINT;
    let bound = call.rows::<(i64, i64), i64>(move |(x, y)| match y {
        0 => Err(BY_ZERO.into()),
        _ if x.wrapping_rem(y) >= 0 => Ok(Some(x.wrapping_rem(y))),
        _ if narrow => Ok(Some(i64::from((x % y + y) as i32) % y)),
        _ => Ok(Some((x % y).wrapping_add(y) % y)),
    });
    Ok(bound?.cast_to(number))
}

/// An operand's precision and scale. Beside a decimal, a whole constant has only the digits that it needs.
fn precision_and_scale(call: &Call, index: usize) -> Option<(i32, i32)> {
    match call.constant_int(index) {
        Some(constant) if types::is_integral(call.data_type(index)) => {
            Some((constant.unsigned_abs().checked_ilog10().unwrap_or(0) as i32 + 1, 0))
        }
        _ => decimal::precision_and_scale(call.data_type(index))
            .or_else(|| decimal::precision_and_scale(call.data_type(1 - index))),
    }
}

fn decimal_pmod(call: &Call, left: (i32, i32), right: (i32, i32)) -> BindResult {
    let scale = left.1.max(right.1);
    let precision = (left.0 - left.1).min(right.0 - right.1) + scale;
    let widen = move |x, from: i32| i256::from_i128(x) * i256::from_i128(10).wrapping_pow((scale - from) as u32);
    let bound = call.rows::<(Unscaled, Unscaled), Unscaled>(move |(x, y)| {
        let divisor = widen(y, right.1);
        let rest = widen(x, left.1).checked_rem(divisor).ok_or(BY_ZERO)?;
        let rest = if rest.is_negative() { (rest + divisor) % divisor } else { rest };
        let fitting = rest.to_i128().filter(|rest| rest.unsigned_abs() < 10_u128.pow(precision as u32));
        Ok(Some(fitting.ok_or("[NUMERIC_VALUE_OUT_OF_RANGE] the result of pmod does not fit its decimal type")?))
    });
    let bound = bound?
        .with_argument_type(0, decimal::bounded(left.0, left.1))
        .with_argument_type(1, decimal::bounded(right.0, right.1));
    Ok(bound.with_return_type(decimal::bounded(precision, scale)))
}
