//! A producer whose every wait is bounded, and ends early when the cluster is gone. After any failure it is dropped.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use lockstep_connector::Result;
use lockstep_protocol::Partition;

use crate::cluster::Cluster;
use crate::native::{Client, ClientKind, ClientResult, ErrorCode, IsolationLevel, OffsetSpec, ProducerRecord};

/// How long a transaction may stay open, and a record unsent, unless the user says otherwise.
const DEFAULT_TIMEOUT_MS: usize = 60_000;
const DEFAULT_BATCH_BYTES: usize = 1_000_000;
/// How often a wait looks whether the client has broken. librdkafka resumes a call that timed out.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// How many records are handed to librdkafka in one call.
const RECORDS_AT_ONCE: usize = 512;

/// Whether librdkafka's own retries can duplicate a record, and whether the producer has transactions.
#[derive(Clone, Copy)]
pub enum ProducerMode<'a> {
    /// A retry may duplicate a record. Such a producer sends at once, where the others first wait for a producer id.
    NonIdempotent,
    Idempotent,
    /// As `Idempotent`, under this transactional id.
    Transactional(&'a str),
}

pub struct Producer {
    client: Client,
    timeout: Duration,
    batch_bytes: usize,
    /// The topics whose leaders it has asked for.
    topics: BTreeSet<String>,
    /// How many requests to end a transaction it had sent when the last one began.
    end_txn_requests_at_begin: u64,
}

impl Producer {
    pub fn new(cluster: &Cluster, mode: ProducerMode, max_batch_bytes: usize) -> Result<Self> {
        let timeout_ms = cluster.numeric_property("transaction.timeout.ms")?.unwrap_or(DEFAULT_TIMEOUT_MS);
        let batch_bytes =
            cluster.numeric_property("batch.size")?.unwrap_or(DEFAULT_BATCH_BYTES).min(max_batch_bytes).max(1);
        let defaults = [
            // Java's partitioner, so that a key goes where a Java producer would send it.
            ("partitioner", "murmur2_random".to_owned()),
            ("compression.type", "lz4".to_owned()),
            ("queue.buffering.max.kbytes", "32768".to_owned()),
            ("retry.backoff.ms", "20".to_owned()),
        ];
        let mut fixed = vec![("batch.size", batch_bytes.to_string()), ("message.timeout.ms", timeout_ms.to_string())];
        if let ProducerMode::NonIdempotent = mode {
            fixed.push(("enable.idempotence", "false".to_owned()));
        }
        if let ProducerMode::Transactional(id) = mode {
            // librdkafka wants a request to time out before its transaction does.
            let socket_ms = cluster.numeric_property("socket.timeout.ms")?.unwrap_or(usize::MAX).min(timeout_ms / 2);
            fixed.extend([("transactional.id", id.to_owned()), ("socket.timeout.ms", socket_ms.to_string())]);
        }
        let client = cluster.connect(ClientKind::Producer, &defaults, &fixed)?;
        let timeout = Duration::from_millis(timeout_ms as u64);
        Ok(Self { client, timeout, batch_bytes, topics: BTreeSet::new(), end_txn_requests_at_begin: 0 })
    }

    /// Whether it still works, and its batches fit topics with this limit.
    pub fn is_reusable(&self, max_batch_bytes: usize) -> bool {
        self.batch_bytes <= max_batch_bytes && self.client.check().is_ok() && !self.repeated_a_commit()
    }

    /// Whether librdkafka retried an `EndTxn` request, so that the first may still be on its way. All of a producer's
    /// transactions share one epoch, so the broker would take it for the end of the next one, however little of that
    /// had been written.
    fn repeated_a_commit(&self) -> bool {
        self.client.end_txn_requests() > self.end_txn_requests_at_begin + 1
    }

    /// Connects and asks for a topic's leaders, for which librdkafka on its own would wait up to a second.
    fn fetch_metadata(&mut self, topic: &str) -> ClientResult<()> {
        if !self.topics.contains(topic) {
            self.client.refresh(topic, REQUEST_TIMEOUT)?;
            self.topics.insert(topic.to_owned());
        }
        Ok(())
    }

    /// Queues records in order, up to the first that cannot be made.
    pub fn send<'a>(
        &mut self,
        mut messages: impl Iterator<Item = ClientResult<ProducerRecord<'a>>>,
    ) -> ClientResult<()> {
        let mut chunk = Vec::new();
        loop {
            chunk.clear();
            for message in messages.by_ref().take(RECORDS_AT_ONCE) {
                chunk.push(message?);
            }
            if chunk.is_empty() {
                return Ok(());
            }
            for same in chunk.chunk_by(|one, next| one.topic == next.topic) {
                self.fetch_metadata(same[0].topic)?;
                self.client.send(same, self.timeout)?;
            }
        }
    }

    pub fn flush(&self) -> ClientResult<()> {
        self.retry_on_timeout(Client::flush)
    }

    /// Takes the transactional id. `progress` is the partition that every transaction will write.
    pub fn fence(&mut self, progress: &Partition) -> ClientResult<()> {
        // librdkafka waits half a second if no broker is connected when it looks for the coordinator, and the first
        // connection closes as soon as it has named the others. A question to a leader opens one that stays.
        self.fetch_metadata(&progress.topic)?;
        self.client.offsets([(progress, OffsetSpec::End)], IsolationLevel::Uncommitted)?;
        self.retry_on_timeout(Client::init_transactions)
    }

    pub fn begin(&mut self) -> ClientResult<()> {
        self.end_txn_requests_at_begin = self.client.end_txn_requests();
        self.client.begin()
    }

    pub fn commit(&self) -> ClientResult<()> {
        self.flush()?;
        self.retry_on_timeout(Client::commit)
    }

    /// Spares the topics' readers the wait for the transaction's timeout. Nothing rests on whether it works.
    pub fn try_abort(self) {
        if self.client.check().is_ok() {
            _ = self.client.abort(POLL_INTERVAL * 3);
        }
    }

    fn retry_on_timeout(&self, step: fn(&Client, Duration) -> ClientResult<()>) -> ClientResult<()> {
        let began = Instant::now();
        loop {
            match step(&self.client, POLL_INTERVAL) {
                Err(failure) if failure.code == ErrorCode::OperationTimedOut && began.elapsed() < self.timeout => {
                    self.client.check()?
                }
                outcome => return outcome,
            }
        }
    }
}
