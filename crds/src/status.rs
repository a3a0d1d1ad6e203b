//! What the operator shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::spec::Delivery;

/// The most committed ranges that the status shows for one output.
pub const MAX_RANGES: usize = 64;

/// What the pipeline is doing.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct StreamPipelineStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// The state in one word.
    pub phase: Phase,
    /// `Ready`, `Reconciling` and `Stalled`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The revision that writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<i64>,
    /// The revision that is on trial beside it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub candidate: Option<CandidateStatus>,
    /// How many workers the active revision should have.
    pub replicas: i32,
    /// How many of them answer.
    pub ready_replicas: i32,
    /// The label selector of the workers, for an HPA.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// How many partitions the source has.
    pub partitions: i32,
    /// The largest lag of any output, in offsets. Absent while it is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag: Option<i64>,
    /// The progress of each output.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub outputs: Vec<OutputStatus>,
}

impl Default for StreamPipelineStatus {
    fn default() -> Self {
        Self {
            observed_generation: -1,
            phase: Phase::Starting,
            conditions: Vec::new(),
            revision: None,
            candidate: None,
            replicas: 0,
            ready_replicas: 0,
            selector: None,
            partitions: 0,
            lag: None,
            outputs: Vec::new(),
        }
    }
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Starting,
    Running,
    Upgrading,
    Degraded,
    Suspended,
    Completed,
    Failed,
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CandidateStatus {
    /// Its number.
    pub revision: i64,
    /// How many offsets it has still to read. Absent while that is unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub behind: Option<i64>,
    /// What it is waiting for.
    pub message: String,
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OutputStatus {
    /// The name of the output.
    pub name: String,
    /// The guarantee in force.
    pub delivery: Delivery,
    /// How many offsets of the source it has still to process, over all partitions. Absent while that is unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag: Option<i64>,
    /// How many records were skipped or sent to the dead letters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bad_records: Option<i64>,
    /// How many offsets were passed over under `failOnDataLoss: false`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost_records: Option<i64>,
    /// How many records came after their window was final.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub late_records: Option<i64>,
    /// How many keys the query's state holds, over all workers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state_keys: Option<i64>,
    /// How much memory they take, in bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state_bytes: Option<i64>,
    /// How much disk they take, in bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state_disk_bytes: Option<i64>,
    /// While workers load state: how much of it they have read, from 0 to 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore_percent: Option<i64>,
    /// How many keys `state.ttl` has forgotten, in all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expired_keys: Option<i64>,
    /// How many of the sink's keys are shared by several rows of the result, of which the target shows one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_keys: Option<i64>,
    /// What is holding it up, or is otherwise worth knowing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The last committed range of up to 64 partitions, most lagging first. The ConfigMap `<name>-offsets` has all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub committed: Vec<CommittedRange>,
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommittedRange {
    /// The source topic.
    pub topic: String,
    /// The partition of that topic.
    pub partition: i32,
    /// The first offset of the range.
    pub from: i64,
    /// The offset after the range, which is the next to read.
    pub until: i64,
}
