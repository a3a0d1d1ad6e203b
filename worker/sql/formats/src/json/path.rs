//! `get_json_object`, whose paths and wildcards come from Hive.

use lockstep_sql_types::{Bound, Call, Inputs, KernelError, Str, types};

use super::FIXED_SYNTAX;
use super::copy::{copy_unquoted, copy_value, separate};
use super::cursor::Cursor;
use super::lexer::{SyntaxError, Token};
use super::scanner::Scanner;
use crate::builder::Builder;
use crate::kernel::expect_strings;
use crate::malformed::check_size;

/// The most steps in a path. Following one recurses once for each.
const MAX_STEPS: usize = 100;

enum PathStep<'p> {
    Field(&'p str),
    Index(u64),
    EachElement,
}

/// How the values that a path reaches are written.
#[derive(Clone, Copy, PartialEq)]
enum WriteStyle {
    /// A string loses its quotes.
    Raw,
    Quoted,
    /// An array gives its elements.
    Flattened,
}

pub(super) fn bind(call: &Call) -> Result<Bound, KernelError> {
    expect_strings(call, 2)?;
    Ok(Bound::new(call.expect::<(Str, Str)>()?, types::STRING, |columns, context| {
        let arguments = <(Str, Str)>::readers(columns)?;
        let mut out = Builder::new(&types::STRING, context.rows)?;
        let mut scanner = Scanner::new(FIXED_SYNTAX);
        let mut found = String::new();
        let mut parsed = ("", None);
        for row in 0..context.rows {
            let outcome = <(Str, Str)>::read(&arguments, row).map_or(Ok(None), |(json, path)| {
                check_size(json)?;
                if parsed.0 != path {
                    parsed = (path, parse(path));
                }
                let Some(steps) = &parsed.1 else { return Ok(None) };
                if steps.len() > MAX_STEPS {
                    return Err(format!("a JSON path may have at most {MAX_STEPS} steps"));
                }
                found.clear();
                let (json, steps) = match steps.first().and_then(|_| locate(&mut Cursor::new(json), steps)) {
                    Some(Some(value)) => (value, &[][..]),
                    Some(None) => return Ok(None),
                    None => (json, &steps[..]),
                };
                let matched =
                    scanner.start(json).and_then(|_| follow(&mut scanner, steps, WriteStyle::Raw, &mut found));
                Ok((matched == Ok(true)).then_some(()))
            });
            match context.report(row, outcome) {
                Some(()) => out.push_bytes(found.as_bytes()),
                None => out.push_null(),
            }
        }
        Ok(out.finish()?)
    }))
}

/// Gives `None` for a path that can match nothing: an invalid one, or one with a wildcard for a field.
fn parse(path: &str) -> Option<Vec<PathStep<'_>>> {
    let mut rest = path.strip_prefix('$')?;
    let mut steps = Vec::new();
    while !rest.is_empty() && steps.len() <= MAX_STEPS {
        let (step, after) = if rest.starts_with(".*") || rest.starts_with("['*']") {
            return None;
        } else if let Some(dotted) = rest.strip_prefix('.') {
            let (name, after) = dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()));
            (field(name)?, after)
        } else if let Some(quoted) = rest.strip_prefix("['") {
            let (name, after) = quoted.split_once('\'')?;
            (field(name)?, after.strip_prefix(']')?)
        } else {
            match rest.strip_prefix('[')?.split_once(']')? {
                ("*", after) => (PathStep::EachElement, after),
                (index, _) if index.contains('+') => return None,
                (index, after) => (PathStep::Index(index.trim_ascii_start().parse().ok()?), after),
            }
        };
        steps.push(step);
        rest = after;
    }
    Some(steps)
}

fn field(name: &str) -> Option<PathStep<'_>> {
    Some(name.trim_ascii_start()).filter(|name| !name.is_empty()).map(PathStep::Field)
}

