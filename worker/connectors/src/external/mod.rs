//! The deliveries other than `ExactlyOnce`, whose ledger is outside the sink.

mod config_maps;
mod delivery;
mod directory;
mod ledger;
mod store;
mod switch;

use std::path::PathBuf;

use async_trait::async_trait;

use self::config_maps::ConfigMaps;
use self::delivery::Delivering;
pub use self::delivery::lost_batches;
use self::directory::Directory;
pub(crate) use self::switch::{Switch, TargetOnly};
use crate::Result;
use crate::sink::{Context, Payload, Rejection, Sink};

/// A sink without a ledger. Making one does no I/O, and every call has a deadline.
#[async_trait]
pub trait Writer: Send {
    /// The table, topic or path that it writes; never a host or a credential. It is part of the ledger's keys.
    async fn target(&mut self) -> Result<String>;

    /// Makes the rows and the dead letters durable, and creates a missing target.
    async fn write(&mut self, payload: &Payload) -> Result<()>;

    /// Whether a write that was rejected has sent all the rows but the refused ones.
    fn sends_past_refusals(&self) -> bool {
        false
    }

    /// As [`Sink::rehearse`].
    async fn rehearse(&mut self, payload: &Payload) -> Result<Vec<Rejection>>;

    /// As [`Sink::try_rights`].
    async fn try_rights(&mut self) -> Result<()> {
        Ok(())
    }

    /// As [`Sink::notices`].
    fn notices(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Where the ledgers that are outside their sinks are kept.
#[derive(Clone)]
pub enum Ledgers {
    /// For `lockstep run`. The directory is created by the first write.
    Directory(PathBuf),
    /// On a cluster, where the operator creates the ConfigMaps.
    ConfigMaps { client: kube::Client, namespace: String },
}

impl Ledgers {
    /// Joins a writer to its ledger. `dead_letters` is for a writer that has no place for them itself.
    pub(crate) fn sink(
        self,
        context: &Context,
        writer: Box<dyn Writer>,
        dead_letters: Option<Box<dyn Writer>>,
    ) -> Box<dyn Sink> {
        match self {
            Self::Directory(path) => Box::new(Delivering::new(context, Directory(path), writer, dead_letters)),
            Self::ConfigMaps { client, namespace } => {
                Box::new(Delivering::new(context, ConfigMaps::new(client, namespace), writer, dead_letters))
            }
        }
    }
}
