//! Warnings that a progress topic may lose records which the target keeps, or has lost them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::Result;
use lockstep_kafka::cluster::blocking;
use lockstep_kafka::native::{IsolationLevel, OffsetSpec};
use lockstep_kafka::replication;
use lockstep_protocol::Partition;

use super::progress::ProgressTopic;
use super::progress_reader::LedgerSnapshot;
use super::targets::TargetTopics;

const REPLICATION_CHECK_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct LedgerWarnings {
    lost_ledger: Option<String>,
    /// Only the first read can show a lost ledger, since a claim then writes to the topic.
    has_checked_for_loss: bool,
    weak_replication: Option<String>,
    replication_checked_at: Option<Instant>,
}

impl LedgerWarnings {
    pub fn messages(&self) -> Vec<String> {
        self.lost_ledger.iter().chain(&self.weak_replication).cloned().collect()
    }

    /// Brings the warnings up to date after a read of the progress topic. A look-up that fails only delays them.
    pub async fn refresh(
        &mut self,
        targets: &Arc<TargetTopics>,
        progress: &Arc<ProgressTopic>,
        snapshot: &LedgerSnapshot,
    ) {
        if !snapshot.is_empty {
            self.has_checked_for_loss = true;
        }
        if !self.has_checked_for_loss {
            let targets = targets.clone();
            let progress = progress.clone();
            if let Ok(warning) = blocking(move || of_empty_ledger(&targets, progress.topic())).await {
                self.lost_ledger = warning;
                self.has_checked_for_loss = true;
            }
        }
        if snapshot.exists && self.replication_checked_at.is_none_or(|at| at.elapsed() > REPLICATION_CHECK_INTERVAL) {
            let targets = targets.clone();
            let progress = progress.clone();
            let check = move || replication::replication_warning(&targets.admin, progress.topic(), targets.replicas()?);
            if let Ok(warning) = blocking(check).await {
                self.weak_replication = warning;
                self.replication_checked_at = Some(Instant::now());
            }
        }
    }
}

/// For a progress topic without any record: a warning if the target has some, since nothing else shows a lost ledger.
fn of_empty_ledger(targets: &TargetTopics, progress_topic: &str) -> Result<Option<String>> {
    let Some(target) = targets.topic() else { return Ok(None) };
    let admin = &targets.admin;
    let led = admin.describe(&[target])?.into_values().flat_map(|topic| topic.has_leader).filter(|(_, led)| *led);
    let partitions: Vec<_> = led.map(|(index, _)| Partition::new(target, index)).collect();
    let lookups = partitions.iter().map(|partition| (partition, OffsetSpec::End));
    let ends = admin.call("look offsets up", |client| client.offsets(lookups, IsolationLevel::Uncommitted))?;
    if ends.into_values().flatten().all(|end| end <= 0) {
        return Ok(None);
    }
    Ok(Some(format!(
        "the ledger in the topic {progress_topic} is empty, though the target {target} has records, so the output starts \
         at startingOffsets. If it has run before, the ledger has shrunk, as after the loss of a disk, and those records \
         are written again; to avoid that, set startingOffsets to where it stopped, before it runs"
    )))
}
