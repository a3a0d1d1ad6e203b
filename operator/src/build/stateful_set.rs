//! A revision's workers. Only the number of replicas is ever changed, so no operator restarts a worker.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::DynamicObject;
use lockstep_crds::contract::{FUNCTIONS_DIR, HEALTH_PATH, Revision, SECRETS_DIR, STATE_DIR, WORKER_PORT};
use lockstep_crds::{StreamPipelineSpec, names};
use serde_json::{Value, json};

use super::access::account_name;
use super::metadata::{labels, owned, selector};
use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::GRACE_PERIOD;

/// The name of the worker's container.
pub const CONTAINER: &str = "worker";
/// The user and group of the worker. A number needs no `/etc/passwd`, and proves to the kubelet that it is not root.
const USER: u32 = 65532;
const TMP_DIR: &str = "/tmp";
const EPHEMERAL_STORAGE: &str = "ephemeral-storage";
/// The annotation from which Prometheus learns the pipeline's whole name, which may be too long for a label.
const NAME_ANNOTATION: &str = "lockstep.dev/name";
/// The variables that a worker gets from its pod. The zone is empty unless Kubernetes copies the node's to the pod.
const DOWNWARD: [(&str, &str); 3] = [
    ("POD_NAME", "metadata.name"),
    ("POD_NAMESPACE", "metadata.namespace"),
    ("POD_ZONE", "metadata.labels['topology.kubernetes.io/zone']"),
];

/// The image of workers whose spec names none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WorkerImage {
    pub name: String,
    pub pull_policy: String,
}

pub(super) fn stateful_set(
    pipeline: &Identity,
    revision: &Revision,
    replicas: u32,
    image: &WorkerImage,
) -> DynamicObject {
    let name = names::revision(&pipeline.name, revision.number);
    let workers = &revision.spec.workers;
    let selector = json!({"matchLabels": selector(pipeline, Some(revision.number))});
    let mut pod_labels = workers.labels.clone();
    pod_labels.entry("app.kubernetes.io/name".to_owned()).or_insert_with(|| "lockstep-worker".to_owned());
    pod_labels.extend(labels(pipeline, Some(revision.number)));
    let mut annotations = workers.annotations.clone();
    annotations.insert(NAME_ANNOTATION.to_owned(), pipeline.name.clone());
    let spread = match workers.topology_spread_constraints.as_slice() {
        [] => json!([{
            "maxSkew": 1,
            "topologyKey": "kubernetes.io/hostname",
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": selector,
        }]),
        own => json!(own),
    };
    let (volumes, mounts) = volumes(revision);
    let body = json!({"spec": {
        "replicas": replicas,
        "serviceName": name,
        "podManagementPolicy": "Parallel",
        "selector": selector,
        "template": {
            "metadata": {"labels": pod_labels, "annotations": annotations},
            "spec": {
                "containers": [container(pipeline, revision, image, &mounts)],
                "volumes": volumes,
                "serviceAccountName": account_name(pipeline, revision),
                "automountServiceAccountToken": true,
                "enableServiceLinks": false,
                "terminationGracePeriodSeconds": GRACE_PERIOD.as_secs(),
                "securityContext": {
                    "runAsNonRoot": true,
                    "runAsUser": USER,
                    "runAsGroup": USER,
                    "fsGroup": USER,
                    "fsGroupChangePolicy": "OnRootMismatch",
                    "seccompProfile": {"type": "RuntimeDefault"},
                },
                "nodeSelector": workers.node_selector,
                "tolerations": workers.tolerations,
                "affinity": workers.affinity,
                "topologySpreadConstraints": spread,
                "priorityClassName": workers.priority_class_name,
                "imagePullSecrets": workers.image_pull_secrets,
            },
        },
    }});
    owned(Kind::StatefulSet, &name, pipeline, Some(revision.number), body)
}

