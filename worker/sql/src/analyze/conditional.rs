//! The expressions that do not compute all of their arguments for every row.

use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use lockstep_sql_types::{coerce, types};

use super::expression::{common_span, common_type};
use super::scope::Scope;
use super::{Analyzer, SPECIAL_FORMS};
use crate::error::{PlanErrorAt, PlanResult};
use crate::execute::frame::concat_arrays;
use crate::expr::{ColumnId, Expr, Kind};
use crate::operators::comparison::{comparable_type, membership};
use crate::syntax::ast;

const CONDITIONALS: &[&str] = &[
    "and",
    "or",
    "if",
    "coalesce",
    "nvl",
    "ifnull",
    "nvl2",
    "nullif",
    "nanvl",
    "between",
    "in",
    "like any",
    "like all",
    "ilike any",
    "ilike all",
];

impl Analyzer<'_> {
    /// `None` if the call is not a conditional one.
    pub(super) fn conditional(&mut self, at: usize, call: &ast::Call, scope: &mut Scope) -> PlanResult<Option<Expr>> {
        let name = &*call.name;
        let wrong_call =
            |parameters: &str| PlanErrorAt::new(at, format!("[WRONG_NUM_ARGS] write {name}({parameters})"));
        if !CONDITIONALS.contains(&name) {
            return match SPECIAL_FORMS.iter().find(|form| form.names.contains(&name)) {
                Some(form) => Err(wrong_call(form.parameters)),
                None => Ok(None),
            };
        }
        let (first, rest) = call.arguments.split_first().ok_or_else(|| wrong_call("a, b"))?;
        let mut operands = self.operands(std::slice::from_ref(first), scope)?;
        operands.extend(self.conditionally(|analyzer| analyzer.operands(rest, scope))?);
        let values: Vec<Expr> = operands.into_iter().map(|(_, value)| value).collect();
        let value = match (name, &values[..]) {
            ("and", [_, _, ..]) => self.logic(at, Kind::And, values),
            ("or", [_, _, ..]) => self.logic(at, Kind::Or, values),
            ("if", [_, _, _]) => self.case_when(at, values),
            ("coalesce" | "nvl" | "ifnull", [_, ..]) => self.coalesce(at, values),
            ("nvl2", [tested, present, absent]) => {
                let condition = self.function(at, "isnotnull", vec![tested.clone()])?;
                self.case_when(at, vec![condition, present.clone(), absent.clone()])
            }
            ("in", [value, list @ ..]) if !list.is_empty() => self.in_list(at, value.clone(), list.to_vec()),
            (_, [first, rest @ ..]) if !rest.is_empty() => {
                self.with_common_expr(at, first.clone(), |analyzer, subject| {
                    analyzer.call_with_common_expr(at, name, subject, rest)
                })
            }
            _ => Err(wrong_call("a, b")),
        };
        value.map(Some)
    }

    /// The conditionals that use their first argument more than once.
    fn call_with_common_expr(&mut self, at: usize, name: &str, subject: Expr, rest: &[Expr]) -> PlanResult<Expr> {
        let mut test = |function: &str, other: &Expr| self.function(at, function, vec![subject.clone(), other.clone()]);
        match (name, name.split_once(' '), rest) {
            ("nullif", _, [other]) => {
                let equal = test("=", other)?;
                self.case_when(at, vec![equal, Expr::null(&types::VOID), subject])
            }
            ("between", _, [low, high]) => {
                let bounds = vec![test(">=", low)?, test("<=", high)?];
                self.logic(at, Kind::And, bounds)
            }
            ("nanvl", _, [other]) if coerce::can_implicitly_cast(&other.data_type, &types::DOUBLE) => {
                let floats = subject.data_type == types::FLOAT && matches!(other.data_type, types::FLOAT | types::VOID);
                let to = if floats { types::FLOAT } else { types::DOUBLE };
                let is_nan = self.function(at, "isnan", vec![subject.clone()])?;
                let arguments = vec![
                    is_nan,
                    self.conditionally(|analyzer| analyzer.cast(at, other.clone(), &to))?,
                    self.cast(at, subject, &to)?,
                ];
                self.case_when(at, arguments)
            }
            (_, Some((like, quantifier)), _) => {
                let tests = rest.iter().map(|pattern| test(like, pattern)).collect::<PlanResult<_>>()?;
                self.logic(at, if quantifier == "all" { Kind::And } else { Kind::Or }, tests)
            }
            _ => Err(PlanErrorAt::new(at, format!("[DATATYPE_MISMATCH] {name} cannot take these arguments"))),
        }
    }

    /// Builds an expression that may use `value` many times, while it is computed only once.
    pub(super) fn with_common_expr(
        &mut self,
        at: usize,
        value: Expr,
        build: impl FnOnce(&mut Self, Expr) -> PlanResult<Expr>,
    ) -> PlanResult<Expr> {
        if value.as_column().is_some() || value.as_literal().is_some() {
            return build(self, value);
        }
        let body = build(self, value.stored_as(ColumnId::CommonExpr))?;
        self.bind_value(at, ColumnId::CommonExpr, value, body)
    }

    pub(super) fn bind_value(&mut self, at: usize, id: ColumnId, value: Expr, body: Expr) -> PlanResult<Expr> {
        let data_type = body.data_type.clone();
        let span = body.span;
        self.fold(at, Expr::new(Kind::Let(id), vec![value, body], data_type).with_span(span))
    }

    pub(super) fn logic(&mut self, at: usize, kind: Kind, operands: Vec<Expr>) -> PlanResult<Expr> {
        let boolean = |operand: Expr| match operand.data_type {
            types::STRING => self.cast(at, operand, &types::BOOLEAN),
            _ => self.boolean(at, operand),
        };
        let operands = operands.into_iter().map(boolean).collect::<PlanResult<_>>()?;
        self.fold(at, Expr::new(kind, operands, types::BOOLEAN))
    }

    pub(super) fn coalesce(&mut self, at: usize, values: Vec<Expr>) -> PlanResult<Expr> {
        let common = common_type(at, "coalesce", &values)?;
        let span = common_span(&common, &values);
        let values =
            self.conditionally(|analyzer| values.into_iter().map(|value| analyzer.cast(at, value, &common)).collect())?;
        self.fold(at, Expr::new(Kind::Coalesce, values, common).with_span(span))
    }

    /// Takes pairs of a condition and a value, then perhaps a value for all other rows.
    pub(super) fn case_when(&mut self, at: usize, parts: Vec<Expr>) -> PlanResult<Expr> {
        let count = parts.len();
        let is_value = |index: usize| index % 2 == 1 || index + 1 == count;
        let values = || (0..count).filter(|&index| is_value(index)).map(|index| &parts[index]);
        let common = common_type(at, "the choice", values())?;
        let span = common_span(&common, values());
        let parts = self.conditionally(|analyzer| {
            let check = |(index, part)| {
                if is_value(index) { analyzer.cast(at, part, &common) } else { analyzer.boolean(at, part) }
            };
            parts.into_iter().enumerate().map(check).collect()
        })?;
        self.fold(at, Expr::new(Kind::Case, parts, common).with_span(span))
    }

    pub(super) fn case(
        &mut self,
        at: usize,
        subject: Option<&ast::Expr>,
        branches: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
        scope: &mut Scope,
    ) -> PlanResult<Expr> {
        let parsed = branches.iter().flat_map(|(condition, value)| [condition, value]).chain(otherwise);
        let mut parts: Vec<Expr> =
            self.conditionally(|analyzer| parsed.map(|part| analyzer.expression(part, scope)).collect())?;
        let Some(subject) = subject else { return self.case_when(at, parts) };
        let subject = self.expression(subject, scope)?;
        self.with_common_expr(at, subject, |analyzer, subject| {
            for (pair, (parsed, _)) in parts.chunks_exact_mut(2).zip(branches) {
                pair[0] = analyzer.conditionally(|analyzer| {
                    analyzer.function(parsed.at, "=", vec![subject.clone(), pair[0].clone()])
                })?;
            }
            analyzer.case_when(at, parts)
        })
    }

    fn in_list(&mut self, at: usize, value: Expr, list: Vec<Expr>) -> PlanResult<Expr> {
        let common = list.iter().try_fold(value.data_type.clone(), |common, member| comparable(at, &common, member))?;
        let value = self.cast(at, value, &common)?;
        let list = list.into_iter().map(|member| self.cast(at, member, &common)).collect::<PlanResult<Vec<_>>>()?;
        if let Some(constants) = list.iter().map(|member| member.as_literal().cloned()).collect::<Option<Vec<_>>>() {
            let members = concat_arrays(&constants).map_err(|error| PlanErrorAt::new(at, error.to_string()))?;
            let members = types::list_array(OffsetBuffer::from_lengths([members.len()]), members, None);
            let members = Expr::literal(members.map_err(|error| PlanErrorAt::new(at, error.to_string()))?);
            return self.apply(at, "in", membership(&common), vec![value, members]);
        }
        self.with_common_expr(at, value, |analyzer, subject| {
            let tests = list
                .into_iter()
                .map(|member| analyzer.function(at, "=", vec![subject.clone(), member]))
                .collect::<PlanResult<_>>()?;
            analyzer.logic(at, Kind::Or, tests)
        })
    }
}

/// The type in which `IN` compares a member with what came before it.
pub fn comparable(at: usize, before: &DataType, member: &Expr) -> PlanResult<DataType> {
    comparable_type(before, &member.data_type).ok_or_else(|| {
        let left = types::sql_name(before);
        let right = types::sql_name(&member.data_type);
        PlanErrorAt::new(at, format!("[DATATYPE_MISMATCH] IN cannot compare {left} with {right}; add a CAST"))
    })
}
