//! Keeps a queue at each cursor, and waits for records.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use lockstep_connector::source::{Fetched, ReadLimits, Reader};
use lockstep_connector::{Error, Result};
use lockstep_protocol::{Cursor, Partition};
use tokio_util::sync::CancellationToken;

use super::batch::{BatchBuilder, PartitionFetcher};
use super::columns::{ColumnSizes, RecordColumns};
use crate::cluster::{Cluster, blocking};
use crate::native::{Client, ClientError, ClientKind, PartitionQueue, Wakeup};

/// The bytes that a reader fetches ahead, over all of its partitions, and the least and the most for each.
const PREFETCH_BYTES: usize = 8 << 20;
const PARTITION_PREFETCH_BYTES: (usize, usize) = (512 << 10, 8 << 20);
/// librdkafka's own memory for each record, which it does not count toward its limit in bytes.
const RECORD_OVERHEAD_BYTES: usize = 256;
/// How often a read that waits looks whether its client has broken.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long a range that is replayed may yield no record, once the batch is due, before it is left for the next.
const REPLAY_TIMEOUT: Duration = Duration::from_secs(30);
const REFRESH_TIMEOUT: Duration = Duration::from_secs(15);

/// Reads committed records from whichever positions it is asked for. Calls share one client, and take turns.
pub(super) struct KafkaReader {
    state: Arc<Mutex<ReaderState>>,
    wakeup: Arc<Wakeup>,
}

struct ReaderState {
    cluster: Cluster,
    with_headers: bool,
    wakeup: Arc<Wakeup>,
    consumer: Option<Consumer>,
    turn: usize,
    last_sizes: ColumnSizes,
}

struct Consumer {
    fetchers: BTreeMap<Partition, PartitionFetcher>,
    client: Arc<Client>,
    prefetch_bytes: usize,
    /// The highest partition of each topic that the client has been asked for.
    highest: BTreeMap<String, i32>,
}

impl KafkaReader {
    pub(super) fn new(cluster: Cluster, with_headers: bool) -> Self {
        let wakeup = Arc::<Wakeup>::default();
        let state = ReaderState {
            cluster,
            with_headers,
            wakeup: wakeup.clone(),
            consumer: None,
            turn: 0,
            last_sizes: ColumnSizes::default(),
        };
        Self { state: Arc::new(Mutex::new(state)), wakeup }
    }
}

#[async_trait]
impl Reader for KafkaReader {
    async fn read(
        &self,
        cursors: &BTreeMap<Partition, Cursor>,
        limits: &ReadLimits,
        close: &CancellationToken,
    ) -> Result<Fetched> {
        let state = self.state.clone();
        let cursors = cursors.clone();
        let limits = *limits;
        let stop = close.child_token();
        let _stop_if_dropped = CancelOnDrop(stop.clone(), &self.wakeup);
        let read = blocking(move || state.lock().unwrap_or_else(PoisonError::into_inner).read(&cursors, limits, &stop));
        tokio::pin!(read);
        tokio::select! {
            fetched = &mut read => return fetched,
            () = close.cancelled() => self.wakeup.wake(),
        }
        read.await
    }
}

struct CancelOnDrop<'a>(CancellationToken, &'a Wakeup);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.cancel();
        self.1.wake();
    }
}

