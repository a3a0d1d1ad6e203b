//! One `SELECT`. Every clause is analyzed against the input first, then made to read the group keys if there are any.

use std::collections::HashMap;

use lockstep_sql_types::types;

use super::aggregate::{ComputedColumns, reuse};
use super::call::{integer_literal, own_name};
use super::generator::Generator;
use super::scope::{NamedExpr, Scope, same_name};
use super::special::CASTS;
use super::{Analyzer, Relation};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::lineage;
use crate::plan::{Plan, Step};
use crate::syntax::ast::{self, ExprKind};

/// A column of the `SELECT` list.
struct SelectItem {
    at: usize,
    name: String,
    value: Expr,
    /// The expression as a fingerprint spells it.
    fingerprint_text: String,
    /// The hash of the expression's text, for the column's lineage.
    definition_hash: u64,
}

/// The group keys and aggregates, which are the only columns that the clauses after `GROUP BY` can read.
struct GroupingScope {
    keys: ComputedColumns,
    readable: ColumnIds,
    /// Spark's error class for reading any other column.
    error_class: &'static str,
}

impl GroupingScope {
    fn rewrite(&self, at: usize, expr: Expr, scope: &Scope) -> PlanResult<Expr> {
        let expr = reuse(expr, &self.keys);
        let Some(ungrouped) = expr.columns().difference(&self.readable).next().copied() else { return Ok(expr) };
        let column = scope.columns.iter().find(|column| column.value.as_column() == Some(ungrouped));
        let name = column.map_or("window", |column| &column.name);
        Err(PlanErrorAt::new(
            at,
            format!("[{}] `{name}` is neither in GROUP BY nor inside an aggregate", self.error_class),
        ))
    }
}

