//! A stage that keeps state. Its changelog and what it sends on commit together with its position.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::source::{Fetched, TopicClient};
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{CommitMetadata, Entries, Entry, OffsetRange, Partition, Problem, ProblemKind, RangeRead};
use lockstep_sql::{InputEnd, MergeInput, MergeOutput, MergeProgress, MergeStage, QueryInput, StagedQuery};
use lockstep_state::ChangelogRecord;

use crate::clock::{Clock, Throttle};
use crate::records::Records;
use crate::side_inputs::SideInputs;
use crate::stage::committer::Committer;
use crate::stage::processor::{Batch, BatchProcessor, Cursors, Processed};
use crate::stateful::backpressure::MergeCatchUp;
use crate::stateful::end_of_input::{EndOfInput, EndSignal};
use crate::stateful::ledger_view::{LedgerView, sent_watermark};
use crate::stateful::load::StageLoad;
use crate::stateful::merge_report::MergeReport;
use crate::stateful::shuffle::{self, ShuffleBatch, TopicNames};
use crate::stateful::state_store::StateStore;
use crate::status::StageStatus;
use crate::transform::interface::RangeReads;
use crate::transform::processor::query_problem;

const TRIM_INTERVAL: Duration = Duration::from_secs(10);

/// About how much one operator may make for one commit, and for one partition at least. It bounds the memory and the
/// time of a transaction.
const BUDGET_BYTES: usize = 32 << 20;
const MIN_PARTITION_BUDGET_BYTES: usize = 256 << 10;

pub struct MergeProcessor {
    pub staged: StagedQuery,
    pub stage: MergeStage,
    pub state: StateStore,
    pub load: StageLoad,
    pub catch_up: MergeCatchUp,
    pub names: TopicNames,
    /// How many partitions each internal topic has.
    pub partitions: i32,
    /// Present if the stage sends a watermark on.
    pub ledger: Option<LedgerView>,
    pub end: EndSignal,
    pub report: MergeReport,
    /// The client of the repartition topic that the stage reads.
    pub client: Arc<dyn TopicClient>,
    pub side_inputs: SideInputs,
    pub status: Arc<StageStatus>,
    pub clock: Arc<dyn Clock>,
    pub periodic: PeriodicWork,
}

/// The work that is not due in every batch.
pub struct PeriodicWork {
    /// The partitions that have had their first batch on this worker, in which failed rows are tried again.
    started: BTreeSet<i32>,
    trim: Throttle,
    /// The positions before which the repartition topic has been deleted.
    trimmed_to: BTreeMap<Partition, i64>,
}

impl Default for PeriodicWork {
    fn default() -> Self {
        Self { started: BTreeSet::new(), trim: Throttle::new(TRIM_INTERVAL), trimmed_to: BTreeMap::new() }
    }
}

/// One partition's part of a batch.
struct Work<'a> {
    partition: &'a Partition,
    entry: &'a Entry,
    range: OffsetRange,
    messages: Vec<&'a [u8]>,
    end: Option<EndOfInput>,
}

#[async_trait]
impl BatchProcessor for MergeProcessor {
    async fn process(&mut self, batch: Batch<'_>, committer: &mut Committer) -> Result<Processed, Problem> {
        let outcome = self.restore_and_merge(batch.cursors, batch.fetched, committer).await;
        let is_shadow = self.status.tracker().is_shadow();
        self.state.after_batch();
        self.report.show_state(&self.stage, &self.state, is_shadow, self.end.get().is_some());
        let is_unfinished = !is_shadow && self.has_unfinished_work();
        let waits_for_restore = self.waits_for_restore();
        self.catch_up.set_backlog(outcome.is_err() || batch.fetched.full || is_unfinished || waits_for_restore);
        outcome?;
        if !is_unfinished {
            self.catch_up.report(&*self.client, batch.cursors, self.clock.now()).await;
        } else if !waits_for_restore {
            self.status.wake.notify_one();
        }
        Ok(Processed { records: batch.fetched.records.num_rows(), ..Processed::default() })
    }

    /// Nothing is read until the work that is left from earlier records is done, and a partition not until it has its state.
    fn limit_reads(&mut self, cursors: &mut Cursors) {
        self.state.start_restore();
        let has_unfinished_work = self.has_unfinished_work();
        for (partition, cursor) in cursors {
            if has_unfinished_work || self.state.is_restoring(partition.index) {
                cursor.limit = Some(cursor.position);
            }
        }
    }

    /// A shadow follows the changelog instead.
    fn reads_as_shadow(&self) -> bool {
        false
    }
}

