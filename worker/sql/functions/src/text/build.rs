//! Making a string out of others.

use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Bytes, Call, Function, Input, ListOf, Optional, Rest, Str, types};

use super::{are_binary, at_least_zero, byte_offset, write_result};
use crate::limits::check_bytes;
use crate::{BindResult, collections, function};

pub fn all() -> Vec<Function> {
    vec![
        function("concat(expr, ...)", "Joins strings, binary values or arrays. Null if any is null.", concat),
        function("concat_ws(sep, str | array, ...)", "Joins strings with `sep`, skipping nulls.", concat_ws),
        function("lower(str)", "Lower case.", |call| {
            call.text::<(Str,)>(|(text,), out| write_result(out, &text.to_lowercase()))
        })
        .aliases(&["lcase"]),
        function("upper(str)", "Upper case.", |call| {
            call.text::<(Str,)>(|(text,), out| write_result(out, &text.to_uppercase()))
        })
        .aliases(&["ucase"]),
        function("initcap(str)", "Lower case, with a capital at the start and after each space.", |call| {
            call.text::<(Str,)>(|(text,), out| {
                for word in text.split_inclusive(' ') {
                    capitalise(word, out);
                }
                Ok(true)
            })
        }),
        function("reverse(str | array)", "The characters or elements, last first.", |call| match call.data_type(0) {
            DataType::List(_) => collections::reverse(call),
            DataType::Binary => {
                call.rows::<(Bytes,), Bytes>(|(bytes,)| Ok(Some(bytes.iter().rev().copied().collect())))
            }
            _ => call.rows::<(Str,), Str>(|(text,)| Ok(Some(text.chars().rev().collect()))),
        }),
        function("repeat(str, n)", "`str`, `n` times.", |call| {
            call.text::<(Str, i32)>(|(text, times), out| repeat(text, times, out))
        }),
        function("space(n)", "`n` spaces.", |call| call.text::<(i32,)>(|(times,), out| repeat(" ", times, out))),
        function("lpad(str, len[, pad])", "Pads on the left, or cuts, to `len`.", |call| pad(call, true)),
        function("rpad(str, len[, pad])", "Pads on the right, or cuts, to `len`.", |call| pad(call, false)),
        function("replace(str, search[, replace])", "Replaces, or removes, each `search`.", |call| {
            call.text::<(Str, Str, Optional<Str>)>(|(text, search, new), out| {
                if search.is_empty() {
                    return write_result(out, text);
                }
                join(text.split(search), new.unwrap_or_default(), out)
            })
        }),
        function("translate(str, from, to)", "Replaces each character of `from` by its match in `to`.", |call| {
            call.rows::<(Str, Str, Str), Str>(|(text, from, to)| {
                let translate = |c| from.chars().position(|old| old == c).map_or(Some(c), |at| to.chars().nth(at));
                Ok(Some(text.chars().filter_map(translate).collect()))
            })
        }),
        function(
            "mask(str[, upper, lower, digit, other])",
            "Hides letters and digits, by default as X, x and n.",
            mask,
        ),
        function("array_join(array, sep[, null])", "Joins the elements; nulls are skipped or replaced.", |call| {
            call.text::<(ListOf<Str>, Str, Optional<Str>)>(|(parts, separator, null), out| {
                join(parts.into_iter().filter_map(|part| part.or(null)), separator, out)
            })
        }),
    ]
}

fn join<'a>(parts: impl Iterator<Item = &'a str>, separator: &str, out: &mut String) -> Result<bool, String> {
    for (index, part) in parts.enumerate() {
        check_bytes(index.saturating_mul(separator.len()))?;
        out.extend([if index == 0 { "" } else { separator }, part]);
    }
    Ok(true)
}

fn concat(call: &Call) -> BindResult {
    let given = call.data_types();
    if given.iter().any(|data_type| types::element_of(data_type).is_some()) {
        return collections::concat(call);
    }
    if !given.is_empty() && given.iter().all(|data_type| *data_type == types::BINARY) {
        return call.rows::<(Rest<Bytes>,), Bytes>(|(parts,)| {
            Ok(parts.into_iter().collect::<Option<Vec<_>>>().map(|parts| parts.concat()))
        });
    }
    call.text::<(Rest<Str>,)>(|(parts,), out| {
        for part in parts {
            let Some(part) = part else { return Ok(false) };
            out.push_str(part);
        }
        Ok(true)
    })
}

