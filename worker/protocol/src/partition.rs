use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// One partition of one topic.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Partition {
    pub topic: String,
    #[serde(rename = "partition")]
    pub index: i32,
}

impl Partition {
    pub fn new(topic: impl Into<String>, index: i32) -> Self {
        Self { topic: topic.into(), index }
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "topic {} partition {}", self.topic, self.index)
    }
}

/// The offsets `[from, until)`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OffsetRange {
    pub from: i64,
    pub until: i64,
}

/// What a partition's log holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogBounds {
    /// The first offset that retention has kept.
    pub start: i64,
    /// The last stable offset: where a `read_committed` reader stops.
    pub end: i64,
    /// Above `end` while an upstream transaction is open.
    pub high_watermark: i64,
}

/// Tells a topic from an earlier one of the same name. An empty id is one that the broker did not give.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TopicIdentity {
    pub cluster_id: String,
    pub topic_id: String,
}

impl TopicIdentity {
    /// Whether the two are known to be different topics.
    pub fn differs_from(&self, other: &Self) -> bool {
        self.is_on_other_cluster(other) || ids_differ(&self.topic_id, &other.topic_id)
    }

    pub(crate) fn is_on_other_cluster(&self, other: &Self) -> bool {
        ids_differ(&self.cluster_id, &other.cluster_id)
    }
}

/// An empty id is unknown.
fn ids_differ(one: &str, other: &str) -> bool {
    !one.is_empty() && !other.is_empty() && one != other
}

/// A source topic, as the brokers describe it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topic {
    pub identity: TopicIdentity,
    /// How many partitions it has, whether or not the pipeline reads them all.
    pub partitions: i32,
}

/// The source topics that exist, by name.
pub type Topics = BTreeMap<String, Topic>;

/// Where a batch reads one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    /// The first offset to read.
    pub position: i64,
    /// The batch must not read this offset or a later one.
    pub limit: Option<i64>,
    /// The batch replays a stored range, so it must reach `limit` whatever the trigger says.
    pub exact: bool,
}
