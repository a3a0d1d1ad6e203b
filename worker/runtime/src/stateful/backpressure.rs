//! Keeps the first stage from running far ahead of this worker's merges.
//!
//! Rows that wait in a repartition topic are state that nobody has counted yet. The first stage lets the watermark pass
//! a rare view, and waits for a slow partition, only once the state nears its bound on memory. If it ran ahead of that
//! measure, the rows would fill the memory and then the disk, and the watermark that drops them would be queued
//! behind them.
//!
//! So it waits in two cases. One is a merge with a backlog, whoever sent it. The other is that too much of what it has
//! sent itself is unmerged, which covers a merge that is too slow even to see its backlog. A merge cannot count those
//! bytes off as it reads, since other workers send to it too. It looks up where its topic ends instead: once it has read
//! that far, it has merged all that was sent to it before it looked.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lockstep_connector::source::TopicClient;
use lockstep_protocol::Partition;

use crate::stage::processor::Cursors;
use crate::status::StageStatus;

/// The first stage waits once the unmerged bytes exceed `state.maxBytes` divided by this. The share is small because a
/// row takes more room in the state than in a message.
const UNMERGED_DIVISOR: usize = 32;

/// How often a merge that has not reached its goal looks whether its topic has been truncated.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// What the stages of one output share.
pub struct Backpressure {
    counts: Mutex<Counts>,
    first: Arc<StageStatus>,
    merges: Vec<Arc<StageStatus>>,
}

struct Counts {
    max_unmerged: u64,
    /// The bytes that the first stage has sent to merges.
    sent: u64,
    /// For each merge, what `sent` was at the latest moment that it has caught up with.
    merged: Vec<u64>,
    has_backlog: Vec<bool>,
}

impl Counts {
    fn must_wait(&self) -> bool {
        self.has_backlog.contains(&true) || self.merged.iter().any(|merged| self.sent - merged > self.max_unmerged)
    }

    /// What a merge's `merged` will be at the present end of its topic, if it is time to look that up. That is from half
    /// the limit on, so that small batches need not wait for the answer.
    fn next_goal(&self, merge: usize) -> Option<u64> {
        let arrived = if merge == 0 { self.sent } else { self.merged[merge - 1] };
        let is_due = arrived > self.merged[merge] && self.sent - self.merged[merge] > self.max_unmerged / 2;
        is_due.then_some(arrived)
    }
}

impl Backpressure {
    /// A merge counts as having a backlog until its first batch shows otherwise.
    pub fn new(max_state_bytes: usize, first: Arc<StageStatus>, merges: Vec<Arc<StageStatus>>) -> Self {
        let counts = Counts {
            max_unmerged: (max_state_bytes / UNMERGED_DIVISOR) as u64,
            sent: 0,
            merged: vec![0; merges.len()],
            has_backlog: vec![true; merges.len()],
        };
        Self { counts: Mutex::new(counts), first, merges }
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn must_wait(&self) -> bool {
        self.counts().must_wait()
    }

    /// Takes note of messages to merges, after their transaction has ended.
    pub fn add_sent(&self, bytes: usize) {
        if bytes > 0 {
            self.counts().sent += bytes as u64;
            self.wake_merges();
        }
    }

    /// Changes the counts, and wakes the first stage if that ends its wait.
    fn change(&self, change: impl FnOnce(&mut Counts)) {
        let mut counts = self.counts();
        let was_waiting = counts.must_wait();
        change(&mut counts);
        if was_waiting && !counts.must_wait() {
            self.first.wake.notify_one();
        }
    }

    fn wake_merges(&self) {
        let counts = self.counts();
        for (merge, status) in self.merges.iter().enumerate() {
            if counts.next_goal(merge).is_some() {
                status.wake.notify_one();
            }
        }
    }
}

/// One merge's part in the [`Backpressure`].
pub struct MergeCatchUp {
    backpressure: Arc<Backpressure>,
    merge: usize,
    goal: Option<Goal>,
}

/// At these offsets of its topic, the merge's count becomes `merged`.
struct Goal {
    ends: BTreeMap<Partition, i64>,
    merged: u64,
    looked_up_at: Instant,
}

impl MergeCatchUp {
    pub fn new(backpressure: Arc<Backpressure>, merge: usize) -> Self {
        Self { backpressure, merge, goal: None }
    }

