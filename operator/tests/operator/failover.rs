use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use lockstep_crds::status::Phase;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::{Probe, Reason, Trouble};
use serde_json::json;

use crate::bench::Bench;
use crate::stand_in::waiting;

fn silence_all(bench: &mut Bench, probe: Probe) {
    bench.workers.ailing = bench.names(Kind::Pod).into_iter().map(|name| (name.to_owned(), probe.clone())).collect();
}

fn drain(bench: &mut Bench, pod: &str) {
    let pod = bench.cluster.objects.get_mut(&(Kind::Pod, pod.to_owned())).unwrap();
    Arc::make_mut(pod).metadata.deletion_timestamp = Some(Time(Timestamp::UNIX_EPOCH));
}

#[test]
fn a_silent_worker_loses_its_partitions_and_its_pod_after_failover_after() {
    let mut bench = Bench::running(6);
    bench.workers.ailing.insert("p-r1-1".into(), Probe::Silent);
    assert_eq!(bench.until(|bench| bench.shares().len() == 1), 11);
    assert_eq!((bench.evicted(), bench.count(Reason::FailedOver)), (vec!["p-r1-1"], 1));
    bench.workers.ailing.clear();
    bench.settle();
    assert_eq!(bench.shares().len(), 2);
}

#[test]
fn the_only_worker_is_replaced_at_a_higher_epoch() {
    let mut bench = Bench::running(2);
    let epoch = bench.state().epoch;
    silence_all(&mut bench, Probe::Silent);
    bench.until(|bench| !bench.evicted().is_empty());
    assert!(bench.state().epoch > epoch);
    assert_eq!(bench.shares()[&0], [0, 1]);
}

#[test]
fn a_drained_worker_hands_over_at_once() {
    let mut bench = Bench::running(6);
    drain(&mut bench, "p-r1-0");
    bench.tick();
    assert_eq!((bench.shares().into_keys().collect::<Vec<_>>(), bench.count(Reason::FailedOver)), (vec![1], 0));
}

#[test]
fn a_pod_that_its_dead_node_never_stops_is_deleted_by_force() {
    let mut bench = Bench::running(1);
    drain(&mut bench, "p-r1-0");
    assert_eq!(bench.until(|bench| !bench.evicted().is_empty()), 16);
}

#[test]
fn a_pod_that_is_bound_to_a_dead_node_is_tried_again() {
    let mut bench = Bench::new(1);
    bench.workers.statuses.insert("p-r1-0".into(), json!({"phase": "Pending"}));
    assert!(bench.until(|bench| !bench.evicted().is_empty()) >= 30);
}

#[test]
fn an_api_outage_is_not_the_death_of_every_worker() {
    let mut bench = Bench::running(6);
    let state = bench.state();
    silence_all(&mut bench, Probe::Silent);
    bench.connected = false;
    bench.ticks(120);
    bench.connected = true;
    bench.workers.ailing.pop_first();
    bench.ticks(3);
    assert_eq!((bench.state(), bench.evicted().len()), (state, 0));
}

#[test]
fn time_in_which_the_operator_was_frozen_counts_against_no_worker() {
    let mut bench = Bench::running(6);
    let state = bench.state();
    bench.workers.ailing.insert("p-r1-1".into(), Probe::Silent);
    bench.tick();
    bench.seconds += 3600;
    bench.ticks(2);
    assert_eq!((bench.state(), bench.evicted().len()), (state, 0));
}

#[test]
fn workers_that_cannot_be_reached_are_judged_by_readiness() {
    let mut bench = Bench::new(6);
    bench.workers.ailing =
        ["p-r1-0", "p-r1-1", "p-r2-0", "p-r2-1"].map(|name| (name.into(), Probe::Unreachable)).into();
    bench.settle();
    bench.edit_sql("SELECT 2");
    bench.settle();
    assert_eq!((bench.active(), bench.shares().len(), bench.evicted().len()), (2, 2, 0));
    bench.workers.statuses.insert("p-r2-1".into(), json!({"phase": "Running"}));
    bench.until(|bench| bench.shares().len() == 1);
}

#[test]
fn a_worker_that_does_not_hear_of_assignments_loses_its_partitions() {
    let mut bench = Bench::running(5);
    bench.workers.cut_off.push("p-r1-1".into());
    bench.workers.partitions = 6;
    bench.until(|bench| bench.shares() == [(0, (0..6).collect())].into());
    bench.workers.cut_off.clear();
    bench.until(|bench| bench.shares().len() == 2);
}

#[test]
fn the_troubles_of_pods_are_named_and_their_pods_are_left() {
    let unschedulable =
        json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "Insufficient cpu"}]});
    for (status, words, phase) in [
        (unschedulable, "cannot be scheduled: Insufficient cpu", Phase::Starting),
        (waiting("ImagePullBackOff", 0), "example/absent:1 cannot be pulled", Phase::Starting),
        (waiting("CreateContainerConfigError", 0), "CreateContainerConfigError", Phase::Starting),
        (waiting("CrashLoopBackOff", 4), "keeps crashing (OOMKilled, exit code 137)", Phase::Failed),
    ] {
        let mut bench = Bench::new(1);
        bench.workers.statuses.insert("p-r1-0".into(), status);
        bench.ticks(90);
        let message = bench.until_reason(Reason::WorkerUnavailable);
        assert!(message.contains(words), "{message}");
        assert_eq!((bench.status.phase, bench.evicted().len()), (phase, 0));
    }
}

#[test]
fn a_pod_that_admission_refuses_is_named() {
    let mut bench = Bench::new(1);
    bench.workers.rejections.insert(1, Trouble { message: "exceeded quota".into(), fatal: false });
    assert_eq!(bench.until_reason(Reason::WorkerUnavailable), "exceeded quota");
}
