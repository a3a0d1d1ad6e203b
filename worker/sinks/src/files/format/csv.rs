//! CSV as RFC 4180 has it, in UTF-8 and with a header. A null is nothing, and an empty string is `""`.

use std::fmt::Write;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Schema, TimestampMicrosecondType};
use chrono_tz::Tz;
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::CsvOptions;
use lockstep_sql_types::text;
use lockstep_sql_types::time::{self, MICROS_PER_SECOND, Zone};

pub(super) struct Csv {
    separator: char,
    /// The bytes that call for quotes. Every common separator does, because a spreadsheet splits at its own, and a
    /// formula may follow it.
    is_special: [bool; 256],
    escapes_formulas: bool,
}

/// The separator that the options name, if any.
pub(in crate::files) fn stated_separator(options: &CsvOptions) -> Result<Option<u8>> {
    match options.separator.as_deref().map(str::as_bytes) {
        None => Ok(None),
        Some(b"\\t" | b"\t") => Ok(Some(b'\t')),
        Some(&[byte]) if !b"\"\r\n\0".contains(&byte) => Ok(Some(byte)),
        Some(_) => Err(Error::Invalid("files.csv.separator: give one ASCII character, such as ; or | or \\t".into())),
    }
}

impl Csv {
    pub(super) fn new(options: &CsvOptions) -> Result<Self> {
        if options.encoding.as_ref().is_some_and(|name| !name.replace('-', "").eq_ignore_ascii_case("utf8")) {
            return Err(Error::Invalid("sink.files.csv.encoding: a sink always writes UTF-8; remove it".into()));
        }
        let separator = stated_separator(options)?.unwrap_or(b',');
        let is_special = std::array::from_fn(|byte| byte as u8 == separator || b"\"\r\n,;\t".contains(&(byte as u8)));
        Ok(Self { separator: separator.into(), is_special, escapes_formulas: options.escape_formulas.unwrap_or(true) })
    }

    pub(super) fn header(&self, schema: &Schema) -> Vec<u8> {
        let mut out = String::new();
        self.write_line(schema.fields(), &mut out, |field, out| self.write_text(field.name(), out));
        out.into_bytes()
    }

    pub(super) fn lines(&self, batch: &RecordBatch, zone: Tz) -> Vec<u8> {
        let mut out = String::new();
        let mut value = String::new();
        for row in 0..batch.num_rows() {
            self.write_line(batch.columns(), &mut out, |column, out| match column.data_type() {
                data_type if data_type.is_null() || column.is_null(row) => {}
                DataType::Utf8 => self.write_text(column.as_string::<i32>().value(row), out),
                _ => {
                    value.clear();
                    write_value(column, row, zone, &mut value);
                    self.write_cell("", &value, out);
                }
            });
        }
        out.into_bytes()
    }

    fn write_line<T>(&self, cells: &[T], out: &mut String, mut write: impl FnMut(&T, &mut String)) {
        let start = out.len();
        for (index, cell) in cells.iter().enumerate() {
            if index > 0 {
                out.push(self.separator);
            }
            write(cell, out);
        }
        // Readers skip an empty line, which would lose the row.
        out.push_str(if out.len() == start { "\"\"\n" } else { "\n" });
    }

    fn write_text(&self, text: &str, out: &mut String) {
        self.write_cell(if self.escapes_formulas && is_formula(text) { "'" } else { "" }, text, out);
    }

    fn write_cell(&self, guard: &str, text: &str, out: &mut String) {
        if text.is_empty() || text.bytes().any(|byte| self.is_special[usize::from(byte)]) {
            out.extend(["\"", guard, &text.replace('"', "\"\""), "\""]);
        } else {
            out.extend([guard, text]);
        }
    }
}

fn is_formula(text: &str) -> bool {
    let is_number = || text.ends_with(|c: char| c.is_ascii_digit()) && text.parse::<f64>().is_ok();
    let signs = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    (text.starts_with(['\t', '\r', '\n']) || text.trim_start().starts_with(signs)) && !is_number()
}

/// As a cast to STRING, but a timestamp is in ISO 8601, and an instant has its offset.
fn write_value(column: &ArrayRef, row: usize, zone: Tz, out: &mut String) {
    let DataType::Timestamp(_, instant) = column.data_type() else { return text::write_value(column, row, zone, out) };
    let micros = column.as_primitive::<TimestampMicrosecondType>().value(row);
    let offset = instant.as_ref().map(|_| Zone::from(zone).offset_seconds(micros));
    // ISO 8601 cannot spell the offsets of local mean time, which have seconds.
    let minutes = offset.map(|seconds| if seconds % 60 == 0 { seconds / 60 } else { 0 });
    time::write_local_timestamp(micros.saturating_add(i64::from(minutes.unwrap_or(0)) * 60 * MICROS_PER_SECOND), out);
    if let Some(space) = out.find(' ') {
        out.replace_range(space..=space, "T");
    }
    let _ = match minutes {
        None => Ok(()),
        Some(0) => out.write_char('Z'),
        Some(east) => write!(out, "{}{:02}:{:02}", if east < 0 { '-' } else { '+' }, east.abs() / 60, east.abs() % 60),
    };
}
