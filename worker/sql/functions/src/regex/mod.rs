//! Functions that take Java regular expressions or `LIKE` patterns.

mod class;
mod dfa;
mod engine;
mod like;
mod linear;
mod replacement;
#[cfg(test)]
mod tests;
mod translate;

use lockstep_sql_types::{Bound, Call, Function, Inputs, ListOf, Optional, Output, Str, types};

use crate::collections::{Entries, make_maps};
use crate::compiled::Compiled;
use crate::limits::check_bytes;
use crate::text::{byte_offset, write_result};
use crate::{BindResult, function};
use engine::MatchDetail;
pub use engine::Regex;
use replacement::Piece;

pub fn all() -> Vec<Function> {
    vec![
        function("like(str, pattern[, escape])", "Whether `str` fits a pattern of `%` and `_`.", |call| {
            like::bind(call, false)
        }),
        function("ilike(str, pattern[, escape])", "As `like`, in either case.", |call| like::bind(call, true)),
        function("regexp_like(str, regexp)", "Whether `regexp` matches anywhere in `str`.", |call| {
            let regex = Compiled::new(call, 1, Regex::for_is_match)?;
            call.rows::<(Str, Str), bool>(move |(text, pattern)| regex.get(pattern)?.is_match(text).map(Some))
        })
        .aliases(&["rlike", "regexp"]),
        function("regexp_count(str, regexp)", "The number of matches.", |call| {
            let regex = Compiled::new(call, 1, Regex::new)?;
            call.rows::<(Str, Str), i32>(move |(text, pattern)| {
                Ok(Some(extract(&*regex.get(pattern)?, text, 0, usize::MAX)?.len() as i32))
            })
        }),
        function("regexp_substr(str, regexp)", "The first match, or null.", |call| {
            let regex = Compiled::new(call, 1, Regex::new)?;
            call.text::<(Str, Str)>(move |(text, pattern), out| {
                out.extend(extract(&*regex.get(pattern)?, text, 0, 1)?);
                Ok(!out.is_empty())
            })
        }),
        function("regexp_extract(str, regexp[, group])", "A group, by default 1, of the first match; or ''.", |call| {
            let regex = Compiled::new(call, 1, Regex::new)?;
            call.text::<(Str, Str, Optional<i32>)>(move |(text, pattern, group), out| {
                out.extend(extract(&*regex.get(pattern)?, text, group.unwrap_or(1), 1)?);
                Ok(true)
            })
        }),
        function("regexp_extract_all(str, regexp[, group])", "A group, by default 1, of every match.", |call| {
            let regex = Compiled::new(call, 1, Regex::new)?;
            call.rows::<(Str, Str, Optional<i32>), ListOf<Str>>(move |(text, pattern, group)| {
                extract(&*regex.get(pattern)?, text, group.unwrap_or(1), usize::MAX).map(owned)
            })
        }),
        function("regexp_replace(str, regexp, rep[, pos])", "Replaces each match; `$1` in `rep` is a group.", replace),
        function("split(str, regexp[, limit])", "The parts between matches; at most `limit`, if positive.", |call| {
            let regex = Compiled::new(call, 1, Regex::new)?;
            call.rows::<(Str, Str, Optional<i32>), ListOf<Str>>(move |(text, pattern, limit)| {
                let limit = limit.filter(|limit| *limit > 0).map_or(usize::MAX, |limit| limit as usize);
                split(&regex, pattern, text, limit).map(owned)
            })
        }),
        function("str_to_map(str[, pairDelim[, keyValueDelim]])", "Splits text such as `a:1,b:2`.", str_to_map),
    ]
}

/// Reads a group's number as Java does: one digit, then more for as long as they name a group that exists.
fn group_number(text: &str, groups: usize) -> Option<(usize, &str)> {
    let mut digits = text.chars().map_while(|c| c.to_digit(10)).map(|digit| digit as usize);
    let mut number = digits.next()?;
    let mut length = 1;
    while let Some(longer) = digits.next().map(|digit| number * 10 + digit).filter(|longer| *longer <= groups) {
        number = longer;
        length += 1;
    }
    Some((number, &text[length..]))
}

fn owned(parts: Vec<&str>) -> Option<Vec<Option<String>>> {
    Some(parts.into_iter().map(|part| Some(part.to_owned())).collect())
}

