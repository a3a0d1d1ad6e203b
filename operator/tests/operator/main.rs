//! The operator's parsing, planning and building, over objects in memory and fake workers.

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
mod unused_topics;
mod upgrades;
