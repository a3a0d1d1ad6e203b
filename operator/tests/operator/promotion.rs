use lockstep_operator::plan::{Probe, Reason};
use lockstep_protocol::{BadRecordCounts, ClaimedPosition, Epoch, OffsetRange, ProblemKind, Progress, RestoreProgress};
use serde_json::json;

use crate::fake_workers::{POSITION, waiting};
use crate::harness::Harness;

/// A pipeline with two workers, whose edit has just been made.
fn upgrading() -> Harness {
    let mut harness = Harness::running(6);
    harness.edit_sql("SELECT 2");
    harness
}

/// One whose candidate is in the middle of its soak.
fn soaking() -> Harness {
    let mut harness = upgrading();
    harness.until(|harness| harness.status.candidate.as_ref().is_some_and(|at| at.message.contains("must stay so")));
    harness.ticks(3);
    harness
}

/// Makes a report that of an output with a new target, of whose records in each partition this many were bad.
fn rebuilding(progress: &mut Progress, records: u64, bad_records: u64) {
    progress.shadow = false;
    let claimed = ClaimedPosition {
        range: OffsetRange::default(),
        switched_at: 0,
        records,
        bad_records,
        lost_records: 0,
        late_records: 0,
        in_flight: 0,
    };
    for at in &mut progress.partitions {
        at.claimed = Some(claimed);
    }
}

fn is_promoted(mut harness: Harness) -> bool {
    harness.until(|harness| harness.state().candidate.is_none());
    harness.active() == 2
}

#[test]
fn one_partition_that_is_behind_holds_the_candidate_until_the_timeout() {
    let mut harness = upgrading();
    harness.workers.patch_partitions(2, |at| {
        at.caught_up = at.partition.index != 4;
        at.lag = Some(20);
    });
    harness.ticks(100);
    assert_eq!(harness.status.candidate.as_ref().unwrap().behind, Some(120));
    assert!(harness.until_reason(Reason::UpgradeFailed).contains("no closer to catching up for 2m"));
}

#[test]
fn a_long_rebuild_that_keeps_coming_closer_does_not_time_out() {
    let mut harness = upgrading();
    let mut lag = 700_u64;
    harness.workers.patch_output(2, move |progress| {
        lag = lag.saturating_sub(1);
        for at in &mut progress.partitions {
            at.caught_up = lag == 0;
            at.lag = Some(lag);
        }
    });
    assert!(harness.until(|harness| harness.active() == 2) > 300);
}

#[test]
fn a_restore_times_out_only_once_it_stands_still() {
    let mut harness = upgrading();
    let mut offsets_read = 0;
    harness.workers.patch_output(2, move |progress| {
        offsets_read = 700.min(offsets_read + 1);
        progress.restore = Some(RestoreProgress { offsets_read, offsets_left: 1000 - offsets_read });
        progress.partitions.iter_mut().for_each(|at| at.caught_up = false);
    });
    harness.ticks(300);
    assert!(harness.status.candidate.as_ref().unwrap().message.contains("it is restoring state"));
    assert!(harness.until_reason(Reason::UpgradeFailed).contains("for 2m: it is restoring state: 70%"));
}

#[test]
fn an_outage_only_restarts_the_soak() {
    let mut harness = soaking();
    harness.workers.problem(2, ProblemKind::Outage, "the database is down");
    harness.tick();
    assert!(harness.status.candidate.as_ref().unwrap().message.contains("the database is down"));
    harness.workers.stop_patching(2);
    assert_eq!(harness.until(|harness| harness.active() == 2), 7);
}

#[test]
fn a_lapse_between_two_reports_restarts_the_soak() {
    let mut harness = soaking();
    harness.workers.patch_output(2, |progress| progress.times_fell_behind = 1);
    assert_eq!(harness.until(|harness| harness.active() == 2), 7);
}

#[test]
fn a_candidate_that_keeps_lapsing_is_removed_in_the_end() {
    let mut harness = upgrading();
    let mut reports = 0;
    harness.workers.patch_output(2, move |progress| {
        reports += 1;
        progress.times_fell_behind = reports / 6;
    });
    assert!(harness.until_reason(Reason::UpgradeFailed).contains("keeps falling behind"));
}

#[test]
fn a_report_counts_only_while_the_same_process_answers() {
    for probe in [Probe::Answered("another boot".into()), Probe::Silent, Probe::Unreachable] {
        let mut harness = soaking();
        harness.workers.probe_overrides.insert("p-r2-1".into(), probe);
        assert!(!is_promoted(harness));
    }
}

