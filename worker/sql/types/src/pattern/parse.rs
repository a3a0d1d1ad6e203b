//! Reads text with a pattern, as strictly as Java's `DateTimeFormatter`, and in either case.

use chrono::NaiveDateTime;
use chrono_tz::{TZ_VARIANTS, Tz};

use super::PatternError;
use super::compile::{Direction, compile};
use super::item::{Field, Item, Number, OffsetStyle, Sign};
use super::resolve::Fields;
use super::zone_names::{MISREAD, ZONE_NAMES};
use crate::time::Zone;

/// A pattern compiled for reading. Each method gives `None` for text that does not fit it, or names no real time.
#[derive(Clone, Debug)]
pub struct Parser {
    items: Vec<Item>,
}

impl Parser {
    /// Compiles a pattern such as `yyyy-MM-dd HH:mm:ss`.
    pub fn new(pattern: &str) -> Result<Self, PatternError> {
        Ok(Self { items: compile(pattern, Direction::Parse)? })
    }

    /// Microseconds since the epoch. `zone` applies when the text has none of its own.
    pub fn timestamp(&self, text: &str, zone: impl Into<Zone>) -> Option<i64> {
        let (local, own) = self.read(text)?;
        Some(own.unwrap_or(zone.into()).to_instant(local.and_utc().timestamp_micros()))
    }

    /// Microseconds of a local time. A zone in the text is ignored.
    pub fn timestamp_ntz(&self, text: &str) -> Option<i64> {
        Some(self.read(text)?.0.and_utc().timestamp_micros())
    }

    /// Days since the epoch. A time or zone in the text is ignored.
    pub fn date(&self, text: &str) -> Option<i32> {
        Some(self.read(text)?.0.date().to_epoch_days())
    }

    /// The local time in the text, and its zone if it has one.
    pub fn read(&self, text: &str) -> Option<(NaiveDateTime, Option<Zone>)> {
        let mut reader = Reader { rest: text, fields: Fields::default(), offset: None, zone: None };
        reader.items(&self.items)?;
        if !reader.rest.is_empty() {
            return None;
        }
        Some((reader.fields.resolve()?, reader.zone.or(reader.offset.map(Zone::Fixed))))
    }
}

#[derive(Clone)]
struct Reader<'a> {
    rest: &'a str,
    fields: Fields,
    offset: Option<i32>,
    zone: Option<Zone>,
}

