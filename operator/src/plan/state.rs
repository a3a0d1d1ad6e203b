//! The state that the operator stores for each pipeline. The `serde` renames keep the names that `state.json` has.

use std::collections::BTreeMap;

use lockstep_crds::contract::{Assignment, Document, PartitionSet, WorkerSet};
use lockstep_crds::spec::Seek;
use lockstep_protocol::Epoch;
use serde::{Deserialize, Serialize};

use super::{RevisionTemplate, SeekVerdict, Settings, WorkerId};

/// How many revisions are kept, besides any older one that still runs.
pub const KEPT_REVISIONS: u32 = 10;
/// How many former revisions may wait at once for a successor to claim.
pub(super) const MAX_RETIRING: usize = 2;

/// Every decision about one pipeline. It is stored with its [`Assignment`] in one conditional write, so a decision
/// is never recorded without being published, and one that was made from an old copy is never recorded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct State {
    pub epoch: Epoch,
    /// The generation of the last valid spec.
    pub generation: i64,
    /// The revision template of that spec. It stays in force under an invalid edit.
    #[serde(rename = "content")]
    pub template: RevisionTemplate,
    pub settings: Settings,
    /// The verdict on the seek request in those settings.
    pub seek_verdict: SeekVerdict,
    /// The highest number that a revision has had. Numbers are never used again.
    pub last_revision: u32,
    pub active: Option<RevisionState>,
    pub candidate: Option<RevisionState>,
    /// The sizes of former active revisions, which write until their partitions are claimed.
    pub retiring: BTreeMap<u32, u32>,
    /// Why the spec's revision was removed. While this is set, it is not tried again.
    #[serde(rename = "refusal")]
    pub failed_upgrade: Option<FailedUpgrade>,
    /// Who took the ledger over. While this is set, nothing runs.
    pub superseded: Option<String>,
    /// As in the [`Assignment`], oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unused_prefixes: Vec<String>,
}

impl Document for State {
    const KEY: &str = "state.json";
}

/// One revision and its workers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct RevisionState {
    #[serde(rename = "content")]
    pub template: RevisionTemplate,
    /// Its part of the assignment.
    #[serde(rename = "crew")]
    pub worker_set: WorkerSet,
    /// The partitions that its workers have found; absent until one has looked.
    pub partitions: Option<PartitionSet>,
    /// How many workers it has, with those that are still handing their partitions over.
    pub size: u32,
    /// Whether its pods should exist.
    pub running: bool,
    #[serde(rename = "tenure")]
    pub phase: RevisionPhase,
}

/// How far a revision has come with its ledgers. It only goes forward, unless a seek reopens a completed run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RevisionPhase {
    /// No assignment has let it claim, so it is known to have written nothing.
    #[default]
    #[serde(rename = "Untried")]
    Unassigned,
    /// It may have claimed.
    Assigned,
    /// It has been seen to hold every partition, as the active revision.
    Established,
    /// It is a bounded run that has reached its end.
    Completed,
}

/// A candidate that failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailedUpgrade {
    pub revision: u32,
    pub cause: String,
}

/// The number of reports and of pods that a revision needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scale {
    /// How many workers have a report.
    pub size: u32,
    /// How many pods run.
    pub replicas: u32,
}

impl RevisionState {
    pub fn new(revision: u32, template: RevisionTemplate, size: u32) -> Self {
        Self { template, worker_set: WorkerSet { revision, ..WorkerSet::default() }, size, ..Self::default() }
    }

    pub fn number(&self) -> u32 {
        self.worker_set.revision
    }

    pub fn worker(&self, ordinal: u32) -> WorkerId {
        WorkerId { revision: self.number(), ordinal }
    }

    /// How many of its partitions have a worker.
    pub fn assigned_count(&self) -> usize {
        self.worker_set.workers.values().map(PartitionSet::len).sum()
    }

    /// Whether its assignment lets any worker claim anything.
    pub fn may_claim(&self) -> bool {
        !self.worker_set.workers.is_empty() && !self.worker_set.claimable_outputs.is_empty()
    }

    pub fn partition_count(&self) -> usize {
        self.partitions.as_ref().map_or(0, PartitionSet::len)
    }

