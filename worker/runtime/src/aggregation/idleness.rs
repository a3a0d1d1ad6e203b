//! Decides which source partitions are idle, so that windows no longer wait for them.
//!
//! It is decided where the windows close, from the source's log as it stands then. An idle flag sent from the first stage
//! could be stale: after a pause, one partition's backlog would close windows on the backlog of another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::DateTime;
use lockstep_crds::spec::Watermark;
use lockstep_protocol::{LogBounds, Partition, Problem};
use lockstep_sql::{SenderId, SenderProgress};

use crate::clock::Clock;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

/// How often a stage with no records looks whether idle partitions let it close windows.
pub const IDLE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_IDLE_AFTER: Duration = Duration::from_secs(10);
/// By how much more than the trigger's delay a partition may trail its log, and still count as having no backlog.
const BACKLOG_SLACK: Duration = Duration::from_secs(5);

pub struct Idleness {
    source: SourceTopics,
    first_stage: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    idle_after: Duration,
    /// The trigger's delay, by which the first stage trails a busy log.
    delay: Duration,
    /// By the merge's partition and the source's.
    senders: BTreeMap<(i32, Partition), SenderBacklog>,
    /// The source's logs, as they stood after the batch was read.
    logs: Option<BTreeMap<Partition, LogBounds>>,
}

/// One source partition's backlog, as one partition of a merge sees it.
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
        first_stage: Arc<StageStatus>,
        clock: Arc<dyn Clock>,
        watermark: &Watermark,
        delay: Duration,
    ) -> Self {
        let idle_after = watermark.idle_after.map_or(DEFAULT_IDLE_AFTER, |after| after.0);
        Self { source, first_stage, clock, idle_after, delay, senders: BTreeMap::new(), logs: None }
    }

    /// Forgets the logs' bounds, which say nothing about a batch that was read after them.
    pub fn forget_logs(&mut self) {
        self.logs = None;
    }

    /// Whether a partition that last gave a row at this time, in microseconds, is idle unless it has a backlog.
    pub fn has_been_quiet_since(&self, micros: i64) -> bool {
        let Some(at) = DateTime::from_timestamp_micros(micros) else { return false };
        (self.clock.utc() - at).to_std().is_ok_and(|age| age >= self.idle_after)
    }

    /// Every source partition, and whether it is idle, given how far a merge's partition has heard from each. At the end
    /// of a run there is no more waiting for one that has never given a row.
    pub async fn idle_senders(
        &mut self,
        merge_partition: i32,
        progress: &BTreeMap<SenderId, SenderProgress>,
        at_end: bool,
    ) -> Result<BTreeMap<SenderId, bool>, Problem> {
        let partitions = Vec::from_iter(self.source.partitions());
        if partitions.is_empty() {
            // No window may close before it is known what to wait for.
            return Ok(progress.keys().cloned().chain([SenderId::default()]).map(|sender| (sender, false)).collect());
        }
        let mut is_idle = BTreeMap::new();
        for partition in &partitions {
            let sender = (partition.topic.clone(), partition.index);
            let SenderProgress { until, rows_at } = progress.get(&sender).copied().unwrap_or_default();
            let position = until.max(self.first_offset_read(partition));
            let has_old_rows = rows_at.map(|at| self.has_been_quiet_since(at));
            let now = self.clock.now();
            let new = SenderBacklog { first_seen: now, catch_up_target: None };
            let backlog = self.senders.entry((merge_partition, partition.clone())).or_insert(new);
            let is_quiet = has_old_rows.unwrap_or(at_end || now - backlog.first_seen >= self.idle_after);
            if !is_quiet {
                backlog.catch_up_target = None;
                is_idle.insert(sender, false);
                continue;
            }
            let logs = match &self.logs {
                Some(logs) => logs,
                None => self.logs.insert(self.source.client.bounds(&partitions).await?),
            };
            let has_no_backlog =
                |log: &LogBounds| backlog.has_no_backlog(position, log.high_watermark, self.delay, self.clock.now());
            is_idle.insert(sender, logs.get(partition).is_some_and(has_no_backlog));
        }
        Ok(is_idle)
    }

    /// The offset before which the first stage reads nothing, and so sends no watermark.
    fn first_offset_read(&self, partition: &Partition) -> i64 {
        let tracker = self.first_stage.tracker();
        tracker.entry(partition).map_or(0, |entry| entry.last_gap.map_or(entry.origin, |gap| gap.until))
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
