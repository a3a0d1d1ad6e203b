//! An aggregation through Kafka: stages that are chained by topics, each exactly once on a ledger of its own.
//!
//! ```text
//! source ─▶ first ─▶ repartition ─▶ merge ─▶ results ─▶ last ─▶ sink
//!                                     └─▶ changelog
//! ```
//!
//! Deduplicating before an aggregate takes a second merge. What the topics carry is fixed by the fingerprint, and all
//! that an edit may change runs in the first and the last stage, so no revision meets records of another shape.

mod changelog;
mod drain;
mod first;
mod idleness;
mod internal_topics;
mod last;
mod mail;
mod merge;

use std::sync::Arc;
use std::time::Duration;

use lockstep_crds::spec::ResolvedTrigger;
use lockstep_protocol::{Problem, StageSettings};
use lockstep_sql::{Query, StagedQuery};

use self::changelog::Changelog;
use self::drain::{Drain, Upstream};
use self::first::FirstStage;
use self::idleness::Idleness;
use self::internal_topics::InternalTopics;
use self::last::LastStage;
pub use self::last::shape_sink;
use self::merge::Merger;
use super::size::BatchSize;
use super::stage::{self, Stage};
use super::{AssignmentFeed, Purpose, StageStatus};
use crate::worker::WorkerContext;

/// The output's trigger paces the last stage. The others pass their records on at least this often.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const MERGE_INTERVAL: Duration = Duration::from_millis(200);
/// A merge holds its changes beside its state, so its batches are kept small.
const MERGE_BYTES: usize = 8 << 20;
const DEFAULT_STATE_BYTES: usize = 256 << 20;
const HOW_TO_CLEAR: &str = "give the output a new target, since its state is kept under the name of this one";

/// Checks the sink and the topics, creating those of a new output that is to run, and gives the stages in order.
pub async fn stages(
    site: &WorkerContext,
    index: usize,
    assignments: &AssignmentFeed,
    status: &Arc<StageStatus>,
    query: &Query,
    staged: StagedQuery,
    purpose: Purpose,
) -> Result<Vec<Stage>, Problem> {
    let spec = &site.pipeline.manifest.spec;
    let (output, context) = (&spec.outputs[index], super::sink_context(&site.pipeline, index, query)?);
    let mut internal_topics = InternalTopics::new(site, &context, &staged);
    let fingerprint = Some(format!("{}, through {}", staged.fingerprint(), internal_topics.results()));

    let mut sink = super::open(site, index, query)?;
    stage::check(site, status, &mut *sink, context.schema.clone()).await?;
    // An earlier query that kept no state has its position in the source's topics.
    let entries = stage::read_ledger(site, &mut *sink).await?;
    stage::check_fingerprint(entries, fingerprint.clone(), HOW_TO_CLEAR.into())?;
    let partitions = internal_topics.lay(status, purpose).await?;

    let pace = output.resolved_trigger(&spec.trigger);
    let within = |interval: Duration| ResolvedTrigger { interval: pace.interval.min(interval), ..pace };
    let later_pace = |pace| ResolvedTrigger { delay: Duration::ZERO, ..pace };
    let idleness = |spec| Idleness::new(site, status, spec, pace.delay);
    let first = FirstStage {
        split: staged.first(partitions),
        topic: internal_topics.repartition(0),
        status: status.clone(),
        idleness: output.watermark.as_ref().map(idleness),
        looked_at: None,
        ends_caught_up: site.kafka.ending_offsets.is_none(),
    };
    let mut first = stage::of_records(site, index, assignments, status, internal_topics.sink(0)?, Box::new(first));
    first.pace = within(FIRST_INTERVAL);
    let drain = Drain::new(&first);
    let mut upstream = Upstream::First { site: Box::new(site.clone()), status: status.clone() };
    let mut stages = vec![first];

    for shuffle in 0..staged.shuffles() {
        let own = internal_topics.site_reading(&internal_topics.repartition(shuffle))?;
        let idleness = output.watermark.as_ref().filter(|_| shuffle == 0).map(idleness);
        let (own_board, pace) = (StageStatus::new(&output.name, false), later_pace(within(MERGE_INTERVAL)));
        let max_bytes = output.state.as_ref().map_or(DEFAULT_STATE_BYTES, |state| state.max_bytes.bytes());
        let changelog = internal_topics.site_reading(&internal_topics.changelog(shuffle))?;
        let merger = Merger {
            changelog: Changelog::new(changelog, staged.clone(), shuffle, partitions, max_bytes / staged.shuffles()),
            forward: internal_topics.after(shuffle),
            idleness,
            ending: drain.follow(upstream, &own, &own_board),
            policy: output.bad_records.policy,
            source: own.source.clone(),
            chores: Default::default(),
        };
        upstream = Upstream::Merge { status: own_board.clone(), partitions, ending: merger.ending.clone() };
        stages.push(Stage {
            settings: StageSettings { reads_partials: true, ..stage::settings(&own, output, assignments, pace) },
            site: own,
            status: own_board,
            assignments: assignments.clone(),
            pace: ResolvedTrigger { max_bytes: pace.max_bytes.min(MERGE_BYTES), ..pace },
            with_headers: false,
            skips_trigger_wait: false,
            reads_ahead: false,
            size: BatchSize::new(pace.max_records, pace.max_records, true),
            sink: internal_topics.sink(shuffle + 1)?,
            work: Box::new(merger),
        });
    }
    // Which partition a key goes to depends on how many there are, so that number may never change.
    for stage in &mut stages {
        stage.settings.fingerprint = Some(format!("{}, in {partitions} partitions", staged.fingerprint()));
        stage.settings.how_to_clear = HOW_TO_CLEAR.into();
    }

    let (own, own_board) =
        (internal_topics.site_reading(&internal_topics.results())?, StageStatus::new(&output.name, false));
    let last = LastStage::new(&site.pipeline, index, context, &staged)?;
    let mut last = stage::of_records(&own, index, assignments, &own_board, sink, Box::new(last));
    (last.pace, last.settings.fingerprint) = (later_pace(pace), fingerprint);
    (last.settings.reads_results, last.settings.fail_on_data_loss) = (true, stages[0].settings.fail_on_data_loss);
    drain.follow(upstream, &own, &own_board);
    stages.push(last);

    for Stage { site, status, .. } in &stages[1..] {
        let watch = crate::topics::watch(site.source.clone(), site.metadata.clone(), vec![status.clone()]);
        tokio::spawn(site.shutdown.clone().run_until_cancelled_owned(watch));
    }
    status.later.get_or_init(|| stages[1..].iter().map(|stage| stage.status.clone()).collect());
    Ok(stages)
}
