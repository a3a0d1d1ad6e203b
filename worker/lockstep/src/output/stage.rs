//! What a driver runs: topics to read, work to do on each batch, and a ledger.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use lockstep_connector::sink::{Sink, SinkBatch};
use lockstep_connector::source::Fetched;
use lockstep_crds::names;
use lockstep_crds::spec::{BadRecordPolicy, Output, ResolvedTrigger};
use lockstep_protocol::{Cursor, Entries, Partition, Problem, ProblemKind, RangeRead, StageSettings, Tracker};
use lockstep_sql::{Query, QueryInput, RunError};

use super::batch::{RecordProcessor, Transform, Transformed};
use super::head_start::{PrefetchedResult, Prefetcher};
use super::ledger::Committer;
use super::size::{self, BatchSize};
use super::{AssignmentFeed, StageStatus};
use crate::topics;
use crate::worker::{self, WorkerContext};

/// However small `trigger.maxBytes` is, a query may make this much of a batch.
const MIN_ROW_BYTES: usize = 1 << 20;

pub struct Stage {
    /// Its `kafka`, `source` and `metadata` are those of the topics that this stage reads.
    pub site: WorkerContext,
    pub status: Arc<StageStatus>,
    pub assignments: AssignmentFeed,
    pub settings: StageSettings,
    pub pace: ResolvedTrigger,
    pub with_headers: bool,
    /// Whether the first batch after a claim closes early. For files that would make a needlessly small one.
    pub skips_trigger_wait: bool,
    /// Whether a backlog is read while the batch before commits. That makes it smaller, so files do without.
    pub reads_ahead: bool,
    pub size: BatchSize,
    pub sink: Box<dyn Sink>,
    pub work: Box<dyn BatchProcessor>,
}

/// How much of a batch was taken.
#[derive(Default)]
pub struct Processed {
    /// The rest is to be read again.
    pub records: usize,
    /// The most records of any one partition.
    pub most_of_a_partition: u64,
    /// How much of its budget of memory the query took, from 0 to 1.
    pub share_of_memory: f64,
}

/// What a stage does with each batch.
#[async_trait(?Send)]
pub trait BatchProcessor: Send {
    /// Commits what was read from the cursors, which may be nothing, or for a shadow rehearses it.
    async fn process(
        &mut self,
        ledger: &mut Committer,
        cursors: &BTreeMap<Partition, Cursor>,
        fetched: &Fetched,
    ) -> Result<Processed, Problem>;

    /// How many records the last batch had when it was committed or failed, for a stage that cuts batches short.
    fn records_tried(&self) -> Option<usize> {
        None
    }

    /// What can begin on a batch while the one before it commits.
    fn starter(&self) -> Option<Prefetcher> {
        None
    }

    /// Takes what was begun on the batch that it is given next.
    fn adopt(&mut self, _: PrefetchedResult) {}

    /// Whether a shadow needs the records.
    fn shadow_reads(&self) -> bool {
        true
    }
}

/// The only stage of an output that needs no state but its table.
pub async fn whole(
    site: &WorkerContext,
    index: usize,
    assignments: &AssignmentFeed,
    status: &Arc<StageStatus>,
    query: Query,
) -> Result<Stage, Problem> {
    let mut sink = super::open(site, index, &query)?;
    check(site, status, &mut *sink, query.schema()).await?;
    let fingerprint = query.aggregate().map(|aggregate| aggregate.fingerprint.clone());
    let mut stage = of_records(site, index, assignments, status, sink, Box::new(query));
    stage.settings.fingerprint = fingerprint;
    Ok(stage)
}

/// A stage that makes rows of the site's records, under the output's trigger and its policy for bad records.
pub fn of_records(
    site: &WorkerContext,
    index: usize,
    assignments: &AssignmentFeed,
    status: &Arc<StageStatus>,
    sink: Box<dyn Sink>,
    transform: Box<dyn Transform>,
) -> Stage {
    let spec = &site.pipeline.manifest.spec;
    let output = &spec.outputs[index];
    let (pace, policy) = (output.resolved_trigger(&spec.trigger), output.bad_records.policy);
    let is_files = output.sink.files.is_some();
    let reads_ahead = status.is_first && !is_files && site.kafka.max_rate_per_partition.is_none();
    let max_bytes = record_bytes(&pace, reads_ahead).saturating_mul(2).max(MIN_ROW_BYTES);
    // An endpoint may be slow and yet answer each request in time, so that no failure would make its batches smaller.
    let first_size = if output.sink.http.is_some() { size::CAUTIOUS } else { pace.max_records };
    Stage {
        site: site.clone(),
        status: status.clone(),
        assignments: assignments.clone(),
        settings: StageSettings { how_to_clear: sink.how_to_clear(), ..settings(site, output, assignments, pace) },
        pace,
        // A record may have the id of its schema in a header.
        with_headers: site.kafka.include_headers
            || policy == BadRecordPolicy::DeadLetter
            || spec.schema_registry.is_some(),
        skips_trigger_wait: matches!(assignments, AssignmentFeed::Cluster { .. }) && !is_files,
        reads_ahead,
        size: BatchSize::new(pace.max_records, first_size, !is_files),
        sink,
        work: Box::new(RecordProcessor {
            transform,
            policy,
            max_bytes,
            inputs: site.inputs.clone(),
            head_start: None,
            records_tried: 0,
        }),
    }
}

