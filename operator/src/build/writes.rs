//! Compares what a plan calls for with what exists. Where they agree, nothing is written.

use std::collections::BTreeSet;

use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::{Document, Revision, SwitchOffsets};
use lockstep_crds::names;
use lockstep_crds::spec::{Delivery, Output};
use serde_json::{Value, json};

use super::assignment::assignment;
use super::ledger::ledger_names;
use super::report::report;
use super::stateful_set::stateful_set;
use super::{Positions, WorkerImage, access, revision};
use crate::object::{Kind, Snapshot};
use crate::observe::ParsedSnapshot;
use crate::plan::{Plan, RevisionState, Scale, State};

/// One write. Each but `Create` is refused if the object is no longer the one that was read.
#[derive(Clone, Debug, PartialEq)]
pub enum Write {
    Create(Kind, Box<DynamicObject>),
    /// The object carries the resource version that was read.
    Replace(Kind, Box<DynamicObject>),
    /// A merge patch, which carries the resource version that was read.
    Patch {
        kind: Kind,
        name: String,
        patch: Value,
    },
    /// A pod is deleted with no grace period.
    Delete {
        kind: Kind,
        name: String,
        uid: Option<String>,
    },
}

/// The writes of one pass, in their order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Writes {
    /// The ledgers that must exist before their partitions are assigned.
    pub ledgers: BTreeSet<String>,
    /// The rights that workers must have by then.
    pub roles: Vec<Write>,
    /// Records and publishes the plan. Nothing after it is done unless it succeeds.
    pub record: Option<Write>,
    /// What follows from the plan.
    pub follow_ups: Vec<Write>,
}

impl Writes {
    pub fn new(parsed: &ParsedSnapshot, plan: &Plan, image: &WorkerImage) -> Self {
        let (snapshot, pipeline, state) = (&parsed.snapshot, &parsed.identity, &plan.state);
        let mut writes = Self::default();
        if *state != State::default() {
            writes.record = conform(snapshot, Kind::ConfigMap, assignment(pipeline, state), "data");
        }
        for (number, scale) in state.scales() {
            let revision_state = state.revisions().find(|revision_state| revision_state.number() == number);
            if let Some(stored) = parsed.revisions.get(&number) {
                writes.provide(parsed, state, stored, revision_state, scale, image);
            } else if let Some(new) =
                revision_state.and_then(|revision_state| new_revision(parsed, revision_state, image))
            {
                // Its other objects are built from what was stored, in the next pass.
                writes.follow_ups.extend(conform(
                    snapshot,
                    Kind::ConfigMap,
                    revision::revision(pipeline, &new),
                    "data",
                ));
            }
            let set = snapshot.get(Kind::StatefulSet, &names::revision(&pipeline.name, number));
            let resized = set.filter(|set| set.data["spec"]["replicas"] != scale.replicas);
            let replicas = json!({"spec": {"replicas": scale.replicas}});
            writes.follow_ups.extend(resized.map(|set| patch(Kind::StatefulSet, set, replicas)));
        }
        writes.remove_leftovers(parsed, state);
        writes.follow_ups.extend(plan.evictions.iter().map(|&worker| Write::Delete {
            kind: Kind::Pod,
            name: pipeline.pod(worker),
            uid: parsed.observed.pods.get(&worker).map(|pod| pod.uid.clone()),
        }));
        writes
    }

    /// Whether there is nothing to do, once the ledgers exist.
    pub fn is_empty(&self) -> bool {
        self.roles.is_empty() && self.record.is_none() && self.follow_ups.is_empty()
    }

    /// Makes what a revision's workers need, and then the workers.
    fn provide(
        &mut self,
        parsed: &ParsedSnapshot,
        state: &State,
        revision: &Revision,
        revision_state: Option<&RevisionState>,
        scale: Scale,
        image: &WorkerImage,
    ) {
        let (snapshot, pipeline) = (&parsed.snapshot, &parsed.identity);
        let reports = reports_needed(parsed, revision.number, scale);
        // A retiring revision keeps the rights that it had.
        if let Some(revision_state) = revision_state {
            let role = access::role(pipeline, revision, revision_state, state, reports);
            // A role that is refused holds the plan up only if there are partitions that could be assigned.
            let list = if revision_state.partitions.is_some() { &mut self.roles } else { &mut self.follow_ups };
            list.extend(conform(snapshot, Kind::Role, role, "rules"));
            let is_external = |output: &Output| output.delivery_in_force() != Delivery::ExactlyOnce;
            self.ledgers.extend(ledger_names(pipeline, revision, revision_state, is_external));
        }
        let account = access::service_account(pipeline, revision).map(|account| (Kind::ServiceAccount, account));
        let needed = (account.into_iter())
            .chain([(Kind::RoleBinding, access::role_binding(pipeline, revision))])
            .chain((0..reports).map(|ordinal| (Kind::ConfigMap, report(pipeline, revision.number, ordinal))))
            .chain([(Kind::StatefulSet, stateful_set(pipeline, revision, scale.replicas, image))]);
        let missing = needed.filter(|(kind, object)| snapshot.get(*kind, &object.name_any()).is_none());
        self.follow_ups.extend(missing.map(|(kind, object)| Write::Create(kind, Box::new(object))));
    }

