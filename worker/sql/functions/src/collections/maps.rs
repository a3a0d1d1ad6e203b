//! Making maps, and taking them apart.

use arrow::array::{Array, ArrayRef, AsArray, MapArray};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use lockstep_sql_types::{Bound, Call, Function, KernelError, types};

use super::gather::{Entries, Lists, make_maps};
use super::{common, element};
use crate::retype::Retype;
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("map(key, value, ...)", "A map of the pairs of arguments.", map),
        function("map_from_arrays(keys, values)", "A map of two arrays of one length.", from_arrays),
        function("map_from_entries(array)", "A map of an array of structs of two fields.", from_entries),
        function("map_concat(map, ...)", "The entries of all the maps, which may share no key.", concat),
        function("map_keys(map)", "The keys.", |call| view(call, |key, _| key, |maps| Ok(maps.keys().clone()))),
        function("map_values(map)", "The values.", |call| {
            view(call, |_, value| value, |maps| Ok(maps.values().clone()))
        }),
        function("map_entries(map)", "An array of structs of `key` and `value`.", |call| {
            view(
                call,
                |key, value| types::structure([("key", key), ("value", value)]),
                |maps| {
                    let columns = [("key", maps.keys().clone()), ("value", maps.values().clone())];
                    types::struct_array(columns, None, maps.keys().len())
                },
            )
        }),
    ]
}

fn map_type(call: &Call, key: DataType, value: DataType) -> Result<DataType, String> {
    if !types::is_orderable(&key) {
        return Err(format!("[DATATYPE_MISMATCH] the keys given to {} cannot be or hold maps", call.name));
    }
    Ok(types::map(key, value))
}

fn map(call: &Call) -> BindResult {
    let given = call.data_types();
    let (pairs, []) = given.as_chunks::<2>() else {
        return Err(KernelError::WrongNumArgs("map takes a value for each key".to_owned()));
    };
    let (keys, values): (Vec<_>, Vec<_>) = pairs.iter().map(|[key, value]| (key.clone(), value.clone())).unzip();
    let pair = [common(call, &keys)?, common(call, &values)?];
    let returns = map_type(call, pair[0].clone(), pair[1].clone())?;
    Ok(Bound::new(pair.into_iter().cycle().take(given.len()).collect(), returns, |columns, context| {
        let (pairs, _) = columns.as_chunks::<2>();
        let sources = pairs.iter().map(|[key, value]| Entries { keys: key.array.clone(), values: value.array.clone() });
        make_maps(context, &sources.collect::<Vec<_>>(), |row, picks| {
            picks.extend(
                pairs.iter().enumerate().map(|(source, [key, value])| (source, key.index(row), value.index(row))),
            );
            Ok(true)
        })
    }))
}

fn from_arrays(call: &Call) -> BindResult {
    call.expect_count(2..=2)?;
    Ok(Bound::new(call.data_types(), map_type(call, element(call, 0)?, element(call, 1)?)?, |columns, context| {
        let keys = Lists::of(&columns[0]);
        let values = Lists::of(&columns[1]);
        make_maps(context, &[Entries { keys: keys.values.clone(), values: values.values.clone() }], |row, picks| {
            let (Some(keys), Some(values)) = (keys.get(row), values.get(row)) else { return Ok(false) };
            if keys.len() != values.len() {
                return Err(format!("map_from_arrays was given {} keys and {} values", keys.len(), values.len()));
            }
            picks.extend(keys.zip(values).map(|(key, value)| (0, key, value)));
            Ok(true)
        })
    }))
}

fn from_entries(call: &Call) -> BindResult {
    call.expect_count(1..=1)?;
    let returns = match types::element_of(call.data_type(0)) {
        Some(DataType::Struct(fields)) if fields.len() == 2 => {
            map_type(call, fields[0].data_type().clone(), fields[1].data_type().clone())?
        }
        _ => return Err(call.mismatch(0, "an ARRAY of structs of two fields")),
    };
    Ok(Bound::new(call.data_types(), returns, |columns, context| {
        let lists = Lists::of(&columns[0]);
        let pairs = lists.values.as_struct();
        make_maps(
            context,
            &[Entries { keys: pairs.column(0).clone(), values: pairs.column(1).clone() }],
            |row, picks| {
                let entries = lists.get(row).filter(|entries| entries.clone().all(|at| pairs.is_valid(at)));
                let Some(entries) = entries else { return Ok(false) };
                picks.extend(entries.map(|at| (0, at, at)));
                Ok(true)
            },
        )
    }))
}

fn concat(call: &Call) -> BindResult {
    if call.arguments.is_empty() {
        return Ok(map(call)?.cast_to(types::map(types::STRING, types::STRING)));
    }
    if let Some(index) = call.data_types().iter().position(|given| types::entry_of(given).is_none()) {
        return Err(call.mismatch(index, "a MAP"));
    }
    let map = common(call, &call.data_types())?;
    Ok(Bound::new(vec![map.clone(); call.arguments.len()], map, |columns, context| {
        let maps = columns.iter().map(|column| column.array.as_map());
        let sources: Vec<_> =
            maps.map(|maps| Entries { keys: maps.keys().clone(), values: maps.values().clone() }).collect();
        let lists: Vec<_> = columns.iter().map(Lists::of).collect();
        make_maps(context, &sources, |row, picks| {
            for (source, lists) in lists.iter().enumerate() {
                let Some(part) = lists.get(row) else { return Ok(false) };
                picks.extend(part.map(|at| (source, at, at)));
            }
            Ok(true)
        })
    }))
}

/// Shows each map as an array with an element per entry.
fn view(
    call: &Call,
    element: fn(DataType, DataType) -> DataType,
    elements: fn(&MapArray) -> Result<ArrayRef, ArrowError>,
) -> BindResult {
    call.expect_count(1..=1)?;
    let (key, value) = types::entry_of(call.data_type(0)).ok_or_else(|| call.mismatch(0, "a MAP"))?;
    Ok(Bound::new(call.data_types(), types::array(element(key.clone(), value.clone())), move |columns, context| {
        let maps = columns[0].expand(context.rows)?;
        let maps = maps.as_map();
        Ok(types::list_array(maps.offsets().clone(), elements(maps)?, maps.nulls().cloned())?)
    }))
}
