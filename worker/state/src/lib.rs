//! The state of one partition of a stage: an ordered key-value store, and the changelog that it is rebuilt from.
//!
//! Operators read and write through a [`Transaction`], which leaves the [`State`] as it is. Its writes become changelog
//! records, and only once those are committed does [`State::restore`] take them in. So a worker's state is always what
//! a new worker would read from the changelog.

mod changelog;
#[allow(dead_code)]
mod disk;
mod memory;
mod overlay;
mod scratch;
mod state;
mod store;
mod table;
mod temporary_map;
mod transaction;

pub use changelog::ChangelogRecord;
pub use disk::{DiskError, DiskResult, Storage};
pub use memory::MemoryStore;
pub use scratch::Scratch;
pub use state::State;
pub use store::{Bytes, Direction, KeyRange, NEVER, Scan, Store, Value};
pub use table::Table;
pub use temporary_map::TemporaryMap;
pub use transaction::Transaction;
