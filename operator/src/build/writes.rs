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
    /// The writes to Roles, which must be made by then too.
    pub roles: Vec<Write>,
    /// Records and publishes the plan. Nothing after it is done unless it succeeds.
    pub record: Option<Write>,
    /// The writes that bring the other objects in line with the recorded state.
    pub follow_ups: Vec<Write>,
}

impl Writes {
    pub fn new(parsed: &ParsedSnapshot, plan: &Plan, image: &WorkerImage) -> Self {
        let snapshot = &parsed.snapshot;
        let pipeline = &parsed.identity;
        let state = &plan.state;
        let mut writes = Self::default();
        if *state != State::default() {
            writes.record = create_or_replace(snapshot, Kind::ConfigMap, assignment(pipeline, state), "data");
        }
        for (number, scale) in state.scales() {
            let revision_state = state.revision(number);
            if let Some(stored) = parsed.revisions.get(&number) {
                writes.add_revision_objects(parsed, state, stored, revision_state, scale, image);
            } else if let Some(new) =
                revision_state.and_then(|revision_state| new_revision(parsed, revision_state, image))
            {
                // Its other objects are built from what was stored, in the next pass.
                writes.follow_ups.extend(create_or_replace(
                    snapshot,
                    Kind::ConfigMap,
                    revision::revision(pipeline, &new),
                    "data",
                ));
            }
            if let Some(set) = snapshot.get(Kind::StatefulSet, &names::revision(&pipeline.name, number))
                && set.data["spec"]["replicas"] != scale.replicas
            {
                writes.follow_ups.push(patch(Kind::StatefulSet, set, json!({"spec": {"replicas": scale.replicas}})));
            }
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

    /// Adds the writes for a revision's Role, account and reports, and then for its StatefulSet.
    fn add_revision_objects(
        &mut self,
        parsed: &ParsedSnapshot,
        state: &State,
        revision: &Revision,
        revision_state: Option<&RevisionState>,
        scale: Scale,
        image: &WorkerImage,
    ) {
        let snapshot = &parsed.snapshot;
        let pipeline = &parsed.identity;
        let reports = reports_needed(parsed, revision.number, scale);
        // A retiring revision keeps the rights that it had.
        if let Some(revision_state) = revision_state {
            let role = access::role(pipeline, revision, revision_state, state, reports);
            // A role that is refused holds the plan up only if there are partitions that could be assigned.
            let list = if revision_state.partitions.is_some() { &mut self.roles } else { &mut self.follow_ups };
            list.extend(create_or_replace(snapshot, Kind::Role, role, "rules"));
            let is_external = |output: &Output| output.delivery_in_force() != Delivery::ExactlyOnce;
            self.ledgers.extend(ledger_names(pipeline, revision, revision_state, is_external));
        }
        let mut needed = Vec::new();
        if let Some(account) = access::service_account(pipeline, revision) {
            needed.push((Kind::ServiceAccount, account));
        }
        needed.push((Kind::RoleBinding, access::role_binding(pipeline, revision)));
        for ordinal in 0..reports {
            needed.push((Kind::ConfigMap, report(pipeline, revision.number, ordinal)));
        }
        needed.push((Kind::StatefulSet, stateful_set(pipeline, revision, scale.replicas, image)));
        for (kind, object) in needed {
            if snapshot.get(kind, &object.name_any()).is_none() {
                self.follow_ups.push(Write::Create(kind, Box::new(object)));
            }
        }
    }

    /// Deletes what belongs to revisions that are over. A worker keeps its rights and its report until it has gone.
    fn remove_leftovers(&mut self, parsed: &ParsedSnapshot, state: &State) {
        let name = &parsed.identity.name;
        let scales = state.scales();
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
                    Kind::ConfigMap if object.name_any() == names::revision(name, number) => {
                        // The plan has taken note of a revision's prefixes only if it had expired before this pass.
                        parsed.observed.state.is_expired(number)
                    }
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
    let writing = state.active_number().into_iter().chain(state.retiring.keys().copied());
    let mut writes: Vec<Write> = writing.filter_map(|number| switch_offsets_patch(parsed, number)).collect();
    if !positions.0.is_empty()
        && let Some(write) =
            create_or_replace(&parsed.snapshot, Kind::ConfigMap, positions.config_map(&parsed.identity), "data")
    {
        writes.push(write);
    }
    writes
}

/// The patch that stores a revision's newly reported switch offsets, if it has any.
fn switch_offsets_patch(parsed: &ParsedSnapshot, number: u32) -> Option<Write> {
    let name = names::revision(&parsed.identity.name, number);
    let config_map = parsed.snapshot.get(Kind::ConfigMap, &name)?;
    let stored: SwitchOffsets = parsed.snapshot.document(&name).ok()?.unwrap_or_default();
    let known = revision::with_reported(stored.clone(), number, &parsed.observed);
    if known == stored {
        return None;
    }
    Some(patch(Kind::ConfigMap, config_map, json!({"data": {SwitchOffsets::KEY: known.encode()}})))
}

/// The document to store for a new revision, if the spec is still the one that it was made for.
fn new_revision(parsed: &ParsedSnapshot, revision_state: &RevisionState, image: &WorkerImage) -> Option<Revision> {
    if parsed.observed.desired.as_ref().ok()?.template != revision_state.template {
        return None;
    }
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
fn create_or_replace(snapshot: &Snapshot, kind: Kind, mut wanted: DynamicObject, field: &str) -> Option<Write> {
    let Some(existing) = snapshot.get(kind, &wanted.name_any()) else {
        return Some(Write::Create(kind, Box::new(wanted)));
    };
    if existing.data[field] == wanted.data[field] {
        return None;
    }
    wanted.metadata = existing.metadata.clone();
    Some(Write::Replace(kind, Box::new(wanted)))
}

fn patch(kind: Kind, existing: &DynamicObject, mut patch: Value) -> Write {
    patch["metadata"] = json!({"resourceVersion": existing.resource_version()});
    Write::Patch { kind, name: existing.name_any(), patch }
}
