//! The loop of a stage. It asks the tracker for the next step, carries that out, and tells the tracker what happened.
//!
//! A stage first reads its ledger and claims its partitions. From then on each turn reads a batch from the stored
//! positions, has it processed, and commits. After any failure it starts again from the ledger, so nothing that it
//! remembers has to be right for a record to be written once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::source::{ReadLimits, Reader};
use lockstep_crds::spec::ResolvedTrigger;
use lockstep_protocol::{Change, LEDGER_REFRESH, Partition, Problem, ProblemKind, Role, Step, Tracker};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::assignment::AssignmentFeed;
use crate::clock::Clock;
use crate::executor::Executor;
use crate::metrics;
use crate::stage::committer::Committer;
use crate::stage::definition::{OutputNames, Stage, max_record_bytes};
use crate::stage::offsets;
use crate::stage::prefetch::Prefetcher;
use crate::stage::processor::{Batch, BatchProcessor, Cursors};
use crate::stage::read_ahead::{ClosedBatch, OpenBatch, next_cursors};
use crate::stage::retry::Retry;
use crate::stage::schedule::Schedule;
use crate::stage::size::BatchSize;
use crate::stage::warnings::{self, SourceWarnings};
use crate::status::StageStatus;
use crate::topics::{SourceTopics, TopicMetadata};

/// A batch that fails after this long has probably met a timeout.
const SLOW_FAILURE: Duration = Duration::from_secs(5);

pub struct StageLoop {
    status: Arc<StageStatus>,
    assignments: AssignmentFeed,
    topics: SourceTopics,
    metadata: watch::Receiver<TopicMetadata>,
    reader: Arc<dyn Reader>,
    processor: Box<dyn BatchProcessor>,
    committer: Committer,
    output_names: OutputNames,
    warnings: SourceWarnings,

    schedule: Schedule,
    size: BatchSize,
    linger: Option<Duration>,
    skips_trigger_wait: bool,
    reads_ahead: bool,
    /// The batch that was begun before the last one had committed.
    read_ahead: Option<OpenBatch>,
    /// Whether the sink has been seen to let this worker write, which a shadow would not find out by itself.
    has_rights: bool,

    clock: Arc<dyn Clock>,
    executor: Arc<dyn Executor>,
    shutdown: CancellationToken,
}

impl StageLoop {
    pub fn new(stage: Stage, clock: Arc<dyn Clock>, executor: Arc<dyn Executor>, shutdown: CancellationToken) -> Self {
        let Stage { status, settings, assignments, topics, reader, batching, processor, sink, output_names } = stage;
        let mut tracker = Tracker::new(settings);
        if let Some(offsets) = assignments.finish()
            && status.is_first()
        {
            tracker.finish_at(offsets.clone());
        }
        *status.tracker() = tracker;
        let max_bytes = max_record_bytes(&batching.trigger, batching.reads_ahead);
        let trigger = ResolvedTrigger { max_bytes, ..batching.trigger };
        Self {
            metadata: topics.subscribe(),
            committer: Committer::new(sink, status.clone(), clock.clone()),
            warnings: SourceWarnings::new(topics.clone(), status.clone(), clock.clone(), assignments.is_local()),
            schedule: Schedule::new(trigger, topics.spec.max_rate_per_partition, clock.now()),
            size: batching.size,
            linger: batching.linger,
            skips_trigger_wait: batching.skips_trigger_wait,
            reads_ahead: batching.reads_ahead,
            read_ahead: None,
            has_rights: false,
            status,
            assignments,
            topics,
            reader,
            processor,
            output_names,
            clock,
            executor,
            shutdown,
        }
    }

    /// Runs the stage until shutdown, or until it has broken an invariant. Any other failure is shown, and tried again.
    pub async fn run(mut self) {
        let shutdown = self.shutdown.clone();
        let mut retry = Retry::new(self.clock.clone(), shutdown.clone());
        self.status.set_problem(None);
        while !shutdown.is_cancelled() {
            // Shutdown cuts the steps before a batch short, but lets a batch commit.
            let outcome = match shutdown.run_until_cancelled(self.steps_until_batch()).await {
                Some(Ok(cursors)) => self.run_batch(cursors).await,
                Some(Err(problem)) => Err(problem),
                None => Ok(()),
            };
            let Err(problem) = outcome else {
                self.status.set_problem(None);
                retry.reset();
                continue;
            };
            self.status.set_problem(Some(problem));
            self.status.tracker().failed();
            if self.committer.has_broken_invariant() {
                return;
            }
            retry.wait().await;
        }
    }

    /// Takes every step that comes before the first batch, and looks for gaps. It is for a sink that stores nothing.
    pub async fn dry_run(mut self) -> Result<(), Problem> {
        self.committer.disable_event_log();
        // The topics of a later stage may not exist yet.
        if !self.status.is_first() {
            self.committer.read_ledger().await?;
            return self.refuse_renamed_output().await;
        }
        let cursors = self.steps_until_batch().await?;
        self.handle_gaps(&Vec::from_iter(cursors.into_keys())).await
    }

