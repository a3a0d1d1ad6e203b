//! The ledgers of all stages that write internal topics, as the worker that removes unused ones reaches them.

use std::collections::BTreeMap;

use async_trait::async_trait;
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_connector::{Error, Result};
use lockstep_protocol::{Change, Entries};

use crate::connectors::Network;
use crate::sinks::{LedgerId, Transaction};
use crate::spec::{RevisionId, Shape};
use crate::world::World;

pub struct SimulatedStageLedgers {
    pub network: Network,
    pub revision: RevisionId,
    pub shape: Shape,
}

/// The ledger with this name. A worker has opened that of the first stage before it has created any topic.
fn ledger_named(world: &mut World, name: &str) -> LedgerId {
    let (state, _) = name.rsplit_once('.').expect("the name ends in the stage");
    let first = world.sinks.names[&format!("{state}.0")];
    let ledger = LedgerId::internal(first.target, name);
    world.sinks.names.insert(name.to_owned(), ledger);
    ledger
}

#[async_trait]
impl StageLedgers for SimulatedStageLedgers {
    async fn read(&mut self) -> Result<BTreeMap<String, Entries>> {
        let read = |world: &mut World| {
            let named = |(name, id): (&String, &LedgerId)| Some((name.clone(), world.sinks.ledgers.get(id)?.clone()));
            world.sinks.names.iter().filter_map(named).collect()
        };
        self.network.call(read).await
    }

    async fn apply(&mut self, ledger: &str, change: &Change) -> Result<Entries> {
        self.network.latency().await;
        let send = |world: &mut World| {
            let ledger = ledger_named(world, ledger);
            let change = change.clone();
            world.send(Transaction {
                ledger,
                writer: self.revision,
                shape: self.shape,
                change,
                rows: Vec::new(),
                is_whole: false,
            })
        };
        self.network.call(send).await?.ok_or_else(|| Error::Outage("Kafka did not answer".to_owned()))
    }

    async fn remove(&mut self, ledger: &str, released: &Entries) -> Result<()> {
        self.network.latency().await;
        let remove = |world: &mut World| {
            let id = ledger_named(world, ledger);
            world.remove_entries(id, released)
        };
        if self.network.call(remove).await? { Ok(()) } else { Err(Error::Outage(format!("{ledger} has changed"))) }
    }
}
