//! The window after `OVER`: its partition keys, its order and its frame.

use arrow::array::{Array, AsArray};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Int32Type};
use lockstep_sql_types::interval::{IntervalSpan, Unit};
use lockstep_sql_types::{cast, decimal, types};

use super::Analyzer;
use super::expression::bool_literal;
use super::scope::Scope;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr};
use crate::plan::{FrameBound, WindowFrame};
use crate::syntax::ast;

/// The values that a call with `OVER` reads: the partition keys, the order, and then any others.
pub struct OverInputs {
    pub values: Vec<Expr>,
    pub partition_keys: usize,
    pub order: Vec<SortOptions>,
}

impl OverInputs {
    /// Adds a value, and gives the id that stands for it until it has a column.
    pub fn add(&mut self, value: Expr) -> ColumnId {
        self.values.push(value);
        ColumnId::Parameter(self.values.len() - 1)
    }
}

/// The `n` of `n PRECEDING` or `n FOLLOWING`.
struct Offset {
    at: usize,
    amount: Expr,
    is_preceding: bool,
}

fn mismatch(at: usize, cause: &str) -> PlanErrorAt {
    PlanErrorAt::new(at, format!("[DATATYPE_MISMATCH] {cause}"))
}

const BACKWARDS: &str = "this frame starts after its end";

