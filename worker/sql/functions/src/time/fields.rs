//! Taking one field of a date, a timestamp or an interval.

use arrow::datatypes::DataType;
use lockstep_sql_types::time::{MICROS_PER_DAY, MICROS_PER_SECOND, civil_from_days};
use lockstep_sql_types::{Bound, Call, Date, DayTime, Function, Timestamp, YearMonth, types};

use super::calendar::{self, MICROS_PER_HOUR, MICROS_PER_MINUTE, WEEKDAYS};
use super::{in_range, in_zone};
use crate::limits::excerpt;
use crate::retype::{Retype, Unscaled};
use crate::text::write_result;
use crate::{BindResult, function};

const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub fn all() -> Vec<Function> {
    vec![
        function("year(date)", "The year.", |call| field(call, Field::Year)),
        function("quarter(date)", "The quarter, from 1 to 4.", |call| field(call, Field::Quarter)),
        function("month(date)", "The month, from 1 to 12.", |call| field(call, Field::Month)),
        function("weekofyear(date)", "The ISO 8601 week, from 1 to 53.", |call| field(call, Field::Week)),
        function("day(date)", "The day of the month.", |call| field(call, Field::Day)).aliases(&["dayofmonth"]),
        function("dayofyear(date)", "The day of the year.", |call| field(call, Field::DayOfYear)),
        function("dayofweek(date)", "1 for Sunday, to 7 for Saturday.", |call| field(call, Field::DayOfWeek)),
        function("weekday(date)", "0 for Monday, to 6 for Sunday.", |call| {
            of_date(call, |days| Some(calendar::weekday(days)))
        }),
        function("hour(timestamp)", "The hour, from 0 to 23.", |call| field(call, Field::Hour)),
        function("minute(timestamp)", "The minute.", |call| field(call, Field::Minute)),
        function("second(timestamp)", "The whole second.", |call| of_clock(call, MICROS_PER_SECOND, 60)),
        function("dayname(date)", "The day of the week in three letters.", |call| {
            call.text::<(Date,)>(|(days,), out| write_result(out, &WEEKDAYS[calendar::weekday(days) as usize][..3]))
        }),
        function("monthname(date)", "The month in three letters.", |call| {
            call.text::<(Date,)>(|(days,), out| write_result(out, MONTHS[civil_from_days(days).1 as usize - 1]))
        }),
        function("date_part(field, source)", "A field, such as `'YEAR'`, of a date, timestamp or interval.", date_part)
            .aliases(&["extract", "datepart"]),
    ]
}

#[derive(Clone, Copy)]
enum Field {
    Year,
    YearOfWeek,
    Quarter,
    Month,
    Week,
    Day,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    Hour,
    Minute,
    Second,
}

impl Field {
    fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_uppercase().as_str() {
            "YEAR" | "Y" | "YEARS" | "YR" | "YRS" => Self::Year,
            "YEAROFWEEK" => Self::YearOfWeek,
            "QUARTER" | "QTR" => Self::Quarter,
            "MONTH" | "MON" | "MONS" | "MONTHS" => Self::Month,
            "WEEK" | "W" | "WEEKS" => Self::Week,
            "DAY" | "D" | "DAYS" => Self::Day,
            "DAYOFWEEK" | "DOW" => Self::DayOfWeek,
            "DAYOFWEEK_ISO" | "DOW_ISO" => Self::IsoDayOfWeek,
            "DOY" => Self::DayOfYear,
            "HOUR" | "H" | "HOURS" | "HR" | "HRS" => Self::Hour,
            "MINUTE" | "M" | "MIN" | "MINS" | "MINUTES" => Self::Minute,
            "SECOND" | "S" | "SEC" | "SECONDS" | "SECS" => Self::Second,
            _ => return None,
        })
    }
}

