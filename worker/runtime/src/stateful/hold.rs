//! Keeps the first stage of a rebuilt state from passing the query that it replaces.
//!
//! An appended target is handed over at exact offsets of the source and at an exact watermark. Until then the new query
//! follows the old one's, and so has given rows for just the same records and windows when the old one is fenced.

use std::collections::BTreeMap;

use lockstep_protocol::Partition;
use tokio::sync::watch;

use crate::stage::processor::Cursors;
use crate::stateful::ledger_view::Commits;

/// How far the old query has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OldProgress {
    pub positions: BTreeMap<Partition, i64>,
    pub watermark: Option<i64>,
}

pub struct Hold {
    /// `None` once the target has been handed over.
    old: watch::Receiver<Option<OldProgress>>,
    /// Whether rows wait for the watermark.
    follows_watermark: bool,
    was_last_batch_empty: bool,
}

impl Hold {
    pub fn new(old: watch::Receiver<Option<OldProgress>>, follows_watermark: bool) -> Self {
        Self { old, follows_watermark, was_last_batch_empty: false }
    }

    pub fn is_on(&self) -> bool {
        self.old.borrow().is_some()
    }

    pub fn observe_batch(&mut self, has_advanced: bool) {
        self.was_last_batch_empty = !has_advanced;
    }

    /// Whether partitions may be paused for one that trails. That one may itself be held, and then nothing would move.
    pub fn allows_alignment(&self, commits: &Commits) -> bool {
        let Some(old) = &*self.old.borrow() else { return true };
        // A partition that the old query has never read is held at its start.
        let held_at = |partition| old.positions.get(partition).copied().unwrap_or(0);
        !self.was_last_batch_empty || commits.iter().all(|(partition, own)| own.position < held_at(partition))
    }

    pub fn limit_reads(&self, cursors: &mut Cursors) {
        let Some(old) = &*self.old.borrow() else { return };
        for (partition, cursor) in cursors {
            let held_at = old.positions.get(partition).copied().unwrap_or(0).max(cursor.position);
            cursor.limit = Some(cursor.limit.map_or(held_at, |limit| limit.min(held_at)));
        }
    }

    /// The watermark to send in place of the stage's own: never past the old query's, and the very same at its positions.
    pub fn watermark(&self, own: Option<i64>, commits: &Commits) -> Option<i64> {
        let old = self.old.borrow();
        let Some(old) = old.as_ref().filter(|_| self.follows_watermark) else { return own };
        let is_reached = |(partition, &offset)| commits.get(partition).map_or(0, |own| own.position) >= offset;
        if old.positions.iter().all(is_reached) { old.watermark } else { own.min(old.watermark) }
    }
}
