//! The ConfigMap that holds the state, and the assignment that follows from it.

use kube::api::DynamicObject;
use lockstep_crds::contract::{Assignment, Document};
use lockstep_crds::names;
use serde_json::json;

use super::metadata::owned;
use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::State;

pub(super) fn assignment(pipeline: &Identity, state: &State) -> DynamicObject {
    let data = json!({"data": {Assignment::KEY: state.assignment().encode(), State::KEY: state.encode()}});
    owned(Kind::ConfigMap, &names::assignment(&pipeline.name), pipeline, None, data)
}
