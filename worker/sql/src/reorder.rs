//! Reorders a plan so that a value is computed only for the rows, and only if the query needs it.
//!
//! This is about meaning as much as speed. Spark filters first and drops unused columns, so a cast in a subquery does
//! not fail on the rows that an outer `WHERE` removes. Queries rely on that.

use std::collections::BTreeMap;

use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::plan::{Plan, PlanInput, Step};
use crate::syntax::ast::JoinKind;

/// A deeper expression is not moved into another, so that a chain of views cannot nest without bound.
const MAX_MOVED_DEPTH: usize = 16;

/// Reorders the steps of the main pipeline, which is to produce `outputs`.
pub fn reorder(plan: &mut Plan, outputs: &ColumnIds) {
    let steps = move_into_branches(std::mem::take(&mut plan.steps), outputs);
    plan.steps = defer_computations(push_down_filters(steps));
    push_filters_into_union(plan);
}

/// Moves a value that only one branch of a condition reads into that branch.
fn move_into_branches(steps: Vec<Step>, outputs: &ColumnIds) -> Vec<Step> {
    let (steps, reads) = count_reads(steps, outputs);
    let mut ordered = Vec::with_capacity(steps.len());
    let mut movable = BTreeMap::new();
    for mut step in steps {
        match &mut step {
            Step::Compute(_, expr) | Step::Filter(expr) => {
                fill_branches(expr, false, &mut |id| ordered.get_mut(movable.remove(&id)?).and_then(Option::take));
            }
            Step::Watermark(_) => {}
            _ => movable.clear(),
        }
        if let Step::Compute(id, value) = &step
            && reads.get(id) == Some(&1)
            && depth(value) <= MAX_MOVED_DEPTH
        {
            movable.insert(*id, ordered.len());
        }
        ordered.push(Some(step));
    }
    ordered.into_iter().flatten().collect()
}

/// The steps without the values that nothing reads, and how often each column is read.
fn count_reads(steps: Vec<Step>, outputs: &ColumnIds) -> (Vec<Step>, BTreeMap<ColumnId, usize>) {
    let mut reads = BTreeMap::from_iter(outputs.iter().map(|id| (*id, 1)));
    let mut kept = Vec::new();
    for step in steps.into_iter().rev() {
        let mut read = Vec::new();
        match &step {
            Step::Compute(id, _) if !reads.contains_key(id) => continue,
            Step::Compute(_, expr) | Step::Filter(expr) => expr.walk(&mut |part| read.extend(part.as_column())),
            Step::Explode(explode) => read.push(explode.array),
            Step::Join(join) => {
                read.extend(join.keys.iter().map(|key| key.left).chain(join.condition.iter().flat_map(Expr::columns)));
            }
            Step::Aggregate(all) => {
                read.extend(all.arguments().chain(all.keys.clone()).chain(all.option_columns.columns()))
            }
            Step::Window(window) => read.extend(window.inputs()),
            Step::Watermark(time) => read.push(time.column),
            Step::Sort(keys) => read.extend(keys.iter().map(|(id, _)| id)),
            Step::Project(ids) => read.extend(ids),
            Step::Limit { .. } => {}
        }
        for id in read {
            *reads.entry(id).or_default() += 1;
        }
        kept.push(step);
    }
    kept.reverse();
    (kept, reads)
}

/// Replaces each column in a branch by the computation that `take` gives up for it.
fn fill_branches(expr: &mut Expr, in_branch: bool, take: &mut impl FnMut(ColumnId) -> Option<Step>) {
    if in_branch && let Some(Step::Compute(_, value)) = expr.as_column().and_then(&mut *take) {
        *expr = value;
    } else if !matches!(expr.kind, Kind::Lambda(_)) {
        let branches = matches!(expr.kind, Kind::Case | Kind::Coalesce | Kind::And | Kind::Or);
        for (index, argument) in expr.arguments.iter_mut().enumerate() {
            fill_branches(argument, in_branch || (branches && index > 0), take);
        }
    }
}

fn depth(expr: &Expr) -> usize {
    1 + expr.arguments.iter().map(depth).max().unwrap_or(0)
}

/// Gives each input of a union a copy of the filters that come first.
fn push_filters_into_union(plan: &mut Plan) {
    let PlanInput::Union(ids, inputs) = &mut plan.input else { return };
    let count = plan.steps.iter().take_while(|step| matches!(step, Step::Filter(test) if cannot_fail(test))).count();
    for step in plan.steps.drain(..count) {
        let Step::Filter(condition) = step else { continue };
        for (input, columns) in inputs.iter_mut() {
            let mut copy = condition.clone();
            rename(&mut copy, ids, columns);
            input.steps.push(Step::Filter(copy));
        }
    }
}

fn rename(expr: &mut Expr, from: &[ColumnId], to: &[ColumnId]) {
    if let Some((_, new)) = from.iter().zip(to).find(|(old, _)| expr.as_column() == Some(**old)) {
        expr.kind = Kind::Column(*new);
    }
    for argument in expr.arguments.iter_mut() {
        rename(argument, from, to);
    }
}

/// Moves each filter that cannot fail ahead of the generators and joins that it does not depend on, and of the windows
/// whose partitions it keeps or drops whole.
fn push_down_filters(steps: Vec<Step>) -> Vec<Step> {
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
                Step::Window(window) => read.iter().all(|id| window.partition_by.contains(id)),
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
    const GUARDS: &[&str] = &["size", "length", "lower", "upper", "trim", "array_contains"];
    const SEARCHES: &[&str] = &["like", "ilike", "regexp_like", "contains", "startswith", "endswith"];
    let here = match &expr.kind {
        Kind::Column(_) | Kind::Literal(_) | Kind::And | Kind::Or => true,
        // A pattern that is malformed fails on any row, wherever it stands.
        Kind::Call(call) if SEARCHES.contains(&&*call.name) => {
            expr.arguments[1..].iter().all(|it| it.as_literal().is_some())
        }
        Kind::Call(call) => TESTS.contains(&&*call.name) || GUARDS.contains(&&*call.name) || expr.as_field().is_some(),
        _ => false,
    };
    here && expr.arguments.iter().all(cannot_fail)
}

/// Moves each computation past the filters, watermarks, sorts and limits that do not read it.
fn defer_computations(steps: Vec<Step>) -> Vec<Step> {
    let mut ordered = Vec::with_capacity(steps.len());
    let mut waiting = Vec::new();
    for step in steps {
        let mut read = match &step {
            Step::Compute(..) => {
                waiting.push(step);
                continue;
            }
            Step::Filter(condition) => condition.columns(),
            Step::Sort(keys) => keys.iter().map(|(id, _)| *id).collect(),
            Step::Watermark(time) => [time.column].into(),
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
