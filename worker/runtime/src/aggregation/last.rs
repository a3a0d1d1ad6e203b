//! The transform of the stage that turns results into the output's rows, for its sink.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{filter_record_batch, not, nullif, or_kleene};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use async_trait::async_trait;
use lockstep_connector::sink::{DeadLetter, SinkBatch, SinkContext, Writer};
use lockstep_crds::spec::{BadRecordPolicy, BadRecords, OnConflict, OutputMode};
use lockstep_sql::{QueryInput, QueryOutput, ResultFinalizer, RunError, StagedQuery};

use crate::records::empty_batch;
use crate::transform::interface::{RangeReads, Transform, Transformed};

/// The column through which a table is told to delete a key, if the output has no `deleteWhen` of its own.
const REMOVED: &str = "lockstep_removed";

/// How the sink is told that a key no longer has a row.
#[derive(Clone, Copy)]
enum Deletion {
    /// By this boolean column, which may be one past the query's last.
    Flag(usize),
    /// By a null in this column, which makes a Kafka tombstone.
    Tombstone(usize),
    /// It cannot be: the sink keeps all that it was sent.
    Unsupported,
}

impl Deletion {
    fn of(context: &SinkContext) -> Self {
        if let Some(upsert) = context.output.sink.upsert()
            && let Some(name) = upsert.delete_when
            && let Some(flag) = column(&context.schema, name)
        {
            return Self::Flag(flag);
        }
        match column(&context.schema, "value") {
            Some(value) if has_keyed_records(context) => Self::Tombstone(value),
            _ => Self::Unsupported,
        }
    }
}

fn column(schema: &Schema, name: &str) -> Option<usize> {
    schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name))
}

fn has_keyed_records(context: &SinkContext) -> bool {
    context.output.sink.capabilities().keyed_records && column(&context.schema, "key").is_some()
}

/// Fits a sink to an aggregation's results: its group becomes a table's key, and dead letters are left to a topic. An
/// error starts with the field of the output that it is about.
pub fn fit_sink_to_results(context: &mut SinkContext, staged: &StagedQuery) -> Result<(), String> {
    if context.output.bad_records.policy == BadRecordPolicy::DeadLetter {
        context.output.bad_records = BadRecords { policy: BadRecordPolicy::Skip, target: None };
    }
    let Some(upsert) = context.output.sink.upsert() else {
        if context.output.output_mode == Some(OutputMode::Complete) && !has_keyed_records(context) {
            let cause = "outputMode: Complete needs a table, or a topic and a column `key`; use Update or Append";
            return Err(cause.into());
        }
        return Ok(());
    };
    let mut deduplicated_by = context.output.deduplicate.iter().flat_map(|by| &by.columns);
    let is_key = |name: &String| upsert.keys.iter().any(|key| key.eq_ignore_ascii_case(name));
    if staged.only_deduplicates() && !upsert.keys.is_empty() && !deduplicated_by.all(is_key) {
        let cause = "deduplicate: it does not keep rows in order, so an earlier row could overwrite a later one with the \
                     same key; remove it, since the upsert leaves one row for each key anyway, or add its columns to keys";
        return Err(cause.into());
    }
    if staged.updates() && upsert.on_conflict == Some(OnConflict::Ignore) {
        return Err("onConflict: Ignore would keep only a group's first total; remove it".into());
    }
    let mut keys = upsert.keys.to_vec();
    if staged.updates() && keys.is_empty() {
        keys = group_columns(staged, &context.schema)?;
    }
    let mut delete_when = upsert.delete_when.map(str::to_owned);
    if staged.retracts() && delete_when.is_none() {
        delete_when = Some(REMOVED.to_owned());
        let mut fields = context.schema.fields().to_vec();
        fields.push(Field::new(REMOVED, DataType::Boolean, true).into());
        context.schema = Arc::new(Schema::new(fields));
    }
    context.output.sink.set_upsert(keys, delete_when);
    Ok(())
}

/// The names of the columns that tell one group's row from another's.
fn group_columns(staged: &StagedQuery, schema: &Schema) -> Result<Vec<String>, String> {
    let remedy = match staged.keys() {
        None => "select every GROUP BY expression, or name the columns that identify a row in keys",
        Some(keys) if keys.is_empty() => "select a constant, such as 1 AS id, and name it in keys",
        Some(keys) => return Ok(keys.into_iter().map(|key| schema.field(key).name().clone()).collect()),
    };
    Err(format!("sink: the table needs a key, so that each total replaces the last; {remedy}"))
}

pub struct LastStage {
    finalizer: ResultFinalizer,
    /// Whether a later result replaces an earlier one with the same key.
    updates: bool,
    /// The columns that the sink takes.
    schema: SchemaRef,
    deletion: Deletion,
    dead_letters: Option<Box<dyn Writer>>,
}

impl LastStage {
    /// `context` is that of the output's sink, after [`fit_sink_to_results`].
    pub fn new(staged: &StagedQuery, context: &SinkContext, dead_letters: Option<Box<dyn Writer>>) -> Self {
        Self {
            finalizer: staged.last(),
            updates: staged.updates(),
            schema: context.schema.clone(),
            deletion: Deletion::of(context),
            dead_letters,
        }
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
            Deletion::Unsupported => {
                output.rows = filter_record_batch(&output.rows, &not(removed)?)?;
                if let Some(origins) = &mut output.origins {
                    let mut is_removed = removed.values().iter();
                    origins.retain(|_| is_removed.next() == Some(false));
                }
                return Ok(());
            }
        }
        output.rows = RecordBatch::try_new(self.schema.clone(), columns)?;
        Ok(())
    }
}

#[async_trait]
impl Transform for LastStage {
    async fn run(&mut self, input: &QueryInput, _: &mut RangeReads) -> Result<Transformed, RunError> {
        let (mut output, removed) = self.finalizer.run(input)?;
        if output.bad.is_empty() {
            self.mark_deletions(&mut output, &removed.into()).map_err(|error| RunError::Failed(error.to_string()))?;
        }
        Ok(Transformed::of_query(output, input))
    }

    /// The sink may be anywhere, so these dead letters cannot share its commit, and are sent at least once.
    async fn send_dead_letters(&mut self, letters: &mut Vec<DeadLetter>) -> lockstep_connector::Result<()> {
        let Some(writer) = &mut self.dead_letters else { return Ok(()) };
        if letters.is_empty() {
            return Ok(());
        }
        writer.write(&SinkBatch { dead_letters: std::mem::take(letters), ..empty_batch(self.schema.clone()) }).await
    }

    fn keeps_latest_by_key(&self) -> bool {
        self.updates
    }
}
