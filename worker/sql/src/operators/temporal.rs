//! Arithmetic on dates, timestamps and intervals.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Int64Type, IntervalYearMonthType, i256};
use lockstep_sql_types::time::{self, MICROS_PER_DAY, Zone};
use lockstep_sql_types::{
    Bound, Call, Column, Context, Date, DayTime, KernelError, RowResult, Timestamp, TimestampNtz, YearMonth, cast,
    coerce, types,
};

use super::arithmetic::{Operator, divide_by_zero, interval_divided_by_zero};
use super::decimals::divide_half_up;
use super::mismatch;

pub(super) fn checked<T>(result: Option<T>) -> RowResult<T> {
    result.map(Some).ok_or_else(|| "[DATETIME_OVERFLOW] the time or interval is out of range".to_owned())
}

pub fn bind(operator: Operator, call: &Call) -> Result<Bound, KernelError> {
    let left = call.data_type(0);
    let right = call.data_type(1);
    let is_time = |side: &DataType| types::is_datetime(side) || *side == types::STRING;
    match operator {
        Operator::Add if is_time(right) && !types::is_datetime(left) && *left != types::STRING => {
            swapped(operator, call)
        }
        Operator::Multiply if !types::is_interval(left) && types::is_interval(right) => swapped(operator, call),
        Operator::Add => shift(call, 1),
        Operator::Subtract if is_time(right) || right.is_null() && types::is_datetime(left) => difference(call),
        Operator::Subtract => shift(call, -1),
        Operator::Quotient if left == right && types::is_interval(left) => Ok(quotient(left)),
        Operator::Multiply | Operator::Divide if types::is_interval(left) => scale(operator, call),
        _ => Err(mismatch(call)),
    }
}

fn swapped(operator: Operator, call: &Call) -> Result<Bound, KernelError> {
    let mut call = call.clone();
    call.arguments.reverse();
    let mut bound = if operator == Operator::Add { shift(&call, 1) } else { scale(operator, &call) }?;
    bound.arguments.reverse();
    Ok(Bound::new(bound.arguments, bound.returns, move |columns, context| {
        (bound.kernel)(&[columns[1].clone(), columns[0].clone()], context)
    }))
}

/// Adds `sign` times the right operand to the left.
fn shift(call: &Call, sign: i32) -> Result<Bound, KernelError> {
    let zone = Zone::from(call.zone);
    let months = move |months: i32| months.checked_mul(sign);
    let micros = move |micros: i64| micros.checked_mul(sign.into());
    match (call.data_type(0), call.data_type(1)) {
        (DataType::Date32, DataType::Int8 | DataType::Int16 | DataType::Int32) => {
            call.rows::<(Date, i32), Date>(move |(date, days)| Ok(Some(date.wrapping_add(days.wrapping_mul(sign)))))
        }
        (DataType::Date32, DataType::Interval(_)) => call.rows::<(Date, YearMonth), Date>(move |(date, by)| {
            checked(months(by).and_then(|by| time::add_months(date, by)))
        }),
        (DataType::Timestamp(_, None), DataType::Interval(_)) => {
            call.rows::<(TimestampNtz, YearMonth), TimestampNtz>(move |(local, by)| {
                checked(months(by).and_then(|by| add_months(local, by)))
            })
        }
        (DataType::Timestamp(..), DataType::Interval(_)) => {
            call.rows::<(Timestamp, YearMonth), Timestamp>(move |(at, by)| {
                checked(months(by).and_then(|by| adjust_local_time(zone, at, |local| add_months(local, by))))
            })
        }
        (DataType::Timestamp(_, None), DataType::Duration(_) | DataType::Null) => call
            .rows::<(TimestampNtz, DayTime), TimestampNtz>(move |(local, by)| {
                checked(micros(by).and_then(|by| local.checked_add(by)))
            }),
        (DataType::Timestamp(..) | DataType::Date32, DataType::Null)
        | (DataType::Timestamp(..) | DataType::Date32 | DataType::Utf8, DataType::Duration(_)) => {
            // Whole days follow the wall clock through a change of summer time; the rest does not.
            let add = move |at: i64, by: i64| {
                let rest = by % MICROS_PER_DAY;
                adjust_local_time(zone, at, |local| local.checked_add(by - rest))?.checked_add(rest)
            };
            let bound = call.rows::<(Timestamp, DayTime), Timestamp>(move |(at, by)| {
                checked(micros(by).and_then(|by| add(at, by)))
            })?;
            Ok(if *call.data_type(0) == types::STRING { as_string(bound) } else { bound })
        }
        (DataType::Duration(_) | DataType::Null, DataType::Duration(_) | DataType::Null) => call
            .rows::<(DayTime, DayTime), DayTime>(move |(left, by)| {
                checked(micros(by).and_then(|by| left.checked_add(by)))
            }),
        (DataType::Interval(_) | DataType::Null, DataType::Interval(_) | DataType::Null) => call
            .rows::<(YearMonth, YearMonth), YearMonth>(move |(left, by)| {
                checked(months(by).and_then(|by| left.checked_add(by)))
            }),
        _ => Err(mismatch(call)),
    }
}

