//! An edit to `delivery` keeps the position.

use lockstep_connector::Error;
use lockstep_e2e::{Database, Fault, Kafka, Proxy, eventually, services, unique};
use serde_json::json;

use super::api_server::{ApiServer, shard_name};
use crate::files::lake::Lake;
use crate::scripted::{Worker, assert_fails, labels, value_context};

const BACK_AND_FORTH: [&str; 5] = ["ExactlyOnce", "AtLeastOnce", "ExactlyOnce", "AtMostOnce", "ExactlyOnce"];

#[tokio::test]
async fn each_delivery_goes_on_where_the_last_one_stood_and_fences_it() {
    let server = ApiServer::with_shards(&[0]).await;
    let lake = Lake::local();
    let database = Database::postgres();
    let table = json!({"postgres": {"url": database.url(), "table": "events"}});
    for (sink, ledgers) in [(json!({"files": lake.files("json")}), server.ledgers.clone()), (table, lake.ledgers())] {
        let mut old: Option<Worker> = None;
        for (epoch, delivery) in (1..).zip(BACK_AND_FORTH) {
            let context = value_context(json!({"delivery": delivery, "sink": sink}));
            let position = epoch as i64 * 2;
            let mut new = Worker::new(&context, &ledgers, epoch);
            // Only the first start counts, whichever ledger it is in.
            new.start([(0, if epoch == 1 { 2 } else { 900 })]).await.unwrap();
            assert_eq!(new.read(0).await, Ok((epoch - 1, position)));
            assert_eq!(new.claim(0).await, Ok((epoch, position)));
            if let Some(old) = &mut old {
                assert_eq!(old.send(0, position..position + 1).await, Ok((epoch, position)));
                assert_eq!(old.claim(0).await.unwrap().0, epoch);
            }
            assert_eq!(new.send(0, position..position + 2).await, Ok((epoch, position + 2)));
            old = Some(new);
        }
    }
    assert_eq!(lake.values().await, labels(0, 2..12));
    assert_eq!(database.lines("SELECT value FROM events ORDER BY 1"), labels(0, 2..12));
}

#[tokio::test]
async fn a_crash_before_or_after_the_copy_keeps_the_position() {
    for is_copied in [false, true] {
        // The change is tried again, or is taken back.
        for (delivery, epoch) in [("AtLeastOnce", 2), ("AtLeastOnce", 3), ("ExactlyOnce", 3)] {
            let server = ApiServer::with_shards(&[0]).await;
            let lake = Lake::local();
            Worker::holding(&lake.output("ExactlyOnce"), &server.ledgers, 1).await.send(0, 0..5).await.unwrap();
            server.cluster().faults.push((is_copied, 500));
            assert!(Worker::new(&lake.output("AtLeastOnce"), &server.ledgers, 2).claim(0).await.is_err());
            assert_eq!(Worker::new(&lake.output(delivery), &server.ledgers, epoch).claim(0).await, Ok((epoch, 5)));
        }
    }
}

#[tokio::test]
async fn of_two_deliveries_that_claim_at_once_only_the_higher_epoch_goes_on() {
    for (slow_epoch, quick_epoch) in [(1, 2), (2, 1)] {
        let lake = Lake::s3();
        let proxy = Proxy::to(services::s3().trim_start_matches("http://"));
        let mut slow = Worker::new(&lake.output_via("ExactlyOnce", &proxy.address()), &lake.ledgers(), slow_epoch);
        proxy.on("/log/0", Fault::HoldRequest);
        let claim = tokio::spawn(async move { slow.claim(0).await });
        eventually("the slow claim", async || proxy.fired()).await;
        let mut quick = Worker::holding(&lake.output("AtLeastOnce"), &lake.ledgers(), quick_epoch).await;
        quick.send(0, 0..4).await.unwrap();

        proxy.release();
        assert_eq!(claim.await.unwrap(), Ok((2, 4)));
        assert_eq!(quick.send(0, 4..5).await, Ok((2, if quick_epoch == 2 { 5 } else { 4 })));
    }
}

#[tokio::test]
async fn the_other_ledger_is_never_created_and_is_empty_if_absent_or_forbidden() {
    let server = ApiServer::with_shards(&[]).await;
    let lake = Lake::local();
    assert_eq!(Worker::holding(&lake.output("ExactlyOnce"), &server.ledgers, 1).await.send(0, 0..1).await, Ok((1, 1)));
    server.cluster().forbidden.insert(shard_name(0));
    assert_eq!(Worker::holding(&lake.output("ExactlyOnce"), &server.ledgers, 2).await.send(0, 1..2).await, Ok((2, 2)));

    let lake = Lake::local();
    Worker::holding(&lake.output("AtLeastOnce"), &lake.ledgers(), 1).await.send(0, 0..1).await.unwrap();
    assert_eq!(lake.paths("/_lockstep/").await, [""; 0]);
}

