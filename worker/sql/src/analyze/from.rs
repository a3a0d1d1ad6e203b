//! The `FROM` clause: `source`, views, static tables, `VALUES` and generators.

use std::sync::Arc;

use arrow::array::Int64Array;
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::FieldRef;
use lockstep_sql_types::coerce::wider_type_without_strings;
use lockstep_sql_types::types;

use super::expression::common_span;
use super::generator::Generator;
use super::scope::{NamedExpr, Scope, hint, same_name};
use super::{Analyzer, QueryText, Relation};
use crate::catalog::{SOURCE, normalise_type, source_schema};
use crate::error::{PlanErrorAt, PlanResult, with_hint};
use crate::expr::{ColumnId, Expr};
use crate::limits::{MAX_RANGE_ROWS, MAX_RELATIONS};
use crate::lineage;
use crate::lookup::LookupUse;
use crate::plan::{Plan, PlanInput};
use crate::syntax::ast::{self, RelationKind};
use crate::syntax::parse;

/// Spark's error class for a table alias with too many or too few column names.
const TABLE_ALIAS_MISMATCH: &str = "ASSIGNMENT_ARITY_MISMATCH";

/// Gives columns the names of an alias, if it has any.
pub fn rename(at: usize, error_class: &str, columns: &mut [NamedExpr], names: &[String]) -> PlanResult<()> {
    if !names.is_empty() && names.len() != columns.len() {
        return Err(PlanErrorAt::new(
            at,
            format!("[{error_class}] there are {} columns, but {} names for them", columns.len(), names.len()),
        ));
    }
    for (column, name) in columns.iter_mut().zip(names) {
        column.name = name.clone();
    }
    Ok(())
}

fn qualify(at: usize, columns: &mut Vec<NamedExpr>, table: &str, names: &[String]) -> PlanResult<()> {
    columns.retain(|column| !column.hidden);
    for column in columns.iter_mut() {
        column.table = Some(table.to_owned());
    }
    rename(at, TABLE_ALIAS_MISMATCH, columns, names)
}

