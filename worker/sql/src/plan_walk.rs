//! Finds the plans that are nested in a plan.

use crate::expr::{Expr, Kind};
use crate::plan::{Plan, PlanInput, Step};

impl Plan {
    /// Calls `visit` on each plan directly inside this one: the inputs of a union, the right sides of joins, and
    /// subqueries.
    pub fn each_nested<'a>(&'a self, visit: &mut impl FnMut(&'a Plan)) {
        if let PlanInput::Union(_, inputs) = &self.input {
            inputs.iter().for_each(|(input, _)| visit(input));
        }
        if let PlanInput::Values(_, rows) = &self.input {
            rows.iter().flatten().for_each(|value| each_subquery(value, visit));
        }
        for step in &self.steps {
            match step {
                Step::Compute(_, value) | Step::Filter(value) => each_subquery(value, visit),
                Step::Join(join) => {
                    visit(&join.right);
                    join.condition.iter().for_each(|condition| each_subquery(condition, visit));
                }
                _ => {}
            }
        }
    }

    /// The name of each table that it reads at any depth, once for each time that it does.
    pub fn table_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        let mut plans = vec![self];
        while let Some(plan) = plans.pop() {
            if let PlanInput::Table(name, _) = &plan.input {
                names.push(name.clone());
            }
            plan.each_nested(&mut |nested| plans.push(nested));
        }
        names
    }
}

fn each_subquery<'a>(expr: &'a Expr, visit: &mut impl FnMut(&'a Plan)) {
    let mut parts = vec![expr];
    while let Some(part) = parts.pop() {
        if let Kind::Subquery(subquery) = &part.kind {
            visit(&subquery.plan);
        }
        parts.extend(&part.arguments);
    }
}
