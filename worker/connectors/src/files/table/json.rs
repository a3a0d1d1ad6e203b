//! Tables in JSON: objects one after another, or arrays of objects. The types are those that fit all of the files.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::json::ReaderBuilder;
use arrow::json::reader::{Decoder, infer_json_schema_from_iterator};
use lockstep_crds::text;
use lockstep_sql_types::types;
use serde_json::Value;

use super::rows::{MAX_COLUMNS, too_wide};
use super::{BATCH_ROWS, Decoded, File};
use crate::{Error, Result, json};

fn objects(text: &str) -> impl Iterator<Item = Decoded<&str>> {
    json::values(text).zip(1_u64..).map(|(value, number)| match value? {
        object if object.starts_with('{') => Ok(object),
        _ => Err(format!("row {number} is not an object; write each row as {{\"name\": value}}")),
    })
}

pub(super) fn infer(files: &[File]) -> Result<SchemaRef> {
    let decoded = files.iter().map(|file| text::decode(&file.bytes).map_err(|cause| file.invalid(&cause)));
    let (texts, mut paths, mut failure) = (decoded.collect::<Result<Vec<_>>>()?, Paths::default(), None);
    let rows = files.iter().zip(&texts).flat_map(|(file, text)| objects(text).map(move |row| (file, row)));
    let parsed = rows.map_while(|(file, row)| {
        let row = row.and_then(|row| serde_json::from_str(row).map_err(|error| format!("a row is not JSON: {error}")));
        let row = row.and_then(|row| paths.add(0, &row).map(|()| row));
        row.map_err(|cause| failure = Some(file.invalid(&cause))).ok().map(Ok::<Value, _>)
    });
    let invalid = |cause: String| Error::Invalid(format!("the JSON at files.path is not a table: {cause}"));
    let schema = infer_json_schema_from_iterator(parsed).map_err(|error| invalid(error.to_string()))?;
    failure.map_or(Ok(()), Err)?;
    if schema.fields().is_empty() {
        return Err(invalid("it has no field, so the columns cannot be told".into()));
    }
    let fields = schema.fields().iter().map(|field| types::field(field.name(), typed(field.data_type())));
    Ok(Arc::new(Schema::new(fields.collect::<Vec<_>>())))
}

/// Numbers the fields at any depth as they are met, so that objects whose keys are data are refused early.
#[derive(Default)]
struct Paths(HashMap<(usize, String), usize>);

impl Paths {
    fn add(&mut self, parent: usize, value: &Value) -> Decoded {
        match value {
            Value::Array(items) => items.iter().try_for_each(|item| self.add(parent, item)),
            Value::Object(fields) => fields.iter().try_for_each(|(name, value)| {
                let next = self.0.len() + 1;
                match *self.0.entry((parent, name.clone())).or_insert(next) {
                    number @ ..=MAX_COLUMNS => self.add(number, value),
                    _ => Err(too_wide()),
                }
            }),
            _ => Ok(()),
        }
    }
}

/// As in Spark, a field that is always null is a STRING.
fn typed(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Null => types::STRING,
        DataType::List(item) => types::array(typed(item.data_type())),
        DataType::Struct(fields) => {
            types::structure(fields.iter().map(|field| (field.name(), typed(field.data_type()))))
        }
        other => other.clone(),
    }
}

pub(super) fn read(bytes: &[u8], schema: &SchemaRef, add: &mut dyn FnMut(RecordBatch) -> Decoded) -> Decoded {
    let builder = ReaderBuilder::new(schema.clone()).with_coerce_primitive(true).with_batch_size(BATCH_ROWS);
    let mut decoder = builder.build_decoder().map_err(|error| error.to_string())?;
    let mut flush =
        |decoder: &mut Decoder| decoder.flush().map_err(|error| error.to_string())?.map_or(Ok(()), &mut *add);
    for row in objects(&text::decode(bytes)?) {
        decoder.decode(row?.as_bytes()).map_err(|error| error.to_string())?;
        if decoder.len() == BATCH_ROWS {
            flush(&mut decoder)?;
        }
    }
    flush(&mut decoder)
}
