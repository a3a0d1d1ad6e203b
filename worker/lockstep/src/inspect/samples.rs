//! Records from a file: what `kcat -C -J` prints, or one value a line.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::error::ArrowError;
use lockstep_sinks::json;
use lockstep_sql_types::types;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{MAX_INPUT_BYTES, print};
use crate::exit::Failure;

/// A record takes about 200 bytes beside its own, however short it is.
const MAX_RECORDS: usize = 10_000_000;

/// kcat writes binary values into its JSON as they are. While the JSON is parsed, each byte that is not UTF-8 stands as
/// the private-use character this far above it.
const RAW_BYTES: u32 = 0x10_FF00;

/// Where today's times land, in microseconds, when their seconds are read as milliseconds.
const SECONDS_AS_MILLIS: std::ops::Range<i64> = 1_000_000_000_000..2_500_000_000_000;

const KCAT_FORM: &str =
    r#"--records reads what `kcat -C -J` prints, such as {"key":"k","payload":"v"}; for plain values, use --lines"#;

#[derive(clap::Args)]
#[group(id = "samples", multiple = false)]
pub struct Samples {
    /// Read records as `kcat -C -J` prints them; `-` is standard input
    #[arg(long, value_name = "FILE")]
    records: Option<PathBuf>,
    /// Take each line as the value of a record; `-` is standard input
    #[arg(long, value_name = "FILE")]
    lines: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Record {
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    topic: Option<String>,
    partition: i32,
    offset: Option<i64>,
    timestamp_micros: Option<i64>,
    timestamp_type: i32,
    headers: Option<Headers>,
}

impl Samples {
    pub fn is_given(&self) -> bool {
        self.records.is_some() || self.lines.is_some()
    }

    pub fn is_standard_input(&self) -> bool {
        self.records.iter().chain(&self.lines).any(|path| path == Path::new("-"))
    }

    /// The table `source`. A record that does not say otherwise is in partition 0 of `topic`, with the time `now_micros`.
    pub fn read(&self, topic: &str, now_micros: i64, with_headers: bool) -> Result<RecordBatch, Failure> {
        let mut records = Vec::new();
        if let Some(path) = self.records.as_ref().or(self.lines.as_ref()) {
            let unreadable = |cause: String| Failure::Invalid(format!("{}: {cause}", path.display()));
            let bytes = load(path).and_then(without_encoding).map_err(unreadable)?;
            let parse = if self.records.is_some() { parse_records } else { split_lines };
            records = parse(&bytes).map_err(unreadable)?;
            doubts(&records).for_each(|doubt| print::note(&format!("note: {}: {doubt}", path.display())));
        }
        to_batch(&records, topic, now_micros, with_headers).map_err(|error| Failure::Failed(error.to_string()))
    }
}

/// Warnings about sample records that may be right, but are more often a mistake.
fn doubts(records: &[Record]) -> impl Iterator<Item = String> {
    let first = |test: fn(&Record) -> bool| records.iter().position(test).map(|index| index + 1);
    let binary = first(|record| record.value.as_ref().is_some_and(|value| std::str::from_utf8(value).is_err()));
    let early = first(|record| record.timestamp_micros.is_some_and(|micros| SECONDS_AS_MILLIS.contains(&micros)));
    let doubts = [
        records.is_empty().then(|| "it has no records".to_owned()),
        binary.map(|n| format!("record {n} is not UTF-8, and is read as bytes; if it is text, save the file as UTF-8")),
        early.map(|n| format!("record {n} is from January 1970; `ts` counts milliseconds, not seconds")),
    ];
    doubts.into_iter().flatten()
}

fn load(path: &Path) -> Result<Vec<u8>, String> {
    let too_large = || Err(format!("it is over the limit of {} MiB; take a part of it", MAX_INPUT_BYTES >> 20));
    if path.metadata().is_ok_and(|file| file.len() > MAX_INPUT_BYTES as u64) {
        return too_large();
    }
    let read = || {
        let input: Box<dyn Read> =
            if path == Path::new("-") { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path)?) };
        let mut bytes = Vec::new();
        input.take(MAX_INPUT_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    match read().map_err(|error| format!("it cannot be read: {error}"))? {
        bytes if bytes.len() > MAX_INPUT_BYTES => too_large(),
        bytes => Ok(bytes),
    }
}

/// Undoes what an editor or a shell on Windows adds. Any other bytes stay, as they would in Kafka.
fn without_encoding(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    match &bytes[..] {
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            Err("it is compressed; unpack it first".to_owned())
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err("it is UTF-32; save the file as UTF-8".to_owned()),
        [0xef, 0xbb, 0xbf, rest @ ..] => Ok(rest.to_vec()),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=255, 0, 1..=255, 0, ..] | [0, 1..=255, 0, 1..=255, ..] => {
            Ok(lockstep_crds::text::decode(&bytes)?.into_owned().into_bytes())
        }
        _ => Ok(bytes),
    }
}

