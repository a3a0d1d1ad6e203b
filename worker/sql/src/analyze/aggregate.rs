//! Calls of aggregates, and the step that groups rows for them.

use lockstep_sql_types::types;

use super::Analyzer;
use super::expression::{bool_literal, common_span};
use super::scope::Scope;
use crate::aggregates::{self, AggregateFunction, BoundAggregate};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr};
use crate::plan::{Aggregate, AggregateCall, OptionColumns, Plan, Step};
use crate::syntax::ast::{self, ExprKind};

/// A call that has been found in a `SELECT`, whose arguments are not yet in the plan.
pub struct PendingAggregate {
    pub id: ColumnId,
    bound: BoundAggregate,
    key: CallKey,
}

/// The parts by which two aggregate calls are compared, so that equal calls are computed once.
#[derive(PartialEq)]
pub struct CallKey {
    pub name: &'static str,
    pub arguments: Vec<Expr>,
    pub filter: Option<Expr>,
    pub distinct: bool,
}

/// Values that a step has computed, each with the column that holds it.
pub type ComputedColumns = Vec<(Expr, ColumnId)>;

/// Makes an expression read the columns that already hold its parts.
pub fn reuse(mut expr: Expr, stored: &ComputedColumns) -> Expr {
    if let Some((_, id)) = stored.iter().find(|(value, _)| *value == expr && value.as_literal().is_none()) {
        return expr.stored_as(*id);
    }
    expr.arguments = expr.arguments.into_iter().map(|argument| reuse(argument, stored)).collect();
    expr
}

