//! `upgrade.state: Rebuild`: a query whose state has another meaning takes over the target of the one before it.
//!
//! Its stages are ordinary ones, on a new *generation* of internal topics, and read the source's history. Only the last
//! stage waits. The worker that has its partition 0 makes the handover, by the rules in [`lockstep_protocol::Rebuild`].
//!
//! | Module | Job |
//! |---|---|
//! | `generation` | Which generation a target is written from |
//! | `old_query` | How far the query that is replaced has come |
//! | `history` | Whether the source still has what the new state needs |
//! | `drain`, `new_stages` | Waits until stages have passed on all that they were sent |
//! | `bad_rows` | Whether a query's results lack rows because those fail |
//! | `target`, `result_rows`, `marked_entry`, `difference` | Reads a keyed target, and makes it equal to the new results |
//! | `handover` | The order of those steps |

mod bad_rows;
pub mod difference;
pub mod drain;
pub mod generation;
pub mod handover;
pub mod history;
pub mod marked_entry;
pub mod new_stages;
pub mod old_query;
pub mod result_rows;
pub mod target;
