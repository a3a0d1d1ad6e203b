//! The timers that the planner keeps in memory between passes. Losing them is safe: a restart only makes each wait longer.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_protocol::Epoch;

use super::WorkerId;

/// The most that one pass adds to a wait. Time in which the operator was frozen, or the clock jumped, is time in
/// which nobody watched, so it counts against no worker and toward no soak.
const LONGEST_STEP: Duration = Duration::from_secs(3);

/// Something that the planner times.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Wait {
    /// For a worker to answer and report.
    Worker(WorkerId),
    /// For a worker to hear of an assignment after that of this epoch. The wait starts anew with each that it hears of,
    /// since a worker that follows can still be behind at every pass while epochs rise quickly.
    Follow(WorkerId, Option<Epoch>),
    /// For the pod with this UID to answer.
    Pod(String),
    /// For the pod with this UID to go.
    Exit(String),
    /// For a revision's remaining workers to claim from those that it no longer needs. The second number is how
    /// far they are with restoring state, so the wait starts anew as that advances.
    Shrink(u32, u64),
    /// For a revision to claim from the retiring ones, with the same second number.
    Handover(u32, u64),
    /// For a revision to claim, so that a candidate can shadow it.
    Establish(u32),
    /// For a candidate to prove itself. The number tells one unbroken run of good reports from the next.
    Soak(u32, u64),
}

/// The timers of one pipeline. A wait ends with the first pass that does not ask about it.
#[derive(Clone, Debug, Default)]
pub struct Timers {
    last_pass: Option<Duration>,
    /// How long the pipeline has been watched.
    watched: Duration,
    /// When each wait that the last pass asked about began.
    earlier: BTreeMap<Wait, Duration>,
    /// When each wait that this pass has asked about began.
    running: BTreeMap<Wait, Duration>,
    pub(super) lowest_lag: Option<LowestLag>,
    pub(super) confirmation: Option<Confirmation>,
}

/// A soak that has been passed, and the epoch with which the candidate's workers are to confirm it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Confirmation {
    pub soak_id: u64,
    pub epoch: Epoch,
}

/// The closest that a candidate has come to catching up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LowestLag {
    pub revision: u32,
    pub partitions: usize,
    pub behind: Option<u64>,
    /// The offsets that its restores were last seen to have read. The sum falls when one of them ends.
    pub offsets_restored: u64,
    /// When it last came closer.
    pub at: Duration,
    pub has_soaked: bool,
}

impl Timers {
    pub(super) fn begin_pass(&mut self, now: Duration, connected: bool) {
        let step = self.last_pass.replace(now).map_or(Duration::ZERO, |last| now.saturating_sub(last));
        self.earlier = std::mem::take(&mut self.running);
        if connected {
            self.watched += step.min(LONGEST_STEP);
        } else {
            self.earlier.clear();
        }
    }

    pub(super) fn watched(&self) -> Duration {
        self.watched
    }

    /// How long a wait has lasted: the time for which every pass has asked about it.
    pub(super) fn waited(&mut self, wait: Wait) -> Duration {
        let start = self.earlier.get(&wait).copied().unwrap_or(self.watched);
        self.running.insert(wait, start);
        self.watched - start
    }

    /// Whether time alone may change the plan, so that the next pass should come within a second.
    pub fn are_running(&self) -> bool {
        !self.running.is_empty() || self.lowest_lag.is_some()
    }
}