impl Analyzer<'_> {
    pub(super) fn aggregate_call(
        &mut self,
        expr: &ast::Expr,
        call: &ast::Call,
        function: &AggregateFunction,
        scope: &mut Scope,
    ) -> PlanResult<Expr> {
        let misplaced = |class: Option<&str>| {
            let class = class.map(|class| format!("[{class}] ")).unwrap_or_default();
            let rule = "can stand only in SELECT, HAVING and ORDER BY, and not inside another";
            PlanErrorAt::new(expr.at, format!("{class}the aggregate {} {rule}", call.name))
        };
        let mut found = scope.aggregates.take().ok_or_else(|| misplaced(scope.misplaced_aggregate_class))?;
        let aliases_first = std::mem::take(&mut scope.aliases_first);
        scope.misplaced_aggregate_class = Some("NESTED_AGGREGATE_FUNCTION");
        let checked = self.check_aggregate(expr.at, call, function, scope);
        scope.misplaced_aggregate_class = None;
        let result = checked.and_then(|(bound, key)| {
            let read = key.arguments.iter().chain(&key.filter).flat_map(Expr::columns).collect::<Vec<_>>();
            if read.iter().any(|id| matches!(id, ColumnId::Parameter(_)) || found.iter().any(|other| other.id == *id)) {
                return Err(misplaced(None));
            }
            // Spark takes an aggregate of outer columns alone for one of the outer query.
            if self.outer_references().iter().any(|id| read.contains(id)) {
                let cause = "an aggregate in a subquery cannot use the outer query's columns; write it as a join";
                return Err(PlanErrorAt::new(expr.at, format!("[UNSUPPORTED_SUBQUERY_EXPRESSION_CATEGORY] {cause}")));
            }
            let span = if key.name == "avg" { None } else { common_span(&bound.returns, &key.arguments) };
            let value = |id| Expr::column(id, bound.returns.clone()).with_span(span);
            if let Some(same) = found.iter().find(|other| other.key == key) {
                return Ok(value(same.id));
            }
            let id = self.new_id();
            self.fingerprint_text.insert(id, self.print(expr, scope, true));
            found.push(PendingAggregate { id, bound: bound.clone(), key });
            Ok(value(id))
        });
        scope.aggregates = Some(found);
        scope.aliases_first = aliases_first;
        result
    }

    pub(super) fn check_aggregate(
        &mut self,
        at: usize,
        call: &ast::Call,
        function: &AggregateFunction,
        scope: &mut Scope,
    ) -> PlanResult<(BoundAggregate, CallKey)> {
        // With a third argument these give an array, and share no state with the forms that give one value.
        let name = match (function.names[0], call.arguments.len()) {
            ("max_by", 3) => "top max_by",
            ("min_by", 3) => "top min_by",
            (name, _) => name,
        };
        let mut operands = match &call.arguments[..] {
            [ast::Expr { kind: ExprKind::Star { qualifier, .. }, .. }] if name == "count" && !call.distinct => {
                match qualifier.is_empty() {
                    true => vec![(None, bool_literal(true))],
                    false => {
                        return Err(PlanErrorAt::new(
                            at,
                            "count(table.*) is ambiguous; write count(*), or list the columns",
                        ));
                    }
                }
            }
            arguments => self.operands(arguments, scope)?,
        };
        if call.ignore_nulls {
            if !matches!(name, "first" | "last") {
                return Err(PlanErrorAt::new(at, format!("{} takes no IGNORE NULLS", call.name)));
            }
            operands.push((None, bool_literal(true)));
        }
        let bound = (function.bind)(&self.binder_call(&call.name, &operands))
            .map_err(|error| PlanErrorAt::from_kernel(at, error))?;
        let filter = call.filter.as_ref().map(|filter| self.condition(filter, scope)).transpose()?;
        let mut arguments: Vec<Expr> = operands.into_iter().map(|(_, value)| value).collect();
        let distinct = call.distinct || name == "collect_set";
        if distinct && !arguments.iter().all(|argument| types::is_orderable(&argument.data_type)) {
            return Err(PlanErrorAt::new(
                at,
                "[DATATYPE_MISMATCH] maps cannot be compared, so they cannot be made distinct",
            ));
        }
        if name == "approx_count_distinct" {
            arguments[0] = self.with_common_expr(at, arguments[0].clone(), |analyzer, value| {
                let parts = vec![
                    analyzer.function(at, "isnotnull", vec![value.clone()])?,
                    analyzer.function(at, "xxhash64", vec![value])?,
                ];
                analyzer.case_when(at, parts)
            })?;
        }
        for (argument, wanted) in arguments.iter_mut().zip(&bound.arguments) {
            *argument = self.cast(at, argument.clone(), wanted)?;
        }
        Ok((bound, CallKey { name, arguments, filter, distinct }))
    }

    /// Computes the keys and the arguments. Gives the aggregate, which is not yet in the plan, and where each key is.
    pub(super) fn prepare_aggregate(
        &mut self,
        at: usize,
        plan: &mut Plan,
        keys: Vec<Expr>,
        pending: Vec<PendingAggregate>,
        option_columns: OptionColumns,
    ) -> PlanResult<(Aggregate, ComputedColumns)> {
        let mut stored = ComputedColumns::new();
        for key in keys {
            if !types::is_orderable(&key.data_type) {
                return Err(PlanErrorAt::new(at, "rows cannot be grouped by a map; use sort_array(map_entries(...))"));
            }
            if !stored.iter().any(|(known, _)| *known == key) {
                stored.push((key.clone(), self.compute(plan, key)?));
            }
        }
        let mut calls = Vec::new();
        for PendingAggregate { id, bound, key } in pending {
            let filter = key.filter.map(|filter| self.compute(plan, filter)).transpose()?;
            let mut arguments = Vec::new();
            for mut argument in key.arguments.into_iter().take(bound.arguments.len()) {
                if let Some(filter) = filter {
                    // An argument must not fail on a row that the filter keeps out.
                    argument = self.case_when(at, vec![Expr::column(filter, types::BOOLEAN), argument])?;
                }
                arguments.push(self.compute(plan, argument)?);
            }
            calls.push(AggregateCall { id, name: key.name, bound, arguments, filter, distinct: key.distinct });
        }
        let location = self.location(at);
        let aggregate = Aggregate {
            keys: stored.iter().map(|(_, id)| *id).collect(),
            key_types: stored.iter().map(|(key, _)| key.data_type.clone()).collect(),
            calls,
            has_grouping_sets: false,
            option_columns,
            location,
        };
        Ok((aggregate, stored))
    }

    /// Aggregates all rows of a plan into one, with calls that the query does not have: each a function's name and its
    /// arguments. Gives their results.
    pub(super) fn add_aggregate<const N: usize>(
        &mut self,
        at: usize,
        plan: &mut Plan,
        calls: [(&'static str, Vec<Expr>); N],
    ) -> PlanResult<[Expr; N]> {
        let mut pending = Vec::new();
        for (name, arguments) in calls {
            let function = aggregates::find(name).ok_or_else(|| self.unknown_function(at, name))?;
            let operands: Vec<_> = arguments.iter().map(|argument| (None, argument.clone())).collect();
            let bound = (function.bind)(&self.binder_call(name, &operands))
                .map_err(|error| PlanErrorAt::from_kernel(at, error))?;
            let id = self.new_id();
            self.fingerprint_text.insert(id, format!("{name} of a subquery"));
            pending.push(PendingAggregate {
                id,
                bound,
                key: CallKey { name, arguments, filter: None, distinct: false },
            });
        }
        let results =
            std::array::from_fn(|index| Expr::column(pending[index].id, pending[index].bound.returns.clone()));
        let (aggregate, _) = self.prepare_aggregate(at, plan, Vec::new(), pending, OptionColumns::default())?;
        plan.steps.push(Step::Aggregate(Box::new(aggregate)));
        Ok(results)
    }
}
