//! `GROUP BY`: its keys, its steps, and what the clauses after it can read.

use super::Analyzer;
use super::aggregate::{ComputedColumns, reuse};
use super::copy::ids_of_step;
use super::grouping_sets::GroupingSets;
use super::scope::{NamedExpr, Scope, same_name};
use super::select::{SelectItem, by_position};
use super::spelling::reuse_any_spelling;
use super::time_window::time_window_name;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::plan::{Aggregate, Plan, Step, Window};
use crate::syntax::ast;

/// A key as it is written.
pub struct GroupKey {
    pub value: Expr,
    pub fingerprint_text: String,
}

/// The group keys and aggregates, which are the only columns that the clauses after `GROUP BY` can read.
pub struct GroupingScope {
    pub keys: ComputedColumns,
    pub readable: ColumnIds,
    sets: Option<GroupingSets>,
    /// Spark's error class for reading any other column.
    error_class: &'static str,
}

impl GroupingScope {
    /// Lets the input's window, where it is no key itself, stand for the window that `GROUP BY` makes of it.
    pub fn add_window_alias(&mut self, input: Expr, window: &Expr) {
        if let Some((_, id)) = self.keys.iter().find(|(key, _)| key == window) {
            self.keys.push((input, *id));
        }
    }
}

pub fn aggregate_ids(scope: &Scope) -> ColumnIds {
    scope.aggregates.iter().flatten().map(|aggregate| aggregate.id).collect()
}

