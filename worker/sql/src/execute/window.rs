//! `OVER`: the rows are sorted by partition and order, and each call then finds its values by their positions.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, Int32Array, TimestampMicrosecondArray, UInt32Array, new_empty_array,
};
use arrow::compute::{SortOptions, interleave, take};
use arrow::datatypes::TimestampMicrosecondType;
use lockstep_sql_types::types;

use super::frame::{Frame, concat_arrays};
use super::{Executor, RunResult, sort, sort_keys};
use crate::aggregates::FramedRows;
use crate::error::RunError;
use crate::expr::ColumnId;
use crate::plan::{AggregateCall, FrameBound, Window, WindowFrame, WindowFunction};

/// About how many rows of frames are copied at once, for an aggregate that reduces each frame as a group.
const ROWS_PER_REDUCE: usize = 1 << 16;

/// A window's rows, in order.
struct SortedRows<'a> {
    window: &'a Window,
    frame: Frame,
    /// For each row, the rows of its partition.
    partitions: Vec<Range<usize>>,
    /// For each row, the rows of its partition that tie with it.
    peers: Vec<Range<usize>>,
}

impl Executor<'_> {
    pub(super) fn window(&mut self, window: &Window, frame: &Frame) -> RunResult<Frame> {
        let rows = SortedRows::new(window, frame)?;
        let mut result = rows.frame.clone();
        for call in &window.calls {
            let values = match frame.rows {
                0 => new_empty_array(&call.returns),
                _ => self.window_call(&call.function, &rows)?,
            };
            result.insert(call.id, values);
        }
        Ok(result)
    }

    fn window_call(&mut self, function: &WindowFunction, rows: &SortedRows) -> RunResult<ArrayRef> {
        let places = rows.partitions.iter().zip(&rows.peers);
        match function {
            WindowFunction::RowNumber => {
                Ok(integers(rows.partitions.iter().enumerate().map(|(row, partition)| row - partition.start + 1)))
            }
            WindowFunction::Rank => Ok(integers(places.map(|(partition, peers)| peers.start - partition.start + 1))),
            WindowFunction::DenseRank => Ok(rows.dense_ranks()),
            WindowFunction::PercentRank => {
                Ok(ratios(places.map(|(partition, peers)| (peers.start - partition.start, partition.len() - 1))))
            }
            WindowFunction::CumeDist => {
                Ok(ratios(places.map(|(partition, peers)| (peers.end - partition.start, partition.len()))))
            }
            WindowFunction::Ntile(tiles) => {
                let numbered = rows.partitions.iter().enumerate();
                Ok(integers(numbered.map(|(row, partition)| tile(row - partition.start, partition.len(), *tiles))))
            }
            WindowFunction::Offset { value, rows: by, default, ignore_nulls } => {
                rows.offset(*value, *by, *default, *ignore_nulls)
            }
            WindowFunction::Nth { value, place, from_end, ignore_nulls, frame } => {
                let values = rows.frame.array(*value)?;
                let counted = CountedRows::new(&values, *ignore_nulls);
                let chosen = rows.frames(frame)?.into_iter().map(|frame| counted.nth(frame, *place, *from_end));
                Ok(take(&values, &chosen.collect::<UInt32Array>(), None)?)
            }
            WindowFunction::Aggregate { call, frame } => self.aggregate_frames(call, &rows.frame, &rows.frames(frame)?),
            WindowFunction::Session { end } => rows.sessions(*end),
        }
    }

    fn aggregate_frames(&mut self, call: &AggregateCall, rows: &Frame, frames: &[Range<usize>]) -> RunResult<ArrayRef> {
        if let Some(reduce) = &call.bound.reduce_frames {
            // The analyser has made the arguments null in the rows that a FILTER keeps out.
            return reduce(&FramedRows { arguments: &rows.arrays(call.arguments.iter().copied())?, frames });
        }
        let read = rows.only(&call.arguments.iter().copied().chain(call.filter).collect());
        let mut results = Vec::new();
        let mut result_of_row = Vec::new();
        let mut members = Vec::new();
        let mut group_indices = Vec::new();
        let mut groups = 0;
        for (number, same) in frames.chunk_by(|left, right| left == right).enumerate() {
            result_of_row.resize(result_of_row.len() + same.len(), number as u32);
            members.extend(same[0].clone().map(|row| row as u32));
            group_indices.resize(members.len(), groups);
            groups += 1;
            if members.len() >= ROWS_PER_REDUCE || result_of_row.len() == frames.len() {
                let copied = read.take(&std::mem::take(&mut members).into())?;
                let mut failures = Vec::new();
                results.push(self.reduce_groups(call, &copied, &group_indices, groups, &mut failures)?);
                self.record_failures(&copied, failures)?;
                group_indices.clear();
                groups = 0;
            }
        }
        Ok(take(&concat_arrays(&results)?, &UInt32Array::from(result_of_row), None)?)
    }
}

