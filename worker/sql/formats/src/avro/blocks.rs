//! Runs of Avro records, as the blocks of a container file hold them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StructArray};
use arrow::datatypes::{DataType, Fields};
use lockstep_sql_types::types;
use serde_json::{Value, json};

use super::decode::Decoder;
use super::encode::Encoder;
use super::schema::Schema;
use crate::builder::Builder;
use crate::payload::DecodeError;

/// Writes rows as Avro records in which every value may be null.
pub struct AvroWriter {
    text: String,
    schema: Schema,
}

impl AvroWriter {
    /// Derives the schema for these columns, or says which of them Avro cannot hold.
    pub fn new(columns: &Fields) -> Result<Self, String> {
        let text = record(columns, "topLevelRecord")?.to_string();
        Ok(Self { schema: Schema::parse(&text, &[])?, text })
    }

    /// The schema, as JSON.
    pub fn schema(&self) -> &str {
        &self.text
    }

    /// Appends one record for each row.
    pub fn write(&self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<(), String> {
        let rows: ArrayRef = Arc::new(StructArray::from(batch.clone()));
        let encoder = Encoder::new(&rows, &self.schema, self.schema.root)?;
        (0..batch.num_rows()).try_for_each(|row| encoder.write(row, out)).map_err(|error| error.message)
    }
}

/// A record is named by its path, so that no two share a name.
fn record(fields: &Fields, path: &str) -> Result<Value, String> {
    let fields = fields.iter().map(|field| {
        let name = field.name();
        if types::quote_if_needed(name) != *name {
            return Err(format!("'{name}' is not an Avro name; use AS to give it one of letters, digits and _"));
        }
        Ok(json!({"name": name, "type": nullable(field.data_type(), &format!("{path}.{name}"))?}))
    });
    Ok(json!({"type": "record", "name": path, "fields": fields.collect::<Result<Vec<_>, String>>()?}))
}

fn nullable(data_type: &DataType, path: &str) -> Result<Value, String> {
    let logical = |base: &str, name: &str| json!({"type": base, "logicalType": name});
    let avro = match (data_type, types::entry_of(data_type)) {
        (DataType::Null, _) => return Ok(json!("null")),
        (DataType::Boolean, _) => json!("boolean"),
        (DataType::Int8 | DataType::Int16 | DataType::Int32, _) => json!("int"),
        (DataType::Int64, _) => json!("long"),
        (DataType::Float32, _) => json!("float"),
        (DataType::Float64, _) => json!("double"),
        (DataType::Utf8, _) => json!("string"),
        (DataType::Binary, _) => json!("bytes"),
        (DataType::Date32, _) => logical("int", "date"),
        _ if *data_type == types::timestamp() => logical("long", "timestamp-micros"),
        _ if *data_type == types::TIMESTAMP_NTZ => logical("long", "local-timestamp-micros"),
        (DataType::Decimal128(precision, scale), _) => {
            json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale})
        }
        (DataType::List(element), _) => json!({"type": "array", "items": nullable(element.data_type(), path)?}),
        (_, Some((DataType::Utf8, value))) => json!({"type": "map", "values": nullable(value, path)?}),
        (DataType::Struct(fields), _) => record(fields, path)?,
        _ => {
            let name = path.split_once('.').map_or(path, |(_, name)| name);
            return Err(format!("Avro cannot hold {name}, which is {}; cast it", types::sql_name(data_type)));
        }
    };
    Ok(json!([avro, "null"]))
}

/// Reads Avro records as rows, with the types that `from_avro` gives.
pub struct AvroReader {
    decoder: Decoder,
    columns: Fields,
}

impl AvroReader {
    /// A reader for the records of this schema, which is JSON.
    pub fn new(schema: &str) -> Result<Self, String> {
        let reader = Schema::parse(schema, &[])?;
        let DataType::Struct(columns) = reader.data_type()? else {
            return Err("the Avro schema is not a record".to_owned());
        };
        Ok(Self { decoder: Decoder::new(Schema::parse(schema, &[])?, &reader)?, columns })
    }

    /// The columns of the rows.
    pub fn columns(&self) -> &Fields {
        &self.columns
    }

    /// Reads the `count` records that `block` holds.
    pub fn read(&self, block: &[u8], count: u64) -> Result<RecordBatch, String> {
        let mut out = Builder::new(&DataType::Struct(self.columns.clone()), 0).map_err(|error| error.to_string())?;
        self.decoder.decode_block(block, count, &mut out).map_err(|error| match error {
            DecodeError::Malformed(why) => format!("an Avro block is damaged: {why}"),
            DecodeError::Unavailable(why) => why,
        })?;
        let rows = out.finish().map_err(|error| error.to_string())?;
        let (fields, columns, _) = rows.as_struct().clone().into_parts();
        RecordBatch::try_new(Arc::new(arrow::datatypes::Schema::new(fields)), columns)
            .map_err(|error| error.to_string())
    }
}
