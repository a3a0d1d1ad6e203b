//! The traits of a source: [`TopicClient`] for the metadata of its topics, and [`Reader`] for their records.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use async_trait::async_trait;
use lockstep_crds::spec::{KafkaSource, PartitionOffset};
use lockstep_protocol::{Cursor, LogBounds, OffsetRange, Partition, Topics};
use tokio_util::sync::CancellationToken;

use crate::Result;

/// The limits of one read. The first that is reached closes the batch.
#[derive(Clone, Copy, Debug)]
pub struct ReadLimits {
    pub deadline: Instant,
    /// The batch closes this long after its first record has arrived, if that is before the deadline. A transaction
    /// marker is no record.
    pub linger: Option<Duration>,
    pub max_records: usize,
    /// Counts the memory of the records' columns. A first record is taken whatever its size.
    pub max_bytes: usize,
    pub max_per_partition: Option<usize>,
    /// A partition is read only up to its first record with a later timestamp.
    pub not_after_micros: Option<i64>,
}

/// The records and the offset ranges of one read.
#[derive(Clone, Debug)]
pub struct Fetched {
    /// In the order of their offsets within each partition.
    pub records: RecordBatch,
    /// The partitions that advanced, from the cursor to what was really reached.
    pub ranges: BTreeMap<Partition, OffsetRange>,
    /// The partitions whose logs do not hold the cursor's position.
    pub out_of_range: Vec<Partition>,
    /// The partitions that `not_after_micros` holds, each with the offset and the timestamp in milliseconds of its next
    /// record.
    pub too_young: BTreeMap<Partition, (i64, i64)>,
    /// Whether `max_records` or `max_bytes` closed the batch.
    pub full: bool,
}

/// Reads committed records from whichever positions it is asked for. Concurrent calls take turns.
#[async_trait]
pub trait Reader: Send + Sync {
    /// Reads from the cursors until the deadline, until the batch is full, until every cursor has reached a limit, or
    /// until `close` is cancelled. With no cursors it only waits.
    ///
    /// What was fetched past a limit is kept for the next call. A cursor that is not where the last call left off makes
    /// the reader seek, so dropping the future, or a batch, loses nothing. A cursor whose limit is its position pauses
    /// its partition, and keeps what was fetched.
    async fn read(
        &self,
        cursors: &BTreeMap<Partition, Cursor>,
        limits: &ReadLimits,
        close: &CancellationToken,
    ) -> Result<Fetched>;
}

/// Looks up and administers a pipeline's topics, and makes their readers.
#[async_trait]
pub trait TopicClient: Send + Sync {
    /// The pipeline's topics that exist, with their identities as they are now.
    async fn topics(&self) -> Result<Topics>;

    /// The start, the last stable offset and the high watermark of each partition. A partition that cannot be looked up
    /// is left out.
    async fn bounds(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, LogBounds>>;

    /// Turns each start or end of the spec into an offset. `Latest`, and a time after the last record, give the last
    /// stable offset.
    async fn resolve(&self, places: &BTreeMap<Partition, PartitionOffset>) -> Result<BTreeMap<Partition, i64>>;

    /// Copies positions to a consumer group, for lag tools.
    async fn copy_positions(&self, group: &str, positions: &BTreeMap<Partition, i64>) -> Result<()>;

    /// Every offset that a consumer group has committed, in any topic.
    async fn group_offsets(&self, group: &str) -> Result<BTreeMap<Partition, i64>>;

    /// Creates an internal topic, unless it exists. Retention removes nothing from it.
    async fn create_topic(&self, name: &str, partitions: i32, replicas: usize, compacted: bool) -> Result<()>;

    /// Refuses an internal topic whose settings could lose some.
    async fn check_topic(&self, name: &str, compacted: bool) -> Result<()>;

    /// Gives a compacted internal topic settings under which Kafka compacts it soon, or else a warning.
    async fn compact_promptly(&self, name: &str) -> Result<Option<String>>;

    /// The most replicas among the spec's topics and another.
    async fn replicas(&self, spec: &KafkaSource, other: Option<&str>) -> Result<usize>;

    /// A warning if an internal topic is less safe than one with this many replicas.
    async fn replication_warning(&self, name: &str, replicas: usize) -> Result<Option<String>>;

    /// For how long a topic keeps a tombstone, if it is compacted and the login may read its settings.
    async fn tombstone_retention(&self, name: &str) -> Result<Option<Duration>>;

    /// Deletes the records before these positions.
    async fn trim(&self, positions: &BTreeMap<Partition, i64>) -> Result<()>;

    /// The names of the topics that this login can see on the cluster, whatever the pipeline reads, that start so.
    async fn list_topics(&self, prefix: &str) -> Result<Vec<String>>;

    /// Deletes internal topics. One that does not exist is passed over.
    async fn delete_topics(&self, names: &[String]) -> Result<()>;

    /// A reader with a client of its own, which connects at its first read.
    fn reader(&self, with_headers: bool) -> Arc<dyn Reader>;
}
