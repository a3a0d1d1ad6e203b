use std::fmt;

use serde::{Deserialize, Serialize};

/// Something that keeps an output or a partition from going on, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub kind: ProblemKind,
    /// What happened, to what, and what to do. It never holds a secret.
    pub message: String,
}

/// Decides who has to act on a [`Problem`], and what it means for an upgrade. The worst sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ProblemKind {
    /// The spec cannot work, or does not fit its target. It fails a candidate.
    Invalid,
    /// Another owner has taken the ledger over.
    Superseded,
    /// A partition is stopped at a record or a gap. It fails a candidate, unless the active revision shares it.
    Stopped,
    /// Something outside is missing or down, and is retried. It restarts a candidate's soak.
    Outage,
    /// Worth showing, though nothing is broken: a stale static table, an open upstream transaction, a recorded gap.
    #[serde(rename = "Notice")]
    Warning,
}

impl ProblemKind {
    /// Whether the whole output cannot go on, however long it waits.
    pub fn is_fatal(self) -> bool {
        matches!(self, Self::Invalid | Self::Superseded)
    }
}

impl Problem {
    pub fn new(kind: ProblemKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
