//! The transform of the stage that reads the source. It sends partial aggregates and watermarks on by key.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use lockstep_protocol::{CommitMetadata, Entry, OffsetRange, Partition, PendingJump, Problem, RangeRead};
use lockstep_sql::{PartialAggregator, PartitionInput, QueryInput, RunError, SenderProgress, Watermark, WatermarkJump};

use crate::aggregation::idleness::{IDLE_CHECK_INTERVAL, Idleness};
use crate::aggregation::shuffle::ShuffleBatch;
use crate::clock::{Clock, Throttle};
use crate::records::Records;
use crate::status::StageStatus;
use crate::transform::interface::{RangeReads, Transform, Transformed};

pub struct FirstStage {
    aggregator: PartialAggregator,
    repartition_topic: String,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    /// Absent without a watermark.
    idleness: Option<Idleness>,
    idle_check: Throttle,
    /// Whether the spec has `endingOffsets`. A run that ends without them ends where it has caught up.
    has_ending_offsets: bool,
}

/// The jump of a partition's watermark that is to count once the partition is idle.
pub fn due_jump(entry: &Entry, now_micros: i64) -> Option<PendingJump> {
    entry.aggregation.as_ref()?.jump.filter(|jump| watermark_jump(*jump).is_due(now_micros))
}

fn watermark_jump(stored: PendingJump) -> WatermarkJump {
    WatermarkJump { to: stored.to, event_time: stored.event_time }
}

impl FirstStage {
    pub fn new(
        aggregator: PartialAggregator,
        repartition_topic: String,
        status: Arc<StageStatus>,
        clock: Arc<dyn Clock>,
        idleness: Option<Idleness>,
        has_ending_offsets: bool,
    ) -> Self {
        let idle_check = Throttle::new(IDLE_CHECK_INTERVAL);
        Self { aggregator, repartition_topic, status, clock, idleness, idle_check, has_ending_offsets }
    }

    /// What the last commit of a partition stored beside its position.
    fn stored_metadata(&self, partition: &Partition) -> CommitMetadata {
        self.status.tracker().entry(partition).and_then(|entry| entry.aggregation.clone()).unwrap_or_default()
    }
}

#[async_trait]
impl Transform for FirstStage {
    async fn run(&mut self, input: &QueryInput, reads: &mut RangeReads) -> Result<Transformed, RunError> {
        let mut partitions = BTreeMap::new();
        for (partition, read) in reads.iter_mut() {
            let stored = self.stored_metadata(partition);
            let watermark = Watermark { reached: stored.watermark, jump: stored.jump.map(watermark_jump) };
            let OffsetRange { from, until } = read.range;
            let sender = (partition.topic.clone(), partition.index);
            partitions.insert(sender, PartitionInput { watermark, is_idle: from == until, until });
            read.aggregation = Some(CommitMetadata { commit_count: stored.commit_count + 1, ..stored });
        }
        let partials = self.aggregator.run(input, &partitions)?;

        let mut shuffle = ShuffleBatch::default();
        for ((topic, index), (messages, watermark)) in partials.sent {
            let sender = Partition::new(topic, index);
            shuffle.send(&sender, &self.repartition_topic, &messages);
            if let Some(metadata) = metadata_of(reads, &sender) {
                store_watermark(metadata, watermark, input.time_micros);
            }
        }
        let records = Records::new(&input.records);
        for &record in &partials.late {
            if let Some(metadata) = metadata_of(reads, &records.partition(record)) {
                metadata.late_records += 1;
            }
        }
        let rows = shuffle.finish().map_err(|error| RunError::Failed(error.to_string()))?;
        Ok(Transformed { rows, bad: partials.bad, late: partials.late })
    }

    /// The partitions whose watermark is to jump, since no record has followed the last.
    async fn due_without_records(&mut self) -> Result<RangeReads, Problem> {
        let mut due = RangeReads::new();
        let Some(idleness) = &mut self.idleness else { return Ok(due) };
        let empty_range_at = |until| RangeRead { range: OffsetRange { from: until, until }, ..RangeRead::default() };
        let now_micros = self.clock.utc().timestamp_micros();
        let mut quiet = BTreeMap::new();
        {
            let tracker = self.status.tracker();
            for (partition, until) in tracker.positions() {
                let Some(jump) = tracker.entry(&partition).and_then(|entry| due_jump(entry, now_micros)) else {
                    continue;
                };
                if !self.has_ending_offsets && tracker.end_of(&partition).is_some_and(|end| until >= end) {
                    due.insert(partition, empty_range_at(until));
                } else if idleness.has_been_quiet_since(jump.read_at) {
                    let progress = SenderProgress { until, rows_at: Some(jump.read_at) };
                    quiet.insert((partition.topic, partition.index), progress);
                }
            }
        }
        if !quiet.is_empty() && self.idle_check.is_due(self.clock.now()) {
            idleness.forget_logs();
            let is_idle = idleness.idle_senders(0, &quiet, false).await?;
            for (sender, progress) in quiet {
                if is_idle.get(&sender) == Some(&true) {
                    due.insert(Partition::new(sender.0, sender.1), empty_range_at(progress.until));
                }
            }
        }
        Ok(due)
    }

    fn is_traceable(&self) -> bool {
        false
    }
}

fn metadata_of<'a>(reads: &'a mut RangeReads, partition: &Partition) -> Option<&'a mut CommitMetadata> {
    reads.get_mut(partition)?.aggregation.as_mut()
}

/// A jump that was pending before keeps the time at which its record was read.
fn store_watermark(metadata: &mut CommitMetadata, watermark: Watermark, now_micros: i64) {
    metadata.watermark = watermark.reached;
    if metadata.jump.map(watermark_jump) != watermark.jump {
        metadata.jump =
            watermark.jump.map(|WatermarkJump { to, event_time }| PendingJump { to, event_time, read_at: now_micros });
    }
}
