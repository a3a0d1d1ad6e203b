use std::collections::BTreeSet;

use crate::{Epoch, Partition};

/// What the assignment asks of one output on one worker.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StageAssignment {
    pub epoch: Epoch,
    pub role: Role,
    pub partitions: BTreeSet<Partition>,
    /// For a candidate: whether the active revision has yet to claim everything, so that an earlier one may be writing.
    pub is_handing_over: bool,
    /// The name of the seek request that concerns the output, if one does.
    pub seek: Option<String>,
    /// Whether the request is only to be judged for now. The partitions that it concerns wait, so the verdict holds.
    pub seek_is_held: bool,
}

/// The standing of a worker's revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// It writes.
    Active,
    /// It shadows the outputs that the `active` revision holds, and builds those with a new target.
    Candidate { active: u32 },
    /// It claims nothing. What it holds as an active worker, it keeps writing until its successor claims.
    #[default]
    Retired,
}