fn container(pipeline: &Identity, revision: &Revision, image: &WorkerImage, mounts: &[Value]) -> Value {
    let workers = &revision.spec.workers;
    let downward = DOWNWARD.map(|(name, path)| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}}));
    let own = workers.env.iter().filter(|variable| DOWNWARD.iter().all(|(name, _)| variable.name != *name));
    let env: Vec<Value> = downward.into_iter().chain(own.map(|variable| json!(variable))).collect();
    json!({
        "name": CONTAINER,
        "image": revision.image,
        "imagePullPolicy": workers.image.is_none().then_some(&image.pull_policy),
        "command": [
            "/usr/local/bin/lockstep", "worker",
            "--pipeline", pipeline.name,
            "--uid", pipeline.uid,
            "--revision", revision.number.to_string(),
        ],
        "env": env,
        "ports": [{"name": "http", "containerPort": WORKER_PORT}],
        "readinessProbe": {
            "httpGet": {"path": HEALTH_PATH, "port": WORKER_PORT},
            "periodSeconds": 2,
            "timeoutSeconds": 3,
        },
        // The operator replaces a stuck worker sooner. This does it while the operator is down, and is patient because
        // a worker that is only short of CPU would gain nothing from a restart.
        "livenessProbe": {
            "httpGet": {"path": HEALTH_PATH, "port": WORKER_PORT},
            "periodSeconds": 10,
            "timeoutSeconds": 10,
            "failureThreshold": 12,
        },
        "resources": resources(&revision.spec),
        "volumeMounts": mounts,
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}

/// `workers.resources`, with a request for the disk that outputs and tables set in `maxDiskBytes` unless it speaks of disk itself.
///
/// The default of that field is not requested: the operator cannot tell which outputs have state, and a pod that has none
/// must still fit a small node or a quota. No limit is set either, since the kubelet enforces one by evicting the pod, where
/// the worker stops only the output.
fn resources(spec: &StreamPipelineSpec) -> Option<ResourceRequirements> {
    let mut resources = spec.workers.resources.clone();
    let own_amounts = resources.iter().flat_map(|own| own.requests.iter().chain(&own.limits));
    let speaks_of_disk = own_amounts.flatten().any(|(name, _)| name == EPHEMERAL_STORAGE);
    let sizes = spec.outputs.iter().filter_map(|output| output.state.as_ref()?.max_disk_bytes);
    // A worker has two copies of a table while it replaces one.
    let tables = spec.tables.iter().filter_map(|table| table.max_disk_bytes).flat_map(|size| [size, size]);
    let bytes = sizes.chain(tables).fold(0, |sum: usize, size| sum.saturating_add(size.bytes()));
    if bytes > 0 && !speaks_of_disk {
        let requests = resources.get_or_insert_default().requests.get_or_insert_default();
        requests.insert(EPHEMERAL_STORAGE.to_owned(), Quantity(bytes.to_string()));
    }
    resources
}

/// The volumes and their mounts. Secrets and ConfigMaps are optional, so the worker starts and names a missing one.
fn volumes(revision: &Revision) -> (Vec<Value>, Vec<Value>) {
    let spec = &revision.spec;
    let claims = &revision.spec.workers.volume_claims;
    let mut volumes = Vec::new();
    let mut mounts = Vec::new();
    let mut add = |kind: &str, source: Value, paths: Vec<String>| {
        let name = format!("{}-{}", kind.to_lowercase(), volumes.len());
        mounts.extend(paths.iter().map(|path| json!({"name": name, "mountPath": path})));
        volumes.push(json!({"name": name, kind: source}));
    };
    for name in spec.secret_names() {
        add("secret", json!({"secretName": name, "optional": true}), vec![format!("{SECRETS_DIR}/{name}")]);
    }
    let modules = spec.functions.iter().filter_map(|function| function.wasm.config_map.as_ref());
    for name in modules.map(|module| &module.name).collect::<BTreeSet<_>>() {
        add("configMap", json!({"name": name, "optional": true}), vec![format!("{FUNCTIONS_DIR}/{name}")]);
    }
    // A pod that has one claim as two volumes never starts.
    for name in claims.iter().map(|claim| &claim.claim_name).collect::<BTreeSet<_>>() {
        let paths = claims.iter().filter(|claim| claim.claim_name == *name).map(|claim| claim.mount_path.clone());
        add("persistentVolumeClaim", json!({"claimName": name}), paths.collect());
    }
    for path in [TMP_DIR, STATE_DIR] {
        if claims.iter().all(|claim| claim.mount_path.trim_end_matches('/') != path) {
            add("emptyDir", json!({}), vec![path.to_owned()]);
        }
    }
    (volumes, mounts)
}
