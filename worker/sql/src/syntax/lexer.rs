//! Splits a query into tokens, and resolves the escapes in its strings.

use crate::error::{PlanErrorAt, PlanResult};

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    /// A keyword or a name: Spark tells them apart only by their place.
    Word(String),
    /// A name in backticks.
    Quoted(String),
    Text(String),
    /// The digits, and a suffix such as `L` in upper case.
    Number(String, String),
    Symbol(&'static str),
    End,
}

/// Longer symbols come before those that they start with.
const SYMBOLS: [&str; 36] = [
    "<=>", ">>>", "<=", ">=", "<>", "!=", "!<", "!>", "==", "=>", "->", "||", "<<", ">>", "::", "(", ")", "[", "]",
    ",", ".", ";", ":", "+", "-", "*", "/", "%", "=", "<", ">", "!", "~", "&", "|", "^",
];

/// The tokens with their offsets. The last is always [`Token::End`].
pub fn tokens(sql: &str) -> PlanResult<Vec<(usize, Token)>> {
    let mut tokens: Vec<(usize, Token)> = Vec::new();
    let mut rest = sql.trim_start_matches('\u{feff}');
    loop {
        rest = rest.trim_start();
        let at = sql.len() - rest.len();
        let syntax_error = |message: String| PlanErrorAt::syntax(at, message);
        if rest.is_empty() {
            tokens.push((sql.trim_end().len(), Token::End));
            return Ok(tokens);
        } else if rest.starts_with("--") {
            rest = rest.trim_start_matches(|c| c != '\n' && c != '\r');
        } else if rest.starts_with("/*") {
            rest = after_comment(rest).ok_or_else(|| syntax_error("this comment is never closed".to_owned()))?;
        } else {
            let (token, tail) = token(rest).map_err(syntax_error)?;
            tokens.push((at, token));
            rest = tail;
        }
    }
}

fn after_comment(input: &str) -> Option<&str> {
    let bytes = input.as_bytes();
    let mut depth = 0;
    let mut index = 0;
    loop {
        match bytes.get(index..index + 2)? {
            b"/*" => {
                depth += 1;
                index += 2;
            }
            b"*/" if depth == 1 => return input.get(index + 2..),
            b"*/" => {
                depth -= 1;
                index += 2;
            }
            _ => index += 1,
        }
    }
}

fn is_word_part(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn token(input: &str) -> Result<(Token, &str), String> {
    if let Some(raw) = input.strip_prefix(['r', 'R']).filter(|rest| rest.starts_with(['\'', '"'])) {
        let (text, rest) = raw[1..].split_once(&raw[..1]).ok_or("this string is never closed")?;
        return Ok((Token::Text(text.to_owned()), rest));
    }
    let first = input.chars().next().unwrap_or_default();
    if matches!(first, '\'' | '"' | '`') {
        let (text, rest) = quoted(&input[1..], first).ok_or(format!("this {first} is never closed"))?;
        return Ok((if first == '`' { Token::Quoted(text) } else { Token::Text(text) }, rest));
    }
    if let Some(number) = number(input) {
        return Ok(number);
    }
    if is_word_part(first) {
        let (word, rest) = input.split_at(input.find(|c| !is_word_part(c)).unwrap_or(input.len()));
        return Ok((Token::Word(word.to_owned()), rest));
    }
    let symbol = SYMBOLS.iter().find_map(|&symbol| Some((Token::Symbol(symbol), input.strip_prefix(symbol)?)));
    symbol.ok_or_else(|| match first {
        '‘' | '’' | '“' | '”' => format!("{first} is a typographic quote; write ' instead"),
        '$' if input.starts_with("${") => "${...} cannot stand in SQL".to_owned(),
        _ => format!("unexpected character {first:?}"),
    })
}

/// A number, unless it turns out to be a name that starts with digits.
fn number(input: &str) -> Option<(Token, &str)> {
    fn after_digits(text: &str) -> &str {
        text.trim_start_matches(|c: char| c.is_ascii_digit())
    }
    let mut rest = after_digits(input);
    rest = rest.strip_prefix('.').map_or(rest, after_digits);
    if !input[..input.len() - rest.len()].contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    if let Some(exponent) = rest.strip_prefix(['e', 'E']).map(|rest| rest.strip_prefix(['+', '-']).unwrap_or(rest))
        && exponent.starts_with(|c: char| c.is_ascii_digit())
    {
        rest = after_digits(exponent);
    }
    let digits = &input[..input.len() - rest.len()];
    let (suffix, rest) = rest.split_at(rest.find(|c| !is_word_part(c)).unwrap_or(rest.len()));
    let suffix = suffix.to_ascii_uppercase();
    matches!(&*suffix, "" | "Y" | "S" | "L" | "F" | "D" | "BD")
        .then(|| (Token::Number(digits.to_owned(), suffix), rest))
}

fn quoted(mut rest: &str, quote: char) -> Option<(String, &str)> {
    // Collected as UTF-16, because two `\u` escapes may be the halves of one character.
    let mut units = Vec::new();
    loop {
        let next = rest.chars().next()?;
        rest = &rest[next.len_utf8()..];
        if next == '\\' && quote != '`' {
            rest = escape(rest, &mut units)?;
            continue;
        }
        if next == quote {
            let Some(after) = rest.strip_prefix(quote) else { return Some((String::from_utf16_lossy(&units), rest)) };
            rest = after;
        }
        units.extend_from_slice(next.encode_utf16(&mut [0; 2]));
    }
}

/// Reads what follows a backslash.
fn escape<'a>(input: &'a str, units: &mut Vec<u16>) -> Option<&'a str> {
    let code = |from: usize, until: usize, radix: u32| {
        let digits = input.get(from..until).filter(|digits| digits.chars().all(|c| c.is_digit(radix)))?;
        Some((u32::from_str_radix(digits, radix).ok()?, until))
    };
    let first = input.chars().next()?;
    let numbered = match first {
        'u' => code(1, 5, 16),
        'U' => code(1, 9, 16),
        '0' | '1' => code(0, 3, 8),
        _ => None,
    };
    let plain = match first {
        '0' => '\0',
        'b' => '\x08',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'Z' => '\x1a',
        other => other,
    };
    if matches!(first, '%' | '_') {
        // These keep their backslash, for LIKE.
        units.push(u16::from(b'\\'));
    }
    let (value, length) = numbered.unwrap_or((plain.into(), first.len_utf8()));
    match u16::try_from(value) {
        Ok(unit) => units.push(unit),
        Err(_) => units.extend_from_slice(char::from_u32(value).unwrap_or('\u{fffd}').encode_utf16(&mut [0; 2])),
    }
    input.get(length..)
}