    /// Deletes what belongs to revisions that are over. A worker keeps its rights and its report until it has gone.
    fn remove_leftovers(&mut self, parsed: &ParsedSnapshot, state: &State) {
        let (name, scales) = (&parsed.identity.name, state.scales());
        let needed: BTreeSet<String> = (scales.iter())
            .flat_map(|(&number, &scale)| {
                (0..reports_needed(parsed, number, scale)).map(move |at| names::report(name, number, at))
            })
            .collect();
        for kind in [Kind::StatefulSet, Kind::RoleBinding, Kind::Role, Kind::ServiceAccount, Kind::ConfigMap] {
            for (number, object) in parsed.snapshot.of_revisions(kind) {
                let has_gone = state.is_over(number) && !parsed.observed.has_pods(number);
                let is_left_over = match kind {
                    Kind::StatefulSet => state.is_over(number),
                    Kind::ConfigMap if object.name_any() == names::revision(name, number) => state.is_expired(number),
                    Kind::ConfigMap if scales.contains_key(&number) => !needed.contains(&object.name_any()),
                    _ => has_gone,
                };
                if is_left_over && object.metadata.deletion_timestamp.is_none() {
                    self.follow_ups.push(Write::Delete { kind, name: object.name_any(), uid: object.uid() });
                }
            }
        }
    }
}

/// The writes that bring the copies of the ledgers up to date: each revision's switch offsets, and all ranges.
pub fn offset_copies(parsed: &ParsedSnapshot, state: &State, positions: &Positions) -> Vec<Write> {
    let (snapshot, pipeline) = (&parsed.snapshot, &parsed.identity);
    let switches =
        state.active.iter().map(RevisionState::number).chain(state.retiring.keys().copied()).filter_map(|number| {
            let name = names::revision(&pipeline.name, number);
            let stored: SwitchOffsets = snapshot.document(&name).ok()?.unwrap_or_default();
            let known = Some(revision::with_reported(stored.clone(), number, &parsed.observed))
                .filter(|known| *known != stored)?;
            Some(patch(
                Kind::ConfigMap,
                snapshot.get(Kind::ConfigMap, &name)?,
                json!({"data": {SwitchOffsets::KEY: known.encode()}}),
            ))
        });
    let offsets = (!positions.0.is_empty()).then(|| positions.config_map(pipeline));
    switches.chain(offsets.and_then(|offsets| conform(snapshot, Kind::ConfigMap, offsets, "data"))).collect()
}

/// The revision to store for a fleet, if the spec is still the one that it was made for.
fn new_revision(parsed: &ParsedSnapshot, revision_state: &RevisionState, image: &WorkerImage) -> Option<Revision> {
    parsed.observed.desired.as_ref().ok().filter(|desired| desired.template == revision_state.template)?;
    let spec = parsed.spec.as_ref()?.revised_part();
    let image = spec.workers.image.clone().unwrap_or_else(|| image.name.clone());
    Some(Revision { number: revision_state.number(), image, spec })
}

fn reports_needed(parsed: &ParsedSnapshot, revision: u32, scale: Scale) -> u32 {
    let pods = parsed.observed.pods.keys().filter(|worker| worker.revision == revision);
    // The bound is that of `maxReplicas`, in case a pod that is not ours has our labels.
    pods.map(|worker| worker.ordinal.min(999) + 1).fold(scale.size, u32::max)
}

/// The write that gives an object the wanted value of one field. Labels and annotations of others are kept.
fn conform(snapshot: &Snapshot, kind: Kind, mut wanted: DynamicObject, field: &str) -> Option<Write> {
    let Some(existing) = snapshot.get(kind, &wanted.name_any()) else {
        return Some(Write::Create(kind, Box::new(wanted)));
    };
    (existing.data[field] != wanted.data[field]).then(|| {
        wanted.metadata = existing.metadata.clone();
        Write::Replace(kind, Box::new(wanted))
    })
}

fn patch(kind: Kind, existing: &DynamicObject, mut patch: Value) -> Write {
    patch["metadata"] = json!({"resourceVersion": existing.resource_version()});
    Write::Patch { kind, name: existing.name_any(), patch }
}
