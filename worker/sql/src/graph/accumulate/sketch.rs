//! The summaries behind the aggregates that estimate. Each is a function of the set of rows alone.

use std::collections::BTreeMap;

use lockstep_wire::{DecodeResult, Reader, WireWriter};

/// Up to this many distinct values in a group, a percentile is exact.
const MAX_BUCKETS: usize = 2048;

/// The constant arguments of an aggregate that estimates.
#[derive(Clone, Debug)]
pub enum Sketch {
    /// HyperLogLog with `2^bits` registers.
    HyperLogLog {
        bits: u32,
    },
    Percentiles {
        fractions: Vec<f64>,
        error: f64,
    },
}

/// Counts values, as the numbers that their sortable bytes spell. When there are too many it drops low bits, the fewest
/// that will do, and each bucket is then stood for by its greatest value.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    dropped_bits: u32,
    buckets: BTreeMap<u128, (u128, u64)>,
}

impl Histogram {
    pub fn add(&mut self, value: u128, count: u64) {
        let bucket = self.buckets.entry(value >> self.dropped_bits).or_insert((value, 0));
        *bucket = (bucket.0.max(value), bucket.1.saturating_add(count));
        if self.buckets.len() > MAX_BUCKETS {
            self.coarsen(self.dropped_bits + 1);
        }
    }

    pub fn merge(&mut self, other: Self) {
        if other.dropped_bits > self.dropped_bits {
            self.coarsen(other.dropped_bits);
        }
        for (value, count) in other.buckets.into_values() {
            self.add(value, count);
        }
    }

    fn coarsen(&mut self, dropped_bits: u32) {
        let finer = std::mem::replace(self, Self { dropped_bits, buckets: BTreeMap::new() });
        for (value, count) in finer.buckets.into_values() {
            self.add(value, count);
        }
    }

    /// Counts each value this many times.
    pub fn repeat(&mut self, times: u64) {
        for (_, count) in self.buckets.values_mut() {
            *count = count.saturating_mul(times);
        }
    }

    pub fn rows(&self) -> u64 {
        self.buckets.values().fold(0, |rows, (_, count)| rows.saturating_add(*count))
    }

    /// The value at this index among all in order.
    pub fn nth(&self, mut index: u64) -> Option<u128> {
        for &(value, count) in self.buckets.values() {
            if index < count {
                return Some(value);
            }
            index -= count;
        }
        None
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.dropped_bits as u8);
        out.put_varint(self.buckets.len() as u64);
        for (value, count) in self.buckets.values() {
            out.put_varint((value >> 64) as u64);
            out.extend((*value as u64).to_be_bytes());
            out.put_varint(*count);
        }
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        let dropped_bits =
            Some(u32::from(reader.byte()?)).filter(|&bits| bits < 120).ok_or("a histogram is damaged")?;
        let buckets = reader.list(|reader| {
            let value = u128::from(reader.varint()?) << 64 | u128::from(u64::from_be_bytes(reader.array()?));
            Ok((value >> dropped_bits, (value, reader.varint()?)))
        })?;
        Ok(Self { dropped_bits, buckets })
    }
}
