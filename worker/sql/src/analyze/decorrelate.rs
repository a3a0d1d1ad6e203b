//! Turns a subquery into a join with the query around it.
//!
//! The subquery's plan reads the outer query's values as columns that no step makes. The filters that read them are
//! lifted out of the plan, to be the join's condition. A filter can be lifted past an aggregate, a window or a limit only
//! if it is an equality, whose inner side then becomes one more key of that step.
//!
//! Where that is not enough, the subquery is first joined to the distinct outer values, which makes them ordinary columns
//! of its own. It is then joined back by those.

use std::collections::BTreeMap;

use arrow::array::Array;
use lockstep_sql_types::types;

use super::Analyzer;
use super::copy::{ids_of_plan, ids_of_step};
use super::expression::{bigint_literal, bool_literal};
use super::pending::Pending;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::limits::MAX_ALIAS_PARTS;
use crate::operators::at_most_one_row;
use crate::plan::{OptionColumns, Plan, Step, Window, WindowCall, WindowFunction};
use crate::syntax::ast::JoinKind;

/// A subquery that is not yet in the plan.
pub struct PendingSubquery {
    pub at: usize,
    pub plan: Plan,
    /// The column of a subquery that stands for a value. Without one, it is asked whether it has a row.
    pub value: Option<Expr>,
    /// The id in `plan` of each argument of its expression.
    pub references: Vec<ColumnId>,
}

/// The expression that takes the place of each of some columns.
type Substitutes = BTreeMap<ColumnId, Expr>;

/// A subquery's plan without the outer query's values, and the conditions on which it joins.
struct Lifted {
    plan: Plan,
    conditions: Vec<Expr>,
}

/// The operators that give null for a null operand.
const STRICT: &[&str] = &["=", "!=", "<", "<=", ">", ">=", "+", "-", "*", "/", "cast"];

