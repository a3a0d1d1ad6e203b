//! The order of a write and its commit, which is all that tells the weaker deliveries apart.
//!
//! - `AtLeastOnce` and `Idempotent` check the entries, write, and then commit. A crash in between repeats the batch,
//!   and so does a worker that was frozen after its check.
//! - `AtMostOnce` commits, and then writes what it knows that it committed itself. A crash in between loses the batch.
//!   So does a lost reply, which cannot be told from another worker's commit of the same range.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch, SinkContext};
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::{Delivery, KafkaSource};
use lockstep_protocol::{Change, Commit, Entries, Partition, PartitionCommit, Topics};

use super::Writer;
use super::ledger::{ShardKeys, ShardedLedger};
use super::store::ShardStore;
use crate::origin::RowOrigin;

static LOST_BATCHES: AtomicU64 = AtomicU64::new(0);

/// Of how many batches `AtMostOnce` has lost rows in this process, or may have. The log names each one's offsets.
pub fn lost_batches() -> u64 {
    LOST_BATCHES.load(Ordering::Relaxed)
}

pub(super) struct ExternalLedgerSink<S> {
    ledger: ShardedLedger<S>,
    writer: Box<dyn Writer>,
    dead_letters: Option<Box<dyn Writer>>,
    source: KafkaSource,
    schema: SchemaRef,
    commits_first: bool,
    /// Whether a range is stored before it is sent, so that a replay cuts the same requests from it.
    stores_range_first: bool,
}

impl<S: ShardStore> ExternalLedgerSink<S> {
    pub(super) fn new(
        context: &SinkContext,
        store: S,
        writer: Box<dyn Writer>,
        dead_letters: Option<Box<dyn Writer>>,
    ) -> Self {
        Self {
            ledger: ShardedLedger::new(context, store),
            writer,
            dead_letters,
            source: context.source.clone(),
            schema: context.schema.clone(),
            commits_first: context.output.delivery_in_force() == Delivery::AtMostOnce,
            stores_range_first: context.output.sink.capabilities().idempotency_keys,
        }
    }

    async fn keys(&mut self) -> Result<ShardKeys> {
        Ok(ShardKeys::of(&self.writer.target().await?))
    }

    async fn write_then_commit(&mut self, keys: &ShardKeys, commit: &Commit, batch: &SinkBatch) -> Result<Entries> {
        let change = Change::Commit(commit.clone());
        let entries = if self.stores_range_first && batch.rows.num_rows() > 0 {
            self.ledger.apply(keys, &Change::Intend(commit.clone())).await?.entries
        } else {
            self.ledger.entries_for(keys, &change).await?
        };
        if change.decide(&entries).is_none() {
            return Ok(entries);
        }
        self.writer.write(batch).await?;
        self.write_dead_letters(batch).await?;
        Ok(self.ledger.apply(keys, &change).await?.entries)
    }

    async fn commit_then_write(&mut self, keys: &ShardKeys, commit: &Commit, batch: &SinkBatch) -> Result<Entries> {
        let change = Change::Commit(commit.clone());
        let entries = self.ledger.entries_for(keys, &change).await?;
        if change.decide(&entries).is_none() {
            return Ok(entries);
        }
        // This is the last moment at which a bad row or an outage costs nothing.
        if let Some(rejection) = self.writer.rehearse(batch).await?.into_iter().next() {
            return Err(Error::Rejected(rejection.reason));
        }
        self.write_dead_letters(batch).await?;
        let applied = self.ledger.apply(keys, &change).await.map_err(|error| {
            report_loss(&format!("{}, if the commit was stored all the same", ranges(commit, |_| true)), &error)
        })?;
        let is_stored = |partition: &Partition| applied.stored.contains(partition);
        if commit.partitions.keys().all(is_stored) {
            self.write_committed(batch, &ranges(commit, is_stored)).await?;
        } else {
            let unsent = ranges(commit, |partition| !is_stored(partition));
            tracing::warn!("AtMostOnce does not send {unsent}, which another worker may have committed");
            self.write_committed(&only_partitions(batch, &applied.stored)?, &ranges(commit, is_stored)).await?;
        }
        Ok(applied.entries)
    }

    /// Writes rows whose position has moved, so that no failure may pass for one that the caller can mend.
    async fn write_committed(&mut self, batch: &SinkBatch, ranges: &str) -> Result<()> {
        if batch.rows.num_rows() == 0 && batch.dead_letters.is_empty() {
            return Ok(());
        }
        let lost_batch = |cause| report_loss(&format!("whatever had not arrived of {ranges}"), &cause);
        match self.writer.write(batch).await {
            Err(refusal @ Error::Rejected(_)) => {
                let refused = self.write_the_rest(batch).await.map_err(lost_batch)?;
                let origins = RowOrigin::of_rows(batch).unwrap_or_default();
                let offsets: Vec<_> = (refused.iter().filter_map(|&row| origins.get(row)))
                    .map(|origin| format!("{} offset {}", origin.partition(), origin.offset))
                    .collect();
                let offsets = if offsets.is_empty() { ranges.to_owned() } else { offsets.join(", ") };
                Err(report_loss(&format!("the refused rows ({}) of {offsets}", refused.len()), &refusal))
            }
            written => written.map_err(lost_batch),
        }
    }

