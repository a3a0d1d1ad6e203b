//! Makes a keyed target equal to the new results, in batches that can be cut off and repeated.
//!
//! Only the latest result of each key counts, so no total of a part of the history is written. New and changed rows come first
//! and deletions after them, so the target is never empty on the way.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use lockstep_connector::Error;
use lockstep_connector::sink::{SinkBatch, SinkContext};
use lockstep_connector::source::TopicClient;
use lockstep_connector::table::TableReader;
use lockstep_protocol::{OffsetRange, Partition, Problem, ProblemKind};
use lockstep_sql::{Destination, Message, RowMatcher, StagedQuery};
use lockstep_state::{DiskError, Scratch, TemporaryMap};

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::rebuild::drain::logs;
use crate::rebuild::history::{NEW_TARGET, refusal};
use crate::rebuild::marked_entry::MarkedEntry;
use crate::rebuild::result_rows::{ResultRows, Results};
use crate::rebuild::target::{RangeReader, read_target};
use crate::records::empty_batch;
use crate::stateful::sink_fit::{Deletion, key_columns};
use crate::status::StageStatus;
use crate::transform::processor::query_problem;

const MAX_BATCH_ROWS: usize = 20_000;
const BATCH_BYTES: usize = 8 << 20;
const MAP_MEMORY_BYTES: usize = 16 << 20;

pub struct Difference {
    staged: StagedQuery,
    /// That of a sink which can delete any key.
    context: SinkContext,
    matcher: RowMatcher,
    deletion: Deletion,
    rows: ResultRows,
    results: Arc<dyn TopicClient>,
    surroundings: Surroundings,
}

pub struct Surroundings {
    pub connectors: Arc<dyn Connectors>,
    pub clock: Arc<dyn Clock>,
    pub scratch: Scratch,
    pub max_disk_bytes: u64,
    /// The output's `trigger.maxRecords`.
    pub max_records: usize,
    /// That of the last stage.
    pub status: Arc<StageStatus>,
}

/// Which of the target's rows the new results speak for, by when the watermark passes them.
#[derive(Clone, Copy)]
pub struct Extent {
    pub keeps_until: Option<i64>,
    /// Whether the history began at offset 0. If not, the windows before the first result may be another job's.
    pub is_from_beginning: bool,
}

#[derive(Default)]
struct Counts {
    written: usize,
    deleted: usize,
    /// The target's rows whose keys the query cannot have, and so cannot delete.
    foreign: usize,
    earliest_closing: Option<i64>,
}

pub fn matcher(context: &SinkContext) -> RowMatcher {
    let columns = 0..context.schema.fields().len();
    let deletion = Deletion::of(context);
    let stored = columns.filter(|&column| !matches!(deletion, Deletion::Flag(flag) if flag == column)).collect();
    RowMatcher::new(context.schema.clone(), key_columns(context), stored, context.zone)
}

/// Refuses a target whose keys cannot be read back.
pub async fn check_target(
    context: &SinkContext,
    connectors: &dyn Connectors,
    clock: Arc<dyn Clock>,
) -> Result<(), Problem> {
    let mut target = read_target(context, connectors, clock).await?;
    matcher(context).check(&target.schema()).map_err(|cause| refusal(format!("{cause}; {NEW_TARGET}")))?;
    target.next().await?;
    Ok(())
}

fn disk_problem(error: DiskError) -> Problem {
    let message = format!(
        "the difference of the rebuilt state does not fit on the disk: {error}. Nothing is lost. Raise state.maxDiskBytes, or \
         make room"
    );
    Problem::new(ProblemKind::Stopped, message)
}

type KeyValue = (Vec<u8>, Vec<u8>);

/// Takes the first entries of a map from a key on, and moves that key past them.
fn next_entries(map: &TemporaryMap, from: &mut Vec<u8>, most: usize) -> Result<Vec<KeyValue>, Problem> {
    let mut entries = Vec::new();
    let mut bytes = 0;
    for entry in map.range(from, None).take(most.min(MAX_BATCH_ROWS)) {
        let (key, value) = entry.map_err(disk_problem)?;
        bytes += key.len() + value.len();
        entries.push((key, value));
        if bytes >= BATCH_BYTES {
            break;
        }
    }
    if let Some((last, _)) = entries.last() {
        *from = [last, &[0][..]].concat();
    }
    Ok(entries)
}

fn only(rows: &RecordBatch, is_kept: Vec<bool>) -> Result<RecordBatch, Problem> {
    filter_record_batch(rows, &BooleanArray::from(is_kept)).map_err(|error| query_problem(error.into()))
}

impl Difference {
    pub fn new(
        staged: StagedQuery,
        context: SinkContext,
        rows: ResultRows,
        results: Arc<dyn TopicClient>,
        surroundings: Surroundings,
    ) -> Self {
        Self {
            staged,
            matcher: matcher(&context),
            deletion: Deletion::of(&context),
            context,
            rows,
            results,
            surroundings,
        }
    }

