//! Puts a watermark into a plan, ahead of every step that keeps state.

use super::scope::same_name;
use super::{Analyzer, Relation};
use crate::catalog::ViewWatermark;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::ColumnId;
use crate::plan::{EventTime, Plan, PlanInput, Step};

impl Analyzer<'_> {
    /// Adds the watermark of a view to one use of it, if it has one and the query may keep state.
    pub(super) fn add_view_watermark(&mut self, view: &str, relation: &mut Relation) -> PlanResult<()> {
        let catalog = self.catalog;
        let Some((_, watermark)) = catalog.watermarks.iter().find(|(name, _)| same_name(name, view)) else {
            return Ok(());
        };
        if self.options.is_none() {
            return Ok(());
        }
        if !self.is_streaming(&relation.plan) {
            return Err(PlanErrorAt::new(
                0,
                "watermark.column: this view does not read `source`; remove its watermark",
            ));
        }
        let column = self.resolve_event_time(0, &watermark.column, &mut relation.plan, &relation.columns)?;
        self.add_watermark(0, &mut relation.plan, column, watermark)
    }

    pub(super) fn add_watermark(
        &mut self,
        at: usize,
        plan: &mut Plan,
        column: ColumnId,
        watermark: &ViewWatermark,
    ) -> PlanResult<()> {
        if self.insert_watermark(plan, column, watermark) {
            return Ok(());
        }
        Err(PlanErrorAt::new(
            at,
            format!(
                "watermark.column: `{}` is computed after a join of streams, an aggregate, OVER or LIMIT, and a \
                 watermark must come before those; set the watermark on the view that reads `source`",
                watermark.column
            ),
        ))
    }

    /// False if the column does not exist before the first step that keeps state.
    fn insert_watermark(&mut self, plan: &mut Plan, column: ColumnId, watermark: &ViewWatermark) -> bool {
        if !plan.reads_records() {
            return false;
        }
        let place = stateless_steps(plan);
        if !plan.input.keeps_state() && !plan.steps[place..].iter().any(|step| makes(step, column)) {
            let time =
                EventTime { id: self.new_id(), column, delay: watermark.delay, idle_after: watermark.idle_after };
            plan.steps.insert(place, Step::Watermark(time));
            return true;
        }
        if let PlanInput::Union(ids, inputs) = &mut plan.input
            && let Some(index) = ids.iter().position(|id| *id == column)
        {
            return inputs.iter_mut().all(|(input, columns)| self.insert_watermark(input, columns[index], watermark));
        }
        match plan.steps.iter_mut().find(|step| makes(step, column)) {
            Some(Step::Join(join)) => self.insert_watermark(&mut join.right, column, watermark),
            _ => false,
        }
    }
}

/// How many of the main pipeline's steps come before the first that keeps state. A limit's sort counts as part of it.
fn stateless_steps(plan: &Plan) -> usize {
    let Some(first) = plan.steps.iter().position(Step::keeps_state) else { return plan.steps.len() };
    match &plan.steps[..=first] {
        [.., Step::Sort(_), Step::Limit { .. }] => first - 1,
        _ => first,
    }
}

/// Whether a step adds this column to its rows.
fn makes(step: &Step, column: ColumnId) -> bool {
    match step {
        Step::Compute(id, _) => *id == column,
        Step::Explode(explode) => explode.element == column || explode.position == column,
        Step::Join(join) => join.right_columns.contains(&column),
        Step::Aggregate(aggregate) => aggregate.calls.iter().any(|call| call.id == column),
        Step::Window(window) => window.calls.iter().any(|call| call.id == column),
        Step::Filter(_) | Step::Watermark(_) | Step::Sort(_) | Step::Limit { .. } | Step::Project(_) => false,
    }
}
