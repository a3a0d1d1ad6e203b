use lockstep_crds::status::Phase;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::{Reason, Timers};
use lockstep_protocol::{Epoch, HighestClaim, Owner, Problem, ProblemKind, RestoreProgress, StateSize};
use serde_json::{Value, json};

use crate::fake_workers::POSITION;
use crate::harness::{Harness, UID};

fn conditions(harness: &Harness) -> Vec<(&str, &str)> {
    harness.status.conditions.iter().map(|condition| (condition.type_.as_str(), condition.status.as_str())).collect()
}

#[test]
fn an_idle_pipeline_causes_no_writes_even_when_the_operator_is_upgraded() {
    let mut harness = Harness::running(7);
    let writes = harness.writes.len();
    let status = harness.status.clone();
    let events = harness.events.len();
    assert_eq!(conditions(&harness), [("Ready", "True"), ("Reconciling", "False"), ("Stalled", "False")]);
    harness.timers = Timers::default();
    harness.image.name = "lockstep:2".into();
    harness.ticks(300);
    assert_eq!((harness.writes.len(), &harness.status, harness.events.len()), (writes, &status, events));
    assert!(!harness.timers.are_running());

    harness.edit_sql("SELECT 2");
    harness.settle();
    assert_eq!(
        harness.object(Kind::StatefulSet, "p-r2")["spec"]["template"]["spec"]["containers"][0]["image"],
        "lockstep:2"
    );
}

#[test]
fn a_new_resource_starts_a_term_above_the_ledgers_and_an_upgrade_does_not() {
    let mut harness = Harness::new(3);
    harness.workers.highest = HighestClaim { epoch: Epoch(3_000_000_007), owner: Owner::run("laptop") };
    harness.settle();
    assert_eq!(harness.state().epoch, Epoch(4_000_000_000));
    harness.workers.highest = HighestClaim { epoch: harness.state().epoch, owner: Owner::resource(UID) };
    harness.edit_sql("SELECT 2");
    harness.settle();
    assert!(harness.state().epoch < Epoch(4_000_000_010));
}

#[test]
fn an_output_whose_ledger_cannot_be_read_holds_no_other_back() {
    let mut harness = Harness::new(3);
    let console = |name| json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}});
    harness.edit(json!({"outputs": [console("down"), console("up")]}));
    harness.workers.patch_output(1, |progress| progress.highest = None);
    harness.ticks(5);
    let assignment = harness.state().assignment();
    assert_eq!(["down", "up"].map(|output| assignment.for_first_stage(1, 0, output).partitions.len()), [0, 3]);
}

#[test]
fn suspension_leaves_no_pod_keeps_the_offsets_and_holds_an_edit_until_it_ends() {
    let mut harness = Harness::running(6);
    harness.edit(json!({"suspend": true}));
    harness.settle();
    harness.edit_sql("SELECT 2");
    harness.ticks(200);
    assert_eq!(
        (harness.status.phase, harness.status.replicas, harness.names(Kind::Pod).len()),
        (Phase::Suspended, 0, 0)
    );
    let rows: Value = serde_json::from_str(harness.cluster.text("p-offsets", "out").unwrap()).unwrap();
    let expected = json!({
        "topic": "t", "partition": 5, "from": POSITION - 80, "until": POSITION, "revision": 1, "switchedAt": 100,
    });
    assert_eq!((&rows[5], harness.status.lag), (&expected, None));

    harness.edit(json!({"suspend": false}));
    harness.settle();
    assert_eq!((harness.active(), harness.count(Reason::Promoted)), (2, 1));
}

#[test]
fn a_candidate_does_not_time_out_while_suspended() {
    let mut harness = Harness::running(3);
    harness.edit_sql("SELECT 2");
    harness.ticks(4);
    harness.edit(json!({"suspend": true}));
    harness.ticks(300);
    assert!(harness.names(Kind::Pod).is_empty());
    harness.edit(json!({"suspend": false}));
    harness.settle();
    assert_eq!(harness.active(), 2);
}

#[test]
fn a_running_revision_goes_on_under_an_invalid_edit() {
    let mut harness = Harness::running(3);
    harness.edit(json!({"sorce": {}}));
    assert!(harness.until_reason(Reason::InvalidSpec).contains("did you mean `source`?"));
    assert_eq!(conditions(&harness), [("Ready", "False"), ("Reconciling", "False"), ("Stalled", "True")]);
    harness.workers.partitions = 6;
    harness.until(|harness| harness.shares().len() == 2);
    assert_eq!(harness.status.phase, Phase::Degraded);
}

#[test]
fn an_invalid_spec_creates_nothing() {
    let mut harness = Harness::new(3);
    harness.edit(json!({"outputs": 7}));
    harness.ticks(3);
    assert_eq!((harness.status.phase, harness.writes.len()), (Phase::Failed, 0));
}