fn check_count(records: usize) -> Result<(), String> {
    if records > MAX_RECORDS {
        return Err(format!("it has more than the limit of {MAX_RECORDS} records; take a part of it"));
    }
    Ok(())
}

fn split_lines(bytes: &[u8]) -> Result<Vec<Record>, String> {
    let end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = bytes.split_inclusive(|&byte| byte == end).map(|line| line.strip_suffix(b"\n").unwrap_or(line));
    check_count(lines.clone().take(MAX_RECORDS + 1).count())?;
    let values = lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line).to_vec());
    Ok(values.map(|value| Record { value: Some(value), ..Record::default() }).collect())
}

fn parse_records(bytes: &[u8]) -> Result<Vec<Record>, String> {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().filter_map(|&byte| char::from_u32(RAW_BYTES + u32::from(byte))));
    }
    let mut records = Vec::new();
    for value in json::values(&text) {
        let value = value.map_err(|cause| format!("{cause}; {KCAT_FORM}"))?;
        let located = |cause| format!("the record that ends on line {}: {cause}", json::last_line(&text, value));
        let object = serde_json::from_str(value).map_err(|error| error.to_string());
        records.push(object.and_then(|object| record(&object, value)).map_err(located)?);
        check_count(records.len())?;
    }
    Ok(records)
}

fn record(object: &Value, text: &str) -> Result<Record, String> {
    object.get("payload").ok_or_else(|| format!("it has no `payload`; {KCAT_FORM}"))?;
    // A value that is not a string is taken as it was written, since parsing has rounded its numbers.
    let part = |name: &str| match &object[name] {
        value @ (Value::Null | Value::String(_)) => bytes(value),
        _ => Some(serde_json::from_str::<BTreeMap<String, &RawValue>>(text).ok()?.get(name)?.get().into()),
    };
    let timestamp_millis: Option<i64> = number(object, "ts")?;
    Ok(Record {
        key: part("key"),
        value: part("payload"),
        topic: bytes(&object["topic"]).map(|name| String::from_utf8_lossy(&name).into_owned()),
        partition: number(object, "partition")?.unwrap_or(0),
        offset: number(object, "offset")?,
        timestamp_micros: timestamp_millis
            .map(|millis| millis.checked_mul(1000).ok_or("`ts` must be in milliseconds"))
            .transpose()?,
        timestamp_type: match object["tstype"].as_str() {
            None | Some("create") => 0,
            Some("logappend") => 1,
            Some("unknown") => -1,
            Some(other) => return Err(format!("`tstype` is {other:.40}, but must be create, logappend or unknown")),
        },
        headers: headers(&object["headers"])?,
    })
}

fn number<T: TryFrom<i64>>(object: &Value, name: &str) -> Result<Option<T>, String> {
    let value = &object[name];
    let whole = value.as_i64().or_else(|| value.as_str()?.parse().ok()).and_then(|whole| whole.try_into().ok());
    if whole.is_some() || value.is_null() {
        Ok(whole)
    } else {
        Err(format!("`{name}` must be a whole number, but is {:.40}", value.to_string()))
    }
}

