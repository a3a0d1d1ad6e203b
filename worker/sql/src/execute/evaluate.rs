//! Computes an expression for all rows of a frame. A branch runs only on the rows that reach it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt32Array, new_empty_array, new_null_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::interleave;
use arrow::datatypes::DataType;
use lockstep_sql_types::{Column, Context, RowFailure, types};

use super::frame::{Frame, concat_arrays, slice};
use super::{Executor, RunResult, with_stack};
use crate::error::RunError;
use crate::expr::{Call, Expr, Kind, Subquery};
use crate::operators::TOO_MANY_ROWS;

pub type Failures = Vec<RowFailure>;

/// The operators for which Spark does not compute the right side once the left is null.
const STOP_AT_NULL: &[&str] = &["+", "-", "*", "=", "!=", "<", "<=", ">", ">=", "&", "|", "^", "[]"];

impl Executor<'_> {
    pub fn evaluate(&mut self, expr: &Expr, frame: &Frame, failures: &mut Failures) -> RunResult<Column> {
        with_stack(|| self.evaluate_kind(expr, frame, failures))
    }

    fn evaluate_kind(&mut self, expr: &Expr, frame: &Frame, failures: &mut Failures) -> RunResult<Column> {
        match (&expr.kind, &expr.arguments[..]) {
            (Kind::Column(id), _) => frame.column(*id).cloned(),
            (Kind::Literal(value), _) => Ok(Column::constant(value.clone())),
            _ if frame.rows == 0 => Ok(Column::varying(new_empty_array(&expr.data_type))),
            (Kind::Call(call), _) => self.call(call, expr, frame, failures),
            (Kind::Case, _) => self.case(expr, frame, failures),
            (Kind::Coalesce, _) => self.coalesce(expr, frame, failures),
            (Kind::And | Kind::Or, operands) => self.logic(expr.kind == Kind::Or, operands, frame, failures),
            (Kind::Let(id), [value, body]) => {
                let mut inner = frame.clone();
                inner.columns.insert(*id, self.evaluate(value, frame, failures)?);
                self.evaluate(body, &inner, failures)
            }
            (Kind::HigherOrder(function), _) => {
                self.higher_order(*function, expr, frame, failures).map(Column::varying)
            }
            (Kind::Subquery(subquery), _) => self.subquery(subquery),
            (Kind::Let(_) | Kind::Lambda(_) | Kind::Pending(_), _) => {
                Err(RunError::Failed("the plan has an expression out of place".to_owned()))
            }
        }
    }

    /// Computes an expression for some rows, which are in ascending order. The result has one value for each of them.
    fn evaluate_at(&mut self, expr: &Expr, frame: &Frame, rows: &[u32], failures: &mut Failures) -> RunResult<Column> {
        if rows.len() == frame.rows {
            return self.evaluate(expr, frame, failures);
        }
        let some = self.needed_by(expr, frame).take(&UInt32Array::from(rows.to_vec()))?;
        let known = failures.len();
        let column = self.evaluate(expr, &some, failures)?;
        for failure in failures[known..].iter_mut() {
            failure.row = rows[failure.row] as usize;
        }
        Ok(column)
    }

    fn call(&mut self, call: &Call, expr: &Expr, frame: &Frame, failures: &mut Failures) -> RunResult<Column> {
        let mut columns: Vec<Column> = Vec::with_capacity(expr.arguments.len());
        for argument in &expr.arguments {
            let mut own = Vec::new();
            let column = self.evaluate(argument, frame, &mut own)?;
            if !own.is_empty()
                && STOP_AT_NULL.contains(&&*call.name)
                && let Some(left) = columns.first()
            {
                own.retain(|failure| !left.is_null(failure.row));
            }
            failures.append(&mut own);
            columns.push(column);
        }
        let constant = !call.reads_time && columns.iter().all(|column| column.constant);
        let mut context = Context::new(if constant { 1 } else { frame.rows }, self.input.time_micros, self.zone);
        context.read_fields.clone_from(&call.read_fields);
        context.max_bytes = self.max_bytes;
        if !constant {
            context.records = self.records_with_headers(frame);
        }
        let array = run_kernel(call, &columns, &expr.data_type, &mut context)?;
        match context.failures.first() {
            Some(failure) if constant => {
                failures.extend((0..frame.rows).map(|row| RowFailure { row, ..failure.clone() }))
            }
            _ => failures.append(&mut context.failures),
        }
        Ok(Column { array, constant })
    }

    fn case(&mut self, expr: &Expr, frame: &Frame, failures: &mut Failures) -> RunResult<Column> {
        let mut result = ScatterBuilder::new(&expr.data_type, frame.rows);
        let mut pending: Vec<u32> = (0..frame.rows as u32).collect();
        for branch in expr.arguments.chunks(2) {
            let (chosen, value) = match branch {
                [condition, value] => {
                    let holds = self.evaluate_at(condition, frame, &pending, failures)?;
                    (remove_chosen(&mut pending, |index| boolean_at(&holds, index) == Some(true)), value)
                }
                _ => (std::mem::take(&mut pending), &branch[0]),
            };
            if !chosen.is_empty() {
                result.scatter(&chosen, self.evaluate_at(value, frame, &chosen, failures)?);
            }
        }
        result.finish()
    }

    fn coalesce(&mut self, expr: &Expr, frame: &Frame, failures: &mut Failures) -> RunResult<Column> {
        let mut result = ScatterBuilder::new(&expr.data_type, frame.rows);
        let mut pending: Vec<u32> = (0..frame.rows as u32).collect();
        for argument in &expr.arguments {
            let value = self.evaluate_at(argument, frame, &pending, failures)?;
            result.scatter(&pending, value.clone());
            remove_chosen(&mut pending, |index| !value.is_null(index));
        }
        result.finish()
    }

    /// `OR` is decided by the first true operand, and `AND` by the first false one.
    fn logic(
        &mut self,
        decisive: bool,
        operands: &[Expr],
        frame: &Frame,
        failures: &mut Failures,
    ) -> RunResult<Column> {
        let mut result = vec![Some(!decisive); frame.rows];
        let mut pending: Vec<u32> = (0..frame.rows as u32).collect();
        for operand in operands {
            let value = self.evaluate_at(operand, frame, &pending, failures)?;
            for (index, &row) in pending.iter().enumerate() {
                let truth = boolean_at(&value, index);
                if truth != Some(!decisive) {
                    result[row as usize] = truth;
                }
            }
            pending.retain(|&row| result[row as usize] != Some(decisive));
        }
        Ok(Column::varying(Arc::new(BooleanArray::from(result))))
    }

    fn subquery(&mut self, subquery: &Subquery) -> RunResult<Column> {
        self.static_result(&self.static_results.subqueries, subquery.column, &subquery.plan, |run| {
            run.run_subquery(subquery)
        })
    }

    fn run_subquery(&mut self, subquery: &Subquery) -> RunResult<Column> {
        let values = self.plan(&subquery.plan)?.array(subquery.column)?;
        Ok(Column::constant(match values.len() {
            rows if subquery.as_array => types::list_array(OffsetBuffer::from_lengths([rows]), values, None)?,
            0 => new_null_array(values.data_type(), 1),
            1 => values,
            _ => return Err(RunError::Failed(TOO_MANY_ROWS.to_owned())),
        }))
    }
}

