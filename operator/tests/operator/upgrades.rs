use lockstep_crds::contract::Switches;
use lockstep_crds::status::Phase;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::Reason;
use lockstep_protocol::ProblemKind;
use serde_json::json;

use crate::bench::Bench;
use crate::stand_in::waiting;

#[test]
fn an_edit_runs_beside_the_old_revision_and_then_replaces_it() {
    let mut bench = Bench::running(6);
    bench.edit_sql("SELECT 2");
    bench.tick();
    assert_eq!((bench.status.phase, bench.status.observed_generation), (Phase::Upgrading, 2));
    bench.ticks(5);
    assert_eq!((bench.active(), bench.names(Kind::Pod).len()), (1, 4));
    assert_eq!(
        bench.status.candidate.as_ref().map(|candidate| (candidate.revision, candidate.behind)),
        Some((2, Some(0)))
    );
    bench.settle();
    assert_eq!(bench.names(Kind::Pod), ["p-r2-0", "p-r2-1"]);
    assert_eq!(
        bench.names(Kind::ConfigMap),
        ["p-assignment", "p-offsets", "p-r1", "p-r2", "p-r2-0-report", "p-r2-1-report"]
    );
    for kind in [Kind::StatefulSet, Kind::Role, Kind::RoleBinding, Kind::ServiceAccount] {
        assert_eq!(bench.names(kind), ["p-r2"]);
    }
    for (name, offset) in [("p-r1", 100), ("p-r2", 200)] {
        let switches: Switches = bench.cluster.document(name).unwrap().unwrap();
        assert_eq!(switches.outputs["out"]["t"], (0..6).map(|index| (index, offset)).collect());
    }
}

#[test]
fn the_operator_may_be_killed_after_each_write_of_an_upgrade() {
    for writes in 1.. {
        let mut bench = Bench::running(6);
        bench.edit_sql("SELECT 2");
        bench.writes_to_live = Some(writes);
        bench.settle();
        bench.tick();
        assert_eq!(
            (bench.active(), bench.names(Kind::StatefulSet), bench.names(Kind::Role)),
            (2, vec!["p-r2"], vec!["p-r2"])
        );
        if bench.writes_to_live.is_some() {
            assert!(writes > 15, "an upgrade has more writes than {writes}");
            break;
        }
    }
}

#[test]
fn good_bad_good_gives_each_a_gate_of_its_own() {
    let mut bench = Bench::running(3);
    bench.workers.problem(2, ProblemKind::Invalid, "no column x");
    bench.edit_sql("SELECT x");
    let message = bench.until_reason(Reason::UpgradeFailed);
    assert!(message.contains("revision 2 failed") && message.contains("output out: no column x"), "{message}");

    bench.edit(json!({"workers": {"minReplicas": 2}}));
    bench.ticks(60);
    assert_eq!((bench.state().last_revision, bench.names(Kind::Pod)), (2, vec!["p-r1-0", "p-r1-1"]));

    bench.edit_sql("SELECT 3");
    assert!(bench.until(|bench| bench.active() == 3) > 5);
}

#[test]
fn a_refused_spec_is_tried_again_once_the_upgrade_settings_change() {
    let mut bench = Bench::running(3);
    bench.workers.partition_quirk(2, |at| at.caught_up = false);
    bench.edit_sql("SELECT 2");
    bench.until_reason(Reason::UpgradeFailed);
    bench.edit(json!({"upgrade": {"timeout": "1h"}}));
    bench.settle();
    assert_eq!(bench.active(), 3);
}

#[test]
fn a_revert_removes_the_candidate_and_a_new_edit_replaces_it() {
    let mut bench = Bench::running(3);
    bench.edit_sql("SELECT 2");
    bench.ticks(7);
    bench.edit_sql("SELECT 1");
    bench.settle();
    assert_eq!((bench.active(), bench.names(Kind::Pod)), (1, vec!["p-r1-0"]));

    bench.edit_sql("SELECT 2");
    bench.ticks(7);
    bench.edit_sql("SELECT 4");
    assert!(bench.until(|bench| bench.active() != 1) > 5, "the soak starts afresh");
    assert_eq!(bench.active(), 4);
}

#[test]
fn a_stale_spec_is_not_a_revert() {
    let mut bench = Bench::running(3);
    let old = bench.cluster.pipeline.clone();
    bench.edit_sql("SELECT 2");
    bench.ticks(3);
    bench.cluster.pipeline = old;
    bench.tick();
    assert!(bench.state().candidate.is_some());
}