/// One group of each of the first `most` matches.
pub fn extract<'t>(regex: &Regex, text: &'t str, group: i32, most: usize) -> Result<Vec<&'t str>, String> {
    let mut parts = Vec::new();
    let mut bytes = 0;
    regex.scan(text, if group == 0 { MatchDetail::Range } else { MatchDetail::Groups }, |found| {
        let groups = regex.groups().len();
        let index = usize::try_from(group).ok().filter(|index| *index <= groups).ok_or_else(|| {
            format!("[INVALID_PARAMETER_VALUE.REGEX_GROUP_INDEX] the group must be from 0 to {groups}, not {group}")
        })?;
        let part = found.group(text, index);
        // Groups inside a lookahead can overlap, and so add up to more than the text.
        bytes += part.len();
        check_bytes(bytes.saturating_sub(text.len()))?;
        parts.push(part);
        Ok(parts.len() < most)
    })?;
    Ok(parts)
}

fn replace(call: &Call) -> BindResult {
    if call.arguments.len() > 3 && call.arguments[3].constant.is_none() || call.constant_int(3).is_some_and(|at| at < 1)
    {
        return Err(call.mismatch(3, "a positive constant"));
    }
    let regex = Compiled::new(call, 1, Regex::new)?;
    call.text::<(Str, Str, Str, Optional<i32>)>(move |(text, pattern, replacement, position), out| {
        let regex = regex.get(pattern)?;
        let skipped = position.unwrap_or(1).max(1) as usize - 1;
        let (kept, text) = text.split_at(byte_offset(text, skipped));
        out.push_str(kept);
        if skipped > 0 && text.is_empty() {
            return Ok(true);
        }
        let parsed = replacement.contains(['$', '\\']).then(|| replacement::parse(replacement, &regex));
        let plain = [Piece::Text(replacement)];
        let pieces = parsed.as_ref().map_or(Ok(&plain[..]), |parsed| parsed.as_deref());
        let detail = match pieces {
            _ if replacement.is_empty() => MatchDetail::Characters,
            Ok(pieces) if pieces.iter().any(|piece| matches!(piece, Piece::Group(1..))) => MatchDetail::Groups,
            _ => MatchDetail::Range,
        };
        let mut copied = 0;
        regex.scan(text, detail, |found| {
            out.push_str(&text[copied..found.range.start]);
            copied = found.range.end;
            // As in Java, a bad replacement is an error only once something matches.
            for piece in pieces.map_err(String::clone)? {
                out.push_str(match piece {
                    Piece::Text(piece) => piece,
                    Piece::Group(index) => found.group(text, *index),
                });
                check_bytes(out.len().saturating_sub(text.len()))?;
            }
            Ok(true)
        })?;
        write_result(out, &text[copied..])
    })
}

fn split<'t>(regex: &Compiled<Regex>, pattern: &str, text: &'t str, limit: usize) -> Result<Vec<&'t str>, String> {
    let mut parts = Vec::new();
    let mut start = 0;
    if limit > 1 {
        let detail = if pattern.is_empty() { MatchDetail::Characters } else { MatchDetail::Range };
        regex.get(pattern)?.scan(text, detail, |found| {
            // Java makes no part of an empty match at the start, and Spark none of the empty pattern at the end.
            if found.range.end > 0 && !(pattern.is_empty() && found.range.end == text.len()) {
                parts.push(&text[start..found.range.start]);
                start = found.range.end;
            }
            Ok(parts.len() + 1 < limit)
        })?;
    }
    parts.push(&text[start..]);
    Ok(parts)
}

fn str_to_map(call: &Call) -> BindResult {
    type Arguments = (Str, Optional<Str>, Optional<Str>);
    let delimiter = |index, default| match call.arguments.get(index) {
        Some(_) => Compiled::new(call, index, Regex::new),
        None => Ok(Compiled::Constant(Regex::new(default)?.into())),
    };
    let between_pairs = delimiter(1, ",")?;
    let inside_pair = delimiter(2, ":")?;
    let returns = types::map(types::STRING, types::STRING);
    Ok(Bound::new(call.expect::<Arguments>()?, returns, move |columns, context| {
        let readers = Arguments::readers(columns)?;
        let mut keys = Vec::new();
        let mut values = Vec::new();
        let mut ranges = Vec::new();
        for row in 0..context.rows {
            let range = Arguments::read(&readers, row).map(|(text, outer, inner)| {
                let start = keys.len();
                for pair in split(&between_pairs, outer.unwrap_or(","), text, usize::MAX)? {
                    let mut halves = split(&inside_pair, inner.unwrap_or(":"), pair, 2)?.into_iter().map(str::to_owned);
                    keys.push(halves.next());
                    values.push(halves.next());
                }
                Ok::<_, String>(start..keys.len())
            });
            ranges.push(context.report(row, range.transpose()));
        }
        let source = Entries { keys: Str::collect(keys.into_iter())?, values: Str::collect(values.into_iter())? };
        make_maps(context, &[source], |row, picks| {
            let Some(range) = ranges[row].clone() else { return Ok(false) };
            picks.extend(range.map(|at| (0, at, at)));
            Ok(true)
        })
    }))
}