#[tokio::test]
async fn exactly_once_goes_on_without_the_api_server_but_does_not_start_without_it() {
    let server = ApiServer::with_shards(&[0]).await;
    let lake = Lake::local();
    let mut running = Worker::holding(&lake.output("ExactlyOnce"), &server.ledgers, 1).await;
    server.cluster().is_down = true;
    assert_eq!(running.send(0, 0..3).await, Ok((1, 3)));
    assert_eq!((running.read(0).await, running.claim(0).await), (Ok((1, 3)), Ok((1, 3))));

    // For all that a new worker knows, the position is in the ledger that it cannot read.
    let mut new = Worker::new(&lake.output("ExactlyOnce"), &server.ledgers, 2);
    assert_fails(new.sink.read().await, Error::Outage, "API server");
    assert_fails(new.claim(0).await, Error::Outage, "API server");
}

#[tokio::test]
async fn a_ledger_that_was_left_is_never_a_position_again() {
    let lake = Lake::local();
    let first = Database::postgres();
    let second = Database::postgres();
    let worker = |delivery: &str, database: &Database, epoch| {
        let sink = json!({"postgres": {"url": database.url(), "table": "events"}});
        Worker::new(&value_context(json!({"delivery": delivery, "sink": sink})), &lake.ledgers(), epoch)
    };
    let mut old = worker("AtLeastOnce", &first, 4);
    // Partition 1 is never claimed, as under `assign`.
    old.start([(0, 0), (1, 0)]).await.unwrap();
    old.claim(0).await.unwrap();
    old.send(0, 0..3).await.unwrap();
    assert_eq!(worker("ExactlyOnce", &first, 5).claim(0).await, Ok((5, 3)));

    let mut fresh = worker("ExactlyOnce", &second, 1);
    assert_eq!(fresh.sink.read().await, Ok(Default::default()));
    fresh.start([(0, 1), (1, 0)]).await.unwrap();
    assert_eq!((fresh.claim(0).await, fresh.send(0, 1..2).await), (Ok((1, 1)), Ok((1, 2))));
    assert_eq!((old.send(0, 3..4).await, old.claim(0).await), (Ok((5, 3)), Ok((5, 3))));
    assert_eq!(first.count("events"), 3);

    // The way back needs an epoch that passes the fence, and takes the new position.
    assert_eq!(worker("AtLeastOnce", &second, 2).claim(0).await, Ok((5, 2)));
    assert_eq!(fresh.send(0, 2..3).await, Ok((1, 3)));
    let mut back = worker("AtLeastOnce", &second, 6);
    assert_eq!((back.read(0).await, back.claim(0).await), (Ok((5, 3)), Ok((6, 3))));
    assert_eq!(back.send(0, 3..5).await, Ok((6, 5)));
    assert_eq!(second.lines("SELECT value FROM events ORDER BY 1"), labels(0, 1..5));
}

#[tokio::test]
async fn a_release_that_was_cut_short_is_finished_by_the_next_claim() {
    for is_stored in [false, true] {
        let server = ApiServer::with_shards(&[0]).await;
        let lake = Lake::local();
        let worker = |delivery, epoch| Worker::new(&lake.output(delivery), &server.ledgers, epoch);
        Worker::holding(&lake.output("AtLeastOnce"), &server.ledgers, 1).await.send(0, 0..5).await.unwrap();
        // With the position copied by a claim of the same epoch, the release is the next claim's only write there.
        let before = server.cluster().config_maps.clone();
        worker("ExactlyOnce", 2).claim(0).await.unwrap();
        server.cluster().config_maps = before;
        server.cluster().faults.push((is_stored, 500));
        assert!(worker("ExactlyOnce", 2).claim(0).await.is_err());
        assert_eq!(worker("ExactlyOnce", 3).claim(0).await, Ok((3, 5)));

        std::fs::remove_dir_all(format!("{}/_lockstep", lake.url)).unwrap();
        assert_eq!(worker("ExactlyOnce", 4).sink.read().await, Ok(Default::default()));
        // The first delivery cannot tell a ledger that was cleared from one that it may not read.
        assert_fails(worker("AtLeastOnce", 4).start([(0, 0)]).await, Error::Invalid, "To start afresh");
        assert_fails(worker("AtLeastOnce", 4).claim(0).await, Error::Invalid, "moved to another ledger");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ledger_in_kafka_is_released_and_taken_up_again() {
    let lake = Lake::local();
    let elsewhere = Lake::local();
    let topic = unique("switch");
    let worker = |delivery: &str, lake: &Lake, epoch| {
        let mut context = value_context(json!({"delivery": delivery, "sink": {"kafka": {"topic": topic}}}));
        context.source.bootstrap_servers = Kafka::shared().bootstrap.as_str().into();
        Worker::new(&context, &lake.ledgers(), epoch)
    };
    for (position, delivery) in (0..).zip(["ExactlyOnce", "AtLeastOnce", "ExactlyOnce", "AtLeastOnce"]) {
        let epoch = position as u64 + 1;
        let mut worker = worker(delivery, &lake, epoch);
        assert_eq!(worker.claim(0).await, Ok((epoch, position)));
        assert_eq!(worker.send(0, position..position + 1).await, Ok((epoch, position + 1)));
    }
    assert_eq!(worker("AtLeastOnce", &elsewhere, 5).sink.read().await, Ok(Default::default()));
}
