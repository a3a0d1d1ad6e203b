use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use lockstep_crds::status::Phase;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::{PodFailure, Probe, Reason};
use serde_json::json;

use crate::fake_workers::waiting;
use crate::harness::Harness;

fn silence_all(harness: &mut Harness, probe: Probe) {
    harness.workers.probe_overrides =
        harness.names(Kind::Pod).into_iter().map(|name| (name.to_owned(), probe.clone())).collect();
}

fn drain(harness: &mut Harness, pod: &str) {
    let pod = harness.cluster.objects.get_mut(&(Kind::Pod, pod.to_owned())).unwrap();
    Arc::make_mut(pod).metadata.deletion_timestamp = Some(Time(Timestamp::UNIX_EPOCH));
}

#[test]
fn a_silent_worker_loses_its_partitions_and_its_pod_after_failover_after() {
    let mut harness = Harness::running(6);
    harness.workers.probe_overrides.insert("p-r1-1".into(), Probe::Silent);
    assert_eq!(harness.until(|harness| harness.shares().len() == 1), 11);
    assert_eq!((harness.evicted(), harness.count(Reason::FailedOver)), (vec!["p-r1-1"], 1));
    harness.workers.probe_overrides.clear();
    harness.settle();
    assert_eq!(harness.shares().len(), 2);
}

#[test]
fn the_only_worker_is_replaced_at_a_higher_epoch() {
    let mut harness = Harness::running(2);
    let epoch = harness.state().epoch;
    silence_all(&mut harness, Probe::Silent);
    harness.until(|harness| !harness.evicted().is_empty());
    assert!(harness.state().epoch > epoch);
    assert_eq!(harness.shares()[&0], [0, 1]);
}

#[test]
fn a_drained_worker_hands_over_at_once() {
    let mut harness = Harness::running(6);
    drain(&mut harness, "p-r1-0");
    harness.tick();
    assert_eq!((harness.shares().into_keys().collect::<Vec<_>>(), harness.count(Reason::FailedOver)), (vec![1], 0));
}

#[test]
fn a_pod_that_its_dead_node_never_stops_is_deleted_by_force() {
    let mut harness = Harness::running(1);
    drain(&mut harness, "p-r1-0");
    assert_eq!(harness.until(|harness| !harness.evicted().is_empty()), 16);
}

#[test]
fn a_pod_that_is_bound_to_a_dead_node_is_tried_again() {
    let mut harness = Harness::new(1);
    harness.workers.statuses.insert("p-r1-0".into(), json!({"phase": "Pending"}));
    assert!(harness.until(|harness| !harness.evicted().is_empty()) >= 30);
}

#[test]
fn an_api_outage_is_not_the_death_of_every_worker() {
    let mut harness = Harness::running(6);
    let state = harness.state();
    silence_all(&mut harness, Probe::Silent);
    harness.connected = false;
    harness.ticks(120);
    harness.connected = true;
    harness.workers.probe_overrides.pop_first();
    harness.ticks(3);
    assert_eq!((harness.state(), harness.evicted().len()), (state, 0));
}

#[test]
fn time_in_which_the_operator_was_frozen_counts_against_no_worker() {
    let mut harness = Harness::running(6);
    let state = harness.state();
    harness.workers.probe_overrides.insert("p-r1-1".into(), Probe::Silent);
    harness.tick();
    harness.seconds += 3600;
    harness.ticks(2);
    assert_eq!((harness.state(), harness.evicted().len()), (state, 0));
}

#[test]
fn workers_that_cannot_be_reached_are_judged_by_readiness() {
    let mut harness = Harness::new(6);
    harness.workers.probe_overrides =
        ["p-r1-0", "p-r1-1", "p-r2-0", "p-r2-1"].map(|name| (name.into(), Probe::Unreachable)).into();
    harness.settle();
    harness.edit_sql("SELECT 2");
    harness.settle();
    assert_eq!((harness.active(), harness.shares().len(), harness.evicted().len()), (2, 2, 0));
    harness.workers.statuses.insert("p-r2-1".into(), json!({"phase": "Running"}));
    harness.until(|harness| harness.shares().len() == 1);
}

#[test]
fn a_worker_that_does_not_hear_of_assignments_loses_its_partitions() {
    let mut harness = Harness::running(5);
    harness.workers.cut_off.push("p-r1-1".into());
    harness.workers.partitions = 6;
    harness.until(|harness| harness.shares() == [(0, (0..6).collect())].into());
    harness.workers.cut_off.clear();
    harness.until(|harness| harness.shares().len() == 2);
}

#[test]
fn a_worker_that_is_always_one_assignment_behind_keeps_its_partitions() {
    let mut harness = Harness::running(5);
    let mut heard = harness.state().epoch;
    harness.workers.patch_reports(1, move |worker, report| {
        if worker.ordinal == 1 {
            std::mem::swap(&mut report.outputs[0].progress.epoch, &mut heard);
        }
    });
    for second in 0..60 {
        // Each new partition makes a new assignment.
        harness.workers.partitions += 1;
        harness.tick();
        assert!(harness.shares().contains_key(&1), "after {second} s");
    }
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
        let mut harness = Harness::new(1);
        harness.workers.statuses.insert("p-r1-0".into(), status);
        harness.ticks(90);
        let message = harness.until_reason(Reason::WorkerUnavailable);
        assert!(message.contains(words), "{message}");
        assert_eq!((harness.status.phase, harness.evicted().len()), (phase, 0));
    }
}

#[test]
fn a_pod_that_admission_refuses_is_named() {
    let mut harness = Harness::new(1);
    harness.workers.creation_failures.insert(1, PodFailure { message: "exceeded quota".into(), fatal: false });
    assert_eq!(harness.until_reason(Reason::WorkerUnavailable), "exceeded quota");
}
