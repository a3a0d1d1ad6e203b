//! What an operator works with during one batch of one partition.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::Schema;
use lockstep_state::{Bytes, Table, Transaction};

use crate::error::RunError;
use crate::execute::frame::Frame;
use crate::execute::{Budget, RunResult};
use crate::graph::change::{Change, SourceRecords};
use crate::graph::encoding::layout::origins;
use crate::plan::Step;
use crate::query::{BadRecord, QueryInput};
use crate::runner::Runner;

/// What a change costs in memory besides its bytes.
const CHANGE_OVERHEAD_BYTES: usize = 128;

/// Rows are run through steps in halves for as long as they make more than this.
const STEP_BYTES: usize = 64 << 20;

pub struct Context<'a> {
    pub state: Transaction<'a>,
    pub runner: &'a Runner,
    /// The time and the static tables.
    pub input: &'a QueryInput,
    /// The number of the operator that is running.
    pub operator: u8,
    pub partition: i32,
    pub partitions: i32,
    /// The watermark before this batch, which every change in it obeys.
    pub watermark: Option<i64>,
    /// `state.ttl` in microseconds, if it applies to the operator that is running.
    pub ttl: Option<i64>,
    /// Whether the stage has read all that a run which ends will send it.
    pub is_at_end: bool,
    /// Whether a row that fails is passed over. Otherwise it stands until it is taken away.
    pub skips_failed_rows: bool,
    /// How many more bytes the operator may make in this batch.
    pub budget: usize,
    pub output: Vec<Change>,
    pub outcome: Outcome,
}

/// What a batch has to report besides its rows.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Whether an operator ran out of its budget. The stage then takes no input until a later batch has finished.
    pub is_unfinished: bool,
    /// At the end of a bounded run: whether a failed row stands that later operators wait for. They must not write their
    /// open windows without it.
    pub holds_rows_back: bool,
    /// Whether any row stands failed in the state after the batch.
    pub has_failed_rows: bool,
    pub late: Vec<LateRows>,
    pub skipped: Vec<FailedRow>,
    /// How many keys `state.ttl` has forgotten.
    pub expired_keys: u64,
    /// By how many the sink's keys with several live rows have grown.
    pub shared_keys: i64,
}

/// Rows whose window became final while their partition was idle, or was written at the end of a bounded run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LateRows {
    /// Absent if the rows came out of another operator.
    pub source: Option<SourceRecords>,
    /// Whether it was a bounded run that wrote their window, before the watermark had reached it.
    pub after_flush: bool,
}

impl LateRows {
    pub fn count(&self) -> u64 {
        self.source.as_ref().map_or(1, |source| source.records)
    }
}

/// A row that an expression fails on, after the query has combined several records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FailedRow {
    /// Its columns, as a JSON object.
    pub json: String,
    pub reason: String,
}

impl Context<'_> {
    pub fn emit(&mut self, change: Change) {
        self.spend_on(&change);
        self.output.push(change);
    }

    pub fn spend_on(&mut self, change: &Change) {
        self.spend(change.key.len() + change.body.len() + CHANGE_OVERHEAD_BYTES);
    }

    pub fn spend(&mut self, bytes: usize) {
        self.budget = self.budget.saturating_sub(bytes);
    }

    /// Whether the operator must leave the rest of its work to the next batch. Ask only if there is some.
    pub fn must_pause(&mut self) -> bool {
        self.outcome.is_unfinished |= self.budget == 0;
        self.budget == 0
    }

    /// Reports a change that is dropped as late. One that only goes with another is not counted again.
    pub fn report_late(&mut self, source: Option<SourceRecords>, after_flush: bool) {
        let late = LateRows { source, after_flush };
        if late.count() > 0 {
            self.outcome.late.push(late);
        }
    }

    /// The keys of a table that expire by this time, as far as the budget goes.
    pub fn expired(&mut self, table: Table, time: i64) -> RunResult<Vec<Bytes>> {
        let mut keys = Vec::new();
        for key in self.state.expired(table, time) {
            if self.budget == 0 {
                self.outcome.is_unfinished = true;
                break;
            }
            let key = key?;
            let content = self.state.get(&key)?.map_or(0, |value| value.content.len());
            self.budget = self.budget.saturating_sub(key.len() + content + CHANGE_OVERHEAD_BYTES);
            keys.push(key);
        }
        Ok(keys)
    }

    pub fn delete_expired(&mut self, table: Table, time: i64) -> RunResult<()> {
        for key in self.expired(table, time)? {
            self.state.delete(&key)?;
        }
        Ok(())
    }

    /// Runs steps that keep no state on rows that are numbered as their origin. A row that fails gives no rows.
    pub fn run_steps(&self, steps: &[Step], rows: &Frame) -> RunResult<(Frame, Vec<BadRecord>)> {
        let count = RecordBatchOptions::new().with_row_count(Some(origins(rows).last().map_or(0, |last| last + 1)));
        let input = QueryInput {
            records: RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &count)?,
            budget: if rows.rows > 1 { Budget::of(STEP_BYTES) } else { Budget::unlimited() },
            ..self.input.clone()
        };
        match self.runner.run_part(&input, |run| run.steps_within_budget(steps, rows)) {
            Err(RunError::TooLarge(_)) if rows.rows > 1 => {
                let half = rows.rows / 2;
                let (first, bad) = self.run_steps(steps, &rows.slice(0, half)?)?;
                let (second, more_bad) = self.run_steps(steps, &rows.slice(half, rows.rows)?)?;
                Ok((Frame::concat(vec![first, second])?, [bad, more_bad].concat()))
            }
            Err(RunError::TooLarge(reason)) if rows.rows == 1 => {
                let (none, _) = self.run_steps(steps, &rows.slice(0, 0)?)?;
                Ok((none, vec![BadRecord { record: origins(rows)[0], reason }]))
            }
            outcome => outcome,
        }
    }
}
