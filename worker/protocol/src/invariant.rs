//! What must hold of every write to a ledger. Release builds check it too, before anything is stored.
//!
//! [`Tracker::check`](crate::Tracker::check) checks a change before a stage sends it, and
//! [`Change::decide`](crate::Change::decide) checks its own answer. No input can break one: only a fault in Lockstep can.

use crate::Partition;

/// A rule of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invariant {
    #[error("a shadow neither claims nor commits")]
    ShadowWritesNothing,
    #[error("a worker claims only the partitions that it is assigned, at the assignment's epoch")]
    ClaimFollowsAssignment,
    #[error("a worker commits only under a claim that the ledger has confirmed")]
    CommitHasClaim,
    #[error("a commit starts at the stored position")]
    CommitStartsAtPosition,
    #[error("a commit's records lie within its range")]
    RecordsLieInRange,
    #[error("a bounded run commits nothing past its ending offset")]
    CommitStopsAtEnding,
    #[error("a stage of a query with state numbers its commits one after another")]
    CommitsAreNumberedInOrder,
    #[error("an entry's epoch never falls")]
    EpochNeverFalls,
    #[error("a position moves only by a seek, or by a commit that starts there under the stored epoch")]
    PositionMovesByCommitOrSeek,
}

/// A write that would break an [`Invariant`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a write for {partition} would have broken the invariant that {invariant}")]
pub struct BrokenInvariant {
    pub invariant: Invariant,
    pub partition: Partition,
}

pub(crate) fn require(holds: bool, invariant: Invariant, partition: &Partition) -> Result<(), BrokenInvariant> {
    if holds { Ok(()) } else { Err(BrokenInvariant { invariant, partition: partition.clone() }) }
}