impl<'a> SortedRows<'a> {
    fn new(window: &'a Window, frame: &Frame) -> RunResult<Self> {
        let mut keys: Vec<_> = window.partition_by.iter().map(|id| (*id, SortOptions::default())).collect();
        keys.extend(&window.order_by);
        let frame = sort(frame, &keys)?;
        let partitions = equal_runs(&frame, &keys[..window.partition_by.len()])?;
        let peers = equal_runs(&frame, &keys)?;
        Ok(Self { window, frame, partitions, peers })
    }

    fn dense_ranks(&self) -> ArrayRef {
        let mut rank = 0;
        integers((0..self.frame.rows).map(|row| {
            if row == self.partitions[row].start {
                rank = 1;
            } else if row == self.peers[row].start {
                rank += 1;
            }
            rank
        }))
    }

    fn offset(&self, value: ColumnId, by: i64, default: ColumnId, ignore_nulls: bool) -> RunResult<ArrayRef> {
        let values = self.frame.array(value)?;
        if by == 0 {
            return Ok(values);
        }
        let counted = CountedRows::new(&values, ignore_nulls);
        let mut chosen = Vec::with_capacity(self.frame.rows);
        for (row, partition) in self.partitions.iter().enumerate() {
            let others = if by < 0 { partition.start..row } else { row + 1..partition.end };
            chosen.push(match counted.nth(others, by.unsigned_abs() as usize, by < 0) {
                Some(other) => (0, other as usize),
                None => (1, row),
            });
        }
        Ok(interleave(&[&values, &self.frame.array(default)?], &chosen)?)
    }

    /// Each row's frame.
    fn frames(&self, frame: &WindowFrame) -> RunResult<Vec<Range<usize>>> {
        let bounds = self.bounds(frame.start, false)?.into_iter().zip(self.bounds(frame.end, true)?);
        Ok(bounds.map(|(start, end)| start..end.max(start)).collect())
    }

    /// For each row, the first row of its frame, or with `is_end` the row after the last.
    fn bounds(&self, bound: FrameBound, is_end: bool) -> RunResult<Vec<usize>> {
        let edge = |rows: &Range<usize>| if is_end { rows.end } else { rows.start };
        match bound {
            FrameBound::Unbounded => Ok(self.partitions.iter().map(edge).collect()),
            FrameBound::Peers => Ok(self.peers.iter().map(edge).collect()),
            FrameBound::Rows(by) => {
                let moved = |row: usize| row.saturating_add_signed((by + i64::from(is_end)) as isize);
                let numbered = self.partitions.iter().enumerate();
                Ok(numbered.map(|(row, partition)| moved(row).clamp(partition.start, partition.end)).collect())
            }
            FrameBound::Value(limit) => self.value_bounds(limit, is_end),
        }
    }

    /// As in Spark, a bound only moves forward.
    fn value_bounds(&self, limit: ColumnId, is_end: bool) -> RunResult<Vec<usize>> {
        let (column, options) = self.only_order()?;
        let keys = sort_keys(&self.frame, &[(column, options)])?.zip(sort_keys(&self.frame, &[(limit, options)])?);
        let (values, limits) = keys.ok_or_else(no_single_order)?;
        let mut bounds = Vec::with_capacity(self.frame.rows);
        let mut bound = 0;
        for (row, partition) in self.partitions.iter().enumerate() {
            let limit = limits.row(row).data();
            let is_before = |value: &[u8]| if is_end { value <= limit } else { value < limit };
            bound = partition.start.max(bound);
            while bound < partition.end && is_before(values.row(bound).data()) {
                bound += 1;
            }
            bounds.push(bound);
        }
        Ok(bounds)
    }

