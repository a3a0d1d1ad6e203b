use std::collections::BTreeMap;

use lockstep_operator::object::Kind;
use lockstep_operator::plan::Probe;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use crate::bench::Bench;

fn owners(bench: &Bench) -> BTreeMap<i32, u32> {
    bench
        .shares()
        .into_iter()
        .flat_map(|(ordinal, share)| share.into_iter().map(move |index| (index, ordinal)))
        .collect()
}

#[test]
fn seven_partitions_at_three_a_worker_give_three_workers() {
    let bench = Bench::running(7);
    assert_eq!(bench.shares().values().map(Vec::len).collect::<Vec<_>>(), [3, 2, 2]);
    let status = &bench.status;
    assert_eq!((status.replicas, status.ready_replicas, status.partitions, status.lag), (3, 3, 7, Some(21)));
    assert_eq!(status.outputs[0].committed[0].partition, 6, "the most lagging comes first");
}

#[test]
fn there_are_never_more_workers_than_partitions_or_the_maximum() {
    let mut bench = Bench::running(4);
    for (least, most, expected) in [(9, 64, 4), (9, 3, 3), (1, 1, 1)] {
        bench.edit(json!({"workers": {"minReplicas": least, "maxReplicas": most}}));
        bench.settle();
        bench.tick();
        assert_eq!((bench.names(Kind::Pod).len(), bench.active()), (expected, 1));
    }
}

#[test]
fn added_partitions_move_no_old_one_and_restart_no_worker() {
    let mut bench = Bench::running(3);
    bench.workers.partitions = 9;
    bench.ticks(2);
    bench.settle();
    assert_eq!(bench.shares()[&0], [0, 1, 2]);
    assert_eq!((bench.shares().len(), bench.workers.pods_made), (3, 3));
}

#[test]
fn a_worker_that_does_not_answer_is_given_nothing() {
    let mut bench = Bench::running(3);
    bench.workers.ailing.insert("p-r1-1".into(), Probe::Pending);
    bench.workers.partitions = 6;
    bench.ticks(5);
    assert_eq!(bench.shares(), [(0, (0..6).collect())].into());
}

#[test]
fn a_spare_worker_stays_until_its_partitions_are_claimed() {
    let mut bench = Bench::running(6);
    bench.workers.partition_quirk(1, |at| at.claimed = at.claimed.filter(|_| at.partition.index < 3));
    bench.edit(json!({"workers": {"maxReplicas": 1}}));
    bench.ticks(30);
    assert_eq!((bench.shares().len(), bench.names(Kind::Pod).len()), (1, 2));
    bench.workers.cure(1);
    bench.ticks(3);
    assert_eq!(bench.names(Kind::Pod), ["p-r1-0"]);
    assert!(!bench.names(Kind::ConfigMap).contains(&"p-r1-1-report"));
}

#[test]
fn while_kafka_cannot_be_looked_up_the_size_holds_lag_is_unknown_and_nothing_is_promoted() {
    let mut bench = Bench::running(7);
    let shares = bench.shares();
    for revision in [1, 2] {
        bench.workers.quirk(revision, |_, report| {
            report.discovered = None;
            report.outputs[0].progress.partitions.iter_mut().for_each(|at| at.lag = None);
        });
    }
    bench.edit_sql("SELECT 2");
    bench.ticks(60);
    assert_eq!((bench.shares(), bench.active(), bench.status.lag), (shares, 1, None));
    assert_eq!(bench.status.candidate.unwrap().behind, None);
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
        let mut bench = Bench::new(partitions as i32);
        bench.edit(json!({"workers": {"minReplicas": from, "maxReplicas": from}}));
        bench.settle();
        let mut loads: Vec<usize> = bench.shares().values().take(to).map(Vec::len).collect();
        loads.sort_unstable_by(|a, b| b.cmp(a));
        let share = |rank: usize| partitions / to + usize::from(rank < partitions % to);
        let may_stay: usize = loads.iter().enumerate().map(|(rank, &load)| load.min(share(rank))).sum();

        bench.workers.ailing = (from..to).map(|ordinal| (format!("p-r1-{ordinal}"), Probe::Pending)).collect();
        bench.edit(json!({"workers": {"minReplicas": to, "maxReplicas": to}}));
        let mut moves = 0;
        for _ in 0..12 {
            let before = owners(&bench);
            bench.tick();
            bench.workers.ailing.pop_last();
            let after = owners(&bench);
            prop_assert_eq!(after.len(), partitions);
            moves += after.iter().filter(|(index, owner)| before[index] != **owner).count();
        }
        prop_assert_eq!(moves, partitions - may_stay);
        prop_assert_eq!(bench.shares().len(), to);
        prop_assert!(bench.shares().values().all(|share| share.len() - partitions / to <= 1));
    }
}
