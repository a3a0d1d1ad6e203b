//! What a tracker keeps for each partition that it reads.

use std::time::Duration;

use super::RangeRead;
use crate::{BadRecordCounts, Entry, Epoch, LOOKBACK_RECORDS, LogBounds};

/// One partition that a stage is reading.
#[derive(Debug)]
pub(super) struct PartitionState {
    pub position: i64,
    pub mode: ReadMode,
    pub stop: Option<PartitionStop>,
    /// Where a shadow went on after records that were gone from the log.
    skipped_to: i64,
    pub log: Option<ObservedBounds>,
    /// The oldest observed end of the backlog that has not been reached, and when it was observed.
    catch_up_target: Option<(i64, Duration)>,
    /// The last time at which the backlog is known to have ended at or before the position.
    pub caught_up_as_of: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(super) enum ReadMode {
    /// The stage holds a claim, and so may commit. It is `in_doubt` after a failure, until it has claimed again.
    Writer { epoch: Epoch, in_doubt: bool },
    /// The stage follows the active revision and never passes it. So it meets only records that the active revision got
    /// through, and any failure is its own.
    Shadow(ShadowCounts),
    /// The stage tries the records of a topic that the active revision does not read.
    Sample,
}

#[derive(Clone, Debug)]
pub(super) struct ShadowCounts {
    /// The active revision's position and recent bad records when the shadow started.
    active_at_start: (i64, u64),
    /// How many of the active revision's bad records lie before what the shadow has read.
    earlier_bad: u64,
    records: u64,
    bad: u64,
    /// The counts when the two last stood at the same offset.
    pub comparison: BadRecordCounts,
}

/// A bad record or a gap at which a partition is stopped.
#[derive(Debug)]
pub(super) struct PartitionStop {
    pub offset: i64,
    pub message: String,
    pub retry_at: Option<Duration>,
}

/// The bounds of the partition's log, as last seen.
#[derive(Clone, Copy, Debug)]
pub(super) struct ObservedBounds {
    pub bounds: LogBounds,
    pub seen_at: Duration,
    /// Since when an open transaction has held the end where it is.
    pub held_since: Option<Duration>,
}

impl PartitionState {
    pub fn new(position: i64, mode: ReadMode) -> Self {
        Self { position, mode, stop: None, skipped_to: 0, log: None, catch_up_target: None, caught_up_as_of: None }
    }

    /// A shadow that starts a little before the active revision, so that even a quiet topic supplies real records.
    pub fn behind_active(entry: &Entry) -> Self {
        let read_from = entry.last_gap.map_or(entry.origin, |gap| gap.until);
        let position = entry.until.saturating_sub(LOOKBACK_RECORDS).max(read_from).min(entry.until);
        // `recent_bad` has a bit for each offset before the position, the latest lowest. These are the shadow's.
        let in_reach = u64::MAX.checked_shr((LOOKBACK_RECORDS - (entry.until - position)) as u32).unwrap_or(0);
        let counts = ShadowCounts {
            active_at_start: (entry.until, entry.recent_bad),
            earlier_bad: entry.bad_records.saturating_sub((entry.recent_bad & in_reach).count_ones().into()),
            records: 0,
            bad: 0,
            comparison: BadRecordCounts::default(),
        };
        Self::new(position, ReadMode::Shadow(counts))
    }

    /// The epoch of its claim, if it is a writer.
    pub fn claimed_epoch(&self) -> Option<Epoch> {
        match self.mode {
            ReadMode::Writer { epoch, .. } => Some(epoch),
            _ => None,
        }
    }

    pub fn is_writer(&self) -> bool {
        self.claimed_epoch().is_some()
    }

    /// Whether the ledger has confirmed a claim at this epoch, and nothing has failed since.
    pub fn has_confirmed_claim(&self, epoch: Epoch) -> bool {
        matches!(self.mode, ReadMode::Writer { epoch: own, in_doubt: false } if own == epoch)
    }

    /// The stop at the position, if there is one. A stop further on is met again on the way there.
    pub fn current_stop(&self) -> Option<&PartitionStop> {
        self.stop.as_ref().filter(|stop| stop.offset == self.position)
    }

    /// Follows the ledger, and says whether the stage may read on. A writer may not once it has been fenced.
    pub fn follow(&mut self, entry: &Entry, revision: u32) -> bool {
        match self.mode {
            ReadMode::Writer { epoch, .. } => {
                self.move_to(entry.until);
                entry.epoch == epoch && entry.revision == revision
            }
            // Retention may carry a shadow past an active revision that is stuck; a restored ledger or a seek starts it anew.
            ReadMode::Shadow(_) => {
                entry.epoch != Epoch::NONE && (entry.origin..=entry.until.max(self.skipped_to)).contains(&self.position)
            }
            ReadMode::Sample => entry.epoch == Epoch::NONE,
        }
    }

    pub fn mark_in_doubt(&mut self) {
        if let ReadMode::Writer { in_doubt, .. } = &mut self.mode {
            *in_doubt = true;
        }
        self.catch_up_target = None;
        self.caught_up_as_of = None;
    }

    /// Takes note of the log, of which `end` is as much as the output is to read.
    pub fn observe_bounds(&mut self, at: Duration, bounds: LogBounds, end: i64) {
        let held_before = self.log.filter(|log| log.bounds.end == bounds.end).and_then(|log| log.held_since);
        let held_since = if bounds.high_watermark > bounds.end { held_before.or(Some(at)) } else { None };
        self.log = Some(ObservedBounds { bounds, seen_at: at, held_since });
        if matches!(self.mode, ReadMode::Writer { in_doubt: false, .. }) {
            self.set_catch_up_target(at, end);
        }
    }

    /// Sets an offset to reach. On a busy topic the newest always lies ahead, so an older one is kept until reached.
    pub fn set_catch_up_target(&mut self, at: Duration, offset: i64) {
        if self.position >= offset || self.catch_up_target.is_none() {
            self.catch_up_target = Some((offset, at));
        }
        self.move_to(self.position);
    }

    pub fn record_shadow_read(&mut self, read: &RangeRead, active: Option<&Entry>) {
        if read.range.from != self.position {
            return;
        }
        self.move_to(read.range.until);
        if let ReadMode::Shadow(counts) = &mut self.mode {
            counts.records += read.records;
            counts.bad += read.bad.len() as u64;
            if let Some(active) = active.filter(|active| active.until == self.position) {
                let active_bad = active.bad_records.saturating_sub(counts.earlier_bad);
                counts.comparison = BadRecordCounts { records: counts.records, bad: counts.bad, active_bad };
            }
        }
    }

    /// Moves a shadow past records that are gone from the log. Their loss is the active revision's to report.
    pub fn skip_to(&mut self, offset: i64) {
        self.skipped_to = offset.max(self.position);
        self.move_to(self.skipped_to);
    }

    pub fn was_bad_for_active(&self, offset: i64) -> bool {
        let ReadMode::Shadow(ShadowCounts { active_at_start: (until, bits), .. }) = self.mode else { return false };
        (until - LOOKBACK_RECORDS..until).contains(&offset) && bits >> (until - 1 - offset) & 1 == 1
    }

    fn move_to(&mut self, position: i64) {
        self.position = position;
        if self.stop.as_ref().is_some_and(|stop| stop.offset < position) {
            self.stop = None;
        }
        if let Some((_, at)) = self.catch_up_target.take_if(|(offset, _)| *offset <= position) {
            self.caught_up_as_of = Some(at);
        }
    }
}
