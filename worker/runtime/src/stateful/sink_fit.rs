//! Fits an output's sink to the results of its stages: which columns are its key, and how it is told of a deletion.

use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use lockstep_connector::sink::SinkContext;
use lockstep_crds::spec::{BadRecordPolicy, BadRecords, OnConflict, OutputMode};
use lockstep_sql::StagedQuery;

/// The column through which a table is told to delete a key, if the output has no `deleteWhen` of its own.
const REMOVED: &str = "lockstep_removed";

/// How the sink is told that a key no longer has a row.
#[derive(Clone, Copy)]
pub enum Deletion {
    /// By this boolean column, which may be one past the query's last.
    Flag(usize),
    /// By a null in this column, which makes a Kafka tombstone.
    Tombstone(usize),
    /// It cannot be: the sink keeps all that it was sent.
    Unsupported,
}

impl Deletion {
    pub fn of(context: &SinkContext) -> Self {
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

    /// Whether a row deletes its key.
    pub fn applies_to(self, rows: &RecordBatch, row: usize) -> bool {
        match self {
            Self::Flag(flag) => rows.column(flag).as_boolean_opt().is_some_and(|it| it.is_valid(row) && it.value(row)),
            Self::Tombstone(value) => rows.column(value).is_null(row),
            Self::Unsupported => false,
        }
    }

    /// Makes deletions of rows that have nothing but their keys.
    pub fn of_all(self, rows: RecordBatch) -> Result<RecordBatch, ArrowError> {
        let Self::Flag(flag) = self else { return Ok(rows) };
        let mut columns = rows.columns().to_vec();
        columns[flag] = Arc::new(BooleanArray::from(vec![true; rows.num_rows()]));
        RecordBatch::try_new(rows.schema(), columns)
    }
}

fn column(schema: &Schema, name: &str) -> Option<usize> {
    schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name))
}

fn has_keyed_records(context: &SinkContext) -> bool {
    context.output.sink.capabilities().keyed_records && column(&context.schema, "key").is_some()
}

/// Whether the target has one row for each key, which later results replace. Otherwise rows are appended to it.
pub fn is_keyed(context: &SinkContext, staged: &StagedQuery) -> bool {
    staged.updates() && (context.output.sink.upsert().is_some() || has_keyed_records(context))
}

/// The columns by which a keyed target replaces a row.
pub fn key_columns(context: &SinkContext) -> Vec<usize> {
    match context.output.sink.upsert() {
        Some(upsert) => upsert.keys.iter().filter_map(|key| column(&context.schema, key)).collect(),
        None => ["key", "partition"].into_iter().filter_map(|key| column(&context.schema, key)).collect(),
    }
}

/// The same sink, with a column through which a table is told to delete a key, unless it has one.
pub fn allow_deletions(context: &SinkContext) -> SinkContext {
    let mut context = context.clone();
    if let Some(upsert) = context.output.sink.upsert()
        && upsert.delete_when.is_none()
    {
        let keys = upsert.keys.to_vec();
        let mut fields = context.schema.fields().to_vec();
        fields.push(Field::new(REMOVED, DataType::Boolean, true).into());
        context.schema = Arc::new(Schema::new(fields));
        context.output.sink.set_upsert(keys, Some(REMOVED.to_owned()));
    }
    context
}

/// Fits a sink to a query's results: its own key becomes a table's key, and dead letters are left to a topic. An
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
        keys = own_key(staged, &context.schema)?;
        context.has_one_row = keys.is_empty();
    }
    context.has_own_deletions = staged.updates();
    let delete_when = upsert.delete_when.map(str::to_owned);
    context.output.sink.set_upsert(keys, delete_when);
    if staged.retracts() {
        *context = allow_deletions(context);
    }
    Ok(())
}

/// The names of the columns that tell one row from another.
fn own_key(staged: &StagedQuery, schema: &Schema) -> Result<Vec<String>, String> {
    let keys = staged.keys().ok_or(
        "sink: the table needs a key, so that each total replaces the last; select every GROUP BY expression, with grouping sets \
         also grouping_id(), or name the columns that identify a row in keys",
    )?;
    Ok(keys.into_iter().map(|key| schema.field(key).name().clone()).collect())
}
