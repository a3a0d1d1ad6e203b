//! The transform of the stage that turns results into the output's rows, for its sink.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{filter_record_batch, not, nullif, or_kleene};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use async_trait::async_trait;
use lockstep_connector::sink::{DeadLetter, SinkBatch, SinkContext};
use lockstep_protocol::Partition;
use lockstep_sql::{QueryInput, QueryOutput, ResultOrigin, RunError, StagedQuery};

use crate::records::empty_batch;
use crate::stateful::dead_letters::DeadLetters;
use crate::stateful::sink_fit::Deletion;
use crate::status::StageStatus;
use crate::transform::interface::{RangeReads, Transform, Transformed};

pub struct LastTransform {
    stage: lockstep_sql::LastStage,
    /// Whether a later result replaces an earlier one with the same key.
    updates: bool,
    /// The columns that the sink takes.
    schema: SchemaRef,
    deletion: Deletion,
    dead_letters: Option<DeadLetters>,
    staged: StagedQuery,
    /// For a keyed target that has been rebuilt: the stage, whose ledger says which windows stay as they are.
    rebuilt: Option<Arc<StageStatus>>,
}

impl LastTransform {
    /// `context` is that of the output's sink, once that is fitted to the results.
    pub fn new(
        staged: &StagedQuery,
        context: &SinkContext,
        dead_letters: Option<DeadLetters>,
        rebuilt: Option<Arc<StageStatus>>,
    ) -> Self {
        Self {
            stage: staged.last(),
            updates: staged.updates(),
            schema: context.schema.clone(),
            deletion: Deletion::of(context),
            dead_letters,
            staged: staged.clone(),
            rebuilt,
        }
    }

    /// Drops the rows of windows that were closed before the state was rebuilt, and of which it has only a part.
    fn keep_closed_windows(&self, output: &mut QueryOutput) -> Result<(), RunError> {
        let Some(stage) = &self.rebuilt else { return Ok(()) };
        let keeps_until = stage.tracker().entries().find_map(|(_, entry)| entry.rebuild.as_ref()?.keeps_until);
        let Some(keeps_until) = keeps_until else { return Ok(()) };
        let is_open = self.staged.closing_times(&output.rows)?.into_iter().map(|time| Some(time > keeps_until));
        Ok(retain(output, &is_open.collect())?)
    }

    /// Turns the rows that are `removed` into deletions, or drops them.
    fn mark_deletions(&self, output: &mut QueryOutput, removed: &BooleanArray) -> Result<(), ArrowError> {
        let mut columns = output.rows.columns().to_vec();
        match self.deletion {
            Deletion::Flag(flag) if flag == columns.len() => columns.push(Arc::new(removed.clone())),
            Deletion::Flag(flag) => {
                columns[flag] = Arc::new(or_kleene(columns[flag].as_boolean(), removed)?) as ArrayRef
            }
            Deletion::Tombstone(value) => columns[value] = nullif(&columns[value], removed)?,
            Deletion::Unsupported => return retain(output, &not(removed)?),
        }
        output.rows = RecordBatch::try_new(self.schema.clone(), columns)?;
        Ok(())
    }
}

fn retain(output: &mut QueryOutput, is_kept: &BooleanArray) -> Result<(), ArrowError> {
    output.rows = filter_record_batch(&output.rows, is_kept)?;
    if let Some(origins) = &mut output.origins {
        let mut is_kept = is_kept.values().iter();
        origins.retain(|_| is_kept.next() == Some(true));
    }
    Ok(())
}

#[async_trait]
impl Transform for LastTransform {
    async fn run(&mut self, input: &QueryInput, _: &mut RangeReads) -> Result<Transformed, RunError> {
        let (mut output, removed) = self.stage.run(input)?;
        if output.bad.is_empty() {
            self.mark_deletions(&mut output, &removed.into()).map_err(|error| RunError::Failed(error.to_string()))?;
            self.keep_closed_windows(&mut output)?;
        }
        Ok(Transformed::of_query(output, input))
    }

    /// The sink may be anywhere, so these dead letters cannot share its commit, and are sent at least once.
    async fn send_dead_letters(&mut self, letters: &mut Vec<DeadLetter>) -> lockstep_connector::Result<()> {
        let Some(dead_letters) = &mut self.dead_letters else { return Ok(()) };
        if letters.is_empty() {
            return Ok(());
        }
        let letters = dead_letters.for_user(std::mem::take(letters), &self.stage).await?;
        dead_letters.writer.write(&SinkBatch { dead_letters: letters, ..empty_batch(self.schema.clone()) }).await
    }

    fn describe(&self, record: &DeadLetter) -> Option<String> {
        let origin = self.stage.origin(record.key.as_deref().unwrap_or_default(), record.value.as_deref()?);
        Some(match origin {
            Ok(ResultOrigin::Record((topic, index), offset)) => {
                format!("the row of the record at offset {offset} of {}", Partition::new(topic, index))
            }
            Ok(ResultOrigin::Row(json)) => format!("the row {json:.300}"),
            Err(_) => "a row".to_owned(),
        })
    }

    fn keeps_latest_by_key(&self) -> bool {
        self.updates
    }
}