fn aggregate_ids(scope: &Scope) -> ColumnIds {
    scope.aggregates.iter().flatten().map(|aggregate| aggregate.id).collect()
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
        let (mut items, generators) = self.items(select, &mut scope)?;
        let keys = self.group_keys(select, &items, &mut scope)?;
        let having = select.having.as_ref().map(|having| self.having(having, &keys, &mut scope)).transpose()?;
        scope.aliases = items.iter().map(|item| NamedExpr::new(&item.name, item.value.clone())).collect();
        scope.aliases_first = true;
        let mut sort_keys = self.sort_keys(order_by, &mut scope)?;

        let mut position = None;
        if let Some((input, element)) = scope.window.take() {
            position = Some(self.new_id());
            self.generate(&mut plan, Generator { input, element, position, outer: false });
        }
        let mut grouped = None;
        if !keys.is_empty() || having.is_some() || !aggregate_ids(&scope).is_empty() {
            let mut readable = aggregate_ids(&scope);
            readable.extend(
                generators.iter().flat_map(|generator| generator.position.into_iter().chain([generator.element])),
            );
            let values = keys.iter().map(|(key, _)| key.clone()).collect();
            let mut option_columns = self.resolve_option_columns(select.at, &mut plan, &scope.columns)?;
            if !option_columns.dedup_keys.is_empty() {
                option_columns.window_position = position;
            }
            let stored =
                self.group(select.at, &mut plan, values, scope.aggregates.take().unwrap_or_default(), option_columns)?;
            for (key, id) in &stored {
                readable.insert(*id);
                if let Some((_, fingerprint_text)) = keys.iter().find(|(other, _)| other == key) {
                    self.fingerprint_text.insert(*id, fingerprint_text.clone());
                }
            }
            let error_class = if !keys.is_empty() {
                "MISSING_AGGREGATION"
            } else if select.group_by_all {
                "UNRESOLVED_ALL_IN_GROUP_BY"
            } else {
                "MISSING_GROUP_BY"
            };
            grouped = Some(GroupingScope { keys: stored, readable, error_class });
        }
        let rewrite = |at: usize, expr: Expr| match &grouped {
            Some(grouped) => grouped.rewrite(at, expr, &scope),
            None => Ok(expr),
        };
        if let (Some(condition), Some(parsed)) = (having, &select.having) {
            plan.steps.extend(rewrite(parsed.at, condition)?.conjuncts().into_iter().map(Step::Filter));
        }
        for generator in generators {
            let input = rewrite(select.at, generator.input)?;
            self.generate(&mut plan, Generator { input, ..generator });
        }
        for item in &mut items {
            item.value = rewrite(item.at, item.value.clone())?;
        }
        for key in &mut sort_keys {
            key.value = rewrite(key.at, key.value.clone())?;
        }

        let (columns, outputs) = self.project(&mut plan, items);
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

    /// `FROM` and `WHERE`, and the column `window` if `GROUP BY` makes one.
    fn input(&mut self, select: &ast::Select) -> PlanResult<(Plan, Scope)> {
        let Relation { mut plan, columns } = match &select.from {
            Some(from) => self.relation(from)?,
            None => Relation { plan: Plan::one_row(), columns: Vec::new() },
        };
        let mut scope = Scope::new(columns);
        if let Some(filter) = &select.filter {
            scope.misplaced_aggregate_class = Some("INVALID_WHERE_CONDITION");
            let conditions = self.condition(filter, &mut scope)?.conjuncts();
            scope.misplaced_aggregate_class = None;
            self.filter(filter.at, &mut plan, conditions)?;
        }
        scope.allows_window = true;
        if let Some(window) = select.group_by.iter().find(|key| is_window(key)) {
            let window = self.expression(window, &mut scope)?;
            scope.columns.retain(|column| !same_name(&column.name, "window"));
            scope.columns.push(NamedExpr::new("window", window));
        }
        scope.aggregates = Some(Vec::new());
        Ok((plan, scope))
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
        match &uncast.kind {
            _ if is_window(expr) => "window".to_owned(),
            ExprKind::Name(_) => own_name(uncast).unwrap_or_default(),
            _ => self.print(expr, scope, false),
        }
    }

    /// The keys, each with its text in a fingerprint.
    fn group_keys(
        &mut self,
        select: &ast::Select,
        items: &[SelectItem],
        scope: &mut Scope,
    ) -> PlanResult<Vec<(Expr, String)>> {
        let aggregates = aggregate_ids(scope);
        let is_plain = |value: &Expr| value.columns().is_disjoint(&aggregates);
        let as_key = |item: &SelectItem| (item.value.clone(), item.fingerprint_text.clone());
        if select.group_by_all {
            return Ok(items.iter().filter(|item| is_plain(&item.value)).map(as_key).collect());
        }
        let found = scope.aggregates.take();
        scope.misplaced_aggregate_class = Some("GROUP_BY_AGGREGATE");
        let mut keys = Vec::new();
        for key in &select.group_by {
            let by_position = by_position("GROUP_BY_POS_OUT_OF_RANGE", key, items)?;
            let (value, fingerprint_text) = match by_position {
                Some(item) => as_key(item),
                None => {
                    let value = self.expression(key, scope)?;
                    let selected = items.iter().find(|item| item.value == value && !is_window(key));
                    selected.map_or_else(|| (value.clone(), self.print(key, scope, true)), as_key)
                }
            };
            if !is_plain(&value) {
                let class = if by_position.is_some() { "GROUP_BY_POS_AGGREGATE" } else { "GROUP_BY_AGGREGATE" };
                return Err(PlanErrorAt::new(key.at, format!("[{class}] rows cannot be grouped by an aggregate")));
            }
            keys.push((value, fingerprint_text));
        }
        scope.aggregates = found;
        scope.misplaced_aggregate_class = None;
        Ok(keys)
    }

    /// A name that is both a column and an alias means the column only where that reading is a valid one.
    fn having(&mut self, having: &ast::Expr, keys: &[(Expr, String)], scope: &mut Scope) -> PlanResult<Expr> {
        let grouped: ColumnIds = keys.iter().flat_map(|(key, _)| key.columns()).collect();
        let is_grouped = |column: &NamedExpr| column.value.as_column().is_some_and(|id| grouped.contains(&id));
        let aliases = scope.aliases.clone();
        let columns = &scope.columns;
        scope
            .aliases
            .retain(|alias| !columns.iter().any(|column| same_name(&column.name, &alias.name) && is_grouped(column)));
        scope.aliases_first = true;
        let placeholders: ComputedColumns = keys.iter().map(|(key, _)| (key.clone(), ColumnId::Origin)).collect();
        match self.condition(having, scope) {
            Ok(condition) if reuse(condition.clone(), &placeholders).columns().is_disjoint(&grouped) => Ok(condition),
            result if aliases.len() == scope.aliases.len() => result,
            _ => {
                scope.aliases = aliases;
                self.condition(having, scope)
            }
        }
    }

    /// Computes the items, and returns their columns and where each value is.
    fn project(&mut self, plan: &mut Plan, items: Vec<SelectItem>) -> (Vec<NamedExpr>, ComputedColumns) {
        let mut columns = Vec::new();
        let mut outputs = ComputedColumns::new();
        for SelectItem { name, value, fingerprint_text, definition_hash, .. } in items {
            let id = self.materialize(plan, value.clone());
            if value.as_column().is_none() {
                self.fingerprint_text.insert(id, fingerprint_text);
                self.definition_hashes.insert(id, definition_hash);
                self.column_names.insert(id, name.clone());
            }
            columns.push(NamedExpr::new(name, value.stored_as(id)));
            outputs.push((value, id));
        }
        self.name_columns(&columns);
        (columns, outputs)
    }
}

/// Hashes a definition together with those of the earlier aliases that it names.
fn with_aliases(text: &str, aliases: &HashMap<String, u64>) -> u64 {
    let paths = text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '.');
    lineage::hash(text, paths.filter_map(|path| aliases.get(path.split('.').next()?).copied()))
}

fn is_window(expr: &ast::Expr) -> bool {
    expr.as_call().is_some_and(|call| call.name == "window")
}
