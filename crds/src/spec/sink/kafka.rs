use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeadLetterStore, SinkCapabilities, SinkSpec};
use crate::spec::{KafkaSource, Setting};
use crate::{SpecError, names};

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KafkaSink {
    /// The topic to write. It overrides the query's column `topic`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// The cluster to write to. By default the source's, with the source's properties.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bootstrap_servers: Option<Setting>,
    /// Client settings, as for the source.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: BTreeMap<String, Setting>,
}

impl KafkaSink {
    /// As for writing, the source's properties never go to brokers that the sink names itself.
    pub(super) fn as_source(&self, source: &KafkaSource) -> Option<KafkaSource> {
        let mut properties = if self.bootstrap_servers.is_some() { BTreeMap::new() } else { source.properties.clone() };
        properties.extend(self.properties.clone());
        Some(KafkaSource {
            bootstrap_servers: self.bootstrap_servers.clone().unwrap_or_else(|| source.bootstrap_servers.clone()),
            subscribe: Some(vec![self.topic.clone()?]),
            properties,
            ..KafkaSource::default()
        })
    }
}

impl SinkSpec for KafkaSink {
    fn capabilities(&self) -> SinkCapabilities {
        SinkCapabilities {
            atomic_commit: true,
            keyed_records: true,
            checks_rights_without_writing: true,
            dead_letters: DeadLetterStore::SinkCluster,
            ..SinkCapabilities::default()
        }
    }

    fn target(&self) -> &str {
        self.topic.as_deref().unwrap_or_default()
    }

    fn validate(&self, at: &str) -> Result<(), SpecError> {
        if self.topic.as_deref().is_some_and(|topic| !names::is_topic(topic)) {
            return Err(SpecError::new(format!("{at}.topic"), "use letters, digits, `.`, `_` and `-`"));
        }
        Ok(())
    }

    fn topic(&self) -> Option<&str> {
        self.topic.as_deref()
    }

    fn is_on_another_cluster(&self, source: &KafkaSource) -> bool {
        self.bootstrap_servers.as_ref().is_some_and(|own| *own != source.bootstrap_servers)
    }
}
