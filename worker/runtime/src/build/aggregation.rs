//! Makes the stages of an aggregation through Kafka, and chains them by their topics.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lockstep_connector::sink::{Sink, SinkContext};
use lockstep_crds::spec::ResolvedTrigger;
use lockstep_protocol::{Problem, StageSettings};
use lockstep_sql::{Query, StagedQuery};

use crate::aggregation::end_of_input::{EndSignal, EndWatcher, Upstream};
use crate::aggregation::first::FirstStage;
use crate::aggregation::idleness::Idleness;
use crate::aggregation::internal_topics::InternalTopics;
use crate::aggregation::last::LastStage;
use crate::aggregation::merge::{MergeStage, PeriodicWork};
use crate::aggregation::state_store::{Changelog, StateStore};
use crate::build::builder::Purpose;
use crate::build::planning::sink_context;
use crate::build::stages::{OutputBuilder, OutputStages, check_fingerprint};
use crate::stage::definition::{Batching, Stage};
use crate::stage::size::BatchSize;
use crate::status::StageStatus;

/// The output's trigger paces the last stage. The others pass their records on at least this often.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const MERGE_INTERVAL: Duration = Duration::from_millis(200);
/// A merge holds its changes beside its state, so its batches are kept small.
const MERGE_BYTES: usize = 8 << 20;
const DEFAULT_STATE_BYTES: usize = 256 << 20;
const HOW_TO_CLEAR: &str = "give the output a new target, since its state is kept under the name of this one";

/// Checks the sink and the internal topics, creating those of a new output that is to run, and makes the stages.
pub async fn build_aggregation(
    output: OutputBuilder<'_>,
    query: Query,
    staged: StagedQuery,
    purpose: Purpose,
) -> Result<OutputStages, Problem> {
    let builder = output.builder;
    let context = sink_context(&builder.pipeline, output.index, &query)?;
    let connectors = builder.environment.connectors.clone();
    let topics = InternalTopics::new(builder.source.clone(), connectors, output.spec(), context.clone(), &staged);

    let mut sink = output.open_checked_sink(&query, context.schema.clone()).await?;
    let sink_fingerprint = format!("{}, through {}", staged.fingerprint(), topics.results());
    // An earlier query that kept no state has its position in the source's topics.
    check_fingerprint(builder.read_ledger(&mut *sink).await?, sink_fingerprint.clone(), HOW_TO_CLEAR.into())?;
    let checked = topics.check(purpose == Purpose::Run).await?;
    output.status.first.set_warnings("replication", checked.warnings);

    let chain = Chain { output, staged, topics, partitions: checked.partitions };
    let mut stages = vec![chain.first_stage()?];
    let mut background = Vec::new();
    let run = name_of_run_that_ends(&stages[0]);
    let mut upstream = Upstream::First {
        source: builder.source.clone(),
        status: output.status.first.clone(),
        local_run: output.assignments.is_local().then(|| (builder.owner.clone(), builder.revision)),
    };
    for merge in 0..chain.staged.shuffles() {
        let end = EndSignal::default();
        let stage = chain.merge_stage(merge, end.clone())?;
        background.extend(chain.tasks_beside(&stage, run.clone(), upstream, end.clone()));
        upstream = Upstream::Merge { status: stage.status.clone(), partitions: chain.partitions, end };
        stages.push(stage);
    }
    let last = chain.last_stage(context, sink, sink_fingerprint)?;
    background.extend(chain.tasks_beside(&last, run, upstream, EndSignal::default()));
    stages.push(last);

    output.status.set_later_stages(stages[1..].iter().map(|stage| stage.status.clone()).collect());
    Ok(OutputStages { query, stages, background })
}

/// A name that all workers of the run share, and no other run has. `None` if the run does not end.
fn name_of_run_that_ends(first: &Stage) -> Option<String> {
    if !first.assignments.is_local() {
        return first.settings.ending.clone();
    }
    let ends = first.assignments.finish().is_some() || first.settings.ending.is_some();
    if ends { Some(first.settings.owner.to_string()) } else { None }
}

struct Chain<'a> {
    output: OutputBuilder<'a>,
    staged: StagedQuery,
    topics: InternalTopics,
    /// How many partitions of each internal topic are used.
    partitions: i32,
}

