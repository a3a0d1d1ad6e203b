//! A merge's state in memory, which is always what its changelog topic holds.
//!
//! The ledger entry and the changelog both count the commits that change a partition's state, as `commit_count`. A state is used only while its
//! count equals the entry's. Otherwise it is restored from the changelog first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::Array;
use lockstep_connector::source::{Fetched, ReadLimits, Reader, TopicClient};
use lockstep_protocol::{Cursor, Entries, Entry, LogBounds, OffsetRange, Partition, Problem, ProblemKind};
use lockstep_state::{ChangelogRecord, State};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::records::Records;
use crate::stage::event_log::log_event;
use crate::stateful::load::StageLoad;
use crate::stateful::shuffle;
use crate::status::StageStatus;

const READ_BYTES: usize = 8 << 20;
/// A read that gets nothing for this long is waiting for a transaction that nobody ends.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The compacted topic that has a merge's state. Its partitions go with those of the topic that the merge reads.
pub struct Changelog {
    pub topic: String,
    pub client: Arc<dyn TopicClient>,
    pub reader: Arc<dyn Reader>,
}

pub struct StateStore {
    changelog: Changelog,
    load: StageLoad,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    shutdown: CancellationToken,
    partitions: BTreeMap<i32, StoredState>,
}

struct StoredState {
    state: State,
    /// How far the changelog has been read. It is unknown once this worker has written to it.
    offset: Option<i64>,
    /// Whether the changelog has been read to its end at least once.
    is_restored: bool,
}

impl StateStore {
    pub fn new(
        changelog: Changelog,
        load: StageLoad,
        status: Arc<StageStatus>,
        clock: Arc<dyn Clock>,
        shutdown: CancellationToken,
    ) -> Self {
        Self { changelog, load, status, clock, shutdown, partitions: BTreeMap::new() }
    }

    pub fn changelog_topic(&self) -> &str {
        &self.changelog.topic
    }

    /// The state of a partition, if it is exactly that after this many commits.
    pub fn get(&self, partition: i32, commit_count: u64) -> Option<&State> {
        let stored = self.partitions.get(&partition)?;
        if stored.is_restored && stored.state.commit_count() == commit_count { Some(&stored.state) } else { None }
    }

    /// Whether a partition's state is that after this many commits, or a later one.
    pub fn has_reached(&self, partition: i32, commit_count: u64) -> bool {
        self.partitions
            .get(&partition)
            .is_some_and(|stored| stored.is_restored && stored.state.commit_count() >= commit_count)
    }

    /// The state of each partition.
    pub fn all(&self) -> impl Iterator<Item = &State> {
        self.partitions.values().map(|stored| &stored.state)
    }

    /// Tells the other stages its size, and fails if theirs together has reached the bound.
    pub fn check_size(&self) -> Result<(), Problem> {
        self.load.set_state_bytes(self.all().map(State::bytes).sum());
        self.load.check_size()
    }

    /// Applies the changelog records that this worker has just committed.
    pub fn apply_committed(&mut self, partition: i32, records: &[ChangelogRecord]) -> Result<(), Problem> {
        let Some(mut stored) = self.partitions.remove(&partition) else { return Ok(()) };
        for ChangelogRecord { key, value } in records {
            stored.state.restore(key, value.as_deref()).map_err(|cause| self.damaged(partition, &cause.0))?;
        }
        self.partitions.insert(partition, StoredState { offset: None, ..stored });
        Ok(())
    }

