//! `window()` and `session_window()`, which group rows by their time.

use arrow::compute::SortOptions;
use lockstep_sql_types::types;

use super::Analyzer;
use super::aggregate::reuse;
use super::call::Operand;
use super::lambda::element_type;
use super::scope::{NamedExpr, Scope, same_name};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr};
use crate::operators::window;
use crate::plan::{Plan, Step, Window, WindowCall, WindowFunction};
use crate::syntax::ast;

/// A call of `session_window()` that is not yet in the plan.
pub struct Session {
    pub at: usize,
    pub id: ColumnId,
    time: Expr,
    /// The time plus the gap.
    end: Expr,
}

/// `window` or `session_window`, if the expression is a call of one.
pub fn time_window_name(expr: &ast::Expr) -> Option<&str> {
    expr.as_call().map(|call| &*call.name).filter(|name| matches!(*name, "window" | "session_window"))
}

impl Analyzer<'_> {
    /// Makes the column `window` or `session_window`, if a key of `GROUP BY` is such a call.
    ///
    /// Where the input has a window of that name too, the name means the input's, as in Spark, so that it can be the
    /// call's argument. That one is then returned, with the new one.
    pub(super) fn name_time_window(
        &mut self,
        keys: &[ast::Expr],
        scope: &mut Scope,
    ) -> PlanResult<Option<(Expr, Expr)>> {
        let Some((key, name)) = keys.iter().find_map(|key| Some((key, time_window_name(key)?))) else {
            return Ok(None);
        };
        let window = self.expression(key, scope)?;
        let mut namesakes = scope.columns.iter().filter(|column| same_name(&column.name, name));
        if let (Some(only), None) = (namesakes.next(), namesakes.next())
            && only.value.data_type == window.data_type
        {
            return Ok(Some((only.value.clone(), window)));
        }
        for column in scope.columns.iter_mut().filter(|column| same_name(&column.name, name)) {
            column.hidden = true;
        }
        scope.columns.push(NamedExpr::new(name, window));
        Ok(None)
    }

    pub(super) fn window(&mut self, at: usize, arguments: &[ast::Expr], scope: &mut Scope) -> PlanResult<Expr> {
        let operands = self.time_window_operands(at, "window", arguments, scope)?;
        let bound = window::bind(&self.binder_call("window", &operands))
            .map_err(|error| PlanErrorAt::from_kernel(at, error))?;
        let windows = self.apply(at, "window", bound, operands.into_iter().map(|(_, value)| value).collect())?;
        let (known, id) = scope.window.get_or_insert_with(|| (windows.clone(), self.new_id()));
        if *known != windows || scope.session.is_some() {
            return Err(second_window(at));
        }
        self.windows.insert(*id);
        self.column_names.insert(*id, "window".to_owned());
        Ok(Expr::column(*id, element_type(at, "window", &windows)?))
    }

    pub(super) fn session_window(&mut self, at: usize, arguments: &[ast::Expr], scope: &mut Scope) -> PlanResult<Expr> {
        let operands = self.time_window_operands(at, "session_window", arguments, scope)?;
        let call = self.binder_call("session_window", &operands);
        let from_kernel = |error| PlanErrorAt::from_kernel(at, error);
        call.expect_count(2..=2).map_err(from_kernel)?;
        let time_type =
            if *call.data_type(0) == types::TIMESTAMP_NTZ { types::TIMESTAMP_NTZ } else { types::timestamp() };
        call.expect_type(0, &time_type).map_err(from_kernel)?;
        let time = self.cast(at, operands[0].1.clone(), &time_type)?;
        let arguments = vec![time.clone(), operands[1].1.clone()];
        let end = match call.data_type(1) {
            gap if types::is_interval(gap) => self.function(at, "+", arguments)?,
            &types::STRING | &types::VOID => {
                self.apply(at, "session end", window::session_end(&call).map_err(from_kernel)?, arguments)?
            }
            _ => return Err(from_kernel(call.mismatch(1, "an interval, or text such as '5 minutes'"))),
        };
        let session = scope.session.get_or_insert_with(|| Session {
            at,
            id: self.new_id(),
            time: time.clone(),
            end: end.clone(),
        });
        if session.end != end || scope.window.is_some() {
            return Err(second_window(at));
        }
        self.windows.insert(session.id);
        self.column_names.insert(session.id, "session_window".to_owned());
        Ok(Expr::column(session.id, window::window_type(&time_type)))
    }

    /// The arguments of either call. A window in place of the time stands for its `window_time`.
    fn time_window_operands(
        &mut self,
        at: usize,
        name: &str,
        arguments: &[ast::Expr],
        scope: &mut Scope,
    ) -> PlanResult<Vec<Operand>> {
        if !scope.allows_window || !scope.parameters.is_empty() {
            return Err(PlanErrorAt::new(at, format!("{name}() can stand only in SELECT and GROUP BY")));
        }
        let aggregates = scope.aggregates.take();
        let operands = self.operands(arguments, scope);
        scope.aggregates = aggregates;
        let mut operands = operands?;
        let own = scope.window.as_ref().map(|(_, id)| *id).or(scope.session.as_ref().map(|session| session.id));
        if own.is_some_and(|own| operands.iter().any(|(_, value)| value.columns().contains(&own))) {
            return Err(second_window(at));
        }
        if let Some(time) = operands.first_mut()
            && let Ok(bound) = window::time(&self.binder_call("window_time", std::slice::from_ref(time)))
        {
            time.1 = self.apply(at, "window_time", bound, vec![time.1.clone()])?;
        }
        Ok(operands)
    }

    /// Drops the rows that are in no session: those with no time, or a gap that is not positive. Gives the step that
    /// finds the sessions of the others, which still lacks its partition keys.
    pub(super) fn prepare_session(&mut self, plan: &mut Plan, session: Session) -> PlanResult<Window> {
        let Session { at, id, time, end } = session;
        self.require_state(plan, at, "session_window")?;
        let time_id = self.compute(plan, time.clone())?;
        let end_id = self.compute(plan, reuse(end, &vec![(time.clone(), time_id)]))?;
        plan.steps.push(Step::Filter(self.function(at, ">", vec![time.stored_as(end_id), time.stored_as(time_id)])?));
        let function = WindowFunction::Session { end: end_id };
        Ok(Window {
            partition_by: Vec::new(),
            order_by: vec![(time_id, SortOptions::default())],
            calls: vec![WindowCall { id, returns: window::window_type(&time.data_type), function }],
            location: self.location(at),
        })
    }
}

fn second_window(at: usize) -> PlanErrorAt {
    PlanErrorAt::new(at, "a SELECT can have only one window() or session_window(); make the other in a subquery")
}
