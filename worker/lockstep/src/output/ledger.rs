use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_connector::Error;
use lockstep_connector::sink::{Sink, SinkBatch};
use lockstep_protocol::{Change, Entry, Partition, RangeRead};
use prometheus::IntCounterVec;

use super::StageStatus;
use crate::metrics;

/// A sink together with the tracker that has to hear each of its replies.
pub struct Committer {
    pub sink: Box<dyn Sink>,
    pub status: Arc<StageStatus>,
}

impl Committer {
    pub async fn apply(&mut self, change: &Change, payload: Option<&SinkBatch>) -> Result<(), Error> {
        let reply = self.sink.apply(change, payload).await;
        self.show_notices();
        let reply = reply?;
        if matches!(change, Change::Claim(_)) {
            self.status.note_claim();
        }
        let mut tracker = self.status.tracker();
        if let Change::Commit(commit) = change {
            for (partition, after) in reply.iter().filter(|(partition, entry)| commit.made(partition, entry)) {
                tracker.entry(partition).into_iter().for_each(|before| self.count(before, after));
            }
        }
        tracker.applied(change, reply);
        Ok(())
    }

    /// Copies the sink's warnings to the stage's status.
    pub fn show_notices(&self) {
        self.status.set_notices("the sink", self.sink.notices());
    }

    /// Commits a batch. Gives the partitions that the ledger took; the others are read from wherever it says.
    pub async fn commit(
        &mut self,
        readings: &BTreeMap<Partition, RangeRead>,
        payload: &SinkBatch,
    ) -> Result<Vec<Partition>, Error> {
        let change = self.status.tracker().close_batch(readings.clone());
        let Some(change @ Change::Commit(commit)) = &change else { return Ok(Vec::new()) };
        let timer = metrics::COMMIT_SECONDS.with_label_values(&[&self.status.name]).start_timer();
        self.apply(change, Some(payload)).await?;
        timer.observe_duration();
        let tracker = self.status.tracker();
        let is_stored =
            |partition: &&Partition| tracker.entry(partition).is_some_and(|entry| commit.made(partition, entry));
        Ok(readings.keys().filter(is_stored).cloned().collect())
    }

    fn count(&self, before: &Entry, after: &Entry) {
        let add = |counter: &IntCounterVec, of: fn(&Entry) -> u64| {
            counter.with_label_values(&[&self.status.name]).inc_by(of(after).saturating_sub(of(before)));
        };
        let late = after.late_records().saturating_sub(before.late_records());
        if late > 0 && before.late_records().checked_ilog2() != after.late_records().checked_ilog2() {
            tracing::warn!("output {}: records came too late for their window: {late} in this batch", self.status.name);
        }
        if self.status.is_first {
            add(&metrics::RECORDS, |entry| entry.records);
        }
        add(&metrics::BAD_RECORDS, |entry| entry.bad_records);
        add(&metrics::LATE_RECORDS, Entry::late_records);
        add(&metrics::LOST_RECORDS, |entry| entry.lost_records);
    }
}
