//! Starts an output as a worker would, against a ledger that keeps its changes in memory.

use async_trait::async_trait;
use lockstep_connector::Result as SinkResult;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch};
use lockstep_protocol::{Change, Entries, Problem, ProblemKind, Topics};
use lockstep_sql::Query;
use tokio::sync::watch;

use super::driver::Driver;
use super::stage::Stage;
use super::{AssignmentFeed, Purpose, StageStatus};
use crate::worker::WorkerContext;

/// Gives the output's query, and the problems and warnings that a run would begin with. It writes nothing.
pub async fn try_start(site: &WorkerContext, index: usize) -> Result<(Query, Vec<Problem>), Problem> {
    let spec = &site.pipeline.manifest.spec;
    let status = StageStatus::new(&spec.outputs[index].name, true);
    let seek_is_held = watch::channel(false).1;
    let assignments =
        AssignmentFeed::Local { epoch: None, take_over: true, finish: None, seek: spec.seek.clone(), seek_is_held };
    let (query, stages) = super::stages(site, index, &assignments, &status, Purpose::Check).await?;
    let mut owners = Vec::new();
    for mut stage in stages {
        // A store shows its rights only to one who writes.
        if spec.outputs[index].sink.files.is_none() {
            stage.sink.try_rights().await?;
        }
        if stage.status.is_first {
            let entries = super::stage::read_ledger(site, &mut *stage.sink).await?;
            owners.extend(entries.into_values().map(|entry| entry.owner).find(|owner| owner.is_resource()));
        }
        let sink = Box::new(InMemory { real: stage.sink, entries: None });
        Driver::new(Stage { sink, ..stage }).try_start().await?;
    }
    let taken = owners.into_iter().map(|owner| {
        let message =
            format!("its positions belong to a pipeline on a cluster ({owner}), so `lockstep run` needs --take-over");
        Problem::new(ProblemKind::Notice, message)
    });
    Ok((query, status.progress().problems.into_iter().chain(taken).collect()))
}

struct InMemory {
    real: Box<dyn Sink>,
    /// The real ledger as it was first read, with the changes since.
    entries: Option<Entries>,
}

#[async_trait]
impl Sink for InMemory {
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

    async fn rehearse(&mut self, payload: &SinkBatch) -> SinkResult<Vec<Rejection>> {
        self.real.rehearse(payload).await
    }

    fn notices(&self) -> Vec<String> {
        self.real.notices()
    }

    async fn other_outputs(&mut self) -> SinkResult<Vec<String>> {
        self.real.other_outputs().await
    }

    fn how_to_clear(&self) -> String {
        self.real.how_to_clear()
    }
}
