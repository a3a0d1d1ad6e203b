//! Checks that a seek moves positions once, to where it says, and all of them or none.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_crds::spec::{Offsets, PartitionOffset, Seek};
use lockstep_protocol::Entry;

use super::{Checked, require};
use crate::api::Api;
use crate::kafka::{Kafka, Log, SOURCE};
use crate::sinks::StateId;
use crate::spec::RevisionId;

#[derive(Default)]
pub struct SeekChecker {
    requests: BTreeMap<String, Request>,
}

struct Request {
    to: Offsets,
    /// Where the source's logs ended when it was made.
    log_ends: Vec<i64>,
    /// The revision that was active then.
    active: Option<RevisionId>,
    /// The states and partitions that had had a record by then.
    started: BTreeSet<(StateId, i32)>,
    is_accepted: bool,
    /// The states and partitions that have been claimed with it, and have had the position that it asks for.
    reached: BTreeSet<(StateId, i32)>,
}

impl Request {
    fn leads_to(&self, partition: i32, position: i64, kafka: &Kafka) -> bool {
        match self.to.of(SOURCE, partition) {
            Some(PartitionOffset::Exact(offset)) => position == offset,
            Some(PartitionOffset::Latest) => {
                let then = self.log_ends.get(partition as usize).copied().unwrap_or(0);
                (then..=kafka.source()[partition as usize].end()).contains(&position)
            }
            _ => false,
        }
    }
}

impl SeekChecker {
    pub fn on_request(&mut self, seek: &Seek, api: &Api, kafka: &Kafka, started: BTreeSet<(StateId, i32)>) {
        let request = Request {
            to: seek.to.clone(),
            log_ends: kafka.source().iter().map(Log::end).collect(),
            active: api.active_id(),
            started,
            is_accepted: false,
            reached: BTreeSet::new(),
        };
        self.requests.insert(seek.request.clone(), request);
    }

    pub fn forget_positions(&mut self, state: StateId) {
        for request in self.requests.values_mut() {
            request.started.retain(|(each, _)| *each != state);
            request.reached.retain(|(each, _)| *each != state);
        }
    }

    pub fn on_accepted(&mut self, name: &str) {
        if let Some(request) = self.requests.get_mut(name) {
            request.is_accepted = true;
        }
    }

    /// A claim may move a position only as an accepted request asks, and only the first time that it carries that one.
    pub fn check_claim(
        &mut self,
        state: StateId,
        partition: i32,
        before: &Entry,
        after: &Entry,
        kafka: &Kafka,
    ) -> Checked {
        let mut is_asked_for = false;
        if let Some(request) = after.seeks.last().and_then(|name| self.requests.get_mut(name))
            && request.leads_to(partition, after.until, kafka)
        {
            is_asked_for = request.reached.insert((state, partition)) && request.is_accepted;
        }
        require(after.until == before.until || is_asked_for, || {
            format!(
                "a jump that no accepted seek explains: {state:?} partition {partition}, from {} to {}",
                before.until, after.until
            )
        })
    }

    /// A partition that the spec's accepted request has not moved, though it was running before and still is.
    pub fn what_is_missing(&self, api: &Api, in_use: &[StateId]) -> Option<String> {
        let name = &api.spec.settings.seek.as_ref()?.request;
        let request = &self.requests[name];
        if !request.is_accepted || request.active != api.active_id() {
            return None;
        }
        let (state, partition) = request
            .started
            .difference(&request.reached)
            .find(|(state, partition)| in_use.contains(state) && request.to.of(SOURCE, *partition).is_some())?;
        Some(format!("the seek {name} did not move {state:?} partition {partition}"))
    }
}
