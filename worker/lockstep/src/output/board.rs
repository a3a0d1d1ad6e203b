use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use lockstep_protocol::{Partition, Problem, ProblemKind, Progress, StateSize, Tracker};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::vitals::Vitals;

/// A stage's state, shared with the tasks that report on it. They can read it while the stage waits on its sink.
#[derive(Default)]
pub struct Board {
    /// The name of the output.
    pub name: String,
    /// Whether the stage reads the pipeline's source.
    pub is_first: bool,
    /// The stages that follow the first, in an aggregation through Kafka.
    pub later: OnceLock<Vec<Arc<Board>>>,
    /// Closes the open batch, so that the stage looks at its tracker again.
    pub nudge: Notify,
    /// Cancelled once the output has made its last commit.
    pub ended: CancellationToken,
    tracker: Mutex<Tracker>,
    notes: Mutex<Notes>,
    vitals: Mutex<Vitals>,
}

#[derive(Default)]
struct Notes {
    /// Why the last cycle failed.
    trouble: Option<Problem>,
    /// Why a chore beside the cycle fails.
    notice: Option<Problem>,
    /// The warnings of the stage's sink.
    sink_notices: Vec<String>,
    state: Option<StateSize>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Board {
    pub fn new(name: &str, is_first: bool) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), is_first, ..Self::default() })
    }

    pub fn tracker(&self) -> MutexGuard<'_, Tracker> {
        lock(&self.tracker)
    }

    pub fn vitals(&self) -> MutexGuard<'_, Vitals> {
        lock(&self.vitals)
    }

    /// Whether this stage or a later one has hung. One whose sink is down has not.
    pub fn is_stuck(&self, longest_query: Duration) -> bool {
        self.vitals().is_stuck(Instant::now(), longest_query)
            || self.later.get().into_iter().flatten().any(|later| later.is_stuck(longest_query))
    }

    pub fn partitions(&self) -> Vec<Partition> {
        self.tracker().partitions().cloned().collect()
    }

    pub fn set_trouble(&self, problem: Option<Problem>) {
        lock(&self.notes).trouble = problem;
    }

    pub fn set_notice(&self, problem: Option<Problem>) {
        lock(&self.notes).notice = problem;
    }

    pub fn set_sink_notices(&self, notices: Vec<String>) {
        lock(&self.notes).sink_notices = notices;
    }

    pub fn set_state(&self, size: StateSize) {
        lock(&self.notes).state = Some(size);
    }

    /// The progress of this stage and of those that follow it, as one.
    pub fn progress(&self) -> Progress {
        let mut progress = self.tracker().progress(crate::worker::now());
        {
            let notes = lock(&self.notes);
            progress.problems.extend(notes.trouble.iter().chain(&notes.notice).cloned());
            progress.problems.extend(notes.sink_notices.iter().map(|text| Problem::new(ProblemKind::Notice, text)));
            progress.state = notes.state;
        }
        for later in self.later.get().into_iter().flatten() {
            progress.absorb(later.progress());
        }
        progress.problems.sort_by_key(|problem| problem.kind);
        progress
    }
}
