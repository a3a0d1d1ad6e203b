//! `to_csv`.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::compute::nullif;
use arrow::datatypes::{DataType, Date32Type, Decimal128Type, TimestampMicrosecondType};
use lockstep_sql_types::pattern::{Formatter, PatternError};
use lockstep_sql_types::{Bound, Call, KernelError, text, types};

use super::{Dialect, flat_fields};
use crate::kernel::{first_column, write_texts};
use crate::numbers::write_decimal;
use crate::options::Options;
use crate::times::{TimeFormats, TimestampKind};

pub(super) fn bind(call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(1..=2)?;
    flat_fields(call, call.data_type(0))?;
    let mut options = Options::of(call, 1)?;
    let dialect = Dialect::new(&mut options, true)?;
    let (Some(quote), Some(escape)) = (dialect.quote, dialect.escape) else {
        return Err("the options quote and escape of to_csv cannot be empty".to_owned().into());
    };
    let writer = Writer {
        dialect,
        quote,
        escape,
        empty: options.take("emptyValue").unwrap_or_else(|| "\"\"".to_owned()),
        quote_all: options.flag("quoteAll", false)?,
        escape_quotes: options.flag("escapeQuotes", true)?,
        times: TimeFormats::new(&mut options, call.zone, Formatter::new)?,
    };
    options.without_effect(&["header", "mode"]);
    options.finish()?;
    Ok(Bound::new(call.data_types(), types::STRING, move |columns, context| {
        let rows = first_column(columns, context)?;
        let mut value = String::new();
        let lines = write_texts(&rows, context, |row, out| {
            writer.write_row(rows.as_struct().columns(), row, &mut value, out).map_err(|error| error.to_string())
        })?;
        // Spark writes no empty line.
        let empty = BooleanArray::from_unary(lines.as_string::<i32>(), str::is_empty);
        Ok(nullif(&lines, &empty)?)
    }))
}

struct Writer {
    dialect: Dialect,
    quote: char,
    escape: char,
    empty: String,
    quote_all: bool,
    escape_quotes: bool,
    times: TimeFormats<Formatter>,
}

impl Writer {
    fn write_row(
        &self,
        fields: &[ArrayRef],
        row: usize,
        value: &mut String,
        out: &mut String,
    ) -> Result<(), PatternError> {
        for (index, field) in fields.iter().enumerate() {
            if index > 0 {
                out.push_str(&self.dialect.separator);
            }
            if field.data_type().is_null() || field.is_null(row) {
                self.write_value(&self.dialect.null, out);
                continue;
            }
            value.clear();
            self.format_value(field, row, value)?;
            match self.trim(value) {
                "" if self.empty == "\"\"" => out.push_str(&self.empty),
                "" => self.write_value(&self.empty, out),
                text => self.write_value(text, out),
            }
        }
        Ok(())
    }

    fn format_value(&self, field: &ArrayRef, row: usize, out: &mut String) -> Result<(), PatternError> {
        match field.data_type() {
            DataType::Date32 => self.times.write_date(field.as_primitive::<Date32Type>().value(row), out)?,
            timestamp @ DataType::Timestamp(..) => {
                let micros = field.as_primitive::<TimestampMicrosecondType>().value(row);
                self.times.write_timestamp(micros, TimestampKind::of(timestamp), out)?;
            }
            DataType::Decimal128(_, scale) => {
                write_decimal(field.as_primitive::<Decimal128Type>().value(row), *scale, out)
            }
            DataType::Binary => {
                let bytes: Vec<_> =
                    field.as_binary::<i32>().value(row).iter().map(|byte| format!("{byte:02X}")).collect();
                out.extend(["[", &bytes.join(" "), "]"]);
            }
            _ => text::write_value(field, row, chrono_tz::UTC, out),
        }
        Ok(())
    }

    fn trim<'a>(&self, text: &'a str) -> &'a str {
        let text = text.trim_start_matches(|character| self.dialect.trim_start && character <= ' ');
        text.trim_end_matches(|character| self.dialect.trim_end && character <= ' ')
    }

    fn write_value(&self, text: &str, out: &mut String) {
        let needs_quotes = self.quote_all
            || text.contains(&self.dialect.separator)
            || text.contains(['\n', '\r'])
            || text.starts_with(self.quote)
            || (self.escape_quotes && text.contains(self.quote))
            // Unquoted, the line would be read as a comment.
            || (out.is_empty() && text.starts_with('#'));
        if !needs_quotes {
            return out.push_str(text);
        }
        out.push(self.quote);
        for character in text.chars() {
            if character == self.quote || character == self.escape {
                out.push(self.escape);
            }
            out.push(character);
        }
        out.push(self.quote);
    }
}
