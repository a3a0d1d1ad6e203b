//! How the stages of a rebuilt state wait for it to take the target over.

use std::collections::BTreeMap;

use super::{Step, Tracker};
use crate::{Change, Partition, Rebuild, Start};

impl Tracker {
    /// Whether this is the last stage of a rebuilt state, and the ledger has no position in its results yet.
    pub fn awaits_rebuild(&self) -> bool {
        self.settings.generation.is_some()
            && self.ledger.is_some()
            && !self.topics.keys().any(|topic| self.is_started(topic))
    }

    /// Takes note of the offsets that the stage may not pass for now, or that there are none any more.
    pub fn hold_at(&mut self, offsets: Option<BTreeMap<Partition, i64>>) {
        self.held_at = offsets;
    }

    /// Takes note, in the last stage, that all of the handover that can be tried beforehand has worked.
    pub fn handover_was_tried(&mut self) {
        self.has_tried_handover = true;
    }

    /// Whether the worker that has this partition has yet to try the handover, so that its revision must not be promoted.
    pub(super) fn has_to_try_handover(&self, partition: &Partition) -> bool {
        let mut marks = self.entries().filter_map(|(_, entry)| entry.rebuild.as_ref());
        let has_begun = marks.any(|rebuild| Some(&rebuild.generation) == self.settings.generation.as_ref());
        partition.index == 0 && self.awaits_rebuild() && !has_begun && !self.has_tried_handover
    }

    /// Takes note, in the first stage, that the state has taken its target over.
    pub fn rebuild_has_ended(&mut self) {
        self.has_rebuild_ended = true;
    }

    /// Whether a seek request has to wait. It would make the new state pass over records that the old query has counted.
    pub(super) fn is_seek_deferred(&self) -> bool {
        self.settings.defers_seeks && !self.has_rebuild_ended && self.assignment.seek_is_held
    }

    /// Stores the positions that the rebuild has ended with. Until it has, there is nothing to claim.
    pub(super) fn step_after_rebuild(&self) -> Step {
        let ledger_and_generation = self.ledger.as_ref().zip(self.settings.generation.as_ref());
        let offsets = ledger_and_generation.and_then(|(ledger, generation)| Rebuild::results_from(ledger, generation));
        let (Some(offsets), Some((name, topic))) = (offsets, self.topics.first_key_value()) else {
            return Step::Batch(BTreeMap::new());
        };
        let positions = (0..).zip(offsets).map(|(index, &offset)| (Partition::new(name, index), offset)).collect();
        Step::Apply(Change::Start(Start { source: topic.identity.clone(), positions }))
    }
}