impl Analyzer<'_> {
    /// Filters a plan by a condition that has subqueries: with a semi or anti join, if it is one `EXISTS` or `IN`.
    pub(super) fn filter_by_subquery(&mut self, at: usize, plan: &mut Plan, mut condition: Expr) -> PlanResult<()> {
        let is_negated = condition.call_name() == Some("not");
        let test = if is_negated { &mut condition.arguments[0] } else { &mut condition };
        if let Kind::Pending(index) = test.kind
            && let Pending::Subquery(subquery) = &mut self.pending[index].1
            && subquery.value.is_none()
            && !has_correlated_total(subquery)
        {
            let subquery = self.take_subquery(index)?;
            let at = subquery.at;
            let outer = self.outer_values(plan, &subquery, std::mem::take(&mut test.arguments))?;
            let lifted = self.decorrelate(at, plan, subquery.plan, &outer)?;
            return self.join_lifted(at, plan, if is_negated { JoinKind::Anti } else { JoinKind::Semi }, lifted);
        }
        let steps = plan.steps.len();
        let condition = self.join_subqueries(plan, condition)?;
        // An inner join can take the condition as its own, and an equality as its key.
        if let [.., Step::Join(join)] = &mut plan.steps[steps..]
            && is_null_without(&condition, &join.right_columns)
        {
            join.kind = JoinKind::Inner;
        }
        self.add_filters(at, plan, vec![condition])
    }

    /// Gives each row of a plan its subquery's result, with a left join to an aggregate of the subquery.
    pub(super) fn join_for_value(
        &mut self,
        plan: &mut Plan,
        mut subquery: PendingSubquery,
        arguments: Vec<Expr>,
    ) -> PlanResult<Expr> {
        let at = subquery.at;
        // Static rows cannot be joined to a stream's total. With no FROM, the total's one row takes the place of theirs.
        let replaces_row = self.is_streaming(&subquery.plan) && arguments.is_empty() && plan.is_one_row();
        let outer = if replaces_row { Substitutes::new() } else { self.outer_values(plan, &subquery, arguments)? };
        if final_total(&subquery.plan).is_none() {
            subquery.value = Some(self.reduce_to_one_row(at, &mut subquery.plan, subquery.value)?);
        }
        let PendingSubquery { plan: mut inner, value, .. } = subquery;
        let later = inner.steps.split_off(final_total(&inner).map_or(inner.steps.len(), |index| index + 1));

        // A row without a match has the aggregate of no rows, so the steps after the aggregate must follow the join.
        let mut substitutes = outer.clone();
        if replaces_row {
            inner.steps.append(&mut plan.steps);
            *plan = inner;
        } else {
            substitutes.extend(self.totals_of_no_rows(at, &inner)?);
            let lifted = self.decorrelate(at, plan, inner, &outer)?;
            self.join_lifted(at, plan, JoinKind::Left, lifted)?;
        }
        let mut tests = Vec::new();
        for step in later {
            match step {
                Step::Compute(id, value) => substitutes.extend([(id, self.substitute(at, value, &substitutes)?)]),
                Step::Filter(test) => tests.push(self.substitute(at, test, &substitutes)?),
                _ => {}
            }
        }
        let value = value.map(|value| self.substitute(at, value, &substitutes)).transpose()?;
        if tests.is_empty() {
            return Ok(value.unwrap_or_else(|| bool_literal(true)));
        }
        let has_row = self.logic(at, Kind::And, tests)?;
        match value {
            Some(value) => self.case_when(at, vec![has_row, value]),
            None => self.function(at, "<=>", vec![has_row, bool_literal(true)]),
        }
    }

    /// Computes the outer values that a subquery reads, and gives the column for each of its references.
    fn outer_values(
        &mut self,
        plan: &mut Plan,
        subquery: &PendingSubquery,
        values: Vec<Expr>,
    ) -> PlanResult<Substitutes> {
        if self.is_streaming(&subquery.plan) && !self.is_streaming(plan) {
            let message = "a subquery over `source` cannot run on a stream under a query of static rows, since only a \
                           record can bring a row about; select from the stream, and join the static rows to it";
            return Err(PlanErrorAt::new(subquery.at, message));
        }
        let mut outer = Substitutes::new();
        for (reference, value) in subquery.references.iter().zip(values) {
            let id = self.compute(plan, value.clone())?;
            outer.insert(*reference, value.stored_as(id));
        }
        Ok(outer)
    }

    /// Aggregates a subquery's rows, and gives its one value, or without a value whether it has a row.
    fn reduce_to_one_row(&mut self, at: usize, plan: &mut Plan, value: Option<Expr>) -> PlanResult<Expr> {
        plan.steps.pop_if(|step| matches!(step, Step::Sort(_)));
        let Some(value) = value else {
            // Unlike a count, this does not change with each further row of a stream.
            let [found] = self.add_aggregate(at, plan, [("max", vec![bool_literal(true)])])?;
            return self.function(at, "isnotnull", vec![found]);
        };
        let pick = match types::is_orderable(&value.data_type) {
            true => ("max", vec![value]),
            false => ("max_by", vec![value, bool_literal(true)]),
        };
        let [rows, value] = self.add_aggregate(at, plan, [("count", vec![bool_literal(true)]), pick])?;
        let check = at_most_one_row(&self.binder_call("a subquery", &[(None, rows.clone())]))
            .map_err(|error| PlanErrorAt::from_kernel(at, error))?;
        let is_alone = self.apply(at, "at most one row", check, vec![rows])?;
        self.case_when(at, vec![is_alone, value])
    }

    /// For each call of a plan's last step that is not null over no rows, such as `count`, its value after a left join.
    fn totals_of_no_rows(&mut self, at: usize, plan: &Plan) -> PlanResult<Substitutes> {
        let mut totals = Substitutes::new();
        let Some(Step::Aggregate(aggregate)) = plan.steps.last() else { return Ok(totals) };
        for call in &aggregate.calls {
            let empty = call.bound.of_no_rows().map_err(|error| PlanErrorAt::new(at, error.to_string()))?;
            if empty.logical_null_count() == 0 {
                let total = Expr::column(call.id, call.bound.returns.clone());
                totals.insert(call.id, self.coalesce(at, vec![total, Expr::literal(empty)])?);
            }
        }
        Ok(totals)
    }

    fn join_lifted(&mut self, at: usize, plan: &mut Plan, kind: JoinKind, mut lifted: Lifted) -> PlanResult<()> {
        let columns =
            ids_of_plan(&mut lifted.plan).into_iter().filter(|id| matches!(id, ColumnId::Numbered(_))).collect();
        self.add_join(at, plan, kind, (lifted.plan, columns), lifted.conditions)
    }

    fn decorrelate(&mut self, at: usize, outer_plan: &Plan, mut plan: Plan, outer: &Substitutes) -> PlanResult<Lifted> {
        plan.steps.pop_if(|step| matches!(step, Step::Sort(_)));
        let references: ColumnIds = outer.keys().copied().collect();
        let first = plan.steps.iter_mut().position(|step| !ids_of_step(step).is_disjoint(&references));
        let mut later = plan.steps.split_off(first.unwrap_or(plan.steps.len()));
        check_correlation(at, &mut plan, &mut later, &references)?;
        let mut lifted = Lifted { plan: plan.clone(), conditions: Vec::new() };
        if self.lift(at, &mut lifted, later.clone(), &references)? {
            let conditions = lifted.conditions.into_iter().map(|condition| self.substitute(at, condition, outer));
            return Ok(Lifted { conditions: conditions.collect::<PlanResult<_>>()?, plan: lifted.plan });
        }

        let read: ColumnIds = later.iter_mut().flat_map(ids_of_step).collect();
        let mut outer = outer.clone();
        outer.retain(|reference, _| read.contains(reference));
        let mut lifted = self.distinct_outer_values(at, outer_plan, &outer)?;
        let filters = later.iter().take_while(|step| matches!(step, Step::Filter(_))).count();
        let conditions =
            later.drain(..filters).filter_map(|step| if let Step::Filter(it) = step { Some(it) } else { None });
        self.join_lifted(at, &mut lifted.plan, JoinKind::Inner, Lifted { plan, conditions: conditions.collect() })?;
        self.lift(at, &mut lifted, later, &outer.values().filter_map(Expr::as_column).collect())?;
        Ok(lifted)
    }

    /// The distinct outer values, under the ids that the subquery has for them.
    fn distinct_outer_values(&mut self, at: usize, outer_plan: &Plan, outer: &Substitutes) -> PlanResult<Lifted> {
        self.require_state(outer_plan, at, "a subquery that is not correlated by equality alone")?;
        let (mut plan, renamed) = self.copy_plan(at, outer_plan)?;
        let mut keys = Vec::new();
        let mut conditions = Vec::new();
        for (reference, value) in outer {
            let Some((original, copy)) = value.as_column().and_then(|id| renamed.get_key_value(&id)) else {
                return Err(unsupported(at, "from two levels up"));
            };
            let name = self.column_names.get(original).cloned().unwrap_or_else(|| "the outer value".to_owned());
            self.fingerprint_text.insert(*reference, name.to_lowercase());
            self.column_names.insert(*reference, name);
            plan.steps.push(Step::Compute(*reference, value.stored_as(*copy)));
            keys.push(value.stored_as(*reference));
            conditions.push(self.function(at, "<=>", vec![value.clone(), value.stored_as(*reference)])?);
        }
        let (aggregate, _) = self.prepare_aggregate(at, &mut plan, keys, Vec::new(), OptionColumns::default())?;
        plan.steps.push(Step::Aggregate(Box::new(aggregate)));
        Ok(Lifted { plan, conditions })
    }

    /// Adds steps to a plan, but for the filters that read the `outer` columns, which go to its conditions. False if
    /// some step cannot do without those columns or conditions.
    fn lift(&mut self, at: usize, lifted: &mut Lifted, steps: Vec<Step>, outer: &ColumnIds) -> PlanResult<bool> {
        let mut correlated = outer.clone();
        let mut substitutes = Substitutes::new();
        for mut step in steps {
            if !ids_of_step(&mut step).is_disjoint(&correlated) {
                match step {
                    Step::Filter(test) => {
                        lifted.conditions.extend(self.substitute(at, test, &substitutes)?.conjuncts())
                    }
                    Step::Compute(id, value) => {
                        correlated.insert(id);
                        substitutes.insert(id, self.substitute(at, value, &substitutes)?);
                    }
                    _ => return Ok(false),
                }
            } else if matches!(step, Step::Aggregate(_) | Step::Window(_) | Step::Limit { .. }) {
                let Some(keys) = self.equality_keys(lifted, outer) else { return Ok(false) };
                self.add_step_by_keys(at, &mut lifted.plan, step, keys)?;
            } else {
                lifted.plan.steps.push(step);
            }
        }
        Ok(true)
    }

    /// Computes the inner side of each condition, and makes the condition read that column. `None` if a condition on both
    /// sides is no equality.
    fn equality_keys(&mut self, lifted: &mut Lifted, outer: &ColumnIds) -> Option<Vec<Expr>> {
        let mut keys: Vec<Expr> = Vec::new();
        for condition in lifted.conditions.iter_mut().filter(|condition| !condition.columns().is_subset(outer)) {
            if !matches!(condition.call_name(), Some("=" | "<=>")) {
                return None;
            }
            let outer_side = condition.arguments.iter().position(|side| side.columns().is_subset(outer))?;
            let key = condition.arguments.get_mut(1 - outer_side).filter(|side| side.columns().is_disjoint(outer))?;
            let id = self.materialize(&mut lifted.plan, key.clone());
            *key = key.stored_as(id);
            if !keys.contains(key) {
                keys.push(key.clone());
                self.fingerprint_text.entry(id).or_insert_with(|| format!("key {} of a subquery", keys.len()));
            }
        }
        Some(keys)
    }

    /// Adds an aggregate, a window or a limit that deals with the rows of each key apart.
    fn add_step_by_keys(&mut self, at: usize, plan: &mut Plan, mut step: Step, keys: Vec<Expr>) -> PlanResult<()> {
        let keys: Vec<_> = keys.into_iter().filter_map(|key| Some((key.as_column()?, key.data_type))).collect();
        match &mut step {
            Step::Aggregate(aggregate) => {
                for (id, data_type) in keys {
                    if !aggregate.keys.contains(&id) {
                        aggregate.keys.push(id);
                        aggregate.key_types.push(data_type);
                    }
                }
            }
            Step::Window(window) => {
                let own = window.partition_by.clone();
                window.partition_by.extend(keys.into_iter().map(|(id, _)| id).filter(|id| !own.contains(id)));
            }
            Step::Limit { skip, count, .. } if !keys.is_empty() => {
                return self.limit_each_key(at, plan, keys.into_iter().map(|(id, _)| id).collect(), *skip, *count);
            }
            _ => {}
        }
        plan.steps.push(step);
        Ok(())
    }

    fn limit_each_key(
        &mut self,
        at: usize,
        plan: &mut Plan,
        keys: Vec<ColumnId>,
        skip: usize,
        count: usize,
    ) -> PlanResult<()> {
        let mut order_by = Vec::new();
        if let Some(index) = plan.steps.iter().rposition(|step| !matches!(step, Step::Compute(..) | Step::Filter(_)))
            && let Step::Sort(sorted_by) = &mut plan.steps[index]
        {
            order_by = std::mem::take(sorted_by);
            plan.steps.remove(index);
        }
        let id = self.new_id();
        self.fingerprint_text.insert(id, "row_number() of a subquery".to_owned());
        let calls = vec![WindowCall { id, returns: types::INT, function: WindowFunction::RowNumber }];
        plan.steps.push(Step::Window(Box::new(Window {
            partition_by: keys,
            order_by,
            calls,
            location: self.location(at),
        })));
        let mut bounds = vec![("<=", skip.saturating_add(count))];
        if skip > 0 {
            bounds.push((">", skip));
        }
        for (operator, rows) in bounds {
            let rows = self.cast(at, bigint_literal(rows.min(i32::MAX as usize) as i64), &types::INT)?;
            plan.steps.push(Step::Filter(self.function(at, operator, vec![Expr::column(id, types::INT), rows])?));
        }
        Ok(())
    }

    fn substitute(&mut self, at: usize, mut expr: Expr, substitutes: &Substitutes) -> PlanResult<Expr> {
        if let Some(substitute) = expr.as_column().and_then(|id| substitutes.get(&id)) {
            let mut size = 0;
            substitute.walk(&mut |_| size += 1);
            if size > MAX_ALIAS_PARTS {
                let message =
                    format!("a column of this subquery has more than {MAX_ALIAS_PARTS} parts; write it as a join");
                return Err(PlanErrorAt::new(at, message));
            }
            self.count_expressions(at, size)?;
            return Ok(substitute.clone().with_span(expr.span));
        }
        let arguments = expr.arguments.into_iter().map(|argument| self.substitute(at, argument, substitutes));
        expr.arguments = arguments.collect::<PlanResult<_>>()?;
        Ok(expr)
    }
}

