//! Shares partitions out evenly, and moves as few as it can.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use lockstep_crds::contract::PartitionSet;
use lockstep_protocol::Partition;

use super::liveness::WorkerHealth;

/// Who reads the share of a worker that is not up yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum UnstartedShare {
    /// Another worker reads it.
    Reassign,
    /// Nobody reads it. That spares a candidate from catching up twice.
    LeaveUnassigned,
}

/// The partitions of each worker, given those that it has. Workers from `size` up are on their way out.
///
/// Shares are worked out for all the workers that are expected, not only those that are up. So when several start
/// one after another, each takes its final share, and no partition moves twice.
pub(super) fn place(
    partitions: &PartitionSet,
    before: &BTreeMap<u32, PartitionSet>,
    size: u32,
    health: impl Fn(u32) -> WorkerHealth,
    unstarted_share: UnstartedShare,
) -> BTreeMap<u32, PartitionSet> {
    let up: Vec<u32> = (0..size).filter(|&ordinal| health(ordinal) == WorkerHealth::Up).collect();
    let keeps = |ordinal: u32| {
        up.is_empty() || (ordinal < size && matches!(health(ordinal), WorkerHealth::Up | WorkerHealth::Unresponsive))
    };
    let mut free: BTreeSet<Partition> = partitions.iter().collect();
    let mut held: BTreeMap<u32, Vec<Partition>> = BTreeMap::new();
    for (&ordinal, had) in before {
        if !keeps(ordinal) {
            continue;
        }
        for partition in had.iter() {
            if free.remove(&partition) {
                held.entry(ordinal).or_default().push(partition);
            }
        }
    }
    let load = |held: &BTreeMap<u32, Vec<Partition>>, ordinal: u32| held.get(&ordinal).map_or(0, Vec::len);

    // The shares that are one larger go to those who have most, which saves a move each.
    let mut members: Vec<u32> = (0..size).filter(|&ordinal| health(ordinal) != WorkerHealth::Down).collect();
    members.sort_by_key(|&ordinal| (Reverse(load(&held, ordinal)), ordinal));
    let total = partitions.len();
    let count = members.len();
    let shares: BTreeMap<u32, usize> = (members.iter().enumerate())
        .map(|(rank, &ordinal)| (ordinal, total / count + usize::from(rank < total % count)))
        .collect();

    for &taker in &up {
        while load(&held, taker) < shares[&taker] {
            if free.is_empty() {
                let excess = |ordinal: &u32| load(&held, *ordinal).saturating_sub(shares[ordinal]);
                let giver = members.iter().copied().filter(|ordinal| excess(ordinal) > 0).max_by_key(excess);
                if let Some(partition) = giver.and_then(|giver| held.get_mut(&giver)?.pop()) {
                    free.insert(partition);
                }
            }
            let Some(partition) = free.pop_first() else { break };
            held.entry(taker).or_default().push(partition);
        }
    }
    if unstarted_share == UnstartedShare::Reassign {
        let mut lightest: BinaryHeap<_> = up.iter().map(|&ordinal| Reverse((load(&held, ordinal), ordinal))).collect();
        for partition in free {
            let Some(Reverse((load, ordinal))) = lightest.pop() else { break };
            held.entry(ordinal).or_default().push(partition);
            lightest.push(Reverse((load + 1, ordinal)));
        }
    }
    held.retain(|_, partitions| !partitions.is_empty());
    held.into_iter().map(|(ordinal, partitions)| (ordinal, partitions.into_iter().collect())).collect()
}
