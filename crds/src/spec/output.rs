use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Duration, Sink, Size};

/// One query and its sink.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Output {
    /// With the pipeline's id and the target, it names the stored positions.
    #[schemars(length(min = 1, max = 63), regex(pattern = r"^[A-Za-z0-9][A-Za-z0-9_-]*$"))]
    pub name: String,
    /// A Spark SQL query over `source`, the views and the tables.
    #[schemars(length(min = 1))]
    pub sql: String,
    /// The guarantee. By default the strongest that the sink allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Delivery>,
    /// For an aggregate. `Update`, the default, writes each key's latest value. `Append` writes each window once, when
    /// it is final, and needs a watermark. `Complete` is as `Update`, but insists on a sink that keeps one row per key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_mode: Option<OutputMode>,
    /// Says when a window is final and a record is late, so that state can be dropped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watermark: Option<Watermark>,
    /// Drops repeated rows, across partitions: the rows that an aggregate reads, or else the query's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deduplicate: Option<Deduplicate>,
    /// Bounds the state that the query keeps in Kafka.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<StateLimits>,
    /// Overrides the pipeline's trigger.
    #[serde(default)]
    pub trigger: Trigger,
    /// What becomes of a record that the query or the sink cannot process.
    #[serde(default)]
    pub bad_records: BadRecords,
    /// Where the rows go.
    pub sink: Sink,
}

/// How often a record may affect the sink.
#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delivery {
    ExactlyOnce,
    Idempotent,
    AtLeastOnce,
    AtMostOnce,
}

#[derive(JsonSchema, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OutputMode {
    Update,
    Append,
    Complete,
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Watermark {
    /// The timestamp column that has the event time.
    pub column: String,
    /// How far a record may be behind the latest event time of its partition. Late records are counted, and under the
    /// policy `DeadLetter` also stored.
    pub delay: Duration,
    /// How long a partition must have had no backlog and no record before windows stop waiting for it. By default `10s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_after: Option<Duration>,
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Deduplicate {
    /// The columns that identify a row. They are remembered until the watermark passes, or without one for ever.
    #[schemars(length(min = 1))]
    pub columns: Vec<String>,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StateLimits {
    /// The memory for the output's state on one worker. State beyond it is on disk. By default `256Mi`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<Size>,
    /// The most disk that the output's state may take on one worker. Reaching it stops the output. By default `10Gi`,
    /// or less under a limit on the workers' `ephemeral-storage`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_disk_bytes: Option<Size>,
    /// A key that nothing has touched for this long, in event time, is forgotten. Its row stays in the target, and it
    /// starts anew if it comes back. At least `1s`. By default no key is forgotten.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Duration>,
    /// How many partitions a new output's state has, which bounds the workers that share it. By default as many as the
    /// source has, up to 512. It cannot change later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1024))]
    pub partitions: Option<i32>,
}

/// When a batch closes: at the first of these limits.
#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Trigger {
    /// The time between commits while there is no backlog. By default `1s`, and `1m` for files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interval: Option<Duration>,
    /// The most records in a batch. By default 1000000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100_000_000))]
    pub max_records: Option<i32>,
    /// The memory for records and their rows, up to `1Gi`; by default `64Mi`. Batches are cut to fit it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<Size>,
    /// Only records at least this old are read. By default `0s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delay: Option<Duration>,
}

/// An output's trigger, with every default filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResolvedTrigger {
    pub interval: std::time::Duration,
    pub max_records: usize,
    pub max_bytes: usize,
    pub delay: std::time::Duration,
}

/// What becomes of a record that the query or the sink cannot process.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("(has(self.policy) && self.policy == 'DeadLetter') == has(self.target)")
    .message("policy DeadLetter needs a target, and the other policies take none"))]
#[serde(deny_unknown_fields)]
pub struct BadRecords {
    /// `Stop` stops the record's partition. `Skip` counts the record and goes on. `DeadLetter` also stores it.
    #[serde(default)]
    pub policy: BadRecordPolicy,
    /// Where dead letters go: a table, topic or path beside the sink's own. For `http`, `udp`, `console` and an
    /// aggregation through Kafka, a topic on the source's cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum BadRecordPolicy {
    #[default]
    Stop,
    Skip,
    DeadLetter,
}

impl Output {
    /// The delivery that was asked for, or else the strongest that the sink allows.
    pub fn delivery_in_force(&self) -> Delivery {
        let strongest =
            if self.sink.capabilities().atomic_commit { Delivery::ExactlyOnce } else { Delivery::AtLeastOnce };
        self.delivery.unwrap_or(strongest)
    }

    /// `state.maxBytes`, or its default.
    pub fn max_state_bytes(&self) -> usize {
        self.state.as_ref().and_then(|state| state.max_bytes).map_or(256 << 20, Size::bytes)
    }

    /// This output's trigger, over the pipeline's, over the defaults.
    pub fn resolved_trigger(&self, pipeline: &Trigger) -> ResolvedTrigger {
        let own = &self.trigger;
        let default_interval = self.sink.capabilities().default_trigger_interval.unwrap_or(Duration::from_secs(1));
        let max_records = own.max_records.or(pipeline.max_records).and_then(|count| usize::try_from(count).ok());
        ResolvedTrigger {
            interval: own.interval.or(pipeline.interval).unwrap_or(default_interval).0,
            max_records: max_records.unwrap_or(1_000_000),
            max_bytes: own.max_bytes.or(pipeline.max_bytes).map_or(64 << 20, Size::bytes),
            delay: own.delay.or(pipeline.delay).unwrap_or_default().0,
        }
    }
}
