//! The first stage: from records to partial aggregates, rows to deduplicate, and watermarks.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Int32Type, Int64Type, TimestampMicrosecondType};

use super::cell::{self, Cell};
use super::codec::{Encoder, encode};
use super::item::{Body, Keyed, Mark, NEVER, Source};
use super::shape::Grouping;
use super::wire::{MAX_VALUE_BYTES, Put};
use super::{Message, SenderId, StagedQuery, Watermark};
use crate::error::RunError;
use crate::execute::Ran;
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

/// What the first stage makes of a batch. If any record is bad, it is to be run again without those.
#[derive(Debug, Default)]
pub struct PartialOutput {
    pub bad: Vec<BadRecord>,
    /// The indexes of the records that had a row which came too late.
    pub late: Vec<usize>,
    /// Each source partition's messages, and its new watermark.
    pub sent: BTreeMap<SenderId, (Vec<Message>, Watermark)>,
}

pub struct PartialAggregator {
    staged: StagedQuery,
    partitions: i32,
}

/// The columns that the stage reads of the rows that reach the cut.
struct Columns<'a> {
    time: Option<Encoder>,
    identity: Vec<Encoder>,
    /// The output's columns, if there is no aggregate.
    row: Vec<Encoder>,
    groups: Option<GroupColumns<'a>>,
}

struct GroupColumns<'a> {
    grouping: &'a Grouping,
    keys: Vec<Encoder>,
    /// The end of each row's window and 0, or its time and 1: added, they say when its group is final.
    closer: Option<(Encoder, i64)>,
    /// The arguments and the filter of each call.
    calls: Vec<(Vec<Encoder>, Option<Encoder>)>,
}

/// What one sender has gathered for one key.
struct Group<'a> {
    closes_at: i64,
    source: Source<'a>,
    cells: Vec<Cell>,
    /// The cell of each value of each `DISTINCT` aggregate.
    members: BTreeMap<(u64, Vec<u8>), Vec<u8>>,
}

