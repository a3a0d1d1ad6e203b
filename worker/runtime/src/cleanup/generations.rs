//! What the ledger of an output's sink says of the generations of its state.

use lockstep_protocol::{Entries, Rebuild};

use crate::cleanup::internal_state::InternalState;
use crate::rebuild::generation::{generation_of, is_finished};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GenerationUse {
    /// The ledger is empty, or a rebuild is unfinished, so any generation may be needed.
    Unknown,
    /// The target is written from it, or will be again if it was restored from a backup.
    InUse,
    /// The target was once written from it, and never will be again.
    Replaced,
    /// The target has never been written from it. It is being built, or was given up.
    NeverUsed,
}

impl GenerationUse {
    pub fn of(state: &InternalState, sink_ledger: &Entries) -> Self {
        let rebuild = Rebuild::latest(sink_ledger);
        if sink_ledger.is_empty() || rebuild.is_some_and(|rebuild| !is_finished(sink_ledger, rebuild)) {
            return Self::Unknown;
        }
        let Ok(in_use) = generation_of(rebuild) else { return Self::Unknown };
        let results = format!("{}.results", state.prefix());
        if state.generation == in_use || state.is_last_rebuilt() {
            Self::InUse
        } else if state.generation.is_none() || sink_ledger.keys().any(|partition| partition.topic == results) {
            Self::Replaced
        } else {
            Self::NeverUsed
        }
    }
}
