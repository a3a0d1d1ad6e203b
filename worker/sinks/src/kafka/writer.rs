//! Writing without a transaction, for the deliveries whose ledger is outside Kafka.

use std::sync::Arc;

use async_trait::async_trait;
use lockstep_connector::Result;
use lockstep_connector::sink::{Rejection, SinkBatch, Writer};
use lockstep_kafka::cluster::blocking;
use lockstep_kafka::producer::{Mode, Producer};

use super::targets::Targets;

pub(super) struct PlainWriter {
    targets: Arc<Targets>,
    /// It is idempotent, so its own retries repeat nothing. Only a write that succeeds puts it back.
    producer: Option<Producer>,
}

impl PlainWriter {
    pub fn new(targets: Targets) -> Self {
        Self { targets: Arc::new(targets), producer: None }
    }
}

#[async_trait]
impl Writer for PlainWriter {
    async fn target(&mut self) -> Result<String> {
        Ok(self.targets.name().to_owned())
    }

    async fn write(&mut self, payload: &SinkBatch) -> Result<()> {
        let (targets, payload, producer) = (self.targets.clone(), payload.clone(), self.producer.take());
        self.producer = blocking(move || {
            let outgoing = targets.prepare(Some(&payload))?;
            if outgoing.row_count() == 0 && payload.dead_letters.is_empty() {
                return Ok(producer);
            }
            let mut producer = match producer.filter(|producer| producer.suits(outgoing.max_batch_bytes)) {
                Some(producer) => producer,
                None => Producer::new(&targets.connection.cluster, Mode::Idempotent, outgoing.max_batch_bytes)?,
            };
            (outgoing.send(&mut producer, 0..outgoing.row_count(), |_| true).and_then(|()| producer.flush()))
                .map_err(|failure| targets.failed(&failure))?;
            Ok(Some(producer))
        })
        .await?;
        Ok(())
    }

    async fn rehearse(&mut self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        let (targets, payload) = (self.targets.clone(), payload.clone());
        blocking(move || targets.rehearse(&payload)).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        let targets = self.targets.clone();
        blocking(move || targets.try_rights(None)).await
    }
}
