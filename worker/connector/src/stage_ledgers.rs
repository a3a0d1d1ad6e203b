//! The trait through which the ledgers of stages that no longer run are found and removed.

use std::collections::BTreeMap;

use async_trait::async_trait;
use lockstep_protocol::{Change, Entries};

use crate::Result;

/// The ledgers of all the stages that write one pipeline's internal topics, or ever did. Every call has a deadline.
#[async_trait]
pub trait StageLedgers: Send {
    /// Each ledger by its name, all as they stood at one moment. There are none if this login may not read them.
    async fn read(&mut self) -> Result<BTreeMap<String, Entries>>;

    /// As [`crate::sink::Sink::apply`], for a change without rows.
    async fn apply(&mut self, ledger: &str, change: &Change) -> Result<Entries>;

    /// Removes these released entries and fences the ledger's writers. It fails if an entry no longer stands as given.
    async fn remove(&mut self, ledger: &str, released: &Entries) -> Result<()>;
}
