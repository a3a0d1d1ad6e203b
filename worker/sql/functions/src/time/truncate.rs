//! Rounding a date or a timestamp down to a unit.

use lockstep_sql_types::time::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone};
use lockstep_sql_types::{Date, Function, Str, Timestamp};

use super::calendar::{self, MICROS_PER_HOUR, MICROS_PER_MINUTE};
use super::in_range;
use crate::compiled::Compiled;
use crate::function;

pub fn all() -> Vec<Function> {
    vec![
        function("date_trunc(unit, timestamp)", "Rounds down to a unit from `'MICROSECOND'` to `'YEAR'`.", |call| {
            let unit = Compiled::new(call, 0, |name| Ok(Unit::named(name)))?;
            let zone = Zone::from(call.zone);
            call.rows::<(Str, Timestamp), Timestamp>(move |(name, instant)| match *unit.get(name)? {
                None => Ok(None),
                Some(Unit::Micros(size)) => {
                    in_range(calendar::adjust(instant, zone, |local| local.checked_sub(local.rem_euclid(size))))
                }
                Some(Unit::Days(period)) => {
                    let start = period.start(calendar::split(zone.to_local(instant)).0).and_then(calendar::midnight);
                    in_range(start.map(|local| zone.to_instant(local)))
                }
            })
        }),
        function("trunc(date, unit)", "Rounds down to a `'WEEK'`, `'MONTH'`, `'QUARTER'` or `'YEAR'`.", |call| {
            let unit = Compiled::new(call, 1, |name| Ok(Unit::named(name)))?;
            call.rows::<(Date, Str), Date>(move |(days, name)| match *unit.get(name)? {
                Some(Unit::Days(period)) => in_range(period.start(days)),
                _ => Ok(None),
            })
        }),
    ]
}

#[derive(Clone, Copy)]
enum Unit {
    Micros(i64),
    Days(Period),
}

#[derive(Clone, Copy)]
enum Period {
    Week,
    Months(u32),
}

impl Unit {
    /// Spark gives null for a unit that it does not know.
    fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_uppercase().as_str() {
            "MICROSECOND" => Self::Micros(1),
            "MILLISECOND" => Self::Micros(1_000),
            "SECOND" => Self::Micros(MICROS_PER_SECOND),
            "MINUTE" => Self::Micros(MICROS_PER_MINUTE),
            "HOUR" => Self::Micros(MICROS_PER_HOUR),
            "DAY" | "DD" => Self::Micros(MICROS_PER_DAY),
            "WEEK" => Self::Days(Period::Week),
            "MONTH" | "MON" | "MM" => Self::Days(Period::Months(1)),
            "QUARTER" => Self::Days(Period::Months(3)),
            "YEAR" | "YYYY" | "YY" => Self::Days(Period::Months(12)),
            _ => return None,
        })
    }
}

impl Period {
    fn start(self, days: i32) -> Option<i32> {
        match self {
            Self::Week => days.checked_sub(calendar::weekday(days)),
            Self::Months(months) => calendar::period_start(days, months),
        }
    }
}
