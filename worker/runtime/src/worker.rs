//! Runs every output of one revision, for `lockstep run` and in a pod alike.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use lockstep_crds::contract::{OutputReport, Report};
use lockstep_protocol::Problem;

use crate::assignment::AssignmentFeed;
use crate::build::builder::{Purpose, StageBuilder};
use crate::build::output::build_output;
use crate::build::stages::{OutputBuilder, OutputStages};
use crate::cleanup::background::TopicCleaner;
use crate::consumer_group::ConsumerGroupCopier;
use crate::executor::{Task, TaskPanic};
use crate::in_flight::InFlightWatcher;
use crate::metrics;
use crate::stage::retry::Retry;
use crate::stage::run_loop::StageLoop;
use crate::status::OutputStatus;

/// How long the open batches get to commit at shutdown. One that does not is read again, so nothing is lost.
const GRACE: Duration = Duration::from_secs(11);

/// The running outputs.
pub struct Worker {
    builder: Arc<StageBuilder>,
    outputs: Vec<Arc<OutputStatus>>,
    /// One for each output. It ends after the output's last commit.
    output_tasks: FuturesUnordered<Task<Result<(), TaskPanic>>>,
    polling_source: Task<()>,
    cleaner: Arc<TopicCleaner>,
    cleaning: Task<()>,
}

/// The worker's state at one moment.
pub struct WorkerSnapshot {
    /// What the worker has found and done, with every secret hidden.
    pub report: Report,
    /// The names of the outputs that are invalid though they have worked, as after an `ALTER TABLE`.
    pub broken_from_outside: BTreeSet<String>,
    /// The problem of the report that is about the source's topics, if there is one.
    pub source_problem: Option<Problem>,
}

impl Worker {
    pub fn start(builder: StageBuilder, assignments: &AssignmentFeed) -> Self {
        let builder = Arc::new(builder);
        let executor = &builder.environment.executor;
        let outputs: Vec<_> =
            builder.pipeline.spec().outputs.iter().map(|spec| OutputStatus::new(&spec.name)).collect();
        let cleaner = Arc::new(TopicCleaner::new(builder.clone(), assignments.clone(), outputs.clone()));
        let cleaning = executor.start(cleaner.clone().keep_sweeping());
        builder.environment.scratch.retain(Path::new(""), |name| outputs.iter().any(|output| output.name() == name));
        let output_tasks = FuturesUnordered::new();
        for (index, status) in outputs.iter().enumerate() {
            let output = run_output(builder.clone(), index, assignments.clone(), status.clone(), cleaner.clone());
            output_tasks.push(executor.start(output));
        }
        let first_stages = outputs.iter().map(|output| output.first.clone()).collect();
        let polling_source =
            executor.start(builder.source.clone().keep_polling(first_stages, builder.environment.clock.clone()));
        Self { builder, outputs, output_tasks, polling_source, cleaner, cleaning }
    }

    /// The state of each output, in the order of the spec.
    pub fn outputs(&self) -> &[Arc<OutputStatus>] {
        &self.outputs
    }

    /// Take one every fraction of a second: it is what notices that a candidate has fallen behind.
    pub fn snapshot(&self) -> WorkerSnapshot {
        let source = &self.builder.source;
        let metadata = source.metadata();
        let source_problem = metadata.problem(&source.spec).map(|problem| self.fit_for_report(problem));
        let mut report = Report { problems: Vec::from_iter(source_problem.clone()), ..Report::default() };
        if metadata.topics.is_some() && metadata.outage.is_none() {
            report.discovered = Some(metadata.partitions(&source.spec).into_iter().collect());
        }
        for problem in self.builder.side_inputs.problems() {
            report.problems.push(self.fit_for_report(problem));
        }
        let mut broken_from_outside = BTreeSet::new();
        for output in &self.outputs {
            let snapshot = output.snapshot(self.builder.environment.clock.uptime());
            let mut progress = snapshot.progress;
            progress.problems = progress.problems.into_iter().map(|problem| self.fit_for_report(problem)).collect();
            report.outputs.push(OutputReport { name: output.name().to_owned(), progress });
            if snapshot.was_broken_from_outside {
                broken_from_outside.insert(output.name().to_owned());
            }
        }
        WorkerSnapshot { report, broken_from_outside, source_problem }
    }

    /// Hides secrets, and shortens a long message: it may quote a record, and a report has to fit a ConfigMap.
    fn fit_for_report(&self, problem: Problem) -> Problem {
        const MAX_BYTES: usize = 1500;
        let mut message = self.builder.pipeline.secrets.redact(&problem.message);
        if message.len() > MAX_BYTES {
            let head_end = message.floor_char_boundary(MAX_BYTES * 2 / 3);
            let tail_start = message.ceil_char_boundary(message.len() - MAX_BYTES / 4);
            message.replace_range(head_end..tail_start, " … ");
        }
        Problem::new(problem.kind, message)
    }