    /// Takes the tracker's steps until the next is a batch, and gives where that is to read.
    async fn steps_until_batch(&mut self) -> Result<Cursors, Problem> {
        // Which entries a ledger has may depend on the topics, so it is not read before they are known.
        drop(self.metadata.wait_for(|metadata| metadata.topics.is_some()).await);
        loop {
            let seek_request = self.follow_topics_and_assignment().await?;
            let step = self.status.tracker().next(self.clock.uptime());
            match step {
                Step::Batch(cursors) => return Ok(cursors),
                Step::ReadLedger => self.committer.read_ledger().await?,
                Step::ResolveStart { partitions, from_beginning } => {
                    self.refuse_renamed_output().await?;
                    let positions = offsets::resolve_start(&self.topics, partitions, from_beginning).await?;
                    self.status.tracker().resolved_start(positions);
                }
                Step::ResolveEnd(partitions) => {
                    let ends = offsets::resolve_end(&self.topics, partitions, self.assignments.finish()).await?;
                    self.status.tracker().resolved_end(ends);
                }
                Step::ResolveSeek(partitions) => {
                    if let Some(seek) = seek_request.and_then(|request| self.assignments.seek(&request)) {
                        let targets = offsets::resolve_seek(&self.topics, &seek, partitions).await?;
                        self.status.tracker().resolved_seek(targets);
                    }
                }
                Step::Apply(change) => {
                    self.status.set_claiming(true);
                    let outcome = self.start_or_claim(&change).await;
                    self.status.set_claiming(false);
                    outcome?;
                }
            }
        }
    }

    /// Gives the tracker the latest topics and assignment, and returns the name of the assignment's seek request.
    async fn follow_topics_and_assignment(&mut self) -> Result<Option<String>, Problem> {
        let metadata = self.metadata.borrow_and_update().clone();
        // The worker reports a problem with its source once, for all outputs, which go on with the other topics.
        if !self.status.is_first()
            && let Some(problem) = metadata.problem(&self.topics.spec)
        {
            return Err(problem);
        }
        if let Some(topics) = &metadata.topics {
            self.committer.observe_topics(topics);
        }
        let assignment = self.assignments.current(&self.status, metadata.partitions(&self.topics.spec))?;
        if matches!(assignment.role, Role::Candidate { .. }) && !self.has_rights {
            self.committer.try_rights().await?;
            self.has_rights = true;
        }
        let seek_request = assignment.seek.clone();
        self.status.tracker().assign(assignment);
        Ok(seek_request)
    }

    async fn start_or_claim(&mut self, change: &Change) -> Result<(), Problem> {
        // A claim may carry a seek, after which even the same offset may name another record.
        self.read_ahead = None;
        self.committer.apply(change, None).await?;
        let never_read = self.status.tracker().past_their_end();
        self.handle_gaps(&never_read).await?;
        if matches!(change, Change::Claim(_)) {
            if self.status.is_first() {
                self.warnings.after_claim(&change.partitions()).await;
            }
            if self.skips_trigger_wait {
                self.schedule.skip_trigger_wait(self.clock.now());
            }
        }
        Ok(())
    }

