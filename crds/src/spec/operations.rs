//! Sizing, pods, upgrades and seeks.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, EnvVar, LocalObjectReference, ResourceRequirements, Toleration, TopologySpreadConstraint,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Duration, Offsets};

/// How many workers there are, and what their pods look like.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Workers {
    /// There is one worker for this many partitions.
    #[schemars(range(min = 1))]
    pub partitions_per_worker: i32,
    /// The fewest workers, though never more than partitions or than `maxReplicas`. `kubectl scale` and an HPA set this.
    #[schemars(range(min = 1))]
    pub min_replicas: i32,
    /// The most workers.
    #[schemars(range(min = 1, max = 1000))]
    pub max_replicas: i32,
    /// How long a worker may fail to answer before its partitions go to others.
    pub failover_after: Duration,
    /// The image of the workers. By default the operator's worker image when the revision was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// The CPU, memory and disk of each worker. Unless it names `ephemeral-storage`, the sum of the outputs'
    /// `state.maxDiskBytes` that are set is requested, with twice each table's `maxDiskBytes` that is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// The service account of the workers. By default the operator makes one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
    /// Labels that a worker's node must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The taints that workers tolerate.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// The scheduling rules of the pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// How the pods are spread. By default across nodes, where that is possible.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub topology_spread_constraints: Vec<TopologySpreadConstraint>,
    /// The priority class of the pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// More labels for the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// More annotations for the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// More environment variables for the workers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub env: Vec<EnvVar>,
    /// The Secrets to pull the image with.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// Volumes that every worker mounts, such as one for a `file://` path.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub volume_claims: Vec<VolumeClaim>,
}

impl Default for Workers {
    fn default() -> Self {
        Self {
            partitions_per_worker: 4,
            min_replicas: 1,
            max_replicas: 64,
            failover_after: Duration::from_secs(30),
            image: None,
            resources: None,
            service_account_name: None,
            node_selector: BTreeMap::new(),
            tolerations: Vec::new(),
            affinity: None,
            topology_spread_constraints: Vec::new(),
            priority_class_name: None,
            labels: BTreeMap::new(),
            annotations: BTreeMap::new(),
            env: Vec::new(),
            image_pull_secrets: Vec::new(),
            volume_claims: Vec::new(),
        }
    }
}

impl Workers {
    /// The limit on a pod's `ephemeral-storage`, in bytes.
    pub(super) fn disk_limit(&self) -> Option<u64> {
        let text = &self.resources.as_ref()?.limits.as_ref()?.get("ephemeral-storage")?.0;
        let (number, base) = text.strip_suffix('i').map_or((text.as_str(), 1000f64), |rest| (rest, 1024.0));
        let unit =
            ["kK", "M", "G", "T", "P"].iter().position(|letters| number.ends_with(|last| letters.contains(last)));
        let digits = if unit.is_some() { &number[..number.len() - 1] } else { number };
        Some((digits.parse::<f64>().ok()? * base.powi(unit.map_or(0, |unit| unit as i32 + 1))) as u64)
    }

    pub(super) fn without_sizing(&self) -> Self {
        let Self { partitions_per_worker, min_replicas, max_replicas, failover_after, .. } = Self::default();
        Self { partitions_per_worker, min_replicas, max_replicas, failover_after, ..self.clone() }
    }
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct VolumeClaim {
    /// A PersistentVolumeClaim in the pipeline's namespace.
    pub claim_name: String,
    /// Where it is mounted.
    pub mount_path: String,
}

/// How an edit takes over from the running revision.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Upgrade {
    /// `Parallel` runs the new revision beside the old one. `Recreate` stops the old one first, does not soak, and
    /// starts the old one again if the new one fails.
    pub strategy: Strategy,
    /// How long the new revision must stay caught up, without an error, before it takes over.
    pub soak: Duration,
    /// How long the new revision may make no progress toward catching up before it is removed.
    pub timeout: Duration,
    /// With `Manual`, a revision that has caught up waits until the annotation `lockstep.dev/promote` has its number.
    pub promotion: Promotion,
    /// How much larger the new revision's share of bad records may be than the old one's.
    #[schemars(range(min = 0, max = 1))]
    pub bad_record_tolerance: f64,
    /// What becomes of an edit that changes a query's state and keeps its target. `Refuse`, the default, fails it.
    /// `Rebuild` builds the state again from the source's history, and then makes the target equal to the new answer. That
    /// deletes the keys which the answer lacks, whoever wrote them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<StateChange>,
}

impl Default for Upgrade {
    fn default() -> Self {
        Self {
            strategy: Strategy::Parallel,
            soak: Duration::from_secs(30),
            timeout: Duration::from_secs(30 * 60),
            promotion: Promotion::Automatic,
            bad_record_tolerance: 0.01,
            state: None,
        }
    }
}

impl Upgrade {
    pub fn rebuilds_state(&self) -> bool {
        self.state == Some(StateChange::Rebuild)
    }
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StateChange {
    Refuse,
    Rebuild,
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strategy {
    Parallel,
    Recreate,
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Promotion {
    Automatic,
    Manual,
}

/// Moves positions, once for each request.
#[derive(JsonSchema, Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Seek {
    /// Any name that earlier requests did not have.
    #[schemars(length(min = 1, max = 63))]
    pub request: String,
    /// Where to go, in the forms of `startingOffsets`. Partitions that a list leaves out stay where they are. An
    /// aggregate cannot go back: the request is then refused, and no output moves.
    pub to: Offsets,
    /// The outputs that move. By default all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outputs: Vec<String>,
}

impl Seek {
    /// The name of the request, if it concerns this output.
    pub fn request_for(&self, output: &str) -> Option<String> {
        (self.outputs.is_empty() || self.outputs.iter().any(|name| name == output)).then(|| self.request.clone())
    }
}
