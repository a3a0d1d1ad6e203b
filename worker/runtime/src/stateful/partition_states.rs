//! The states of some partitions of a merge, and the reading of its changelog into them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arrow::array::Array;
use lockstep_connector::source::{Fetched, ReadLimits, Reader, TopicClient};
use lockstep_protocol::{Cursor, LogBounds, Partition, Problem, ProblemKind};
use lockstep_state::{DiskError, DiskResult, State};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::records::Records;
use crate::stateful::load::StageLoad;
use crate::stateful::shuffle;
use crate::status::StageStatus;

const READ_BYTES: usize = 8 << 20;
/// A read that gets nothing for this long is waiting for a transaction that nobody ends.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The compacted topic that has a merge's state, and all else that it takes to restore that. The topic's partitions go
/// with those of the topic that the merge reads.
#[derive(Clone)]
pub struct Changelog {
    pub topic: String,
    pub client: Arc<dyn TopicClient>,
    pub load: StageLoad,
    pub status: Arc<StageStatus>,
    pub clock: Arc<dyn Clock>,
    pub shutdown: CancellationToken,
}

impl Changelog {
    pub fn partition(&self, index: i32) -> Partition {
        Partition::new(&self.topic, index)
    }

    /// Where the partitions have their folders, within the scratch folder.
    pub fn folder(&self) -> PathBuf {
        Path::new(&self.status.output).join(&self.topic)
    }

    pub fn folder_of(&self, index: i32) -> PathBuf {
        self.folder().join(index.to_string())
    }

    pub async fn bounds(&self, indexes: &[i32]) -> Result<BTreeMap<i32, LogBounds>, Problem> {
        let partitions = Vec::from_iter(indexes.iter().map(|&index| self.partition(index)));
        let logs = self.client.bounds(&partitions).await?;
        if let Some(partition) = partitions.iter().find(|partition| !logs.contains_key(partition)) {
            let message = format!("the state in {partition} cannot be read: it does not exist, or has no leader");
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        Ok(logs.into_iter().map(|(partition, log)| (partition.index, log)).collect())
    }

    pub fn damaged(&self, index: i32, cause: &str) -> Problem {
        let message = format!(
            "the state in topic {} partition {index} is not whole: {cause}. If the topic was deleted or trimmed, write to \
             a new target, which is built from startingOffsets",
            self.topic
        );
        Problem::new(ProblemKind::Invalid, message)
    }

    pub fn warn_of_dropped_copy(&self, index: i32, cause: &str) {
        tracing::warn!(
            "output {}: this worker's copy of the state in {} is dropped, and restored from there: {cause}",
            self.status.output,
            self.partition(index)
        );
    }
}

pub struct StoredState {
    pub state: State,
    /// Where it reads on in the changelog. It has every record before that, and perhaps some after it.
    pub offset: i64,
    /// Whether it has been verified at the end of a commit, and has read nothing since.
    pub is_restored: bool,
    /// Whether it has yet to be verified for the first time, and if so, where it began to read.
    pub origin: Option<Origin>,
}

#[derive(Clone, Copy)]
pub struct Origin {
    pub offset: i64,
    pub is_checkpoint: bool,
}

impl StoredState {
    pub fn new(state: State, origin: Origin) -> Self {
        Self { state, offset: origin.offset, is_restored: false, origin: Some(origin) }
    }
}

pub struct PartitionStates {
    pub changelog: Changelog,
    pub reader: Arc<dyn Reader>,
    pub partitions: BTreeMap<i32, StoredState>,
}

impl PartitionStates {
    pub fn new(changelog: Changelog) -> Self {
        Self { reader: changelog.client.reader(false), changelog, partitions: BTreeMap::new() }
    }

