//! Ends the later stages of a run that ends, each once the stage before it has passed everything on, on every worker.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lockstep_connector::source::TopicClient;
use lockstep_protocol::Partition;

use super::first::due_jump;
use crate::output::stage::Stage;
use crate::output::{AssignmentFeed, StageStatus};
use crate::worker::{self, WorkerContext};

const POLL: Duration = Duration::from_millis(50);

/// The stage before another.
pub enum Upstream {
    First { site: Box<WorkerContext>, status: Arc<StageStatus> },
    Merge { status: Arc<StageStatus>, partitions: i32, ending: Ending },
}

/// Set once nothing more will arrive for a stage.
pub type Ending = Arc<OnceLock<End>>;

#[derive(Clone)]
pub struct End {
    /// What a merge stores with its last commit, to tell the next stage.
    pub name: String,
    /// Whether this is the end of a bounded run, at which every window is written.
    pub flush: bool,
}

pub struct Drain {
    /// The name of the end, if the run has one.
    end: Option<String>,
    local: bool,
}

impl Drain {
    pub fn new(first: &Stage) -> Self {
        let bounded = first.settings.ending.clone();
        match &first.assignments {
            AssignmentFeed::Local { finish, .. } => {
                Self { end: (finish.is_some() || bounded.is_some()).then(|| first.site.owner.to_string()), local: true }
            }
            AssignmentFeed::Cluster { .. } => Self { end: bounded, local: false },
        }
    }

    /// Watches a stage's upstream in the background. When that has ended, it tells the stage where to finish.
    pub fn follow(&self, upstream: Upstream, site: &WorkerContext, status: &Arc<StageStatus>) -> Ending {
        let ending = Ending::default();
        let Some(name) = self.end.clone() else { return ending };
        let (site, status, told, local) = (site.clone(), status.clone(), ending.clone(), self.local);
        let shutdown = site.shutdown.clone();
        tokio::spawn(shutdown.run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(POLL).await;
                let Some(flush) = upstream.ended(&name, local) else { continue };
                let Some(ends) = ends(&site, &status).await else { continue };
                status.tracker().finish_at(ends);
                told.get_or_init(|| End { name, flush });
                return status.nudge.notify_one();
            }
        }));
        ending
    }
}

impl Upstream {
    /// Once its ledger shows that it has ended: whether it has reached the end of a bounded run.
    fn ended(&self, name: &str, local: bool) -> Option<bool> {
        match self {
            Self::First { site, status } => {
                let metadata = site.metadata.borrow().clone();
                let partitions =
                    Some(metadata.partitions(&site.kafka)).filter(|_| metadata.problem(&site.kafka).is_none());
                let mut tracker = status.tracker();
                let (progress, mut flush) = (tracker.progress(worker::now()), site.kafka.ending_offsets.is_some());
                for partition in partitions.filter(|all| !all.is_empty())? {
                    let entry = tracker.entry(&partition)?;
                    // Until this run has claimed, the entry has the ending of an earlier one, or none.
                    if local && !entry.is_held_by(&site.owner, site.revision) {
                        return None;
                    }
                    // A local run is about to exit with the error, and passes on what it has until then.
                    let stopped =
                        || progress.partitions.iter().any(|at| at.partition == partition && at.stopped_at.is_some());
                    let is_at_end = entry.until >= tracker.end_of(&partition)?;
                    let will_jump = is_at_end && site.kafka.ending_offsets.is_none() && due_jump(entry).is_some();
                    if will_jump || !(is_at_end || local && stopped()) {
                        return None;
                    }
                    flush &= entry.ending.as_ref().is_some_and(|ending| entry.until >= ending.offset);
                }
                if !flush && site.kafka.ending_offsets.is_some() {
                    tracing::warn!(
                        "output {}: this run stops before endingOffsets, so open windows stay open",
                        status.name
                    );
                }
                Some(flush)
            }
            Self::Merge { status, partitions, ending } => {
                let tracker = status.tracker();
                let marks = tracker.entries().filter_map(|(_, entry)| entry.stage.as_ref()?.drained.as_deref());
                (marks.filter(|drained| *drained == name).count() >= *partitions as usize)
                    .then_some(ending.get()?.flush)
            }
        }
    }
}

/// Where the logs of a stage's topic end, once the stage is running and all of them can be looked up.
async fn ends(site: &WorkerContext, status: &StageStatus) -> Option<BTreeMap<Partition, i64>> {
    status.tracker().highest()?;
    let partitions = Vec::from_iter(site.metadata.borrow().partitions(&site.kafka));
    let bounds =
        site.source.bounds(&partitions).await.ok().filter(|all| !all.is_empty() && all.len() == partitions.len())?;
    Some(bounds.into_iter().map(|(partition, bounds)| (partition, bounds.high_watermark)).collect())
}
