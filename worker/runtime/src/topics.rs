//! The topics that a stage reads, and what was last seen of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::source::TopicClient;
use lockstep_crds::spec::KafkaSource;
use lockstep_protocol::{Partition, Problem, ProblemKind, Topics};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::status::StageStatus;

/// How often the topics and the bounds of their logs are looked up.
const POLL: Duration = Duration::from_secs(2);

/// The pipeline's source, or an internal topic of a query with state. Clones share the client and the metadata.
#[derive(Clone)]
pub struct SourceTopics {
    pub spec: Arc<KafkaSource>,
    pub client: Arc<dyn TopicClient>,
    metadata: watch::Sender<TopicMetadata>,
}

/// The topics as last seen.
#[derive(Clone, Default, PartialEq)]
pub struct TopicMetadata {
    /// Absent until a look-up has succeeded.
    pub topics: Option<Topics>,
    /// Why the last look-up failed, if it did.
    pub outage: Option<Problem>,
}

impl SourceTopics {
    pub(crate) fn new(spec: KafkaSource, client: Arc<dyn TopicClient>) -> Self {
        Self { spec: Arc::new(spec), client, metadata: watch::Sender::default() }
    }

    pub fn metadata(&self) -> TopicMetadata {
        self.metadata.borrow().clone()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<TopicMetadata> {
        self.metadata.subscribe()
    }

    /// The partitions to read, as last seen.
    pub fn partitions(&self) -> BTreeSet<Partition> {
        self.metadata.borrow().partitions(&self.spec)
    }

    /// Why some of what the spec names cannot be read, as last seen.
    pub fn problem(&self) -> Option<Problem> {
        self.metadata.borrow().problem(&self.spec)
    }

    /// Looks the topics up now, and tells the subscribers if the answer differs from the last.
    pub async fn refresh(&self) -> Result<Topics, Problem> {
        let answer = self.client.topics().await.map_err(Problem::from);
        self.metadata.send_if_modified(|metadata| {
            let new = match &answer {
                Ok(topics) => TopicMetadata { topics: Some(topics.clone()), outage: None },
                Err(outage) => TopicMetadata { topics: metadata.topics.clone(), outage: Some(outage.clone()) },
            };
            let has_changed = *metadata != new;
            *metadata = new;
            has_changed
        });
        answer
    }

    /// Keeps looking up the topics, and the bounds of the partitions that these stages read, until it is dropped.
    pub(crate) async fn keep_polling(self, stages: Vec<Arc<StageStatus>>, clock: Arc<dyn Clock>) {
        loop {
            let asked_at = clock.uptime();
            if self.refresh().await.is_ok() {
                self.poll_bounds(&stages, asked_at).await;
            }
            clock.sleep(POLL).await;
        }
    }

    async fn poll_bounds(&self, stages: &[Arc<StageStatus>], asked_at: Duration) {
        let mut partitions = BTreeSet::new();
        for stage in stages {
            partitions.extend(stage.tracker().partitions().cloned());
        }
        if partitions.is_empty() {
            return;
        }
        // Bounds that cannot be looked up grow old, and lag then shows as unknown.
        let Ok(bounds) = self.client.bounds(&Vec::from_iter(partitions)).await else { return };
        for stage in stages {
            stage.tracker().observe_bounds(asked_at, &bounds);
        }
    }
}

impl TopicMetadata {
    /// The partitions to read.
    pub fn partitions(&self, spec: &KafkaSource) -> BTreeSet<Partition> {
        let mut partitions = BTreeSet::new();
        for (name, topic) in self.topics.iter().flatten() {
            let indexes = spec.partitions_of(name, topic.partitions);
            partitions.extend(indexes.into_iter().map(|index| Partition::new(name, index)));
        }
        partitions
    }

    /// Why some of what the spec names cannot be read.
    pub fn problem(&self, spec: &KafkaSource) -> Option<Problem> {
        if self.outage.is_some() {
            return self.outage.clone();
        }
        let message = what_is_missing(self.topics.as_ref()?, spec)?;
        Some(Problem::new(ProblemKind::Outage, message))
    }
}

fn what_is_missing(topics: &Topics, spec: &KafkaSource) -> Option<String> {
    if let Some(name) = spec.named_topics().into_iter().find(|name| !topics.contains_key(*name)) {
        return Some(format!("the topic {name} does not exist; create it, or correct its name in spec.source.kafka"));
    }
    if let Some(pattern) = &spec.subscribe_pattern
        && topics.is_empty()
    {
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
