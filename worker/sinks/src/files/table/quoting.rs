//! Checks the quotes of a CSV text. The library reads past a stray one, and takes the following rows into its value.

use std::borrow::Cow;

/// How a text's quoted values are written.
pub(super) struct Quoting<'a> {
    /// The text, without the spaces that stood before opening quotes.
    pub text: Cow<'a, str>,
    /// The character that escapes a quote inside a value, if that is not a second quote.
    pub escape: Option<u8>,
}

impl<'a> Quoting<'a> {
    /// That of RFC 4180 if every quoted value then ends with its closing quote, and otherwise Spark's, with a
    /// backslash. If neither fits, it gives the place of the opening quote at which the better one fails.
    pub fn of(text: &'a str, separator: u8, is_padded: bool) -> Result<Self, usize> {
        let with = |escape| Ok(Self { text: unpadded(text, separator, escape, is_padded)?, escape });
        with(None).or_else(|offset: usize| with(Some(b'\\')).map_err(|other| offset.max(other)))
    }
}

fn unpadded(text: &str, separator: u8, escape: Option<u8>, is_padded: bool) -> Result<Cow<'_, str>, usize> {
    let bytes = text.as_bytes();
    let ends_value = |byte: &u8| [separator, b'\r', b'\n'].contains(byte);
    let past_spaces =
        |at: usize| at + bytes[at..].iter().take_while(|&byte| *byte == b' ' && !ends_value(byte)).count();
    let mut start = 0;
    let mut kept = String::new();
    let mut copied = 0;
    while start < bytes.len() {
        let open = if is_padded { past_spaces(start) } else { start };
        if bytes.get(open) != Some(&b'"') {
            start += bytes[start..].iter().take_while(|byte| !ends_value(byte)).count() + 1;
            continue;
        }
        let end = past_spaces(past_closing_quote(bytes, open, escape).ok_or(open)?);
        if !bytes.get(end).is_none_or(ends_value) {
            return Err(open);
        }
        if open > start {
            kept.push_str(&text[copied..start]);
            copied = open;
        }
        start = end + 1;
    }
    Ok(if copied == 0 { text.into() } else { (kept + &text[copied..]).into() })
}

fn past_closing_quote(bytes: &[u8], open: usize, escape: Option<u8>) -> Option<usize> {
    let mut at = open + 1;
    loop {
        at += match bytes.get(at..)? {
            [b'"', b'"', ..] => 2,
            [b'"', ..] => return Some(at + 1),
            [byte, ..] if Some(*byte) == escape => 2,
            _ => 1,
        };
    }
}
