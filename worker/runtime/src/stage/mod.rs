//! One stage on one worker: a loop from topics to a sink and its ledger.
//!
//! Start at `run_loop`, which carries out the steps that the protocol's tracker picks. It hands each batch to a
//! `processor`, and every write to the ledger goes through the `committer`.

pub mod committer;
pub mod definition;
pub mod event_log;
mod offsets;
pub mod prefetch;
pub mod processor;
mod read_ahead;
pub mod retry;
pub mod run_loop;
mod schedule;
pub mod size;
mod warnings;
