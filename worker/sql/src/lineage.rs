//! A column's lineage: a hash of all the text that defines it, down to the columns of `source` and of tables.
//!
//! A fingerprint has the keys and aggregates as their own `SELECT` writes them. That text stays the same when a view
//! gives one of its names another meaning, and the new totals would then be added to the old. The hashes are stored in
//! ledgers, so they are made of the query's stable text, and never of what the planner makes of it.

use std::collections::{HashMap, HashSet};

use crate::analyze::Analysis;
use crate::expr::{ColumnId, Expr};
use crate::plan::{Plan, PlanInput, Step};

pub struct Lineage(HashMap<ColumnId, u64>);

pub fn hash(text: &str, parts: impl IntoIterator<Item = u64>) -> u64 {
    let hash = twox_hash::XxHash64::oneshot;
    parts.into_iter().fold(hash(0, text.as_bytes()), |sum, part| hash(sum, &part.to_le_bytes()))
}

impl Lineage {
    /// Traces a plan that is not yet optimised.
    pub fn of(analysis: &Analysis) -> Self {
        let mut lineage = Self(HashMap::new());
        lineage.trace(&analysis.relation.plan, analysis);
        lineage
    }

    /// The part of a fingerprint that hashes the columns that the optimised plan groups, aggregates and deduplicates
    /// by.
    pub fn fingerprint(&self, analysis: &Analysis) -> String {
        let aggregate = analysis.relation.plan.aggregate().map(|(_, aggregate)| aggregate);
        let option_columns = aggregate.map_or(&analysis.option_columns, |aggregate| &aggregate.option_columns);
        let mut parts = Vec::new();
        if let Some(aggregate) = aggregate {
            for id in aggregate.keys.iter().chain(aggregate.calls.iter().map(|call| &call.id)) {
                parts.push(hash(analysis.fingerprint_text.get(id).map_or("", String::as_str), [self.get(id)]));
            }
        }
        parts.sort_unstable();
        parts.extend(option_columns.dedup_keys.iter().map(|(id, _)| self.get(id)));
        format!("; over columns that views and subqueries define as {:016x}", hash("", parts))
    }

    fn get(&self, id: &ColumnId) -> u64 {
        self.0.get(id).copied().unwrap_or_default()
    }

    fn trace(&mut self, plan: &Plan, analysis: &Analysis) {
        match &plan.input {
            PlanInput::Records(columns) => {
                self.0.extend(columns.iter().map(|(id, field)| (*id, hash(field.name(), []))))
            }
            PlanInput::Table(table, columns) => {
                let name = |column: &str| format!("{table}.{column}").to_lowercase();
                self.0.extend(columns.iter().map(|(id, field)| (*id, hash(&name(field.name()), []))));
            }
            PlanInput::Values(ids, _) => self.0.extend(ids.iter().zip(0..).map(|(id, at)| (*id, hash("values", [at])))),
            PlanInput::Union(ids, inputs) => {
                for (input, _) in inputs.iter() {
                    self.trace(input, analysis);
                }
                for (index, id) in ids.iter().enumerate() {
                    let mut sides: Vec<u64> = inputs.iter().map(|(_, columns)| self.get(&columns[index])).collect();
                    sides.sort_unstable();
                    sides.dedup();
                    self.0.insert(*id, joined(sides));
                }
            }
        }
        for step in plan.steps.iter() {
            self.step(step, analysis);
        }
    }

    fn step(&mut self, step: &Step, analysis: &Analysis) {
        let definition_hash =
            |id, read: u64| analysis.definition_hashes.get(id).map_or(read, |text| hash("", [*text, read]));
        match step {
            Step::Compute(id, value) => self.0.extend([(*id, definition_hash(id, self.read_by(value)))]),
            Step::Explode(explode) => {
                let element = definition_hash(&explode.element, self.get(&explode.array));
                self.0.extend([(explode.element, element), (explode.position, hash("position", [element]))]);
            }
            Step::Join(join) => self.trace(&join.right, analysis),
            Step::Aggregate(aggregate) => {
                for call in &aggregate.calls {
                    let read = joined(call.arguments.iter().chain(&call.filter).map(|id| self.get(id)).collect());
                    self.0.insert(call.id, hash(call.name, [read]));
                }
            }
            Step::Window(window) => {
                let order = window.order_by.iter().map(|(id, _)| id);
                let shared: Vec<u64> = window.partition_by.iter().chain(order).map(|id| self.get(id)).collect();
                for call in &window.calls {
                    let own: Vec<u64> = call.function.inputs().iter().map(|id| self.get(id)).collect();
                    let read = hash("over", shared.iter().copied().chain(own));
                    self.0.insert(call.id, definition_hash(&call.id, read));
                }
            }
            Step::Filter(_) | Step::Watermark(_) | Step::Sort(_) | Step::Limit { .. } | Step::Project(_) => {}
        }
    }

    /// The columns that an expression reads, in the order in which it first names them.
    fn read_by(&self, value: &Expr) -> u64 {
        let mut seen = HashSet::new();
        let mut parts = Vec::new();
        value.walk(&mut |part| {
            if let Some(&column_hash) = part.as_column().and_then(|id| self.0.get(&id))
                && seen.insert(column_hash)
            {
                parts.push(column_hash);
            }
        });
        joined(parts)
    }
}

/// One part stands for itself, so that a cast which the planner adds changes nothing.
fn joined(parts: Vec<u64>) -> u64 {
    if let [only] = parts[..] { only } else { hash("", parts) }
}
