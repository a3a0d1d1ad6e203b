//! Ranges, positions, epochs and what to do after each commit, with no I/O and no clock.
//!
//! One rule carries every promise: a ledger commits a batch's rows and its `until` offsets together, only if `from` is
//! still its stored position. [`Change::decide`] is that rule. Each ledger calls it on entries that nobody else can
//! change before its write, and compares no offsets itself. So every sink and the simulator share one copy.

mod assignment;
mod backoff;
mod change;
mod entry;
mod epoch;
mod invariant;
mod partition;
mod problem;
mod progress;
mod rebuild;
mod tracker;

pub use assignment::{Role, StageAssignment};
pub use backoff::Backoff;
pub use change::{Change, Claim, Commit, PartitionCommit, Seek, Start};
pub use entry::{
    BranchWatermark, CandidateMark, CommitMetadata, EndOffset, Entries, Entry, EntryError, FORMAT, LOOKBACK_RECORDS,
    Owner, PendingJump, read_stored, refuse_negative,
};
pub use epoch::Epoch;
pub use invariant::{BrokenInvariant, Invariant};
pub use partition::{Cursor, LogBounds, OffsetRange, Partition, Topic, TopicIdentity, Topics};
pub use problem::{Problem, ProblemKind};
pub use progress::{
    BadRecordCounts, ClaimedPosition, HighestClaim, PartitionProgress, Progress, RestoreProgress, StateSize,
};
pub use rebuild::{Rebuild, Replaced};
pub use tracker::{LEDGER_REFRESH, RangeRead, StageSettings, Step, Tracker};
