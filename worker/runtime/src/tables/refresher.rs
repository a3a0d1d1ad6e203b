//! Keeps a table from a database or from files: reads it again and again.

use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::Error;
use lockstep_crds::spec::Table;
use tokio::sync::watch;

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::executor::Executor;
use crate::pipeline::Pipeline;
use crate::tables::copy::{TableCopy, log_move_to_disk, read_copy};
use crate::tables::disk::map::DiskLimits;
use crate::tables::disk::table::Snapshot;
use crate::tables::loaded::{DEFAULT_REFRESH, Loaded, RETRY, publish};

/// How often a copy on disk is asked whether a query has found it damaged.
const POLL: Duration = Duration::from_secs(1);

pub struct TableRefresher {
    pub table: Table,
    pub limits: DiskLimits,
    pub pipeline: Arc<Pipeline>,
    pub connectors: Arc<dyn Connectors>,
    pub clock: Arc<dyn Clock>,
    pub executor: Arc<dyn Executor>,
    pub sender: watch::Sender<Loaded<TableCopy>>,
}

impl TableRefresher {
    /// Runs for as long as anybody has the table.
    pub async fn run(self) {
        let name = format!("table {}", self.table.name);
        let refresh = self.table.refresh_interval.map_or(DEFAULT_REFRESH, |every| every.0);
        while !self.sender.is_closed() {
            let began = self.clock.now();
            let attempt = self.read().await;
            let on_disk = attempt.as_ref().ok().and_then(TableCopy::on_disk);
            // A table is found too large only by reading all that fits, which burdens its database. So the longer a failed
            // read took, the later comes the next, and much later while there is a copy to go on with.
            let factor = if self.sender.borrow().value.is_some() { 10 } else { 1 };
            let retry = RETRY.max((self.clock.now() - began) * factor);
            let pause = if attempt.is_ok() { refresh } else { refresh.min(retry) };
            publish(&self.sender, &name, attempt);
            match on_disk {
                Some(snapshot) => self.wait_while_sound(&snapshot, pause).await,
                None => self.clock.sleep(pause).await,
            }
        }
    }

    async fn read(&self) -> Result<TableCopy, Error> {
        let last = self.sender.borrow().value.clone();
        let reader = self.connectors.read_table(&self.table, &self.pipeline.secrets).await?;
        let copy = read_copy(reader, last.as_ref(), &self.limits, &self.executor).await?;
        log_move_to_disk(&self.table.name, last.as_ref(), &copy);
        Ok(copy)
    }

    async fn wait_while_sound(&self, snapshot: &Snapshot, pause: Duration) {
        let began = self.clock.now();
        while self.clock.now() - began < pause && !self.sender.is_closed() {
            self.clock.sleep(POLL).await;
            if let Some(fault) = snapshot.fault() {
                return tracing::warn!("table {} is being read again: {fault}", self.table.name);
            }
        }
    }
}
