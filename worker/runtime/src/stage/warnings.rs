//! Warnings about where a stage reads the source: nothing is broken, but the user may expect something else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use lockstep_connector::Result;
use lockstep_connector::source::Fetched;
use lockstep_crds::spec::{Offsets, PartitionOffset};
use lockstep_protocol::{Entries, Entry, Partition};

use crate::clock::Clock;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

/// Clocks differ by this much without anybody's fault.
const CLOCK_SKEW: TimeDelta = TimeDelta::seconds(5);

pub struct SourceWarnings {
    topics: SourceTopics,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    is_local_run: bool,
    /// For each topic that has been looked up, how long it keeps tombstones if it is compacted.
    tombstone_retentions: BTreeMap<String, Option<Duration>>,
    /// These warnings stay once the partition has caught up, since the rows that were not deleted do.
    missed_tombstones: BTreeMap<Partition, String>,
}

impl SourceWarnings {
    pub fn new(topics: SourceTopics, status: Arc<StageStatus>, clock: Arc<dyn Clock>, is_local_run: bool) -> Self {
        Self {
            topics,
            status,
            clock,
            is_local_run,
            tombstone_retentions: BTreeMap::new(),
            missed_tombstones: BTreeMap::new(),
        }
    }

    /// Looks at the positions that were just claimed. A look-up that fails only costs its warning.
    pub async fn after_claim(&mut self, partitions: &[Partition]) {
        let stored = |at: &Partition| Some((at.clone(), self.status.tracker().entry(at)?.clone()));
        let entries: Entries = partitions.iter().filter_map(stored).collect();
        if let Ok(warnings) = self.ignored_starting_offsets(&entries).await {
            self.status.set_warnings("startingOffsets", warnings);
        }
        if let Ok(warning) = self.ending_of_earlier_run(&entries).await {
            self.status.set_warnings("endingOffsets", warning);
        }
        if self.look_for_missed_tombstones(&entries).await.is_ok() {
            self.status.set_warnings("tombstones", self.missed_tombstones.values().cloned());
        }
    }

    /// A tombstone can be gone only if it is older than `delete.retention.ms`, and so is every offset before it.
    async fn look_for_missed_tombstones(&mut self, entries: &Entries) -> Result<()> {
        let mut oldest_kept = BTreeMap::new();
        for (partition, entry) in entries {
            // An output that has yet to read anything from its start has no row that a tombstone would delete.
            if entry.records == 0 || entry.until == entry.origin {
                continue;
            }
            if let Some(retention) = self.tombstone_retention(&partition.topic).await?
                && let Ok(retention) = TimeDelta::from_std(retention)
                && let Some(time) = self.clock.utc().checked_sub_signed(retention)
                && time.timestamp() > 0
            {
                oldest_kept.insert(partition.clone(), PartitionOffset::At(time));
            }
        }
        if oldest_kept.is_empty() {
            return Ok(());
        }
        for (partition, first_recent) in self.topics.client.resolve(&oldest_kept).await? {
            let position = entries[&partition].until;
            if position < first_recent {
                let warning = format!(
                    "{partition} is compacted, and was resumed at offset {position}, which is older than its \
                     delete.retention.ms. Tombstones may have been removed unread, so the target may keep rows that \
                     were deleted. To rebuild it, write to a new target with startingOffsets: earliest"
                );
                self.missed_tombstones.entry(partition).or_insert(warning);
            }
        }
        Ok(())
    }

    async fn tombstone_retention(&mut self, topic: &str) -> Result<Option<Duration>> {
        if let Some(&known) = self.tombstone_retentions.get(topic) {
            return Ok(known);
        }
        let retention = self.topics.client.tombstone_retention(topic).await?;
        self.tombstone_retentions.insert(topic.to_owned(), retention);
        Ok(retention)
    }

    /// A bounded run names a range, of which only the end counts once there is a position.
    async fn ignored_starting_offsets(&self, entries: &Entries) -> Result<Vec<String>> {
        let (Some(start), Some(_)) = (&self.topics.spec.starting_offsets, &self.topics.spec.ending_offsets) else {
            return Ok(Vec::new());
        };
        let mut fixed_starts = BTreeMap::new();
        for partition in entries.keys() {
            if let Some(offset @ (PartitionOffset::Exact(_) | PartitionOffset::At(_))) =
                start.of(&partition.topic, partition.index)
            {
                fixed_starts.insert(partition.clone(), offset);
            }
        }
        if fixed_starts.is_empty() {
            return Ok(Vec::new());
        }
        let mut warnings = Vec::new();
        for (partition, start) in self.topics.client.resolve(&fixed_starts).await? {
            let Entry { origin, until, seeks, .. } = &entries[&partition];
            // Offsets from the origin to the position have been written, so a start among them asks for nothing else.
            if start > *until || (start < *origin && seeks.is_empty()) {
                warnings.push(format!(
                    "startingOffsets asks for offset {start} of {partition}, but counts only while there is no stored \
                     position, so reading goes on from offset {until}. To start at {start}, set spec.seek, or write to \
                     a new target"
                ));
            }
        }
        Ok(warnings)
    }

    /// `latest` is looked up once, so that a restart does not move the ending. A second local run may expect that it does.
    async fn ending_of_earlier_run(&self, entries: &Entries) -> Result<Option<String>> {
        let has_ended = |entry: &Entry| entry.ending.as_ref().is_some_and(|ending| entry.until >= ending.offset);
        let ends_at_latest = self.topics.spec.ending_offsets == Some(Offsets::Latest);
        if !self.is_local_run || !ends_at_latest || !entries.values().all(has_ended) {
            return Ok(None);
        }
        let logs = self.topics.client.bounds(&Vec::from_iter(entries.keys().cloned())).await?;
        if logs.iter().all(|(partition, log)| log.end <= entries[partition].until) {
            return Ok(None);
        }
        let warning = "endingOffsets: latest was looked up by an earlier run, and has been reached, so later records \
                       are not read. To read them, remove endingOffsets and pass --until-caught-up";
        Ok(Some(warning.to_owned()))
    }
}

/// Under `trigger.delay`, a record that is stamped ahead of the clock holds its partition for longer than the delay.
pub fn warn_of_future_timestamps(status: &StageStatus, fetched: &Fetched, now: DateTime<Utc>) {
    // A full batch may have closed before it came to such a record.
    if fetched.full {
        return;
    }
    let mut warnings = Vec::new();
    for (partition, &(offset, millis)) in &fetched.too_young {
        let stamp = DateTime::from_timestamp_millis(millis).unwrap_or(DateTime::<Utc>::MAX_UTC);
        if stamp > now + CLOCK_SKEW {
            warnings.push(format!(
                "{partition} is waiting at offset {offset} until that record is as old as trigger.delay, and its \
                 timestamp is ahead of the clock: {stamp}. To go on now, remove the delay, or seek past the record"
            ));
        }
    }
    status.set_warnings("trigger.delay", warnings);
}
