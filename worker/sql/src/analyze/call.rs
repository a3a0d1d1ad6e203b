//! Calls of functions and operators.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type};
use lockstep_sql_types::interval::{IntervalSpan, Unit};
use lockstep_sql_types::{Argument, Call, KernelError, types};

use super::expression::common_span;
use super::over::is_window_function;
use super::scope::Scope;
use super::{Analyzer, SPECIAL_FORMS, WINDOW_FUNCTIONS};
use crate::aggregates;
use crate::error::{PlanErrorAt, PlanResult, did_you_mean, with_hint};
use crate::expr::Expr;
use crate::syntax::ast::{self, ExprKind};

const COMPARISONS: &[&str] = &["=", "!=", "<", "<=", ">", ">=", "<=>"];
const SUMS: &[&str] = &["+", "-", "try_add", "try_subtract"];
const PRODUCTS: &[&str] = &["*", "/", "%", "div", "mod", "pmod", "try_multiply", "try_divide", "try_mod"];
/// The special forms that a user's function of the same name hides, since it may be older than they are.
const YIELDING_FORMS: &[&str] = &["grouping", "grouping_id", "session_window"];

/// An argument, with its name if it is a column or a field.
pub type Operand = (Option<String>, Expr);

/// The name that an expression has without being given one.
pub fn own_name(expr: &ast::Expr) -> Option<String> {
    match &expr.kind {
        ExprKind::Name(parts) | ExprKind::Aliased(_, parts) => parts.last().cloned(),
        ExprKind::Field(_, name) => Some(name.clone()),
        ExprKind::Call(call) if call.name == "[]" => string_literal(call.arguments.get(1)?),
        _ => None,
    }
}

fn string_literal(expr: &ast::Expr) -> Option<String> {
    let ExprKind::Literal(literal) = &expr.kind else { return None };
    Some(literal.value.as_string_opt::<i32>()?.value(0).to_owned())
}

pub fn integer_literal(expr: &ast::Expr) -> Option<i64> {
    let ExprKind::Literal(literal) = &expr.kind else { return None };
    if !types::is_integral(literal.value.data_type()) {
        return None;
    }
    let value = arrow::compute::cast(&literal.value, &types::BIGINT).ok()?;
    Some(value.as_primitive::<Int64Type>().value(0))
}

