//! An event on the resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::DynamicObject;
use lockstep_crds::names;
use serde_json::json;

use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::{Event, truncate_message};

/// A new Event object. kube's recorder would fold two events with one reason together, and lose a message.
pub fn event(pipeline: &Identity, event: &Event, now: &Time) -> DynamicObject {
    let resource = Kind::StreamPipeline.resource();
    let body = json!({
        "involvedObject": {
            "apiVersion": resource.api_version,
            "kind": resource.kind,
            "namespace": pipeline.namespace,
            "name": pipeline.name,
            "uid": pipeline.uid,
        },
        "type": if event.reason.is_warning() { "Warning" } else { "Normal" },
        "reason": event.reason.to_string(),
        "message": truncate_message(&event.message),
        "source": {"component": "lockstep-operator"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    });
    let mut object = DynamicObject::new("", &Kind::Event.resource()).within(&pipeline.namespace).data(body);
    object.metadata.name = None;
    object.metadata.generate_name = Some(names::stem(&pipeline.name) + "-");
    object
}
