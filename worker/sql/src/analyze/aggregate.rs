//! Calls of aggregates, and the step that groups rows for them.

use lockstep_sql_types::types;

use super::Analyzer;
use super::expression::{common_span, flag};
use super::scope::Scope;
use crate::aggregates::{AggregateFunction, Reducer};
use crate::error::{Fault, Planned};
use crate::expr::{ColumnId, Expr};
use crate::plan::{Aggregate, AggregateCall, Plan, Step, Watched};
use crate::syntax::ast::{self, ExprKind};

/// A call that has been found in a `SELECT`, whose arguments are not yet in the plan.
pub struct PendingAggregate {
    pub id: ColumnId,
    reducer: Reducer,
    key: CallKey,
}

/// What makes two calls the same.
#[derive(PartialEq)]
struct CallKey {
    name: &'static str,
    arguments: Vec<Expr>,
    filter: Option<Expr>,
    distinct: bool,
}

/// Values that a step has computed, each with the column that holds it.
pub type Stored = Vec<(Expr, ColumnId)>;

/// Makes an expression read the columns that already hold its parts.
pub fn reuse(mut expr: Expr, stored: &Stored) -> Expr {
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
    ) -> Planned<Expr> {
        let misplaced = |class: Option<&str>| {
            let class = class.map(|class| format!("[{class}] ")).unwrap_or_default();
            let rule = "can stand only in SELECT, HAVING and ORDER BY, and not inside another";
            Fault::new(expr.at, format!("{class}the aggregate {} {rule}", call.name))
        };
        let mut found = scope.aggregates.take().ok_or_else(|| misplaced(scope.misplaced_aggregate_class))?;
        let aliases_first = std::mem::take(&mut scope.aliases_first);
        scope.misplaced_aggregate_class = Some("NESTED_AGGREGATE_FUNCTION");
        let checked = self.check_aggregate(expr.at, call, function, scope);
        scope.misplaced_aggregate_class = None;
        let result = checked.and_then(|(reducer, key)| {
            let read = key.arguments.iter().chain(&key.filter).flat_map(Expr::columns).collect::<Vec<_>>();
            if read.iter().any(|id| matches!(id, ColumnId::Parameter(_)) || found.iter().any(|other| other.id == *id)) {
                return Err(misplaced(None));
            }
            let span = if key.name == "avg" { None } else { common_span(&reducer.returns, &key.arguments) };
            let value = |id| Expr::column(id, reducer.returns.clone()).with_span(span);
            if let Some(same) = found.iter().find(|other| other.key == key) {
                return Ok(value(same.id));
            }
            let id = self.new_id();
            self.written.insert(id, self.print(expr, scope, true));
            found.push(PendingAggregate { id, reducer: reducer.clone(), key });
            Ok(value(id))
        });
        scope.aggregates = Some(found);
        scope.aliases_first = aliases_first;
        result
    }

    fn check_aggregate(
        &mut self,
        at: usize,
        call: &ast::Call,
        function: &AggregateFunction,
        scope: &mut Scope,
    ) -> Planned<(Reducer, CallKey)> {
        // With a third argument these give an array, and share no state with the forms that give one value.
        let name = match (function.names[0], call.arguments.len()) {
            ("max_by", 3) => "top max_by",
            ("min_by", 3) => "top min_by",
            (name, _) => name,
        };
        let mut operands = match &call.arguments[..] {
            [ast::Expr { kind: ExprKind::Star { qualifier, .. }, .. }] if name == "count" && !call.distinct => {
                match qualifier.is_empty() {
                    true => vec![(None, flag(true))],
                    false => {
                        return Err(Fault::new(at, "count(table.*) is ambiguous; write count(*), or list the columns"));
                    }
                }
            }
            arguments => self.operands(arguments, scope)?,
        };
        if call.ignore_nulls {
            if !matches!(name, "first" | "last") {
                return Err(Fault::new(at, format!("{} takes no IGNORE NULLS", call.name)));
            }
            operands.push((None, flag(true)));
        }
        let reducer =
            (function.bind)(&self.describe(&call.name, &operands)).map_err(|error| Fault::from_kernel(at, error))?;
        let filter = call.filter.as_ref().map(|filter| self.condition(filter, scope)).transpose()?;
        let mut arguments: Vec<Expr> = operands.into_iter().map(|(_, value)| value).collect();
        let distinct = call.distinct || name == "collect_set";
        if distinct && !arguments.iter().all(|argument| types::is_orderable(&argument.data_type)) {
            return Err(Fault::new(at, "[DATATYPE_MISMATCH] maps cannot be compared, so they cannot be made distinct"));
        }
        if name == "approx_count_distinct" {
            arguments[0] = self.with_subject(at, arguments[0].clone(), |analyzer, value| {
                let parts = vec![
                    analyzer.function(at, "isnotnull", vec![value.clone()])?,
                    analyzer.function(at, "xxhash64", vec![value])?,
                ];
                analyzer.choose(at, parts)
            })?;
        }
        for (argument, wanted) in arguments.iter_mut().zip(&reducer.arguments) {
            *argument = self.cast(at, argument.clone(), wanted)?;
        }
        Ok((reducer, CallKey { name, arguments, filter, distinct }))
    }

    /// Groups a plan's rows, and returns where the keys are afterwards.
    pub(super) fn group(
        &mut self,
        at: usize,
        plan: &mut Plan,
        keys: Vec<Expr>,
        pending: Vec<PendingAggregate>,
        watched: Watched,
    ) -> Planned<Stored> {
        let mut stored = Stored::new();
        for key in keys {
            if !types::is_orderable(&key.data_type) {
                return Err(Fault::new(at, "rows cannot be grouped by a map; use sort_array(map_entries(...))"));
            }
            if !stored.iter().any(|(known, _)| *known == key) {
                stored.push((key.clone(), self.store(plan, key)));
            }
        }
        let mut calls = Vec::new();
        for PendingAggregate { id, reducer, key } in pending {
            let filter = key.filter.map(|filter| self.store(plan, filter));
            let mut arguments = Vec::new();
            for mut argument in key.arguments.into_iter().take(reducer.arguments.len()) {
                if let Some(filter) = filter {
                    // An argument must not fail on a row that the filter keeps out.
                    argument = self.choose(at, vec![Expr::column(filter, types::BOOLEAN), argument])?;
                }
                arguments.push(self.store(plan, argument));
            }
            calls.push(AggregateCall { id, name: key.name, reducer, arguments, filter, distinct: key.distinct });
        }
        let place = Fault::new(at, "").within(self.text.sql, self.text.view);
        plan.steps.push(Step::Aggregate(Box::new(Aggregate {
            keys: stored.iter().map(|(_, id)| *id).collect(),
            key_types: stored.iter().map(|(key, _)| key.data_type.clone()).collect(),
            calls,
            watched,
            place,
        })));
        Ok(stored)
    }
}
