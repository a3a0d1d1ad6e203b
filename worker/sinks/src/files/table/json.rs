//! Tables in JSON: objects one after another, or arrays of objects. The types are those that fit all of the files.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock, mpsc};

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Fields, Schema, SchemaRef};
use arrow::json::ReaderBuilder;
use arrow::json::reader::{Decoder, infer_json_schema_from_iterator};
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::FileFormat;
use lockstep_crds::text;
use lockstep_sql_types::types;
use regex::{Captures, Regex};
use serde_json::Value;

use super::columns::{MAX_COLUMNS, too_wide};
use super::{BATCH_ROWS, DecodeResult, TableFile, check_signature, undecodable};
use crate::json;

fn objects(text: &str) -> impl Iterator<Item = DecodeResult<&str>> {
    json::values(text).zip(1_u64..).map(|(value, number)| match value? {
        object if object.starts_with('{') => Ok(object),
        _ => Err(format!("row {number} is not an object; write each row as {{\"name\": value}}")),
    })
}

/// JSON has no `NaN` or `Infinity`, but Python writes them and Spark reads them. This replaces each outside a string.
fn without_non_numbers<'a>(text: Cow<'a, str>, replacement: fn(&str) -> &'static str) -> Cow<'a, str> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?s)"(?:[^"\\]|\\.)*"|(NaN|[+-]?Infinity|[+-]INF)"#).expect("the pattern is valid")
    });
    if !["NaN", "Infinity", "INF"].iter().any(|word| text.contains(word)) {
        return text;
    }
    let replace = |found: &Captures| found.get(1).map_or(&found[0], |word| replacement(word.as_str())).to_owned();
    TOKEN.replace_all(&text, replace).into_owned().into()
}

fn as_string(non_number: &str) -> &'static str {
    match non_number.as_bytes()[0] {
        b'N' => r#""NaN""#,
        b'-' => r#""-Infinity""#,
        _ => r#""Infinity""#,
    }
}

pub(super) fn infer(files: impl Iterator<Item = TableFile>) -> Result<SchemaRef> {
    let mut paths = FieldPaths::default();
    // The library pulls the rows of all files from one iterator, which cannot own the file that they are read from.
    let schema = std::thread::scope(|scope| {
        let (sender, rows) = mpsc::sync_channel(BATCH_ROWS);
        let inferring = scope.spawn(|| infer_json_schema_from_iterator(rows.into_iter().map(Ok::<Value, _>)));
        for file in files {
            send_rows(&file, &mut paths, &sender).map_err(|cause| file.invalid(&cause))?;
        }
        drop(sender);
        Ok::<_, Error>(inferring.join())
    })?;
    let invalid = |cause: String| Error::Invalid(format!("the JSON at files.path is not a table: {cause}"));
    let schema = schema.map_err(|_| invalid(undecodable("a panic")))?.map_err(|error| invalid(undecodable(error)))?;
    if schema.fields().is_empty() {
        return Err(invalid("it has no field, so the columns cannot be told".into()));
    }
    let fields = paths.typed_fields(0, schema.fields()).map(|(name, data_type)| types::field(name, data_type));
    Ok(Arc::new(Schema::new(fields.collect::<Vec<_>>())))
}

fn send_rows(file: &TableFile, paths: &mut FieldPaths, sender: &mpsc::SyncSender<Value>) -> DecodeResult {
    check_signature(file, FileFormat::Json)?;
    for row in objects(&without_non_numbers(text::decode(&file.bytes)?, |_| "0.5")) {
        let row = serde_json::from_str(row?).map_err(|error| format!("a row is not JSON: {error}"))?;
        paths.add(0, 0, &row)?;
        // A receiver that has ended has an error of its own.
        _ = sender.send(row);
    }
    Ok(())
}

/// Numbers the fields at any depth as they are met, so that objects whose keys are data are refused early.
#[derive(Default)]
struct FieldPaths {
    numbers: HashMap<(usize, String), usize>,
    /// The fields that hold a number which neither a BIGINT nor a DECIMAL(38,0) can.
    inexact: HashSet<usize>,
    /// Whether a field holds arrays, objects or plain values, by the field's number and its depth in arrays.
    shapes: HashMap<(usize, usize), &'static str>,
}

impl FieldPaths {
    fn add(&mut self, parent: usize, arrays: usize, value: &Value) -> DecodeResult {
        let shape = match value {
            Value::Null => return Ok(()),
            Value::Array(_) => "an array",
            Value::Object(_) => "an object",
            _ => "a plain value",
        };
        let earlier = *self.shapes.entry((parent, arrays)).or_insert(shape);
        if earlier != shape {
            let name = self.numbers.iter().find(|(_, number)| **number == parent).map_or("", |((_, name), _)| name);
            return Err(format!("the field `{name}` holds {earlier} and also {shape}; give it one type"));
        }
        match value {
            Value::Array(items) => {
                for item in items {
                    self.add(parent, arrays + 1, item)?;
                }
            }
            Value::Object(fields) => {
                for (name, value) in fields {
                    let next = self.numbers.len() + 1;
                    let number = *self.numbers.entry((parent, name.clone())).or_insert(next);
                    if number > MAX_COLUMNS {
                        return Err(too_wide());
                    }
                    self.add(number, 0, value)?;
                }
            }
            Value::Number(number) if !number.is_i64() => {
                let is_long_integer = |float: f64| (i64::MAX as f64..1e38).contains(&float.abs());
                if !number.as_f64().is_some_and(is_long_integer) {
                    self.inexact.insert(parent);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn typed_fields<'a>(&'a self, parent: usize, fields: &'a Fields) -> impl Iterator<Item = (&'a String, DataType)> {
        fields.iter().map(move |field| {
            let path = self.numbers.get(&(parent, field.name().clone())).copied().unwrap_or_default();
            (field.name(), self.typed(path, field.data_type()))
        })
    }

    /// As in Spark, a field that is always null is a STRING, and ids past a BIGINT keep their digits.
    fn typed(&self, path: usize, data_type: &DataType) -> DataType {
        match data_type {
            DataType::Null => types::STRING,
            DataType::Float64 if !self.inexact.contains(&path) => types::decimal(38, 0),
            DataType::List(item) => types::array(self.typed(path, item.data_type())),
            DataType::Struct(fields) => types::structure(self.typed_fields(path, fields)),
            other => other.clone(),
        }
    }
}

pub(super) fn read(bytes: &[u8], schema: &SchemaRef, add: &mut dyn FnMut(RecordBatch) -> DecodeResult) -> DecodeResult {
    let builder = ReaderBuilder::new(schema.clone()).with_coerce_primitive(true).with_batch_size(BATCH_ROWS);
    let mut decoder = builder.build_decoder().map_err(undecodable)?;
    let mut flush = |decoder: &mut Decoder| match decoder.flush().map_err(undecodable)? {
        Some(batch) => add(batch),
        None => Ok(()),
    };
    for row in objects(&without_non_numbers(text::decode(bytes)?, as_string)) {
        decoder.decode(row?.as_bytes()).map_err(undecodable)?;
        if decoder.len() == BATCH_ROWS {
            flush(&mut decoder)?;
        }
    }
    flush(&mut decoder)
}
