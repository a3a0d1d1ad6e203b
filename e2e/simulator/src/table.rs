//! A target's table, as a rebuild reads it.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use lockstep_connector::table::TableReader;
use lockstep_connector::{Error, Result};

use crate::connectors::Network;
use crate::sinks::Group;
use crate::spec::Target;

const BATCH_ROWS: usize = 4;

pub struct SimulatedTable {
    network: Network,
    /// The rest of the rows that the table had when it was opened.
    unread: Vec<Group>,
}

impl SimulatedTable {
    pub fn open(network: Network, target: Target) -> Self {
        let rows = network.world.lock().sinks.tables.get(&target).cloned().unwrap_or_default();
        Self { network, unread: rows.into_values().collect() }
    }
}

fn batch(rows: &[Group]) -> RecordBatch {
    let column = |value: fn(&Group) -> i64| Arc::new(Int64Array::from_iter_values(rows.iter().map(value))) as ArrayRef;
    let columns = [
        ("k", column(|row| row.key), true),
        ("n", column(|row| row.count), true),
        ("total", column(|row| row.sum), true),
        ("other", column(|row| row.other), true),
        ("version", column(|row| row.version), true),
    ];
    RecordBatch::try_from_iter_with_nullable(columns).expect("the columns are of one length")
}

#[async_trait]
impl TableReader for SimulatedTable {
    fn schema(&self) -> SchemaRef {
        batch(&[]).schema()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.network.latency().await;
        let world = self.network.world.lock();
        if world.sinks.down.holds(world.now) {
            return Err(Error::Outage("the sink did not answer".to_owned()));
        }
        let rows = self.unread.split_off(self.unread.len().saturating_sub(BATCH_ROWS));
        Ok(if rows.is_empty() { None } else { Some(batch(&rows)) })
    }
}
