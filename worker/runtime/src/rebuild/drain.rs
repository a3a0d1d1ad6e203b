//! Waits until the stages of an output have passed on all that they have been sent so far, on whichever workers they run.
//!
//! All that a stage has committed lies before the end of the next stage's topic. So the stages are waited for in order, each
//! up to the end that its topic has once those before it are through.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::sink::Sink;
use lockstep_connector::source::{ReadLimits, Reader, TopicClient};
use lockstep_protocol::{Cursor, Entry, LogBounds, Partition, Problem, ProblemKind};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::stateful::internal_topics::InternalTopics;

pub const POLL: Duration = Duration::from_millis(100);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The bounds of all partitions of a client's topics.
pub async fn logs(client: &dyn TopicClient) -> Result<BTreeMap<Partition, LogBounds>, Problem> {
    let mut partitions = Vec::new();
    for (name, topic) in client.topics().await? {
        partitions.extend((0..topic.partitions).map(|index| Partition::new(&name, index)));
    }
    let logs = client.bounds(&partitions).await?;
    match partitions.iter().find(|partition| !logs.contains_key(partition)) {
        Some(partition) => Err(Problem::new(ProblemKind::Outage, format!("{partition} has no leader that answers"))),
        None => Ok(logs),
    }
}

pub struct Drain<'a> {
    pub topics: &'a InternalTopics,
    pub clock: &'a Arc<dyn Clock>,
    /// The watermark that every merge must also have acted on.
    pub watermark: Option<i64>,
    /// When to give up on a stage that is behind.
    pub deadline: Option<Instant>,
}

impl Drain<'_> {
    /// Says whether all merges got through in time.
    pub async fn merges(&self) -> Result<bool, Problem> {
        let merges = self.topics.merge_count().await?;
        for merge in 0..merges {
            let mut ledger = self.topics.sink(merge + 1)?;
            if !self.stage(self.topics.names.repartition(merge), &mut *ledger, self.watermark).await? {
                return Ok(false);
            }
        }
        Ok(merges > 0)
    }

    /// Says whether the last stage, which has this sink, got through in time.
    pub async fn last_stage(&self, sink: &mut dyn Sink) -> Result<bool, Problem> {
        self.stage(self.topics.names.results.clone(), sink, None).await
    }

    async fn stage(&self, topic: String, ledger: &mut dyn Sink, watermark: Option<i64>) -> Result<bool, Problem> {
        let client = self.topics.as_source(topic)?.client;
        let reader = client.reader(false);
        let mut behind = logs(&*client).await?;
        let is_settled = |entry: &Entry| {
            let metadata = entry.aggregation.clone().unwrap_or_default();
            !metadata.is_unfinished && metadata.watermark >= watermark
        };
        loop {
            let entries = ledger.read().await?;
            let mut cursors = BTreeMap::new();
            for (partition, log) in &behind {
                let entry = entries.get(partition);
                if entry.map_or(watermark.is_none(), is_settled) {
                    let position = entry.map_or(log.start, |entry| entry.until).min(log.high_watermark);
                    cursors
                        .insert(partition.clone(), Cursor { position, limit: Some(log.high_watermark), exact: false });
                }
            }
            for partition in self.without_records(&*reader, cursors).await? {
                behind.remove(&partition);
            }
            if behind.is_empty() {
                return Ok(true);
            }
            if self.deadline.is_some_and(|deadline| self.clock.now() >= deadline) {
                return Ok(false);
            }
            self.clock.sleep(POLL).await;
        }
    }

    /// The partitions that have no record up to their cursors' limits. A position may stay before a transaction's marker.
    async fn without_records(
        &self,
        reader: &dyn Reader,
        mut cursors: BTreeMap<Partition, Cursor>,
    ) -> Result<Vec<Partition>, Problem> {
        let at_limit = cursors.extract_if(.., |_, cursor| cursor.limit == Some(cursor.position));
        let mut done = Vec::from_iter(at_limit.map(|(partition, _)| partition));
        if cursors.is_empty() {
            return Ok(done);
        }
        let limits = ReadLimits {
            deadline: self.clock.now() + READ_TIMEOUT,
            linger: None,
            max_records: 1,
            max_bytes: usize::MAX,
            max_per_partition: None,
            not_after_micros: None,
        };
        let fetched = reader.read(&cursors, &limits, &CancellationToken::new()).await?;
        if fetched.records.num_rows() == 0 {
            let read =
                fetched.ranges.into_iter().filter(|(partition, range)| cursors[partition].limit == Some(range.until));
            done.extend(read.map(|(partition, _)| partition));
        }
        Ok(done)
    }
}
