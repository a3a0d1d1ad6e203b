//! The ledger outside the sink, in a directory and in ConfigMaps.

pub mod api_server;
mod migration;

use futures::future::join_all;
use lockstep_connector::Error;
use lockstep_connector::sink::ColumnMerge;
use lockstep_protocol::{Topic, Topics};
use serde_json::json;

use self::api_server::{ApiServer, shard_name};
use crate::files::lake::Lake;
use crate::scripted::{TOPIC, Worker, assert_fails, labels, sink_batch, value_context, values};

fn topic_of(partitions: i32) -> Topics {
    [(TOPIC.to_owned(), Topic { partitions, ..Topic::default() })].into()
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_that_share_a_shard_keep_each_others_entries() {
    let server = ApiServer::with_shards(&[0]).await;
    let lake = Lake::local();
    let context = value_context(json!({"sink": {"console": {}}}));
    for ledgers in [server.ledgers.clone(), lake.ledgers()] {
        let race = (0..6).map(|partition| {
            let mut worker = Worker::new(&context, &ledgers, 1);
            tokio::spawn(async move {
                worker.claim(partition).await.unwrap();
                let no_rows = sink_batch(values([""; 0]), partition, 0..);
                for offset in 0..10 {
                    assert_eq!(worker.commit(partition, offset..offset + 1, &no_rows).await, Ok((1, offset + 1)));
                }
            })
        });
        for result in join_all(race).await {
            result.unwrap();
        }
        let entries = Worker::new(&context, &ledgers, 1).sink.read().await.unwrap();
        assert_eq!(entries.values().map(|entry| entry.until).collect::<Vec<_>>(), [10; 6]);
    }
    assert_eq!(server.cluster().config_maps[&shard_name(0)]["metadata"]["labels"]["kept"], "yes");
}

#[tokio::test]
async fn a_start_is_one_write_however_many_shards_it_covers() {
    let server = ApiServer::with_shards(&[0, 256, 512]).await;
    let lake = Lake::local();
    let worker = || Worker::new(&lake.output("AtLeastOnce"), &server.ledgers, 1);
    worker().start((0..600).map(|index| (index, 1000 + i64::from(index)))).await.unwrap();
    assert_eq!(server.cluster().writes, 1);

    let mut late = worker();
    assert_eq!(late.start((0..601).map(|index| (index, 5000))).await.unwrap().len(), 600);
    assert_eq!((late.claim(599).await, late.claim(600).await), (Ok((1, 1599)), Ok((1, 0))));
    assert_eq!(late.send(599, 1599..1601).await, Ok((1, 1601)));

    let mut reader = worker();
    reader.sink.expect_topics(&topic_of(601));
    assert_eq!((reader.read(300).await, reader.read(599).await), (Ok((0, 1300)), Ok((1, 1601))));
}

#[tokio::test]
async fn a_topic_of_a_pattern_is_read_once_it_has_been_announced_and_each_target_has_its_own_position() {
    let lake = Lake::local();
    let other = Lake::local();
    Worker::holding(&lake.output("AtLeastOnce"), &lake.ledgers(), 1).await.send(0, 0..3).await.unwrap();
    assert_eq!(Worker::new(&other.output("AtLeastOnce"), &lake.ledgers(), 2).claim(0).await, Ok((2, 0)));

    let mut context = lake.output("AtLeastOnce");
    context.source.subscribe = None;
    context.source.subscribe_pattern = Some(".*".into());
    let mut worker = Worker::new(&context, &lake.ledgers(), 1);
    worker.sink.expect_topics(&topic_of(1));
    assert_eq!(worker.read(0).await, Ok((1, 3)));
}

#[tokio::test]
async fn a_shard_that_is_missing_or_forbidden_is_an_outage_before_any_row_is_written() {
    let server = ApiServer::with_shards(&[0]).await;
    let lake = Lake::local();
    let mut worker = Worker::holding(&lake.output("AtLeastOnce"), &server.ledgers, 1).await;
    server.cluster().config_maps.clear();
    assert!(worker.sink.read().await.unwrap().is_empty());
    assert_fails(worker.send(0, 0..1).await, Error::Outage, "has not been created");
    server.cluster().forbidden.insert(shard_name(0));
    assert_fails(worker.send(0, 0..1).await, Error::Outage, "has not been granted");
    assert_fails(worker.sink.read().await, Error::Outage, "has not been granted");
    assert_eq!(lake.values().await, [""; 0]);
}

#[tokio::test]
async fn a_failed_commit_repeats_rows_at_least_once_and_loses_them_at_most_once() {
    let cases = [
        ("AtLeastOnce", (false, 500), 2),
        ("AtLeastOnce", (true, 500), 1),
        ("AtLeastOnce", (true, 409), 1),
        ("AtMostOnce", (false, 500), 1),
        ("AtMostOnce", (true, 500), 0),
        ("AtMostOnce", (true, 409), 0),
        ("AtMostOnce", (false, 409), 1),
    ];
    for (delivery, fault, copies) in cases {
        let server = ApiServer::with_shards(&[0]).await;
        let lake = Lake::local();
        let mut worker = Worker::holding(&lake.output(delivery), &server.ledgers, 1).await;
        server.cluster().faults.push(fault);
        assert_eq!(worker.send(0, 0..1).await.is_ok(), fault.1 == 409);
        assert_eq!(worker.send(0, 0..1).await, Ok((1, 1)));
        assert_eq!(lake.values().await.len(), copies, "{delivery} after {fault:?}");
    }
}

#[tokio::test]
async fn a_superseded_worker_writes_nothing() {
    for delivery in ["AtLeastOnce", "AtMostOnce"] {
        let lake = Lake::local();
        let mut old = Worker::holding(&lake.output(delivery), &lake.ledgers(), 1).await;
        Worker::holding(&lake.output(delivery), &lake.ledgers(), 2).await.send(0, 0..2).await.unwrap();
        assert_eq!((old.send(0, 0..5).await, old.claim(0).await), (Ok((2, 2)), Ok((2, 2))));
        assert_eq!(lake.values().await, labels(0, 0..2));
    }
}

#[test]
fn a_delivery_that_cannot_be_given_is_refused_with_the_reason() {
    let table = json!({"postgres": {"url": "postgres://127.0.0.1/db", "table": "t"}});
    let keyed = json!({"postgres": {"url": "postgres://127.0.0.1/db", "table": "t", "keys": ["value"]}});
    let http = json!({"http": {"url": "http://127.0.0.1/"}});
    let files = json!({"files": {"path": "/data/a"}});
    let open = |delivery, sink: &serde_json::Value, is_aggregate: bool, deterministic| {
        let mut context = value_context(json!({"delivery": delivery, "sink": sink}));
        context.merge = is_aggregate.then(|| vec![ColumnMerge::Key]);
        lockstep_sinks::open(&context, Lake::local().ledgers(), deterministic)
    };
    assert!(open("Idempotent", &keyed, false, true).is_ok() && open("Idempotent", &http, false, true).is_ok());
    for (opened, words) in [
        (open("Idempotent", &table, false, true), "set sink.postgres.keys"),
        (open("Idempotent", &json!({"kafka": {"topic": "t"}}), false, true), "select a column `key`"),
        (open("Idempotent", &files, false, true), "makes new files"),
        (open("Idempotent", &json!({"console": {}}), false, true), "console has no key"),
        (open("Idempotent", &http, false, false), "current_timestamp()"),
        (open("ExactlyOnce", &http, false, true), "http cannot store offsets"),
        (open("AtLeastOnce", &keyed, true, true), "with delivery ExactlyOnce"),
        (open("ExactlyOnce", &files, true, true), "write it to postgres or mysql"),
    ] {
        assert_fails(opened, Error::Invalid, words);
    }
}
