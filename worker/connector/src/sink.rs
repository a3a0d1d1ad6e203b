//! The traits that sinks implement: [`Writer`] for rows alone, and [`Sink`] for rows together with their ledger.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use lockstep_crds::spec::{KafkaSource, Output};
use lockstep_protocol::{Change, Entries, Partition, Topics};

use crate::{Result, Secrets};

/// The spec and the query's schema, from which a sink is made. Making a sink does no I/O: it connects when it is first
/// used, and again after any failure.
#[derive(Clone)]
pub struct SinkContext {
    /// The pipeline's id.
    pub id: String,
    pub output: Output,
    pub source: KafkaSource,
    /// The columns of the query.
    pub schema: SchemaRef,
    /// For an aggregate that is merged in the table: how each column is merged.
    pub merge: Option<Vec<ColumnMerge>>,
    /// Whether Lockstep itself decides which keys have a row, as for every output that has state and keys. One worker
    /// then writes each key. A table passes over the deletion of a key that it cannot hold, since no such row can be
    /// there, and a table that is created can hold null keys, as `ROLLUP` and outer joins make them.
    pub has_own_deletions: bool,
    /// Whether a table without keys has at most one row, which each row replaces and a deleting row removes.
    pub has_one_row: bool,
    pub zone: chrono_tz::Tz,
    pub secrets: Secrets,
}

/// How a column of an aggregate is merged with the stored row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnMerge {
    Key,
    /// For `count` and `sum`. As in SQL's `sum`, a null adds nothing.
    Add,
    Min,
    Max,
}

/// The rows and the dead letters of one batch.
#[derive(Clone, Debug)]
pub struct SinkBatch {
    /// In the order of their offsets within each partition. An aggregate may have a key more than once.
    pub rows: RecordBatch,
    /// The records of the batch, as the table `source`.
    pub records: RecordBatch,
    /// For each row, the index in `records` of the record that it was made from. An aggregate has none, and a
    /// sink then stores the commit for all of its partitions or for none.
    pub origins: Option<Vec<u32>>,
    pub dead_letters: Vec<DeadLetter>,
}

/// A record that could not be processed, as it was in Kafka.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeadLetter {
    pub partition: Partition,
    pub offset: i64,
    pub timestamp_micros: Option<i64>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Option<Vec<u8>>)>,
    pub reason: String,
    pub origin: DeadLetterOrigin,
}

/// Which of the user's records a dead letter names. Only a letter to Kafka has another origin than `Itself`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum DeadLetterOrigin {
    /// The record at the letter's own partition and offset.
    #[default]
    Itself,
    /// This record of the source. The letter's own partition and offset are those of an internal topic.
    Record { partition: Partition, offset: i64 },
    /// None: the letter is a row that the query computed.
    Row,
}

/// A row that the sink will not take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub row: usize,
    pub reason: String,
}

/// One output's target and its ledger, for one worker. Every call has a deadline.
#[async_trait]
pub trait Sink: Send {
    /// Names the source's topics, for a ledger that cannot list its entries. It comes before [`Sink::read`], and again
    /// whenever the topics change.
    fn expect_topics(&mut self, _topics: &Topics) {}

    /// Every entry of this pipeline, output and target. It creates nothing, and fences nobody.
    async fn read(&mut self) -> Result<Entries>;

    /// As [`Sink::read`], for an output that now has another delivery and may never have used this ledger. So a ledger
    /// that this login is forbidden to read is empty.
    async fn read_if_allowed(&mut self) -> Result<Entries> {
        self.read().await
    }

    /// In one atomic step: reads the entries of the change's partitions, calls [`Change::decide`], and, if that gives
    /// entries, stores them together with the batch. Only a commit has a batch, and a claim creates a missing target.
    ///
    /// It must be atomic for each partition's entry and rows. If the rows have origins, it may store some partitions and
    /// refuse others. It returns the entries of all of them as they then stand, whether stored or refused.
    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries>;

    /// Tries the write as far as the sink allows, keeps nothing, and returns every row that would be refused. It fails
    /// as invalid if the columns do not fit the target, also when there are no rows.
    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>>;

    /// Fails if this login could not claim or commit, as far as a rehearsal does not show that. It moves no position
    /// and fences no other worker.
    async fn try_rights(&mut self) -> Result<()> {
        Ok(())
    }

    /// Warnings about the target or the connection, as last seen, for the log and the status. It does no I/O.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// The other outputs of this pipeline that have a position for the same target.
    async fn other_outputs(&mut self) -> Result<Vec<String>>;

    /// Tells the user how to remove this output's positions, as the end of a sentence that starts with "To start
    /// afresh,".
    fn how_to_clear(&self) -> String;
}

/// A sink without a ledger. Making one does no I/O, and every call has a deadline.
#[async_trait]
pub trait Writer: Send {
    /// The table, topic or path that it writes; never a host or a credential. It is part of the ledger's keys.
    async fn target(&mut self) -> Result<String>;

    /// Makes the rows and the dead letters durable, and creates a missing target.
    async fn write(&mut self, batch: &SinkBatch) -> Result<()>;

    /// Whether a write that was rejected has sent all the rows but the refused ones.
    fn sends_past_refusals(&self) -> bool {
        false
    }

    /// As [`Sink::rehearse`].
    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>>;

    /// As [`Sink::try_rights`].
    async fn try_rights(&mut self) -> Result<()> {
        Ok(())
    }

    /// As [`Sink::warnings`].
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
}
