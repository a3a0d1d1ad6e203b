//! The value of one `OVER` function for the rows that a change affects.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::{Row, Span};
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::graph::accumulate::accumulator::Accumulator;
use crate::graph::accumulate::calls::{Arguments, Calls, Finished};
use crate::graph::encoding::codec::{Encoder, integer};
use crate::plan::{FrameBound, WindowFrame, WindowFunction};

const NULL: [u8; 1] = [0];

pub struct Function {
    pub function: WindowFunction,
    /// For an aggregate, its one call. `collect_list` has no accumulator.
    pub calls: Calls,
}

/// What a function has gathered up to a row, and its value there.
type Computed = (Vec<u8>, Finished);

/// Gives the sort keys of a column that has a bound of a `RANGE` frame.
type BoundKeys<'a> = &'a dyn Fn(ColumnId) -> RunResult<Vec<Vec<u8>>>;

/// The loaded rows of all keys, as one function sees them.
struct Loaded<'a> {
    /// The function's index among those of its window.
    function: usize,
    rows: &'a [Row],
}

impl Loaded<'_> {
    /// What the function had gathered at a row that is not affected.
    fn running(&self, row: usize) -> &[u8] {
        self.rows[row].running.get(self.function).map_or(&[], Vec::as_slice)
    }

    /// The first loaded row of a key whose sort key is not less than this one, or with `is_end` is greater.
    fn find(&self, span: &Span, order: &[u8], is_end: bool) -> usize {
        let is_before = |row: &Row| *row.order < *order || is_end && row.order == order;
        span.loaded.start + self.rows[span.loaded.clone()].partition_point(is_before)
    }

    /// The frame of each affected row, key by key.
    fn frames(&self, frame: &WindowFrame, spans: &[Span], bound_keys: BoundKeys) -> RunResult<Vec<Vec<Range<usize>>>> {
        let keys_of = |bound| if let FrameBound::Value(column) = bound { bound_keys(column) } else { Ok(Vec::new()) };
        let keys = [keys_of(frame.start)?, keys_of(frame.end)?];
        let place = |span: &Span, row: usize, is_end: bool| match if is_end { frame.end } else { frame.start } {
            FrameBound::Unbounded if is_end => span.loaded.end,
            FrameBound::Unbounded => span.loaded.start,
            FrameBound::Rows(rows) => (row + usize::from(is_end))
                .saturating_add_signed(rows as isize)
                .clamp(span.loaded.start, span.loaded.end),
            FrameBound::Peers => self.find(span, &self.rows[row].order, is_end),
            FrameBound::Value(_) => self.find(span, &keys[usize::from(is_end)][row], is_end),
        };
        let of_row = |span: &Span, row: usize| {
            let end = place(span, row, true);
            place(span, row, false).min(end)..end
        };
        Ok(spans.iter().map(|span| span.affected.clone().map(|row| of_row(span, row)).collect()).collect())
    }
}

fn value(column: &Encoder, row: usize) -> Vec<u8> {
    let mut out = Vec::new();
    column.write_exact(row, &mut out);
    out
}

fn plain(value: Vec<u8>) -> Computed {
    (Vec::new(), Ok(value))
}

/// The loaded rows of a key that count: with `ignore_nulls`, those that have a value.
fn counted(span: &Span, column: &Encoder, ignore_nulls: bool) -> Vec<usize> {
    span.loaded.clone().filter(|&row| !ignore_nulls || !column.is_null(row)).collect()
}

impl Function {
    /// One result for each affected row, in order.
    pub(super) fn compute(
        &self,
        function: usize,
        frame: &Frame,
        rows: &[Row],
        spans: &[Span],
        bound_keys: BoundKeys,
    ) -> RunResult<Vec<Computed>> {
        let loaded = Loaded { function, rows };
        let encoder = |id: &ColumnId| -> RunResult<Encoder> { Ok(Encoder::new(&frame.array(*id)?)?) };
        let mut computed = Vec::new();
        match &self.function {
            WindowFunction::RowNumber | WindowFunction::Rank | WindowFunction::DenseRank => {
                for span in spans {
                    self.rank(&loaded, span, &mut computed)?;
                }
            }
            WindowFunction::PercentRank | WindowFunction::CumeDist => computed = self.shares(&loaded, spans)?,
            WindowFunction::Ntile(tiles) => {
                for span in spans {
                    let tile_of = |row: usize| tile(row - span.loaded.start, span.loaded.len(), *tiles);
                    computed.extend(span.affected.clone().map(|row| plain(integer(tile_of(row)).to_vec())));
                }
            }
            WindowFunction::Offset { value: column, rows, default, ignore_nulls } => {
                let column = encoder(column)?;
                let default = encoder(default)?;
                for span in spans {
                    let counted = counted(span, &column, *ignore_nulls && *rows != 0);
                    for row in span.affected.clone() {
                        // Looking ahead counts from the last row that is not after this one.
                        let before = counted.partition_point(|&other| other < row || *rows > 0 && other == row);
                        let index = before.checked_add_signed(*rows as isize - isize::from(*rows > 0));
                        let found = index.and_then(|index| counted.get(index));
                        computed
                            .push(plain(found.map_or_else(|| value(&default, row), |&other| value(&column, other))));
                    }
                }
            }
            WindowFunction::Nth { value: column, place, from_end, ignore_nulls, frame } => {
                let column = encoder(column)?;
                let nth = Nth { column: &column, place: *place, from_end: *from_end, ignore_nulls: *ignore_nulls };
                for (span, frames) in spans.iter().zip(loaded.frames(frame, spans, bound_keys)?) {
                    if frame.start == FrameBound::Unbounded && *place == 1 {
                        nth.running(&loaded, span, frames, &mut computed);
                    } else {
                        nth.within(span, frames, &mut computed);
                    }
                }
            }
            WindowFunction::Aggregate { frame: bounds, .. } => {
                let arguments = self.calls.arguments(frame)?;
                let frames = loaded.frames(bounds, spans, bound_keys)?;
                computed = self.aggregate(&loaded, &arguments[0], bounds, spans, frames)?;
            }
            WindowFunction::Session { end } => {
                let end = encoder(end)?;
                for span in spans {
                    sessions(&rows[span.loaded.clone()], span.loaded.start, &end, &mut computed);
                }
            }
        }
        Ok(computed)
    }

