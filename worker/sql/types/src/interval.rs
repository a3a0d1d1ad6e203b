//! The units of ANSI intervals, and their text form.
//!
//! An interval is a count of months or of microseconds. Its span, such as `HOUR TO MINUTE`, only decides how it is
//! written and read.

use std::fmt::Write;

use arrow::datatypes::DataType;

use crate::time::{self, MICROS_PER_DAY, MICROS_PER_SECOND};
use crate::{decimal, text, types};

/// A field of an interval, from the largest to the smallest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unit {
    /// Twelve months.
    Year,
    /// One month.
    Month,
    /// Twenty-four hours.
    Day,
    /// Sixty minutes.
    Hour,
    /// Sixty seconds.
    Minute,
    /// One second, with six decimals.
    Second,
}

const UNITS: [(Unit, &str, i64, char); 6] = [
    (Unit::Year, "YEAR", 12, ' '),
    (Unit::Month, "MONTH", 1, '-'),
    (Unit::Day, "DAY", MICROS_PER_DAY, ' '),
    (Unit::Hour, "HOUR", 3600 * MICROS_PER_SECOND, ' '),
    (Unit::Minute, "MINUTE", 60 * MICROS_PER_SECOND, ':'),
    (Unit::Second, "SECOND", MICROS_PER_SECOND, ':'),
];

impl Unit {
    /// The unit of this name, in any case.
    pub fn parse(name: &str) -> Option<Self> {
        UNITS.iter().find(|unit| unit.1.eq_ignore_ascii_case(name)).map(|unit| unit.0)
    }

    /// Its length in months or microseconds.
    pub fn length(self) -> i64 {
        UNITS[self as usize].2
    }

    /// Whether it is counted in months.
    pub fn counts_months(self) -> bool {
        self <= Self::Month
    }
}

/// The first and last field of an interval type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IntervalSpan {
    /// The largest field.
    pub start: Unit,
    /// The smallest field.
    pub end: Unit,
}

impl IntervalSpan {
    /// The widest span of microseconds.
    pub const DAY_TO_SECOND: Self = Self { start: Unit::Day, end: Unit::Second };
    /// The widest span of months.
    pub const YEAR_TO_MONTH: Self = Self { start: Unit::Year, end: Unit::Month };

    /// A span, if its fields are in order and of one kind.
    pub fn new(start: Unit, end: Unit) -> Option<Self> {
        (start <= end && start.counts_months() == end.counts_months()).then_some(Self { start, end })
    }

    /// The widest span of an interval type.
    pub fn widest(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Duration(_) => Some(Self::DAY_TO_SECOND),
            DataType::Interval(_) => Some(Self::YEAR_TO_MONTH),
            _ => None,
        }
    }

    /// The type that holds its values.
    pub fn data_type(self) -> DataType {
        if self.start.counts_months() { types::YEAR_MONTH } else { types::DAY_TIME }
    }

    /// The span that covers both.
    pub fn union(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }

    fn units(self) -> &'static [(Unit, &'static str, i64, char)] {
        &UNITS[self.start as usize..=self.end as usize]
    }
}

impl std::fmt::Display for IntervalSpan {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(UNITS[self.start as usize].1)?;
        if self.start == self.end { Ok(()) } else { write!(formatter, " TO {}", UNITS[self.end as usize].1) }
    }
}

/// Writes months or microseconds as a literal: `INTERVAL '1 02' DAY TO HOUR`.
pub fn write(value: i64, span: IntervalSpan, out: &mut String) {
    out.push_str(if value < 0 { "INTERVAL '-" } else { "INTERVAL '" });
    let mut rest = value.unsigned_abs();
    for &(unit, _, length, separator) in span.units() {
        if unit != span.start {
            out.push(separator);
        }
        let width = if unit > Unit::Day { 2 } else { 1 };
        let _ = write!(out, "{:0width$}", rest / length.unsigned_abs());
        rest %= length.unsigned_abs();
    }
    if span.end == Unit::Second {
        time::write_fraction(rest, out);
    }
    let _ = write!(out, "' {span}");
}

/// Reads the fields of a span, such as `-1 02:30`, bare or as a whole literal, into months or microseconds.
pub fn parse(input: &str, span: IntervalSpan) -> Option<i64> {
    let input = text::trim(input);
    if let Some((keyword, quoted)) = input.split_once('\'') {
        let (fields, units) = quoted.split_once('\'')?;
        let literal =
            keyword.trim().eq_ignore_ascii_case("interval") && units.trim().eq_ignore_ascii_case(&span.to_string());
        return if literal { parse(fields, span) } else { None };
    }
    let mut rest = input.strip_prefix(['+', '-']).unwrap_or(input);
    let mut total = 0_i128;
    let mut limit = i128::MAX;
    for &(unit, _, length, separator) in span.units() {
        if unit != span.start {
            rest = rest.strip_prefix(separator)?;
        }
        let is_part = |c: char| c.is_ascii_digit() || c == '.' && unit == Unit::Second;
        let (field, tail) = rest.split_at(rest.find(|c| !is_part(c)).unwrap_or(rest.len()));
        let amount = match unit {
            Unit::Second => decimal::parse(field, 30, 9)? / 1000,
            _ => i128::from(field.parse::<i64>().ok()?) * i128::from(length),
        };
        if amount >= limit {
            return None;
        }
        total += amount;
        limit = length.into();
        rest = tail;
    }
    if !rest.is_empty() {
        return None;
    }
    i64::try_from(if input.starts_with('-') { -total } else { total }).ok()
}
