//! Arrays as sets. Results keep the order in which values first occur, and null equals null.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Call, Function, KernelError, order, types};

use super::gather::{Lists, make_lists};
use super::{element, tightest_common_type};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("array_distinct(array)", "Each value once.", |call| combine(call, 1, SetOperation::Union)),
        function("array_union(array1, array2)", "The values in either.", |call| combine(call, 2, SetOperation::Union)),
        function("array_intersect(array1, array2)", "The values in both.", |call| {
            combine(call, 2, SetOperation::Intersect)
        }),
        function("array_except(array1, array2)", "The values only in the first.", |call| {
            combine(call, 2, SetOperation::Except)
        }),
        function("arrays_overlap(array1, array2)", "Whether they share a value; null if only a null might.", overlap),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum SetOperation {
    Union,
    Intersect,
    Except,
}

fn common_array(call: &Call, count: usize) -> Result<DataType, KernelError> {
    call.expect_count(count..=count)?;
    let elements = (0..count).map(|index| element(call, index)).collect::<Result<Vec<_>, _>>()?;
    tightest_common_type(call, &elements).map(types::array)
}

fn combine(call: &Call, count: usize, operation: SetOperation) -> BindResult {
    let array = common_array(call, count)?;
    Ok(Bound::new(vec![array.clone(); count], array, move |columns, context| {
        let lists: Vec<_> = columns.iter().map(Lists::of).collect();
        let sources = lists.iter().map(|lists| order::normalise(lists.values)).collect::<Result<Vec<_>, _>>()?;
        let keys = sources.iter().map(order::keys).collect::<Result<Vec<_>, _>>()?;
        make_lists(context, &Vec::from_iter(&sources), &mut |row, picks| {
            let Some(ranges) = lists.iter().map(|lists| lists.get(row)).collect::<Option<Vec<_>>>() else {
                return Ok(false);
            };
            let mut seen = HashSet::new();
            let mut second = HashSet::new();
            for (source, range) in ranges.into_iter().enumerate() {
                if source == 1 && operation != SetOperation::Union {
                    second.extend(range.map(|at| keys[1].row(at)));
                } else {
                    picks.extend(range.filter(|at| seen.insert(keys[source].row(*at))).map(|at| (source, at)));
                }
            }
            picks.retain(|&(source, at)| {
                second.contains(&keys[source].row(at)) == (operation == SetOperation::Intersect)
            });
            Ok(true)
        })
    }))
}

fn overlap(call: &Call) -> BindResult {
    Ok(Bound::new(vec![common_array(call, 2)?; 2], types::BOOLEAN, |columns, context| {
        let left = Lists::of(&columns[0]);
        let right = Lists::of(&columns[1]);
        let left_keys = order::keys(left.values)?;
        let right_keys = order::keys(right.values)?;
        context.collect::<bool>(|row| {
            let (Some(mut ours), Some(mut theirs)) = (left.get(row), right.get(row)) else { return Ok(None) };
            let values: HashSet<_> =
                ours.clone().filter(|at| !left.is_null_element(*at)).map(|at| left_keys.row(at)).collect();
            let shared = theirs.clone().any(|at| values.contains(&right_keys.row(at)));
            let certain = shared
                || ours.is_empty()
                || theirs.is_empty()
                || !(ours.any(|at| left.is_null_element(at)) || theirs.any(|at| right.is_null_element(at)));
            Ok(certain.then_some(shared))
        })
    }))
}
