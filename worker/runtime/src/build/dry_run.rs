//! Starts an output as a worker would, against a ledger that keeps its changes in memory.

use async_trait::async_trait;
use lockstep_connector::Result as SinkResult;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch};
use lockstep_protocol::{Change, Entries, Problem, ProblemKind, Topics};
use lockstep_sql::Query;
use tokio::sync::watch;

use crate::assignment::{AssignmentFeed, LocalAssignment};
use crate::build::builder::{Purpose, StageBuilder};
use crate::build::output::build_output;
use crate::build::stages::OutputBuilder;
use crate::stage::run_loop::StageLoop;
use crate::status::OutputStatus;

/// Gives the output's query, and the problems and warnings that a run would begin with. It writes nothing.
pub async fn dry_run(builder: &StageBuilder, index: usize) -> Result<(Query, Vec<Problem>), Problem> {
    let spec = builder.pipeline.spec();
    let environment = &builder.environment;
    let status = OutputStatus::new(&spec.outputs[index].name);
    let assignments = AssignmentFeed::Local(LocalAssignment {
        epoch: None,
        take_over: true,
        finish: None,
        seek: spec.seek.clone(),
        seek_is_held: watch::channel(false).1,
    });
    let output = OutputBuilder { builder, index, assignments: &assignments, status: &status };
    let built = build_output(output, Purpose::DryRun).await?;
    let mut owner_on_cluster = None;
    for mut stage in built.stages {
        if spec.outputs[index].sink.capabilities().checks_rights_without_writing {
            stage.sink.try_rights().await?;
        }
        if stage.status.is_first() {
            let entries = builder.read_ledger(&mut *stage.sink).await?;
            owner_on_cluster = entries.into_values().map(|entry| entry.owner).find(|owner| owner.is_resource());
        }
        stage.sink = Box::new(DryRunSink { real: stage.sink, entries: None });
        StageLoop::new(stage, environment.clock.clone(), environment.executor.clone(), environment.shutdown.clone())
            .dry_run()
            .await?;
    }
    let mut problems = status.snapshot(environment.clock.uptime()).progress.problems;
    if let Some(owner) = owner_on_cluster {
        let message =
            format!("its positions belong to a pipeline on a cluster ({owner}), so `lockstep run` needs --take-over");
        problems.push(Problem::new(ProblemKind::Warning, message));
    }
    Ok((built.query, problems))
}

/// Reads a real sink's ledger once, and keeps every change to it in memory.
struct DryRunSink {
    real: Box<dyn Sink>,
    /// The real ledger as it was first read, with the changes since.
    entries: Option<Entries>,
}

#[async_trait]
impl Sink for DryRunSink {
    fn expect_topics(&mut self, topics: &Topics) {
        self.real.expect_topics(topics);
    }

    async fn read(&mut self) -> SinkResult<Entries> {
        match &self.entries {
            Some(entries) => Ok(entries.clone()),
            None => Ok(self.entries.insert(self.real.read().await?).clone()),
        }
    }

    async fn apply(&mut self, change: &Change, _: Option<&SinkBatch>) -> SinkResult<Entries> {
        let mut entries = self.read().await?;
        entries.extend(change.decide(&entries).unwrap_or_default());
        Ok(self.entries.insert(entries).clone())
    }

    async fn rehearse(&mut self, rows: &SinkBatch) -> SinkResult<Vec<Rejection>> {
        self.real.rehearse(rows).await
    }

    fn warnings(&self) -> Vec<String> {
        self.real.warnings()
    }

    async fn other_outputs(&mut self) -> SinkResult<Vec<String>> {
        self.real.other_outputs().await
    }

    fn how_to_clear(&self) -> String {
        self.real.how_to_clear()
    }
}