fn is_total(step: &Step) -> bool {
    matches!(step, Step::Aggregate(aggregate) if aggregate.keys.is_empty())
}

/// The place of an aggregate with no keys, if the later steps only compute with its one row or filter it.
fn final_total(plan: &Plan) -> Option<usize> {
    let keeps_row = |step: &Step| {
        matches!(step, Step::Compute(..) | Step::Filter(_) | Step::Sort(_) | Step::Limit { skip: 0, count: 1.., .. })
    };
    plan.steps.iter().rposition(|step| !keeps_row(step)).filter(|&index| is_total(&plan.steps[index]))
}

/// Whether a subquery ends in an aggregate that has a row even for the outer rows that nothing matches.
fn has_correlated_total(subquery: &mut PendingSubquery) -> bool {
    let Some(index) = final_total(&subquery.plan) else { return false };
    subquery.plan.steps[..=index].iter_mut().flat_map(ids_of_step).any(|id| subquery.references.contains(&id))
}

/// Refuses the correlations that no join here can stand for. `later` starts with the first step that has one.
fn check_correlation(at: usize, earlier: &mut Plan, later: &mut [Step], references: &ColumnIds) -> PlanResult<()> {
    if !ids_of_plan(earlier).is_disjoint(references) {
        return Err(unsupported(at, "inside a UNION or VALUES"));
    }
    if later.iter().rev().skip(1).any(is_total) {
        return Err(unsupported(at, "under an aggregate with no GROUP BY that is joined or aggregated again"));
    }
    for step in later {
        let Step::Join(join) = step else { continue };
        if join.kind == JoinKind::Full || !ids_of_plan(&mut join.right).is_disjoint(references) {
            return Err(unsupported(at, "inside a side of a join, or of INTERSECT or EXCEPT"));
        }
    }
    Ok(())
}

fn unsupported(at: usize, place: &str) -> PlanErrorAt {
    let cause = format!("a subquery cannot use the outer query's columns {place}");
    let advice = "use them in its outermost WHERE, or write it as a join";
    PlanErrorAt::new(at, format!("[UNSUPPORTED_SUBQUERY_EXPRESSION_CATEGORY] {cause}; {advice}"))
}

/// Whether an expression is sure to be null where these columns are.
fn is_null_without(expr: &Expr, columns: &ColumnIds) -> bool {
    match expr.call_name() {
        Some(name) => {
            STRICT.contains(&name) && expr.arguments.iter().any(|argument| is_null_without(argument, columns))
        }
        None => expr.as_column().is_some_and(|id| columns.contains(&id)),
    }
}
