use std::time::Duration;

use super::RangeRead;
use crate::{BadRecordCounts, Entry, Epoch, LOOKBACK_RECORDS, LogBounds};

/// One partition that an output is reading.
#[derive(Debug)]
pub(super) struct PartitionState {
    pub position: i64,
    pub mode: Mode,
    pub stop: Option<PartitionStop>,
    /// Where a shadow went on after records that were gone from the log.
    skipped_to: i64,
    pub log: Option<ObservedBounds>,
    /// The oldest mark that has not been reached, and when it was set.
    goal: Option<(i64, Duration)>,
    /// When the last mark that has been reached was set.
    pub reached_mark_of: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(super) enum Mode {
    /// It holds a claim, and so may commit.
    Writer { epoch: Epoch, in_doubt: bool },
    /// It follows the active revision and never passes it. So it meets only records that the active revision got
    /// through, and any failure is its own.
    Shadow(ShadowCounts),
    /// It tries the records of a topic that the active revision does not read.
    Sample,
}

#[derive(Clone, Debug)]
pub(super) struct ShadowCounts {
    /// The active revision's position and recent bad records when the shadow started.
    excused: (i64, u64),
    /// How many of the active revision's bad records lie before what the shadow has read.
    earlier_bad: u64,
    records: u64,
    bad: u64,
    /// The counts when the two last stood at the same offset.
    pub comparison: BadRecordCounts,
}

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
    pub fn new(position: i64, mode: Mode) -> Self {
        Self { position, mode, stop: None, skipped_to: 0, log: None, goal: None, reached_mark_of: None }
    }

    /// A shadow that starts a little before the active revision, so that even a quiet topic supplies real records.
    pub fn behind(entry: &Entry) -> Self {
        let read_from = entry.last_gap.map_or(entry.origin, |gap| gap.until);
        let position = entry.until.saturating_sub(LOOKBACK_RECORDS).max(read_from).min(entry.until);
        let in_reach = u64::MAX.checked_shr((LOOKBACK_RECORDS - (entry.until - position)) as u32).unwrap_or(0);
        let tally = ShadowCounts {
            excused: (entry.until, entry.recent_bad),
            earlier_bad: entry.bad_records.saturating_sub((entry.recent_bad & in_reach).count_ones().into()),
            records: 0,
            bad: 0,
            comparison: BadRecordCounts::default(),
        };
        Self::new(position, Mode::Shadow(tally))
    }

    /// The epoch of its claim, if it is a writer.
    pub fn claim(&self) -> Option<Epoch> {
        match self.mode {
            Mode::Writer { epoch, .. } => Some(epoch),
            _ => None,
        }
    }

    /// The stop that holds it. One further on is met again on the way there.
    pub fn standing_stop(&self) -> Option<&PartitionStop> {
        self.stop.as_ref().filter(|stop| stop.offset == self.position)
    }

    /// Follows the ledger, and says whether the lane still stands.
    pub fn follow(&mut self, entry: &Entry, revision: u32) -> bool {
        match self.mode {
            Mode::Writer { epoch, .. } => {
                self.move_to(entry.until);
                (entry.epoch, entry.revision) == (epoch, revision)
            }
            // Retention may carry a shadow past an active revision that is stuck; a restored ledger or a seek starts it anew.
            Mode::Shadow(_) => {
                entry.epoch != Epoch::NONE && (entry.origin..=entry.until.max(self.skipped_to)).contains(&self.position)
            }
            Mode::Sample => entry.epoch == Epoch::NONE,
        }
    }

    pub fn doubt(&mut self) {
        if let Mode::Writer { in_doubt, .. } = &mut self.mode {
            *in_doubt = true;
        }
        (self.goal, self.reached_mark_of) = (None, None);
    }

    /// Takes note of the log, of which `end` is as much as the output is to read.
    pub fn observe_bounds(&mut self, at: Duration, bounds: LogBounds, end: i64) {
        let held_before = self.log.filter(|log| log.bounds.end == bounds.end).and_then(|log| log.held_since);
        let held_since = (bounds.high_watermark > bounds.end).then(|| held_before.unwrap_or(at));
        self.log = Some(ObservedBounds { bounds, seen_at: at, held_since });
        if matches!(self.mode, Mode::Writer { in_doubt: false, .. }) {
            self.aim(at, end);
        }
    }

    /// Sets a mark to reach. On a busy topic the newest mark always lies ahead, so an older one is kept until reached.
    pub fn aim(&mut self, at: Duration, offset: i64) {
        if self.position >= offset || self.goal.is_none() {
            self.goal = Some((offset, at));
        }
        self.move_to(self.position);
    }

    pub fn shadowed(&mut self, reading: &RangeRead, active: Option<&Entry>) {
        if reading.range.from != self.position {
            return;
        }
        self.move_to(reading.range.until);
        if let Mode::Shadow(tally) = &mut self.mode {
            tally.records += reading.records;
            tally.bad += reading.bad.len() as u64;
            if let Some(active) = active.filter(|active| active.until == self.position) {
                let active_bad = active.bad_records.saturating_sub(tally.earlier_bad);
                tally.comparison = BadRecordCounts { records: tally.records, bad: tally.bad, active_bad };
            }
        }
    }

    /// Moves a shadow past records that are gone from the log. Their loss is the active revision's to report.
    pub fn skip_to(&mut self, offset: i64) {
        self.skipped_to = offset.max(self.position);
        self.move_to(self.skipped_to);
    }

    pub fn excuses(&self, offset: i64) -> bool {
        let Mode::Shadow(ShadowCounts { excused: (until, bits), .. }) = self.mode else { return false };
        (until - LOOKBACK_RECORDS..until).contains(&offset) && bits >> (until - 1 - offset) & 1 == 1
    }

    fn move_to(&mut self, position: i64) {
        self.position = position;
        self.stop.take_if(|stop| stop.offset < position);
        if let Some((_, at)) = self.goal.take_if(|(offset, _)| *offset <= position) {
            self.reached_mark_of = Some(at);
        }
    }
}
