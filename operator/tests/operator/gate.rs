use lockstep_operator::plan::{Probe, Reason};
use lockstep_protocol::{BadRecordCounts, ClaimedPosition, Epoch, OffsetRange, ProblemKind, Progress};
use serde_json::json;

use crate::bench::Bench;
use crate::stand_in::{POSITION, waiting};

/// A pipeline with two workers, whose edit has just been made.
fn upgrading() -> Bench {
    let mut bench = Bench::running(6);
    bench.edit_sql("SELECT 2");
    bench
}

/// One whose candidate is in the middle of its soak.
fn soaking() -> Bench {
    let mut bench = upgrading();
    bench.until(|bench| bench.status.candidate.as_ref().is_some_and(|at| at.message.contains("must stay so")));
    bench.ticks(3);
    bench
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
    };
    progress.partitions.iter_mut().for_each(|at| at.claimed = Some(claimed));
}

fn is_promoted(mut bench: Bench) -> bool {
    bench.until(|bench| bench.state().candidate.is_none());
    bench.active() == 2
}

#[test]
fn one_partition_that_is_behind_holds_the_candidate_until_the_timeout() {
    let mut bench = upgrading();
    bench.workers.partition_quirk(2, |at| (at.caught_up, at.lag) = (at.partition.index != 4, Some(20)));
    bench.ticks(100);
    assert_eq!(bench.status.candidate.as_ref().unwrap().behind, Some(120));
    assert!(bench.until_reason(Reason::UpgradeFailed).contains("no closer to catching up for 2m"));
}

#[test]
fn a_long_rebuild_that_keeps_coming_closer_does_not_time_out() {
    let (mut bench, mut lag) = (upgrading(), 700_u64);
    bench.workers.output_quirk(2, move |progress| {
        lag = lag.saturating_sub(1);
        progress.partitions.iter_mut().for_each(|at| (at.caught_up, at.lag) = (lag == 0, Some(lag)));
    });
    assert!(bench.until(|bench| bench.active() == 2) > 300);
}

#[test]
fn an_outage_only_restarts_the_soak() {
    let mut bench = soaking();
    bench.workers.problem(2, ProblemKind::Outage, "the database is down");
    bench.tick();
    assert!(bench.status.candidate.as_ref().unwrap().message.contains("the database is down"));
    bench.workers.cure(2);
    assert_eq!(bench.until(|bench| bench.active() == 2), 7);
}

#[test]
fn a_lapse_between_two_reports_restarts_the_soak() {
    let mut bench = soaking();
    bench.workers.output_quirk(2, |progress| progress.lapses = 1);
    assert_eq!(bench.until(|bench| bench.active() == 2), 7);
}

#[test]
fn a_candidate_that_keeps_lapsing_is_removed_in_the_end() {
    let (mut bench, mut reports) = (upgrading(), 0);
    bench.workers.output_quirk(2, move |progress| {
        reports += 1;
        progress.lapses = reports / 6;
    });
    assert!(bench.until_reason(Reason::UpgradeFailed).contains("keeps falling behind"));
}

#[test]
fn a_report_counts_only_while_the_same_process_answers() {
    for probe in [Probe::Answered("another boot".into()), Probe::Silent, Probe::Unreachable] {
        let mut bench = soaking();
        bench.workers.ailing.insert("p-r2-1".into(), probe);
        assert!(!is_promoted(bench));
    }
}

#[test]
fn a_good_report_that_its_worker_could_not_take_back_promotes_nothing() {
    let mut bench = soaking();
    bench.workers.cut_off.push("p-r2-1".into());
    bench.ticks(20);
    assert_eq!(bench.active(), 1);
    bench.workers.cut_off.clear();
    assert!(is_promoted(bench));
}

#[test]
fn a_report_for_an_earlier_epoch_promotes_nothing() {
    let mut bench = soaking();
    bench.workers.output_quirk(2, |progress| progress.epoch = Epoch(progress.epoch.0 - 1));
    assert!(!is_promoted(bench));
}

