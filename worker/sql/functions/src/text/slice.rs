//! Taking a part of a string.

use std::ops::Range;

use lockstep_sql_types::{Bytes, Call, Function, Optional, Str};

use super::search::{starts, starts_from_end};
use super::{are_binary, at_least_zero, byte_offset, write_result};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("substring(str, pos[, len])", "A part of `str`. A negative `pos` counts from the end.", |call| {
            if are_binary(call, &[0]) {
                return call.rows::<(Bytes, i32, Optional<i32>), Bytes>(|(bytes, position, length)| {
                    Ok(Some(subbytes(bytes, position, length.unwrap_or(i32::MAX)).to_vec()))
                });
            }
            call.text::<(Str, i32, Optional<i32>)>(|(text, position, length), out| {
                write_result(out, substring(text, position, length.unwrap_or(i32::MAX)))
            })
        })
        .aliases(&["substr"]),
        function("left(str, len)", "The first `len` characters.", |call| {
            if are_binary(call, &[0]) {
                return call
                    .rows::<(Bytes, i32), Bytes>(|(bytes, length)| Ok(Some(subbytes(bytes, 1, length).to_vec())));
            }
            call.text::<(Str, i32)>(|(text, length), out| write_result(out, substring(text, 1, length)))
        }),
        function("right(str, len)", "The last `len` characters.", |call| {
            call.text::<(Str, i32)>(|(text, length), out| {
                write_result(
                    out,
                    &text[byte_offset(text, text.chars().count().saturating_sub(at_least_zero(length)))..],
                )
            })
        }),
        function("overlay(str, replace, pos[, len])", "`str` with `len` characters from `pos` replaced.", overlay),
        function("substring_index(str, delim, count)", "What is before the `count`th `delim`, or after it.", |call| {
            call.text::<(Str, Str, i32)>(|(text, delimiter, count), out| {
                let nth = (count.unsigned_abs() as usize).saturating_sub(1);
                let part = match count {
                    _ if count == 0 || delimiter.is_empty() => Some(""),
                    1.. => starts(text, delimiter).nth(nth).map(|at| &text[..at]),
                    _ => starts_from_end(text, delimiter).nth(nth).map(|at| &text[at + delimiter.len()..]),
                };
                write_result(out, part.unwrap_or(text))
            })
        }),
        function("split_part(str, delimiter, n)", "The `n`th part; from the end if `n` is negative.", |call| {
            call.text::<(Str, Str, i32)>(|(text, delimiter, number), out| {
                let nth = number.unsigned_abs() as usize;
                let part = match number {
                    0 => return Err("[INVALID_INDEX_OF_ZERO] parts are numbered from 1, or from -1".to_owned()),
                    _ if delimiter.is_empty() => (nth == 1).then_some(text),
                    1.. => text.split(delimiter).nth(nth - 1),
                    _ => text.split(delimiter).count().checked_sub(nth).and_then(|at| text.split(delimiter).nth(at)),
                };
                write_result(out, part.unwrap_or_default())
            })
        }),
        function("trim([chars, ]str)", "Removes spaces, or any of `chars`, from both ends.", |call| {
            trim(call, |text, chars| text.trim_matches(|c| chars.contains(c)))
        }),
        function("ltrim([chars, ]str)", "Removes spaces, or any of `chars`, from the start.", |call| {
            trim(call, |text, chars| text.trim_start_matches(|c| chars.contains(c)))
        }),
        function("rtrim([chars, ]str)", "Removes spaces, or any of `chars`, from the end.", |call| {
            trim(call, |text, chars| text.trim_end_matches(|c| chars.contains(c)))
        }),
        function("btrim(str[, chars])", "Removes spaces, or any of `chars`, from both ends.", |call| {
            call.text::<(Str, Optional<Str>)>(|(text, chars), out| {
                write_result(out, text.trim_matches(|c| chars.unwrap_or(" ").contains(c)))
            })
        }),
    ]
}

/// The range, from zero, that a position and a length name. It may reach past the end.
fn span(position: i32, length: i32, total: impl FnOnce() -> usize) -> Range<usize> {
    let start = match i64::from(position) {
        position @ ..0 => total() as i64 + position,
        position => (position - 1).max(0),
    };
    at_least_zero(start)..at_least_zero(start + i64::from(length.max(0)))
}

fn substring(text: &str, position: i32, length: i32) -> &str {
    let span = span(position, length, || text.chars().count());
    let rest = &text[byte_offset(text, span.start)..];
    &rest[..byte_offset(rest, span.len())]
}

fn subbytes(bytes: &[u8], position: i32, length: i32) -> &[u8] {
    let span = span(position, length, || bytes.len());
    bytes.get(span.start..span.end.min(bytes.len())).unwrap_or_default()
}

fn overlay(call: &Call) -> BindResult {
    fn resume(position: i32, length: Option<i32>, inserted: usize) -> i32 {
        position.wrapping_add(length.filter(|length| *length >= 0).unwrap_or(inserted as i32))
    }
    if are_binary(call, &[0, 1]) {
        return call.rows::<(Bytes, Bytes, i32, Optional<i32>), Bytes>(|(bytes, new, position, length)| {
            let tail = subbytes(bytes, resume(position, length, new.len()), i32::MAX);
            Ok(Some([subbytes(bytes, 1, position.wrapping_sub(1)), new, tail].concat()))
        });
    }
    if are_binary(call, &[0]) || are_binary(call, &[1]) {
        return Err(call.mismatch(1, "of the same type as argument 1"));
    }
    call.text::<(Str, Str, i32, Optional<i32>)>(|(text, new, position, length), out| {
        out.extend([substring(text, 1, position.wrapping_sub(1)), new]);
        write_result(out, substring(text, resume(position, length, new.chars().count()), i32::MAX))
    })
}

fn trim(call: &Call, strip: for<'a> fn(&'a str, &str) -> &'a str) -> BindResult {
    call.text::<(Str, Optional<Str>)>(move |(first, second), out| {
        write_result(out, second.map_or_else(|| strip(first, " "), |text| strip(text, first)))
    })
}
