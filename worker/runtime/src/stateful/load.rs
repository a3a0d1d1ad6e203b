//! How much state an output's merges hold on this worker, and whether they keep up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use lockstep_protocol::{Problem, ProblemKind};

use crate::status::StageStatus;

/// What the stages of one output share.
pub struct OutputLoad {
    max_bytes: usize,
    /// For each merge: the bytes of its state, and whether it has a backlog.
    merges: Vec<(AtomicUsize, AtomicBool)>,
    first: Arc<StageStatus>,
}

/// One merge's part of an [`OutputLoad`].
#[derive(Clone)]
pub struct StageLoad {
    pub output: Arc<OutputLoad>,
    pub merge: usize,
}

impl OutputLoad {
    /// A merge counts as having a backlog until its first batch shows otherwise.
    pub fn new(max_bytes: usize, merges: usize, first: Arc<StageStatus>) -> Self {
        Self { max_bytes, merges: (0..merges).map(|_| (AtomicUsize::new(0), AtomicBool::new(true))).collect(), first }
    }

    fn state_bytes(&self) -> usize {
        self.merges.iter().map(|(bytes, _)| bytes.load(Relaxed)).sum()
    }

    pub fn nears_bound(&self) -> bool {
        self.state_bytes() > self.max_bytes / 2
    }

    pub fn has_backlog(&self) -> bool {
        self.merges.iter().any(|(_, has_backlog)| has_backlog.load(Relaxed))
    }
}

impl StageLoad {
    pub fn set_state_bytes(&self, bytes: usize) {
        self.output.merges[self.merge].0.store(bytes, Relaxed);
    }

    /// The first stage may be waiting for a backlog to clear.
    pub fn set_backlog(&self, has_backlog: bool) {
        if self.output.merges[self.merge].1.swap(has_backlog, Relaxed) && !has_backlog {
            self.output.first.wake.notify_one();
        }
    }

    pub fn check_size(&self) -> Result<(), Problem> {
        if self.output.state_bytes() <= self.output.max_bytes {
            return Ok(());
        }
        let message = format!(
            "its state has reached the bound of {} bytes on this worker. Nothing is lost. Raise state.maxBytes and the \
             workers' memory, or add workers. `lockstep check --explain` shows what grows, which a watermark or state.ttl bounds",
            self.output.max_bytes
        );
        Err(Problem::new(ProblemKind::Stopped, message))
    }
}
