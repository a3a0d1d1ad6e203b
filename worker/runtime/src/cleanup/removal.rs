//! Removes one state, so that nobody goes on with a part of it, wherever the removal is cut off.
//!
//! 1. Release the entry of the state's first partition, unless it has been claimed since the state was judged unused.
//!    That one write decides between the removal and an edit that goes back to the state. A released entry refuses every
//!    claim and commit, and stops its stage with a message.
//! 2. Release all other entries.
//! 3. Delete the topics.
//! 4. Remove the released entries, that of the first partition last.
//!
//! - **The remover dies.** The first entry stays released, so the next remover takes the steps again.
//! - **The remover acts on an old view.** Whoever has gone back to the state has claimed at a higher epoch, and step 1
//!   is refused.
//! - **An old worker wakes.** Step 4 has fenced its producer. What it creates anew holds no part of the old state, and is
//!   removed in turn.
//! - **The remover freezes just before step 3**, another finishes, and the output is begun afresh. Kafka deletes by name,
//!   so the new topics are lost, and the output stops and says so. Its entries are not released, so they stay, and no
//!   record is counted twice.

use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_connector::source::TopicClient;
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_crds::names;
use lockstep_protocol::{Change, Entries, Entry, Problem};

use crate::cleanup::internal_state::InternalState;
use crate::connectors::Connectors;
use crate::pipeline::Pipeline;

/// Finds and removes the states of one pipeline on its source's cluster.
pub struct StateRemover {
    id: String,
    client: Arc<dyn TopicClient>,
    ledgers: Box<dyn StageLedgers>,
}

impl StateRemover {
    pub fn new(pipeline: &Pipeline, connectors: &dyn Connectors) -> Result<Self, Problem> {
        let id = pipeline.manifest.id();
        let source = &pipeline.spec().source.kafka;
        let client = connectors.topic_client(source, &pipeline.secrets)?;
        Ok(Self { ledgers: connectors.stage_ledgers(&id, source, &pipeline.secrets)?, client, id })
    }

    /// Every state that may be the pipeline's.
    pub async fn list(&mut self) -> Result<Vec<InternalState>, Problem> {
        let topics = self.topic_names().await?;
        // The ledgers are in a topic with the same prefix, about which a login without state need not be asked.
        let ledgers = if topics.is_empty() { BTreeMap::new() } else { self.ledgers.read().await? };
        Ok(InternalState::all(&self.id, topics, ledgers))
    }

    /// As [`StateRemover::list`], without reading the ledgers.
    pub(crate) async fn list_topics(&mut self) -> Result<Vec<InternalState>, Problem> {
        let topics = self.topic_names().await?;
        Ok(InternalState::all(&self.id, topics, BTreeMap::new()))
    }

    /// Removes a state that was found unused as it is given. Gives `false` if it has been claimed since.
    pub async fn remove(&mut self, judged: &InternalState) -> Result<bool, Problem> {
        let first_ledger = judged.first_merge_ledger();
        let mut first = Entries::from([(judged.first_partition(), judged.first_entry().cloned().unwrap_or_default())]);
        if !self.release(&first_ledger, &mut first).await? {
            return Ok(false);
        }
        let is_same = |state: &InternalState| state.prefix() == judged.prefix();
        let states = InternalState::all(&self.id, Vec::new(), self.ledgers.read().await?);
        let Some(mut state) = states.into_iter().find(is_same).filter(InternalState::is_being_removed) else {
            return Ok(false);
        };
        for (ledger, entries) in &mut state.ledgers {
            if !self.release(ledger, entries).await? {
                return Ok(false);
            }
        }
        if let Some(with_topics) = self.list_topics().await?.into_iter().find(is_same) {
            self.client.delete_topics(&with_topics.topics).await?;
        }
        let last = state.ledgers.remove_entry(&first_ledger);
        for (ledger, entries) in state.ledgers.into_iter().chain(last) {
            self.ledgers.remove(&ledger, &entries).await?;
        }
        Ok(true)
    }

    /// Releases entries, and says whether none of them had been claimed at a higher epoch.
    async fn release(&mut self, ledger: &str, entries: &mut Entries) -> Result<bool, Problem> {
        let mut released = Entries::new();
        for (partition, entry) in entries.iter_mut().filter(|(_, entry)| !entry.migrated) {
            *entry = Entry { epoch: entry.epoch.next(), migrated: true, ..entry.clone() };
            released.insert(partition.clone(), entry.clone());
        }
        Ok(released.is_empty() || self.ledgers.apply(ledger, &Change::Adopt(released.clone())).await? == released)
    }

    async fn topic_names(&mut self) -> Result<Vec<String>, Problem> {
        Ok(self.client.list_topics(&names::pipeline_prefix(&self.id)).await?)
    }
}
