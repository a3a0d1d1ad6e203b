//! Measuring arrays and maps, and finding values in them.

use std::cmp::Ordering;
use std::ops::Range;

use arrow::array::AsArray;
use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Call, Column, Function, KernelError, order, types};

use super::gather::{Lists, make_lists, pick_all, pick_values, reader};
use super::{comparable, element, element_or_void, search_type, tightest_common_type};
use crate::{BindResult, expect_int, function};

pub fn all() -> Vec<Function> {
    vec![
        function("size(array | map)", "The number of elements or entries.", size).aliases(&["cardinality"]),
        function("array_size(array)", "The number of elements.", |call| {
            element_or_void(call, 0).and_then(|_| size(call))
        }),
        function(
            "element_at(array, n), element_at(map, key)",
            "An element, from 1 or from the end; or a value.",
            element_at,
        ),
        function(
            "try_element_at(array, n), try_element_at(map, key)",
            "As `element_at`, but null past the end.",
            |call| by_key(call).unwrap_or_else(|| by_position(call, Indexing::OneOrNull)),
        ),
        function("get(array, n)", "An element, counting from 0; null past the end.", |call| {
            by_position(call, Indexing::ZeroOrNull)
        }),
        function(
            "array_contains(array, expr)",
            "Whether `expr` is an element; null if only a null might be.",
            |call| {
                Ok(Bound::new(search_types(call, needle_type)?, types::BOOLEAN, |columns, context| {
                    let search = Search::new(columns)?;
                    context.collect::<bool>(|row| {
                        Ok(search.row(row).and_then(|(mut all, equals)| {
                            let found = all.clone().any(equals);
                            (found || !all.any(|at| search.lists.is_null_element(at))).then_some(found)
                        }))
                    })
                }))
            },
        ),
        function("array_position(array, expr)", "The position of the first `expr`, from 1; or 0.", |call| {
            Ok(Bound::new(search_types(call, matched_type)?, types::BIGINT, |columns, context| {
                let search = Search::new(columns)?;
                context.collect::<i64>(|row| {
                    Ok(search.row(row).map(|(mut all, equals)| all.position(equals).map_or(0, |at| at as i64 + 1)))
                })
            }))
        }),
        function("array_remove(array, expr)", "The array without the elements that equal `expr`.", |call| {
            let arguments = search_types(call, matched_type)?;
            Ok(Bound::new(arguments.clone(), arguments[0].clone(), |columns, context| {
                let search = Search::new(columns)?;
                make_lists(context, &[search.lists.values], &mut |row, picks| {
                    pick_all(picks, search.row(row).map(|(all, equals)| all.filter(move |at| !equals(*at))))
                })
            }))
        }),
        function("map_contains_key(map, key)", "Whether the map has the key.", |call| {
            let (key, value) = types::entry_of(call.data_type(0)).ok_or_else(|| call.mismatch(0, "a MAP"))?;
            let key = needle_type(call, key.clone())?;
            Ok(Bound::new(vec![types::map(key.clone(), value.clone()), key], types::BOOLEAN, |columns, context| {
                let search = Search::new(columns)?;
                context.collect::<bool>(|row| Ok(search.row(row).map(|(mut all, equals)| all.any(equals))))
            }))
        }),
        function("array_max(array)", "The greatest element that is not null.", |call| extreme(call, Ordering::Greater)),
        function("array_min(array)", "The least element that is not null.", |call| extreme(call, Ordering::Less)),
    ]
}

fn size(call: &Call) -> BindResult {
    call.expect_count(1..=1)?;
    let collection = match call.data_type(0) {
        map @ DataType::Map(..) => map.clone(),
        _ => types::array(element_or_void(call, 0).map_err(|_| call.mismatch(0, "an ARRAY or a MAP"))?),
    };
    Ok(Bound::new(vec![collection], types::INT, |columns, context| {
        let lists = Lists::of(&columns[0]);
        context.collect::<i32>(|row| Ok(lists.get(row).map(|all| all.len() as i32)))
    }))
}

/// The offset of a position that counts from 1, or from the end if negative. `None` if it is outside.
pub fn offset(position: i32, length: usize) -> Option<usize> {
    let distance = position.unsigned_abs() as usize;
    if position > 0 { Some(distance - 1) } else { length.checked_sub(distance) }.filter(|offset| *offset < length)
}

/// The number of the first element, and what comes of a position past the end.
#[derive(Clone, Copy, PartialEq)]
enum Indexing {
    OneOrError,
    OneOrNull,
    ZeroOrNull,
}