    /// Sets each output's gauges of lag from a report.
    pub fn update_lag_metrics(&self, report: &Report) {
        let now_micros = self.builder.environment.clock.utc().timestamp_micros();
        for (output, OutputReport { name, progress }) in self.outputs.iter().zip(&report.outputs) {
            let records = progress.partitions.iter().map(|at| at.lag).sum::<Option<u64>>();
            metrics::set(&metrics::LAG_RECORDS, &[name], records.map(|records| records as f64));
            metrics::set(&metrics::LAG_SECONDS, &[name], output.lag_seconds(progress, now_micros));
        }
    }

    /// Whether an output has hung, which only a restart mends.
    pub fn is_stuck(&self, longest_query: Duration) -> bool {
        let now = self.builder.environment.clock.now();
        self.outputs.iter().any(|output| output.is_stuck(now, longest_query))
    }

    /// Waits for a while, and says whether to go on: not after a shutdown. It fails if a task has panicked.
    pub async fn wait_while_running(&mut self, time: Duration) -> Result<bool, TaskPanic> {
        let environment = &self.builder.environment;
        tokio::select! {
            biased;
            Some(ended) = self.output_tasks.next() => ended??,
            ended = &mut self.polling_source => ended?,
            ended = &mut self.cleaning => ended?,
            () = environment.shutdown.cancelled() => {}
            () = environment.clock.sleep(time) => {}
        }
        Ok(!environment.shutdown.is_cancelled())
    }

    /// Removes the internal topics that a rebuild has left, for a run that ends before the background task would.
    pub async fn clean_up(&self) {
        self.builder.environment.shutdown.run_until_cancelled(self.cleaner.sweep_last()).await;
    }

    /// Lets each output commit the batch that it has open, and ends it.
    pub async fn stop(&mut self) -> Result<(), TaskPanic> {
        let environment = &self.builder.environment;
        environment.shutdown.cancel();
        let deadline = environment.clock.now() + GRACE;
        while let Some(Some(ended)) = environment.clock.timeout_at(deadline, self.output_tasks.next()).await {
            ended??;
        }
        Ok(())
    }
}

/// Runs the output with this index until shutdown. Whatever goes wrong is shown in its status, and tried again.
async fn run_output(
    builder: Arc<StageBuilder>,
    index: usize,
    assignments: AssignmentFeed,
    status: Arc<OutputStatus>,
    cleaner: Arc<TopicCleaner>,
) -> Result<(), TaskPanic> {
    let Some(output) = build_with_retries(&builder, index, &assignments, &status).await else { return Ok(()) };
    cleaner.output_was_built(index, output.query.clone());
    let environment = &builder.environment;
    let group = builder.pipeline.consumer_group(status.name());
    let mut watcher = InFlightWatcher::new(status.clone(), &output.stages, group.clone(), environment.clock.clone());
    let mut stages = FuturesUnordered::new();
    for stage in output.stages {
        let stage_loop = StageLoop::new(
            stage,
            environment.clock.clone(),
            environment.executor.clone(),
            environment.shutdown.clone(),
        );
        // A thread of its own keeps a long query from holding up anything else, the health endpoint least.
        stages.push(environment.executor.start_on_own_thread(stage_loop.run()));
    }
    let mut background: FuturesUnordered<_> =
        output.background.into_iter().map(|task| environment.executor.start(task)).collect();

    let mut copier =
        ConsumerGroupCopier::new(group, builder.source.client.clone(), status.clone(), environment.clock.clone());
    {
        let mut copying = std::pin::pin!(copier.keep_copying());
        let mut watching = std::pin::pin!(async {
            match &mut watcher {
                Some(watcher) => watcher.keep_watching().await,
                None => std::future::pending().await,
            }
        });
        while !stages.is_empty() {
            tokio::select! {
                biased;
                Some(ended) = stages.next() => ended?,
                Some(ended) = background.next() => ended?,
                () = &mut copying => {}
                () = &mut watching => {}
            }
        }
    }
    if let Some(watcher) = watcher {
        watcher.look_last().await;
    }
    copier.copy_last().await;
    Ok(())
}

/// The output's stages, once its query can be planned and fits its sink. `None` if shutdown comes first.
async fn build_with_retries(
    builder: &StageBuilder,
    index: usize,
    assignments: &AssignmentFeed,
    status: &OutputStatus,
) -> Option<OutputStages> {
    let environment = &builder.environment;
    let mut retry = Retry::new(environment.clock.clone(), environment.shutdown.clone());
    loop {
        let attempt = build_output(OutputBuilder { builder, index, assignments, status }, Purpose::Run);
        match environment.shutdown.run_until_cancelled(attempt).await? {
            Ok(output) => return Some(output),
            Err(problem) => status.first.set_problem(Some(problem)),
        }
        retry.wait().await;
    }
}
