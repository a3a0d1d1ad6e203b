//! All the stages at once, in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, BooleanArray, RecordBatch, new_null_array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{FieldRef, Int32Type};

use super::{Message, PartialOutput, PartitionInput, StagedQuery, Watermark};
use crate::error::RunError;
use crate::query::{QueryInput, QueryOutput};

/// The result of running all stages on some records, in memory.
pub struct Preview {
    /// The rows, without those of its bad records.
    pub outcome: QueryOutput,
    /// The indexes of the records that came too late.
    pub late: Vec<usize>,
    /// The error of each result that fails.
    pub bad_results: Vec<String>,
}

impl StagedQuery {
    /// The rows that a run over these records leaves once it has caught up, or with `flush` once a bounded run has ended.
    pub fn preview(&self, input: &QueryInput, flush: bool) -> Result<Preview, RunError> {
        let topics = input.records["topic"].as_string::<i32>();
        let indexes = input.records["partition"].as_primitive::<Int32Type>();
        let sender = |record| {
            (
                (topics.value(record).to_owned(), indexes.value(record)),
                PartitionInput { watermark: Watermark::default(), is_idle: true, until: 0 },
            )
        };
        let partition_inputs: BTreeMap<_, _> = (0..input.records.num_rows()).map(sender).collect();
        let bad = self.first(1).run(input, &partition_inputs)?.bad;
        let mut is_good = vec![true; input.records.num_rows()];
        for bad in bad.iter() {
            is_good[bad.record] = false;
        }
        let places = Vec::from_iter((0..is_good.len()).filter(|&record| is_good[record]));
        let good = QueryInput { records: filter_record_batch(&input.records, &is_good.into())?, ..input.clone() };

        let PartialOutput { sent, late, .. } = self.first(1).run(&good, &partition_inputs)?;
        let idle = sent.iter().map(|(sender, (_, watermark))| (sender.clone(), watermark.reached.is_none())).collect();
        let mut messages: Vec<_> = sent.into_values().flat_map(|(messages, _)| messages).collect();
        for shuffle in 0..self.shuffles() {
            let values: Vec<_> = messages.iter().filter_map(|message| message.value.as_deref()).collect();
            messages = self.state(shuffle, 0, 1).merge(&values, &idle, flush).map_err(RunError::Failed)?.forward;
        }
        let (outcome, removed) =
            self.last().run(&QueryInput { records: Message::records(&messages)?, ..input.clone() })?;
        let kept: BooleanArray = removed.into_iter().map(|removed| Some(!removed)).collect();
        Ok(Preview {
            outcome: QueryOutput { rows: filter_record_batch(&outcome.rows, &kept)?, origins: None, bad },
            late: late.into_iter().map(|record| places[record]).collect(),
            bad_results: outcome.bad.into_iter().map(|bad| bad.reason).collect(),
        })
    }
}

impl Message {
    /// Messages as the table `source`, with only their keys and values.
    pub fn records(messages: &[Self]) -> Result<RecordBatch, RunError> {
        let schema = crate::source_schema(false);
        let column = |field: &FieldRef| -> ArrayRef {
            match field.name().as_str() {
                "key" => Arc::new(BinaryArray::from_iter_values(messages.iter().map(|message| &message.key))),
                "value" => Arc::new(messages.iter().map(|message| message.value.as_ref()).collect::<BinaryArray>()),
                _ => new_null_array(field.data_type(), messages.len()),
            }
        };
        Ok(RecordBatch::try_new(schema.clone(), schema.fields().iter().map(column).collect())?)
    }
}
