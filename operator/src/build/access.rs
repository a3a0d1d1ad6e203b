//! A revision's ServiceAccount, Role and RoleBinding, which let its workers use a few ConfigMaps, by name.

use std::collections::BTreeSet;

use kube::api::DynamicObject;
use lockstep_crds::contract::Revision;
use lockstep_crds::names;
use serde_json::json;

use super::ledger::ledger_names;
use super::metadata::owned;
use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::{RevisionState, State};

/// The account that a revision's pods run as.
pub(super) fn account_name(pipeline: &Identity, revision: &Revision) -> String {
    let own = || names::revision(&pipeline.name, revision.number);
    revision.spec.workers.service_account_name.clone().unwrap_or_else(own)
}

/// The account to make, unless the user has named one.
pub(super) fn service_account(pipeline: &Identity, revision: &Revision) -> Option<DynamicObject> {
    if revision.spec.workers.service_account_name.is_some() {
        return None;
    }
    Some(owned(Kind::ServiceAccount, &account_name(pipeline, revision), pipeline, Some(revision.number), json!({})))
}

pub(super) fn role(
    pipeline: &Identity,
    revision: &Revision,
    revision_state: &RevisionState,
    state: &State,
    reports: u32,
) -> DynamicObject {
    let name = &pipeline.name;
    let number = revision.number;
    let readable = state.active.iter().map(RevisionState::number).chain([number]);
    // An exactly-once output has no such ledger, but reads the one that it had before its delivery was changed.
    let ledgers = ledger_names(pipeline, revision, revision_state, |_| true);
    let rights: [(&[&str], BTreeSet<String>); 4] = [
        (&["get"], readable.map(|number| names::revision(name, number)).collect()),
        (&["get", "list", "watch"], [names::assignment(name)].into()),
        (&["get", "patch"], (0..reports).map(|ordinal| names::report(name, number, ordinal)).collect()),
        (&["get", "update"], ledgers),
    ];
    // A rule with no names would be for every ConfigMap.
    let rules: Vec<_> = (rights.iter().filter(|(_, names)| !names.is_empty()))
        .map(|(verbs, names)| {
            json!({
                "apiGroups": [""],
                "resources": ["configmaps"],
                "resourceNames": names,
                "verbs": verbs,
            })
        })
        .collect();
    owned(Kind::Role, &names::revision(name, number), pipeline, Some(number), json!({"rules": rules}))
}

pub(super) fn role_binding(pipeline: &Identity, revision: &Revision) -> DynamicObject {
    let name = names::revision(&pipeline.name, revision.number);
    let account = account_name(pipeline, revision);
    let body = json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
        "subjects": [{"kind": "ServiceAccount", "name": account, "namespace": pipeline.namespace}],
    });
    owned(Kind::RoleBinding, &name, pipeline, Some(revision.number), body)
}
