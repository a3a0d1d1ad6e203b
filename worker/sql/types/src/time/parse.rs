//! The lenient forms of dates and timestamps that `CAST` reads.

use std::ops::RangeInclusive;

use super::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone, day_of, days_from_civil};
use crate::text;

/// Reads `2024`, `2024-1` or `2024-1-5`. After a whole date, a space or a `T` and anything else is ignored.
pub fn parse_date(input: &str) -> Option<i32> {
    let mut rest = text::trim(input);
    let (days, whole) = date(&mut rest, 7)?;
    (rest.is_empty() || whole && rest.starts_with([' ', 'T'])).then_some(days)
}

/// Reads a date with an optional time and zone, as an instant. A bare time is on today's date.
pub fn parse_timestamp(input: &str, zone: impl Into<Zone>) -> Option<i64> {
    let parts = parts(input)?;
    let zone = parts.zone.unwrap_or_else(|| zone.into());
    let days = parts.days.unwrap_or_else(|| day_of(zone.to_local(chrono::Utc::now().timestamp_micros())));
    Some(zone.to_instant(local(days, parts.micros)?))
}

/// Reads a date with an optional time, as a wall-clock time. A zone is ignored.
pub fn parse_timestamp_ntz(input: &str) -> Option<i64> {
    let parts = parts(input)?;
    local(parts.days?, parts.micros)
}

/// Reads what the wall clock shows in `zone`. A time that names no zone stays as it is, also one that the clock skips.
pub fn parse_wall_clock(input: &str, zone: impl Into<Zone>) -> Option<i64> {
    if let Parts { days: Some(days), micros, zone: None } = parts(input)? {
        return local(days, micros);
    }
    let zone = zone.into();
    Some(zone.to_local(parse_timestamp(input, zone)?))
}

fn local(days: i32, micros: i64) -> Option<i64> {
    i64::try_from(i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros)).ok()
}

#[derive(Debug, PartialEq)]
struct Parts {
    days: Option<i32>,
    micros: i64,
    zone: Option<Zone>,
}

#[inline]
fn parts(input: &str) -> Option<Parts> {
    fixed_width_parts(input).or_else(|| lenient_parts(input))
}

/// Reads `2024-01-05 10:00:00`, with or without a fraction and a zone, by the places of its digits. Whatever this
/// does not take is left to [`lenient_parts`].
#[inline]
fn fixed_width_parts(input: &str) -> Option<Parts> {
    let (head, tail) = input.as_bytes().split_first_chunk::<19>()?;
    if [head[4], head[7], head[13], head[16]] != *b"--::" || !matches!(head[10], b' ' | b'T') {
        return None;
    }
    let pair = |at: usize| {
        let tens = head[at].wrapping_sub(b'0');
        let ones = head[at + 1].wrapping_sub(b'0');
        (tens < 10 && ones < 10).then(|| u32::from(tens * 10 + ones))
    };
    let days = days_from_civil((pair(0)? * 100 + pair(2)?).into(), pair(5)?, pair(8)?)?;
    let hours = pair(11)?;
    let minutes = pair(14)?;
    let seconds = pair(17)?;
    if hours >= 24 || minutes >= 60 || seconds >= 60 {
        return None;
    }
    let mut micros = i64::from(hours * 3600 + minutes * 60 + seconds) * MICROS_PER_SECOND;
    let mut rest = tail;
    if let [b'.', fraction @ ..] = tail {
        rest = fraction;
        let mut places = [100_000, 10_000, 1000, 100, 10, 1].iter();
        while let [digit @ b'0'..=b'9', later @ ..] = rest {
            micros += places.next().map_or(0, |place| place * i64::from(digit - b'0'));
            rest = later;
        }
    }
    let zone = match rest {
        [] => None,
        b"Z" => Some(Zone::Fixed(0)),
        _ => Some(Zone::parse(input.get(input.len() - rest.len()..)?)?),
    };
    Some(Parts { days: Some(days), micros, zone })
}

fn lenient_parts(input: &str) -> Option<Parts> {
    let mut rest = text::trim(input);
    let mut days = None;
    if !eat(&mut rest, 'T') && !rest.trim_start_matches(|c: char| c.is_ascii_digit()).starts_with(':') {
        let (day, whole) = date(&mut rest, 6)?;
        days = Some(day);
        if rest.is_empty() {
            return Some(Parts { days, micros: 0, zone: None });
        }
        if !whole {
            return None;
        }
        rest = rest.strip_prefix([' ', 'T'])?;
    }
    let mut seconds = 0;
    for (length, limit) in [(3600, 24), (60, 60), (1, 60)] {
        seconds += length * number(&mut rest, 1..=2).filter(|&value| value < limit)?;
        if rest.is_empty() || length == 1 {
            break;
        }
        rest = rest.strip_prefix(':')?;
    }
    let mut micros = i64::from(seconds) * MICROS_PER_SECOND;
    if eat(&mut rest, '.') {
        let fraction = digits(&mut rest).bytes().chain(std::iter::repeat(b'0')).take(6);
        micros += fraction.fold(0, |value, digit| value * 10 + i64::from(digit - b'0'));
    }
    let zone = if rest.is_empty() { None } else { Some(Zone::parse(rest.trim())?) };
    Some(Parts { days, micros, zone })
}

/// Reads a date, and says whether it had its day.
fn date(rest: &mut &str, year_digits: usize) -> Option<(i32, bool)> {
    let sign = if !eat(rest, '+') && eat(rest, '-') { -1 } else { 1 };
    let year = sign * i64::from(number(rest, 4..=year_digits)?);
    let month = if eat(rest, '-') { number(rest, 1..=2)? } else { 1 };
    let whole = eat(rest, '-');
    let day = if whole { number(rest, 1..=2)? } else { 1 };
    Some((days_from_civil(year, month, day)?, whole))
}

fn eat(rest: &mut &str, expected: char) -> bool {
    rest.strip_prefix(expected).inspect(|tail| *rest = tail).is_some()
}

fn digits<'a>(rest: &mut &'a str) -> &'a str {
    let (digits, tail) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    *rest = tail;
    digits
}

fn number(rest: &mut &str, lengths: RangeInclusive<usize>) -> Option<u32> {
    Some(digits(rest)).filter(|digits| lengths.contains(&digits.len()))?.parse().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config(2000))]

        #[test]
        fn the_usual_form_reads_as_the_lenient_one(
            date in "[0-9]{4}-(0[0-9]|1[0-3])-[0-3][0-9][ T]",
            clock in "[0-2][0-9]:[0-6][0-9]:[0-6][0-9]",
            tail in r"(\.[0-9]{0,9})?(|Z|Z |[+-][01][0-9]:?[03]0|UTC| UTC|Europe/Paris|é|[0-9])",
            damage in prop::option::weighted(0.3, (0..19_usize, "[0-9/:é T-]")),
        ) {
            let mut text = format!("{date}{clock}{tail}");
            if let Some((at, other)) = &damage {
                text.replace_range(*at..=*at, other);
            }
            let usual = fixed_width_parts(&text);
            let lenient = lenient_parts(&text);
            let must_take = damage.is_none() && !tail.contains(' ');
            prop_assert!(usual == lenient || usual.is_none() && !must_take, "{text}: {usual:?}, {lenient:?}");
        }
    }
}
