//! The functions that take a lambda.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::Analyzer;
use super::scope::{NamedExpr, Scope, same_name};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr, HigherOrder, Kind};
use crate::operators::access;
use crate::syntax::ast::{self, ExprKind};

fn mismatch(at: usize, function: &str, wanted: &str, given: &Expr) -> PlanErrorAt {
    PlanErrorAt::new(
        at,
        format!("[DATATYPE_MISMATCH] {function} needs {wanted}, but this is {}", types::sql_name(&given.data_type)),
    )
}

pub fn element_type(at: usize, function: &str, array: &Expr) -> PlanResult<DataType> {
    types::element_of(&array.data_type).cloned().ok_or_else(|| mismatch(at, function, "an array", array))
}

/// The ids of a lambda's two values. A lambda has at least one name in scope, so one inside it gets other ids.
fn parameter_ids(scope: &Scope) -> [ColumnId; 2] {
    [0, 1].map(|place| ColumnId::Parameter(2 * scope.parameters.len() + place))
}

impl Analyzer<'_> {
    pub(super) fn higher_order(&mut self, at: usize, call: &ast::Call, scope: &mut Scope) -> PlanResult<Expr> {
        let name = &*call.name;
        let misplaced = || PlanErrorAt::new(at, format!("[INVALID_LAMBDA_FUNCTION_CALL] {name} takes no lambda there"));
        let [input, rest @ ..] = &call.arguments[..] else { return Err(misplaced()) };
        let input = self.expression(input, scope)?;
        let ids = parameter_ids(scope);
        let (function, array, body) = match (name, rest) {
            ("aggregate" | "reduce", [start, merge, finish @ ..]) => {
                return self.fold_array(input, start, merge, finish.first(), scope);
            }
            ("map_filter" | "transform_keys" | "transform_values", [lambda]) => {
                return self.over_map(name, input, lambda, scope);
            }
            ("zip_with", [other, lambda]) => {
                let arrays = vec![input, self.expression(other, scope)?];
                let pairs = self.function(at, "arrays_zip", arrays)?;
                (HigherOrder::Transform, pairs.clone(), self.over_pairs(&pairs, lambda, scope)?.1)
            }
            ("array_sort", [lambda]) => {
                let element = element_type(at, name, &input)?;
                let body = self.lambda(lambda, ids.map(|id| Expr::column(id, element.clone())).into(), 2, scope)?;
                if body.data_type != types::INT {
                    return Err(mismatch(lambda.at, name, "a lambda that gives an INT", &body));
                }
                (HigherOrder::Sort, input, body)
            }
            ("transform" | "filter" | "exists" | "forall", [lambda]) => {
                let mut values =
                    vec![Expr::column(ids[0], element_type(at, name, &input)?), Expr::column(ids[1], types::INT)];
                values.truncate(if matches!(name, "transform" | "filter") { 2 } else { 1 });
                let function = match name {
                    "transform" => HigherOrder::Transform,
                    "filter" => HigherOrder::Filter,
                    "exists" => HigherOrder::Exists,
                    _ => HigherOrder::ForAll,
                };
                (function, input, self.lambda(lambda, values, 1, scope)?)
            }
            _ => return Err(misplaced()),
        };
        self.over_array(at, function, vec![array], body, scope)
    }

    /// Analyzes a lambda whose parameters stand for `values`, of which it must name at least `least`.
    fn lambda(&mut self, lambda: &ast::Expr, values: Vec<Expr>, least: usize, scope: &mut Scope) -> PlanResult<Expr> {
        let (names, body) = match &lambda.kind {
            ExprKind::Lambda(names, body) if (least..=values.len()).contains(&names.len()) => (names, body),
            _ => {
                return Err(PlanErrorAt::new(
                    lambda.at,
                    format!("[INVALID_LAMBDA_FUNCTION_CALL] expected a lambda with {least} parameter(s)"),
                ));
            }
        };
        if matches!(&names[..], [first, second] if same_name(first, second)) {
            return Err(PlanErrorAt::new(
                lambda.at,
                "[INVALID_LAMBDA_FUNCTION_CALL] the parameters have the same name",
            ));
        }
        let outer = scope.parameters.len();
        scope.parameters.extend(names.iter().zip(values).map(|(name, value)| NamedExpr::new(name, value)));
        let body = self.conditionally(|analyzer| analyzer.expression(body, scope));
        scope.parameters.truncate(outer);
        body
    }

    fn over_array(
        &mut self,
        at: usize,
        function: HigherOrder,
        mut arguments: Vec<Expr>,
        body: Expr,
        scope: &Scope,
    ) -> PlanResult<Expr> {
        let (returns, body) = match function {
            HigherOrder::Transform => (types::array(body.data_type.clone()), body),
            HigherOrder::Filter => (arguments[0].data_type.clone(), self.boolean(at, body)?),
            HigherOrder::Exists | HigherOrder::ForAll => (types::BOOLEAN, self.boolean(at, body)?),
            HigherOrder::Aggregate => (body.data_type.clone(), body),
            HigherOrder::Sort => (arguments[0].data_type.clone(), body),
        };
        arguments.push(Expr::new(Kind::Lambda(parameter_ids(scope).into()), vec![body], types::VOID));
        self.fold(at, Expr::new(Kind::HigherOrder(function), arguments, returns))
    }

    /// Analyzes a lambda over an array of structs of two fields. Returns those fields and the lambda's body.
    fn over_pairs(&mut self, pairs: &Expr, lambda: &ast::Expr, scope: &mut Scope) -> PlanResult<(Vec<Expr>, Expr)> {
        let pair = Expr::column(parameter_ids(scope)[0], element_type(lambda.at, "the lambda", pairs)?);
        let fields: Vec<Expr> = self.fields(lambda.at, &pair)?.into_iter().map(|field| field.value).collect();
        Ok((fields.clone(), self.lambda(lambda, fields, 2, scope)?))
    }

    /// A map as an array of its entries.
    pub(super) fn entries(&mut self, at: usize, function: &str, map: Expr) -> PlanResult<Expr> {
        let (key, value) = types::entry_of(&map.data_type).ok_or_else(|| mismatch(at, function, "a map", &map))?;
        self.apply(at, "entries", access::entries(key, value), vec![map])
    }

    fn over_map(&mut self, name: &str, map: Expr, lambda: &ast::Expr, scope: &mut Scope) -> PlanResult<Expr> {
        let at = lambda.at;
        let entries = self.entries(at, name, map)?;
        let (mut entry, mut body) = self.over_pairs(&entries, lambda, scope)?;
        let mut function = HigherOrder::Filter;
        if name != "map_filter" {
            entry[usize::from(name == "transform_values")] = body;
            let fields =
                ["key", "value"].iter().zip(&entry).map(|(name, part)| (name.to_string(), part.data_type.clone()));
            function = HigherOrder::Transform;
            body = self.apply(at, "struct", access::structure(fields.collect()), entry.clone())?;
        }
        let entries = self.over_array(at, function, vec![entries], body, scope)?;
        if name == "transform_keys" {
            return self.function(at, "map_from_entries", vec![entries]);
        }
        self.apply(
            at,
            "from entries",
            access::from_entries(&entries.data_type, &entry[0].data_type, &entry[1].data_type),
            vec![entries],
        )
    }

    fn fold_array(
        &mut self,
        array: Expr,
        start: &ast::Expr,
        merge: &ast::Expr,
        finish: Option<&ast::Expr>,
        scope: &mut Scope,
    ) -> PlanResult<Expr> {
        let at = merge.at;
        let ids = parameter_ids(scope);
        let start = self.expression(start, scope)?;
        let total = start.stored_as(ids[0]);
        let element = Expr::column(ids[1], element_type(at, "aggregate", &array)?);
        let merged = self.lambda(merge, vec![total.clone(), element], 2, scope)?;
        if !merged.data_type.equals_datatype(&start.data_type) {
            let wanted =
                format!("a lambda that gives {}, the type of the start value", types::sql_name(&start.data_type));
            return Err(mismatch(at, "aggregate", &wanted, &merged));
        }
        let merged = self.cast(at, merged, &start.data_type)?;
        let Some(finish) = finish else {
            return self.over_array(at, HigherOrder::Aggregate, vec![array, start], merged, scope);
        };
        let finished = self.lambda(finish, vec![total], 1, scope)?;
        self.with_common_expr(at, array, |analyzer, array| {
            let present = analyzer.function(at, "isnotnull", vec![array.clone()])?;
            let result = analyzer.conditionally(|analyzer| {
                let total = analyzer.over_array(at, HigherOrder::Aggregate, vec![array, start], merged, scope)?;
                analyzer.bind_value(at, ids[0], total, finished)
            })?;
            analyzer.case_when(at, vec![present, result])
        })
    }
}
