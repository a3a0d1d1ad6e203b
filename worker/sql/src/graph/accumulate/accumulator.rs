//! The state of one aggregate for one group.

use std::collections::{BTreeMap, BTreeSet};

use arrow::datatypes::{DataType, i256};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::exact::ExactFloat;
use super::sketch::{Histogram, Sketch};
use crate::aggregates::approximate::register;
use crate::graph::encoding::codec::{Encoder, SMALL_ROW_BYTES, encode};
use crate::limits::MAX_STATE_VALUE_BYTES;
use crate::plan::AggregateCall;

/// More registers would not fit a record.
const MAX_REGISTER_BITS: u32 = 15;

/// A partial aggregate. Merging is associative and commutative, exactly.
#[derive(Clone, Debug)]
pub enum Accumulator {
    Count {
        rows: i64,
        only_true: bool,
    },
    /// A sum of integers, decimals or intervals.
    Sum {
        rows: i64,
        sum: i256,
    },
    /// A sum of doubles, and of their squares for a variance. `non_finite` sums the infinities and NaNs.
    Moments {
        rows: i64,
        sum: ExactFloat,
        squares: Option<ExactFloat>,
        non_finite: f64,
    },
    /// `best` is the encoded ordering key and then the encoded value, which breaks ties.
    MinMax {
        greatest: bool,
        best: Option<Vec<u8>>,
    },
    Bits {
        join: fn(i64, i64) -> i64,
        bits: Option<i64>,
    },
    /// The size in bytes and the encoded values. `None` once the set is too large to store.
    Set(Option<(usize, BTreeSet<Vec<u8>>)>),
    HyperLogLog {
        bits: u32,
        ranks: BTreeMap<u64, u32>,
    },
    Histogram(Histogram),
}

