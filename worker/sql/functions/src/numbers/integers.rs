//! Bits and bases.

use lockstep_sql_types::{Call, Function, Str, types};

use crate::limits::excerpt;
use crate::udf_adapter::bind_udf;
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("bin(n)", "A `BIGINT` in binary.", |call| {
            bind_udf::<(i64,), Str>(call, datafusion_spark::function::math::bin())
        }),
        function("conv(digits, from, to)", "A number in another base; signed if `to` is negative.", |call| {
            call.rows::<(Str, i32, i32), Str>(|(digits, from, to)| convert(digits.trim_matches(' '), from, to))
        }),
        function("shiftleft(n, bits)", "Shifts left.", |call| shift(call, i32::wrapping_shl, i64::wrapping_shl)),
        function("shiftright(n, bits)", "Shifts right, keeping the sign.", |call| {
            shift(call, i32::wrapping_shr, i64::wrapping_shr)
        }),
        function("shiftrightunsigned(n, bits)", "Shifts right, filling with zeros.", |call| {
            shift(call, |n, bits| (n as u32).wrapping_shr(bits) as i32, |n, bits| (n as u64).wrapping_shr(bits) as i64)
        }),
    ]
}

fn shift(call: &Call, int: fn(i32, u32) -> i32, bigint: fn(i64, u32) -> i64) -> BindResult {
    if *call.data_type(0) == types::BIGINT {
        return call.rows::<(i64, i32), i64>(move |(n, bits)| Ok(Some(bigint(n, bits as u32))));
    }
    call.rows::<(i32, i32), i32>(move |(n, bits)| Ok(Some(int(n, bits as u32))))
}

/// Reads as many digits as are valid, as an unsigned 64-bit number.
fn convert(text: &str, from: i32, to: i32) -> Result<Option<String>, String> {
    let base = to.unsigned_abs();
    if text.is_empty() || !(2..=36).contains(&from) || !(2..=36).contains(&base) {
        return Ok(None);
    }
    let unsigned = text.strip_prefix('-');
    let mut digits = unsigned.unwrap_or(text).chars().map_while(|c| c.to_digit(from as u32));
    let value = digits.try_fold(0_u64, |value, digit| value.checked_mul(from as u64)?.checked_add(digit.into()));
    let value = value.ok_or_else(|| format!("[ARITHMETIC_OVERFLOW] {} does not fit in 64 bits", excerpt(text)))?;
    let high_bit = (value as i64) < 0;
    let minus = unsigned.is_some();
    let magnitude = match (to > 0, minus, high_bit) {
        (true, true, true) => u64::MAX,
        (true, true, false) | (false, _, true) => value.wrapping_neg(),
        _ => value,
    };
    let places = std::iter::successors(Some(magnitude), |rest| Some(rest / u64::from(base)).filter(|rest| *rest > 0));
    let mut reversed: String =
        places.filter_map(|rest| char::from_digit((rest % u64::from(base)) as u32, base)).collect();
    if to < 0 && (minus || high_bit) {
        reversed.push('-');
    }
    Ok(Some(reversed.to_ascii_uppercase().chars().rev().collect()))
}
