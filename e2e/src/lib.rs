//! What tests need to drive the real systems of the test bed, and the `lockstep` binary.
//!
//! This crate depends on no part of the product, so that a test built on it cannot share a mistake with what it checks.
//! Every call blocks and panics on failure. All of them may be made from inside an asynchronous test.

mod brokers;
mod database;
pub mod fuzz;
pub mod generated;
mod kafka;
mod own_server;
mod process;
mod proxy;
pub mod released;
pub mod services;
mod wait;

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

pub use brokers::Brokers;
pub use database::Database;
pub use kafka::{Kafka, Record, Topic, Transaction};
pub use own_server::OwnServer;
pub use process::{Finished, Process, Signal, binary, lockstep};
pub use proxy::{Fault, Proxy};
pub use wait::{PATIENCE, eventually, try_for, wait_for, wait_until};

/// A path in the repository.
pub fn repository(path: &str) -> std::path::PathBuf {
    // Cargo's variable is read at run time where it is set, since one build may serve several checkouts.
    let package = std::env::var("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").to_owned());
    std::path::Path::new(&package).ancestors().find(|folder| folder.join("Cargo.lock").exists()).unwrap().join(path)
}

/// A name that no other test has used: the prefix, an underscore, then lower-case letters and digits.
pub fn unique(prefix: &str) -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() % 0x10_0000;
    format!("{prefix}_{seconds:05x}{:x}n{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}
