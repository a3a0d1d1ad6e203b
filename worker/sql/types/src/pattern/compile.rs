//! Turns the letters of a pattern into items, as `DateTimeFormatterBuilder.appendPattern` does.

use super::PatternError;
use super::item::{Field, Item, Number, OffsetStyle, Sign};

/// The longest pattern, in bytes.
const MAX_PATTERN_BYTES: usize = 1_000;
/// The deepest nesting of optional sections.
const MAX_OPTIONAL_DEPTH: usize = 16;

/// Spark reads a pattern differently for each direction.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Parse,
    Format,
}

pub(super) fn compile(pattern: &str, direction: Direction) -> Result<Vec<Item>, PatternError> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(PatternError::TooLong(MAX_PATTERN_BYTES));
    }
    items(pattern, direction).map_err(|reason| PatternError::Invalid { pattern: pattern.to_owned(), reason })
}

fn items(pattern: &str, direction: Direction) -> Result<Vec<Item>, String> {
    let has_era = pattern.split('\'').step_by(2).any(|unquoted| unquoted.contains('G'));
    let mut enclosing: Vec<Section> = Vec::new();
    let mut section = Section::default();
    let mut chars = pattern.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            'a'..='z' | 'A'..='Z' => {
                let mut count = 1;
                while chars.next_if_eq(&c).is_some() {
                    count += 1;
                }
                section.push(letters(c, count, has_era, direction)?);
            }
            '\'' => {
                let mut text = String::new();
                loop {
                    match chars.next() {
                        None => return Err("a quote is not closed".into()),
                        Some('\'') if chars.next_if_eq(&'\'').is_none() => break,
                        Some(quoted) => text.push(quoted),
                    }
                }
                section.push(Item::Literal(if text.is_empty() { "'".into() } else { text }));
            }
            '[' if enclosing.len() == MAX_OPTIONAL_DEPTH => {
                return Err(format!("optional sections are nested more than {MAX_OPTIONAL_DEPTH} deep"));
            }
            '[' => enclosing.push(std::mem::take(&mut section)),
            ']' => section = section.close(enclosing.pop().ok_or("`]` has no `[` before it")?),
            '{' | '}' | '#' => return Err(format!("`{c}` is reserved; put it in single quotes")),
            _ => section.push(Item::Literal(c.into())),
        }
    }
    while let Some(outer) = enclosing.pop() {
        section = section.close(outer);
    }
    Ok(section.items)
}

/// The whole pattern, or the inside of one pair of brackets.
#[derive(Default)]
struct Section {
    items: Vec<Item>,
    /// The number that leads the current run of adjacent numbers. It leaves digits for the rest, as in `yyyyMMdd`.
    leader: Option<usize>,
}

impl Section {
    fn push(&mut self, item: Item) {
        match (&item, self.leader.and_then(|at| self.items.get_mut(at))) {
            (Item::Number(next), Some(Item::Number(leader))) if next.min == next.max => leader.reserved += next.max,
            (Item::Number(_), leader) => {
                if let Some(Item::Number(leader)) = leader {
                    leader.reserved = 0;
                }
                self.leader = Some(self.items.len());
            }
            (Item::Fraction(1), Some(Item::Number(leader))) => leader.reserved += 1,
            _ => self.leader = None,
        }
        self.items.push(item);
    }

    fn close(self, mut outer: Section) -> Section {
        outer.push(Item::Optional(self.items));
        outer
    }
}

fn letters(letter: char, count: usize, has_era: bool, direction: Direction) -> Result<Item, String> {
    let number = |field, min, max, sign| Item::Number(Number { field, min, max, sign, reserved: 0 });
    let short = |field| if count == 1 { number(field, 1, 19, Sign::Minus) } else { number(field, 2, 2, Sign::None) };
    let name = |field| Item::Name { field, full: count == 4 };
    let offset = |zero| Item::Offset {
        style: OffsetStyle { colon: count == 3 || count == 5, minutes: count > 1, seconds: count > 3 },
        zero,
    };
    let year = if has_era { Field::YearOfEra } else { Field::Year };
    Ok(match (letter, count) {
        ('Y' | 'W' | 'w' | 'u' | 'e' | 'c', _) => {
            return Err(format!("Spark has no week-based letter `{letter}`; use `y` for the year, or `extract`"));
        }
        ('E' | 'F' | 'q' | 'Q', _) if direction == Direction::Parse => {
            return Err(format!("Spark can format `{letter}` but cannot parse it"));
        }
        ('G', 1..=4) => name(Field::Era),
        ('y', 2) => Item::Number(Number { field: year, min: 2, max: 2, sign: Sign::Century, reserved: 0 }),
        ('y', 1 | 3) => number(year, count, 19, Sign::Minus),
        ('y', 4..=6) => number(year, count, 19, Sign::WhenWider),
        ('M' | 'L', 1 | 2) => short(Field::Month),
        ('M' | 'L', 3 | 4) => name(Field::Month),
        ('Q' | 'q', 1 | 2) => short(Field::Quarter),
        ('Q' | 'q', 3 | 4) => name(Field::Quarter),
        ('E', 1..=4) => name(Field::Weekday),
        ('F', 1) => short(Field::AlignedWeekday),
        ('D', 1) => short(Field::DayOfYear),
        ('D', 2 | 3) => number(Field::DayOfYear, count, 3, Sign::None),
        ('d', 1 | 2) => short(Field::Day),
        ('a', 1) => name(Field::HalfDay),
        ('H', 1 | 2) => short(Field::Hour),
        ('k', 1 | 2) => short(Field::ClockHour),
        ('K', 1 | 2) => short(Field::HourOfHalfDay),
        ('h', 1 | 2) => short(Field::ClockHourOfHalfDay),
        ('m', 1 | 2) => short(Field::Minute),
        ('s', 1 | 2) => short(Field::Second),
        ('S', 1..=9) => Item::Fraction(count),
        ('V', 2) => Item::ZoneId,
        ('z', 1..=4) => Item::ZoneName { full: count == 4 },
        ('O', 1 | 4) | ('Z', 4) => Item::GmtOffset { full: count == 4 },
        ('Z', 1..=3) => {
            Item::Offset { style: OffsetStyle { colon: false, minutes: true, seconds: false }, zero: "+0000" }
        }
        ('X', 1..=5) | ('Z', 5) => offset("Z"),
        ('x', 1) => offset("+00"),
        ('x', 2 | 4) => offset("+0000"),
        ('x', 3 | 5) => offset("+00:00"),
        _ if "GyMLQqEFDdaHkKhmsSVzOZXx".contains(letter) => {
            return Err(format!("`{letter}` cannot be written {count} times in a row"));
        }
        _ => return Err(format!("`{letter}` is not a pattern letter; put literal text in single quotes")),
    })
}
