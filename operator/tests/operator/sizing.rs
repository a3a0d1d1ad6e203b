use std::collections::BTreeMap;

use lockstep_operator::object::Kind;
use lockstep_operator::plan::Probe;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use crate::harness::Harness;

fn owners(harness: &Harness) -> BTreeMap<i32, u32> {
    harness
        .shares()
        .into_iter()
        .flat_map(|(ordinal, share)| share.into_iter().map(move |index| (index, ordinal)))
        .collect()
}

#[test]
fn seven_partitions_at_three_a_worker_give_three_workers() {
    let harness = Harness::running(7);
    assert_eq!(harness.shares().values().map(Vec::len).collect::<Vec<_>>(), [3, 2, 2]);
    let status = &harness.status;
    assert_eq!((status.replicas, status.ready_replicas, status.partitions, status.lag), (3, 3, 7, Some(21)));
    assert_eq!(status.outputs[0].committed[0].partition, 6, "the most lagging comes first");
}

#[test]
fn there_are_never_more_workers_than_partitions_or_the_maximum() {
    let mut harness = Harness::running(4);
    for (least, most, expected) in [(9, 64, 4), (9, 3, 3), (1, 1, 1)] {
        harness.edit(json!({"workers": {"minReplicas": least, "maxReplicas": most}}));
        harness.settle();
        harness.tick();
        assert_eq!((harness.names(Kind::Pod).len(), harness.active()), (expected, 1));
    }
}

#[test]
fn added_partitions_move_no_old_one_and_restart_no_worker() {
    let mut harness = Harness::running(3);
    harness.workers.partitions = 9;
    harness.ticks(2);
    harness.settle();
    assert_eq!(harness.shares()[&0], [0, 1, 2]);
    assert_eq!((harness.shares().len(), harness.workers.pods_made), (3, 3));
}

#[test]
fn a_worker_that_does_not_answer_is_given_nothing() {
    let mut harness = Harness::running(3);
    harness.workers.probe_overrides.insert("p-r1-1".into(), Probe::Pending);
    harness.workers.partitions = 6;
    harness.ticks(5);
    assert_eq!(harness.shares(), [(0, (0..6).collect())].into());
}

#[test]
fn a_spare_worker_stays_until_its_partitions_are_claimed() {
    let mut harness = Harness::running(6);
    harness.workers.patch_partitions(1, |at| {
        if at.partition.index >= 3 {
            at.claimed = None;
        }
    });
    harness.edit(json!({"workers": {"maxReplicas": 1}}));
    harness.ticks(30);
    assert_eq!((harness.shares().len(), harness.names(Kind::Pod).len()), (1, 2));
    harness.workers.stop_patching(1);
    harness.ticks(3);
    assert_eq!(harness.names(Kind::Pod), ["p-r1-0"]);
    assert!(!harness.names(Kind::ConfigMap).contains(&"p-r1-1-report"));
}

#[test]
fn while_kafka_cannot_be_looked_up_the_size_holds_lag_is_unknown_and_nothing_is_promoted() {
    let mut harness = Harness::running(7);
    let shares = harness.shares();
    for revision in [1, 2] {
        harness.workers.patch_reports(revision, |_, report| {
            report.discovered = None;
            for at in &mut report.outputs[0].progress.partitions {
                at.lag = None;
            }
        });
    }
    harness.edit_sql("SELECT 2");
    harness.ticks(60);
    assert_eq!((harness.shares(), harness.active(), harness.status.lag), (shares, 1, None));
    assert_eq!(harness.status.candidate.unwrap().behind, None);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The new workers start one at a time, which is when a partition could move twice.
    #[test]
    fn a_resize_is_even_and_moves_only_what_it_must(partitions in 8..40_usize, from in 1..8_usize, to in 1..8_usize) {
        let mut harness = Harness::new(partitions as i32);
        harness.edit(json!({"workers": {"minReplicas": from, "maxReplicas": from}}));
        harness.settle();
        let mut loads: Vec<usize> = harness.shares().values().take(to).map(Vec::len).collect();
        loads.sort_unstable_by(|a, b| b.cmp(a));
        let share = |rank: usize| partitions / to + usize::from(rank < partitions % to);
        let may_stay: usize = loads.iter().enumerate().map(|(rank, &load)| load.min(share(rank))).sum();

        harness.workers.probe_overrides = (from..to).map(|ordinal| (format!("p-r1-{ordinal}"), Probe::Pending)).collect();
        harness.edit(json!({"workers": {"minReplicas": to, "maxReplicas": to}}));
        let mut moves = 0;
        for _ in 0..12 {
            let before = owners(&harness);
            harness.tick();
            harness.workers.probe_overrides.pop_last();
            let after = owners(&harness);
            prop_assert_eq!(after.len(), partitions);
            moves += after.iter().filter(|(index, owner)| before[index] != **owner).count();
        }
        prop_assert_eq!(moves, partitions - may_stay);
        prop_assert_eq!(harness.shares().len(), to);
        prop_assert!(harness.shares().values().all(|share| share.len() - partitions / to <= 1));
    }
}
