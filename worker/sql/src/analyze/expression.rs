//! Expressions, casts and the folding of constants.

use std::sync::Arc;

use arrow::array::{BooleanArray, Int64Array, StringArray};
use arrow::datatypes::DataType;
use lockstep_sql_types::interval::IntervalSpan;
use lockstep_sql_types::{Bound, KernelError, cast, coerce, schema, types};

use super::Analyzer;
use super::scope::Scope;
use crate::error::{PlanErrorAt, PlanResult, RunError};
use crate::execute::Executor;
use crate::expr::{Call, Expr, Kind};
use crate::limits::MAX_TYPE_FIELDS;
use crate::operators::intervals;
use crate::syntax::ast::{self, ExprKind};

pub fn text(value: &str) -> Expr {
    Expr::literal(Arc::new(StringArray::from(vec![value])))
}

pub fn bool_literal(value: bool) -> Expr {
    Expr::literal(Arc::new(BooleanArray::from(vec![value])))
}

pub fn bigint_literal(value: i64) -> Expr {
    Expr::literal(Arc::new(Int64Array::from(vec![value])))
}

/// The fields of an interval that is made from these values without scaling them.
pub fn common_span<'a>(data_type: &DataType, values: impl IntoIterator<Item = &'a Expr>) -> Option<IntervalSpan> {
    let widest = IntervalSpan::widest(data_type)?;
    values
        .into_iter()
        .filter(|value| value.data_type == *data_type)
        .map(|value| value.span.unwrap_or(widest))
        .reduce(IntervalSpan::union)
}

/// The type that all these values are converted to, as the branches of a `CASE` are.
pub fn common_type<'a>(at: usize, what: &str, values: impl IntoIterator<Item = &'a Expr>) -> PlanResult<DataType> {
    values.into_iter().try_fold(types::VOID, |common, value| {
        coerce::wider_type(&common, &value.data_type).ok_or_else(|| {
            let left = types::sql_name(&common);
            let right = types::sql_name(&value.data_type);
            PlanErrorAt::new(at, format!("[DATATYPE_MISMATCH] {what} mixes {left} and {right}; add a CAST"))
        })
    })
}

