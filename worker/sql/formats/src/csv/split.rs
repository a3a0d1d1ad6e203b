//! Splits one line into values, as Spark does. The `csv` crate treats stray quotes and escapes in another way.

use super::Dialect;

pub(super) enum Value<'a> {
    /// There is nothing between two separators.
    Missing,
    Text(&'a str),
}

pub(super) struct Splitter<'a> {
    dialect: &'a Dialect,
    /// `None` after the last value.
    rest: Option<&'a str>,
}

fn is_space(character: char) -> bool {
    character <= ' '
}

impl<'a> Splitter<'a> {
    pub(super) fn new(line: &'a str, dialect: &'a Dialect) -> Self {
        Self { dialect, rest: Some(line).filter(|line| !line.is_empty()) }
    }

    /// The next value. One that was quoted is built in `buffer`.
    pub(super) fn next<'b>(&mut self, buffer: &'b mut String) -> Option<Value<'b>>
    where
        'a: 'b,
    {
        let mut rest = self.rest?;
        if self.dialect.trim_start {
            rest = self.skip_spaces(rest);
        }
        if let Some((quote, quoted)) = self.dialect.quote.and_then(|quote| Some((quote, rest.strip_prefix(quote)?))) {
            buffer.clear();
            self.quoted(quoted, quote, buffer);
            return Some(Value::Text(buffer));
        }
        Some(match self.until_separator(rest) {
            "" => Value::Missing,
            text => Value::Text(text),
        })
    }

    fn skip_spaces(&self, mut text: &'a str) -> &'a str {
        while !text.starts_with(&self.dialect.separator)
            && let Some(rest) = text.strip_prefix(is_space)
        {
            text = rest;
        }
        text
    }

    /// Ends the current value at the next separator, and returns the text before that.
    fn until_separator(&mut self, text: &'a str) -> &'a str {
        let split = match self.dialect.separator.as_bytes() {
            [byte] => text.split_once(char::from(*byte)),
            _ => text.split_once(&self.dialect.separator),
        };
        self.rest = split.map(|(_, rest)| rest);
        let value = split.map_or(text, |(value, _)| value);
        if self.dialect.trim_end { value.trim_end_matches(is_space) } else { value }
    }

    /// Reads the value that follows an opening quote.
    fn quoted(&mut self, mut text: &'a str, quote: char, out: &mut String) {
        let escape = self.dialect.escape;
        if text.is_empty() {
            out.push(quote);
        }
        while let Some(character) = text.chars().next() {
            let after = &text[character.len_utf8()..];
            let escaped = after.chars().next().filter(|&next| next == quote || Some(next) == escape);
            text = match escaped {
                Some(next) if Some(character) == escape => {
                    out.push(next);
                    &after[next.len_utf8()..]
                }
                None if Some(character) == escape && character != quote && after.is_empty() => after,
                _ if character != quote => {
                    out.push(character);
                    after
                }
                Some(next) if next == quote => {
                    out.push(quote);
                    after
                }
                Some(escape) => self.after_quote_and_escape(&after[escape.len_utf8()..], quote, escape, out),
                None => return self.after_quote(after, quote, out),
            };
        }
        self.rest = None;
    }

    /// After a quote and then an escape, Spark reads to the next separator, drops it, and is within the quotes again.
    fn after_quote_and_escape(&self, text: &'a str, quote: char, escape: char, out: &mut String) -> &'a str {
        let (run, rest) = text.split_once(&self.dialect.separator).unwrap_or((text, ""));
        out.extend([quote, escape]);
        let mut held = None;
        for character in run.chars() {
            let previous = held.take();
            if previous == Some(quote) {
                out.push(quote);
            }
            let is_escaped = previous == Some(escape) || (previous == Some(quote) && character == escape);
            if is_escaped || (character != quote && character != escape) {
                out.push(character);
            } else {
                held = Some(character);
            }
        }
        rest
    }

    /// A quote ends a value only before a separator. Otherwise the value was not quoted after all: it keeps its
    /// quotes, and runs to the next separator.
    fn after_quote(&mut self, text: &'a str, quote: char, out: &mut String) {
        let unspaced = self.skip_spaces(text);
        let tail = self.until_separator(text);
        if !unspaced.is_empty() && !unspaced.starts_with(&self.dialect.separator) {
            out.insert(0, quote);
            out.push(quote);
            out.push_str(tail);
        }
    }
}