pub fn boolean_at(column: &Column, row: usize) -> Option<bool> {
    let values = column.array.as_boolean();
    let index = column.index(row);
    values.is_valid(index).then(|| values.value(index))
}

/// Removes and returns the rows whose place in the list is chosen.
fn remove_chosen(rows: &mut Vec<u32>, is_chosen: impl Fn(usize) -> bool) -> Vec<u32> {
    let mut places = 0..;
    rows.extract_if(.., |_| places.next().is_some_and(&is_chosen)).collect()
}

/// Runs a kernel. If it panics, the rows are halved until the one that causes it is found, and that row fails.
fn run_kernel(call: &Call, columns: &[Column], returns: &DataType, context: &mut Context) -> RunResult<ArrayRef> {
    match catch_unwind(AssertUnwindSafe(|| (call.kernel)(columns, context))) {
        Ok(Ok(array)) if array.len() == context.rows && array.data_type() == returns => return Ok(array),
        Ok(Ok(array)) => {
            let rows = array.len();
            let data_type = array.data_type();
            return Err(RunError::Failed(format!(
                "{} returned {rows} rows of {data_type}, against its plan",
                call.name
            )));
        }
        Ok(Err(error)) => return Err(error.into()),
        Err(_) => context.failures.clear(),
    }
    if context.rows == 1 {
        context.fail(0, format!("[INTERNAL_ERROR] {} crashed on this value; please report it", call.name));
        return Ok(new_null_array(returns, 1));
    }
    let half = context.rows / 2;
    let mut parts = Vec::new();
    for (skip, count) in [(0, half), (half, context.rows - half)] {
        let columns: Vec<Column> = columns.iter().map(|column| slice(column, skip, count)).collect();
        let mut inner = context.nested(count);
        parts.push(run_kernel(call, &columns, returns, &mut inner)?);
        for failure in inner.failures {
            context.fail(skip + failure.row, failure.message);
        }
    }
    concat_arrays(&parts)
}

/// A column that is put together from values computed for different rows. Rows that get none are null.
pub struct ScatterBuilder {
    parts: Vec<ArrayRef>,
    sources: Vec<(usize, usize)>,
}

impl ScatterBuilder {
    pub fn new(data_type: &DataType, rows: usize) -> Self {
        Self { parts: vec![new_null_array(data_type, 1)], sources: vec![(0, 0); rows] }
    }

    pub fn scatter(&mut self, rows: &[u32], values: Column) {
        for (index, &row) in rows.iter().enumerate() {
            self.sources[row as usize] = (self.parts.len(), values.index(index));
        }
        self.parts.push(values.array);
    }

    pub fn finish(self) -> RunResult<Column> {
        let parts: Vec<&dyn Array> = self.parts.iter().map(AsRef::as_ref).collect();
        Ok(Column::varying(interleave(&parts, &self.sources)?))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int32Array;
    use chrono_tz::Tz;

    use super::*;

    #[test]
    fn a_kernel_s_panic_fails_only_the_rows_that_cause_it() {
        let kernel = |columns: &[Column], context: &mut Context| {
            context
                .map::<(i32,), i32>(columns, |(n,)| if n < 0 { Err("negative".to_owned()) } else { Ok(Some(12 / n)) })
        };
        let call = Call { name: "fragile".to_owned(), kernel: Arc::new(kernel), reads_time: false, read_fields: None };
        let values = Column::varying(Arc::new(Int32Array::from(vec![-1, 2, 0, 3, -1])));
        let mut context = Context::new(5, 0, Tz::UTC);
        let result = run_kernel(&call, &[values], &types::INT, &mut context).unwrap();
        assert_eq!(result.as_primitive(), &Int32Array::from(vec![None, Some(6), None, Some(4), None]));
        let failures = context.failures.iter().map(|failure| (failure.row, failure.message.as_str()));
        let crashed = "[INTERNAL_ERROR] fragile crashed on this value; please report it";
        assert_eq!(failures.collect::<Vec<_>>(), [(0, "negative"), (2, crashed), (4, "negative")]);
    }
}
