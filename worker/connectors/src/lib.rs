//! The Kafka source, and every sink with its ledger.

pub mod console;
mod contention;
mod database;
mod error;
pub mod external;
pub mod files;
pub mod http;
pub mod json;
pub mod kafka;
pub mod mysql;
mod open;
mod origin;
pub mod postgres;
mod secrets;
pub mod sink;
pub mod source;
mod tls;
pub mod udp;

pub use error::{Error, Result};
pub use open::open;
pub use secrets::Secrets;
pub use tls::install_tls_provider;
