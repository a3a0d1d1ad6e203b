//! The transform of the stage that reads the source. It sends rows on by key, and after them the source's watermark.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::source::Fetched;
use lockstep_protocol::{BranchWatermark, CommitMetadata, OffsetRange, Partition, PendingJump, Problem, RangeRead};
use lockstep_sql::{
    BranchProgress, Destination, FirstOutput, FirstStage, QueryInput, RunError, StagedQuery, Watermark, WatermarkJump,
    common_watermark,
};

use crate::clock::{Clock, Throttle};
use crate::records::Records;
use crate::stage::processor::Cursors;
use crate::stateful::alignment::Alignment;
use crate::stateful::backpressure::Backpressure;
use crate::stateful::end_of_input::SourceEnd;
use crate::stateful::hold::Hold;
use crate::stateful::idleness::{Idleness, Sender};
use crate::stateful::ledger_view::{Commits, LedgerView, sent_watermark};
use crate::stateful::shuffle::{ShuffleBatch, TopicNames};
use crate::status::StageStatus;
use crate::topics::SourceTopics;
use crate::transform::interface::{RangeReads, Transform, Transformed};

/// How often the stage looks whether idle partitions let the watermark move, while it reads no records.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct FirstTransform {
    pub staged: StagedQuery,
    pub stage: FirstStage,
    pub names: TopicNames,
    /// How many partitions each internal topic has.
    pub partitions: i32,
    pub status: Arc<StageStatus>,
    pub clock: Arc<dyn Clock>,
    /// Absent unless the run ends.
    pub end: Option<SourceEnd>,
    /// Present if the state is being rebuilt for an appended target.
    pub hold: Option<Hold>,
    /// Absent if no watermark is in force.
    pub watermark: Option<SourceWatermark>,
}

/// Works out the watermark of the whole source.
pub struct SourceWatermark {
    source: SourceTopics,
    ledger: LedgerView,
    idleness: Idleness,
    alignment: Alignment,
    backpressure: Arc<Backpressure>,
    /// What the last batch sent to merges. `backpressure` is told before the next batch, when it is in their topics.
    sent_bytes: usize,
    idle_check: Throttle,
    /// For each topic, the branches with a watermark that can get rows from it.
    branches_by_topic: BTreeMap<String, Vec<usize>>,
    /// The branches and partitions that were idle when that was last judged.
    idle: BTreeSet<(usize, Partition)>,
}

impl SourceWatermark {
    pub fn new(
        source: SourceTopics,
        ledger: LedgerView,
        idleness: Idleness,
        alignment: Alignment,
        backpressure: Arc<Backpressure>,
    ) -> Self {
        let idle_check = Throttle::new(IDLE_CHECK_INTERVAL);
        Self {
            source,
            ledger,
            idleness,
            alignment,
            backpressure,
            sent_bytes: 0,
            idle_check,
            branches_by_topic: BTreeMap::new(),
            idle: BTreeSet::new(),
        }
    }

    fn senders(&mut self, commits: &Commits, stage: &FirstStage, branches: usize) -> Vec<Sender> {
        let mut senders = Vec::new();
        for partition in self.source.partitions() {
            let reading = || (0..branches).filter(|&branch| stage.reads_topic(branch, &partition.topic)).collect();
            let committed = commits.get(&partition);
            for &branch in &*self.branches_by_topic.entry(partition.topic.clone()).or_insert_with(reading) {
                senders.push(Sender {
                    partition: partition.clone(),
                    branch,
                    position: committed.map_or(0, |committed| committed.position),
                    commits: committed.map_or(0, |committed| committed.metadata.all_commits()),
                    progress: committed.map(|committed| progress_of(&committed.metadata, branch)).unwrap_or_default(),
                    is_idle: self.idle.contains(&(branch, partition.clone())),
                });
            }
        }
        senders
    }
}

fn stored_branch(metadata: &CommitMetadata, branch: usize) -> BranchWatermark {
    match branch.checked_sub(1) {
        None => BranchWatermark {
            watermark: metadata.watermark,
            jump: metadata.jump,
            rows_at: metadata.rows_at,
            written_at: metadata.written_at,
        },
        Some(other) => metadata.other_branches.get(other).copied().unwrap_or_default(),
    }
}

fn progress_of(metadata: &CommitMetadata, branch: usize) -> BranchProgress {
    let stored = stored_branch(metadata, branch);
    let jump = stored.jump.map(|jump| WatermarkJump { to: jump.to, event_time: jump.event_time });
    let rows_at = stored.rows_at.or(stored.jump.map(|jump| jump.read_at));
    BranchProgress { watermark: Watermark { reached: stored.watermark, jump }, rows_at, written_at: stored.written_at }
}

