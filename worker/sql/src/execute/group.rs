//! `GROUP BY`: DataFusion numbers the groups, and each aggregate reduces its rows by those numbers.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{Schema, UInt32Type};
use datafusion_expr::EmitTo;
use datafusion_physical_plan::aggregates::group_values::new_group_values;
use datafusion_physical_plan::aggregates::order::GroupClustering;
use lockstep_sql_types::{Context, RowFailure, order, types};

use super::frame::{Frame, concat_arrays};
use super::{Executor, RunResult};
use crate::aggregates::GroupedRows;
use crate::error::{RunError, from_datafusion};
use crate::expr::ColumnId;
use crate::plan::{Aggregate, AggregateCall};
use crate::query::Mode;

/// How often a batch is aggregated again without the records that made a sum overflow.
const MAX_ATTEMPTS: usize = 16;

/// A slice's rows, with the number of each row's group in place of its keys, and the keys of each group.
pub struct GroupedSlice {
    frame: Frame,
    group_indices: Vec<u32>,
    keys: Vec<ArrayRef>,
}

impl GroupedSlice {
    pub fn new(aggregate: &Aggregate, frame: &Frame) -> RunResult<Self> {
        let (group_indices, keys) = intern_groups(&frame.arrays(aggregate.keys.iter().copied())?, frame.rows)?;
        let frame = frame.only(&aggregate.arguments().chain([ColumnId::Origin]).collect());
        Ok(Self { frame, group_indices: group_indices.into_iter().map(|number| number as u32).collect(), keys })
    }
}

impl Executor<'_> {
    pub(super) fn aggregate(&mut self, aggregate: &Aggregate, frame: Frame) -> RunResult<Frame> {
        self.aggregate_by(&aggregate.keys, aggregate, frame)
    }

    /// Aggregates the rows of all slices. Only their keys were dealt with apart, so values are added in the order of
    /// their records: a sum of doubles, and the record that makes a sum overflow, are what they would be with no cuts.
    pub(super) fn aggregate_slices(&mut self, aggregate: &Aggregate, slices: Vec<GroupedSlice>) -> RunResult<Frame> {
        let column =
            |index: usize| concat_arrays(&Vec::from_iter(slices.iter().map(|slice| slice.keys[index].clone())));
        let keys = (0..aggregate.keys.len()).map(column).collect::<RunResult<Vec<_>>>()?;
        let Some(count) = keys.first().map(|key| key.len()) else {
            return self.aggregate(aggregate, Frame::concat(slices.into_iter().map(|slice| slice.frame).collect())?);
        };
        let (renumbered, keys) = intern_groups(&keys, count)?;
        let mut group_indices = Vec::new();
        let mut frames = Vec::new();
        let mut first = 0;
        for slice in slices {
            group_indices.extend(slice.group_indices.iter().map(|&number| renumbered[first + number as usize] as u32));
            first += slice.keys[0].len();
            frames.push(slice.frame);
        }
        let mut frame = Frame::concat(frames)?;
        frame.insert(ColumnId::Group, Arc::new(UInt32Array::from(group_indices)));
        let mut result = self.aggregate_by(&[ColumnId::Group], aggregate, frame)?;
        let groups = result.array(ColumnId::Group)?;
        for (id, values) in aggregate.keys.iter().zip(keys) {
            result.insert(*id, take(&values, groups.as_primitive::<UInt32Type>(), None)?);
        }
        Ok(result)
    }

    fn aggregate_by(&mut self, keys: &[ColumnId], aggregate: &Aggregate, mut frame: Frame) -> RunResult<Frame> {
        let by_record = self.input.traced && self.mode == Mode::Stream && frame.origins().is_some();
        let mut keys = keys.to_vec();
        if by_record {
            keys.insert(0, ColumnId::Origin);
        }
        for _ in 0..MAX_ATTEMPTS {
            frame = self.without_bad_records(frame)?;
            let (group_indices, values) = intern_groups(&frame.arrays(keys.iter().copied())?, frame.rows)?;
            let mut result = Frame::new(values.first().map_or(1, |values| values.len()));
            for (id, array) in keys.iter().zip(values) {
                result.insert(*id, array);
            }
            let mut failures = Vec::new();
            for call in &aggregate.calls {
                let column = self.reduce_groups(call, &frame, &group_indices, result.rows, &mut failures)?;
                result.insert(call.id, column);
            }
            if self.record_failures(&frame, failures)?.is_none() {
                return Ok(result);
            }
        }
        Err(RunError::Failed(
            "[ARITHMETIC_OVERFLOW] a sum keeps overflowing; cast its argument to DECIMAL(38,0)".to_owned(),
        ))
    }

    pub(super) fn reduce_groups(
        &self,
        call: &AggregateCall,
        frame: &Frame,
        group_indices: &[usize],
        count: usize,
        failures: &mut Vec<RowFailure>,
    ) -> RunResult<ArrayRef> {
        let read = frame.only(&call.arguments.iter().copied().collect());
        let mut rows: Vec<u32> = (0..frame.rows as u32).collect();
        if let Some(filter) = call.filter {
            let passed = frame.array(filter)?;
            let passed = passed.as_boolean();
            rows.retain(|&row| passed.is_valid(row as usize) && passed.value(row as usize));
        }
        if call.distinct {
            let mut columns = read.arrays(call.arguments.iter().copied())?;
            columns.push(Arc::new(UInt64Array::from_iter_values(group_indices.iter().map(|&number| number as u64))));
            let (combinations, _) = intern_groups(&columns, frame.rows)?;
            let mut seen = vec![false; frame.rows];
            rows.retain(|&row| !std::mem::replace(&mut seen[combinations[row as usize]], true));
        }
        let read = if rows.len() == frame.rows { read } else { read.take(&rows.clone().into())? };
        let group_indices: Vec<usize> = rows.iter().map(|&row| group_indices[row as usize]).collect();
        let groups = GroupedRows {
            arguments: &read.arrays(call.arguments.iter().copied())?,
            group_indices: &group_indices,
            count,
        };
        let mut context = Context::new(rows.len(), self.input.time_micros, self.zone);
        let column = (call.bound.reduce)(&groups, &mut context)?;
        failures.extend(
            context.failures.into_iter().map(|failure| RowFailure { row: rows[failure.row] as usize, ..failure }),
        );
        Ok(column)
    }
}

/// Each row's group, numbered in the order of first appearance, and the keys of each group.
fn intern_groups(keys: &[ArrayRef], rows: usize) -> RunResult<(Vec<usize>, Vec<ArrayRef>)> {
    if keys.is_empty() || rows == 0 {
        return Ok((vec![0; rows], keys.to_vec()));
    }
    let keys = keys.iter().map(order::normalise).collect::<Result<Vec<_>, _>>()?;
    let fields: Vec<_> = keys.iter().map(|key| types::field("key", key.data_type().clone())).collect();
    let mut groups =
        new_group_values(Arc::new(Schema::new(fields)), &GroupClustering::None).map_err(from_datafusion)?;
    let mut group_indices = Vec::with_capacity(rows);
    groups.intern(&keys, &mut group_indices).map_err(from_datafusion)?;
    Ok((group_indices, groups.emit(EmitTo::All).map_err(from_datafusion)?))
}
