//! Writes columns as JSON, spelled as Spark's `to_json` spells it.

use std::fmt::Write;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, StringArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use arrow::error::ArrowError;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lockstep_sql_types::pattern::{Formatter, PatternError};
use lockstep_sql_types::text::{self, write_integer};
use lockstep_sql_types::types;

use super::strings::plain_prefix;
use crate::numbers::write_decimal;
use crate::times::{TimeFormats, TimestampKind};

/// The options of `to_json`.
pub(crate) struct Style {
    /// Whether a null field of a struct is written. Nulls in arrays and maps always are.
    pub(crate) keep_nulls: bool,
    pub(crate) pretty: bool,
    pub(crate) times: TimeFormats<Formatter>,
}

impl Style {
    /// The default spelling.
    pub(crate) fn plain(zone: chrono_tz::Tz, keep_nulls: bool) -> Self {
        Self { keep_nulls, pretty: false, times: TimeFormats::standard(zone) }
    }

    /// Begins a field of an object at this depth.
    #[inline]
    fn before_name(&self, first: bool, depth: usize, out: &mut String) {
        if !first {
            out.push(',');
        }
        if self.pretty {
            new_line(depth + 1, out);
        }
    }

    #[inline]
    fn after_name(&self, out: &mut String) {
        out.push_str(if self.pretty { " : " } else { ":" });
    }

    #[inline]
    fn close_object(&self, empty: bool, depth: usize, out: &mut String) {
        match (self.pretty, empty) {
            (true, true) => out.push(' '),
            (true, false) => new_line(depth, out),
            (false, _) => {}
        }
        out.push('}');
    }
}

fn new_line(depth: usize, out: &mut String) {
    out.push('\n');
    out.extend(std::iter::repeat_n("  ", depth));
}

/// One column, downcast once.
pub(crate) struct Encoder {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Null,
    Boolean(BooleanArray),
    Integer(ScalarBuffer<i64>),
    Float(ScalarBuffer<f32>),
    Double(ScalarBuffer<f64>),
    Decimal(ScalarBuffer<i128>, i8),
    String(StringArray),
    Binary(BinaryArray),
    Date(ScalarBuffer<i32>),
    Timestamp(ScalarBuffer<i64>, TimestampKind),
    Interval(ArrayRef),
    Array(OffsetBuffer<i32>, Box<Encoder>),
    Map(OffsetBuffer<i32>, Box<[Encoder; 2]>),
    /// Each field's name, already quoted, and its values.
    Struct(Vec<(String, Encoder)>),
}

/// Refuses the map keys for which Spark writes the address or the layout of a Java object.
pub(super) fn check_keys(data_type: &DataType) -> Result<(), String> {
    match (data_type, types::entry_of(data_type)) {
        (_, Some((key, _))) if key.is_nested() || key == &types::BINARY || types::is_interval(key) => {
            Err(format!("to_json cannot write map keys of type {}; cast them to STRING", types::sql_name(key)))
        }
        (_, Some((_, value))) => check_keys(value),
        (DataType::List(element), _) => check_keys(element.data_type()),
        (DataType::Struct(fields), _) => fields.iter().try_for_each(|field| check_keys(field.data_type())),
        _ => Ok(()),
    }
}

impl Encoder {
    pub(crate) fn new(array: &ArrayRef) -> Result<Self, ArrowError> {
        let recast = |data_type: &DataType| Self::new(&cast(array, data_type)?);
        let values = match array.data_type() {
            DataType::Null => Values::Null,
            DataType::Boolean => Values::Boolean(array.as_boolean().clone()),
            DataType::Int64 => Values::Integer(array.as_primitive::<Int64Type>().values().clone()),
            DataType::Float32 => Values::Float(array.as_primitive::<Float32Type>().values().clone()),
            DataType::Float64 => Values::Double(array.as_primitive::<Float64Type>().values().clone()),
            DataType::Decimal128(_, scale) => {
                Values::Decimal(array.as_primitive::<Decimal128Type>().values().clone(), *scale)
            }
            DataType::Utf8 => Values::String(array.as_string().clone()),
            DataType::Binary => Values::Binary(array.as_binary().clone()),
            DataType::Date32 => Values::Date(array.as_primitive::<Date32Type>().values().clone()),
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                let micros = array.as_primitive::<TimestampMicrosecondType>().values().clone();
                Values::Timestamp(micros, TimestampKind::of(array.data_type()))
            }
            interval if [types::DAY_TIME, types::YEAR_MONTH].contains(interval) => Values::Interval(array.clone()),
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                Values::Array(list.offsets().clone(), Box::new(Self::new(list.values())?))
            }
            DataType::Map(..) => {
                let map = array.as_map();
                Values::Map(map.offsets().clone(), Box::new([Self::new(map.keys())?, Self::new(map.values())?]))
            }
            DataType::Struct(_) => return Self::of_struct(array.as_struct()),
            DataType::UInt64 => return recast(&types::decimal(20, 0)),
            integer if integer.is_integer() => return recast(&types::BIGINT),
            DataType::LargeUtf8 | DataType::Utf8View => return recast(&types::STRING),
            DataType::LargeBinary | DataType::BinaryView => return recast(&types::BINARY),
            DataType::Timestamp(_, zone) => return recast(&DataType::Timestamp(TimeUnit::Microsecond, zone.clone())),
            DataType::Dictionary(_, values) => return recast(values),
            other => return Err(ArrowError::NotYetImplemented(format!("{other} cannot be written as JSON"))),
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    pub(super) fn of_struct(array: &StructArray) -> Result<Self, ArrowError> {
        let fields = array.fields().iter().zip(array.columns()).map(|(field, column)| {
            let mut name = String::new();
            write_string(field.name(), &mut name);
            Ok((name, Self::new(column)?))
        });
        Ok(Self { nulls: array.nulls().cloned(), values: Values::Struct(fields.collect::<Result<_, ArrowError>>()?) })
    }

