//! `GROUP BY` and `DISTINCT` over rows that are only ever added. The sender sums them up into partial aggregates.

use std::collections::BTreeMap;

use foldhash::HashMap;
use lockstep_state::{Bytes, NEVER, Table};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::context::Context;
use super::failures::{Failures, Site};
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::graph::accumulate::accumulator::{self, Accumulator};
use crate::graph::accumulate::calls::{Arguments, Calls};
use crate::graph::change::{Change, Encoded, RowInfo, Rows};
use crate::graph::encoding::codec::encode;
use crate::graph::encoding::format_1::{DISTINCT_VALUE, PARTIAL};
use crate::graph::encoding::layout::{Layout, keys};
use crate::graph::encoding::partition_of;
use crate::limits::MAX_STATE_VALUE_BYTES;

/// A partial aggregate is sent as it is once the rows in it could have made it this large.
const PARTIAL_BYTES: usize = 400 << 10;

/// A sketch grows by no more than this with each row.
const SKETCH_BYTES_PER_ROW: usize = 32;

/// The rows of this many groups are made together, which is few enough to stay in the processor's cache.
const ROWS_AT_ONCE: usize = 1024;

/// The keys and calls of an aggregate. Its rows have the keys, and then the value of each call.
#[derive(Clone)]
pub struct Grouping {
    pub keys: Layout,
    pub calls: Calls,
    /// Whether a group is given only once, when it is final.
    pub waits_until_final: bool,
    pub row_of_no_input: RowOfNoInput,
}

/// When an aggregate with no keys gives its row, if no input has come.
#[derive(Clone, Copy)]
pub enum RowOfNoInput {
    AtOnce,
    /// When a run that ends has read everything.
    AtEnd,
    Never,
}

/// A group's row, which is to be added or taken away.
pub struct GroupRow {
    pub key: Vec<u8>,
    pub accumulators: Vec<Accumulator>,
    pub info: RowInfo,
}

impl Grouping {
    pub fn emit(&self, groups: Vec<GroupRow>, context: &mut Context) -> RunResult<()> {
        let mut failures = Failures::new(Site::Operator, !self.waits_until_final, context)?;
        let (rows, accumulators): (Vec<_>, Vec<_>) =
            groups.into_iter().map(|group| ((group.key, group.info), group.accumulators)).unzip();
        for ((key, info), values) in rows.into_iter().zip(self.calls.finish(accumulators)?) {
            match values {
                Ok(values) => context.emit(Change { key: Vec::new(), body: [key, values].concat(), info }),
                Err(reason) => {
                    failures.add(&Change { key: Vec::new(), body: key, info }, &self.keys, &reason, context)?
                }
            }
        }
        Ok(())
    }

    /// Whether the one group of an aggregate with no keys is to exist in this partition now.
    pub fn needs_empty_group(&self, context: &Context) -> bool {
        let is_due = match self.row_of_no_input {
            RowOfNoInput::AtOnce => true,
            RowOfNoInput::AtEnd => context.is_at_end,
            RowOfNoInput::Never => false,
        };
        is_due && self.keys.0.is_empty() && context.partition == partition_of(&[], context.partitions)
    }
}

/// The sum of some rows of one group.
pub struct Partial {
    pub info: RowInfo,
    accumulators: Vec<Accumulator>,
    /// For each `DISTINCT` call (by index) and each of its values, the accumulator of that value alone.
    distinct_values: BTreeMap<(usize, Vec<u8>), Vec<u8>>,
    /// At most how much the rows have added to the accumulators.
    bytes: usize,
}

impl Partial {
    pub fn new(calls: &Calls, info: &RowInfo) -> Self {
        let mut info = RowInfo { weight: 1, ..info.clone() };
        if let Some(source) = &mut info.source {
            source.records = 0;
        }
        Self { info, accumulators: calls.empty.clone(), distinct_values: BTreeMap::new(), bytes: 0 }
    }

    /// Adds a row, and gives how many of its bytes the state may have to keep.
    pub fn add(&mut self, calls: &Calls, arguments: &[Arguments], row: usize, info: &RowInfo) -> DecodeResult<usize> {
        self.info.include(info);
        let mut kept_bytes = 0;
        for (call, arguments) in arguments.iter().enumerate() {
            if !arguments.counts(row) {
                continue;
            }
            if calls.is_distinct(call) {
                let Some(value) = arguments.distinct_value(row) else { continue };
                kept_bytes += value.len();
                let alone = || arguments.alone(&calls.empty[call], row).to_bytes();
                self.distinct_values.entry((call, value)).or_insert_with(alone);
                continue;
            }
            let accumulator = &mut self.accumulators[call];
            match accumulator {
                Accumulator::MinMax { .. } => kept_bytes += encode(&arguments.values, row).len(),
                Accumulator::Set(_) => self.bytes += encode(&arguments.values, row).len().min(MAX_STATE_VALUE_BYTES),
                Accumulator::HyperLogLog { .. } | Accumulator::Histogram(_) => self.bytes += SKETCH_BYTES_PER_ROW,
                _ => {}
            }
            if info.weight == 1 {
                accumulator.add(&arguments.values, row);
            } else {
                accumulator.add_times(&arguments.alone(&calls.empty[call], row), info.weight)?;
            }
        }
        self.bytes += kept_bytes;
        Ok(kept_bytes)
    }

