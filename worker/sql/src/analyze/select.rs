//! One `SELECT`. Every clause is analyzed against the input first, then made to read the group keys if there are any.

use std::collections::HashMap;

use lockstep_sql_types::types;

use super::aggregate::{ComputedColumns, reuse};
use super::call::{integer_literal, own_name};
use super::generator::Generator;
use super::grouping::{GroupKey, SESSION_IS_A_KEY, aggregate_ids};
use super::query::SortKey;
use super::scope::{NamedExpr, Scope, same_name};
use super::special::CASTS;
use super::time_window::time_window_name;
use super::{Analyzer, Relation};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnIds, Expr};
use crate::lineage;
use crate::plan::Plan;
use crate::syntax::ast::{self, ExprKind};

/// A column of the `SELECT` list.
pub struct SelectItem {
    at: usize,
    name: String,
    pub value: Expr,
    /// The expression as a fingerprint spells it.
    pub fingerprint_text: String,
    /// The hash of the expression's text, for the column's lineage.
    definition_hash: u64,
}

/// The column that `GROUP BY 2` or `ORDER BY 2` means, if the expression is such a number.
pub fn by_position<'a, T>(error_class: &str, expr: &ast::Expr, columns: &'a [T]) -> PlanResult<Option<&'a T>> {
    let is_int = matches!(&expr.kind, ExprKind::Literal(literal) if *literal.value.data_type() == types::INT);
    if !is_int {
        return Ok(None);
    }
    let Some(position) = integer_literal(expr) else { return Ok(None) };
    let column = usize::try_from(position - 1).ok().and_then(|index| columns.get(index));
    column.map(Some).ok_or_else(|| {
        PlanErrorAt::new(
            expr.at,
            format!("[{error_class}] there is no column {position}; the SELECT has {}", columns.len()),
        )
    })
}

