//! Converts a column of the query to the few Arrow types that are sent to a server.
//!
//! What comes out is a boolean, `Int64`, float, double, decimal, string, binary, UUID (16 bytes), date or timestamp.
//! A string may be for any column, and is then parsed by the server.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, FixedSizeBinaryBuilder, RecordBatch, StringBuilder,
    TimestampMicrosecondArray, new_null_array,
};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::{self, CastOptions};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, DurationMicrosecondType, Float64Type, Int64Type, IntervalYearMonthType,
    TimestampMicrosecondType,
};
use chrono_tz::Tz;
use lockstep_sql_formats::{JsonRows, Microseconds};
use lockstep_sql_types::time::{self, MICROS_PER_DAY};
use lockstep_sql_types::{cast, text, types};

use super::array_literal::write_element;
use super::mapping::same_name;
use super::{ColumnKind, ColumnLimits, DatabaseResult, ErrorClass, Labels};

const UNCONVERTIBLE: &str = "cannot be converted to that type";

/// Why values do not fit, by row. Each reason ends a sentence that starts with "the value for the column".
pub type ValueErrors = BTreeMap<usize, String>;

/// Whether any value of this type could be stored in such a column.
pub fn is_possible(from: &DataType, kind: &ColumnKind) -> bool {
    match (kind, from) {
        (_, DataType::Null | DataType::Utf8) | (ColumnKind::Text | ColumnKind::Json, _) => true,
        (
            ColumnKind::Boolean
            | ColumnKind::Integer { .. }
            | ColumnKind::Float
            | ColumnKind::Double
            | ColumnKind::Decimal,
            _,
        ) => from.is_numeric() || *from == types::BOOLEAN,
        (ColumnKind::Date | ColumnKind::Instant | ColumnKind::WallClock, _) => types::is_datetime(from),
        (ColumnKind::Uuid | ColumnKind::Binary, _) => *from == types::BINARY,
        (ColumnKind::Interval, _) => types::is_interval(from),
        (ColumnKind::Array(element), DataType::List(field)) => {
            is_possible(field.data_type(), element) || is_possible(field.data_type(), kind)
        }
        (ColumnKind::Array(_), _) => false,
        (ColumnKind::Label | ColumnKind::Other, _) => !from.is_nested(),
    }
}

/// Converts the values of one column. What it gives for a value that does not fit means nothing.
pub struct Converter {
    pub zone: Tz,
    pub limits: ColumnLimits,
    pub errors: ValueErrors,
}

