//! Makes the stages of an output with state, and connects them by their topics.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lockstep_connector::sink::Sink;
use lockstep_crds::names;
use lockstep_crds::spec::ResolvedTrigger;
use lockstep_protocol::{Problem, StageSettings};
use lockstep_sql::{Destination, StagedQuery};
use lockstep_state::Storage;

use crate::build::builder::Purpose;
use crate::build::generations::PlacedQuery;
use crate::build::handover::{HandoverBuilder, dead_letters, store_start};
use crate::build::stages::{OutputBuilder, OutputStages, check_fingerprint};
use crate::rebuild::generation::deciding_entries;
use crate::stage::definition::{Batching, Stage};
use crate::stage::size::BatchSize;
use crate::stateful::alignment::Alignment;
use crate::stateful::backpressure::{Backpressure, MergeCatchUp};
use crate::stateful::end_of_input::{EndSignal, EndWatcher, SourceEnd, Upstream};
use crate::stateful::first::{FirstTransform, SourceWatermark};
use crate::stateful::hold::Hold;
use crate::stateful::idleness::{DEFAULT_IDLE_AFTER, Idleness};
use crate::stateful::internal_topics::InternalTopics;
use crate::stateful::last::LastTransform;
use crate::stateful::ledger_view::LedgerView;
use crate::stateful::load::{OutputLoad, StageLoad};
use crate::stateful::merge::{MergeProcessor, PeriodicWork};
use crate::stateful::merge_report::MergeReport;
use crate::stateful::partition_states::Changelog;
use crate::stateful::removed_state::refuse_if_removed;
use crate::stateful::sink_fit::is_keyed;
use crate::stateful::state_store::StateStore;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

/// The output's trigger paces the last stage. The first passes its records on at least this often.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);

/// A merge does not wait for a trigger: its batch closes this soon after its first record. With no records, it still
/// looks at the other workers' watermarks once in each interval.
const MERGE_LINGER: Duration = Duration::from_millis(20);
const MERGE_INTERVAL: Duration = Duration::from_millis(200);

/// The first stage and the merges work on rows one by one, which take several times the memory of their records. So
/// their batches are kept small.
const FIRST_BYTES: usize = 16 << 20;
const MERGE_BYTES: usize = 4 << 20;

/// Rows wait in the state until the next watermark, so with one, a batch has at most this share of the state's memory.
const BATCHES_PER_STATE: usize = 16;
const MIN_BATCH_BYTES: usize = 64 << 10;

const HOW_TO_CLEAR: &str = "give the output a new target, since its state is kept under the name of this one";

