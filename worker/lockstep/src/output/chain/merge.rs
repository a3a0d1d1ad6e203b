//! The stage that merges partial aggregates into state. Its changelog and its results commit with its position.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use lockstep_connector::sink::DeadLetter;
use lockstep_connector::source::{Fetched, TopicClient};
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{CommitMetadata, Cursor, Entry, OffsetRange, Partition, Problem, ProblemKind, RangeRead};
use lockstep_sql::{LateRecords, MergeOutput};

use super::changelog::Changelog;
use super::drain::{End, Ending};
use super::idleness::Idleness;
use super::mail::{self, ShuffleBatch};
use crate::output::ledger::Committer;
use crate::output::records::Records;
use crate::output::stage::{BatchProcessor, Processed};

/// How often a partition with no messages looks whether idle senders let it close windows.
pub const TICK: Duration = Duration::from_secs(1);
const TRIM_INTERVAL: Duration = Duration::from_secs(10);

pub struct Merger {
    pub changelog: Changelog,
    /// The topic of the next stage.
    pub forward: String,
    pub idleness: Option<Idleness>,
    pub ending: Ending,
    pub policy: BadRecordPolicy,
    /// The topic that it reads.
    pub source: KafkaTopicClient,
    pub chores: Chores,
}

/// When the work that is not due in every batch was last done.
#[derive(Default)]
pub struct Chores {
    ticked_at: Option<Instant>,
    trimmed_at: Option<Instant>,
    trimmed: BTreeMap<Partition, i64>,
}

pub fn is_due(last: &mut Option<Instant>, interval: Duration) -> bool {
    let due = last.is_none_or(|at| at.elapsed() >= interval);
    if due {
        *last = Some(Instant::now());
    }
    due
}

#[async_trait(?Send)]
impl BatchProcessor for Merger {
    async fn process(
        &mut self,
        ledger: &mut Committer,
        cursors: &BTreeMap<Partition, Cursor>,
        fetched: &Fetched,
    ) -> Result<Processed, Problem> {
        let (shadow, entries) = {
            let tracker = ledger.status.tracker();
            let positions = tracker.positions();
            // A partition that has reached the end of the run has no cursor, but may have windows left to close.
            let ended =
                positions.iter().filter(|&(partition, &at)| tracker.end_of(partition).is_some_and(|end| at >= end));
            let partitions = cursors.keys().chain(ended.map(|(partition, _)| partition));
            let entries =
                partitions.filter_map(|partition| Some((partition.clone(), tracker.entry(partition)?.clone())));
            (tracker.is_shadow(), entries.collect::<BTreeMap<_, _>>())
        };
        let steps = entries.iter().map(|(partition, entry)| (partition.index, entry.steps())).collect();
        let followed = self.changelog.follow(&steps, shadow).await;
        ledger.status.set_state(self.changelog.size());
        followed?;
        if shadow {
            self.keep_up(ledger, cursors, &steps);
        } else {
            self.merge_batch(ledger, &entries, fetched).await?;
            ledger.status.set_state(self.changelog.size());
            self.trim(ledger).await;
        }
        Ok(Processed { records: fetched.records.num_rows(), ..Processed::default() })
    }

    fn shadow_reads(&self) -> bool {
        false
    }
}

impl Merger {
    /// A shadow has come as far as the active revision wherever it holds that revision's state.
    fn keep_up(&self, ledger: &Committer, cursors: &BTreeMap<Partition, Cursor>, steps: &BTreeMap<i32, u64>) {
        let reached = |partition: &Partition| {
            steps.get(&partition.index).is_some_and(|&steps| self.changelog.has_reached(partition.index, steps))
        };
        let readings = cursors.iter().filter(|(partition, _)| reached(partition)).filter_map(|(partition, cursor)| {
            let range = OffsetRange { from: cursor.position, until: cursor.limit? };
            Some((partition.clone(), RangeRead { range, ..RangeRead::default() }))
        });
        ledger.status.tracker().close_batch(readings.collect());
    }

