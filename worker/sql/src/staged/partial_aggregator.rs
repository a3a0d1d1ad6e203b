//! The first stage: from records to partial aggregates, rows to deduplicate, and watermarks.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Int32Type, Int64Type, TimestampMicrosecondType};

use super::accumulator::{self, Accumulator};
use super::codec::{Encoder, encode};
use super::shuffle_record::{Body, KeyedRecord, NEVER, ProgressMarker, SourceRecords};
use super::stage_plan::Grouping;
use super::wire::{MAX_VALUE_BYTES, WireWriter};
use super::{Message, SenderId, StagedQuery, Watermark};
use crate::error::RunError;
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::query::{BadRecord, QueryInput};

/// One source partition's part of a batch. It may have no records.
#[derive(Clone, Copy, Debug, Default)]
pub struct PartitionInput {
    /// The partition's watermark so far.
    pub watermark: Watermark,
    /// Whether the partition has no more records for now.
    pub is_idle: bool,
    /// The offset that the batch reaches.
    pub until: i64,
}

/// The first stage's messages for one batch. If any record is bad, the batch must be run again without those.
#[derive(Debug, Default)]
pub struct PartialOutput {
    pub bad: Vec<BadRecord>,
    /// The indexes of the records that had a row which came too late.
    pub late: Vec<usize>,
    /// Each source partition's messages, and its new watermark.
    pub sent: BTreeMap<SenderId, (Vec<Message>, Watermark)>,
}

/// The first stage: runs the query up to its aggregate, and sends partial aggregates on by key.
pub struct PartialAggregator {
    staged: StagedQuery,
    partitions: i32,
}

/// The encoded columns of the rows that come out of the first stage's steps.
struct Columns<'a> {
    time: Option<Encoder>,
    dedup_keys: Vec<Encoder>,
    /// The output's columns, if there is no aggregate.
    row: Vec<Encoder>,
    groups: Option<GroupColumns<'a>>,
}

struct GroupColumns<'a> {
    grouping: &'a Grouping,
    keys: Vec<Encoder>,
    /// The end of each row's window and 0, or its time and 1: added, they say when its group is final.
    event_time_key: Option<(Encoder, i64)>,
    /// The arguments and the filter of each call.
    calls: Vec<(Vec<Encoder>, Option<Encoder>)>,
}

/// One source partition's partial aggregates for one group key.
struct Group<'a> {
    closes_at: i64,
    source: SourceRecords<'a>,
    accumulators: Vec<Accumulator>,
    /// For each `DISTINCT` aggregate (by index) and each of its values, the accumulator of that value alone.
    distinct_values: BTreeMap<(u64, Vec<u8>), Vec<u8>>,
}

/// The messages, groups and watermark of one source partition, so far in the batch.
#[derive(Default)]
struct SenderOutput<'a> {
    /// The watermark before the current record.
    watermark: Watermark,
    /// The index of the current record, and the latest event time of its rows that were not late.
    last_record: Option<(usize, Option<i64>)>,
    groups: HashMap<Vec<u8>, Group<'a>>,
    messages: Vec<Message>,
}

impl PartialAggregator {
    /// The columns of `source` that this stage reads besides the query's own.
    pub(crate) const SOURCE_COLUMNS: [&str; 4] = ["topic", "partition", "offset", "timestamp"];

    pub(super) fn new(staged: StagedQuery, partitions: i32) -> Self {
        Self { staged, partitions }
    }

