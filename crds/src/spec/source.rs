use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Offsets, Setting};

/// Where the records come from.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// Kafka topics. The options carry Spark's names.
    pub kafka: KafkaSource,
}

/// Kafka topics. The options carry Spark's names.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("[has(self.subscribe), has(self.subscribePattern), has(self.assign)].exists_one(x, x)")
    .message("set exactly one of subscribe, subscribePattern and assign"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KafkaSource {
    /// Brokers to connect to first, as `host:port`, separated by commas.
    pub bootstrap_servers: Setting,
    /// The topics to read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1000))]
    pub subscribe: Option<Vec<String>>,
    /// Reads every topic whose whole name matches this regular expression, also those that appear later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subscribe_pattern: Option<String>,
    /// Reads only these partitions, by topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assign: Option<BTreeMap<String, Vec<i32>>>,
    /// Where an output starts that has no stored position: `earliest`, `latest`, an RFC 3339 time, or JSON such as
    /// `{"a":{"0":23,"1":-2}}`, in which -2 is earliest and -1 is latest. By default `latest`, and `earliest` in a
    /// bounded run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub starting_offsets: Option<Offsets>,
    /// Makes a bounded run, which stops before these offsets and ends as `Completed`. The forms are those of
    /// `startingOffsets`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ending_offsets: Option<Offsets>,
    /// Whether a partition stops when its next records are gone from the log. If false, it goes on and records the
    /// gap. By default true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fail_on_data_loss: Option<bool>,
    /// Adds the column `headers` to `source`.
    #[serde(default)]
    pub include_headers: bool,
    /// The most records a second that each output reads from each partition.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_rate_per_partition: Option<i64>,
    /// Positions are copied to the consumer group `<this>.<output>`, for lag tools. By default
    /// `lockstep.<namespace>.<name>`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consumer_group: Option<String>,
    /// Client settings, such as `security.protocol`. Those that would break a guarantee, or load code or a file, are
    /// refused.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: BTreeMap<String, Setting>,
}

impl KafkaSource {
    /// `startingOffsets`, or its default.
    pub fn start(&self) -> Offsets {
        let default = if self.ending_offsets.is_some() { Offsets::Earliest } else { Offsets::Latest };
        self.starting_offsets.clone().unwrap_or(default)
    }

    /// The topics that are named, which must exist. A pattern names none.
    pub fn named_topics(&self) -> Vec<&str> {
        self.subscribe.iter().flatten().chain(self.assign.iter().flat_map(BTreeMap::keys)).map(String::as_str).collect()
    }

    /// Whether a topic is named, or matches the pattern.
    pub fn reads(&self, topic: &str) -> bool {
        self.topic_filter()(topic)
    }

    /// As [`KafkaSource::reads`], for many topics: the pattern is compiled once.
    pub fn topic_filter(&self) -> impl Fn(&str) -> bool {
        let named = self.named_topics();
        let pattern =
            self.subscribe_pattern.as_ref().and_then(|pattern| regex::Regex::new(&format!("^(?:{pattern})$")).ok());
        move |topic| named.contains(&topic) || pattern.as_ref().is_some_and(|pattern| pattern.is_match(topic))
    }

    /// The partitions to read of a topic that has `count`.
    pub fn partitions_of(&self, topic: &str, count: i32) -> Vec<i32> {
        let chosen = self.assign.as_ref().and_then(|assign| assign.get(topic));
        (0..count).filter(|index| chosen.is_none_or(|chosen| chosen.contains(index))).collect()
    }
}
