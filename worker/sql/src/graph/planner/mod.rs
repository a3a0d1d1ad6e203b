//! Turns a plan into a graph of operators, and cuts that into stages wherever the key changes.
//!
//! It goes through the plan's steps with a [`Stream`], which says whether rows can change, what tells them apart, and
//! which columns follow the watermark. Each step that needs state picks its operator by that.

mod aggregate;
mod branch_filters;
mod columns;
mod event_time;
mod finish;
mod join;
mod nodes;
mod single_aggregate;
mod sink;
mod stream;
mod window;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use self::columns::Columns;
use self::stream::{Producer, Stream};
pub use self::window::drop_unlimited_sorts;
use crate::analyze::Analysis;
use crate::catalog::Catalog;
use crate::error::PlanResult;
use crate::expr::{ColumnId, ColumnIds};
use crate::graph::StreamOptions;
use crate::graph::expiry::TimeColumn;
use crate::graph::operators::aggregate::Grouping;
use crate::graph::topology::{Branch, Edge, Graph, Node};
use crate::plan::{EventTime, OptionColumns, Plan, PlanInput, Step};

pub fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

/// The graph for a new output, and for a single aggregate the one that an output may have begun with instead.
pub struct Graphs {
    pub best: Arc<Graph>,
    pub alternative: Option<Arc<Graph>>,
}

/// A query's own operators, before its rows are fitted to the sink.
pub struct Lowered<'a> {
    planner: Planner<'a>,
    stream: Stream,
}

#[derive(Clone)]
struct Planner<'a> {
    analysis: &'a Analysis,
    catalog: &'a Catalog,
    options: &'a StreamOptions,
    columns: Rc<Columns>,
    /// Whether the query has only `deduplicate`, one aggregate, or both. See [`single_aggregate`].
    is_single: bool,
    /// That one aggregate.
    single_grouping: Option<Grouping>,
    branches: Vec<Branch>,
    /// The columns that each branch gives its operator.
    branch_columns: BTreeMap<usize, ColumnIds>,
    nodes: Vec<Node>,
    /// The watermarks by which some state is dropped. No other makes a record late.
    used_watermarks: ColumnIds,
    /// A hash of each thing that gives the state its meaning.
    meanings: Vec<u64>,
    /// For how long after their times rows wait for the watermark, in operators other than windows.
    waits_micros: Vec<i64>,
    /// How far joins and `deduplicate` look back in all. `None` once an operator can look back any distance.
    reach_micros: Option<i64>,
    warnings: Vec<String>,
}

impl<'a> Lowered<'a> {
    /// `None` for a query that needs no state.
    pub fn new(analysis: &'a Analysis, catalog: &'a Catalog, options: &'a StreamOptions) -> PlanResult<Option<Self>> {
        let plan = &analysis.relation.plan;
        if !plan.keeps_state() && analysis.option_columns.dedup_keys.is_empty() {
            return Ok(None);
        }
        let mut planner = Planner {
            analysis,
            catalog,
            options,
            columns: Rc::new(Columns::of(analysis, catalog.time_zone)),
            is_single: single_aggregate::is_single(plan, options),
            single_grouping: None,
            branches: Vec::new(),
            branch_columns: BTreeMap::new(),
            nodes: Vec::new(),
            used_watermarks: ColumnIds::new(),
            meanings: Vec::new(),
            waits_micros: Vec::new(),
            reach_micros: Some(0),
            warnings: Vec::new(),
        };
        let mut stream = planner.plan(plan)?;
        stream = planner.apply_output_watermark(stream, &analysis.option_columns)?;
        if !analysis.option_columns.dedup_keys.is_empty() {
            let layout = planner.output_layout();
            stream = planner.deduplicate_rows(stream, &analysis.option_columns, Some(layout))?;
        }
        Ok(Some(Self { planner, stream }))
    }

    /// Whether it has one aggregate at most, and nothing that a table which merges that could not do.
    pub fn could_be_merged_in_table(&self) -> bool {
        let Planner { is_single, options, used_watermarks, .. } = &self.planner;
        *is_single
            && used_watermarks.is_empty()
            && !options.append
            && options.deduplicate.is_empty()
            && options.ttl.is_none()
    }

    /// `suffix` is what the fingerprint of a single aggregate ends in.
    pub fn finish(self, suffix: &str) -> PlanResult<Graphs> {
        let best = self.planner.clone().finish(self.stream.clone(), None, suffix)?;
        let mut alternative = None;
        let replaces_rows = self.stream.changes.is_some() || self.planner.replaces_final_rows();
        if self.planner.single_grouping.is_some() && replaces_rows && self.planner.sink_keys(&self.stream)?.is_some() {
            let has_stage_for_keys = best.stages > self.planner.nodes.len();
            alternative = Some(Arc::new(self.planner.finish(self.stream, Some(!has_stage_for_keys), suffix)?));
        }
        Ok(Graphs { best: Arc::new(best), alternative })
    }
}