impl Reader<'_> {
    fn items(&mut self, items: &[Item]) -> Option<()> {
        items.iter().try_for_each(|item| self.item(item))
    }

    fn item(&mut self, item: &Item) -> Option<()> {
        match item {
            Item::Literal(text) => self.eat(text).then_some(())?,
            Item::Number(number) => self.number(number)?,
            Item::Name { field, full } => {
                let (value, _) = field.names(*full).find(|(_, name)| self.eat(name))?;
                self.fields.set(*field, value)?;
            }
            Item::Fraction(most) => {
                let width = self.count_digits(*most);
                let nanos = self.digits(width)? * 10_i64.pow(9 - width as u32);
                self.fields.set(Field::Nano, nanos)?;
            }
            Item::Offset { style, zero } => {
                self.offset = Some(if self.eat(zero) { 0 } else { self.signed(*style)? });
            }
            Item::GmtOffset { full } => self.offset = Some(self.gmt_offset(*full)?),
            Item::ZoneId => self.zone = Some(self.zone(None)?),
            Item::ZoneName { full } => self.zone = Some(self.zone(Some(*full))?),
            Item::Optional(items) => {
                let mut attempt = self.clone();
                if attempt.items(items).is_some() {
                    *self = attempt;
                }
            }
        }
        Some(())
    }

    fn starts_with(&self, text: &str) -> bool {
        self.rest.get(..text.len()).is_some_and(|head| head.eq_ignore_ascii_case(text))
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.starts_with(text);
        if found {
            self.rest = &self.rest[text.len()..];
        }
        found
    }

    fn count_digits(&self, most: usize) -> usize {
        self.rest.bytes().take(most).take_while(u8::is_ascii_digit).count()
    }

    fn digits(&mut self, width: usize) -> Option<i64> {
        if width == 0 || self.count_digits(width) < width {
            return None;
        }
        let (digits, rest) = self.rest.split_at(width);
        self.rest = rest;
        digits.parse().ok()
    }

    fn number(&mut self, number: &Number) -> Option<()> {
        let plus = number.sign == Sign::WhenWider && self.eat("+");
        let minus = !plus && matches!(number.sign, Sign::Minus | Sign::WhenWider) && self.eat("-");
        let width = self.count_digits(number.max + number.reserved).saturating_sub(number.reserved).max(number.min);
        let value = self.digits(width)?;
        let value = match number.sign {
            _ if minus => (value != 0).then_some(-value)?,
            Sign::WhenWider => (plus == (width > number.min)).then_some(value)?,
            Sign::Century => 2000 + value,
            Sign::None | Sign::Minus => value,
        };
        self.fields.set(number.field, value)
    }

    fn sign(&mut self) -> Option<i64> {
        if self.eat("+") { Some(1) } else { self.eat("-").then_some(-1) }
    }

    /// Two digits of minutes or seconds; nothing is consumed if they are absent.
    fn sixtieths(&mut self, colon: bool) -> Option<i64> {
        let before = self.rest;
        let value = if colon && !self.eat(":") { None } else { self.digits(2).filter(|value| *value < 60) };
        if value.is_none() {
            self.rest = before;
        }
        value
    }

    fn signed(&mut self, style: OffsetStyle) -> Option<i32> {
        let sign = self.sign()?;
        let hours = self.digits(2)?;
        self.rest_of_offset(sign, hours, style)
    }

    fn rest_of_offset(&mut self, sign: i64, hours: i64, style: OffsetStyle) -> Option<i32> {
        let minutes = self.sixtieths(style.colon).or((!style.minutes).then_some(0))?;
        let seconds = if style.seconds { self.sixtieths(style.colon).unwrap_or(0) } else { 0 };
        let total = hours * 3600 + minutes * 60 + seconds;
        (total <= 18 * 3600).then_some((sign * total) as i32)
    }

    fn gmt_offset(&mut self, full: bool) -> Option<i32> {
        self.eat("GMT").then_some(())?;
        let Some(sign) = self.sign() else { return Some(0) };
        let hours = self.digits(if full { 2 } else { self.count_digits(2) })?;
        self.rest_of_offset(sign, hours, OffsetStyle { minutes: full, ..OffsetStyle::ID })
    }

    /// A zone's id or, if `full_names` says which kind, its name.
    fn zone(&mut self, full_names: Option<bool>) -> Option<Zone> {
        if self.rest.starts_with(['+', '-']) {
            return self.signed(OffsetStyle::ID).map(Zone::Fixed);
        }
        if self.eat("UTC") || self.eat("UT") || self.eat("GMT") {
            let offset = if self.rest.starts_with(['+', '-']) { self.signed(OffsetStyle::ID) } else { Some(0) };
            return offset.map(Zone::Fixed);
        }
        let names = full_names.into_iter().flat_map(|full| {
            ZONE_NAMES
                .iter()
                .rev()
                .flat_map(move |z| if full { z.full } else { z.short }.map(|name| (name, z.regions[0])))
        });
        let misread = if full_names == Some(false) { &MISREAD[..] } else { &[] };
        let ids = TZ_VARIANTS.iter().map(|region| (region.name(), *region));
        // A name wins over an id that is spelled the same, because the last of equals is the maximum.
        let longest: Option<(&str, Tz)> = ids
            .chain(names)
            .chain(misread.iter().copied())
            .filter(|(name, _)| self.starts_with(name))
            .max_by_key(|(name, _)| name.len());
        match longest {
            Some((name, region)) => self.eat(name).then_some(Zone::Named(region)),
            None => self.eat("Z").then_some(Zone::Fixed(0)),
        }
    }
}
