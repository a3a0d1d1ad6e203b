//! The proleptic Gregorian calendar over Spark's whole range of years, which is wider than chrono's.

mod parse;
mod zone;

use std::fmt::Write;

pub use parse::{parse_date, parse_timestamp, parse_timestamp_ntz, parse_wall_clock};
pub use zone::Zone;

use crate::text::write_two_digits;

/// Microseconds in a second.
pub const MICROS_PER_SECOND: i64 = 1_000_000;
/// Microseconds in a day of 24 hours.
pub const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;

const DAYS_PER_400_YEARS: i64 = 146_097;
/// Days from 1 March of the year 0 to 1970. Years that start in March have their leap day last.
const DAYS_BEFORE_EPOCH: i64 = 719_468;

/// The number of days in a month.
pub fn days_in_month(year: i64, month: u32) -> u32 {
    match month {
        2 => 28 + u32::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// Days since 1970, or `None` if there is no such day.
pub fn days_from_civil(year: i64, month: u32, day: u32) -> Option<i32> {
    if i32::try_from(year).is_err() || !(1..=12).contains(&month) || !(1..=days_in_month(year, month)).contains(&day) {
        return None;
    }
    let year = year - i64::from(month <= 2);
    let era = year.div_euclid(400);
    let year_of_era = year.rem_euclid(400);
    let day_of_year = i64::from((153 * ((month + 9) % 12) + 2) / 5 + day - 1);
    let day_of_era = year_of_era * 365 + year_of_era / 4 - year_of_era / 100 + day_of_year;
    i32::try_from(era * DAYS_PER_400_YEARS + day_of_era - DAYS_BEFORE_EPOCH).ok()
}

/// The year, month and day of a date.
pub fn civil_from_days(days: i32) -> (i64, u32, u32) {
    let days = i64::from(days) + DAYS_BEFORE_EPOCH;
    let era = days.div_euclid(DAYS_PER_400_YEARS);
    let day_of_era = days.rem_euclid(DAYS_PER_400_YEARS);
    let year_of_era = (day_of_era - day_of_era / 1460 + day_of_era / 36_524 - day_of_era / 146_096) / 365;
    let day_of_year = (day_of_era - (365 * year_of_era + year_of_era / 4 - year_of_era / 100)) as u32;
    let months_since_march = (5 * day_of_year + 2) / 153;
    let month = (months_since_march + 2) % 12 + 1;
    (era * 400 + year_of_era + i64::from(month <= 2), month, day_of_year - (153 * months_since_march + 2) / 5 + 1)
}

/// The date of a wall-clock time.
pub fn day_of(local_micros: i64) -> i32 {
    local_micros.div_euclid(MICROS_PER_DAY) as i32
}

/// The same day so many months on, or the last day of that month if it is shorter.
pub fn add_months(days: i32, months: i32) -> Option<i32> {
    let (year, month, day) = civil_from_days(days);
    let total = year * 12 + i64::from(month) - 1 + i64::from(months);
    let year = total.div_euclid(12);
    let month = total.rem_euclid(12) as u32 + 1;
    days_from_civil(year, month, day.min(days_in_month(year, month)))
}

/// Writes `2024-01-05`.
pub fn write_date(days: i32, out: &mut String) {
    let (year, month, day) = civil_from_days(days);
    match year {
        0..10_000 => {
            write_two_digits((year / 100) as u32, out);
            write_two_digits(year as u32, out);
        }
        _ => drop(write!(out, "{year:+05}")),
    }
    for part in [month, day] {
        out.push('-');
        write_two_digits(part, out);
    }
}

/// Writes the `10:00:00` of a wall-clock time.
pub fn write_clock(local_micros: i64, out: &mut String) {
    let seconds = (local_micros.rem_euclid(MICROS_PER_DAY) / MICROS_PER_SECOND) as u32;
    write_two_digits(seconds / 3600, out);
    for part in [seconds / 60 % 60, seconds % 60] {
        out.push(':');
        write_two_digits(part, out);
    }
}

/// Writes `2024-01-05 10:00:00.5`.
pub fn write_local_timestamp(local_micros: i64, out: &mut String) {
    write_date(day_of(local_micros), out);
    out.push(' ');
    write_clock(local_micros, out);
    write_fraction(local_micros.rem_euclid(MICROS_PER_SECOND).unsigned_abs(), out);
}

/// Writes a point and the microseconds without trailing zeros, or nothing for zero.
pub(crate) fn write_fraction(micros: u64, out: &mut String) {
    if micros != 0 {
        let _ = write!(out, ".{micros:06}");
        out.truncate(out.trim_end_matches('0').len());
    }
}
