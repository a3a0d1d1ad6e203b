//! Which stored rows a change affects, and which it takes to compute those again.

use lockstep_state::{Direction, KeyRange};

use super::{Changed, Row, Span};
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::operators::context::Context;
use crate::plan::{FrameBound, WindowFrame, WindowFunction};

/// How far the functions of one window look from a row.
#[derive(Clone, Default)]
pub struct Reach {
    rows_back: usize,
    rows_ahead: usize,
    /// Whether a frame goes by `RANGE`, and the columns that have such bounds.
    has_range: bool,
    pub(super) bound_columns: Vec<ColumnId>,
    /// Whether a value depends on all rows before, through what the row before has gathered.
    is_running: bool,
    /// Whether a value takes all rows of its key to compute.
    pub needs_all_rows: bool,
}

impl Reach {
    /// `is_list` says that the function is `collect_list`.
    pub fn add(&mut self, function: &WindowFunction, is_list: bool) {
        match function {
            WindowFunction::RowNumber | WindowFunction::Rank | WindowFunction::DenseRank => self.is_running = true,
            WindowFunction::Offset { rows, ignore_nulls: false, .. } => self.add_bound(FrameBound::Rows(*rows)),
            WindowFunction::Nth { place, frame, .. } => self.add_frame(frame, *place == 1),
            WindowFunction::Aggregate { frame, .. } => self.add_frame(frame, !is_list),
            _ => self.needs_all_rows = true,
        }
    }

    fn add_frame(&mut self, frame: &WindowFrame, can_run: bool) {
        let is_running = frame.start == FrameBound::Unbounded;
        self.is_running |= is_running;
        self.needs_all_rows |= frame.end == FrameBound::Unbounded || is_running && !can_run;
        self.add_bound(frame.start);
        self.add_bound(frame.end);
    }

    fn add_bound(&mut self, bound: FrameBound) {
        match bound {
            FrameBound::Unbounded => {}
            FrameBound::Rows(rows @ ..0) => self.rows_back = self.rows_back.max(rows.unsigned_abs() as usize),
            FrameBound::Rows(rows) => self.rows_ahead = self.rows_ahead.max(rows as usize),
            FrameBound::Peers => self.has_range = true,
            FrameBound::Value(column) => {
                self.has_range = true;
                self.bound_columns.push(column);
            }
        }
    }

    /// Whether a row's values can change by a row with a later sort key. `is_ahead` says which `RANGE` bounds are.
    pub fn looks_ahead(&self, is_ahead: impl Fn(ColumnId) -> bool) -> bool {
        self.needs_all_rows || self.rows_ahead > 0 || self.bound_columns.iter().copied().any(is_ahead)
    }

    /// The rows before a change that it affects, after those that it takes to compute them, and how many are affected.
    /// `reaches_from` is that of the first row from the change on.
    pub(super) fn rows_before(
        &self,
        prefix: &[u8],
        entry: &[u8],
        order: &[u8],
        reaches_from: &[u8],
        context: &Context,
    ) -> RunResult<(Vec<Row>, usize)> {
        let mut rows = Vec::new();
        let mut affected = 0;
        let mut reaches_from = reaches_from.to_vec();
        for found in context.state.scan(&KeyRange::with_prefix(prefix).before(entry), Direction::Descending) {
            let row = Row::read(found?)?;
            let reaches_change = affected < self.rows_ahead || self.has_range && *row.reaches_until >= *order;
            let is_affected = affected == rows.len() && (self.needs_all_rows || reaches_change);
            if is_affected {
                affected += 1;
                reaches_from.clone_from(&row.reaches_from);
            }
            let is_needed =
                is_affected || rows.len() - affected < self.rows_back || self.has_range && row.order >= reaches_from;
            // The first row that no frame reaches is loaded too, for what it has gathered.
            rows.push(row);
            if !is_needed {
                break;
            }
        }
        rows.reverse();
        Ok((rows, affected))
    }

    /// Adds to `rows` those of one key that its changes affect, between those that it takes to compute them.
    pub(super) fn load(
        &self,
        prefix: &[u8],
        changed: &Changed,
        rows: &mut Vec<Row>,
        context: &Context,
    ) -> RunResult<Span> {
        let (first_entry, first_order) = &changed.first;
        let (last_entry, last_order) = &changed.last;
        let mut after: Vec<Row> = Vec::new();
        let mut affected = 0;
        let mut past_last_change = 0;
        let mut reaches_until = last_order.clone();
        let earlier = KeyRange::with_prefix(prefix).before(first_entry);
        if let Some(row) = context.state.first(&earlier, Direction::Descending)? {
            reaches_until = reaches_until.max(Row::read(row)?.reaches_until);
        }
        for found in context.state.scan(&KeyRange::with_prefix(prefix).starting_at(first_entry), Direction::Ascending) {
            let row = Row::read(found?)?;
            if *row.entry > **last_entry && !row.entry.starts_with(last_entry) {
                past_last_change += 1;
            }
            let reaches_change =
                past_last_change <= self.rows_back || self.has_range && row.reaches_from <= *last_order;
            if affected == after.len() && (self.needs_all_rows || self.is_running || reaches_change) {
                affected += 1;
                reaches_until = reaches_until.max(row.reaches_until.clone());
            } else if after.len() - affected >= self.rows_ahead && !(self.has_range && row.order <= reaches_until) {
                break;
            }
            after.push(row);
        }
        let reaches_from = after.first().map_or(first_order, |row| &row.reaches_from);
        let (before, affected_before) = self.rows_before(prefix, first_entry, first_order, reaches_from, context)?;
        let start = rows.len();
        let first_change = start + before.len();
        rows.extend(before.into_iter().chain(after));
        Ok(Span { loaded: start..rows.len(), affected: first_change - affected_before..first_change + affected })
    }
}
