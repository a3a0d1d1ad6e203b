//! The last stage: from results to the output's rows.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::FieldRef;
use foldhash::HashSet;
use lockstep_wire::Reader;

use crate::error::RunError;
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::graph::StagedQuery;
use crate::graph::change::{SourcePartition, SourceRecords};
use crate::graph::encoding::layout::{Layout, keys, origins};
use crate::graph::encoding::result::{KEY_PREFIX, ResultValue};
use crate::graph::encoding::shuffle::Message;
use crate::graph::topology::ResultForm;
use crate::plan::Step;
use crate::query::{BadRecord, QueryInput, QueryOutput};

/// Runs the query's steps after its last operator with state.
pub struct LastStage {
    staged: StagedQuery,
}

/// What a user knows a result by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ResultOrigin {
    /// The one source record that it was made from, and its offset.
    Record(SourcePartition, i64),
    /// Its columns, as a JSON object.
    Row(String),
}

/// A result in either format.
struct Decoded<'a> {
    /// The error is that of a total in format 1 that has no value.
    row: Result<Cow<'a, [u8]>, String>,
    is_deletion: bool,
    source: Option<SourceRecords>,
}

/// Rows as columns, each with the index of its result as its origin.
fn frame_of(layout: &Layout, rows: &[(usize, &[u8])]) -> RunResult<Frame> {
    let mut frame = layout.decode(rows.iter().map(|(_, row)| row))?;
    frame.insert(
        ColumnId::Origin,
        Arc::new(UInt32Array::from_iter_values(rows.iter().map(|(result, _)| *result as u32))),
    );
    Ok(frame)
}

impl LastStage {
    pub(in crate::graph) fn new(staged: StagedQuery) -> Self {
        Self { staged }
    }

    fn decode<'a>(&self, results: &[(&'a [u8], &'a [u8])]) -> RunResult<Vec<Decoded<'a>>> {
        let grouping = self.staged.graph.results.format_1.as_ref();
        let mut decoded = Vec::with_capacity(results.len());
        let mut groups = Vec::new();
        let mut accumulators = Vec::new();
        for (key, value) in results {
            let mut reader = Reader(value);
            let value = match (reader.format()?, grouping) {
                (1, None) => ResultValue::row(reader.0),
                (1, Some(grouping)) => {
                    groups.push(decoded.len());
                    accumulators.push(grouping.calls.read(reader.0)?);
                    ResultValue::row(key.get(KEY_PREFIX.len()..).unwrap_or_default())
                }
                _ => ResultValue::read(reader)?,
            };
            decoded.push(Decoded { row: Ok(value.row.into()), is_deletion: value.is_deletion, source: value.source });
        }
        if let Some(grouping) = grouping {
            for (result, values) in groups.into_iter().zip(grouping.calls.finish(accumulators)?) {
                let key = decoded[result].row.clone().unwrap_or_default();
                decoded[result].row = values.map(|values| [&key[..], &values].concat().into());
            }
        }
        Ok(decoded)
    }

    /// Makes the rows of some results. For each it also says whether it only stands for a key that has no row any more;
    /// such a row has just the columns of that key.
    pub fn run(&self, input: &QueryInput) -> Result<(QueryOutput, Vec<bool>), RunError> {
        let runner = &self.staged.runner;
        let tail = &self.staged.graph.results.tail;
        let keys = input.records["key"].as_binary::<i32>();
        let values = input.records["value"].as_binary::<i32>();
        let results =
            Vec::from_iter((0..input.records.num_rows()).map(|record| (keys.value(record), values.value(record))));
        let decoded =
            self.decode(&results).map_err(|cause| RunError::Failed(format!("a result cannot be read: {cause}")))?;

        // Only a key's last result counts. An earlier one is an accident of where batches were cut, and so is its failure.
        let mut seen = HashSet::default();
        let mut latest = Vec::new();
        let mut bad = Vec::new();
        for (result, decoded) in decoded.iter().enumerate().rev() {
            match &decoded.row {
                _ if self.staged.updates() && !seen.insert(results[result].0) => {}
                Ok(row) => latest.push((result, &row[..])),
                Err(reason) => bad.push(BadRecord { record: result, reason: reason.clone() }),
            }
        }
        latest.reverse();
        let live = latest.iter().copied().filter(|(result, _)| !decoded[*result].is_deletion);
        let live = frame_of(&tail.input, &Vec::from_iter(live))?;
        let (frame, failed) = runner.run_part(input, |run| run.steps_within_budget(&tail.steps, &live))?;
        let frame = self.of_their_own_keys(frame, &results)?;
        bad.extend(failed);
        bad.sort_by_key(|bad| bad.record);
        let mut sources = origins(&frame);
        let rows = RecordBatch::try_new(self.staged.schema.clone(), frame.arrays(tail.output.ids())?)?;
        let kept = rows.num_rows();
        let mut batches = vec![rows];
        if self.staged.retracts() {
            let mut is_deleted = vec![true; results.len()];
            for result in sources.iter().chain(bad.iter().map(|bad| &bad.record)) {
                is_deleted[*result] = false;
            }
            latest.retain(|(result, _)| is_deleted[*result]);
            let deletions = self.deletions(&latest, &results, input)?;
            sources.extend(origins(&deletions));
            let column = |(id, field): (ColumnId, &FieldRef)| match deletions.columns.contains_key(&id) {
                true => deletions.array(id),
                false => Ok(new_null_array(field.data_type(), deletions.rows)),
            };
            let columns = tail.output.ids().zip(self.staged.schema.fields()).map(column).collect::<RunResult<_>>()?;
            batches.push(RecordBatch::try_new(self.staged.schema.clone(), columns)?);
        }
        let mut order = Vec::from_iter(0..sources.len() as u32);
        order.sort_by_key(|&row| sources[row as usize]);
        let origins = Some(order.iter().map(|&row| sources[row as usize] as u32).collect());
        let removed = order.iter().map(|&row| row as usize >= kept).collect();
        let rows = take_record_batch(&concat_batches(&self.staged.schema, &batches)?, &UInt32Array::from(order))?;
        Ok((QueryOutput { rows, origins, bad }, removed))
    }

