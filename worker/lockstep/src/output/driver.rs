//! Carries out a tracker's steps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::source::{ReadLimits, Reader, TopicClient};
use lockstep_crds::spec::{Offsets, PartitionOffset, ResolvedTrigger};
use lockstep_protocol::{Change, LEDGER_REFRESH, Partition, Problem, ProblemKind, Role, Step, Topics, Tracker};
use tokio::sync::watch;

use super::ahead::{Cursors, OpenBatch, Read, next_cursors};
use super::head_start::Prefetcher;
use super::ledger::Committer;
use super::schedule::Schedule;
use super::size::BatchSize;
use super::stage::{self, BatchProcessor, Stage};
use super::warnings::{self, Warnings};
use super::{AssignmentFeed, StageStatus};
use crate::metrics;
use crate::topics::{self, TopicMetadata};
use crate::worker::{self, WorkerContext};

/// A batch that fails after this long has probably met a timeout.
const SLOW_FAILURE: Duration = Duration::from_secs(5);

pub struct Driver {
    site: WorkerContext,
    assignments: AssignmentFeed,
    metadata: watch::Receiver<TopicMetadata>,
    reader: Arc<dyn Reader>,
    schedule: Schedule,
    size: BatchSize,
    warnings: Warnings,
    skips_trigger_wait: bool,
    reads_ahead: bool,
    /// Whether the sink has been seen to let this worker write, which a shadow would not find out by itself.
    has_rights: bool,
    ahead: Option<OpenBatch>,
    ledger: Committer,
    work: Box<dyn BatchProcessor>,
}

impl Driver {
    pub fn new(stage: Stage) -> Self {
        let Stage {
            site,
            status,
            assignments,
            settings,
            pace,
            with_headers,
            skips_trigger_wait,
            reads_ahead,
            size,
            sink,
            work,
        } = stage;
        let pace = ResolvedTrigger { max_bytes: stage::record_bytes(&pace, reads_ahead), ..pace };
        let mut tracker = Tracker::new(settings);
        if let AssignmentFeed::Local { finish: Some(offsets), .. } = &assignments
            && status.is_first
        {
            tracker.finish_at(offsets.clone());
        }
        *status.tracker() = tracker;
        Self {
            assignments,
            metadata: site.metadata.subscribe(),
            reader: site.source.reader(with_headers),
            schedule: Schedule::new(pace, site.kafka.max_rate_per_partition, Instant::now()),
            size,
            warnings: Warnings::default(),
            skips_trigger_wait,
            reads_ahead,
            has_rights: false,
            ahead: None,
            ledger: Committer { sink, status },
            work,
            site,
        }
    }

    /// Takes steps up to and including the next batch. Shutdown cuts the steps short, but lets the batch commit.
    pub async fn cycle(&mut self) -> Result<(), Problem> {
        match self.site.shutdown.clone().run_until_cancelled(self.prepare()).await {
            Some(cursors) => self.batch(&cursors?).await,
            None => Ok(()),
        }
    }

    /// Takes every step that comes before the first batch, and looks for gaps. Later stages, whose topics may not exist
    /// yet, only read their ledger. It is for a sink that stores nothing.
    pub async fn try_start(&mut self) -> Result<(), Problem> {
        if !self.ledger.status.is_first {
            let entries = self.ledger.sink.read().await?;
            self.ledger.show_notices();
            self.tracker().observe_ledger(worker::now(), entries);
            return self.refuse_renaming().await;
        }
        let cursors = self.prepare().await?;
        self.explain_gaps(&Vec::from_iter(cursors.into_keys())).await
    }

