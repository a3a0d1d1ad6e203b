//! How much state an output's merges hold on this worker.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lockstep_protocol::{Problem, ProblemKind};

/// What the stages of one output share.
pub struct OutputLoad {
    max_bytes: usize,
    /// The bytes of each merge's state.
    merges: Vec<AtomicUsize>,
}

/// One merge's part of an [`OutputLoad`].
#[derive(Clone)]
pub struct StageLoad {
    pub output: Arc<OutputLoad>,
    pub merge: usize,
}

impl OutputLoad {
    pub fn new(max_bytes: usize, merges: usize) -> Self {
        Self { max_bytes, merges: (0..merges).map(|_| AtomicUsize::new(0)).collect() }
    }

    fn state_bytes(&self) -> usize {
        self.merges.iter().map(|bytes| bytes.load(Relaxed)).sum()
    }

    pub fn nears_bound(&self) -> bool {
        self.state_bytes() > self.max_bytes / 2
    }
}

impl StageLoad {
    pub fn set_state_bytes(&self, bytes: usize) {
        self.output.merges[self.merge].store(bytes, Relaxed);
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
