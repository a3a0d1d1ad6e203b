//! The only way from a stage to its sink. It checks each change before it is sent, and tells the tracker of each reply.

use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_connector::sink::{Rejection, Sink, SinkBatch};
use lockstep_protocol::{
    BrokenInvariant, Change, Commit, Entries, Entry, Partition, Problem, ProblemKind, RangeRead, Topics,
};
use prometheus::IntCounterVec;

use crate::clock::Clock;
use crate::metrics;
use crate::stage::event_log::EventLog;
use crate::status::StageStatus;

/// Why a change to the ledger got no reply.
#[derive(Debug, thiserror::Error)]
pub enum CommitError {
    #[error(transparent)]
    Sink(#[from] lockstep_connector::Error),
    /// The change was not sent.
    #[error(
        "Lockstep has a fault; please report it: {0}. Nothing was written, and this output is stopped until its \
         worker is restarted"
    )]
    BrokenInvariant(BrokenInvariant),
}

impl From<CommitError> for Problem {
    fn from(error: CommitError) -> Self {
        match error {
            CommitError::Sink(error) => error.into(),
            CommitError::BrokenInvariant(_) => Self::new(ProblemKind::Stopped, error.to_string()),
        }
    }
}

pub struct Committer {
    sink: Box<dyn Sink>,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    /// Absent in a dry run.
    events: Option<EventLog>,
    /// Once this is set, no change is sent any more.
    broken_invariant: Option<BrokenInvariant>,
}

impl Committer {
    pub fn new(sink: Box<dyn Sink>, status: Arc<StageStatus>, clock: Arc<dyn Clock>) -> Self {
        Self { sink, events: Some(EventLog::new(status.clone())), status, clock, broken_invariant: None }
    }

    /// Keeps the claims of a dry run, which are never stored, out of the log.
    pub fn disable_event_log(&mut self) {
        self.events = None;
    }

    pub fn has_broken_invariant(&self) -> bool {
        self.broken_invariant.is_some()
    }

    /// Tells the sink and the tracker which topics the stage reads.
    pub fn observe_topics(&mut self, topics: &Topics) {
        self.sink.expect_topics(topics);
        self.status.tracker().observe_topics(topics);
    }

    /// Reads the whole ledger into the tracker.
    pub async fn read_ledger(&mut self) -> lockstep_connector::Result<()> {
        let entries = self.sink.read().await?;
        self.show_warnings();
        if let Some(events) = &mut self.events {
            events.after_read(&entries);
        }
        self.status.tracker().observe_ledger(self.clock.uptime(), entries);
        Ok(())
    }

    /// Commits a batch's rows together with its ranges. Gives the partitions that the ledger took. The others have been
    /// moved or claimed by another worker, and the tracker follows the ledger there.
    pub async fn commit(
        &mut self,
        reads: &BTreeMap<Partition, RangeRead>,
        rows: &SinkBatch,
    ) -> Result<Vec<Partition>, CommitError> {
        let change = self.status.tracker().close_batch(reads.clone());
        let Some(change) = change else { return Ok(Vec::new()) };
        let started = self.clock.now();
        let stored = self.apply(&change, Some(rows)).await;
        let took = self.clock.now() - started;
        metrics::COMMIT_SECONDS.with_label_values(&self.status.labels()).observe(took.as_secs_f64());
        stored
    }

    /// Sends a change to the ledger. For a commit, it gives the partitions that the ledger took.
    pub async fn apply(&mut self, change: &Change, rows: Option<&SinkBatch>) -> Result<Vec<Partition>, CommitError> {
        self.check(change)?;
        if let (Some(events), Change::Claim(claim)) = (&mut self.events, change) {
            events.before_claim(claim);
        }
        let reply = self.sink.apply(change, rows).await;
        self.show_warnings();
        let reply = reply?;

        if let Some(events) = &mut self.events {
            events.after_reply(change, &reply);
        }
        let mut stored = Vec::new();
        match change {
            Change::Claim(_) => self.status.note_claim(),
            Change::Commit(commit) => stored = self.count_stored(commit, &reply),
            _ => {}
        }
        self.status.tracker().applied(change, reply);
        Ok(stored)
    }

    fn check(&mut self, change: &Change) -> Result<(), CommitError> {
        if self.broken_invariant.is_none() {
            self.broken_invariant = self.status.tracker().check(change).err();
        }
        match &self.broken_invariant {
            Some(broken) => Err(CommitError::BrokenInvariant(broken.clone())),
            None => Ok(()),
        }
    }

