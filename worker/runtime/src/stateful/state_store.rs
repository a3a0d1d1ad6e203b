//! A merge's state, which is always what its changelog topic holds.
//!
//! The ledger entry and the changelog both count the commits that change a partition's state, as `commit_count`. A state
//! is used only while its count equals the entry's. Otherwise it reads on in the changelog first.
//!
//! A partition that has no state here gets one from a [`Restore`], and is claimed only after that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use lockstep_protocol::{Entries, Entry, LogBounds, Problem, ProblemKind};
use lockstep_state::{ChangelogRecord, State};

use crate::executor::Executor;
use crate::stage::event_log::log_event;
use crate::stateful::disk_upkeep::{DiskUpkeep, checkpoint_at_shutdown};
use crate::stateful::partition_states::{Changelog, Origin, PartitionStates, StoredState};
use crate::stateful::restore::{Restore, own_partitions};

/// How long a changelog that is not whole is left before it is read again.
const RETRY_DAMAGED_AFTER: Duration = Duration::from_secs(5);

pub struct StateStore {
    states: PartitionStates,
    upkeep: DiskUpkeep,
    executor: Arc<dyn Executor>,
    /// The restore that is under way, and its partitions.
    restore: Option<(Restore, BTreeSet<i32>)>,
    /// The partitions whose changelog was found not to be whole.
    damaged: BTreeMap<i32, Problem>,
    has_removed_stale_folders: bool,
}

impl StateStore {
    pub fn new(changelog: Changelog, executor: Arc<dyn Executor>) -> Self {
        Self {
            states: PartitionStates::new(changelog),
            upkeep: DiskUpkeep::default(),
            executor,
            restore: None,
            damaged: BTreeMap::new(),
            has_removed_stale_folders: false,
        }
    }

    pub fn changelog_topic(&self) -> &str {
        &self.states.changelog.topic
    }

    /// The state of a partition, if it is exactly that after this many commits.
    pub fn get(&self, partition: i32, commit_count: u64) -> Option<&State> {
        let stored = self.states.partitions.get(&partition)?;
        if stored.is_restored && stored.state.commit_count() == commit_count { Some(&stored.state) } else { None }
    }

    /// Whether a partition's state is that after this many commits, or a later one.
    pub fn has_reached(&self, partition: i32, commit_count: u64) -> bool {
        (self.states.partitions.get(&partition))
            .is_some_and(|stored| stored.is_restored && stored.state.commit_count() >= commit_count)
    }

    pub fn is_restoring(&self, partition: i32) -> bool {
        self.restore.as_ref().is_some_and(|(_, partitions)| partitions.contains(&partition))
    }

    /// The state of each partition.
    pub fn all(&self) -> impl Iterator<Item = &State> {
        self.states.all()
    }

    /// The memory in use. The first merge counts the cache that all share.
    pub fn memory_bytes(&self) -> usize {
        let load = &self.states.changelog.load;
        let cache_bytes = if load.merge == 0 { load.output.storage.cache_bytes() } else { 0 };
        cache_bytes + self.all().map(State::memory_bytes).sum::<usize>()
    }

    /// Fails if neither the memory nor the disk has room for more.
    pub fn check_room(&mut self) -> Result<(), Problem> {
        self.upkeep.make_room(&mut self.states).map_err(|cause| self.states.changelog.load.output.no_room(&cause))
    }

    /// Applies the changelog records that this worker has just committed.
    pub fn apply_committed(&mut self, partition: i32, records: &[ChangelogRecord]) {
        let Some(stored) = self.states.partitions.get_mut(&partition).filter(|_| !records.is_empty()) else { return };
        // The records are at these offsets, or at later ones if a transaction was aborted before them.
        for (offset, ChangelogRecord { key, value }) in (stored.offset..).zip(records) {
            if let Err(cause) = stored.state.restore_at(offset, key, value.as_deref()) {
                self.states.changelog.warn_of_dropped_copy(partition, &cause.0);
                return self.states.discard(partition);
            }
        }
        // The transaction's marker takes an offset too.
        stored.offset += records.len() as i64 + 1;
    }

    /// Tells the other stages the size of the state, looks after its files, and starts any restore that is due.
    pub fn after_batch(&mut self) {
        self.states.changelog.load.set_state_bytes(self.all().map(State::bytes).sum());
        self.upkeep.after_batch(&mut self.states);
        self.start_restore();
        let status = &self.states.changelog.status;
        status.set_standing_problem("changelog", self.damaged.values().next().cloned());
        if status.tracker().set_loaded(self.states.partitions.keys().copied().collect()) {
            status.wake.notify_one();
        }
    }

    /// Restores the partitions that have commits, and no state here.
    pub fn start_restore(&mut self) {
        if self.restore.is_some() {
            return;
        }
        let changelog = &self.states.changelog;
        let mut wanted = BTreeSet::new();
        {
            let tracker = changelog.status.tracker();
            for partition in tracker.partitions() {
                let has_commits = tracker.entry(partition).is_some_and(|entry| entry.commit_count() > 0);
                if has_commits && !self.states.partitions.contains_key(&partition.index) {
                    wanted.insert(partition.index);
                }
            }
        }
        if !wanted.is_empty() {
            let is_retry = wanted.iter().all(|index| self.damaged.contains_key(index));
            let delay = if is_retry { RETRY_DAMAGED_AFTER } else { Duration::ZERO };
            self.restore = Some((Restore::start(&self.executor, changelog.clone(), wanted.clone(), delay), wanted));
        }
    }

