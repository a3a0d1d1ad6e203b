//! Making dates and timestamps from numbers and from the batch's time, and the way back to numbers.

use arrow::datatypes::DataType;
use lockstep_sql_types::time::{self, MICROS_PER_SECOND, Zone};
use lockstep_sql_types::{Bound, Call, Date, Function, KernelError, Optional, Output, Str, Timestamp, types};

use super::calendar::{self, MICROS_PER_HOUR, MICROS_PER_MINUTE};
use super::{in_range, in_zone, parse_zone};
use crate::compiled::Compiled;
use crate::retype::{Retype, Unscaled};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("current_timestamp()", "The batch's time.", |call| now::<Timestamp>(call, |micros, _| micros))
            .aliases(&["now"]),
        function("current_date()", "The batch's date.", |call| {
            now::<Date>(call, |micros, zone| calendar::split(zone.to_local(micros)).0)
        })
        .aliases(&["curdate"]),
        function("make_date(year, month, day)", "A date from its fields.", |call| {
            call.rows::<(i32, i32, i32), Date>(|(year, month, day)| date(year, month, day).map(Some))
        }),
        function(
            "make_timestamp(year, month, day, hour, min, sec[, zone]), make_timestamp(date)",
            "A timestamp from its fields.",
            |call| match call.arguments.len() {
                1 => {
                    let zone = Zone::from(call.zone);
                    call.rows::<(Date,), Timestamp>(move |(days,)| {
                        in_range(calendar::midnight(days).map(|local| zone.to_instant(local)))
                    })
                }
                _ => make_timestamp(call, call.zone.into()),
            },
        ),
        function(
            "make_timestamp_ntz(year, month, day, hour, min, sec)",
            "A `TIMESTAMP_NTZ` from its fields.",
            |call| {
                call.expect_count(6..=6)?;
                Ok(make_timestamp(call, Zone::Fixed(0))?.with_return_type(types::TIMESTAMP_NTZ))
            },
        ),
        function("timestamp_seconds(n)", "The timestamp `n` seconds after 1970.", timestamp_seconds),
        function("timestamp_millis(n)", "The timestamp `n` milliseconds after 1970.", |call| from_count(call, 1_000)),
        function("timestamp_micros(n)", "The timestamp `n` microseconds after 1970.", |call| from_count(call, 1)),
        function("date_from_unix_date(n)", "The date `n` days after 1970.", |call| {
            call.rows::<(i32,), Date>(|(days,)| Ok(Some(days)))
        }),
        function("unix_seconds(timestamp)", "The seconds since 1970.", |call| to_count(call, MICROS_PER_SECOND)),
        function("unix_millis(timestamp)", "The milliseconds since 1970.", |call| to_count(call, 1_000)),
        function("unix_micros(timestamp)", "The microseconds since 1970.", |call| to_count(call, 1)),
        function("unix_date(date)", "The days since 1970.", |call| {
            expect_exactly(call, types::DATE)?;
            call.rows::<(Date,), i32>(|(days,)| Ok(Some(days)))
        }),
    ]
}

pub fn now<R: Output>(call: &Call, view: fn(i64, Zone) -> R::Owned) -> BindResult {
    call.expect_count(0..=0)?;
    let bound = Bound::new(Vec::new(), R::returns(), move |_, context| {
        let micros = context.time_micros;
        let zone = context.zone.into();
        context.collect::<R>(|_| Ok(Some(view(micros, zone))))
    });
    Ok(bound.reading_time())
}

/// Spark casts nothing for these functions.
fn expect_exactly(call: &Call, wanted: DataType) -> Result<(), KernelError> {
    let given = call.data_type(0);
    if *given == wanted || given.is_null() { Ok(()) } else { Err(call.mismatch(0, &types::sql_name(&wanted))) }
}

fn date(year: i32, month: i32, day: i32) -> Result<i32, String> {
    let valid = (1..=12).contains(&month) && (1..=31).contains(&day);
    let days = valid.then(|| time::days_from_civil(year.into(), month as u32, day as u32)).flatten();
    days.ok_or_else(|| format!("[DATETIME_FIELD_OUT_OF_BOUNDS] there is no day {day} in month {month} of {year}"))
}

fn make_timestamp(call: &Call, session: Zone) -> BindResult {
    type Fields = (i32, i32, i32, i32, i32, Unscaled, Optional<Str>);
    let zone = Compiled::new(call, 6, parse_zone)?;
    let bound = call.rows::<Fields, Timestamp>(move |(year, month, day, hour, minute, micros, name)| {
        // Exactly 60 seconds are allowed, for a leap second.
        if !(0..24).contains(&hour) || !(0..60).contains(&minute) || !(0..=MICROS_PER_MINUTE.into()).contains(&micros) {
            return Err("[DATETIME_FIELD_OUT_OF_BOUNDS] the time must be from 00:00:00 to 23:59:60".to_owned());
        }
        let clock = i64::from(hour) * MICROS_PER_HOUR + i64::from(minute) * MICROS_PER_MINUTE + micros as i64;
        let local = calendar::midnight(date(year, month, day)?).and_then(|midnight| midnight.checked_add(clock));
        let zone = name.map_or(Ok(session), |name| zone.get(name).map(|zone| *zone))?;
        in_range(local.map(|local| zone.to_instant(local)))
    });
    Ok(bound?.with_argument_type(5, types::decimal(16, 6)))
}

fn from_count(call: &Call, unit: i64) -> BindResult {
    if !types::is_integral(call.data_type(0)) && !call.data_type(0).is_null() {
        return Err(call.mismatch_with_advice(0, "a whole number", "cast it to BIGINT"));
    }
    call.rows::<(i64,), Timestamp>(move |(count,)| in_range(count.checked_mul(unit)))
}

fn timestamp_seconds(call: &Call) -> BindResult {
    match call.data_type(0) {
        decimal @ &DataType::Decimal128(_, scale) => {
            let finer = 10_i128.pow((scale - 6).max(0) as u32);
            let coarser = 10_i128.pow((6 - scale).max(0) as u32);
            let bound = call.rows::<(Unscaled,), Timestamp>(move |(seconds,)| {
                if seconds % finer != 0 {
                    return Err("timestamp_seconds takes no fraction of a microsecond; round the number".to_owned());
                }
                in_range((seconds / finer).checked_mul(coarser).and_then(|micros| micros.try_into().ok()))
            });
            Ok(bound?.with_argument_type(0, decimal.clone()))
        }
        DataType::Utf8 => Err(call.mismatch_with_advice(0, "a number", "cast it to BIGINT or DOUBLE")),
        whole if types::is_integral(whole) => from_count(call, MICROS_PER_SECOND),
        _ => call.rows::<(f64,), Timestamp>(|(seconds,)| Ok(seconds.is_finite().then_some((seconds * 1e6) as i64))),
    }
}

fn to_count(call: &Call, unit: i64) -> BindResult {
    if *call.data_type(0) != types::TIMESTAMP_NTZ {
        expect_exactly(call, types::timestamp())?;
    }
    in_zone(call, &[0], |_| call.rows::<(Timestamp,), i64>(move |(micros,)| Ok(Some(micros.div_euclid(unit)))))
}