/// The most bytes of records in one batch. With reading ahead, the batch that is being committed, the one that is read
/// meanwhile, and the rows made of each share the trigger's limit.
pub fn record_bytes(pace: &ResolvedTrigger, reads_ahead: bool) -> usize {
    pace.max_bytes.div_ceil(if reads_ahead { 4 } else { 1 })
}

pub fn settings(
    site: &WorkerContext,
    output: &Output,
    assignments: &AssignmentFeed,
    pace: ResolvedTrigger,
) -> StageSettings {
    let views = site.pipeline.manifest.spec.views.iter().flat_map(|view| [view.name.as_str(), &view.sql]);
    let is_same = |active: &Output| active.name == output.name && active.sink == output.sink;
    StageSettings {
        owner: site.owner.clone(),
        revision: site.revision,
        sql: names::digest(views.chain([output.sql.as_str()])),
        fail_on_data_loss: site.kafka.fail_on_data_loss.unwrap_or(true),
        by_pattern: site.kafka.subscribe_pattern.is_some(),
        ending: site.kafka.ending_offsets.as_ref().map(|ending| names::digest([ending.to_string().as_str()])),
        same_sink_as_active: matches!(assignments, AssignmentFeed::Cluster { active_outputs, .. } if active_outputs.iter().any(is_same)),
        interval: pace.interval,
        delay: pace.delay,
        ..StageSettings::default()
    }
}

/// Checks that rows with these columns fit the target, and writes nothing.
pub async fn check(
    site: &WorkerContext,
    status: &StageStatus,
    sink: &mut dyn Sink,
    columns: SchemaRef,
) -> Result<(), Problem> {
    let Err(error) = sink.rehearse(&empty(columns)).await else { return Ok(()) };
    let problem = Problem::from(error);
    if problem.kind == ProblemKind::Invalid && read_ledger(site, sink).await.is_ok_and(|entries| !entries.is_empty()) {
        status.note_that_it_fitted_before();
    }
    Err(problem)
}

/// Reads a ledger before a driver has told it of the source's topics.
pub async fn read_ledger(site: &WorkerContext, sink: &mut dyn Sink) -> Result<Entries, Problem> {
    let known = site.metadata.borrow().topics.clone();
    let topics = match known {
        Some(topics) => topics,
        None => topics::refresh(&site.source, &site.metadata).await?,
    };
    sink.expect_topics(&topics);
    Ok(sink.read().await?)
}

/// Fails if the ledger shows that the target's rows were made with other keys or aggregates than these.
pub fn check_fingerprint(entries: Entries, fingerprint: Option<String>, how_to_clear: String) -> Result<(), Problem> {
    let mut trial = Tracker::new(StageSettings { fingerprint, how_to_clear, ..StageSettings::default() });
    trial.observe_ledger(worker::now(), entries);
    trial.refusal().map_or(Ok(()), Err)
}

/// A payload with these columns and no rows.
pub fn empty(columns: SchemaRef) -> SinkBatch {
    SinkBatch {
        rows: RecordBatch::new_empty(columns),
        records: RecordBatch::new_empty(lockstep_sql::source_schema(false)),
        origins: Some(Vec::new()),
        dead_letters: Vec::new(),
    }
}

#[async_trait(?Send)]
impl Transform for Query {
    async fn run(
        &mut self,
        input: &QueryInput,
        _: &mut BTreeMap<Partition, RangeRead>,
    ) -> Result<Transformed, RunError> {
        Ok(Transformed::of(Query::run(self, input).await?, input))
    }

    fn as_query(&self) -> Option<&Query> {
        Some(self)
    }
}