/// What one sender has made so far.
#[derive(Default)]
struct Outbox<'a> {
    /// As it stood before the record in hand.
    watermark: Watermark,
    /// The record in hand, and the latest event time of its rows that were not late.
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
        spans: &BTreeMap<SenderId, PartitionInput>,
    ) -> Result<PartialOutput, RunError> {
        let program = &self.staged.program;
        let shape = &self.staged.shape;
        let (frame, bad) = program.run_until(input, shape.cut, self.staged.slicing)?;
        let mut split = PartialOutput { bad, ..PartialOutput::default() };
        let columns = Columns::new(&self.staged, &frame)?;
        let records = &input.records;
        let topics = records["topic"].as_string::<i32>();
        let indexes = records["partition"].as_primitive::<Int32Type>();
        let offsets = records["offset"].as_primitive::<Int64Type>();
        let stamps = records["timestamp"].as_primitive::<TimestampMicrosecondType>();
        let outbox = |span: &PartitionInput| Outbox { watermark: span.watermark, ..Outbox::default() };
        let mut outboxes: BTreeMap<_, _> =
            spans.iter().map(|((topic, index), span)| ((topic.as_str(), *index), outbox(span))).collect();

        let finish_record = |outbox: &mut Outbox| {
            if let (Some((record, Some(time))), Some((_, delay))) = (outbox.last_record, shape.watermark) {
                let stamp = Some(stamps.value(record)).filter(|&stamp| stamps.is_valid(record) && stamp >= 0);
                outbox.watermark.observe(time, stamp.unwrap_or(input.time_micros), delay);
            }
        };

        let mut late = BTreeSet::new();
        let mut oversized = BTreeSet::new();
        for (row, record) in frame.origins().into_iter().flat_map(|all| all.values()).map(|&at| at as usize).enumerate()
        {
            let topic = topics.value(record);
            let partition = indexes.value(record);
            let outbox =
                outboxes.get_mut(&(topic, partition)).ok_or(RunError::Failed("a record is in no range".into()))?;
            let time = columns.time.as_ref().and_then(|time| time.integer(row)).map(|time| time as i64);
            if outbox.last_record.is_none_or(|(last, _)| last != record) {
                finish_record(outbox);
                outbox.last_record = Some((record, None));
            }
            let source = Source { topic, partition, first_offset: offsets.value(record), records: 1 };
            let taken = self.take(&columns, row, time, source, outbox);
            // A late row says nothing of how far time has come, and leaves a jump waiting.
            if !matches!(taken, Taken::LateRecords)
                && let Some((_, latest)) = &mut outbox.last_record
            {
                *latest = time.max(*latest);
            }
            match taken {
                Taken::Yes => {}
                Taken::LateRecords => drop(late.insert(record)),
                Taken::Oversized => drop(oversized.insert(record)),
            }
        }
        let reason =
            format!("its keys or values are larger than the {} KiB that state can hold", MAX_VALUE_BYTES >> 11);
        split.bad.extend(oversized.into_iter().map(|record| BadRecord { record, reason: reason.clone() }));
        split.late = late.into_iter().collect();

        for ((sender, span), mut outbox) in spans.iter().zip(outboxes.into_values()) {
            finish_record(&mut outbox);
            if span.is_idle {
                outbox.watermark.go_idle(input.time_micros);
            }
            for (key, group) in &outbox.groups {
                group.each_item(key, |item| outbox.messages.push(item.message(self.partitions)));
            }
            let watermark = outbox.watermark.reached;
            let until = span.until;
            if shape.watermark.is_some() {
                let mark = Mark { watermark, until, rows_at: outbox.last_record.map(|_| input.time_micros) };
                outbox.messages.extend(mark.broadcast(sender, self.partitions));
            }
            split.sent.insert(sender.clone(), (outbox.messages, outbox.watermark));
        }
        Ok(split)
    }

    fn take<'a>(
        &self,
        columns: &Columns,
        row: usize,
        time: Option<i64>,
        source: Source<'a>,
        outbox: &mut Outbox<'a>,
    ) -> Taken {
        let is_late = |closes_at: i64| outbox.watermark.reached.is_some_and(|watermark| closes_at <= watermark);
        let shape = &self.staged.shape;
        if !shape.deduplicates()
            && let Some(groups) = &columns.groups
        {
            let key = encode(&groups.keys, row);
            let closes_at = groups.closes_at(row);
            if is_late(closes_at) {
                return Taken::LateRecords;
            }
            let key_bytes = key.len();
            let group = match outbox.groups.entry(key) {
                Entry::Occupied(group) => group.into_mut(),
                Entry::Vacant(place) => place.insert(groups.empty(closes_at, Source { records: 0, ..source })),
            };
            return Taken::unless_over(key_bytes + groups.add(group, row));
        }
        let closes_at = time.map_or(NEVER, |time| time.saturating_add(1));
        if is_late(closes_at) {
            return Taken::LateRecords;
        }
        let mut passed_on = encode(&columns.row, row);
        if let Some(groups) = &columns.groups {
            let mut group = groups.empty(groups.closes_at(row), Source { records: 0, ..source });
            groups.add(&mut group, row);
            group.each_item(&encode(&groups.keys, row), |item| passed_on.put_bytes(&item.encode()));
        }
        // A repeat may be dated up to the delay later, and is then late by the time that the key is forgotten.
        let expires_at = closes_at.saturating_add(shape.watermark.map_or(0, |(_, delay)| delay));
        let key = encode(&columns.identity, row);
        let item = Keyed { key: &key, closes_at, source, body: Body::Row { expires_at, row: &passed_on } };
        outbox.messages.push(item.message(self.partitions));
        Taken::unless_over(key.len().max(passed_on.len() / 4))
    }
}

enum Taken {
    Yes,
    LateRecords,
    Oversized,
}