    /// Runs one batch. Lateness is judged record by record, so it does not depend on where batches are cut.
    pub fn run(
        &mut self,
        input: &QueryInput,
        partition_inputs: &BTreeMap<SenderId, PartitionInput>,
    ) -> Result<PartialOutput, RunError> {
        let program = &self.staged.program;
        let stage_plan = &self.staged.stage_plan;
        let (frame, bad) = program.run_until(input, stage_plan.first_stage_steps, self.staged.slicing)?;
        let mut output = PartialOutput { bad, ..PartialOutput::default() };
        let columns = Columns::new(&self.staged, &frame)?;
        let records = &input.records;
        let topics = records["topic"].as_string::<i32>();
        let indexes = records["partition"].as_primitive::<Int32Type>();
        let offsets = records["offset"].as_primitive::<Int64Type>();
        let stamps = records["timestamp"].as_primitive::<TimestampMicrosecondType>();
        let sender_output = |partition_input: &PartitionInput| SenderOutput {
            watermark: partition_input.watermark,
            ..SenderOutput::default()
        };
        let mut sender_outputs: BTreeMap<_, _> = partition_inputs
            .iter()
            .map(|((topic, index), partition_input)| ((topic.as_str(), *index), sender_output(partition_input)))
            .collect();

        let finish_record = |sender_output: &mut SenderOutput| {
            if let (Some((record, Some(time))), Some((_, delay))) = (sender_output.last_record, stage_plan.watermark) {
                let stamp = Some(stamps.value(record)).filter(|&stamp| stamps.is_valid(record) && stamp >= 0);
                sender_output.watermark.observe(time, stamp.unwrap_or(input.time_micros), delay);
            }
        };

        let mut late = BTreeSet::new();
        let mut oversized = BTreeSet::new();
        for (row, record) in frame.origins().into_iter().flat_map(|all| all.values()).map(|&at| at as usize).enumerate()
        {
            let topic = topics.value(record);
            let partition = indexes.value(record);
            let sender_output = sender_outputs
                .get_mut(&(topic, partition))
                .ok_or(RunError::Failed("a record is in no range".into()))?;
            let time = columns.time.as_ref().and_then(|time| time.integer(row)).map(|time| time as i64);
            if sender_output.last_record.is_none_or(|(last, _)| last != record) {
                finish_record(sender_output);
                sender_output.last_record = Some((record, None));
            }
            let source = SourceRecords { topic, partition, first_offset: offsets.value(record), records: 1 };
            let row_outcome = self.add_row(&columns, row, time, source, sender_output);
            // A late row says nothing of how far time has come, and leaves a jump waiting.
            if !matches!(row_outcome, RowOutcome::Late)
                && let Some((_, latest)) = &mut sender_output.last_record
            {
                *latest = time.max(*latest);
            }
            match row_outcome {
                RowOutcome::Accepted => {}
                RowOutcome::Late => drop(late.insert(record)),
                RowOutcome::Oversized => drop(oversized.insert(record)),
            }
        }
        let reason =
            format!("its keys or values are larger than the {} KiB that state can hold", MAX_VALUE_BYTES >> 11);
        output.bad.extend(oversized.into_iter().map(|record| BadRecord { record, reason: reason.clone() }));
        output.late = late.into_iter().collect();

        for ((sender, partition_input), mut sender_output) in partition_inputs.iter().zip(sender_outputs.into_values())
        {
            finish_record(&mut sender_output);
            if partition_input.is_idle {
                sender_output.watermark.go_idle(input.time_micros);
            }
            for (key, group) in &sender_output.groups {
                group.for_each_record(key, |item| sender_output.messages.push(item.message(self.partitions)));
            }
            let watermark = sender_output.watermark.reached;
            let until = partition_input.until;
            if stage_plan.watermark.is_some() {
                let marker =
                    ProgressMarker { watermark, until, rows_at: sender_output.last_record.map(|_| input.time_micros) };
                sender_output.messages.extend(marker.broadcast(sender, self.partitions));
            }
            output.sent.insert(sender.clone(), (sender_output.messages, sender_output.watermark));
        }
        Ok(output)
    }

    fn add_row<'a>(
        &self,
        columns: &Columns,
        row: usize,
        time: Option<i64>,
        source: SourceRecords<'a>,
        sender_output: &mut SenderOutput<'a>,
    ) -> RowOutcome {
        let is_late = |closes_at: i64| sender_output.watermark.reached.is_some_and(|watermark| closes_at <= watermark);
        let stage_plan = &self.staged.stage_plan;
        if !stage_plan.deduplicates()
            && let Some(groups) = &columns.groups
        {
            let key = encode(&groups.keys, row);
            let closes_at = groups.closes_at(row);
            if is_late(closes_at) {
                return RowOutcome::Late;
            }
            let key_bytes = key.len();
            let group = match sender_output.groups.entry(key) {
                Entry::Occupied(group) => group.into_mut(),
                Entry::Vacant(place) => place.insert(groups.empty(closes_at, SourceRecords { records: 0, ..source })),
            };
            return RowOutcome::of_size(key_bytes + groups.add(group, row));
        }
        let closes_at = time.map_or(NEVER, |time| time.saturating_add(1));
        if is_late(closes_at) {
            return RowOutcome::Late;
        }
        let mut forwarded = encode(&columns.row, row);
        if let Some(groups) = &columns.groups {
            let mut group = groups.empty(groups.closes_at(row), SourceRecords { records: 0, ..source });
            groups.add(&mut group, row);
            group.for_each_record(&encode(&groups.keys, row), |item| forwarded.put_bytes(&item.encode()));
        }
        // A repeat may be dated up to the delay later, and is then late by the time that the key is forgotten.
        let expires_at = closes_at.saturating_add(stage_plan.watermark.map_or(0, |(_, delay)| delay));
        let key = encode(&columns.dedup_keys, row);
        let item = KeyedRecord { key: &key, closes_at, source, body: Body::Row { expires_at, row: &forwarded } };
        sender_output.messages.push(item.message(self.partitions));
        RowOutcome::of_size(key.len().max(forwarded.len() / 4))
    }
}