    #[inline]
    fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Appends one value, inside `depth` objects. It can fail only if the style has a date pattern.
    pub(crate) fn write(&self, row: usize, style: &Style, depth: usize, out: &mut String) -> Result<(), PatternError> {
        let range = |offsets: &OffsetBuffer<i32>| offsets[row] as usize..offsets[row + 1] as usize;
        match &self.values {
            _ if self.is_null(row) => out.push_str("null"),
            Values::Null => out.push_str("null"),
            Values::Boolean(values) => out.push_str(if values.value(row) { "true" } else { "false" }),
            Values::Integer(values) => write_integer(values[row], out),
            Values::Float(values) if values[row].is_finite() => text::write_float(values[row], out),
            Values::Float(values) => write_double(values[row].into(), out),
            Values::Double(values) => write_double(values[row], out),
            Values::Decimal(values, scale) => write_decimal(values[row], *scale, out),
            Values::String(values) => write_string(values.value(row), out),
            Values::Binary(values) => quoted(out, |out| STANDARD.encode_string(values.value(row), out)),
            Values::Date(values) => quoted(out, |out| style.times.write_date(values[row], out))?,
            Values::Timestamp(values, kind) => quoted(out, |out| style.times.write_timestamp(values[row], *kind, out))?,
            Values::Interval(values) => quoted(out, |out| text::write_value(values, row, chrono_tz::UTC, out)),
            Values::Array(offsets, elements) => {
                out.push('[');
                for (index, element) in range(offsets).enumerate() {
                    if index > 0 {
                        out.push(',');
                    }
                    if style.pretty {
                        out.push(' ');
                    }
                    elements.write(element, style, depth, out)?;
                }
                out.push_str(if style.pretty { " ]" } else { "]" });
            }
            Values::Map(offsets, entries) => {
                out.push('{');
                for (index, entry) in range(offsets).enumerate() {
                    style.before_name(index == 0, depth, out);
                    entries[0].write_key(entry, style, out)?;
                    style.after_name(out);
                    entries[1].write(entry, style, depth + 1, out)?;
                }
                style.close_object(range(offsets).is_empty(), depth, out);
            }
            Values::Struct(fields) => {
                out.push('{');
                let mut empty = true;
                for (name, field) in fields.iter().filter(|(_, field)| style.keep_nulls || !field.is_null(row)) {
                    style.before_name(std::mem::take(&mut empty), depth, out);
                    out.push_str(name);
                    style.after_name(out);
                    field.write(row, style, depth + 1, out)?;
                }
                style.close_object(empty, depth, out);
            }
        }
        Ok(())
    }

    /// Spark writes a date or a timestamp that is a key as the number that it stores.
    fn write_key(&self, row: usize, style: &Style, out: &mut String) -> Result<(), PatternError> {
        match &self.values {
            Values::String(_) | Values::Binary(_) | Values::Interval(_) => self.write(row, style, 0, out)?,
            Values::Float(values) => quoted(out, |out| text::write_float(values[row], out)),
            Values::Double(values) => quoted(out, |out| text::write_double(values[row], out)),
            Values::Date(values) => quoted(out, |out| write_integer(values[row], out)),
            Values::Timestamp(values, _) => quoted(out, |out| write_integer(values[row], out)),
            _ => quoted(out, |out| self.write(row, style, 0, out))?,
        }
        Ok(())
    }
}

/// Makes a JSON string of what `write` appends, which seldom needs escapes.
#[inline]
fn quoted<T>(out: &mut String, write: impl FnOnce(&mut String) -> T) -> T {
    out.push('"');
    let start = out.len();
    let result = write(out);
    if plain_prefix(&out.as_bytes()[start..], b'"') < out.len() - start {
        let text = out.split_off(start);
        escape(&text, out);
    }
    out.push('"');
    result
}

pub(super) fn write_double(value: f64, out: &mut String) {
    if value.is_finite() { text::write_double(value, out) } else { quoted(out, |out| text::write_double(value, out)) }
}

#[inline]
pub(super) fn write_string(text: &str, out: &mut String) {
    out.push('"');
    escape(text, out);
    out.push('"');
}

fn escape(mut text: &str, out: &mut String) {
    loop {
        let (plain, rest) = text.split_at(plain_prefix(text.as_bytes(), b'"'));
        out.push_str(plain);
        let mut rest = rest.chars();
        match rest.next() {
            None => return,
            Some('"') => out.push_str("\\\""),
            Some('\\') => out.push_str("\\\\"),
            Some('\u{8}') => out.push_str("\\b"),
            Some('\u{c}') => out.push_str("\\f"),
            Some('\n') => out.push_str("\\n"),
            Some('\r') => out.push_str("\\r"),
            Some('\t') => out.push_str("\\t"),
            Some(control) => drop(write!(out, "\\u{:04X}", u32::from(control))),
        }
        text = rest.as_str();
    }
}
