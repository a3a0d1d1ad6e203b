//! The parts of a black-box test: a feed of numbered events, a pipeline to run on them, and a checker of what landed.
//!
//! Nothing here uses the product's code. It is seen only as a user sees it: through manifests, its binaries, its
//! status and its sinks.

pub mod bucket;
pub mod cameras;
pub mod checker;
pub mod cluster;
mod feed;
mod local;
pub mod nexmark;
mod pipeline;
mod receivers;
pub mod tutorial;

pub use feed::{Event, Feed};
pub use local::Workspace;
pub use lockstep_e2e::repository;
pub use pipeline::{Pipeline, counts_output, rows_output, rows_sql, table_sink};
pub use receivers::{Datagrams, Request, Webhook};