fn element_at(call: &Call) -> BindResult {
    by_key(call).unwrap_or_else(|| by_position(call, Indexing::OneOrError))
}

fn by_position(call: &Call, indexing: Indexing) -> BindResult {
    call.expect_count(2..=2)?;
    let element = element(call, 0)?;
    if indexing == Indexing::ZeroOrNull {
        call.expect_type(1, &types::INT)?
    } else {
        expect_int(call, 1)?
    }
    Ok(Bound::new(vec![types::array(element.clone()), types::INT], element, move |columns, context| {
        let lists = Lists::of(&columns[0]);
        let position = reader::<i32>(&columns[1]);
        pick_values(context, &[lists.values], |row| {
            let (Some(all), Some(position)) = (lists.get(row), position(row)) else { return Ok(None) };
            let offset = match indexing {
                Indexing::ZeroOrNull => usize::try_from(position).ok().filter(|offset| *offset < all.len()),
                _ if position == 0 => return Err("[INVALID_INDEX_OF_ZERO] elements are numbered from 1".to_owned()),
                _ => offset(position, all.len()),
            };
            if offset.is_none() && indexing == Indexing::OneOrError {
                return Err(format!(
                    "[INVALID_ARRAY_INDEX_IN_ELEMENT_AT] there is no element {position} among {}; try_element_at gives null",
                    all.len()
                ));
            }
            Ok(offset.map(|offset| (0, all.start + offset)))
        })
    }))
}

/// `None` if the first argument is not a map.
fn by_key(call: &Call) -> Option<BindResult> {
    let (key, value) = types::entry_of(call.data_type(0))?;
    let key = matched_type(call, key.clone());
    Some(key.map(|key| {
        Bound::new(vec![types::map(key.clone(), value.clone()), key], value.clone(), |columns, context| {
            let search = Search::new(columns)?;
            pick_values(context, &[columns[0].array.as_map().values()], |row| {
                Ok(search.row(row).and_then(|(mut all, equals)| all.find(|at| equals(*at))).map(|at| (0, at)))
            })
        })
    }))
}

fn needle_type(call: &Call, element: DataType) -> Result<DataType, KernelError> {
    call.expect_count(2..=2)?;
    if call.data_type(1).is_null() {
        return Err(call.mismatch(1, "a typed value, such as CAST(NULL AS INT)"));
    }
    search_type(call, &[element, call.data_type(1).clone()])
}

fn matched_type(call: &Call, element: DataType) -> Result<DataType, KernelError> {
    call.expect_count(2..=2)?;
    tightest_common_type(call, &[element, call.data_type(1).clone()])
}

fn search_types(
    call: &Call,
    rule: fn(&Call, DataType) -> Result<DataType, KernelError>,
) -> Result<Vec<DataType>, KernelError> {
    let element = rule(call, element(call, 0)?)?;
    Ok(vec![types::array(element.clone()), element])
}

/// Looks for the second argument among the elements or keys of the first.
struct Search<'a> {
    lists: Lists<'a>,
    needle: &'a Column,
    compare: arrow::array::DynComparator,
}

impl<'a> Search<'a> {
    fn new(columns: &'a [Column]) -> Result<Self, KernelError> {
        let lists = Lists::of(&columns[0]);
        let needle = &columns[1];
        Ok(Self { compare: order::comparator(lists.values, &needle.array)?, lists, needle })
    }

    /// A row's elements, with the test for the one that is sought, unless either argument is null.
    fn row(&self, row: usize) -> Option<(Range<usize>, impl Fn(usize) -> bool)> {
        if self.needle.is_null(row) {
            return None;
        }
        let all = self.lists.get(row)?;
        Some((all, move |at| (self.compare)(at, self.needle.index(row)).is_eq()))
    }
}

fn extreme(call: &Call, better: Ordering) -> BindResult {
    call.expect_count(1..=1)?;
    let element = comparable(call, &[element_or_void(call, 0)?])?;
    Ok(Bound::new(vec![types::array(element.clone())], element, move |columns, context| {
        let lists = Lists::of(&columns[0]);
        let compare = order::comparator(lists.values, lists.values)?;
        pick_values(context, &[lists.values], |row| {
            let values = lists.get(row).unwrap_or_default().filter(|at| !lists.is_null_element(*at));
            Ok(values.reduce(|best, next| if compare(next, best) == better { next } else { best }).map(|at| (0, at)))
        })
    }))
}