fn store_progress(metadata: &mut CommitMetadata, branch: usize, progress: BranchProgress) {
    let BranchProgress { watermark, rows_at, written_at } = progress;
    let read_at = rows_at.unwrap_or_default();
    let jump = watermark.jump.map(|WatermarkJump { to, event_time }| PendingJump { to, event_time, read_at });
    if let Some(other) = branch.checked_sub(1) {
        metadata.other_branches.resize(metadata.other_branches.len().max(branch), BranchWatermark::default());
        metadata.other_branches[other] = BranchWatermark { watermark: watermark.reached, jump, rows_at, written_at };
    } else {
        metadata.watermark = watermark.reached;
        metadata.jump = jump;
        metadata.rows_at = rows_at;
        metadata.written_at = written_at;
    }
}

impl FirstTransform {
    /// What a partition is to commit beside its position. One that has read nothing gets an empty range.
    fn metadata<'a>(&self, reads: &'a mut RangeReads, partition: &Partition) -> &'a mut CommitMetadata {
        let tracker = self.status.tracker();
        let entry = tracker.entry(partition);
        let until = entry.map_or(0, |entry| entry.until);
        let empty = || RangeRead { range: OffsetRange { from: until, until }, ..RangeRead::default() };
        reads.entry(partition.clone()).or_insert_with(empty).aggregation.get_or_insert_with(|| {
            let stored = entry.and_then(|entry| entry.aggregation.clone()).unwrap_or_default();
            let windows = Some(self.staged.time_bounds().windows).filter(|&windows| windows != 0);
            CommitMetadata { commit_count: stored.commit_count + 1, windows, ..stored }
        })
    }

    /// Runs the query's branches, and moves the watermarks of the batch's partitions.
    fn run_branches(&self, input: &QueryInput, reads: &mut RangeReads) -> Result<FirstOutput, RunError> {
        let mut progress = BTreeMap::new();
        for partition in Vec::from_iter(reads.keys().cloned()) {
            let metadata = self.metadata(reads, &partition);
            let branches = (0..self.staged.watermarks().len()).map(|branch| progress_of(metadata, branch));
            progress.insert((partition.topic, partition.index), branches.collect());
        }
        let output = self.stage.run(input, &mut progress)?;
        for ((topic, index), branches) in progress {
            let metadata = self.metadata(reads, &Partition::new(topic, index));
            for (branch, progress) in branches.into_iter().enumerate() {
                store_progress(metadata, branch, progress);
            }
        }
        let records = Records::new(&input.records);
        for &record in &output.late {
            self.metadata(reads, &records.partition(record)).late_records += 1;
        }
        Ok(output)
    }

    /// A partition that this worker can commit with.
    fn own_partition(&self, reads: &RangeReads) -> Option<Partition> {
        reads.keys().next().cloned().or_else(|| self.status.tracker().positions().into_keys().next())
    }

    /// Adds to `reads` the jumps of partitions that have gone quiet, and the source's watermark if that has moved.
    async fn move_watermark(&mut self, reads: &mut RangeReads, at_end: bool) -> Result<(), Problem> {
        let Some(watermark) = &mut self.watermark else { return Ok(()) };
        let commits = watermark.ledger.with(reads);
        let mut senders = watermark.senders(&commits, &self.stage, self.staged.watermarks().len());
        watermark.idleness.judge(&mut senders, at_end).await?;
        watermark.idle = senders.iter().filter(|it| it.is_idle).map(|it| (it.branch, it.partition.clone())).collect();
        // A run with endingOffsets writes every window anyway. Any other that ends has caught up.
        let has_caught_up = at_end && watermark.source.spec.ending_offsets.is_none();
        let own = self.status.tracker().positions();
        for sender in senders.iter_mut().filter(|sender| own.contains_key(&sender.partition)) {
            let is_at_end = has_caught_up
                && self.status.tracker().end_of(&sender.partition).is_some_and(|end| sender.position >= end);
            let before = sender.progress;
            if sender.is_idle || is_at_end {
                sender.progress.watermark.go_idle(self.clock.utc().timestamp_micros());
            }
            if sender.progress != before {
                store_progress(self.metadata(reads, &sender.partition), sender.branch, sender.progress);
            }
        }
        let common =
            common_watermark(&Vec::from_iter(senders.iter().map(|it| (it.progress.watermark.reached, it.is_idle))));
        let common = self.hold.as_ref().map_or(common, |hold| hold.watermark(common, &commits));
        if common > sent_watermark(&commits)
            && let Some(partition) = self.own_partition(reads)
        {
            self.metadata(reads, &partition).sent_watermark = common;
        }
        Ok(())
    }

    /// The watermark that these ranges are to send on.
    fn watermark_to_send(&self, reads: &RangeReads) -> Option<i64> {
        let tracker = self.status.tracker();
        let newly_sent = reads.iter().filter_map(|(partition, read)| {
            let before = tracker.entry(partition).and_then(|entry| entry.aggregation.as_ref()?.sent_watermark);
            read.aggregation.as_ref()?.sent_watermark.filter(|&sent| Some(sent) > before)
        });
        newly_sent.max()
    }
}

