//! The functions that take a lambda. Its body runs once on the elements of all rows together.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int32Array, ListArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{filter, take};
use arrow::datatypes::Int32Type;
use lockstep_sql_types::{Column, RowFailure, types};

use super::evaluate::{Failures, ScatterBuilder, boolean_at};
use super::frame::Frame;
use super::{Executor, RunResult};
use crate::error::RunError;
use crate::expr::{Expr, HigherOrder, Kind};
use crate::limits::MAX_SORTED_WITH_LAMBDA;

/// Where a row's elements are in the list's values. A null has none.
pub fn elements_of(list: &ListArray, row: usize) -> Range<u32> {
    if list.is_null(row) { 0..0 } else { list.value_offsets()[row] as u32..list.value_offsets()[row + 1] as u32 }
}

fn pick(values: &ArrayRef, indices: impl IntoIterator<Item = u32>) -> RunResult<ArrayRef> {
    Ok(take(values, &UInt32Array::from_iter_values(indices), None)?)
}

impl Executor<'_> {
    pub(super) fn higher_order(
        &mut self,
        function: HigherOrder,
        expr: &Expr,
        frame: &Frame,
        failures: &mut Failures,
    ) -> RunResult<ArrayRef> {
        let [array, rest @ .., lambda] = &expr.arguments[..] else { return Err(malformed()) };
        let array = self.evaluate(array, frame, failures)?.expand(frame.rows)?;
        let list = array.as_list::<i32>();
        match (function, rest) {
            (HigherOrder::Aggregate, [start]) => return self.reduce(list, start, lambda, frame, failures),
            (HigherOrder::Sort, _) => return self.sort_with(list, lambda, frame, failures),
            _ => {}
        }
        let ranges = || (0..list.len()).map(|row| elements_of(list, row));
        let offsets = OffsetBuffer::<i32>::from_lengths(ranges().map(|range| range.len()));
        let parent_rows: Vec<u32> = ranges().zip(0..).flat_map(|(range, row)| range.map(move |_| row)).collect();
        let elements = pick(list.values(), ranges().flatten())?;
        let positions = Arc::new(Int32Array::from_iter_values(ranges().flat_map(|range| 0..range.len() as i32)));
        let mut by_element = Vec::new();
        let results = self.apply(lambda, [elements.clone(), positions], frame, &parent_rows, &mut by_element)?;
        let spans = || offsets.windows(2).map(|pair| pair[0] as usize..pair[1] as usize);
        let array = match function {
            HigherOrder::Exists | HigherOrder::ForAll => {
                let decisive = function == HigherOrder::Exists;
                let deciders: Vec<_> =
                    spans().map(|mut span| span.find(|&index| boolean_at(&results, index) == Some(decisive))).collect();
                // Spark stops at the element that decides, and so never fails on a later one.
                by_element.retain(|failure| {
                    deciders[parent_rows[failure.row] as usize].is_none_or(|decider| failure.row <= decider)
                });
                let verdicts = spans().enumerate().map(|(row, mut span)| match deciders[row] {
                    Some(_) => Some(decisive),
                    None => (list.is_valid(row) && !span.any(|index| results.is_null(index))).then_some(!decisive),
                });
                Arc::new(verdicts.collect::<BooleanArray>())
            }
            HigherOrder::Filter => {
                let lengths =
                    spans().map(|span| span.filter(|&index| boolean_at(&results, index) == Some(true)).count());
                let kept = filter(&elements, results.expand(parent_rows.len())?.as_boolean())?;
                types::list_array(OffsetBuffer::from_lengths(lengths), kept, list.nulls().cloned())?
            }
            _ => types::list_array(offsets.clone(), results.expand(parent_rows.len())?, list.nulls().cloned())?,
        };
        attribute_failures(by_element, &parent_rows, failures);
        Ok(array)
    }

    /// Runs a lambda once for each of `owners`, the rows whose columns it sees. Failures are by index in `owners`.
    fn apply(
        &mut self,
        lambda: &Expr,
        values: [ArrayRef; 2],
        frame: &Frame,
        parent_rows: &[u32],
        failures: &mut Failures,
    ) -> RunResult<Column> {
        let (Kind::Lambda(parameters), [body]) = (&lambda.kind, &lambda.arguments[..]) else { return Err(malformed()) };
        self.check_rows(parent_rows.len())?;
        let mut inner =
            self.take_within_limit(&self.needed_by(lambda, frame), &UInt32Array::from(parent_rows.to_vec()))?;
        for (id, array) in parameters.iter().zip(values) {
            inner.insert(*id, array);
        }
        self.evaluate(body, &inner, failures)
    }

    /// Folds all rows side by side: the first elements, then the second ones, and so on.
    fn reduce(
        &mut self,
        list: &ListArray,
        start: &Expr,
        merge: &Expr,
        frame: &Frame,
        failures: &mut Failures,
    ) -> RunResult<ArrayRef> {
        let mut result = ScatterBuilder::new(&start.data_type, frame.rows);
        let mut pending: Vec<u32> = (0..frame.rows as u32).filter(|&row| list.is_valid(row as usize)).collect();
        let mut totals = pick(&self.evaluate(start, frame, failures)?.expand(frame.rows)?, pending.iter().copied())?;
        for position in 0.. {
            let element = |row: u32| elements_of(list, row as usize).nth(position);
            let (going, done): (Vec<u32>, Vec<u32>) =
                (0..pending.len() as u32).partition(|&index| element(pending[index as usize]).is_some());
            let rows_at = |indices: &[u32]| indices.iter().map(|&index| pending[index as usize]).collect::<Vec<_>>();
            if !done.is_empty() {
                result.scatter(&rows_at(&done), Column::varying(pick(&totals, done.iter().copied())?));
            }
            pending = rows_at(&going);
            if pending.is_empty() {
                break;
            }
            let values = [pick(&totals, going)?, pick(list.values(), pending.iter().filter_map(|&row| element(row)))?];
            let mut own = Vec::new();
            totals = self.apply(merge, values, frame, &pending, &mut own)?.expand(pending.len())?;
            attribute_failures(own, &pending, failures);
        }
        Ok(result.finish()?.array)
    }

    /// Asks the comparator about each element and those before it, then inserts the elements one by one.
    fn sort_with(
        &mut self,
        list: &ListArray,
        comparator: &Expr,
        frame: &Frame,
        failures: &mut Failures,
    ) -> RunResult<ArrayRef> {
        let mut lengths = Vec::new();
        let mut sorted = Vec::new();
        for row in 0..list.len() {
            let mut range = elements_of(list, row);
            if range.len() > MAX_SORTED_WITH_LAMBDA {
                let message = format!("array_sort with a lambda takes at most {MAX_SORTED_WITH_LAMBDA} elements");
                failures.push(RowFailure { row, message });
                range = 0..0;
            }
            let pairs = || range.clone().flat_map(|later| (range.start..later).map(move |earlier| (later, earlier)));
            let values =
                [pick(list.values(), pairs().map(|pair| pair.0))?, pick(list.values(), pairs().map(|pair| pair.1))?];
            let parent_rows = vec![row as u32; values[0].len()];
            let mut own = Vec::new();
            let signs = self.apply(comparator, values, frame, &parent_rows, &mut own)?.expand(parent_rows.len())?;
            attribute_failures(own, &parent_rows, failures);
            if signs.null_count() > 0 {
                failures.push(RowFailure {
                    row,
                    message: "[COMPARATOR_RETURNS_NULL] the lambda of array_sort gave NULL".into(),
                });
            }
            let signs = signs.as_primitive::<Int32Type>().values();
            let mut order: Vec<usize> = Vec::with_capacity(range.len());
            for later in 0..range.len() {
                let first_pair = later * later.saturating_sub(1) / 2;
                order.insert(order.partition_point(|&earlier| signs[first_pair + earlier] >= 0), later);
            }
            lengths.push(order.len());
            sorted.extend(order.into_iter().map(|index| range.start + index as u32));
        }
        Ok(types::list_array(OffsetBuffer::from_lengths(lengths), pick(list.values(), sorted)?, list.nulls().cloned())?)
    }
}

fn attribute_failures(by_element: Failures, parent_rows: &[u32], failures: &mut Failures) {
    failures
        .extend(by_element.into_iter().map(|failure| RowFailure { row: parent_rows[failure.row] as usize, ..failure }));
}

fn malformed() -> RunError {
    RunError::Failed("the plan has a function without its lambda".to_owned())
}
