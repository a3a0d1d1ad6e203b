//! What survives the operator.

use std::collections::BTreeMap;

use lockstep_crds::contract::{Assignment, Document, PartitionSet, WorkerSet};
use lockstep_crds::spec::Seek;
use lockstep_protocol::Epoch;
use serde::{Deserialize, Serialize};

use super::{RevisionTemplate, SeekVerdict, Settings};

/// How many revisions are kept, besides any older one that still runs.
pub const KEPT_REVISIONS: u32 = 10;

/// Every decision about one pipeline. It is stored with its [`Assignment`] in one conditional write, so a decision
/// is never recorded without being published, and one that was made from an old copy is never recorded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct State {
    pub epoch: Epoch,
    /// The generation of the last valid spec.
    pub generation: i64,
    /// What that spec asked for. It stays in force under an invalid edit.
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

/// What a revision needs from Kubernetes.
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

    pub fn partition_count(&self) -> usize {
        self.partitions.as_ref().map_or(0, PartitionSet::len)
    }

    /// How many workers it should have. The size holds while the partitions are unknown.
    pub fn desired_size(&self, settings: &Settings) -> u32 {
        self.partitions.as_ref().map_or(self.size, |partitions| settings.workers_for(partitions.len()))
    }

    /// Whether every partition has a worker, and every output may be claimed.
    pub fn is_fully_assigned(&self) -> bool {
        let assigned: usize = self.worker_set.workers.values().map(PartitionSet::len).sum();
        self.partitions.as_ref().is_some_and(|partitions| partitions.len() == assigned)
            && (assigned == 0 || self.template.outputs.iter().all(|output| self.worker_set.cleared.contains(output)))
    }
}

impl State {
    /// What the workers are told.
    pub fn assignment(&self) -> Assignment {
        let shows_seek = matches!(self.seek_verdict, SeekVerdict::Pending | SeekVerdict::Accepted);
        Assignment {
            epoch: self.epoch,
            active: self.active.as_ref().map(|revision| revision.worker_set.clone()).unwrap_or_default(),
            candidate: self.candidate.as_ref().map(|revision| revision.worker_set.clone()),
            is_handing_over: self.candidate.is_some()
                && self.active.as_ref().is_some_and(|active| active.phase < RevisionPhase::Established),
            seek: self.settings.seek.clone().filter(|_| shows_seek),
            seek_is_held: self.held_seek().is_some(),
        }
    }

    /// The seek request that the workers have yet to judge.
    pub fn held_seek(&self) -> Option<&Seek> {
        self.settings.seek.as_ref().filter(|_| self.seek_verdict == SeekVerdict::Pending)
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
        revision <= self.last_revision
            && !self.retiring.contains_key(&revision)
            && self.revisions().all(|each| each.number() != revision)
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
