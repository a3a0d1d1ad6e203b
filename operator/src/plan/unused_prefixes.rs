//! Decides whose internal topics the workers are to remove: those of outputs that no stored revision has.
//!
//! The operator plans no SQL, so it names every such output, with state or without.

use std::collections::{BTreeMap, BTreeSet};

use super::{Observed, State};

/// The most prefixes that are published. One stays published after its topics are gone, since a worker that was frozen
/// may create them again.
const MAX_UNUSED: usize = 128;

/// The prefixes of the internal topics that outputs have if they keep state.
#[derive(Clone, Debug, Default)]
pub struct TopicPrefixes {
    /// Those of the spec, if it is valid.
    pub of_spec: BTreeSet<String>,
    /// Those of every stored revision. It may be left empty while none of them has expired.
    pub of_revisions: BTreeMap<u32, BTreeSet<String>>,
}

/// Adds the prefixes of the revisions that have expired, and withdraws those that a revision has again.
pub(super) fn update(state: &mut State, observed: &Observed) {
    let mut expired = BTreeSet::new();
    let mut needed = BTreeSet::new();
    for (&number, prefixes) in &observed.prefixes.of_revisions {
        if observed.state.is_expired(number) { expired.extend(prefixes) } else { needed.extend(prefixes) }
    }
    // A new revision is stored only after the plan that makes it.
    if let Ok(desired) = &observed.desired
        && state.revisions().any(|revision| revision.template == desired.template)
    {
        needed.extend(&observed.prefixes.of_spec);
    }
    let unused = &mut state.unused_prefixes;
    unused.retain(|prefix| !needed.contains(prefix) && !expired.contains(prefix));
    unused.extend(expired.difference(&needed).map(|prefix| (*prefix).clone()));
    unused.drain(..unused.len().saturating_sub(MAX_UNUSED));
}