impl Converter {
    pub fn convert(&mut self, array: &ArrayRef, kind: &ColumnKind) -> DatabaseResult<ArrayRef> {
        let from = array.data_type();
        let converted = match (kind, from) {
            (_, DataType::Null) => return self.convert(&new_null_array(&types::STRING, array.len()), kind),
            (ColumnKind::Boolean, _) => self.cast_exactly(array, &types::BOOLEAN)?,
            (ColumnKind::Integer { min, max }, _) => {
                let integers = self.cast_exactly(array, &types::BIGINT)?;
                let values = integers.as_primitive::<Int64Type>();
                let is_short_year = |value: &i64| (1..=1900).contains(value);
                let no_short_years = self.limits.no_short_years;
                let is_outside = |value: &i64| value < min || value > max || no_short_years && is_short_year(value);
                if values.values().iter().any(is_outside) {
                    self.refuse(array, "is out of range", |row| is_outside(&values.value(row)));
                }
                integers
            }
            (ColumnKind::Float | ColumnKind::Double, _) => self.floating(array, kind)?,
            (ColumnKind::Decimal, DataType::Utf8) if self.limits.only_whole => {
                let decimals = self.cast(array, &types::decimal(38, 18))?;
                self.convert(&decimals, kind)?
            }
            (ColumnKind::Decimal, _) if self.limits.only_whole => self.cast_exactly(array, &types::decimal(20, 0))?,
            (ColumnKind::Decimal, DataType::Decimal128(..)) => array.clone(),
            (ColumnKind::Decimal, _) if from.is_integer() || *from == types::BOOLEAN => {
                self.cast(array, &types::decimal(20, 0))?
            }
            (ColumnKind::Date | ColumnKind::Instant | ColumnKind::WallClock, DataType::Utf8) => {
                return self.parse_times(array, kind);
            }
            (ColumnKind::Date, _) => self.cast_exactly(array, &types::DATE)?,
            (ColumnKind::Instant, _) => self.cast(array, &types::timestamp())?,
            (ColumnKind::WallClock, _) => self.cast(array, &types::TIMESTAMP_NTZ)?,
            (ColumnKind::Binary, _) => self.cast(array, &types::BINARY)?,
            (ColumnKind::Uuid, _) => self.uuids(array)?,
            (ColumnKind::Interval, DataType::Duration(_)) => {
                let micros = array.as_primitive::<DurationMicrosecondType>();
                strings(array, |row, out| _ = write!(out, "{} microseconds", micros.value(row)))
            }
            (ColumnKind::Interval, DataType::Interval(_)) => {
                let months = array.as_primitive::<IntervalYearMonthType>();
                strings(array, |row, out| _ = write!(out, "{} months", months.value(row)))
            }
            (ColumnKind::Array(element), DataType::List(_)) => return self.array_literals(array, kind, element),
            // The lengths are those of an element, which only the server can pick out.
            (ColumnKind::Array(_), DataType::Utf8) => {
                self.check_limits(array, ColumnLimits { max_chars: None, max_bytes: None, ..self.limits });
                return Ok(array.clone());
            }
            (_, DataType::Utf8) => array.clone(),
            (_, DataType::Binary) => {
                let decoded = compute::cast_with_options(array, &types::STRING, &CastOptions::default())?;
                self.refuse(array, "is not UTF-8 text", |row| decoded.is_null(row));
                decoded
            }
            _ if from.is_nested() || *kind == ColumnKind::Json => json(array, self.zone)?,
            _ => self.cast(array, &types::STRING)?,
        };
        self.check_limits(&converted, self.limits);
        Ok(converted)
    }

    /// Labels are compared as MySQL's usual collations do, and the server has the last word.
    pub fn check_labels(&mut self, array: &ArrayRef, Labels { names, is_set }: &Labels) {
        let Some(values) = array.as_string_opt::<i32>() else { return };
        let is_label = |value: &str| {
            // The server describes a column with `?` for each character of four bytes.
            let shown = || value.trim_end_matches(' ').replace(|c: char| c.len_utf8() == 4, "?");
            names.iter().any(|name| name == value) || names.iter().any(|name| same_name(name, &shown()))
        };
        let fits =
            |value: &str| if *is_set { value.is_empty() || value.split(',').all(is_label) } else { is_label(value) };
        self.refuse(array, "is not one of its labels", |row| !fits(values.value(row)));
    }

    fn parse_times(&mut self, array: &ArrayRef, kind: &ColumnKind) -> DatabaseResult<ArrayRef> {
        let texts = array.as_string::<i32>();
        let infinity = |row: usize| {
            let spellings = [("infinity", "infinity"), ("+infinity", "infinity"), ("-infinity", "-infinity")];
            let found = spellings.iter().find(|(given, _)| texts.value(row).trim().eq_ignore_ascii_case(given));
            found.map(|(_, sent)| *sent)
        };
        let is_infinite = |row| Some(self.limits.has_infinity && infinity(row).is_some());
        let infinite: BooleanArray = (0..array.len()).map(is_infinite).collect();
        let finite = compute::nullif(array, &infinite)?;
        // A string may name a zone, which a cast straight to a date or a wall-clock time would drop.
        let parsed = if *kind == ColumnKind::WallClock {
            self.parse_wall_clocks(&finite)
        } else {
            self.cast(&finite, &types::timestamp())?
        };
        let times = self.convert(&parsed, kind)?;
        if infinite.true_count() == 0 {
            return Ok(times);
        }
        // No number stands for infinity, so the server is sent text.
        Ok(strings(array, |row, out| match infinity(row) {
            Some(word) => out.push_str(word),
            None => write_element(&times, row, out),
        }))
    }