fn field(call: &Call, field: Field) -> BindResult {
    match field {
        Field::Year => of_date(call, |days| Some(civil_from_days(days).0 as i32)),
        Field::YearOfWeek => of_date(call, |days| Some(civil_from_days(calendar::thursday(days)?).0 as i32)),
        Field::Quarter => of_date(call, |days| Some(civil_from_days(days).1.div_ceil(3) as i32)),
        Field::Month => of_date(call, |days| Some(civil_from_days(days).1 as i32)),
        Field::Week => of_date(call, |days| Some((calendar::day_of_year(calendar::thursday(days)?)? + 6) / 7)),
        Field::Day => of_date(call, |days| Some(civil_from_days(days).2 as i32)),
        Field::DayOfWeek => of_date(call, |days| Some((calendar::weekday(days) + 1) % 7 + 1)),
        Field::IsoDayOfWeek => of_date(call, |days| Some(calendar::weekday(days) + 1)),
        Field::DayOfYear => of_date(call, calendar::day_of_year),
        Field::Hour => of_clock(call, MICROS_PER_HOUR, 24),
        Field::Minute => of_clock(call, MICROS_PER_MINUTE, 60),
        Field::Second => {
            let bound = in_zone(call, &[0], |zone| {
                call.rows::<(Timestamp,), Unscaled>(move |(instant,)| {
                    Ok(Some(zone.to_local(instant).rem_euclid(MICROS_PER_MINUTE).into()))
                })
            });
            Ok(bound?.with_return_type(types::decimal(8, 6)))
        }
    }
}

fn of_date(call: &Call, take: fn(i32) -> Option<i32>) -> BindResult {
    call.rows::<(Date,), i32>(move |(days,)| in_range(take(days)))
}

fn of_clock(call: &Call, unit: i64, count: i64) -> BindResult {
    in_zone(call, &[0], |zone| {
        call.rows::<(Timestamp,), i32>(move |(instant,)| {
            Ok(Some((calendar::split(zone.to_local(instant)).1 / unit % count) as i32))
        })
    })
}

fn of_interval(call: &Call, field: Field) -> Option<BindResult> {
    let count =
        |unit: i64, limit: i64| call.rows::<(DayTime,), i8>(move |(micros,)| Ok(Some((micros / unit % limit) as i8)));
    Some(match (call.data_type(0), field) {
        (DataType::Interval(_), Field::Year) => call.rows::<(YearMonth,), i32>(|(months,)| Ok(Some(months / 12))),
        (DataType::Interval(_), Field::Month) => {
            call.rows::<(YearMonth,), i8>(|(months,)| Ok(Some((months % 12) as i8)))
        }
        (DataType::Duration(_), Field::Day) => {
            call.rows::<(DayTime,), i32>(|(micros,)| Ok(Some((micros / MICROS_PER_DAY) as i32)))
        }
        (DataType::Duration(_), Field::Hour) => count(MICROS_PER_HOUR, 24),
        (DataType::Duration(_), Field::Minute) => count(MICROS_PER_MINUTE, 60),
        (DataType::Duration(_), Field::Second) => call
            .rows::<(DayTime,), Unscaled>(|(micros,)| Ok(Some((micros % MICROS_PER_MINUTE).into())))
            .map(|bound| bound.with_return_type(types::decimal(8, 6))),
        _ => return None,
    })
}

fn date_part(call: &Call) -> BindResult {
    call.expect_count(2..=2)?;
    if call.arguments[0].constant.is_none() {
        return Err(call.mismatch(0, "a constant such as 'YEAR'"));
    }
    let Some(name) = call.constant_str(0) else {
        return Ok(Bound::new(call.data_types(), types::DOUBLE, |_, context| context.collect::<f64>(|_| Ok(None))));
    };
    let source = Call { arguments: call.arguments[1..].to_vec(), ..call.clone() };
    let is_interval = types::is_interval(source.data_type(0));
    let bound = Field::named(&name)
        .and_then(|it| if is_interval { of_interval(&source, it) } else { Some(field(&source, it)) });
    let bound = bound.ok_or_else(|| {
        format!("[INVALID_EXTRACT_FIELD] {} has no field {}", types::sql_name(source.data_type(0)), excerpt(&name))
    })??;
    let arguments = [vec![types::STRING], bound.arguments].concat();
    Ok(Bound::new(arguments, bound.returns, move |columns, context| (bound.kernel)(&columns[1..], context)))
}
