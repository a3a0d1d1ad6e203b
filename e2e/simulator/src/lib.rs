//! Runs the shipping protocol and planner against a simulated log, ledger and API server.
//!
//! A seed decides everything. First comes a storm of crashes, freezes, lost and late requests, stale watches, write
//! conflicts, clock jumps, outages, edits, resizes and added partitions. Then all is healed, and the pipeline must
//! settle unaided. Throughout, a checker demands that:
//!
//! - each record reaches each target once;
//! - a partition never goes back to an earlier revision, and a shadow writes nothing;
//! - no revision is promoted before it has caught up, soaked and, under `Manual`, been approved;
//! - old workers stay until their partitions are claimed;
//! - each changed assignment has a higher epoch.

mod api;
mod checker;
mod data;
mod dice;
mod faults;
mod nodes;
mod operator;
mod run;
mod spec;
mod worker;
mod world;

pub use checker::Tally;

/// Runs one seed. With `is_traced`, it prints all that happens to standard error.
pub fn simulate(seed: u64, is_traced: bool) -> Result<Tally, String> {
    run::Run::new(seed, is_traced).play()
}