    fn tracker(&self) -> std::sync::MutexGuard<'_, Tracker> {
        self.ledger.status.tracker()
    }

    async fn prepare(&mut self) -> Result<Cursors, Problem> {
        // Which entries a ledger has may depend on the topics, so it is not read before they are known.
        drop(self.metadata.wait_for(|metadata| metadata.topics.is_some()).await);
        loop {
            let metadata = self.metadata.borrow_and_update().clone();
            // The worker reports the trouble with its source once, for all outputs, which go on with the other topics.
            metadata.problem(&self.site.kafka).filter(|_| !self.ledger.status.is_first).map_or(Ok(()), Err)?;
            metadata.topics.iter().for_each(|topics| self.observe_topics(topics));
            let duty = self.assignments.duty(
                self.site.revision,
                &self.ledger.status,
                metadata.partitions(&self.site.kafka),
            )?;
            if matches!(duty.role, Role::Candidate { .. }) && !self.has_rights {
                self.ledger.sink.try_rights().await?;
                self.has_rights = true;
            }
            let request = duty.seek.clone();
            self.tracker().assign(duty);

            let step = self.tracker().next(worker::now());
            match step {
                Step::Batch(cursors) => return Ok(cursors),
                Step::ReadLedger => {
                    let entries = self.ledger.sink.read().await?;
                    self.ledger.show_notices();
                    self.tracker().observe_ledger(worker::now(), entries);
                }
                Step::ResolveStart { partitions, from_beginning } => {
                    self.refuse_renaming().await?;
                    let offsets = if from_beginning { Offsets::Earliest } else { self.site.kafka.start() };
                    let positions = self.resolve_all(&offsets, "startingOffsets", partitions).await?;
                    self.tracker().resolved_start(positions);
                }
                Step::ResolveEnd(partitions) => {
                    let offsets = self.site.kafka.ending_offsets.clone().unwrap_or(Offsets::Latest);
                    let mut ends = self.resolve_all(&offsets, "endingOffsets", partitions).await?;
                    // A run that stops at what was latest a moment ago would otherwise never reach its ending.
                    if let AssignmentFeed::Local { finish: Some(finish), .. } = &self.assignments {
                        let is_latest =
                            |at: &Partition| offsets.of(&at.topic, at.index) == Some(PartitionOffset::Latest);
                        let asked = finish.iter().filter(|(at, _)| is_latest(at) && ends.contains_key(at));
                        ends.extend(Vec::from_iter(asked.map(|(at, offset)| (at.clone(), *offset))));
                    }
                    self.tracker().resolved_end(ends);
                }
                Step::ResolveSeek(partitions) => self.resolve_seek(request, partitions).await?,
                Step::Apply(change) => {
                    // After a seek, even the same offset may name another record.
                    self.ahead = None;
                    self.ledger.apply(&change, None).await?;
                    let unread = self.tracker().past_their_end();
                    self.explain_gaps(&unread).await?;
                    if matches!(change, Change::Claim(_)) && self.ledger.status.is_first {
                        self.warnings.after_claim(&self.site, &self.ledger.status, &change.partitions()).await;
                    }
                    if self.skips_trigger_wait && matches!(change, Change::Claim(_)) {
                        self.schedule.hurry(Instant::now());
                    }
                }
            }
        }
    }

    fn observe_topics(&mut self, topics: &Topics) {
        self.ledger.sink.expect_topics(topics);
        self.tracker().observe_topics(topics);
    }

    /// A position belongs to the output's name, so under a new name all history would be written to the target again.
    async fn refuse_renaming(&mut self) -> Result<(), Problem> {
        if !self.tracker().ledger_is_empty() {
            return Ok(());
        }
        let mut others = self.ledger.sink.other_outputs().await?;
        let outputs = &self.site.pipeline.manifest.spec.outputs;
        // A ledger in ConfigMaps cannot list its outputs, but a candidate knows those of the active revision.
        if let AssignmentFeed::Cluster { active_outputs, .. } = &self.assignments {
            let own = outputs.iter().find(|output| output.name == self.ledger.status.name).map(|output| &output.sink);
            others.extend(
                active_outputs.iter().filter(|active| Some(&active.sink) == own).map(|active| active.name.clone()),
            );
        }
        // The inner stages of aggregations have a dot in their names, which no output has.
        let is_gone = |other: &&String| !other.contains('.') && outputs.iter().all(|output| output.name != **other);
        let Some(old) = others.iter().find(is_gone) else { return Ok(()) };
        let message = format!(
            "its target was written by the output {old}, which the spec no longer has, so it would write that history \
             again. To keep the position, name it {old} again. To write anew, choose a new target, or remove the \
             positions of {old} from the ledger"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    async fn resolve_all(
        &self,
        offsets: &Offsets,
        field: &str,
        partitions: Vec<Partition>,
    ) -> Result<BTreeMap<Partition, i64>, Problem> {
        let place = |partition: Partition| {
            let assigned = self.site.kafka.assign.as_ref().and_then(|assign| assign.get(&partition.topic));
            let unread = assigned.is_some_and(|assigned| !assigned.contains(&partition.index));
            let place = offsets.of(&partition.topic, partition.index).or(unread.then_some(PartitionOffset::Earliest));
            let fix = "add it, with -2 for earliest or -1 for latest";
            let unlisted = format!("spec.source.kafka.{field}: {partition} is not listed; {fix}");
            Ok((partition, place.ok_or(Problem::new(ProblemKind::Invalid, unlisted))?))
        };
        let places = partitions.into_iter().map(place).collect::<Result<_, Problem>>()?;
        Ok(self.site.source.resolve(&places).await?)
    }

    async fn resolve_seek(&self, request: Option<String>, partitions: Vec<Partition>) -> Result<(), Problem> {
        let Some(seek) = request.and_then(|request| self.assignments.seek(&request)) else { return Ok(()) };
        let place = |partition: &Partition| Some((partition.clone(), seek.to.of(&partition.topic, partition.index)?));
        let positions = self.site.source.resolve(&partitions.iter().filter_map(place).collect()).await?;
        let target = |partition: Partition| {
            let position = positions.get(&partition).copied();
            (partition, position)
        };
        self.tracker().resolved_seek(partitions.into_iter().map(target).collect());
        Ok(())
    }

    async fn batch(&mut self, cursors: &Cursors) -> Result<(), Problem> {
        let shadow = self.tracker().is_shadow();
        let wanted = if shadow && !self.work.shadow_reads() { &Cursors::new() } else { cursors };
        // Batches may have become much smaller since this one began to be read.
        let most = self.size.records(Instant::now()).saturating_mul(2);
        let open = self.ahead.take().filter(|ahead| ahead.cursors == *wanted && ahead.limits.max_records <= most);
        let open = open.unwrap_or_else(|| self.open(wanted.clone(), shadow, None));
        let deadline = open.limits.deadline;
        let (Read { fetched, head_start }, had_news) =
            open.closed(news(&mut self.assignments, &mut self.metadata, &self.ledger.status)).await?;
        let may_read_ahead = self.reads_ahead && !shadow && !self.site.shutdown.is_cancelled();
        let ahead = next_cursors(cursors, &fetched)
            .filter(|_| may_read_ahead)
            .map(|next| self.open(next, false, self.work.starter()));

        let read_any = !fetched.ranges.is_empty();
        if read_any || !fetched.out_of_range.is_empty() {
            // The consumer moves on to a topic that was created again without a word, so ask before trusting it.
            let topics = topics::refresh(&self.site.source, &self.site.metadata).await?;
            self.observe_topics(&topics);
        }
        let closed_at = Instant::now();
        head_start.into_iter().for_each(|head_start| self.work.adopt(head_start));
        warnings::of_records_ahead(&self.ledger.status, &fetched);
        let (outcome, records) =
            (self.work.process(&mut self.ledger, cursors, &fetched).await, fetched.records.num_rows());
        let processed = outcome.map_err(|problem| self.failed(problem, records, closed_at.elapsed()))?;
        self.size.committed(processed.records, closed_at.elapsed(), processed.share_of_memory);
        if read_any {
            self.schedule.close(Instant::now(), processed.most_of_a_partition);
            metrics::BATCH_SECONDS
                .with_label_values(&[&self.ledger.status.name])
                .observe(closed_at.elapsed().as_secs_f64());
        }
        self.explain_gaps(&fetched.out_of_range).await?;
        self.ahead = ahead;
        if !fetched.full && !had_news && processed.records == records {
            drop(fetched);
            let deadline = deadline.min(Instant::now() + LEDGER_REFRESH).into();
            let news = news(&mut self.assignments, &mut self.metadata, &self.ledger.status);
            self.site.shutdown.run_until_cancelled(tokio::time::timeout_at(deadline, news)).await;
        }
        Ok(())
    }

    fn failed(&mut self, mut problem: Problem, fetched: usize, took: Duration) -> Problem {
        let records = self.work.records_tried().unwrap_or(fetched);
        self.size.failed(Instant::now(), records, took);
        if records > 1 && took >= SLOW_FAILURE && problem.kind == ProblemKind::Outage {
            problem.message += "; in case the batch was too large, the next is smaller";
            self.ledger.status.note_smaller_batch();
        }
        problem
    }

    fn open(&mut self, cursors: Cursors, shadow: bool, starter: Option<Prefetcher>) -> OpenBatch {
        let limits = self.schedule.open(Instant::now(), chrono::Utc::now().timestamp_micros(), shadow);
        let limits = ReadLimits { max_records: self.size.records(Instant::now()), ..limits };
        OpenBatch::start(&self.reader, cursors, limits, starter, &self.site.shutdown)
    }

    async fn explain_gaps(&mut self, partitions: &[Partition]) -> Result<(), Problem> {
        if partitions.is_empty() {
            return Ok(());
        }
        let (asked_at, found) = (worker::now(), self.site.source.bounds(partitions).await?);
        self.tracker().observe_bounds(asked_at, &found);
        for (partition, bounds) in found {
            let gap = self.tracker().out_of_range(&partition, bounds);
            if let Some(gap) = gap {
                self.ledger.apply(&gap, None).await?;
            }
        }
        Ok(())
    }
}

/// Returns when the tracker may have another step than reading on.
async fn news(assignments: &mut AssignmentFeed, metadata: &mut watch::Receiver<TopicMetadata>, status: &StageStatus) {
    tokio::select! {
        () = assignments.changed() => {}
        _ = metadata.changed() => {}
        () = status.nudge.notified() => {}
    }
}
