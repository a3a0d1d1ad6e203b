//! Runs the worker's runtime and the operator's planner, as they ship, against a simulated Kafka, sinks, API server and
//! clock. Queries are real SQL.
//!
//! A seed decides everything. It picks a pipeline: one that copies records, or a query with state in several stages, with or
//! without `endingOffsets`. First come faults: crashes, freezes, lost and late requests, stale watches, write conflicts,
//! clock jumps, outages, edits, rebuilds, seeks, resizes and added partitions. Then all is healed, and the pipeline must
//! settle. Throughout, a checker demands that:
//!
//! - each record reaches each target once, and each total and window is exact;
//! - a position jumps only for a seek that every worker has accepted, and once;
//! - a bounded run writes all before its ending and nothing after it, and is not called complete too early;
//! - a fenced worker commits nothing, a partition never goes back to an earlier revision,
//!   and a shadow writes nothing;
//! - a rebuild never empties its table or writes a total of a part of the history, and no row of the old query follows
//!   one of the new;
//! - no revision is promoted before it has caught up, soaked and, under `Manual`, been approved;
//! - old workers stay until their partitions are claimed;
//! - each changed assignment has a higher epoch;
//! - no invariant of the protocol or the planner breaks, and no task panics.

mod api;
mod checker;
mod connectors;
mod faults;
mod kafka;
mod nodes;
mod operator;
mod process;
mod random;
mod remedies;
mod run;
mod sinks;
mod spec;
mod stage_ledgers;
mod table;
mod time;
mod worker;
mod world;

pub use checker::Counts;

/// Runs one seed. With `is_traced`, it prints all that happens to standard error.
pub fn simulate(seed: u64, is_traced: bool) -> Result<Counts, String> {
    run::Run::new(seed, is_traced).play()
}

/// Whether the user of this seed sets `upgrade.state: Rebuild`.
pub fn has_rebuilds(seed: u64) -> bool {
    run::Run::new(seed, false).allows_rebuilds()
}