    fn parse_wall_clocks(&mut self, array: &ArrayRef) -> ArrayRef {
        let parse = |text: Option<&str>| time::parse_wall_clock(text?, self.zone);
        let times: TimestampMicrosecondArray = array.as_string::<i32>().iter().map(parse).collect();
        self.refuse(array, UNCONVERTIBLE, |row| times.is_null(row));
        Arc::new(times)
    }

    fn refuse(&mut self, array: &ArrayRef, cause: &str, is_invalid: impl Fn(usize) -> bool) {
        for row in (0..array.len()).filter(|&row| is_invalid(row) && array.is_valid(row)) {
            self.errors.entry(row).or_insert_with(|| {
                let mut value = String::new();
                text::write_value(array, row, self.zone, &mut value);
                format!("{cause}: {:?}", text::excerpt(&value))
            });
        }
    }

    fn try_cast(&self, array: &ArrayRef, to: &DataType) -> DatabaseResult<ArrayRef> {
        cast::try_cast(array, to, self.zone).map_err(|error| ErrorClass::Invalid.because(error.to_string()))
    }

    fn cast(&mut self, array: &ArrayRef, to: &DataType) -> DatabaseResult<ArrayRef> {
        let result = self.try_cast(array, to)?;
        if result.null_count() != array.null_count() {
            self.refuse(array, UNCONVERTIBLE, |row| result.is_null(row));
        }
        Ok(result)
    }

    /// A cast that may not drop a fraction or a time of day.
    fn cast_exactly(&mut self, array: &ArrayRef, to: &DataType) -> DatabaseResult<ArrayRef> {
        let from = array.data_type();
        let result = self.cast(array, to)?;
        if from != to && *from != types::STRING && !(from.is_integer() && to.is_integer()) {
            let changed = distinct(&self.try_cast(&result, from)?, array)?;
            // Arrow tells the negative zero from zero.
            let floats = if from.is_floating() { Some(self.try_cast(array, &types::DOUBLE)?) } else { None };
            let is_zero = |row| floats.as_ref().is_some_and(|all| all.as_primitive::<Float64Type>().value(row) == 0.0);
            self.refuse(array, "would be cut short", |row| changed.value(row) && !is_zero(row));
        }
        Ok(result)
    }

    fn floating(&mut self, array: &ArrayRef, kind: &ColumnKind) -> DatabaseResult<ArrayRef> {
        if array.data_type().is_integer() || matches!(array.data_type(), DataType::Decimal128(_, 0)) {
            // A whole number is mostly an id or a count, for which the nearest float is another.
            let floats = self.cast(array, if *kind == ColumnKind::Double { &types::DOUBLE } else { &types::FLOAT })?;
            let floats = self.cast(&floats, &types::DOUBLE)?;
            let whole = self.cast(array, &types::decimal(38, 0))?;
            let floats = floats.as_primitive::<Float64Type>();
            let whole = whole.as_primitive::<Decimal128Type>();
            self.refuse(array, "would be rounded", |row| floats.value(row) as i128 != whole.value(row));
        }
        let doubles = self.cast(array, &types::DOUBLE)?;
        let values = doubles.as_primitive::<Float64Type>();
        if self.limits.only_finite {
            self.refuse(array, "is not a finite number", |row| !values.value(row).is_finite());
        }
        if *kind == ColumnKind::Double {
            return Ok(doubles);
        }
        let overflows = |value: f64| value.is_finite() && (value as f32).is_infinite();
        let underflows = |value: f64| value != 0.0 && value as f32 == 0.0;
        self.refuse(array, "is out of range", |row| overflows(values.value(row)) || underflows(values.value(row)));
        self.cast(&doubles, &types::FLOAT)
    }

