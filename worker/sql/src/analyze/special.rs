//! The calls that are not one kernel over computed arguments, and so are planned here.

use lockstep_sql_types::schema;

use super::call::is_only_in_spark;
use super::expression::text;
use super::scope::Scope;
use super::{Analyzer, WINDOW_FUNCTIONS};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{Expr, type_name};
use crate::operators::access;
use crate::syntax::ast::{self, ExprKind};

/// A function that the planner carries out itself.
pub struct SpecialForm {
    /// Its name, then its aliases.
    pub names: &'static [&'static str],
    pub parameters: &'static str,
    pub summary: &'static str,
    /// The least and the most arguments.
    count: (usize, usize),
}

pub const fn form(
    names: &'static [&'static str],
    parameters: &'static str,
    count: (usize, usize),
    summary: &'static str,
) -> SpecialForm {
    SpecialForm { names, parameters, summary, count }
}

pub const MANY: usize = usize::MAX;

pub const CASTS: &[&str] = &[
    "bigint",
    "binary",
    "boolean",
    "date",
    "decimal",
    "double",
    "float",
    "int",
    "smallint",
    "string",
    "timestamp",
    "tinyint",
];

pub const GENERATORS: &[&str] =
    &["explode", "explode_outer", "posexplode", "posexplode_outer", "inline", "inline_outer", "json_tuple"];

pub const SPECIAL_FORMS: &[SpecialForm] = &[
    form(&["aggregate", "reduce"], "array, start, (total, x) -> total[, total -> result]", (3, 4), "Folds an array."),
    form(&["coalesce"], "expr, ...", (1, MANY), "The first argument that is not null."),
    form(&["exists"], "array, x -> condition", (2, 2), "Whether any element passes."),
    form(
        &["explode", "explode_outer"],
        "array | map",
        (1, 1),
        "A row for each element or entry. `_outer` keeps a row that has none.",
    ),
    form(&["filter"], "array, (x[, index]) -> condition", (2, 2), "The elements that pass."),
    form(&["forall"], "array, x -> condition", (2, 2), "Whether every element passes."),
    form(&["grouping"], "key", (1, 1), "1 if the row's grouping set leaves the key out, else 0."),
    form(&["grouping_id"], "[key, ...]", (0, MANY), "The `grouping` of every key as bits, the first key's highest."),
    form(&["if"], "condition, then, else", (3, 3), "Chooses one of two values."),
    form(&["inline", "inline_outer"], "array", (1, 1), "A row for each struct, with a column for each field."),
    form(&["map_filter"], "map, (key, value) -> condition", (2, 2), "The entries that pass."),
    form(&["nanvl"], "a, b", (2, 2), "`b` if `a` is NaN, else `a`."),
    form(&["nullif"], "a, b", (2, 2), "Null if the two are equal, else `a`."),
    form(&["nvl", "ifnull"], "a, b", (2, 2), "`b` if `a` is null, else `a`."),
    form(&["nvl2"], "a, b, c", (3, 3), "`c` if `a` is null, else `b`."),
    form(&["posexplode", "posexplode_outer"], "array | map", (1, 1), "As `explode`, with the position first."),
    form(
        &["session_window"],
        "time, gap",
        (2, 2),
        "In `GROUP BY`, the session of a row. It ends once the group's other keys have had no row for `gap`.",
    ),
    form(&["struct"], "expr [AS name], ...", (0, MANY), "A struct of the arguments."),
    form(&["transform"], "array, (x[, index]) -> value", (2, 2), "Changes each element."),
    form(&["transform_keys"], "map, (key, value) -> key", (2, 2), "Changes each key."),
    form(&["transform_values"], "map, (key, value) -> value", (2, 2), "Changes each value."),
    form(&["typeof"], "expr", (1, 1), "The name of the type."),
    form(&["window"], "time, size[, slide[, start]]", (2, 4), "A row for each window of time that holds this one."),
    form(&["zip_with"], "a, b, (x, y) -> value", (3, 3), "Combines two arrays, element by element."),
    form(CASTS, "expr", (1, 1), "A `CAST` to the type of that name."),
];

/// Checks the number of arguments, if this is a special form or a window function.
pub fn check_count(at: usize, call: &ast::Call) -> PlanResult<()> {
    match SPECIAL_FORMS.iter().chain(WINDOW_FUNCTIONS).find(|form| form.names.contains(&&*call.name)) {
        Some(form) if !(form.count.0..=form.count.1).contains(&call.arguments.len()) => {
            Err(PlanErrorAt::new(at, format!("[WRONG_NUM_ARGS] write {}({})", call.name, form.parameters)))
        }
        _ => Ok(()),
    }
}

impl Analyzer<'_> {
    /// `None` if the call is an ordinary one.
    pub(super) fn special_form(&mut self, at: usize, call: &ast::Call, scope: &mut Scope) -> PlanResult<Option<Expr>> {
        check_count(at, call)?;
        let name = &*call.name;
        let arguments = &call.arguments[..];
        Ok(Some(match (name, arguments) {
            ("struct", _) => {
                let operands = self.operands(arguments, scope)?.into_iter().zip(1..);
                let (names, values): (Vec<_>, Vec<_>) = operands
                    .map(|((name, value), place)| (name.unwrap_or_else(|| format!("col{place}")), value))
                    .unzip();
                let fields = names.into_iter().zip(values.iter().map(|value| value.data_type.clone()));
                self.apply(at, name, access::structure(fields.collect()), values)?
            }
            ("typeof", [value]) => {
                let value = self.conditionally(|analyzer| analyzer.expression(value, scope))?;
                text(&type_name(&value.data_type, value.span))
            }
            ("window", _) => self.window(at, arguments, scope)?,
            ("session_window", _) => self.session_window(at, arguments, scope)?,
            ("grouping" | "grouping_id", _) => {
                let keys = self.operands(arguments, scope)?.into_iter().map(|(_, key)| key).collect();
                self.grouping_call(at, name == "grouping_id", keys, scope)?
            }
            (_, [value]) if CASTS.contains(&name) => {
                let value = self.expression(value, scope)?;
                self.cast(at, value, &schema::parse_type(name).map_err(|message| PlanErrorAt::new(at, message))?)?
            }
            _ if GENERATORS.contains(&name) => {
                let advice = "make it a whole item of the SELECT list, or use LATERAL VIEW";
                return Err(PlanErrorAt::new(
                    at,
                    format!("[UNSUPPORTED_GENERATOR] {name} cannot stand here; {advice}"),
                ));
            }
            _ if arguments.iter().any(|argument| matches!(argument.kind, ExprKind::Lambda(..)))
                && !is_only_in_spark(name) =>
            {
                self.higher_order(at, call, scope)?
            }
            _ => return self.conditional(at, call, scope),
        }))
    }
}
