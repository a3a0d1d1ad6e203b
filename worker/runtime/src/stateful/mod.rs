//! An output with state: stages that are connected by internal topics, each exactly once on a ledger of its own.
//!
//! ```text
//! source ─▶ first ─┬▶ repartition-0 ─▶ merge-0 ─▶ repartition-1 ─▶ merge-1 ─▶ results ─▶ last ─▶ sink
//!                  │                      └▶ changelog-0   ▲          └▶ changelog-1
//!                  └───────────────────────────────────────┘
//! ```
//!
//! What the topics carry is fixed by the fingerprint, so no revision meets records of another shape.
//!
//! Each stage works out one watermark for all its partitions from its ledger, and appends it to every partition of the
//! topics that it writes. A ledger entry shows only once its transaction has committed, and by then the rows of that
//! transaction are in the log. So the watermark comes after all the rows that it speaks for, whichever worker sends it.

pub mod alignment;
pub mod backpressure;
pub mod dead_letters;
pub mod disk_upkeep;
pub mod end_of_input;
pub mod first;
pub mod hold;
pub mod idleness;
pub mod internal_topics;
pub mod last;
pub mod ledger_view;
pub mod load;
pub mod merge;
pub mod merge_report;
pub mod partition_states;
pub mod removed_state;
pub mod restore;
pub mod shuffle;
pub mod sink_fit;
pub mod state_store;
