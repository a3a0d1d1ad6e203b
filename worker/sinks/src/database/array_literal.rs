//! Spells arrays, and the values in them, as Postgres reads them.

use std::fmt::Write;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use chrono_tz::Tz;
use lockstep_sql_types::text;

use super::convert::{Converter, ValueErrors, strings};
use super::{ColumnKind, DatabaseResult};

impl Converter {
    /// Spells lists as Postgres does: `{"a",NULL}`.
    pub fn array_literals(
        &mut self,
        array: &ArrayRef,
        kind: &ColumnKind,
        element: &ColumnKind,
    ) -> DatabaseResult<ArrayRef> {
        let lists = array.as_list::<i32>();
        let is_nested = matches!(lists.value_type(), DataType::List(_)) && *element != ColumnKind::Json;
        let mut inner = Self { errors: ValueErrors::new(), ..*self };
        let elements = inner.convert(lists.values(), if is_nested { kind } else { element })?;
        let span = |row: usize| lists.value_offsets()[row] as usize..lists.value_offsets()[row + 1] as usize;
        for row in (0..lists.len()).filter(|&row| lists.is_valid(row)) {
            if let Some((_, reason)) = inner.errors.range(span(row)).next() {
                self.errors.insert(row, format!("has an element that {reason}"));
            }
        }
        let mut item = String::new();
        Ok(strings(array, |row, out| {
            out.push('{');
            for (nth, index) in span(row).enumerate() {
                if nth > 0 {
                    out.push(',');
                }
                item.clear();
                write_element(&elements, index, &mut item);
                if is_nested || elements.is_null(index) {
                    out.push_str(&item);
                } else {
                    out.push('"');
                    for c in item.chars() {
                        if matches!(c, '"' | '\\') {
                            out.push('\\');
                        }
                        out.push(c);
                    }
                    out.push('"');
                }
            }
            out.push('}');
        }))
    }
}

/// Appends a value that has been converted, without quotes.
pub fn write_element(array: &ArrayRef, index: usize, out: &mut String) {
    let hex = |bytes: &[u8], out: &mut String| {
        for byte in bytes {
            _ = write!(out, "{byte:02x}");
        }
    };
    match array.data_type() {
        _ if array.is_null(index) => out.push_str("NULL"),
        DataType::FixedSizeBinary(_) => hex(array.as_fixed_size_binary().value(index), out),
        DataType::Binary => {
            out.push_str("\\x");
            hex(array.as_binary::<i32>().value(index), out);
        }
        DataType::Date32 | DataType::Timestamp(..) => write_time(array, index, out),
        _ => text::write_value(array, index, Tz::UTC, out),
    }
}

/// Postgres takes no sign before a year, and calls the year 0 the year 1 BC.
fn write_time(array: &ArrayRef, index: usize, out: &mut String) {
    let mut spelled = String::new();
    text::write_value(array, index, Tz::UTC, &mut spelled);
    let (year, rest) = spelled.split_at(spelled.rmatch_indices('-').nth(1).map_or(0, |(at, _)| at));
    let year: i64 = year.parse().unwrap_or_default();
    let zone = if matches!(array.data_type(), DataType::Timestamp(_, Some(_))) { "+00" } else { "" };
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    _ = write!(out, "{year:04}{rest}{zone}{era}");
}