fn is_unfinished(entry: &Entry) -> bool {
    entry.aggregation.as_ref().is_some_and(|metadata| metadata.is_unfinished)
}

impl MergeProcessor {
    async fn restore_and_merge(
        &mut self,
        cursors: &Cursors,
        fetched: &Fetched,
        committer: &mut Committer,
    ) -> Result<(), Problem> {
        let is_shadow = self.status.tracker().is_shadow();
        let entries = self.entries_to_work_on(cursors);
        self.periodic.started.retain(|index| entries.keys().any(|partition| partition.index == *index));
        self.state.catch_up(&entries, is_shadow).await?;
        if is_shadow {
            self.advance_shadow(cursors, &entries);
            return Ok(());
        }
        self.merge_and_commit(&entries, fetched, committer).await?;
        self.trim_repartition_topic().await;
        Ok(())
    }

    fn has_unfinished_work(&self) -> bool {
        let tracker = self.status.tracker();
        tracker.positions().keys().any(|partition| tracker.entry(partition).is_some_and(is_unfinished))
    }

    /// Whether a partition stands still until it is restored. One that is not claimed yet may still have its old owner,
    /// unless this worker has just started and is the only one.
    fn waits_for_restore(&self) -> bool {
        let tracker = self.status.tracker();
        let claimed = tracker.positions();
        let is_restoring = |partition: &Partition| self.state.is_restoring(partition.index);
        let is_only_worker = tracker.partitions().count() >= self.partitions as usize;
        if claimed.is_empty() && is_only_worker && !tracker.is_shadow() {
            return tracker.partitions().any(is_restoring);
        }
        claimed.keys().any(is_restoring)
    }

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

    /// The partitions that have something to do.
    fn work<'a>(&self, entries: &'a Entries, fetched: &'a Fetched) -> Vec<Work<'a>> {
        let mut messages = messages_by_partition(fetched);
        let mut all = Vec::new();
        for (partition, entry) in entries {
            let mut range = OffsetRange { from: entry.until, until: entry.until };
            let mut own = Vec::new();
            if !is_unfinished(entry) {
                range = fetched.ranges.get(partition).copied().unwrap_or(range);
                own = messages.remove(&partition.index).unwrap_or_default();
            }
            let end = self.end_to_commit(partition, entry, range);
            let is_due = end.is_some() || is_unfinished(entry) || !self.periodic.started.contains(&partition.index);
            if range.from != range.until || is_due {
                all.push(Work { partition, entry, range, messages: own, end });
            }
        }
        all
    }

