//! Builds the objects that a plan calls for, and the writes that lead to them. It does no I/O.

mod access;
mod assignment;
mod event;
mod ledger;
mod metadata;
mod offsets;
mod report;
mod revision;
mod stateful_set;
mod status;
mod writes;

pub use event::event;
pub use ledger::ledger;
pub use offsets::{Positions, Row};
pub use stateful_set::{CONTAINER, WorkerImage};
pub use status::{conditions, is_significant_change, status};
pub use writes::{Write, Writes, offset_copies};