impl ReaderState {
    fn read(
        &mut self,
        cursors: &BTreeMap<Partition, Cursor>,
        limits: ReadLimits,
        stop: &CancellationToken,
    ) -> Result<Fetched> {
        // Only a read that succeeds puts the consumer back.
        let mut consumer = self.consumer_for(cursors.len())?;
        let failed = |(partition, failure): (Partition, ClientError)| {
            self.cluster.outage(&format!("read {partition}"), &failure)
        };
        consumer.seek_to(cursors, &self.wakeup).map_err(failed)?;
        let columns = RecordColumns::new(self.with_headers, self.last_sizes);
        let mut batch = BatchBuilder::new(cursors, &mut consumer.fetchers, &mut self.turn, limits, columns);
        let mut deadline = limits.deadline;
        let mut due = false;
        let mut last_record_at = Instant::now();
        loop {
            let moved = batch.round(due).map_err(failed)?;
            let now = Instant::now();
            if moved {
                last_record_at = now;
                if let Some(linger) = limits.linger {
                    deadline = deadline.min(now + linger);
                }
            }
            due |= batch.is_full() || now >= deadline;
            let replaying = batch.is_replaying() && now - last_record_at < REPLAY_TIMEOUT;
            if stop.is_cancelled() || (due && !replaying) || (batch.is_done() && !cursors.is_empty()) {
                break;
            }
            if !moved {
                if !cursors.is_empty() {
                    consumer.client.check().map_err(|failure| self.cluster.outage("read records", &failure))?;
                }
                self.wakeup.wait(if due { POLL_INTERVAL } else { POLL_INTERVAL.min(deadline - now) });
            }
        }
        self.last_sizes = batch.sizes();
        let (fetched, ended) =
            batch.finish().map_err(|error| Error::Outage(format!("a batch cannot be built: {error}")))?;
        if let Err(failure) = consumer.client.check()
            && fetched.ranges.is_empty()
            && !cursors.is_empty()
        {
            return Err(self.cluster.outage("read records", &failure));
        }
        consumer.fetchers.retain(|partition, _| !ended.contains(partition));
        self.consumer = Some(consumer);
        Ok(fetched)
    }

    /// librdkafka's limits are for each partition and fixed for a client's life, so many more partitions need a new
    /// one.
    fn consumer_for(&mut self, partitions: usize) -> Result<Consumer> {
        let prefetch_bytes =
            (PREFETCH_BYTES / partitions.max(1)).clamp(PARTITION_PREFETCH_BYTES.0, PARTITION_PREFETCH_BYTES.1);
        if let Some(consumer) = self.consumer.take()
            && consumer.prefetch_bytes <= prefetch_bytes * 2
            && consumer.client.check().is_ok()
        {
            return Ok(consumer);
        }
        let defaults = [
            ("queued.max.messages.kbytes", prefetch_bytes >> 10),
            ("queued.min.messages", prefetch_bytes / RECORD_OVERHEAD_BYTES),
            // These two count compressed bytes, which take about ten times as much memory once they are records.
            ("max.partition.fetch.bytes", prefetch_bytes / 8),
            ("fetch.max.bytes", 2 << 20),
            // A seek waits for the fetch that is under way, and an idle reader sends one this often.
            ("fetch.wait.max.ms", 100),
            ("fetch.queue.backoff.ms", 10),
            ("fetch.error.backoff.ms", 100),
        ];
        let defaults = defaults.map(|(name, value)| (name, value.to_string()));
        let client = self.cluster.connect(
            ClientKind::Consumer,
            &[&defaults[..], &[("check.crcs", "true".to_owned())]].concat(),
            &[],
        )?;
        Ok(Consumer { fetchers: BTreeMap::new(), client: Arc::new(client), prefetch_bytes, highest: BTreeMap::new() })
    }
}

impl Consumer {
    /// Leaves a queue at each cursor that has something to read, and none anywhere else.
    fn seek_to(
        &mut self,
        cursors: &BTreeMap<Partition, Cursor>,
        wakeup: &Arc<Wakeup>,
    ) -> std::result::Result<(), (Partition, ClientError)> {
        self.fetchers
            .retain(|partition, fetcher| cursors.get(partition).is_some_and(|cursor| cursor.position == fetcher.next));
        // From the highest down, so that a topic is refreshed at most once.
        for (partition, cursor) in cursors.iter().rev() {
            if self.fetchers.contains_key(partition) || cursor.limit.is_some_and(|limit| limit <= cursor.position) {
                continue;
            }
            let queue = PartitionQueue::start(&self.client, partition, cursor.position, wakeup)
                .map_err(|failure| (partition.clone(), failure))?;
            self.fetchers.insert(partition.clone(), PartitionFetcher { queue, next: cursor.position });
            let highest = self.highest.entry(partition.topic.clone()).or_insert(-1);
            if partition.index > *highest {
                *highest = partition.index;
                // librdkafka would learn of a new topic or partition only at its next timer, up to ten seconds away.
                let client = self.client.clone();
                let topic = partition.topic.clone();
                _ = std::thread::Builder::new().spawn(move || client.refresh(&topic, REFRESH_TIMEOUT));
            }
        }
        Ok(())
    }
}
