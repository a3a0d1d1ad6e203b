//! Checks a change against the [`Invariant`]s, just before it is sent to the ledger.

use super::Tracker;
use super::state::ReadMode;
use crate::invariant::{BrokenInvariant, Invariant, require};
use crate::{Change, Claim, OffsetRange, Partition, PartitionCommit, Role};

impl Tracker {
    /// Fails if the stage must not send this change. The stage then stops, since its memory cannot be trusted.
    pub fn check(&self, change: &Change) -> Result<(), BrokenInvariant> {
        match change {
            Change::Claim(claim) => {
                for partition in claim.partitions.keys() {
                    self.check_claim(partition, claim)?;
                }
            }
            Change::Commit(commit) | Change::Intend(commit) => {
                for (partition, part) in &commit.partitions {
                    self.check_commit(partition, part)?;
                }
            }
            Change::Start(_) | Change::Adopt(_) | Change::Release(..) => {}
        }
        Ok(())
    }

    fn check_claim(&self, partition: &Partition, claim: &Claim) -> Result<(), BrokenInvariant> {
        require(!self.shadow, Invariant::ShadowWritesNothing, partition)?;
        let is_assigned = self.assignment.role != Role::Retired && self.assignment.partitions.contains(partition);
        let is_own = claim.epoch == self.assignment.epoch && claim.revision == self.settings.revision;
        require(is_assigned && is_own, Invariant::ClaimFollowsAssignment, partition)
    }

    fn check_commit(&self, partition: &Partition, part: &PartitionCommit) -> Result<(), BrokenInvariant> {
        require(!self.shadow, Invariant::ShadowWritesNothing, partition)?;
        let (Some(state), Some(entry)) = (self.states.get(partition), self.entry(partition)) else {
            return require(false, Invariant::CommitHasClaim, partition);
        };
        // A commit without records, which closes a window or records a gap, may go out while its claim is in doubt.
        let has_claim = match state.mode {
            ReadMode::Writer { epoch, in_doubt } => epoch == part.epoch && (!in_doubt || part.records == 0),
            ReadMode::Shadow(_) | ReadMode::Sample => false,
        };
        require(has_claim && entry.epoch == part.epoch, Invariant::CommitHasClaim, partition)?;

        let OffsetRange { from, until } = part.range;
        require(from == entry.until, Invariant::CommitStartsAtPosition, partition)?;
        if let Some(aggregation) = &part.aggregation {
            require(aggregation.is_next_after(entry), Invariant::CommitsAreNumberedInOrder, partition)?;
        }
        if part.records == 0 && part.bad.is_empty() {
            return Ok(());
        }
        let has_room = from < until && part.records <= until.abs_diff(from) && part.bad.len() as u64 <= part.records;
        let has_bad_in_range = part.bad.iter().all(|offset| (from..until).contains(offset));
        require(has_room && has_bad_in_range, Invariant::RecordsLieInRange, partition)?;
        // A range that was about to be sent before the run became bounded is replayed whole.
        let is_replay = entry.intended_until.is_some_and(|intended_until| until <= intended_until);
        let is_in_bounds = is_replay || self.stored_ending(partition).is_none_or(|end| until <= end);
        require(is_in_bounds, Invariant::CommitStopsAtEnding, partition)
    }
}
