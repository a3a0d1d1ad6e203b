//! Subqueries in expressions: `EXISTS`, `IN` and those that stand for a value.
//!
//! One that has the same result for every row, and does not read the stream, is computed once. Any other becomes a
//! join: see `decorrelate`.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::conditional::comparable;
use super::decorrelate::PendingSubquery;
use super::expression::bool_literal;
use super::pending::Pending;
use super::scope::Scope;
use super::{Analyzer, Relation};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr, Kind, Subquery};
use crate::operators::comparison::membership;
use crate::plan::{Plan, Step};
use crate::syntax::ast;

/// The query around a subquery.
pub struct OuterQuery {
    scope: Scope,
    /// How many `WITH` queries were in scope before the subquery. Those cannot see the outer query.
    pub named_queries: usize,
    references: References,
}

/// The values of the outer query that a subquery reads, each with the id that it has in the subquery's plan.
type References = Vec<(Expr, ColumnId)>;

impl Analyzer<'_> {
    /// The value of a name that only the outer query has.
    pub(super) fn outer_reference(&mut self, at: usize, parts: &[String]) -> PlanResult<Option<Expr>> {
        let Some(mut outer) = self.text.outer.take() else { return Ok(None) };
        let value = match outer.scope.find(at, parts) {
            Ok(Some(_)) => self.name(at, parts, &outer.scope).map(Some),
            other => other.map(|_| None),
        };
        let reference = value.map(|value| Some(self.refer(value?, &mut outer.references)));
        self.text.outer = Some(outer);
        reference
    }

    fn refer(&mut self, value: Expr, references: &mut References) -> Expr {
        if value.data_type.is_null() {
            return Expr::null(&value.data_type);
        }
        if let Some((_, id)) = references.iter().find(|(known, _)| *known == value) {
            return value.stored_as(*id);
        }
        let id = self.new_id();
        references.push((value.clone(), id));
        value.stored_as(id)
    }

    /// The ids under which the current subquery has read the outer query so far.
    pub(super) fn outer_references(&self) -> ColumnIds {
        self.text.outer.iter().flat_map(|outer| &outer.references).map(|(_, id)| *id).collect()
    }

    fn subquery(&mut self, at: usize, query: &ast::Query, scope: &Scope) -> PlanResult<(Relation, References)> {
        self.count_relation(at)?;
        let visible = Scope {
            aliases: scope.aliases.clone(),
            aliases_first: scope.aliases_first,
            ..Scope::new(scope.columns.clone())
        };
        let outer = OuterQuery { scope: visible, named_queries: self.text.named_queries.len(), references: Vec::new() };
        let enclosing = self.text.outer.replace(outer);
        let relation = self.query(query);
        let outer = std::mem::replace(&mut self.text.outer, enclosing);
        let relation = relation?;
        self.require_state(&relation.plan, at, "a subquery over `source` inside an expression")?;
        Ok((relation, outer.map(|outer| outer.references).unwrap_or_default()))
    }

    fn is_computed_once(&self, plan: &Plan, references: &References) -> bool {
        references.is_empty() && !self.is_streaming(plan)
    }

    fn computed_once(&mut self, mut plan: Plan, value: Expr, as_array: bool) -> Expr {
        let data_type = if as_array { types::array(value.data_type.clone()) } else { value.data_type.clone() };
        let column = self.materialize(&mut plan, value);
        Expr::new(Kind::Subquery(Subquery { plan: Box::new(plan), column, as_array }), Vec::new(), data_type)
    }

    /// A subquery that will be joined, for the value in its only row, or without one for whether it has a row.
    fn joined(
        &mut self,
        at: usize,
        plan: Plan,
        value: Option<Expr>,
        references: References,
        scope: &Scope,
    ) -> PlanResult<Expr> {
        if !scope.allows_joins {
            let message = "[UNSUPPORTED_SUBQUERY_EXPRESSION_CATEGORY] this subquery runs as a join, so it can stand only \
                           in the clauses of a SELECT and in the ON of an inner join; move it to a subquery in FROM";
            return Err(PlanErrorAt::new(at, message));
        }
        let (data_type, span) = value.as_ref().map_or((types::BOOLEAN, None), |it| (it.data_type.clone(), it.span));
        let (arguments, references) = references.into_iter().unzip();
        let subquery = PendingSubquery { at, plan, value, references };
        Ok(self.add_pending(at, Pending::Subquery(subquery), arguments, data_type)?.with_span(span))
    }

    pub(super) fn scalar_subquery(&mut self, at: usize, query: &ast::Query, scope: &Scope) -> PlanResult<Expr> {
        let (Relation { plan, columns }, references) = self.subquery(at, query, scope)?;
        let [column] = &columns[..] else {
            let cause = format!("this subquery must have one column, but has {}", columns.len());
            return Err(PlanErrorAt::new(at, format!("[INVALID_SUBQUERY_EXPRESSION] {cause}")));
        };
        let value = column.value.clone();
        if self.is_computed_once(&plan, &references) {
            return Ok(self.computed_once(plan, value, false).with_span(column.value.span));
        }
        self.joined(at, plan, Some(value), references, scope)
    }

    pub(super) fn exists_subquery(&mut self, at: usize, query: &ast::Query, scope: &Scope) -> PlanResult<Expr> {
        let (Relation { mut plan, .. }, references) = self.subquery(at, query, scope)?;
        if self.is_computed_once(&plan, &references) {
            plan.steps.push(Step::Limit { skip: 0, count: 1, location: self.location(at) });
            let found = self.computed_once(plan, bool_literal(true), false);
            return self.function(at, "isnotnull", vec![found]);
        }
        plan.steps.pop_if(|step| matches!(step, Step::Limit { skip: 0, count: 1.., .. }));
        self.joined(at, plan, None, references, scope)
    }

    /// Spark runs this as a join, so where the standard's answer is unknown, both `IN` and `NOT IN` are false.
    pub(super) fn in_subquery(
        &mut self,
        at: usize,
        value: Expr,
        query: &ast::Query,
        negated: bool,
        scope: &Scope,
    ) -> PlanResult<Expr> {
        let (Relation { mut plan, columns }, mut references) = self.subquery(at, query, scope)?;
        let values = self.in_values(at, value, columns.len())?;
        let mut pairs = Vec::new();
        for (value, column) in values.into_iter().zip(columns) {
            let common = comparable(at, &value.data_type, &column.value)?;
            pairs.push((self.cast(at, value, &common)?, self.cast(at, column.value, &common)?));
        }
        if let [(value, member)] = &pairs[..]
            && self.is_computed_once(&plan, &references)
        {
            let members = self.computed_once(plan, member.clone(), true);
            let found = self.apply(at, "in", membership(&member.data_type), vec![value.clone(), members])?;
            return self.function(at, "<=>", vec![found, bool_literal(!negated)]);
        }
        plan.steps.pop_if(|step| matches!(step, Step::Sort(_)));
        // A null on either side makes NOT IN false. Testing for that apart leaves a plain equality as the join's key.
        let mut no_nulls = None;
        if let [(value, member)] = &pairs[..]
            && negated
            && references.is_empty()
        {
            no_nulls = Some(self.has_no_nulls(at, value, &plan, member, scope)?);
        }
        for (value, member) in pairs {
            let value = self.refer(value, &mut references);
            let mut test = self.function(at, "=", vec![value, member])?;
            if negated && no_nulls.is_none() {
                test = self.coalesce(at, vec![test, bool_literal(true)])?;
            }
            plan.steps.push(Step::Filter(test));
        }
        let found = self.joined(at, plan, None, references, scope)?;
        if !negated {
            return Ok(found);
        }
        let not_found = self.function(at, "not", vec![found])?;
        match no_nulls {
            Some(no_nulls) => self.logic(at, Kind::And, vec![not_found, no_nulls]),
            None => Ok(not_found),
        }
    }

    /// The values before `IN`, one for each column of the subquery.
    fn in_values(&mut self, at: usize, value: Expr, columns: usize) -> PlanResult<Vec<Expr>> {
        let values = match &value.data_type {
            DataType::Struct(_) if columns > 1 && value.call_name() == Some("struct") => value.arguments,
            DataType::Struct(_) if columns > 1 => {
                self.fields(at, &value)?.into_iter().map(|field| field.value).collect()
            }
            _ => vec![value],
        };
        if values.len() != columns {
            let cause = format!("the subquery has {columns} columns, and IN has {} before it", values.len());
            return Err(PlanErrorAt::new(at, format!("[DATATYPE_MISMATCH] {cause}")));
        }
        Ok(values)
    }

    /// Whether an uncorrelated subquery is empty, or else neither the value nor any member is null.
    fn has_no_nulls(&mut self, at: usize, value: &Expr, plan: &Plan, member: &Expr, scope: &Scope) -> PlanResult<Expr> {
        let mut plan = plan.clone();
        let is_null = self.function(at, "isnull", vec![member.clone()])?;
        let [any_null] = self.add_aggregate(at, &mut plan, [("max", vec![is_null])])?;
        let (plan, renamed) = self.copy_plan(at, &plan)?;
        let any_null = any_null.as_column().and_then(|id| renamed.get(&id)).map(|id| any_null.stored_as(*id));
        // This is null if the subquery has no rows.
        let any_null = self.joined(at, plan, any_null, Vec::new(), scope)?;
        let is_empty = self.function(at, "isnull", vec![any_null.clone()])?;
        let neither =
            vec![self.function(at, "not", vec![any_null])?, self.function(at, "isnotnull", vec![value.clone()])?];
        let neither = self.logic(at, Kind::And, neither)?;
        self.logic(at, Kind::Or, vec![is_empty, neither])
    }
}
