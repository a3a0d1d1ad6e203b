//! Functions that compute in doubles.

use std::f64::consts::{E, LN_2, PI};
use std::sync::Arc;

use arrow::array::{AsArray, Float64Array};
use arrow::datatypes::{DataType, Float64Type};
use lockstep_sql_types::{Bound, Call, DayTime, Function, YearMonth, types};

use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("pi()", "The number π.", |call| constant(call, PI)),
        function("e()", "Euler's number.", |call| constant(call, E)),
        function("sin(x)", "The sine.", |call| unary(call, f64::sin)),
        function("cos(x)", "The cosine.", |call| unary(call, f64::cos)),
        function("tan(x)", "The tangent.", |call| unary(call, f64::tan)),
        function("tanh(x)", "The hyperbolic tangent.", |call| unary(call, f64::tanh)),
        function("asin(x)", "The inverse sine.", |call| unary(call, f64::asin)),
        function("acos(x)", "The inverse cosine.", |call| unary(call, f64::acos)),
        function("atan(x)", "The inverse tangent.", |call| unary(call, f64::atan)),
        function("atan2(y, x)", "The angle of the point (`x`, `y`).", |call| {
            binary(call, |y, x| Some((y + 0.0).atan2(x + 0.0)))
        }),
        function("hypot(x, y)", "The length of the vector (`x`, `y`).", |call| binary(call, |x, y| Some(x.hypot(y)))),
        function("degrees(x)", "Radians as degrees.", |call| unary(call, f64::to_degrees)),
        function("radians(x)", "Degrees as radians.", |call| unary(call, f64::to_radians)),
        function("sqrt(x)", "The square root.", |call| unary(call, f64::sqrt)),
        function("cbrt(x)", "The cube root.", |call| unary(call, f64::cbrt)),
        function("exp(x)", "e to the power of `x`.", |call| unary(call, f64::exp)),
        function("expm1(x)", "`exp(x) - 1`.", |call| unary(call, f64::exp_m1)),
        function("rint(x)", "The nearest whole double; halves go to the even one.", |call| {
            unary(call, f64::round_ties_even)
        }),
        function("pow(x, y)", "`x` to the power of `y`.", |call| {
            // C gives 1 for these, and Java NaN.
            binary(call, |x, y| Some(if x.abs() == 1.0 && !y.is_finite() { f64::NAN } else { x.powf(y) }))
        })
        .aliases(&["power"]),
        function("ln(x)", "The natural logarithm; null unless `x` is positive.", |call| logarithm(call, 0.0, f64::ln)),
        function("log([base, ]x)", "The logarithm, by default the natural one.", |call| {
            if call.arguments.len() < 2 {
                return logarithm(call, 0.0, f64::ln);
            }
            binary(call, |base, x| if base <= 0.0 || x <= 0.0 { None } else { Some(x.ln() / base.ln()) })
        }),
        function("log10(x)", "The logarithm to base 10.", |call| logarithm(call, 0.0, f64::log10)),
        function("log2(x)", "The logarithm to base 2.", |call| logarithm(call, 0.0, |x| x.ln() / LN_2)),
        function("log1p(x)", "`ln(1 + x)`.", |call| logarithm(call, -1.0, f64::ln_1p)),
        function("sign(x)", "-1.0, 0.0 or 1.0.", |call| match call.data_type(0) {
            DataType::Duration(_) => call.rows::<(DayTime,), f64>(|(micros,)| Ok(Some(micros.signum() as f64))),
            DataType::Interval(_) => call.rows::<(YearMonth,), f64>(|(months,)| Ok(Some(months.signum().into()))),
            _ => unary(call, |x| if x == 0.0 { x } else { x.signum() }),
        })
        .aliases(&["signum"]),
        function("width_bucket(x, min, max, n)", "Which of `n` equal buckets holds `x`; 0 or `n + 1` outside.", bucket),
    ]
}

fn constant(call: &Call, value: f64) -> BindResult {
    call.expect_count(0..=0)?;
    Ok(Bound::new(Vec::new(), types::DOUBLE, move |_, context| {
        Ok(Arc::new(Float64Array::from_value(value, context.rows)))
    }))
}

fn unary(call: &Call, compute: fn(f64) -> f64) -> BindResult {
    Ok(Bound::new(call.expect::<(f64,)>()?, types::DOUBLE, move |columns, context| {
        Ok(Arc::new(columns[0].expand(context.rows)?.as_primitive::<Float64Type>().unary::<_, Float64Type>(compute)))
    }))
}

fn binary(call: &Call, compute: fn(f64, f64) -> Option<f64>) -> BindResult {
    call.rows::<(f64, f64), f64>(move |(left, right)| Ok(compute(left, right)))
}

fn logarithm(call: &Call, asymptote: f64, compute: fn(f64) -> f64) -> BindResult {
    call.rows::<(f64,), f64>(move |(x,)| Ok(if x <= asymptote { None } else { Some(compute(x)) }))
}

fn bucket(call: &Call) -> BindResult {
    fn of(x: f64, min: f64, max: f64, buckets: i64) -> Option<i64> {
        if buckets <= 0 || buckets == i64::MAX || x.is_nan() || min == max || !min.is_finite() || !max.is_finite() {
            return None;
        }
        let (before, past) = if min < max { (x < min, x >= max) } else { (x > min, x <= max) };
        Some(match (before, past) {
            (true, _) => 0,
            (_, true) => buckets + 1,
            _ => ((buckets as f64 * (x - min) / (max - min)) as i64).saturating_add(1),
        })
    }
    match call.data_type(0) {
        DataType::Duration(_) => call.rows::<(DayTime, DayTime, DayTime, i64), i64>(|(x, min, max, buckets)| {
            Ok(of(x as f64, min as f64, max as f64, buckets))
        }),
        DataType::Interval(_) => call.rows::<(YearMonth, YearMonth, YearMonth, i64), i64>(|(x, min, max, buckets)| {
            Ok(of(x.into(), min.into(), max.into(), buckets))
        }),
        _ => call.rows::<(f64, f64, f64, i64), i64>(|(x, min, max, buckets)| Ok(of(x, min, max, buckets))),
    }
}