fn as_string(bound: Bound) -> Bound {
    Bound::new(bound.arguments, types::STRING, move |columns, context| {
        cast::cast(&(bound.kernel)(columns, context)?, &types::STRING, context)
    })
}

pub(super) fn add_months(local: i64, months: i32) -> Option<i64> {
    let day = time::day_of(local);
    local.checked_add(MICROS_PER_DAY.checked_mul(i64::from(time::add_months(day, months)?) - i64::from(day))?)
}

/// Changes what the wall clock shows. Where the new time happens twice, the offset stays if it can.
pub(super) fn adjust_local_time(zone: Zone, instant: i64, change: impl Fn(i64) -> Option<i64>) -> Option<i64> {
    let before = zone.to_local(instant);
    let after = change(before)?;
    let same_offset = instant.checked_add(after.checked_sub(before)?)?;
    Some(if zone.to_local(same_offset) == after { same_offset } else { zone.to_instant(after) })
}

/// The time between two times, by the wall clock.
fn difference(call: &Call) -> Result<Bound, KernelError> {
    let zone = Zone::from(call.zone);
    match coerce::wider_type(call.data_type(0), call.data_type(1)) {
        Some(DataType::Date32) => call.rows::<(Date, Date), DayTime>(|(end, start)| {
            checked(MICROS_PER_DAY.checked_mul(i64::from(end) - i64::from(start)))
        }),
        Some(DataType::Timestamp(_, None)) => {
            call.rows::<(TimestampNtz, TimestampNtz), DayTime>(|(end, start)| checked(end.checked_sub(start)))
        }
        Some(DataType::Timestamp(..)) => call.rows::<(Timestamp, Timestamp), DayTime>(move |(end, start)| {
            checked(zone.to_local(end).checked_sub(zone.to_local(start)))
        }),
        _ => Err(mismatch(call)),
    }
}

/// An interval column as its count of months or microseconds.
pub fn interval_to_i64(column: &Column) -> Result<Column, arrow::error::ArrowError> {
    let array: ArrayRef = match column.array.as_primitive_opt::<IntervalYearMonthType>() {
        Some(months) => Arc::new(months.unary::<_, Int64Type>(i64::from)),
        None => arrow::compute::cast(&column.array, &types::BIGINT)?,
    };
    Ok(Column { array, constant: column.constant })
}

fn quotient(interval: &DataType) -> Bound {
    Bound::new(vec![interval.clone(); 2], types::BIGINT, |columns, context| {
        context.map::<(i64, i64), i64>(
            &[interval_to_i64(&columns[0])?, interval_to_i64(&columns[1])?],
            |(left, right)| match right {
                0 => Err(divide_by_zero(Operator::Quotient)),
                _ => checked(left.checked_div(right)),
            },
        )
    })
}

/// Multiplies or divides an interval by a number, rounding half up.
fn scale(operator: Operator, call: &Call) -> Result<Bound, KernelError> {
    let interval = call.data_type(0).clone();
    let exact = types::is_integral(&coerce::numeric(call.data_type(1)).ok_or_else(|| mismatch(call))?);
    let arguments = vec![interval.clone(), if exact { types::BIGINT } else { types::DOUBLE }];
    let divides = operator == Operator::Divide;
    Ok(Bound::new(arguments, interval.clone(), move |columns, context| {
        let columns = [interval_to_i64(&columns[0])?, columns[1].clone()];
        let scaled = match exact {
            true => context.map::<(i64, i64), i64>(&columns, |(count, by)| match divides {
                true => checked(
                    divide_half_up(count.into(), i256::from(by))
                        .ok_or_else(interval_divided_by_zero)?
                        .to_i128()
                        .and_then(|n| n.try_into().ok()),
                ),
                false => checked(count.checked_mul(by)),
            }),
            false => context.map::<(i64, f64), i64>(&columns, |(count, by)| {
                let result = if divides { count as f64 / by } else { count as f64 * by }.round();
                if divides && by == 0.0 {
                    Err(interval_divided_by_zero())
                } else {
                    checked((result.abs() < i64::MAX as f64).then_some(result as i64))
                }
            }),
        };
        i64_to_interval(scaled?, &interval, context)
    }))
}

/// The reverse of [`counts`].
pub fn i64_to_interval(counts: ArrayRef, interval: &DataType, context: &mut Context) -> Result<ArrayRef, KernelError> {
    let counts = [Column::varying(counts)];
    match interval {
        DataType::Interval(_) => context.map::<(i64,), YearMonth>(&counts, |(months,)| checked(months.try_into().ok())),
        _ => context.map::<(i64,), DayTime>(&counts, |(micros,)| Ok(Some(micros))),
    }
}
