//! The first stage: runs each branch of the query on the source's records, and sends its rows on by key.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::datatypes::{Int32Type, Int64Type, TimestampMicrosecondType};

use super::send;
use super::watermark::Watermark;
use crate::error::RunError;
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnIds;
use crate::graph::StagedQuery;
use crate::graph::change::{RowInfo, Rows, SourcePartition, SourceRecords, too_large_reason};
use crate::graph::encoding::layout::{encoders, numbered, origins};
use crate::graph::encoding::partition_of;
use crate::graph::encoding::shuffle::{Destination, Message, ShuffleWriter};
use crate::graph::expiry::has_passed;
use crate::graph::topology::Branch;
use crate::plan::{Plan, PlanInput, Step};
use crate::query::{BadRecord, QueryInput};

/// How far one branch has come in one source partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BranchProgress {
    pub watermark: Watermark,
    /// When the last batch was read that gave the branch a row, in microseconds.
    pub rows_at: Option<i64>,
    /// The Kafka timestamp of the last record that gave it one. Until one has, that of the partition's first record.
    pub written_at: Option<i64>,
}

/// For each source partition, the progress of each of [`StagedQuery::watermarks`].
type Progress = BTreeMap<SourcePartition, Vec<BranchProgress>>;

/// What the first stage makes of a batch. If any record is bad, the batch must be run again without those.
#[derive(Debug, Default)]
pub struct FirstOutput {
    pub bad: Vec<BadRecord>,
    /// The indexes of the records that had a row which came too late.
    pub late: Vec<usize>,
    pub messages: Vec<Message>,
}

pub struct FirstStage {
    staged: StagedQuery,
    partitions: i32,
}

/// Where each record of a batch is from, and when it was written.
struct Places {
    sources: Vec<SourceRecords>,
    written_at: Vec<i64>,
}

impl Places {
    fn new(input: &QueryInput) -> Self {
        let records = &input.records;
        let topics = records["topic"].as_string::<i32>();
        let indexes = records["partition"].as_primitive::<Int32Type>();
        let offsets = records["offset"].as_primitive::<Int64Type>();
        let mut partition = Arc::new(SourcePartition::default());
        let mut sources = Vec::with_capacity(records.num_rows());
        for record in 0..records.num_rows() {
            if partition.1 != indexes.value(record) || partition.0 != topics.value(record) {
                partition = Arc::new((topics.value(record).to_owned(), indexes.value(record)));
            }
            sources.push(SourceRecords {
                partition: partition.clone(),
                first_offset: offsets.value(record),
                records: 1,
            });
        }
        let stamps = records["timestamp"].as_primitive::<TimestampMicrosecondType>().iter();
        let written_at = stamps.map(|stamp| stamp.filter(|&stamp| stamp >= 0).unwrap_or(input.time_micros)).collect();
        Self { sources, written_at }
    }
}

impl FirstStage {
    /// The columns of `source` that this stage reads besides the query's own.
    pub(crate) const SOURCE_COLUMNS: [&str; 4] = ["topic", "partition", "offset", "timestamp"];

    pub(in crate::graph) fn new(staged: StagedQuery, partitions: i32) -> Self {
        Self { staged, partitions }
    }

    /// Whether the branch of one of [`StagedQuery::watermarks`] can get rows from a topic, going by its conditions on
    /// the column `topic`.
    pub fn reads_topic(&self, watermark: usize, topic: &str) -> bool {
        let graph = &self.staged.graph;
        self.plan_reads_topic(&graph.branches[graph.watermarks[watermark].branch].plan, topic)
    }

    fn plan_reads_topic(&self, plan: &Plan, topic: &str) -> bool {
        let columns = match &plan.input {
            PlanInput::Records(columns) => columns,
            PlanInput::Union(_, inputs) => return inputs.iter().any(|(input, _)| self.plan_reads_topic(input, topic)),
            PlanInput::Table(..) | PlanInput::Values(..) => return false,
        };
        let Some((id, _)) = columns.iter().find(|(_, field)| field.name() == "topic") else { return true };
        let only_topic = ColumnIds::from([*id]);
        let filters = plan.steps.iter().filter(|step| {
            matches!(step, Step::Filter(condition) if condition.columns() == only_topic && !condition.varies_by_batch())
        });
        let mut frame = numbered(1);
        frame.insert(*id, Arc::new(StringArray::from(vec![topic])));
        let Ok(records) = RecordBatch::try_from_iter([("topic", Arc::new(StringArray::from(vec![topic])) as _)]) else {
            return true;
        };
        let passed = self.staged.runner.run_part(&QueryInput::new(records, 0), |run| run.steps(filters, frame));
        passed.map_or(true, |(frame, _)| frame.rows > 0)
    }

