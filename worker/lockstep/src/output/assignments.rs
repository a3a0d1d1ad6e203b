use std::collections::{BTreeMap, BTreeSet};

use lockstep_crds::contract::Assignment;
use lockstep_crds::spec::{Output, Seek};
use lockstep_protocol::{Epoch, HighestClaim, Partition, Problem, ProblemKind, Role, StageAssignment};
use tokio::sync::watch;

use super::StageStatus;

/// Where a stage's duty comes from.
#[derive(Clone)]
pub enum AssignmentFeed {
    /// From the operator. A candidate also knows the outputs of the active revision.
    Cluster { assignment: watch::Receiver<Assignment>, ordinal: u32, active_outputs: Vec<Output> },
    /// From itself: every partition, at an epoch above all in the ledger, up to `finish` if that is given.
    Local {
        epoch: Option<Epoch>,
        take_over: bool,
        finish: Option<BTreeMap<Partition, i64>>,
        seek: Option<Seek>,
        seek_is_held: watch::Receiver<bool>,
    },
}

impl AssignmentFeed {
    /// The duty now, of a stage whose topics have these partitions.
    pub(super) fn duty(
        &mut self,
        revision: u32,
        status: &StageStatus,
        partitions: BTreeSet<Partition>,
    ) -> Result<StageAssignment, Problem> {
        let mut duty = match self {
            Self::Cluster { assignment, ordinal, .. } if status.is_first => {
                assignment.borrow_and_update().for_first_stage(revision, *ordinal, &status.name)
            }
            Self::Cluster { assignment, ordinal, .. } => {
                assignment.borrow_and_update().for_later_stage(revision, *ordinal, &status.name, partitions)
            }
            Self::Local { epoch, take_over, seek, seek_is_held, .. } => {
                if epoch.is_none() {
                    *epoch = status.tracker().highest().map(|highest| epoch_above(&highest, *take_over)).transpose()?;
                }
                StageAssignment {
                    epoch: epoch.unwrap_or_default(),
                    role: Role::Active,
                    partitions: epoch.map(|_| partitions).unwrap_or_default(),
                    is_handing_over: false,
                    seek: seek.as_ref().and_then(|seek| seek.request_for(&status.name)),
                    seek_is_held: *seek_is_held.borrow_and_update(),
                }
            }
        };
        duty.seek.take_if(|_| !status.is_first);
        Ok(duty)
    }

    /// The seek with this request, unless a newer assignment has replaced it.
    pub(super) fn seek(&self, request: &str) -> Option<Seek> {
        let seek = match self {
            Self::Cluster { assignment, .. } => assignment.borrow().seek.clone(),
            Self::Local { seek, .. } => seek.clone(),
        };
        seek.filter(|seek| seek.request == request)
    }

    /// Returns when the duty may have changed.
    pub(super) async fn changed(&mut self) {
        let changed = match self {
            Self::Cluster { assignment, .. } => assignment.changed().await,
            Self::Local { seek_is_held, .. } => seek_is_held.changed().await,
        };
        if changed.is_err() {
            std::future::pending().await
        }
    }
}

fn epoch_above(highest: &HighestClaim, take_over: bool) -> Result<Epoch, Problem> {
    if highest.owner.is_resource() && !take_over {
        let message = format!(
            "the positions belong to a pipeline on a cluster ({}), which this run would stop; pass --take-over to do \
             that, or give the manifest another spec.id and target",
            highest.owner
        );
        return Err(Problem::new(ProblemKind::Invalid, message));
    }
    Ok(highest.epoch.next_term())
}
