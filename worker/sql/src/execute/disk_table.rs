//! The right side of a join with a table that is too large for memory.
//!
//! The table keeps an index for the join, and gives the rows that have one of the left side's keys. The right side's steps
//! and the ordinary join then run on just those. So an index must give every row that can match, and may give others.

use std::fmt;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::datatypes::FieldRef;
use chrono_tz::Tz;

use super::frame::Frame;
use super::join::JoinKeyRows;
use super::{Executor, RunResult, StaticResults, with_stack};
use crate::error::RunError;
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::plan::{Join, JoinKey, PlanInput, Step};
use crate::query::{Mode, QueryInput};
use crate::syntax::ast::JoinKind;

/// The most bytes of a table's rows that are in memory for one slice.
const MAX_FOUND_BYTES: usize = 256 << 20;

/// A static table on disk, as it stood at one moment.
pub trait DiskTable: fmt::Debug + Send + Sync {
    /// The rows that the index has under one of these keys, or under none, each once and in the table's order. It gives
    /// `None` if they have more than `max_bytes`. The first call with an index blocks while that is built.
    fn find(&self, index: &TableIndex, keys: &[&[u8]], max_bytes: usize) -> RunResult<Option<RecordBatch>>;
}

/// How a join's keys follow from each row of its table. Equal ones give equal keys.
#[derive(Clone, PartialEq)]
pub struct TableIndex {
    table: String,
    columns: Vec<(ColumnId, FieldRef)>,
    steps: Vec<RowStep>,
    keys: Vec<JoinKey>,
    zone: Tz,
}

/// A step whose result depends on nothing but the row.
#[derive(Clone)]
struct RowStep(Step);

impl PartialEq for RowStep {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Step::Compute(id, value), Step::Compute(other_id, other)) => id == other_id && value == other,
            (Step::Filter(condition), Step::Filter(other)) => condition == other,
            (Step::Explode(explode), Step::Explode(other)) => explode == other,
            _ => false,
        }
    }
}

/// A row's number and one of its keys. No key is a prefix of another. `None` stands for a row that an expression fails on.
pub type IndexEntry = (usize, Option<Vec<u8>>);

impl TableIndex {
    /// The error says why the join needs the whole table.
    fn new(table: &str, columns: &[(ColumnId, FieldRef)], join: &Join, zone: Tz) -> Result<Self, &'static str> {
        if join.kind == JoinKind::Full {
            return Err("a FULL JOIN keeps its rows that no key asks for; write a LEFT JOIN");
        }
        let mut known: ColumnIds = columns.iter().map(|(id, _)| *id).collect();
        let mut steps = Vec::new();
        // A step that reads the time or another table is left out, which only adds rows. So is one that needs its result.
        for step in &join.right.steps {
            let is_known = |expr: &Expr| !expr.varies_by_batch() && expr.columns().is_subset(&known);
            match step {
                Step::Compute(id, value) if is_known(value) => known.extend([*id]),
                Step::Filter(condition) if is_known(condition) => {}
                Step::Explode(explode) if known.contains(&explode.array) => {
                    known.extend([explode.position, explode.element]);
                }
                Step::Join(inner) if inner.kind != JoinKind::Full => continue,
                Step::Compute(..) | Step::Filter(_) | Step::Explode(_) => continue,
                Step::Project(_) | Step::Sort(_) | Step::Watermark(_) => continue,
                Step::Aggregate(_) | Step::Window(_) | Step::Limit { .. } | Step::Join(_) => {
                    return Err(
                        "GROUP BY, DISTINCT, OVER, LIMIT or a FULL JOIN reads all of it before the join; do that \
                                where the table comes from",
                    );
                }
            }
            steps.push(RowStep(step.clone()));
        }
        let keys: Vec<_> = join.keys.iter().filter(|key| known.contains(&key.right)).copied().collect();
        if keys.is_empty() {
            return Err(
                "this join has no equality with a value that follows from the table's row alone; add one to ON",
            );
        }
        Ok(Self { table: table.to_owned(), columns: columns.to_vec(), steps, keys, zone })
    }

    /// The entries for some of the table's rows. A row may have several, or none.
    ///
    /// A row that an expression fails on fails every batch, as it does in memory. So each lookup has to find it.
    pub fn entries(&self, rows: &RecordBatch) -> RunResult<Vec<IndexEntry>> {
        let input = QueryInput::new(RecordBatch::new_empty(crate::source_schema(false)), 0);
        let static_results = StaticResults::default();
        let mut run = Executor::new(&input, Mode::Stream, self.zone, &static_results);
        let mut frame = run.table_frame(&self.table, &self.columns, rows)?;
        frame.insert(ColumnId::Origin, std::sync::Arc::new(UInt32Array::from_iter_values(0..frame.rows as u32)));
        let steps = self.steps.iter().map(|step| &step.0);
        let frame = with_stack(|| run.without_byte_limit(|run| run.steps(steps, frame)))?;
        let origins = frame.origins().ok_or_else(|| RunError::Failed("the plan has lost its rows' numbers".into()))?;
        let keys = JoinKeyRows::new(&frame, &self.keys, |key| key.right)?;
        let mut entries: Vec<IndexEntry> = run.bad.keys().map(|&row| (row as usize, None)).collect();
        for row in 0..frame.rows {
            if let Some(key) = keys.get(row) {
                entries.push((origins.value(row) as usize, Some(key.to_vec())));
            }
        }
        Ok(entries)
    }
}