/// Whether a row was added, or why not.
enum RowOutcome {
    Accepted,
    Late,
    Oversized,
}

impl RowOutcome {
    fn of_size(bytes: usize) -> Self {
        if bytes > MAX_VALUE_BYTES / 2 { Self::Oversized } else { Self::Accepted }
    }
}

fn encoders(frame: &Frame, ids: impl IntoIterator<Item = ColumnId>) -> RunResult<Vec<Encoder>> {
    Ok(Encoder::all(&frame.arrays(ids)?)?)
}

impl<'a> Columns<'a> {
    fn new(staged: &'a StagedQuery, frame: &Frame) -> RunResult<Self> {
        let stage_plan = &staged.stage_plan;
        let option_columns = &staged.stage_plan.option_columns;

        Ok(Self {
            time: encoders(frame, option_columns.time)?.pop(),
            dedup_keys: encoders(
                frame,
                option_columns.dedup_keys.iter().map(|(id, _)| *id).chain(option_columns.window_position),
            )?,
            row: if stage_plan.grouping.is_none() { encoders(frame, staged.program.output_ids())? } else { Vec::new() },
            groups: stage_plan.grouping.as_ref().map(|grouping| GroupColumns::new(grouping, frame)).transpose()?,
        })
    }
}

impl<'a> GroupColumns<'a> {
    fn new(grouping: &'a Grouping, frame: &Frame) -> RunResult<Self> {
        let event_time_key = |array: ArrayRef| match array.data_type() {
            DataType::Struct(_) => Encoder::new(array.as_struct().column(1)).map(|end| (end, 0)),
            _ => Encoder::new(&array).map(|time| (time, 1)),
        };
        let call = |call: &crate::plan::AggregateCall| {
            Ok((encoders(frame, call.arguments.clone())?, encoders(frame, call.filter)?.pop()))
        };
        Ok(Self {
            grouping,
            keys: encoders(frame, grouping.keys.iter().map(|(id, _)| *id))?,
            event_time_key: frame.arrays(grouping.event_time_key)?.pop().map(event_time_key).transpose()?,
            calls: grouping.calls.iter().map(call).collect::<RunResult<_>>()?,
        })
    }

    fn closes_at(&self, row: usize) -> i64 {
        let at = |(column, after): &(Encoder, i64)| Some((column.integer(row)? as i64).saturating_add(*after));
        self.event_time_key.as_ref().and_then(at).unwrap_or(NEVER)
    }

    fn empty<'b>(&self, closes_at: i64, source: SourceRecords<'b>) -> Group<'b> {
        Group { closes_at, source, accumulators: self.grouping.accumulators.clone(), distinct_values: BTreeMap::new() }
    }

    /// Adds a row, and gives how many of its bytes the state may have to keep.
    fn add(&self, group: &mut Group, row: usize) -> usize {
        group.source.records += 1;
        let mut kept_bytes = 0;
        for (index, (arguments, filter)) in self.calls.iter().enumerate() {
            if filter.as_ref().is_some_and(|filter| filter.integer(row) != Some(1)) {
                continue;
            }
            let accumulator = &mut group.accumulators[index];
            if !(self.grouping.calls[index].distinct && accumulator.counts_repeats()) {
                if matches!(accumulator, Accumulator::MinMax { .. }) {
                    kept_bytes += encode(arguments, row).len();
                }
                accumulator.add(arguments, row);
            } else if arguments.iter().all(|argument| !argument.is_null(row)) {
                let value = encode(arguments, row);
                kept_bytes += value.len();
                group.distinct_values.entry((index as u64, value)).or_insert_with(|| {
                    let mut alone = [accumulator.clone()];
                    alone[0].add(arguments, row);
                    accumulator::write_all(&alone)
                });
            }
        }
        kept_bytes
    }
}

impl Group<'_> {
    fn for_each_record(&self, key: &[u8], mut send: impl FnMut(KeyedRecord)) {
        let accumulators = accumulator::write_all(&self.accumulators);
        let partial =
            KeyedRecord { key, closes_at: self.closes_at, source: self.source, body: Body::Partial(&accumulators) };
        send(partial);
        for ((call, value), accumulator) in &self.distinct_values {
            let source = SourceRecords { records: 0, ..self.source };
            send(KeyedRecord { source, body: Body::DistinctValue { call: *call, value, accumulator }, ..partial });
        }
    }
}