    /// Takes over what a restore has loaded, and drops the state of partitions that have gone to another worker.
    fn follow_assignment(&mut self) -> Result<(), Problem> {
        if let Some(loaded) = self.restore.as_mut().and_then(|(restore, _)| restore.take_loaded()) {
            self.restore = None;
            let mut loaded = loaded?;
            self.states.partitions.append(&mut loaded.partitions);
            // That reader is connected and stands at the tails, so the pause after the claim is short.
            self.states.reader = loaded.reader;
        }
        let own = own_partitions(&self.states.changelog);
        self.states.discard_all_but(|index| own.contains(&index));
        self.damaged.retain(|index, _| own.contains(index));
        if !self.has_removed_stale_folders && !own.is_empty() {
            self.has_removed_stale_folders = true;
            let changelog = &self.states.changelog;
            let is_own = |name: &str| name.parse().is_ok_and(|index| own.contains(&index));
            changelog.load.output.storage.scratch().retain(&changelog.folder(), is_own);
        }
        Ok(())
    }

    /// Brings the states that are here up to these ledger entries.
    pub async fn catch_up(&mut self, entries: &Entries, is_shadow: bool) -> Result<(), Problem> {
        self.follow_assignment()?;
        let mut behind = BTreeMap::new();
        for (partition, entry) in entries {
            let (index, commit_count) = (partition.index, entry.commit_count());
            let is_current =
                if is_shadow { self.has_reached(index, commit_count) } else { self.get(index, commit_count).is_some() };
            let is_new = commit_count == 0 && !self.is_restoring(index);
            if !is_current && (is_new || self.states.partitions.contains_key(&index)) {
                behind.insert(index, entry);
            }
        }
        if behind.is_empty() {
            return Ok(());
        }
        let logs = self.states.changelog.bounds(&Vec::from_iter(behind.keys().copied())).await?;
        self.states.discard_out_of_range(&logs);
        for (&index, log) in logs.iter().filter(|(index, _)| behind[index].commit_count() == 0) {
            let changelog = &self.states.changelog;
            self.states.partitions.entry(index).or_insert_with(|| {
                let state = State::new(changelog.load.output.storage.clone(), changelog.folder_of(index));
                StoredState::new(state, Origin { offset: log.start, is_checkpoint: false })
            });
        }
        // A writer's claim has ended every transaction. A shadow must stop before the one that may be open.
        let end_of = |log: &LogBounds| if is_shadow { log.end } else { log.high_watermark };
        let ends = logs.iter().map(|(&index, log)| (index, end_of(log))).collect();
        while self.states.offsets_left(&ends) > 0 {
            self.states.read_batch(&ends).await?;
        }
        for (index, log) in &logs {
            self.verify(*index, behind[index], log, is_shadow)?;
        }
        Ok(())
    }

    /// Checks a state that has been read to the end of its changelog against the ledger's count of commits.
    fn verify(&mut self, index: i32, entry: &Entry, log: &LogBounds, is_shadow: bool) -> Result<(), Problem> {
        let changelog = &self.states.changelog;
        let Some(stored) = self.states.partitions.get_mut(&index) else { return Ok(()) };
        let (found, commit_count) = (stored.state.commit_count(), entry.commit_count());
        if found > commit_count && !is_shadow {
            let topic = &changelog.topic;
            let message = format!("the state in {topic} is ahead of the positions; another worker may have it");
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        let may_lack_commits = is_shadow && log.end < log.high_watermark;
        let verified = if found < commit_count && !may_lack_commits {
            Err(format!("it has {found} of {commit_count} commits"))
        } else {
            stored.state.verify().map_err(|cause| cause.0)
        };
        if let Err(cause) = verified {
            // Only a state that was read from the start of the log shows that the log itself is at fault.
            if stored.origin.is_some_and(|origin| !origin.is_checkpoint) {
                self.damaged.insert(index, changelog.damaged(index, &cause));
            } else {
                changelog.warn_of_dropped_copy(index, &cause);
            }
            self.states.discard(index);
            return Ok(());
        }
        stored.is_restored = true;
        self.damaged.remove(&index);
        // Only the first time is logged, since a shadow reads on in the changelog all the time.
        if let Some(origin) = stored.origin.take() {
            let partition = changelog.partition(index);
            log_event!(
                "restore",
                changelog.status,
                partition,
                entry.epoch,
                stored.offset,
                from_offset = origin.offset,
                bytes = stored.state.bytes(),
                "restored the state from {}",
                if origin.is_checkpoint { "the disk and the tail of its changelog" } else { "its changelog" }
            );
        }
        Ok(())
    }
}

impl Drop for StateStore {
    fn drop(&mut self) {
        if self.states.changelog.shutdown.is_cancelled() && !std::thread::panicking() {
            checkpoint_at_shutdown(&mut self.states);
        }
    }
}