    fn uuids(&mut self, array: &ArrayRef) -> DatabaseResult<ArrayRef> {
        let bytes = self.cast(array, &types::BINARY)?;
        let may_be_raw = *array.data_type() == types::BINARY;
        let mut builder = FixedSizeBinaryBuilder::with_capacity(array.len(), 16);
        for value in bytes.as_binary::<i32>() {
            let raw = if may_be_raw { value.and_then(|raw| raw.try_into().ok()) } else { None };
            match raw.or_else(|| parse_uuid(value?)) {
                Some(uuid) => builder.append_value(uuid)?,
                None => builder.append_null(),
            }
        }
        let uuids = builder.finish();
        self.refuse(array, "is not a UUID", |row| uuids.is_null(row));
        Ok(Arc::new(uuids))
    }

    fn check_limits(
        &mut self,
        array: &ArrayRef,
        ColumnLimits { max_chars, max_bytes, no_nul, days, .. }: ColumnLimits,
    ) {
        if let Some(days) = days.map(|(first, last)| first..=last) {
            if let Some(dates) = array.as_primitive_opt::<Date32Type>() {
                self.refuse(array, "is out of range", |row| !days.contains(&dates.value(row).into()));
            }
            if let Some(micros) = array.as_primitive_opt::<TimestampMicrosecondType>() {
                self.refuse(array, "is out of range", |row| {
                    !days.contains(&micros.value(row).div_euclid(MICROS_PER_DAY))
                });
            }
        }
        let too_long = |limit: usize, unit: &str| format!("is too long, with more than {limit} {unit}");
        if let Some(strings) = array.as_string_opt::<i32>() {
            if no_nul && memchr::memchr(0, strings.value_data()).is_some() {
                let cause = "holds a NUL character (0x00), which Postgres cannot store in text";
                self.refuse(array, cause, |row| strings.value(row).contains('\0'));
            }
            if let Some(limit) = max_chars {
                let exceeds = |value: &str| value.len() > limit && value.chars().count() > limit;
                self.refuse(array, &too_long(limit, "characters"), |row| exceeds(strings.value(row)));
            }
        }
        if let Some((limit, offsets)) = max_bytes.zip(offsets(array)) {
            self.refuse(array, &too_long(limit, "bytes"), |row| (offsets[row + 1] - offsets[row]) as usize > limit);
        }
    }
}

/// Where each value starts, if values differ in length.
pub fn offsets(array: &ArrayRef) -> Option<&[i32]> {
    let of_strings = array.as_string_opt::<i32>().map(|strings| strings.value_offsets());
    of_strings.or_else(|| array.as_binary_opt::<i32>().map(|bytes| bytes.value_offsets()))
}

pub fn strings(array: &ArrayRef, mut write: impl FnMut(usize, &mut String)) -> ArrayRef {
    let mut builder = StringBuilder::with_capacity(array.len(), 0);
    let mut buffer = String::new();
    for row in 0..array.len() {
        if array.is_valid(row) {
            buffer.clear();
            write(row, &mut buffer);
            builder.append_value(&buffer);
        } else {
            builder.append_null();
        }
    }
    Arc::new(builder.finish())
}

fn json(array: &ArrayRef, zone: Tz) -> DatabaseResult<ArrayRef> {
    let batch = RecordBatch::try_from_iter([("v", array.clone())])?;
    let objects = JsonRows::new(&batch, zone, true)
        .map_err(|cause| ErrorClass::Invalid.because(cause))?
        .with_microseconds(Microseconds::Always);
    let mut object = Vec::new();
    Ok(strings(array, |row, out| {
        object.clear();
        objects.write(row, &mut object);
        let value = object.strip_prefix(b"{\"v\":").and_then(|rest| rest.strip_suffix(b"}"));
        out.push_str(&String::from_utf8_lossy(value.unwrap_or(&object)));
    }))
}

/// Reads 32 hexadecimal digits, with or without hyphens and braces.
fn parse_uuid(text: &[u8]) -> Option<[u8; 16]> {
    let text = text.strip_prefix(b"{").and_then(|inner| inner.strip_suffix(b"}")).unwrap_or(text);
    let mut digits = text.iter().filter(|&&byte| byte != b'-').map(|&byte| char::from(byte).to_digit(16));
    let value = (0..32).try_fold(0_u128, |value, _| Some(value << 4 | u128::from(digits.next()??)))?;
    digits.next().is_none().then_some(value.to_be_bytes())
}
