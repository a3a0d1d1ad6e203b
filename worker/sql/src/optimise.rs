//! Column pruning: drops the steps and columns that the outputs do not need, after reordering the steps.

use std::collections::BTreeSet;

use crate::decoding;
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::plan::{Plan, PlanInput, Step};
use crate::reorder::reorder;

/// The columns, tables and clock that an optimised plan reads.
#[derive(Default)]
pub struct Dependencies {
    /// The names of the columns of `source`.
    pub columns: BTreeSet<String>,
    pub tables: BTreeSet<String>,
    pub reads_time: bool,
}

/// Rewrites a plan to produce only `outputs`, and notes what it still reads.
pub fn optimise(plan: &mut Plan, outputs: ColumnIds, dependencies: &mut Dependencies) {
    reorder(plan, &outputs);
    let steps = std::mem::take(&mut plan.steps);
    let mut needed = outputs.clone();
    needed.insert(ColumnId::Origin);
    plan.steps.push(Step::Project(needed.clone()));
    for mut step in steps.into_iter().rev() {
        if matches!(&step, Step::Compute(id, _) if !needed.contains(id)) {
            continue;
        }
        if let Step::Window(window) = &mut step {
            window.calls.retain(|call| needed.contains(&call.id));
            if window.calls.is_empty() {
                continue;
            }
        }
        if matches!(step, Step::Filter(_)) {
            plan.steps.push(Step::Project(needed.clone()));
        }
        require_inputs(&mut step, &mut needed, dependencies);
        let copies_rows = !matches!(step, Step::Compute(..) | Step::Filter(_) | Step::Watermark(_) | Step::Project(_));
        plan.steps.push(step);
        if copies_rows {
            plan.steps.push(Step::Project(needed.clone()));
        }
    }
    plan.steps.reverse();
    decoding::share_decoder_calls(&mut plan.steps);
    decoding::prune_decoded_fields(&mut plan.steps, outputs);
    match &mut plan.input {
        PlanInput::Records(columns) => {
            columns.retain(|(id, _)| needed.contains(id));
            dependencies.columns.extend(columns.iter().map(|(_, field)| field.name().clone()));
        }
        PlanInput::Table(name, _) => {
            dependencies.tables.insert(name.clone());
        }
        PlanInput::Values(_, rows) => {
            rows.iter_mut().flatten().for_each(|value| collect_dependencies(value, dependencies))
        }
        PlanInput::Union(ids, inputs) => {
            for (input, columns) in inputs {
                *columns = ids.iter().zip(&*columns).filter(|(id, _)| needed.contains(id)).map(|(_, id)| *id).collect();
                optimise(input, columns.iter().copied().collect(), dependencies);
            }
            ids.retain(|id| needed.contains(id));
        }
    }
}

/// Turns the columns needed after a step into those needed before it.
fn require_inputs(step: &mut Step, needed: &mut ColumnIds, dependencies: &mut Dependencies) {
    match step {
        Step::Compute(id, value) => {
            needed.remove(id);
            needed.extend(value.columns());
            collect_dependencies(value, dependencies);
        }
        Step::Filter(condition) => {
            needed.extend(condition.columns());
            collect_dependencies(condition, dependencies);
        }
        Step::Explode(explode) => {
            needed.retain(|id| *id != explode.position && *id != explode.element);
            explode.carried = needed.clone();
            needed.insert(explode.array);
        }
        Step::Join(join) => {
            if let Some(condition) = &mut join.condition {
                needed.extend(condition.columns());
                collect_dependencies(condition, dependencies);
            }
            let right_keys = join.keys.iter().map(|key| key.right);
            let from_right = needed.intersection(&join.right_columns).copied().chain(right_keys).collect();
            optimise(&mut join.right, from_right, dependencies);
            needed.retain(|id| !join.right_columns.contains(id));
            needed.extend(join.keys.iter().map(|key| key.left));
        }
        Step::Aggregate(aggregate) => {
            aggregate.calls.retain(|call| needed.contains(&call.id));
            *needed = aggregate.arguments().chain(aggregate.keys.iter().copied()).chain([ColumnId::Origin]).collect();
            needed.extend(aggregate.option_columns.columns());
        }
        Step::Window(window) => {
            for call in &window.calls {
                needed.remove(&call.id);
            }
            needed.extend(window.inputs());
        }
        Step::Watermark(time) => needed.extend([time.column]),
        Step::Sort(keys) => needed.extend(keys.iter().map(|(id, _)| id)),
        Step::Limit { .. } | Step::Project(_) => {}
    }
}

fn collect_dependencies(expr: &mut Expr, dependencies: &mut Dependencies) {
    match &mut expr.kind {
        Kind::Call(call) => dependencies.reads_time |= call.reads_time,
        Kind::Subquery(subquery) => optimise(&mut subquery.plan, [subquery.column].into(), dependencies),
        _ => {}
    }
    for argument in expr.arguments.iter_mut() {
        collect_dependencies(argument, dependencies);
    }
}
