//! The interface between the connectors and the runtime: the traits of a source and a sink, their errors, and Secrets.

mod error;
pub mod lookup;
pub mod secrets;
pub mod sink;
pub mod source;
pub mod stage_ledgers;
pub mod table;
pub mod tls;

pub use error::{Error, Result, root_cause};
pub use secrets::Secrets;
