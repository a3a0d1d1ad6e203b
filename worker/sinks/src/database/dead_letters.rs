//! Dead letters, as rows to append to a table.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lockstep_connector::sink::DeadLetter;
use lockstep_sql_types::types;

use super::DatabaseResult;

pub fn rows(pipeline: &str, output: &str, dead_letters: &[DeadLetter]) -> DatabaseResult<RecordBatch> {
    let text = |value: &dyn Fn(&DeadLetter) -> String| -> ArrayRef {
        Arc::new(StringArray::from_iter_values(dead_letters.iter().map(value)))
    };
    let times = TimestampMicrosecondArray::from_iter(dead_letters.iter().map(timestamp)).with_timezone(types::UTC);
    let columns: [(&str, ArrayRef); 10] = [
        ("pipeline", text(&|_| pipeline.to_owned())),
        ("output", text(&|_| output.to_owned())),
        ("topic", text(&|letter| letter.partition.topic.clone())),
        ("partition", Arc::new(Int32Array::from_iter_values(dead_letters.iter().map(|letter| letter.partition.index)))),
        ("offset", Arc::new(Int64Array::from_iter_values(dead_letters.iter().map(|letter| letter.offset)))),
        ("timestamp", Arc::new(times)),
        ("key", Arc::new(BinaryArray::from_iter(dead_letters.iter().map(|letter| letter.key.as_deref())))),
        ("value", Arc::new(BinaryArray::from_iter(dead_letters.iter().map(|letter| letter.value.as_deref())))),
        ("headers", text(&headers)),
        // A reason may quote the very character that made its record bad.
        ("reason", text(&|letter| letter.reason.replace('\0', "\\0"))),
    ];
    Ok(RecordBatch::try_from_iter(columns)?)
}

/// A letter that the server would refuse for its size is cut short, and says so. Refusing it would stop the output for
/// good, and its offset still leads to the whole record.
pub fn truncated(letter: &DeadLetter, max_bytes: usize) -> DeadLetter {
    let length = |bytes: &Option<Vec<u8>>| bytes.as_ref().map_or(0, Vec::len);
    let bytes = length(&letter.key) + length(&letter.value) + headers(letter).len() + letter.reason.len();
    if bytes <= max_bytes {
        return letter.clone();
    }
    let start =
        |bytes: &Option<Vec<u8>>| bytes.as_ref().map(|all| all[..all.len().min(max_bytes / 4).min(1 << 20)].to_vec());
    DeadLetter {
        key: start(&letter.key),
        value: start(&letter.value),
        headers: Vec::new(),
        origin: letter.origin.clone(),
        reason: format!("{:.1000} (this dead letter is cut short, from {bytes} bytes)", letter.reason),
        partition: letter.partition.clone(),
        ..*letter
    }
}

/// A producer may set any timestamp. One that a database cannot hold must not keep the letter from being stored.
fn timestamp(letter: &DeadLetter) -> Option<i64> {
    const START_OF_YEAR_10000_MICROS: i64 = 253_402_300_800_000_000;
    letter.timestamp_micros.filter(|micros| (0..START_OF_YEAR_10000_MICROS).contains(micros))
}

/// Headers are ordered, may repeat and hold any bytes, so they are a JSON array with values in Base64.
fn headers(letter: &DeadLetter) -> String {
    let headers = letter.headers.iter().map(
        |(key, value)| serde_json::json!({"key": key, "value": value.as_ref().map(|value| STANDARD.encode(value))}),
    );
    serde_json::Value::from_iter(headers).to_string()
}
