//! Moving dates and timestamps, and measuring between them.

use arrow::datatypes::DataType;
use lockstep_sql_types::time::{self, MICROS_PER_DAY, MICROS_PER_SECOND, Zone};
use lockstep_sql_types::{Call, Date, Function, KernelError, Optional, Str, Timestamp};

use super::calendar::{self, MICROS_PER_HOUR, MICROS_PER_MINUTE, WEEKDAYS};
use super::{in_range, in_zone, parse_zone};
use crate::compiled::Compiled;
use crate::limits::excerpt;
use crate::{BindResult, expect_int, function};

pub fn all() -> Vec<Function> {
    vec![
        function("date_add(date, days)", "The date `days` later.", |call| move_date(call, i32::checked_add))
            .aliases(&["dateadd"]),
        function("date_sub(date, days)", "The date `days` earlier.", |call| move_date(call, i32::checked_sub)),
        function("add_months(date, months)", "The date `months` later, or the end of that month.", |call| {
            call.rows::<(Date, i32), Date>(|(days, months)| in_range(time::add_months(days, months)))
        }),
        function("datediff(end, start)", "The days from `start` to `end`.", |call| {
            call.rows::<(Date, Date), i32>(|(end, start)| in_range(end.checked_sub(start)))
        })
        .aliases(&["date_diff"]),
        function("last_day(date)", "The last day of the month.", |call| {
            call.rows::<(Date,), Date>(|(days,)| in_range(calendar::month_end(days)))
        }),
        function("next_day(date, weekday)", "The first later date that is a `weekday`, such as `'TU'`.", |call| {
            let weekday = Compiled::new(call, 1, weekday_named)?;
            call.rows::<(Date, Str), Date>(move |(days, name)| {
                in_range(days.checked_add((*weekday.get(name)? - calendar::weekday(days) + 6) % 7 + 1))
            })
        }),
        function("months_between(end, start[, round])", "Months of 31 days, by default to 8 places.", |call| {
            let zone = Zone::from(call.zone);
            call.rows::<(Timestamp, Timestamp, Optional<bool>), f64>(move |(end, start, round)| {
                let months = in_range(months_between(end, start, zone))?;
                Ok(months.map(|months| if round == Some(false) { months } else { (months * 1e8 + 0.5).floor() / 1e8 }))
            })
        }),
        function("timestampadd(unit, n, timestamp)", "Adds `n` of a unit from `MICROSECOND` to `YEAR`.", add),
        function("timestampdiff(unit, start, end)", "The whole units from `start` to `end`.", difference),
        function("from_utc_timestamp(timestamp, zone)", "The wall-clock time in `zone` of a time in UTC.", |call| {
            convert_zone(call, |zone, instant| zone.to_local(instant))
        }),
        function("to_utc_timestamp(timestamp, zone)", "The time in UTC of a wall-clock time in `zone`.", |call| {
            convert_zone(call, |zone, local| zone.to_instant(local))
        }),
    ]
}

fn move_date(call: &Call, step: fn(i32, i32) -> Option<i32>) -> BindResult {
    if *call.data_type(1) != DataType::Utf8 {
        expect_int(call, 1)?;
    }
    call.rows::<(Date, i32), Date>(move |(days, count)| in_range(step(days, count)))
}

fn weekday_named(name: &str) -> Result<i32, String> {
    let named = |day: &&str| [&day[..2], &day[..3], day].iter().any(|spelling| spelling.eq_ignore_ascii_case(name));
    let weekday = WEEKDAYS.iter().position(named).map(|weekday| weekday as i32);
    weekday
        .ok_or_else(|| format!("[ILLEGAL_DAY_OF_WEEK] {} is not a day such as 'TU', 'TUE' or 'TUESDAY'", excerpt(name)))
}

fn convert_zone(call: &Call, convert: fn(Zone, i64) -> i64) -> BindResult {
    let zone = Compiled::new(call, 1, parse_zone)?;
    call.rows::<(Timestamp, Str), Timestamp>(move |(micros, name)| Ok(Some(convert(*zone.get(name)?, micros))))
}

