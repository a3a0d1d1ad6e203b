//! What users write.

mod duration;
mod inputs;
mod offsets;
mod operations;
mod output;
mod secret;
mod sink;
mod size;
mod source;
mod zone;

use kube::{CustomResource, KubeSchema};
use serde::{Deserialize, Serialize};

pub use duration::Duration;
pub use inputs::{
    ConfigMapKey, DatabaseTable, FilesTable, Function, KafkaTable, Lookup, SchemaRegistry, Table, View, Wasm,
};
pub use offsets::{Offsets, PartitionOffset};
pub use operations::{Promotion, Seek, StateChange, Strategy, Upgrade, VolumeClaim, Workers};
pub use output::{
    BadRecordPolicy, BadRecords, Deduplicate, Delivery, Output, OutputMode, ResolvedTrigger, StateLimits, Trigger,
    Watermark,
};
pub use secret::{Part, SecretKey, Setting};
pub use sink::*;
pub use size::Size;
pub use source::{KafkaSource, Source};
pub use zone::parse_zone;

use crate::status::StreamPipelineStatus;

const DEFAULT_MAX_DISK_BYTES: u64 = 10 << 30;

/// A pipeline that reads Kafka topics, runs Spark SQL over them, and writes each result to a sink.
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "lockstep.dev",
    version = "v1alpha1",
    kind = "StreamPipeline",
    shortname = "sp",
    doc = "A pipeline that reads Kafka topics, runs Spark SQL over them, and writes each result to a sink.",
    namespaced,
    status = "StreamPipelineStatus",
    derive = "PartialEq",
    scale(
        spec_replicas_path = ".spec.workers.minReplicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn = r#"{"name":"Phase","type":"string","jsonPath":".status.phase"}"#,
    printcolumn = r#"{"name":"Workers","type":"integer","jsonPath":".status.readyReplicas"}"#,
    printcolumn = r#"{"name":"Partitions","type":"integer","jsonPath":".status.partitions"}"#,
    printcolumn = r#"{"name":"Lag","type":"integer","jsonPath":".status.lag"}"#,
    printcolumn = r#"{"name":"Revision","type":"integer","jsonPath":".status.revision"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[x_kube(validation = Rule::new("has(self.id) == has(oldSelf.id) && (!has(self.id) || self.id == oldSelf.id)")
    .message("id cannot change, because it names the stored positions; delete the resource and apply it with the new id"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StreamPipelineSpec {
    /// Names the stored positions. It cannot change. By default `<namespace>/<name>`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 320))]
    pub id: Option<String>,
    /// Removes all workers. The pipeline goes on at the same offsets when this is cleared.
    #[serde(default)]
    pub suspend: bool,
    /// The zone in which SQL reads and prints times, such as `Europe/Berlin`. By default `UTC`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// Where the records come from. SQL sees them as the table `source`.
    pub source: Source,
    /// The registry that `from_avro`, `to_avro` and `from_protobuf` look schemas up in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema_registry: Option<SchemaRegistry>,
    /// When a batch closes: at the first of these limits. A backlog is read without pauses.
    #[serde(default)]
    pub trigger: Trigger,
    /// Static data to join with.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub tables: Vec<Table>,
    /// User functions, in WebAssembly.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub functions: Vec<Function>,
    /// Named queries that later views and the outputs may use.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub views: Vec<View>,
    /// The queries and their sinks. Each runs at its own pace.
    #[schemars(length(min = 1, max = 64))]
    #[x_kube(validation = Rule::new("self.all(a, self.exists_one(b, a.name == b.name))")
        .message("two outputs have the same name; give each its own"))]
    pub outputs: Vec<Output>,
    /// How many workers there are, and what their pods look like.
    #[serde(default)]
    pub workers: Workers,
    /// How an edit takes over from the running revision.
    #[serde(default)]
    pub upgrade: Upgrade,
    /// Moves positions, once for each request, so that applying the manifest again is harmless.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seek: Option<Seek>,
}

impl StreamPipelineSpec {
    /// The id that names the stored positions.
    pub fn pipeline_id(&self, namespace: &str, name: &str) -> String {
        self.id.clone().unwrap_or_else(|| format!("{namespace}/{name}"))
    }

    /// The time zone. One that is unknown does not pass validation.
    pub fn zone(&self) -> chrono_tz::Tz {
        self.time_zone.as_deref().and_then(|zone| parse_zone(zone).ok()).unwrap_or(chrono_tz::UTC)
    }

    /// An output's `state.maxDiskBytes`, or its default. The kubelet evicts a pod that passes a limit on its disk, so under
    /// one the outputs share half of it.
    pub fn max_state_disk_bytes(&self, output: &Output) -> u64 {
        if let Some(size) = output.state.as_ref().and_then(|state| state.max_disk_bytes) {
            return size.bytes() as u64;
        }
        let share = self.workers.disk_limit().map(|limit| limit / 2 / self.outputs.len().max(1) as u64);
        share.unwrap_or(u64::MAX).min(DEFAULT_MAX_DISK_BYTES)
    }

    /// A table's `maxDiskBytes`, or its default. Under a limit on the pod's disk the tables share a quarter of it, with two
    /// copies each.
    pub fn max_table_disk_bytes(&self, table: &Table) -> u64 {
        if let Some(size) = table.max_disk_bytes {
            return size.bytes() as u64;
        }
        let copies = 2 * self.tables.iter().filter(|table| table.lookup.is_none()).count().max(1) as u64;
        self.workers.disk_limit().map_or(u64::MAX, |limit| limit / 4 / copies).min(DEFAULT_MAX_DISK_BYTES)
    }

    /// For each output, what the names of its internal topics start with, in the pipeline with this id.
    pub fn state_prefixes(&self, id: &str) -> Vec<String> {
        self.outputs.iter().map(|output| crate::names::aggregation(id, output)).collect()
    }

    /// The spec less what only the operator reads. An edit makes a new revision exactly if it changes this.
    #[must_use]
    pub fn revised_part(&self) -> Self {
        Self {
            suspend: false,
            workers: self.workers.without_sizing(),
            upgrade: Upgrade::default(),
            seek: None,
            ..self.clone()
        }
    }
}
