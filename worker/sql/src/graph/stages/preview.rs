//! All the stages at once, in memory.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int32Type;
use lockstep_state::State;

use super::first::{BranchProgress, FirstOutput};
use super::merge::{InputEnd, MergeInput, MergeProgress};
use super::watermark::common_watermark;
use crate::error::RunError;
use crate::execute::RunResult;
use crate::graph::StagedQuery;
use crate::graph::encoding::shuffle::{Destination, Message};
use crate::query::{QueryInput, QueryOutput};

/// What one operator may make of a sample.
const BUDGET_BYTES: usize = 1 << 30;

/// The result of running all stages on some records, in memory.
pub struct Preview {
    /// The rows, without those of its bad records.
    pub outcome: QueryOutput,
    /// The indexes of the records that came too late.
    pub late: Vec<usize>,
    /// The errors of rows that fail after records have been combined.
    pub bad_results: Vec<String>,
}

impl StagedQuery {
    /// The rows that a run over these records leaves once it has caught up, or with `flushes` once a bounded run has ended.
    pub fn preview(&self, input: &QueryInput, flushes: bool) -> Result<Preview, RunError> {
        let bad = self.preview_first_stage(input)?.0.bad;
        let mut is_good = vec![true; input.records.num_rows()];
        for bad in &bad {
            is_good[bad.record] = false;
        }
        let places = Vec::from_iter((0..is_good.len()).filter(|&record| is_good[record]));
        let good = QueryInput { records: filter_record_batch(&input.records, &is_good.into())?, ..input.clone() };
        let (FirstOutput { mut messages, late, .. }, watermark) = self.preview_first_stage(&good)?;
        messages.extend(watermark.into_iter().flat_map(|micros| self.watermark_messages(None, micros, 1)));
        let mut bad_results = Vec::new();
        for stage in 0..self.merge_stages() {
            let own =
                Vec::from_iter(messages.extract_if(.., |message| message.destination == Destination::Stage(stage)));
            messages.extend(self.preview_merge_stage(stage, &own, input, flushes, &mut bad_results)?);
            messages.extend(watermark.into_iter().flat_map(|micros| self.watermark_messages(Some(stage), micros, 1)));
        }
        let (outcome, removed) =
            self.last().run(&QueryInput { records: Message::records(&messages)?, ..input.clone() })?;
        let kept: BooleanArray = removed.into_iter().map(|removed| Some(!removed)).collect();
        bad_results.extend(outcome.bad.into_iter().map(|bad| bad.reason));
        Ok(Preview {
            outcome: QueryOutput { rows: filter_record_batch(&outcome.rows, &kept)?, origins: None, bad },
            late: late.into_iter().map(|record| places[record]).collect(),
            bad_results,
        })
    }

    /// Also gives the watermark once every partition is idle that has given no row.
    fn preview_first_stage(&self, input: &QueryInput) -> RunResult<(FirstOutput, Option<i64>)> {
        let topics = input.records["topic"].as_string::<i32>();
        let indexes = input.records["partition"].as_primitive::<Int32Type>();
        let start = vec![BranchProgress::default(); self.watermarks().len()];
        let partition = |record| ((topics.value(record).to_owned(), indexes.value(record)), start.clone());
        let mut progress: BTreeMap<_, _> = (0..input.records.num_rows()).map(partition).collect();
        let output = self.first(1).run(input, &mut progress)?;
        let mut watermarks = Vec::new();
        for BranchProgress { mut watermark, .. } in progress.into_values().flatten() {
            watermark.go_idle(input.time_micros);
            watermarks.push((watermark.reached, watermark.reached.is_none()));
        }
        Ok((output, common_watermark(&watermarks)))
    }

    fn preview_merge_stage(
        &self,
        stage: usize,
        messages: &[Message],
        query: &QueryInput,
        flushes: bool,
        bad_results: &mut Vec<String>,
    ) -> RunResult<Vec<Message>> {
        let stage = self.merge(stage, 1);
        let mut state = State::default();
        let input = MergeInput {
            partition: 0,
            messages: &Vec::from_iter(messages.iter().map(|message| &message.value[..])),
            progress: MergeProgress::default(),
            end: Some(InputEnd { flushes }),
            skips_failed_rows: false,
            retries_failed_rows: false,
            budget_bytes: BUDGET_BYTES,
            query,
        };
        let output = stage.run(&state, &input)?;
        if output.outcome.is_unfinished {
            let cause = format!("the sample makes over {} MiB of rows; use a smaller one", BUDGET_BYTES >> 20);
            return Err(RunError::TooLarge(cause));
        }
        for record in &output.changelog {
            state.restore(&record.key, record.value.as_deref())?;
        }
        if let Some((count, row)) = stage.failed_rows(&state)? {
            let others = if count > 1 { format!(", and {} more", count - 1) } else { String::new() };
            bad_results.push(format!("{} (the row {}{others})", row.reason, row.json));
        }
        Ok(output.messages)
    }
}