    /// Where a generator or a join with a static table makes several rows of a result, each key of the sink has a result
    /// of its own. It stands for the greatest of the rows with that key.
    fn of_their_own_keys(&self, frame: Frame, results: &[(&[u8], &[u8])]) -> RunResult<Frame> {
        let ResultForm::BySinkKey { prefix, columns } = &self.staged.graph.results.form else { return Ok(frame) };
        let sources = origins(&frame);
        let is_alone =
            |row: usize| sources.get(row + 1) != Some(&sources[row]) && (row == 0 || sources[row - 1] != sources[row]);
        if (0..frame.rows).all(is_alone) {
            return Ok(frame);
        }
        let keys = keys(&frame, &Vec::from_iter(columns.ids()))?;
        let values = self.staged.graph.results.tail.output.encode(&frame)?;
        let mut greatest = BTreeMap::new();
        for (row, &result) in sources.iter().enumerate() {
            if is_alone(row) || results[result].0.strip_prefix(&prefix[..]) == Some(&keys[row]) {
                let best = greatest.entry(result).or_insert(row);
                if values[row] > values[*best] {
                    *best = row;
                }
            }
        }
        let is_kept = |row: usize| greatest.get(&sources[row]) == Some(&row);
        frame.filter(&Vec::from_iter((0..frame.rows).map(is_kept)).into())
    }

    /// The keys of the results that give no row.
    fn deletions(&self, rows: &[(usize, &[u8])], results: &[(&[u8], &[u8])], input: &QueryInput) -> RunResult<Frame> {
        let tail = &self.staged.graph.results.tail;
        match &self.staged.graph.results.form {
            ResultForm::Appended => Ok(Frame::new(0)),
            // A key with another prefix is in columns that an edit has replaced.
            ResultForm::BySinkKey { prefix, columns } => {
                let keys =
                    rows.iter().filter_map(|&(result, _)| Some((result, results[result].0.strip_prefix(&prefix[..])?)));
                frame_of(columns, &Vec::from_iter(keys))
            }
            // A key that cannot be computed has never had a row, so its failure is of no concern.
            ResultForm::ByOwnKey(of_key) => {
                let frame = frame_of(&tail.input, rows)?;
                let steps =
                    tail.steps.iter().filter(|step| matches!(step, Step::Compute(id, _) if of_key.contains(id)));
                let (frame, _) = self.staged.runner.run_part(input, |run| run.steps(steps, frame))?;
                Ok(frame.only(&of_key.iter().copied().chain([ColumnId::Origin]).collect()))
            }
        }
    }

    /// What an error or a dead letter is to say of a result.
    pub fn origin(&self, key: &[u8], value: &[u8]) -> Result<ResultOrigin, RunError> {
        let results = &self.staged.graph.results;
        let zone = self.staged.runner.zone;
        let json = match (self.decode(&[(key, value)])?.pop(), &results.form, &results.format_1) {
            (Some(Decoded { source: Some(source), .. }), ..) => {
                return Ok(ResultOrigin::Record((*source.partition).clone(), source.first_offset));
            }
            (Some(Decoded { is_deletion: true, .. }), ResultForm::BySinkKey { prefix, columns }, _) => {
                columns.json(key.get(prefix.len()..).unwrap_or_default(), zone)?
            }
            (Some(Decoded { row: Ok(row), .. }), ..) => results.tail.input.json(&row, zone)?,
            (_, _, Some(grouping)) => grouping.keys.json(key.get(KEY_PREFIX.len()..).unwrap_or_default(), zone)?,
            _ => "{}".to_owned(),
        };
        Ok(ResultOrigin::Row(json))
    }
}

impl Message {
    /// Messages as the table `source`, with only their keys and values.
    pub fn records(messages: &[Self]) -> Result<RecordBatch, RunError> {
        let schema = crate::source_schema(false);
        let column = |field: &FieldRef| -> ArrayRef {
            match field.name().as_str() {
                "key" => Arc::new(BinaryArray::from_iter_values(messages.iter().map(|message| &message.key))),
                "value" => Arc::new(BinaryArray::from_iter_values(messages.iter().map(|message| &message.value))),
                _ => new_null_array(field.data_type(), messages.len()),
            }
        };
        Ok(RecordBatch::try_new(schema.clone(), schema.fields().iter().map(column).collect())?)
    }
}
