//! Ranges, positions, epochs and what to do after each commit, with no I/O and no clock.
//!
//! One rule carries every promise: a ledger commits a batch's rows and its `until` offsets together, only if `from` is
//! still its stored position. [`Change::decide`] is that rule. A ledger calls it inside its own atomic write and adds
//! no logic of its own, so every sink and the simulator share one copy.

mod change;
mod duty;
mod entry;
mod epoch;
mod partition;
mod problem;
mod progress;
mod tracker;

pub use change::{Advance, Change, Claim, Commit, Seek, Start};
pub use duty::{Duty, Role};
pub use entry::{
    Ending, Entries, Entry, EntryError, FORMAT, HeldJump, LOOKBACK_RECORDS, Owner, StageMark, Trial, read_stored,
    refuse_negative,
};
pub use epoch::Epoch;
pub use partition::{Bounds, Cursor, OffsetRange, Partition, Topic, TopicIdentity, Topics};
pub use problem::{Problem, ProblemKind};
pub use progress::{Claimed, Comparison, Highest, PartitionProgress, Progress, StateSize};
pub use tracker::{LEDGER_REFRESH, Reading, Settings, Step, Tracker};