impl Analyzer<'_> {
    pub(super) fn over_inputs(&mut self, spec: &ast::WindowSpec, scope: &mut Scope) -> PlanResult<OverInputs> {
        let mut inputs = OverInputs { values: Vec::new(), partition_keys: spec.partition_by.len(), order: Vec::new() };
        for key in &spec.partition_by {
            let value = self.expression(key, scope)?;
            if !types::is_orderable(&value.data_type) {
                let message = "[EXPRESSION_TYPE_IS_NOT_ORDERABLE] rows cannot be partitioned by a map; use \
                               sort_array(map_entries(...))";
                return Err(PlanErrorAt::new(key.at, message));
            }
            inputs.add(value);
        }
        for key in &spec.order_by {
            let value = self.expression(&key.value, scope)?;
            if !types::is_orderable(&value.data_type) {
                return Err(mismatch(key.value.at, "maps have no order"));
            }
            inputs.add(value);
            inputs.order.push(SortOptions { descending: key.descending, nulls_first: key.nulls_first });
        }
        Ok(inputs)
    }

    pub(super) fn window_frame(&mut self, spec: &ast::WindowSpec, inputs: &mut OverInputs) -> PlanResult<WindowFrame> {
        let Some(frame) = &spec.frame else {
            let end = if inputs.order.is_empty() { FrameBound::Unbounded } else { FrameBound::Peers };
            return Ok(WindowFrame { start: FrameBound::Unbounded, end });
        };
        if matches!(frame.start, ast::FrameBound::UnboundedFollowing)
            || matches!(frame.end, ast::FrameBound::UnboundedPreceding)
        {
            return Err(mismatch(frame.at, BACKWARDS));
        }
        let offsets = [self.frame_offset(&frame.start)?, self.frame_offset(&frame.end)?];
        let [start, end] = match frame.is_range {
            true => self.range_bounds(frame.at, offsets, inputs)?,
            false => row_bounds(frame.at, offsets)?,
        };
        let without_offset = |bound: &ast::FrameBound| match bound {
            ast::FrameBound::CurrentRow if frame.is_range => FrameBound::Peers,
            ast::FrameBound::CurrentRow => FrameBound::Rows(0),
            _ => FrameBound::Unbounded,
        };
        let start = start.unwrap_or(without_offset(&frame.start));
        let end = end.unwrap_or(without_offset(&frame.end));
        if inputs.order.is_empty() && [start, end].contains(&FrameBound::Peers) {
            return Err(mismatch(frame.at, "RANGE needs an ORDER BY in its window"));
        }
        Ok(WindowFrame { start, end })
    }

    fn frame_offset(&mut self, bound: &ast::FrameBound) -> PlanResult<Option<Offset>> {
        let (ast::FrameBound::Preceding(parsed) | ast::FrameBound::Following(parsed)) = bound else { return Ok(None) };
        let amount = self.expression(parsed, &mut Scope::default()).ok();
        let amount = amount.filter(|amount| amount.as_literal().is_some_and(|value| value.logical_null_count() == 0));
        let amount = amount.ok_or_else(|| {
            PlanErrorAt::new(parsed.at, "[INVALID_SQL_SYNTAX] a frame's bound must be a constant that is not null")
        })?;
        Ok(Some(Offset { at: parsed.at, amount, is_preceding: matches!(bound, ast::FrameBound::Preceding(_)) }))
    }

    /// Adds the `ORDER BY` value, moved by each offset, to the inputs.
    fn range_bounds(
        &mut self,
        at: usize,
        mut offsets: [Option<Offset>; 2],
        inputs: &mut OverInputs,
    ) -> PlanResult<[Option<FrameBound>; 2]> {
        if offsets.iter().all(Option::is_none) {
            return Ok([None, None]);
        }
        let [options] = inputs.order[..] else {
            return Err(mismatch(at, "RANGE with PRECEDING or FOLLOWING needs exactly one ORDER BY value; use ROWS"));
        };
        let order = inputs.values[inputs.partition_keys].clone();
        for offset in offsets.iter_mut().flatten() {
            offset.amount = self.range_amount(offset, &order.data_type)?;
        }
        if let [Some(start), Some(end)] = &offsets {
            if start.amount.data_type != end.amount.data_type {
                return Err(mismatch(at, "the two bounds of RANGE must be of one type"));
            }
            let both = vec![self.signed(start)?, self.signed(end)?];
            if self.function(at, ">", both)? == bool_literal(true) {
                return Err(mismatch(at, BACKWARDS));
            }
        }
        let mut bounds = [None, None];
        for (bound, offset) in bounds.iter_mut().zip(offsets) {
            let Some(Offset { at, amount, is_preceding }) = offset else { continue };
            let operator = if is_preceding == options.descending { "+" } else { "-" };
            let mut moved = self.function(at, operator, vec![order.clone(), amount])?;
            // A sum of decimals has one more digit, so the order is widened to match, unless it has all there are.
            if matches!(order.data_type, DataType::Decimal128(digits, _) if i32::from(digits) == decimal::MAX_PRECISION)
            {
                moved = self.cast(at, moved, &order.data_type)?;
            }
            inputs.values[inputs.partition_keys] = self.cast(at, order.clone(), &moved.data_type)?;
            *bound = Some(FrameBound::Value(inputs.add(moved)));
        }
        Ok(bounds)
    }

    /// An offset in the type that is added to an `ORDER BY` value of this type.
    fn range_amount(&mut self, offset: &Offset, order: &DataType) -> PlanResult<Expr> {
        let given = &offset.amount.data_type;
        let is_days = *given == types::INT || offset.amount.span == IntervalSpan::new(Unit::Day, Unit::Day);
        let wanted = match order {
            DataType::Date32 if is_days => &types::INT,
            _ if types::is_datetime(order) && types::is_interval(given) => given,
            _ if types::is_interval(order) && given == order => given,
            _ if order.is_numeric() && cast::can_cast(given, order) => order,
            _ => {
                let cause = format!(
                    "RANGE cannot move {} by {}; a number takes a number, and a time an INTERVAL",
                    types::sql_name(order),
                    types::sql_name(given)
                );
                return Err(mismatch(offset.at, &cause));
            }
        };
        self.cast(offset.at, offset.amount.clone(), wanted)
    }

    fn signed(&mut self, offset: &Offset) -> PlanResult<Expr> {
        let amount = offset.amount.clone();
        if offset.is_preceding { self.function(offset.at, "negative", vec![amount]) } else { Ok(amount) }
    }
}

fn row_bounds(at: usize, offsets: [Option<Offset>; 2]) -> PlanResult<[Option<FrameBound>; 2]> {
    let mut rows = [None, None];
    for (rows, offset) in rows.iter_mut().zip(offsets) {
        let Some(Offset { at, amount, is_preceding }) = offset else { continue };
        let amount = amount.as_literal().and_then(|amount| amount.as_primitive_opt::<Int32Type>());
        let amount = i64::from(amount.ok_or_else(|| mismatch(at, "a bound of ROWS must be an INT"))?.value(0));
        *rows = Some(if is_preceding { -amount } else { amount });
    }
    if matches!(rows, [Some(start), Some(end)] if start > end) {
        return Err(mismatch(at, BACKWARDS));
    }
    Ok(rows.map(|rows| rows.map(FrameBound::Rows)))
}
