//! The runtime's only way to reach Kafka, sinks and static tables.

use std::sync::Arc;

use async_trait::async_trait;
use lockstep_connector::lookup::TableLookup;
use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::source::TopicClient;
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_connector::table::TableReader;
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec::{KafkaSource, Table, Wasm};

/// Makes the clients of outside systems. Making one checks its settings, and does not connect.
#[async_trait]
pub trait Connectors: Send + Sync {
    /// The client for the topics that a stage reads.
    fn topic_client(&self, spec: &KafkaSource, secrets: &Secrets) -> Result<Arc<dyn TopicClient>>;

    /// An output's sink, with its ledger. `deterministic` says whether the query always makes the same rows of a record.
    fn sink(&self, context: &SinkContext, deterministic: bool) -> Result<Box<dyn Sink>>;

    /// The sink through which a stage of a query with state writes internal topics, exactly once. Its ledger gets as many
    /// replicas as the topic `replicated_like` has.
    fn internal_topic_sink(&self, context: &SinkContext, replicated_like: &str) -> Result<Box<dyn Sink>>;

    /// The ledgers of all such sinks that the pipeline with this id has or has had.
    fn stage_ledgers(&self, id: &str, source: &KafkaSource, secrets: &Secrets) -> Result<Box<dyn StageLedgers>>;

    /// Sends dead letters to the topic `badRecords.target`, on the source's cluster.
    fn dead_letter_writer(&self, context: &SinkContext) -> Result<Box<dyn Writer>>;

    /// Starts to read a table of any size from a database or from files.
    async fn read_table(&self, table: &Table, secrets: &Secrets) -> Result<Box<dyn TableReader>>;

    /// Connects to a table that is asked by key, and reads its columns.
    async fn open_lookup(&self, table: &Table, secrets: &Secrets) -> Result<Box<dyn TableLookup>>;

    /// Reads a WebAssembly module.
    async fn load_module(&self, module: &Wasm, secrets: &Secrets, max_bytes: usize) -> Result<Vec<u8>>;
}