    pub fn all(&self) -> impl Iterator<Item = &State> {
        self.partitions.values().map(|stored| &stored.state)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut State> {
        self.partitions.values_mut().map(|stored| &mut stored.state)
    }

    pub fn discard(&mut self, index: i32) {
        if let Some(stored) = self.partitions.remove(&index) {
            stored.state.discard();
        }
    }

    pub fn discard_all_but(&mut self, is_wanted: impl Fn(i32) -> bool) {
        for (_, stored) in self.partitions.extract_if(.., |index, _| !is_wanted(*index)) {
            stored.state.discard();
        }
    }

    /// Discards the states whose files could not be read.
    pub fn discard_damaged(&mut self) {
        for (index, stored) in self.partitions.extract_if(.., |_, stored| stored.state.disk_failure().is_some()) {
            self.changelog.warn_of_dropped_copy(index, stored.state.disk_failure().unwrap_or_default());
            stored.state.discard();
        }
    }

    /// Discards the states that are of an earlier topic of the same name, or whose next records have been deleted.
    pub fn discard_out_of_range(&mut self, logs: &BTreeMap<i32, LogBounds>) {
        for (&index, log) in logs {
            // The marker of this worker's last transaction may not be in the log yet.
            if let Some(stored) = self.partitions.get(&index)
                && !(log.start..=log.high_watermark + 1).contains(&stored.offset)
            {
                self.changelog.warn_of_dropped_copy(index, &format!("the topic has no offset {}", stored.offset));
                self.discard(index);
            }
        }
    }

    /// How many offsets the states have left to read before these ends.
    pub fn offsets_left(&self, ends: &BTreeMap<i32, i64>) -> u64 {
        let left = |(index, end): (&i32, &i64)| Some((end - self.partitions.get(index)?.offset).max(0).unsigned_abs());
        ends.iter().filter_map(left).sum()
    }

    /// Reads one batch toward these ends. A state whose files turn out to be damaged is discarded.
    pub async fn read_batch(&mut self, ends: &BTreeMap<i32, i64>) -> Result<(), Problem> {
        self.make_room().map_err(|cause| self.changelog.load.output.no_room(&cause))?;
        let mut cursors = BTreeMap::new();
        for (&index, &end) in ends {
            let Some(&StoredState { offset, .. }) = self.partitions.get(&index) else { continue };
            let cursor = Cursor { position: offset, limit: Some(end.max(offset)), exact: false };
            cursors.insert(self.changelog.partition(index), cursor);
        }
        if self.offsets_left(ends) == 0 {
            return Ok(());
        }
        let limits = ReadLimits {
            deadline: self.changelog.clock.now() + READ_TIMEOUT,
            max_records: usize::MAX,
            max_bytes: READ_BYTES,
            max_per_partition: None,
            not_after_micros: None,
            linger: None,
        };
        let fetched = self.reader.read(&cursors, &limits, &self.changelog.shutdown).await?;
        if fetched.ranges.is_empty() {
            for partition in &fetched.out_of_range {
                self.discard(partition.index);
            }
            let message = format!("the state in {} is not arriving", self.changelog.topic);
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        let outcome = self.apply_fetched(&fetched);
        self.discard_damaged();
        outcome
    }

    fn apply_fetched(&mut self, fetched: &Fetched) -> Result<(), Problem> {
        let records = Records::new(&fetched.records);
        let (keys, values) = shuffle::keys_and_values(&fetched.records);
        let mut outcome = Ok(());
        for mut run in records.runs() {
            let (_, index) = records.topic_partition(run.start);
            let Some(stored) = self.partitions.get_mut(&index) else { continue };
            stored.is_restored = false;
            let restored = run.try_for_each(|record| {
                let value = values.is_valid(record).then(|| values.value(record));
                stored.state.restore_at(records.offset(record), keys.value(record), value)
            });
            if let Err(cause) = restored
                && stored.state.disk_failure().is_none()
            {
                self.discard(index);
                outcome = Err(self.changelog.damaged(index, &cause.0));
            }
        }
        for (partition, range) in &fetched.ranges {
            if let Some(stored) = self.partitions.get_mut(&partition.index) {
                stored.offset = range.until;
            }
        }
        outcome
    }

    /// What a write must leave free of the bound on disk: room for a compaction of the largest partition.
    pub fn spare_disk_bytes(&self) -> u64 {
        self.all().map(State::disk_bytes).fold(self.changelog.load.largest_other_partition_bytes(), u64::max)
    }

    /// Spills the largest states until the output's memory is within its bound.
    pub fn make_room(&mut self) -> DiskResult<()> {
        let load = self.changelog.load.output.clone();
        let is_short_of_memory = |states: &Self| load.must_spill(states.all().map(State::memory_bytes).sum());
        while is_short_of_memory(self) {
            let largest = self.partitions.iter().max_by_key(|(_, stored)| stored.state.memory_bytes());
            let Some((&index, _)) = largest else { break };
            // A bulk load frees some memory even if the disk refuses.
            if let Err(cause) = self.write_to_disk(index, State::spill)
                && is_short_of_memory(self)
            {
                return Err(cause);
            }
        }
        Ok(())
    }

    /// Has a state write to the disk. If there is no room, all states are compacted first. It fails only for want of
    /// room: a state whose files are damaged is discarded.
    pub fn write_to_disk(&mut self, index: i32, write: fn(&mut State, u64) -> DiskResult<()>) -> DiskResult<()> {
        let attempt = |states: &mut Self| {
            let spare_bytes = states.spare_disk_bytes();
            let outcome = states.partitions.get_mut(&index).map(|stored| write(&mut stored.state, spare_bytes));
            states.discard_damaged();
            match outcome {
                Some(Err(cause @ (DiskError::AtBound | DiskError::Write(_)))) => Err(cause),
                _ => Ok(()),
            }
        };
        if attempt(self).is_ok() {
            return Ok(());
        }
        self.compact_fully();
        attempt(self).inspect_err(|_| self.changelog.load.ask_others_to_compact())
    }

    /// Each compaction makes room for the next. One that finds none changes nothing.
    pub fn compact_fully(&mut self) {
        let mut states = Vec::from_iter(self.all_mut());
        states.sort_by_key(|state| (!state.is_compacting(), state.disk_bytes()));
        for state in states {
            let _ = state.compact_fully();
        }
    }
}
