//! What a stage tells its tracker about a batch: the ranges that it read, a bad record, or a gap in the log.

use std::collections::BTreeMap;
use std::time::Duration;

use super::state::PartitionStop;
use super::{LEDGER_REFRESH, Tracker};
use crate::{Change, Commit, CommitMetadata, LogBounds, OffsetRange, Partition, PartitionCommit};

/// What a batch read of one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeRead {
    pub range: OffsetRange,
    /// How many records the range held.
    pub records: u64,
    /// The offsets of those that were skipped or sent to the dead letters.
    pub bad: Vec<i64>,
    /// What a stage of a query with state stores beside its position.
    pub aggregation: Option<CommitMetadata>,
}

impl Tracker {
    /// Ends a batch. For a writer it gives the commit to apply together with the rows. A shadow commits nothing.
    pub fn close_batch(&mut self, reads: BTreeMap<Partition, RangeRead>) -> Option<Change> {
        let revision = self.settings.revision;
        let mut partitions = BTreeMap::new();
        for (partition, read) in reads {
            // The batch's rows cannot be parted by partition here, so one that must not be written drops them all.
            if self.is_recreated(&partition) {
                return None;
            }
            let state = self.states.get_mut(&partition)?;
            match state.claimed_epoch() {
                Some(epoch) => {
                    let RangeRead { range, records, bad, aggregation } = read;
                    partitions.insert(
                        partition,
                        PartitionCommit { epoch, revision, range, records, bad, lost: false, aggregation },
                    );
                }
                None => state.record_shadow_read(&read, self.ledger.as_ref().and_then(|ledger| ledger.get(&partition))),
            }
        }
        if partitions.is_empty() { None } else { Some(Change::Commit(Commit { partitions })) }
    }

    /// Stops a partition at a bad record. A writer tries the record again now and then, since the sink may be mended.
    pub fn stop(&mut self, now: Duration, partition: &Partition, offset: i64, reason: &str) {
        let message = format!(
            "{partition} is stopped at offset {offset}, because the record cannot be processed: {reason}. Nothing is \
             lost. Edit the query or the target, seek past it, or set badRecords.policy to Skip or DeadLetter"
        );
        self.stop_with(now, partition, offset, message);
    }

    /// As [`Tracker::stop`], for a result. The user knows it as `subject`, and not by its offset.
    pub fn stop_at_result(&mut self, now: Duration, partition: &Partition, offset: i64, subject: &str, reason: &str) {
        let message = format!(
            "writing is stopped at {subject}, because it cannot be processed: {reason}. Nothing is lost. Edit the query \
             or the target, or set badRecords.policy to Skip or DeadLetter"
        );
        self.stop_with(now, partition, offset, message);
    }

    fn stop_with(&mut self, now: Duration, partition: &Partition, offset: i64, message: String) {
        let Some(state) = self.states.get_mut(partition) else { return };
        let retry_at = if state.is_writer() { Some(now + LEDGER_REFRESH) } else { None };
        state.stop = Some(PartitionStop { offset, message, retry_at });
    }

    /// Takes note that the log no longer has a partition's position, given bounds that were looked up since. Under
    /// `failOnDataLoss: false` it gives the commit that records the gap.
    pub fn out_of_range(&mut self, partition: &Partition, bounds: LogBounds) -> Option<Change> {
        if self.is_recreated(partition) {
            return None;
        }
        let end = self.end_of(partition);
        let state = self.states.get_mut(partition)?;
        let from = state.position;
        let (until, loss) = if from < bounds.start {
            let until = end.map_or(bounds.start, |end| end.clamp(from, bounds.start));
            (until, format!("offsets {from} to {} were removed from the log before they were read", until - 1))
        } else if from > bounds.high_watermark {
            (bounds.end, format!("the log ends at offset {}, so it was cut short or never got that far", bounds.end))
        } else {
            return None;
        };
        let Some(epoch) = state.claimed_epoch() else {
            state.skip_to(until);
            return None;
        };
        if self.settings.fail_on_data_loss {
            let remedy = if self.settings.reads_partials {
                format!("To start afresh, {}", self.settings.how_to_clear)
            } else {
                format!("To go on at {until} and record the gap, set failOnDataLoss: false")
            };
            let message = format!("{partition} is stopped at offset {from}: {loss}. {remedy}");
            state.stop = Some(PartitionStop { offset: from, message, retry_at: None });
            return None;
        }
        let gap = PartitionCommit {
            epoch,
            revision: self.settings.revision,
            range: OffsetRange { from, until },
            lost: true,
            ..PartitionCommit::default()
        };
        Some(Change::Commit(Commit { partitions: [(partition.clone(), gap)].into() }))
    }
}
