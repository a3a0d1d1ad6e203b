//! Cuts a large batch of a stream into slices that fit a core's cache, and runs them side by side.
//!
//! Up to its aggregate, a stream's plan treats each record by itself, so the slices' rows, one after another, are the
//! batch's rows. The aggregate and the steps after it run once.
//!
//! Slices also bound the memory. One that makes too much is cut smaller, down to a single record, and the batch fails
//! as too large as soon as its slices together have spent its budget.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use arrow::array::AsArray;

use super::budget::frame_bytes;
use super::frame::Frame;
use super::group::GroupedSlice;
use super::{Executor, RunResult};
use crate::error::RunError;
use crate::limits::{MAX_BATCH_BYTES, STEP_STACK_BYTES};
use crate::plan::{Plan, Step};
use crate::query::Mode;

/// A thread is worth starting for this many slices.
const SLICES_PER_THREAD: usize = 2;
/// The most that one step may make of a slice of several records.
const SLICE_BYTES: usize = 16 << 20;
/// A slice is made wider only while it takes less than this, so that a batch can be ended soon after its time is up.
const QUICK_SLICE: Duration = Duration::from_secs(1);
/// How long a batch that can be cut short may run.
const LONGEST_RUN: Duration = Duration::from_secs(60);

/// How many records a query's slices can have, as far as its earlier ones show.
pub struct SliceWidth(AtomicUsize);

impl Default for SliceWidth {
    fn default() -> Self {
        Self(AtomicUsize::new(16))
    }
}

/// How a stream's batches are cut.
#[derive(Clone, Copy, Debug)]
pub struct Slicing {
    /// The most records in a slice.
    pub records: usize,
    /// About the most bytes of keys and values in a slice.
    pub bytes: usize,
    /// The most threads for one batch, with the caller's. `None` is as many as the process has cores.
    pub threads: Option<usize>,
}

impl Default for Slicing {
    fn default() -> Self {
        Self { records: 4096, bytes: 384 << 10, threads: None }
    }
}

impl Slicing {
    fn threads_for(&self, slices: usize) -> usize {
        let cores = || thread::available_parallelism().map_or(1, NonZero::get);
        match slices / SLICES_PER_THREAD {
            0 | 1 => 1,
            wanted => wanted.min(self.threads.unwrap_or_else(cores)),
        }
    }
}

/// The plan prefix that each slice of one batch is run through, and when the batch began.
struct SliceTask<'a> {
    plan: &'a Plan,
    steps: usize,
    width: &'a AtomicUsize,
    began: Instant,
}

type FinishSlice<'a, T> = &'a (dyn Fn(Frame) -> RunResult<T> + Sync);
/// The results of some slices, and their bad records.
type SliceResults<T> = (Vec<T>, BTreeMap<u32, String>);

