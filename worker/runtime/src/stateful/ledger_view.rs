//! What all partitions of a stage have committed, those of other workers too.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::sink::Sink;
use lockstep_protocol::{CommitMetadata, Entry, Partition};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::status::StageStatus;
use crate::topics::SourceTopics;
use crate::transform::interface::RangeReads;

/// How often the other workers' entries are read. A watermark takes about this long to pass a stage.
const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Default, PartialEq)]
pub struct Committed {
    pub position: i64,
    pub metadata: CommitMetadata,
}

impl Committed {
    fn of(entry: &Entry) -> Self {
        Self { position: entry.until, metadata: entry.aggregation.clone().unwrap_or_default() }
    }
}

pub type Commits = BTreeMap<Partition, Committed>;

pub struct LedgerView {
    status: Arc<StageStatus>,
    others: watch::Receiver<Commits>,
}

/// Keeps a [`LedgerView`] current. It has a sink of its own, since a read may wait for another worker's transaction.
pub struct LedgerWatcher {
    sink: Box<dyn Sink>,
    topics: SourceTopics,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    others: watch::Sender<Commits>,
}

impl LedgerView {
    pub fn new(
        sink: Box<dyn Sink>,
        topics: SourceTopics,
        status: Arc<StageStatus>,
        clock: Arc<dyn Clock>,
    ) -> (Self, LedgerWatcher) {
        let (sender, others) = watch::channel(Commits::new());
        (Self { status: status.clone(), others }, LedgerWatcher { sink, topics, status, clock, others: sender })
    }

    /// Whether another worker has committed since the last call.
    pub fn has_changed(&mut self) -> bool {
        self.others.borrow_and_update().has_changed()
    }

    /// The ledger as it will be once these ranges are committed.
    pub fn with(&self, reads: &RangeReads) -> Commits {
        let tracker = self.status.tracker();
        let mut commits =
            Commits::from_iter(tracker.entries().map(|(partition, entry)| (partition.clone(), Committed::of(entry))));
        let own = tracker.positions();
        for (partition, other) in self.others.borrow().iter().filter(|(partition, _)| !own.contains_key(partition)) {
            let known = commits.entry(partition.clone()).or_default();
            if other.metadata.all_commits() >= known.metadata.all_commits() {
                known.clone_from(other);
            }
        }
        for (partition, read) in reads {
            let metadata = read.aggregation.clone().unwrap_or_default();
            commits.insert(partition.clone(), Committed { position: read.range.until, metadata });
        }
        commits
    }
}

/// The greatest watermark that any worker has sent on for the stage.
pub fn sent_watermark(commits: &Commits) -> Option<i64> {
    commits.values().filter_map(|committed| committed.metadata.sent_watermark).max()
}

impl LedgerWatcher {
    pub async fn run(mut self) {
        loop {
            self.clock.sleep(POLL).await;
            let own = self.status.tracker().positions();
            let Some(topics) = self.topics.metadata().topics else { continue };
            if own.is_empty() || self.topics.partitions().iter().all(|partition| own.contains_key(partition)) {
                continue;
            }
            self.sink.expect_topics(&topics);
            // The stage reads the same ledger now and then, and reports why it cannot.
            let Ok(mut entries) = self.sink.read().await else { continue };
            entries.retain(|partition, _| !own.contains_key(partition));
            let others =
                Commits::from_iter(entries.iter().map(|(partition, entry)| (partition.clone(), Committed::of(entry))));
            if *self.others.borrow() != others {
                self.others.send_replace(others);
            }
        }
    }
}