/// The text of the value that `steps` reach, if they reach one. As a [`Cursor`] does, it gives up on what is not standard
/// JSON, and on a wildcard: those are left to [`follow`].
fn locate<'a>(cursor: &mut Cursor<'a>, steps: &[PathStep]) -> Option<Option<&'a str>> {
    let first = cursor.peek()?;
    let start = cursor.at;
    let mut found = None;
    let mut index = 0;
    let (close, rest) = match (steps, first) {
        ([PathStep::Field(_), rest @ ..], b'{') => (b'}', rest),
        ([PathStep::Index(_), rest @ ..], b'[') => (b']', rest),
        ([PathStep::EachElement, ..], _) => return None,
        _ => return cursor.skip_value(0).map(|()| if steps.is_empty() { cursor.since(start) } else { None }),
    };
    cursor.at += 1;
    while cursor.has_entry(index == 0, close)? {
        let is_wanted = match steps[0] {
            PathStep::Field(wanted) => {
                let (name, _) = cursor.name().filter(|(_, escaped)| !escaped)?;
                name == wanted && found.is_none() && cursor.peek()? != b'n'
            }
            PathStep::Index(wanted) => index == wanted,
            PathStep::EachElement => return None,
        };
        match is_wanted {
            true => found = locate(cursor, rest)?,
            false => cursor.skip_value(0)?,
        }
        index += 1;
    }
    Some(found)
}

/// Appends what `steps` reach from the current value, and says whether they reach anything.
fn follow(scanner: &mut Scanner, steps: &[PathStep], style: WriteStyle, out: &mut String) -> Result<bool, SyntaxError> {
    match (scanner.token(), steps) {
        (Token::StartArray, []) if style == WriteStyle::Flattened => flatten(scanner, out),
        (_, []) if style == WriteStyle::Raw => copy_unquoted(scanner, out).map(|()| true),
        (_, []) => copy_value(scanner, out).map(|()| true),
        (Token::StartObject, [PathStep::Field(name), rest @ ..]) => {
            let mut matched = false;
            while scanner.advance_until(Token::EndObject)? {
                let wanted = !matched && scanner.name() == Some(name);
                if scanner.advance()? != Token::Null && wanted {
                    matched = follow(scanner, rest, style, out)?;
                } else {
                    scanner.skip_children()?;
                }
            }
            Ok(matched)
        }
        (Token::StartArray, [PathStep::EachElement, PathStep::EachElement, rest @ ..]) => {
            Ok(follow_each(scanner, rest, WriteStyle::Flattened, out)? > 0)
        }
        (Token::StartArray, [PathStep::EachElement, rest @ ..]) if style == WriteStyle::Quoted => {
            Ok(follow_each(scanner, rest, style, out)? > 0)
        }
        (Token::StartArray, [PathStep::EachElement, rest @ ..]) => {
            let mut array = String::new();
            let style = if style == WriteStyle::Raw { WriteStyle::Quoted } else { style };
            // A single match is written without the array around it.
            let written = match follow_each(scanner, rest, style, &mut array)? {
                0 => return Ok(false),
                1 => &array[1..array.len() - 1],
                _ => &array,
            };
            separate(out);
            out.push_str(written);
            Ok(true)
        }
        (Token::StartArray, [PathStep::Index(wanted), rest @ ..]) => {
            let style = if matches!(rest, [PathStep::EachElement, ..]) { WriteStyle::Quoted } else { style };
            let mut index = 0;
            let mut matched = false;
            while scanner.advance_until(Token::EndArray)? {
                if index == *wanted {
                    matched = follow(scanner, rest, style, out)?;
                } else {
                    scanner.skip_children()?;
                }
                index += 1;
            }
            Ok(matched)
        }
        _ => scanner.skip_children().map(|()| false),
    }
}

/// Appends an array of what `steps` reach from each element, and counts the elements that matched.
fn follow_each(
    scanner: &mut Scanner,
    steps: &[PathStep],
    style: WriteStyle,
    out: &mut String,
) -> Result<usize, SyntaxError> {
    separate(out);
    out.push('[');
    let mut matches = 0;
    while scanner.advance_until(Token::EndArray)? {
        matches += usize::from(follow(scanner, steps, style, out)?);
    }
    out.push(']');
    Ok(matches)
}

/// Appends all that is not an array from the current array and the arrays in it.
fn flatten(scanner: &mut Scanner, out: &mut String) -> Result<bool, SyntaxError> {
    let mut open = 1;
    let mut matched = false;
    while open > 0 {
        match scanner.advance()? {
            Token::StartArray => open += 1,
            Token::EndArray => open -= 1,
            _ => {
                copy_value(scanner, out)?;
                matched = true;
            }
        }
    }
    Ok(matched)
}