    /// A ranking gathers the row's number and its rank.
    fn rank(&self, loaded: &Loaded, span: &Span, computed: &mut Vec<Computed>) -> DecodeResult<()> {
        let mut number = 0;
        let mut rank = 0;
        if span.affected.start > span.loaded.start {
            let mut reader = Reader(loaded.running(span.affected.start - 1));
            number = reader.zigzag()?;
            rank = reader.zigzag()?;
        }
        for row in span.affected.clone() {
            number += 1;
            let ties = row > span.loaded.start && loaded.rows[row - 1].order == loaded.rows[row].order;
            rank = match self.function {
                WindowFunction::Rank | WindowFunction::DenseRank if ties => rank,
                WindowFunction::DenseRank => rank + 1,
                _ => number,
            };
            let mut running = Vec::new();
            running.put_zigzag(number);
            running.put_zigzag(rank);
            let fits = if rank > i32::MAX.into() {
                Err("[ARITHMETIC_OVERFLOW] the rank does not fit INT".to_owned())
            } else {
                Ok(())
            };
            computed.push((running, fits.map(|()| integer(rank).to_vec())));
        }
        Ok(())
    }

    /// `percent_rank` and `cume_dist`.
    fn shares(&self, loaded: &Loaded, spans: &[Span]) -> RunResult<Vec<Computed>> {
        let is_cumulative = matches!(self.function, WindowFunction::CumeDist);
        let mut shares = Vec::new();
        for span in spans {
            let all = (span.loaded.len() - usize::from(!is_cumulative && !span.loaded.is_empty())).max(1);
            for row in span.affected.clone() {
                let before = loaded.find(span, &loaded.rows[row].order, is_cumulative) - span.loaded.start;
                shares.push(before as f64 / all as f64);
            }
        }
        let count = shares.len();
        let column = Encoder::new(&(Arc::new(Float64Array::from(shares)) as ArrayRef))?;
        Ok((0..count).map(|row| plain(value(&column, row))).collect())
    }

    fn aggregate(
        &self,
        loaded: &Loaded,
        arguments: &Arguments,
        bounds: &WindowFrame,
        spans: &[Span],
        frames: Vec<Vec<Range<usize>>>,
    ) -> RunResult<Vec<Computed>> {
        let Some(empty) = self.calls.empty.first() else {
            return Ok(frames.into_iter().flatten().map(|frame| plain(list(arguments, frame))).collect());
        };
        let mut running = Vec::new();
        let mut totals = Vec::new();
        for (span, frames) in spans.iter().zip(frames) {
            if bounds.start == FrameBound::Unbounded && bounds.end != FrameBound::Unbounded {
                let gathered = running_totals(empty, loaded, arguments, span)?;
                totals.extend(frames.iter().map(|frame| gathered[frame.end - span.loaded.start].clone()));
                running.extend(span.affected.clone().map(|row| gathered[row + 1 - span.loaded.start].to_bytes()));
            } else {
                sliding_totals(empty, arguments, frames, &mut totals)?;
            }
        }
        running.resize(totals.len(), Vec::new());
        let values = self.calls.finish(totals.into_iter().map(|total| vec![total]).collect())?;
        Ok(running.into_iter().zip(values).collect())
    }
}

/// The tile of a row, counted from 1. The first tiles take the rows that are left over.
fn tile(row: usize, rows: usize, tiles: usize) -> i64 {
    let size = rows / tiles.max(1);
    let in_larger_tiles = rows % tiles.max(1) * (size + 1);
    let tile = if row < in_larger_tiles {
        row / (size + 1)
    } else {
        rows % tiles.max(1) + (row - in_larger_tiles) / size.max(1)
    };
    tile as i64 + 1
}

