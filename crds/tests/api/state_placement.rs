//! The partitions of a later stage are spread evenly, and few of them move.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_crds::contract::{Assignment, PartitionSet, WorkerSet};
use lockstep_protocol::Partition;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Each of the workers has one source partition.
fn assignment(workers: &BTreeSet<u32>) -> Assignment {
    let source = |&ordinal: &u32| (ordinal, PartitionSet::from_iter([Partition::new("source", ordinal as i32)]));
    let active = WorkerSet {
        revision: 1,
        claimable_outputs: ["out".to_owned()].into(),
        workers: workers.iter().map(source).collect(),
    };
    Assignment { active, ..Assignment::default() }
}

fn state(count: usize) -> BTreeSet<Partition> {
    (0..count as i32).map(|index| Partition::new("state", index)).collect()
}

/// The worker of each partition, after a check that it has exactly one, and that the shares are even.
fn owners(partitions: usize, workers: &BTreeSet<u32>) -> BTreeMap<i32, u32> {
    let assignment = assignment(workers);
    let mut owners = BTreeMap::new();
    for &worker in workers {
        let own = assignment.for_later_stage(1, worker, "out", state(partitions)).partitions;
        assert!((partitions / workers.len()..=partitions.div_ceil(workers.len())).contains(&own.len()));
        for partition in own {
            assert_eq!(owners.insert(partition.index, worker), None);
        }
    }
    assert_eq!(owners.len(), partitions);
    owners
}

/// How many partitions differ with and without one of the workers, beyond those that are its own.
fn needless_moves(partitions: usize, workers: &BTreeSet<u32>, one: u32) -> usize {
    let with = owners(partitions, workers);
    let without = owners(partitions, &(workers - &[one].into()));
    with.iter().filter(|&(partition, &owner)| owner != one && without[partition] != owner).count()
}

#[test]
fn a_worker_has_no_state_without_source_partitions_or_before_it_may_claim() {
    let mut assignment = assignment(&[0, 1, u32::MAX].into());
    assignment.active.workers.insert(1, PartitionSet::default());
    let count =
        |revision, ordinal, output| assignment.for_later_stage(revision, ordinal, output, state(8)).partitions.len();
    assert_eq!([0, 1, 2, u32::MAX].map(|ordinal| count(1, ordinal, "out")), [4, 0, 0, 4]);
    assert_eq!([count(1, 0, "other"), count(2, 0, "out")], [0, 0]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_resize_or_a_failover_moves_only_one_workers_state(partitions in 1..300usize, size in 2..24u32, draw: u32) {
        let workers = (0..size).collect();
        prop_assert_eq!(needless_moves(partitions, &workers, size - 1), 0);
        prop_assert_eq!(needless_moves(partitions, &workers, draw % size), 0);
    }

    #[test]
    fn while_workers_are_missing_at_most_their_state_moves_besides(
        partitions in 1..300usize,
        workers in prop::collection::btree_set(0..16u32, 2..16),
        draw: usize,
    ) {
        let one = *workers.iter().nth(draw % workers.len()).unwrap();
        let size = *workers.last().unwrap() as usize + 1;
        let size_without = *(&workers - &[one].into()).last().unwrap() as usize + 1;
        let shares_of_missing = (size - workers.len()) * partitions.div_ceil(size_without);
        prop_assert!(needless_moves(partitions, &workers, one) <= shares_of_missing);
    }
}
