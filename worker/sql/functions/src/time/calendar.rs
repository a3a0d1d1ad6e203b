//! Calendar arithmetic on days and microseconds since 1970. `None` is an overflow.

use lockstep_sql_types::time::{self, MICROS_PER_DAY, MICROS_PER_SECOND, Zone};

pub const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
pub const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;

pub const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The day of a local time, and the microseconds since its midnight.
pub fn split(local: i64) -> (i32, i64) {
    (local.div_euclid(MICROS_PER_DAY) as i32, local.rem_euclid(MICROS_PER_DAY))
}

pub fn midnight(days: i32) -> Option<i64> {
    i64::from(days).checked_mul(MICROS_PER_DAY)
}

/// Monday is 0.
pub fn weekday(days: i32) -> i32 {
    (i64::from(days) + 3).rem_euclid(7) as i32
}

pub fn day_of_year(days: i32) -> Option<i32> {
    Some(days - time::days_from_civil(time::civil_from_days(days).0, 1, 1)? + 1)
}

/// The Thursday of a day's week, whose year is the one that ISO 8601 counts the week in.
pub fn thursday(days: i32) -> Option<i32> {
    days.checked_add(3 - weekday(days))
}

/// The first day of the period of `months` months that a day is in.
pub fn period_start(days: i32, months: u32) -> Option<i32> {
    let (year, month, _) = time::civil_from_days(days);
    time::days_from_civil(year, (month - 1) / months * months + 1, 1)
}

pub fn month_end(days: i32) -> Option<i32> {
    Some(time::add_months(period_start(days, 1)?, 1)? - 1)
}

/// Changes an instant's local time. As in Java, a time that occurs twice keeps the offset that the instant had.
pub fn adjust(instant: i64, zone: Zone, change: impl FnOnce(i64) -> Option<i64>) -> Option<i64> {
    let offset = zone.offset_seconds(instant);
    let shift = i64::from(offset) * MICROS_PER_SECOND;
    let local = change(instant.checked_add(shift)?)?;
    let kept = local.checked_sub(shift)?;
    Some(if zone.offset_seconds(kept) == offset { kept } else { zone.to_instant(local) })
}

pub fn add_months(instant: i64, months: i32, zone: Zone) -> Option<i64> {
    adjust(instant, zone, |local| {
        let (days, clock) = split(local);
        midnight(time::add_months(days, months)?)?.checked_add(clock)
    })
}

/// Adds a step `count` times: its whole days on the calendar, and the rest as elapsed time.
pub fn add_steps(instant: i64, step_micros: i64, count: i64, zone: Zone) -> Option<i64> {
    let rest = step_micros % MICROS_PER_DAY;
    let days = (step_micros - rest).checked_mul(count)?;
    adjust(instant, zone, |local| local.checked_add(days))?.checked_add(rest.checked_mul(count)?)
}
