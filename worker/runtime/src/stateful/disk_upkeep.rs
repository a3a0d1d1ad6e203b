//! What a merge does for its states between batches: spills, checkpoints, and a step of compaction.

use std::time::{Duration, Instant};

use lockstep_state::{DiskError, DiskResult, State};

use crate::clock::Throttle;
use crate::stateful::partition_states::PartitionStates;

/// A partition with a shorter tail is not worth a file.
const MIN_TAIL_BYTES: usize = 128 << 10;
/// The tails that a restart replays in about a second. A record takes longer if its old value has to be read from disk.
const MAX_TAIL_BYTES_IN_MEMORY: usize = 128 << 20;
const MAX_TAIL_BYTES_ON_DISK: usize = 32 << 20;
/// Below those bounds, the partition with the longest tail gets a checkpoint this often.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

/// How much is compacted after a batch. It takes about a tenth of a second.
const COMPACTION_STEP_BYTES: u64 = 24 << 20;
/// What a compaction costs besides its bytes.
const COMPACTION_OVERHEAD_BYTES: u64 = 256 << 10;
/// With more files than this in a partition, compaction is falling behind, and takes longer steps.
const USUAL_FILES: usize = 12;

/// How long the disk is left alone after it has refused a write.
const RETRY_AFTER: Duration = Duration::from_secs(2);

pub struct DiskUpkeep {
    checkpoint: Throttle,
    /// When a spill last failed, and why.
    failed_spill: Option<(Instant, DiskError)>,
    /// When a checkpoint or a compaction last failed.
    failed_at: Option<Instant>,
}

impl Default for DiskUpkeep {
    fn default() -> Self {
        Self { checkpoint: Throttle::new(CHECKPOINT_INTERVAL), failed_spill: None, failed_at: None }
    }
}

impl DiskUpkeep {
    /// Fails if the states hold more memory than they may, and the disk takes none of it.
    pub fn make_room(&mut self, states: &mut PartitionStates) -> DiskResult<()> {
        let clock = states.changelog.clock.clone();
        if let Some((at, cause)) = &self.failed_spill
            && clock.now() - *at < RETRY_AFTER
            && states.changelog.load.output.must_spill(states.all().map(State::memory_bytes).sum())
        {
            return Err(cause.clone());
        }
        let outcome = states.make_room();
        self.failed_spill = outcome.clone().err().map(|cause| (clock.now(), cause));
        outcome
    }

    /// None of this stops the output if it fails.
    pub fn after_batch(&mut self, states: &mut PartitionStates) {
        let now = states.changelog.clock.now();
        if states.changelog.load.is_asked_to_compact() {
            states.compact_fully();
        }
        states
            .changelog
            .load
            .set_largest_partition_bytes(states.all().map(State::disk_bytes).max().unwrap_or_default());
        if self.make_room(states).is_ok() {
            load_what_fits(states);
        }
        if self.failed_at.is_none_or(|at| now - at >= CHECKPOINT_INTERVAL) {
            let outcome = compact(states).and(self.checkpoint(states, now));
            self.failed_at = outcome.is_err().then_some(now);
            // The bound on disk is the user's choice, and is named if the state comes to need more.
            let warning = match outcome {
                Err(DiskError::Write(cause)) => {
                    Some(format!("a restart will read more of the changelog, since {cause}"))
                }
                _ => None,
            };
            states.changelog.status.set_warnings("checkpoints", warning);
        }
        states.discard_damaged();
    }

    fn checkpoint(&mut self, states: &mut PartitionStates, now: Instant) -> DiskResult<()> {
        let is_in_memory = states.all().all(State::is_all_in_memory);
        let max_tail_bytes = if is_in_memory { MAX_TAIL_BYTES_IN_MEMORY } else { MAX_TAIL_BYTES_ON_DISK };
        let mut tail_bytes: usize = states.all().map(State::tail_bytes).sum();
        let mut is_due = self.checkpoint.is_due(now);
        let spare_bytes = states.spare_disk_bytes();
        let mut longest_first = Vec::from_iter(states.all_mut());
        longest_first.sort_by_key(|state| std::cmp::Reverse(state.tail_bytes()));
        for state in longest_first {
            let is_long = state.tail_bytes() >= MIN_TAIL_BYTES && (is_due || tail_bytes > max_tail_bytes);
            if is_long || state.is_slowed_by_deletions() {
                tail_bytes -= state.tail_bytes();
                is_due = false;
                state.checkpoint(spare_bytes)?;
            }
        }
        Ok(())
    }
}

/// Leaves the next process as little to replay as is worth it.
pub fn checkpoint_at_shutdown(states: &mut PartitionStates) {
    let spare_bytes = states.spare_disk_bytes();
    for state in states.all_mut().filter(|state| state.tail_bytes() >= MIN_TAIL_BYTES) {
        // Without it, the next process only takes longer.
        let _ = state.checkpoint(spare_bytes);
    }
    // The output's other merges may have their checkpoints yet to write.
    std::mem::take(&mut states.partitions).into_values().for_each(|stored| stored.state.close());
}

/// Brings states back into memory, after a restart or once they have shrunk, a few in each batch.
fn load_what_fits(states: &mut PartitionStates) {
    let load = states.changelog.load.output.clone();
    let mut loaded_bytes = 0;
    for state in states.all_mut().filter(|state| !state.is_all_in_memory()) {
        // The indexes and the other states may hold so much that it would only be spilled again.
        let missing_bytes = state.bytes().saturating_sub(state.memory_bytes());
        let has_room = load.storage.memory_bytes() + missing_bytes <= load.storage.max_bytes() / 8 * 7;
        if load.fits_in_memory() && has_room && loaded_bytes < COMPACTION_STEP_BYTES {
            loaded_bytes += missing_bytes as u64;
            // A state that cannot be read is discarded after this.
            let _ = state.load_into_memory();
        }
    }
}

/// Compacts one partition at a time, so that the disk needs room for only one more copy.
fn compact(states: &mut PartitionStates) -> DiskResult<()> {
    let most_files = states.all().map(State::file_count).max().unwrap_or_default();
    let excess = most_files.saturating_sub(USUAL_FILES) as u64;
    let mut budget = COMPACTION_STEP_BYTES * (1 + excess);
    while budget > 0 {
        let due = states.all_mut().filter(|state| state.needs_compaction());
        let Some(state) = due.max_by_key(|state| (state.is_compacting(), state.file_count())) else { break };
        budget = budget.saturating_sub(state.compact(budget)? + COMPACTION_OVERHEAD_BYTES);
    }
    Ok(())
}