    /// Whether it should take no further row. The bound is loose, so the accumulators are measured when it is reached.
    pub fn is_full(&mut self) -> bool {
        if self.bytes > PARTIAL_BYTES {
            self.bytes = accumulator::write_all(&self.accumulators).len();
            return self.bytes > PARTIAL_BYTES / 2;
        }
        false
    }

    /// Its changes, each with a body that starts with `head`.
    pub fn into_changes(self, key: &[u8], head: &[u8]) -> Vec<Change> {
        let body = [head, &[PARTIAL], &accumulator::write_all(&self.accumulators)].concat();
        let mut changes = vec![Change { key: key.to_vec(), body, info: self.info.clone() }];
        let mut info = self.info;
        if let Some(source) = &mut info.source {
            source.records = 0;
        }
        for ((call, value), alone) in self.distinct_values {
            let mut body = [head, &[DISTINCT_VALUE]].concat();
            body.put_varint(call as u64);
            body.put_bytes(&value);
            body.extend(alone);
            changes.push(Change { key: key.to_vec(), body, info: info.clone() });
        }
        changes
    }
}

/// The body of a change that [`Partial::into_changes`] made.
pub enum PartialBody<'a> {
    Accumulators(&'a [u8]),
    /// A value of a `DISTINCT` call, and its accumulator, which counts only if the value is new to the group.
    DistinctValue {
        call: usize,
        value: &'a [u8],
        alone: &'a [u8],
    },
}

impl<'a> PartialBody<'a> {
    pub fn read(mut reader: Reader<'a>, calls: &Calls) -> DecodeResult<Self> {
        if reader.byte()? == PARTIAL {
            return Ok(Self::Accumulators(reader.0));
        }
        let call = reader.varint()? as usize;
        if call >= calls.calls.len() {
            return Err("a record is for another aggregate".into());
        }
        Ok(Self::DistinctValue { call, value: reader.bytes()?, alone: reader.0 })
    }
}

/// The key of the entry that says that a `DISTINCT` call has seen a value.
pub fn distinct_key(mut prefix: Vec<u8>, call: usize, value: &[u8]) -> Vec<u8> {
    prefix.put_varint(call as u64);
    prefix.extend_from_slice(value);
    prefix
}

pub struct Aggregate {
    pub grouping: Grouping,
    pub groups: Table,
    pub distinct_values: Table,
    /// The groups that the end of a bounded run has written before they were final.
    pub flushed: Table,
}

/// A group that the changes of a batch touch.
struct Group {
    info: RowInfo,
    stored: Option<Bytes>,
    accumulators: Vec<Accumulator>,
}

impl Aggregate {
    /// The changes of each row by itself, for a row that `deduplicate` may yet drop.
    pub fn encode_each(&self, rows: &Rows, closes_at: &[i64]) -> RunResult<Vec<Vec<Change>>> {
        let calls = &self.grouping.calls;
        let arguments = calls.arguments(&rows.frame)?;
        let mut each = Vec::new();
        for (row, key) in keys(&rows.frame, &Vec::from_iter(self.grouping.keys.ids()))?.into_iter().enumerate() {
            let info = RowInfo { closes_at: closes_at[row], ..RowInfo::new(1, rows.info[row].event_time) };
            let mut partial = Partial::new(calls, &info);
            partial.add(calls, &arguments, row, &info)?;
            each.push(partial.into_changes(&key, &[]));
        }
        Ok(each)
    }

    fn load(&self, key: &[u8], info: &RowInfo, context: &Context) -> RunResult<Group> {
        let stored = context.state.get(&self.groups.key(key))?.map(|stored| stored.content);
        let accumulators = match &stored {
            Some(stored) => self.grouping.calls.read(stored)?,
            None => self.grouping.calls.empty.clone(),
        };
        Ok(Group { info: RowInfo { source: None, ..info.clone() }, stored, accumulators })
    }

    fn merge(&self, change: &Change, group: &mut Group, context: &mut Context) -> RunResult<()> {
        group.info.include(&change.info);
        match PartialBody::read(Reader(&change.body), &self.grouping.calls)? {
            PartialBody::Accumulators(partial) => accumulator::merge_all(&mut group.accumulators, partial)?,
            PartialBody::DistinctValue { call, value, alone } => {
                let entry = distinct_key(self.distinct_values.under(&change.key), call, value);
                if context.state.get(&entry)?.is_none() {
                    context.state.put(&entry, change.info.closes_at, &[]);
                    group.accumulators[call].merge(&mut Reader(alone))?;
                }
            }
        }
        Ok(())
    }

