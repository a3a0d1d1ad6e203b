use lockstep_crds::status::Phase;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::{Reason, Timers};
use lockstep_protocol::{Epoch, HighestClaim, Owner, Problem, ProblemKind, StateSize};
use serde_json::{Value, json};

use crate::bench::{Bench, UID};
use crate::stand_in::POSITION;

fn conditions(bench: &Bench) -> Vec<(&str, &str)> {
    bench.status.conditions.iter().map(|condition| (condition.type_.as_str(), condition.status.as_str())).collect()
}

#[test]
fn an_idle_pipeline_causes_no_writes_even_when_the_operator_is_upgraded() {
    let mut bench = Bench::running(7);
    let (writes, status, events) = (bench.writes.len(), bench.status.clone(), bench.events.len());
    assert_eq!(conditions(&bench), [("Ready", "True"), ("Reconciling", "False"), ("Stalled", "False")]);
    (bench.timers, bench.image.name) = (Timers::default(), "lockstep:2".into());
    bench.ticks(300);
    assert_eq!((bench.writes.len(), &bench.status, bench.events.len()), (writes, &status, events));
    assert!(!bench.timers.are_running());

    bench.edit_sql("SELECT 2");
    bench.settle();
    assert_eq!(
        bench.object(Kind::StatefulSet, "p-r2")["spec"]["template"]["spec"]["containers"][0]["image"],
        "lockstep:2"
    );
}

#[test]
fn a_new_resource_starts_a_term_above_the_ledgers_and_an_upgrade_does_not() {
    let mut bench = Bench::new(3);
    bench.workers.highest = HighestClaim { epoch: Epoch(3_000_000_007), owner: Owner::run("laptop") };
    bench.settle();
    assert_eq!(bench.state().epoch, Epoch(4_000_000_000));
    bench.workers.highest = HighestClaim { epoch: bench.state().epoch, owner: Owner::resource(UID) };
    bench.edit_sql("SELECT 2");
    bench.settle();
    assert!(bench.state().epoch < Epoch(4_000_000_010));
}

#[test]
fn an_output_whose_ledger_cannot_be_read_holds_no_other_back() {
    let mut bench = Bench::new(3);
    let console = |name| json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}});
    bench.edit(json!({"outputs": [console("down"), console("up")]}));
    bench.workers.output_quirk(1, |progress| progress.highest = None);
    bench.ticks(5);
    let assignment = bench.state().assignment();
    assert_eq!(["down", "up"].map(|output| assignment.for_first_stage(1, 0, output).partitions.len()), [0, 3]);
}

#[test]
fn suspension_leaves_no_pod_keeps_the_offsets_and_holds_an_edit_until_it_ends() {
    let mut bench = Bench::running(6);
    bench.edit(json!({"suspend": true}));
    bench.settle();
    bench.edit_sql("SELECT 2");
    bench.ticks(200);
    assert_eq!((bench.status.phase, bench.status.replicas, bench.names(Kind::Pod).len()), (Phase::Suspended, 0, 0));
    let rows: Value = serde_json::from_str(bench.cluster.text("p-offsets", "out").unwrap()).unwrap();
    let expected = json!({
        "topic": "t", "partition": 5, "from": POSITION - 80, "until": POSITION, "revision": 1, "switchedAt": 100,
    });
    assert_eq!((&rows[5], bench.status.lag), (&expected, None));

    bench.edit(json!({"suspend": false}));
    bench.settle();
    assert_eq!((bench.active(), bench.count(Reason::Promoted)), (2, 1));
}

#[test]
fn a_candidate_does_not_time_out_while_suspended() {
    let mut bench = Bench::running(3);
    bench.edit_sql("SELECT 2");
    bench.ticks(4);
    bench.edit(json!({"suspend": true}));
    bench.ticks(300);
    assert!(bench.names(Kind::Pod).is_empty());
    bench.edit(json!({"suspend": false}));
    bench.settle();
    assert_eq!(bench.active(), 2);
}

#[test]
fn a_running_revision_goes_on_under_an_invalid_edit() {
    let mut bench = Bench::running(3);
    bench.edit(json!({"sorce": {}}));
    assert!(bench.until_reason(Reason::InvalidSpec).contains("did you mean `source`?"));
    assert_eq!(conditions(&bench), [("Ready", "False"), ("Reconciling", "False"), ("Stalled", "True")]);
    bench.workers.partitions = 6;
    bench.until(|bench| bench.shares().len() == 2);
    assert_eq!(bench.status.phase, Phase::Degraded);
}

#[test]
fn an_invalid_spec_creates_nothing() {
    let mut bench = Bench::new(3);
    bench.edit(json!({"outputs": 7}));
    bench.ticks(3);
    assert_eq!((bench.status.phase, bench.writes.len()), (Phase::Failed, 0));
}