/// Checks the sink and the internal topics, creating those of a new output that is to run, and makes the stages.
pub async fn build_stateful(
    output: OutputBuilder<'_>,
    placed: PlacedQuery,
    purpose: Purpose,
) -> Result<OutputStages, Problem> {
    let builder = output.builder;
    let staged = placed.staged.clone();
    let topics = placed.topics.clone();
    let mut sink = output.open_checked_sink(&placed.query, placed.context.schema.clone()).await?;
    let ledger = builder.read_ledger(&mut *sink).await?;
    refuse_if_removed(&topics, &ledger, &sink.how_to_clear()).await?;
    if placed.new_start.is_none() {
        // An earlier query that kept no state has its position in the source's topics.
        check_fingerprint(deciding_entries(&ledger), placed.sink_fingerprint(), HOW_TO_CLEAR.into())?;
    }
    let checked = topics.check(staged.merge_stages(), staged.updates(), purpose == Purpose::Run).await?;
    output.status.first.set_warnings("replication", checked.warnings);

    let last = StageStatus::new(&output.spec().name, "last");
    let mut hold = None;
    let mut background = Vec::new();
    if let Some(rebuild) = placed.rebuild.as_ref().filter(|_| purpose == Purpose::Run) {
        store_start(&output, &placed).await?;
        let handover = HandoverBuilder { output, placed: &placed, rebuild, last: last.clone() };
        let (held, holding) = handover.hold(&ledger).await?.unzip();
        hold = held;
        background.extend(holding.into_iter().chain([handover.handover()?]));
    } else if placed.new_start.is_some() {
        let notice = "the edit changes its state, which will be rebuilt from the source's history".to_owned();
        output.status.first.set_warnings("the rebuild", [notice]);
    }

    let max_state_bytes = output.spec().max_state_bytes();
    let scratch = builder.environment.scratch.clone();
    if purpose == Purpose::Run {
        let is_own = |name: &str| (0..staged.merge_stages()).any(|merge| name == topics.names.changelog(merge));
        scratch.retain(Path::new(&output.spec().name), is_own);
    }
    let storage = Storage::new(scratch, max_state_bytes, builder.pipeline.spec().max_state_disk_bytes(output.spec()));
    let merges =
        (0..staged.merge_stages()).map(|merge| StageStatus::new(&output.spec().name, &format!("merge-{merge}")));
    let merges = Vec::from_iter(merges);
    let mut graph = GraphBuilder {
        load: Arc::new(OutputLoad::new(storage, merges.len())),
        backpressure: Arc::new(Backpressure::new(max_state_bytes, output.status.first.clone(), merges.clone())),
        run: name_of_run_that_ends(&output),
        output,
        staged,
        topics,
        partitions: checked.partitions,
        max_state_bytes,
        upstreams: BTreeMap::new(),
        background,
        placed: &placed,
    };
    let mut stages = vec![graph.first_stage(hold)?];
    for (merge, status) in merges.into_iter().enumerate() {
        stages.push(graph.merge_stage(merge, status)?);
    }
    stages.push(graph.last_stage(last, sink)?);
    output.status.set_later_stages(stages[1..].iter().map(|stage| stage.status.clone()).collect());
    Ok(OutputStages { query: placed.query.clone(), stages, background: graph.background })
}

/// A name that all workers of the run share, and no other run has. `None` if the run does not end.
fn name_of_run_that_ends(output: &OutputBuilder) -> Option<String> {
    let ending = output.builder.source.spec.ending_offsets.as_ref();
    if !output.assignments.is_local() {
        // With the revision, an edit that mends a failed row, or that sets the same ending again, ends the run anew.
        return ending.map(|ending| names::digest([ending.to_string().as_str(), &output.builder.revision.to_string()]));
    }
    let ends = output.assignments.finish().is_some() || ending.is_some();
    if ends { Some(output.builder.owner.to_string()) } else { None }
}

struct GraphBuilder<'a> {
    output: OutputBuilder<'a>,
    placed: &'a PlacedQuery,
    staged: StagedQuery,
    topics: InternalTopics,
    /// How many partitions of each internal topic are used.
    partitions: i32,
    max_state_bytes: usize,
    load: Arc<OutputLoad>,
    backpressure: Arc<Backpressure>,
    run: Option<String>,
    /// In a run that ends, how each stage so far tells that it has: the first under `None`, and the merges by number.
    upstreams: BTreeMap<Option<usize>, Upstream>,
    background: Vec<BoxFuture<'static, ()>>,
}

