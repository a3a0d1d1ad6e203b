//! Keeps a table that is a compacted topic: reads the topic to its end, and then follows it.
//!
//! In memory, queries get whole copies, and each copy costs every query a new index. So copies are spaced by what they
//! cost. On disk a copy is a snapshot, which costs only what has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::Error;
use lockstep_connector::source::{ReadLimits, Reader, TopicClient};
use lockstep_crds::spec::KafkaSource;
use lockstep_protocol::{Cursor, LogBounds, Partition, Problem, ProblemKind, TopicIdentity};
use lockstep_sql::{IndexTimes, RunError, source_schema};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::executor::Executor;
use crate::pipeline::Pipeline;
use crate::tables::copy::{TableCopy, load_error, log_move_to_disk};
use crate::tables::disk::map::DiskLimits;
use crate::tables::loaded::{Loaded, RETRY, publish};
use crate::tables::topic_records::TopicRecords;

/// How long one read waits, and so the least time between two copies of a table with few changes.
const READ_FOR: Duration = Duration::from_millis(250);
const READ_BYTES: usize = 8 << 20;
/// How often the topic is looked up, for its identity and its partitions.
const POLL: Duration = Duration::from_secs(1);
/// How long a load may get no record before that is reported.
const STALLED_AFTER: Duration = Duration::from_secs(30);
const RETRY_AFTER_OUTAGE: Duration = Duration::from_secs(1);
/// A table that is too large is found to be so only by reading all that fits.
const RETRY_AFTER_INVALID: Duration = Duration::from_secs(60);
/// Kafka's default `delete.retention.ms`, for a topic whose settings cannot be read.
const TOMBSTONE_RETENTION: Duration = Duration::from_secs(24 * 3600);
/// The pause between two copies, as a multiple of their cost. So they take at most about a fifth of a core.
const PAUSE_PER_COST: u32 = 5;

pub struct TopicFollower {
    pub table: String,
    pub topic: String,
    pub limits: DiskLimits,
    pub pipeline: Arc<Pipeline>,
    pub connectors: Arc<dyn Connectors>,
    pub clock: Arc<dyn Clock>,
    pub executor: Arc<dyn Executor>,
    pub index_times: IndexTimes,
    pub sender: watch::Sender<Loaded<TableCopy>>,
}

/// One reading of the topic, from its start.
struct Reading {
    identity: TopicIdentity,
    reader: Arc<dyn Reader>,
    positions: BTreeMap<Partition, i64>,
    /// Until the first copy, the offsets that have to be reached for it.
    load_until: Option<BTreeMap<Partition, i64>>,
    /// `None` while another thread works on them.
    records: Option<TopicRecords>,
    tombstone_retention: Duration,
    looked_up_at: Instant,
    read_at: Instant,
    advanced_at: Instant,
    next_copy_at: Instant,
}

/// Why a reading cannot go on as it did.
enum Interruption {
    /// It can go on later.
    Outage(Error),
    /// What was read no longer stands for the topic, for this reason.
    StartOver(&'static str),
    /// What was read has to be dropped.
    Failed(Error),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        if matches!(error, Error::Outage(_)) { Self::Outage(error) } else { Self::Failed(error) }
    }
}

impl TopicFollower {
    /// Runs for as long as anybody has the table.
    pub async fn run(self) {
        let source = KafkaSource {
            subscribe: Some(vec![self.topic.clone()]),
            subscribe_pattern: None,
            assign: None,
            ..self.pipeline.spec().source.kafka.clone()
        };
        let client = match self.connectors.topic_client(&source, &self.pipeline.secrets) {
            Ok(client) => client,
            Err(error) => return self.report(error),
        };
        let mut reading = None;
        while !self.sender.is_closed() {
            let outcome = match &mut reading {
                Some(reading) => self.advance(&*client, reading).await,
                None => self.begin(&*client).await.map(|begun| reading = Some(begun)),
            };
            let (error, pause) = match outcome {
                Ok(()) => continue,
                Err(Interruption::Outage(error)) => (error, RETRY_AFTER_OUTAGE),
                Err(Interruption::StartOver(reason)) => {
                    reading = None;
                    let cause = format!("the topic {} {reason}, and is being read from its start", self.topic);
                    (Error::Outage(cause), RETRY_AFTER_OUTAGE)
                }
                Err(Interruption::Failed(error)) => {
                    reading = None;
                    let pause = if matches!(error, Error::Outage(_)) { RETRY } else { RETRY_AFTER_INVALID };
                    (error, pause)
                }
            };
            self.report(error);
            self.clock.sleep(pause).await;
        }
    }

