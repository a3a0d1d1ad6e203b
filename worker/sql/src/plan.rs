//! A query as a pipeline: where its rows come from, and the steps that they go through.
//!
//! In a join of a stream with static rows the stream is the main pipeline, so rows stay in the order of their records.

use std::time::Duration;

use arrow::compute::SortOptions;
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
    Window(Box<Window>),
    /// Says which column is the event time of the rows here. It changes no row, and stands before any step that keeps
    /// state.
    Watermark(EventTime),
    Sort(Vec<(ColumnId, SortOptions)>),
    Limit {
        skip: usize,
        count: usize,
        location: PlanErrorAt,
    },
    /// Drops every other column, so that the next step does not copy it, nor a filter just before.
    Project(ColumnIds),
}

/// Makes a row of each element of an array.
#[derive(Clone, PartialEq)]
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
    pub location: PlanErrorAt,
}

#[derive(Clone, Copy, PartialEq)]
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
    pub has_grouping_sets: bool,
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

/// A stream's event time, and how far its watermark trails it.
#[derive(Clone)]
pub struct EventTime {
    /// Names this step. No column has this id.
    pub id: ColumnId,
    pub column: ColumnId,
    pub delay: Duration,
    pub idle_after: Option<Duration>,
}

/// The `OVER` calls that share a partitioning and an order. Each adds a column to every row.
#[derive(Clone)]
pub struct Window {
    pub partition_by: Vec<ColumnId>,
    pub order_by: Vec<(ColumnId, SortOptions)>,
    pub calls: Vec<WindowCall>,
    pub location: PlanErrorAt,
}

impl Window {
    /// Every column that it reads.
    pub fn inputs(&self) -> ColumnIds {
        let mut ids: ColumnIds = self.partition_by.iter().copied().collect();
        ids.extend(self.order_by.iter().map(|(id, _)| *id));
        ids.extend(self.calls.iter().flat_map(|call| call.function.inputs()));
        ids
    }
}

#[derive(Clone)]
pub struct WindowCall {
    pub id: ColumnId,
    pub returns: DataType,
    pub function: WindowFunction,
}

#[derive(Clone)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile(usize),
    /// `lag` (rows < 0) and `lead`. `default` is a column of the call's type, evaluated on the current row.
    Offset {
        value: ColumnId,
        rows: i64,
        default: ColumnId,
        ignore_nulls: bool,
    },
    /// `first`, `first_value` and `any_value` (place 1), `nth_value`, and `last` and `last_value` (place 1, from_end).
    Nth {
        value: ColumnId,
        place: usize,
        from_end: bool,
        ignore_nulls: bool,
        frame: WindowFrame,
    },
    Aggregate {
        call: AggregateCall,
        frame: WindowFrame,
    },
    /// The `struct<start, end>` of the session that the row is in. The window is ordered by the row's time alone,
    /// ascending, and `end` is that time plus its gap. As in Spark, a row exactly at a session's end joins it.
    Session {
        end: ColumnId,
    },
}

impl WindowFunction {
    /// The columns that it reads, besides those of its window's partitioning and order.
    pub fn inputs(&self) -> Vec<ColumnId> {
        match self {
            Self::RowNumber | Self::Rank | Self::DenseRank | Self::PercentRank | Self::CumeDist | Self::Ntile(_) => {
                Vec::new()
            }
            Self::Offset { value, default, .. } => vec![*value, *default],
            Self::Nth { value, frame, .. } => frame.columns().chain([*value]).collect(),
            Self::Aggregate { call, frame } => {
                frame.columns().chain(call.arguments.iter().copied()).chain(call.filter).collect()
            }
            Self::Session { end } => vec![*end],
        }
    }
}

/// The rows of its partition that a call sees from one row. Both bounds are inclusive.
#[derive(Clone, Copy)]
pub struct WindowFrame {
    pub start: FrameBound,
    pub end: FrameBound,
}

impl WindowFrame {
    fn columns(&self) -> impl Iterator<Item = ColumnId> {
        [self.start, self.end].into_iter().filter_map(|bound| match bound {
            FrameBound::Value(id) => Some(id),
            _ => None,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum FrameBound {
    Unbounded,
    /// Negative is `PRECEDING`, and 0 is the current row.
    Rows(i64),
    /// The `CURRENT ROW` of `RANGE`: the first or the last row that ties with the current one.
    Peers,
    /// `RANGE n PRECEDING` or `FOLLOWING`: a column with the `ORDER BY` value moved by n, of exactly the type of the
    /// window's single `order_by` column.
    Value(ColumnId),
}

impl Step {
    /// Whether it must remember rows from batch to batch, when its input is a stream.
    pub fn keeps_state(&self) -> bool {
        match self {
            Self::Aggregate(_) | Self::Window(_) | Self::Limit { .. } => true,
            Self::Join(join) => join.right.reads_records(),
            _ => false,
        }
    }
}

impl PlanInput {
    /// Whether it is a union with an input that keeps state.
    pub fn keeps_state(&self) -> bool {
        matches!(self, Self::Union(_, inputs) if inputs.iter().any(|(input, _)| input.keeps_state()))
    }
}

impl Plan {
    pub fn new(input: PlanInput) -> Self {
        Self { input, steps: Vec::new() }
    }

    /// One row with no columns, for a `SELECT` without `FROM`.
    pub fn one_row() -> Self {
        Self::new(PlanInput::Values(Vec::new(), vec![Vec::new()]))
    }

    /// Whether it is [`Plan::one_row`], with at most some computed columns.
    pub fn is_one_row(&self) -> bool {
        matches!(&self.input, PlanInput::Values(ids, rows) if ids.is_empty() && rows.len() == 1)
            && self.steps.iter().all(|step| matches!(step, Step::Compute(..)))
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

    /// Whether it, a join's right side or a union's input has an aggregate, a window, a limit or a join of two streams
    /// over the records.
    pub fn keeps_state(&self) -> bool {
        self.input.keeps_state() || self.reads_records() && self.steps.iter().any(Step::keeps_state)
    }

    /// The first aggregate in the main pipeline, and its place among the steps.
    pub fn aggregate(&self) -> Option<(usize, &Aggregate)> {
        self.steps.iter().enumerate().find_map(|(index, step)| match step {
            Step::Aggregate(aggregate) => Some((index, &**aggregate)),
            _ => None,
        })
    }
}
