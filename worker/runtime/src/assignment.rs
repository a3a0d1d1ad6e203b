//! Tells each stage which partitions it has, in which role, and at which epoch.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_crds::contract::Assignment;
use lockstep_crds::spec::{Output, Seek};
use lockstep_protocol::{Epoch, HighestClaim, Partition, Problem, ProblemKind, Role, StageAssignment};
use tokio::sync::watch;

use crate::status::StageStatus;

/// Where a stage's assignment comes from. Each stage has a clone of its own.
#[derive(Clone)]
pub enum AssignmentFeed {
    Cluster(ClusterAssignment),
    Local(LocalAssignment),
}

/// A pod follows the operator's assignment.
#[derive(Clone)]
pub struct ClusterAssignment {
    pub assignment: watch::Receiver<Assignment>,
    pub revision: u32,
    /// The pod's ordinal in its StatefulSet.
    pub ordinal: u32,
    /// For a worker that starts as a candidate: the outputs of the active revision.
    pub active_outputs: Vec<Output>,
}

/// `lockstep run` assigns itself every partition.
#[derive(Clone)]
pub struct LocalAssignment {
    /// If this is absent, each stage picks an epoch above all in its ledger.
    pub epoch: Option<Epoch>,
    /// Whether the run may take the positions from a pipeline on a cluster.
    pub take_over: bool,
    /// The source offsets at which the run stops, under `--until-caught-up`.
    pub finish: Option<BTreeMap<Partition, i64>>,
    pub seek: Option<Seek>,
    /// True until every output has accepted the seek.
    pub seek_is_held: watch::Receiver<bool>,
}

impl AssignmentFeed {
    /// The assignment now, of a stage whose topics have these partitions.
    pub(crate) fn current(
        &mut self,
        stage: &StageStatus,
        partitions: BTreeSet<Partition>,
    ) -> Result<StageAssignment, Problem> {
        let mut assignment = match self {
            Self::Cluster(cluster) => cluster.current(stage, partitions),
            Self::Local(local) => local.current(stage, partitions)?,
        };
        // A seek names offsets of the source, which only the first stage reads.
        if !stage.is_first() {
            assignment.seek = None;
        }
        Ok(assignment)
    }

    /// The seek with this request, unless a newer assignment has replaced it.
    pub(crate) fn seek(&self, request: &str) -> Option<Seek> {
        let seek = match self {
            Self::Cluster(cluster) => cluster.assignment.borrow().seek.clone(),
            Self::Local(local) => local.seek.clone(),
        };
        seek.filter(|seek| seek.request == request)
    }

    /// The source offsets at which this process stops, whatever the spec says.
    pub(crate) fn finish(&self) -> Option<&BTreeMap<Partition, i64>> {
        match self {
            Self::Cluster(_) => None,
            Self::Local(local) => local.finish.as_ref(),
        }
    }

    /// The outputs of the revision that this one is tried against.
    pub(crate) fn active_outputs(&self) -> &[Output] {
        match self {
            Self::Cluster(cluster) => &cluster.active_outputs,
            Self::Local(_) => &[],
        }
    }

    pub(crate) fn is_local(&self) -> bool {
        matches!(self, Self::Local(_))
    }

    /// Returns when the assignment may have changed.
    pub(crate) async fn changed(&mut self) {
        let changed = match self {
            Self::Cluster(cluster) => cluster.assignment.changed().await,
            Self::Local(local) => local.seek_is_held.changed().await,
        };
        // With its sender gone, the last assignment stands for ever.
        if changed.is_err() {
            std::future::pending().await
        }
    }
}

impl ClusterAssignment {
    fn current(&mut self, stage: &StageStatus, partitions: BTreeSet<Partition>) -> StageAssignment {
        let assignment = self.assignment.borrow_and_update();
        if stage.is_first() {
            assignment.for_first_stage(self.revision, self.ordinal, &stage.output)
        } else {
            assignment.for_later_stage(self.revision, self.ordinal, &stage.output, partitions)
        }
    }
}

impl LocalAssignment {
    fn current(&mut self, stage: &StageStatus, partitions: BTreeSet<Partition>) -> Result<StageAssignment, Problem> {
        if self.epoch.is_none()
            && let Some(highest) = stage.tracker().highest()
        {
            self.epoch = Some(self.epoch_above(&highest)?);
        }
        Ok(StageAssignment {
            epoch: self.epoch.unwrap_or_default(),
            role: Role::Active,
            // Nothing is claimed until the ledger has been read, and so the epoch is known.
            partitions: if self.epoch.is_some() { partitions } else { BTreeSet::new() },
            active_has_unclaimed: false,
            seek: self.seek.as_ref().and_then(|seek| seek.request_for(&stage.output)),
            seek_is_held: *self.seek_is_held.borrow_and_update(),
        })
    }

    fn epoch_above(&self, highest: &HighestClaim) -> Result<Epoch, Problem> {
        if highest.owner.is_resource() && !self.take_over {
            let message = format!(
                "the positions belong to a pipeline on a cluster ({}), which this run would stop; pass --take-over to \
                 do that, or give the manifest another spec.id and target",
                highest.owner
            );
            return Err(Problem::new(ProblemKind::Invalid, message));
        }
        Ok(highest.epoch.next_term())
    }
}
