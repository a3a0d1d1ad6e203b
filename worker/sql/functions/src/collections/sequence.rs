//! `sequence`, of whole numbers, dates or timestamps.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use lockstep_sql_types::time::{MICROS_PER_DAY, Zone};
use lockstep_sql_types::{Bound, Call, Column, Function, KernelError, types};

use super::common;
use super::gather::{collect_rows, reader};
use crate::limits::check_elements;
use crate::retype::relabel;
use crate::{BindResult, function, time};

pub fn all() -> Vec<Function> {
    let summary = "The numbers, dates or timestamps from `start` to `stop`, both included.";
    vec![function("sequence(start, stop[, step])", summary, bind)]
}

/// The unit of a sequence's step.
#[derive(Clone, Copy, PartialEq)]
enum StepUnit {
    Units,
    Micros,
    Months,
}

fn bind(call: &Call) -> BindResult {
    call.expect_count(2..=3)?;
    let mut arguments = call.data_types();
    let step_unit = match call.data_type(2) {
        DataType::Interval(_) => StepUnit::Months,
        _ if types::is_datetime(call.data_type(0)) || types::is_datetime(call.data_type(1)) => StepUnit::Micros,
        _ => StepUnit::Units,
    };
    let shared = if step_unit == StepUnit::Units { &mut arguments[..] } else { &mut arguments[..2] };
    let element = common(call, shared)?;
    shared.fill(element.clone());
    let fits = match step_unit {
        StepUnit::Units => types::is_integral(&element),
        _ => types::is_datetime(&element) && arguments.get(2).is_none_or(types::is_interval),
    };
    if !fits {
        return Err("[DATATYPE_MISMATCH] sequence takes whole numbers, or dates or timestamps with an interval"
            .to_owned()
            .into());
    }
    let zone = if element == types::timestamp() { call.zone.into() } else { Zone::Fixed(0) };
    // Dates are stepped through as their midnights.
    let scale = if element == types::DATE { MICROS_PER_DAY } else { 1 };
    Ok(Bound::new(arguments, types::array(element.clone()), move |columns, context| {
        let columns = columns.iter().map(stored_numbers).collect::<Result<Vec<_>, _>>()?;
        let readers: Vec<_> = columns.iter().map(reader::<i64>).collect();
        let rows = collect_rows(context, |row, values| {
            let Some(given) = readers.iter().map(|read| read(row)).collect::<Option<Vec<_>>>() else {
                return Ok(false);
            };
            let start = given[0].saturating_mul(scale);
            let stop = given[1].saturating_mul(scale);
            let one = if step_unit == StepUnit::Units { 1 } else { MICROS_PER_DAY };
            let step = given.get(2).copied().unwrap_or(if start <= stop { one } else { -one });
            if step_unit == StepUnit::Micros && step / scale == 0 && scale > 1 {
                return Err("a sequence of dates must step by at least a day".to_owned());
            }
            fill(start, stop, step, values, |count| match step_unit {
                StepUnit::Units => (i128::from(start) + i128::from(step) * i128::from(count)).try_into().ok(),
                StepUnit::Micros => time::add_steps(start, step, count, zone),
                StepUnit::Months => time::add_months(start, (step * count).try_into().ok()?, zone),
            })
        })?;
        let numbers: ArrayRef =
            Arc::new(Int64Array::from_iter_values(rows.items.iter().map(|at| at.div_euclid(scale))));
        Ok(types::list_array(rows.offsets, cast(&numbers, &element)?, rows.nulls)?)
    }))
}

/// The numbers that a column's values are stored as.
fn stored_numbers(column: &Column) -> Result<Column, KernelError> {
    let array = match column.array.data_type() {
        DataType::Interval(_) => relabel(&column.array, &types::INT)?,
        _ => column.array.clone(),
    };
    Ok(Column { array: cast(&array, &types::BIGINT)?, constant: column.constant })
}

/// Each value is measured from the start, so that a short month does not pull the later ones back.
fn fill(
    start: i64,
    stop: i64,
    step: i64,
    values: &mut Vec<i64>,
    at: impl Fn(i64) -> Option<i64>,
) -> Result<bool, String> {
    if start != stop && stop.cmp(&start) != step.cmp(&0) {
        return Err("the step of a sequence must lead from its start to its stop".to_owned());
    }
    values.push(start);
    let within = |value: &i64| step != 0 && value.cmp(&stop) != step.cmp(&0);
    while let Some(value) = at(values.len() as i64).filter(within) {
        values.push(value);
        check_elements(values.len())?;
    }
    Ok(true)
}
