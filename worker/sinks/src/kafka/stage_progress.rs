//! The progress topic that the stages of a pipeline's queries with state share, as a whole.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::sink::Sink;
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec::KafkaSource;
use lockstep_kafka::cluster::{AdminClient, Cluster, blocking};
use lockstep_kafka::native::{ClientResult, ProducerRecord};
use lockstep_kafka::producer::{Producer, ProducerMode};
use lockstep_kafka::topics::{self, DEFAULT_MAX_BYTES};
use lockstep_protocol::{Change, Entries, Partition};

use super::ledger::TransactionalSink;
use super::notice::unique_name;
use super::progress::ProgressTopic;
use super::progress_reader::ProgressReader;
use super::targets::TargetTopics;

/// How long a read waits for a worker's open transaction.
const READ_WAIT: Duration = Duration::from_secs(3);
/// Stands for an output in the transactional id of [`StageProgress::abort_a_record`]. No output's name starts so.
const NO_OUTPUT: &str = "_cleanup";

pub struct StageProgress {
    id: String,
    targets: Arc<TargetTopics>,
    progress: Arc<ProgressTopic>,
    /// The reader is taken out while it is in use.
    reader: Option<ProgressReader>,
    was_read_to_end: bool,
    /// The ledgers that it has written, whose producers a removal goes on with.
    ledgers: BTreeMap<String, TransactionalSink>,
}

impl StageProgress {
    /// It does not connect.
    pub fn new(id: &str, source: &KafkaSource, secrets: Secrets) -> Result<Self> {
        let admin = AdminClient::new(Cluster::of_source(source, secrets)?);
        let targets = Arc::new(TargetTopics::new(admin, None, None, Some(source.clone())));
        let progress = Arc::new(ProgressTopic::new(id, NO_OUTPUT, targets.name()));
        Ok(Self {
            id: id.to_owned(),
            targets,
            progress,
            reader: None,
            was_read_to_end: false,
            ledgers: BTreeMap::new(),
        })
    }

    pub fn topic(&self) -> &str {
        self.progress.topic()
    }

    /// Whether the last read saw all that had been committed before it. An open transaction hides what follows it.
    pub fn was_read_to_end(&self) -> bool {
        self.was_read_to_end
    }

    /// Deletes the topic if it holds no ledger, and says whether it did. Outputs that choose each row's topic have their
    /// ledgers here too.
    pub async fn delete_if_empty(&self) -> Result<bool> {
        let targets = self.targets.clone();
        let progress = self.progress.clone();
        blocking(move || {
            let mut reader = ProgressReader::new(progress.clone());
            let snapshot = reader.snapshot(&targets.admin, READ_WAIT)?;
            let is_empty = snapshot.exists && snapshot.is_current && reader.all_ledgers()?.is_empty();
            if is_empty {
                topics::delete(&targets.admin, &[progress.topic().to_owned()])?;
            }
            Ok(is_empty)
        })
        .await
    }

    /// Writes a record in a transaction that it aborts. No reader sees the record, but a stage that reads the partition
    /// commits the offset after it, which shows that the stage runs even if its source is quiet.
    pub async fn abort_a_record(&self, partition: Partition) -> Result<()> {
        let targets = self.targets.clone();
        let id = self.progress.transactional_id(&unique_name());
        blocking(move || {
            let cluster = &targets.admin.cluster;
            let failed = |failure| cluster.outage(&format!("write to {}", partition.topic), &failure);
            let new_producer = || Producer::new(cluster, ProducerMode::Transactional(&id), DEFAULT_MAX_BYTES);
            let mut producer = new_producer()?;
            let sent = send_in_open_transaction(&mut producer, &partition);
            producer.try_abort();
            sent.map_err(failed)?;
            // Taking the id again returns only once the transaction has ended.
            new_producer()?.fence(&partition).map_err(failed)
        })
        .await
    }

    fn ledger(&mut self, name: &str) -> &mut TransactionalSink {
        self.ledgers.entry(name.to_owned()).or_insert_with(|| {
            TransactionalSink::new(self.targets.clone(), ProgressTopic::new(&self.id, name, self.targets.name()))
        })
    }
}

fn send_in_open_transaction(producer: &mut Producer, to: &Partition) -> ClientResult<()> {
    producer.fence(to)?;
    producer.begin()?;
    let record =
        ProducerRecord { topic: &to.topic, partition: Some(to.index), key: None, value: None, headers: Vec::new() };
    producer.send(std::iter::once(Ok(record)))?;
    producer.flush()
}

#[async_trait]
impl StageLedgers for StageProgress {
    async fn read(&mut self) -> Result<BTreeMap<String, Entries>> {
        let targets = self.targets.clone();
        let progress = self.progress.clone();
        let mut reader = self.reader.take().unwrap_or_else(|| ProgressReader::new(progress.clone()));
        let read = move || {
            if progress.is_hidden(&targets.admin)? {
                return Ok((BTreeMap::new(), None, true));
            }
            let is_current = reader.snapshot(&targets.admin, READ_WAIT)?.is_current;
            Ok((reader.all_ledgers()?, Some(reader), is_current))
        };
        let ledgers;
        (ledgers, self.reader, self.was_read_to_end) = blocking(read).await?;
        Ok(ledgers)
    }

    async fn apply(&mut self, ledger: &str, change: &Change) -> Result<Entries> {
        self.ledger(ledger).apply(change, None).await
    }

    async fn remove(&mut self, ledger: &str, released: &Entries) -> Result<()> {
        let removed = self.ledger(ledger).remove(released).await;
        self.ledgers.remove(ledger);
        removed
    }
}
