//! Brokers die under a relay. It starts three of them, so everything that needs a second cluster is in this one test.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use lockstep_connector::sink::{SinkBatch, SinkContext};
use lockstep_connector::source::{ReadLimits, Reader, TopicClient};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_e2e::{Brokers, Kafka, PATIENCE, Topic, services, unique, wait_for};
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Change, Commit, Cursor, PartitionCommit};
use lockstep_sinks::kafka;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::conformance::worker::{TOPIC, Worker};
use crate::source::{patient, spec};

const RECORDS: i64 = 400;

/// Copies the two partitions of [`TOPIC`] on one cluster to a topic on any.
struct Relay {
    reader: Arc<dyn Reader>,
    worker: Worker,
}

impl Relay {
    fn new(from: &str, to: &str, topic: &Topic) -> Self {
        let sink = json!({"kafka": {"topic": topic.name, "bootstrapServers": to}});
        let context = SinkContext {
            id: unique("relay"),
            output: serde_json::from_value(
                json!({"name": "out", "sql": "SELECT key, value FROM source", "sink": sink}),
            )
            .unwrap(),
            source: spec(from, TOPIC),
            schema: lockstep_kafka::schema(false).project(&[0, 1]).unwrap().into(),
            merge: None,
            has_own_deletions: false,
            has_one_row: false,
            zone: chrono_tz::UTC,
            secrets: Secrets::default(),
        };
        let reader = KafkaTopicClient::new(&context.source, Secrets::default()).unwrap().reader(false);
        Self { reader, worker: Worker::new(kafka::open(&context).unwrap(), 1) }
    }

    async fn run_to(&mut self, end: i64) {
        let began = Instant::now();
        self.worker.claim().await;
        while self.worker.positions() != [end, end] {
            assert!(began.elapsed() < PATIENCE, "stuck at {:?}", self.worker.positions());
            match self.batch(end).await {
                Err(Error::Outage(_)) => self.worker.claim().await,
                outcome => outcome.unwrap(),
            }
        }
    }

    async fn batch(&mut self, end: i64) -> Result<()> {
        let cursor = |position| Cursor { position, limit: Some(end), exact: false };
        let cursors: BTreeMap<_, _> =
            self.worker.entries.iter().map(|(partition, entry)| (partition.clone(), cursor(entry.until))).collect();
        let limits = ReadLimits { max_records: 4, deadline: Instant::now() + Duration::from_secs(1), ..patient() };
        let fetched = self.reader.read(&cursors, &limits, &CancellationToken::new()).await?;
        assert_eq!(fetched.out_of_range, []);
        let advance = |range| PartitionCommit {
            epoch: self.worker.epoch,
            revision: self.worker.revision,
            range,
            ..PartitionCommit::default()
        };
        let partitions = fetched.ranges.into_iter().map(|(partition, range)| (partition, advance(range))).collect();
        let rows: RecordBatch = fetched.records.project(&[0, 1]).unwrap();
        let origins = Some((0..rows.num_rows() as u32).collect());
        let sink_batch = SinkBatch { rows, records: fetched.records, origins, dead_letters: Vec::new() };
        let entries = self.worker.sink.apply(&Change::Commit(Commit { partitions }), Some(&sink_batch)).await?;
        self.worker.entries.extend(entries);
        Ok(())
    }
}

/// Each source partition's records are there once, and in order.
fn check(topic: &Topic, end: i64) {
    let enough = |found: Vec<_>| if found.len() < 2 * end as usize { Err(found.len()) } else { Ok(found) };
    let found = wait_for("every record", || enough(topic.consume()));
    for index in 0..2 {
        let copied = found
            .iter()
            .filter(|record| record.key == Some(vec![index]))
            .map(|record| record.text().parse::<i64>().unwrap());
        assert_eq!(copied.collect::<Vec<_>>(), (0..end).collect::<Vec<_>>());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_leaders_and_coordinators_loses_and_repeats_nothing() {
    let brokers = Brokers::start(3);
    let cluster = brokers.kafka();
    let input = cluster.create_topic(TOPIC, 2, &[]);
    let output = cluster.topic(3);
    let elsewhere = Kafka::shared().topic(1);
    for index in 0..2 {
        input.produce(
            (0..RECORDS).map(|offset| lockstep_e2e::Record::new(index, offset.to_string()).keyed([index as u8])),
        );
    }
    let mut relay = Relay::new(&cluster.bootstrap, &cluster.bootstrap, &output);
    relay.run_to(2).await;

    // Leadership moves at each kill, so each victim is chosen when its time has come.
    let victims: [&(dyn Fn() -> i32 + Sync); 2] = [&|| coordinator(&cluster), &|| input.leaders()[0]];
    for (victim, end) in victims.into_iter().zip([RECORDS / 2, RECORDS]) {
        let node = victim();
        let runtime = tokio::runtime::Handle::current();
        let written = || (0..3).map(|index| output.watermarks(index).1).sum::<i64>();
        let before = written();
        std::thread::scope(|scope| {
            scope.spawn(|| runtime.block_on(relay.run_to(end)));
            lockstep_e2e::wait_until("the relay to be under way", || written() > before);
            brokers.kill(node);
        });
        check(&output, end);
        if end < RECORDS {
            brokers.restart(node);
            wait_for("the broker to catch up", || out_of_sync(&cluster).map_or(Ok(()), Err));
        }
    }

    Relay::new(&cluster.bootstrap, &services::kafka(), &elsewhere).run_to(10).await;
    check(&elsewhere, 10);
}

/// The coordinator of one of the relay's transactional ids, as Kafka's own tool finds it.
fn coordinator(cluster: &Kafka) -> i32 {
    let tool = "org.apache.kafka.tools.TransactionsCommand";
    let table = services::testbed(&["kafka-tool", tool, "--bootstrap-server", &cluster.bootstrap, "list"]);
    let row = table.lines().find(|line| line.starts_with("lockstep.")).unwrap();
    row.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// A topic of which some replica is behind.
fn out_of_sync(cluster: &Kafka) -> Option<String> {
    use rdkafka::consumer::{BaseConsumer, Consumer};
    let metadata = cluster.config().create::<BaseConsumer>().unwrap().fetch_metadata(None, PATIENCE).unwrap();
    let behind =
        metadata.topics().iter().find(|topic| topic.partitions().iter().any(|partition| partition.isr().len() < 3));
    behind.map(|topic| topic.name().to_owned())
}
