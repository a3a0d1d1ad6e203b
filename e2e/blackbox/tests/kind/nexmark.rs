//! Nexmark's queries leave Spark's batch answer in Postgres, through a resize and an upgrade.

use lockstep_blackbox::cluster::{self, Deployed};
use lockstep_blackbox::nexmark::{EVENTS, Nexmark, query_count};
use lockstep_e2e::wait_for;
use serde_json::json;

use crate::CPU_REQUEST;

fn run_through_a_resize_and_an_upgrade(numbers: &[usize]) {
    cluster::install();
    let _api_server = crate::API_SERVER.read();
    let nexmark = Nexmark::new(numbers.iter().copied());
    let mut pipeline = nexmark.pipeline.with(json!({
        "trigger": {"interval": "1s"}, "upgrade": {"soak": "2s"},
        "workers": {"partitionsPerWorker": 6, "resources": {"requests": {"cpu": CPU_REQUEST}}},
    }));
    let deployed = Deployed::new(&pipeline, &nexmark.database);
    deployed.await_running(1, 1);
    nexmark.send_and_await_all(0..650);

    pipeline = pipeline.with(json!({"workers": {"minReplicas": 2}}));
    deployed.apply(&pipeline);
    nexmark.send(650..1000);
    deployed.await_running(1, 2);
    nexmark.send_and_await_all(1000..1500);

    pipeline = pipeline.with(json!({"trigger": {"interval": "700ms"}, "workers": {"minReplicas": 1}}));
    deployed.apply(&pipeline);
    nexmark.send(1500..2000);
    deployed.await_status("the handover", |status| status["revision"] == 2);
    nexmark.send(2000..2500);
    deployed.await_running(2, 1);
    nexmark.send(2500..EVENTS);

    wait_for("the tables to hold Spark's answers", || nexmark.compare());
    deployed.await_status("no lag", |status| status["lag"] == 0);
    assert_eq!(nexmark.compare(), Ok(()));
}

/// Aggregates of a join and of windows, a ranking between aggregates, sessions, a top ten, and a join of three.
///
/// `make e2e` runs a test with `alone_` in its name by itself. These workers have about a hundred Kafka clients each, and
/// beside other tests they get too little of two cores to answer their probes.
#[test]
fn alone_six_kinds_of_state_agree_with_spark() {
    run_through_a_resize_and_an_upgrade(&[4, 5, 6, 11, 19, 23]);
}

/// `make e2e` leaves a test with `chaos_` in its name to `make chaos`.
#[test]
fn chaos_all_queries_agree_with_spark() {
    for numbers in Vec::from_iter(0..query_count()).chunks(6) {
        run_through_a_resize_and_an_upgrade(numbers);
    }
}
