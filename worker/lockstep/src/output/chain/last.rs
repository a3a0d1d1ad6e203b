//! The stage that turns results into the output's rows, and writes them to its sink.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{filter_record_batch, not, nullif, or_kleene};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use async_trait::async_trait;
use lockstep_connector::Error;
use lockstep_connector::sink::{DeadLetter, SinkBatch, SinkContext, Writer};
use lockstep_crds::spec::{BadRecordPolicy, BadRecords, OnConflict, OutputMode};
use lockstep_protocol::{Partition, Problem, RangeRead};
use lockstep_sql::{QueryInput, QueryOutput, ResultFinalizer, RunError, StagedQuery};

use crate::output::batch::{Transform, Transformed};
use crate::pipeline::Pipeline;

/// The column through which a table is told to delete a key, if the output has no `deleteWhen` of its own.
const REMOVED: &str = "lockstep_removed";

/// How the sink is told that a key no longer has a row.
#[derive(Clone, Copy)]
enum Removal {
    /// By this boolean column, which may be one past the query's last.
    Flag(usize),
    /// By a null in this column, which makes a Kafka tombstone.
    Tombstone(usize),
    /// It cannot be: the sink keeps all that it was sent.
    Never,
}

fn column(schema: &Schema, name: &str) -> Option<usize> {
    schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name))
}

fn removal(context: &SinkContext) -> Removal {
    let (sink, schema) = (&context.output.sink, &*context.schema);
    let flag =
        sink.postgres.as_ref().or(sink.mysql.as_ref()).and_then(|table| column(schema, table.delete_when.as_ref()?));
    let value = sink.kafka.as_ref().and(column(schema, "key")).and(column(schema, "value"));
    flag.map(Removal::Flag).or(value.map(Removal::Tombstone)).unwrap_or(Removal::Never)
}

/// Fits a sink to results: an aggregate's group becomes a table's key, and dead letters are left to a topic.
pub fn shape_sink(context: &mut SinkContext, staged: &StagedQuery) -> Result<(), String> {
    let output = &mut context.output;
    if output.bad_records.policy == BadRecordPolicy::DeadLetter {
        output.bad_records = BadRecords { policy: BadRecordPolicy::Skip, target: None };
    }
    let Some(table) = output.sink.postgres.as_mut().or(output.sink.mysql.as_mut()) else {
        let is_keyed = output.sink.kafka.is_some() && column(&context.schema, "key").is_some();
        if output.output_mode == Some(OutputMode::Complete) && !is_keyed {
            return Err(
                "outputMode: Complete needs a table, or a topic and a column `key`; use Update or Append".into()
            );
        }
        return Ok(());
    };
    let mut identity = output.deduplicate.iter().flat_map(|by| &by.columns);
    let is_key = |name: &String| table.keys.iter().any(|key| key.eq_ignore_ascii_case(name));
    if staged.only_deduplicates() && !table.keys.is_empty() && !identity.all(is_key) {
        let cause = "deduplicate: it does not keep rows in order, so an earlier row could overwrite a later one with the \
                     same key; remove it, since the upsert leaves one row for each key anyway, or add its columns to keys";
        return Err(cause.into());
    }
    if staged.updates() && table.on_conflict == Some(OnConflict::Ignore) {
        return Err("onConflict: Ignore would keep only a group's first total; remove it".into());
    }
    if staged.updates() && table.keys.is_empty() {
        let refusal = |fix| format!("sink: the table needs a key, so that each total replaces the last; {fix}");
        let keys = match staged.keys() {
            None => Err(refusal("select every GROUP BY expression, or name the columns that identify a row in keys")),
            Some(keys) if keys.is_empty() => Err(refusal("select a constant, such as 1 AS id, and name it in keys")),
            Some(keys) => Ok(keys),
        }?;
        table.keys = keys.into_iter().map(|key| context.schema.field(key).name().clone()).collect();
    }
    if staged.retracts() && table.delete_when.is_none() {
        table.delete_when = Some(REMOVED.to_owned());
        let fields =
            context.schema.fields().iter().cloned().chain([Field::new(REMOVED, DataType::Boolean, true).into()]);
        context.schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    }
    Ok(())
}

pub struct LastStage {
    finish: ResultFinalizer,
    updates: bool,
    /// The columns that the sink takes.
    schema: SchemaRef,
    removal: Removal,
    dead_letters: Option<Box<dyn Writer>>,
}

impl LastStage {
    pub fn new(
        pipeline: &Pipeline,
        index: usize,
        mut context: SinkContext,
        staged: &StagedQuery,
    ) -> Result<Self, Problem> {
        context.output.bad_records = pipeline.manifest.spec.outputs[index].bad_records.clone();
        let dead_letters =
            context.output.bad_records.target.as_ref().map(|_| lockstep_sinks::kafka::dead_letter_writer(&context));
        Ok(Self {
            finish: staged.last(),
            updates: staged.updates(),
            removal: removal(&context),
            schema: context.schema,
            dead_letters: dead_letters.transpose()?,
        })
    }

    fn remove(&self, outcome: &mut QueryOutput, removed: &BooleanArray) -> Result<(), ArrowError> {
        let mut columns = outcome.rows.columns().to_vec();
        match self.removal {
            Removal::Flag(flag) if flag == columns.len() => columns.push(Arc::new(removed.clone())),
            Removal::Flag(flag) => {
                columns[flag] = Arc::new(or_kleene(columns[flag].as_boolean(), removed)?) as ArrayRef
            }
            Removal::Tombstone(value) => columns[value] = nullif(&columns[value], removed)?,
            Removal::Never => {
                outcome.rows = filter_record_batch(&outcome.rows, &not(removed)?)?;
                let mut flags = removed.values().iter();
                outcome.origins.iter_mut().for_each(|origins| origins.retain(|_| flags.next() == Some(false)));
                return Ok(());
            }
        }
        outcome.rows = RecordBatch::try_new(self.schema.clone(), columns)?;
        Ok(())
    }
}

#[async_trait(?Send)]
impl Transform for LastStage {
    async fn run(
        &mut self,
        input: &QueryInput,
        _: &mut BTreeMap<Partition, RangeRead>,
    ) -> Result<Transformed, RunError> {
        let (mut outcome, removed) = self.finish.run(input)?;
        if outcome.bad.is_empty() {
            self.remove(&mut outcome, &removed.into()).map_err(|error| RunError::Failed(error.to_string()))?;
        }
        Ok(Transformed::of(outcome, input))
    }

    /// The sink may be anywhere, so these letters cannot share its commit, and are sent at least once.
    async fn post(&mut self, letters: &mut Vec<DeadLetter>) -> Result<(), Error> {
        let Some(writer) = self.dead_letters.as_mut().filter(|_| !letters.is_empty()) else { return Ok(()) };
        let payload =
            SinkBatch { dead_letters: std::mem::take(letters), ..crate::output::stage::empty(self.schema.clone()) };
        writer.write(&payload).await
    }

    fn takes_latest(&self) -> bool {
        self.updates
    }
}