    /// Runs one batch, and moves the watermarks of its partitions. Lateness is judged record by record, so it does not
    /// depend on where batches are cut.
    pub fn run(&self, input: &QueryInput, progress: &mut Progress) -> Result<FirstOutput, RunError> {
        let graph = &self.staged.graph;
        let places = Places::new(input);
        for (record, source) in places.sources.iter().enumerate() {
            let is_first_of_partition =
                record == 0 || !Arc::ptr_eq(&source.partition, &places.sources[record - 1].partition);
            if is_first_of_partition && let Some(branches) = progress.get_mut(&*source.partition) {
                for branch in branches {
                    branch.written_at.get_or_insert(places.written_at[record]);
                }
            }
        }
        let mut output = FirstOutput::default();
        let mut late = BTreeSet::new();
        let mut shuffle = ShuffleWriter::new(self.partitions);
        for (index, branch) in graph.branches.iter().enumerate() {
            let (mut rows, times) = self.rows(branch, input, &places, &mut output.bad)?;
            if let Some(watermark) = graph.watermarks.iter().position(|watermark| watermark.branch == index) {
                let is_on_time = self.advance(watermark, &rows, &times, &places, input.time_micros, progress)?;
                let records = origins(&rows.frame).into_iter().zip(&is_on_time);
                late.extend(records.filter(|(_, is_on_time)| !**is_on_time).map(|(record, _)| record));
                rows = rows.retain(&is_on_time)?;
            }
            let encoded = send::encode(graph, &branch.edge, &rows)?;
            let records = origins(&rows.frame);
            for (row, limit) in encoded.too_large {
                output.bad.push(BadRecord { record: records[row], reason: too_large_reason(limit) });
            }
            for change in encoded.changes {
                match branch.edge.to {
                    Some(port) => shuffle.push(graph.nodes[port.operator].stage, port, &change),
                    None => {
                        // A source partition's rows stay in order.
                        let index = change.info.source_partition().map_or(0, |(_, index)| *index);
                        let partition = partition_of(&index.to_be_bytes(), self.partitions);
                        let destination = Destination::Results;
                        output.messages.push(Message { destination, partition, key: change.key, value: change.body });
                    }
                }
            }
        }
        output.bad.sort_by_key(|bad| bad.record);
        output.bad.dedup_by_key(|bad| bad.record);
        output.late = late.into_iter().collect();
        output.messages.extend(shuffle.finish());
        Ok(output)
    }

    /// A branch's rows, and for each record that gave a row where the event time is read, the latest of those times.
    fn rows(
        &self,
        branch: &Branch,
        input: &QueryInput,
        places: &Places,
        bad: &mut Vec<BadRecord>,
    ) -> RunResult<(Rows, BTreeMap<usize, Option<i64>>)> {
        let runner = &self.staged.runner;
        let (mut frame, own) = runner.run_plan(&branch.plan, input, self.staged.slicing)?;
        bad.extend(own);
        let mut times = BTreeMap::new();
        let has_ttl = self.staged.graph.ttl_micros.is_some();
        if branch.event_time.is_some() || has_ttl {
            times = event_times(branch, &frame, places)?;
        }
        if !branch.edge.steps.is_empty() {
            let (after, own) = runner.run_part(input, |run| run.steps_within_budget(&branch.edge.steps, &frame))?;
            bad.extend(own);
            frame = after;
        }
        let info = |record: usize| {
            let event_time = if has_ttl { times.get(&record).copied().flatten() } else { None };
            // As for the watermark, a record cannot be from after it was written.
            let event_time = event_time.map(|time| time.min(places.written_at[record]));
            RowInfo { source: Some(places.sources[record].clone()), ..RowInfo::new(1, event_time) }
        };
        let info = origins(&frame).into_iter().map(info).collect();
        Ok((send::arriving(&branch.edge, frame, info)?, times))
    }

    /// Moves one watermark of each partition through the batch's records, and says which rows are on time.
    fn advance(
        &self,
        watermark: usize,
        rows: &Rows,
        times: &BTreeMap<usize, Option<i64>>,
        places: &Places,
        now_micros: i64,
        progress: &mut Progress,
    ) -> RunResult<Vec<bool>> {
        let delay = crate::graph::planner::micros(self.staged.graph.watermarks[watermark].delay);
        let mut is_on_time = Vec::with_capacity(rows.info.len());
        let mut rows = origins(&rows.frame).into_iter().zip(&rows.info).peekable();
        for (&record, &time) in times {
            let own = progress.get_mut(&*places.sources[record].partition).and_then(|all| all.get_mut(watermark));
            let own = own.ok_or_else(|| RunError::Failed("a record is in no range".to_owned()))?;
            own.rows_at = Some(now_micros);
            own.written_at = Some(places.written_at[record]);
            let first_row = is_on_time.len();
            while let Some((_, info)) = rows.next_if(|(origin, _)| *origin == record) {
                is_on_time.push(!has_passed(own.watermark.reached, info.closes_at));
            }
            // A late record says nothing of how far time has come, and leaves a jump waiting.
            let counts = match &is_on_time[first_row..] {
                [] => time >= own.watermark.reached,
                own_rows => own_rows.contains(&true),
            };
            if counts && let Some(time) = time {
                own.watermark.observe(time, places.written_at[record], delay);
            }
        }
        Ok(is_on_time)
    }
}

fn event_times(branch: &Branch, frame: &Frame, places: &Places) -> RunResult<BTreeMap<usize, Option<i64>>> {
    let column = encoders(frame, branch.time_column())?.pop();
    let mut times: Vec<(usize, Option<i64>)> = Vec::new();
    for (row, record) in origins(frame).into_iter().enumerate() {
        let time = match &column {
            Some(column) => column.integer(row).map(|time| time as i64),
            None => Some(places.written_at[record]),
        };
        match times.last_mut() {
            Some((last, latest)) if *last == record => *latest = time.max(*latest),
            _ => times.push((record, time)),
        }
    }
    Ok(times.into_iter().collect())
}
