//! The parts that every stage of one output is made with.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use lockstep_connector::sink::Sink;
use lockstep_crds::names;
use lockstep_crds::spec::{BadRecordPolicy, Output, ResolvedTrigger};
use lockstep_protocol::{Entries, Problem, ProblemKind, StageSettings, Tracker};
use lockstep_sql::Query;

use crate::assignment::AssignmentFeed;
use crate::build::builder::StageBuilder;
use crate::records::empty_batch;
use crate::stage::definition::{Batching, OutputNames, Stage, max_record_bytes};
use crate::stage::size::{self, BatchSize};
use crate::status::{OutputStatus, StageStatus};
use crate::topics::SourceTopics;
use crate::transform::interface::Transform;
use crate::transform::processor::TransformProcessor;

/// However small `trigger.maxBytes` is, a query may make this much of a batch.
const MIN_ROW_BYTES: usize = 1 << 20;

/// An output that is ready to run.
pub struct OutputStages {
    pub query: Query,
    /// In the order in which a record passes them.
    pub stages: Vec<Stage>,
    /// The tasks that are to run beside the stages.
    pub background: Vec<BoxFuture<'static, ()>>,
}

/// The output whose stages are being made.
#[derive(Clone, Copy)]
pub struct OutputBuilder<'a> {
    pub builder: &'a StageBuilder,
    pub index: usize,
    pub assignments: &'a AssignmentFeed,
    pub status: &'a OutputStatus,
}

impl OutputBuilder<'_> {
    pub fn spec(&self) -> &Output {
        &self.builder.pipeline.spec().outputs[self.index]
    }

    pub fn trigger(&self) -> ResolvedTrigger {
        self.spec().resolved_trigger(&self.builder.pipeline.spec().trigger)
    }

    /// Whether `upgrade.state` is `Rebuild`. A revision does not have that setting, so the operator publishes it.
    pub fn may_rebuild(&self) -> bool {
        match self.assignments {
            AssignmentFeed::Cluster(cluster) => {
                let assignment = cluster.assignment.borrow();
                let newest = assignment.candidate.as_ref().unwrap_or(&assignment.active).revision;
                // The workers of a revision that is over see the setting too until they stop, and would leave topics behind.
                let is_over = cluster.revision != assignment.active.revision && cluster.revision < newest;
                assignment.rebuilds_state && !is_over
            }
            AssignmentFeed::Local(_) => self.builder.pipeline.spec().upgrade.rebuilds_state(),
        }
    }

    /// Opens the output's sink, and checks that rows with these columns fit its target. It writes nothing.
    pub async fn open_checked_sink(&self, query: &Query, columns: SchemaRef) -> Result<Box<dyn Sink>, Problem> {
        let mut sink = self.builder.open_sink(self.index, query)?;
        let Err(error) = sink.rehearse(&empty_batch(columns)).await else { return Ok(sink) };
        let problem = Problem::from(error);
        if problem.kind == ProblemKind::Invalid
            && self.builder.read_ledger(&mut *sink).await.is_ok_and(|entries| !entries.is_empty())
        {
            self.status.note_earlier_run();
        }
        Err(problem)
    }

    /// A stage that transforms the records of these topics, under the output's trigger and its policy for bad records.
    pub fn transform_stage(
        &self,
        topics: SourceTopics,
        status: Arc<StageStatus>,
        transform: Box<dyn Transform>,
        sink: Box<dyn Sink>,
    ) -> Stage {
        let trigger = self.trigger();
        let policy = self.spec().bad_records.policy;
        let capabilities = self.spec().sink.capabilities();
        // Reading ahead and closing early both make batches smaller.
        let allows_small_batches = !capabilities.prefers_large_batches;
        let reads_ahead = status.is_first() && allows_small_batches && topics.spec.max_rate_per_partition.is_none();
        let first_size = if capabilities.starts_with_small_batches { size::CAUTIOUS } else { trigger.max_records };
        // A record may have the id of its schema in a header.
        let with_headers = topics.spec.include_headers
            || policy == BadRecordPolicy::DeadLetter
            || self.builder.pipeline.spec().schema_registry.is_some();
        let processor = TransformProcessor {
            transform,
            policy,
            max_bytes: max_record_bytes(&trigger, reads_ahead).saturating_mul(2).max(MIN_ROW_BYTES),
            side_inputs: self.builder.side_inputs.clone(),
            status: status.clone(),
            clock: self.builder.environment.clock.clone(),
            executor: self.builder.environment.executor.clone(),
            records_tried: 0,
        };
        Stage {
            status,
            settings: StageSettings { how_to_clear: sink.how_to_clear(), ..self.settings(&topics, trigger) },
            assignments: self.assignments.clone(),
            reader: topics.client.reader(with_headers),
            topics,
            batching: Batching {
                trigger,
                size: BatchSize::new(trigger.max_records, first_size, allows_small_batches),
                linger: None,
                skips_trigger_wait: !self.assignments.is_local() && allows_small_batches,
                reads_ahead,
            },
            processor: Box::new(processor),
            sink,
            output_names: self.output_names(),
        }
    }

    /// The tracker's settings, for a stage that reads these topics.
    pub fn settings(&self, topics: &SourceTopics, trigger: ResolvedTrigger) -> StageSettings {
        let output = self.spec();
        let views = self.builder.pipeline.spec().views.iter().flat_map(|view| [view.name.as_str(), &view.sql]);
        let is_same = |active: &Output| active.name == output.name && active.sink == output.sink;
        StageSettings {
            owner: self.builder.owner.clone(),
            revision: self.builder.revision,
            sql: names::digest(views.chain([output.sql.as_str()])),
            fail_on_data_loss: topics.spec.fail_on_data_loss.unwrap_or(true),
            by_pattern: topics.spec.subscribe_pattern.is_some(),
            ending: topics.spec.ending_offsets.as_ref().map(|ending| names::digest([ending.to_string().as_str()])),
            same_sink_as_active: self.assignments.active_outputs().iter().any(is_same),
            interval: trigger.interval,
            delay: trigger.delay,
            ..StageSettings::default()
        }
    }

    pub fn output_names(&self) -> OutputNames {
        let same_sink = self.assignments.active_outputs().iter().filter(|active| active.sink == self.spec().sink);
        OutputNames {
            in_spec: self.builder.pipeline.spec().outputs.iter().map(|output| output.name.clone()).collect(),
            active_with_same_sink: same_sink.map(|active| active.name.clone()).collect(),
        }
    }
}

/// Fails if a ledger shows that its target's rows were made with other keys or aggregates than this fingerprint's.
pub fn check_fingerprint(entries: Entries, fingerprint: String, how_to_clear: String) -> Result<(), Problem> {
    let settings = StageSettings { fingerprint: Some(fingerprint), how_to_clear, ..StageSettings::default() };
    let mut tracker = Tracker::new(settings);
    tracker.observe_ledger(Duration::ZERO, entries);
    match tracker.refusal() {
        Some(problem) => Err(problem),
        None => Ok(()),
    }
}
