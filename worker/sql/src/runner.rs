//! Runs plans and steps of one query, and keeps what later batches can use again.

use std::sync::Arc;

use chrono_tz::Tz;

use crate::execute::frame::Frame;
use crate::execute::{Executor, RunResult, SliceWidth, Slicing, StaticResultsCache, with_stack};
use crate::plan::Plan;
use crate::query::{BadRecord, Mode, QueryInput};

pub struct Runner {
    pub mode: Mode,
    pub zone: Tz,
    pub reads_time: bool,
    static_results: StaticResultsCache,
    width: SliceWidth,
}

impl Runner {
    pub fn new(mode: Mode, zone: Tz, reads_time: bool) -> Self {
        Self { mode, zone, reads_time, static_results: StaticResultsCache::default(), width: SliceWidth::default() }
    }

    /// One for another stage, whose batches have other times and see the tables change at other moments.
    pub fn fresh(&self) -> Self {
        Self::new(self.mode, self.zone, self.reads_time)
    }

    /// As [`Runner::run_part`], for a plan that reads the records.
    pub fn run_plan(&self, plan: &Plan, input: &QueryInput, slicing: Slicing) -> RunResult<(Frame, Vec<BadRecord>)> {
        self.run_part(input, |run| run.in_slices(plan, slicing, &self.width))
    }

    /// Runs some of the plan's steps, and gives the rows of the good records, and the bad records.
    pub fn run_part(
        &self,
        input: &QueryInput,
        steps: impl FnOnce(&mut Executor) -> RunResult<Frame>,
    ) -> RunResult<(Frame, Vec<BadRecord>)> {
        // Only in a batch can a subquery read the records, and then its value does not hold for the next run.
        let static_results = match self.mode {
            Mode::Stream => self.static_results.get(input, self.reads_time.then_some(input.time_micros)),
            Mode::Batch => Arc::default(),
        };
        let mut run = Executor::new(input, self.mode, self.zone, &static_results);
        let frame = with_stack(|| steps(&mut run))?;
        let frame = run.without_bad_records(frame)?;
        Ok((frame, run.bad.into_iter().map(|(record, reason)| BadRecord { record: record as usize, reason }).collect()))
    }
}
