//! Reads a pod's status.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, PodCondition, PodStatus};
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::plan::{Pod, PodFailure, PodPhase, Probe};

/// After how many restarts a crash loop is no longer taken for bad luck.
const FATAL_RESTARTS: i32 = 3;

/// The parts of a pod's status that a [`PodReader`] reads.
pub(super) fn used_status_fields(status: &Value) -> Value {
    let only = |object: &Value, fields: &[&str]| -> Value {
        fields.iter().filter_map(|&field| Some((field, object.get(field)?.clone()))).collect()
    };
    let each = |list: &str, key: &str, wanted: &[&str], fields: &[&str]| -> Value {
        let items = status[list].as_array().into_iter().flatten();
        items.filter(|item| wanted.iter().any(|name| item[key] == *name)).map(|item| only(item, fields)).collect()
    };
    let of_container = ["name", "image", "restartCount", "state", "lastState"];
    json!({
        "phase": status["phase"],
        "podIP": status["podIP"],
        "startTime": status["startTime"],
        "conditions": each("conditions", "type", &["Ready", "PodScheduled"], &["type", "status", "message"]),
        "containerStatuses": each("containerStatuses", "name", &[crate::build::CONTAINER], &of_container),
    })
}

/// A pod, with its status parsed.
pub(super) struct PodReader<'a> {
    object: &'a DynamicObject,
    status: PodStatus,
}

impl<'a> PodReader<'a> {
    pub fn new(object: &'a DynamicObject) -> Self {
        Self { object, status: PodStatus::deserialize(&object.data["status"]).unwrap_or_default() }
    }

    pub fn uid(&self) -> String {
        self.object.uid().unwrap_or_default()
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.status.pod_ip.as_ref()?.parse().ok()
    }

    pub fn is_ready(&self) -> bool {
        self.condition("Ready").is_some_and(|condition| condition.status == "True")
    }

    pub fn read(&self, probe: Probe) -> Pod {
        Pod { uid: self.uid(), phase: self.phase(), ready: self.is_ready(), probe, failure: self.failure() }
    }

    fn condition(&self, name: &str) -> Option<&PodCondition> {
        self.status.conditions.iter().flatten().find(|condition| condition.type_ == name)
    }

    fn container(&self) -> Option<&ContainerStatus> {
        self.status.container_statuses.iter().flatten().find(|status| status.name == crate::build::CONTAINER)
    }

    fn phase(&self) -> PodPhase {
        let is_bound = self.object.data["spec"]["nodeName"].is_string();
        match self.status.phase.as_deref() {
            _ if self.object.metadata.deletion_timestamp.is_some() => PodPhase::Terminating,
            Some("Running") => PodPhase::Running,
            Some("Failed" | "Succeeded") => PodPhase::Terminating,
            _ if is_bound && self.status.start_time.is_none() => PodPhase::Scheduled,
            _ => PodPhase::Pending,
        }
    }

    fn failure(&self) -> Option<PodFailure> {
        let transient = |message: String| Some(PodFailure { message, fatal: false });
        if let Some(unscheduled) = self.condition("PodScheduled").filter(|condition| condition.status == "False") {
            return transient(format!(
                "it cannot be scheduled: {}",
                unscheduled.message.as_deref().unwrap_or("no node fits")
            ));
        }
        let container = self.container()?;
        let state = container.state.as_ref()?;
        let last_end =
            state.terminated.as_ref().or(container.last_state.as_ref().and_then(|at| at.terminated.as_ref()));
        let crashing = last_end.map(|end| PodFailure {
            message: format!(
                "it keeps crashing ({}, exit code {}); see `kubectl logs --previous {}`",
                end.reason.as_deref().unwrap_or("Error"),
                end.exit_code,
                self.object.name_any()
            ),
            fatal: container.restart_count >= FATAL_RESTARTS,
        });
        let Some(waiting) = &state.waiting else {
            let has_crashed_again = state.terminated.is_some() && container.restart_count > 0;
            return if has_crashed_again { crashing } else { None };
        };
        let reason = waiting.reason.as_deref()?;
        let detail = waiting.message.as_deref().unwrap_or_default();
        match reason {
            "ContainerCreating" | "PodInitializing" => None,
            "CrashLoopBackOff" => crashing,
            // The two take turns, and each has its own text. One message for both keeps the status still.
            "ErrImagePull" | "ImagePullBackOff" => transient(format!(
                "the image {} cannot be pulled (ImagePullBackOff); check its name and spec.workers.imagePullSecrets",
                container.image
            )),
            "InvalidImageName" | "ErrImageNeverPull" => {
                Some(PodFailure { message: format!("the image cannot be used ({reason}): {detail}"), fatal: true })
            }
            _ => transient(format!("it cannot start ({reason}): {detail}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Kind;
    use crate::observe::cache::without_unused_fields;

    #[test]
    fn a_pod_reads_the_same_from_the_cache() {
        let container = |state: Value| {
            let last = json!({"terminated": {"exitCode": 137, "reason": "OOMKilled"}});
            json!([{"name": "sidecar"}, {
                "name": "worker", "image": "a:1", "imageID": "b", "ready": false, "restartCount": 3, "state": state,
                "lastState": last,
            }])
        };
        let waiting = |reason: &str| container(json!({"waiting": {"reason": reason}}));
        let statuses = [
            json!({"phase": "Running", "podIP": "10.0.0.1", "conditions": [{"type": "Ready", "status": "True"}]}),
            json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no room"}]}),
            json!({"startTime": "2026-01-01T00:00:00Z", "containerStatuses": waiting("ErrImagePull")}),
            json!({"phase": "Running", "containerStatuses": waiting("CrashLoopBackOff")}),
        ];
        for status in statuses {
            let body = json!({"spec": {"nodeName": "node"}, "status": status});
            let pod = DynamicObject::new("p-r1-0", &Kind::Pod.resource()).data(body);
            let read = |pod| (PodReader::new(pod).read(Probe::Pending), PodReader::new(pod).address());
            let cached = without_unused_fields(Kind::Pod, pod.clone());
            assert!(read(&pod).0.ready || read(&pod).0.failure.is_some());
            assert_eq!(read(&cached), read(&pod));
        }
    }
}
