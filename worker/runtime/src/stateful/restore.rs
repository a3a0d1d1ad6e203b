//! Loads the state of partitions on a thread of its own, while the merge goes on with those that it has.
//!
//! The partitions' old owner may be writing meanwhile. So the restore reads on until only a short tail is left, which the
//! merge reads after its claim. It is the merge that verifies the state, against the ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_protocol::{LogBounds, Problem, ProblemKind, RestoreProgress};
use lockstep_state::State;
use tokio::sync::oneshot::{self, error::TryRecvError};

use crate::executor::{Executor, Task};
use crate::stage::retry::Retry;
use crate::stateful::partition_states::{Changelog, Origin, PartitionStates, StoredState};

/// Reading this many offsets takes about as long as a commit.
const SHORT_TAIL_OFFSETS: u64 = 10_000;
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const RESTORE: &str = "restore";

/// A restore that is under way. Dropping it ends it.
pub struct Restore {
    loaded: oneshot::Receiver<PartitionStates>,
    _task: Task<()>,
}

impl Restore {
    /// Starts after `delay`, and wakes the stage when it is done.
    pub fn start(executor: &Arc<dyn Executor>, changelog: Changelog, wanted: BTreeSet<i32>, delay: Duration) -> Self {
        let (sender, loaded) = oneshot::channel();
        let task = executor.start_on_own_thread(async move {
            let Changelog { clock, status, shutdown, .. } = changelog.clone();
            let mut loader =
                Loader { states: PartitionStates::new(changelog), wanted, offsets_read: 0, logged_at: clock.now() };
            let load = async {
                if !delay.is_zero() {
                    clock.sleep(delay).await;
                }
                loader.load_with_retries().await;
            };
            let is_done = shutdown.run_until_cancelled(load).await.is_some();
            status.set_standing_problem(RESTORE, None);
            status.set_restore_progress(None);
            if is_done {
                let _ = sender.send(loader.states);
                status.wake.notify_one();
            }
        });
        Self { loaded, _task: task }
    }

    /// The states, once they are loaded. It fails if the restore has ended without them.
    pub fn take_loaded(&mut self) -> Option<Result<PartitionStates, Problem>> {
        match self.loaded.try_recv() {
            Ok(states) => Some(Ok(states)),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Closed) => {
                Some(Err(Problem::new(ProblemKind::Outage, "the restore of its state was cut short, and starts again")))
            }
        }
    }
}

/// The indexes of the partitions that the stage is assigned, or still writes.
pub fn own_partitions(changelog: &Changelog) -> BTreeSet<i32> {
    changelog.status.tracker().partitions().map(|partition| partition.index).collect()
}

struct Loader {
    states: PartitionStates,
    wanted: BTreeSet<i32>,
    offsets_read: u64,
    logged_at: Instant,
}

impl Loader {
    async fn load_with_retries(&mut self) {
        let Changelog { clock, status, shutdown, .. } = self.states.changelog.clone();
        let mut retry = Retry::new(clock, shutdown.clone());
        while let Err(problem) = self.load().await {
            if shutdown.is_cancelled() {
                return;
            }
            status.set_standing_problem(RESTORE, Some(problem));
            retry.wait().await;
        }
    }

    async fn load(&mut self) -> Result<(), Problem> {
        while self.drop_revoked() {
            let logs = self.states.changelog.bounds(&Vec::from_iter(self.wanted.iter().copied())).await?;
            self.open(&logs);
            self.catch_up(logs).await?;
            // Each partition that ends frees the memory of its overwritten records, which an earlier one may have lacked.
            let mut failed = self.indexes();
            failed.retain(|&index| self.states.write_to_disk(index, State::end_bulk_load).is_err());
            for index in failed {
                let ended = self.states.write_to_disk(index, State::end_bulk_load);
                ended.map_err(|cause| self.states.changelog.load.output.no_room(&cause))?;
            }
            // Sorting takes a while, in which more is written.
            if self.offsets_read > SHORT_TAIL_OFFSETS && !self.states.partitions.is_empty() {
                let logs = self.states.changelog.bounds(&self.indexes()).await?;
                self.catch_up(logs).await?;
            }
            if self.states.partitions.len() == self.wanted.len() {
                break;
            }
        }
        Ok(())
    }

    fn indexes(&self) -> Vec<i32> {
        self.states.partitions.keys().copied().collect()
    }

    /// Gives up the partitions that have gone to another worker, and says whether any is left.
    fn drop_revoked(&mut self) -> bool {
        let own = own_partitions(&self.states.changelog);
        self.wanted.retain(|index| own.contains(index));
        self.states.discard_all_but(|index| own.contains(&index));
        !self.wanted.is_empty()
    }

    /// Starts each partition from its checkpoint on this disk, or else from the start of its log.
    fn open(&mut self, logs: &BTreeMap<i32, LogBounds>) {
        let changelog = self.states.changelog.clone();
        let storage = &changelog.load.output.storage;
        for &index in logs.keys() {
            if self.states.partitions.contains_key(&index) {
                continue;
            }
            match State::open(storage.clone(), changelog.folder_of(index)) {
                Ok(Some(state)) => {
                    let origin = Origin { offset: state.checkpoint_offset(), is_checkpoint: true };
                    self.states.partitions.insert(index, StoredState::new(state, origin));
                }
                Ok(None) => {}
                Err(cause) => changelog.warn_of_dropped_copy(index, &cause.to_string()),
            }
        }
        self.states.discard_out_of_range(logs);
        for (&index, log) in logs {
            self.states.partitions.entry(index).or_insert_with(|| {
                let state = State::for_bulk_load(storage.clone(), changelog.folder_of(index));
                StoredState::new(state, Origin { offset: log.start, is_checkpoint: false })
            });
        }
    }

    /// Reads to the ends of the logs, and again while that leaves a long tail, but a shorter one each time.
    async fn catch_up(&mut self, mut logs: BTreeMap<i32, LogBounds>) -> Result<(), Problem> {
        let mut previous_tail = u64::MAX;
        loop {
            // The old owner may have a transaction open, which only the claim will end.
            let ends = logs.iter().map(|(&index, log)| (index, log.end)).collect();
            let tail = self.states.offsets_left(&ends);
            let mut left = tail;
            while left > 0 {
                self.show_progress(left);
                self.states.read_batch(&ends).await?;
                self.states.changelog.status.set_standing_problem(RESTORE, None);
                self.offsets_read += left.saturating_sub(self.states.offsets_left(&ends));
                self.drop_revoked();
                left = self.states.offsets_left(&ends);
            }
            self.show_progress(0);
            if tail <= SHORT_TAIL_OFFSETS || tail >= previous_tail || self.states.partitions.is_empty() {
                return Ok(());
            }
            previous_tail = tail;
            logs = self.states.changelog.bounds(&self.indexes()).await?;
        }
    }

    fn show_progress(&mut self, offsets_left: u64) {
        let Changelog { clock, status, topic, .. } = &self.states.changelog;
        let progress = RestoreProgress { offsets_read: self.offsets_read, offsets_left };
        status.set_restore_progress(Some(progress));
        if clock.now() - self.logged_at >= LOG_INTERVAL {
            self.logged_at = clock.now();
            let percent = progress.percent();
            tracing::info!(
                "output {}: restoring its state: {percent}%, {offsets_left} offsets of {topic} left",
                status.output
            );
        }
    }
}