#[test]
fn a_superseded_pipeline_stays_stopped_until_it_is_edited() {
    let mut bench = Bench::running(3);
    bench.workers.highest = HighestClaim { epoch: Epoch(2_000_000_000), owner: Owner::run("laptop") };
    bench.workers.problem(1, ProblemKind::Superseded, "lockstep run laptop has taken over");
    assert!(bench.until_reason(Reason::Superseded).contains("laptop"));
    bench.edit(json!({"workers": {"minReplicas": 3}}));
    bench.ticks(60);
    assert_eq!((bench.status.phase, bench.names(Kind::Pod).len()), (Phase::Failed, 0));
    assert!(bench.state().epoch < Epoch(2_000_000_000));

    bench.edit(json!({"workers": {"failoverAfter": "20s"}}));
    bench.settle();
    assert!(bench.state().epoch >= Epoch(3_000_000_000));
}

#[test]
fn a_bounded_run_completes_with_no_pod_and_an_edit_runs_again() {
    let mut bench = Bench::running(6);
    bench.workers.partition_quirk(1, |at| at.done = at.partition.index > 0);
    bench.ticks(5);
    assert_eq!(bench.status.phase, Phase::Running);
    bench.workers.partition_quirk(1, |at| at.done = true);
    bench.until_reason(Reason::Completed);
    assert_eq!((bench.status.phase, bench.status.lag, bench.names(Kind::Pod).len()), (Phase::Completed, Some(0), 0));

    bench.edit_sql("SELECT 2");
    bench.settle();
    assert_eq!((bench.status.phase, bench.active()), (Phase::Running, 2));
}

#[test]
fn a_bounded_run_does_not_complete_while_a_topic_is_missing() {
    let mut bench = Bench::running(3);
    bench.workers.quirk(1, |_, report| {
        report.problems.push(Problem::new(ProblemKind::Outage, "the topic u does not exist"));
        report.outputs[0].progress.partitions.iter_mut().for_each(|at| at.done = true);
    });
    bench.ticks(20);
    assert!(bench.until_reason(Reason::Outage).contains("topic u"));
    assert_eq!(bench.count(Reason::Completed), 0);
}

#[test]
fn the_workers_problems_set_the_conditions() {
    for (kind, reason, stalled) in [
        (ProblemKind::Outage, Reason::Outage, "False"),
        (ProblemKind::Stopped, Reason::Stopped, "True"),
        (ProblemKind::Invalid, Reason::Invalid, "True"),
        (ProblemKind::Notice, Reason::Running, "False"),
    ] {
        let mut bench = Bench::running(3);
        bench.workers.problem(1, kind, "so it is");
        bench.until_reason(reason);
        assert_eq!((conditions(&bench)[2].1, bench.status.outputs[0].message.as_deref()), (stalled, Some("so it is")));
    }
}

#[test]
fn a_deleted_assignment_is_made_again_and_a_refused_spec_still_has_to_pass() {
    let mut bench = Bench::running(6);
    bench.edit_sql("SELECT 2");
    bench.settle();
    for revision in [3, 4] {
        bench.workers.problem(revision, ProblemKind::Invalid, "no column x");
    }
    bench.edit_sql("SELECT x");
    bench.until_reason(Reason::UpgradeFailed);
    let (epoch, pod) = (bench.state().epoch, bench.cluster.get(Kind::Pod, "p-r2-1").cloned());
    bench.workers.highest = HighestClaim { epoch, owner: Owner::resource(UID) };
    bench.cluster.objects.remove(&(Kind::ConfigMap, "p-assignment".to_owned()));
    assert!(bench.until_reason(Reason::UpgradeFailed).contains("revision 4 failed, so revision 2 stays"));
    assert!(bench.state().epoch > epoch);
    assert_eq!(bench.cluster.get(Kind::Pod, "p-r2-1").cloned(), pod);
}

#[test]
fn a_seek_is_a_new_assignment_and_no_new_revision_and_reopens_a_completed_run() {
    let mut bench = Bench::running(3);
    bench.workers.partition_quirk(1, |at| at.done = true);
    bench.until_reason(Reason::Completed);
    bench.workers.cure(1);
    let epoch = bench.state().epoch;
    bench.edit(json!({"seek": {"request": "again", "to": "earliest"}}));
    bench.tick();
    assert!(bench.state().epoch > epoch);
    bench.until_reason(Reason::Running);
    assert_eq!(bench.state().assignment().for_first_stage(1, 0, "out").seek.as_deref(), Some("again"));
    assert_eq!(bench.state().last_revision, 1);
}

#[test]
fn late_records_and_state_are_added_up_over_the_workers() {
    let mut bench = Bench::running(6);
    bench.workers.output_quirk(1, |progress| {
        progress.state = Some(StateSize { keys: 10, bytes: 300 });
        progress.partitions.iter_mut().flat_map(|at| &mut at.claimed).for_each(|claimed| claimed.late_records = 2);
    });
    bench.tick();
    let output = &bench.status.outputs[0];
    assert_eq!([output.late_records, output.state_keys, output.state_bytes], [12, 20, 600].map(Some));
}
