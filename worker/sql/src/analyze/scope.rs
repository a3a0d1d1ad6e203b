//! Name resolution: the columns, aliases and lambda parameters that an expression can refer to.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::Analyzer;
use super::aggregate::PendingAggregate;
use super::time_window::Session;
use crate::error::{PlanErrorAt, PlanResult, did_you_mean, with_hint};
use crate::expr::{ColumnId, Expr};
use crate::limits::MAX_ALIAS_PARTS;
use crate::operators::access;
use crate::syntax::ast::{self, ExprKind};
use crate::syntax::print::Printer;

/// How many columns an error lists.
const LISTED_NAMES: usize = 20;

/// The functions that may be called without parentheses.
const BARE_FUNCTIONS: &[&str] = &["current_date", "current_timestamp"];

pub fn same_name(left: &str, right: &str) -> bool {
    left.eq_ignore_ascii_case(right) || !left.is_ascii() && left.to_lowercase() == right.to_lowercase()
}

#[derive(Clone)]
pub struct NamedExpr {
    pub table: Option<String>,
    pub name: String,
    pub value: Expr,
    /// Whether it is reached only through its table's name, as the two sides of a `USING` column are.
    pub hidden: bool,
}

impl NamedExpr {
    pub fn new(name: impl Into<String>, value: Expr) -> Self {
        Self { table: None, name: name.into(), value, hidden: false }
    }

    fn is_in(&self, table: &str) -> bool {
        self.table.as_ref().is_some_and(|own| same_name(own, table))
    }
}

#[derive(Default)]
pub struct Scope {
    pub columns: Vec<NamedExpr>,
    /// The `SELECT` list so far. Its names count where no column has them, or first if `aliases_first`.
    pub aliases: Vec<NamedExpr>,
    pub aliases_first: bool,
    /// The parameters of the enclosing lambdas, innermost last.
    pub parameters: Vec<NamedExpr>,
    /// The aggregates found so far, where any are allowed.
    pub aggregates: Option<Vec<PendingAggregate>>,
    /// Spark's error class for an aggregate in the current clause, where none is allowed.
    pub misplaced_aggregate_class: Option<&'static str>,
    /// Whether `window()` is allowed, and the array of windows and the column for one of them once it is used.
    pub allows_window: bool,
    pub window: Option<(Expr, ColumnId)>,
    /// The call of `session_window()`, which is allowed where `window()` is.
    pub session: Option<Session>,
    /// Whether `OVER` is allowed, and the windows that it can name.
    pub allows_over: bool,
    pub named_windows: Vec<ast::NamedWindow>,
    /// Whether a subquery may become a join.
    pub allows_joins: bool,
}

impl Scope {
    pub fn new(columns: Vec<NamedExpr>) -> Self {
        Self { columns, ..Self::default() }
    }

    /// The column that a dotted name starts with, and how many of the name's parts that took.
    pub fn find(&self, at: usize, parts: &[String]) -> PlanResult<Option<(&NamedExpr, usize)>> {
        let first = &parts[0];
        if let Some(parameter) = self.parameters.iter().rfind(|parameter| same_name(&parameter.name, first)) {
            return Ok(Some((parameter, 1)));
        }
        let in_table =
            |column: &NamedExpr| parts.len() > 1 && column.is_in(first) && same_name(&column.name, &parts[1]);
        let by_name = |column: &NamedExpr| !column.hidden && same_name(&column.name, first);
        let early_aliases = if self.aliases_first { &self.aliases[..] } else { &[] };
        let searches = [
            (&self.columns[..], 2, "AMBIGUOUS_REFERENCE"),
            (early_aliases, 1, "AMBIGUOUS_REFERENCE"),
            (&self.columns, 1, "AMBIGUOUS_REFERENCE"),
            (&self.aliases, 1, "AMBIGUOUS_LATERAL_COLUMN_ALIAS"),
        ];
        for (candidates, length, error_class) in searches {
            let mut found =
                candidates.iter().filter(|column| if length == 2 { in_table(column) } else { by_name(column) });
            if let Some(column) = found.next() {
                if found.any(|other| other.value != column.value) {
                    let name = parts[..length].join(".");
                    return Err(PlanErrorAt::new(
                        at,
                        format!("[{error_class}] several columns are called `{name}`; name its table, or rename one"),
                    ));
                }
                return Ok(Some((column, length)));
            }
        }
        Ok(None)
    }

