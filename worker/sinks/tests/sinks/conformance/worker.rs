//! The least that a worker does with a sink, and the checker of what it wrote.
//!
//! The source is imagined: two partitions without end, whose record at an offset is `PARTITION-OFFSET`. Every third is
//! bad, so each batch has rows and dead letters of both partitions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use lockstep_connector::sink::{DeadLetter, Sink, SinkBatch, SinkContext};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::names;
use lockstep_crds::spec::Delivery;
use lockstep_e2e::{PATIENCE, Proxy, services, unique, wait_for};
use lockstep_protocol::{
    Change, Claim, Commit, Entries, Epoch, OffsetRange, Owner, Partition, PartitionCommit, Start, Topic, TopicIdentity,
};
use lockstep_sinks::external::Ledgers;
use serde_json::json;
use tempfile::TempDir;

use super::targets::Target;
use crate::external::api_server::ApiServer;

pub const TOPIC: &str = "imagined";
pub const BATCH_RECORDS: i64 = 3;
const PARTITIONS: i32 = 2;

pub fn partitions() -> impl Iterator<Item = Partition> {
    (0..PARTITIONS).map(|index| Partition::new(TOPIC, index))
}

fn is_bad(offset: i64) -> bool {
    offset % 3 == 1
}

fn value(index: i32, offset: i64) -> String {
    format!("{index}-{offset}")
}

pub fn start(position: i64) -> Change {
    Change::Start(Start {
        source: TopicIdentity::default(),
        positions: partitions().map(|partition| (partition, position)).collect(),
    })
}

/// A batch whose rows are made, one each, from the records at these partitions and offsets.
pub fn sink_batch(rows: RecordBatch, places: &[(i32, i64)], dead_letters: Vec<DeadLetter>) -> SinkBatch {
    let columns: [(&str, ArrayRef); 4] = [
        ("topic", Arc::new(StringArray::from(vec![TOPIC; places.len()]))),
        ("partition", Arc::new(Int32Array::from_iter_values(places.iter().map(|place| place.0)))),
        ("offset", Arc::new(Int64Array::from_iter_values(places.iter().map(|place| place.1)))),
        ("timestamp", Arc::new(TimestampMicrosecondArray::from(vec![0; places.len()]).with_timezone("UTC"))),
    ];
    let origins = Some((0..places.len() as u32).collect());
    SinkBatch { rows, records: RecordBatch::try_from_iter(columns).unwrap(), origins, dead_letters }
}

pub fn dead_letter(index: i32, offset: i64) -> DeadLetter {
    DeadLetter {
        partition: Partition::new(TOPIC, index),
        offset,
        timestamp_micros: Some(0),
        key: None,
        value: Some(value(index, offset).into_bytes()),
        headers: Vec::new(),
        origin: Default::default(),
        reason: "it is bad".to_owned(),
    }
}

fn rows(places: &[(i32, i64)]) -> RecordBatch {
    let values: ArrayRef =
        Arc::new(StringArray::from_iter_values(places.iter().map(|&(index, offset)| value(index, offset))));
    RecordBatch::try_from_iter_with_nullable([("key", values.clone(), true), ("value", values, true)]).unwrap()
}

/// One output of one pipeline.
pub struct Rig {
    pub target: Box<dyn Target>,
    pub delivery: Delivery,
    pub id: String,
    ledgers: TempDir,
    api_server: Option<ApiServer>,
}

impl Rig {
    pub fn new(target: impl Target + 'static, delivery: Delivery) -> Self {
        Self {
            target: Box::new(target),
            delivery,
            id: format!("tests/{}", unique("pipeline")),
            ledgers: tempfile::tempdir().unwrap(),
            api_server: None,
        }
    }

    /// Keeps the positions in ConfigMaps, as a pod does, and not in a directory.
    pub async fn in_config_maps(self) -> Self {
        Self { api_server: Some(ApiServer::with_shards(&[]).await), ..self }
    }

    pub fn worker(&self, epoch: u64, proxy: Option<&Proxy>) -> Worker {
        self.worker_of(&self.id, "out", epoch, proxy)
    }

    pub fn worker_of(&self, id: &str, output: &str, epoch: u64, proxy: Option<&Proxy>) -> Worker {
        let output = json!({
            "name": output,
            "sql": "SELECT key, value FROM source",
            "delivery": self.delivery,
            "badRecords": {"policy": "DeadLetter", "target": self.target.dead_letter_target()},
            "sink": self.target.sink(proxy.map(Proxy::address)),
        });
        let context = SinkContext {
            id: id.to_owned(),
            output: serde_json::from_value(output).unwrap(),
            source: crate::source::spec(&services::kafka(), TOPIC),
            schema: rows(&[]).schema(),
            merge: None,
            has_own_deletions: false,
            has_one_row: false,
            zone: chrono_tz::UTC,
            secrets: Secrets::default(),
        };
        let ledgers = match &self.api_server {
            Some(server) => {
                server.cluster().provide(names::ledger(id, &context.output.name, TOPIC, 0));
                server.ledgers.clone()
            }
            None => Ledgers::Directory(self.ledgers.path().to_owned()),
        };
        Worker::new(lockstep_sinks::open(&context, ledgers, true).unwrap(), epoch)
    }

