use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use lockstep_protocol::{Partition, Problem, ProblemKind, Progress, StateSize, Tracker};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::health::StageHealth;

/// Keeps a report small when every partition has the same warning.
const MAX_NOTICES: usize = 8;

/// A stage's state, shared with the tasks that report on it. They can read it while the stage waits on its sink.
#[derive(Default)]
pub struct StageStatus {
    /// The name of the output.
    pub name: String,
    /// Whether the stage reads the pipeline's source.
    pub is_first: bool,
    /// The stages that follow the first, in an aggregation through Kafka.
    pub later: OnceLock<Vec<Arc<StageStatus>>>,
    /// Closes the open batch, so that the stage looks at its tracker again.
    pub nudge: Notify,
    /// Cancelled once the output has made its last commit.
    pub ended: CancellationToken,
    tracker: Mutex<Tracker>,
    notes: Mutex<Notes>,
    health: Mutex<StageHealth>,
}

#[derive(Default)]
struct Notes {
    /// Why the last cycle failed.
    trouble: Option<Problem>,
    /// Warnings, by what they are about.
    notices: BTreeMap<&'static str, Vec<String>>,
    /// Whether the stage has claimed in this process.
    has_claimed: bool,
    /// Whether it does not fit its target or a static table, though the pipeline has run before.
    fitted_before: bool,
    /// How often a batch has timed out, so that the next was made smaller.
    times_made_smaller: u64,
    state: Option<StateSize>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl StageStatus {
    pub fn new(name: &str, is_first: bool) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), is_first, ..Self::default() })
    }

    pub fn tracker(&self) -> MutexGuard<'_, Tracker> {
        lock(&self.tracker)
    }

    pub fn health(&self) -> MutexGuard<'_, StageHealth> {
        lock(&self.health)
    }

    /// Whether this stage or a later one has hung. One whose sink is down has not.
    pub fn is_stuck(&self, longest_query: Duration) -> bool {
        self.health().is_stuck(Instant::now(), longest_query)
            || self.later.get().into_iter().flatten().any(|later| later.is_stuck(longest_query))
    }

    pub fn partitions(&self) -> Vec<Partition> {
        self.tracker().partitions().cloned().collect()
    }

    pub fn set_trouble(&self, problem: Option<Problem>) {
        lock(&self.notes).trouble = problem;
    }

    /// Replaces the warnings about one thing.
    pub fn set_notices(&self, about: &'static str, notices: impl IntoIterator<Item = String>) {
        lock(&self.notes).notices.insert(about, notices.into_iter().take(MAX_NOTICES).collect());
    }

    pub fn note_claim(&self) {
        lock(&self.notes).has_claimed = true;
    }

    pub fn note_that_it_fitted_before(&self) {
        lock(&self.notes).fitted_before = true;
    }

    pub fn note_smaller_batch(&self) {
        lock(&self.notes).times_made_smaller += 1;
    }

    /// How often this stage and the later ones have made their batches smaller after a timeout.
    pub fn times_made_smaller(&self) -> u64 {
        let of_later: u64 = self.later.get().into_iter().flatten().map(|later| later.times_made_smaller()).sum();
        lock(&self.notes).times_made_smaller + of_later
    }

    pub fn has_claimed(&self) -> bool {
        lock(&self.notes).has_claimed
    }

    /// Whether this stage or a later one is invalid though it has worked, as after an `ALTER TABLE`.
    pub fn was_broken_from_outside(&self) -> bool {
        let is_broken = {
            let notes = lock(&self.notes);
            let is_invalid = notes.trouble.as_ref().is_some_and(|trouble| trouble.kind == ProblemKind::Invalid);
            is_invalid && (notes.has_claimed || notes.fitted_before)
        };
        is_broken || self.later.get().into_iter().flatten().any(|later| later.was_broken_from_outside())
    }

    pub fn set_state(&self, size: StateSize) {
        lock(&self.notes).state = Some(size);
    }

    /// The progress of this stage and of those that follow it, as one.
    pub fn progress(&self) -> Progress {
        let mut progress = self.tracker().progress(crate::worker::now());
        {
            let notes = lock(&self.notes);
            progress.problems.extend(notes.trouble.clone());
            let notices = notes.notices.values().flatten();
            progress.problems.extend(notices.map(|text| Problem::new(ProblemKind::Notice, text)));
            progress.state = notes.state;
        }
        for later in self.later.get().into_iter().flatten() {
            progress.merge_later_stage(later.progress());
        }
        progress.problems.sort_by_key(|problem| problem.kind);
        progress
    }
}