    fn only_order(&self) -> RunResult<(ColumnId, SortOptions)> {
        if let [only] = self.window.order_by[..] { Ok(only) } else { Err(no_single_order()) }
    }

    fn sessions(&self, end: ColumnId) -> RunResult<ArrayRef> {
        let times = self.frame.array(self.only_order()?.0)?;
        let times = times.as_primitive::<TimestampMicrosecondType>();
        let own_ends = self.frame.array(end)?;
        let own_ends = own_ends.as_primitive::<TimestampMicrosecondType>();
        let mut starts = Vec::with_capacity(self.frame.rows);
        let mut ends = Vec::with_capacity(self.frame.rows);
        while starts.len() < self.frame.rows {
            let first = starts.len();
            let mut end = own_ends.value(first);
            let mut next = first + 1;
            while next < self.partitions[first].end && times.value(next) <= end {
                end = end.max(own_ends.value(next));
                next += 1;
            }
            starts.resize(next, times.value(first));
            ends.resize(next, end);
        }
        let edge = |micros: Vec<i64>| -> ArrayRef {
            Arc::new(TimestampMicrosecondArray::from(micros).with_data_type(times.data_type().clone()))
        };
        Ok(types::struct_array([("start", edge(starts)), ("end", edge(ends))], None, self.frame.rows)?)
    }
}

fn no_single_order() -> RunError {
    RunError::Failed("the plan has a window that needs exactly one ORDER BY column".to_owned())
}

/// The rows that `lag`, `nth_value` and their kin count: all, or with `IGNORE NULLS` those that have a value.
struct CountedRows(Vec<u32>);

impl CountedRows {
    fn new(values: &ArrayRef, ignore_nulls: bool) -> Self {
        let nulls = values.logical_nulls().filter(|_| ignore_nulls);
        let counted = (0..values.len()).filter(|&row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)));
        Self(counted.map(|row| row as u32).collect())
    }

    /// The row at a place, counted from 1, among these rows.
    fn nth(&self, rows: Range<usize>, place: usize, from_end: bool) -> Option<u32> {
        let before = |limit: usize| self.0.partition_point(|&row| (row as usize) < limit);
        let within = &self.0[before(rows.start)..before(rows.end)];
        let index = if from_end { within.len().checked_sub(place)? } else { place.checked_sub(1)? };
        within.get(index).copied()
    }
}

/// For each row of a sorted frame, the rows that have the same keys.
fn equal_runs(frame: &Frame, keys: &[(ColumnId, SortOptions)]) -> RunResult<Vec<Range<usize>>> {
    let Some(keys) = sort_keys(frame, keys)? else { return Ok(vec![0..frame.rows; frame.rows]) };
    let mut runs = Vec::with_capacity(frame.rows);
    while runs.len() < frame.rows {
        let start = runs.len();
        let end = (start..frame.rows).find(|&row| keys.row(row) != keys.row(start)).unwrap_or(frame.rows);
        runs.resize(end, start..end);
    }
    Ok(runs)
}

/// The tile of the row at an index. Where the rows do not divide evenly, the first tiles have one more.
fn tile(index: usize, rows: usize, tiles: usize) -> usize {
    let size = rows / tiles;
    let in_larger_tiles = rows % tiles * (size + 1);
    if index < in_larger_tiles { index / (size + 1) + 1 } else { rows % tiles + (index - in_larger_tiles) / size + 1 }
}

fn integers(values: impl Iterator<Item = usize>) -> ArrayRef {
    Arc::new(Int32Array::from_iter_values(values.map(|value| value as i32)))
}

/// Each part of its whole, and zero of nothing.
fn ratios(pairs: impl Iterator<Item = (usize, usize)>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(pairs.map(|(part, whole)| part as f64 / whole.max(1) as f64)))
}
