//! `sum` and `avg`. DataFusion's sums wrap around, where Spark's fail.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, i256};
use lockstep_sql_types::{Call, Column, Context, KernelError, coerce, decimal, types};

use super::{BoundAggregate, FramedRows, GroupedRows};
use crate::error::RunError;
use crate::execute::RunResult;
use crate::operators::decimals::{divide_half_up, power_of_ten};
use crate::operators::temporal::interval_to_i64;
use crate::query::ColumnRole;

fn argument_type(call: &Call) -> Result<DataType, KernelError> {
    call.expect_count(1..=1)?;
    let given = call.data_type(0);
    if *given == types::timestamp() {
        return Ok(types::DOUBLE);
    }
    let interval = types::is_interval(given).then(|| given.clone());
    interval.or_else(|| coerce::numeric(given)).ok_or_else(|| call.mismatch(0, "a number or an interval"))
}

pub fn sum(call: &Call) -> Result<BoundAggregate, KernelError> {
    let (argument, returns) = match argument_type(call)? {
        DataType::Float32 | DataType::Float64 => return Ok(floating(|total, _| total).merged_as(ColumnRole::Sum)),
        given @ DataType::Decimal128(precision, scale) => {
            (given, decimal::bounded(i32::from(precision) + 10, scale.into()))
        }
        interval if types::is_interval(&interval) => (interval.clone(), interval),
        _ => (types::BIGINT, types::BIGINT),
    };
    let bound = exact(argument, returns.clone(), returns, |total, _| Some(total));
    Ok(bound.merged_as(ColumnRole::Sum))
}

pub fn average(call: &Call) -> Result<BoundAggregate, KernelError> {
    let argument = argument_type(call)?;
    let (total_type, returns, extra_digits) = match argument {
        DataType::Decimal128(precision, scale) => {
            let precision = i32::from(precision);
            let scale = i32::from(scale);
            let extra_digits = (decimal::MAX_PRECISION - scale).min(4);
            (decimal::bounded(precision + 10, scale), decimal::bounded(precision + 4, scale + 4), extra_digits)
        }
        _ if types::is_interval(&argument) => (argument.clone(), argument.clone(), 0),
        _ => return Ok(floating(|total, count| total / count)),
    };
    Ok(exact(argument, total_type, returns, move |total, count| {
        divide_half_up(i256::from_i128(total).wrapping_mul(power_of_ten(extra_digits)), count.into())?.to_i128()
    }))
}

/// An aggregate of integers, decimals or intervals. `finish` takes a total and a count that is not zero, and gives `None`
/// on overflow.
fn exact(
    argument: DataType,
    total_type: DataType,
    returns: DataType,
    finish: impl Fn(i128, i64) -> Option<i128> + Copy + Send + Sync + 'static,
) -> BoundAggregate {
    let result_type = returns.clone();
    let finish_all = move |totals: Vec<(i128, i64)>| {
        let result = |(total, count)| match count {
            0 => Ok(None),
            _ => finish(total, count).filter(|&value| fits_type(&result_type, value)).map(Some).ok_or(()),
        };
        let results: Result<Vec<_>, ()> = totals.into_iter().map(result).collect();
        from_exact(results.map_err(|()| RunError::Failed(overflow(&result_type)))?.into_iter(), &result_type)
    };
    let (finish_frames, frame_total_type) = (finish_all.clone(), total_type.clone());
    BoundAggregate::new(vec![argument], returns, move |groups, context| {
        finish_all(exact_totals(groups, &total_type, context)?)
    })
    .sliding(move |rows| finish_frames(frame_totals(rows, &frame_total_type)?))
}

fn floating(finish: fn(f64, f64) -> f64) -> BoundAggregate {
    let finish_all = move |totals: Vec<(f64, f64)>| -> RunResult<ArrayRef> {
        let results = totals.into_iter().map(|(total, count)| (count > 0.0).then(|| finish(total, count)));
        Ok(Arc::new(results.collect::<Float64Array>()))
    };
    BoundAggregate::new(vec![types::DOUBLE], types::DOUBLE, move |groups, _| {
        let mut totals = vec![(0.0, 0.0); groups.count];
        for (value, &group) in groups.arguments[0].as_primitive::<Float64Type>().iter().zip(groups.group_indices) {
            if let Some(value) = value {
                totals[group] = (totals[group].0 + value, totals[group].1 + 1.0);
            }
        }
        finish_all(totals)
    })
    .sliding(move |rows| {
        let values = rows.arguments[0].as_primitive::<Float64Type>();
        let value = |row| if values.is_valid(row) { (values.value(row), 1.0) } else { (0.0, 0.0) };
        finish_all(rows.fold((0.0, 0.0), value, |left, right| (left.0 + right.0, left.1 + right.1)))
    })
}

pub fn fits_type(data_type: &DataType, value: i128) -> bool {
    match data_type {
        DataType::Decimal128(precision, _) => decimal::fits(value, *precision),
        DataType::Interval(_) => i32::try_from(value).is_ok(),
        _ => i64::try_from(value).is_ok(),
    }
}

pub fn overflow(data_type: &DataType) -> String {
    format!("[ARITHMETIC_OVERFLOW] the aggregate does not fit {}", types::sql_name(data_type))
}

fn widened(values: &ArrayRef) -> RunResult<Decimal128Array> {
    Ok(match values.as_primitive_opt::<Decimal128Type>() {
        Some(decimals) => decimals.clone(),
        None => interval_to_i64(&Column::varying(values.clone()))?.array.as_primitive::<Int64Type>().unary(i128::from),
    })
}

/// Each frame's total and count. A total that `total_type` does not hold is an error.
fn frame_totals(rows: &FramedRows, total_type: &DataType) -> RunResult<Vec<(i128, i64)>> {
    let values = widened(&rows.arguments[0])?;
    let value = |row| if values.is_valid(row) { (i256::from_i128(values.value(row)), 1) } else { (i256::ZERO, 0) };
    let totals = rows.fold((i256::ZERO, 0), value, |left, right| (left.0.wrapping_add(right.0), left.1 + right.1));
    let narrow = |(total, count): (i256, i64)| match total.to_i128() {
        Some(total) if fits_type(total_type, total) => Ok((total, count)),
        _ => Err(RunError::Failed(overflow(total_type))),
    };
    totals.into_iter().map(narrow).collect()
}

/// Each group's total and count. A row that takes its total past what `total_type` holds fails.
fn exact_totals(groups: &GroupedRows, total_type: &DataType, context: &mut Context) -> RunResult<Vec<(i128, i64)>> {
    let values = widened(&groups.arguments[0])?;
    let mut totals = vec![(0_i128, 0); groups.count];
    for (row, (value, &group)) in values.iter().zip(groups.group_indices).enumerate() {
        let (total, count) = totals[group];
        match value.map(|value| total.checked_add(value).filter(|&total| fits_type(total_type, total))) {
            Some(Some(total)) => totals[group] = (total, count + 1),
            Some(None) => context.fail(row, overflow(total_type)),
            None => {}
        }
    }
    Ok(totals)
}

pub fn from_exact(values: impl Iterator<Item = Option<i128>>, data_type: &DataType) -> RunResult<ArrayRef> {
    if matches!(data_type, DataType::Decimal128(..)) {
        return Ok(Arc::new(values.collect::<Decimal128Array>().with_data_type(data_type.clone())));
    }
    let integers: Int64Array = values.map(|value| value.map(|value| value as i64)).collect();
    Ok(match data_type {
        DataType::Interval(_) => cast(&cast(&integers, &types::INT)?, data_type)?,
        _ => cast(&integers, data_type)?,
    })
}
