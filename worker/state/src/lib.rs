//! The state of one partition of a stage: an ordered key-value store, and the changelog that it is rebuilt from.
//!
//! Operators read and write through a [`Transaction`], which leaves the [`State`] as it is. Its writes become changelog
//! records, and only once those are committed does [`State::restore`] take them in. So a worker's state is always what
//! a new worker would read from the changelog.
//!
//! What does not fit in memory is in sorted files in a [`Scratch`] folder. Those are only ever a copy of the changelog.
//! A [`TemporaryMap`] uses the same files for data that is no state.

mod bulk_load;
mod changelog;
mod checkpoint;
mod disk;
mod entry;
mod memory;
mod overlay;
mod scratch;
mod state;
mod store;
mod table;
mod temporary_map;
mod timer;
mod transaction;

pub use changelog::ChangelogRecord;
pub use disk::{DiskError, DiskResult, Storage};
pub use entry::{Bytes, Direction, KeyRange, NEVER, Scan, Value};
pub use scratch::Scratch;
pub use state::State;
pub use table::Table;
pub use temporary_map::TemporaryMap;
pub use transaction::Transaction;
