//! Every sink with its ledger, and the loaders of static tables.

pub mod console;
mod contention;
mod database;
pub mod external;
pub mod files;
pub mod http;
pub mod json;
pub mod kafka;
pub mod mysql;
mod open;
mod origin;
pub mod postgres;
pub mod udp;

pub use open::open;
