//! Building structs, and taking structs, arrays and maps apart.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StructArray, UInt32Array};
use arrow::compute::{is_null, nullif, take};
use arrow::datatypes::{DataType, Int32Type};
use lockstep_sql_types::{Bound, Call, KernelError, coerce, order, types};

/// A field of each struct. It is null where its struct is, whatever the child array holds there.
fn child(structs: &StructArray, index: usize) -> Result<ArrayRef, KernelError> {
    let child = structs.column(index);
    if structs.null_count() == 0 || child.data_type().is_null() {
        return Ok(child.clone());
    }
    Ok(nullif(child, &is_null(structs)?)?)
}

/// Reads a field, of type `field_type`, of a struct or of each struct in an array.
pub fn field(container: &DataType, index: usize, field_type: &DataType) -> Bound {
    let returns =
        if types::element_of(container).is_some() { types::array(field_type.clone()) } else { field_type.clone() };
    Bound::new(vec![container.clone()], returns, move |columns, context| {
        let array = columns[0].expand(context.rows)?;
        let Some(list) = array.as_list_opt::<i32>() else { return child(array.as_struct(), index) };
        Ok(types::list_array(list.offsets().clone(), child(list.values().as_struct(), index)?, list.nulls().cloned())?)
    })
}

/// Builds a struct of all arguments.
pub fn structure(fields: Vec<(String, DataType)>) -> Bound {
    let arguments = fields.iter().map(|(_, data_type)| data_type.clone()).collect();
    Bound::new(arguments, types::structure(fields.clone()), move |columns, context| {
        let arrays = columns.iter().map(|column| column.expand(context.rows)).collect::<Result<Vec<_>, _>>()?;
        Ok(types::struct_array(fields.iter().map(|(name, _)| name).zip(arrays), None, context.rows)?)
    })
}

pub fn named_struct(call: &Call) -> Result<Bound, KernelError> {
    if !call.arguments.len().is_multiple_of(2) {
        return Err(KernelError::WrongNumArgs("named_struct takes a name and a value for each field".to_owned()));
    }
    let field = |index: usize| {
        let name = if *call.data_type(index) == types::STRING { call.constant_str(index) } else { None };
        Ok((name.ok_or_else(|| call.mismatch(index, "a constant string"))?, call.data_type(index + 1).clone()))
    };
    let bound = structure((0..call.arguments.len()).step_by(2).map(field).collect::<Result<_, KernelError>>()?);
    Ok(Bound::new(call.data_types(), bound.returns, move |columns, context| {
        (bound.kernel)(&columns.iter().skip(1).step_by(2).cloned().collect::<Vec<_>>(), context)
    }))
}

/// `array[index]` and `map[key]`.
pub fn index(call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(2..=2)?;
    let container = call.data_type(0);
    if let Some(element) = types::element_of(container) {
        if !types::is_integral(call.data_type(1)) && !call.data_type(1).is_null() {
            return Err(call.mismatch(1, "an integer"));
        }
        return Ok(Bound::new(vec![container.clone(), types::INT], element.clone(), |columns, context| {
            let list = columns[0].array.as_list::<i32>();
            let indices = columns[1].array.as_primitive::<Int32Type>();
            let chosen = (0..context.rows).map(|row| {
                if columns[0].is_null(row) || columns[1].is_null(row) {
                    return None;
                }
                let slot = columns[0].index(row);
                let index = indices.value(columns[1].index(row));
                let length = list.value_length(slot);
                if !(0..length).contains(&index) {
                    let advice = "get() gives NULL instead";
                    context.fail(
                        row,
                        format!("[INVALID_ARRAY_INDEX] an array of {length} elements has no index {index}; {advice}"),
                    );
                    return None;
                }
                Some((list.value_offsets()[slot] + index) as u32)
            });
            Ok(take(list.values(), &chosen.collect::<UInt32Array>(), None)?)
        }));
    }
    let (key, value) = types::entry_of(container).ok_or_else(|| {
        let class = match container {
            DataType::Struct(_) => "INVALID_EXTRACT_FIELD_TYPE",
            _ => "INVALID_EXTRACT_BASE_FIELD_TYPE",
        };
        call.bad_argument(class, 0, "an array, a map or a struct")
    })?;
    if !coerce::can_implicitly_cast(call.data_type(1), key) {
        return Err(call.mismatch(1, &types::sql_name(key)));
    }
    Ok(Bound::new(vec![container.clone(), key.clone()], value.clone(), |columns, context| {
        let map = columns[0].array.as_map();
        let compare = order::comparator(map.keys(), &columns[1].array)?;
        let chosen = (0..context.rows).map(|row| {
            let slot = Some(columns[0].index(row)).filter(|&slot| map.is_valid(slot))?;
            let mut entries = map.value_offsets()[slot] as u32..map.value_offsets()[slot + 1] as u32;
            entries.find(|&entry| compare(entry as usize, columns[1].index(row)).is_eq())
        });
        Ok(take(map.values(), &chosen.collect::<UInt32Array>(), None)?)
    }))
}

/// A map as an array of structs with the fields `key` and `value`.
pub fn entries(key: &DataType, value: &DataType) -> Bound {
    let returns = types::array(types::structure([("key", key.clone()), ("value", value.clone())]));
    Bound::new(vec![types::map(key.clone(), value.clone())], returns, |columns, context| {
        let array = columns[0].expand(context.rows)?;
        let map = array.as_map();
        let entries = types::struct_array(
            [("key", map.keys().clone()), ("value", map.values().clone())],
            None,
            map.keys().len(),
        )?;
        Ok(types::list_array(map.offsets().clone(), entries, map.nulls().cloned())?)
    })
}

/// The reverse of [`entries`], for keys that are known to be distinct and not null.
pub fn from_entries(entries: &DataType, key: &DataType, value: &DataType) -> Bound {
    Bound::new(vec![entries.clone()], types::map(key.clone(), value.clone()), |columns, context| {
        let array = columns[0].expand(context.rows)?;
        let list = array.as_list::<i32>();
        let entries = list.values().as_struct();
        let keys = Arc::clone(entries.column(0));
        let values = Arc::clone(entries.column(1));
        Ok(types::map_array(list.offsets().clone(), keys, values, list.nulls().cloned())?)
    })
}
