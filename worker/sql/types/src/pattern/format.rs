//! Writes a time with a pattern.

use chrono::{DateTime, Datelike, NaiveDateTime, TimeDelta, TimeZone, Timelike};
use chrono_tz::{OffsetComponents, Tz};

use super::PatternError;
use super::compile::{Direction, compile};
use super::item::{Field, Item, Number, OffsetStyle, Sign};
use super::zone_names::ZONE_NAMES;
use crate::time::Zone;

/// A pattern compiled for writing. Each method appends to `out`.
#[derive(Clone, Debug)]
pub struct Formatter {
    items: Vec<Item>,
}

impl Formatter {
    /// Compiles a pattern such as `EEE, d MMM yyyy`.
    pub fn new(pattern: &str) -> Result<Self, PatternError> {
        Ok(Self { items: compile(pattern, Direction::Format)? })
    }

    /// Writes microseconds since the epoch as they read in `zone`.
    pub fn timestamp(&self, micros: i64, zone: impl Into<Zone>, out: &mut String) -> Result<(), PatternError> {
        let zone = zone.into();
        let zone_context = ZoneContext { zone, offset_seconds: zone.offset_seconds(micros), utc: naive(micros)? };
        let local = naive(micros + i64::from(zone_context.offset_seconds) * 1_000_000)?;
        DateTimeParts { local, zone_context: Some(zone_context) }.write(&self.items, out)
    }

    /// Writes a local time, which has no zone to print.
    pub fn timestamp_ntz(&self, micros: i64, out: &mut String) -> Result<(), PatternError> {
        DateTimeParts { local: naive(micros)?, zone_context: None }.write(&self.items, out)
    }

    /// Writes days since the epoch.
    pub fn date(&self, days: i32, out: &mut String) -> Result<(), PatternError> {
        self.timestamp_ntz(i64::from(days).checked_mul(86_400_000_000).ok_or(PatternError::OutOfRange)?, out)
    }
}

fn naive(micros: i64) -> Result<NaiveDateTime, PatternError> {
    DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc()).ok_or(PatternError::OutOfRange)
}

struct ZoneContext {
    zone: Zone,
    offset_seconds: i32,
    utc: NaiveDateTime,
}

struct DateTimeParts {
    local: NaiveDateTime,
    zone_context: Option<ZoneContext>,
}

impl DateTimeParts {
    fn write(&self, items: &[Item], out: &mut String) -> Result<(), PatternError> {
        let zone_context = || self.zone_context.as_ref().ok_or(PatternError::NoZone);
        for item in items {
            match item {
                Item::Literal(text) => out.push_str(text),
                Item::Number(number) => write_number(number, self.field(number.field), out),
                Item::Name { field, full } => {
                    let value = self.field(*field);
                    out.extend(field.names(*full).find(|(of, _)| *of == value).map(|(_, name)| name));
                }
                Item::Fraction(width) => {
                    pad(u64::from(self.local.nanosecond()) / 10_u64.pow(9 - *width as u32), *width, out);
                }
                Item::Offset { style, zero } => write_offset(zone_context()?.offset_seconds, *style, zero, 2, out),
                Item::GmtOffset { full } => {
                    out.push_str("GMT");
                    let style = OffsetStyle { minutes: *full, ..OffsetStyle::ID };
                    write_offset(zone_context()?.offset_seconds, style, "", if *full { 2 } else { 1 }, out);
                }
                Item::ZoneId => zone_context()?.write_zone(None, out)?,
                Item::ZoneName { full } => zone_context()?.write_zone(Some(*full), out)?,
                Item::Optional(items) => {
                    let before = out.len();
                    match self.write(items, out) {
                        Err(PatternError::NoZone) => out.truncate(before),
                        result => result?,
                    }
                }
            }
        }
        Ok(())
    }

    fn field(&self, field: Field) -> i64 {
        let time = &self.local;
        i64::from(match field {
            Field::Year => return time.year().into(),
            Field::Era => time.year_ce().0.into(),
            Field::YearOfEra => time.year_ce().1,
            Field::Quarter => time.quarter(),
            Field::Month => time.month(),
            Field::Day => time.day(),
            Field::DayOfYear => time.ordinal(),
            Field::Weekday => time.weekday().number_from_monday(),
            Field::AlignedWeekday => time.day0() % 7 + 1,
            Field::HalfDay => time.hour() / 12,
            Field::Hour => time.hour(),
            Field::ClockHour => (time.hour() + 23) % 24 + 1,
            Field::HourOfHalfDay => time.hour() % 12,
            Field::ClockHourOfHalfDay => time.hour12().1,
            Field::Minute => time.minute(),
            Field::Second => time.second(),
            Field::Nano => time.nanosecond(),
        })
    }
}

impl ZoneContext {
    /// Writes the zone's id or, if `full_name` says which kind, its name.
    fn write_zone(&self, full_name: Option<bool>, out: &mut String) -> Result<(), PatternError> {
        // A session in UTC is held as an offset of zero.
        let zone = if self.zone == Zone::Fixed(0) { Zone::Named(Tz::UTC) } else { self.zone };
        match (zone, full_name) {
            (Zone::Fixed(_), _) => write_offset(self.offset_seconds, OffsetStyle::ID, "Z", 2, out),
            (Zone::Named(region), None) => out.push_str(region.name()),
            (Zone::Named(region), Some(full)) => {
                let names = ZONE_NAMES.iter().find(|names| names.regions.contains(&region));
                let names = names.ok_or(PatternError::NoZoneName(region.name()))?;
                let daylight = region.offset_from_utc_datetime(&self.utc).dst_offset() != TimeDelta::zero();
                out.push_str(if full { names.full } else { names.short }[usize::from(daylight)]);
            }
        }
        Ok(())
    }
}

fn pad(value: u64, width: usize, out: &mut String) {
    let digits = value.checked_ilog10().unwrap_or(0) + 1;
    out.extend(std::iter::repeat_n('0', width.saturating_sub(digits as usize)));
    out.extend((0..digits).rev().map(|place| char::from(b'0' + (value / 10_u64.pow(place) % 10) as u8)));
}

fn write_number(number: &Number, value: i64, out: &mut String) {
    match number.sign {
        Sign::Century => return pad(value.unsigned_abs() % 100, 2, out),
        _ if value < 0 => out.push('-'),
        Sign::WhenWider if value >= 10_i64.pow(number.min as u32) => out.push('+'),
        _ => {}
    }
    pad(value.unsigned_abs(), number.min, out);
}

fn write_offset(total_seconds: i32, style: OffsetStyle, zero: &str, hour_width: usize, out: &mut String) {
    let magnitude = u64::from(total_seconds.unsigned_abs());
    let hours = magnitude / 3600;
    let minutes = magnitude / 60 % 60;
    let seconds = if style.seconds { magnitude % 60 } else { 0 };
    if hours + minutes + seconds == 0 {
        return out.push_str(zero);
    }
    out.push(if total_seconds < 0 { '-' } else { '+' });
    pad(hours, hour_width, out);
    for (value, shown) in [(minutes, style.minutes || minutes + seconds > 0), (seconds, seconds > 0)] {
        if shown {
            if style.colon {
                out.push(':');
            }
            pad(value, 2, out);
        }
    }
}