#[test]
fn a_good_report_that_its_worker_could_not_take_back_promotes_nothing() {
    let mut harness = soaking();
    harness.workers.cut_off.push("p-r2-1".into());
    harness.ticks(20);
    assert_eq!(harness.active(), 1);
    harness.workers.cut_off.clear();
    assert!(is_promoted(harness));
}

#[test]
fn a_report_for_an_earlier_epoch_promotes_nothing() {
    let mut harness = soaking();
    harness.workers.patch_output(2, |progress| progress.epoch = Epoch(progress.epoch.0 - 1));
    assert!(!is_promoted(harness));
}

#[test]
fn a_candidate_that_keeps_crashing_fails_without_waiting_for_the_timeout() {
    let mut harness = upgrading();
    harness.workers.statuses.insert("p-r2-0".into(), waiting("CrashLoopBackOff", 3));
    harness.ticks(4);
    assert!(harness.state().failed_upgrade.unwrap().cause.contains("OOMKilled"));
}

#[test]
fn a_shadow_that_stops_fails_even_where_the_active_revision_has() {
    let mut harness = upgrading();
    for revision in [1, 2] {
        harness.workers.patch_partitions(revision, |at| at.stopped_at = Some(7));
    }
    assert!(harness.until_reason(Reason::UpgradeFailed).contains("stopped at offset 7"));
}

#[test]
fn a_new_target_may_stop_only_where_the_active_revision_has() {
    let stopping_at = |offset| {
        let mut harness = upgrading();
        harness.workers.patch_output(2, move |progress| {
            rebuilding(progress, 10, 0);
            let third = progress.partitions.iter_mut().filter(|at| at.partition.index == 3);
            for at in third {
                at.stopped_at = Some(offset);
                at.caught_up = false;
            }
        });
        harness
    };
    let mut passed = stopping_at(POSITION - 1);
    passed.ticks(6);
    assert!(passed.state().failed_upgrade.is_some());

    let mut ahead = stopping_at(POSITION);
    ahead.ticks(30);
    assert!(ahead.state().candidate.is_some(), "the active revision has yet to meet the record");
    ahead.workers.patch_partitions(1, |at| at.stopped_at = (at.partition.index == 3).then_some(POSITION));
    assert!(is_promoted(ahead));
}

#[test]
fn a_shadows_share_of_bad_records_is_held_against_the_active_revisions() {
    let with = |records, bad, active_bad| {
        let mut harness = upgrading();
        harness
            .workers
            .patch_output(2, move |progress| progress.comparison = Some(BadRecordCounts { records, bad, active_bad }));
        harness
    };
    assert!(is_promoted(with(1000, 310, 300)));
    assert!(!is_promoted(with(1000, 311, 300)));

    let mut many = with(500, 250, 0);
    let mut few = with(10, 5, 0);
    many.ticks(5);
    few.ticks(5);
    assert!(many.state().failed_upgrade.unwrap().cause.contains("500 of 1000 records were bad (50.0%)"));
    assert!(few.state().candidate.is_some(), "a few records are judged only at promotion");
    assert!(!is_promoted(few));
}

#[test]
fn a_new_targets_share_of_bad_records_is_held_against_the_active_revisions() {
    for (bad, expected) in [(1050, true), (1200, false)] {
        let mut harness = upgrading();
        harness.workers.patch_partitions(1, |at| {
            if let Some(claimed) = &mut at.claimed {
                claimed.bad_records = 1000;
            }
        });
        // The bad records all come first, which must not fail the rebuild early.
        harness.workers.patch_output(2, |progress| {
            rebuilding(progress, 1000, 1000);
            for at in &mut progress.partitions {
                at.caught_up = false;
            }
        });
        harness.ticks(10);
        harness.workers.patch_output(2, move |progress| rebuilding(progress, 10_000, bad));
        assert_eq!(is_promoted(harness), expected);
    }
}

#[test]
fn a_source_on_another_cluster_needs_a_seek_unless_the_active_revision_is_there_too() {
    let moved = |revisions: &[u32]| {
        let mut harness = upgrading();
        for &at in revisions {
            harness.workers.patch_output(at, |progress| progress.reads_other_cluster = true);
        }
        harness
    };
    assert!(moved(&[2]).until_reason(Reason::UpgradeFailed).contains("another Kafka cluster"));
    assert!(is_promoted(moved(&[1, 2])));
    for (output, expected) in [("out", true), ("other", false)] {
        let mut harness = moved(&[2]);
        let outputs = ["out", "other"].map(|name| json!({"name": name, "sql": "SELECT 2", "sink": {"console": {}}}));
        harness.edit(json!({"outputs": outputs, "seek": {"request": "r1", "to": "earliest", "outputs": [output]}}));
        assert_eq!(is_promoted(harness), expected);
    }
}
