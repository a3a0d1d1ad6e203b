//! The stage that merges partial aggregates into state. Its changelog and its results commit with its position.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::sink::DeadLetter;
use lockstep_connector::source::{Fetched, TopicClient};
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{CommitMetadata, Entries, Entry, OffsetRange, Partition, Problem, ProblemKind, RangeRead};
use lockstep_sql::{LateRecords, MergeOutput, Message};

use crate::aggregation::end_of_input::{EndOfInput, EndSignal};
use crate::aggregation::idleness::{IDLE_CHECK_INTERVAL, Idleness};
use crate::aggregation::shuffle::{self, ShuffleBatch};
use crate::aggregation::state_store::StateStore;
use crate::clock::{Clock, Throttle};
use crate::records::Records;
use crate::stage::committer::Committer;
use crate::stage::processor::{Batch, BatchProcessor, Cursors, Processed};
use crate::status::StageStatus;

const TRIM_INTERVAL: Duration = Duration::from_secs(10);

pub struct MergeStage {
    pub state: StateStore,
    /// The topic that the next stage reads.
    pub next_topic: String,
    /// Absent without a watermark, and in the second of two merges.
    pub idleness: Option<Idleness>,
    pub end: EndSignal,
    pub policy: BadRecordPolicy,
    /// The client of the repartition topic that the stage reads.
    pub client: Arc<dyn TopicClient>,
    pub status: Arc<StageStatus>,
    pub clock: Arc<dyn Clock>,
    pub periodic: PeriodicWork,
}

/// The work that is not due in every batch.
pub struct PeriodicWork {
    idle_check: Throttle,
    trim: Throttle,
    /// The positions before which the repartition topic has been deleted.
    trimmed_to: BTreeMap<Partition, i64>,
}

impl Default for PeriodicWork {
    fn default() -> Self {
        Self {
            idle_check: Throttle::new(IDLE_CHECK_INTERVAL),
            trim: Throttle::new(TRIM_INTERVAL),
            trimmed_to: BTreeMap::new(),
        }
    }
}

#[async_trait]
impl BatchProcessor for MergeStage {
    async fn process(&mut self, batch: Batch<'_>, committer: &mut Committer) -> Result<Processed, Problem> {
        let is_shadow = self.status.tracker().is_shadow();
        let entries = self.entries_to_work_on(batch.cursors);
        let restored = self.state.restore(&entries, is_shadow).await;
        self.status.set_state_size(self.state.size());
        restored?;
        if is_shadow {
            self.advance_shadow(batch.cursors, &entries);
        } else {
            self.merge_and_commit(&entries, batch.fetched, committer).await?;
            self.status.set_state_size(self.state.size());
            self.trim_repartition_topic().await;
        }
        Ok(Processed { records: batch.fetched.records.num_rows(), ..Processed::default() })
    }

    /// A shadow follows the changelog instead.
    fn reads_as_shadow(&self) -> bool {
        false
    }
}

impl MergeStage {
    /// A partition that has reached the end of the run has no cursor, but may have windows left to close.
    fn entries_to_work_on(&self, cursors: &Cursors) -> Entries {
        let tracker = self.status.tracker();
        let mut ended = tracker.positions();
        ended.retain(|partition, position| tracker.end_of(partition).is_some_and(|end| *position >= end));
        let partitions = cursors.keys().chain(ended.keys());
        partitions.filter_map(|partition| Some((partition.clone(), tracker.entry(partition)?.clone()))).collect()
    }

    /// A shadow has come as far as the active revision wherever it holds that revision's state.
    fn advance_shadow(&self, cursors: &Cursors, entries: &Entries) {
        let mut reads = BTreeMap::new();
        for (partition, cursor) in cursors {
            if let (Some(entry), Some(until)) = (entries.get(partition), cursor.limit)
                && self.state.has_reached(partition.index, entry.commit_count())
            {
                let range = OffsetRange { from: cursor.position, until };
                reads.insert(partition.clone(), RangeRead { range, ..RangeRead::default() });
            }
        }
        self.status.tracker().close_batch(reads);
    }

    async fn merge_and_commit(
        &mut self,
        entries: &Entries,
        fetched: &Fetched,
        committer: &mut Committer,
    ) -> Result<(), Problem> {
        self.state.check_size()?;
        let mut messages = messages_by_partition(fetched);
        let checks_idleness = self.idleness.is_some() && self.periodic.idle_check.is_due(self.clock.now());
        if let Some(idleness) = &mut self.idleness {
            idleness.forget_logs();
        }

        let mut reads = BTreeMap::new();
        let mut shuffle = ShuffleBatch::default();
        let mut dead_letters = Vec::new();
        let mut state_changes = BTreeMap::new();
        for (partition, entry) in entries {
            let empty_range = OffsetRange { from: entry.until, until: entry.until };
            let range = fetched.ranges.get(partition).copied().unwrap_or(empty_range);
            let end = self.end_to_commit(partition, entry, range);
            let must_commit = range.from != range.until || end.is_some();
            if !must_commit && !checks_idleness {
                continue;
            }
            let messages = messages.remove(&partition.index).unwrap_or_default();
            let Some(output) = self.merge(partition, entry, &messages, end.as_ref()).await? else { continue };
            if !must_commit && !output.changed {
                continue;
            }
            self.refuse_to_reopen_window(&output)?;
            let aggregation = Some(metadata_after(entry, &output, end));
            reads.insert(
                partition.clone(),
                RangeRead { range, records: messages.len() as u64, bad: Vec::new(), aggregation },
            );
            shuffle.send(partition, &self.next_topic, &output.forward);
            shuffle.send(partition, self.state.changelog_topic(), &output.changelog);
            if self.policy == BadRecordPolicy::DeadLetter {
                dead_letters.extend(output.late.iter().map(|late| dead_letter(partition, range, late)));
            }
            state_changes.insert(partition, output.changelog);
        }
        if reads.is_empty() {
            return Ok(());
        }
        let mut rows = shuffle.finish().map_err(|error| Problem::new(ProblemKind::Stopped, error.to_string()))?;
        rows.dead_letters = dead_letters;
        // The state in memory changes only after the commit, and only where the ledger took it.
        for partition in committer.commit(&reads, &rows).await? {
            self.state.apply_committed(partition.index, &state_changes[&partition])?;
        }
        Ok(())
    }