#[test]
fn a_candidate_that_keeps_crashing_fails_without_waiting_for_the_timeout() {
    let mut bench = upgrading();
    bench.workers.statuses.insert("p-r2-0".into(), waiting("CrashLoopBackOff", 3));
    bench.ticks(4);
    assert!(bench.state().refusal.unwrap().cause.contains("OOMKilled"));
}

#[test]
fn a_shadow_that_stops_fails_even_where_the_active_revision_has() {
    let mut bench = upgrading();
    for revision in [1, 2] {
        bench.workers.partition_quirk(revision, |at| at.stopped_at = Some(7));
    }
    assert!(bench.until_reason(Reason::UpgradeFailed).contains("stopped at offset 7"));
}

#[test]
fn a_new_target_may_stop_only_where_the_active_revision_has() {
    let stopping_at = |offset| {
        let mut bench = upgrading();
        bench.workers.output_quirk(2, move |progress| {
            rebuilding(progress, 10, 0);
            let third = progress.partitions.iter_mut().filter(|at| at.partition.index == 3);
            third.for_each(|at| (at.stopped_at, at.caught_up) = (Some(offset), false));
        });
        bench
    };
    let mut passed = stopping_at(POSITION - 1);
    passed.ticks(6);
    assert!(passed.state().refusal.is_some());

    let mut ahead = stopping_at(POSITION);
    ahead.ticks(30);
    assert!(ahead.state().candidate.is_some(), "the active revision has yet to meet the record");
    ahead.workers.partition_quirk(1, |at| at.stopped_at = (at.partition.index == 3).then_some(POSITION));
    assert!(is_promoted(ahead));
}

#[test]
fn a_shadows_share_of_bad_records_is_held_against_the_active_revisions() {
    let with = |records, bad, active_bad| {
        let mut bench = upgrading();
        bench
            .workers
            .output_quirk(2, move |progress| progress.comparison = Some(BadRecordCounts { records, bad, active_bad }));
        bench
    };
    assert!(is_promoted(with(1000, 310, 300)));
    assert!(!is_promoted(with(1000, 311, 300)));

    let (mut many, mut few) = (with(500, 250, 0), with(10, 5, 0));
    many.ticks(5);
    few.ticks(5);
    assert!(many.state().refusal.unwrap().cause.contains("500 of 1000 records were bad (50.0%)"));
    assert!(few.state().candidate.is_some(), "a few records are judged only at promotion");
    assert!(!is_promoted(few));
}

#[test]
fn a_new_targets_share_of_bad_records_is_held_against_the_active_revisions() {
    for (bad, expected) in [(1050, true), (1200, false)] {
        let mut bench = upgrading();
        bench.workers.partition_quirk(1, |at| at.claimed.iter_mut().for_each(|claimed| claimed.bad_records = 1000));
        // The bad records all come first, which must not fail the rebuild early.
        bench.workers.output_quirk(2, |progress| {
            rebuilding(progress, 1000, 1000);
            progress.partitions.iter_mut().for_each(|at| at.caught_up = false);
        });
        bench.ticks(10);
        bench.workers.output_quirk(2, move |progress| rebuilding(progress, 10_000, bad));
        assert_eq!(is_promoted(bench), expected);
    }
}

#[test]
fn a_source_on_another_cluster_needs_a_seek_unless_the_active_revision_is_there_too() {
    let moved = |revisions: &[u32]| {
        let mut bench = upgrading();
        revisions.iter().for_each(|&at| bench.workers.output_quirk(at, |progress| progress.reads_other_cluster = true));
        bench
    };
    assert!(moved(&[2]).until_reason(Reason::UpgradeFailed).contains("another Kafka cluster"));
    assert!(is_promoted(moved(&[1, 2])));
    for (output, expected) in [("out", true), ("other", false)] {
        let mut bench = moved(&[2]);
        let outputs = ["out", "other"].map(|name| json!({"name": name, "sql": "SELECT 2", "sink": {"console": {}}}));
        bench.edit(json!({"outputs": outputs, "seek": {"request": "r1", "to": "earliest", "outputs": [output]}}));
        assert_eq!(is_promoted(bench), expected);
    }
}