    /// Stores a group if it has changed, and adds the rows that replace its old one.
    fn store(&self, key: &[u8], group: Group, rows: &mut Vec<GroupRow>, context: &mut Context) -> RunResult<()> {
        let Group { info, stored, accumulators } = group;
        let content = accumulator::write_all(&accumulators);
        if stored.as_deref() == Some(&content) {
            return Ok(());
        }
        if self.grouping.waits_until_final {
            // A group with no time is never final, but the end of a bounded run writes it too.
            context.state.put(&self.groups.key(key), info.closes_at.min(NEVER - 1), &content);
            return Ok(());
        }
        context.state.put(&self.groups.key(key), info.closes_at, &content);
        if let Some(stored) = stored {
            let info = RowInfo { weight: -1, ..info.clone() };
            rows.push(GroupRow { key: key.to_vec(), accumulators: self.grouping.calls.read(&stored)?, info });
        }
        rows.push(GroupRow { key: key.to_vec(), accumulators, info });
        Ok(())
    }

    /// Drops the groups that are final by this time, and gives their rows if those waited. With `is_flush` they are not
    /// final yet, so each is remembered until it is.
    fn close(&self, time: i64, is_flush: bool, context: &mut Context) -> RunResult<()> {
        let mut rows = Vec::new();
        for entry in context.expired(self.groups, time)? {
            let Some(stored) = context.state.get(&entry)? else { continue };
            context.state.delete(&entry)?;
            let key = self.groups.rest(&entry).to_vec();
            if is_flush {
                context.state.put(&self.flushed.key(&key), stored.expires_at, &[]);
            }
            if self.grouping.waits_until_final {
                let accumulators = self.grouping.calls.read(&stored.content)?;
                rows.push(GroupRow { key, accumulators, info: RowInfo::new(1, Some(stored.expires_at)) });
            }
        }
        self.grouping.emit(rows, context)
    }
}

impl Operator for Aggregate {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let calls = &self.grouping.calls;
        let arguments = calls.arguments(&rows.frame)?;
        let keys = keys(&rows.frame, &Vec::from_iter(self.grouping.keys.ids()))?;
        let mut encoded = Encoded::default();
        // Each source partition has partials of its own, so that a late one can say which records it has.
        let mut partials: Vec<(usize, Partial)> = Vec::new();
        let mut open = HashMap::default();
        for (row, (key, info)) in keys.iter().zip(&rows.info).enumerate() {
            let index = *open.entry((key, info.source_partition())).or_insert(partials.len());
            if index == partials.len() {
                partials.push((row, Partial::new(calls, info)));
            }
            let partial = &mut partials[index].1;
            if key.len() + partial.add(calls, &arguments, row, info)? > MAX_STATE_VALUE_BYTES {
                encoded.too_large.push((row, MAX_STATE_VALUE_BYTES));
            }
            if partial.is_full() {
                open.remove(&(key, info.source_partition()));
            }
        }
        for (row, partial) in partials {
            for change in partial.into_changes(&keys[row], &[]) {
                encoded.push(row, change);
            }
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, mut changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        // Lookups in the order of their keys find much of what they need still in the processor's cache.
        changes.sort_by(|one, other| one.key.cmp(&other.key));
        let mut rows = Vec::new();
        for changes in changes.chunk_by(|one, next| one.key == next.key) {
            let Change { key, info, .. } = &changes[0];
            if self.grouping.waits_until_final && context.state.get(&self.flushed.key(key))?.is_some() {
                changes.iter().for_each(|change| context.report_late(change.info.source.clone(), true));
                continue;
            }
            let mut group = self.load(key, info, context)?;
            changes.iter().try_for_each(|change| self.merge(change, &mut group, context))?;
            self.store(key, group, &mut rows, context)?;
            if rows.len() >= ROWS_AT_ONCE {
                self.grouping.emit(std::mem::take(&mut rows), context)?;
            }
        }
        self.grouping.emit(rows, context)
    }

    fn resume(&self, context: &mut Context) -> RunResult<()> {
        if !self.grouping.needs_empty_group(context) || context.state.get(&self.groups.key(&[]))?.is_some() {
            return Ok(());
        }
        let group = self.load(&[], &RowInfo::new(1, None), context)?;
        let mut rows = Vec::new();
        self.store(&[], group, &mut rows, context)?;
        self.grouping.emit(rows, context)
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        self.close(watermark, false, context)?;
        context.delete_expired(self.distinct_values, watermark)?;
        context.delete_expired(self.flushed, watermark)
    }

    fn flush(&self, context: &mut Context) -> RunResult<()> {
        if self.grouping.waits_until_final { self.close(NEVER, true, context) } else { Ok(()) }
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![
            KeyedTable::OnePerKey(self.groups),
            KeyedTable::ManyPerKey(self.distinct_values),
            KeyedTable::OnePerKey(self.flushed),
        ]
    }
}
