//! The operator's reading, planning and building, over objects in memory and stand-ins for the workers.

mod failover;
mod fake_reporter;
mod fake_workers;
mod harness;
mod lifecycle;
mod metrics;
mod objects;
mod permissions;
mod promotion;
mod released;
mod scale;
mod seeking;
mod sizing;
mod upgrades;
