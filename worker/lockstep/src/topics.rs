//! Keeps a worker's view of the source topics current.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::source::TopicClient;
use lockstep_crds::spec::KafkaSource;
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Partition, Problem, ProblemKind, Topics};
use tokio::sync::watch;

use crate::output::StageStatus;

/// How often the topics and the bounds of their logs are looked up.
const POLL: Duration = Duration::from_secs(2);

/// The source topics, as last seen.
#[derive(Clone, Default, PartialEq)]
pub struct TopicMetadata {
    /// Absent until a look-up has succeeded.
    pub topics: Option<Topics>,
    /// Why the last look-up failed, if it did.
    pub outage: Option<Problem>,
}

impl TopicMetadata {
    /// The partitions to read.
    pub fn partitions(&self, spec: &KafkaSource) -> BTreeSet<Partition> {
        (self.topics.iter().flatten())
            .flat_map(|(name, topic)| {
                spec.partitions_of(name, topic.partitions).into_iter().map(move |index| Partition::new(name, index))
            })
            .collect()
    }

    /// Why some of what the spec names cannot be read.
    pub fn problem(&self, spec: &KafkaSource) -> Option<Problem> {
        self.outage.clone().or_else(|| Some(Problem::new(ProblemKind::Outage, missing(self.topics.as_ref()?, spec)?)))
    }
}

fn missing(topics: &Topics, spec: &KafkaSource) -> Option<String> {
    if let Some(name) = spec.named_topics().into_iter().find(|name| !topics.contains_key(*name)) {
        return Some(format!("the topic {name} does not exist; create it, or correct its name in spec.source.kafka"));
    }
    if let Some(pattern) = spec.subscribe_pattern.as_ref().filter(|_| topics.is_empty()) {
        return Some(format!(
            "no topic matches `{pattern}`; create one, or correct spec.source.kafka.subscribePattern"
        ));
    }
    spec.assign.iter().flatten().find_map(|(name, indexes)| {
        let count = topics.get(name)?.partitions;
        let index = indexes.iter().find(|&&index| index >= count)?;
        Some(format!("the topic {name} has no partition {index}; add it, or correct spec.source.kafka.assign"))
    })
}

/// Looks the topics up now, and publishes the answer if it differs from the last.
pub async fn refresh(source: &KafkaTopicClient, metadata: &watch::Sender<TopicMetadata>) -> Result<Topics, Problem> {
    let answer = source.topics().await.map_err(Problem::from);
    metadata.send_if_modified(|metadata| {
        let topics = answer.clone().ok().or_else(|| metadata.topics.clone());
        let new = TopicMetadata { topics, outage: answer.clone().err() };
        std::mem::replace(metadata, new) != *metadata
    });
    answer
}

/// Looks up the topics, and the bounds of the partitions that the outputs read, until it is dropped.
pub async fn watch(source: KafkaTopicClient, metadata: watch::Sender<TopicMetadata>, statuses: Vec<Arc<StageStatus>>) {
    loop {
        let asked_at = crate::worker::now();
        if refresh(&source, &metadata).await.is_ok() {
            let partitions: BTreeSet<_> = statuses.iter().flat_map(|status| status.partitions()).collect();
            // Bounds that cannot be looked up grow old, and lag then shows as unknown.
            if !partitions.is_empty()
                && let Ok(bounds) = source.bounds(&Vec::from_iter(partitions)).await
            {
                statuses.iter().for_each(|status| status.tracker().observe_bounds(asked_at, &bounds));
            }
        }
        tokio::time::sleep(POLL).await;
    }
}
