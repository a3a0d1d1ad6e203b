//! Each row once in a plain listing, through crashes, freezes and races.

use std::future::poll_fn;
use std::ops::Range;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use futures::future::join_all;
use lockstep_connector::Error;
use lockstep_e2e::{Fault, Proxy, eventually, services};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::lake::Lake;
use crate::scripted::{Worker, assert_fails, dead_letter, labels, serve, sink_batch, value_context, values};

type Frozen = JoinHandle<lockstep_connector::Result<(u64, i64)>>;

/// The steps of a commit, by the first lines of their requests.
const CREATE_PAGE: [&str; 2] = ["put ", "/log/"];
const PUBLISH: [&str; 2] = ["put ", "x-amz-copy-source"];
const UNSTAGE: [&str; 2] = ["post ", "?delete"];

/// Starts a commit at epoch 1, and returns when it has met the fault at one of its steps.
async fn interrupt(lake: &Lake, offsets: Range<i64>, step: [&'static str; 2], fault: Fault) -> (Proxy, Frozen) {
    let proxy = Proxy::to(services::s3().trim_start_matches("http://"));
    let mut worker = Worker::holding(&lake.output_via("ExactlyOnce", &proxy.address()), &lake.ledgers(), 1).await;
    let is_step = move |request: &[u8]| {
        let request = String::from_utf8_lossy(request).to_lowercase();
        request.starts_with(step[0]) && request.contains(step[1])
    };
    proxy.when(is_step, fault);
    let commit = tokio::spawn(async move { worker.send(0, offsets).await });
    eventually("the fault", async || proxy.fired()).await;
    (proxy, commit)
}

async fn successor(lake: &Lake, epoch: u64) -> Worker {
    Worker::holding(&lake.output("ExactlyOnce"), &lake.ledgers(), epoch).await
}

#[tokio::test]
async fn a_worker_killed_between_upload_and_commit_leaves_no_row_and_no_leftover() {
    for epoch in [1, 2] {
        let lake = Lake::s3();
        let (_proxy, killed) = interrupt(&lake, 0..5, CREATE_PAGE, Fault::HoldRequest).await;
        killed.abort();
        assert_eq!((lake.values().await.len(), lake.paths("/staging/").await.len()), (0, 1));

        assert_eq!(successor(&lake, epoch).await.send(0, 0..3).await, Ok((epoch, 3)));
        assert_eq!(lake.values().await, labels(0, 0..3));
        assert_eq!(lake.paths("/staging/").await, [""; 0]);
    }
}

#[tokio::test]
async fn the_next_claim_finishes_the_publishing_of_a_killed_worker() {
    for step in [PUBLISH, UNSTAGE] {
        let lake = Lake::s3();
        let (_proxy, killed) = interrupt(&lake, 0..5, step, Fault::HoldRequest).await;
        killed.abort();
        assert_eq!(lake.paths("/staging/").await.len(), 1);

        assert_eq!(successor(&lake, 1).await.read(0).await, Ok((1, 5)));
        assert_eq!(lake.values().await, labels(0, 0..5));
        assert_eq!(lake.paths("/staging/").await, [""; 0]);
    }
}

#[tokio::test]
async fn a_lost_reply_to_the_commit_makes_no_duplicate() {
    let lake = Lake::s3();
    let (_proxy, commit) = interrupt(&lake, 0..5, CREATE_PAGE, Fault::DropReply).await;
    assert!(matches!(commit.await.unwrap(), Ok((1, 5)) | Err(Error::Outage(_))));
    assert_eq!(successor(&lake, 1).await.send(0, 0..5).await, Ok((1, 5)));
    assert_eq!(lake.values().await, labels(0, 0..5));
}

#[tokio::test]
async fn a_frozen_worker_is_refused_even_when_the_number_of_its_page_is_free_again() {
    for commits in [1, 12] {
        let lake = Lake::s3();
        let (proxy, frozen) = interrupt(&lake, 0..5, CREATE_PAGE, Fault::HoldRequest).await;
        let staged = lake.paths("/staging/").await.remove(0);
        let rows = lake.text(&staged).await;
        let mut successor = successor(&lake, 2).await;
        for offset in 0..commits {
            successor.send(0, offset..offset + 1).await.unwrap();
        }
        // As if it had frozen before its upload, which the successor's sweeps would then have missed.
        lake.put(&staged, rows).await;

        proxy.release();
        assert_eq!(frozen.await.unwrap(), Ok((2, commits)));
        assert_eq!(lake.values().await, labels(0, 0..commits));
        assert_eq!(lake.paths("/staging/").await, [""; 0]);
    }
}

#[tokio::test]
async fn a_neighbour_does_not_sweep_a_batch_that_can_still_commit() {
    let lake = Lake::s3();
    let (proxy, slow) = interrupt(&lake, 0..5, CREATE_PAGE, Fault::HoldRequest).await;
    let mut neighbour = Worker::new(&lake.output("ExactlyOnce"), &lake.ledgers(), 1);
    neighbour.claim(1).await.unwrap();
    for offset in 0..12 {
        neighbour.send(1, offset..offset + 1).await.unwrap();
    }
    proxy.release();
    assert_eq!(slow.await.unwrap(), Ok((1, 5)));
    assert_eq!(lake.values().await, [labels(0, 0..5), labels(1, 0..12)].concat());
}

#[tokio::test]
async fn a_slow_worker_gets_its_turn_beside_one_that_never_rests() {
    let lake = Lake::s3();
    let far_away = async |partition, delay_ms| {
        let proxy = Proxy::to(services::s3().trim_start_matches("http://"));
        let mut worker = Worker::new(&lake.output_via("ExactlyOnce", &proxy.address()), &lake.ledgers(), 1);
        worker.claim(partition).await.unwrap();
        proxy.slow_down(Duration::from_millis(delay_ms));
        (proxy, worker)
    };
    let (_slow_proxy, mut slow) = far_away(0, 100).await;
    let (_busy_proxy, mut busy) = far_away(1, 20).await;
    let commit = tokio::spawn(async move { slow.send(0, 0..5).await });
    let mut position = 0;
    while !commit.is_finished() {
        (_, position) = busy.send(1, position..position + 1).await.unwrap();
    }
    assert_eq!(commit.await.unwrap(), Ok((1, 5)));
    assert_eq!(lake.values().await, [labels(0, 0..5), labels(1, 0..position)].concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_workers_write_each_row_once_and_keep_the_log_short() {
    for lake in [Lake::local(), Lake::s3()] {
        // Each partition has two workers at one epoch, which cut their batches at different offsets.
        let race = [(0, 2), (0, 3), (1, 2), (1, 3)].map(|(partition, step)| {
            let mut worker = Worker::new(&lake.output("ExactlyOnce"), &lake.ledgers(), 1);
            tokio::spawn(async move {
                let (_, mut position) = worker.claim(partition).await.unwrap();
                while position < 24 {
                    (_, position) = worker.send(partition, position..(position + step).min(24)).await.unwrap();
                }
            })
        });
        for result in join_all(race).await {
            result.unwrap();
        }
        assert_eq!(lake.values().await, [labels(0, 0..24), labels(1, 0..24)].concat());
        assert_eq!(lake.paths("/staging/").await, [""; 0]);
        successor(&lake, 2).await;
        assert_eq!(lake.paths("/log/").await.len(), 8);
    }
}

#[tokio::test]
async fn a_worker_that_is_overtaken_at_any_step_of_a_local_commit_is_not_failed() {
    for steps in 1.. {
        let lake = Lake::local();
        let mut slow = successor(&lake, 1).await;
        let mut twin = successor(&lake, 1).await;
        let mut commit = pin!(slow.send(0, 0..5));
        // Each poll after a wake-up starts one more operation on the disk, which then runs beside the twin's.
        let mut polls = 1..=steps;
        let advanced = poll_fn(|context| match commit.as_mut().poll(context) {
            Poll::Pending if polls.next() < Some(steps) => Poll::Pending,
            outcome => Poll::Ready(outcome),
        });
        if let Poll::Ready(outcome) = advanced.await {
            return assert_eq!(outcome, Ok((1, 5)));
        }
        // That is enough commits for the slow worker's page to be pruned.
        let mut position = 0;
        while position < 15 {
            (_, position) = twin.send(0, position..position + 1).await.unwrap();
        }
        assert!(matches!(commit.await, Ok((1, 5 | 15))), "after {steps} steps");
        assert_eq!(lake.values().await, labels(0, 0..15));
        assert_eq!(lake.paths("/staging/").await, [""; 0]);
    }
}

#[tokio::test]
async fn dead_letters_commit_with_their_batch() {
    for (lake, delivery) in
        [(Lake::local(), "AtLeastOnce"), (Lake::local(), "ExactlyOnce"), (Lake::s3(), "ExactlyOnce")]
    {
        let mut context = lake.output(delivery);
        context.output.bad_records = serde_json::from_value(json!({"policy": "DeadLetter", "target": "dead"})).unwrap();
        let mut worker = Worker::holding(&context, &lake.ledgers(), 1).await;
        let mut batch = sink_batch(values(["good", "also good"]), 0, [0, 2]);
        batch.dead_letters.push(dead_letter(1));
        for _ in 0..2 {
            assert_eq!(worker.commit(0, 0..3, &batch).await, Ok((1, 3)));
        }
        assert_eq!(lake.values().await, ["also good", "good"]);
        let [letters] = &lake.paths("/dead/").await[..] else { panic!("not one file of dead letters") };
        let expected = json!({
            "topic": "events", "partition": 0, "offset": 1, "timestamp": "2023-11-14T22:13:20.123Z", "key": null,
            "value": "/wA=", "headers": [{"key": "trace", "value": "dA=="}], "reason": "it is not JSON",
        });
        assert_eq!(serde_json::from_str::<Value>(&lake.text(letters).await).unwrap(), expected);
    }
}

#[tokio::test]
async fn reading_and_rehearsing_create_nothing_and_a_renamed_output_is_found() {
    for lake in [Lake::local(), Lake::s3()] {
        let mut renamed = lake.output("ExactlyOnce");
        renamed.output.name = "renamed".into();
        let mut renamed = Worker::new(&renamed, &lake.ledgers(), 1).sink;
        assert!(renamed.read().await.unwrap().is_empty());
        assert_eq!(renamed.rehearse(&sink_batch(values(["a"]), 0, 0..)).await, Ok(Vec::new()));
        assert_eq!(lake.paths("").await, [""; 0]);

        let mut first = successor(&lake, 1).await.sink;
        assert_eq!(renamed.other_outputs().await.unwrap(), ["out"]);
        assert_eq!(first.other_outputs().await.unwrap(), [""; 0]);
    }
}

#[tokio::test]
async fn a_page_of_a_later_format_or_a_damaged_one_is_refused() {
    let lake = Lake::local();
    let mut worker = successor(&lake, 1).await;
    let page = lake.paths("/log/").await.remove(0);
    lake.put(&page, r#"{"format": 2}"#).await;
    assert_fails(worker.send(0, 0..1).await, Error::Invalid, "run a later version");
    lake.put(&page, r#"{"form"#).await;
    assert_fails(worker.send(0, 0..1).await, Error::Invalid, "damaged");
}

#[tokio::test]
async fn a_server_that_ignores_conditions_is_refused() {
    let agreeable = serve(Router::new().fallback(async || (StatusCode::OK, [("etag", "\"1\"")]))).await;
    let lake = Lake::s3();
    let mut worker = Worker::new(&lake.output_via("ExactlyOnce", &agreeable), &lake.ledgers(), 1);
    assert_fails(worker.sink.try_rights().await, Error::Invalid, "ignores conditional writes");
    assert_fails(worker.claim(0).await, Error::Invalid, "ignores conditional writes");
}

#[tokio::test]
async fn a_key_that_may_only_read_is_found_out_before_it_claims() {
    let lake = Lake::s3();
    let proxy = Proxy::to(services::s3().trim_start_matches("http://"));
    let mut owner = successor(&lake, 1).await;
    let mut shadow = Worker::new(&lake.output_via("ExactlyOnce", &proxy.address()), &lake.ledgers(), 1).sink;
    proxy.on("PUT /", Fault::Answer(b"HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n"));
    assert_fails(shadow.try_rights().await, Error::Outage, "check the credentials");
    shadow.try_rights().await.unwrap();
    assert_eq!(owner.send(0, 0..1).await, Ok((1, 1)));
}

#[tokio::test]
async fn a_forbidden_ledger_is_an_outage_for_exactly_once_and_empty_for_the_other_deliveries() {
    let reply =
        "<Error><Code>AccessDenied</Code><Message>Access Denied</Message><AWSAccessKeyId>writer</AWSAccessKeyId>";
    let strict = serve(Router::new().fallback(async move || (StatusCode::FORBIDDEN, reply))).await;
    let lake = Lake::s3();
    let read = async |delivery| Worker::new(&lake.output_via(delivery, &strict), &lake.ledgers(), 1).sink.read().await;
    assert!(!assert_fails(read("ExactlyOnce").await, Error::Outage, "check the credentials").contains("writer"));
    assert!(read("AtLeastOnce").await.unwrap().is_empty());
}

#[tokio::test]
async fn a_wrong_key_never_passes_for_an_empty_ledger() {
    let reply = "<Error><Code>SignatureDoesNotMatch</Code><Message>Check your key</Message></Error>";
    let lake = Lake::s3();
    let strict = serve(Router::new().fallback(async move || (StatusCode::FORBIDDEN, reply))).await;
    let mut worker = Worker::new(&lake.output_via("AtLeastOnce", &strict), &lake.ledgers(), 1);
    assert_fails(worker.start([(0, 0)]).await, Error::Outage, "SignatureDoesNotMatch");
}

#[tokio::test]
async fn a_missing_bucket_is_named() {
    let lake = Lake::s3();
    let mut files = lake.files("json");
    files["path"] = "s3://no-such-bucket/data".into();
    let mut worker = Worker::new(&value_context(json!({"sink": {"files": files}})), &lake.ledgers(), 1);
    assert_fails(worker.claim(0).await, Error::Outage, "s3://no-such-bucket/");
}
