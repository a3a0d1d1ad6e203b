//! Casts to and from intervals. They depend on an interval's fields, which only the planner knows.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Decimal128Type};
use lockstep_sql_types::interval::{self, IntervalSpan, Unit};
use lockstep_sql_types::text::excerpt;
use lockstep_sql_types::{Bound, Str, cast, decimal, types};

use super::temporal::{i64_to_interval, interval_to_i64};

/// Wide enough for any interval as a number of its last field, with the microseconds of a second.
const AMOUNT: DataType = types::decimal(26, AMOUNT_SCALE);
const AMOUNT_SCALE: i8 = 6;
const AMOUNT_ONE: i128 = 1_000_000;

fn is_exact(data_type: &DataType) -> bool {
    data_type.is_numeric() && !data_type.is_floating()
}

/// The cast of an interval to a string, or to a number of its last field.
pub fn cast_from(span: IntervalSpan, to: &DataType) -> Option<Bound> {
    let to = to.clone();
    let length = i128::from(span.end.length());
    (to == types::STRING || is_exact(&to)).then(|| {
        Bound::new(vec![span.data_type()], to.clone(), move |columns, context| {
            let counts = interval_to_i64(&columns[0])?;
            if to == types::STRING {
                return context.map::<(i64,), Str>(&[counts], |(count,)| {
                    let mut text = String::new();
                    interval::write(count, span, &mut text);
                    Ok(Some(text))
                });
            }
            let counts = counts.expand(context.rows)?;
            let counts = counts.as_primitive::<arrow::datatypes::Int64Type>();
            let amounts = counts.unary::<_, Decimal128Type>(|count| i128::from(count) * AMOUNT_ONE / length);
            cast::cast(&(std::sync::Arc::new(amounts.with_data_type(AMOUNT)) as _), &to, context)
        })
    })
}

/// The cast of a string, a number of the last field, or another interval of the same kind, to an interval.
pub fn cast_to(from: &DataType, span: IntervalSpan) -> Option<Bound> {
    let from = from.clone();
    let to = span.data_type();
    let length = span.end.length();
    let step = if span.end == Unit::Second { 1 } else { length };
    (from == types::STRING || from == to || is_exact(&from)).then(|| {
        Bound::new(vec![from.clone()], to.clone(), move |columns, context| {
            let counts = if from == types::STRING {
                context.map::<(Str,), i64>(columns, |(text,)| {
                    let invalid = || format!("[INVALID_INTERVAL_FORMAT] '{}' is not an INTERVAL {span}", excerpt(text));
                    interval::parse(text, span).map(Some).ok_or_else(invalid)
                })?
            } else if from == to {
                context
                    .map::<(i64,), i64>(&[interval_to_i64(&columns[0])?], |(count,)| Ok(Some(count - count % step)))?
            } else {
                let array = columns[0].expand(context.rows)?;

                let amounts = cast::cast(&array, &AMOUNT, context)?;
                let amounts: Vec<_> = amounts.as_primitive::<Decimal128Type>().iter().collect();
                let overflow = || format!("[CAST_OVERFLOW] the number does not fit an INTERVAL {span}");
                let count = |amount: i128| {
                    let count = decimal::rescale(amount * i128::from(length), AMOUNT_SCALE, 19, 0);
                    count.and_then(|count| count.try_into().ok()).ok_or_else(overflow)
                };
                context.collect::<i64>(|row| amounts[row].map(count).transpose())?
            };
            i64_to_interval(counts, &to, context)
        })
    })
}
