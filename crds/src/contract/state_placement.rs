//! Which worker has which partitions of an output's state.
//!
//! Every worker works that out for itself, from the ordinals of the workers alone. The operator knows nothing of stages.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

/// The indexes of the partitions of each of the workers, whose counts differ by at most one.
///
/// The partitions are dealt out as if the workers had come one by one, and those that are missing had then failed. So a
/// resize or a failover moves only the share of the worker that comes or goes. While another worker is missing, the share
/// that it would have may be dealt out anew as well.
pub(super) fn place(partitions: u32, workers: &BTreeSet<u32>) -> BTreeMap<u32, Vec<u32>> {
    let Some(&highest) = workers.last() else { return BTreeMap::new() };
    let mut placed: BTreeMap<u32, Vec<u32>> = workers.iter().map(|&ordinal| (ordinal, Vec::new())).collect();
    let mut orphans = Vec::new();
    // A worker that comes after the first `partitions` would take nothing.
    for (ordinal, share) in (0..).zip(place_without_gaps(partitions, highest.saturating_add(1).min(partitions))) {
        match placed.get_mut(&ordinal) {
            Some(own) => *own = share,
            None => orphans.extend(share),
        }
    }
    let mut lightest: BinaryHeap<_> = placed.iter().map(|(&ordinal, own)| Reverse((own.len(), ordinal))).collect();
    for partition in orphans {
        let Some(Reverse((count, ordinal))) = lightest.pop() else { break };
        placed.entry(ordinal).or_default().push(partition);
        lightest.push(Reverse((count + 1, ordinal)));
    }
    placed
}

/// The first worker has everything, and each further one takes its share from those that have most.
fn place_without_gaps(partitions: u32, workers: u32) -> Vec<Vec<u32>> {
    let mut shares = vec![Vec::from_iter(0..partitions)];
    let mut heaviest = BinaryHeap::from([(shares[0].len(), 0)]);
    for count in 2..=workers {
        let mut taken = Vec::new();
        for _ in 0..partitions / count {
            let Some((_, giver)) = heaviest.pop() else { break };
            taken.extend(shares[giver].pop());
            heaviest.push((shares[giver].len(), giver));
        }
        heaviest.push((taken.len(), shares.len()));
        shares.push(taken);
    }
    shares
}