    /// A position belongs to the output's name, so under a new name all history would be written to the target again.
    async fn refuse_renamed_output(&mut self) -> Result<(), Problem> {
        if !self.status.tracker().ledger_is_empty() {
            return Ok(());
        }
        let in_ledger = self.committer.other_outputs().await?;
        let OutputNames { in_spec, active_with_same_sink } = &self.output_names;
        // The inner stages of an output have a dot in their names, which no output has.
        let is_gone = |name: &&String| !name.contains('.') && !in_spec.contains(name);
        let Some(old) = in_ledger.iter().chain(active_with_same_sink).find(is_gone) else { return Ok(()) };
        let message = format!(
            "its target was written by the output {old}, which the spec no longer has, so it would write that history \
             again. To keep the position, name it {old} again. To write anew, choose a new target, or remove the \
             positions of {old} from the ledger"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    /// Reads one batch from the cursors, and has it processed and committed.
    async fn run_batch(&mut self, mut cursors: Cursors) -> Result<(), Problem> {
        let is_shadow = self.status.tracker().is_shadow();
        if !is_shadow {
            self.processor.limit_reads(&mut cursors);
        }
        let cursors = &cursors;
        let open = self.batch_at(cursors, is_shadow);
        let deadline = open.limits.deadline;
        let interruption = next_step_may_differ(&mut self.assignments, &mut self.metadata, &self.status);
        let ClosedBatch { fetched, prefetched, was_interrupted } = open.closed(interruption).await?;

        let mut next = None;
        if self.reads_ahead
            && !is_shadow
            && !self.shutdown.is_cancelled()
            && let Some(cursors) = next_cursors(cursors, &fetched)
        {
            next = Some(self.open_batch(cursors, false, self.processor.prefetcher()));
        }
        let has_advanced = !fetched.ranges.is_empty();
        if has_advanced || !fetched.out_of_range.is_empty() {
            // The consumer moves on to a topic that was created again without a word, so ask before trusting it.
            let topics = self.topics.refresh().await?;
            self.committer.observe_topics(&topics);
        }
        warnings::warn_of_future_timestamps(&self.status, &fetched, self.clock.utc());

        let records = fetched.records.num_rows();
        let closed_at = self.clock.now();
        let outcome =
            self.processor.process(Batch { cursors, fetched: &fetched, prefetched }, &mut self.committer).await;
        let took = self.clock.now() - closed_at;
        let processed = outcome.map_err(|problem| self.shrink_after_failure(problem, records, took))?;
        self.size.committed(processed.records, took, processed.share_of_memory);
        if has_advanced {
            self.schedule.close(self.clock.now(), processed.most_of_a_partition);
            metrics::BATCH_SECONDS.with_label_values(&self.status.labels()).observe(took.as_secs_f64());
        }
        self.handle_gaps(&fetched.out_of_range).await?;
        self.read_ahead = next;

        let has_backlog = fetched.full || processed.records < records;
        drop(fetched);
        let has_lingered = self.linger.is_some() && records > 0;
        if !has_backlog && !was_interrupted && !has_lingered {
            self.wait_for_trigger(deadline).await;
        }
        Ok(())
    }

    /// The batch that was read ahead, if it is the one that is wanted now. Otherwise a new one.
    fn batch_at(&mut self, cursors: &Cursors, is_shadow: bool) -> OpenBatch {
        let wanted = if is_shadow && !self.processor.reads_as_shadow() { &Cursors::new() } else { cursors };
        // Batches may have become much smaller since this one began to be read.
        let max_records = self.size.records(self.clock.now()).saturating_mul(2);
        if let Some(ahead) = self.read_ahead.take()
            && ahead.cursors == *wanted
            && ahead.limits.max_records <= max_records
        {
            return ahead;
        }
        self.open_batch(wanted.clone(), is_shadow, None)
    }

    fn open_batch(&mut self, cursors: Cursors, is_shadow: bool, prefetcher: Option<Prefetcher>) -> OpenBatch {
        let now = self.clock.now();
        let limits = self.schedule.open(now, self.clock.utc().timestamp_micros(), is_shadow);
        let limits = ReadLimits { max_records: self.size.records(now), linger: self.linger, ..limits };
        OpenBatch::start(&self.executor, self.reader.clone(), cursors, limits, prefetcher, &self.shutdown)
    }

    /// A batch closes before its deadline when every cursor has reached its limit. The next one waits for the trigger.
    async fn wait_for_trigger(&mut self, deadline: Instant) {
        let deadline = deadline.min(self.clock.now() + LEDGER_REFRESH);
        let interruption = next_step_may_differ(&mut self.assignments, &mut self.metadata, &self.status);
        self.shutdown.run_until_cancelled(self.clock.timeout_at(deadline, interruption)).await;
    }

    fn shrink_after_failure(&mut self, mut problem: Problem, fetched_records: usize, took: Duration) -> Problem {
        let records = self.processor.records_tried().unwrap_or(fetched_records);
        self.size.failed(self.clock.now(), records, took);
        if records > 1 && took >= SLOW_FAILURE && problem.kind == ProblemKind::Outage {
            problem.message += "; in case the batch was too large, the next is smaller";
            self.status.note_smaller_batch();
        }
        problem
    }

    /// Looks whether these partitions' positions are gone from their logs. The tracker stops or skips each that is.
    async fn handle_gaps(&mut self, partitions: &[Partition]) -> Result<(), Problem> {
        if partitions.is_empty() {
            return Ok(());
        }
        let asked_at = self.clock.uptime();
        let logs = self.topics.client.bounds(partitions).await?;
        self.status.tracker().observe_bounds(asked_at, &logs);
        for (partition, bounds) in logs {
            let gap = self.status.tracker().out_of_range(&partition, bounds);
            if let Some(gap) = gap {
                self.committer.apply(&gap, None).await?;
            }
        }
        Ok(())
    }
}

/// Returns when the tracker may have another step than reading on.
async fn next_step_may_differ(
    assignments: &mut AssignmentFeed,
    metadata: &mut watch::Receiver<TopicMetadata>,
    status: &StageStatus,
) {
    tokio::select! {
        biased;
        () = assignments.changed() => {}
        _ = metadata.changed() => {}
        () = status.wake.notified() => {}
    }
}