#[async_trait]
impl Transform for FirstTransform {
    async fn run(&mut self, input: &QueryInput, reads: &mut RangeReads) -> Result<Transformed, RunError> {
        let mut output = FirstOutput::default();
        // The ranges that are due without records come with all that they are to commit.
        if !reads.is_empty() && reads.values().all(|read| read.aggregation.is_none()) {
            output = self.run_branches(input, reads)?;
            if output.bad.is_empty() && !self.status.tracker().is_shadow() {
                self.move_watermark(reads, false).await.map_err(|problem| RunError::Unavailable(problem.message))?;
                if let Some(watermark) = &mut self.watermark {
                    let to_merges = output.messages.iter().filter(|it| it.destination != Destination::Results);
                    watermark.sent_bytes += to_merges.map(|message| message.value.len()).sum::<usize>();
                }
            }
        }
        let mut shuffle = ShuffleBatch::default();
        shuffle.send(&self.names, &output.messages);
        if let Some(micros) = self.watermark_to_send(reads) {
            shuffle.send(&self.names, &self.staged.watermark_messages(None, micros, self.partitions));
        }
        Ok(Transformed { rows: shuffle.finish()?, bad: output.bad, late: output.late })
    }

    async fn due_without_records(&mut self) -> Result<RangeReads, Problem> {
        let mut due = RangeReads::new();
        let Some(partition) = self.own_partition(&due) else { return Ok(due) };
        let is_held = self.hold.as_ref().is_some_and(Hold::is_on);
        let end = self.end.as_ref().filter(|end| !end.is_committed() && !is_held);
        let ended =
            end.and_then(|end| Some((end.run.clone(), end.has_ended()?, end.source.spec.ending_offsets.is_some())));
        let now = self.clock.now();
        let is_due = self
            .watermark
            .as_mut()
            .is_some_and(|watermark| watermark.ledger.has_changed() | watermark.idle_check.is_due(now));
        for held in self.watermark.as_mut().map(|watermark| watermark.alignment.heartbeats()).unwrap_or_default() {
            self.metadata(&mut due, &held);
        }
        if is_due || is_held || ended.is_some() {
            self.move_watermark(&mut due, ended.is_some()).await?;
        }
        if let Some((run, has_reached_endings, has_ending_offsets)) = ended {
            if has_ending_offsets && !has_reached_endings {
                tracing::warn!(
                    "output {}: this run stops before endingOffsets, so open windows stay open",
                    self.status.output
                );
            }
            self.metadata(&mut due, &partition).ended_run = Some(run);
        }
        Ok(due)
    }

    fn limit_reads(&mut self, cursors: &mut Cursors) {
        if let Some(watermark) = &mut self.watermark {
            watermark.backpressure.add_sent(std::mem::take(&mut watermark.sent_bytes));
            let commits = watermark.ledger.with(&RangeReads::new());
            let senders = watermark.senders(&commits, &self.stage, self.staged.watermarks().len());
            if self.hold.as_ref().is_none_or(|hold| hold.allows_alignment(&commits)) {
                watermark.alignment.limit(&senders, cursors);
            }
        }
        if let Some(hold) = &self.hold {
            hold.limit_reads(cursors);
        }
    }

    fn observe_batch(&mut self, fetched: &Fetched) {
        if let Some(watermark) = &mut self.watermark {
            watermark.alignment.observe_batch(fetched.full, !fetched.ranges.is_empty());
        }
        if let Some(hold) = &mut self.hold {
            hold.observe_batch(!fetched.ranges.is_empty());
        }
    }

    fn is_traceable(&self) -> bool {
        false
    }
}
