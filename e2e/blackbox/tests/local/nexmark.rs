//! Nexmark's queries leave Spark's batch answer in Postgres, through kills and a frozen worker.

use lockstep_blackbox::Workspace;
use lockstep_blackbox::nexmark::{EVENTS, Nexmark, STATEFUL, query_count};
use lockstep_e2e::Signal;
use serde_json::json;

fn run_through_kills_and_a_freeze(numbers: impl IntoIterator<Item = usize>) {
    let (nexmark, workspace) = (Nexmark::new(numbers), Workspace::default());
    workspace.set_secret("db/uri", &nexmark.database.url());
    let start_and_keep_busy = |first: usize| {
        let worker = workspace.run(&nexmark.pipeline);
        nexmark.send_and_await_all(first..first + 500);
        nexmark.send_and_await_any(first + 500..first + 650);
        worker
    };
    for first in [0, 650] {
        start_and_keep_busy(first).stop(Signal::SIGKILL);
    }
    let frozen = start_and_keep_busy(1300);
    frozen.signal(Signal::SIGSTOP);
    let successor = start_and_keep_busy(1950);
    frozen.stop(Signal::SIGCONT).expect(1, &["superseded"]);
    assert!(nexmark.compare().is_err(), "the comparison passes though events are missing");
    nexmark.send_and_await_any(2600..EVENTS);
    successor.stop(Signal::SIGKILL);

    let bounded = nexmark.pipeline.with_source(json!({"endingOffsets": "latest"}));
    workspace.run(&bounded).wait().expect(0, &[]);
    assert_eq!(nexmark.compare(), Ok(()));
}

/// Each stage has a producer of its own, so the queries with state are spread over three pipelines.
fn third_of_the_stateful(which: usize) -> impl Iterator<Item = usize> {
    STATEFUL.into_iter().skip(which).step_by(3)
}

#[test]
fn the_queries_without_state_agree_with_spark() {
    run_through_kills_and_a_freeze((0..query_count()).filter(|number| !STATEFUL.contains(number)));
}

#[test]
fn the_first_third_of_the_queries_with_state_agrees_with_spark() {
    run_through_kills_and_a_freeze(third_of_the_stateful(0));
}

#[test]
fn the_second_third_of_the_queries_with_state_agrees_with_spark() {
    run_through_kills_and_a_freeze(third_of_the_stateful(1));
}

#[test]
fn the_last_third_of_the_queries_with_state_agrees_with_spark() {
    run_through_kills_and_a_freeze(third_of_the_stateful(2));
}
