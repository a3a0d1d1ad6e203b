//! The planner's input: one pipeline's spec, state, pods and reports, as plain values.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_crds::contract::Report;
use lockstep_crds::spec::{Seek, Upgrade, Workers};
use lockstep_protocol::Owner;
use serde::{Deserialize, Serialize};

use super::{State, TopicPrefixes};

/// One pipeline at one moment. Any part may be out of date.
#[derive(Clone, Debug)]
pub struct Observed {
    /// The time on a monotonic clock.
    pub now: Duration,
    /// Whether the API server answers. While it does not, silence says nothing about the workers.
    pub connected: bool,
    /// The name under which this resource claims.
    pub owner: Owner,
    /// The spec, or why it is invalid.
    pub desired: Result<DesiredSpec, String>,
    /// The revision that the user has approved, under `promotion: Manual`.
    pub approved: Option<u32>,
    /// The state that was last recorded.
    pub state: State,
    pub pods: BTreeMap<WorkerId, Pod>,
    /// The last report of each worker, which may be from a process that has since ended.
    pub reports: BTreeMap<WorkerId, Report>,
    /// Why the pods of a revision cannot be created.
    pub creation_failures: BTreeMap<u32, PodFailure>,
    pub prefixes: TopicPrefixes,
}

/// A valid spec, less what only workers read.
#[derive(Clone, Debug, PartialEq)]
pub struct DesiredSpec {
    /// Orders the versions of the spec, so that a stale one is not taken for a revert.
    pub generation: i64,
    pub template: RevisionTemplate,
    pub settings: Settings,
}

/// The part of a spec whose edits make revisions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RevisionTemplate {
    /// Equal for two specs exactly if their workers would run the same.
    pub digest: String,
    /// The names of the outputs.
    pub outputs: Vec<String>,
}

/// The part of a spec whose edits make no revision.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub suspend: bool,
    pub partitions_per_worker: u32,
    pub min_replicas: u32,
    pub max_replicas: u32,
    pub failover_after: lockstep_crds::spec::Duration,
    pub upgrade: Upgrade,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seek: Option<Seek>,
}

impl Settings {
    pub fn new(suspend: bool, workers: &Workers, upgrade: &Upgrade, seek: Option<Seek>) -> Self {
        Self {
            suspend,
            partitions_per_worker: workers.partitions_per_worker.unsigned_abs(),
            min_replicas: workers.min_replicas.unsigned_abs(),
            max_replicas: workers.max_replicas.unsigned_abs(),
            failover_after: workers.failover_after,
            upgrade: upgrade.clone(),
            seek,
        }
    }

    /// How many workers this many partitions need. One is kept even for none, to discover them.
    pub fn workers_for(&self, partitions: usize) -> u32 {
        let partitions = u32::try_from(partitions).unwrap_or(u32::MAX);
        let needed = partitions.div_ceil(self.partitions_per_worker.max(1));
        needed.max(self.min_replicas).min(self.max_replicas).min(partitions).max(1)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::new(false, &Workers::default(), &Upgrade::default(), None)
    }
}

/// Names a worker: the pod with this ordinal in this revision's StatefulSet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WorkerId {
    pub revision: u32,
    pub ordinal: u32,
}

impl std::fmt::Display for WorkerId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "worker {} of revision {}", self.ordinal, self.revision)
    }
}

/// A worker's pod.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pod {
    pub uid: String,
    pub phase: PodPhase,
    /// Whether Kubernetes calls it ready.
    pub ready: bool,
    pub probe: Probe,
    pub failure: Option<PodFailure>,
}

/// Where a pod is in its life cycle. It is finer than Kubernetes' own `status.phase`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PodPhase {
    /// It waits for a node, an image or a volume. Another pod would wait as long.
    Pending,
    /// It is bound to a node that has not taken it up, and may be dead.
    Scheduled,
    Running,
    /// It is being deleted.
    Terminating,
}

/// The result of polling a pod's health endpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Probe {
    /// It has not answered yet.
    Pending,
    /// It answered the last request, with this boot id.
    Answered(String),
    /// It has answered before, but not the last request.
    Silent,
    /// It has never answered although it was ready, as under a NetworkPolicy.
    Unreachable,
}

/// Why a pod does not run, in Kubernetes' words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PodFailure {
    pub message: String,
    /// Waiting will not help, so it fails a candidate.
    pub fatal: bool,
}

impl Observed {
    /// Whether any pod of a revision exists.
    pub fn has_pods(&self, revision: u32) -> bool {
        self.pods.keys().any(|worker| worker.revision == revision)
    }

    /// The last reports of a revision's workers, current or not, with their ordinals.
    pub fn reports_of(&self, revision: u32) -> impl Iterator<Item = (u32, &Report)> {
        let all = WorkerId { revision, ordinal: 0 }..=WorkerId { revision, ordinal: u32::MAX };
        self.reports.range(all).map(|(worker, report)| (worker.ordinal, report))
    }
}
