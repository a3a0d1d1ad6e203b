//! The ConfigMap that a worker reports in. The operator creates it, since RBAC cannot limit `create` to one name.

use kube::api::DynamicObject;
use lockstep_crds::names;
use serde_json::json;

use super::metadata::owned;
use crate::object::Kind;
use crate::observe::Identity;

pub(super) fn report(pipeline: &Identity, revision: u32, ordinal: u32) -> DynamicObject {
    owned(Kind::ConfigMap, &names::report(&pipeline.name, revision, ordinal), pipeline, Some(revision), json!({}))
}