impl Accumulator {
    /// The accumulator of no rows, or why the aggregate cannot run on a stream.
    pub fn empty(call: &AggregateCall) -> Result<Self, &'static str> {
        let moments = |squares| Self::Moments { rows: 0, sum: ExactFloat::default(), squares, non_finite: 0.0 };
        Ok(match (call.name, &call.bound.sketch) {
            ("count" | "count_if", _) => Self::Count { rows: 0, only_true: call.name == "count_if" },
            ("sum" | "avg", _) if call.bound.returns == DataType::Float64 => moments(None),
            ("sum" | "avg", _) => Self::Sum { rows: 0, sum: i256::ZERO },
            ("stddev" | "stddev_pop" | "variance" | "var_pop", _) => moments(Some(ExactFloat::default())),
            ("max" | "max_by" | "bool_or", _) => Self::MinMax { greatest: true, best: None },
            ("min" | "min_by" | "bool_and", _) => Self::MinMax { greatest: false, best: None },
            ("bit_and", _) => Self::Bits { join: |a, b| a & b, bits: None },
            ("bit_or", _) => Self::Bits { join: |a, b| a | b, bits: None },
            ("bit_xor", _) => Self::Bits { join: |a, b| a ^ b, bits: None },
            ("collect_set", _) => Self::Set(Some(Default::default())),
            ("collect_list", _) if call.distinct => Self::Set(Some(Default::default())),
            (_, Some(Sketch::HyperLogLog { bits })) if *bits > MAX_REGISTER_BITS => {
                return Err("its state would not fit a Kafka record; use a relative deviation of 0.007 or more");
            }
            (_, &Some(Sketch::HyperLogLog { bits })) => Self::HyperLogLog { bits, ranks: BTreeMap::new() },
            (_, Some(Sketch::Percentiles { .. })) => Self::Histogram(Histogram::default()),
            ("top max_by" | "top min_by", _) => {
                return Err("only its form with two arguments can; for the top k, filter on row_number() OVER (...)");
            }
            _ => {
                return Err(
                    "its result depends on the order in which records arrive; use max_by, min_by or collect_set",
                );
            }
        })
    }

    /// Whether adding the same value twice changes the result, so that `DISTINCT` matters.
    pub fn counts_repeats(&self) -> bool {
        !matches!(self, Self::MinMax { .. } | Self::Set(_) | Self::HyperLogLog { .. })
    }

    /// Whether [`Accumulator::add_times`] can take rows out of it again.
    pub fn can_subtract(&self) -> bool {
        matches!(self, Self::Count { .. } | Self::Sum { .. } | Self::Moments { .. })
    }

    /// The sum of its infinities and NaNs, which no subtraction undoes.
    pub fn non_finite(&mut self) -> Option<&mut f64> {
        if let Self::Moments { non_finite, .. } = self { Some(non_finite) } else { None }
    }

    /// Adds the rows of another accumulator of the same aggregate this many times. Only one that can subtract takes a
    /// negative number.
    pub fn add_times(&mut self, other: &Self, times: i64) -> DecodeResult<()> {
        let mut scaled = other.clone();
        match &mut scaled {
            _ if times == 1 => {}
            Self::Count { rows, .. } => *rows = rows.saturating_mul(times),
            Self::Sum { rows, sum } => {
                *rows = rows.saturating_mul(times);
                *sum = sum.wrapping_mul(times.into());
            }
            Self::Moments { rows, sum, squares, .. } => {
                *rows = rows.saturating_mul(times);
                for total in [Some(sum), squares.as_mut()].into_iter().flatten() {
                    *total = total.times(&ExactFloat::from_integer(times));
                }
            }
            // An even number of copies is as good as two, which for XOR cancel.
            Self::Bits { join, bits: Some(bits) } if times % 2 == 0 => *bits = join(*bits, *bits),
            Self::Histogram(histogram) => histogram.repeat(times.unsigned_abs()),
            Self::Bits { .. } | Self::MinMax { .. } | Self::Set(_) | Self::HyperLogLog { .. } => {}
        }
        self.merge(&mut Reader(&scaled.to_bytes()))
    }

    /// This accumulator with what [`Accumulator::write`] wrote merged in.
    pub fn merged(&self, bytes: &[u8]) -> DecodeResult<Self> {
        let mut merged = self.clone();
        merged.merge(&mut Reader(bytes))?;
        Ok(merged)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    pub fn add(&mut self, arguments: &[Encoder], row: usize) {
        // The last argument is the one that is compared, or the only one.
        let Some(value) = arguments.last().filter(|value| !value.is_null(row)) else { return };
        let integer = value.integer(row).unwrap_or_default();
        match self {
            Self::Count { rows, only_true } => {
                *rows += i64::from(arguments.iter().all(|each| !each.is_null(row)) && (!*only_true || integer != 0));
            }
            Self::Sum { rows, sum } => {
                *rows += 1;
                *sum = sum.wrapping_add(i256::from_i128(integer));
            }
            Self::Moments { rows, sum, squares, non_finite } => {
                *rows += 1;
                match value.float(row).unwrap_or_default() {
                    float if float.is_finite() => {
                        let exact = ExactFloat::of(float);
                        if let Some(squares) = squares {
                            squares.add(&exact.times(&exact));
                        }
                        sum.add(&exact);
                    }
                    float => *non_finite += float,
                }
            }
            Self::MinMax { greatest, best } => keep_extreme(best, encode(arguments.iter().rev(), row), *greatest),
            Self::Bits { join, bits } => *bits = Some(bits.map_or(integer as i64, |bits| join(bits, integer as i64))),
            Self::Set(set) => insert(set, encode([value], row)),
            Self::HyperLogLog { bits, ranks } => raise_rank(ranks, register(integer as u64, *bits)),
            Self::Histogram(histogram) => {
                histogram
                    .add(encode([value], row)[1..].iter().fold(0, |number, &byte| number << 8 | u128::from(byte)), 1);
            }
        }
    }

    /// Merges in an accumulator of the same aggregate that [`Accumulator::write`] wrote.
    pub fn merge(&mut self, reader: &mut Reader) -> DecodeResult<()> {
        match self {
            Self::Count { rows, .. } => *rows = rows.saturating_add(reader.zigzag()?),
            Self::Sum { rows, sum } => {
                *rows = rows.saturating_add(reader.zigzag()?);
                let low =
                    u128::from(reader.zigzag()?.cast_unsigned()) | u128::from(reader.zigzag()?.cast_unsigned()) << 64;
                *sum = sum.wrapping_add(i256::from_parts(low, reader.zigzag()?.into()));
            }
            Self::Moments { rows, sum, squares, non_finite } => {
                *rows = rows.saturating_add(reader.zigzag()?);
                *non_finite += f64::from_bits(reader.varint()?);
                sum.add(&ExactFloat::read(reader)?);
                if let Some(squares) = squares {
                    squares.add(&ExactFloat::read(reader)?);
                }
            }
            Self::MinMax { greatest, best } => match reader.bytes()? {
                [] => {}
                other => keep_extreme(best, other.to_vec(), *greatest),
            },
            Self::Bits { join, bits } => *bits = bits.iter().copied().chain(reader.optional()?).reduce(*join),
            Self::Set(set) => match reader.flag()? {
                true => reader.list(|reader| reader.bytes().map(|value| insert(set, value.to_vec())))?,
                false => *set = None,
            },
            Self::HyperLogLog { ranks, .. } => reader.list(|reader| {
                raise_rank(ranks, (reader.varint()?, reader.byte()?.into()));
                Ok(())
            })?,
            Self::Histogram(histogram) => histogram.merge(Histogram::read(reader)?),
        }
        Ok(())
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Count { rows, .. } => out.put_zigzag(*rows),
            Self::Sum { rows, sum } => {
                // Fewer than 2^63 values of 127 bits need no more than 192 bits.
                let (low, high) = sum.to_parts();
                for part in [*rows, low as i64, (low >> 64) as i64, high as i64] {
                    out.put_zigzag(part);
                }
            }
            Self::Moments { rows, sum, squares, non_finite } => {
                out.put_zigzag(*rows);
                out.put_varint(non_finite.to_bits());
                sum.write(out);
                if let Some(squares) = squares {
                    squares.write(out);
                }
            }
            Self::MinMax { best, .. } => out.put_bytes(best.as_deref().unwrap_or_default()),
            Self::Bits { bits, .. } => out.put_optional(*bits),
            Self::Set(set) => {
                out.push(set.is_some().into());
                if let Some((_, values)) = set {
                    out.put_varint(values.len() as u64);
                    for value in values.iter() {
                        out.put_bytes(value);
                    }
                }
            }
            Self::HyperLogLog { ranks, .. } => {
                out.put_varint(ranks.len() as u64);
                for (index, rank) in ranks {
                    out.put_varint(*index);
                    out.push(*rank as u8);
                }
            }
            Self::Histogram(histogram) => histogram.write(out),
        }
    }
}

