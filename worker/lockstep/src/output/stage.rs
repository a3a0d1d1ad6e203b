//! What a driver runs: topics to read, work to do on each batch, and a ledger.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use lockstep_connectors::sink::{Payload, Sink};
use lockstep_connectors::source::Fetched;
use lockstep_crds::names;
use lockstep_crds::spec::{BadRecordPolicy, Output, Pace};
use lockstep_protocol::{Cursor, Partition, Problem, Reading, Settings};
use lockstep_sql::{Input, Query, RunError};

use super::batch::{Made, Processor, Transform};
use super::head_start::{HeadStart, Starter};
use super::ledger::Ledger;
use super::{Board, Orders};
use crate::worker::Site;

pub struct Stage {
    /// Its `kafka`, `source` and `survey` are those of the topics that this stage reads.
    pub site: Site,
    pub board: Arc<Board>,
    pub orders: Orders,
    pub settings: Settings,
    pub pace: Pace,
    pub with_headers: bool,
    /// Whether the first batch after a claim closes early. For files that would make a needlessly small one.
    pub hurries: bool,
    /// Whether a backlog is read while the batch before commits. That makes it smaller, so files do without.
    pub reads_ahead: bool,
    pub sink: Box<dyn Sink>,
    pub work: Box<dyn Work>,
}

/// What a stage does with each batch.
#[async_trait(?Send)]
pub trait Work: Send {
    /// Commits what was read from the cursors, which may be nothing, or for a shadow rehearses it. Gives the most records
    /// that it took of any one partition.
    async fn process(
        &mut self,
        ledger: &mut Ledger,
        cursors: &BTreeMap<Partition, Cursor>,
        fetched: &Fetched,
    ) -> Result<u64, Problem>;

    /// What can begin on a batch while the one before it commits.
    fn starter(&self) -> Option<Starter> {
        None
    }

    /// Takes what was begun on the batch that it is given next.
    fn adopt(&mut self, _: HeadStart) {}

    /// Whether a shadow needs the records.
    fn shadow_reads(&self) -> bool {
        true
    }
}

/// The only stage of an output that needs no state but its table.
pub async fn whole(
    site: &Site,
    index: usize,
    orders: &Orders,
    board: &Arc<Board>,
    query: Query,
) -> Result<Stage, Problem> {
    let mut sink = super::open(site, index, &query)?;
    check(&mut *sink, query.schema()).await?;
    let fingerprint = query.aggregate().map(|aggregate| aggregate.fingerprint.clone());
    let mut stage = of_records(site, index, orders, board, sink, Box::new(query));
    stage.settings.fingerprint = fingerprint;
    Ok(stage)
}

/// A stage that makes rows of the site's records, under the output's trigger and its policy for bad records.
pub fn of_records(
    site: &Site,
    index: usize,
    orders: &Orders,
    board: &Arc<Board>,
    sink: Box<dyn Sink>,
    transform: Box<dyn Transform>,
) -> Stage {
    let spec = &site.pipeline.manifest.spec;
    let (output, include_headers) = (&spec.outputs[index], site.kafka.include_headers);
    let (pace, policy) = (output.pace(&spec.trigger), output.bad_records.policy);
    Stage {
        site: site.clone(),
        board: board.clone(),
        orders: orders.clone(),
        settings: Settings { how_to_clear: sink.how_to_clear(), ..settings(site, output, orders, pace) },
        pace,
        with_headers: include_headers || policy == BadRecordPolicy::DeadLetter,
        hurries: matches!(orders, Orders::Cluster { .. }) && output.sink.files.is_none(),
        reads_ahead: board.is_first && output.sink.files.is_none() && site.kafka.max_rate_per_partition.is_none(),
        sink,
        work: Box::new(Processor { transform, policy, include_headers, inputs: site.inputs.clone(), head_start: None }),
    }
}

pub fn settings(site: &Site, output: &Output, orders: &Orders, pace: Pace) -> Settings {
    let views = site.pipeline.manifest.spec.views.iter().flat_map(|view| [view.name.as_str(), &view.sql]);
    let is_same = |active: &Output| active.name == output.name && active.sink == output.sink;
    Settings {
        owner: site.owner.clone(),
        revision: site.revision,
        sql: names::digest(views.chain([output.sql.as_str()])),
        fail_on_data_loss: site.kafka.fail_on_data_loss.unwrap_or(true),
        by_pattern: site.kafka.subscribe_pattern.is_some(),
        ending: site.kafka.ending_offsets.as_ref().map(|ending| names::digest([ending.to_string().as_str()])),
        same_sink_as_active: matches!(orders, Orders::Cluster { active_outputs, .. } if active_outputs.iter().any(is_same)),
        interval: pace.interval,
        delay: pace.delay,
        ..Settings::default()
    }
}

/// Checks that rows with these columns fit the target, and writes nothing.
pub async fn check(sink: &mut dyn Sink, columns: SchemaRef) -> Result<(), Problem> {
    sink.rehearse(&empty(columns)).await?;
    Ok(())
}

/// A payload with these columns and no rows.
pub fn empty(columns: SchemaRef) -> Payload {
    Payload {
        rows: RecordBatch::new_empty(columns),
        records: RecordBatch::new_empty(lockstep_sql::source_schema(false)),
        origins: Some(Vec::new()),
        dead_letters: Vec::new(),
    }
}

#[async_trait(?Send)]
impl Transform for Query {
    async fn run(&mut self, input: &Input, _: &mut BTreeMap<Partition, Reading>) -> Result<Made, RunError> {
        Ok(Made::of(Query::run(self, input).await?, input))
    }

    fn as_query(&self) -> Option<&Query> {
        Some(self)
    }
}
