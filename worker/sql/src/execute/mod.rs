//! Runs a plan on one batch.
//!
//! Every row carries the index of its record. When an expression fails on a row of a stream, the record is noted as bad
//! and the row is dropped on the spot. The record's other rows are dropped before an aggregate and at the end. So a
//! batch is read once, however many of its records are bad.

mod budget;
mod disk_table;
mod evaluate;
pub mod frame;
mod group;
mod join;
mod lambda;
mod lookup;
mod slices;
mod static_results;
mod window;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, Int32Array, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, take};
use arrow::datatypes::{FieldRef, TimestampMicrosecondType};
use arrow::row::{RowConverter, Rows, SortField};
use chrono_tz::Tz;
use lockstep_sql_types::{Column, RowFailure, cast, order, text};

use crate::catalog::normalise_column;
use crate::error::RunError;
use crate::expr::{ColumnId, Expr};
use crate::limits::{MAX_ROWS, STACK_BYTES, STEP_STACK_BYTES};
use crate::plan::{Explode, Plan, PlanInput, Step};
use crate::query::{Mode, QueryInput};
pub use budget::Budget;
pub use disk_table::{DiskTable, IndexEntry, TableIndex};
use frame::Frame;
use lookup::BatchLookups;
pub use slices::{SliceWidth, Slicing};
pub use static_results::{IndexTimes, StaticResults, StaticResultsCache};

pub type RunResult<T> = Result<T, RunError>;

/// Runs a plan once, on a batch or on one slice of it.
pub struct Executor<'a> {
    pub input: &'a QueryInput,
    pub mode: Mode,
    pub zone: Tz,
    static_results: &'a StaticResults,
    /// Set while this is one of a batch's slices, which look their keys up together.
    lookups: Option<&'a BatchLookups>,
    /// The indexes of the input's records that this run reads.
    records: Range<usize>,
    /// The most bytes that one step may make.
    max_bytes: usize,
    /// The most bytes that one step has made.
    peak_bytes: usize,
    /// The first failure of each bad record.
    pub bad: BTreeMap<u32, String>,
}

impl<'a> Executor<'a> {
    pub fn new(input: &'a QueryInput, mode: Mode, zone: Tz, static_results: &'a StaticResults) -> Self {
        let records = 0..input.records.num_rows();
        Self {
            input,
            mode,
            zone,
            static_results,
            lookups: None,
            records,
            max_bytes: usize::MAX,
            peak_bytes: 0,
            bad: BTreeMap::new(),
        }
    }

    /// Computes an expression that reads no row. The inner error says why it has no value.
    pub fn fold(expr: &Expr, zone: Tz) -> RunResult<Result<Column, String>> {
        let input = QueryInput::new(RecordBatch::new_empty(crate::source_schema(false)), 0);
        let mut failures = Vec::new();
        let value = Executor::new(&input, Mode::Batch, zone, &StaticResults::default()).evaluate(
            expr,
            &Frame::new(1),
            &mut failures,
        )?;
        Ok(match failures.into_iter().next() {
            Some(failure) => Err(failure.message),
            None => Ok(value),
        })
    }

    pub fn plan(&mut self, plan: &Plan) -> RunResult<Frame> {
        self.plan_prefix(plan, plan.steps.len())
    }

    /// Runs a plan's first steps.
    fn plan_prefix(&mut self, plan: &Plan, steps: usize) -> RunResult<Frame> {
        with_stack(|| {
            let input = self.read_input(&plan.input)?;
            self.steps(plan.steps.iter().take(steps), input)
        })
    }

