//! Reads the cluster, and turns what it finds into the planner's values.

mod cache;
mod creation_failures;
mod live;
mod parsed;
mod pod;
mod probe;

pub use cache::{Cache, Subscription};
pub use creation_failures::{CreationFailures, failed_creations};
pub use live::fetch;
pub use parsed::{Identity, ParsedSnapshot, SnapshotContext};
pub use probe::{Prober, Probes};
