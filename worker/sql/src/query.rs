//! A query that is planned once and run on each batch.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use lockstep_sql_types::interval::IntervalSpan;
use lockstep_sql_types::{Column, Context};
use tokio::task::spawn_blocking;

use crate::analyze::analyze;
use crate::catalog::Catalog;
use crate::error::{PlanError, PlanErrorAt, PlanResult, RunError};
use crate::execute::{Budget, DiskTable, IndexTimes, Slicing};
use crate::expr::ColumnId;
use crate::graph::{FirstStage, StagedQuery, StreamOptions, drop_unlimited_sorts};
use crate::limits::STACK_BYTES;
use crate::lineage::Lineage;
use crate::lookup::LookupTable;
use crate::operators::intervals;
use crate::optimise::{Dependencies, optimise};
use crate::plan::Plan;
use crate::runner::Runner;
use crate::stream::{Strategy, UNUSED_TTL, UNUSED_WATERMARK, choose_strategy, key_fingerprint_suffix, table_aggregate};

/// Whether `source` is an unbounded stream or a complete table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One batch of an unbounded stream. Only queries whose result does not depend on the cuts are allowed, and a row
    /// that fails makes its record a bad one.
    Stream,
    /// All the records that there are. A row that fails is the query's error.
    Batch,
}

/// The records, tables and time that a query is run with.
#[derive(Clone, Debug)]
pub struct QueryInput {
    /// The records, with at least the columns that [`Query::reads_column`] names. They are found by name.
    pub records: RecordBatch,
    /// The value of `current_timestamp()`, in microseconds since 1970.
    pub time_micros: i64,
    /// The static tables, by name. A join keeps its index for as long as it is given the same arrays.
    pub tables: HashMap<String, RecordBatch>,
    /// The static tables that are too large for memory, by name.
    pub disk_tables: HashMap<String, Arc<dyn DiskTable>>,
    /// The tables that are asked by key, by name.
    pub lookups: HashMap<String, LookupTable>,
    /// Where a run notes the time that it spends on a new copy of a static table.
    pub index_times: IndexTimes,
    /// Whether a streaming aggregate is also grouped by record, so that its rows have origins.
    pub traced: bool,
    /// The memory budget for the rows of a stream's batch.
    pub budget: Budget,
}

impl QueryInput {
    /// Records with no static tables.
    pub fn new(records: RecordBatch, time_micros: i64) -> Self {
        Self {
            records,
            time_micros,
            tables: HashMap::new(),
            disk_tables: HashMap::new(),
            lookups: HashMap::new(),
            index_times: IndexTimes::default(),
            traced: false,
            budget: Budget::unlimited(),
        }
    }
}

/// The rows and bad records that one run of a query gives.
#[derive(Clone, Debug)]
pub struct QueryOutput {
    /// The rows. On a stream they are in the order of their records, and none comes from a bad record.
    pub rows: RecordBatch,
    /// On a stream, the index of each row's record. `None` for an aggregate that is not traced.
    pub origins: Option<Vec<u32>>,
    /// The records that an expression failed on, in order.
    pub bad: Vec<BadRecord>,
}

/// A record that the query cannot process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadRecord {
    /// Its index in the input.
    pub record: usize,
    /// The first failure.
    pub reason: String,
}

/// A streaming aggregate whose batches are merged by the sink's table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableAggregate {
    /// How each column of the result is merged.
    pub columns: Vec<ColumnRole>,
    /// The keys and aggregates as normalised text. An edit that keeps it may go on in the same table.
    pub fingerprint: String,
}

/// How a column of a batch's row is merged into the stored row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnRole {
    /// Part of what identifies the row.
    Key,
    /// Added; never null.
    Count,
    /// Added; null where the batch had no value.
    Sum,
    /// The lesser is kept; null where the batch had no value.
    Min,
    /// The greater is kept; null where the batch had no value.
    Max,
}

/// A planned query. Its clones share the plan, and any number of threads may run it at once.
#[derive(Clone)]
pub struct Query {
    program: Arc<Program>,
    slicing: Slicing,
    uses_alternative: bool,
    /// Whether an aggregate that its table could merge goes through Kafka all the same.
    avoids_table: bool,
}

struct Program {
    plan: Plan,
    runner: Runner,
    source_columns: BTreeSet<String>,
    schema: SchemaRef,
    outputs: Vec<(ColumnId, Option<IntervalSpan>)>,
    strategy: Strategy,
    warnings: Vec<String>,
    tables: Vec<String>,
    uses_latest_schema: bool,
}

