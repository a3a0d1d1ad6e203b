//! Making arrays and rearranging them.

use lockstep_sql_types::{Bound, Call, Column, Function, order, types};

use super::gather::{Lists, NULL, bytes_of, collect_rows, gather, make_lists, pick_all, reader};
use super::{common, comparable, element, element_or_void, tightest_common_type};
use crate::limits::{check_bytes, check_elements};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("array(expr, ...)", "An array of the arguments.", array),
        function("array_repeat(expr, n)", "An array of `n` times `expr`.", repeat),
        function("array_append(array, expr)", "The array with `expr` at its end.", |call| extend(call, false)),
        function("array_prepend(array, expr)", "The array with `expr` at its start.", |call| extend(call, true)),
        function("array_compact(array)", "The array without its nulls.", |call| {
            rearrange(call, |lists, elements| elements.retain(|at| !lists.is_null_element(*at)))
        }),
        function("array_sort(array[, (a, b) -> order])", "Sorts, by default ascending with nulls last.", |call| {
            call.expect_count(1..=1)?;
            sort(call, true)
        }),
        function("sort_array(array[, ascending])", "Sorts, with null as the least value.", |call| sort(call, false)),
        function("slice(array, start, length)", "A part of the array; `start` counts from 1, or from the end.", slice),
        function("flatten(arrays)", "Joins an array of arrays. Null if any is null.", flatten),
        function("arrays_zip(array, ...)", "An array of structs of the arrays' elements, padded with nulls.", zip),
    ]
}

fn array(call: &Call) -> BindResult {
    let element = common(call, &call.data_types())?;
    Ok(Bound::new(vec![element.clone(); call.arguments.len()], types::array(element), |columns, context| {
        let sources: Vec<_> = columns.iter().map(|column| &column.array).collect();
        make_lists(context, &sources, &mut |row, picks| {
            picks.extend(columns.iter().map(|column| column.index(row)).enumerate());
            Ok(true)
        })
    }))
}

fn repeat(call: &Call) -> BindResult {
    call.expect_count(2..=2)?;
    if !matches!(*call.data_type(1), types::INT | types::VOID) {
        return Err(call.mismatch(1, "INT"));
    }
    let element = call.data_type(0).clone();
    Ok(Bound::new(vec![element.clone(), types::INT], types::array(element), |columns, context| {
        let times = reader::<i32>(&columns[1]);
        make_lists(context, &[&columns[0].array], &mut |row, picks| {
            let times = times(row).map(|times| times.max(0) as usize);
            let at = columns[0].index(row);
            check_elements(times.unwrap_or(0))?;
            check_bytes(times.unwrap_or(0).saturating_mul(bytes_of(&columns[0].array, at..at + 1)))?;
            pick_all(picks, times.map(|times| std::iter::repeat_n(at, times)))
        })
    }))
}

fn extend(call: &Call, at_start: bool) -> BindResult {
    call.expect_count(2..=2)?;
    let given = [element(call, 0)?, call.data_type(1).clone()];
    let element = if given[0] == given[1] { given[0].clone() } else { tightest_common_type(call, &given)? };
    let returns = types::array(element.clone());
    Ok(Bound::new(vec![returns.clone(), element], returns, move |columns, context| {
        let lists = Lists::of(&columns[0]);
        make_lists(context, &[lists.values, &columns[1].array], &mut |row, picks| {
            let valid = pick_all(picks, lists.get(row));
            picks.insert(if at_start { 0 } else { picks.len() }, (1, columns[1].index(row)));
            valid
        })
    }))
}

pub fn reverse(call: &Call) -> BindResult {
    rearrange(call, |_, elements| elements.reverse())
}

fn rearrange(call: &Call, change: fn(&Lists, &mut Vec<usize>)) -> BindResult {
    call.expect_count(1..=1)?;
    let array = types::array(element_or_void(call, 0)?);
    Ok(Bound::new(vec![array.clone()], array, move |columns, context| {
        let lists = Lists::of(&columns[0]);
        make_lists(context, &[lists.values], &mut |row, picks| {
            let mut elements = lists.get(row).map(Vec::from_iter);
            if let Some(elements) = &mut elements {
                change(&lists, elements);
            }
            pick_all(picks, elements)
        })
    }))
}