impl Executor<'_> {
    /// Runs a plan on the input's records.
    pub fn in_slices(&mut self, plan: &Plan, slicing: Slicing, width: &SliceWidth) -> RunResult<Frame> {
        let steps = plan.steps.len();
        self.input.budget.reset();
        if self.mode == Mode::Batch || self.records.is_empty() {
            return self.plan_prefix(plan, steps);
        }
        let mut task = SliceTask { plan, steps, width: &width.0, began: Instant::now() };
        let Some((cut, aggregate)) = plan.aggregate() else {
            return Frame::concat(self.each_slice(&task, slicing, &Ok)?);
        };
        task.steps = cut;
        let slices = self.each_slice(&task, slicing, &|frame| GroupedSlice::new(aggregate, &frame))?;
        let totals = self.aggregate_slices(aggregate, slices)?;
        self.steps(&plan.steps[cut + 1..], totals)
    }

    fn slice_records(&self, slicing: Slicing) -> usize {
        let columns = self.input.records.columns().iter().filter_map(|column| column.as_binary_opt::<i32>());
        let bytes: usize =
            columns.map(|column| (column.offsets()[self.records.end] - column.offsets()[0]) as usize).sum();
        let bytes_per_record = bytes.div_ceil(self.records.len().max(1)).max(1);
        (slicing.bytes / bytes_per_record).min(slicing.records).max(1)
    }

    /// Runs steps on the rows of all the records at once, as the last stage of a query with state does.
    pub fn steps_within_budget(&mut self, steps: &[Step], rows: &Frame) -> RunResult<Frame> {
        let budget = &self.input.budget;
        budget.reset();
        self.max_bytes = budget.bytes();
        let frame = match self.steps(steps, rows.clone()) {
            Err(RunError::TooLarge(cause)) if self.records.len() == 1 && !budget.is_limited() => {
                self.reject_as_too_large(0, &cause);
                let none = self.without_bad_records(rows.clone())?;
                self.steps(steps, none)?
            }
            other => other?,
        };
        budget.spend(frame_bytes(&frame))?;
        Ok(frame)
    }

    fn reject_as_too_large(&mut self, record: usize, cause: &str) {
        self.bad.insert(record as u32, format!("for this one record, {cause}"));
    }

    /// Runs every slice and applies `finish` to its rows, in order. Adds the bad records of the slices to this run.
    fn each_slice<T: Send>(&mut self, task: &SliceTask, slicing: Slicing, finish: FinishSlice<T>) -> RunResult<Vec<T>> {
        self.with_batched_lookups(task.plan, |run| run.each_slice_once(task, slicing, finish))
    }

    fn each_slice_once<T: Send>(
        &mut self,
        task: &SliceTask,
        slicing: Slicing,
        finish: FinishSlice<T>,
    ) -> RunResult<Vec<T>> {
        let total = self.records.len();
        let size = self.slice_records(slicing);
        let slice_count = total.div_ceil(size);
        let results = run_in_parallel(slice_count, slicing.threads_for(slice_count), |index| {
            self.run_range(task, index * size..total.min((index + 1) * size), finish)
        })?;
        let (parts, bad): (Vec<_>, Vec<_>) = results.into_iter().unzip();
        self.bad.extend(bad.into_iter().flatten());
        Ok(parts.into_iter().flatten().collect())
    }

    /// Runs some records: in one slice, or in as many as it takes.
    fn run_range<T>(
        &self,
        task: &SliceTask,
        mut rest: Range<usize>,
        finish: FinishSlice<T>,
    ) -> RunResult<SliceResults<T>> {
        let budget = &self.input.budget;
        let mut parts = Vec::new();
        let mut bad = BTreeMap::new();
        while !rest.is_empty() {
            if budget.is_limited() && task.began.elapsed() > LONGEST_RUN {
                return Err(RunError::TooLarge(format!("one batch takes over {} s", LONGEST_RUN.as_secs())));
            }
            let count = rest.len().min(task.width.load(Relaxed));
            let began = Instant::now();
            let max_bytes = if count == 1 { MAX_BATCH_BYTES } else { SLICE_BYTES };
            let records = rest.start..rest.start + count;
            let mut run = Executor { records, max_bytes, peak_bytes: 0, bad: BTreeMap::new(), ..*self };
            let frame = match run.slice(task) {
                Err(RunError::TooLarge(_)) if count > 1 => {
                    task.width.store(count.div_ceil(4), Relaxed);
                    continue;
                }
                Err(RunError::TooLarge(cause)) => {
                    run.reject_as_too_large(rest.start, &cause);
                    run.records.end = rest.start;
                    run.plan_prefix(task.plan, task.steps)?
                }
                Ok(frame) => run.without_bad_records(frame)?,
                Err(error) => return Err(error),
            };
            if run.peak_bytes < SLICE_BYTES / 8 && began.elapsed() < QUICK_SLICE {
                task.width.fetch_max(count * 4, Relaxed);
            }
            budget.spend(frame_bytes(&frame))?;
            parts.push(finish(frame)?);
            bad.append(&mut run.bad);
            rest.start += count;
        }
        Ok((parts, bad))
    }

    fn slice(&mut self, task: &SliceTask) -> RunResult<Frame> {
        let frame = self.plan_prefix(task.plan, task.steps)?;
        self.check_bytes(frame_bytes(&frame))?;
        Ok(frame)
    }
}

/// Runs `count` tasks on this thread and up to `threads - 1` others, and gives their results, or the earliest error.
fn run_in_parallel<T: Send>(
    count: usize,
    threads: usize,
    task: impl Fn(usize) -> RunResult<T> + Sync,
) -> RunResult<Vec<T>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&index| index < count);
        Vec::from_iter(indices.map(|index| (index, task(index).inspect_err(|_| next.store(count, Relaxed)))))
    };
    let mut done = thread::scope(|scope| {
        let builder = || thread::Builder::new().name("query".to_owned()).stack_size(2 * STEP_STACK_BYTES);
        // If the system has no thread to give, the others do its share.
        let others = Vec::from_iter((1..threads).map_while(|_| builder().spawn_scoped(scope, work).ok()));
        let mut done = work();
        done.extend(others.into_iter().flat_map(|other| other.join().unwrap_or_else(|panic| resume_unwind(panic))));
        done
    });
    done.sort_unstable_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn jobs_run_at_once_on_as_many_threads_as_are_allowed() {
        for threads in [1, 3] {
            let all_begun = Barrier::new(threads);
            let ids =
                run_in_parallel(threads * 2, threads, |_| Ok((all_begun.wait(), thread::current().id()).1)).unwrap();
            assert!(ids.contains(&thread::current().id()));
            assert_eq!(HashSet::<_>::from_iter(ids).len(), threads);
        }
        let many_cores = Slicing { threads: Some(8), ..Slicing::default() };
        assert_eq!([1, 3, 4, 100].map(|slices| many_cores.threads_for(slices)), [1, 1, 2, 8]);
    }

    #[test]
    fn the_earliest_error_is_the_run_s() {
        let result =
            run_in_parallel(100, 3, |index| if index < 7 { Ok(()) } else { Err(RunError::Failed(index.to_string())) });
        assert_eq!(result, Err(RunError::Failed("7".to_owned())));
    }
}