fn concat_ws(call: &Call) -> BindResult {
    call.expect_count(1..=usize::MAX)?;
    let wanted = |index| match call.data_type(index) {
        DataType::List(_) if index > 0 => types::array(types::STRING),
        _ => types::STRING,
    };
    let arguments: Vec<_> = (0..call.arguments.len()).map(wanted).collect();
    for (index, wanted) in arguments.iter().enumerate() {
        call.expect_type(index, wanted)?;
    }
    Ok(Bound::new(arguments, types::STRING, |columns, context| {
        let arrays: Vec<_> = columns.iter().map(|column| (column.array.as_ref(), column.constant)).collect();
        let readers: Vec<_> = arrays.chunks(1).map(|one| (Str::reader(one), ListOf::<Str>::reader(one))).collect();
        let mut parts = Vec::new();
        context.collect::<Str>(|row| {
            let Some(separator) = readers[0].0.and_then(|reader| Str::read(&reader, row)) else { return Ok(None) };
            for (single, list) in &readers[1..] {
                parts.extend(single.and_then(|reader| Str::read(&reader, row)));
                parts.extend(list.and_then(|reader| ListOf::<Str>::read(&reader, row)).into_iter().flatten().flatten());
            }
            let mut out = String::new();
            join(parts.drain(..), separator, &mut out).map(|_| Some(out))
        })
    }))
}

fn capitalise(word: &str, out: &mut String) {
    let Some(first) = word.chars().next() else { return };
    // Unicode's title case is its upper case, but for a few digraphs and Georgian.
    match first {
        'Ǆ'..='ǆ' => out.push('ǅ'),
        'Ǉ'..='ǉ' => out.push('ǈ'),
        'Ǌ'..='ǌ' => out.push('ǋ'),
        'Ǳ'..='ǳ' => out.push('ǲ'),
        'ა'..='ჿ' => out.push(first),
        _ => {
            let mut upper = first.to_uppercase();
            out.extend(upper.next().into_iter().chain(upper.flat_map(char::to_lowercase)));
        }
    }
    out.extend(word.to_lowercase().chars().skip(first.to_lowercase().count()));
}

fn repeat(text: &str, times: i32, out: &mut String) -> Result<bool, String> {
    check_bytes(text.len().saturating_mul(at_least_zero(times)))?;
    write_result(out, &text.repeat(at_least_zero(times)))
}

fn pad(call: &Call, left: bool) -> BindResult {
    if are_binary(call, &[0, 2]) {
        return call.rows::<(Bytes, i32, Optional<Bytes>), Bytes>(move |(bytes, length, pad)| {
            let length = at_least_zero(length);
            check_bytes(length)?;
            let kept = &bytes[..length.min(bytes.len())];
            let padding: Vec<u8> = pad.unwrap_or(&[0]).iter().copied().cycle().take(length - kept.len()).collect();
            Ok(Some(if left { [&padding[..], kept] } else { [kept, &padding[..]] }.concat()))
        });
    }
    call.text::<(Str, i32, Optional<Str>)>(move |(text, length, pad), out| {
        let length = at_least_zero(length);
        check_bytes(length)?;
        let kept = &text[..byte_offset(text, length)];
        out.push_str(if left { "" } else { kept });
        out.extend(pad.unwrap_or(" ").chars().cycle().take(length - kept.chars().count()));
        write_result(out, if left { kept } else { "" })
    })
}

fn mask(call: &Call) -> BindResult {
    call.expect_count(1..=5)?;
    let mut masks = [Some('X'), Some('x'), Some('n'), None];
    for (index, argument) in call.arguments.iter().enumerate().skip(1) {
        masks[index - 1] = match call.constant_str(index) {
            Some(mask) if mask.chars().count() == 1 => mask.chars().next(),
            None if argument.constant.is_some() => None,
            _ => return Err(call.mismatch(index, "a constant of one character, or NULL")),
        };
    }
    let [upper, lower, digit, other] = masks;
    let decimal_digit = regex::Regex::new(r"\p{Nd}").map_err(|error| error.to_string())?;
    call.text::<(Str, Rest<Str>)>(move |(text, _), out| {
        for c in text.chars() {
            let mask = match c {
                _ if c.is_uppercase() => upper,
                _ if c.is_lowercase() => lower,
                '0'..='9' => digit,
                _ if c.is_numeric() && decimal_digit.is_match(c.encode_utf8(&mut [0; 4])) => digit,
                _ => other,
            };
            out.push(mask.unwrap_or(c));
        }
        Ok(true)
    })
}
