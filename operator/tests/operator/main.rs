//! The operator's reading, planning and building, over objects in memory and stand-ins for the workers.

mod bench;
mod failover;
mod gate;
mod lifecycle;
mod metrics;
mod obedient;
mod objects;
mod permissions;
mod released;
mod scale;
mod seeking;
mod sizing;
mod stand_in;
mod upgrades;
