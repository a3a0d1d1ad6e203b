//! `LIKE` patterns, in which `%` is any text and `_` is any character.

use lockstep_sql_types::{Call, Optional, Str};

use super::class::hex;
use super::engine::Regex;
use crate::BindResult;
use crate::compiled::Compiled;
use crate::limits::excerpt;

pub fn bind(call: &Call, ignore_case: bool) -> BindResult {
    let escape = match call.arguments.get(2).map(|_| call.constant_str(2)) {
        None => '\\',
        Some(text) => {
            text.and_then(|text| text.parse().ok()).ok_or_else(|| call.mismatch(2, "one constant character"))?
        }
    };
    let regex = Compiled::new(call, 1, move |pattern| {
        let java = to_regex(&if ignore_case { pattern.to_lowercase() } else { pattern.to_owned() }, escape);
        Regex::for_is_match(&java.ok_or_else(|| {
            format!("[INVALID_FORMAT] in the pattern {}, {escape} may only precede %, _ or itself", excerpt(pattern))
        })?)
    })?;
    call.rows::<(Str, Str, Optional<Str>), bool>(move |(text, pattern, _)| {
        let regex = regex.get(pattern)?;
        if ignore_case { regex.is_match(&text.to_lowercase()) } else { regex.is_match(text) }.map(Some)
    })
}

fn to_regex(pattern: &str, escape: char) -> Option<String> {
    let mut java = String::new();
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        match c {
            _ if c == escape => java += &hex(chars.next().filter(|c| ['%', '_', escape].contains(c))?.into()),
            '%' => java += ".*",
            '_' => java += ".",
            _ if c.is_alphanumeric() => java.push(c),
            _ => java += &hex(c.into()),
        }
    }
    // Leaving out an anchor instead of matching up to it lets the engine search for the literal text.
    let java = java.strip_prefix(".*").map_or_else(|| format!(r"\A{java}"), str::to_owned);
    Some(java.strip_suffix(".*").map_or_else(|| format!(r"(?s){java}\z"), |open| format!("(?s){open}")))
}
