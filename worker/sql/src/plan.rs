//! A query as a pipeline: where its rows come from, and the steps that they go through.
//!
//! The stream is always in the main pipeline, never on the right of a join, so rows stay in the order of their records.

use arrow::datatypes::{DataType, FieldRef};

use crate::aggregates::BoundAggregate;
use crate::error::PlanErrorAt;
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::syntax::ast::JoinKind;

#[derive(Clone)]
pub struct Plan {
    pub input: PlanInput,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub enum PlanInput {
    /// The batch's records, with an id for each column that is read.
    Records(Vec<(ColumnId, FieldRef)>),
    Table(String, Vec<(ColumnId, FieldRef)>),
    Values(Vec<ColumnId>, Vec<Vec<Expr>>),
    /// The columns of the result, and each input with its columns in the same order.
    Union(Vec<ColumnId>, Vec<(Plan, Vec<ColumnId>)>),
}

#[derive(Clone)]
pub enum Step {
    Compute(ColumnId, Expr),
    Filter(Expr),
    Explode(Explode),
    Join(Box<Join>),
    Aggregate(Box<Aggregate>),
    Sort(Vec<(ColumnId, arrow::compute::SortOptions)>),
    Limit {
        skip: usize,
        count: usize,
    },
    /// Drops every other column, so that the next step does not copy it, nor a filter just before.
    Project(ColumnIds),
}

/// Makes a row of each element of an array.
#[derive(Clone)]
pub struct Explode {
    pub array: ColumnId,
    pub position: ColumnId,
    pub element: ColumnId,
    /// Whether a null or empty array still gives a row.
    pub outer: bool,
    /// The columns that are copied to each new row.
    pub carried: ColumnIds,
}

#[derive(Clone)]
pub struct Join {
    /// Names the join's index in the cache.
    pub id: ColumnId,
    /// Never [`JoinKind::Right`]: the sides are swapped instead.
    pub kind: JoinKind,
    pub right: Plan,
    /// Every column of the right side that the condition or a later step may read.
    pub right_columns: ColumnIds,
    pub keys: Vec<JoinKey>,
    /// The part of the join condition that is not an equality of keys.
    pub condition: Option<Expr>,
}

#[derive(Clone, Copy)]
pub struct JoinKey {
    pub left: ColumnId,
    pub right: ColumnId,
    pub nulls_match: bool,
}

#[derive(Clone)]
pub struct Aggregate {
    /// The keys keep their ids.
    pub keys: Vec<ColumnId>,
    pub key_types: Vec<DataType>,
    pub calls: Vec<AggregateCall>,
    pub option_columns: OptionColumns,
    /// The location of the `GROUP BY` in the text, for errors that are found only once the whole plan is known.
    pub location: PlanErrorAt,
}

impl Aggregate {
    /// The columns that its calls read.
    pub fn arguments(&self) -> impl Iterator<Item = ColumnId> {
        self.calls.iter().flat_map(|call| call.arguments.iter().chain(&call.filter)).copied()
    }
}

/// The columns that an output's `watermark` and `deduplicate` read.
#[derive(Clone, Default)]
pub struct OptionColumns {
    pub time: Option<ColumnId>,
    pub dedup_keys: Vec<(ColumnId, DataType)>,
    /// Which of its sliding windows a row stands for. The copies of one row are no repeats of each other.
    pub window_position: Option<ColumnId>,
}

impl OptionColumns {
    pub fn columns(&self) -> impl Iterator<Item = ColumnId> {
        self.dedup_keys.iter().map(|(id, _)| *id).chain(self.time).chain(self.window_position)
    }
}

#[derive(Clone)]
pub struct AggregateCall {
    pub id: ColumnId,
    /// The function's own name, never an alias.
    pub name: &'static str,
    pub bound: BoundAggregate,
    pub arguments: Vec<ColumnId>,
    pub filter: Option<ColumnId>,
    pub distinct: bool,
}

impl Plan {
    pub fn new(input: PlanInput) -> Self {
        Self { input, steps: Vec::new() }
    }

    /// One row with no columns, for a `SELECT` without `FROM`.
    pub fn one_row() -> Self {
        Self::new(PlanInput::Values(Vec::new(), vec![Vec::new()]))
    }

    /// Whether any of its rows come from the records.
    pub fn reads_records(&self) -> bool {
        let from_source = match &self.input {
            PlanInput::Records(_) => true,
            PlanInput::Union(_, inputs) => inputs.iter().any(|(input, _)| input.reads_records()),
            PlanInput::Table(..) | PlanInput::Values(..) => false,
        };
        from_source || self.steps.iter().any(|step| matches!(step, Step::Join(join) if join.right.reads_records()))
    }

    /// The first aggregate in the main pipeline, and its place among the steps.
    pub fn aggregate(&self) -> Option<(usize, &Aggregate)> {
        self.steps.iter().enumerate().find_map(|(index, step)| match step {
            Step::Aggregate(aggregate) => Some((index, &**aggregate)),
            _ => None,
        })
    }
}
