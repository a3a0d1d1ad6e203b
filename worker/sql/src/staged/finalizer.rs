//! The last stage: from results to the output's rows.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::DataType;

use super::StagedQuery;
use super::accumulator::Accumulator;
use super::codec::Decoder;
use super::finish::finish;
use super::stage_plan::Grouping;
use super::wire::{DecodeResult, Reader};
use crate::error::RunError;
use crate::execute::frame::Frame;
use crate::execute::{Executor, RunResult};
use crate::expr::ColumnId;
use crate::plan::Step;
use crate::query::{QueryInput, QueryOutput};

/// The last stage: evaluates merged accumulators, and runs the query's steps after the aggregate.
pub struct ResultFinalizer {
    staged: StagedQuery,
}

impl ResultFinalizer {
    pub(super) fn new(staged: StagedQuery) -> Self {
        Self { staged }
    }

    /// Makes the rows of some results. For each it also says whether it only stands for a key that has no row any more;
    /// such a row has just the columns that depend on the keys alone.
    pub fn run(&mut self, input: &QueryInput) -> Result<(QueryOutput, Vec<bool>), RunError> {
        let program = &self.staged.program;
        let stage_plan = &self.staged.stage_plan;
        let later = program.plan.steps.get(stage_plan.first_stage_steps + 1..).unwrap_or_default();
        let mut totals = Frame::new(0);
        let (frame, bad) = program.run_part(input, |run| {
            totals = decode(&self.staged, run)?;
            run.steps_within_budget(later, &totals)
        })?;
        let origins = |frame: &Frame| frame.origins().map(|origins| origins.values().to_vec()).unwrap_or_default();
        let rows = RecordBatch::try_new(program.schema.clone(), frame.arrays(program.output_ids())?)?;
        let mut outcome = QueryOutput { rows, origins: Some(origins(&frame)), bad };
        let kept = outcome.rows.num_rows();
        let grouping = match &stage_plan.grouping {
            Some(grouping) if self.staged.retracts() => grouping,
            _ => return Ok((outcome, vec![false; kept])),
        };

        let mut has_no_row = vec![true; input.records.num_rows()];
        let with_rows = origins(&frame).into_iter().map(|record| record as usize);
        for record in with_rows.chain(outcome.bad.iter().map(|bad| bad.record)) {
            has_no_row[record] = false;
        }
        let dropped = totals
            .filter(&BooleanArray::from_iter(origins(&totals).iter().map(|&at| Some(has_no_row[at as usize]))))?;
        // A key that cannot be computed has never had a row, so its failure is of no concern.
        let of_keys =
            later.iter().filter(|step| matches!(step, Step::Compute(id, _) if grouping.from_keys.contains(id)));
        let (keys, _) = program.run_part(input, |run| run.steps(of_keys, dropped))?;
        let column = |(id, field): (ColumnId, &Arc<arrow::datatypes::Field>)| match grouping.from_keys.contains(&id) {
            true => keys.array(id),
            false => Ok(new_null_array(field.data_type(), keys.rows)),
        };
        let columns = program.output_ids().zip(program.schema.fields()).map(column).collect::<RunResult<_>>()?;
        let both =
            concat_batches(&program.schema, [&outcome.rows, &RecordBatch::try_new(program.schema.clone(), columns)?])?;

        let all = [origins(&frame), origins(&keys)].concat();
        let mut order: Vec<u32> = (0..all.len() as u32).collect();
        order.sort_by_key(|&row| all[row as usize]);
        outcome.origins = Some(order.iter().map(|&row| all[row as usize]).collect());
        let removed = order.iter().map(|&row| row as usize >= kept).collect();
        outcome.rows = take_record_batch(&both, &UInt32Array::from(order))?;
        Ok((outcome, removed))
    }
}

/// The rows that the results hold, as the aggregate would have given them.
fn decode(staged: &StagedQuery, run: &mut Executor) -> RunResult<Frame> {
    let records = &run.input.records;
    let grouping = staged.stage_plan.grouping.as_ref();
    let columns: Vec<(ColumnId, DataType)> = match grouping {
        Some(grouping) => grouping.keys.clone(),
        None => staged
            .program
            .output_ids()
            .zip(staged.program.schema.fields().iter().map(|at| at.data_type().clone()))
            .collect(),
    };
    let mut decoders: Vec<_> = columns.iter().map(|(_, kind)| Decoder::new(kind)).collect();
    let mut accumulators = vec![Vec::new(); grouping.map_or(0, |grouping| grouping.calls.len())];
    let keys = records["key"].as_binary::<i32>();
    let values = records["value"].as_binary::<i32>();
    for record in 0..records.num_rows() {
        read(keys.value(record), values.value(record), grouping, &mut decoders, &mut accumulators)
            .map_err(|cause| RunError::Failed(format!("a result cannot be read: {cause}")))?;
    }
    let mut frame = Frame::new(records.num_rows());
    let mut failures = Vec::new();
    frame.insert(ColumnId::Origin, Arc::new(UInt32Array::from_iter_values(0..frame.rows as u32)));
    for ((id, _), decoder) in columns.iter().zip(decoders) {
        frame.insert(*id, decoder.finish()?);
    }
    for (call, accumulators) in grouping.iter().flat_map(|grouping| &grouping.calls).zip(&accumulators) {
        frame.insert(call.id, finish(call, accumulators, &mut failures)?);
    }
    // Only a key's last result counts. An earlier one is an accident of where batches were cut, and so is its failure.
    let mut seen = HashSet::new();
    let mut is_last: Vec<_> =
        (0..frame.rows).rev().map(|record| !staged.updates() || seen.insert(keys.value(record))).collect();
    is_last.reverse();
    failures.retain(|failure| is_last[failure.row]);
    run.record_failures(&frame, failures)?;
    run.without_bad_records(frame.filter(&is_last.into())?)
}

fn read(
    key: &[u8],
    value: &[u8],
    grouping: Option<&Grouping>,
    decoders: &mut [Decoder],
    accumulators: &mut [Vec<Accumulator>],
) -> DecodeResult<()> {
    let mut value = Reader::versioned(value)?;
    let Some(grouping) = grouping else { return decoders.iter_mut().try_for_each(|column| column.read(&mut value)) };
    let mut key = Reader::versioned(key)?;
    key.byte()?;
    for column in decoders.iter_mut() {
        column.read(&mut key)?;
    }
    for (empty, accumulators) in grouping.accumulators.iter().zip(accumulators) {
        let mut accumulator = empty.clone();
        accumulator.merge(&mut value)?;
        accumulators.push(accumulator);
    }
    Ok(())
}
