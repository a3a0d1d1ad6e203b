//! The `ExactlyOnce` sink: a batch's rows, dead letters and entries in one transaction, however many partitions it has.
//!
//! A frozen worker cannot duplicate a row, because its successor fences its transactional id before it reads the
//! position. The broker then refuses the frozen worker's commit, and `read_committed` consumers never see its rows.
//!
//! Kafka has no compare-and-set, but anyone can fence a transactional id: that settles its open transaction, and its
//! producer never commits again. Each writer has an id of its own, and may write a partition only after these steps:
//!
//! 1. It takes its id with a new producer, unless it has one.
//! 2. It posts a notice in the progress topic, outside any transaction, that names the id and the partition.
//! 3. It reads the topic to its end, and fences every other writer that has a notice for the partition.
//! 4. It repeats that until a read shows none that it has not fenced. That read gives the entry.
//!
//! Of two writers of a partition, the one that posted later sees the other's notice, and fences it before the read that
//! counts. So a commit succeeds only if nobody has written its entries since they were read. A notice is removed only
//! in the transaction of a writer that read it and then took its id. After any failure the writer drops its producer,
//! and starts again from the first step.
//!
//! - **A worker dies in a transaction.** The transaction hides the topic's end from readers, but not the worker's
//!   notice, which came before it. The successor's fence aborts it or waits out its commit, so the next read is final.
//! - **A worker dies or freezes between the steps.** It has no transaction open, so it holds nobody up. Whoever takes
//!   the partition next either sees its notice and fences it, or has posted one that it will see when it wakes.
//! - **The reply to a commit is lost.** Step 1 settles the transaction. The read shows whether the position moved, and
//!   if it did, [`Change::decide`] refuses the second attempt.
//! - **A request to commit is held up, and librdkafka's retry gets through.** The first would commit half of the next
//!   transaction. So that producer is dropped too, and step 1 fences the request before another transaction begins.
//! - **A worker wakes after its successor claimed.** Its commit fails, since it is fenced. It reads before step 1,
//!   finds the higher epoch, and leaves the successor alone. If it slips through, the successor loses one attempt.
//! - **One partition moves, and its old worker keeps the others.** The fence costs the old worker one attempt. It takes
//!   the others again, and commits their part of the batch. A fresh notice with a higher epoch makes it wait for that
//!   claim rather than fence back. The wait only saves attempts: no guarantee rests on it.
//! - **Two workers have one epoch, or start one topic.** They fence each other in turns, or both at once, and each
//!   commit follows from a fresh read.
//!
//! A change may be stored for some of its partitions and refused for others: the entries that come back say which.
//! Rows without origins cannot be parted, so their commit is stored whole or not at all.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch};
use lockstep_connector::{Error, Result};
use lockstep_kafka::cluster::blocking;
use lockstep_protocol::{Backoff, Change, Entries};
use tokio::sync::Mutex;

use super::ledger_writer::{AttemptError, LedgerWriter};
use super::pending::PendingCommit;
use super::progress::ProgressTopic;
use super::targets::TargetTopics;
use super::warnings::LedgerWarnings;

/// How long a read that decides nothing waits for another worker's open transaction.
const PLAIN_READ_WAIT: Duration = Duration::from_secs(3);
/// A change is tried until it has failed this often, or is older than this.
const ATTEMPTS: u32 = 6;
const RETRY_WINDOW: Duration = Duration::from_secs(30);
/// The upper bounds of the random pauses between attempts. Only a failure raises the bound.
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_millis(1600));

pub(super) struct TransactionalSink {
    targets: Arc<TargetTopics>,
    progress: Arc<ProgressTopic>,
    /// Work that blocks goes on when its caller is dropped. It keeps the lock, so the next call finds nothing in doubt.
    writer: Arc<Mutex<LedgerWriter>>,
    warnings: LedgerWarnings,
}

impl TransactionalSink {
    pub fn new(targets: Arc<TargetTopics>, progress: ProgressTopic) -> Self {
        let progress = Arc::new(progress);
        let writer = Arc::new(Mutex::new(LedgerWriter::new(targets.clone(), progress.clone())));
        Self { writer, targets, progress, warnings: LedgerWarnings::default() }
    }

    /// As [`lockstep_connector::stage_ledgers::StageLedgers::remove`].
    pub async fn remove(&mut self, released: &Entries) -> Result<()> {
        // Releasing them again takes their partitions, wherever they still stand as given.
        if let Some(epoch) = released.values().map(|entry| entry.epoch).max() {
            self.apply(&Change::Release(epoch, released.clone()), None).await?;
        }
        let partitions = Vec::from_iter(released.keys().cloned());
        self.with_writer(move |writer| writer.remove_released(&partitions)).await
    }

    async fn with_writer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut LedgerWriter) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut writer = self.writer.clone().lock_owned().await;
        blocking(move || work(&mut writer)).await
    }
}

#[async_trait]
impl Sink for TransactionalSink {
    async fn read(&mut self) -> Result<Entries> {
        let snapshot = self.with_writer(|writer| writer.snapshot(PLAIN_READ_WAIT)).await?;
        self.warnings.refresh(&self.targets, &self.progress, &snapshot).await;
        Ok(snapshot.entries)
    }

    async fn read_if_allowed(&mut self) -> Result<Entries> {
        let targets = self.targets.clone();
        let progress = self.progress.clone();
        if blocking(move || progress.is_hidden(&targets.admin)).await? { Ok(Entries::new()) } else { self.read().await }
    }

    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries> {
        let mut pending = PendingCommit::new(change, batch)?;
        let began = Instant::now();
        let mut failures = 0;
        let mut backoff = RETRY_BACKOFF;
        let mut max_pause = backoff.next_delay();
        loop {
            let outcome;
            (outcome, pending) = self.with_writer(move |writer| Ok((writer.attempt(&mut pending), pending))).await?;
            let error = match outcome {
                Ok(()) if pending.is_done() => return Ok(pending.into_results()),
                Ok(()) => Error::Outage("another worker keeps asking for this output's partitions".to_owned()),
                Err(AttemptError::Fatal(error)) => return Err(error),
                Err(AttemptError::Retriable(error)) => {
                    failures += 1;
                    max_pause = backoff.next_delay();
                    error
                }
            };
            if failures == ATTEMPTS || began.elapsed() > RETRY_WINDOW {
                return Err(error);
            }
            tracing::debug!(cause = %error, "a Kafka transaction is tried again");
            // Two workers with one epoch would otherwise fence each other in step.
            tokio::time::sleep(max_pause.mul_f64(rand::random())).await;
        }
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        let targets = self.targets.clone();
        let batch = batch.clone();
        blocking(move || targets.rehearse(&batch)).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        self.with_writer(LedgerWriter::try_rights).await
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.messages()
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        self.with_writer(|writer| Ok(writer.snapshot(PLAIN_READ_WAIT)?.other_outputs.into_iter().collect())).await
    }

    fn how_to_clear(&self) -> String {
        format!(
            "delete the topic {}, which has the positions of all of this pipeline's outputs to {}",
            self.progress.topic(),
            self.targets.name()
        )
    }
}