impl Analyzer<'_> {
    pub(super) fn call(&mut self, expr: &ast::Expr, call: &ast::Call, scope: &mut Scope) -> PlanResult<Expr> {
        let at = expr.at;
        let name = &*call.name;
        if let Some(over) = &call.over {
            return self.over(expr, call, over, scope);
        }
        if is_window_function(name) && !self.functions.contains_key(name) {
            let message = format!("[WINDOW_FUNCTION_WITHOUT_OVER_CLAUSE] {name} needs OVER (ORDER BY ...) after it");
            return Err(PlanErrorAt::new(at, message));
        }
        if let Some(function) = aggregates::find(name) {
            return self.aggregate_call(expr, call, function, scope);
        }
        if call.distinct || call.ignore_nulls || call.filter.is_some() {
            return Err(PlanErrorAt::new(
                at,
                format!("{name} is not an aggregate, so it takes no DISTINCT, FILTER or IGNORE NULLS"),
            ));
        }
        let is_users = YIELDING_FORMS.contains(&name) && self.functions.contains_key(name);
        if !is_users && let Some(value) = self.special_form(at, call, scope)? {
            return Ok(value);
        }
        if !self.functions.contains_key(name) {
            return Err(self.unknown_function(at, name));
        }
        let mut operands = self.operands(&call.arguments, scope)?;
        if let [(_, left), (_, right)] = &mut operands[..] {
            if name == "[]"
                && holds_structs(&left.data_type)
                && let Some(field) = string_literal(&call.arguments[call.arguments.len() - 1])
            {
                return self.field(at, left.clone(), &field);
            }
            if [COMPARISONS, SUMS, PRODUCTS].iter().any(|operators| operators.contains(&name))
                && call.arguments.len() == 2
            {
                self.adjust_operand(name, &call.arguments[0], left, right)?;
                self.adjust_operand(name, &call.arguments[1], right, left)?;
            }
        }
        self.bind(at, name, operands)
    }

    /// Spark's two rules that look at more than an operand's type.
    fn adjust_operand(
        &mut self,
        operator: &str,
        parsed: &ast::Expr,
        operand: &mut Expr,
        other: &Expr,
    ) -> PlanResult<()> {
        let to = match (integer_literal(parsed), &other.data_type) {
            // Beside a decimal, an integer literal has only the digits that it needs.
            (Some(value), DataType::Decimal128(..)) if operand.data_type != types::TINYINT => {
                types::decimal(value.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1, 0)
            }
            // A date stays a date when it is moved by an interval of whole days.
            (_, DataType::Date32)
                if SUMS.contains(&operator) && operand.span == IntervalSpan::new(Unit::Day, Unit::Day) =>
            {
                types::INT
            }
            _ => return Ok(()),
        };
        *operand = self.cast(parsed.at, operand.clone(), &to)?;
        Ok(())
    }

    /// Analyzes arguments, and spreads any `*` among them.
    pub(super) fn operands(&mut self, arguments: &[ast::Expr], scope: &mut Scope) -> PlanResult<Vec<Operand>> {
        let mut operands = Vec::with_capacity(arguments.len());
        for argument in arguments {
            if let ExprKind::Star { qualifier, except } = &argument.kind {
                let columns = self.star(argument.at, qualifier, except, scope)?;
                operands.extend(columns.into_iter().map(|column| (Some(column.name), column.value)));
            } else {
                operands.push((own_name(argument), self.expression(argument.unaliased().0, scope)?));
            }
        }
        Ok(operands)
    }

    /// A call as a function's binder gets it: the arguments' types, names and constant values.
    pub(super) fn binder_call(&self, name: &str, operands: &[Operand]) -> Call {
        let argument = |(name, value): &Operand| Argument {
            data_type: value.data_type.clone(),
            constant: value.as_literal().cloned(),
            name: name.clone(),
        };
        Call { name: name.to_owned(), arguments: operands.iter().map(argument).collect(), zone: self.catalog.time_zone }
    }

    /// Calls a scalar function on values that the planner has made.
    pub(super) fn function(&mut self, at: usize, name: &str, arguments: Vec<Expr>) -> PlanResult<Expr> {
        self.bind(at, name, arguments.into_iter().map(|value| (None, value)).collect())
    }

    fn bind(&mut self, at: usize, name: &str, operands: Vec<Operand>) -> PlanResult<Expr> {
        let function = self.functions.get(name).ok_or_else(|| self.unknown_function(at, name))?;
        let bound = function.bind(&self.binder_call(name, &operands)).map_err(|error| match error {
            KernelError::WrongNumArgs(_) => PlanErrorAt::new(at, format!("{error}; write {}", function.usage)),
            other => PlanErrorAt::from_kernel(at, other),
        })?;
        // Calls of one function under two of its names must compare equal, as in a GROUP BY.
        let name = &*function.name.clone();
        let mut arguments: Vec<Expr> = operands.into_iter().map(|(_, value)| value).collect();
        let span = match &bound.arguments[..] {
            _ if PRODUCTS.contains(&name) => None,
            [types::DATE, types::DATE] if SUMS.contains(&name) => IntervalSpan::new(Unit::Day, Unit::Day),
            _ => common_span(&bound.returns, &arguments),
        };
        if name.starts_with("try_") && (SUMS.contains(&name) || PRODUCTS.contains(&name)) {
            for (argument, wanted) in arguments.iter_mut().zip(&bound.arguments) {
                *argument = self.convert(at, argument.clone(), wanted, None, true)?;
            }
        }
        Ok(self.apply(at, name, bound, arguments)?.with_span(span))
    }

    pub(super) fn unknown_function(&self, at: usize, name: &str) -> PlanErrorAt {
        // The name that is spelt most like it, such as `mean` for `median`, would run and give another answer.
        if is_only_in_spark(name) {
            let advice = "that is one of Spark's which it lacks; docs/functions.md lists those that it has";
            return PlanErrorAt::new(at, format!("[UNRESOLVED_ROUTINE] Lockstep has no function `{name}`: {advice}"));
        }
        let aggregates = aggregates::ALL.iter().flat_map(|function| function.names);
        let fixed = aggregates.chain(SPECIAL_FORMS.iter().chain(WINDOW_FUNCTIONS).flat_map(|form| form.names)).copied();
        let hint =
            did_you_mean(name, self.functions.keys().map(String::as_str).chain(fixed.map(|name| -> &str { name })));
        PlanErrorAt::new(at, with_hint(format!("[UNRESOLVED_ROUTINE] Lockstep has no function `{name}`"), hint))
    }
}

pub(super) fn is_only_in_spark(name: &str) -> bool {
    include_str!("only_in_spark.txt").split_whitespace().any(|known| known == name)
}

fn holds_structs(data_type: &DataType) -> bool {
    matches!(types::element_of(data_type).unwrap_or(data_type), DataType::Struct(_))
}