    fn report(&self, error: Error) {
        publish(&self.sender, &format!("table {}", self.table), Err(error));
    }

    async fn begin(&self, client: &dyn TopicClient) -> Result<Reading, Interruption> {
        let (identity, bounds) = self.look_up(client).await?;
        let retention = client.tombstone_retention(&self.topic).await.ok().flatten();
        let with_headers = self.pipeline.spec().source.kafka.include_headers;
        let now = self.clock.now();
        Ok(Reading {
            identity,
            reader: client.reader(with_headers),
            positions: bounds.iter().map(|(partition, bounds)| (partition.clone(), bounds.start)).collect(),
            load_until: Some(bounds.into_iter().map(|(partition, bounds)| (partition, bounds.end)).collect()),
            records: Some(TopicRecords::new(source_schema(with_headers), self.limits.clone())),
            tombstone_retention: retention.unwrap_or(TOMBSTONE_RETENTION).max(STALLED_AFTER),
            looked_up_at: now,
            read_at: now,
            advanced_at: now,
            next_copy_at: now,
        })
    }

    /// The topic's identity, and the bounds of all its partitions.
    async fn look_up(
        &self,
        client: &dyn TopicClient,
    ) -> Result<(TopicIdentity, BTreeMap<Partition, LogBounds>), Error> {
        let name = &self.topic;
        let Some(topic) = client.topics().await?.remove(name) else {
            return Err(Error::Outage(format!("the topic {name} does not exist; create it, or correct its name")));
        };
        let partitions: Vec<_> = (0..topic.partitions).map(|index| Partition::new(name, index)).collect();
        let bounds = client.bounds(&partitions).await?;
        match partitions.iter().find(|partition| !bounds.contains_key(partition)) {
            Some(partition) => Err(Error::Outage(format!("{partition} has no leader that answers; check the brokers"))),
            None => Ok((topic.identity, bounds)),
        }
    }

    /// Reads once, and publishes a copy if one is due.
    async fn advance(&self, client: &dyn TopicClient, reading: &mut Reading) -> Result<(), Interruption> {
        if self.clock.now() - reading.read_at > reading.tombstone_retention {
            return Err(Interruption::StartOver("was out of reach for longer than it keeps tombstones"));
        }
        if let Some(records) = &reading.records {
            records.check().map_err(|error| Interruption::Failed(load_error(error)))?;
        }
        let is_caught_up = self.read(reading).await?;
        let now = self.clock.now();
        let index_time = self.index_times.take(&self.table);
        if !index_time.is_zero() {
            reading.next_copy_at = reading.next_copy_at.max(now) + index_time * PAUSE_PER_COST;
        }
        let wants_copy = match &reading.load_until {
            Some(_) => is_caught_up,
            None => reading.records.as_ref().is_some_and(TopicRecords::has_changed) && now >= reading.next_copy_at,
        };
        // The reader keeps its offsets when the topic is re-created. So no copy is made before that is ruled out.
        if !wants_copy && now - reading.looked_up_at < POLL {
            return Ok(());
        }
        let (identity, bounds) = self.look_up(client).await?;
        if identity.differs_from(&reading.identity) {
            return Err(Interruption::StartOver("was re-created"));
        }
        reading.looked_up_at = now;
        for (partition, bounds) in bounds {
            reading.positions.entry(partition).or_insert(bounds.start);
        }
        if wants_copy {
            let began = self.clock.now();
            let last = self.sender.borrow().value.clone();
            let earlier = last.as_ref().and_then(TableCopy::on_disk);
            let copy = self.with_records(reading, move |records| records.copy(earlier.as_deref())).await?;
            log_move_to_disk(&self.table, last.as_ref(), &copy);
            if copy.on_disk().is_none() {
                reading.next_copy_at = began + (self.clock.now() - began) * PAUSE_PER_COST;
            }
            self.sender.send_modify(|loaded| loaded.value = Some(copy));
            reading.load_until = None;
        }
        if reading.load_until.is_none() {
            let warning = self.warning(reading);
            self.sender.send_modify(|loaded| loaded.problem = warning);
        }
        Ok(())
    }

