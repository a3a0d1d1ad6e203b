//! Reads JSON straight into columns, converting as Spark's `from_json` does.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use lockstep_sql_types::pattern::Parser;
use lockstep_sql_types::time::MICROS_PER_SECOND;
use lockstep_sql_types::{decimal, types};

use super::copy::copy_value;
use super::lexer::{Syntax, SyntaxError, Token};
use super::scanner::Scanner;
use crate::builder::Builder;
use crate::numbers::parse_decimal;
use crate::times::{TimeFormats, TimestampKind};

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));

/// The first day of the Gregorian calendar, 1582-10-15.
const FIRST_GREGORIAN_DAY: i32 = -141_427;

/// The Spark type that JSON is read into, with an index of the field names of each struct.
pub(crate) enum JsonType {
    Scalar(DataType),
    Array(Box<JsonType>),
    Map(Box<JsonType>),
    Struct(Fields),
}

pub(crate) struct Fields {
    pub(super) json_types: Vec<JsonType>,
    /// The name that fills each field, or `None` for a field that is never read.
    names: Vec<Option<String>>,
    /// Only for a struct that is too wide to search.
    by_name: Option<HashMap<String, usize>>,
}

impl Fields {
    /// Finds a field. Producers mostly keep to one order, so the search starts at `likely`.
    #[inline]
    pub(super) fn find(&self, name: &str, likely: usize) -> Option<usize> {
        let matches = |index: &usize| self.names.get(*index).and_then(Option::as_deref) == Some(name);
        match &self.by_name {
            _ if matches(&likely) => Some(likely),
            Some(by_name) => by_name.get(name).copied(),
            None => (0..self.names.len()).find(matches),
        }
    }
}

impl JsonType {
    /// `unread` is a field of the outermost struct that the JSON must not fill.
    pub(crate) fn new(data_type: &DataType, unread: Option<usize>) -> Result<Self, String> {
        if let Some((key, value)) = types::entry_of(data_type) {
            if key != &types::STRING {
                return Err("[DATATYPE_MISMATCH.INVALID_JSON_MAP_KEY_TYPE] a map in JSON has STRING keys".to_owned());
            }
            return Ok(Self::Map(Box::new(Self::new(value, None)?)));
        }
        Ok(match data_type {
            DataType::List(element) => Self::Array(Box::new(Self::new(element.data_type(), None)?)),
            DataType::Struct(fields) => {
                // Of two fields with one name, the later is filled.
                let read = fields.iter().enumerate().filter(|(index, _)| Some(*index) != unread);
                let by_name: HashMap<_, _> = read.map(|(index, field)| (field.name().clone(), index)).collect();
                let mut names = vec![None; fields.len()];
                for (name, &index) in by_name.iter() {
                    names[index] = Some(name.clone());
                }
                let json_types =
                    fields.iter().map(|field| Self::new(field.data_type(), None)).collect::<Result<_, _>>()?;
                Self::Struct(Fields { json_types, names, by_name: (fields.len() > 24).then_some(by_name) })
            }
            _ if types::is_interval(data_type) => {
                return Err("intervals cannot be read from JSON; read a STRING and cast it".to_owned());
            }
            _ => Self::Scalar(data_type.clone()),
        })
    }
}

/// The first error in a document, and its byte offset.
#[derive(Clone, Copy)]
pub(super) struct ReadError<'s> {
    cause: Cause<'s>,
    position: usize,
}

#[derive(Clone, Copy)]
enum Cause<'s> {
    Syntax(SyntaxError),
    Mismatch(&'s JsonType),
}

impl From<SyntaxError> for Cause<'_> {
    fn from(syntax_error: SyntaxError) -> Self {
        Self::Syntax(syntax_error)
    }
}

impl std::fmt::Display for ReadError<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let wanted = match self.cause {
            Cause::Syntax(syntax_error) => return write!(formatter, "{syntax_error}, at byte {}", self.position),
            Cause::Mismatch(JsonType::Scalar(data_type)) => types::sql_name(data_type),
            Cause::Mismatch(JsonType::Array(_)) => "ARRAY".to_owned(),
            Cause::Mismatch(JsonType::Map(_)) => "MAP".to_owned(),
            Cause::Mismatch(JsonType::Struct(_)) => "STRUCT".to_owned(),
        };
        write!(formatter, "the JSON value at byte {} cannot be read as {wanted}", self.position)
    }
}

/// Reads the documents of one batch.
///
/// Each `read_*` method pushes one row or fails. After a failure the caller truncates the column.
pub(super) struct Reader<'a, 's> {
    scanner: Scanner<'a>,
    times: &'s TimeFormats<Parser>,
    non_numeric_numbers: bool,
    /// The first failure that reading went on from, leaving a null.
    first_error: Option<ReadError<'s>>,
    copied: String,
}

