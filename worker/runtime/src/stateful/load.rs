//! How much state an output's merges hold on this worker, and the memory and the disk that they share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use lockstep_protocol::{Problem, ProblemKind};
use lockstep_state::{DiskError, Storage};

/// What the stages of one output share.
pub struct OutputLoad {
    pub storage: Arc<Storage>,
    /// The memory that each merge's state would take if none of it were on disk.
    merges: Vec<AtomicUsize>,
    disks: Vec<DiskLoad>,
}

/// What the other merges need to know of one's files.
#[derive(Default)]
struct DiskLoad {
    largest_partition_bytes: AtomicU64,
    /// Whether another merge has found no room, so that this one is to free what it can.
    is_asked_to_compact: AtomicBool,
}

/// One merge's part of an [`OutputLoad`].
#[derive(Clone)]
pub struct StageLoad {
    pub output: Arc<OutputLoad>,
    pub merge: usize,
}

impl OutputLoad {
    pub fn new(storage: Arc<Storage>, merges: usize) -> Self {
        let disks = (0..merges).map(|_| DiskLoad::default()).collect();
        Self { storage, merges: (0..merges).map(|_| AtomicUsize::new(0)).collect(), disks }
    }

    fn state_bytes(&self) -> usize {
        self.merges.iter().map(|bytes| bytes.load(Relaxed)).sum()
    }

    /// Whether the state is past half of its memory. Rows that only wait for the watermark should not push it to disk.
    pub fn nears_bound(&self) -> bool {
        self.state_bytes() > self.storage.max_bytes() / 2
    }

    /// Whether all of the state fits in memory, with room to grow.
    pub fn fits_in_memory(&self) -> bool {
        self.state_bytes() <= self.storage.max_bytes() / 4 * 3
    }

    /// Whether a merge, or its restore, that holds this much memory has to spill. One that holds little leaves that to
    /// the others: all such hold at most half of the memory together, and the cache at most the other half.
    pub fn must_spill(&self, own_bytes: usize) -> bool {
        let max_bytes = self.storage.max_bytes();
        self.storage.memory_bytes() > max_bytes && own_bytes > max_bytes / (4 * self.merges.len())
    }

    /// What the user is told when memory is full, and the disk takes no more.
    pub fn no_room(&self, cause: &DiskError) -> Problem {
        let message = if *cause == DiskError::AtBound {
            format!(
                "its state has reached the bound of {} bytes of disk on this worker, beside its memory. Nothing is lost. \
                 Raise state.maxDiskBytes, or add workers",
                self.storage.max_disk_bytes()
            )
        } else {
            format!(
                "its state does not fit in memory, and {cause}. Nothing is lost, and it goes on once that folder has room. \
                 Free or enlarge the disk, raise state.maxBytes and the workers' memory, or add workers"
            )
        };
        let hint = "`lockstep check --explain` shows what grows, which a watermark or state.ttl bounds";
        Problem::new(ProblemKind::Stopped, format!("{message}. {hint}"))
    }
}

impl StageLoad {
    pub fn set_largest_partition_bytes(&self, bytes: u64) {
        self.output.disks[self.merge].largest_partition_bytes.store(bytes, Relaxed);
    }

    fn other_disks(&self) -> impl Iterator<Item = &DiskLoad> {
        self.output.disks.iter().enumerate().filter(|(merge, _)| *merge != self.merge).map(|(_, disk)| disk)
    }

    /// The files of the largest partition of any other merge.
    pub fn largest_other_partition_bytes(&self) -> u64 {
        self.other_disks().map(|disk| disk.largest_partition_bytes.load(Relaxed)).max().unwrap_or_default()
    }

    pub fn ask_others_to_compact(&self) {
        self.other_disks().for_each(|disk| disk.is_asked_to_compact.store(true, Relaxed));
    }

    /// Whether another merge has asked for that since the last call.
    pub fn is_asked_to_compact(&self) -> bool {
        self.output.disks[self.merge].is_asked_to_compact.swap(false, Relaxed)
    }

    pub fn set_state_bytes(&self, bytes: usize) {
        self.output.merges[self.merge].store(bytes, Relaxed);
    }
}