/// The error of a query that cannot do with a table's rows by key.
pub(super) fn needs_memory(table: &str, reason: &str) -> RunError {
    RunError::Failed(format!(
        "the table {table} is larger than its maxBytes, so it is on disk and can only be joined by key, and {reason}, or \
         raise the table's maxBytes"
    ))
}

impl Executor<'_> {
    /// The rows of a join's right side that may match the left side's, if it is a table on disk.
    pub(super) fn find_on_disk(&mut self, join: &Join, left: &Frame) -> RunResult<Option<Frame>> {
        let PlanInput::Table(name, columns) = &join.right.input else { return Ok(None) };
        let Some(table) = self.input.disk_tables.get(name).filter(|_| !join.right.reads_records()) else {
            return Ok(None);
        };
        let index = TableIndex::new(name, columns, join, self.zone).map_err(|reason| needs_memory(name, reason))?;
        let left_keys = JoinKeyRows::new(left, &index.keys, |key| key.left)?;
        let mut keys: Vec<_> = (0..left.rows).filter_map(|row| left_keys.get(row)).collect();
        keys.sort_unstable();
        keys.dedup();

        // Rows that are too many for one record are not its fault, so they must not make it a bad record.
        let can_cut = self.records.len() > 1 && self.max_bytes < usize::MAX;
        let max_bytes = if can_cut { self.max_bytes.min(MAX_FOUND_BYTES) } else { MAX_FOUND_BYTES };
        let with_name = |cause| format!("the table {name} could not be joined: {cause}");
        let rows = match table.find(&index, &keys, max_bytes) {
            Ok(Some(rows)) => rows,
            Ok(None) => {
                let cause = format!("the keys have over {} MiB of its rows; join on more columns", max_bytes >> 20);
                return Err(if can_cut { RunError::TooLarge(with_name(cause)) } else { needs_memory(name, &cause) });
            }
            Err(RunError::Unavailable(cause)) => return Err(RunError::Unavailable(with_name(cause))),
            Err(RunError::Failed(cause) | RunError::TooLarge(cause)) => return Err(RunError::Failed(with_name(cause))),
        };
        self.peak_bytes = self.peak_bytes.max(rows.get_array_memory_size());
        let frame = self.table_frame(name, columns, &rows)?;
        self.without_byte_limit(|run| run.steps(&join.right.steps, frame)).map(Some)
    }
}
