//! A worker that a test drives step by step, for the sinks in this binary that need no source.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::SchemaRef;
use lockstep_connector::sink::{DeadLetter, Sink, SinkBatch, SinkContext};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::KafkaSource;
use lockstep_protocol::{
    Change, Claim, Commit, Entries, Epoch, OffsetRange, Owner, Partition, PartitionCommit, Start, TopicIdentity,
};
use lockstep_sinks::external::Ledgers;
use serde_json::{Value, json};

pub const TOPIC: &str = "events";

/// The context of an output with these fields, besides its name and query.
pub fn context(fields: Value, schema: SchemaRef) -> SinkContext {
    let mut output = json!({"name": "out", "sql": "SELECT 1"});
    output.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    SinkContext {
        id: "team/pipeline".into(),
        output: serde_json::from_value(output).unwrap(),
        source: KafkaSource { subscribe: Some(vec![TOPIC.into()]), ..KafkaSource::default() },
        schema,
        merge: None,
        has_own_deletions: false,
        has_one_row: false,
        zone: chrono_tz::UTC,
        secrets: Secrets::default(),
    }
}

/// A batch of one column, `value`.
pub fn values<S: AsRef<str>>(texts: impl IntoIterator<Item = S>) -> RecordBatch {
    let column: ArrayRef = Arc::new(StringArray::from_iter_values(texts));
    RecordBatch::try_from_iter_with_nullable([("value", column, true)]).unwrap()
}

/// The context of an output that writes [`values`].
pub fn value_context(fields: Value) -> SinkContext {
    context(fields, values([""]).schema())
}

/// Rows, each made from the record at one of these offsets.
pub fn sink_batch(rows: RecordBatch, partition: i32, offsets: impl IntoIterator<Item = i64>) -> SinkBatch {
    let count = rows.num_rows();
    let columns: [(&str, ArrayRef); 4] = [
        ("topic", Arc::new(StringArray::from(vec![TOPIC; count]))),
        ("partition", Arc::new(Int32Array::from(vec![partition; count]))),
        ("offset", Arc::new(Int64Array::from_iter_values(offsets.into_iter().take(count)))),
        ("timestamp", Arc::new(TimestampMicrosecondArray::from(vec![0; count]).with_timezone("UTC"))),
    ];
    let records = RecordBatch::try_from_iter(columns).unwrap();
    SinkBatch { rows, records, origins: Some((0..count as u32).collect()), dead_letters: Vec::new() }
}

/// What [`Worker::send`] writes for these offsets.
pub fn labels(partition: i32, offsets: Range<i64>) -> Vec<String> {
    offsets.map(|offset| format!("p{partition}o{offset:03}")).collect()
}

pub fn dead_letter(offset: i64) -> DeadLetter {
    DeadLetter {
        partition: Partition::new(TOPIC, 0),
        offset,
        timestamp_micros: Some(1_700_000_000_123_000),
        key: None,
        value: Some(vec![0xff, 0]),
        headers: vec![("trace".into(), Some(b"t".to_vec()))],
        origin: Default::default(),
        reason: "it is not JSON".into(),
    }
}

/// Checks that there is an error of the kind that `variant` makes, and that it has these words.
#[track_caller]
pub fn assert_fails<T>(result: Result<T>, variant: fn(String) -> Error, words: &str) -> String {
    let error = result.err().unwrap_or_else(|| panic!("no error about {words:?}"));
    assert!(
        error == variant(error.to_string()) && error.to_string().contains(words),
        "{error:?} is not about {words:?}"
    );
    error.to_string()
}

pub struct Worker {
    pub sink: Box<dyn Sink>,
    pub epoch: u64,
}

impl Worker {
    pub fn new(context: &SinkContext, ledgers: &Ledgers, epoch: u64) -> Self {
        Self { sink: lockstep_sinks::open(context, ledgers.clone(), true).unwrap(), epoch }
    }

    /// A worker that has claimed partition 0.
    pub async fn holding(context: &SinkContext, ledgers: &Ledgers, epoch: u64) -> Self {
        let mut worker = Self::new(context, ledgers, epoch);
        worker.claim(0).await.unwrap();
        worker
    }

    pub async fn start(&mut self, positions: impl IntoIterator<Item = (i32, i64)>) -> Result<Entries> {
        let positions = positions.into_iter().map(|(index, at)| (Partition::new(TOPIC, index), at)).collect();
        self.sink.apply(&Change::Start(Start { source: TopicIdentity::default(), positions }), None).await
    }

    /// The epoch and the position that stand after a claim.
    pub async fn claim(&mut self, partition: i32) -> Result<(u64, i64)> {
        let claim = Claim {
            epoch: Epoch(self.epoch),
            owner: Owner::run("test"),
            partitions: [(Partition::new(TOPIC, partition), TopicIdentity::default())].into(),
            ..Claim::default()
        };
        Ok(standing(&self.sink.apply(&Change::Claim(claim), None).await?, partition))
    }

    /// The epoch and the position that stand after a commit.
    pub async fn commit(&mut self, partition: i32, offsets: Range<i64>, sink_batch: &SinkBatch) -> Result<(u64, i64)> {
        let advance = PartitionCommit {
            epoch: Epoch(self.epoch),
            range: OffsetRange { from: offsets.start, until: offsets.end },
            records: offsets.count() as u64,
            ..PartitionCommit::default()
        };
        let commit = Commit { partitions: [(Partition::new(TOPIC, partition), advance)].into() };
        Ok(standing(&self.sink.apply(&Change::Commit(commit), Some(sink_batch)).await?, partition))
    }

    /// Commits the [`labels`] of some offsets.
    pub async fn send(&mut self, partition: i32, offsets: Range<i64>) -> Result<(u64, i64)> {
        let sink_batch = sink_batch(values(labels(partition, offsets.clone())), partition, offsets.clone());
        self.commit(partition, offsets, &sink_batch).await
    }

    pub async fn read(&mut self, partition: i32) -> Result<(u64, i64)> {
        Ok(standing(&self.sink.read().await?, partition))
    }
}

fn standing(entries: &Entries, partition: i32) -> (u64, i64) {
    let entry = &entries[&Partition::new(TOPIC, partition)];
    (entry.epoch.0, entry.until)
}

/// Serves on a loopback port until the test's runtime ends, and returns `host:port`.
pub async fn serve(routes: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, routes).into_future());
    address
}
