//! Records to run queries on, and short ways to run them.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use chrono_tz::Tz;
use lockstep_sql::{Catalog, Mode, Query, QueryInput, QueryOutput, json_lines, source_schema};

/// 2024-01-05T10:00:00Z.
pub const NOW_MICROS: i64 = 1_704_448_800_000_000;

/// A record, as `kcat -J` prints it.
#[derive(Clone, Debug, serde::Deserialize)]
pub struct Record {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    pub ts: i64,
    pub key: Option<String>,
    pub payload: Option<String>,
}

/// One record a second, with these values.
pub fn records(values: &[impl AsRef<str>]) -> Vec<Record> {
    let record = |(offset, value): (i64, &str)| Record {
        topic: "events".to_owned(),
        partition: 0,
        offset,
        ts: NOW_MICROS / 1000 + 1000 * offset,
        key: Some(format!("k{}", offset % 3)),
        payload: Some(value.to_owned()),
    };
    (0..).zip(values.iter().map(AsRef::as_ref)).map(record).collect()
}

pub fn input(records: &[Record]) -> QueryInput {
    let bytes = |part: fn(&Record) -> &Option<String>| Arc::new(records.iter().map(part).collect::<BinaryArray>());
    let times = TimestampMicrosecondArray::from_iter_values(records.iter().map(|record| record.ts * 1000));
    let columns: Vec<ArrayRef> = vec![
        bytes(|record| &record.key),
        bytes(|record| &record.payload),
        Arc::new(StringArray::from_iter_values(records.iter().map(|record| &record.topic))),
        Arc::new(Int32Array::from_iter_values(records.iter().map(|record| record.partition))),
        Arc::new(Int64Array::from_iter_values(records.iter().map(|record| record.offset))),
        Arc::new(times.with_timezone("UTC")),
        Arc::new(Int32Array::from(vec![0; records.len()])),
    ];
    QueryInput::new(RecordBatch::try_new(source_schema(false), columns).unwrap(), NOW_MICROS)
}

/// The default catalog with the view `lines`, whose column `s` is each value as a string.
pub fn catalog() -> Catalog {
    let lines = "SELECT CAST(value AS STRING) AS s, CAST(key AS STRING) AS k, offset, timestamp FROM source";
    Catalog { views: vec![("lines".to_owned(), lines.to_owned())], ..Catalog::default() }
}

pub async fn stream(sql: &str) -> Query {
    Query::plan(&catalog(), sql, Mode::Stream).await.unwrap_or_else(|error| panic!("{error}"))
}

/// Why a query cannot be planned.
pub async fn refusal(sql: &str, mode: Mode) -> String {
    let planned = Query::plan(&catalog(), sql, mode).await;
    planned.err().unwrap_or_else(|| panic!("this was not refused: {sql:.200}")).to_string()
}

pub fn lines(outcome: &QueryOutput) -> Vec<String> {
    json_lines(&outcome.rows, Tz::UTC).unwrap()
}

pub fn bad(outcome: &QueryOutput) -> Vec<usize> {
    outcome.bad.iter().map(|bad| bad.record).collect()
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
}