#[test]
fn a_superseded_pipeline_stays_stopped_until_it_is_edited() {
    let mut harness = Harness::running(3);
    harness.workers.highest = HighestClaim { epoch: Epoch(2_000_000_000), owner: Owner::run("laptop") };
    harness.workers.problem(1, ProblemKind::Superseded, "lockstep run laptop has taken over");
    assert!(harness.until_reason(Reason::Superseded).contains("laptop"));
    harness.edit(json!({"workers": {"minReplicas": 3}}));
    harness.ticks(60);
    assert_eq!((harness.status.phase, harness.names(Kind::Pod).len()), (Phase::Failed, 0));
    assert!(harness.state().epoch < Epoch(2_000_000_000));

    harness.edit(json!({"workers": {"failoverAfter": "20s"}}));
    harness.settle();
    assert!(harness.state().epoch >= Epoch(3_000_000_000));
}

#[test]
fn a_bounded_run_completes_with_no_pod_and_an_edit_runs_again() {
    let mut harness = Harness::running(6);
    harness.workers.patch_partitions(1, |at| at.done = at.partition.index > 0);
    harness.ticks(5);
    assert_eq!(harness.status.phase, Phase::Running);
    harness.workers.patch_partitions(1, |at| at.done = true);
    harness.until_reason(Reason::Completed);
    assert_eq!(
        (harness.status.phase, harness.status.lag, harness.names(Kind::Pod).len()),
        (Phase::Completed, Some(0), 0)
    );

    harness.edit_sql("SELECT 2");
    harness.settle();
    assert_eq!((harness.status.phase, harness.active()), (Phase::Running, 2));
}

#[test]
fn a_bounded_run_does_not_complete_while_a_topic_is_missing() {
    let mut harness = Harness::running(3);
    harness.workers.patch_reports(1, |_, report| {
        report.problems.push(Problem::new(ProblemKind::Outage, "the topic u does not exist"));
        for at in &mut report.outputs[0].progress.partitions {
            at.done = true;
        }
    });
    harness.ticks(20);
    assert!(harness.until_reason(Reason::Outage).contains("topic u"));
    assert_eq!(harness.count(Reason::Completed), 0);
}

#[test]
fn the_workers_problems_set_the_conditions() {
    for (kind, reason, stalled) in [
        (ProblemKind::Outage, Reason::Outage, "False"),
        (ProblemKind::Stopped, Reason::Stopped, "True"),
        (ProblemKind::Invalid, Reason::Invalid, "True"),
        (ProblemKind::Warning, Reason::Running, "False"),
    ] {
        let mut harness = Harness::running(3);
        harness.workers.problem(1, kind, "so it is");
        harness.until_reason(reason);
        assert_eq!(
            (conditions(&harness)[2].1, harness.status.outputs[0].message.as_deref()),
            (stalled, Some("so it is"))
        );
    }
}

#[test]
fn a_deleted_assignment_is_made_again_and_a_refused_spec_still_has_to_pass() {
    let mut harness = Harness::running(6);
    harness.edit_sql("SELECT 2");
    harness.settle();
    for revision in [3, 4] {
        harness.workers.problem(revision, ProblemKind::Invalid, "no column x");
    }
    harness.edit_sql("SELECT x");
    harness.until_reason(Reason::UpgradeFailed);
    let epoch = harness.state().epoch;
    let pod = harness.cluster.get(Kind::Pod, "p-r2-1").cloned();
    harness.workers.highest = HighestClaim { epoch, owner: Owner::resource(UID) };
    harness.cluster.objects.remove(&(Kind::ConfigMap, "p-assignment".to_owned()));
    assert!(harness.until_reason(Reason::UpgradeFailed).contains("revision 4 failed, so revision 2 stays"));
    assert!(harness.state().epoch > epoch);
    assert_eq!(harness.cluster.get(Kind::Pod, "p-r2-1").cloned(), pod);
}

#[test]
fn a_seek_is_a_new_assignment_and_no_new_revision_and_reopens_a_completed_run() {
    let mut harness = Harness::running(3);
    harness.workers.patch_partitions(1, |at| at.done = true);
    harness.until_reason(Reason::Completed);
    harness.workers.stop_patching(1);
    let epoch = harness.state().epoch;
    harness.edit(json!({"seek": {"request": "again", "to": "earliest"}}));
    harness.tick();
    assert!(harness.state().epoch > epoch);
    harness.until_reason(Reason::Running);
    assert_eq!(harness.state().assignment().for_first_stage(1, 0, "out").seek.as_deref(), Some("again"));
    assert_eq!(harness.state().last_revision, 1);
}

#[test]
fn late_records_and_state_are_added_up_over_the_workers() {
    let mut harness = Harness::running(6);
    harness.workers.patch_output(1, |progress| {
        progress.state = Some(StateSize { keys: 10, bytes: 300, disk_bytes: 700, expired_keys: 4, shared_keys: 1 });
        progress.restore = Some(RestoreProgress { offsets_read: 30, offsets_left: 90 });
        for claimed in progress.partitions.iter_mut().filter_map(|at| at.claimed.as_mut()) {
            claimed.late_records = 2;
        }
    });
    harness.tick();
    let output = &harness.status.outputs[0];
    assert_eq!([output.late_records, output.state_keys, output.state_bytes], [12, 20, 600].map(Some));
    assert_eq!([output.state_disk_bytes, output.restore_percent], [1400, 25].map(Some));
    assert_eq!([output.expired_keys, output.shared_keys], [8, 2].map(Some));
}
