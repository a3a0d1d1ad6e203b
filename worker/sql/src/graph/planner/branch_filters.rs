//! Tells apart the uses of `source` that differ only in their filters.
//!
//! A fingerprint knows each use by its place in the query, and leaves out its filters so that they can be edited. If two
//! uses give the same columns, swapping them would go unseen, and the rows of one would meet the state of the other. So
//! for those it covers the conditions on `topic`, and if these are alike too, all conditions.

use std::collections::BTreeMap;

use super::Planner;
use super::columns::Columns;
use crate::expr::Expr;
use crate::graph::topology::Branch;
use crate::lineage::hash;
use crate::plan::{Plan, PlanInput, Step};

fn conditions_of_steps(steps: &[Step]) -> Vec<Expr> {
    let mut conditions = Vec::new();
    for step in steps {
        if let Step::Filter(condition) = step {
            conditions.extend(condition.clone().conjuncts());
        }
    }
    conditions
}

fn conditions_of_plan(plan: &Plan) -> Vec<Expr> {
    let mut conditions = conditions_of_steps(&plan.steps);
    if let PlanInput::Union(_, inputs) = &plan.input {
        conditions.extend(inputs.iter().flat_map(|(input, _)| conditions_of_plan(input)));
    }
    conditions
}

fn hash_in_any_order(meanings: impl Iterator<Item = u64>) -> u64 {
    let mut meanings = Vec::from_iter(meanings);
    meanings.sort_unstable();
    hash("", meanings)
}

/// A hash of a branch's conditions on `topic`, and one of all its conditions.
fn filters(branch: &Branch, columns: &Columns) -> (u64, u64) {
    let all = [conditions_of_plan(&branch.plan), conditions_of_steps(&branch.edge.steps)].concat();
    let on_topic = all.iter().filter(|condition| condition.columns().into_iter().all(|id| columns.is_topic(id)));
    let meaning = |condition| columns.meaning_of(condition, false);
    (hash_in_any_order(on_topic.map(meaning)), hash_in_any_order(all.iter().map(meaning)))
}

impl Planner<'_> {
    pub(super) fn meanings_of_branch_filters(&self) -> Vec<u64> {
        let columns = Columns::with_sources_alike(self.analysis, self.columns.zone);
        let mut by_columns: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
        for (&branch, sent) in &self.branch_columns {
            by_columns.entry(hash_in_any_order(sent.iter().map(|&id| columns.meaning(id)))).or_default().push(branch);
        }
        let mut meanings = Vec::new();
        for alike in by_columns.values() {
            let alike = Vec::from_iter(alike.iter().map(|&index| &self.branches[index]));
            let filters = Vec::from_iter(alike.iter().map(|branch| filters(branch, &columns)));
            for (branch, &(on_topic, all)) in alike.iter().zip(&filters) {
                // The inputs of a union share their state anyway, and uses with the same filters have the same rows.
                let others = alike
                    .iter()
                    .zip(&filters)
                    .filter(|(other, (_, its_all))| other.edge.to != branch.edge.to && *its_all != all);
                let others_on_topic = Vec::from_iter(others.map(|(_, (on_topic, _))| *on_topic));
                if others_on_topic.contains(&on_topic) {
                    meanings.push(all);
                } else if !others_on_topic.is_empty() {
                    meanings.push(on_topic);
                }
            }
        }
        meanings
    }
}
