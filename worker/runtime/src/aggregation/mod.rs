//! An aggregation through Kafka: stages that are chained by internal topics, each exactly once on a ledger of its own.
//!
//! ```text
//! source ─▶ first ─▶ repartition ─▶ merge ─▶ results ─▶ last ─▶ sink
//!                                     └─▶ changelog
//! ```
//!
//! Deduplicating before an aggregate takes a second merge. What the topics carry is fixed by the fingerprint, and all
//! that an edit may change runs in the first and the last stage, so no revision meets records of another shape.

pub mod end_of_input;
pub mod first;
pub mod idleness;
pub mod internal_topics;
pub mod last;
pub mod merge;
pub mod shuffle;
pub mod state_store;
