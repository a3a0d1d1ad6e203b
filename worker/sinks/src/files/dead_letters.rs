//! Dead letters as JSON lines, in a folder on the sink's own store.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chrono::{DateTime, SecondsFormat};
use lockstep_connector::sink::DeadLetter;
use lockstep_connector::{Error, Result};
use object_store::path::Path;
use serde_json::json;

use super::store_path::StorePath;

const FIELD: &str = "badRecords.target";

/// The folder that `badRecords.target` names. A relative one is beside the sink's own.
pub(super) fn folder(target: &str, data: &StorePath, parent: &Path) -> Result<Path> {
    let is_relative = !target.starts_with('/') && !target.starts_with("file:") && !target.contains("://");
    let store_path = if is_relative {
        StorePath::resolve(&format!("{}/{target}", data.root.show(parent).trim_end_matches('/')), FIELD)?
    } else {
        StorePath::resolve(target, FIELD)?
    };
    let example = format!("use a folder such as {}-dead", data.show());
    if store_path.root != data.root {
        return Err(Error::Invalid(format!("{FIELD}: dead letters commit with their batch, on its store; {example}")));
    }
    if store_path.path.prefix_matches(&data.path) || data.path.prefix_matches(&store_path.path) {
        return Err(Error::Invalid(format!("{FIELD}: readers would mix up rows and dead letters; {example}")));
    }
    Ok(store_path.path)
}

/// Keys, values and the values of headers are in Base64, as Spark writes BINARY to JSON.
pub(super) fn encode(letters: &[DeadLetter]) -> Vec<u8> {
    let base64 = |bytes: &Option<Vec<u8>>| bytes.as_ref().map(|bytes| STANDARD.encode(bytes));
    let line = |letter: &DeadLetter| {
        let time = letter.timestamp_micros.and_then(DateTime::from_timestamp_micros);
        let headers: Vec<_> =
            letter.headers.iter().map(|(key, value)| json!({"key": key, "value": base64(value)})).collect();
        let object = json!({
            "topic": letter.partition.topic,
            "partition": letter.partition.index,
            "offset": letter.offset,
            "timestamp": time.map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true)),
            "key": base64(&letter.key),
            "value": base64(&letter.value),
            "headers": headers,
            "reason": letter.reason,
        });
        format!("{object}\n")
    };
    letters.iter().map(line).collect::<String>().into_bytes()
}
