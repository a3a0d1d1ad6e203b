//! The deliveries other than `ExactlyOnce`, whose ledger is outside the sink.

mod config_maps;
mod delivery;
mod directory;
mod ledger;
mod migration;
mod store;

use std::path::PathBuf;

use self::config_maps::ConfigMaps;
use self::delivery::ExternalLedgerSink;
pub use self::delivery::lost_batches;
use self::directory::Directory;
pub(crate) use self::migration::{MigratingSink, TargetNameOnly};
use lockstep_connector::sink::Sink;
use lockstep_connector::sink::SinkContext;
use lockstep_connector::sink::Writer;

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
        context: &SinkContext,
        writer: Box<dyn Writer>,
        dead_letters: Option<Box<dyn Writer>>,
    ) -> Box<dyn Sink> {
        match self {
            Self::Directory(path) => Box::new(ExternalLedgerSink::new(context, Directory(path), writer, dead_letters)),
            Self::ConfigMaps { client, namespace } => {
                Box::new(ExternalLedgerSink::new(context, ConfigMaps::new(client, namespace), writer, dead_letters))
            }
        }
    }
}