impl Query {
    /// Parses and checks a query. This asks the schema registry if the query takes a schema from it.
    pub async fn plan(catalog: &Catalog, sql: &str, mode: Mode) -> Result<Self, PlanError> {
        let catalog = catalog.clone();
        let sql = sql.to_owned();
        spawn_blocking(move || Self::plan_blocking(&catalog, &sql, mode, None)).await.map_err(PlanError::internal)?
    }

    /// Plans an output's query, which may keep state: then [`Query::staged`] runs it, and not [`Query::run`]. It blocks
    /// while it asks the schema registry.
    pub fn plan_output(catalog: &Catalog, sql: &str, options: &StreamOptions) -> Result<Self, PlanError> {
        Self::plan_blocking(catalog, sql, Mode::Stream, Some(options))
    }

    fn plan_blocking(
        catalog: &Catalog,
        sql: &str,
        mode: Mode,
        options: Option<&StreamOptions>,
    ) -> Result<Self, PlanError> {
        let planned = stacker::grow(STACK_BYTES, || Program::new(catalog, sql, mode, options));
        let program = planned.map_err(|fault| fault.into_error(sql))?;
        Ok(Self {
            program: Arc::new(program),
            slicing: Slicing::default(),
            uses_alternative: false,
            avoids_table: false,
        })
    }

    /// The same query, with a stream's batches cut in another way. No outcome depends on it.
    pub fn with_slicing(self, slicing: Slicing) -> Self {
        Self { slicing, ..self }
    }

    /// The columns of the result. All are nullable, and two may share a name.
    pub fn schema(&self) -> SchemaRef {
        self.program.schema.clone()
    }

    /// How the result is merged, if this is a streaming aggregate.
    pub fn aggregate(&self) -> Option<&TableAggregate> {
        match &self.program.strategy {
            Strategy::InTable(aggregate, _) if !self.avoids_table => Some(aggregate),
            _ => None,
        }
    }

    /// The same query with its state in Kafka, also if its table could merge it. `None` if it has no state.
    pub fn through_kafka(&self) -> Option<Self> {
        let other = Self { avoids_table: true, ..self.clone() };
        other.staged().map(|_| other)
    }

    /// Its stages, if it keeps state of its own.
    pub fn staged(&self) -> Option<StagedQuery> {
        let graphs = match &self.program.strategy {
            Strategy::ThroughKafka(graphs) => graphs,
            Strategy::InTable(_, Some(graphs)) if self.avoids_table => graphs,
            _ => return None,
        };
        let graph = if self.uses_alternative { graphs.alternative.as_ref()? } else { &graphs.best };
        Some(StagedQuery::new(self.schema(), self.program.runner.fresh(), graph.clone(), self.slicing))
    }

    /// The same query with one merge stage more or less. A single aggregate may need one for the sink's keys, and an
    /// edit of its `HAVING` or its keys may change that. An output keeps the stages that it began with.
    pub fn alternative(&self) -> Option<Self> {
        let other = Self { uses_alternative: !self.uses_alternative, ..self.clone() };
        other.staged().map(|_| other)
    }

    /// What a user should know of an output's query, such as state that grows for ever.
    pub fn warnings(&self) -> Vec<String> {
        let of_stages = self.staged().map(|staged| staged.warnings().to_vec()).unwrap_or_default();
        [&self.program.warnings[..], &of_stages].concat()
    }

    /// Whether the same records always give the same rows: it reads neither the time, nor a static table, nor the latest
    /// version of a subject of the schema registry.
    pub fn is_deterministic(&self) -> bool {
        !self.program.runner.reads_time && !self.program.uses_latest_schema && self.program.tables.is_empty()
    }

    /// Whether any of its rows come from `source`.
    pub fn reads_source(&self) -> bool {
        self.program.plan.reads_records()
    }

    /// Whether it reads the column of `source` with this name. The records may lack the others, or hold anything there.
    pub fn reads_column(&self, name: &str) -> bool {
        self.program.source_columns.contains(name)
    }

    /// The static tables that it reads.
    pub fn tables(&self) -> &[String] {
        &self.program.tables
    }

    /// Runs one batch, on a thread that may block. A large batch of a stream is spread over the cores.
    pub async fn run(&self, input: &QueryInput) -> Result<QueryOutput, RunError> {
        let query = self.clone();
        let input = input.clone();
        let finished = spawn_blocking(move || query.run_blocking(&input)).await;
        finished.map_err(|error| RunError::Failed(format!("the query crashed: {error}")))?
    }