    /// Adds one batch to the records, and says whether that leaves nothing to read for now.
    async fn read(&self, reading: &mut Reading) -> Result<bool, Interruption> {
        let mut cursors = BTreeMap::new();
        for (partition, &position) in &reading.positions {
            let limit = reading.load_until.as_ref().map(|ends| ends.get(partition).copied().unwrap_or(position));
            cursors.insert(partition.clone(), Cursor { position, limit, exact: false });
        }
        let limits = ReadLimits {
            deadline: self.clock.now() + READ_FOR,
            linger: None,
            max_records: usize::MAX,
            max_bytes: READ_BYTES,
            max_per_partition: None,
            not_after_micros: None,
        };
        let fetched = reading.reader.read(&cursors, &limits, &CancellationToken::new()).await?;
        if !fetched.out_of_range.is_empty() {
            return Err(Interruption::StartOver("no longer has the offset that was to be read next"));
        }
        let now = self.clock.now();
        reading.read_at = now;
        for (partition, range) in fetched.ranges {
            reading.positions.insert(partition, range.until);
            reading.advanced_at = now;
        }
        let is_caught_up = match &reading.load_until {
            Some(ends) => ends.iter().all(|(partition, end)| reading.positions.get(partition) >= Some(end)),
            None => !fetched.full,
        };
        if reading.load_until.is_some() && !is_caught_up && now - reading.advanced_at > STALLED_AFTER {
            return Err(Interruption::StartOver("gave no record for 30 s before its end"));
        }
        if fetched.records.num_rows() == 0 && reading.load_until.is_none() {
            return Ok(is_caught_up);
        }
        self.with_records(reading, move |records| records.add(fetched.records, is_caught_up)).await?;
        // Writing to disk may take long, which is no stall of the topic.
        reading.advanced_at += self.clock.now() - now;
        Ok(is_caught_up)
    }

    /// Works on the records on a thread that may compute for long.
    async fn with_records<T: Send + 'static>(
        &self,
        reading: &mut Reading,
        work: impl FnOnce(&mut TopicRecords) -> Result<T, RunError> + Send + 'static,
    ) -> Result<T, Interruption> {
        let failed = |cause: String| Interruption::Failed(Error::Outage(format!("its records were lost: {cause}")));
        let mut records = reading.records.take().ok_or_else(|| failed("an earlier step failed".to_owned()))?;
        let working = self.executor.start_blocking(move || (work(&mut records), records));
        let (result, records) = working.await.map_err(|panic| failed(panic.to_string()))?;
        reading.records = Some(records);
        result.map_err(|error| Interruption::Failed(load_error(error)))
    }

    /// It names only the first such record, so that it is logged once.
    fn warning(&self, reading: &Reading) -> Option<Problem> {
        let (partition, offset) = reading.records.as_ref()?.first_without_key?;
        let message = format!(
            "table {} leaves out the records that have no key; the first is at offset {offset} of {}",
            self.table,
            Partition::new(&self.topic, partition)
        );
        Some(Problem::new(ProblemKind::Warning, message))
    }
}
