use std::fmt;

use serde::{Deserialize, Serialize};

/// How many epochs one owner may use before it runs into the next owner's.
const TERM: u64 = 1_000_000_000;

/// Orders assignments. A ledger refuses any epoch below the highest that has claimed.
///
/// An owner that takes a ledger over starts a new term, as in Raft, a billion epochs up. So the owner that it superseded cannot
/// overtake it by resizing or failing over, which only add one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The epoch of an entry that nobody has claimed.
    pub const NONE: Self = Self(0);

    /// The epoch of the same owner's next assignment.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The first epoch of an owner that takes over from this one.
    #[must_use]
    pub fn next_term(self) -> Self {
        Self((self.0 / TERM + 1).saturating_mul(TERM))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
