//! Runs every output of one revision, for `lockstep run` and in a pod alike.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use lockstep_crds::contract::{OutputReport, Report};
use lockstep_crds::spec::KafkaSource;
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Owner, Problem};
use lockstep_sinks::external::Ledgers;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::exit::Failure;
use crate::inputs::Inputs;
use crate::metrics;
use crate::output::{self, AssignmentFeed, StageStatus};
use crate::pipeline::Pipeline;
use crate::topics::{self, TopicMetadata};

/// How long the open batches get to commit at shutdown. One that does not is read again, so nothing is lost.
const GRACE: Duration = Duration::from_secs(11);

/// What the outputs of one worker share.
#[derive(Clone)]
pub struct WorkerContext {
    pub pipeline: Arc<Pipeline>,
    pub inputs: Inputs,
    pub kafka: Arc<KafkaSource>,
    pub source: KafkaTopicClient,
    pub ledgers: Ledgers,
    pub owner: Owner,
    pub revision: u32,
    pub metadata: watch::Sender<TopicMetadata>,
    pub shutdown: CancellationToken,
}

impl WorkerContext {
    pub fn new(
        pipeline: Pipeline,
        ledgers: Ledgers,
        owner: Owner,
        revision: u32,
        shutdown: CancellationToken,
    ) -> Result<Self, Problem> {
        let kafka = Arc::new(pipeline.manifest.spec.source.kafka.clone());
        let source = KafkaTopicClient::new(&kafka, pipeline.secrets.clone())?;
        let pipeline = Arc::new(pipeline);
        let (inputs, metadata) = (Inputs::start(&pipeline), watch::Sender::default());
        Ok(Self { pipeline, inputs, kafka, source, ledgers, owner, revision, metadata, shutdown })
    }
}

/// The running outputs.
pub struct Worker {
    site: WorkerContext,
    statuses: Vec<Arc<StageStatus>>,
    outputs: JoinSet<()>,
    background: JoinSet<()>,
}

impl Worker {
    pub fn start(site: WorkerContext, assignments: &AssignmentFeed) -> Self {
        let (mut statuses, mut outputs, mut background) = (Vec::new(), JoinSet::new(), JoinSet::new());
        for (index, spec) in site.pipeline.manifest.spec.outputs.iter().enumerate() {
            let status = StageStatus::new(&spec.name, true);
            outputs.spawn(output::run(site.clone(), index, assignments.clone(), status.clone()));
            outputs.spawn(output::copy_positions(site.clone(), status.clone()));
            metrics::add_output(&spec.name);
            statuses.push(status);
        }
        background.spawn(topics::watch(site.source.clone(), site.metadata.clone(), statuses.clone()));
        Self { site, statuses, outputs, background }
    }

    /// What the worker has found and done, with every secret hidden.
    pub fn report(&self) -> Report {
        let (pipeline, metadata) = (&self.site.pipeline, self.site.metadata.borrow().clone());
        let source = &pipeline.manifest.spec.source.kafka;
        let known = metadata.topics.is_some() && metadata.outage.is_none();
        let mut report = Report {
            discovered: known.then(|| metadata.partitions(source).into_iter().collect()),
            problems: metadata.problem(source).into_iter().chain(self.site.inputs.problems()).collect(),
            outputs: (self.statuses.iter())
                .map(|status| OutputReport { name: status.name.clone(), progress: status.progress() })
                .collect(),
            ..Report::default()
        };
        let of_outputs = report.outputs.iter_mut().flat_map(|output| &mut output.progress.problems);
        for problem in report.problems.iter_mut().chain(of_outputs) {
            problem.message = shorten(pipeline.secrets.redact(&problem.message));
        }
        report
    }

    /// The problem of the report that is about the source's topics, if there is one.
    pub fn source_problem(&self) -> Option<Problem> {
        let problem = self.site.metadata.borrow().problem(&self.site.kafka)?;
        Some(Problem::new(problem.kind, shorten(self.site.pipeline.secrets.redact(&problem.message))))
    }

    /// Brings the gauges up to date.
    pub fn measure(&self, report: &Report) {
        for (status, OutputReport { name, progress }) in self.statuses.iter().zip(&report.outputs) {
            let lag = progress.partitions.iter().map(|at| at.lag).sum::<Option<u64>>();
            metrics::set(&metrics::LAG_RECORDS, name, lag.map(|lag| lag as f64));
            metrics::set(
                &metrics::LAG_SECONDS,
                name,
                status.health().lag_seconds(progress, chrono::Utc::now().timestamp_micros()),
            );
            metrics::set(&metrics::STATE_BYTES, name, progress.state.map(|state| state.bytes as f64));
            metrics::set(&metrics::STATE_KEYS, name, progress.state.map(|state| state.keys as f64));
        }
    }

    /// Whether an output has hung, which only a restart mends.
    pub fn is_stuck(&self, longest_query: Duration) -> bool {
        self.statuses.iter().any(|status| status.is_stuck(longest_query))
    }

    /// The state of each output, in the order of the report.
    pub fn statuses(&self) -> &[Arc<StageStatus>] {
        &self.statuses
    }

    /// Waits for a while, and says whether to go on. It fails if a task has panicked.
    pub async fn pause(&mut self, time: Duration) -> Result<bool, Failure> {
        tokio::select! {
            () = tokio::time::sleep(time) => {}
            () = self.site.shutdown.cancelled() => {}
            Some(ended) = self.outputs.join_next() => ended?,
            Some(ended) = self.background.join_next() => ended?,
        }
        Ok(!self.site.shutdown.is_cancelled())
    }

    /// Lets each output commit the batch that it has open, and ends it.
    pub async fn stop(&mut self) -> Result<(), Failure> {
        self.site.shutdown.cancel();
        let deadline = tokio::time::Instant::now() + GRACE;
        while let Ok(Some(ended)) = tokio::time::timeout_at(deadline, self.outputs.join_next()).await {
            ended?;
        }
        Ok(())
    }
}

/// A message may quote a record, and a report has to fit a ConfigMap.
fn shorten(mut message: String) -> String {
    const MAX_BYTES: usize = 1500;
    if message.len() > MAX_BYTES {
        let (head, tail) = (MAX_BYTES * 2 / 3, message.len() - MAX_BYTES / 4);
        message.replace_range(message.floor_char_boundary(head)..message.ceil_char_boundary(tail), " … ");
    }
    message
}

/// Every problem in a report, each saying which output it belongs to.
pub fn problems(report: &Report) -> impl Iterator<Item = Problem> {
    let of_outputs = report.outputs.iter().flat_map(|OutputReport { name, progress }| {
        progress.problems.iter().map(move |problem| Problem::new(problem.kind, format!("output {name}: {problem}")))
    });
    report.problems.iter().cloned().chain(of_outputs)
}

/// The time on the monotonic clock that the trackers are given.
pub fn now() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// A token that SIGTERM or SIGINT cancels. A second signal ends the process at once, which is always safe.
pub fn shutdown_on_signal() -> std::io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let token = CancellationToken::new();
    let shutdown = token.clone();
    tokio::spawn(async move {
        for _ in 0..2 {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            shutdown.cancel();
        }
        std::process::exit(1);
    });
    Ok(token)
}