    /// Writes the difference to the results in these ranges.
    pub async fn write(
        &mut self,
        entry: &mut MarkedEntry<'_>,
        ranges: BTreeMap<Partition, OffsetRange>,
        extent: Extent,
    ) -> Result<(), Problem> {
        let mut counts = Counts::default();
        self.surroundings.status.set_rebuild_step("reading the new results and the target");
        let latest = self.latest_results(ranges.clone()).await?;
        let later = self.results_after(ranges).await?;
        let mut unmatched = self.target_rows(&mut counts).await?;
        self.surroundings.status.set_rebuild_step("writing the difference");
        let added = self.write_changed(entry, &latest, &mut unmatched, extent, &mut counts).await?;
        drop(latest);
        self.spare_keys(&later, &mut unmatched).await?;
        self.delete(entry, &unmatched, extent, &mut counts).await?;
        // A table may take two keys for one, as when it rounds them or ignores their case, and so may a topic where the
        // query leaves a record's partition open. It has then lost the new row.
        let is_exact = matches!(self.deletion, Deletion::Tombstone(_)) && key_columns(&self.context).len() == 1;
        if counts.deleted > 0 && !is_exact {
            let mut nothing = self.new_map();
            self.write_changed(entry, &added, &mut nothing, extent, &mut Counts::default()).await?;
        }
        let output = &self.context.output.name;
        tracing::info!(
            "output {output}: the rebuild has written {} rows, and deleted {}",
            counts.written,
            counts.deleted
        );
        if counts.foreign > 0 {
            tracing::warn!(
                "output {output}: {} rows of the target stay, since the query cannot have their keys",
                counts.foreign
            );
        }
        Ok(())
    }

    fn new_map(&self) -> TemporaryMap {
        TemporaryMap::new(&self.surroundings.scratch, MAP_MEMORY_BYTES, self.surroundings.max_disk_bytes)
    }

    async fn latest_results(&mut self, ranges: BTreeMap<Partition, OffsetRange>) -> Result<TemporaryMap, Problem> {
        let mut latest = self.new_map();
        let mut reader = RangeReader::new(&*self.results, ranges, self.surroundings.clock.clone());
        while let Some(records) = reader.next().await? {
            let keys = records["key"].as_binary::<i32>();
            let values = records["value"].as_binary::<i32>();
            for record in 0..records.num_rows() {
                latest.put(keys.value(record), values.value(record)).map_err(disk_problem)?;
            }
        }
        Ok(latest)
    }

    /// The latest results that have come since these ranges. Compaction may have removed all that their keys had within them.
    async fn results_after(&mut self, mut ranges: BTreeMap<Partition, OffsetRange>) -> Result<TemporaryMap, Problem> {
        for (partition, log) in logs(&*self.results).await? {
            ranges.entry(partition).and_modify(|range| *range = OffsetRange { from: range.until, until: log.end });
        }
        self.latest_results(ranges).await
    }

    /// Takes the keys of these results out of `unmatched`, and leaves their rows to the last stage.
    async fn spare_keys(&mut self, results: &TemporaryMap, unmatched: &mut TemporaryMap) -> Result<(), Problem> {
        let mut from = Vec::new();
        while let Some(results) = self.next_results(results, &mut from)? {
            let rows = self.rows.run(&results).await?.rows;
            for (row, digest) in self.matcher.digests(&rows).map_err(query_problem)?.into_iter().enumerate() {
                if let Some(key) = digest.key.filter(|_| !self.deletion.applies_to(&rows, row)) {
                    unmatched.delete(&key).map_err(disk_problem)?;
                }
            }
        }
        Ok(())
    }

    fn next_results(&self, results: &TemporaryMap, from: &mut Vec<u8>) -> Result<Option<Results>, Problem> {
        let message = |(key, value)| Message { destination: Destination::Results, partition: 0, key, value };
        let entries = next_entries(results, from, self.surroundings.max_records)?;
        Ok(if entries.is_empty() { None } else { Some(Results(entries.into_iter().map(message).collect())) })
    }

    /// The digest of the content of each of the target's keys, which is empty if it cannot be compared.
    async fn target_rows(&mut self, counts: &mut Counts) -> Result<TemporaryMap, Problem> {
        let mut stored = self.new_map();
        let Surroundings { connectors, clock, .. } = &self.surroundings;
        let mut target = read_target(&self.context, &**connectors, clock.clone()).await?;
        self.matcher.check(&target.schema()).map_err(refusal)?;
        let is_topic = matches!(self.deletion, Deletion::Tombstone(_));
        while let Some(rows) = target.next().await? {
            let rows = lockstep_sql::normalise_table(rows).map_err(refusal)?;
            for (row, digest) in self.matcher.digests(&rows).map_err(query_problem)?.into_iter().enumerate() {
                let Some(key) = digest.key.filter(|_| !is_topic || rows["key"].is_valid(row)) else {
                    counts.foreign += 1;
                    continue;
                };
                if is_topic && rows["value"].is_null(row) {
                    stored.delete(&key).map_err(disk_problem)?;
                } else {
                    stored.put(&key, &digest.content.unwrap_or_default()).map_err(disk_problem)?;
                }
            }
        }
        Ok(stored)
    }