impl Analyzer<'_> {
    pub(super) fn group_keys(
        &mut self,
        group_by: &ast::GroupBy,
        items: &[SelectItem],
        scope: &mut Scope,
    ) -> PlanResult<Vec<GroupKey>> {
        let aggregates = aggregate_ids(scope);
        let is_plain = |value: &Expr| value.columns().is_disjoint(&aggregates);
        let as_key =
            |item: &SelectItem| GroupKey { value: item.value.clone(), fingerprint_text: item.fingerprint_text.clone() };
        if group_by.all {
            return Ok(items
                .iter()
                .filter(|item| is_plain(&item.value) && !self.has_over(&item.value))
                .map(as_key)
                .collect());
        }
        let found = scope.aggregates.take();
        scope.misplaced_aggregate_class = Some("GROUP_BY_AGGREGATE");
        let mut keys = Vec::new();
        for parsed in &group_by.keys {
            let by_position = by_position("GROUP_BY_POS_OUT_OF_RANGE", parsed, items)?;
            let key = match by_position {
                Some(item) => as_key(item),
                None => {
                    let value = self.expression(parsed, scope)?;
                    match items.iter().find(|item| item.value == value && time_window_name(parsed).is_none()) {
                        Some(item) => as_key(item),
                        None => GroupKey { value, fingerprint_text: self.print(parsed, scope, true) },
                    }
                }
            };
            if !is_plain(&key.value) {
                let class = if by_position.is_some() { "GROUP_BY_POS_AGGREGATE" } else { "GROUP_BY_AGGREGATE" };
                return Err(PlanErrorAt::new(parsed.at, format!("[{class}] rows cannot be grouped by an aggregate")));
            }
            keys.push(key);
        }
        scope.aggregates = found;
        scope.misplaced_aggregate_class = None;
        Ok(keys)
    }

    /// A condition on groups. A name that is both a column and an alias means the column only where that reading is a
    /// valid one.
    pub(super) fn having(&mut self, having: &ast::Expr, keys: &[GroupKey], scope: &mut Scope) -> PlanResult<Expr> {
        let grouped: ColumnIds = keys.iter().flat_map(|key| key.value.columns()).collect();
        let is_grouped = |column: &NamedExpr| column.value.as_column().is_some_and(|id| grouped.contains(&id));
        let aliases = scope.aliases.clone();
        let columns = &scope.columns;
        scope
            .aliases
            .retain(|alias| !columns.iter().any(|column| same_name(&column.name, &alias.name) && is_grouped(column)));
        scope.aliases_first = true;
        let placeholders: ComputedColumns = keys.iter().map(|key| (key.value.clone(), ColumnId::Origin)).collect();
        let hides_aliases = aliases.len() != scope.aliases.len();
        let result = self.condition(having, scope);
        scope.aliases = aliases;
        match result {
            Ok(condition) if reuse(condition.clone(), &placeholders).columns().is_disjoint(&grouped) => Ok(condition),
            result if !hides_aliases => result,
            _ => self.condition(having, scope),
        }
    }

    /// Groups a plan's rows. `window_position` tells the copies apart that `window()` has made of a row.
    pub(super) fn group(
        &mut self,
        select: &ast::Select,
        plan: &mut Plan,
        keys: &[GroupKey],
        window_position: Option<ColumnId>,
        scope: &mut Scope,
    ) -> PlanResult<GroupingScope> {
        let at = select.at;
        let mut readable = aggregate_ids(scope);
        let mut option_columns = self.resolve_option_columns(at, plan, &scope.columns)?;
        if !option_columns.dedup_keys.is_empty() {
            option_columns.window_position = window_position;
        }
        let session = scope.session.take().map(|session| self.prepare_session(plan, session)).transpose()?;
        let values = keys.iter().map(|key| key.value.clone()).collect();
        let calls = scope.aggregates.take().unwrap_or_default();
        let first_step = plan.steps.len();
        let (mut aggregate, mut stored) = self.prepare_aggregate(at, plan, values, calls, option_columns)?;
        for (value, id) in &stored {
            if let Some(key) = keys.iter().find(|key| key.value == *value) {
                self.fingerprint_text.insert(*id, key.fingerprint_text.clone());
            }
        }
        let sets = match &select.group_by.sets {
            Some(sets) => Some(self.add_grouping_sets(at, plan, keys, sets, &mut aggregate, &mut stored)?),
            None => None,
        };
        if let Some(session) = session {
            add_sessions(plan, first_step, session, &aggregate)?;
        }
        readable.extend(&aggregate.keys);
        plan.steps.push(Step::Aggregate(Box::new(aggregate)));
        self.forget_joined_subqueries();
        let error_class = if !keys.is_empty() || sets.is_some() {
            "MISSING_AGGREGATION"
        } else if select.group_by.all {
            "UNRESOLVED_ALL_IN_GROUP_BY"
        } else {
            "MISSING_GROUP_BY"
        };
        Ok(GroupingScope { keys: stored, readable, sets, error_class })
    }

    /// Makes an expression read the keys and aggregates, if the rows are grouped.
    pub(super) fn after_grouping(
        &mut self,
        at: usize,
        mut expr: Expr,
        grouped: Option<&GroupingScope>,
        scope: &Scope,
    ) -> PlanResult<Expr> {
        let Some(grouped) = grouped else { return Ok(expr) };
        if let Some(sets) = &grouped.sets {
            // A constant key is null in the sets that leave it out, like any other.
            if let Some((_, id)) = grouped.keys.iter().find(|(key, _)| *key == expr) {
                return Ok(expr.stored_as(*id));
            }
            expr = self.resolve_grouping_calls(expr, sets)?;
        }
        let mut readable = self.outer_references();
        readable.extend(&grouped.readable);
        // The spelling as it is comes first, since the columns that a query reads are part of its fingerprint.
        let exact = reuse(expr.clone(), &grouped.keys);
        if exact.columns().is_subset(&readable) {
            return Ok(exact);
        }
        let expr = reuse_any_spelling(expr, &grouped.keys);
        let Some(ungrouped) = expr.columns().difference(&readable).next().copied() else { return Ok(expr) };
        let column = scope.columns.iter().find(|column| column.value.as_column() == Some(ungrouped));
        let name = column.map_or("window", |column| &column.name);
        Err(PlanErrorAt::new(
            at,
            format!("[{}] `{name}` is neither in GROUP BY nor inside an aggregate", grouped.error_class),
        ))
    }
}

/// Adds the step that finds sessions, among the rows that agree in the aggregate's other keys. The steps from
/// `first_step` on compute the aggregate's inputs.
fn add_sessions(plan: &mut Plan, first_step: usize, mut window: Window, aggregate: &Aggregate) -> PlanResult<()> {
    let session = window.calls[0].id;
    let is_read_early = plan.steps[first_step..].iter_mut().any(|step| ids_of_step(step).contains(&session));
    if is_read_early || !aggregate.keys.contains(&session) || aggregate.arguments().any(|id| id == session) {
        return Err(window.location.with_message(SESSION_IS_A_KEY));
    }
    window.partition_by = aggregate.keys.iter().copied().filter(|key| *key != session).collect();
    plan.steps.push(Step::Window(Box::new(window)));
    Ok(())
}

pub const SESSION_IS_A_KEY: &str = "a session is known only once its rows are grouped, so session_window() must be a \
    whole key of GROUP BY, in every grouping set, and no other key or aggregate can read it";
