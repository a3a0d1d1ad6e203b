//! The state of aggregate functions. Accumulators merge exactly, in any order and any grouping, so a result depends
//! neither on where batches are cut nor on how partitions interleave.

pub mod accumulator;
pub mod calls;
mod exact;
mod finish;
pub mod sketch;