impl<'a, 's> Reader<'a, 's> {
    pub(super) fn new(syntax: Syntax, times: &'s TimeFormats<Parser>) -> Self {
        let non_numeric_numbers = syntax.non_numeric_numbers;
        Self { scanner: Scanner::new(syntax), times, non_numeric_numbers, first_error: None, copied: String::new() }
    }

    /// Pushes a document. After an error, the part that could be read is pushed, which may be no row.
    pub(super) fn read_document(
        &mut self,
        text: &'a str,
        json_type: &'s JsonType,
        out: &mut Builder,
    ) -> Result<(), ReadError<'s>> {
        let outcome = match (self.scanner.start(text), json_type) {
            (Err(syntax_error), _) => Err(syntax_error.into()),
            (Ok(Token::Null), _) => Err(Cause::Mismatch(json_type)),
            (Ok(Token::StartObject), JsonType::Array(element)) if matches!(**element, JsonType::Struct(_)) => {
                self.read(element, out.child(0)).map(|()| out.close_row())
            }
            (Ok(_), _) => self.read(json_type, out),
        };
        self.conclude(outcome)
    }

    /// Pushes a document that holds one value and nothing after it.
    pub(super) fn read_exactly(
        &mut self,
        text: &'a str,
        json_type: &'s JsonType,
        out: &mut Builder,
    ) -> Result<(), ReadError<'s>> {
        let mut read = || {
            if self.scanner.start(text)? == Token::End {
                return Err(SyntaxError::CutShort.into());
            }
            self.read(json_type, out)?;
            if self.scanner.advance()? == Token::End { Ok(()) } else { Err(SyntaxError::Unexpected.into()) }
        };
        let outcome = read();
        self.conclude(outcome)
    }

    fn conclude(&mut self, outcome: Result<(), Cause<'s>>) -> Result<(), ReadError<'s>> {
        if let Err(cause) = outcome {
            self.note(cause);
        }
        match self.first_error.take() {
            Some(first_error) => Err(first_error),
            None => Ok(()),
        }
    }

    #[cold]
    fn note(&mut self, cause: Cause<'s>) {
        self.first_error.get_or_insert(ReadError { cause, position: self.scanner.position() });
    }

    #[inline]
    fn read(&mut self, json_type: &'s JsonType, out: &mut Builder) -> Result<(), Cause<'s>> {
        let token = match self.scanner.token() {
            Token::Name => self.scanner.advance()?,
            token => token,
        };
        match (json_type, token) {
            (_, Token::Null | Token::End) => out.push_null(),
            (JsonType::Scalar(data_type), _) => {
                self.read_scalar(data_type, token, out)?.ok_or(Cause::Mismatch(json_type))?
            }
            (JsonType::Struct(fields), Token::StartObject) => self.read_struct(fields, out)?,
            (JsonType::Map(values), Token::StartObject) => self.read_map(values, out)?,
            (JsonType::Array(element), Token::StartArray) => self.read_array(element, out)?,
            _ => return Err(Cause::Mismatch(json_type)),
        }
        Ok(())
    }

    fn read_struct(&mut self, fields: &'s Fields, out: &mut Builder) -> Result<(), Cause<'s>> {
        let row = out.len();
        let mut likely = 0;
        while self.scanner.advance_until(Token::EndObject)? {
            let Some(index) = self.scanner.name().and_then(|name| fields.find(name, likely)) else {
                self.skip_value()?;
                continue;
            };
            likely = index + 1;
            let column = out.child(index);
            let before = column.len();
            match self.read(&fields.json_types[index], column) {
                // A repeated name replaces the earlier value.
                Ok(()) if before > row => column.remove(row..before),
                Ok(()) => {}
                Err(cause) => {
                    self.note(cause);
                    column.truncate(before);
                    self.scanner.skip_children()?;
                }
            }
        }
        out.close_row();
        Ok(())
    }

    #[inline]
    fn skip_value(&mut self) -> Result<(), SyntaxError> {
        if self.scanner.token() == Token::Name {
            self.scanner.advance()?;
        }
        self.scanner.skip_children()
    }

    fn read_array(&mut self, element: &'s JsonType, out: &mut Builder) -> Result<(), Cause<'s>> {
        while self.scanner.advance_until(Token::EndArray)? {
            self.read(element, out.child(0))?;
        }
        out.close_row();
        Ok(())
    }

    /// One value that does not fit fails the whole map, but only once the map has been read to its end.
    fn read_map(&mut self, values: &'s JsonType, out: &mut Builder) -> Result<(), Cause<'s>> {
        let mut failure = None;
        let entries = out.child(0);
        while self.scanner.advance_until(Token::EndObject)? {
            let entry = entries.len();
            entries.child(0).push_bytes(self.scanner.name().unwrap_or_default().as_bytes());
            match self.read(values, entries.child(1)) {
                Ok(()) => entries.close_row(),
                Err(cause) => {
                    self.note(cause);
                    failure = Some(cause);
                    entries.truncate(entry);
                    self.scanner.skip_children()?;
                }
            }
        }
        if let Some(cause) = failure {
            return Err(cause);
        }
        out.close_row();
        Ok(())
    }

    /// Gives `None` if the token is not a value of this type.
    #[inline]
    fn read_scalar(
        &mut self,
        data_type: &DataType,
        token: Token,
        out: &mut Builder,
    ) -> Result<Option<()>, SyntaxError> {
        Ok(match (data_type, token) {
            (DataType::Utf8, Token::String) => {
                out.push_bytes(self.scanner.string()?.as_bytes());
                Some(())
            }
            (DataType::Utf8, _) => {
                self.copied.clear();
                copy_value(&mut self.scanner, &mut self.copied)?;
                out.push_bytes(self.copied.as_bytes());
                Some(())
            }
            (_, Token::String) => {
                convert_string(self.scanner.string()?, data_type, self.times, self.non_numeric_numbers, out)
            }
            (_, Token::Integer | Token::Float) => convert_number(self.scanner.number(), data_type, out),
            (DataType::Boolean, Token::True | Token::False) => {
                out.push_bool(token == Token::True);
                Some(())
            }
            _ => None,
        })
    }
}

#[inline]
pub(super) fn convert_number(text: &str, data_type: &DataType, out: &mut Builder) -> Option<()> {
    match data_type {
        DataType::Int64 => out.push_i64(text.parse().ok()?),
        DataType::Int32 => out.push_i32(text.parse().ok()?),
        DataType::Int16 => out.push_i16(text.parse().ok()?),
        // Spark takes unsigned bytes too, and wraps them.
        DataType::Int8 => out.push_i8(text.parse::<i16>().ok().filter(|value| (-128..=255).contains(value))? as i8),
        // This is an integer, and integers have one zero.
        DataType::Float64 | DataType::Float32 if text == "-0" => return convert_number("0", data_type, out),
        DataType::Float64 => out.push_f64(text.parse().ok()?),
        DataType::Float32 => out.push_f32(text.parse().ok()?),
        DataType::Decimal128(precision, scale) => out.push_i128(decimal::parse(text, *precision, *scale)?),
        DataType::Timestamp(_, Some(_)) => out.push_i64(text.parse::<i64>().ok()?.wrapping_mul(MICROS_PER_SECOND)),
        _ => return None,
    }
    Some(())
}

pub(super) fn convert_string(
    text: &str,
    data_type: &DataType,
    times: &TimeFormats<Parser>,
    non_numeric_numbers: bool,
    out: &mut Builder,
) -> Option<()> {
    let non_numeric = || match text {
        _ if !non_numeric_numbers => None,
        "NaN" => Some(f32::NAN),
        "+INF" | "+Infinity" | "Infinity" => Some(f32::INFINITY),
        "-INF" | "-Infinity" => Some(f32::NEG_INFINITY),
        _ => None,
    };
    // Early versions of Spark wrote a date as its count of days, in a string.
    let day_count = || text.parse().ok().filter(|days| *days >= FIRST_GREGORIAN_DAY && !times.has_date_pattern());
    match data_type {
        DataType::Timestamp(..) => out.push_i64(times.parse_timestamp(text, TimestampKind::of(data_type))?),
        DataType::Date32 => out.push_i32(times.parse_date(text).or_else(day_count)?),
        DataType::Decimal128(precision, scale) => out.push_i128(parse_decimal(text, *precision, *scale)?),
        DataType::Float64 => out.push_f64(non_numeric()?.into()),
        DataType::Float32 => out.push_f32(non_numeric()?),
        DataType::Binary => out.push_written(|bytes| decode_base64(text, bytes)).ok()?,
        _ => return None,
    }
    Some(())
}

/// White space may stand between groups of four characters, and any group may be padded.
fn decode_base64(text: &str, out: &mut Vec<u8>) -> Result<(), base64::DecodeError> {
    for mut run in text.as_bytes().split(|&byte| byte <= b' ') {
        while !run.is_empty() {
            let padded_end = memchr::memchr(b'=', run).map_or(run.len(), |padding| (padding + 1).next_multiple_of(4));
            let (groups, rest) = run.split_at(padded_end.min(run.len()));
            BASE64.decode_vec(groups, out)?;
            run = rest;
        }
    }
    Ok(())
}
