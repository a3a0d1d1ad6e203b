use std::collections::BTreeSet;

use crate::{Epoch, Partition};

/// The part of the operator's assignment that concerns one stage on one worker.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StageAssignment {
    pub epoch: Epoch,
    pub role: Role,
    pub partitions: BTreeSet<Partition>,
    /// For a candidate: whether the active revision has yet to claim everything, so that an earlier one may be writing.
    pub active_has_unclaimed: bool,
    /// The name of the seek request that concerns the output, if one does.
    pub seek: Option<String>,
    /// Whether the seek is only to be checked for now. Its partitions pause, so that the answer stays true until every
    /// worker has given one.
    pub seek_is_held: bool,
}

/// What a worker's revision is in the assignment.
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
