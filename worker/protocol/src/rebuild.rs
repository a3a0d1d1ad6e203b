//! What a target's ledger keeps of an edit that built the output's state anew.
//!
//! The new state has internal topics of its own, so its claims there fence nobody. It takes the target over in three steps:
//!
//! 1. One worker claims every entry of the target's ledger with a [`Rebuild`] and the new fingerprint. No worker of the
//!    old query can claim or commit after that.
//! 2. It writes the difference between the target and the new results. Each batch is a commit to one of those entries,
//!    so a worker that was frozen in this step writes nothing once another has claimed.
//! 3. Its last commit stores [`results_from`](crate::CommitMetadata::results_from). The entry takes no commit after that,
//!    and the last stage starts at those offsets.

use serde::{Deserialize, Serialize};

use crate::{Entries, Entry};

/// Marks the entries that a rebuilt state has taken over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rebuild {
    /// Counts the target's rebuilds, from 1.
    pub number: u32,
    /// What the names of the new internal topics have.
    pub generation: String,
    pub replaces: Replaced,
    /// Set if the start of the history was gone: the watermark up to which the target's windows stay as they are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keeps_until: Option<i64>,
}

/// Where the query that wrote the target last has its positions in the source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Replaced {
    /// The target's ledger was empty.
    Nothing,
    /// In the target's ledger: it had no state, or none but the table.
    Target,
    /// In the ledger of its first stage. The topics that an output began with have no generation.
    Stages { generation: Option<String> },
}

impl Rebuild {
    /// The last rebuild that has claimed any of these entries.
    pub fn latest(entries: &Entries) -> Option<&Self> {
        entries.values().filter_map(|entry| entry.rebuild.as_ref()).max_by_key(|rebuild| rebuild.number)
    }

    /// Once the rebuild of this generation has finished: where the last stage starts in each partition of the results.
    pub fn results_from<'a>(entries: &'a Entries, generation: &str) -> Option<&'a [i64]> {
        let is_marked = |entry: &&Entry| entry.rebuild.as_ref().is_some_and(|rebuild| rebuild.generation == generation);
        entries.values().filter(is_marked).find_map(Entry::results_from)
    }

    /// Whether this may claim an entry: not one that a later rebuild has, or another with the same number. Nor one that shows
    /// rows of another query than the one that this replaces, since it would write those again.
    pub(crate) fn may_replace(&self, entry: &Entry) -> bool {
        let Some(stored) = &entry.rebuild else { return self.replaces != Replaced::Nothing || entry.records == 0 };
        if stored.is_same(self) {
            return true;
        }
        let replaces_it = self.replaces == Replaced::Stages { generation: Some(stored.generation.clone()) };
        stored.number < self.number && (replaces_it || entry.results_from().is_none())
    }

    /// The entry with this mark. A mark stays as it was first stored, and the count of commits starts anew with it.
    pub(crate) fn mark(&self, entry: Entry) -> Entry {
        if entry.rebuild.as_ref().is_some_and(|stored| stored.is_same(self)) {
            return entry;
        }
        Entry { rebuild: Some(self.clone()), aggregation: None, intended_until: None, ..entry }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.number == other.number && self.generation == other.generation
    }
}