    /// How many workers it should have. The size holds while the partitions are unknown.
    pub fn desired_size(&self, settings: &Settings) -> u32 {
        self.partitions.as_ref().map_or(self.size, |partitions| settings.workers_for(partitions.len()))
    }

    /// Whether every partition has a worker, and every output may be claimed.
    pub fn is_fully_assigned(&self) -> bool {
        let assigned = self.assigned_count();
        self.partitions.as_ref().is_some_and(|partitions| partitions.len() == assigned)
            && (assigned == 0
                || self.template.outputs.iter().all(|output| self.worker_set.claimable_outputs.contains(output)))
    }
}

impl State {
    /// The part of the state that is published to the workers.
    pub fn assignment(&self) -> Assignment {
        let shows_seek = matches!(self.seek_verdict, SeekVerdict::Pending | SeekVerdict::Accepted);
        Assignment {
            epoch: self.epoch,
            active: self.active.as_ref().map(|revision| revision.worker_set.clone()).unwrap_or_default(),
            candidate: self.candidate.as_ref().map(|revision| revision.worker_set.clone()),
            active_has_unclaimed: self.active_has_unclaimed(),
            seek: if shows_seek { self.settings.seek.clone() } else { None },
            seek_is_held: self.held_seek().is_some(),
            rebuilds_state: self.settings.upgrade.rebuilds_state(),
            unused_prefixes: self.unused_prefixes.clone(),
        }
    }

    /// The seek request that the workers have yet to judge.
    pub fn held_seek(&self) -> Option<&Seek> {
        if self.seek_verdict == SeekVerdict::Pending { self.settings.seek.as_ref() } else { None }
    }

    /// The seek request that waits for the candidate to take over.
    pub fn deferred_seek(&self) -> Option<&Seek> {
        if self.seek_verdict == SeekVerdict::Deferred { self.settings.seek.as_ref() } else { None }
    }

    /// Whether no worker may run, because the pipeline is suspended or superseded.
    pub fn is_halted(&self) -> bool {
        self.settings.suspend || self.superseded.is_some()
    }

    pub fn active_number(&self) -> Option<u32> {
        self.active.as_ref().map(RevisionState::number)
    }

    /// The active revision or the candidate, if one has this number.
    pub fn revision(&self, number: u32) -> Option<&RevisionState> {
        self.revisions().find(|revision| revision.number() == number)
    }

    /// Whether a worker belongs to a running revision, and is assigned any partition.
    pub fn has_partitions(&self, worker: WorkerId) -> bool {
        self.revision(worker.revision)
            .is_some_and(|revision| revision.running && revision.worker_set.workers.contains_key(&worker.ordinal))
    }

    /// Whether a candidate runs while the active revision has yet to claim every partition.
    pub(super) fn active_has_unclaimed(&self) -> bool {
        self.candidate.is_some() && self.active.as_ref().is_some_and(|active| active.phase < RevisionPhase::Established)
    }

    /// The active revision and the candidate.
    pub fn revisions(&self) -> impl Iterator<Item = &RevisionState> {
        self.active.iter().chain(&self.candidate)
    }

    /// The revisions that have a StatefulSet.
    pub fn scales(&self) -> BTreeMap<u32, Scale> {
        let retiring = self.retiring.iter().map(|(&revision, &size)| (revision, Scale { size, replicas: size }));
        let scale = |revision: &RevisionState| Scale {
            size: revision.size,
            replicas: if revision.running { revision.size } else { 0 },
        };
        self.revisions().map(|revision| (revision.number(), scale(revision))).chain(retiring).collect()
    }

    /// Whether a revision will never run again. That cannot be undone, so even an old copy of the state is right
    /// when it says so.
    pub fn is_over(&self, revision: u32) -> bool {
        revision <= self.last_revision && !self.retiring.contains_key(&revision) && self.revision(revision).is_none()
    }

    /// Whether a revision is over, and too old to be kept.
    pub fn is_expired(&self, revision: u32) -> bool {
        self.is_over(revision) && self.last_revision - revision >= KEPT_REVISIONS
    }

    /// Makes the next revision, from the spec.
    pub(super) fn next_revision(&mut self, size: u32) -> RevisionState {
        self.last_revision = self.last_revision.saturating_add(1);
        RevisionState::new(self.last_revision, self.template.clone(), size)
    }
}