pub fn write_all(accumulators: &[Accumulator]) -> Vec<u8> {
    let mut out = Vec::with_capacity(SMALL_ROW_BYTES);
    for accumulator in accumulators.iter() {
        accumulator.write(&mut out);
    }
    out
}

pub fn merge_all(accumulators: &mut [Accumulator], bytes: &[u8]) -> DecodeResult<()> {
    let mut reader = Reader(bytes);
    accumulators.iter_mut().try_for_each(|accumulator| accumulator.merge(&mut reader))
}

fn keep_extreme(best: &mut Option<Vec<u8>>, other: Vec<u8>, greatest: bool) {
    if best.as_ref().is_none_or(|best| (other > *best) == greatest) {
        *best = Some(other);
    }
}

fn insert(set: &mut Option<(usize, BTreeSet<Vec<u8>>)>, value: Vec<u8>) {
    if let Some((bytes, values)) = set {
        let size = value.len() + 2;
        if values.insert(value) {
            *bytes += size;
        }
        if *bytes > MAX_STATE_VALUE_BYTES {
            *set = None;
        }
    }
}

fn raise_rank(ranks: &mut BTreeMap<u64, u32>, (index, rank): (u64, u32)) {
    let stored = ranks.entry(index).or_default();
    *stored = rank.max(*stored);
}
