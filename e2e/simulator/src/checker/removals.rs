//! Checks that no internal topic is deleted that a revision needs, and that all others are.

use std::collections::{BTreeMap, BTreeSet};

use super::records::RecordChecker;
use super::{Checked, require};
use crate::api::Api;
use crate::kafka::Kafka;
use crate::sinks::StateId;
use crate::spec::{RevisionId, Target};

/// How many revisions a pipeline keeps.
const KEPT: u32 = 10;

#[derive(Default)]
pub struct RemovalChecker {
    /// The state of each internal topic.
    states: BTreeMap<String, StateId>,
    /// The UID of the first resource that has claimed for each target.
    claimed_by: BTreeMap<Target, u32>,
    /// The targets that at some time no kept revision has had.
    expired: BTreeSet<Target>,
}

impl RemovalChecker {
    pub fn on_topic(&mut self, topic: &str, state: StateId) {
        self.states.insert(topic.to_owned(), state);
    }

    pub fn on_claim(&mut self, target: Target, revision: RevisionId) {
        self.claimed_by.entry(target).or_insert(revision.uid);
    }

    /// Sees the API server's objects just before the operator's state is replaced.
    pub fn on_state(&mut self, api: &Api) {
        self.expired.extend(api.revisions.values().flat_map(|spec| &spec.targets).filter(|it| !is_kept(**it, api)));
    }

    /// An edit may go back to a target while its topics are being deleted, but its revision must then never be active.
    pub fn check_deletion(&self, topic: &str, api: &Api, records: &RecordChecker) -> Checked {
        let state = self.states[topic];
        let target = state.target;
        if state != records.state_in_use(target) {
            return Ok(());
        }
        let is_active = api.active_revision().is_some_and(|spec| spec.targets.contains(&target));
        let was_promoted = is_active && api.active_id().is_some_and(|active| active.number > 1);
        require(self.expired.contains(&target) && !was_promoted, || {
            format!("a topic that a revision needs was deleted: {topic}, of {target:?}")
        })
    }

    /// A topic that no kept revision has, and that only revisions of this resource have used.
    pub fn what_is_left(&self, api: &Api, kafka: &Kafka) -> Option<String> {
        let is_left = |target: &Target| {
            let has_expired =
                api.revisions.values().any(|spec| spec.targets.contains(target)) && !is_kept(*target, api);
            has_expired && self.claimed_by.get(target).is_none_or(|uid| *uid == api.uid)
        };
        let topic =
            kafka.topics.keys().find(|topic| self.states.get(*topic).is_some_and(|state| is_left(&state.target)))?;
        Some(format!("the unused topic {topic} is left"))
    }
}

/// Whether a revision that runs, or one of the last few, has the target.
fn is_kept(target: Target, api: &Api) -> bool {
    let is_kept = |number: u32| number + KEPT > api.state.last_revision || api.state.scales().contains_key(&number);
    api.revisions.iter().any(|(&number, spec)| is_kept(number) && spec.targets.contains(&target))
}
