//! Reorders a plan so that a value is computed only for the rows, and only if the query needs it.
//!
//! This is about meaning as much as speed. Spark filters first and drops unused columns, so a cast in a subquery does
//! not fail on the rows that an outer `WHERE` removes. Queries rely on that.

use std::collections::BTreeSet;

use crate::decoding;
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::plan::{Plan, Source, Step};
use crate::syntax::ast::JoinKind;

/// What an optimised plan reads.
#[derive(Default)]
pub struct Dependencies {
    /// The names of the columns of `source`.
    pub columns: BTreeSet<String>,
    pub tables: BTreeSet<String>,
    pub reads_time: bool,
}

/// Rewrites a plan to produce only `outputs`, and notes what it still reads.
pub fn optimise(plan: &mut Plan, outputs: ColumnIds, found: &mut Dependencies) {
    let steps = delay_computing(advance_filters(std::mem::take(&mut plan.steps)));
    let mut needed = outputs.clone();
    needed.insert(ColumnId::Origin);
    plan.steps.push(Step::Keep(needed.clone()));
    for mut step in steps.into_iter().rev() {
        if matches!(&step, Step::Compute(id, _) if !needed.contains(id)) {
            continue;
        }
        if matches!(step, Step::Filter(_)) {
            plan.steps.push(Step::Keep(needed.clone()));
        }
        require_inputs(&mut step, &mut needed, found);
        let copies_rows = matches!(step, Step::Explode(_) | Step::Join(_) | Step::Sort(_) | Step::Aggregate(_));
        plan.steps.push(step);
        if copies_rows {
            plan.steps.push(Step::Keep(needed.clone()));
        }
    }
    plan.steps.reverse();
    decoding::share(&mut plan.steps);
    decoding::narrow(&mut plan.steps, outputs);
    match &mut plan.source {
        Source::Records(columns) => {
            columns.retain(|(id, _)| needed.contains(id));
            found.columns.extend(columns.iter().map(|(_, field)| field.name().clone()));
        }
        Source::Table(name, _) => {
            found.tables.insert(name.clone());
        }
        Source::Values(_, rows) => rows.iter_mut().flatten().for_each(|value| inspect(value, found)),
        Source::Union(ids, inputs) => {
            for (input, columns) in inputs {
                *columns = ids.iter().zip(&*columns).filter(|(id, _)| needed.contains(id)).map(|(_, id)| *id).collect();
                optimise(input, columns.iter().copied().collect(), found);
            }
            ids.retain(|id| needed.contains(id));
        }
    }
}

/// Turns the columns needed after a step into those needed before it.
fn require_inputs(step: &mut Step, needed: &mut ColumnIds, found: &mut Dependencies) {
    match step {
        Step::Compute(id, value) => {
            needed.remove(id);
            needed.extend(value.columns());
            inspect(value, found);
        }
        Step::Filter(condition) => {
            needed.extend(condition.columns());
            inspect(condition, found);
        }
        Step::Explode(explode) => {
            needed.retain(|id| *id != explode.position && *id != explode.element);
            explode.carried = needed.clone();
            needed.insert(explode.array);
        }
        Step::Join(join) => {
            if let Some(condition) = &mut join.condition {
                needed.extend(condition.columns());
                inspect(condition, found);
            }
            let right_keys = join.keys.iter().map(|key| key.right);
            let from_right = needed.intersection(&join.right_columns).copied().chain(right_keys).collect();
            optimise(&mut join.right, from_right, found);
            needed.retain(|id| !join.right_columns.contains(id));
            needed.extend(join.keys.iter().map(|key| key.left));
        }
        Step::Aggregate(aggregate) => {
            aggregate.calls.retain(|call| needed.contains(&call.id));
            *needed = aggregate.arguments().chain(aggregate.keys.iter().copied()).chain([ColumnId::Origin]).collect();
            needed.extend(aggregate.watched.columns());
        }
        Step::Sort(keys) => needed.extend(keys.iter().map(|(id, _)| id)),
        Step::Limit { .. } | Step::Keep(_) => {}
    }
}

fn inspect(expr: &mut Expr, found: &mut Dependencies) {
    match &mut expr.kind {
        Kind::Call(call) => found.reads_time |= call.reads_time,
        Kind::Subquery(subquery) => optimise(&mut subquery.plan, [subquery.column].into(), found),
        _ => {}
    }
    expr.arguments.iter_mut().for_each(|argument| inspect(argument, found));
}

/// Moves each filter that cannot fail ahead of the generators and joins that it does not depend on.
fn advance_filters(steps: Vec<Step>) -> Vec<Step> {
    let mut ordered: Vec<Step> = Vec::with_capacity(steps.len());
    for step in steps {
        let mut place = ordered.len();
        if let Step::Filter(condition) = &step
            && cannot_fail(condition)
        {
            let read = condition.columns();
            let independent = |earlier: &&Step| match earlier {
                Step::Compute(id, _) => !read.contains(id),
                Step::Explode(explode) => !read.contains(&explode.position) && !read.contains(&explode.element),
                Step::Join(join) => join.kind != JoinKind::Full && read.is_disjoint(&join.right_columns),
                _ => false,
            };
            place -= ordered.iter().rev().take_while(independent).count();
        }
        ordered.insert(place, step);
    }
    ordered
}

fn cannot_fail(expr: &Expr) -> bool {
    const TESTS: &[&str] = &["=", "!=", "<", "<=", ">", ">=", "<=>", "not", "isnull", "isnotnull", "in"];
    let here = match &expr.kind {
        Kind::Column(_) | Kind::Literal(_) | Kind::And | Kind::Or => true,
        Kind::Call(call) => TESTS.contains(&&*call.name),
        _ => false,
    };
    here && expr.arguments.iter().all(cannot_fail)
}

/// Moves each computation past the filters, sorts and limits that do not read it.
fn delay_computing(steps: Vec<Step>) -> Vec<Step> {
    let (mut ordered, mut waiting) = (Vec::with_capacity(steps.len()), Vec::new());
    for step in steps {
        let mut read = match &step {
            Step::Compute(..) => {
                waiting.push(step);
                continue;
            }
            Step::Filter(condition) => condition.columns(),
            Step::Sort(keys) => keys.iter().map(|(id, _)| *id).collect(),
            Step::Limit { .. } => ColumnIds::new(),
            _ => {
                ordered.append(&mut waiting);
                ColumnIds::new()
            }
        };
        for earlier in waiting.iter().rev() {
            if let Step::Compute(id, value) = earlier
                && read.contains(id)
            {
                read.extend(value.columns());
            }
        }
        ordered.extend(waiting.extract_if(.., |earlier| matches!(earlier, Step::Compute(id, _) if read.contains(id))));
        ordered.push(step);
    }
    ordered.append(&mut waiting);
    ordered
}