#[test]
fn an_edit_settles_while_the_old_revision_crash_loops() {
    let mut bench = Bench::running(3);
    bench.workers.statuses.insert("p-r1-0".into(), waiting("CrashLoopBackOff", 9));
    bench.edit_sql("SELECT 2");
    bench.settle();
    assert_eq!(bench.active(), 2);
}

#[test]
fn an_edit_settles_where_there_is_no_partition() {
    let mut bench = Bench::running(0);
    bench.edit_sql("SELECT 2");
    bench.settle();
    assert_eq!(bench.active(), 2);
}

#[test]
fn a_first_revision_that_never_claimed_is_simply_replaced() {
    let mut bench = Bench::new(3);
    bench.workers.output_quirk(1, |progress| progress.highest = None);
    bench.ticks(10);
    bench.edit_sql("SELECT 2");
    bench.tick();
    assert_eq!((bench.active(), bench.state().candidate), (2, None));
}

#[test]
fn manual_promotion_waits_for_the_candidates_number_and_does_not_time_out() {
    let mut bench = Bench::running(3);
    bench.edit(json!({"upgrade": {"promotion": "Manual"}}));
    bench.edit_sql("SELECT 2");
    bench.approve(1);
    bench.ticks(300);
    assert!(bench.until_reason(Reason::AwaitingPromotion).contains("lockstep.dev/promote=2"));
    bench.approve(2);
    bench.ticks(2);
    assert_eq!(bench.active(), 2);
}

#[test]
fn recreate_never_runs_two_revisions_and_goes_back_on_failure() {
    let mut bench = Bench::running(3);
    bench.edit(json!({"upgrade": {"strategy": "Recreate", "soak": "1h"}}));
    bench.workers.problem(2, ProblemKind::Invalid, "no column x");
    for (sql, expected) in [("SELECT x", "p-r1-0"), ("SELECT 3", "p-r3-0")] {
        bench.edit_sql(sql);
        for _ in 0..12 {
            bench.tick();
            assert!(bench.names(Kind::Pod).len() <= 1);
        }
        assert_eq!(bench.names(Kind::Pod), [expected]);
    }
    assert_eq!(bench.active(), 3);
}

#[test]
fn the_old_workers_stay_until_every_partition_is_claimed_or_the_wait_runs_out() {
    let mut bench = Bench::running(3);
    bench.workers.partition_quirk(2, |at| at.claimed = at.claimed.filter(|_| at.partition.index != 2));
    bench.edit_sql("SELECT 2");
    bench.until_reason(Reason::HandingOver);
    assert!(bench.until(|bench| bench.names(Kind::Pod) == ["p-r2-0"]) >= 120);
    assert_eq!(bench.count(Reason::HandoverTimedOut), 1);
}

#[test]
fn a_later_edit_gets_past_a_successor_that_never_claims() {
    let mut bench = Bench::running(3);
    bench.edit(json!({"upgrade": {"timeout": "1h"}}));
    bench.workers.partition_quirk(2, |at| at.claimed = None);
    bench.edit_sql("SELECT 2");
    bench.until_reason(Reason::HandingOver);
    bench.edit_sql("SELECT 3");
    bench.until(|bench| bench.state().candidate.is_some());
    assert!(bench.state().assignment().for_first_stage(3, 0, "out").is_handing_over);
    bench.until(|bench| bench.active() == 3);
    assert!(bench.names(Kind::Pod).contains(&"p-r1-0"), "the revision that still writes is kept to the end");
    bench.settle();
    assert_eq!(bench.names(Kind::Pod), ["p-r3-0"]);
}

#[test]
fn a_trial_is_degraded_while_no_revision_writes() {
    for strategy in ["Parallel", "Recreate"] {
        let mut bench = Bench::running(6);
        bench.edit(json!({"upgrade": {"promotion": "Manual", "strategy": strategy}}));
        bench.edit_sql("SELECT 2");
        bench.until_reason(Reason::AwaitingPromotion);
        assert_eq!(bench.status.phase == Phase::Degraded, strategy == "Recreate");
        bench.workers.problem(1, ProblemKind::Stopped, "stopped at offset 7");
        bench.ticks(2);
        assert!(bench.until_reason(Reason::AwaitingPromotion).contains("stopped"));
        assert_eq!(bench.status.phase, Phase::Degraded);
    }
}
