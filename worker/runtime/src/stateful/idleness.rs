//! Decides which source partitions are idle, so that the watermark no longer waits for them.
//!
//! It is decided anew for each watermark that is sent, from the source's log as it stands after the batch was read. An
//! older answer could be stale: after a pause, one partition's backlog would close windows on the backlog of another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::DateTime;
use lockstep_protocol::{Partition, Problem};
use lockstep_sql::BranchProgress;

use crate::clock::Clock;
use crate::stateful::load::OutputLoad;
use crate::topics::SourceTopics;

pub const DEFAULT_IDLE_AFTER: Duration = Duration::from_secs(10);

/// By how much more than the trigger's delay a partition may trail its log, and still count as having no backlog.
const BACKLOG_SLACK: Duration = Duration::from_secs(5);

/// One source partition, as one branch of the query with a watermark reads it.
pub struct Sender {
    pub partition: Partition,
    /// The index of the branch among those with a watermark.
    pub branch: usize,
    pub position: i64,
    /// How many commits the partition has had.
    pub commits: u64,
    pub progress: BranchProgress,
    pub is_idle: bool,
}

pub struct Idleness {
    source: SourceTopics,
    load: Arc<OutputLoad>,
    clock: Arc<dyn Clock>,
    /// For each branch with a watermark.
    idle_after: Vec<Duration>,
    /// The trigger's delay, by which the first stage trails a busy log.
    delay: Duration,
    backlogs: BTreeMap<(usize, Partition), SenderBacklog>,
}

struct SenderBacklog {
    first_seen: Instant,
    /// Where its log ended while it had a backlog, and when that was.
    catch_up_target: Option<(i64, Instant)>,
}

impl SenderBacklog {
    /// A busy partition of which the query keeps nothing is never quite at the end of its log. It has no backlog if it
    /// has reached where the log ended shortly before the trigger's delay.
    fn has_no_backlog(&mut self, position: i64, end: i64, delay: Duration, now: Instant) -> bool {
        let reached = self.catch_up_target.take_if(|(target, _)| position >= *target);
        if position >= end {
            return true;
        }
        self.catch_up_target.get_or_insert((end, now));
        reached.is_some_and(|(_, set_at)| now.saturating_duration_since(set_at) <= BACKLOG_SLACK + delay)
    }
}

impl Idleness {
    pub fn new(
        source: SourceTopics,
        load: Arc<OutputLoad>,
        clock: Arc<dyn Clock>,
        idle_after: Vec<Duration>,
        delay: Duration,
    ) -> Self {
        Self { source, load, clock, idle_after, delay, backlogs: BTreeMap::new() }
    }

    /// Says of each sender whether it is idle. At the end of a run there is no more waiting for one that has never given
    /// a row.
    pub async fn judge(&mut self, senders: &mut [Sender], at_end: bool) -> Result<(), Problem> {
        let mut logs = None;
        for sender in &mut *senders {
            let now = self.clock.now();
            let idle_after = self.idle_after[sender.branch];
            let new = SenderBacklog { first_seen: now, catch_up_target: None };
            let backlog = self.backlogs.entry((sender.branch, sender.partition.clone())).or_insert(new);
            let is_quiet = match sender.progress.rows_at.and_then(DateTime::from_timestamp_micros) {
                Some(rows_at) => (self.clock.utc() - rows_at).to_std().is_ok_and(|age| age >= idle_after),
                // An entry of format 1 has a watermark, and does not say when its last row came.
                None => at_end && sender.progress.watermark.reached.is_none() || now - backlog.first_seen >= idle_after,
            };
            sender.is_idle = false;
            if !is_quiet {
                backlog.catch_up_target = None;
                continue;
            }
            let logs = match &logs {
                Some(logs) => logs,
                None => logs.insert(self.source.client.bounds(&Vec::from_iter(self.source.partitions())).await?),
            };
            if let Some(log) = logs.get(&sender.partition) {
                sender.is_idle =
                    backlog.has_no_backlog(sender.position, log.high_watermark, self.delay, self.clock.now());
            }
        }
        if self.load.nears_bound() {
            senders.chunk_by_mut(|one, next| one.partition == next.partition).for_each(|own| self.pass_over_rare(own));
        }
        Ok(())
    }

    /// In a partition's backlog, one branch can fill the state while another has no row, and so holds the watermark.
    /// That branch counts as idle if it was so when the records were written.
    fn pass_over_rare(&self, of_partition: &mut [Sender]) {
        let Some(latest) = of_partition.iter().filter_map(|sender| sender.progress.written_at).max() else { return };
        for sender in of_partition {
            let quiet_micros = sender.progress.written_at.map_or(0, |at| latest.abs_diff(at));
            sender.is_idle |= quiet_micros > 0 && Duration::from_micros(quiet_micros) >= self.idle_after[sender.branch];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trailing_a_busy_log_by_the_delay_is_no_backlog() {
        let lag = Duration::from_secs(10);
        let first_seen = Instant::now();
        let now = first_seen + lag;
        let trailing = || SenderBacklog { first_seen, catch_up_target: Some((100, first_seen)) };
        assert!(trailing().has_no_backlog(100, 200, lag, now));
        assert!(!trailing().has_no_backlog(100, 200, Duration::ZERO, now));
        assert!(!trailing().has_no_backlog(99, 200, lag, now));
    }
}