    async fn merge_batch(
        &mut self,
        ledger: &mut Committer,
        entries: &BTreeMap<Partition, Entry>,
        fetched: &Fetched,
    ) -> Result<(), Problem> {
        let (records, (_, values)) = (Records::new(&fetched.records), mail::columns(&fetched.records));
        let mut messages: BTreeMap<i32, Vec<_>> = BTreeMap::new();
        for record in 0..records.len() {
            messages.entry(records.place(record).1).or_default().push(values.value(record));
        }
        self.changelog.check_size()?;
        let ticks = self.idleness.is_some() && is_due(&mut self.chores.ticked_at, TICK);
        self.idleness.iter_mut().for_each(Idleness::next_batch);

        let (mut readings, mut changes, mut mail, mut letters) =
            (BTreeMap::new(), BTreeMap::new(), ShuffleBatch::default(), Vec::new());
        for (partition, entry) in entries {
            let stored = entry.stage.clone().unwrap_or_default();
            let range =
                fetched.ranges.get(partition).copied().unwrap_or(OffsetRange { from: entry.until, until: entry.until });
            let at_end = ledger.status.tracker().end_of(partition).is_some_and(|end| range.until >= end);
            let end = self.ending.get().filter(|end| at_end && stored.drained.as_ref() != Some(&end.name)).cloned();
            let must_commit = range.from != range.until || end.is_some();
            if !must_commit && !ticks {
                continue;
            }
            let messages = messages.remove(&partition.index).unwrap_or_default();
            let Some(update) = self.merge(partition, entry.steps(), &messages, end.as_ref()).await? else { continue };
            if !must_commit && !update.changed {
                continue;
            }
            self.refuse_to_reopen(&update)?;
            let stage = CommitMetadata {
                steps: stored.steps + 1,
                late_records: stored.late_records + update.late.iter().map(|late| late.records).sum::<u64>(),
                drained: end.map(|end| end.name).or(stored.drained),
                ..CommitMetadata::default()
            };
            readings.insert(
                partition.clone(),
                RangeRead { range, records: messages.len() as u64, bad: Vec::new(), stage: Some(stage) },
            );
            mail.send(partition, &self.forward, &update.forward);
            mail.send(partition, &self.changelog.topic, &update.changelog);
            letters.extend(
                update
                    .late
                    .iter()
                    .filter(|_| self.policy == BadRecordPolicy::DeadLetter)
                    .map(|late| late_letter(partition, range, late)),
            );
            changes.insert(partition, update.changelog);
        }
        if readings.is_empty() {
            return Ok(());
        }
        let mut payload = mail.finish().map_err(|error| Problem::new(ProblemKind::Stopped, error.to_string()))?;
        payload.dead_letters = letters;
        for partition in ledger.commit(&readings, &payload).await? {
            self.changelog.committed(partition.index, &changes[&partition])?;
        }
        Ok(())
    }

    async fn merge(
        &mut self,
        partition: &Partition,
        steps: u64,
        messages: &[&[u8]],
        end: Option<&End>,
    ) -> Result<Option<MergeOutput>, Problem> {
        let Some(state) = self.changelog.state(partition.index, steps) else { return Ok(None) };
        let unreadable = |cause| Problem::new(ProblemKind::Stopped, format!("{partition} cannot be merged: {cause}"));
        let senders = match &mut self.idleness {
            Some(idleness) => {
                idleness.senders(partition.index, &state.reached(messages).map_err(unreadable)?, end.is_some()).await?
            }
            None => BTreeMap::new(),
        };
        state.merge(messages, &senders, end.is_some_and(|end| end.flush)).map(Some).map_err(unreadable)
    }

    /// A record that is in order must not be dropped as late unless the policy says so.
    fn refuse_to_reopen(&self, update: &MergeOutput) -> Result<(), Problem> {
        let found = update.late.iter().find(|late| late.after_flush && self.policy == BadRecordPolicy::Stop);
        let Some(LateRecords { sender: (topic, index), offset, .. }) = found else { return Ok(()) };
        let message = format!(
            "the record at offset {offset} of topic {topic} partition {index} belongs to a window that a run with \
             endingOffsets has written, and Append writes each window once. To have it whole, write to a new target. To \
             count such records as late, set badRecords.policy to Skip or DeadLetter"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    /// Deletes what has been merged. Nothing else would, since the topic has no retention.
    async fn trim(&mut self, ledger: &Committer) {
        let positions = ledger.status.tracker().positions();
        if positions.is_empty()
            || positions == self.chores.trimmed
            || !is_due(&mut self.chores.trimmed_at, TRIM_INTERVAL)
        {
            return;
        }
        let failure = self.source.trim(&positions).await.err();
        if failure.is_none() {
            self.chores.trimmed = positions;
        }
        ledger.status.set_notices("trimming", failure.map(|error| format!("a repartition topic is growing: {error}")));
    }
}

/// By now the records are merged into one partial aggregate, so the letter can only say where they are.
fn late_letter(
    partition: &Partition,
    range: OffsetRange,
    LateRecords { sender: (topic, index), offset, records, after_flush }: &LateRecords,
) -> DeadLetter {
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
        reason: format!(
            "{records} records of topic {topic} partition {index}, the first at offset {offset}, are late: their window \
             {cause}"
        ),
    }
}