/// A day as the months since year 0, and the day of that month.
fn month_and_day(days: i32) -> (i64, i64) {
    let (year, month, day) = time::civil_from_days(days);
    (year * 12 + i64::from(month), day.into())
}

fn months_between(end: i64, start: i64, zone: Zone) -> Option<f64> {
    let parts = |instant: i64| {
        let days = calendar::split(zone.to_local(instant)).0;
        let seconds = instant.checked_sub(zone.to_instant(calendar::midnight(days)?))? / MICROS_PER_SECOND;
        Some((month_and_day(days), seconds, calendar::month_end(days)? == days))
    };
    let ((end_month, end_day), end_seconds, end_is_last) = parts(end)?;
    let ((start_month, start_day), start_seconds, start_is_last) = parts(start)?;
    let months = (end_month - start_month) as f64;
    if end_day == start_day || end_is_last && start_is_last {
        return Some(months);
    }
    Some(months + ((end_day - start_day) * 86_400 + end_seconds - start_seconds) as f64 / (31.0 * 86_400.0))
}

#[derive(Clone, Copy)]
enum TimeUnit {
    Micros(i64),
    Months(i64),
}

fn step(call: &Call, day_of_year: bool) -> Result<TimeUnit, KernelError> {
    Ok(match call.constant_str(0).unwrap_or_default().to_ascii_uppercase().as_str() {
        "MICROSECOND" => TimeUnit::Micros(1),
        "MILLISECOND" => TimeUnit::Micros(1_000),
        "SECOND" => TimeUnit::Micros(MICROS_PER_SECOND),
        "MINUTE" => TimeUnit::Micros(MICROS_PER_MINUTE),
        "HOUR" => TimeUnit::Micros(MICROS_PER_HOUR),
        "DAY" => TimeUnit::Micros(MICROS_PER_DAY),
        "DAYOFYEAR" if day_of_year => TimeUnit::Micros(MICROS_PER_DAY),
        "WEEK" => TimeUnit::Micros(7 * MICROS_PER_DAY),
        "MONTH" => TimeUnit::Months(1),
        "QUARTER" => TimeUnit::Months(3),
        "YEAR" => TimeUnit::Months(12),
        _ => return Err(call.bad_argument("INVALID_PARAMETER_VALUE", 0, "a unit such as SECOND, DAY or MONTH")),
    })
}

fn add(call: &Call) -> BindResult {
    let step = step(call, true)?;
    in_zone(call, &[2], |zone| {
        call.rows::<(Str, i64, Timestamp), Timestamp>(move |(_, count, instant)| {
            in_range(match step {
                TimeUnit::Micros(size) => calendar::add_steps(instant, size, count, zone),
                TimeUnit::Months(size) => {
                    count.checked_mul(size).and_then(|by| calendar::add_months(instant, by.try_into().ok()?, zone))
                }
            })
        })
    })
}

fn difference(call: &Call) -> BindResult {
    let step = step(call, false)?;
    let zone = Zone::from(call.zone);
    call.rows::<(Str, Timestamp, Timestamp), i64>(move |(_, start, end)| {
        let start = zone.to_local(start);
        let end = zone.to_local(end);
        in_range(match step {
            TimeUnit::Micros(size) => end.checked_sub(start).map(|micros| micros / size),
            TimeUnit::Months(size) => Some(whole_months(calendar::split(start), calendar::split(end)) / size),
        })
    })
}

/// Java's count: a day that is not complete is dropped first, then a month that is not.
fn whole_months((start, start_clock): (i32, i64), (end, end_clock): (i32, i64)) -> i64 {
    let end =
        end - i32::from(end > start && end_clock < start_clock) + i32::from(end < start && end_clock > start_clock);
    let packed = |(month, day): (i64, i64)| month * 32 + day;
    (packed(month_and_day(end)) - packed(month_and_day(start))) / 32
}