    /// Lets a new worker commit once more, and checks the delivery's promise for every record from `origin` on.
    pub async fn check(&self, origin: i64) {
        let mut last = self.worker(1_000_000, None);
        last.claim().await;
        last.advance().await;
        assert_eq!(self.worker(0, None).sink.read().await.unwrap(), last.entries, "another worker reads other entries");
        let upserts = self.delivery == Delivery::Idempotent;
        for (what, bad, may_repeat) in [("rows", false, !upserts), ("dead letters", true, true)] {
            let wanted = |from: &dyn Fn(i64) -> i64| -> Vec<_> {
                let offsets = |until| (from(until)..until).filter(|offset| is_bad(*offset) == bad);
                let each = last.entries.iter().map(|(partition, entry)| (partition.index, offsets(entry.until)));
                each.flat_map(|(index, offsets)| offsets.map(move |offset| value(index, offset))).collect()
            };
            let all = wanted(&|_| origin);
            let needed = if self.delivery == Delivery::AtMostOnce {
                wanted(&|until| until - BATCH_RECORDS)
            } else {
                all.clone()
            };
            // Kafka's readers see a transaction a moment after its commit has returned.
            let counts = wait_for(&format!("the {what} to have no gap"), || {
                let mut counts = BTreeMap::<_, usize>::new();
                let found = if bad { self.target.dead_letters() } else { self.target.rows() };
                for value in found {
                    *counts.entry(value).or_default() += 1;
                }
                let missing: Vec<_> = needed.iter().filter(|value| !counts.contains_key(*value)).collect();
                if missing.is_empty() { Ok(counts) } else { Err(missing) }
            });
            let strays: Vec<_> = counts.keys().filter(|value| !all.contains(value)).collect();
            assert!(strays.is_empty(), "these {what} were never committed: {strays:?}");
            if !(may_repeat && matches!(self.delivery, Delivery::AtLeastOnce | Delivery::Idempotent)) {
                let repeated: Vec<_> = counts.iter().filter(|(_, count)| **count > 1).collect();
                assert!(repeated.is_empty(), "these {what} are repeated: {repeated:?}");
            }
        }
    }
}

pub struct Worker {
    pub sink: Box<dyn Sink>,
    pub epoch: Epoch,
    pub revision: u32,
    /// The ledger's last answer.
    pub entries: Entries,
}

impl Worker {
    pub fn new(mut sink: Box<dyn Sink>, epoch: u64) -> Self {
        sink.expect_topics(&[(TOPIC.to_owned(), Topic { partitions: PARTITIONS, ..Topic::default() })].into());
        Self { sink, epoch: Epoch(epoch), revision: 1, entries: Entries::new() }
    }

    pub fn positions(&self) -> Vec<i64> {
        self.entries.values().map(|entry| entry.until).collect()
    }

    pub fn is_superseded(&self) -> bool {
        self.entries.values().all(|entry| entry.epoch > self.epoch)
    }

    pub fn claim_change(&self) -> Claim {
        Claim {
            epoch: self.epoch,
            owner: Owner::run("conformance"),
            revision: self.revision,
            partitions: partitions().map(|partition| (partition, TopicIdentity::default())).collect(),
            ..Claim::default()
        }
    }

    /// Applies a change that has no batch, through any outage.
    pub async fn insist(&mut self, change: &Change) {
        let began = Instant::now();
        self.entries = loop {
            match self.sink.apply(change, None).await {
                Err(Error::Outage(_)) if began.elapsed() < PATIENCE => {
                    tokio::time::sleep(Duration::from_millis(20)).await
                }
                outcome => break outcome.unwrap(),
            }
        };
    }

    pub async fn claim(&mut self) {
        self.insist(&Change::Claim(self.claim_change())).await;
    }

    /// The commit of the next `count` offsets of each partition.
    pub fn next(&self, count: i64) -> Change {
        let advance = |from: i64| PartitionCommit {
            epoch: self.epoch,
            revision: self.revision,
            range: OffsetRange { from, until: from + count },
            records: count as u64,
            bad: (from..from + count).filter(|offset| is_bad(*offset)).collect(),
            ..PartitionCommit::default()
        };
        Change::Commit(Commit {
            partitions: self
                .entries
                .iter()
                .map(|(partition, entry)| (partition.clone(), advance(entry.until)))
                .collect(),
        })
    }

    /// Tries once to commit the next `count` records of each partition.
    pub async fn commit(&mut self, count: i64) -> Result<()> {
        let places = (self.entries.iter())
            .flat_map(|(partition, entry)| (entry.until..entry.until + count).map(|offset| (partition.index, offset)));
        let (bad, good): (Vec<_>, Vec<_>) = places.partition(|&(_, offset)| is_bad(offset));
        let sink_batch =
            sink_batch(rows(&good), &good, bad.into_iter().map(|(index, offset)| dead_letter(index, offset)).collect());
        self.entries = self.sink.apply(&self.next(count), Some(&sink_batch)).await?;
        Ok(())
    }

    /// Goes on from a commit as a worker does: after an unknown outcome, it claims again.
    pub async fn recover(&mut self, outcome: Result<()>) {
        match outcome {
            Err(Error::Outage(_)) => self.claim().await,
            outcome => outcome.unwrap(),
        }
    }

    /// Commits until every partition has moved.
    pub async fn advance(&mut self) {
        let before = self.positions();
        let began = Instant::now();
        while self.positions().iter().zip(&before).any(|(now, before)| now <= before) {
            assert!(began.elapsed() < PATIENCE && !self.is_superseded(), "stuck at {:?}", self.entries);
            let outcome = self.commit(BATCH_RECORDS).await;
            self.recover(outcome).await;
        }
    }
}