    /// Runs one batch on this thread, which must not be one that drives async tasks.
    pub fn run_blocking(&self, input: &QueryInput) -> Result<QueryOutput, RunError> {
        self.program.run(input, self.slicing)
    }

    /// This query's rows with each interval column as the text that Spark shows, which Arrow's type does not tell.
    pub fn spell_intervals(&self, rows: &RecordBatch) -> Result<RecordBatch, RunError> {
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for ((field, array), (_, span)) in rows.schema().fields().iter().zip(rows.columns()).zip(&self.program.outputs)
        {
            let array = match span.and_then(|span| intervals::cast_from(span, &lockstep_sql_types::types::STRING)) {
                Some(cast) => (cast.kernel)(
                    &[Column::varying(array.clone())],
                    &mut Context::new(array.len(), 0, self.program.runner.zone),
                )?,
                None => array.clone(),
            };
            fields.push(Field::new(field.name(), array.data_type().clone(), true));
            arrays.push(array);
        }
        Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
    }

    /// Each column's type as Spark names it, such as `array<string>`.
    pub fn type_names(&self) -> Vec<String> {
        let columns = self.program.schema.fields().iter().zip(&self.program.outputs);
        columns.map(|(field, (_, span))| crate::expr::type_name(field.data_type(), *span)).collect()
    }
}

impl Program {
    fn new(catalog: &Catalog, sql: &str, mode: Mode, options: Option<&StreamOptions>) -> PlanResult<Self> {
        let mut analysis = analyze(catalog, sql, mode, options)?;
        let columns = &analysis.relation.columns;
        let fields: Vec<Field> =
            columns.iter().map(|column| Field::new(&column.name, column.value.data_type.clone(), true)).collect();
        let outputs: Vec<_> =
            columns.iter().filter_map(|column| Some((column.value.as_column()?, column.value.span))).collect();
        let mut dependencies = Dependencies::default();
        let mut warnings = Vec::new();
        if options.is_some() && drop_unlimited_sorts(&mut analysis.relation.plan) {
            warnings.push("ORDER BY without LIMIT has no effect: rows are written as they are computed".to_owned());
        }
        let lineage = Lineage::of(&analysis);
        let needed = outputs.iter().map(|(id, _)| *id).chain(analysis.option_columns.columns()).collect();
        optimise(&mut analysis.relation.plan, needed, &mut dependencies);
        if mode == Mode::Stream && !analysis.relation.plan.reads_records() {
            return Err(PlanErrorAt::new(
                0,
                "the query does not read `source`, so every batch would write the same rows again",
            ));
        }
        let suffix = key_fingerprint_suffix(&analysis, catalog.time_zone) + &lineage.fingerprint(&analysis);
        let strategy = match options {
            Some(options) => choose_strategy(&analysis, catalog, options, &suffix)?,
            None if mode == Mode::Stream => {
                table_aggregate(&analysis, &suffix)?.map_or(Strategy::NoState, |merged| Strategy::InTable(merged, None))
            }
            None => Strategy::NoState,
        };
        if let Strategy::ThroughKafka(_) = strategy {
            dependencies.columns.extend(FirstStage::SOURCE_COLUMNS.map(str::to_owned));
        } else if let Some(options) = options {
            if options.watermark.is_some() {
                warnings.push(UNUSED_WATERMARK.to_owned());
            }
            if options.ttl.is_some() {
                warnings.push(UNUSED_TTL.to_owned());
            }
        }
        Ok(Self {
            plan: analysis.relation.plan,
            runner: Runner::new(mode, catalog.time_zone, dependencies.reads_time),
            source_columns: dependencies.columns,
            schema: Arc::new(Schema::new(fields)),
            outputs,
            strategy,
            warnings,
            tables: dependencies.tables.into_iter().collect(),
            uses_latest_schema: analysis.uses_latest_schema,
        })
    }

    fn output_ids(&self) -> impl Iterator<Item = ColumnId> {
        self.outputs.iter().map(|(id, _)| *id)
    }

    fn run(&self, input: &QueryInput, slicing: Slicing) -> Result<QueryOutput, RunError> {
        let (frame, bad) = self.runner.run_plan(&self.plan, input, slicing)?;
        Ok(QueryOutput {
            rows: RecordBatch::try_new(self.schema.clone(), frame.arrays(self.output_ids())?)?,
            origins: match self.runner.mode {
                Mode::Stream => frame.origins().map(|origins| origins.values().to_vec()),
                Mode::Batch => None,
            },
            bad,
        })
    }
}
