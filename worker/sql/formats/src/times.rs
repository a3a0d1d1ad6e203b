//! Dates and timestamps in JSON and CSV, with the options that choose their spelling.

use std::fmt::Write;

use arrow::datatypes::DataType;
use chrono_tz::Tz;
use lockstep_sql_types::pattern::{Formatter, Parser, PatternError};
use lockstep_sql_types::text::write_two_digits;
use lockstep_sql_types::time::{self, MICROS_PER_SECOND, Zone};

use crate::options::Options;

/// The zone, and a pattern for each type that was given one.
pub(crate) struct TimeFormats<P> {
    zone: Zone,
    date: Option<P>,
    timestamp: Option<P>,
    timestamp_ntz: Option<P>,
    pub(crate) microseconds: Microseconds,
}

/// When a timestamp with no pattern is written with six digits of its second, and not Spark's three.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Microseconds {
    Never,
    /// Where three would change the value.
    WhereNeeded,
    Always,
}

impl<P> TimeFormats<P> {
    pub(crate) fn standard(zone: Tz) -> Self {
        Self { zone: zone.into(), date: None, timestamp: None, timestamp_ntz: None, microseconds: Microseconds::Never }
    }

    pub(crate) fn new(
        options: &mut Options,
        zone: Tz,
        compile: fn(&str) -> Result<P, PatternError>,
    ) -> Result<Self, String> {
        options.only("locale", "en-US")?;
        let zone = options.parsed("timeZone", "a time zone such as Europe/Paris", Zone::parse)?.unwrap_or(zone.into());
        let mut pattern = |name| {
            let compiled = options.take(name).map(|pattern| compile(&pattern)).transpose();
            compiled.map_err(|error| format!("[{}] {error}", error.class(name == "timestampNTZFormat")))
        };
        Ok(Self {
            zone,
            date: pattern("dateFormat")?,
            timestamp: pattern("timestampFormat")?,
            timestamp_ntz: pattern("timestampNTZFormat")?,
            microseconds: Microseconds::Never,
        })
    }
}

/// Which of the two timestamp types a value has.
#[derive(Clone, Copy)]
pub(crate) enum TimestampKind {
    Instant,
    Local,
}

impl TimestampKind {
    pub(crate) fn of(data_type: &DataType) -> Self {
        if matches!(data_type, DataType::Timestamp(_, None)) { Self::Local } else { Self::Instant }
    }
}

/// Without a pattern, Spark tries again with the `GMT` of `2020-01-01T00:00:00GMT+01:00` taken out.
fn or_without_gmt<T>(text: &str, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
    parse(text).or_else(|| text.contains("GMT").then(|| parse(&text.replacen("GMT", "", 1))).flatten())
}

impl TimeFormats<Parser> {
    pub(crate) fn has_date_pattern(&self) -> bool {
        self.date.is_some()
    }

    pub(crate) fn parse_date(&self, text: &str) -> Option<i32> {
        match &self.date {
            Some(pattern) => pattern.date(text),
            None => or_without_gmt(text, time::parse_date),
        }
    }

    pub(crate) fn parse_timestamp(&self, text: &str, kind: TimestampKind) -> Option<i64> {
        match (kind, &self.timestamp, &self.timestamp_ntz) {
            (TimestampKind::Instant, Some(pattern), _) => pattern.timestamp(text, self.zone),
            (TimestampKind::Instant, None, _) => or_without_gmt(text, |text| time::parse_timestamp(text, self.zone)),
            (TimestampKind::Local, _, Some(pattern)) => match pattern.read(text)? {
                (local, None) => Some(local.and_utc().timestamp_micros()),
                (_, Some(_)) => None,
            },
            (TimestampKind::Local, _, None) => {
                // A cast drops a zone, but here one is an error. Text that has one reads the same in every zone.
                let local = time::parse_timestamp_ntz(text)?;
                let in_zone = |seconds| time::parse_timestamp(text, Zone::Fixed(seconds));
                (in_zone(0) != in_zone(3600)).then_some(local)
            }
        }
    }
}

impl TimeFormats<Formatter> {
    pub(crate) fn write_date(&self, days: i32, out: &mut String) -> Result<(), PatternError> {
        match &self.date {
            Some(pattern) => pattern.date(days, out)?,
            None => time::write_date(days, out),
        }
        Ok(())
    }

    pub(crate) fn write_timestamp(
        &self,
        micros: i64,
        kind: TimestampKind,
        out: &mut String,
    ) -> Result<(), PatternError> {
        match (kind, &self.timestamp, &self.timestamp_ntz) {
            (TimestampKind::Instant, Some(pattern), _) => pattern.timestamp(micros, self.zone, out)?,
            (TimestampKind::Local, _, Some(pattern)) => pattern.timestamp_ntz(micros, out)?,
            (TimestampKind::Local, _, None) => write_local(micros, self.microseconds, out),
            (TimestampKind::Instant, None, _) => {
                write_local(self.zone.to_local(micros), self.microseconds, out);
                write_offset(self.zone.offset_seconds(micros), out);
            }
        }
        Ok(())
    }
}

/// Writes `yyyy-MM-dd'T'HH:mm:ss.SSS`, and perhaps three more digits.
fn write_local(micros: i64, microseconds: Microseconds, out: &mut String) {
    time::write_date(time::day_of(micros), out);
    out.push('T');
    time::write_clock(micros, out);
    out.push('.');
    let fraction = micros.rem_euclid(MICROS_PER_SECOND) as u32;
    for part in [fraction / 10_000, fraction / 100, fraction] {
        write_two_digits(part, out);
    }
    if microseconds == Microseconds::Never || microseconds == Microseconds::WhereNeeded && fraction.is_multiple_of(1000)
    {
        out.truncate(out.len() - 3);
    }
}

fn write_offset(offset_seconds: i32, out: &mut String) {
    if offset_seconds == 0 {
        return out.push('Z');
    }
    let sign = if offset_seconds < 0 { '-' } else { '+' };
    let seconds = offset_seconds.unsigned_abs();
    let _ = write!(out, "{sign}{:02}:{:02}", seconds / 3600, seconds / 60 % 60);
    if !seconds.is_multiple_of(60) {
        let _ = write!(out, ":{:02}", seconds % 60);
    }
}