    fn unknown(&self, at: usize, parts: &[String]) -> PlanErrorAt {
        let in_table = parts.len() > 1 && self.columns.iter().any(|column| column.is_in(&parts[0]));
        let candidates =
            self.parameters.iter().chain(&self.columns).filter(|column| !in_table || column.is_in(&parts[0]));
        let hint = match &parts[usize::from(in_table)] {
            name if same_name(name, "headers") => {
                Some("`source` has it only with includeHeaders: true, or --include-headers".to_owned())
            }
            name if same_name(name, "session_window") => Some("GROUP BY session_window(time, gap) makes it".to_owned()),
            name => hint(name, "columns", candidates.map(|column| &*column.name).collect()),
        };
        PlanErrorAt::new(at, with_hint(format!("[UNRESOLVED_COLUMN] there is no column `{}`", parts.join(".")), hint))
    }
}

/// The closest name, or else a list of the names.
pub fn hint(name: &str, plural: &str, candidates: Vec<&str>) -> Option<String> {
    if candidates.is_empty() {
        return None;
    }
    did_you_mean(name, candidates.iter().copied()).or_else(|| {
        let listed = &candidates[..candidates.len().min(LISTED_NAMES)];
        let ellipsis = if listed.len() < candidates.len() { ", ..." } else { "" };
        Some(format!("the {plural} are {}{ellipsis}", listed.join(", ")))
    })
}

