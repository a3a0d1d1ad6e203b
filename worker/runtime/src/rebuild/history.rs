//! Decides from which offsets a state is rebuilt, and refuses if records that it needs are gone.
//!
//! A query that keeps its state for ever needs all that the old query has read. One whose state the watermark drops needs only
//! the records of the windows that are still open. The times of records that are gone are not known, so they are bounded as
//! the watermark bounds them: no record is more than the delay ahead of those that follow it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::source::ReadLimits;
use lockstep_crds::spec::PartitionOffset;
use lockstep_protocol::{Cursor, Entries, Entry, OffsetRange, Partition, Problem, ProblemKind};
use lockstep_sql::{BranchProgress, StagedQuery};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::rebuild::old_query::sent_watermark;
use crate::side_inputs::SideInputs;
use crate::topics::SourceTopics;
use crate::transform::processor::query_problem;

/// How many of a partition's first records are searched for one with an event time.
const PROBE_RECORDS: usize = 4096;
const PROBE_BYTES: usize = 8 << 20;
const PROBE_TIMEOUT: Duration = Duration::from_secs(30);
const NAMED_PARTITIONS: usize = 4;

pub const NEW_TARGET: &str = "write to a new target, which is built from startingOffsets";

/// What is known of the old query, and of the new.
pub struct History<'a> {
    pub source: &'a SourceTopics,
    pub staged: &'a StagedQuery,
    pub side_inputs: &'a SideInputs,
    pub clock: &'a Arc<dyn Clock>,
    /// The old query's entries for the source. There are none if its ledger is lost.
    pub old: &'a Entries,
    /// The entries of the new first stage, if a worker has begun.
    pub new: &'a Entries,
    /// Whether the old query was an aggregate in the table.
    pub was_in_table: bool,
    /// Whether the old state was itself rebuilt from a part of the history.
    pub was_partial: bool,
    /// Whether the target's rows are replaced by key. Otherwise they are appended.
    pub is_keyed: bool,
}

pub struct Beginning {
    /// Where the new first stage starts, in the topics that the old query has read.
    pub offsets: BTreeMap<Partition, i64>,
    /// See [`lockstep_protocol::Rebuild::keeps_until`].
    pub keeps_until: Option<i64>,
}

pub fn refusal(cause: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Invalid, format!("the state cannot be rebuilt: {cause}"))
}

/// Fails if an old query that appends windows, and whose first stage has these entries, may have ended its run.
pub fn refuse_if_ended(old: &Entries) -> Result<(), Problem> {
    if old.values().any(|entry| entry.ending.as_ref().is_some_and(|ending| entry.until >= ending.offset)) {
        return Err(refusal(format!(
            "a run with endingOffsets has appended the open windows, which would be written again; {NEW_TARGET}"
        )));
    }
    Ok(())
}

