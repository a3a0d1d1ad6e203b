//! Turns accumulators into the final values of their aggregate.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::datatypes::{DataType, i256};
use lockstep_sql_types::{RowFailure, types};
use lockstep_wire::Reader;

use super::accumulator::Accumulator;
use super::exact::ExactFloat;
use super::sketch::Sketch;
use crate::aggregates::{approximate, sum};
use crate::execute::RunResult;
use crate::graph::encoding::codec::Decoder;
use crate::limits::MAX_STATE_VALUE_BYTES;
use crate::operators::decimals::{divide_half_up, power_of_ten};
use crate::plan::AggregateCall;

/// One value for each accumulator. One that has no value, as after an overflow, fails its row.
pub fn finish(
    call: &AggregateCall,
    accumulators: &[Accumulator],
    failures: &mut Vec<RowFailure>,
) -> RunResult<ArrayRef> {
    let returns = &call.bound.returns;
    let mut fail = |row, message| failures.push(RowFailure { row, message });
    match Accumulator::empty(call) {
        Ok(Accumulator::Moments { .. }) => Ok(Arc::new(
            accumulators.iter().map(|accumulator| double_result(call.name, accumulator)).collect::<Float64Array>(),
        )),
        Ok(
            Accumulator::Count { .. }
            | Accumulator::Sum { .. }
            | Accumulator::Bits { .. }
            | Accumulator::HyperLogLog { .. },
        ) => {
            let values = accumulators.iter().enumerate().map(|(row, accumulator)| {
                let value =
                    integer_result(call, accumulator)?.to_i128().filter(|&value| sum::fits_type(returns, value));
                if value.is_none() {
                    fail(row, sum::overflow(returns));
                }
                value
            });
            sum::from_exact(values, returns)
        }
        _ => {
            let mut values = Decoder::new(returns);
            let mut compared = call.bound.arguments.get(1).map(Decoder::new);
            for (row, accumulator) in accumulators.iter().enumerate() {
                if matches!(accumulator, Accumulator::Set(None)) {
                    let limit = MAX_STATE_VALUE_BYTES >> 10;
                    fail(row, format!("a group's collect_set is larger than {limit} KiB; group more finely, or count"));
                }
                let Some(bytes) = encoded(call, accumulator) else {
                    values.push_null();
                    continue;
                };
                let mut reader = Reader(&bytes);
                if let Some(compared) = &mut compared {
                    compared.read(&mut reader)?;
                }
                values.read(&mut reader)?;
            }
            Ok(values.finish()?)
        }
    }
}

fn integer_result(call: &AggregateCall, accumulator: &Accumulator) -> Option<i256> {
    match accumulator {
        Accumulator::Count { rows, .. } => Some((*rows).into()),
        Accumulator::Bits { bits, .. } => bits.map(i256::from),
        Accumulator::HyperLogLog { bits, ranks } => Some(approximate::estimate(ranks, *bits).into()),
        Accumulator::Sum { rows: 1.., sum } if call.name == "sum" => Some(*sum),
        Accumulator::Sum { rows: rows @ 1.., sum } => {
            let scale = |data_type: &DataType| {
                if let DataType::Decimal128(_, scale) = data_type { i32::from(*scale) } else { 0 }
            };
            let extra_digits = scale(&call.bound.returns) - call.bound.arguments.first().map_or(0, scale);
            divide_half_up(sum.wrapping_mul(power_of_ten(extra_digits)), (*rows).into())
        }
        _ => None,
    }
}

fn double_result(name: &str, accumulator: &Accumulator) -> Option<f64> {
    let Accumulator::Moments { rows: rows @ 1.., sum, squares, non_finite } = accumulator else { return None };
    let count = u128::from(rows.unsigned_abs());
    let Some(squares) = squares else {
        return Some(if *non_finite == 0.0 {
            sum.over(if name == "avg" { count } else { 1 })
        } else {
            canonical(*non_finite)
        });
    };
    let freedom = Some(count - u128::from(!name.ends_with("_pop"))).filter(|&freedom| freedom > 0)?;
    // Cancellation is what makes this formula a poor one for doubles, and exact numbers have none.
    let mut spread = squares.times(&ExactFloat::from_integer(*rows));
    spread.add(&sum.times(sum).times(&ExactFloat::from_integer(-1)));
    let variance = if *non_finite == 0.0 { spread.over(count * freedom) } else { f64::NAN };
    Some(if name.starts_with("stddev") { variance.sqrt() } else { variance })
}

/// Which NaN a sum gives depends on the processor, and a row must have the same bytes on every worker.
fn canonical(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value }
}

/// The result as a [`Decoder`] reads it, after what was compared if that is another column.
fn encoded(call: &AggregateCall, accumulator: &Accumulator) -> Option<Vec<u8>> {
    let list = |elements: &mut dyn Iterator<Item = Vec<u8>>| {
        [1].into_iter().chain(elements.flat_map(|element| [1].into_iter().chain(element))).chain([0]).collect()
    };
    match (accumulator, &call.bound.sketch) {
        (Accumulator::MinMax { best, .. }, _) => best.clone(),
        (Accumulator::Set(set), _) => Some(list(&mut set.as_ref()?.1.iter().cloned())),
        (Accumulator::Histogram(histogram), Some(Sketch::Percentiles { fractions, error })) => {
            let rows = Some(histogram.rows()).filter(|&rows| rows > 0 && !fractions.is_empty())?;
            let width = if matches!(call.bound.arguments.first(), Some(DataType::Decimal128(..))) { 16 } else { 8 };
            let mut values = fractions.iter().filter_map(|&fraction| {
                let value = histogram.nth(approximate::rank(fraction, *error, rows as usize) as u64)?;
                Some([&[1], &value.to_be_bytes()[16 - width..]].concat())
            });
            if types::element_of(&call.bound.returns).is_some() { Some(list(&mut values)) } else { values.next() }
        }
        _ => None,
    }
}
