//! Measuring strings, and finding one in another.

use lockstep_sql_types::{Bytes, Call, Function, Nullable, Optional, Str};

use super::{are_binary, byte_offset};
use crate::{BindResult, function};

/// The most pairs of characters that `levenshtein` compares for one row.
const MAX_COMPARISONS: usize = 100_000_000;

pub fn all() -> Vec<Function> {
    vec![
        function("length(str)", "The number of characters, or of bytes in a binary value.", |call| {
            if are_binary(call, &[0]) {
                return size(call, 1);
            }
            call.rows::<(Str,), i32>(|(text,)| Ok(Some(text.chars().count() as i32)))
        })
        .aliases(&["char_length", "character_length", "len"]),
        function("octet_length(str)", "The number of bytes.", |call| size(call, 1)),
        function("bit_length(str)", "The number of bits.", |call| size(call, 8)),
        function("contains(str, part)", "Whether `part` is in `str`.", |call| {
            test(call, |text, part| memchr::memmem::find(text, part).is_some())
        }),
        function("startswith(str, part)", "Whether `str` starts with `part`.", |call| test(call, <[u8]>::starts_with)),
        function("endswith(str, part)", "Whether `str` ends with `part`.", |call| test(call, <[u8]>::ends_with)),
        function("instr(str, part[, start[, occurrence]])", "The position of `part` in `str`, or 0.", |call| {
            call.rows::<(Str, Str, Optional<i32>, Optional<i32>), i32>(|(text, part, start, occurrence)| {
                match occurrence.unwrap_or(1) {
                    nth @ 1.. => Ok(Some(position(text, part, start.unwrap_or(1), nth as usize - 1))),
                    other => Err(format!("[INVALID_PARAMETER_VALUE] the occurrence must be positive, but is {other}")),
                }
            })
        }),
        function("locate(part, str[, pos])", "The position of `part` in `str` at or after `pos`, or 0.", |call| {
            call.rows::<(Nullable<Str>, Nullable<Str>, Optional<Nullable<i32>>), i32>(|(part, text, start)| {
                let Some(start) = start.unwrap_or(Some(1)) else { return Ok(Some(0)) };
                Ok(part.zip(text).map(|(part, text)| position(text, part, start.max(0), 0)))
            })
        })
        .aliases(&["position"]),
        function("levenshtein(str1, str2[, threshold])", "The edit distance, or -1 if over `threshold`.", |call| {
            call.rows::<(Str, Str, Optional<i32>), i32>(|(left, right, threshold)| {
                if left.len().saturating_mul(right.len()) > MAX_COMPARISONS {
                    return Err(format!(
                        "levenshtein takes strings whose lengths multiply to at most {MAX_COMPARISONS}"
                    ));
                }
                let distance = strsim::levenshtein(left, right) as i32;
                Ok(Some(if threshold.is_some_and(|most| distance > most) { -1 } else { distance }))
            })
        }),
    ]
}

fn size(call: &Call, unit: i32) -> BindResult {
    if are_binary(call, &[0]) {
        return call.rows::<(Bytes,), i32>(move |(bytes,)| Ok(Some(unit.wrapping_mul(bytes.len() as i32))));
    }
    call.rows::<(Str,), i32>(move |(text,)| Ok(Some(unit.wrapping_mul(text.len() as i32))))
}

fn test(call: &Call, holds: fn(&[u8], &[u8]) -> bool) -> BindResult {
    if are_binary(call, &[0, 1]) {
        return call.rows::<(Bytes, Bytes), bool>(move |(bytes, part)| Ok(Some(holds(bytes, part))));
    }
    call.rows::<(Str, Str), bool>(move |(text, part)| Ok(Some(holds(text.as_bytes(), part.as_bytes()))))
}

/// Each byte at which a non-empty `part` starts, overlaps included.
pub fn starts<'a>(text: &'a str, part: &'a str) -> impl Iterator<Item = usize> + 'a {
    std::iter::successors(text.find(part), move |last| {
        let from = text.ceil_char_boundary(last + 1);
        text[from..].find(part).map(|at| from + at)
    })
}

/// As [`starts`], last first.
pub fn starts_from_end<'a>(text: &'a str, part: &'a str) -> impl Iterator<Item = usize> + 'a {
    std::iter::successors(text.rfind(part), move |last| {
        text[..text.floor_char_boundary(last + part.len() - 1)].rfind(part)
    })
}

/// The position of the `nth` occurrence from `start`, searching backwards if that is negative.
fn position(text: &str, part: &str, start: i32, nth: usize) -> i32 {
    let distance = start.unsigned_abs() as usize;
    let found = match start {
        0 => None,
        _ if part.is_empty() => Some(0),
        1.. => {
            let from = byte_offset(text, distance - 1);
            starts(&text[from..], part).nth(nth).map(|at| from + at)
        }
        _ => (text.char_indices().nth_back(distance - 1))
            .and_then(|(latest, _)| starts_from_end(text, part).filter(|at| *at <= latest).nth(nth)),
    };
    found.map_or(0, |at| text[..at].chars().count() as i32 + 1)
}