    /// Brings the state of these partitions up to their ledger entries, and drops that of all others.
    pub async fn restore(&mut self, entries: &Entries, is_shadow: bool) -> Result<(), Problem> {
        let entries: BTreeMap<i32, &Entry> =
            entries.iter().map(|(partition, entry)| (partition.index, entry)).collect();
        // A state that this worker has written cannot be read on from an offset, so it starts anew if it is out of date.
        self.partitions.retain(|index, stored| {
            entries
                .get(index)
                .is_some_and(|entry| stored.offset.is_some() || stored.state.commit_count() == entry.commit_count())
        });
        let mut behind = Vec::new();
        for (&index, entry) in &entries {
            let is_current = if is_shadow {
                self.has_reached(index, entry.commit_count())
            } else {
                self.get(index, entry.commit_count()).is_some()
            };
            if !is_current {
                behind.push(Partition::new(&self.changelog.topic, index));
            }
        }
        if behind.is_empty() {
            return Ok(());
        }
        let logs = self.changelog.client.bounds(&behind).await?;
        if let Some(partition) = behind.iter().find(|partition| !logs.contains_key(partition)) {
            let message = format!("the state in {partition} cannot be read: it does not exist, or has no leader");
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        // A writer's claim has ended every transaction. A shadow must stop before the one that may be open.
        let range = |log: &LogBounds| OffsetRange {
            from: log.start,
            until: if is_shadow { log.end } else { log.high_watermark },
        };
        self.read_changelogs(logs.iter().map(|(partition, log)| (partition.clone(), range(log))).collect()).await?;

        for (partition, log) in &logs {
            let entry = entries[&partition.index];
            let may_lack_commits = is_shadow && log.end < log.high_watermark;
            if let Err(problem) = self.verify(partition.index, entry.commit_count(), may_lack_commits, is_shadow) {
                self.partitions.remove(&partition.index);
                return Err(problem);
            }
            self.mark_restored(partition, entry, range(log));
        }
        Ok(())
    }

    /// Until it is compacted, a changelog passes through the greatest size that its state once had, perhaps on a worker of
    /// its own. So if the partitions do not fit together on the way, they are read one at a time.
    async fn read_changelogs(&mut self, ranges: BTreeMap<Partition, OffsetRange>) -> Result<(), Problem> {
        let outcome = self.read_changelog(&ranges).await;
        if outcome.is_ok() || ranges.len() == 1 || self.check_size().is_ok() {
            return outcome;
        }
        for (partition, range) in &ranges {
            if self.partitions.get(&partition.index).is_some_and(|stored| stored.offset < Some(range.until)) {
                self.partitions.remove(&partition.index);
            }
        }
        for (partition, range) in ranges {
            self.read_changelog(&[(partition, range)].into()).await?;
        }
        Ok(())
    }

    /// Reads each partition to the end of its range: from where its state stands, or else from the range's start.
    async fn read_changelog(&mut self, ranges: &BTreeMap<Partition, OffsetRange>) -> Result<(), Problem> {
        loop {
            let mut cursors = BTreeMap::new();
            for (partition, &OffsetRange { from, until }) in ranges {
                let new = || StoredState { state: State::default(), offset: Some(from), is_restored: false };
                let position = self.partitions.entry(partition.index).or_insert_with(new).offset.unwrap_or(until);
                cursors.insert(partition.clone(), Cursor { position, limit: Some(until.max(position)), exact: false });
            }
            if cursors.values().all(|cursor| cursor.limit == Some(cursor.position)) {
                return Ok(());
            }
            self.check_size()?;
            let limits = ReadLimits {
                deadline: self.clock.now() + READ_TIMEOUT,
                max_records: usize::MAX,
                max_bytes: READ_BYTES,
                max_per_partition: None,
                not_after_micros: None,
                linger: None,
            };
            let fetched = self.changelog.reader.read(&cursors, &limits, &self.shutdown).await?;
            if fetched.ranges.is_empty() {
                for partition in &fetched.out_of_range {
                    self.partitions.remove(&partition.index);
                }
                let message = format!("the state in {} is not arriving", self.changelog.topic);
                return Err(Problem::new(ProblemKind::Outage, message));
            }
            self.apply_fetched(&fetched)?;
        }
    }

    fn apply_fetched(&mut self, fetched: &Fetched) -> Result<(), Problem> {
        let records = Records::new(&fetched.records);
        let (keys, values) = shuffle::keys_and_values(&fetched.records);
        for record in 0..records.len() {
            let (_, index) = records.topic_partition(record);
            let value = values.is_valid(record).then(|| values.value(record));
            if let Some(stored) = self.partitions.get_mut(&index)
                && let Err(cause) = stored.state.restore(keys.value(record), value)
            {
                self.partitions.clear();
                return Err(self.damaged(index, &cause.0));
            }
        }
        for (partition, range) in &fetched.ranges {
            if let Some(stored) = self.partitions.get_mut(&partition.index) {
                stored.offset = Some(range.until);
            }
        }
        Ok(())
    }

    /// Checks a state that has been read to the end of its changelog against the ledger's count of commits.
    fn verify(
        &self,
        partition: i32,
        commit_count: u64,
        may_lack_commits: bool,
        is_shadow: bool,
    ) -> Result<(), Problem> {
        let Some(stored) = self.partitions.get(&partition) else { return Ok(()) };
        let found = stored.state.commit_count();
        if found > commit_count && !is_shadow {
            let topic = &self.changelog.topic;
            let message = format!("the state in {topic} is ahead of the positions; another worker may have it");
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        if found < commit_count && !may_lack_commits {
            return Err(self.damaged(partition, &format!("it has {found} of {commit_count} commits")));
        }
        stored.state.verify().map_err(|cause| self.damaged(partition, &cause.0))
    }

    /// Only the first time is logged, since a shadow reads on in the changelog all the time.
    fn mark_restored(&mut self, partition: &Partition, entry: &Entry, range: OffsetRange) {
        let Some(stored) = self.partitions.get_mut(&partition.index) else { return };
        if !stored.is_restored {
            stored.is_restored = true;
            log_event!(
                "restore",
                self.status,
                partition,
                entry.epoch,
                range.until,
                from_offset = range.from,
                bytes = stored.state.bytes(),
                "restored the state from its changelog"
            );
        }
    }

    fn damaged(&self, partition: i32, cause: &str) -> Problem {
        let message = format!(
            "the state in topic {} partition {partition} is not whole: {cause}. If the topic was deleted or trimmed, \
             write to a new target, which is built from startingOffsets",
            self.changelog.topic
        );
        Problem::new(ProblemKind::Invalid, message)
    }
}
