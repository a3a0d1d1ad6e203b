//! The aggregates that choose among their rows' values, and so work on every type.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::take;
use lockstep_sql_types::{Call, KernelError, order, types};

use super::{BoundAggregate, GroupedRows};
use crate::execute::RunResult;
use crate::query::ColumnRole;

/// Spark's limit on the `k` of `max_by` and `min_by`.
const MAX_RANKED: i64 = 100_000;

/// The rows in which `array` is not null.
pub fn valid_rows(array: &ArrayRef) -> impl Iterator<Item = usize> + use<> {
    let nulls = array.logical_nulls();
    (0..array.len()).filter(move |&row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)))
}

/// The first argument in each group's winning row. `replaces` says whether a row beats the winner so far.
fn winners(
    groups: &GroupedRows,
    rows: impl Iterator<Item = usize>,
    replaces: impl Fn(usize, usize) -> bool,
) -> RunResult<ArrayRef> {
    let mut winners: Vec<Option<u32>> = vec![None; groups.count];
    for row in rows {
        let winner = &mut winners[groups.group_indices[row]];
        if winner.is_none_or(|winner| replaces(row, winner as usize)) {
            *winner = Some(row as u32);
        }
    }
    Ok(take(&groups.arguments[0], &UInt32Array::from(winners), None)?)
}

/// `min`, `max`, `min_by` and `max_by`.
pub fn extreme(call: &Call) -> Result<BoundAggregate, KernelError> {
    let ordered_by = usize::from(call.name.ends_with("_by"));
    call.expect_count(ordered_by + 1..=2 * ordered_by + 1)?;
    if !types::is_orderable(call.data_type(ordered_by)) {
        return Err(call.mismatch(ordered_by, "of a type that can be ordered"));
    }
    let (role, loses) = if call.name.starts_with("max") {
        (ColumnRole::Max, Ordering::Less)
    } else {
        (ColumnRole::Min, Ordering::Greater)
    };
    if call.arguments.len() == 3 {
        return ranked(call, loses);
    }
    let bound = BoundAggregate::new(call.data_types(), call.data_type(0).clone(), move |groups, _| {
        let keys = &groups.arguments[ordered_by];
        let compare = order::comparator(keys, keys)?;
        winners(groups, valid_rows(keys), |row, winner| compare(row, winner) != loses)
    })
    .sliding(move |rows| {
        let keys = &rows.arguments[ordered_by];
        let compare = order::comparator(keys, keys)?;
        let nulls = keys.logical_nulls();
        let candidate = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(row as u32);
        let winners = rows.fold(None, candidate, |earlier, later| match earlier.zip(later) {
            Some((winner, row)) if compare(row as usize, winner as usize) == loses => earlier,
            _ => later.or(earlier),
        });
        Ok(take(&rows.arguments[0], &UInt32Array::from(winners), None)?)
    });
    // A table would order arrays and structs in its own way, if at all.
    Ok(if ordered_by == 0 && !call.data_type(0).is_nested() { bound.merged_as(role) } else { bound })
}

/// `max_by` and `min_by` with a number of values. `loses` is how a row compares with one that comes before it.
fn ranked(call: &Call, loses: Ordering) -> Result<BoundAggregate, KernelError> {
    let wanted = call.constant_int(2).filter(|wanted| (1..=MAX_RANKED).contains(wanted));
    let wanted = wanted.ok_or_else(|| call.mismatch(2, &format!("a constant from 1 to {MAX_RANKED}")))? as usize;
    Ok(BoundAggregate::new(
        call.data_types()[..2].to_vec(),
        types::array(call.data_type(0).clone()),
        move |groups, _| {
            let keys = &groups.arguments[1];
            let compare = order::comparator(keys, keys)?;
            let mut rows_by_group = rows_by_group(&GroupedRows { arguments: &groups.arguments[1..], ..*groups });
            for rows in &mut rows_by_group {
                rows.sort_by(|&left, &right| match loses {
                    Ordering::Greater => compare(left as usize, right as usize),
                    _ => compare(right as usize, left as usize),
                });
                rows.truncate(wanted);
            }
            lists(
                &groups.arguments[0],
                &rows_by_group,
                Some(rows_by_group.iter().map(|rows| !rows.is_empty()).collect()),
            )
        },
    ))
}

/// For each group, the array of the values in its rows.
fn lists(values: &ArrayRef, rows_by_group: &[Vec<u32>], nulls: Option<NullBuffer>) -> RunResult<ArrayRef> {
    let values = take(values, &UInt32Array::from(rows_by_group.concat()), None)?;
    Ok(types::list_array(OffsetBuffer::from_lengths(rows_by_group.iter().map(Vec::len)), values, nulls)?)
}

pub fn first_or_last(call: &Call) -> Result<BoundAggregate, KernelError> {
    call.expect_count(1..=2)?;
    let ignore_nulls = match call.arguments.get(1) {
        None => false,
        Some(flag) => {
            let flag = flag.constant.as_ref().and_then(|flag| flag.as_boolean_opt()?.iter().next()?);
            flag.ok_or_else(|| call.mismatch(1, "TRUE or FALSE"))?
        }
    };
    let last = call.name.starts_with("last");
    Ok(BoundAggregate::new(vec![call.data_type(0).clone()], call.data_type(0).clone(), move |groups, _| {
        match ignore_nulls {
            true => winners(groups, valid_rows(&groups.arguments[0]), |_, _| last),
            false => winners(groups, 0..groups.group_indices.len(), |_, _| last),
        }
    }))
}

/// The rows of each group in which the first argument is not null.
pub fn rows_by_group(groups: &GroupedRows) -> Vec<Vec<u32>> {
    let mut rows_by_group = vec![Vec::new(); groups.count];
    for row in valid_rows(&groups.arguments[0]) {
        rows_by_group[groups.group_indices[row]].push(row as u32);
    }
    rows_by_group
}

/// `collect_list`, and `collect_set`, which the planner makes distinct.
pub fn collect(call: &Call) -> Result<BoundAggregate, KernelError> {
    call.expect_count(1..=1)?;
    Ok(BoundAggregate::new(call.data_types(), types::array(call.data_type(0).clone()), |groups, _| {
        lists(&groups.arguments[0], &rows_by_group(groups), None)
    }))
}