fn has_watermark(plan: &Plan) -> bool {
    matches!(&plan.input, PlanInput::Union(_, inputs) if inputs.iter().any(|(input, _)| has_watermark(input)))
        || plan.steps.iter().any(|step| matches!(step, Step::Watermark(_)))
}

impl Planner<'_> {
    fn plan(&mut self, plan: &Plan) -> PlanResult<Stream> {
        let mut stream = match &plan.input {
            PlanInput::Union(ids, inputs)
                if plan.input.keeps_state() || inputs.iter().any(|(input, _)| has_watermark(input)) =>
            {
                self.union(ids, inputs)?
            }
            input => self.branch(input),
        };
        let mut steps = &plan.steps[..];
        while let Some((step, later)) = steps.split_first() {
            steps = later;
            stream = match step {
                Step::Watermark(time) => self.set_watermark(stream, time)?,
                Step::Aggregate(aggregate) => self.aggregate(stream, aggregate)?,
                Step::Join(join) if join.right.reads_records() => self.join(stream, join)?,
                Step::Window(window) => self.window(stream, window, &mut steps)?,
                Step::Sort(order) => self.sort_with_limit(stream, order, &mut steps)?,
                Step::Limit { location, .. } => return Err(window::limit_without_order(location)),
                _ => {
                    stream.push(step);
                    stream
                }
            };
        }
        Ok(stream)
    }

    fn branch(&mut self, input: &PlanInput) -> Stream {
        let ids = match input {
            PlanInput::Records(columns) | PlanInput::Table(_, columns) => columns.iter().map(|(id, _)| *id).collect(),
            PlanInput::Values(ids, _) | PlanInput::Union(ids, _) => ids.clone(),
        };
        self.branches.push(Branch { plan: Plan::new(input.clone()), event_time: None, edge: Edge::default() });
        Stream::new(Producer::Branch(self.branches.len() - 1), self.columns.layout(ids))
    }

    /// A union needs no operator: each input is sent to whatever comes next.
    fn union(&mut self, ids: &[ColumnId], inputs: &[(Plan, Vec<ColumnId>)]) -> PlanResult<Stream> {
        let columns = self.columns.clone();
        let mut union = Stream { columns: ids.iter().copied().collect(), ..Stream::default() };
        union.produced = union.layout(&columns);
        let mut streams = Vec::new();
        for (plan, own) in inputs {
            let stream = self.plan(plan)?;
            let mut stream = self.settle(stream)?;
            for (id, own) in ids.iter().zip(own) {
                stream.push(&Step::Compute(*id, columns.expr(*own)));
            }
            stream.push(&Step::Project(ids.iter().copied().chain([ColumnId::Origin]).collect()));
            let stream = self.settle(stream)?;
            union.producers.extend(&stream.producers);
            union.changes = union.changes.or(stream.changes.clone());
            streams.push((stream, own));
        }
        // A column follows the watermark if it does in every input.
        for (index, id) in ids.iter().enumerate() {
            let Some((first, own)) = streams.first() else { break };
            for time in columns.following_in(&first.times, own[index]) {
                let in_each =
                    streams.iter().map(|(stream, own)| columns.following(&stream.times, own[index], &time.fields));
                let Some(in_each) = in_each.collect::<Option<Vec<_>>>() else { continue };
                let shift_micros = in_each.iter().map(|time| time.shift_micros).fold(i64::MIN, i64::max);
                let is_null_if_unmatched = in_each.iter().any(|time| time.is_null_if_unmatched);
                let watermarks = in_each.into_iter().flat_map(|time| time.watermarks).collect();
                let time = TimeColumn { column: *id, shift_micros, watermarks, is_null_if_unmatched, ..time };
                union.times.push(columns.follows(&time));
            }
        }
        Ok(union)
    }

    /// The analyser has put the step before any that keeps state. It replaces a watermark that the rows had before.
    fn set_watermark(&mut self, stream: Stream, time: &EventTime) -> PlanResult<Stream> {
        let mut stream = self.settle(stream)?;
        for producer in &stream.producers {
            if let Producer::Branch(branch) = *producer {
                let branch = &mut self.branches[branch];
                branch.plan.steps.append(&mut branch.edge.steps);
                branch.event_time = Some(time.clone());
            }
        }
        // A row whose time is at the watermark is still on time.
        let time = TimeColumn {
            column: time.column,
            fields: Vec::new(),
            shift_micros: 1,
            watermarks: [time.id].into(),
            is_null_if_unmatched: false,
        };
        stream.times = vec![self.columns.follows(&time)];
        Ok(stream)
    }

    /// Applies the output's own `watermark`, unless the analyser has added a step for it earlier on.
    fn apply_output_watermark(&mut self, stream: Stream, option_columns: &OptionColumns) -> PlanResult<Stream> {
        let is_from_source = stream.producers.iter().all(|producer| matches!(producer, Producer::Branch(_)));
        match (option_columns.time, &self.options.watermark) {
            (Some(column), Some((_, delay))) if is_from_source => {
                self.set_watermark(stream, &EventTime { id: column, column, delay: *delay, idle_after: None })
            }
            _ => Ok(stream),
        }
    }
}