/// A string's bytes. Any other JSON, as kcat prints for a value that it has decoded, stands for its own text.
fn bytes(value: &Value) -> Option<Vec<u8>> {
    let Value::String(text) = value else { return (!value.is_null()).then(|| value.to_string().into_bytes()) };
    let mut bytes = Vec::with_capacity(text.len());
    for c in text.chars() {
        match u32::from(c).checked_sub(RAW_BYTES) {
            Some(byte @ 0x80..) => bytes.push(byte as u8),
            _ => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    Some(bytes)
}

type Headers = Vec<(String, Option<Vec<u8>>)>;

/// kcat prints names and values in turn; its older versions print an object.
fn headers(value: &Value) -> Result<Option<Headers>, String> {
    let header = |pair: &[Value]| Some((pair.first()?.as_str()?.to_owned(), bytes(pair.get(1)?)));
    let headers = match value {
        Value::Null => return Ok(None),
        Value::Object(headers) => Some(headers.iter().map(|(name, value)| (name.clone(), bytes(value))).collect()),
        other => other.as_array().and_then(|items| items.chunks(2).map(header).collect()),
    };
    headers.map(Some).ok_or_else(|| r#"`headers` must be names and values in turn, such as ["trace", "a1"]"#.to_owned())
}

fn to_batch(records: &[Record], topic: &str, now_micros: i64, with_headers: bool) -> Result<RecordBatch, ArrowError> {
    let topics = || records.iter().map(|record| record.topic.as_deref().unwrap_or(topic));
    if topics().map(str::len).sum::<usize>() > MAX_INPUT_BYTES {
        return Err(ArrowError::MemoryError("there are too many records; take a part of the file".to_owned()));
    }
    let times = records.iter().map(|record| record.timestamp_micros.unwrap_or(now_micros));
    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(records.iter().map(|record| record.key.as_ref()).collect::<BinaryArray>()),
        Arc::new(records.iter().map(|record| record.value.as_ref()).collect::<BinaryArray>()),
        Arc::new(StringArray::from_iter_values(topics())),
        Arc::new(Int32Array::from_iter_values(records.iter().map(|record| record.partition))),
        Arc::new(Int64Array::from_iter_values(
            records.iter().zip(0..).map(|(record, index)| record.offset.unwrap_or(index)),
        )),
        Arc::new(TimestampMicrosecondArray::from_iter_values(times).with_timezone(types::UTC)),
        Arc::new(Int32Array::from_iter_values(records.iter().map(|record| record.timestamp_type))),
    ];
    if with_headers {
        let all: Vec<_> = records.iter().flat_map(|record| record.headers.iter().flatten()).collect();
        let names: ArrayRef = Arc::new(StringArray::from_iter_values(all.iter().map(|(name, _)| name)));
        let values: ArrayRef = Arc::new(all.iter().map(|(_, value)| value.as_ref()).collect::<BinaryArray>());
        let lengths = || records.iter().map(|record| record.headers.as_ref().map_or(0, Vec::len));
        let headers = types::struct_array([("key", names), ("value", values)], None, all.len())?;
        columns.push(types::list_array(
            OffsetBuffer::from_lengths(lengths()),
            headers,
            Some(lengths().map(|length| length > 0).collect()),
        )?);
    }
    RecordBatch::try_new(lockstep_sql::source_schema(with_headers), columns)
}

#[cfg(test)]
mod tests {
    use lockstep_e2e::fuzz;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SAMPLES: [&[u8]; 4] = [
        br#"{"topic":"a","partition":1,"offset":7,"tstype":"create","ts":1700000000000,"key":"k","payload":"v"}"#,
        br#"[{"headers":["a","1","b",null],"payload":{"a":[1.5]}}, {"headers":{"a":"1"},"ts":"5","payload":null}]"#,
        b"\xef\xbb\xbf{\"payload\":\"\\u0000\xff\xc3\xa9\"}\r\n\r\n{\"payload\":\"\"}\r\n",
        b"\xff\xfea\0\r\0\n\0b\0\r\0\n\0",
    ];

    fn values(records: Vec<Record>) -> Vec<Vec<u8>> {
        records.into_iter().filter_map(|record| record.value).collect()
    }

    #[test]
    fn kcat_s_binary_values_keep_their_bytes() {
        let records =
            parse_records(b"{\"payload\":\"\\u0000\xff\xc3\xa9\x80\"}\r\n\r\n{\"payload\":{\"a\":1}}").unwrap();
        assert_eq!(values(records), [&b"\0\xff\xc3\xa9\x80"[..], br#"{"a":1}"#]);
    }

    #[test]
    fn lines_are_the_same_however_the_file_was_saved() {
        let utf16: Vec<u8> = "\u{feff}é\r\n\r\nb\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in ["é\n\nb".into(), "\u{feff}é\r\n\r\nb\r\n".into(), "é\r\rb\r".into(), utf16] {
            assert_eq!(values(split_lines(&without_encoding(saved).unwrap()).unwrap()), ["é".as_bytes(), b"", b"b"]);
        }
    }

    #[test]
    fn a_wrong_record_is_named_by_its_line() {
        for (second, cause) in
            [(r#"{"id":1}"#, "use --lines"), (r#"{"payload":"","ts":"noon"}"#, "`ts` must be"), ("text", "not JSON")]
        {
            let message = parse_records(format!("{{\"payload\":null}}\n{second}\n").as_bytes()).unwrap_err();
            assert!(message.contains("line 2") && message.contains(cause), "{message}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn damaged_records_and_lines_are_refused_or_become_rows(saved in any::<u64>().prop_map(fuzz::bytes(&SAMPLES))) {
            let Ok(bytes) = without_encoding(saved) else { return Ok(()) };
            let lines = split_lines(&bytes).unwrap();
            let text = |bytes: &[u8]| Vec::from_iter(bytes.iter().copied().filter(|byte| !b"\r\n".contains(byte)));
            prop_assert_eq!(text(&values(lines.clone()).concat()), text(&bytes));
            for records in [lines].into_iter().chain(parse_records(&bytes)) {
                prop_assert_eq!(to_batch(&records, "sample", 0, true).unwrap().num_rows(), records.len());
            }
        }
    }
}