    /// As [`Sink::rehearse`].
    pub async fn rehearse(&mut self, rows: &SinkBatch) -> lockstep_connector::Result<Vec<Rejection>> {
        self.sink.rehearse(rows).await
    }

    /// As [`Sink::try_rights`].
    pub async fn try_rights(&mut self) -> lockstep_connector::Result<()> {
        self.sink.try_rights().await
    }

    /// As [`Sink::other_outputs`].
    pub async fn other_outputs(&mut self) -> lockstep_connector::Result<Vec<String>> {
        self.sink.other_outputs().await
    }

    fn show_warnings(&self) {
        self.status.set_warnings("the sink", self.sink.warnings());
    }

    /// Adds what the ledger took of a commit to the metrics, and gives those partitions.
    fn count_stored(&self, commit: &Commit, reply: &Entries) -> Vec<Partition> {
        let tracker = self.status.tracker();
        let mut stored = Vec::new();
        for (partition, after) in reply {
            if !commit.made(partition, after) {
                continue;
            }
            stored.push(partition.clone());
            if let Some(before) = tracker.entry(partition) {
                self.count(before, after);
            }
        }
        stored
    }

    fn count(&self, before: &Entry, after: &Entry) {
        let add = |counter: &IntCounterVec, count: fn(&Entry) -> u64| {
            counter.with_label_values(&self.status.labels()).inc_by(count(after).saturating_sub(count(before)));
        };
        // A warning for each doubling of the total keeps a steady trickle out of the log.
        let late = after.late_records().saturating_sub(before.late_records());
        if late > 0 && before.late_records().checked_ilog2() != after.late_records().checked_ilog2() {
            tracing::warn!(
                "output {}: records came too late for their window: {late} in this batch",
                self.status.output
            );
        }
        if self.status.is_first() {
            add(&metrics::RECORDS, |entry| entry.records);
        }
        add(&metrics::BAD_RECORDS, Entry::bad_records_and_rows);
        add(&metrics::LATE_RECORDS, Entry::late_records);
        add(&metrics::LOST_RECORDS, |entry| entry.lost_records);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use async_trait::async_trait;
    use futures::executor::block_on;
    use lockstep_protocol::{Invariant, PartitionCommit, Start, TopicIdentity};

    use super::*;
    use crate::clock::SystemClock;

    struct CountingSink(Arc<AtomicUsize>);

    #[async_trait]
    impl Sink for CountingSink {
        async fn read(&mut self) -> lockstep_connector::Result<Entries> {
            Ok(Entries::new())
        }

        async fn apply(&mut self, _: &Change, _: Option<&SinkBatch>) -> lockstep_connector::Result<Entries> {
            self.0.fetch_add(1, Ordering::Relaxed);
            Ok(Entries::new())
        }

        async fn rehearse(&mut self, _: &SinkBatch) -> lockstep_connector::Result<Vec<Rejection>> {
            Ok(Vec::new())
        }

        async fn other_outputs(&mut self) -> lockstep_connector::Result<Vec<String>> {
            Ok(Vec::new())
        }

        fn how_to_clear(&self) -> String {
            String::new()
        }
    }

    #[test]
    fn a_change_that_breaks_an_invariant_is_not_sent_and_neither_is_any_after_it() {
        let sent = Arc::new(AtomicUsize::new(0));
        let sink = Box::new(CountingSink(sent.clone()));
        let mut committer = Committer::new(sink, StageStatus::new("out", "first"), Arc::new(SystemClock));
        let partition = Partition::new("a", 0);
        let start =
            Change::Start(Start { source: TopicIdentity::default(), positions: [(partition.clone(), 0)].into() });
        let unclaimed = Change::Commit(Commit { partitions: [(partition, PartitionCommit::default())].into() });

        block_on(committer.apply(&start, None)).unwrap();
        for change in [unclaimed, start] {
            let error = block_on(committer.apply(&change, None)).unwrap_err();
            assert!(
                matches!(&error, CommitError::BrokenInvariant(broken) if broken.invariant == Invariant::CommitHasClaim)
            );
            assert_eq!(Problem::from(error).kind, ProblemKind::Stopped);
        }
        assert_eq!(sent.load(Ordering::Relaxed), 1);
        assert!(committer.has_broken_invariant());
    }
}
