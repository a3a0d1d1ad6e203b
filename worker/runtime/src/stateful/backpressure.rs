//! Keeps the first stage from running far ahead of this worker's merges.
//!
//! Rows that wait in a repartition topic are state that nobody has counted yet. The first stage looks at the state's size
//! to decide what the watermark waits for. If it ran ahead, the rows would fill the state, and the watermark that drops
//! them would be queued behind them.
//!
//! A merge cannot count those rows off as it reads, since other workers send to it too. So it looks up where its topic
//! ends. Once it has read that far, it has merged all that was sent to it before it looked.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lockstep_connector::source::TopicClient;
use lockstep_protocol::{Partition, Problem};

use crate::stage::processor::Cursors;
use crate::status::StageStatus;

/// The first stage waits once one of this many shares of the state's bound is unmerged. The share is small because a
/// row takes more room in the state than in a message.
const SHARES_OF_STATE: usize = 32;

/// What the stages of one output share.
pub struct Backpressure {
    bytes: Mutex<SentBytes>,
    first: Arc<StageStatus>,
    merges: Vec<Arc<StageStatus>>,
}

struct SentBytes {
    max_unmerged: u64,
    /// All that the first stage has sent to merges.
    sent: u64,
    /// For each merge, how much of that has passed it. `None` until it has merged what its topic held when it started.
    merged: Vec<Option<u64>>,
}

impl SentBytes {
    fn trails_by_more_than(&self, merge: usize, bytes: u64) -> bool {
        self.merged[merge].is_none_or(|merged| self.sent - merged > bytes)
    }

    fn is_too_far_ahead(&self) -> bool {
        (0..self.merged.len()).any(|merge| self.trails_by_more_than(merge, self.max_unmerged))
    }

    /// How much a merge will have passed at the present end of its topic, if it is time to find out. That is at half the
    /// limit, so that the first stage need not wait for a merge that keeps up.
    fn next_goal(&self, merge: usize) -> Option<u64> {
        let arrived = if merge == 0 { Some(self.sent) } else { self.merged[merge - 1] };
        let is_due = arrived > self.merged[merge] && self.trails_by_more_than(merge, self.max_unmerged / 2);
        if is_due { arrived } else { None }
    }
}

impl Backpressure {
    pub fn new(max_state_bytes: usize, first: Arc<StageStatus>, merges: Vec<Arc<StageStatus>>) -> Self {
        let max_unmerged = (max_state_bytes / SHARES_OF_STATE) as u64;
        Self { bytes: Mutex::new(SentBytes { max_unmerged, sent: 0, merged: vec![None; merges.len()] }), first, merges }
    }

    fn bytes(&self) -> MutexGuard<'_, SentBytes> {
        self.bytes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn must_wait(&self) -> bool {
        self.bytes().is_too_far_ahead()
    }

    /// Takes note of messages to merges, after their transaction has ended.
    pub fn add_sent(&self, sent: usize) {
        if sent > 0 {
            let mut bytes = self.bytes();
            bytes.sent += sent as u64;
            self.wake_merges(&bytes);
        }
    }

    fn set_merged(&self, merge: usize, merged: u64) {
        let mut bytes = self.bytes();
        let was_waiting = bytes.is_too_far_ahead();
        bytes.merged[merge] = Some(merged);
        if was_waiting && !bytes.is_too_far_ahead() {
            self.first.wake.notify_one();
        }
        self.wake_merges(&bytes);
    }

    fn wake_merges(&self, bytes: &SentBytes) {
        for (merge, status) in self.merges.iter().enumerate() {
            if bytes.next_goal(merge).is_some() {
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

/// At these offsets of its topic, the merge has passed this much of what the first stage has sent.
struct Goal {
    ends: BTreeMap<Partition, i64>,
    merged: u64,
}

impl MergeCatchUp {
    pub fn new(backpressure: Arc<Backpressure>, merge: usize) -> Self {
        Self { backpressure, merge, goal: None }
    }

    /// Tells how far the merge has come, after a batch that left no work undone.
    pub async fn report(&mut self, client: &dyn TopicClient, cursors: &Cursors, has_read: bool) -> Result<(), Problem> {
        let mut positions = self.backpressure.merges[self.merge].tracker().positions();
        positions.retain(|partition, _| cursors.contains_key(partition));
        // A log can also have been cut short, so a merge that gets no further looks up the ends again.
        if self.goal.is_none() || !has_read {
            let Some(merged) = self.backpressure.bytes().next_goal(self.merge) else { return Ok(()) };
            let mut ends = BTreeMap::new();
            if !positions.is_empty() {
                let logs = client.bounds(&Vec::from_iter(positions.keys().cloned())).await?;
                // The last stable offset would leave out what waits behind an open transaction.
                ends.extend(logs.into_iter().map(|(partition, log)| (partition, log.high_watermark)));
            }
            self.goal = Some(Goal { ends, merged });
        }
        let is_reached = |goal: &mut Goal| {
            positions.iter().all(|(partition, position)| goal.ends.get(partition).is_none_or(|end| position >= end))
        };
        if let Some(goal) = self.goal.take_if(is_reached) {
            self.backpressure.set_merged(self.merge, goal.merged);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_100(sent: u64, merged: &[Option<u64>]) -> SentBytes {
        SentBytes { max_unmerged: 100, sent, merged: merged.to_vec() }
    }

    #[test]
    fn the_first_stage_waits_for_the_slowest_merge_and_for_one_that_has_just_started() {
        assert!(!of_100(150, &[Some(150), Some(50)]).is_too_far_ahead());
        assert!(of_100(151, &[Some(151), Some(50)]).is_too_far_ahead());
        assert!(of_100(0, &[Some(0), None]).is_too_far_ahead());
    }

    #[test]
    fn a_merge_passes_only_what_the_one_before_it_has_passed() {
        let bytes = of_100(200, &[Some(120), Some(0), Some(0)]);
        assert_eq!([0, 1, 2].map(|merge| bytes.next_goal(merge)), [Some(200), Some(120), None]);
        assert_eq!(of_100(50, &[Some(0)]).next_goal(0), None);
    }

    #[test]
    fn while_the_first_stage_waits_some_merge_has_a_goal() {
        let counts = || [None].into_iter().chain((0..=200).step_by(25).map(Some));
        for first in counts() {
            for second in counts().filter(|&second| second <= first) {
                for third in counts().filter(|&third| third <= second) {
                    let bytes = of_100(200, &[first, second, third]);
                    let has_goal = (0..3).any(|merge| bytes.next_goal(merge).is_some());
                    assert!(has_goal || !bytes.is_too_far_ahead(), "{:?}", bytes.merged);
                }
            }
        }
    }
}