    pub fn steps<'s>(&mut self, steps: impl IntoIterator<Item = &'s Step>, mut frame: Frame) -> RunResult<Frame> {
        let mut steps = steps.into_iter().peekable();
        while let Some(step) = steps.next() {
            frame = self.step(step, steps.peek().copied(), frame)?;
        }
        Ok(frame)
    }

    fn read_input(&mut self, input: &PlanInput) -> RunResult<Frame> {
        match input {
            PlanInput::Records(columns) => {
                let mut frame = Frame::new(self.records.len());
                for (id, field) in columns {
                    let array = self.input.records.column_by_name(field.name());
                    let array = array.filter(|array| array.data_type() == field.data_type()).ok_or_else(|| {
                        RunError::Failed(format!("the records do not have the column {} of `source`", field.name()))
                    })?;
                    frame.insert(*id, frame::slice_and_compact(array, self.records.clone())?);
                }
                let origins = self.records.start as u32..self.records.end as u32;
                frame.insert(ColumnId::Origin, Arc::new(UInt32Array::from_iter_values(origins)));
                match columns.iter().find(|(_, field)| field.name() == "timestamp") {
                    Some((id, _)) => self.without_clamped_timestamps(*id, frame),
                    None => Ok(frame),
                }
            }
            PlanInput::Table(name, columns) => match self.input.tables.get(name) {
                Some(rows) => self.table_frame(name, columns, rows),
                None if self.input.disk_tables.contains_key(name) => Err(disk_table::needs_memory(
                    name,
                    "this query reads all of it; join it to the stream, with LEFT SEMI JOIN for IN and LEFT ANTI JOIN \
                     for NOT IN",
                )),
                None => Err(RunError::Failed(format!("the table {name} has not been loaded"))),
            },
            PlanInput::Values(ids, rows) => {
                let mut row = |values: &Vec<Expr>| {
                    ids.iter().zip(values).try_fold(Frame::new(1), |frame, (id, value)| self.compute(*id, value, frame))
                };
                Frame::concat(rows.iter().map(&mut row).collect::<RunResult<Vec<_>>>()?)
            }
            PlanInput::Union(ids, inputs) => self.union(ids, inputs),
        }
    }

    /// A static table's rows, with the columns that the query was planned for.
    fn table_frame(&self, name: &str, columns: &[(ColumnId, FieldRef)], rows: &RecordBatch) -> RunResult<Frame> {
        let problem = |what: String| RunError::Failed(format!("the table {name} {what}"));
        let mut frame = Frame::new(rows.num_rows());
        for (id, field) in columns {
            let changed = || problem(format!("no longer has the column {} with its planned type", field.name()));
            let array = normalise_column(rows.column_by_name(field.name()).ok_or_else(changed)?).map_err(problem)?;
            let from = array.data_type();
            let to = field.data_type();
            if from != to && lockstep_sql_types::coerce::wider_type_without_strings(from, to).as_ref() != Some(to) {
                return Err(changed());
            }
            frame.insert(*id, cast::try_cast(&array, to, self.zone)?);
        }
        Ok(frame)
    }

    /// Kafka's milliseconds reach further than a `TIMESTAMP`. The source gives such a one as an end of that range, which
    /// no whole millisecond is.
    fn without_clamped_timestamps(&mut self, id: ColumnId, frame: Frame) -> RunResult<Frame> {
        let stamps = frame.array(id)?;
        let micros = stamps.as_primitive::<TimestampMicrosecondType>().values();
        let message = "its Kafka timestamp is past the range of a TIMESTAMP; the producer must give milliseconds";
        let clamped = (0..frame.rows).filter(|&row| matches!(micros[row], i64::MIN | i64::MAX));
        match self
            .record_failures(&frame, clamped.map(|row| RowFailure { row, message: message.to_owned() }).collect())?
        {
            Some(survivors) => frame.filter(&survivors),
            None => Ok(frame),
        }
    }

    fn union(&mut self, ids: &[ColumnId], inputs: &[(Plan, Vec<ColumnId>)]) -> RunResult<Frame> {
        let mut parts = Vec::new();
        for (plan, columns) in inputs {
            let frame = self.plan(plan)?;
            let mut part = frame.only(&[ColumnId::Origin].into());
            for (id, column) in ids.iter().zip(columns) {
                part.columns.insert(*id, frame.column(*column)?.clone());
            }
            parts.push(part);
        }
        let whole = Frame::concat(parts)?;
        match self.mode == Mode::Stream && whole.origins().is_some() {
            true => sort(&whole, &[(ColumnId::Origin, SortOptions::default())]),
            false => Ok(whole),
        }
    }

    fn step(&mut self, step: &Step, next: Option<&Step>, frame: Frame) -> RunResult<Frame> {
        match step {
            Step::Compute(id, value) => self.compute(*id, value, frame),
            Step::Filter(condition) => {
                let passed = self.evaluate_predicate(condition, &frame)?;
                let kept = if let Some(Step::Project(ids)) = next { frame.only(ids) } else { frame };
                kept.filter(&passed)
            }
            Step::Explode(generator) => self.explode(generator, &frame),
            Step::Join(join) => self.join(join, &frame),
            Step::Aggregate(aggregate) => self.aggregate(aggregate, frame),
            Step::Sort(keys) => sort(&frame, keys),
            Step::Window(window) => self.window(window, &frame),
            Step::Watermark(_) => Ok(frame),
            Step::Limit { skip, count, .. } => frame.slice(*skip, *count),
            Step::Project(ids) => Ok(frame.only(ids)),
        }
    }

    fn compute(&mut self, id: ColumnId, value: &Expr, mut frame: Frame) -> RunResult<Frame> {
        let mut failures = Vec::new();
        let column = self.evaluate(value, &frame, &mut failures)?;
        if !column.constant {
            self.check_bytes(budget::column_bytes(&column, frame.rows))?;
        }
        frame.columns.insert(id, column);
        match self.record_failures(&frame, failures)? {
            Some(survivors) => frame.filter(&survivors),
            None => Ok(frame),
        }
    }

    fn explode(&mut self, generator: &Explode, frame: &Frame) -> RunResult<Frame> {
        let column = frame.column(generator.array)?;
        let list = column.array.as_list::<i32>();
        let mut parents = Vec::new();
        let mut elements = Vec::new();
        let mut positions = Vec::new();
        for row in 0..frame.rows {
            let range = lambda::elements_of(list, column.index(row));
            if range.is_empty() && generator.outer {
                elements.push(None);
                positions.push(None);
            }
            positions.extend((0..range.len() as i32).map(Some));
            elements.extend(range.map(Some));
            parents.resize(elements.len(), row as u32);
            self.check_rows(parents.len())?;
        }
        let mut exploded = self.take_within_limit(&frame.only(&generator.carried), &parents.into())?;
        let elements = UInt32Array::from(elements);
        self.check_bytes(budget::taken_bytes(list.values(), &elements))?;
        exploded.insert(generator.element, take(list.values(), &elements, None)?);
        exploded.insert(generator.position, Arc::new(Int32Array::from(positions)));
        Ok(exploded)
    }

    /// [`Frame::take`], where a row may be taken many times.
    fn take_within_limit(&mut self, frame: &Frame, rows: &UInt32Array) -> RunResult<Frame> {
        let varying = frame.columns.values().filter(|column| !column.constant);
        self.check_bytes(varying.map(|column| budget::taken_bytes(&column.array, rows)).sum())?;
        frame.take(rows)
    }

    fn check_rows(&mut self, rows: usize) -> RunResult<()> {
        if rows > MAX_ROWS {
            return Err(RunError::TooLarge(format!(
                "the query makes more than {MAX_ROWS} rows; narrow the join or the generator"
            )));
        }
        self.check_bytes(rows * budget::ROW_BYTES)
    }

    fn check_bytes(&mut self, bytes: usize) -> RunResult<()> {
        self.peak_bytes = self.peak_bytes.max(bytes);
        if bytes > self.max_bytes {
            return Err(RunError::TooLarge(format!("the query makes over {} MiB of rows", self.max_bytes >> 20)));
        }
        Ok(())
    }

    /// Runs `work` with no limit on bytes. It must read only static tables, so a smaller batch would not help it.
    fn without_byte_limit<T>(&mut self, work: impl FnOnce(&mut Self) -> RunResult<T>) -> RunResult<T> {
        let max_bytes = std::mem::replace(&mut self.max_bytes, usize::MAX);
        let peak_bytes = self.peak_bytes;
        let result = work(self);
        self.max_bytes = max_bytes;
        self.peak_bytes = peak_bytes;
        result.map_err(|error| match error {
            RunError::TooLarge(cause) => RunError::Failed(cause),
            other => other,
        })
    }

    /// The records with the index of each row's, for a function that may need their headers.
    fn records_with_headers(&self, frame: &Frame) -> Option<(RecordBatch, UInt32Array)> {
        let headers = self.input.records.column_by_name("headers")?;
        if headers.null_count() == headers.len() {
            return None;
        }
        let origins = frame.origins()?;
        Some((self.input.records.clone(), origins.clone()))
    }

    /// The columns of a frame that it takes to compute an expression.
    fn needed_by(&self, expr: &Expr, frame: &Frame) -> Frame {
        let mut ids = expr.columns();
        if self.records_with_headers(frame).is_some() {
            ids.insert(ColumnId::Origin);
        }
        frame.only(&ids)
    }

    /// Which rows pass a condition. Those that it fails on do not.
    fn evaluate_predicate(&mut self, condition: &Expr, frame: &Frame) -> RunResult<BooleanArray> {
        let mut failures = Vec::new();
        let passed = self.evaluate(condition, frame, &mut failures)?.expand(frame.rows)?;
        match self.record_failures(frame, failures)? {
            Some(survivors) => Ok(arrow::compute::and(passed.as_boolean(), &survivors)?),
            None => Ok(passed.as_boolean().clone()),
        }
    }

    /// Blames failures on their records, and says which rows had none. Without a record to blame, the run fails.
    pub fn record_failures(&mut self, frame: &Frame, mut failures: Vec<RowFailure>) -> RunResult<Option<BooleanArray>> {
        if failures.is_empty() {
            return Ok(None);
        }
        failures.sort_by_key(|failure| failure.row);
        let mut survivors = vec![true; frame.rows];
        for RowFailure { row, message } in failures {
            match frame.origins().filter(|origins| origins.is_valid(row)).map(|origins| origins.value(row)) {
                Some(record) if self.mode == Mode::Stream => {
                    self.bad.entry(record).or_insert(message);
                }
                Some(record) => {
                    return Err(RunError::Failed(format!("{message} ({})", self.describe(record as usize))));
                }
                None => return Err(RunError::Failed(message)),
            }
            survivors[row] = false;
        }
        Ok(Some(survivors.into()))
    }

    fn describe(&self, record: usize) -> String {
        let mut place = "in the record at".to_owned();
        for (name, array) in
            ["partition", "offset"].iter().filter_map(|name| Some((name, self.input.records.column_by_name(name)?)))
        {
            place += &format!(" {name} ");
            text::write_value(array, record, self.zone, &mut place);
        }
        place
    }

    /// Drops every row of the records that have failed so far.
    pub fn without_bad_records(&self, frame: Frame) -> RunResult<Frame> {
        if self.bad.is_empty() {
            return Ok(frame);
        }
        let Some(origins) = frame.origins() else { return Ok(frame) };
        let mut good = vec![true; self.records.len()];
        let first = self.records.start;
        for &record in self.bad.keys() {
            good[record as usize - first] = false;
        }
        frame.filter(&BooleanArray::from_unary(origins, |record| good[record as usize - first]))
    }
}

/// Goes one level deeper into a plan. Only a deep one needs more stack than its thread has.
pub fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STEP_STACK_BYTES, STACK_BYTES, work)
}

/// A stable sort, so rows that tie stay in the order of their records.
fn sort(frame: &Frame, keys: &[(ColumnId, SortOptions)]) -> RunResult<Frame> {
    let Some(rows) = sort_keys(frame, keys)? else { return Ok(frame.clone()) };
    let mut indices: Vec<u32> = (0..frame.rows as u32).collect();
    indices.sort_by_key(|&row| rows.row(row as usize));
    frame.take(&indices.into())
}

/// Each row's keys as bytes that compare in the order asked for. `None` if there are no keys.
fn sort_keys(frame: &Frame, keys: &[(ColumnId, SortOptions)]) -> RunResult<Option<Rows>> {
    if keys.is_empty() {
        return Ok(None);
    }
    let mut fields = Vec::new();
    let mut arrays = Vec::new();
    for (id, options) in keys {
        let array = order::normalise(&frame.array(*id)?)?;
        fields.push(SortField::new_with_options(array.data_type().clone(), *options));
        arrays.push(array);
    }
    Ok(Some(RowConverter::new(fields)?.convert_columns(&arrays)?))
}