    async fn merge_and_commit(
        &mut self,
        entries: &Entries,
        fetched: &Fetched,
        committer: &mut Committer,
    ) -> Result<(), Problem> {
        let work = self.work(entries, fetched);
        let query = self.side_inputs.query_input(&fetched.records.slice(0, 0), &*self.clock);
        let budget_bytes = (BUDGET_BYTES / work.len().max(1)).max(MIN_PARTITION_BUDGET_BYTES);
        let mut reads = RangeReads::new();
        let mut shuffle = ShuffleBatch::default();
        let mut dead_letters = Vec::new();
        let mut outputs = BTreeMap::new();
        for work in &work {
            let Some(output) = self.merge(work, &query, budget_bytes)? else { continue };
            self.report.refuse_to_reopen_window(&output.outcome)?;
            let stored = work.entry.aggregation.clone().unwrap_or_default();
            let metadata = metadata_after(&stored, &output, work.end.as_ref());
            let is_same = CommitMetadata { unchanged_count: stored.unchanged_count, ..metadata.clone() } == stored;
            if work.range.from == work.range.until && is_same && output.messages.is_empty() {
                self.periodic.started.insert(work.partition.index);
                continue;
            }
            let read = RangeRead {
                range: work.range,
                records: work.messages.len() as u64,
                bad: Vec::new(),
                aggregation: Some(metadata),
            };
            reads.insert(work.partition.clone(), read);
            shuffle.send(&self.names, &output.messages);
            shuffle.log(self.state.changelog_topic(), work.partition.index, &output.changelog);
            dead_letters.extend(self.report.dead_letters(work.partition, work.range, &output.outcome));
            outputs.insert(work.partition, MergeOutput { messages: Vec::new(), ..output });
        }
        // A batch that only makes the state smaller is the way out.
        let changes_state = outputs.values().any(|output| !output.changelog.is_empty());
        if changes_state && outputs.values().map(|output| output.growth_bytes).sum::<isize>() >= 0 {
            self.state.check_room()?;
        }
        if let Some(micros) = self.move_watermark(entries, &mut reads) {
            shuffle.send(&self.names, &self.staged.watermark_messages(Some(self.load.merge), micros, self.partitions));
        }
        if reads.is_empty() {
            return Ok(());
        }
        let mut rows = shuffle.finish().map_err(|error| Problem::new(ProblemKind::Stopped, error.to_string()))?;
        rows.dead_letters = dead_letters;
        // The state changes only after the commit, and only if the ledger took it.
        for partition in committer.commit(&reads, &rows).await? {
            if let Some(output) = outputs.get(&partition) {
                self.state.apply_committed(partition.index, &output.changelog);
                self.periodic.started.insert(partition.index);
                self.report.log_skipped(&output.outcome);
            }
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

    /// What a partition's work would commit. `None` if its state is not that of its entry, or has damaged files.
    fn merge(&self, work: &Work, query: &QueryInput, budget_bytes: usize) -> Result<Option<MergeOutput>, Problem> {
        let Some(state) = self.state.get(work.partition.index, work.entry.commit_count()) else { return Ok(None) };
        let stored = work.entry.aggregation.clone().unwrap_or_default();
        let input = MergeInput {
            partition: work.partition.index,
            messages: &work.messages,
            progress: MergeProgress { received: stored.received_watermarks, watermark: stored.watermark },
            end: work.end.as_ref().map(|end| InputEnd { flushes: end.flushes_windows }),
            skips_failed_rows: self.report.policy != BadRecordPolicy::Stop,
            retries_failed_rows: !self.periodic.started.contains(&work.partition.index),
            budget_bytes,
            query,
        };
        self.status.health().querying_since = Some(self.clock.now());
        let output = self.stage.run(state, &input);
        self.status.health().querying_since = None;
        if state.disk_failure().is_some() {
            return Ok(None);
        }
        output.map(Some).map_err(query_problem)
    }

    /// The least watermark of all the stage's partitions, if that is to be sent on. `reads` then says that it is.
    fn move_watermark(&self, entries: &Entries, reads: &mut RangeReads) -> Option<i64> {
        let commits = self.ledger.as_ref()?.with(reads);
        let used = Vec::from_iter(commits.iter().filter(|(partition, _)| partition.index < self.partitions));
        let least = used.iter().map(|(_, committed)| committed.metadata.watermark).min()??;
        if used.len() < self.partitions as usize || Some(least) <= sent_watermark(&commits) {
            return None;
        }
        if reads.is_empty() {
            let (partition, entry) = entries.first_key_value()?;
            let stored = entry.aggregation.clone().unwrap_or_default();
            let aggregation = Some(CommitMetadata { unchanged_count: stored.unchanged_count + 1, ..stored });
            let range = OffsetRange { from: entry.until, until: entry.until };
            reads.insert(partition.clone(), RangeRead { range, aggregation, ..RangeRead::default() });
        }
        reads.values_mut().next()?.aggregation.as_mut()?.sent_watermark = Some(least);
        Some(least)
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

fn metadata_after(stored: &CommitMetadata, output: &MergeOutput, end: Option<&EndOfInput>) -> CommitMetadata {
    let outcome = &output.outcome;
    let mut metadata = CommitMetadata {
        watermark: output.progress.watermark,
        received_watermarks: output.progress.received.clone(),
        is_unfinished: outcome.is_unfinished,
        late_records: stored.late_records + outcome.late.iter().map(|late| late.count()).sum::<u64>(),
        bad_rows: stored.bad_rows + outcome.skipped.len() as u64,
        has_failed_rows: outcome.has_failed_rows,
        expired_keys: stored.expired_keys + outcome.expired_keys,
        shared_keys: stored.shared_keys.saturating_add_signed(outcome.shared_keys),
        ..stored.clone()
    };
    if output.changelog.is_empty() {
        metadata.unchanged_count += 1;
    } else {
        metadata.commit_count += 1;
        metadata.changelog_digest = Some(digest(&output.changelog));
    }
    if let Some(end) = end.filter(|_| !outcome.is_unfinished) {
        metadata.ended_run = Some(end.run.clone());
        metadata.holds_rows_back = outcome.holds_rows_back;
    }
    metadata
}

/// A digest is only ever compared with one that the same process made, so the way of making it may change. A commit's last
/// record has the checksum of the whole state.
fn digest(records: &[ChangelogRecord]) -> u64 {
    let mut hasher = DefaultHasher::new();
    records.last().hash(&mut hasher);
    hasher.finish()
}