/// `first`, `last` and `nth_value`.
struct Nth<'a> {
    column: &'a Encoder,
    place: usize,
    from_end: bool,
    ignore_nulls: bool,
}

impl Nth<'_> {
    fn within(&self, span: &Span, frames: Vec<Range<usize>>, computed: &mut Vec<Computed>) {
        let counted = counted(span, self.column, self.ignore_nulls);
        for frame in frames {
            let index_of = |bound: usize| counted.partition_point(|&row| row < bound);
            let mut rows = counted[index_of(frame.start)..index_of(frame.end)].iter();
            let skipped = self.place.saturating_sub(1);
            let found = if self.from_end { rows.nth_back(skipped) } else { rows.nth(skipped) };
            computed.push(plain(found.map_or(NULL.to_vec(), |&row| value(self.column, row))));
        }
    }

    /// It gathers the first or the last value so far, which is empty until a row counts.
    fn running(&self, loaded: &Loaded, span: &Span, frames: Vec<Range<usize>>, computed: &mut Vec<Computed>) {
        let mut gathered = vec![Vec::new()];
        for row in span.loaded.clone() {
            let before = &gathered[gathered.len() - 1];
            let counts = !self.ignore_nulls || !self.column.is_null(row);
            gathered.push(if row < span.affected.start {
                loaded.running(row).to_vec()
            } else if counts && (self.from_end || before.is_empty()) {
                value(self.column, row)
            } else {
                before.clone()
            });
        }
        for (row, frame) in span.affected.clone().zip(frames) {
            let found = &gathered[frame.end - span.loaded.start];
            let value = if found.is_empty() { NULL.to_vec() } else { found.clone() };
            computed.push((gathered[row + 1 - span.loaded.start].clone(), Ok(value)));
        }
    }
}

fn add(total: &mut Accumulator, arguments: &Arguments, row: usize) {
    if arguments.counts(row) {
        total.add(&arguments.values, row);
    }
}

/// The total of a key's rows before each loaded one, and last of all of them.
fn running_totals(
    empty: &Accumulator,
    loaded: &Loaded,
    arguments: &Arguments,
    span: &Span,
) -> DecodeResult<Vec<Accumulator>> {
    let mut totals = vec![empty.clone()];
    for row in span.loaded.clone() {
        let mut total = totals[totals.len() - 1].clone();
        if row < span.affected.start {
            total = empty.merged(loaded.running(row))?;
        } else {
            add(&mut total, arguments, row);
        }
        totals.push(total);
    }
    Ok(totals)
}

/// The totals of frames that only move forward. Each is the total from its start up to a middle row, merged with that
/// from there to its end. The middle moves only when a start passes it, so each row is added twice at most.
fn sliding_totals(
    empty: &Accumulator,
    arguments: &Arguments,
    frames: Vec<Range<usize>>,
    totals: &mut Vec<Accumulator>,
) -> DecodeResult<()> {
    // The total of the last n rows before the middle is at index n.
    let mut before_middle = Vec::new();
    let mut after_middle = empty.clone();
    let mut middle = 0;
    let mut end = 0;
    for frame in frames {
        if frame.start > middle || middle - frame.start >= before_middle.len() || frame.end < end {
            before_middle = vec![empty.clone()];
            for row in frame.clone().rev() {
                let mut total = before_middle[before_middle.len() - 1].clone();
                add(&mut total, arguments, row);
                before_middle.push(total);
            }
            after_middle = empty.clone();
            middle = frame.end;
            end = frame.end;
        }
        for row in std::mem::replace(&mut end, frame.end)..frame.end {
            add(&mut after_middle, arguments, row);
        }
        totals.push(before_middle[middle - frame.start].merged(&after_middle.to_bytes())?);
    }
    Ok(())
}

/// `collect_list`.
fn list(arguments: &Arguments, frame: Range<usize>) -> Vec<u8> {
    let mut out = vec![1];
    for row in frame.filter(|&row| arguments.counts(row) && !arguments.values[0].is_null(row)) {
        out.push(1);
        arguments.values[0].write_exact(row, &mut out);
    }
    out.push(0);
    out
}

/// The session of each of a key's rows, the first of which has the index `first`. A row's sort key is its time.
fn sessions(rows: &[Row], first: usize, ends: &Encoder, computed: &mut Vec<Computed>) {
    let mut start = 0;
    while start < rows.len() {
        let mut end = value(ends, first + start);
        let mut next = start + 1;
        while next < rows.len() && rows[next].order <= end {
            end = end.max(value(ends, first + next));
            next += 1;
        }
        let session = [&[1], &rows[start].order[..], &end].concat();
        computed.extend((start..next).map(|_| plain(session.clone())));
        start = next;
    }
}
