//! Whole queries: `WITH`, set operations, `ORDER BY` and `LIMIT`.

use arrow::compute::SortOptions;
use lockstep_sql_types::types;

use super::expression::{common_span, common_type};
use super::scope::{NamedExpr, Scope, same_name};
use super::select::by_position;
use super::{Analyzer, Relation};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr};
use crate::plan::{Plan, PlanInput, Step, Window, WindowCall, WindowFunction};
use crate::syntax::ast::{self, Body, ExprKind, JoinKind, SetKind, SetOperator};

pub struct SortKey {
    pub at: usize,
    pub value: Expr,
    options: SortOptions,
}

impl Analyzer<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> PlanResult<Relation> {
        let outer = self.text.named_queries.len();
        for named in &query.with {
            if self.text.named_queries[outer..].iter().any(|(other, _)| same_name(&other.alias.name, &named.alias.name))
            {
                return Err(PlanErrorAt::new(named.at, format!("WITH names `{}` twice", named.alias.name)));
            }
            self.count_relation(named.at)?;
            self.text.named_queries.push((named.clone(), false));
        }
        let mut relation = self.body(&query.body, &query.order_by)?;
        for index in (outer..self.text.named_queries.len()).rev() {
            // A query that nothing uses must still be right.
            if !self.text.named_queries[index].1 {
                self.conditionally(|analyzer| analyzer.named_query(index))?;
            }
        }
        self.text.named_queries.truncate(outer);
        if let Some(parsed) = query.limit.as_ref().or(query.offset.as_ref()) {
            self.require_state(&relation.plan, parsed.at, if query.limit.is_some() { "LIMIT" } else { "OFFSET" })?;
            let skip = query.offset.as_ref().map_or(Ok(0), |offset| self.row_count(offset))?;
            let count = query.limit.as_ref().map_or(Ok(usize::MAX), |limit| self.row_count(limit))?;
            relation.plan.steps.push(Step::Limit { skip, count, location: self.location(parsed.at) });
        }
        Ok(relation)
    }

    pub(super) fn row_count(&mut self, expr: &ast::Expr) -> PlanResult<usize> {
        let value = self.expression(expr, &mut Scope::default())?;
        let count = types::is_integral(&value.data_type)
            .then(|| self.binder_call("LIMIT", &[(None, value)]).constant_int(0))
            .flatten();
        count.and_then(|count| count.try_into().ok()).ok_or_else(|| {
            PlanErrorAt::new(
                expr.at,
                "[INVALID_LIMIT_LIKE_EXPRESSION] expected a constant number of rows, zero or more",
            )
        })
    }

    fn body(&mut self, body: &Body, order_by: &[ast::Ordering]) -> PlanResult<Relation> {
        let Relation { mut plan, columns } = match body {
            Body::Select(select) => return self.select(select, order_by),
            Body::Table(table) => self.relation(table)?,
            Body::Set(first, rest) => {
                let first = self.body(first, &[])?;
                rest.iter().try_fold(first, |left, (operator, right)| {
                    let right = self.body(right, &[])?;
                    self.set_operation(*operator, left, right)
                })?
            }
        };
        let columns: Vec<NamedExpr> = columns.into_iter().filter(|column| !column.hidden).collect();
        let keys = self.sort_keys(order_by, &mut Scope { aliases: columns.clone(), ..Scope::new(columns.clone()) })?;
        self.sort(&mut plan, keys)?;
        Ok(Relation { plan, columns })
    }

    /// The scope's aliases are the query's columns.
    pub(super) fn sort_keys(&mut self, order_by: &[ast::Ordering], scope: &mut Scope) -> PlanResult<Vec<SortKey>> {
        let mut keys = Vec::new();
        for ast::Ordering { value: parsed, descending, nulls_first } in order_by {
            let is_all =
                matches!(&parsed.kind, ExprKind::Name(parts) if parts.len() == 1 && same_name(&parts[0], "all"));
            let values = match by_position("ORDER_BY_POS_OUT_OF_RANGE", parsed, &scope.aliases)? {
                Some(column) => vec![column.value.clone()],
                None => match self.expression(parsed, scope) {
                    Err(_) if is_all => scope.aliases.iter().map(|column| column.value.clone()).collect(),
                    value => vec![value?],
                },
            };
            let options = SortOptions { descending: *descending, nulls_first: *nulls_first };
            keys.extend(values.into_iter().map(|value| SortKey { at: parsed.at, value, options }));
        }
        Ok(keys)
    }

    pub(super) fn sort(&mut self, plan: &mut Plan, keys: Vec<SortKey>) -> PlanResult<()> {
        let Some(first) = keys.first() else { return Ok(()) };
        self.require_state(plan, first.at, "ORDER BY")?;
        if let Some(key) = keys.iter().find(|key| !types::is_orderable(&key.value.data_type)) {
            return Err(PlanErrorAt::new(key.at, "[DATATYPE_MISMATCH] maps have no order"));
        }
        let mut columns = Vec::new();
        for key in keys {
            columns.push((self.compute(plan, key.value)?, key.options));
        }
        plan.steps.push(Step::Sort(columns));
        Ok(())
    }

    pub(super) fn distinct(&mut self, at: usize, what: &str, plan: &mut Plan, columns: &[NamedExpr]) -> PlanResult<()> {
        self.require_state(plan, at, what)?;
        let option_columns = self.resolve_option_columns(at, plan, columns)?;
        let keys = columns.iter().map(|column| column.value.clone()).collect();
        let (aggregate, _) = self.prepare_aggregate(at, plan, keys, Vec::new(), option_columns)?;
        plan.steps.push(Step::Aggregate(Box::new(aggregate)));
        Ok(())
    }

    fn set_operation(
        &mut self,
        SetOperator { at, kind, all }: SetOperator,
        mut left: Relation,
        mut right: Relation,
    ) -> PlanResult<Relation> {
        self.count_relation(at)?;
        if left.columns.len() != right.columns.len() {
            let left = left.columns.len();
            let right = right.columns.len();
            return Err(PlanErrorAt::new(
                at,
                format!("[NUM_COLUMNS_MISMATCH] one side has {left} columns, and the other {right}"),
            ));
        }
        self.count_expressions(at, left.columns.len())?;
        let mut columns = Vec::new();
        let mut left_ids = Vec::new();
        let mut right_ids = Vec::new();
        for (first, second) in left.columns.iter().zip(&right.columns) {
            let both = [&first.value, &second.value];
            let common = common_type(at, &format!("the column `{}`", first.name), both)?;
            for (value, plan, ids) in
                [(both[0], &mut left.plan, &mut left_ids), (both[1], &mut right.plan, &mut right_ids)]
            {
                let value = self.cast(at, value.clone(), &common)?;
                ids.push(self.materialize(plan, value));
            }
            let id = if kind == SetKind::Union { self.new_id() } else { left_ids[columns.len()] };
            columns.push(NamedExpr::new(
                &first.name,
                Expr::column(id, common.clone()).with_span(common_span(&common, both)),
            ));
        }
        self.name_columns(&columns);
        let mut plan = match kind {
            SetKind::Union => self.union(at, &columns, [(left.plan, left_ids), (right.plan, right_ids)])?,
            _ => {
                self.require_state(&right.plan, at, "INTERSECT or EXCEPT")?;
                if self.is_streaming(&right.plan) && !self.is_streaming(&left.plan) {
                    return Err(PlanErrorAt::new(
                        at,
                        "INTERSECT or EXCEPT cannot keep static rows by what a stream holds, since only a record can \
                         bring a row about; put the stream first",
                    ));
                }
                let join = if kind == SetKind::Intersect { JoinKind::Semi } else { JoinKind::Anti };
                let mut equal = Vec::new();
                for (column, id) in columns.iter().zip(&right_ids) {
                    equal.push(self.function(at, "<=>", vec![column.value.clone(), column.value.stored_as(*id)])?);
                }
                if all {
                    // The nth copy of a row on the left is matched by the nth on the right.
                    let left_number = self.number_equal_rows(at, &mut left.plan, left_ids)?;
                    let right_number = self.number_equal_rows(at, &mut right.plan, right_ids.clone())?;
                    right_ids.push(right_number);
                    let numbers = [left_number, right_number].map(|id| Expr::column(id, types::INT));
                    equal.push(self.function(at, "=", numbers.into())?);
                }
                self.add_join(at, &mut left.plan, join, (right.plan, right_ids.into_iter().collect()), equal)?;
                left.plan
            }
        };
        if !all {
            self.distinct(at, "a set operation other than UNION ALL", &mut plan, &columns)?;
        }
        Ok(Relation { plan, columns })
    }

    /// Adds a column that numbers the rows which are equal in these columns.
    fn number_equal_rows(&mut self, at: usize, plan: &mut Plan, partition_by: Vec<ColumnId>) -> PlanResult<ColumnId> {
        self.require_state(plan, at, "INTERSECT ALL or EXCEPT ALL")?;
        let id = self.new_id();
        self.fingerprint_text.insert(id, "row_number() of a set operation".to_owned());
        let calls = vec![WindowCall { id, returns: types::INT, function: WindowFunction::RowNumber }];
        let window = Window { partition_by, order_by: Vec::new(), calls, location: self.location(at) };
        plan.steps.push(Step::Window(Box::new(window)));
        Ok(id)
    }

    fn union(&mut self, at: usize, columns: &[NamedExpr], sides: [(Plan, Vec<ColumnId>); 2]) -> PlanResult<Plan> {
        if self.is_streaming(&sides[0].0) != self.is_streaming(&sides[1].0) {
            return Err(PlanErrorAt::new(
                at,
                "a stream cannot be united with static rows: each batch would repeat them; send those rows to a topic \
                 that the pipeline reads, or add them in a view over the target",
            ));
        }
        let mut inputs = Vec::new();
        for (plan, ids) in sides {
            if plan.aggregate().is_some() {
                self.require_state(&plan, at, "a UNION of aggregates")?;
            }
            match plan {
                // A long chain of unions stays one level deep.
                Plan { input: PlanInput::Union(own, earlier), steps } if steps.is_empty() && own == ids => {
                    inputs.extend(earlier)
                }
                plan => inputs.push((plan, ids)),
            }
        }
        Ok(Plan::new(PlanInput::Union(columns.iter().filter_map(|column| column.value.as_column()).collect(), inputs)))
    }
}
