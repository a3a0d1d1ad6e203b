//! Makes what runs beside the stages of a rebuilt state.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lockstep_connector::sink::SinkContext;
use lockstep_protocol::{Change, Entries, Partition, Problem, Rebuild, Replaced, Start};
use tokio::sync::watch;

use crate::build::generations::PlacedQuery;
use crate::build::stages::OutputBuilder;
use crate::rebuild::difference::{Difference, Surroundings};
use crate::rebuild::generation::is_finished;
use crate::rebuild::handover::{Claimant, Handover};
use crate::rebuild::new_stages::NewStages;
use crate::rebuild::old_query::OldQuery;
use crate::rebuild::result_rows::ResultRows;
use crate::stateful::dead_letters::DeadLetters;
use crate::stateful::hold::Hold;
use crate::stateful::last::LastTransform;
use crate::stateful::sink_fit::{allow_deletions, is_keyed};
use crate::status::StageStatus;

/// How long the old query of an appended target gets to write what it has read, besides two of its triggers. Under
/// `lockstep run` it has most likely ended.
const PATIENCE: Duration = Duration::from_secs(30);
const LOCAL_PATIENCE: Duration = Duration::from_secs(3);

/// Stores where the first stage of a new generation starts, unless another worker has.
pub async fn store_start(output: &OutputBuilder<'_>, placed: &PlacedQuery) -> Result<(), Problem> {
    let Some(offsets) = &placed.new_start else { return Ok(()) };
    let mut ledger = placed.topics.sink(0)?;
    let stored = ledger.read().await?;
    for (name, topic) in output.builder.source.refresh().await? {
        let own = offsets.iter().filter(|(partition, _)| partition.topic == name);
        let positions: BTreeMap<Partition, i64> = own.map(|(partition, &offset)| (partition.clone(), offset)).collect();
        if !positions.is_empty() && stored.keys().all(|partition| partition.topic != name) {
            ledger.apply(&Change::Start(Start { source: topic.identity, positions }), None).await?;
        }
    }
    Ok(())
}

/// What sends the last stage's dead letters, if the output keeps any. `context` is that of its sink.
pub fn dead_letters(output: &OutputBuilder, context: &SinkContext) -> Result<Option<DeadLetters>, Problem> {
    let builder = output.builder;
    if output.spec().bad_records.target.is_none() {
        return Ok(None);
    }
    let mut context = context.clone();
    context.output.bad_records = output.spec().bad_records.clone();
    Ok(Some(DeadLetters {
        writer: builder.environment.connectors.dead_letter_writer(&context)?,
        source: builder.source.client.reader(true),
        clock: builder.environment.clock.clone(),
    }))
}

pub struct HandoverBuilder<'a> {
    pub output: OutputBuilder<'a>,
    pub placed: &'a PlacedQuery,
    pub rebuild: &'a Rebuild,
    pub last: Arc<StageStatus>,
}

impl HandoverBuilder<'_> {
    fn old_query(&self) -> Result<OldQuery, Problem> {
        let builder = self.output.builder;
        let sink = builder.open_sink(self.output.index, &self.placed.query)?;
        OldQuery::new(&self.rebuild.replaces, &self.placed.topics, sink, builder.source.clone())
    }

    fn has_windows(&self) -> bool {
        self.placed.staged.time_bounds().windows != 0
    }

    /// For an appended target that has not been handed over: what holds the first stage back, and the task that moves that.
    pub async fn hold(&self, ledger: &Entries) -> Result<Option<(Hold, BoxFuture<'static, ()>)>, Problem> {
        let is_keyed = is_keyed(&self.placed.context, &self.placed.staged);
        if is_keyed || self.rebuild.replaces == Replaced::Nothing || is_finished(ledger, self.rebuild) {
            return Ok(None);
        }
        let mut old = self.old_query()?;
        let (sender, receiver) = watch::channel(Some(old.progress().await?));
        let stages = [self.output.status.first.clone(), self.last.clone()];
        let task = old.keep_holding(sender, stages, self.output.builder.environment.clock.clone());
        Ok(Some((Hold::new(receiver, self.has_windows()), task.boxed())))
    }

    fn result_rows(&self, context: &SinkContext) -> Result<ResultRows, Problem> {
        let builder = self.output.builder;
        Ok(ResultRows {
            transform: LastTransform::new(&self.placed.staged, context, dead_letters(&self.output, context)?, None),
            output: self.output.spec().name.clone(),
            topic: self.placed.topics.names.results.clone(),
            policy: self.output.spec().bad_records.policy,
            side_inputs: builder.side_inputs.clone(),
            clock: builder.environment.clock.clone(),
        })
    }

    pub fn handover(&self) -> Result<BoxFuture<'static, ()>, Problem> {
        let builder = self.output.builder;
        let environment = &builder.environment;
        let PlacedQuery { query, staged, topics, .. } = self.placed;
        let is_local = self.output.assignments.is_local();
        let mut context = self.placed.context.clone();
        let mut difference = None;
        if is_keyed(&context, staged) {
            context = allow_deletions(&context);
            let surroundings = Surroundings {
                connectors: environment.connectors.clone(),
                clock: environment.clock.clone(),
                scratch: environment.scratch.clone(),
                max_disk_bytes: builder.pipeline.spec().max_state_disk_bytes(self.output.spec()),
                max_records: self.output.trigger().max_records,
                status: self.last.clone(),
            };
            let results = topics.as_source(topics.names.results.clone())?.client;
            let rows = self.result_rows(&context)?;
            difference = Some(Difference::new(staged.clone(), context.clone(), rows, results, surroundings));
        }
        let handover = Handover {
            progress: NewStages {
                topics: topics.clone(),
                old: self.old_query()?,
                has_windows: self.has_windows(),
                is_keyed: difference.is_some(),
                first: self.output.status.first.clone(),
                last: self.last.clone(),
                clock: environment.clock.clone(),
            },
            claimant: Claimant {
                rebuild: self.rebuild.clone(),
                fingerprint: self.placed.sink_fingerprint(),
                owner: builder.owner.clone(),
                revision: builder.revision,
                is_local,
            },
            sink: environment.connectors.sink(&context, query.is_deterministic())?,
            rows: self.result_rows(&context)?,
            difference,
            patience: if is_local { LOCAL_PATIENCE } else { PATIENCE + self.output.trigger().interval * 2 },
            shutdown: environment.shutdown.clone(),
        };
        let executor = environment.executor.clone();
        let task = async move {
            if let Err(panic) = executor.start_on_own_thread(handover.run()).await {
                std::panic::resume_unwind(Box::new(panic.to_string()));
            }
        };
        Ok(task.boxed())
    }
}