    /// Saves the neighbours of rows that only the real write refused, and returns the refused ones.
    async fn write_the_rest(&mut self, batch: &SinkBatch) -> Result<BTreeSet<usize>> {
        let refused: BTreeSet<_> = self.writer.rehearse(batch).await?.iter().map(|rejection| rejection.row).collect();
        if !self.writer.sends_past_refusals() {
            self.writer.write(&only_rows(batch, |row| !refused.contains(&row))?).await?;
        }
        Ok(refused)
    }

    async fn write_dead_letters(&mut self, batch: &SinkBatch) -> Result<()> {
        match &mut self.dead_letters {
            Some(writer) if !batch.dead_letters.is_empty() => writer.write(batch).await,
            _ => Ok(()),
        }
    }

    async fn create_target(&mut self) -> Result<()> {
        let nothing = SinkBatch {
            rows: RecordBatch::new_empty(self.schema.clone()),
            records: RecordBatch::new_empty(Arc::new(Schema::empty())),
            origins: Some(Vec::new()),
            dead_letters: Vec::new(),
        };
        self.writer.write(&nothing).await
    }
}

/// The offsets that a commit passes in the chosen partitions.
fn ranges(commit: &Commit, chosen: impl Fn(&Partition) -> bool) -> String {
    let ranges: Vec<_> = (commit.partitions.iter())
        .filter(|(partition, advance)| chosen(partition) && advance.range.from < advance.range.until)
        .map(|(partition, PartitionCommit { range, .. })| {
            format!("{partition} offsets {} to {}", range.from, range.until - 1)
        })
        .collect();
    ranges.join(", ")
}

/// Reports a loss. The status cuts a long message short and forgets it with the outage, so the log gets it too.
fn report_loss(what: &str, cause: &Error) -> Error {
    tracing::error!("AtMostOnce has lost {what}");
    LOST_BATCHES.fetch_add(1, Ordering::Relaxed);
    Error::Outage(format!("{cause}; AtMostOnce has lost {what}"))
}

fn only_partitions(batch: &SinkBatch, partitions: &BTreeSet<Partition>) -> Result<SinkBatch> {
    let origins = RowOrigin::of_rows(batch)?;
    let mut part = only_rows(batch, |row| partitions.contains(&origins[row].partition()))?;
    part.dead_letters.retain(|letter| partitions.contains(&letter.partition));
    Ok(part)
}

fn only_rows(batch: &SinkBatch, keeps: impl Fn(usize) -> bool) -> Result<SinkBatch> {
    let mask: BooleanArray = (0..batch.rows.num_rows()).map(|row| Some(keeps(row))).collect();
    let kept = |origins: &Vec<u32>| (0..).zip(origins).filter(|(row, _)| keeps(*row)).map(|(_, at)| *at).collect();
    Ok(SinkBatch {
        rows: filter_record_batch(&batch.rows, &mask).map_err(|error| Error::Invalid(error.to_string()))?,
        origins: batch.origins.as_ref().map(kept),
        ..batch.clone()
    })
}

#[async_trait]
impl<S: ShardStore> Sink for ExternalLedgerSink<S> {
    fn expect_topics(&mut self, topics: &Topics) {
        for (name, topic) in topics {
            // Under `assign`, there are no shards past that of the last assigned partition.
            let last = self.source.partitions_of(name, topic.partitions).pop().unwrap_or(0);
            self.ledger.expect(&Partition::new(name, last));
        }
    }

    async fn read(&mut self) -> Result<Entries> {
        let keys = self.keys().await?;
        self.ledger.read(&keys, false).await
    }

    async fn read_if_allowed(&mut self) -> Result<Entries> {
        let keys = self.keys().await?;
        self.ledger.read(&keys, true).await
    }

    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries> {
        let keys = self.keys().await?;
        if let Change::Claim(claim) = change {
            for partition in claim.partitions.keys() {
                self.ledger.expect(partition);
            }
        }
        match (change, batch) {
            (Change::Commit(commit), Some(batch)) if self.commits_first => {
                self.commit_then_write(&keys, commit, batch).await
            }
            (Change::Commit(commit), Some(batch)) => self.write_then_commit(&keys, commit, batch).await,
            _ => {
                let applied = self.ledger.apply(&keys, change).await?;
                if matches!(change, Change::Claim(_)) && !applied.stored.is_empty() {
                    self.create_target().await?;
                }
                Ok(applied.entries)
            }
        }
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.writer.rehearse(batch).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        for writer in std::iter::once(&mut self.writer).chain(&mut self.dead_letters) {
            writer.try_rights().await?;
        }
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        std::iter::once(&self.writer).chain(&self.dead_letters).flat_map(|writer| writer.warnings()).collect()
    }

    /// A shard is named by its output and cannot be listed, so the other outputs cannot be found.
    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn how_to_clear(&self) -> String {
        self.ledger.how_to_clear()
    }
}
