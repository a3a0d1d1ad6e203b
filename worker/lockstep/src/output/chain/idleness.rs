//! Decides which source partitions windows no longer wait for.
//!
//! It is decided where the windows close, from the source's log as it stands then. A mark sent from the first stage
//! could be stale: after a pause, one partition's backlog would close windows on the backlog of another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use lockstep_connector::source::TopicClient;
use lockstep_crds::spec::Watermark;
use lockstep_protocol::{LogBounds, Partition, Problem};
use lockstep_sql::{SenderId, SenderProgress};

use crate::output::StageStatus;
use crate::worker::WorkerContext;

const DEFAULT_IDLE_AFTER: Duration = Duration::from_secs(10);
const A_MOMENT: Duration = Duration::from_secs(5);

pub struct Idleness {
    /// Those of the first stage.
    site: WorkerContext,
    status: Arc<StageStatus>,
    after: Duration,
    /// The trigger's delay, by which the first stage trails a busy log.
    delay: Duration,
    /// By merge partition and sender.
    watches: BTreeMap<(i32, Partition), Watch>,
    /// The source's logs, as they stood after the batch was read.
    logs: Option<BTreeMap<Partition, LogBounds>>,
}

/// One sender, as one merge partition sees it.
struct Watch {
    /// When this worker first looked at it.
    since: Instant,
    /// Where its log ended while it had a backlog, and when that was.
    goal: Option<(i64, Instant)>,
}

impl Watch {
    /// A busy partition of which the query keeps nothing is never quite at the end of its log. It has no backlog if it
    /// has reached where the log ended a moment before the trigger's delay.
    fn has_no_backlog(&mut self, position: i64, end: i64, delay: Duration) -> bool {
        let reached = self.goal.take_if(|(goal, _)| position >= *goal);
        if position < end {
            self.goal.get_or_insert((end, Instant::now()));
        }
        position >= end || reached.is_some_and(|(_, set_at)| set_at.elapsed() <= A_MOMENT + delay)
    }
}

fn is_older(micros: i64, than: Duration) -> bool {
    DateTime::from_timestamp_micros(micros).is_some_and(|at| (Utc::now() - at).to_std().is_ok_and(|age| age >= than))
}

impl Idleness {
    pub fn new(site: &WorkerContext, status: &Arc<StageStatus>, watermark: &Watermark, delay: Duration) -> Self {
        let after = watermark.idle_after.map_or(DEFAULT_IDLE_AFTER, |after| after.0);
        Self { site: site.clone(), status: status.clone(), after, delay, watches: BTreeMap::new(), logs: None }
    }

    /// Forgets the logs, which say nothing about a batch that was read after them.
    pub fn next_batch(&mut self) {
        self.logs = None;
    }

    /// Whether a partition that last gave a row at this time, in microseconds, is idle unless it has a backlog.
    pub fn is_long_ago(&self, micros: i64) -> bool {
        is_older(micros, self.after)
    }

    /// Every source partition, and whether it is idle, given how far a merge partition has heard from each. At the end
    /// of a run there is no more waiting for one that has never given a row.
    pub async fn senders(
        &mut self,
        merge: i32,
        reached: &BTreeMap<SenderId, SenderProgress>,
        at_end: bool,
    ) -> Result<BTreeMap<SenderId, bool>, Problem> {
        let partitions = Vec::from_iter(self.site.metadata.borrow().partitions(&self.site.kafka));
        if partitions.is_empty() {
            // No window may close before it is known what to wait for.
            return Ok(reached.keys().cloned().chain([SenderId::default()]).map(|sender| (sender, false)).collect());
        }
        let mut senders = BTreeMap::new();
        for partition in &partitions {
            let sender = (partition.topic.clone(), partition.index);
            let SenderProgress { until, rows_at } = reached.get(&sender).copied().unwrap_or_default();
            let position = until.max(self.passed_over(partition));
            let fresh = || Watch { since: Instant::now(), goal: None };
            let watch = self.watches.entry((merge, partition.clone())).or_insert_with(fresh);
            let quiet = match rows_at {
                Some(at) => is_older(at, self.after),
                None => at_end || watch.since.elapsed() >= self.after,
            };
            watch.goal.take_if(|_| !quiet);
            if quiet && self.logs.is_none() {
                self.logs = Some(self.site.source.bounds(&partitions).await?);
            }
            let log = self.logs.as_ref().and_then(|logs| logs.get(partition));
            let has_no_backlog = |log: &LogBounds| watch.has_no_backlog(position, log.high_watermark, self.delay);
            senders.insert(sender, quiet && log.is_some_and(has_no_backlog));
        }
        Ok(senders)
    }

    /// The offset before which the first stage reads nothing, and so sends no mark.
    fn passed_over(&self, partition: &Partition) -> i64 {
        let tracker = self.status.tracker();
        tracker.entry(partition).map_or(0, |entry| entry.last_gap.map_or(entry.origin, |gap| gap.until))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trailing_a_busy_log_by_the_delay_is_no_backlog() {
        let (lag, since) = (Duration::from_secs(10), Instant::now());
        let trailing = || Watch { since, goal: Some((100, since - lag)) };
        assert!(trailing().has_no_backlog(100, 200, lag));
        assert!(!trailing().has_no_backlog(100, 200, Duration::ZERO));
        assert!(!trailing().has_no_backlog(99, 200, lag));
    }
}
