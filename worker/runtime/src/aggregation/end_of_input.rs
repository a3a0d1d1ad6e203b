//! Ends the later stages of a run that ends, each once the stage before it has passed everything on, on every worker.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lockstep_protocol::{Owner, Partition};

use crate::aggregation::first::due_jump;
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

/// The stage before another.
pub enum Upstream {
    First {
        source: SourceTopics,
        status: Arc<StageStatus>,
        /// Under `lockstep run`: the owner and the revision with which it claims.
        local_run: Option<(Owner, u32)>,
    },
    Merge {
        status: Arc<StageStatus>,
        partitions: i32,
        end: EndSignal,
    },
}

/// Watches a stage's upstream. When that has ended, it tells the stage where to finish.
pub struct EndWatcher {
    pub run: String,
    pub upstream: Upstream,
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

    /// How the upstream has ended, once its ledger shows that it has.
    fn upstream_end(&self) -> Option<EndOfInput> {
        let flushes_windows = match &self.upstream {
            Upstream::First { source, status, local_run } => {
                self.first_stage_end(source, status, local_run.as_ref())?
            }
            Upstream::Merge { status, partitions, end } => {
                let tracker = status.tracker();
                let runs = tracker.entries().filter_map(|(_, entry)| entry.aggregation.as_ref()?.ended_run.as_deref());
                if runs.filter(|run| *run == self.run).count() < *partitions as usize {
                    return None;
                }
                end.get()?.flushes_windows
            }
        };
        Some(EndOfInput { run: self.run.clone(), flushes_windows })
    }

    /// Once every source partition has ended: whether all have reached `endingOffsets`.
    fn first_stage_end(
        &self,
        source: &SourceTopics,
        status: &StageStatus,
        local_run: Option<&(Owner, u32)>,
    ) -> Option<bool> {
        let metadata = source.metadata();
        let partitions = metadata.partitions(&source.spec);
        if partitions.is_empty() || metadata.problem(&source.spec).is_some() {
            return None;
        }
        let has_ending_offsets = source.spec.ending_offsets.is_some();
        let mut tracker = status.tracker();
        let progress = tracker.progress(self.clock.uptime());
        let mut has_reached_endings = has_ending_offsets;
        for partition in partitions {
            let entry = tracker.entry(&partition)?;
            // Until a local run has claimed, the entry has the ending of an earlier one, or none.
            if local_run.is_some_and(|(owner, revision)| !entry.is_held_by(owner, *revision)) {
                return None;
            }
            if entry.until >= tracker.end_of(&partition)? {
                // The stage has yet to commit the last jump of its watermark.
                if !has_ending_offsets && due_jump(entry, self.clock.utc().timestamp_micros()).is_some() {
                    return None;
                }
            } else {
                // A local run that is stopped is about to exit with the error, and passes on what it has until then.
                let is_stopped =
                    progress.partitions.iter().any(|at| at.partition == partition && at.stopped_at.is_some());
                if local_run.is_none() || !is_stopped {
                    return None;
                }
            }
            has_reached_endings &= entry.ending.as_ref().is_some_and(|ending| entry.until >= ending.offset);
        }
        if has_ending_offsets && !has_reached_endings {
            tracing::warn!("output {}: this run stops before endingOffsets, so open windows stay open", status.output);
        }
        Some(has_reached_endings)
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
