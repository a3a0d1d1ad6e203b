use lockstep_crds::contract::SwitchOffsets;
use lockstep_crds::status::Phase;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::Reason;
use lockstep_protocol::ProblemKind;
use serde_json::json;

use crate::fake_workers::waiting;
use crate::harness::Harness;

#[test]
fn an_edit_runs_beside_the_old_revision_and_then_replaces_it() {
    let mut harness = Harness::running(6);
    harness.edit_sql("SELECT 2");
    harness.tick();
    assert_eq!((harness.status.phase, harness.status.observed_generation), (Phase::Upgrading, 2));
    harness.ticks(5);
    assert_eq!((harness.active(), harness.names(Kind::Pod).len()), (1, 4));
    assert_eq!(
        harness.status.candidate.as_ref().map(|candidate| (candidate.revision, candidate.behind)),
        Some((2, Some(0)))
    );
    harness.settle();
    assert_eq!(harness.names(Kind::Pod), ["p-r2-0", "p-r2-1"]);
    assert_eq!(
        harness.names(Kind::ConfigMap),
        ["p-assignment", "p-offsets", "p-r1", "p-r2", "p-r2-0-report", "p-r2-1-report"]
    );
    for kind in [Kind::StatefulSet, Kind::Role, Kind::RoleBinding, Kind::ServiceAccount] {
        assert_eq!(harness.names(kind), ["p-r2"]);
    }
    for (name, offset) in [("p-r1", 100), ("p-r2", 200)] {
        let switches: SwitchOffsets = harness.cluster.document(name).unwrap().unwrap();
        assert_eq!(switches.outputs["out"]["t"], (0..6).map(|index| (index, offset)).collect());
    }
}

#[test]
fn the_operator_may_be_killed_after_each_write_of_an_upgrade() {
    for writes in 1.. {
        let mut harness = Harness::running(6);
        harness.edit_sql("SELECT 2");
        harness.writes_to_live = Some(writes);
        harness.settle();
        harness.tick();
        assert_eq!(
            (harness.active(), harness.names(Kind::StatefulSet), harness.names(Kind::Role)),
            (2, vec!["p-r2"], vec!["p-r2"])
        );
        if harness.writes_to_live.is_some() {
            assert!(writes > 15, "an upgrade has more writes than {writes}");
            break;
        }
    }
}

#[test]
fn good_bad_good_gives_each_a_gate_of_its_own() {
    let mut harness = Harness::running(3);
    harness.workers.problem(2, ProblemKind::Invalid, "no column x");
    harness.edit_sql("SELECT x");
    let message = harness.until_reason(Reason::UpgradeFailed);
    assert!(message.contains("revision 2 failed") && message.contains("output out: no column x"), "{message}");

    harness.edit(json!({"workers": {"minReplicas": 2}}));
    harness.ticks(60);
    assert_eq!((harness.state().last_revision, harness.names(Kind::Pod)), (2, vec!["p-r1-0", "p-r1-1"]));

    harness.edit_sql("SELECT 3");
    assert!(harness.until(|harness| harness.active() == 3) > 5);
}

#[test]
fn a_refused_spec_is_tried_again_once_the_upgrade_settings_change() {
    let mut harness = Harness::running(3);
    harness.workers.patch_partitions(2, |at| at.caught_up = false);
    harness.edit_sql("SELECT 2");
    harness.until_reason(Reason::UpgradeFailed);
    harness.edit(json!({"upgrade": {"timeout": "1h"}}));
    harness.settle();
    assert_eq!(harness.active(), 3);
}

#[test]
fn a_revert_removes_the_candidate_and_a_new_edit_replaces_it() {
    let mut harness = Harness::running(3);
    harness.edit_sql("SELECT 2");
    harness.ticks(7);
    harness.edit_sql("SELECT 1");
    harness.settle();
    assert_eq!((harness.active(), harness.names(Kind::Pod)), (1, vec!["p-r1-0"]));

    harness.edit_sql("SELECT 2");
    harness.ticks(7);
    harness.edit_sql("SELECT 4");
    assert!(harness.until(|harness| harness.active() != 1) > 5, "the soak starts afresh");
    assert_eq!(harness.active(), 4);
}

#[test]
fn a_stale_spec_is_not_a_revert() {
    let mut harness = Harness::running(3);
    let old = harness.cluster.pipeline.clone();
    harness.edit_sql("SELECT 2");
    harness.ticks(3);
    harness.cluster.pipeline = old;
    harness.tick();
    assert!(harness.state().candidate.is_some());
}

