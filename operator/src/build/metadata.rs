//! The names, labels and owner that every built object has.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::DynamicObject;
use lockstep_crds::names::{self, MANAGED_BY, PIPELINE_LABEL, REVISION_LABEL, UID_LABEL};
use serde_json::Value;

use crate::object::Kind;
use crate::observe::Identity;

/// The labels that pick out a pipeline's objects, or one revision's.
pub(super) fn selector(pipeline: &Identity, revision: Option<u32>) -> BTreeMap<String, String> {
    let of_pipeline = [(PIPELINE_LABEL, names::stem(&pipeline.name)), (UID_LABEL, pipeline.uid.clone())];
    let of_revision = revision.map(|number| (REVISION_LABEL, number.to_string()));
    of_pipeline.into_iter().chain(of_revision).map(|(key, value)| (key.to_owned(), value)).collect()
}

pub(super) fn labels(pipeline: &Identity, revision: Option<u32>) -> BTreeMap<String, String> {
    let mut labels = selector(pipeline, revision);
    labels.insert(MANAGED_BY.0.to_owned(), MANAGED_BY.1.to_owned());
    labels
}

/// An object that Kubernetes deletes with its pipeline, which is why there is no finalizer.
pub(super) fn owned(kind: Kind, name: &str, pipeline: &Identity, revision: Option<u32>, body: Value) -> DynamicObject {
    let mut object = DynamicObject::new(name, &kind.resource()).within(&pipeline.namespace).data(body);
    let owner = Kind::StreamPipeline.resource();
    object.metadata.labels = Some(labels(pipeline, revision));
    object.metadata.owner_references = Some(vec![OwnerReference {
        api_version: owner.api_version,
        kind: owner.kind,
        name: pipeline.name.clone(),
        uid: pipeline.uid.clone(),
        controller: Some(true),
        block_owner_deletion: None,
    }]);
    object
}
