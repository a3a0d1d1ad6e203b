//! Short ways to write an example: a few views, a sink, and rows as text.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use lockstep_sql::{Catalog, Query, SinkKind, StreamOptions, ViewWatermark, normalise_table};

use super::pipeline::InMemoryPipeline;
use super::{EVENTS, record};
use crate::fixture::Record;

/// The static table `places`.
pub fn places(rows: &[(&str, &str)]) -> RecordBatch {
    let ids: ArrayRef = Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.0)));
    let zips: ArrayRef = Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.1)));
    normalise_table(RecordBatch::try_from_iter([("id", ids), ("zip", zips)]).unwrap()).unwrap()
}

/// The view `e` has the columns `at`, `k` and `n` of all records, and `timed` has those with a watermark 10 s behind.
/// `l` and `r` are as `timed`, each for the topic of its name.
pub fn catalog() -> Catalog {
    let of_topic = |topic: &str| EVENTS.replace("FROM source", &format!("FROM source WHERE topic = '{topic}'"));
    let views = [("e", EVENTS.to_owned()), ("timed", EVENTS.to_owned()), ("l", of_topic("l")), ("r", of_topic("r"))];
    let watermark = ViewWatermark { column: "at".to_owned(), delay: Duration::from_secs(10), idle_after: None };
    Catalog {
        views: views.map(|(name, rows)| (name.to_owned(), format!("SELECT * FROM {rows}"))).into(),
        watermarks: ["timed", "l", "r"].map(|view| (view.to_owned(), watermark.clone())).into(),
        tables: vec![("places".to_owned(), places(&[]).schema())],
        ..Catalog::default()
    }
}

pub fn table(keys: &[&str]) -> StreamOptions {
    let keys = keys.iter().map(|&key| key.to_owned()).collect();
    StreamOptions { sink: SinkKind::Table { keys }, ..StreamOptions::default() }
}

pub fn topic() -> StreamOptions {
    StreamOptions { sink: SinkKind::Topic { is_named: true }, ..StreamOptions::default() }
}

pub fn append() -> StreamOptions {
    StreamOptions { append: true, ..StreamOptions::default() }
}

pub fn plan(sql: &str, options: &StreamOptions) -> Query {
    Query::plan_output(&catalog(), sql, options).unwrap_or_else(|error| panic!("{sql}: {error}"))
}

/// A pipeline with two partitions in each stage. It reads one of `l` and `r` if the query has `r`, or else of `events`.
pub fn start(sql: &str, options: &StreamOptions) -> InMemoryPipeline {
    let mut pipeline = InMemoryPipeline::new(&plan(sql, options).staged().unwrap(), 1, 2);
    if sql.contains(" r ") {
        pipeline.idle = ["l", "r"].map(|topic| ((topic.to_owned(), 0), false)).into();
    }
    pipeline.pauses = true;
    pipeline
}

/// A row's values, with spaces between them. Nulls are left out.
fn short(json: &str) -> String {
    let fields = json[1..json.len() - 1].split(",\"").filter_map(|field| field.split_once("\":"));
    Vec::from_iter(fields.map(|(_, value)| value.trim_matches('"')).filter(|value| *value != "null")).join(" ")
}

impl InMemoryPipeline {
    /// Reads one batch, whose records have spaces between them, and catches up. `l:` before a record names its topic.
    pub fn play(&mut self, records: &str) {
        let one = |(offset, text): (usize, &str)| {
            let (topic, value) = text.split_once(':').unwrap_or(("events", text));
            Record { topic: topic.to_owned(), ..record(0, offset, value) }
        };
        self.read(&Vec::from_iter(records.split(' ').enumerate().map(one)));
        self.drain(false);
    }

    /// Starts new workers, and lets them catch up.
    pub fn restart(&mut self) {
        self.retries_failed_rows = true;
        self.drain(false);
        self.retries_failed_rows = false;
    }

    /// Goes on with another query, which must keep the state.
    pub fn edit(&mut self, sql: &str, options: &StreamOptions) {
        let staged = plan(sql, options).staged().unwrap();
        assert_eq!(staged.fingerprint(), self.staged.fingerprint(), "{sql}");
        self.staged = staged;
        self.branches_by_topic.clear();
        self.restart();
    }

    /// What the sink would hold.
    pub fn table(&self) -> Vec<String> {
        self.rows().iter().map(|row| short(row)).collect()
    }

    /// Takes the results so far, and gives what they write. A deletion starts with `delete`.
    pub fn take_writes(&mut self) -> Vec<String> {
        let writes = self.writes();
        self.results.clear();
        writes.iter().map(|(row, deletes)| format!("{}{}", if *deletes { "delete " } else { "" }, short(row))).collect()
    }

    /// The size of all changelogs once they are compacted.
    pub fn state_bytes(&self) -> usize {
        self.changelogs.values().flatten().map(|(key, value)| key.len() + value.len()).sum()
    }
}

pub const NOTHING: [&str; 0] = [];