impl Analyzer<'_> {
    pub(super) fn expression(&mut self, expr: &ast::Expr, scope: &mut Scope) -> PlanResult<Expr> {
        let at = expr.at;
        self.nested(at, |analyzer| match &expr.kind {
            ExprKind::Literal(literal) => Ok(Expr::literal(literal.value.clone()).with_span(literal.span)),
            ExprKind::Name(parts) => analyzer.name(at, parts, scope),
            ExprKind::Field(value, name) => {
                let value = analyzer.expression(value, scope)?;
                analyzer.field(at, value, name)
            }
            ExprKind::Call(call) => analyzer.call(expr, call, scope),
            ExprKind::Cast { value, to, span, lenient } => {
                let value = analyzer.expression(value, scope)?;
                analyzer.convert(at, value, to, *span, *lenient)
            }
            ExprKind::Case { subject, branches, otherwise } => {
                analyzer.case(at, subject.as_deref(), branches, otherwise.as_deref(), scope)
            }
            ExprKind::Subquery(query) => analyzer.scalar_subquery(at, query, scope),
            ExprKind::Exists(query) => analyzer.exists_subquery(at, query, scope),
            ExprKind::InQuery { value, query, negated } => {
                let value = analyzer.expression(value, scope)?;
                analyzer.in_subquery(at, value, query, *negated, scope)
            }
            ExprKind::Star { .. } => {
                Err(PlanErrorAt::new(at, "[INVALID_USAGE_OF_STAR_OR_REGEX] `*` cannot stand here"))
            }
            ExprKind::Lambda(..) => {
                Err(PlanErrorAt::new(at, "[INVALID_LAMBDA_FUNCTION_CALL] a lambda cannot stand here"))
            }
            ExprKind::Aliased(..) => Err(PlanErrorAt::syntax(at, "an alias cannot stand here")),
        })
    }

    pub(super) fn condition(&mut self, expr: &ast::Expr, scope: &mut Scope) -> PlanResult<Expr> {
        let value = self.expression(expr, scope)?;
        self.boolean(expr.at, value)
    }

    pub(super) fn boolean(&mut self, at: usize, value: Expr) -> PlanResult<Expr> {
        if !matches!(value.data_type, DataType::Boolean | DataType::Null) {
            let given = types::sql_name(&value.data_type);
            return Err(PlanErrorAt::new(
                at,
                format!("[DATATYPE_MISMATCH] a condition must be BOOLEAN, but this is {given}"),
            ));
        }
        self.cast(at, value, &types::BOOLEAN)
    }

    pub(super) fn cast(&mut self, at: usize, value: Expr, to: &DataType) -> PlanResult<Expr> {
        self.convert(at, value, to, None, false)
    }

    /// `CAST`, or `TRY_CAST` if `lenient`. A `span` is given where the query names an interval type.
    pub(super) fn convert(
        &mut self,
        at: usize,
        mut value: Expr,
        to: &DataType,
        span: Option<IntervalSpan>,
        lenient: bool,
    ) -> PlanResult<Expr> {
        let from = value.data_type.clone();
        if from == *to && span.is_none() {
            return Ok(value);
        }
        // Spark's strings keep bytes that are not UTF-8, and Arrow's cannot, so this round trip is left out.
        if matches!(&value.kind, Kind::Call(call) if call.name == "cast")
            && *to == types::BINARY
            && value.arguments[0].data_type == *to
        {
            return Ok(value.arguments.remove(0));
        }
        let by_fields = match span {
            Some(span) => intervals::cast_to(&from, span),
            None => value.span.or(IntervalSpan::widest(&from)).and_then(|span| intervals::cast_from(span, to)),
        };
        let bound = match by_fields {
            Some(bound) => bound,
            None if cast::can_cast(&from, to) && !(lenient && may_lose_keys(&from, to)) => {
                let to = to.clone();
                Bound::new(vec![from], to.clone(), move |columns, context| {
                    cast::cast(&columns[0].expand(context.rows)?, &to, context)
                })
            }
            None => return Err(PlanErrorAt::new(at, cast::mismatch_message(&from, to))),
        };
        let (name, bound) = if lenient { ("try_cast", bound.lenient()) } else { ("cast", bound) };
        Ok(self.apply(at, name, bound, vec![value])?.with_span(span))
    }

    /// Calls a kernel, with the casts that it asks for.
    pub(super) fn apply(&mut self, at: usize, name: &str, bound: Bound, arguments: Vec<Expr>) -> PlanResult<Expr> {
        let mut casted = Vec::with_capacity(arguments.len());
        for (index, argument) in arguments.into_iter().enumerate() {
            casted.push(match bound.arguments.get(index) {
                Some(wanted) => self.cast(at, argument, wanted)?,
                None => argument,
            });
        }
        self.uses_latest_schema |= bound.uses_latest_schema;
        let Bound { kernel, reads_time, .. } = bound;
        let call = Call { name: name.to_owned(), kernel, reads_time, read_fields: None };
        self.fold(at, Expr::new(Kind::Call(call), casted, bound.returns))
    }

    /// Checks a new expression's type, and computes it now if it is the same for every row.
    pub(super) fn fold(&mut self, at: usize, expr: Expr) -> PlanResult<Expr> {
        if !is_within_limits(&expr.data_type, 0, &mut 0) {
            let depth = schema::MAX_DEPTH;
            return Err(PlanErrorAt::new(
                at,
                format!("this value's type has more than {MAX_TYPE_FIELDS} fields or {depth} levels"),
            ));
        }
        let is_constant = match &expr.kind {
            Kind::Call(call) => {
                !call.reads_time && expr.arguments.iter().all(|argument| argument.as_literal().is_some())
            }
            _ => expr.columns().is_empty() && !expr.varies_by_batch(),
        };
        if !is_constant {
            return Ok(expr);
        }
        match Executor::fold(&expr, self.catalog.time_zone) {
            Ok(Ok(value)) => Ok(Expr::literal(value.array).with_span(expr.span)),
            Ok(Err(_)) if self.is_conditional => Ok(expr),
            Ok(Err(message)) | Err(RunError::Failed(message) | RunError::TooLarge(message)) => {
                Err(PlanErrorAt::new(at, message))
            }
            Err(RunError::Unavailable(message)) => Err(PlanErrorAt::from_kernel(at, KernelError::Unavailable(message))),
        }
    }
}

/// `TRY_CAST` cannot turn a map's key into null.
fn may_lose_keys(from: &DataType, to: &DataType) -> bool {
    types::entry_of(from).zip(types::entry_of(to)).is_some_and(|((from, _), (to, _))| {
        *to != types::STRING && coerce::wider_type_without_strings(from, to).as_ref() != Some(to)
    })
}

fn is_within_limits(data_type: &DataType, depth: usize, fields: &mut usize) -> bool {
    *fields += 1;
    if depth > schema::MAX_DEPTH || *fields > MAX_TYPE_FIELDS {
        return false;
    }
    match data_type {
        DataType::List(inner) => is_within_limits(inner.data_type(), depth + 1, fields),
        DataType::Map(entries, _) => is_within_limits(entries.data_type(), depth, fields),
        DataType::Struct(inner) => inner.iter().all(|field| is_within_limits(field.data_type(), depth + 1, fields)),
        _ => true,
    }
}