impl Analyzer<'_> {
    pub(super) fn count_relation(&mut self, at: usize) -> PlanResult<()> {
        self.size.relations += 1;
        if self.size.relations > MAX_RELATIONS {
            return Err(PlanErrorAt::new(
                at,
                format!("with its views written out, the query has more than {MAX_RELATIONS} tables and subqueries"),
            ));
        }
        Ok(())
    }

    pub(super) fn relation(&mut self, relation: &ast::Relation) -> PlanResult<Relation> {
        let at = relation.at;
        self.count_relation(at)?;
        self.nested(at, |analyzer| {
            let mut result = match &relation.kind {
                RelationKind::Named(name) => {
                    let mut named = analyzer.table(at, name)?;
                    qualify(at, &mut named.columns, name, &[])?;
                    named
                }
                RelationKind::Query(query) => analyzer.query(query)?,
                RelationKind::Parenthesised(inner) => analyzer.relation(inner)?,
                RelationKind::Generated { input: None, generator, .. }
                    if generator.as_call().is_some_and(|call| call.name == "range") =>
                {
                    analyzer.range(generator)?
                }
                RelationKind::Values(rows) => analyzer.values(at, rows)?,
                RelationKind::Join(join) => analyzer.join(at, join)?,
                RelationKind::Generated { input, generator, outer } => {
                    return analyzer.generated(input.as_deref(), generator, *outer, relation.alias.as_ref());
                }
            };
            if let Some(alias) = &relation.alias {
                qualify(at, &mut result.columns, &alias.name, &alias.columns)?;
            }
            analyzer.name_columns(&result.columns);
            Ok(result)
        })
    }

    fn table(&mut self, at: usize, name: &str) -> PlanResult<Relation> {
        let catalog = self.catalog;
        let views = &catalog.views[..self.text.visible_views];
        if let Some(index) = self.text.named_queries.iter().rposition(|(named, _)| same_name(&named.alias.name, name)) {
            self.named_query(index)
        } else if let Some(index) = views.iter().rposition(|(view, _)| same_name(view, name)) {
            let (view, sql) = &views[index];
            let outer = std::mem::replace(
                &mut self.text,
                QueryText { sql, view: Some(view), visible_views: index, named_queries: Vec::new(), outer: None },
            );
            let relation = parse(sql, catalog.time_zone).and_then(|query| self.view(view, &query));
            self.text = outer;
            relation.map_err(|error| error.located_in(sql, Some(view)))
        } else if let Some((table, schema)) = catalog.tables.iter().find(|(table, _)| same_name(table, name)) {
            let normalise = |field: &FieldRef| match normalise_type(field.data_type()) {
                Ok(data_type) => Ok(types::field(field.name(), data_type)),
                Err(message) => {
                    Err(PlanErrorAt::new(at, format!("the column `{}` of `{table}` {message}", field.name())))
                }
            };
            let fields = schema.fields().iter().map(normalise).collect::<PlanResult<Vec<_>>>()?;
            let (ids, columns) = self.new_columns(at, &fields)?;
            if let Some(first) = ids.first().filter(|_| catalog.lookup_tables.contains(table)) {
                let location = self.location(at);
                self.lookup_uses.push(LookupUse { table: table.clone(), first_column: *first, location });
            }
            Ok(Relation {
                plan: Plan::new(PlanInput::Table(table.clone(), ids.into_iter().zip(fields).collect())),
                columns,
            })
        } else if same_name(name, SOURCE) {
            let schema = source_schema(catalog.include_headers);
            let (ids, columns) = self.new_columns(at, schema.fields())?;
            let read = ids.into_iter().zip(schema.fields().iter().cloned()).collect();
            Ok(Relation { plan: Plan::new(PlanInput::Records(read)), columns })
        } else {
            let local = self.text.named_queries.iter().map(|(named, _)| &*named.alias.name);
            let known = local
                .chain(views.iter().map(|(view, _)| &**view))
                .chain(catalog.tables.iter().map(|(table, _)| &**table));
            let hint = match catalog.views.iter().any(|(view, _)| same_name(view, name)) {
                true => Some("a view can use only the views above it".to_owned()),
                false => hint(name, "tables", known.chain([SOURCE]).collect()),
            };
            Err(PlanErrorAt::new(
                at,
                with_hint(format!("[TABLE_OR_VIEW_NOT_FOUND] there is no table or view `{name}`"), hint),
            ))
        }
    }

    fn view(&mut self, name: &str, query: &ast::Query) -> PlanResult<Relation> {
        let mut relation = self.query(query)?;
        self.add_view_watermark(name, &mut relation)?;
        Ok(relation)
    }

    fn new_columns(&mut self, at: usize, fields: &[FieldRef]) -> PlanResult<(Vec<ColumnId>, Vec<NamedExpr>)> {
        self.count_expressions(at, fields.len())?;
        let column = |field: &FieldRef| {
            let id = self.new_id();
            self.column_names.insert(id, field.name().clone());
            (id, NamedExpr::new(field.name(), Expr::column(id, field.data_type().clone())))
        };
        Ok(fields.iter().map(column).unzip())
    }

    /// Plans a `WITH` query anew, among the queries that came before it.
    pub(super) fn named_query(&mut self, index: usize) -> PlanResult<Relation> {
        self.text.named_queries[index].1 = true;
        let mut later = self.text.named_queries.split_off(index);
        let named = later[0].0.clone();
        let hidden = self.text.outer.take_if(|outer| index < outer.named_queries);
        let mut relation = self.query(&named.query)?;
        if hidden.is_some() {
            self.text.outer = hidden;
        }
        self.text.named_queries.append(&mut later);
        rename(named.at, TABLE_ALIAS_MISMATCH, &mut relation.columns, &named.alias.columns)?;
        Ok(relation)
    }

    fn values(&mut self, at: usize, parsed: &[Vec<ast::Expr>]) -> PlanResult<Relation> {
        let mut rows: Vec<Vec<Expr>> = Vec::new();
        for row in parsed {
            rows.push(self.operands(row, &mut Scope::default())?.into_iter().map(|(_, value)| value).collect());
        }
        let width = rows[0].len();
        if width == 0 || rows.iter().any(|row| row.len() != width) {
            return Err(PlanErrorAt::new(
                at,
                "[INVALID_INLINE_TABLE] every row of VALUES must have the same number of values",
            ));
        }
        let mut ids = Vec::new();
        let mut columns = Vec::new();
        for index in 0..width {
            let name = format!("col{}", index + 1);
            let common = rows
                .iter()
                .try_fold(types::VOID, |common, row| wider_type_without_strings(&common, &row[index].data_type));
            let common = common.ok_or_else(|| {
                PlanErrorAt::new(at, format!("[INVALID_INLINE_TABLE] {name} of VALUES mixes types; add a CAST"))
            })?;
            let span = common_span(&common, rows.iter().map(|row| &row[index]));
            for row in &mut rows {
                row[index] = self.cast(at, row[index].clone(), &common)?;
            }
            ids.push(self.new_id());
            columns.push(NamedExpr::new(name, Expr::column(ids[index], common).with_span(span)));
        }
        Ok(Relation { plan: Plan::new(PlanInput::Values(ids, rows)), columns })
    }

    /// `range([start,] end[, step])`: the column `id`.
    fn range(&mut self, call: &ast::Expr) -> PlanResult<Relation> {
        let operands = self.operands(call.as_call().map_or(&[], |call| &call.arguments), &mut Scope::default())?;
        let described = self.binder_call("range", &operands);
        let numbers: Option<Vec<i64>> = (0..operands.len()).map(|index| described.constant_int(index)).collect();
        let (start, end, step) = match numbers.as_deref() {
            Some(&[end]) => (0, end, 1),
            Some(&[start, end]) => (start, end, 1),
            Some(&[start, end, step]) if step != 0 => (start, end, step),
            _ => return Err(PlanErrorAt::new(call.at, "write range([start,] end[, step]) with constant integers")),
        };
        let all = std::iter::successors(Some(start), |value| value.checked_add(step));
        let values = Int64Array::from_iter_values(
            all.take_while(|value| end.cmp(value) == step.cmp(&0)).take(MAX_RANGE_ROWS + 1).collect::<Vec<_>>(),
        );
        if values.len() > MAX_RANGE_ROWS {
            return Err(PlanErrorAt::new(call.at, format!("a range can have at most {MAX_RANGE_ROWS} rows")));
        }
        self.count_expressions(call.at, values.len() / 100)?;
        let list = types::list_array(OffsetBuffer::from_lengths([values.len()]), Arc::new(values), None);
        let input = Expr::literal(list.map_err(|error| PlanErrorAt::new(call.at, error.to_string()))?);
        let mut plan = Plan::one_row();
        let element = self.new_id();
        let position = Some(self.new_id());
        self.generate(&mut plan, Generator { input, element, position, outer: false })?;
        Ok(Relation { plan, columns: vec![NamedExpr::new("id", Expr::column(element, types::BIGINT))] })
    }

    fn generated(
        &mut self,
        input: Option<&ast::Relation>,
        call: &ast::Expr,
        outer: bool,
        alias: Option<&ast::Alias>,
    ) -> PlanResult<Relation> {
        let Relation { mut plan, columns } = match input {
            Some(input) => self.relation(input)?,
            None => Relation { plan: Plan::one_row(), columns: Vec::new() },
        };
        let mut scope = Scope::new(columns);
        let Some((generator, columns)) = self.generator(call, alias.map_or(&[], |alias| &alias.columns), &mut scope)?
        else {
            return Err(PlanErrorAt::new(call.at, "expected a generator: explode, posexplode, inline or json_tuple"));
        };
        self.generate(&mut plan, Generator { outer: outer || generator.outer, ..generator })?;
        for NamedExpr { name, value, .. } in columns {
            let id = self.materialize(&mut plan, value.clone());
            if let Some(index) = value.as_field() {
                self.definition_hashes.insert(id, lineage::hash("field", [index as u64]));
            }
            self.column_names.insert(id, name.clone());
            let stored = value.stored_as(id);
            scope
                .columns
                .push(NamedExpr { table: alias.map(|alias| alias.name.clone()), ..NamedExpr::new(name, stored) });
        }
        Ok(Relation { plan, columns: scope.columns })
    }
}
