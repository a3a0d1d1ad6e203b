//! The stage that reads the source, and sends partial aggregates and watermarks on by key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use lockstep_protocol::{CommitMetadata, Entry, OffsetRange, Partition, PendingJump, Problem, RangeRead};
use lockstep_sql::{PartialAggregator, PartitionInput, QueryInput, RunError, SenderProgress, Watermark, WatermarkJump};

use super::idleness::Idleness;
use super::mail::ShuffleBatch;
use super::merge::{TICK, is_due};
use crate::output::StageStatus;
use crate::output::batch::{Transform, Transformed};
use crate::output::records::Records;

pub struct FirstStage {
    pub split: PartialAggregator,
    pub topic: String,
    pub status: Arc<StageStatus>,
    /// Absent without a watermark.
    pub idleness: Option<Idleness>,
    pub looked_at: Option<Instant>,
    /// Whether the run ends where it has caught up, and not at `endingOffsets`.
    pub ends_caught_up: bool,
}

/// The jump of a partition's watermark that is to count once the partition is idle.
pub fn due_jump(entry: &Entry) -> Option<PendingJump> {
    entry.stage.as_ref()?.jump.filter(|jump| jump.dated <= chrono::Utc::now().timestamp_micros())
}

#[async_trait(?Send)]
impl Transform for FirstStage {
    async fn run(
        &mut self,
        input: &QueryInput,
        readings: &mut BTreeMap<Partition, RangeRead>,
    ) -> Result<Transformed, RunError> {
        let mut spans = BTreeMap::new();
        for (partition, reading) in readings.iter_mut() {
            let stored =
                self.status.tracker().entry(partition).and_then(|entry| entry.stage.clone()).unwrap_or_default();
            let jump = stored.jump.map(|PendingJump { to, dated, .. }| WatermarkJump { to, dated });
            let OffsetRange { from, until } = reading.range;
            let span = PartitionInput {
                watermark: Watermark { reached: stored.watermark, jump },
                is_idle: from == until,
                until,
            };
            spans.insert((partition.topic.clone(), partition.index), span);
            reading.stage = Some(CommitMetadata { steps: stored.steps + 1, ..stored });
        }
        let (split, mut mail) = (self.split.run(input, &spans)?, ShuffleBatch::default());
        for ((topic, index), (messages, watermark)) in split.sent {
            let sender = Partition::new(topic, index);
            mail.send(&sender, &self.topic, &messages);
            if let Some(mark) = mark_of(readings, &sender) {
                let held = |WatermarkJump { to, dated }| {
                    let same = mark.jump.filter(|held| (held.to, held.dated) == (to, dated));
                    same.unwrap_or(PendingJump { to, dated, read_at: input.time_micros })
                };
                (mark.watermark, mark.jump) = (watermark.reached, watermark.jump.map(held));
            }
        }
        let records = Records::new(&input.records);
        for &record in &split.late {
            mark_of(readings, &records.partition(record)).into_iter().for_each(|mark| mark.late_records += 1);
        }
        Ok(Transformed {
            payload: mail.finish().map_err(|error| RunError::Failed(error.to_string()))?,
            bad: split.bad.into_iter().map(|bad| (bad.record, bad.reason)).collect(),
            late: split.late,
        })
    }

    /// Those whose watermark is to jump, since no record has followed the last.
    async fn due_without_records(&mut self) -> Result<BTreeMap<Partition, RangeRead>, Problem> {
        let (mut due, mut waiting) = (BTreeMap::new(), BTreeMap::new());
        let Some(idleness) = &mut self.idleness else { return Ok(due) };
        let at = |until| RangeRead { range: OffsetRange { from: until, until }, ..RangeRead::default() };
        {
            let tracker = self.status.tracker();
            for (partition, until) in tracker.positions() {
                let Some(jump) = tracker.entry(&partition).and_then(due_jump) else { continue };
                if self.ends_caught_up && tracker.end_of(&partition).is_some_and(|end| until >= end) {
                    due.insert(partition, at(until));
                } else if idleness.is_long_ago(jump.read_at) {
                    waiting.insert(
                        (partition.topic, partition.index),
                        SenderProgress { until, rows_at: Some(jump.read_at) },
                    );
                }
            }
        }
        if !waiting.is_empty() && is_due(&mut self.looked_at, TICK) {
            idleness.next_batch();
            let senders = idleness.senders(0, &waiting, false).await?;
            let idle = waiting.into_iter().filter(|(sender, _)| senders.get(sender) == Some(&true));
            due.extend(idle.map(|((topic, index), heard)| (Partition::new(topic, index), at(heard.until))));
        }
        Ok(due)
    }

    fn is_traceable(&self) -> bool {
        false
    }
}

fn mark_of<'a>(
    readings: &'a mut BTreeMap<Partition, RangeRead>,
    partition: &Partition,
) -> Option<&'a mut CommitMetadata> {
    readings.get_mut(partition)?.stage.as_mut()
}
