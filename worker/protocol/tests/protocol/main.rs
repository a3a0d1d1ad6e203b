//! The ledger's rule and the tracker, on their own. The simulator runs them together with the operator's planner.

mod backoff;
mod change;
mod entry;
mod rebuild;
mod tracker;