impl Taken {
    fn unless_over(bytes: usize) -> Self {
        if bytes > MAX_VALUE_BYTES / 2 { Self::Oversized } else { Self::Yes }
    }
}

fn encoders(frame: &Frame, ids: impl IntoIterator<Item = ColumnId>) -> Ran<Vec<Encoder>> {
    Ok(Encoder::all(&frame.arrays(ids)?)?)
}

impl<'a> Columns<'a> {
    fn new(staged: &'a StagedQuery, frame: &Frame) -> Ran<Self> {
        let shape = &staged.shape;
        let watched = &staged.shape.watched;

        Ok(Self {
            time: encoders(frame, watched.time)?.pop(),
            identity: encoders(frame, watched.identity.iter().map(|(id, _)| *id).chain(watched.window_position))?,
            row: if shape.grouping.is_none() { encoders(frame, staged.program.output_ids())? } else { Vec::new() },
            groups: shape.grouping.as_ref().map(|grouping| GroupColumns::new(grouping, frame)).transpose()?,
        })
    }
}

impl<'a> GroupColumns<'a> {
    fn new(grouping: &'a Grouping, frame: &Frame) -> Ran<Self> {
        let closer = |array: ArrayRef| match array.data_type() {
            DataType::Struct(_) => Encoder::new(array.as_struct().column(1)).map(|end| (end, 0)),
            _ => Encoder::new(&array).map(|time| (time, 1)),
        };
        let call = |call: &crate::plan::AggregateCall| {
            Ok((encoders(frame, call.arguments.clone())?, encoders(frame, call.filter)?.pop()))
        };
        Ok(Self {
            grouping,
            keys: encoders(frame, grouping.keys.iter().map(|(id, _)| *id))?,
            closer: frame.arrays(grouping.closer)?.pop().map(closer).transpose()?,
            calls: grouping.calls.iter().map(call).collect::<Ran<_>>()?,
        })
    }

    fn closes_at(&self, row: usize) -> i64 {
        let at = |(column, after): &(Encoder, i64)| Some((column.integer(row)? as i64).saturating_add(*after));
        self.closer.as_ref().and_then(at).unwrap_or(NEVER)
    }

    fn empty<'b>(&self, closes_at: i64, source: Source<'b>) -> Group<'b> {
        Group { closes_at, source, cells: self.grouping.cells.clone(), members: BTreeMap::new() }
    }

    /// Adds a row, and gives how many of its bytes the state may have to keep.
    fn add(&self, group: &mut Group, row: usize) -> usize {
        group.source.records += 1;
        let mut kept_bytes = 0;
        for (index, (arguments, filter)) in self.calls.iter().enumerate() {
            if filter.as_ref().is_some_and(|filter| filter.integer(row) != Some(1)) {
                continue;
            }
            let cell = &mut group.cells[index];
            if !(self.grouping.calls[index].distinct && cell.counts_repeats()) {
                if matches!(cell, Cell::Extreme { .. }) {
                    kept_bytes += encode(arguments, row).len();
                }
                cell.add(arguments, row);
            } else if arguments.iter().all(|argument| !argument.is_null(row)) {
                let value = encode(arguments, row);
                kept_bytes += value.len();
                group.members.entry((index as u64, value)).or_insert_with(|| {
                    let mut alone = [cell.clone()];
                    alone[0].add(arguments, row);
                    cell::write_all(&alone)
                });
            }
        }
        kept_bytes
    }
}

impl Group<'_> {
    fn each_item(&self, key: &[u8], mut send: impl FnMut(Keyed)) {
        let cells = cell::write_all(&self.cells);
        let partial = Keyed { key, closes_at: self.closes_at, source: self.source, body: Body::Partial(&cells) };
        send(partial);
        for ((call, value), cell) in &self.members {
            let source = Source { records: 0, ..self.source };
            send(Keyed { source, body: Body::Member { call: *call, value, cell }, ..partial });
        }
    }
}