    /// The end of the input, if this range reaches it and the partition has not committed it yet.
    fn end_to_commit(&self, partition: &Partition, entry: &Entry, range: OffsetRange) -> Option<EndOfInput> {
        let is_at_end = self.status.tracker().end_of(partition).is_some_and(|end| range.until >= end);
        let end = self.end.get()?;
        let is_committed = entry.aggregation.as_ref().is_some_and(|stored| stored.ended_run.as_ref() == Some(&end.run));
        if is_at_end && !is_committed { Some(end.clone()) } else { None }
    }

    /// What merging the messages would commit. `None` if the state in memory is not that of the entry.
    async fn merge(
        &mut self,
        partition: &Partition,
        entry: &Entry,
        messages: &[&[u8]],
        end: Option<&EndOfInput>,
    ) -> Result<Option<MergeOutput>, Problem> {
        let Some(state) = self.state.get(partition.index, entry.commit_count()) else { return Ok(None) };
        let unreadable = |cause| Problem::new(ProblemKind::Stopped, format!("{partition} cannot be merged: {cause}"));
        let mut idle_senders = BTreeMap::new();
        if let Some(idleness) = &mut self.idleness {
            let progress = state.reached(messages).map_err(unreadable)?;
            idle_senders = idleness.idle_senders(partition.index, &progress, end.is_some()).await?;
        }
        state.merge(messages, &idle_senders, end.is_some_and(|end| end.flushes_windows)).map(Some).map_err(unreadable)
    }

    /// A record that is in order must not be dropped as late unless the policy says so.
    fn refuse_to_reopen_window(&self, output: &MergeOutput) -> Result<(), Problem> {
        if self.policy != BadRecordPolicy::Stop {
            return Ok(());
        }
        let found = output.late.iter().find(|late| late.after_flush);
        let Some(LateRecords { sender: (topic, index), offset, .. }) = found else { return Ok(()) };
        let message = format!(
            "the record at offset {offset} of topic {topic} partition {index} belongs to a window that a run with \
             endingOffsets has written, and Append writes each window once. To have it whole, write to a new target. To \
             count such records as late, set badRecords.policy to Skip or DeadLetter"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    /// Deletes what has been merged. Nothing else would, since the topic has no retention.
    async fn trim_repartition_topic(&mut self) {
        let positions = self.status.tracker().positions();
        if positions.is_empty() || positions == self.periodic.trimmed_to || !self.periodic.trim.is_due(self.clock.now())
        {
            return;
        }
        let warning = match self.client.trim(&positions).await {
            Ok(()) => {
                self.periodic.trimmed_to = positions;
                None
            }
            Err(error) => Some(format!("a repartition topic is growing: {error}")),
        };
        self.status.set_warnings("trimming", warning);
    }
}

fn messages_by_partition(fetched: &Fetched) -> BTreeMap<i32, Vec<&[u8]>> {
    let records = Records::new(&fetched.records);
    let (_, values) = shuffle::keys_and_values(&fetched.records);
    let mut messages: BTreeMap<i32, Vec<_>> = BTreeMap::new();
    for record in 0..records.len() {
        messages.entry(records.topic_partition(record).1).or_default().push(values.value(record));
    }
    messages
}

fn metadata_after(entry: &Entry, output: &MergeOutput, end: Option<EndOfInput>) -> CommitMetadata {
    let stored = entry.aggregation.clone().unwrap_or_default();
    CommitMetadata {
        commit_count: stored.commit_count + 1,
        late_records: stored.late_records + output.late.iter().map(|late| late.records).sum::<u64>(),
        ended_run: end.map(|end| end.run).or(stored.ended_run),
        changelog_digest: Some(digest(&output.changelog)),
        ..CommitMetadata::default()
    }
}

/// A digest is only ever compared with one that the same process made, so the way of making it may change.
fn digest(messages: &[Message]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for message in messages {
        (&message.key, &message.value).hash(&mut hasher);
    }
    hasher.finish()
}

/// By now the late records are merged into one partial aggregate, so the dead letter can only say where they are.
fn dead_letter(partition: &Partition, range: OffsetRange, late: &LateRecords) -> DeadLetter {
    let LateRecords { sender: (topic, index), offset, records, after_flush } = late;
    let cause = if *after_flush {
        "was written at the end of a run with endingOffsets"
    } else {
        "became final while that partition was idle"
    };
    DeadLetter {
        partition: partition.clone(),
        offset: range.from,
        timestamp_micros: None,
        key: None,
        value: None,
        headers: Vec::new(),
        origin: Default::default(),
        reason: format!(
            "{records} records of topic {topic} partition {index}, the first at offset {offset}, are late: their window \
             {cause}"
        ),
    }
}