impl Chain<'_> {
    fn first_stage(&self) -> Result<Stage, Problem> {
        let builder = self.output.builder;
        let status = self.output.status.first.clone();
        let transform = FirstStage::new(
            self.staged.first(self.partitions),
            self.topics.repartition(0),
            status.clone(),
            builder.environment.clock.clone(),
            self.idleness(),
            builder.source.spec.ending_offsets.is_some(),
        );
        let sink = self.topics.sink(0)?;
        let mut stage = self.output.transform_stage(builder.source.clone(), status, Box::new(transform), sink);
        stage.batching.trigger.interval = stage.batching.trigger.interval.min(FIRST_INTERVAL);
        stage.settings = self.with_state_fingerprint(stage.settings);
        Ok(stage)
    }

    fn merge_stage(&self, merge: usize, end: EndSignal) -> Result<Stage, Problem> {
        let environment = &self.output.builder.environment;
        let spec = self.output.spec();
        let status = StageStatus::new(&spec.name, &format!("merge-{merge}"));
        let topics = self.topics.as_source(self.topics.repartition(merge))?;
        let trigger = self.output.trigger();
        let trigger = ResolvedTrigger {
            interval: trigger.interval.min(MERGE_INTERVAL),
            max_bytes: trigger.max_bytes.min(MERGE_BYTES),
            delay: Duration::ZERO,
            ..trigger
        };

        let topic = self.topics.changelog(merge);
        let client = self.topics.as_source(topic.clone())?.client;
        let staged = self.staged.clone();
        let partitions = self.partitions;
        let max_bytes =
            spec.state.as_ref().and_then(|state| state.max_bytes).map_or(DEFAULT_STATE_BYTES, |size| size.bytes());
        let state = StateStore::new(
            Changelog { topic, reader: client.reader(false), client },
            Box::new(move |partition| staged.state(merge, partition, partitions)),
            max_bytes / self.staged.shuffles(),
            status.clone(),
            environment.clock.clone(),
            environment.shutdown.clone(),
        );
        let processor = MergeStage {
            state,
            next_topic: self.topics.after(merge),
            idleness: if merge == 0 { self.idleness() } else { None },
            end,
            policy: spec.bad_records.policy,
            client: topics.client.clone(),
            status: status.clone(),
            clock: environment.clock.clone(),
            periodic: PeriodicWork::default(),
        };
        let settings = StageSettings { reads_partials: true, ..self.output.settings(&topics, trigger) };
        Ok(Stage {
            status,
            settings: self.with_state_fingerprint(settings),
            assignments: self.output.assignments.clone(),
            reader: topics.client.reader(false),
            topics,
            batching: Batching {
                trigger,
                size: BatchSize::new(trigger.max_records, trigger.max_records, true),
                linger: None,
                skips_trigger_wait: false,
                reads_ahead: false,
            },
            processor: Box::new(processor),
            sink: self.topics.sink(merge + 1)?,
            output_names: self.output.output_names(),
        })
    }

    fn last_stage(&self, mut context: SinkContext, sink: Box<dyn Sink>, fingerprint: String) -> Result<Stage, Problem> {
        let builder = self.output.builder;
        let spec = self.output.spec();
        let topics = self.topics.as_source(self.topics.results())?;
        let mut dead_letters = None;
        if spec.bad_records.target.is_some() {
            context.output.bad_records = spec.bad_records.clone();
            dead_letters = Some(builder.environment.connectors.dead_letter_writer(&context)?);
        }
        let transform = LastStage::new(&self.staged, &context, dead_letters);
        let mut stage =
            self.output.transform_stage(topics, StageStatus::new(&spec.name, "last"), Box::new(transform), sink);
        stage.batching.trigger.delay = Duration::ZERO;
        stage.settings.fingerprint = Some(fingerprint);
        stage.settings.reads_results = true;
        stage.settings.fail_on_data_loss = builder.source.spec.fail_on_data_loss.unwrap_or(true);
        Ok(stage)
    }

    /// Which partition a key goes to depends on how many there are, so that number may never change.
    fn with_state_fingerprint(&self, settings: StageSettings) -> StageSettings {
        let fingerprint = format!("{}, in {} partitions", self.staged.fingerprint(), self.partitions);
        StageSettings { fingerprint: Some(fingerprint), how_to_clear: HOW_TO_CLEAR.into(), ..settings }
    }

    fn idleness(&self) -> Option<Idleness> {
        let builder = self.output.builder;
        Some(Idleness::new(
            builder.source.clone(),
            self.output.status.first.clone(),
            builder.environment.clock.clone(),
            self.output.spec().watermark.as_ref()?,
            self.output.trigger().delay,
        ))
    }

    /// A later stage has a task that polls its topic, and in a `run` that ends, one that watches its upstream.
    fn tasks_beside(
        &self,
        stage: &Stage,
        run: Option<String>,
        upstream: Upstream,
        end: EndSignal,
    ) -> Vec<BoxFuture<'static, ()>> {
        let clock = self.output.builder.environment.clock.clone();
        let mut tasks = vec![stage.topics.clone().keep_polling(vec![stage.status.clone()], clock.clone()).boxed()];
        if let Some(run) = run {
            let watcher =
                EndWatcher { run, upstream, topics: stage.topics.clone(), status: stage.status.clone(), end, clock };
            tasks.push(watcher.run().boxed());
        }
        tasks
    }
}
