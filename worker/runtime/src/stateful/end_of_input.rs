//! Ends the later stages of a run that ends, each once the stages before it have passed everything on, on every worker.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lockstep_protocol::{Entry, Owner, Partition};

use crate::clock::Clock;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

const POLL: Duration = Duration::from_millis(50);

/// Says that nothing more will arrive for a stage.
#[derive(Clone)]
pub struct EndOfInput {
    /// Names the run. A merge stores it with its last commit, to tell the next stage.
    pub run: String,
    /// Whether the run has reached `endingOffsets`, so that every window is written.
    pub flushes_windows: bool,
}

/// Set once a stage's input has ended.
pub type EndSignal = Arc<OnceLock<EndOfInput>>;

/// Tells when the first stage of a run that ends has read all of the source.
#[derive(Clone)]
pub struct SourceEnd {
    pub run: String,
    pub source: SourceTopics,
    pub status: Arc<StageStatus>,
    /// Under `lockstep run`: the owner and the revision with which the stage claims.
    pub local_run: Option<(Owner, u32)>,
    pub clock: Arc<dyn Clock>,
}

impl SourceEnd {
    /// Once every source partition has ended: whether all have reached `endingOffsets`.
    pub fn has_ended(&self) -> Option<bool> {
        let metadata = self.source.metadata();
        let partitions = metadata.partitions(&self.source.spec);
        if partitions.is_empty() || metadata.problem(&self.source.spec).is_some() {
            return None;
        }
        let mut tracker = self.status.tracker();
        let progress = tracker.progress(self.clock.uptime());
        let mut has_reached_endings = self.source.spec.ending_offsets.is_some();
        for partition in partitions {
            let entry = tracker.entry(&partition)?;
            // Until a local run has claimed, the entry has the ending of an earlier one, or none.
            if self.local_run.as_ref().is_some_and(|(owner, revision)| !entry.is_held_by(owner, *revision)) {
                return None;
            }
            if entry.until < tracker.end_of(&partition)? {
                // A local run that is stopped is about to exit with the error, and passes on what it has until then.
                let is_stopped =
                    progress.partitions.iter().any(|at| at.partition == partition && at.stopped_at.is_some());
                if self.local_run.is_none() || !is_stopped {
                    return None;
                }
            }
            has_reached_endings &= entry.ending.as_ref().is_some_and(|ending| entry.until >= ending.offset);
        }
        Some(has_reached_endings)
    }

    /// Whether the stage has committed the end of this run, and with that its last watermark.
    pub fn is_committed(&self) -> bool {
        self.status.tracker().entries().any(|(_, entry)| has_ended_run(entry, &self.run))
    }
}

fn has_ended_run(entry: &Entry, run: &str) -> bool {
    entry.aggregation.as_ref().is_some_and(|metadata| metadata.ended_run.as_deref() == Some(run))
}

/// A stage that sends to another.
#[derive(Clone)]
pub enum Upstream {
    First(SourceEnd),
    Merge { status: Arc<StageStatus>, partitions: i32, sends_watermark: bool, end: EndSignal },
}

impl Upstream {
    /// Once its ledger shows that it has ended: whether every window is to be written.
    fn has_ended(&self, run: &str) -> Option<bool> {
        match self {
            Self::First(source) if source.is_committed() => source.has_ended(),
            Self::First(_) => None,
            Self::Merge { status, partitions, sends_watermark, end } => {
                let tracker = status.tracker();
                let ended = tracker.entries().filter(|(_, entry)| has_ended_run(entry, run));
                let ended = Vec::from_iter(ended.filter_map(|(_, entry)| entry.aggregation.as_ref()));
                if ended.len() < *partitions as usize {
                    return None;
                }
                let least = ended.iter().map(|metadata| metadata.watermark).min().flatten();
                if *sends_watermark && ended.iter().all(|metadata| metadata.sent_watermark < least) {
                    return None;
                }
                Some(end.get()?.flushes_windows && !ended.iter().any(|metadata| metadata.holds_rows_back))
            }
        }
    }
}

/// Watches the stages that send to one. When all have ended, it tells that one where to finish.
pub struct EndWatcher {
    pub run: String,
    pub upstreams: Vec<Upstream>,
    pub topics: SourceTopics,
    pub status: Arc<StageStatus>,
    pub end: EndSignal,
    pub clock: Arc<dyn Clock>,
}

impl EndWatcher {
    pub async fn run(self) {
        loop {
            self.clock.sleep(POLL).await;
            let Some(end) = self.upstream_end() else { continue };
            let Some(offsets) = self.log_ends().await else { continue };
            self.status.tracker().finish_at(offsets);
            self.end.get_or_init(|| end);
            self.status.wake.notify_one();
            return;
        }
    }

    fn upstream_end(&self) -> Option<EndOfInput> {
        let mut flushes_windows = true;
        for upstream in &self.upstreams {
            flushes_windows &= upstream.has_ended(&self.run)?;
        }
        Some(EndOfInput { run: self.run.clone(), flushes_windows })
    }

    /// Where the logs of the stage's topic end, once the stage has read its ledger and all of them can be looked up.
    async fn log_ends(&self) -> Option<BTreeMap<Partition, i64>> {
        self.status.tracker().highest()?;
        let partitions = Vec::from_iter(self.topics.partitions());
        let logs = self.topics.client.bounds(&partitions).await.ok()?;
        if logs.is_empty() || logs.len() < partitions.len() {
            return None;
        }
        Some(logs.into_iter().map(|(partition, log)| (partition, log.high_watermark)).collect())
    }
}
