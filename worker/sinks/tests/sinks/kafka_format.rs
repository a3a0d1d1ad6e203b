//! The progress topic as the first release wrote it. Its name, its records and the transactional ids that they stand
//! for are how one version finds the positions of another, and fences it.

use lockstep_connector::Error;
use lockstep_e2e::{Kafka, PATIENCE, Record, unique};
use lockstep_protocol::Epoch;
use lockstep_sinks::kafka;
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use serde_json::json;

use crate::conformance::worker::Worker;
use crate::kafka::{commit, consumed, context, progress_topic, values};

/// A line for each record: its key, then a space and its value unless it is a tombstone. A worker started two partitions
/// at 5 and committed 100 records of each. A second took them over at epoch 2, and committed 100 more.
const RECORDS: &str = include_str!("stored/1/kafka.txt");
const TOPIC: &str = "lockstep.fixtures.relay.first-release.5ea1b3ad88fd59c3.progress";
const LAST_WRITER: &str = "lockstep.fixtures.relay.out.ee4c01ec32e75bfb.953675fb4a1189f202e87ac3d34fb403";

#[tokio::test]
async fn a_progress_topic_of_the_first_release_is_resumed_from_and_its_last_writer_fenced() {
    let cluster = Kafka::shared();
    let rows = values(&["a"]);
    let mut context = context(json!({"topic": "first-release"}), &rows);
    context.id = "fixtures/relay".to_owned();
    for earlier in [TOPIC, "first-release"].map(|name| cluster.existing_topic(name)) {
        if earlier.partitions() > 0 {
            earlier.delete();
        }
    }
    let record = |line: &str| match line.split_once(' ') {
        Some((key, value)) => Record::new(0, value).keyed(key),
        None => Record::default().keyed(line),
    };
    cluster.create_topic(TOPIC, 1, &[("cleanup.policy", "compact")]).produce(RECORDS.lines().map(record));

    let sleeper: ThreadedProducer<DefaultProducerContext> =
        cluster.config().set("transactional.id", LAST_WRITER).create().unwrap();
    sleeper.init_transactions(PATIENCE).unwrap();

    let mut worker = Worker::new(kafka::open(&context).unwrap(), 3);
    let stored = worker.sink.read().await.unwrap();
    let found: Vec<_> = stored.values().map(|it| (it.origin, it.from, it.until, it.epoch, it.records)).collect();
    assert_eq!(found, [(5, 105, 205, Epoch(2), 200); 2]);
    worker.claim().await;
    commit(&mut worker, &rows).await.unwrap();
    assert_eq!(worker.positions(), [305, 305]);

    sleeper.begin_transaction().unwrap();
    sleeper.send(BaseRecord::<str, str>::to("first-release").payload("late")).unwrap();
    assert!(sleeper.commit_transaction(PATIENCE).is_err(), "the last writer was not fenced");
    assert_eq!(consumed(&cluster.existing_topic("first-release"), 1)[0].text(), "a");
}

#[tokio::test]
async fn a_notice_that_cannot_be_read_is_refused_since_it_may_name_a_writer_to_fence() {
    let mut worker = Worker::new(kafka::open(&context(json!({"topic": unique("target")}), &values(&[]))).unwrap(), 1);
    let progress = Kafka::shared().create_topic(&progress_topic(&worker).name, 1, &[("cleanup.policy", "compact")]);
    let claim = lockstep_protocol::Change::Claim(worker.claim_change());
    for (value, phrase) in [(r#"{"format":2}"#, "later version"), (r#"{"format":1}"#, "damaged"), ("", "damaged")] {
        progress.produce([Record::new(0, value).keyed("out/notice-1")]);
        let error = worker.sink.apply(&claim, None).await.unwrap_err();
        assert!(
            matches!(&error, Error::Invalid(text) if text.contains(phrase) && text.contains("out/notice-1")),
            "{error}"
        );
    }
    progress.produce([Record::default().keyed("out/notice-1")]);
    worker.claim().await;
}
