//! The topics between an aggregation's stages: their names, their clients, and the sinks that write them.

use std::sync::Arc;

use lockstep_connector::sink::{Sink, SinkContext};
use lockstep_connector::source::TopicClient;
use lockstep_crds::names;
use lockstep_crds::spec::{BadRecords, KafkaSink, KafkaSource, Offsets, Output};
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::StagedQuery;

use crate::aggregation::shuffle;
use crate::connectors::Connectors;
use crate::topics::SourceTopics;

/// Each partition costs a transaction marker per batch, and a watermark from every source partition.
const MAX_PARTITIONS: usize = 32;

pub struct InternalTopics {
    source: SourceTopics,
    connectors: Arc<dyn Connectors>,
    /// What the output's own sink is made from.
    context: SinkContext,
    bad_records: BadRecords,
    /// What the names of the topics start with.
    prefix: String,
    merges: usize,
    results_are_compacted: bool,
}

/// What [`InternalTopics::check`] found.
pub struct TopicCheck {
    /// How many partitions the stages use.
    pub partitions: i32,
    /// One for each topic that is less replicated than the source.
    pub warnings: Vec<String>,
}

impl InternalTopics {
    /// `output` is as the user wrote it, and `context` has it as it was fitted to the results.
    pub fn new(
        source: SourceTopics,
        connectors: Arc<dyn Connectors>,
        output: &Output,
        context: SinkContext,
        staged: &StagedQuery,
    ) -> Self {
        Self {
            source,
            connectors,
            bad_records: output.bad_records.clone(),
            prefix: names::aggregation(&context.id, output),
            context,
            merges: staged.shuffles(),
            results_are_compacted: staged.updates(),
        }
    }

    /// The topic that the merge with this number reads.
    pub fn repartition(&self, merge: usize) -> String {
        format!("{}.repartition-{merge}", self.prefix)
    }

    pub fn changelog(&self, merge: usize) -> String {
        format!("{}.changelog-{merge}", self.prefix)
    }

    pub fn results(&self) -> String {
        names::results(&self.context.id, &self.context.output)
    }

    /// The topic that the merge with this number passes its records on to.
    pub fn after(&self, merge: usize) -> String {
        if merge + 1 < self.merges { self.repartition(merge + 1) } else { self.results() }
    }

    /// Every topic, with whether it is compacted.
    fn all(&self) -> Vec<(String, bool)> {
        let mut topics = Vec::new();
        for merge in 0..self.merges {
            topics.push((self.repartition(merge), false));
            topics.push((self.changelog(merge), true));
        }
        topics.push((self.results(), self.results_are_compacted));
        topics
    }

    /// Checks that the topics can keep the state. Those of a new output are created, or without `create` left out.
    pub async fn check(&self, create: bool) -> Result<TopicCheck, Problem> {
        let wanted = self.all();
        let client = self.topics_named(wanted.iter().map(|(name, _)| name.clone()).collect())?.client;
        let target = self.context.output.sink.topic_on_source_cluster(&self.source.spec);
        let replicas = self.source.client.replicas(&self.source.spec, target).await?;
        let mut partitions = None;
        let mut warnings = Vec::new();
        for (name, compacted) in &wanted {
            if !client.topics().await?.contains_key(name) {
                self.refuse_if_lost(name, &*client).await?;
                if !create {
                    continue;
                }
                let count = match partitions {
                    Some(count) => count,
                    None => self.partitions_for_new_output().await,
                };
                client.create_topic(name, count, replicas, *compacted).await?;
            }
            warnings.extend(client.replication_warning(name, replicas).await?);
            // Another worker may have created it first, with another count.
            let Some(found) = client.topics().await?.get(name).map(|topic| topic.partitions) else {
                return Err(Problem::new(
                    ProblemKind::Outage,
                    format!("the brokers do not know the new topic {name} yet"),
                ));
            };
            if found < *partitions.get_or_insert(found) {
                let message =
                    format!("the topic {name} has fewer partitions than {}; write to a new target", wanted[0].0);
                return Err(Problem::new(ProblemKind::Invalid, message));
            }
            // Final results may expire: no state rests on them, and the last stage stops at a gap.
            if *compacted || *name != self.results() {
                client.check_topic(name, *compacted).await?;
            }
        }
        Ok(TopicCheck { partitions: partitions.unwrap_or(1), warnings })
    }

    /// As many as the source has, once that is known.
    async fn partitions_for_new_output(&self) -> i32 {
        let mut metadata = self.source.subscribe();
        drop(metadata.wait_for(|metadata| !metadata.partitions(&self.source.spec).is_empty()).await);
        self.source.partitions().len().clamp(1, MAX_PARTITIONS) as i32
    }

    /// Making a topic anew that the output has used would let it go on with a part of its state.
    async fn refuse_if_lost(&self, name: &str, client: &dyn TopicClient) -> Result<(), Problem> {
        let has_run = self.sink(0)?.read().await?.values().any(|entry| entry.records > 0);
        if !has_run || client.topics().await?.contains_key(name) {
            return Ok(());
        }
        let message = format!(
            "the topic {name} does not exist, though this output has state. If it was deleted, or the query now needs \
             other stages, write to a new target, which is built from startingOffsets"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    /// The sink of the stage with this number, the first being 0.
    pub fn sink(&self, stage: usize) -> Result<Box<dyn Sink>, Problem> {
        let mut context = SinkContext { schema: shuffle::schema(), merge: None, ..self.context.clone() };
        let target_digest = self.prefix.rsplit('.').next().unwrap_or_default();
        context.output.name = format!("{}.{target_digest}.{stage}", context.output.name);
        context.output.sink = lockstep_crds::spec::Sink { kafka: Some(KafkaSink::default()), ..Default::default() };
        context.output.bad_records = self.bad_records.clone();
        Ok(self.connectors.internal_topic_sink(&context, &self.repartition(0))?)
    }

    /// One of the internal topics, as the source of a stage.
    pub fn as_source(&self, topic: String) -> Result<SourceTopics, Problem> {
        self.topics_named(vec![topic])
    }

    fn topics_named(&self, names: Vec<String>) -> Result<SourceTopics, Problem> {
        let spec = KafkaSource {
            bootstrap_servers: self.source.spec.bootstrap_servers.clone(),
            properties: self.source.spec.properties.clone(),
            subscribe: Some(names),
            starting_offsets: Some(Offsets::Earliest),
            ..KafkaSource::default()
        };
        let client = self.connectors.topic_client(&spec, &self.context.secrets)?;
        Ok(SourceTopics::new(spec, client))
    }
}
