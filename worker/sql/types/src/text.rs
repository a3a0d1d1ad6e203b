//! Values to text and back, as `CAST` does it.

use std::fmt::{LowerExp, Write};
use std::str::FromStr;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, DurationMicrosecondType, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, IntervalYearMonthType, TimestampMicrosecondType,
};
use chrono_tz::Tz;

use crate::decimal;
use crate::interval::{self, IntervalSpan};
use crate::time::{self, Zone};

/// How much of a value an error message shows.
const EXCERPT_CHARS: usize = 100;

/// Strips the spaces and control characters that a cast ignores.
pub fn trim(input: &str) -> &str {
    input.trim_matches(|c: char| c <= ' ' || c == '\x7f')
}

/// The start of a value, short enough for an error message.
pub fn excerpt(value: &str) -> String {
    match value.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("{}...", &value[..end]),
        None => value.to_owned(),
    }
}

/// Reads a whole number.
pub fn parse_integer(input: &str) -> Option<i64> {
    trim(input).parse().ok()
}

/// Reads `true`, `t`, `yes`, `y`, `1` and their opposites, in any case.
pub fn parse_boolean(input: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(trim(input)));
    if is_one_of(["true", "t", "yes", "y", "1"]) {
        Some(true)
    } else {
        is_one_of(["false", "f", "no", "n", "0"]).then_some(false)
    }
}

/// Reads a `DOUBLE`.
pub fn parse_double(input: &str) -> Option<f64> {
    parse_floating(input)
}

/// Reads a `FLOAT`.
pub fn parse_float(input: &str) -> Option<f32> {
    parse_floating(input)
}

fn parse_floating<T: FromStr>(input: &str) -> Option<T> {
    let input = input.trim_matches(|c: char| c <= ' ');
    // Java takes a sign before `NaN` only in that very spelling.
    if input.strip_prefix(['+', '-']).is_some_and(|rest| rest != "NaN" && rest.eq_ignore_ascii_case("nan")) {
        return None;
    }
    let without_suffix = input.strip_suffix(['d', 'D', 'f', 'F']);
    without_suffix.filter(|rest| rest.ends_with(|c: char| c.is_ascii_digit() || c == '.')).unwrap_or(input).parse().ok()
}

/// Writes a whole number.
#[inline]
pub fn write_integer(value: impl Into<i64>, out: &mut String) {
    out.push_str(itoa::Buffer::new().format(value.into()));
}

/// Writes the last two digits of a number.
#[inline]
pub fn write_two_digits(value: u32, out: &mut String) {
    out.push(char::from(b'0' + (value / 10 % 10) as u8));
    out.push(char::from(b'0' + (value % 10) as u8));
}

/// Writes a `DOUBLE` as Java does: `1.0`, `1.0E7`, `NaN`, `Infinity`.
pub fn write_double(value: f64, out: &mut String) {
    write_floating(value, out);
}

/// Writes a `FLOAT` as Java does.
pub fn write_float(value: f32, out: &mut String) {
    write_floating(value, out);
}

fn write_floating<T: Copy + Into<f64> + LowerExp + zmij::Float>(value: T, out: &mut String) {
    let wide: f64 = value.into();
    if wide.is_nan() {
        out.push_str("NaN");
    } else if wide.is_infinite() {
        out.push_str(if wide > 0.0 { "Infinity" } else { "-Infinity" });
    } else if wide == 0.0 || (1e-3..1e7).contains(&wide.abs()) {
        out.push_str(zmij::Buffer::new().format_finite(value));
    } else {
        let start = out.len();
        let _ = write!(out, "{}", format!("{value:e}").to_ascii_uppercase());
        if !out[start..].contains('.') {
            out.truncate(start);
            out.push_str(&format!("{value:.1e}").to_ascii_uppercase());
        }
    }
}

/// Writes a day-time interval: `INTERVAL '1 02:00:00' DAY TO SECOND`.
pub fn write_day_time(micros: i64, out: &mut String) {
    interval::write(micros, IntervalSpan::DAY_TO_SECOND, out);
}

/// Writes a year-month interval: `INTERVAL '1-2' YEAR TO MONTH`.
pub fn write_year_month(months: i32, out: &mut String) {
    interval::write(months.into(), IntervalSpan::YEAR_TO_MONTH, out);
}

/// Writes any value as `CAST(... AS STRING)` does, and a null as `null`.
pub fn write_value(array: &dyn Array, row: usize, zone: Tz, out: &mut String) {
    if array.is_null(row) {
        return out.push_str("null");
    }
    match array.data_type() {
        DataType::Boolean => out.push_str(if array.as_boolean().value(row) { "true" } else { "false" }),
        DataType::Int8 => write_integer(array.as_primitive::<Int8Type>().value(row), out),
        DataType::Int16 => write_integer(array.as_primitive::<Int16Type>().value(row), out),
        DataType::Int32 => write_integer(array.as_primitive::<Int32Type>().value(row), out),
        DataType::Int64 => write_integer(array.as_primitive::<Int64Type>().value(row), out),
        DataType::Float32 => write_float(array.as_primitive::<Float32Type>().value(row), out),
        DataType::Float64 => write_double(array.as_primitive::<Float64Type>().value(row), out),
        DataType::Decimal128(_, scale) => {
            decimal::write(array.as_primitive::<Decimal128Type>().value(row), *scale, out)
        }
        DataType::Utf8 => out.push_str(array.as_string::<i32>().value(row)),
        DataType::Binary => out.push_str(&String::from_utf8_lossy(array.as_binary::<i32>().value(row))),
        DataType::Date32 => time::write_date(array.as_primitive::<Date32Type>().value(row), out),
        DataType::Timestamp(_, instant) => {
            let micros = array.as_primitive::<TimestampMicrosecondType>().value(row);
            time::write_local_timestamp(
                if instant.is_some() { Zone::from(zone).to_local(micros) } else { micros },
                out,
            );
        }
        DataType::Duration(_) => write_day_time(array.as_primitive::<DurationMicrosecondType>().value(row), out),
        DataType::Interval(_) => write_year_month(array.as_primitive::<IntervalYearMonthType>().value(row), out),
        DataType::List(_) => {
            let elements = array.as_list::<i32>().value(row);
            write_items(['[', ']'], elements.len(), out, |index, out| write_value(&elements, index, zone, out));
        }
        DataType::Struct(_) => {
            let fields = array.as_struct().columns();
            write_items(['{', '}'], fields.len(), out, |index, out| write_value(&fields[index], row, zone, out));
        }
        DataType::Map(..) => {
            let entries = array.as_map().value(row);
            write_items(['{', '}'], entries.len(), out, |index, out| {
                write_value(entries.column(0), index, zone, out);
                out.push_str(" -> ");
                write_value(entries.column(1), index, zone, out);
            });
        }
        _ => out.push_str("null"),
    }
}

fn write_items(brackets: [char; 2], count: usize, out: &mut String, item: impl Fn(usize, &mut String)) {
    out.push(brackets[0]);
    for index in 0..count {
        if index > 0 {
            out.push_str(", ");
        }
        item(index, out);
    }
    out.push(brackets[1]);
}
