//! Writing without a transaction, for the deliveries whose ledger is outside Kafka.

use std::sync::Arc;

use async_trait::async_trait;
use lockstep_connector::Result;
use lockstep_connector::sink::{Rejection, SinkBatch, Writer};
use lockstep_kafka::cluster::blocking;
use lockstep_kafka::producer::{Producer, ProducerMode};

use super::targets::TargetTopics;

pub(super) struct KafkaWriter {
    targets: Arc<TargetTopics>,
    /// The producer is idempotent, so its own retries repeat nothing. Only a write that succeeds puts it back.
    producer: Option<Producer>,
}

impl KafkaWriter {
    pub fn new(targets: TargetTopics) -> Self {
        Self { targets: Arc::new(targets), producer: None }
    }
}

#[async_trait]
impl Writer for KafkaWriter {
    async fn target(&mut self) -> Result<String> {
        Ok(self.targets.name().to_owned())
    }

    async fn write(&mut self, batch: &SinkBatch) -> Result<()> {
        let targets = self.targets.clone();
        let batch = batch.clone();
        let producer = self.producer.take();
        self.producer = blocking(move || {
            let prepared = targets.prepare(Some(&batch))?;
            if prepared.row_count() == 0 && batch.dead_letters.is_empty() {
                return Ok(producer);
            }
            let mut producer = match producer.filter(|producer| producer.is_reusable(prepared.max_batch_bytes)) {
                Some(producer) => producer,
                None => Producer::new(&targets.admin.cluster, ProducerMode::Idempotent, prepared.max_batch_bytes)?,
            };
            (prepared.send(&mut producer, 0..prepared.row_count(), |_| true).and_then(|()| producer.flush()))
                .map_err(|failure| targets.failed(&failure))?;
            Ok(Some(producer))
        })
        .await?;
        Ok(())
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        let targets = self.targets.clone();
        let batch = batch.clone();
        blocking(move || targets.rehearse(&batch)).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        let targets = self.targets.clone();
        blocking(move || targets.try_rights(None)).await
    }
}