impl Analyzer<'_> {
    pub(super) fn name(&mut self, at: usize, parts: &[String], scope: &Scope) -> PlanResult<Expr> {
        let Some((column, length)) = scope.find(at, parts)? else {
            if let Some(reference) = self.outer_reference(at, parts)? {
                return Ok(reference);
            }
            if parts.len() == 1 && same_name(&parts[0], "grouping__id") {
                return self.grouping_call(at, true, Vec::new(), scope);
            }
            return match BARE_FUNCTIONS.iter().find(|name| parts.len() == 1 && same_name(name, &parts[0])) {
                Some(function) => self.function(at, function, Vec::new()),
                None => Err(scope.unknown(at, parts)),
            };
        };
        let mut size = 0;
        column.value.walk(&mut |_| size += 1);
        if size > MAX_ALIAS_PARTS {
            return Err(PlanErrorAt::new(
                at,
                format!("`{}` has more than {MAX_ALIAS_PARTS} parts; compute it in a subquery", column.name),
            ));
        }
        self.count_expressions(at, size)?;
        parts[length..].iter().try_fold(column.value.clone(), |value, part| self.field(at, value, part))
    }

    /// `value.name`: a struct's field, that field of each struct in an array, or a map's value.
    pub(super) fn field(&mut self, at: usize, value: Expr, name: &str) -> PlanResult<Expr> {
        if types::entry_of(&value.data_type).is_some() {
            return self.function(at, "[]", vec![value, super::expression::text(name)]);
        }
        let DataType::Struct(fields) = types::element_of(&value.data_type).unwrap_or(&value.data_type) else {
            let given = types::sql_name(&value.data_type);
            return Err(PlanErrorAt::new(
                at,
                format!("[INVALID_EXTRACT_BASE_FIELD_TYPE] a {given} has no field `{name}`"),
            ));
        };
        let mut found = (0..fields.len()).filter(|&index| same_name(fields[index].name(), name));
        match (found.next(), found.next()) {
            (Some(index), None) => self.field_at(at, value, index),
            (Some(_), _) => {
                Err(PlanErrorAt::new(at, format!("[AMBIGUOUS_REFERENCE_TO_FIELDS] several fields are called `{name}`")))
            }
            (None, _) => {
                let hint = hint(name, "fields", fields.iter().map(|field| &**field.name()).collect());
                Err(PlanErrorAt::new(at, with_hint(format!("[FIELD_NOT_FOUND] there is no field `{name}`"), hint)))
            }
        }
    }

    pub(super) fn field_at(&mut self, at: usize, value: Expr, index: usize) -> PlanResult<Expr> {
        let field = match types::element_of(&value.data_type).unwrap_or(&value.data_type) {
            DataType::Struct(fields) => fields.get(index),
            _ => None,
        };
        let field = field.ok_or_else(|| PlanErrorAt::new(at, "[DATATYPE_MISMATCH] expected a struct"))?;
        let bound = access::field(&value.data_type, index, field.data_type());
        self.apply(at, &format!("field {index}"), bound, vec![value])
    }

    /// Each field of a struct, with its name.
    pub(super) fn fields(&mut self, at: usize, value: &Expr) -> PlanResult<Vec<NamedExpr>> {
        let DataType::Struct(fields) = &value.data_type else {
            return Err(PlanErrorAt::new(
                at,
                format!("[DATATYPE_MISMATCH] expected a struct, but this is {}", types::sql_name(&value.data_type)),
            ));
        };
        let field = |(index, field): (usize, &arrow::datatypes::FieldRef)| {
            Ok(NamedExpr::new(field.name(), self.field_at(at, value.clone(), index)?))
        };
        fields.iter().enumerate().map(field).collect()
    }

    /// The columns of `*`, `table.*` or `struct.*`.
    pub(super) fn star(
        &mut self,
        at: usize,
        qualifier: &[String],
        except: &[ast::Expr],
        scope: &mut Scope,
    ) -> PlanResult<Vec<NamedExpr>> {
        let chosen = |keep: &dyn Fn(&NamedExpr) -> bool| {
            scope.columns.iter().filter(|column| keep(column)).cloned().collect::<Vec<_>>()
        };
        let mut columns: Vec<NamedExpr> = match qualifier {
            [] => chosen(&|column| !column.hidden),
            [table] if scope.columns.iter().any(|column| column.is_in(table)) => [
                chosen(&|column| column.is_in(table) && column.hidden),
                chosen(&|column| column.is_in(table) && !column.hidden),
            ]
            .concat(),
            _ => {
                let value = self.name(at, qualifier, scope)?;
                self.fields(at, &value)?
            }
        };
        self.count_expressions(at, columns.len())?;
        for unwanted in except {
            let remaining = Scope::new(columns);
            let parts = if let ExprKind::Name(parts) = &unwanted.kind {
                &parts[..]
            } else {
                return Err(not_a_column(unwanted.at));
            };
            let (column, length) =
                remaining.find(unwanted.at, parts)?.ok_or_else(|| remaining.unknown(unwanted.at, parts))?;
            if length < parts.len() {
                return Err(not_a_column(unwanted.at));
            }
            columns = remaining.columns.iter().filter(|other| !std::ptr::eq(*other, column)).cloned().collect();
        }
        Ok(columns)
    }

    /// An expression as text: as Spark names its column, or in the `stable` form of a fingerprint.
    pub(super) fn print(&self, expr: &ast::Expr, scope: &Scope, stable: bool) -> String {
        let is_qualified = |parts: &[String]| matches!(scope.find(0, parts), Ok(Some((_, 2))));
        Printer {
            zone: self.catalog.time_zone,
            is_qualified: &is_qualified,
            stable,
            without_schemas: false,
            windows: &scope.named_windows,
        }
        .print(expr)
    }

    /// An expression's text as a column's lineage has it.
    pub(super) fn definition(&self, expr: &ast::Expr, scope: &Scope) -> String {
        let is_qualified = &|parts: &[String]| matches!(scope.find(0, parts), Ok(Some((_, 2))));
        Printer {
            zone: self.catalog.time_zone,
            is_qualified,
            stable: true,
            without_schemas: true,
            windows: &scope.named_windows,
        }
        .print(expr)
    }
}

fn not_a_column(at: usize) -> PlanErrorAt {
    PlanErrorAt::new(at, "EXCEPT takes the names of whole columns")
}
