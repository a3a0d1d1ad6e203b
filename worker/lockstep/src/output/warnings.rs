//! Warnings about where a stage reads the source: nothing is broken, but the user may expect something else.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use lockstep_connector::source::{Fetched, TopicClient};
use lockstep_crds::spec::{Offsets, PartitionOffset};
use lockstep_protocol::{Entry, Partition};

use super::StageStatus;
use crate::worker::WorkerContext;

/// Clocks differ by this much without anybody's fault.
const CLOCK_SKEW: TimeDelta = TimeDelta::seconds(5);

#[derive(Default)]
pub struct Warnings {
    /// For each topic that has been looked up, how long it keeps tombstones if it is compacted.
    tombstone_lives: BTreeMap<String, Option<Duration>>,
    /// These stay once the partition has caught up, since the rows do.
    missed_tombstones: BTreeMap<Partition, String>,
}

impl Warnings {
    /// Looks at the positions that were just claimed. A look-up that fails only costs its warning.
    pub async fn after_claim(&mut self, site: &WorkerContext, status: &StageStatus, partitions: &[Partition]) {
        let stored = |partition: &Partition| Some((partition.clone(), status.tracker().entry(partition)?.clone()));
        let entries: BTreeMap<_, _> = partitions.iter().filter_map(stored).collect();
        if let Ok(warnings) = of_ignored_start(site, &entries).await {
            status.set_notices("startingOffsets", warnings);
        }
        if let Ok(warning) = of_reached_ending(site, &entries).await {
            status.set_notices("endingOffsets", warning);
        }
        if self.look_for_missed_tombstones(site, &entries).await.is_ok() {
            status.set_notices("tombstones", self.missed_tombstones.values().cloned());
        }
    }

    /// A tombstone can be gone only if it is older than `delete.retention.ms`, and so is every offset before it.
    async fn look_for_missed_tombstones(
        &mut self,
        site: &WorkerContext,
        entries: &BTreeMap<Partition, Entry>,
    ) -> lockstep_connector::Result<()> {
        let mut horizons = BTreeMap::new();
        // An output that has yet to read anything from its start has no row that a tombstone would delete.
        for (partition, _) in entries.iter().filter(|(_, entry)| entry.records > 0 && entry.until != entry.origin) {
            if !self.tombstone_lives.contains_key(&partition.topic) {
                self.tombstone_lives
                    .insert(partition.topic.clone(), site.source.tombstone_retention(&partition.topic).await?);
            }
            let life = self.tombstone_lives[&partition.topic].and_then(|life| TimeDelta::from_std(life).ok());
            let horizon = life.and_then(|life| Utc::now().checked_sub_signed(life)).filter(|time| time.timestamp() > 0);
            horizons.extend(horizon.map(|time| (partition.clone(), PartitionOffset::At(time))));
        }
        if horizons.is_empty() {
            return Ok(());
        }
        for (partition, first_recent) in site.source.resolve(&horizons).await? {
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
}

/// A bounded run names a range, of which only the end counts once there is a position.
async fn of_ignored_start(
    site: &WorkerContext,
    entries: &BTreeMap<Partition, Entry>,
) -> lockstep_connector::Result<Vec<String>> {
    let (Some(start), Some(_)) = (&site.kafka.starting_offsets, &site.kafka.ending_offsets) else {
        return Ok(Vec::new());
    };
    let is_fixed = |place: &PartitionOffset| matches!(place, PartitionOffset::Exact(_) | PartitionOffset::At(_));
    let fixed = |at: &Partition| Some((at.clone(), start.of(&at.topic, at.index).filter(is_fixed)?));
    let places: BTreeMap<_, _> = entries.keys().filter_map(fixed).collect();
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let warning = |(partition, start): (Partition, i64)| {
        let Entry { origin, until, seeks, .. } = &entries[&partition];
        // Offsets from the origin to the position have been written, so a start among them asks for nothing else.
        let is_ignored = start > *until || start < *origin && seeks.is_empty();
        is_ignored.then(|| {
            format!(
                "startingOffsets asks for offset {start} of {partition}, but counts only while there is no stored \
                 position, so reading goes on from offset {until}. To start at {start}, set spec.seek, or write to a \
                 new target"
            )
        })
    };
    Ok(site.source.resolve(&places).await?.into_iter().filter_map(warning).collect())
}

/// `latest` is looked up once, so that a restart does not move the ending. A second local run may expect that it does.
async fn of_reached_ending(
    site: &WorkerContext,
    entries: &BTreeMap<Partition, Entry>,
) -> lockstep_connector::Result<Option<String>> {
    let has_ended = |entry: &Entry| entry.ending.as_ref().is_some_and(|ending| entry.until >= ending.offset);
    if site.kafka.ending_offsets != Some(Offsets::Latest)
        || site.owner.is_resource()
        || !entries.values().all(has_ended)
    {
        return Ok(None);
    }
    let logs = site.source.bounds(&Vec::from_iter(entries.keys().cloned())).await?;
    let has_more = logs.iter().any(|(partition, log)| log.end > entries[partition].until);
    let warning = "endingOffsets: latest was looked up by an earlier run, and has been reached, so later records are not \
        read. To read them, remove endingOffsets and pass --until-caught-up";
    Ok(has_more.then(|| warning.to_owned()))
}

/// Under `trigger.delay`, a record that is stamped ahead of the clock holds its partition for longer than the delay.
pub fn of_records_ahead(status: &StageStatus, fetched: &Fetched) {
    let warning = |(partition, &(offset, millis)): (&Partition, &(i64, i64))| {
        let stamp = DateTime::from_timestamp_millis(millis).unwrap_or(DateTime::<Utc>::MAX_UTC);
        (stamp > Utc::now() + CLOCK_SKEW).then(|| {
            format!(
                "{partition} is waiting at offset {offset} until that record is as old as trigger.delay, and its \
                 timestamp is ahead of the clock: {stamp}. To go on now, remove the delay, or seek past the record"
            )
        })
    };
    // A full batch may have closed before it came to such a record.
    if !fetched.full {
        status.set_notices("trigger.delay", fetched.too_young.iter().filter_map(warning));
    }
}