impl History<'_> {
    pub async fn beginning(&self) -> Result<Beginning, Problem> {
        if !self.is_keyed {
            self.check_appended()?;
        }
        let mut offsets = BTreeMap::new();
        let mut missing = BTreeMap::new();
        for (partition, (needed, begin)) in self.ranges().await? {
            if begin > needed && self.source.partitions().contains(&partition) {
                missing.insert(partition.clone(), OffsetRange { from: needed, until: begin });
            }
            offsets.insert(partition, begin);
        }
        // A topic may have been deleted, or left out of the spec.
        let read = self.source.partitions();
        for (partition, entry) in self.old.iter().filter(|(partition, it)| it.records > 0 && !read.contains(partition))
        {
            missing
                .insert(partition.clone(), OffsetRange { from: entry.origin.min(entry.until - 1), until: entry.until });
        }
        if missing.is_empty() {
            return Ok(Beginning { offsets, keeps_until: None });
        }
        match self.watermark_of_whole_windows(&missing).await? {
            Ok(watermark) => Ok(Beginning { offsets, keeps_until: Some(watermark) }),
            Err(cause) => Err(refusal(format!("{}, and {cause}. Undo the edit, or {NEW_TARGET}", describe(&missing)))),
        }
    }

    /// For each partition, the offset from which the old query has counted, and the one at which the new can begin.
    async fn ranges(&self) -> Result<BTreeMap<Partition, (i64, i64)>, Problem> {
        let mut partitions = Vec::new();
        for (name, topic) in self.source.refresh().await? {
            let old = self.old.iter().find(|(partition, _)| partition.topic == name);
            if old.is_some_and(|(_, entry)| entry.records > 0 && entry.source.differs_from(&topic.identity)) {
                let cause = format!("the topic {name} is not the one that the old query has read; {NEW_TARGET}");
                return Err(refusal(cause));
            }
            if old.is_some() || self.old.is_empty() {
                partitions.extend((0..topic.partitions).map(|index| Partition::new(&name, index)));
            }
        }
        let logs = self.source.client.bounds(&partitions).await?;
        let mut ranges = BTreeMap::new();
        for partition in partitions {
            let Some(log) = logs.get(&partition) else {
                return Err(Problem::new(ProblemKind::Outage, format!("{partition} has no leader that answers")));
            };
            let asked = self.source.spec.start().of(&partition.topic, partition.index);
            let needed = self.first_counted(self.old.get(&partition), asked);
            let wanted = if asked == Some(PartitionOffset::Earliest) { 0 } else { needed };
            if self.was_in_table && wanted > 0 {
                return Err(refusal(format!(
                    "the aggregate began at offset {needed} of {partition}, and added to whatever the table held then. If \
                     the table is to hold only what the topic does, set startingOffsets: earliest; otherwise {NEW_TARGET}"
                )));
            }
            let begin = self.new.get(&partition).map_or(wanted.max(log.start), |entry| entry.origin);
            ranges.insert(partition, (needed, begin));
        }
        Ok(ranges)
    }

    /// After a seek, an entry no longer says where it began.
    fn first_counted(&self, entry: Option<&Entry>, asked: Option<PartitionOffset>) -> i64 {
        match (entry, asked) {
            _ if self.was_partial => 0,
            (Some(entry), _) if entry.seeks.is_empty() => entry.origin,
            (Some(entry), Some(PartitionOffset::Exact(offset))) => offset.min(entry.origin),
            _ => 0,
        }
    }

    /// Whether the old query has the same windows as the new. Version 0.1.0 did not store them.
    fn has_same_windows(&self) -> bool {
        let stored = self.old.values().find_map(|entry| entry.aggregation.as_ref()?.windows);
        let own = self.staged.time_bounds().windows;
        let fingerprint = self.old.values().find_map(|entry| entry.fingerprint.as_deref()).unwrap_or_default();
        match stored {
            Some(stored) => stored == own,
            None if self.is_keyed && own != 0 => grouping(fingerprint) == grouping(self.staged.fingerprint()),
            None => own == 0 && !fingerprint.contains("appended through Kafka"),
        }
    }

    fn check_appended(&self) -> Result<(), Problem> {
        if self.old.is_empty() {
            return Err(refusal(format!(
                "the old query's positions are lost, so rows would be repeated; {NEW_TARGET}"
            )));
        }
        if !self.has_same_windows() {
            return Err(refusal(format!(
                "the target's rows are appended, and the old query has other windows or time bounds, so rows would be \
                 repeated or lost. Keep those, or {NEW_TARGET}. If version 0.1.0 has run the old query last, run it with this \
                 version first"
            )));
        }
        if self.staged.time_bounds().windows != 0 {
            refuse_if_ended(self.old)?;
        }
        Ok(())
    }

    /// The old query's watermark, if no missing record can affect a row that is open there. Otherwise why one can.
    async fn watermark_of_whole_windows(
        &self,
        missing: &BTreeMap<Partition, OffsetRange>,
    ) -> Result<Result<i64, &'static str>, Problem> {
        let Some(reach) = self.staged.time_bounds().reach_micros else {
            return Ok(Err("any record can affect this query's rows"));
        };
        let least = || self.old.values().filter_map(|entry| entry.aggregation.as_ref()?.watermark).min();
        let Some(watermark) = sent_watermark(self.old).or_else(least) else {
            return Ok(Err("the old query has closed no window"));
        };
        if self.is_keyed && !self.staged.has_time_in_key() {
            return Ok(Err("the sink's keys have no window's start or end, by which closed windows could be kept"));
        }
        if !self.has_same_windows() {
            return Ok(Err("the old query has other windows or time bounds"));
        }
        for (partition, range) in missing {
            let Some(old) = self.old.get(partition).filter(|old| old.until >= range.until) else {
                return Ok(Err("the old query has not read them all"));
            };
            // A worker that has begun has checked this, and the watermark has only moved on since.
            if self.new.contains_key(partition) {
                continue;
            }
            let latest = self.latest_time_before(partition, range.until, old).await?;
            if latest.is_none_or(|latest| latest.saturating_add(reach) > watermark) {
                return Ok(Err("they may belong to windows that are still open"));
            }
        }
        Ok(Ok(watermark))
    }

    /// A bound on the event times of a partition's records before an offset.
    async fn latest_time_before(
        &self,
        partition: &Partition,
        offset: i64,
        old: &Entry,
    ) -> Result<Option<i64>, Problem> {
        let delays = self.staged.watermarks().iter().map(|watermark| watermark.delay.as_micros());
        let delay = i64::try_from(delays.max().unwrap_or(0)).unwrap_or(i64::MAX);
        let of_old = old.aggregation.iter().flat_map(|metadata| {
            let others = metadata.other_branches.iter().map(|branch| (branch.watermark, branch.jump));
            others.chain([(metadata.watermark, metadata.jump)]).map(|(reached, jump)| reached.max(jump.map(|it| it.to)))
        });
        let of_old = of_old.max().flatten().map(|watermark| watermark.saturating_add(delay));
        let of_first =
            self.watermark_of_first_records(partition, OffsetRange { from: offset, until: old.until }).await?;
        let of_first = of_first.map(|watermark| watermark.saturating_add(delay).saturating_add(delay));
        Ok(of_old.into_iter().chain(of_first).min())
    }

    /// Where the first few records of a range would move the watermark.
    async fn watermark_of_first_records(
        &self,
        partition: &Partition,
        range: OffsetRange,
    ) -> Result<Option<i64>, Problem> {
        if range.from >= range.until {
            return Ok(None);
        }
        let cursors = [(partition.clone(), Cursor { position: range.from, limit: Some(range.until), exact: false })];
        let limits = ReadLimits {
            deadline: self.clock.now() + PROBE_TIMEOUT,
            linger: None,
            max_records: PROBE_RECORDS,
            max_bytes: PROBE_BYTES,
            max_per_partition: None,
            not_after_micros: None,
        };
        let reader = self.source.client.reader(true);
        let records = reader.read(&cursors.into(), &limits, &CancellationToken::new()).await?.records;
        let stage = self.staged.first(1);
        let branches = vec![BranchProgress::default(); self.staged.watermarks().len()];
        let mut progress = BTreeMap::from([((partition.topic.clone(), partition.index), branches)]);
        let mut read = 0;
        while read < records.num_rows() {
            let count = read.max(2).min(records.num_rows() - read);
            let input = self.side_inputs.query_input(&records.slice(read, count), &**self.clock);
            stage.run(&input, &mut progress).map_err(query_problem)?;
            read += count;
            let watermarks = progress.values().flatten().map(|branch| branch.watermark);
            let latest = watermarks.map(|it| it.reached.max(it.jump.map(|jump| jump.to))).max().flatten();
            if latest.is_some() {
                return Ok(latest);
            }
        }
        Ok(None)
    }
}

/// The parts of a single aggregate's fingerprint that have its keys and its windows.
fn grouping(fingerprint: &str) -> Option<Vec<&str>> {
    let parts =
        Vec::from_iter(fingerprint.split("; ").filter(|it| it.starts_with("group by") || it.starts_with("window by")));
    if parts.is_empty() { None } else { Some(parts) }
}

fn describe(missing: &BTreeMap<Partition, OffsetRange>) -> String {
    let named = missing.iter().take(NAMED_PARTITIONS);
    let named = named.map(|(partition, range)| format!("offsets {} to {} of {partition}", range.from, range.until - 1));
    let others = match missing.len().saturating_sub(NAMED_PARTITIONS) {
        0 => String::new(),
        count => format!(", and others of {count} more partitions,"),
    };
    format!("{}{others} are gone from the source", Vec::from_iter(named).join(", "))
}
