//! What a stage reports: its positions, its lag, and whether a candidate has caught up.

use std::time::Duration;

use super::Tracker;
use super::state::ReadMode;
use crate::{BadRecordCounts, ClaimedPosition, Epoch, HighestClaim, Partition, PartitionProgress, Progress, Role};

/// By how much more than its trigger explains a candidate may trail the log, and still count as caught up.
const CATCH_UP_SLACK: Duration = Duration::from_secs(5);
/// A shadow's successor starts at the stored position wherever the shadow is, so on a busy node it may trail by more.
const SHADOW_CATCH_UP_SLACK: Duration = Duration::from_secs(15);
/// Lag is unknown once the log's bounds are this old.
const BOUNDS_EXPIRY: Duration = Duration::from_secs(15);

impl Tracker {
    /// The state of the stage, for the report. Call it often: it is what notices that a candidate fell behind.
    pub fn progress(&mut self, now: Duration) -> Progress {
        let partitions: Vec<_> = self.partitions().map(|partition| self.progress_of(now, partition)).collect();
        let caught_up = !partitions.is_empty() && partitions.iter().all(|at| at.caught_up || at.stopped_at.is_some());
        if self.was_caught_up && !caught_up && self.is_candidate() {
            self.times_fell_behind += 1;
        }
        self.was_caught_up = caught_up;
        Progress {
            epoch: self.assignment.epoch,
            highest: self.highest(),
            shadow: self.shadow,
            reads_other_cluster: self.reads_other_cluster(),
            times_fell_behind: self.times_fell_behind,
            comparison: self.shadow.then(|| self.bad_record_counts()),
            state: None,
            restore: None,
            accepts_seek: self.accepts_seek(),
            problems: self.problems(),
            partitions,
        }
    }

    /// The highest claim in the ledger, once that has been read.
    pub fn highest(&self) -> Option<HighestClaim> {
        let entry = self.ledger.as_ref()?.values().max_by_key(|entry| entry.epoch);
        Some(entry.map(|entry| HighestClaim { epoch: entry.epoch, owner: entry.owner.clone() }).unwrap_or_default())
    }

    fn is_candidate(&self) -> bool {
        matches!(self.assignment.role, Role::Candidate { .. })
    }

    fn reads_other_cluster(&self) -> bool {
        self.entries().filter(|(partition, _)| self.exists(partition)).any(|(partition, entry)| {
            self.topics.get(&partition.topic).is_some_and(|topic| topic.identity.is_on_other_cluster(&entry.source))
        })
    }

    /// The answer to a seek request that is held. It is yes once every target is looked up and every partition claimed,
    /// since nothing can move those positions any more.
    fn accepts_seek(&self) -> Option<bool> {
        if !self.assignment.seek_is_held || self.assignment.seek.is_none() || self.assignment.partitions.is_empty() {
            return None;
        }
        // On a cluster the verdict outlasts this revision, and the old query may still come back, which has not judged it.
        let is_seeking = self.assignment.partitions.iter().any(|partition| self.is_seeking(partition));
        if self.is_seek_deferred() && (is_seeking || self.settings.owner.is_resource()) {
            return None;
        }
        if self.seek_that_would_count_again().is_some() {
            return Some(false);
        }
        if self.step_to_claim().is_none() { Some(true) } else { None }
    }

    fn bad_record_counts(&self) -> BadRecordCounts {
        let mut sum = BadRecordCounts::default();
        for state in self.states.values() {
            if let ReadMode::Shadow(counts) = &state.mode {
                sum.records += counts.comparison.records;
                sum.bad += counts.comparison.bad;
                sum.active_bad += counts.comparison.active_bad;
            }
        }
        sum
    }

    fn progress_of(&self, now: Duration, partition: &Partition) -> PartitionProgress {
        PartitionProgress {
            partition: partition.clone(),
            claimed: self.claimed_position(partition),
            lag: self.lag(now, partition),
            caught_up: self.is_candidate()
                && self.has_caught_up(now, partition)
                && !self.has_to_try_handover(partition),
            stopped_at: self.stopped_at(partition),
            is_stopped_later: false,
            done: self.is_done(partition),
        }
    }

    fn claimed_position(&self, partition: &Partition) -> Option<ClaimedPosition> {
        if !self.states.get(partition)?.is_writer() {
            return None;
        }
        let entry = self.entry(partition)?;
        Some(ClaimedPosition {
            range: entry.range(),
            switched_at: entry.switched_at,
            records: entry.records,
            bad_records: entry.bad_records_and_rows(),
            lost_records: entry.lost_records,
            late_records: entry.late_records(),
            in_flight: 0,
        })
    }

    fn lag(&self, now: Duration, partition: &Partition) -> Option<u64> {
        if self.has_nothing_to_follow(partition) || self.is_at_end(partition) {
            return Some(0);
        }
        if self.is_recreated(partition) {
            return None;
        }
        let state = self.states.get(partition)?;
        let backlog_end = if let ReadMode::Shadow(_) = state.mode {
            self.entry(partition)?.until
        } else {
            let log = state.log.filter(|log| now.saturating_sub(log.seen_at) <= BOUNDS_EXPIRY)?;
            self.end_of(partition).map_or(log.bounds.end, |end| end.min(log.bounds.end))
        };
        Some(backlog_end.saturating_sub(state.position).max(0).unsigned_abs())
    }

    fn has_caught_up(&self, now: Duration, partition: &Partition) -> bool {
        let as_of = if self.has_nothing_to_follow(partition) {
            self.read_at
        } else {
            self.states.get(partition).and_then(|state| state.caught_up_as_of)
        };
        let slack = if self.shadow { SHADOW_CATCH_UP_SLACK } else { CATCH_UP_SLACK };
        let allowed_age = slack + self.settings.interval * 2 + self.settings.delay;
        as_of.is_some_and(|at| now.saturating_sub(at) <= allowed_age)
    }

    /// A shadow has nothing to reach where the active revision has no position, or one that cannot be read any more.
    fn has_nothing_to_follow(&self, partition: &Partition) -> bool {
        if !self.shadow {
            return false;
        }
        let is_unclaimed = self.entry(partition).is_none_or(|entry| entry.epoch == Epoch::NONE);
        is_unclaimed || self.is_recreated(partition) || !self.exists(partition) || self.is_at_end(partition)
    }

    fn is_at_end(&self, partition: &Partition) -> bool {
        match (self.states.get(partition), self.end_of(partition)) {
            (Some(state), Some(end)) => state.position >= end,
            _ => false,
        }
    }

    fn stopped_at(&self, partition: &Partition) -> Option<i64> {
        // A run must not end on a stop that a seek is about to clear.
        if self.assignment.role == Role::Active && self.is_seeking(partition) && !self.is_seek_deferred() {
            return None;
        }
        let state = self.states.get(partition)?;
        let is_stopped = state.current_stop().is_some() || (state.is_writer() && self.is_recreated(partition));
        if is_stopped { Some(state.position) } else { None }
    }

    fn is_done(&self, partition: &Partition) -> bool {
        let Some(state) = self.states.get(partition) else { return false };
        // A position past the ending counts only once the log is known to reach it.
        let is_in_the_log = Some(state.position) == self.end_of(partition)
            || state.log.is_some_and(|log| state.position <= log.bounds.high_watermark);
        state.is_writer() && self.is_at_end(partition) && is_in_the_log && !self.is_seeking(partition)
    }
}
