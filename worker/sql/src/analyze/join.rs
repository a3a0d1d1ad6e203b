//! Joins, and which side each part of a condition belongs to.

use super::pending::has_pending;
use super::scope::{NamedExpr, Scope, same_name};
use super::{Analyzer, Relation};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnIds, Expr, Kind};
use crate::plan::{Join, JoinKey, Plan, Step};
use crate::syntax::ast::{self, Criteria, JoinKind};

fn ids(columns: &[NamedExpr]) -> ColumnIds {
    columns.iter().filter_map(|column| column.value.as_column()).collect()
}

impl Analyzer<'_> {
    pub(super) fn join(&mut self, at: usize, join: &ast::Join) -> PlanResult<Relation> {
        let mut left = self.relation(&join.left)?;
        let mut right = self.relation(&join.right)?;
        let mut conditions = Vec::new();
        let mut shared = Vec::new();
        let visible = |side: &Relation| {
            side.columns.iter().filter(|column| !column.hidden).map(|column| column.name.clone()).collect::<Vec<_>>()
        };
        let using = match &join.criteria {
            Criteria::On(condition) => {
                let mut scope = Scope::new([&left.columns[..], &right.columns].concat());
                scope.allows_joins = join.kind == JoinKind::Inner;
                conditions = self.condition(condition, &mut scope)?.conjuncts();
                Vec::new()
            }
            Criteria::Using(names) => names.clone(),
            Criteria::Natural => visible(&left)
                .into_iter()
                .filter(|name| visible(&right).iter().any(|other| same_name(name, other)))
                .collect(),
            Criteria::Every => Vec::new(),
        };
        for name in using {
            let first = self.hide_using_column(at, &mut left, &name)?;
            let second = self.hide_using_column(at, &mut right, &name)?;
            conditions.push(self.function(at, "=", vec![first.value.clone(), second.value.clone()])?);
            shared.push(match join.kind {
                JoinKind::Full => NamedExpr::new(first.name, self.coalesce(at, vec![first.value, second.value])?),
                JoinKind::Right => NamedExpr::new(second.name, second.value),
                _ => NamedExpr::new(first.name, first.value),
            });
        }
        let mut columns = left.columns.clone();
        if !matches!(join.kind, JoinKind::Semi | JoinKind::Anti) {
            columns.extend(right.columns.iter().cloned());
        }
        let swaps = join.kind == JoinKind::Right
            || join.kind == JoinKind::Inner && !left.plan.reads_records() && right.plan.reads_records();
        let (mut plan, other) = if swaps { (right.plan, left) } else { (left.plan, right) };
        let kind = if join.kind == JoinKind::Right { JoinKind::Left } else { join.kind };
        match (self.is_streaming(&plan), self.is_streaming(&other.plan)) {
            (true, true) => self.require_state(&plan, at, "a join of two streams")?,
            (true, false) if kind != JoinKind::Full => {}
            (false, false) => {}
            _ => {
                return Err(PlanErrorAt::new(
                    at,
                    "a join that keeps the static rows without a match cannot run on a stream, since only a record can \
                     bring a row about; write an inner join, or put the stream on the left of a LEFT, SEMI or ANTI JOIN",
                ));
            }
        }
        let (with_subqueries, conditions) = conditions.into_iter().partition(has_pending);
        self.add_join(at, &mut plan, kind, (other.plan, ids(&other.columns)), conditions)?;
        self.filter(at, &mut plan, with_subqueries)?;
        for column in &mut shared {
            column.value = column.value.stored_as(self.materialize(&mut plan, column.value.clone()));
        }
        shared.append(&mut columns);
        Ok(Relation { plan, columns: shared })
    }

    /// Finds one side of a `USING` column, and leaves it out of `*`.
    fn hide_using_column(&mut self, at: usize, side: &mut Relation, name: &str) -> PlanResult<NamedExpr> {
        let value = self.name(at, &[name.to_owned()], &Scope::new(side.columns.clone()))?;
        let column = side
            .columns
            .iter_mut()
            .find(|column| !column.hidden && column.value == value && same_name(&column.name, name));
        let column = column.ok_or_else(|| PlanErrorAt::new(at, format!("`{name}` is not a column of both sides")))?;
        column.hidden = true;
        Ok(column.clone())
    }

    pub(super) fn add_join(
        &mut self,
        at: usize,
        plan: &mut Plan,
        kind: JoinKind,
        right: (Plan, ColumnIds),
        conditions: Vec<Expr>,
    ) -> PlanResult<()> {
        let join = Join {
            id: self.new_id(),
            kind,
            right: right.0,
            right_columns: right.1,
            keys: Vec::new(),
            condition: None,
            location: self.location(at),
        };
        self.push_down_join_conditions(at, plan, Box::new(join), conditions)
    }

    /// Filters a plan. Conditions with subqueries come after the plain ones, and last come those that read the columns
    /// of an outer query, which must stay steps of their own to be found again.
    pub(super) fn filter(&mut self, at: usize, plan: &mut Plan, conditions: Vec<Expr>) -> PlanResult<()> {
        let outer = self.outer_references();
        let (own, correlated): (Vec<_>, Vec<_>) =
            conditions.into_iter().partition(|it| it.columns().is_disjoint(&outer));
        let (with_subqueries, plain): (Vec<_>, Vec<_>) = own.into_iter().partition(has_pending);
        self.add_filters(at, plan, plain)?;
        for condition in with_subqueries {
            self.filter_by_subquery(at, plan, condition)?;
        }
        for condition in correlated {
            let condition = self.join_subqueries(plan, condition)?;
            plan.steps.push(Step::Filter(condition));
        }
        Ok(())
    }

    /// After an inner join, the conditions become the join's, so that `FROM a, b WHERE ...` has keys.
    pub(super) fn add_filters(&mut self, at: usize, plan: &mut Plan, conditions: Vec<Expr>) -> PlanResult<()> {
        match plan
            .steps
            .pop_if(|step| !conditions.is_empty() && matches!(step, Step::Join(join) if join.kind == JoinKind::Inner))
        {
            Some(Step::Join(join)) => {
                self.nested(at, |analyzer| analyzer.push_down_join_conditions(at, plan, join, conditions))
            }
            _ => {
                plan.steps.extend(conditions.into_iter().map(Step::Filter));
                Ok(())
            }
        }
    }

    /// Adds a join to a plan, with each condition applied as early as the kind of join allows.
    fn push_down_join_conditions(
        &mut self,
        at: usize,
        plan: &mut Plan,
        mut join: Box<Join>,
        conditions: Vec<Expr>,
    ) -> PlanResult<()> {
        let mut on_left = Vec::new();
        let mut equalities = Vec::new();
        let mut remaining: Vec<Expr> = join.condition.take().into_iter().flat_map(Expr::conjuncts).collect();
        let right_columns = join.right_columns.clone();
        let is_left = |expr: &Expr| expr.columns().is_disjoint(&right_columns);
        // The right side is kept from batch to batch, so nothing in it may depend on the batch.
        let is_right =
            |expr: &Expr| !is_left(expr) && expr.columns().is_subset(&right_columns) && !expr.varies_by_batch();
        for condition in conditions {
            let equality = match &condition.kind {
                Kind::Call(call) if call.name == "=" || call.name == "<=>" => Some(call.name == "<=>"),
                _ => None,
            };
            match (equality, &condition.arguments[..]) {
                _ if is_left(&condition) && matches!(join.kind, JoinKind::Inner | JoinKind::Semi) => {
                    on_left.push(condition)
                }
                _ if is_right(&condition) && join.kind != JoinKind::Full => {
                    join.right.steps.push(Step::Filter(condition))
                }
                (Some(nulls_match), [a, b]) if is_left(a) && is_right(b) => {
                    equalities.push((a.clone(), b.clone(), nulls_match))
                }
                (Some(nulls_match), [a, b]) if is_right(a) && is_left(b) => {
                    equalities.push((b.clone(), a.clone(), nulls_match))
                }
                _ => remaining.push(condition),
            }
        }
        self.add_filters(at, plan, on_left)?;
        for (left, right, nulls_match) in equalities {
            let key = JoinKey {
                left: self.materialize(plan, left),
                right: self.materialize(&mut join.right, right),
                nulls_match,
            };
            join.keys.push(key);
        }
        if !remaining.is_empty() {
            join.condition = Some(self.logic(at, Kind::And, remaining)?);
        }
        plan.steps.push(Step::Join(join));
        Ok(())
    }
}