#[test]
fn an_edit_settles_while_the_old_revision_crash_loops() {
    let mut harness = Harness::running(3);
    harness.workers.statuses.insert("p-r1-0".into(), waiting("CrashLoopBackOff", 9));
    harness.edit_sql("SELECT 2");
    harness.settle();
    assert_eq!(harness.active(), 2);
}

#[test]
fn an_edit_settles_where_there_is_no_partition() {
    let mut harness = Harness::running(0);
    harness.edit_sql("SELECT 2");
    harness.settle();
    assert_eq!(harness.active(), 2);
}

#[test]
fn a_first_revision_that_never_claimed_is_simply_replaced() {
    let mut harness = Harness::new(3);
    harness.workers.patch_output(1, |progress| progress.highest = None);
    harness.ticks(10);
    harness.edit_sql("SELECT 2");
    harness.tick();
    assert_eq!((harness.active(), harness.state().candidate), (2, None));
}

#[test]
fn manual_promotion_waits_for_the_candidates_number_and_does_not_time_out() {
    let mut harness = Harness::running(3);
    harness.edit(json!({"upgrade": {"promotion": "Manual"}}));
    harness.edit_sql("SELECT 2");
    harness.approve(1);
    harness.ticks(300);
    assert!(harness.until_reason(Reason::AwaitingPromotion).contains("lockstep.dev/promote=2"));
    harness.approve(2);
    harness.ticks(2);
    assert_eq!(harness.active(), 2);
}

#[test]
fn recreate_never_runs_two_revisions_and_goes_back_on_failure() {
    let mut harness = Harness::running(3);
    harness.edit(json!({"upgrade": {"strategy": "Recreate", "soak": "1h"}}));
    harness.workers.problem(2, ProblemKind::Invalid, "no column x");
    for (sql, expected) in [("SELECT x", "p-r1-0"), ("SELECT 3", "p-r3-0")] {
        harness.edit_sql(sql);
        for _ in 0..12 {
            harness.tick();
            assert!(harness.names(Kind::Pod).len() <= 1);
        }
        assert_eq!(harness.names(Kind::Pod), [expected]);
    }
    assert_eq!(harness.active(), 3);
}

#[test]
fn the_old_workers_stay_until_every_partition_is_claimed_or_the_wait_runs_out() {
    let mut harness = Harness::running(3);
    harness.workers.patch_partitions(2, |at| {
        if at.partition.index == 2 {
            at.claimed = None;
        }
    });
    harness.edit_sql("SELECT 2");
    harness.until_reason(Reason::HandingOver);
    assert!(harness.until(|harness| harness.names(Kind::Pod) == ["p-r2-0"]) >= 120);
    assert_eq!(harness.count(Reason::HandoverTimedOut), 1);
}

#[test]
fn a_later_edit_gets_past_a_successor_that_never_claims() {
    let mut harness = Harness::running(3);
    harness.edit(json!({"upgrade": {"timeout": "1h"}}));
    harness.workers.patch_partitions(2, |at| at.claimed = None);
    harness.edit_sql("SELECT 2");
    harness.until_reason(Reason::HandingOver);
    harness.edit_sql("SELECT 3");
    harness.until(|harness| harness.state().candidate.is_some());
    assert!(harness.state().assignment().for_first_stage(3, 0, "out").active_has_unclaimed);
    harness.until(|harness| harness.active() == 3);
    assert!(harness.names(Kind::Pod).contains(&"p-r1-0"), "the revision that still writes is kept to the end");
    harness.settle();
    assert_eq!(harness.names(Kind::Pod), ["p-r3-0"]);
}

#[test]
fn a_trial_is_degraded_while_no_revision_writes() {
    for strategy in ["Parallel", "Recreate"] {
        let mut harness = Harness::running(6);
        harness.edit(json!({"upgrade": {"promotion": "Manual", "strategy": strategy}}));
        harness.edit_sql("SELECT 2");
        harness.until_reason(Reason::AwaitingPromotion);
        assert_eq!(harness.status.phase == Phase::Degraded, strategy == "Recreate");
        harness.workers.problem(1, ProblemKind::Stopped, "stopped at offset 7");
        harness.ticks(2);
        assert!(harness.until_reason(Reason::AwaitingPromotion).contains("stopped"));
        assert_eq!(harness.status.phase, Phase::Degraded);
    }
}
