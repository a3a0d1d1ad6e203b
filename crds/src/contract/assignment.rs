use std::collections::{BTreeMap, BTreeSet};

use lockstep_protocol::{Epoch, Partition, Role, StageAssignment};
use serde::{Deserialize, Serialize};

use super::state_placement;
use crate::spec::Seek;

/// Which worker has which partitions, and whether it is active or on trial.
///
/// A worker goes on with a partition that it loses until the next worker's claim stops it, so no partition waits for a pod.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Assignment {
    /// Higher in each assignment than in the one before.
    pub epoch: Epoch,
    pub active: WorkerSet,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub candidate: Option<WorkerSet>,
    /// Set beside a candidate while the active revision has yet to claim every partition.
    #[serde(rename = "isHandingOver", default, skip_serializing_if = "std::ops::Not::not")]
    pub active_has_unclaimed: bool,
    /// The spec's seek request, which makes no new revision.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seek: Option<Seek>,
    /// Set until every worker has accepted the request, so that either all positions move or none does.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub seek_is_held: bool,
    /// Whether `upgrade.state` is `Rebuild`. That setting makes no new revision either.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rebuilds_state: bool,
    /// The [prefixes](crate::names::aggregation) of the outputs that only revisions had which are no longer stored. The
    /// active revision removes their internal topics, unless they have been claimed at a later epoch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unused_prefixes: Vec<String>,
}

/// The workers of one revision.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerSet {
    pub revision: u32,
    /// The outputs whose ledgers may be claimed. An output is added once a worker has reported the highest epoch in its
    /// ledger and the assignment's epoch is above that. So one sink that is down does not hold the others back.
    #[serde(rename = "cleared")]
    pub claimable_outputs: BTreeSet<String>,
    /// The partitions of each worker, by the ordinal of its pod.
    pub workers: BTreeMap<u32, PartitionSet>,
}

/// Partitions, by topic.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PartitionSet(pub BTreeMap<String, BTreeSet<i32>>);

impl PartitionSet {
    pub fn iter(&self) -> impl Iterator<Item = Partition> + '_ {
        self.0.iter().flat_map(|(topic, indexes)| indexes.iter().map(move |&index| Partition::new(topic, index)))
    }

    pub fn contains(&self, partition: &Partition) -> bool {
        self.0.get(&partition.topic).is_some_and(|indexes| indexes.contains(&partition.index))
    }

    pub fn len(&self) -> usize {
        self.0.values().map(BTreeSet::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl FromIterator<Partition> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = Partition>>(partitions: I) -> Self {
        let mut set = Self::default();
        for partition in partitions {
            set.0.entry(partition.topic).or_default().insert(partition.index);
        }
        set
    }
}

impl Assignment {
    /// The assignment of a later stage of an output, which reads these partitions of an internal topic. They are spread
    /// evenly over the revision's workers that have source partitions, so state follows a resize or a failover.
    pub fn for_later_stage(
        &self,
        revision: u32,
        ordinal: u32,
        output: &str,
        mut partitions: BTreeSet<Partition>,
    ) -> StageAssignment {
        let stage = self.for_first_stage(revision, ordinal, output);
        let worker_sets =
            std::iter::once(&self.active).chain(&self.candidate).filter(|worker_set| worker_set.revision == revision);
        let mut workers = BTreeSet::new();
        for (&worker, sources) in worker_sets.flat_map(|worker_set| &worker_set.workers) {
            if !sources.is_empty() {
                workers.insert(worker);
            }
        }
        let count = partitions.iter().map(|partition| partition.index.unsigned_abs() + 1).max().unwrap_or(0);
        let own = BTreeSet::from_iter(state_placement::place(count, &workers).remove(&ordinal).unwrap_or_default());
        // The first stage has no partition until the output may be claimed.
        let is_claimable = !stage.partitions.is_empty();
        partitions.retain(|partition| is_claimable && own.contains(&partition.index.unsigned_abs()));
        StageAssignment { partitions, ..stage }
    }

    /// One worker's assignment for the stage of an output that reads the source.
    pub fn for_first_stage(&self, revision: u32, ordinal: u32, output: &str) -> StageAssignment {
        let (role, worker_set) = match &self.candidate {
            Some(worker_set) if worker_set.revision == revision => {
                (Role::Candidate { active: self.active.revision }, Some(worker_set))
            }
            _ if self.active.revision == revision => (Role::Active, Some(&self.active)),
            _ => (Role::Retired, None),
        };
        let partitions = worker_set
            .filter(|worker_set| worker_set.claimable_outputs.contains(output))
            .and_then(|worker_set| worker_set.workers.get(&ordinal));
        StageAssignment {
            epoch: self.epoch,
            role,
            partitions: partitions.iter().flat_map(|set| set.iter()).collect(),
            active_has_unclaimed: self.active_has_unclaimed,
            seek: self.seek.as_ref().and_then(|seek| seek.request_for(output)),
            // A candidate only takes note of a request, so it has nothing to wait for.
            seek_is_held: self.seek_is_held && !matches!(role, Role::Candidate { .. }),
        }
    }
}
