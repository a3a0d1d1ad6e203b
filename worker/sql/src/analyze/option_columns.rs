//! The columns that an output's `watermark` and `deduplicate` name.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::Analyzer;
use super::scope::{NamedExpr, Scope};
use crate::catalog::ViewWatermark;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr};
use crate::plan::{OptionColumns, Plan, PlanInput, Step};
use crate::syntax::ast::{self, ExprKind};

impl Analyzer<'_> {
    /// Adds steps that compute the watermark and deduplication columns, unless an aggregate in the plan has them.
    pub(super) fn resolve_option_columns(
        &mut self,
        at: usize,
        plan: &mut Plan,
        columns: &[NamedExpr],
    ) -> PlanResult<OptionColumns> {
        let mut option_columns = OptionColumns::default();
        let Some(options) = self.options else { return Ok(option_columns) };
        if !self.is_streaming(plan) || has_option_columns(plan) {
            return Ok(option_columns);
        }
        if let Some((name, delay)) = &options.watermark {
            let column = self.resolve_event_time(at, name, plan, columns)?;
            option_columns.time = Some(column);
            if plan.keeps_state() {
                let watermark = ViewWatermark { column: name.clone(), delay: *delay, idle_after: None };
                self.add_watermark(at, plan, column, &watermark)?;
            }
        }
        for name in &options.deduplicate {
            let value = self.resolve_option_column(at, "deduplicate.columns", name, columns)?;
            if !types::is_orderable(&value.data_type) {
                return Err(PlanErrorAt::new(
                    at,
                    format!("deduplicate.columns: `{name}` holds a map, which cannot be compared"),
                ));
            }
            let data_type = value.data_type.clone();
            option_columns.dedup_keys.push((self.materialize(plan, value), data_type));
        }
        Ok(option_columns)
    }

    /// The column that a `watermark.column` names.
    pub(super) fn resolve_event_time(
        &mut self,
        at: usize,
        name: &str,
        plan: &mut Plan,
        columns: &[NamedExpr],
    ) -> PlanResult<ColumnId> {
        let time = self.resolve_option_column(at, "watermark.column", name, columns)?;
        if !matches!(time.data_type, DataType::Timestamp(..)) {
            let kind = types::sql_name(&time.data_type);
            return Err(PlanErrorAt::new(at, format!("watermark.column: `{name}` is {kind}; make it a TIMESTAMP")));
        }
        Ok(self.materialize(plan, time))
    }

    fn resolve_option_column(&mut self, at: usize, field: &str, name: &str, columns: &[NamedExpr]) -> PlanResult<Expr> {
        // An option never means a column of the query around a subquery.
        let outer = self.text.outer.take();
        let column = self.find_option_column(at, field, name, columns);
        self.text.outer = outer;
        column
    }

    /// A column, a path such as `e.at`, or the field of just one struct column.
    fn find_option_column(&mut self, at: usize, field: &str, name: &str, columns: &[NamedExpr]) -> PlanResult<Expr> {
        let mut resolve = |within: Option<&str>| {
            let parts = within.into_iter().chain(name.split('.')).map(str::to_owned).collect();
            self.expression(&ast::Expr { at, kind: ExprKind::Name(parts) }, &mut Scope::new(columns.to_vec()))
        };
        if let Ok(column) = resolve(None) {
            return Ok(column);
        }
        let fields: Vec<_> = columns.iter().filter_map(|column| resolve(Some(&column.name)).ok()).collect();
        if let Ok([only]) = <[Expr; 1]>::try_from(fields) {
            return Ok(only);
        }
        let known: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        Err(PlanErrorAt::new(
            at,
            format!("{field}: `{name}` is not one of the columns here, which are {}", known.join(", ")),
        ))
    }
}

/// Whether an aggregate anywhere in a plan has resolved the output's options.
fn has_option_columns(plan: &Plan) -> bool {
    if let PlanInput::Union(_, inputs) = &plan.input
        && inputs.iter().any(|(input, _)| has_option_columns(input))
    {
        return true;
    }
    plan.steps.iter().any(|step| match step {
        Step::Aggregate(aggregate) => aggregate.option_columns.columns().next().is_some(),
        Step::Join(join) => has_option_columns(&join.right),
        _ => false,
    })
}