    pub fn set_backlog(&self, has_backlog: bool) {
        self.backpressure.change(|counts| counts.has_backlog[self.merge] = has_backlog);
    }

    /// Tells how far the merge has come, after a batch that left no work undone.
    pub async fn report(&mut self, client: &dyn TopicClient, cursors: &Cursors, now: Instant) {
        let status = self.backpressure.merges[self.merge].clone();
        // A goal stays due until it is reached.
        let Some(merged) = self.backpressure.counts().next_goal(self.merge) else {
            status.set_warnings("backpressure", None);
            return;
        };
        let mut positions = status.tracker().positions();
        positions.retain(|partition, _| cursors.contains_key(partition));
        let outcome = self.look_up_goal(client, &Vec::from_iter(positions.keys().cloned()), merged, now).await;
        let warning = outcome.err().map(|error| format!("reading the source may pause: {error}"));
        status.set_warnings("backpressure", warning);

        let is_reached = |goal: &mut Goal| {
            positions.iter().all(|(partition, position)| goal.ends.get(partition).is_none_or(|end| position >= end))
        };
        if let Some(goal) = self.goal.take_if(is_reached) {
            self.backpressure.change(|counts| counts.merged[self.merge] = goal.merged);
            self.backpressure.wake_merges();
        }
    }

    /// Sets a goal if there is none. A goal is never raised, or other workers' transactions could keep it out of reach.
    async fn look_up_goal(
        &mut self,
        client: &dyn TopicClient,
        partitions: &[Partition],
        merged: u64,
        now: Instant,
    ) -> lockstep_connector::Result<()> {
        if self.goal.as_ref().is_some_and(|goal| now - goal.looked_up_at < RECHECK_INTERVAL) {
            return Ok(());
        }
        let logs = if partitions.is_empty() { BTreeMap::new() } else { client.bounds(partitions).await? };
        let goal = self.goal.get_or_insert(Goal { ends: BTreeMap::new(), merged, looked_up_at: now });
        goal.looked_up_at = now;
        for (partition, log) in logs {
            // The last stable offset would leave out what waits behind an open transaction.
            let end = goal.ends.entry(partition).or_insert(log.high_watermark);
            *end = log.high_watermark.min(*end);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts that allow 100 unmerged bytes, of merges that have no backlog.
    fn counts(sent: u64, merged: &[u64]) -> Counts {
        Counts { max_unmerged: 100, sent, merged: merged.to_vec(), has_backlog: vec![false; merged.len()] }
    }

    #[test]
    fn the_first_stage_waits_for_the_slowest_merge_and_for_a_backlog_that_others_sent() {
        assert!(!counts(150, &[150, 50]).must_wait());
        assert!(counts(151, &[151, 50]).must_wait());
        assert!(Counts { has_backlog: vec![false, true], ..counts(0, &[0, 0]) }.must_wait());
    }

    #[test]
    fn a_merge_catches_up_no_further_than_the_one_before_it() {
        let three = counts(200, &[120, 0, 0]);
        assert_eq!([0, 1, 2].map(|merge| three.next_goal(merge)), [Some(200), Some(120), None]);
        assert_eq!(counts(50, &[0]).next_goal(0), None);
    }

    #[test]
    fn while_the_first_stage_waits_some_merge_has_a_goal() {
        for first in (0..=200).step_by(25) {
            for second in (0..=first).step_by(25) {
                for third in (0..=second).step_by(25) {
                    let counts = counts(200, &[first, second, third]);
                    let has_goal = (0..3).any(|merge| counts.next_goal(merge).is_some());
                    assert!(has_goal || !counts.must_wait(), "{:?}", counts.merged);
                }
            }
        }
    }
}
