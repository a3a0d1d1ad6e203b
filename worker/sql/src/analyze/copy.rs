//! Visits the column ids of a plan that is not yet optimised, and copies a plan under new ones.

use std::collections::BTreeMap;

use super::Analyzer;
use crate::error::PlanResult;
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::plan::{AggregateCall, FrameBound, Plan, PlanInput, Step, WindowFrame, WindowFunction};

type Visit<'a> = &'a mut dyn FnMut(&mut ColumnId);

impl Analyzer<'_> {
    /// A plan that gives the same rows under new ids, and the new id of each column.
    pub(super) fn copy_plan(&mut self, at: usize, plan: &Plan) -> PlanResult<(Plan, BTreeMap<ColumnId, ColumnId>)> {
        let outer_references = self.outer_references();
        let mut copy = plan.clone();
        let mut renamed = BTreeMap::new();
        let mut size = 0;
        visit_plan(&mut copy, &mut |id| {
            size += 1;
            if matches!(id, ColumnId::Numbered(_)) && !outer_references.contains(id) {
                *id = *renamed.entry(*id).or_insert_with(|| self.new_id());
            }
        });
        self.count_expressions(at, size)?;
        for (old, new) in &renamed {
            self.fingerprint_text.extend(self.fingerprint_text.get(old).cloned().map(|text| (*new, text)));
            self.definition_hashes.extend(self.definition_hashes.get(old).copied().map(|hash| (*new, hash)));
            self.column_names.extend(self.column_names.get(old).cloned().map(|name| (*new, name)));
            if self.windows.contains(old) {
                self.windows.insert(*new);
            }
        }
        Ok((copy, renamed))
    }
}

/// Every id that a plan makes or reads. It changes nothing.
pub fn ids_of_plan(plan: &mut Plan) -> ColumnIds {
    let mut ids = ColumnIds::new();
    visit_plan(plan, &mut |id| ids.extend([*id]));
    ids
}

/// Every id that a step makes or reads. It changes nothing.
pub fn ids_of_step(step: &mut Step) -> ColumnIds {
    let mut ids = ColumnIds::new();
    visit_step(step, &mut |id| ids.extend([*id]));
    ids
}

fn visit_plan(plan: &mut Plan, visit: Visit) {
    match &mut plan.input {
        PlanInput::Records(columns) | PlanInput::Table(_, columns) => columns.iter_mut().for_each(|(id, _)| visit(id)),
        PlanInput::Values(ids, rows) => {
            ids.iter_mut().for_each(&mut *visit);
            rows.iter_mut().flatten().for_each(|value| visit_expr(value, visit));
        }
        PlanInput::Union(ids, inputs) => {
            ids.iter_mut().for_each(&mut *visit);
            for (input, columns) in inputs {
                visit_plan(input, visit);
                columns.iter_mut().for_each(&mut *visit);
            }
        }
    }
    for step in &mut plan.steps {
        visit_step(step, visit);
    }
}

fn visit_step(step: &mut Step, visit: Visit) {
    match step {
        Step::Compute(id, value) => {
            visit(id);
            visit_expr(value, visit);
        }
        Step::Filter(condition) => visit_expr(condition, visit),
        Step::Explode(explode) => {
            [&mut explode.array, &mut explode.position, &mut explode.element].into_iter().for_each(visit);
        }
        Step::Join(join) => {
            visit(&mut join.id);
            visit_plan(&mut join.right, visit);
            visit_set(&mut join.right_columns, visit);
            join.keys.iter_mut().flat_map(|key| [&mut key.left, &mut key.right]).for_each(&mut *visit);
            join.condition.iter_mut().for_each(|condition| visit_expr(condition, visit));
        }
        Step::Aggregate(aggregate) => {
            aggregate.keys.iter_mut().for_each(&mut *visit);
            aggregate.calls.iter_mut().for_each(|call| visit_call(call, visit));
            let options = &mut aggregate.option_columns;
            let dedup_keys = options.dedup_keys.iter_mut().map(|(id, _)| id);
            dedup_keys.chain(&mut options.time).chain(&mut options.window_position).for_each(visit);
        }
        Step::Window(window) => {
            window.partition_by.iter_mut().for_each(&mut *visit);
            window.order_by.iter_mut().for_each(|(id, _)| visit(id));
            for call in &mut window.calls {
                visit(&mut call.id);
                visit_function(&mut call.function, visit);
            }
        }
        Step::Watermark(time) => [&mut time.id, &mut time.column].into_iter().for_each(visit),
        Step::Sort(keys) => keys.iter_mut().for_each(|(id, _)| visit(id)),
        Step::Limit { .. } => {}
        Step::Project(ids) => visit_set(ids, visit),
    }
}

pub fn visit_function(function: &mut WindowFunction, visit: Visit) {
    match function {
        WindowFunction::RowNumber
        | WindowFunction::Rank
        | WindowFunction::DenseRank
        | WindowFunction::PercentRank
        | WindowFunction::CumeDist
        | WindowFunction::Ntile(_) => {}
        WindowFunction::Offset { value, default, .. } => [value, default].into_iter().for_each(visit),
        WindowFunction::Nth { value, frame, .. } => {
            visit(value);
            visit_frame(frame, visit);
        }
        WindowFunction::Aggregate { call, frame } => {
            visit_call(call, visit);
            visit_frame(frame, visit);
        }
        WindowFunction::Session { end } => visit(end),
    }
}

fn visit_frame(frame: &mut WindowFrame, visit: Visit) {
    for bound in [&mut frame.start, &mut frame.end] {
        if let FrameBound::Value(id) = bound {
            visit(id);
        }
    }
}

fn visit_call(call: &mut AggregateCall, visit: Visit) {
    call.arguments.iter_mut().chain(&mut call.filter).chain([&mut call.id]).for_each(visit);
}

fn visit_set(ids: &mut ColumnIds, visit: Visit) {
    let mut listed = Vec::from_iter(std::mem::take(ids));
    listed.iter_mut().for_each(visit);
    ids.extend(listed);
}

/// An uncorrelated subquery is left out: it reads no column of the rows, and its copies share one result.
fn visit_expr(expr: &mut Expr, visit: Visit) {
    if let Kind::Column(id) = &mut expr.kind {
        visit(id);
    }
    for argument in &mut expr.arguments {
        visit_expr(argument, visit);
    }
}
