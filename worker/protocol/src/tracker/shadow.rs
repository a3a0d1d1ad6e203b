//! How a candidate revision follows the active one without writing.

use std::time::Duration;

use super::Tracker;
use super::state::{PartitionState, ReadMode};
use crate::{Entry, Epoch, LOOKBACK_RECORDS, LogBounds, Partition, Role};

impl Tracker {
    /// Whether the stage runs beside the active revision and commits nothing.
    pub fn is_shadow(&self) -> bool {
        self.shadow
    }

    /// Whether the active revision passed over this record as bad. A shadow then may too, whatever its own policy.
    pub fn was_bad_for_active(&self, partition: &Partition, offset: i64) -> bool {
        self.states.get(partition).is_some_and(|state| state.was_bad_for_active(offset))
    }

    /// A candidate becomes a shadow once it sees that a running revision writes its target, and stays one until it is
    /// promoted. A candidate with a target of its own writes it.
    pub(super) fn update_shadow_mode(&mut self) {
        let Role::Candidate { active } = self.assignment.role else {
            if self.shadow {
                self.shadow = false;
                // `endingOffsets: latest` means the moment of the claim, not that of the trial.
                self.endings.clear();
            }
            return;
        };
        if self.shadow {
            return;
        }
        let is_being_written = |entry: &Entry| {
            // During a handover, the revision before the active one may still be writing.
            let may_write = entry.revision == active || (self.assignment.active_has_unclaimed && entry.trial.is_none());
            may_write && entry.is_held_by(&self.settings.owner, entry.revision)
        };
        let shares_target = self.settings.same_sink_as_active || self.awaits_rebuild();
        if shares_target || self.entries().any(|(_, entry)| is_being_written(entry)) {
            self.shadow = true;
            self.states.clear();
        }
    }

    /// Gives each of a shadow's partitions the active revision's position to reach.
    pub(super) fn follow_active(&mut self, now: Duration) {
        let Some(ledger) = &self.ledger else { return };
        for partition in &self.assignment.partitions {
            if let Some(entry) = ledger.get(partition)
                && entry.epoch != Epoch::NONE
            {
                let state =
                    self.states.entry(partition.clone()).or_insert_with(|| PartitionState::behind_active(entry));
                state.set_catch_up_target(now, entry.until);
            }
        }
    }

    /// Tries the last records of a topic that the edit adds, for which the active revision has no position.
    pub(super) fn sample_added_topic(&mut self, partition: &Partition, bounds: LogBounds) {
        let Some(entry) = self.entry(partition) else { return };
        if entry.epoch != Epoch::NONE || !self.assignment.partitions.contains(partition) {
            return;
        }
        let claimed = || self.entries().filter(|(_, entry)| entry.epoch != Epoch::NONE);
        if claimed().next().is_some() && claimed().all(|(other, _)| other.topic != partition.topic) {
            let position = entry.until.max(bounds.start).max(bounds.end - LOOKBACK_RECORDS);
            self.states.insert(partition.clone(), PartitionState::new(position, ReadMode::Sample));
        }
    }
}