fn sort(call: &Call, nulls_last: bool) -> BindResult {
    call.expect_count(1..=2)?;
    let array = types::array(comparable(call, &[element(call, 0)?])?);
    if call.arguments.get(1).is_some_and(|ascending| ascending.data_type != types::BOOLEAN) {
        return Err(call.mismatch(1, "BOOLEAN"));
    }
    Ok(Bound::new(call.data_types(), array, move |columns, context| {
        let lists = Lists::of(&columns[0]);
        let compare = order::comparator(lists.values, lists.values)?;
        let ascending = columns.get(1).map(reader::<bool>);
        make_lists(context, &[lists.values], &mut |row, picks| {
            let Some(ascending) = ascending.as_ref().map_or(Some(true), |read| read(row)) else { return Ok(false) };
            let valid = pick_all(picks, lists.get(row));
            picks.sort_by(|&(_, a), &(_, b)| {
                let reversed = !ascending || nulls_last && (lists.is_null_element(a) || lists.is_null_element(b));
                if reversed { compare(b, a) } else { compare(a, b) }
            });
            valid
        })
    }))
}

fn slice(call: &Call) -> BindResult {
    call.expect_count(3..=3)?;
    for index in 1..3 {
        call.expect_type(index, &types::INT)?;
    }
    let array = types::array(element_or_void(call, 0)?);
    Ok(Bound::new(vec![array.clone(), types::INT, types::INT], array, |columns, context| {
        let lists = Lists::of(&columns[0]);
        let start = reader::<i32>(&columns[1]);
        let length = reader::<i32>(&columns[2]);
        make_lists(context, &[lists.values], &mut |row, picks| {
            let (Some(all), Some(start), Some(length)) = (lists.get(row), start(row), length(row)) else {
                return Ok(false);
            };
            if start == 0 || length < 0 {
                return Err("[INVALID_PARAMETER_VALUE] slice takes no start of 0, and no negative length".to_owned());
            }
            let skipped = super::lookup::offset(start, all.len()).unwrap_or(all.len());
            pick_all(picks, Some(all.skip(skipped).take(length as usize)))
        })
    }))
}

pub fn concat(call: &Call) -> BindResult {
    for index in 0..call.arguments.len() {
        element(call, index).map(drop)?;
    }
    let array = common(call, &call.data_types())?;
    Ok(Bound::new(vec![array.clone(); call.arguments.len()], array, |columns, context| {
        let lists: Vec<_> = columns.iter().map(Lists::of).collect();
        make_lists(context, &Vec::from_iter(lists.iter().map(|lists| lists.values)), &mut |row, picks| {
            for (source, lists) in lists.iter().enumerate() {
                let Some(part) = lists.get(row) else { return Ok(false) };
                picks.extend(part.map(|at| (source, at)));
            }
            Ok(true)
        })
    }))
}

fn flatten(call: &Call) -> BindResult {
    call.expect_count(1..=1)?;
    let inner = element(call, 0).ok().filter(|inner| types::element_of(inner).is_some());
    let inner = inner.ok_or_else(|| call.mismatch(0, "an ARRAY of arrays"))?;
    Ok(Bound::new(call.data_types(), inner, |columns, context| {
        let outer = Lists::of(&columns[0]);
        let inner = Column::varying(outer.values.clone());
        let inner = Lists::of(&inner);
        make_lists(context, &[inner.values], &mut |row, picks| {
            Ok(outer.get(row).is_some_and(|mut parts| parts.all(|part| pick_all(picks, inner.get(part)) == Ok(true))))
        })
    }))
}

fn zip(call: &Call) -> BindResult {
    let elements = (0..call.arguments.len()).map(|index| element(call, index)).collect::<Result<Vec<_>, _>>()?;
    let names = call.arguments.iter().enumerate().map(|(index, of)| of.name.clone().unwrap_or(index.to_string()));
    let names: Vec<String> = names.collect();
    let returns = types::array(types::structure(names.iter().zip(elements)));
    Ok(Bound::new(call.data_types(), returns, move |columns, context| {
        let lists: Vec<_> = columns.iter().map(Lists::of).collect();
        let rows = collect_rows(context, |row, places| {
            let longest = lists.iter().try_fold(0, |longest, lists| Some(lists.get(row)?.len().max(longest)));
            let Some(longest) = longest else { return Ok(false) };
            places.extend((0..longest).map(|nth| (row, nth)));
            Ok(true)
        })?;
        let fields = lists.iter().map(|lists| {
            let pick = |&(row, nth)| lists.get(row).and_then(|mut all| all.nth(nth)).map_or(NULL, |at| (0, at));
            gather(&[lists.values], rows.items.iter().map(pick).collect())
        });
        let fields = fields.collect::<Result<Vec<_>, _>>()?;
        let structs = types::struct_array(names.iter().zip(fields), None, rows.items.len())?;
        Ok(types::list_array(rows.offsets, structs, rows.nulls)?)
    }))
}
