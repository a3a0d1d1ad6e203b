//! The aggregate calls of one operator: their arguments on the way in, and their values on the way out.

use lockstep_wire::DecodeResult;

use super::accumulator::{self, Accumulator};
use super::finish::finish;
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::graph::encoding::codec::{Encoder, SMALL_ROW_BYTES, encode};
use crate::graph::encoding::layout::encoders;
use crate::plan::AggregateCall;

#[derive(Clone)]
pub struct Calls {
    pub calls: Vec<AggregateCall>,
    /// The accumulator of no rows, for each call.
    pub empty: Vec<Accumulator>,
}

/// The encoded values of all calls for one group, or why one of them has none.
pub type Finished = Result<Vec<u8>, String>;

impl Calls {
    /// Whether a call must remember which values it has seen.
    pub fn is_distinct(&self, call: usize) -> bool {
        self.calls[call].distinct && self.empty[call].counts_repeats()
    }

    /// The accumulators that [`accumulator::write_all`] wrote.
    pub fn read(&self, bytes: &[u8]) -> DecodeResult<Vec<Accumulator>> {
        let mut accumulators = self.empty.clone();
        accumulator::merge_all(&mut accumulators, bytes)?;
        Ok(accumulators)
    }

    pub fn arguments(&self, frame: &Frame) -> RunResult<Vec<Arguments>> {
        let of_call = |call: &AggregateCall| {
            Ok(Arguments {
                values: encoders(frame, call.arguments.iter().copied())?,
                filter: encoders(frame, call.filter)?.pop(),
            })
        };
        self.calls.iter().map(of_call).collect()
    }

    /// The values of each group, given its accumulators.
    pub fn finish(&self, groups: Vec<Vec<Accumulator>>) -> RunResult<Vec<Finished>> {
        let mut finished: Vec<Finished> = groups.iter().map(|_| Ok(Vec::with_capacity(SMALL_ROW_BYTES))).collect();
        let mut groups = Vec::from_iter(groups.into_iter().map(Vec::into_iter));
        for call in &self.calls {
            let accumulators = Vec::from_iter(groups.iter_mut().filter_map(Iterator::next));
            let mut failures = Vec::new();
            let values = Encoder::new(&finish(call, &accumulators, &mut failures)?)?;
            for failure in failures {
                finished[failure.row] = Err(failure.message);
            }
            for (group, row) in finished.iter_mut().enumerate() {
                if let Ok(row) = row {
                    values.write_exact(group, row);
                }
            }
        }
        Ok(finished)
    }
}

/// The columns that one call reads.
pub struct Arguments {
    pub values: Vec<Encoder>,
    filter: Option<Encoder>,
}

impl Arguments {
    /// Whether a row passes the call's `FILTER`.
    pub fn counts(&self, row: usize) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.integer(row) == Some(1))
    }

    /// A row's arguments as one key, unless one is null.
    pub fn distinct_value(&self, row: usize) -> Option<Vec<u8>> {
        if self.values.iter().any(|value| value.is_null(row)) { None } else { Some(encode(&self.values, row)) }
    }

    /// The accumulator of one row alone.
    pub fn alone(&self, empty: &Accumulator, row: usize) -> Accumulator {
        let mut alone = empty.clone();
        if self.counts(row) {
            alone.add(&self.values, row);
        }
        alone
    }
}
