//! The aggregates that Spark estimates.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, AsArray, Int64Array, UInt32Array};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{Float64Type, Int64Type};
use lockstep_sql_types::{Call, KernelError, coerce, order, types};

use super::BoundAggregate;
use super::pick::rows_by_group;
use crate::graph::Sketch;

const DEFAULT_RELATIVE_DEVIATION: f64 = 0.05;
const DEFAULT_ACCURACY: i64 = 10_000;

/// HyperLogLog with Spark's registers. The planner has replaced the argument by its `xxhash64`, as Spark hashes it.
pub fn count_distinct(call: &Call) -> Result<BoundAggregate, KernelError> {
    call.expect_count(1..=2)?;
    let deviation = match call.arguments.len() {
        1 => Some(DEFAULT_RELATIVE_DEVIATION),
        _ => call.constant(1, &types::DOUBLE).and_then(|value| value.as_primitive::<Float64Type>().iter().next()?),
    };
    let bits =
        deviation.map(|deviation| (2.0 * (1.106 / deviation).log2()).ceil()).filter(|bits| (4.0..=30.0).contains(bits));
    let bits = bits.ok_or_else(|| call.mismatch(1, "a constant from 0.0001 to 0.39"))? as u32;
    Ok(BoundAggregate::new(vec![types::BIGINT], types::BIGINT, move |groups, _| {
        let hashes = groups.arguments[0].as_primitive::<Int64Type>();
        let estimates = rows_by_group(groups).into_iter().map(|rows| {
            let mut ranks = BTreeMap::new();
            for (index, rank) in rows.iter().map(|&row| register(hashes.value(row as usize) as u64, bits)) {
                ranks.entry(index).and_modify(|stored| *stored = rank.max(*stored)).or_insert(rank);
            }
            estimate(&ranks, bits)
        });
        Ok(Arc::new(Int64Array::from_iter_values(estimates)))
    })
    .sketched_as(Sketch::HyperLogLog { bits }))
}

/// The register that a hash falls in, and its rank there.
pub fn register(hash: u64, bits: u32) -> (u64, u32) {
    (hash >> (64 - bits), (hash << bits | 1 << (bits - 1)).leading_zeros() + 1)
}

/// The estimate from the greatest rank in each register that has one.
pub fn estimate(ranks: &BTreeMap<u64, u32>, bits: u32) -> i64 {
    let registers = f64::from(1_u32 << bits);
    let empty = registers - ranks.len() as f64;
    let correction = match bits {
        4 => 0.673,
        5 => 0.697,
        6 => 0.709,
        _ => 0.7213 / (1.0 + 1.079 / registers),
    };
    let raw = correction * registers * registers
        / (empty + ranks.values().map(|&rank| 0.5_f64.powi(rank as i32)).sum::<f64>());
    (if empty > 0.0 && raw <= 2.5 * registers { registers * (registers / empty).ln() } else { raw }).round() as i64
}

/// The exact percentile, which is within the error that any accuracy allows.
pub fn percentile(call: &Call) -> Result<BoundAggregate, KernelError> {
    call.expect_count(2..=3)?;
    let given = call.data_type(0);
    let ordered = (types::is_datetime(given) || types::is_interval(given)).then(|| given.clone());
    let value_type = ordered
        .or_else(|| coerce::numeric(given))
        .ok_or_else(|| call.mismatch(0, "a number, a time or an interval"))?;
    let accuracy = if call.arguments.len() == 3 { call.constant_int(2) } else { Some(DEFAULT_ACCURACY) };
    let accuracy = accuracy.filter(|accuracy| (1..=i32::MAX.into()).contains(accuracy));
    let error = 1.0 / accuracy.ok_or_else(|| call.mismatch(2, "a positive constant"))? as f64;
    let several = types::element_of(call.data_type(1)).is_some();
    let fractions = match several {
        true => call.constant(1, &types::array(types::DOUBLE)).map(|list| list.as_list::<i32>().value(0)),
        false => call.constant(1, &types::DOUBLE),
    };
    let fractions = fractions.filter(|fractions| fractions.null_count() == 0);
    let fractions = fractions.map(|fractions| fractions.as_primitive::<Float64Type>().values().to_vec());
    let fractions = fractions.filter(|fractions| fractions.iter().all(|fraction| (0.0..=1.0).contains(fraction)));
    let fractions = fractions.ok_or_else(|| call.mismatch(1, "a constant from 0 to 1, or an array of them"))?;
    let returns = if several { types::array(value_type.clone()) } else { value_type.clone() };
    let sketch = Sketch::Percentiles { fractions: fractions.clone(), error };
    Ok(BoundAggregate::new(vec![value_type], returns, move |groups, _| {
        let values = &groups.arguments[0];
        let compare = order::comparator(values, values)?;
        let mut chosen = Vec::new();
        let mut has_rows = Vec::new();
        for mut rows in rows_by_group(groups) {
            rows.sort_by(|&left, &right| compare(left as usize, right as usize));
            has_rows.push(!rows.is_empty() && !fractions.is_empty());
            chosen.extend(fractions.iter().map(|&fraction| rows.get(rank(fraction, error, rows.len())).copied()));
        }
        let chosen = take(values, &UInt32Array::from(chosen), None)?;
        let offsets = OffsetBuffer::from_lengths(has_rows.iter().map(|_| fractions.len()));
        Ok(if several { types::list_array(offsets, chosen, Some(NullBuffer::from(has_rows)))? } else { chosen })
    })
    .sketched_as(sketch))
}

/// The index of a percentile among this many values in order.
pub fn rank(fraction: f64, error: f64, values: usize) -> usize {
    match fraction {
        _ if fraction <= error => 0,
        _ if fraction >= 1.0 - error => values.saturating_sub(1),
        _ => ((fraction * values as f64).ceil() as usize).saturating_sub(1),
    }
}