    /// Writes the rows of these results that the target lacks or has otherwise, and takes their keys out of `unmatched`.
    /// Gives the results that have a key which the target lacked.
    async fn write_changed(
        &mut self,
        entry: &mut MarkedEntry<'_>,
        results: &TemporaryMap,
        unmatched: &mut TemporaryMap,
        extent: Extent,
        counts: &mut Counts,
    ) -> Result<TemporaryMap, Problem> {
        let mut added = self.new_map();
        let mut from = Vec::new();
        while let Some(results) = self.next_results(results, &mut from)? {
            let (rows, mut origins) = self.rows.of(&results).await?;
            let closing_times = self.staged.closing_times(&rows).map_err(query_problem)?;
            let mut is_due = Vec::new();
            for (row, digest) in self.matcher.digests(&rows).map_err(query_problem)?.into_iter().enumerate() {
                if self.deletion.applies_to(&rows, row) || Some(closing_times[row]) <= extent.keeps_until {
                    is_due.push(false);
                    continue;
                }
                counts.earliest_closing = Some(closing_times[row].min(counts.earliest_closing.unwrap_or(i64::MAX)));
                let key = digest.key.unwrap_or_default();
                let stored = unmatched.get(&key).map_err(disk_problem)?;
                let result = &results.0[origins[row]];
                if stored.is_some() { unmatched.delete(&key) } else { added.put(&result.key, &result.value) }
                    .map_err(disk_problem)?;
                is_due.push(stored.is_none() || stored != digest.content);
            }
            let mut kept = is_due.iter();
            origins.retain(|_| kept.next() == Some(&true));
            counts.written += origins.len();
            self.commit(entry, only(&rows, is_due)?, Some((&results, origins))).await?;
        }
        Ok(added)
    }

    async fn delete(
        &mut self,
        entry: &mut MarkedEntry<'_>,
        unmatched: &TemporaryMap,
        extent: Extent,
        counts: &mut Counts,
    ) -> Result<(), Problem> {
        let mut kept_until = extent.keeps_until;
        if kept_until.is_none() && !extent.is_from_beginning && self.staged.has_time_in_key() {
            kept_until = Some(counts.earliest_closing.unwrap_or(i64::MAX).saturating_sub(1));
        }
        let mut from = Vec::new();
        loop {
            let keys = Vec::from_iter(
                next_entries(unmatched, &mut from, self.surroundings.max_records)?.into_iter().map(|(key, _)| key),
            );
            if keys.is_empty() {
                return Ok(());
            }
            let rows = self.matcher.rows_of_keys(&keys).map_err(query_problem)?;
            let closing_times = self.staged.closing_times(&rows).map_err(query_problem)?;
            let rows = only(&rows, closing_times.into_iter().map(|time| Some(time) > kept_until).collect())?;
            counts.deleted += rows.num_rows();
            let rows = self.deletion.of_all(rows).map_err(|error| query_problem(error.into()))?;
            self.commit(entry, rows, None).await?;
        }
    }

    /// Commits rows, each with the index of its result if it has one. Those that the sink refuses follow the policy.
    async fn commit(
        &mut self,
        entry: &mut MarkedEntry<'_>,
        mut rows: RecordBatch,
        mut origins: Option<(&Results, Vec<usize>)>,
    ) -> Result<(), Problem> {
        while rows.num_rows() > 0 {
            let batch = SinkBatch { rows: rows.clone(), origins: None, ..empty_batch(rows.schema()) };
            let cause = match entry.write(&batch).await {
                Err(Error::Rejected(cause)) => cause,
                written => return Ok(written?),
            };
            let refused = entry.sink.rehearse(&batch).await?;
            let Some((results, origins)) = origins.as_mut().filter(|_| !refused.is_empty()) else {
                let message =
                    format!("the target refuses the difference of the rebuilt state: {cause}. Nothing is lost");
                return Err(Problem::new(ProblemKind::Stopped, message));
            };
            let mut is_kept = vec![true; rows.num_rows()];
            let mut bad = BTreeMap::new();
            for rejection in refused {
                is_kept[rejection.row] = false;
                bad.insert(origins[rejection.row], rejection.reason);
            }
            self.rows.pass_over(results, bad).await?;
            let mut kept = is_kept.iter();
            origins.retain(|_| kept.next() == Some(&true));
            rows = only(&rows, is_kept)?;
        }
        Ok(())
    }
}