impl GraphBuilder<'_> {
    fn has_watermark(&self) -> bool {
        !self.staged.watermarks().is_empty()
    }

    fn batch_bytes(&self, wanted: usize) -> usize {
        if self.has_watermark() {
            wanted.min(MIN_BATCH_BYTES.max(self.max_state_bytes / BATCHES_PER_STATE))
        } else {
            wanted
        }
    }

    fn first_stage(&mut self, hold: Option<Hold>) -> Result<Stage, Problem> {
        let builder = self.output.builder;
        let status = self.output.status.first.clone();
        let clock = builder.environment.clock.clone();
        let end = self.run.clone().map(|run| SourceEnd {
            run,
            source: builder.source.clone(),
            status: status.clone(),
            local_run: self.output.assignments.is_local().then(|| (builder.owner.clone(), builder.revision)),
            clock: clock.clone(),
        });
        self.upstreams.extend(end.clone().map(|end| (None, Upstream::First(end))));
        let is_held = hold.is_some();
        let transform = FirstTransform {
            staged: self.staged.clone(),
            stage: self.staged.first(self.partitions),
            names: self.topics.names.clone(),
            partitions: self.partitions,
            status: status.clone(),
            clock,
            end,
            hold,
            watermark: if self.has_watermark() { Some(self.source_watermark()?) } else { None },
        };
        let mut stage =
            self.output.transform_stage(builder.source.clone(), status, Box::new(transform), self.topics.sink(0)?);
        let batching = &mut stage.batching;
        batching.trigger.interval = batching.trigger.interval.min(FIRST_INTERVAL);
        batching.trigger.max_bytes = self.batch_bytes(batching.trigger.max_bytes.min(FIRST_BYTES));
        // How far the next batch may read depends on the watermarks that this one leaves.
        batching.reads_ahead &= !self.has_watermark() && !is_held;
        stage.settings = self.with_state_fingerprint(stage.settings);
        stage.settings.defers_seeks = self.placed.rebuild.is_some();
        Ok(stage)
    }

    fn source_watermark(&mut self) -> Result<SourceWatermark, Problem> {
        let source = self.output.builder.source.clone();
        let status = self.output.status.first.clone();
        let clock = self.output.builder.environment.clock.clone();
        let delay = self.output.trigger().delay;
        let of_output =
            self.output.spec().watermark.as_ref().and_then(|watermark| watermark.idle_after).map(|after| after.0);
        let watermarks = self.staged.watermarks();
        let idle_after =
            watermarks.iter().map(|watermark| watermark.idle_after.or(of_output).unwrap_or(DEFAULT_IDLE_AFTER));
        let idleness = Idleness::new(source.clone(), self.load.clone(), clock.clone(), idle_after.collect(), delay);
        let slack = watermarks.iter().map(|watermark| watermark.delay).max().unwrap_or_default();
        let (alignment, sampler) = Alignment::new(
            source.clone(),
            self.load.clone(),
            self.backpressure.clone(),
            status.clone(),
            clock,
            [delay, slack],
            self.run.is_some(),
        );
        self.background.push(sampler.run().boxed());
        let ledger = self.ledger_view(0, source.clone(), status)?;
        Ok(SourceWatermark::new(source, ledger, idleness, alignment, self.backpressure.clone()))
    }

    /// The ledger of the stage with this number, the first being 0, kept current in the background.
    fn ledger_view(
        &mut self,
        stage: usize,
        topics: SourceTopics,
        status: Arc<StageStatus>,
    ) -> Result<LedgerView, Problem> {
        let clock = self.output.builder.environment.clock.clone();
        let (view, watcher) = LedgerView::new(self.topics.sink(stage)?, topics, status, clock);
        self.background.push(watcher.run().boxed());
        Ok(view)
    }

    fn merge_stage(&mut self, merge: usize, status: Arc<StageStatus>) -> Result<Stage, Problem> {
        let builder = self.output.builder;
        let clock = builder.environment.clock.clone();
        let topics = self.topics.as_source(self.topics.names.repartition(merge))?;
        let trigger = self.output.trigger();
        let trigger = ResolvedTrigger {
            interval: trigger.interval.min(MERGE_INTERVAL),
            max_bytes: self.batch_bytes(trigger.max_bytes.min(MERGE_BYTES)),
            delay: Duration::ZERO,
            ..trigger
        };
        let topic = self.topics.names.changelog(merge);
        let client = self.topics.as_source(topic.clone())?.client;
        let load = StageLoad { output: self.load.clone(), merge };
        let shutdown = builder.environment.shutdown.clone();
        let changelog =
            Changelog { topic, client, load: load.clone(), status: status.clone(), clock: clock.clone(), shutdown };
        let sends_watermark = self.has_watermark() && !self.staged.senders(Destination::Results).contains(&Some(merge));
        let end = EndSignal::default();
        let processor = MergeProcessor {
            staged: self.staged.clone(),
            stage: self.staged.merge(merge, self.partitions),
            state: StateStore::new(changelog, builder.environment.executor.clone()),
            load,
            catch_up: MergeCatchUp::new(self.backpressure.clone(), merge),
            names: self.topics.names.clone(),
            partitions: self.partitions,
            ledger: if sends_watermark {
                Some(self.ledger_view(merge + 1, topics.clone(), status.clone())?)
            } else {
                None
            },
            end: end.clone(),
            report: MergeReport::new(self.output.spec().bad_records.policy, status.clone(), clock.clone()),
            client: topics.client.clone(),
            side_inputs: builder.side_inputs.clone(),
            status: status.clone(),
            clock,
            periodic: PeriodicWork::default(),
        };
        let settings =
            StageSettings { reads_partials: true, loads_state: true, ..self.output.settings(&topics, trigger) };
        let stage = Stage {
            status: status.clone(),
            settings: self.with_state_fingerprint(settings),
            assignments: self.output.assignments.clone(),
            reader: topics.client.reader(false),
            topics,
            batching: Batching {
                trigger,
                size: BatchSize::new(trigger.max_records, trigger.max_records, true),
                linger: Some(MERGE_LINGER),
                skips_trigger_wait: false,
                reads_ahead: false,
            },
            processor: Box::new(processor),
            sink: self.topics.sink(merge + 1)?,
            output_names: self.output.output_names(),
        };
        self.start_tasks_beside(&stage, Destination::Stage(merge), end.clone());
        self.upstreams
            .insert(Some(merge), Upstream::Merge { status, partitions: self.partitions, sends_watermark, end });
        Ok(stage)
    }

    fn last_stage(&mut self, status: Arc<StageStatus>, sink: Box<dyn Sink>) -> Result<Stage, Problem> {
        let builder = self.output.builder;
        let PlacedQuery { context, rebuild, .. } = self.placed;
        let topics = self.topics.as_source(self.topics.names.results.clone())?;
        let kept_windows = rebuild.as_ref().filter(|_| is_keyed(context, &self.staged)).map(|_| status.clone());
        let transform = LastTransform::new(&self.staged, context, dead_letters(&self.output, context)?, kept_windows);
        let mut stage = self.output.transform_stage(topics, status, Box::new(transform), sink);
        stage.batching.trigger.delay = Duration::ZERO;
        stage.settings.fingerprint = Some(self.placed.sink_fingerprint());
        stage.settings.generation = rebuild.as_ref().map(|rebuild| rebuild.generation.clone());
        stage.settings.reads_results = true;
        stage.settings.fail_on_data_loss = builder.source.spec.fail_on_data_loss.unwrap_or(true);
        self.start_tasks_beside(&stage, Destination::Results, EndSignal::default());
        Ok(stage)
    }

    /// The settings of a stage that writes internal topics. Those of a new generation are not the active revision's.
    fn with_state_fingerprint(&self, settings: StageSettings) -> StageSettings {
        StageSettings {
            fingerprint: Some(self.placed.state_fingerprint(self.partitions)),
            how_to_clear: HOW_TO_CLEAR.into(),
            writes_internal_topics: true,
            same_sink_as_active: settings.same_sink_as_active && self.placed.new_start.is_none(),
            ..settings
        }
    }

    /// A later stage has a task that polls its topic, and in a run that ends, one that watches the stages before it.
    fn start_tasks_beside(&mut self, stage: &Stage, reads: Destination, end: EndSignal) {
        let clock = self.output.builder.environment.clock.clone();
        self.background.push(stage.topics.clone().keep_polling(vec![stage.status.clone()], clock.clone()).boxed());
        if let Some(run) = self.run.clone() {
            let upstreams =
                self.staged.senders(reads).iter().filter_map(|sender| self.upstreams.get(sender)).cloned().collect();
            let watcher =
                EndWatcher { run, upstreams, topics: stage.topics.clone(), status: stage.status.clone(), end, clock };
            self.background.push(watcher.run().boxed());
        }
    }
}
