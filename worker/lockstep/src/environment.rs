//! Gives the runtime the real Kafka client, sinks, clock and threads.

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use lockstep_connector::lookup::TableLookup;
use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::source::TopicClient;
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_connector::table::TableReader;
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{KafkaSource, Table, Wasm};
use lockstep_kafka::KafkaTopicClient;
use lockstep_runtime::{Connectors, Environment, Scratch, SystemClock, TokioExecutor};
use lockstep_sinks::external::Ledgers;
use lockstep_sinks::{files, kafka, mysql, postgres};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// `ledgers` is where the positions are kept of outputs whose delivery is not `ExactlyOnce`.
pub fn new(ledgers: Ledgers, scratch: Scratch, shutdown: CancellationToken) -> Environment {
    Environment {
        connectors: Arc::new(RealConnectors { ledgers }),
        clock: Arc::new(SystemClock),
        executor: Arc::new(TokioExecutor),
        scratch,
        shutdown,
    }
}

/// Where a command that runs no stage keeps the tables that do not fit in memory.
pub fn temporary_scratch() -> Scratch {
    static SCRATCH: LazyLock<Scratch> = LazyLock::new(Scratch::temporary);
    SCRATCH.clone()
}

/// For a command that opens no ledger, and runs no stage.
pub fn for_planning() -> Environment {
    new(Ledgers::Directory(".lockstep".into()), temporary_scratch(), CancellationToken::new())
}

/// A token that SIGTERM or SIGINT cancels. A second signal ends the process at once, which is always safe.
pub fn shutdown_on_signal() -> std::io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let token = CancellationToken::new();
    let shutdown = token.clone();
    tokio::spawn(async move {
        for _ in 0..2 {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            shutdown.cancel();
        }
        std::process::exit(1);
    });
    Ok(token)
}

struct RealConnectors {
    ledgers: Ledgers,
}

#[async_trait]
impl Connectors for RealConnectors {
    fn topic_client(&self, spec: &KafkaSource, secrets: &Secrets) -> Result<Arc<dyn TopicClient>> {
        Ok(Arc::new(KafkaTopicClient::new(spec, secrets.clone())?))
    }

    fn sink(&self, context: &SinkContext, deterministic: bool) -> Result<Box<dyn Sink>> {
        lockstep_sinks::open(context, self.ledgers.clone(), deterministic)
    }

    fn internal_topic_sink(&self, context: &SinkContext, replicated_like: &str) -> Result<Box<dyn Sink>> {
        kafka::open_for_stage(context, replicated_like)
    }

    fn stage_ledgers(&self, id: &str, source: &KafkaSource, secrets: &Secrets) -> Result<Box<dyn StageLedgers>> {
        Ok(Box::new(kafka::StageProgress::new(id, source, secrets.clone())?))
    }

    fn dead_letter_writer(&self, context: &SinkContext) -> Result<Box<dyn Writer>> {
        kafka::dead_letter_writer(context)
    }

    async fn read_table(&self, table: &Table, secrets: &Secrets) -> Result<Box<dyn TableReader>> {
        match (&table.postgres, &table.mysql, &table.files) {
            (Some(spec), _, _) => postgres::read(spec, secrets).await,
            (_, Some(spec), _) => mysql::read(spec, secrets).await,
            (_, _, Some(spec)) => files::read(spec, secrets, files::MAX_FILE_BYTES.max(table.max_memory_bytes())).await,
            _ => Err(Error::Invalid("only a table from postgres, mysql or files is read whole".to_owned())),
        }
    }

    async fn open_lookup(&self, table: &Table, secrets: &Secrets) -> Result<Box<dyn TableLookup>> {
        match (&table.postgres, &table.mysql) {
            (Some(spec), _) => postgres::open_lookup(spec, secrets).await,
            (_, Some(spec)) => mysql::open_lookup(spec, secrets).await,
            _ => Err(Error::Invalid("lookup needs postgres or mysql".to_owned())),
        }
    }

    async fn load_module(&self, module: &Wasm, secrets: &Secrets, max_bytes: usize) -> Result<Vec<u8>> {
        Ok(files::fetch(module, secrets, max_bytes).await?.into())
    }
}
