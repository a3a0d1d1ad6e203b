//! Cuts a large batch of a stream into slices that fit a core's cache, and runs them side by side.
//!
//! Up to its aggregate, a stream's plan treats each record by itself, so the slices' rows, one after another, are the
//! batch's rows. The aggregate and the steps after it run once.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use arrow::array::{ArrayData, AsArray};
use arrow::datatypes::DataType;

use super::frame::Frame;
use super::group::Numbered;
use super::{Ran, Run, check_rows};
use crate::error::RunError;
use crate::limits::{MAX_BATCH_BYTES, MAX_BATCH_ELEMENTS, STEP_STACK_BYTES};
use crate::plan::Plan;
use crate::query::Mode;

/// A thread is worth starting for this many slices.
const SLICES_PER_THREAD: usize = 2;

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

impl Run<'_> {
    /// Runs a plan's first steps.
    pub fn in_slices(&mut self, plan: &Plan, steps: usize, slicing: Slicing) -> Ran<Frame> {
        let size = self.slice_records(slicing);
        if self.mode == Mode::Batch || self.records.len() <= size {
            return self.until(plan, steps);
        }
        let Some((cut, aggregate)) = plan.aggregate().filter(|(cut, _)| *cut < steps) else {
            return Frame::concat(self.each_slice(plan, steps, size, slicing, Ok)?);
        };
        let slices = self.each_slice(plan, cut, size, slicing, |frame| Numbered::new(aggregate, &frame))?;
        let totals = self.aggregate_slices(aggregate, slices)?;
        self.steps(&plan.steps[cut + 1..steps], totals)
    }

    fn slice_records(&self, slicing: Slicing) -> usize {
        let columns = self.input.records.columns().iter().filter_map(|column| column.as_binary_opt::<i32>());
        let bytes: usize =
            columns.map(|column| (column.offsets()[self.records.end] - column.offsets()[0]) as usize).sum();
        let bytes_per_record = bytes.div_ceil(self.records.len().max(1)).max(1);
        (slicing.bytes / bytes_per_record).min(slicing.records).max(1)
    }

    /// What `finish` makes of each slice's rows, in order. The slices' bad records become this run's.
    fn each_slice<T: Send>(
        &mut self,
        plan: &Plan,
        steps: usize,
        size: usize,
        slicing: Slicing,
        finish: impl Fn(Frame) -> Ran<T> + Sync,
    ) -> Ran<Vec<T>> {
        let (total, made) = (self.records.len(), Made::default());
        let slices = total.div_ceil(size);
        let results = spread(slices, slicing.threads_for(slices), |index| {
            let mut run = Run { records: index * size..total.min((index + 1) * size), bad: BTreeMap::new(), ..*self };
            let frame = run.until(plan, steps)?;
            made.add(&frame)?;
            Ok((finish(run.without_bad_records(frame)?)?, run.bad))
        })?;
        let (parts, bad): (Vec<T>, Vec<_>) = results.into_iter().unzip();
        self.bad.extend(bad.into_iter().flatten());
        Ok(parts)
    }
}

/// What the slices of one batch have made so far.
#[derive(Default)]
struct Made {
    rows: AtomicUsize,
    elements: AtomicUsize,
    bytes: AtomicUsize,
}

impl Made {
    fn add(&self, frame: &Frame) -> Ran<()> {
        let add = |total: &AtomicUsize, more: usize| total.fetch_add(more, Relaxed) + more;
        check_rows(add(&self.rows, frame.rows))?;
        let columns = Vec::from_iter(frame.columns.values().filter(|it| !it.constant).map(|it| it.array.to_data()));
        let bytes = columns.iter().map(ArrayData::get_slice_memory_size).sum::<Result<_, _>>()?;
        let elements = columns.iter().map(most_elements).max().unwrap_or(0);
        if add(&self.elements, elements) > MAX_BATCH_ELEMENTS || add(&self.bytes, bytes) > MAX_BATCH_BYTES {
            return Err(RunError::Failed(format!(
                "one batch makes over {} GiB, or arrays of over {MAX_BATCH_ELEMENTS} elements; lower trigger.maxRecords",
                MAX_BATCH_BYTES >> 30
            )));
        }
        Ok(())
    }
}

/// How many elements the largest column of arrays in a column has.
fn most_elements(column: &ArrayData) -> usize {
    let is_list = matches!(column.data_type(), DataType::List(_));
    let of_child = |child: &ArrayData| most_elements(child).max(if is_list { child.len() } else { 0 });
    column.child_data().iter().map(of_child).max().unwrap_or(0)
}

/// Does `count` jobs on this thread and up to `threads - 1` others, and gives their results, or the earliest error.
fn spread<T: Send>(count: usize, threads: usize, job: impl Fn(usize) -> Ran<T> + Sync) -> Ran<Vec<T>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&index| index < count);
        Vec::from_iter(indices.map(|index| (index, job(index).inspect_err(|_| next.store(count, Relaxed)))))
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
    use std::sync::{Arc, Barrier};

    use arrow::array::{ArrayRef, BinaryArray, NullArray};
    use arrow::buffer::OffsetBuffer;
    use lockstep_sql_types::types;

    use super::*;
    use crate::expr::ColumnId;
    use crate::limits::MAX_ROWS;

    #[test]
    fn jobs_run_at_once_on_as_many_threads_as_are_allowed() {
        for threads in [1, 3] {
            let all_begun = Barrier::new(threads);
            let ids = spread(threads * 2, threads, |_| Ok((all_begun.wait(), thread::current().id()).1)).unwrap();
            assert!(ids.contains(&thread::current().id()));
            assert_eq!(HashSet::<_>::from_iter(ids).len(), threads);
        }
        let many_cores = Slicing { threads: Some(8), ..Slicing::default() };
        assert_eq!([1, 3, 4, 100].map(|slices| many_cores.threads_for(slices)), [1, 1, 2, 8]);
    }

    #[test]
    fn a_batch_s_limits_hold_for_its_slices_together() {
        let holding = |array: ArrayRef| {
            let mut frame = Frame::new(1);
            frame.insert(ColumnId::Origin, array);
            frame
        };
        let list =
            |length| types::list_array(OffsetBuffer::from_lengths([length]), Arc::new(NullArray::new(length)), None);
        for (frame, fitting, limit) in [
            (Frame::new(MAX_ROWS / 2), 2, "more than 50000000 rows"),
            (holding(list(MAX_BATCH_ELEMENTS / 2).unwrap()), 2, "over 32000000 elements"),
            (holding(Arc::new(BinaryArray::from_iter_values([vec![0; 1 << 20]]))), 2047, "over 2 GiB"),
        ] {
            let made = Made::default();
            (0..fitting).for_each(|_| made.add(&frame).unwrap());
            assert!(made.add(&frame).unwrap_err().to_string().contains(limit));
        }
    }

    #[test]
    fn the_earliest_error_is_the_run_s() {
        let result = spread(100, 3, |index| if index < 7 { Ok(()) } else { Err(RunError::Failed(index.to_string())) });
        assert_eq!(result, Err(RunError::Failed("7".to_owned())));
    }
}
