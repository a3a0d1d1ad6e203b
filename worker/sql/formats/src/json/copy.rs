//! Writes a value from a document out again, as Spark does where JSON is wanted as a string: with no spaces, and with
//! each number and string in its usual spelling.

use std::fmt::Write;

use super::lexer::{SyntaxError, Token};
use super::scanner::Scanner;
use super::write::{write_double, write_string};

/// Writes the comma that is due before a value or a name, if one is.
pub(super) fn separate(out: &mut String) {
    if !matches!(out.as_bytes().last(), None | Some(b'[' | b'{' | b':')) {
        out.push(',');
    }
}

/// Appends the current value to the JSON in `out`, and leaves the scanner at its last token.
pub(super) fn copy_value(scanner: &mut Scanner, out: &mut String) -> Result<(), SyntaxError> {
    let mut open = 0_usize;
    loop {
        let token = scanner.token();
        if matches!(token, Token::EndArray | Token::EndObject) {
            open = open.checked_sub(1).ok_or(SyntaxError::Unexpected)?;
        } else {
            open += usize::from(matches!(token, Token::StartArray | Token::StartObject));
            separate(out);
        }
        match token {
            Token::End => return Err(SyntaxError::CutShort),
            Token::StartObject => out.push('{'),
            Token::EndObject => out.push('}'),
            Token::StartArray => out.push('['),
            Token::EndArray => out.push(']'),
            Token::True => out.push_str("true"),
            Token::False => out.push_str("false"),
            Token::Null => out.push_str("null"),
            Token::Integer => copy_integer(scanner.number(), out),
            Token::Float => write_double(scanner.number().parse().map_err(|_| SyntaxError::Number)?, out),
            Token::String => copy_string(scanner.string()?, out),
            Token::Name => {
                copy_string(scanner.name().unwrap_or_default(), out);
                out.push(':');
            }
        }
        if open == 0 && token != Token::Name {
            return Ok(());
        }
        scanner.advance()?;
    }
}

/// Writes the current string without quotes or escapes, or any other value as JSON, into an empty `out`.
pub(super) fn copy_unquoted(scanner: &mut Scanner, out: &mut String) -> Result<(), SyntaxError> {
    if scanner.token() != Token::String {
        return copy_value(scanner, out);
    }
    out.push_str(scanner.string()?);
    Ok(())
}

fn copy_integer(text: &str, out: &mut String) {
    match text.trim_start_matches(['-', '0']) {
        "" => out.push('0'),
        digits => out.extend([if text.starts_with('-') { "-" } else { "" }, digits]),
    }
}

/// Unlike `to_json`, a copy escapes the characters that Java stores as two.
fn copy_string(text: &str, out: &mut String) {
    let start = out.len();
    write_string(text, out);
    if text.bytes().any(|byte| byte >= 0xF0) {
        for character in out.split_off(start).chars() {
            match character.encode_utf16(&mut [0; 2]) {
                [high, low] => drop(write!(out, "\\u{high:04X}\\u{low:04X}")),
                _ => out.push(character),
            }
        }
    }
}
