//! Values that take steps of their own: subqueries that become joins, calls with `OVER`, and `grouping()`.
//!
//! Where their steps go is known only once the whole `SELECT` is. Until then each is a [`Kind::Pending`] whose arguments
//! are all that it reads, so the rules of `GROUP BY` apply to it as to any other call.

use arrow::datatypes::DataType;

use super::Analyzer;
use super::decorrelate::PendingSubquery;
use super::over::PendingOver;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr, Kind};
use crate::plan::Plan;

pub enum Pending {
    Subquery(PendingSubquery),
    /// A subquery that has been joined, with its value for as long as later steps can read that.
    Joined(Option<Expr>),
    Over(PendingOver),
    /// `grouping_id()`, or else `grouping()`.
    Grouping {
        is_id: bool,
    },
}

pub fn has_pending(expr: &Expr) -> bool {
    matches!(expr.kind, Kind::Pending(_)) || expr.arguments.iter().any(has_pending)
}

impl Analyzer<'_> {
    pub(super) fn add_pending(
        &mut self,
        at: usize,
        pending: Pending,
        arguments: Vec<Expr>,
        data_type: DataType,
    ) -> PlanResult<Expr> {
        if arguments.iter().flat_map(Expr::columns).any(|id| matches!(id, ColumnId::Parameter(_))) {
            return Err(PlanErrorAt::new(at, "this cannot use a lambda's parameter; explode the array instead"));
        }
        self.pending.push((at, pending));
        Ok(Expr::new(Kind::Pending(self.pending.len() - 1), arguments, data_type))
    }

    pub(super) fn as_pending(&self, expr: &Expr) -> Option<&(usize, Pending)> {
        if let Kind::Pending(index) = expr.kind { self.pending.get(index) } else { None }
    }

    /// As [`Analyzer::materialize`], for a value that may have subqueries.
    pub(super) fn compute(&mut self, plan: &mut Plan, value: Expr) -> PlanResult<ColumnId> {
        let value = self.join_subqueries(plan, value)?;
        Ok(self.materialize(plan, value))
    }

    /// Joins the subqueries of an expression to a plan, and makes the expression read their results. Any other pending
    /// value that is still in it stands where it cannot be computed.
    pub(super) fn join_subqueries(&mut self, plan: &mut Plan, mut expr: Expr) -> PlanResult<Expr> {
        if let Some((_, Pending::Joined(Some(value)))) = self.as_pending(&expr) {
            return Ok(value.clone());
        }
        let arguments = std::mem::take(&mut expr.arguments).into_iter();
        expr.arguments = arguments.map(|argument| self.join_subqueries(plan, argument)).collect::<PlanResult<_>>()?;
        let Kind::Pending(index) = expr.kind else { return Ok(expr) };
        let subquery = self.take_subquery(index)?;
        let value = self.join_for_value(plan, subquery, expr.arguments)?.with_span(expr.span);
        self.pending[index].1 = Pending::Joined(Some(value.clone()));
        Ok(value)
    }

    pub(super) fn take_subquery(&mut self, index: usize) -> PlanResult<PendingSubquery> {
        let (at, pending) = &mut self.pending[index];
        let message = match std::mem::replace(pending, Pending::Joined(None)) {
            Pending::Subquery(subquery) => return Ok(subquery),
            Pending::Joined(_) => "this subquery's alias is used in several clauses; select it in a subquery in FROM",
            Pending::Over(_) => MISPLACED_OVER,
            Pending::Grouping { .. } => MISPLACED_GROUPING,
        };
        Err(PlanErrorAt::new(*at, message))
    }

    /// Notes that no step after this one can read the subqueries that have been joined.
    pub(super) fn forget_joined_subqueries(&mut self) {
        for (_, pending) in &mut self.pending {
            if let Pending::Joined(value) = pending {
                *value = None;
            }
        }
    }
}

pub const MISPLACED_OVER: &str = "[WINDOW_FUNCTION_NOT_ALLOWED_IN_CLAUSE] OVER can stand only in SELECT, QUALIFY and \
    ORDER BY, and not inside an aggregate or a generator; compute it in a subquery";

pub const MISPLACED_GROUPING: &str = "[UNSUPPORTED_GROUPING_EXPRESSION] grouping() and grouping_id() can stand only \
    after a GROUP BY with ROLLUP, CUBE or GROUPING SETS, and not inside an aggregate";
