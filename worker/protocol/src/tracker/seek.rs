//! A seek request: which partitions it concerns, and whether it may be carried out.
//!
//! The assignment first carries the request *held*: each worker pauses the partitions, looks the targets up, and reports
//! whether it accepts. Once all have, the request is accepted, and each partition moves with its next claim.

use std::collections::BTreeMap;

use super::Tracker;
use crate::{Entry, Epoch, Partition, Role, Seek};

impl Tracker {
    /// Answers [`Step::ResolveSeek`](super::Step::ResolveSeek), with `None` for each partition that does not move.
    pub fn resolved_seek(&mut self, positions: BTreeMap<Partition, Option<i64>>) {
        self.seek_targets.extend(positions);
    }

    /// The assigned partitions that have run, and whose entries do not name the seek request yet.
    pub(super) fn awaiting_seek(&self) -> Vec<(&Partition, &Entry)> {
        let Some(request) = &self.assignment.seek else { return Vec::new() };
        if self.assignment.role != Role::Active || self.is_seek_deferred() {
            return Vec::new();
        }
        (self.assignment.partitions.iter())
            .filter(|partition| self.exists(partition))
            .filter_map(|partition| Some((partition, self.entry(partition)?)))
            .filter(|(_, entry)| entry.epoch != Epoch::NONE && !entry.seeks.contains(request))
            .collect()
    }

    /// Whether there is a seek request that this partition's entry does not name yet.
    pub(super) fn is_seeking(&self, partition: &Partition) -> bool {
        match (&self.assignment.seek, self.entry(partition)) {
            (Some(request), Some(entry)) => !entry.seeks.contains(request),
            _ => false,
        }
    }

    /// The first entry whose aggregate the seek request would corrupt. One such entry refuses the request for all.
    pub(super) fn seek_that_would_count_again(&self) -> Option<(&Partition, &Entry)> {
        self.awaiting_seek().into_iter().find(|(partition, entry)| {
            match (self.seek_targets.get(partition), self.topics.get(&partition.topic)) {
                (Some(Some(position)), Some(topic)) => entry.would_count_again(*position, &topic.identity),
                _ => false,
            }
        })
    }

    /// The seek that the next claim carries, if one is no longer held and not refused. It has no positions for a candidate's
    /// new target, whose entries only come to name the request.
    pub(super) fn accepted_seek(&self) -> Option<Seek> {
        let request = self.assignment.seek.clone()?;
        if self.assignment.seek_is_held || self.seek_that_would_count_again().is_some() {
            return None;
        }
        let targets =
            self.seek_targets.iter().filter_map(|(partition, position)| Some((partition.clone(), (*position)?)));
        Some(Seek { request, positions: targets.collect() })
    }
}