impl Analyzer<'_> {
    pub(super) fn select(&mut self, select: &ast::Select, order_by: &[ast::Ordering]) -> PlanResult<Relation> {
        let (mut plan, mut scope) = self.input(select)?;
        let renamed_window = self.name_time_window(&select.group_by.keys, &mut scope)?;
        scope.aggregates = Some(Vec::new());
        scope.allows_over = true;
        let (mut items, generators) = self.items(select, &mut scope)?;
        let keys = self.group_keys(&select.group_by, &items, &mut scope)?;
        let having = select.having.as_ref().map(|having| self.having(having, &keys, &mut scope)).transpose()?;
        let has_groups = !keys.is_empty() || select.group_by.sets.is_some() || having.is_some();
        let mut qualify = match &select.qualify {
            Some(parsed) => Some((parsed.at, self.qualify(parsed, &items, has_groups.then_some(&keys), &mut scope)?)),
            None => None,
        };
        scope.aliases = items.iter().map(|item| NamedExpr::new(&item.name, item.value.clone())).collect();
        scope.aliases_first = true;
        let mut sort_keys = self.sort_keys(order_by, &mut scope)?;

        let mut position = None;
        if let Some((input, element)) = scope.window.take() {
            position = Some(self.new_id());
            self.generate(&mut plan, Generator { input, element, position, outer: false })?;
        }
        let mut grouped = None;
        if has_groups || !aggregate_ids(&scope).is_empty() {
            let grouped = grouped.insert(self.group(select, &mut plan, &keys, position, &mut scope)?);
            for generator in &generators {
                grouped.readable.extend(generator.position.into_iter().chain([generator.element]));
            }
            if let Some((input, window)) = renamed_window {
                grouped.add_window_alias(input, &window);
            }
        } else if let Some(session) = &scope.session {
            return Err(PlanErrorAt::new(session.at, SESSION_IS_A_KEY));
        }
        if let (Some(condition), Some(parsed)) = (having, &select.having) {
            let condition = self.after_grouping(parsed.at, condition, grouped.as_ref(), &scope)?;
            self.filter(parsed.at, &mut plan, condition.conjuncts())?;
        }
        for generator in generators {
            let input = self.after_grouping(select.at, generator.input, grouped.as_ref(), &scope)?;
            self.generate(&mut plan, Generator { input, ..generator })?;
        }
        let mut values = Vec::from_iter(items.iter_mut().map(|item| (item.at, &mut item.value)));
        values.extend(qualify.iter_mut().map(|(at, condition)| (*at, condition)));
        values.extend(sort_keys.iter_mut().map(|key| (key.at, &mut key.value)));
        for (at, value) in &mut values {
            **value = self.after_grouping(*at, value.clone(), grouped.as_ref(), &scope)?;
        }
        self.add_windows(&mut plan, values.into_iter().map(|(_, value)| value).collect())?;
        if let Some((at, condition)) = qualify {
            self.filter(at, &mut plan, condition.conjuncts())?;
        }
        self.finish(select, plan, items, sort_keys)
    }

    /// The `SELECT` list, `DISTINCT` and `ORDER BY`.
    fn finish(
        &mut self,
        select: &ast::Select,
        mut plan: Plan,
        items: Vec<SelectItem>,
        mut sort_keys: Vec<SortKey>,
    ) -> PlanResult<Relation> {
        let (columns, outputs) = self.project(&mut plan, items)?;
        for key in sort_keys.iter_mut() {
            key.value = reuse(key.value.clone(), &outputs);
        }
        if select.distinct {
            self.distinct(select.at, "DISTINCT", &mut plan, &columns)?;
            let kept: ColumnIds = outputs.iter().map(|(_, id)| *id).collect();
            if let Some(key) = sort_keys.iter().find(|key| !key.value.columns().is_subset(&kept)) {
                let message = "[UNRESOLVED_COLUMN] with DISTINCT, ORDER BY can use only what is selected";
                return Err(PlanErrorAt::new(key.at, message));
            }
        }
        self.sort(&mut plan, sort_keys)?;
        Ok(Relation { plan, columns })
    }

    /// `FROM` and `WHERE`.
    fn input(&mut self, select: &ast::Select) -> PlanResult<(Plan, Scope)> {
        let Relation { mut plan, columns } = match &select.from {
            Some(from) => self.relation(from)?,
            None => Relation { plan: Plan::one_row(), columns: Vec::new() },
        };
        let mut scope = Scope { allows_joins: true, named_windows: select.windows.clone(), ..Scope::new(columns) };
        if let Some(filter) = &select.filter {
            scope.misplaced_aggregate_class = Some("INVALID_WHERE_CONDITION");
            let conditions = self.condition(filter, &mut scope)?.conjuncts();
            scope.misplaced_aggregate_class = None;
            self.filter(filter.at, &mut plan, conditions)?;
        }
        scope.allows_window = true;
        Ok((plan, scope))
    }

    /// The condition of `QUALIFY`. `keys` are those of `GROUP BY`, if there is one.
    fn qualify(
        &mut self,
        parsed: &ast::Expr,
        items: &[SelectItem],
        keys: Option<&[GroupKey]>,
        scope: &mut Scope,
    ) -> PlanResult<Expr> {
        // As in Spark, an alias hides a column of its name only if the SELECT list has an OVER.
        let selects_over = items.iter().any(|item| self.has_over(&item.value));
        scope.aliases_first = selects_over;
        let condition = match keys {
            Some(keys) if !selects_over => self.having(parsed, keys, scope)?,
            _ => self.condition(parsed, scope)?,
        };
        if !selects_over && !self.has_over(&condition) {
            let message = "[QUALIFY_REQUIRES_WINDOW_FUNCTION] QUALIFY filters by a call with OVER; use WHERE or HAVING";
            return Err(PlanErrorAt::new(parsed.at, message));
        }
        Ok(condition)
    }

    fn items(&mut self, select: &ast::Select, scope: &mut Scope) -> PlanResult<(Vec<SelectItem>, Vec<Generator>)> {
        let mut items = Vec::new();
        let mut generators = Vec::new();
        let mut aliases = HashMap::new();
        for item in &select.items {
            let at = item.at;
            let (expr, names) = item.unaliased();
            let spread = |NamedExpr { name, value, .. }| {
                let fingerprint_text = name.to_lowercase();
                SelectItem { at, definition_hash: lineage::hash(&fingerprint_text, []), fingerprint_text, name, value }
            };
            if let (ExprKind::Star { qualifier, except }, []) = (&expr.kind, names) {
                items.extend(self.star(at, qualifier, except, scope)?.into_iter().map(spread));
            } else if let Some((generator, columns)) = self.generator(expr, names, scope)? {
                generators.push(generator);
                items.extend(columns.into_iter().map(spread));
            } else {
                let value = self.expression(expr, scope)?;
                let name = match names {
                    [] => self.default_name(expr, scope),
                    [name] => name.clone(),
                    _ => return Err(PlanErrorAt::new(at, "only a generator, such as explode, takes several names")),
                };
                let definition_hash = with_aliases(&self.definition(expr, scope), &aliases);
                // A field that is selected goes by its own name, as if that had been written after it.
                let is_field =
                    matches!(&expr.kind, ExprKind::Name(parts) if parts.len() > 1) && value.as_field().is_some();
                let is_aliased = is_field || !names.is_empty();
                if is_aliased && !scope.columns.iter().any(|column| same_name(&column.name, &name)) {
                    aliases.insert(name.to_lowercase(), definition_hash);
                }
                let fingerprint_text = self.print(expr, scope, true);
                items.push(SelectItem {
                    at,
                    name: name.clone(),
                    value: value.clone(),
                    fingerprint_text,
                    definition_hash,
                });
                if is_aliased {
                    scope.aliases.push(NamedExpr::new(name, value));
                }
            }
        }
        if items.is_empty() {
            return Err(PlanErrorAt::new(select.at, "this SELECT has no columns"));
        }
        Ok((items, generators))
    }

    fn default_name(&self, expr: &ast::Expr, scope: &Scope) -> String {
        let uncast = match &expr.kind {
            ExprKind::Cast { value, .. } => value,
            ExprKind::Call(call) if CASTS.contains(&&*call.name) => &call.arguments[0],
            _ => expr,
        };
        if let Some(name) = time_window_name(expr) {
            return name.to_owned();
        }
        match &uncast.kind {
            ExprKind::Name(_) => own_name(uncast).unwrap_or_default(),
            _ => self.print(expr, scope, false),
        }
    }

    /// Computes the items, and returns their columns and where each value is.
    fn project(&mut self, plan: &mut Plan, items: Vec<SelectItem>) -> PlanResult<(Vec<NamedExpr>, ComputedColumns)> {
        let mut columns = Vec::new();
        let mut outputs = ComputedColumns::new();
        for SelectItem { name, value, fingerprint_text, definition_hash, .. } in items {
            let joined = self.join_subqueries(plan, value.clone())?;
            let is_computed = joined.as_column().is_none();
            let id = self.materialize(plan, joined);
            if is_computed {
                self.fingerprint_text.insert(id, fingerprint_text);
                self.definition_hashes.insert(id, definition_hash);
                self.column_names.insert(id, name.clone());
            }
            columns.push(NamedExpr::new(name, value.stored_as(id)));
            outputs.push((value, id));
        }
        self.name_columns(&columns);
        Ok((columns, outputs))
    }
}

/// Hashes a definition together with those of the earlier aliases that it names.
fn with_aliases(text: &str, aliases: &HashMap<String, u64>) -> u64 {
    let paths = text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '.');
    lineage::hash(text, paths.filter_map(|path| aliases.get(path.split('.').next()?).copied()))
}
