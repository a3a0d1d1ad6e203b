//! The topics between an output's stages: their names, their clients, and the sinks that write them.

use std::sync::Arc;

use lockstep_connector::sink::{Sink, SinkContext};
use lockstep_connector::source::TopicClient;
use lockstep_crds::names::{self, Generation};
use lockstep_crds::spec::{BadRecords, KafkaSink, KafkaSource, Offsets, Output};
use lockstep_protocol::{Problem, ProblemKind};

use crate::connectors::Connectors;
use crate::stateful::shuffle::{self, TopicNames};
use crate::topics::SourceTopics;

/// A new output has as many partitions as its source, up to this many, unless it asks for another number.
const MAX_DEFAULT_PARTITIONS: usize = 512;
/// Ends the name of [`InternalTopics::rebuild_ledger`], where a stage's ledger has its number.
pub const REBUILD_LEDGER: &str = "rebuild";

#[derive(Clone)]
pub struct InternalTopics {
    pub names: TopicNames,
    /// The names of the topics that the output began with.
    first_names: TopicNames,
    source: SourceTopics,
    connectors: Arc<dyn Connectors>,
    /// What the output's own sink is made from.
    context: SinkContext,
    bad_records: BadRecords,
}

/// What [`InternalTopics::check`] found.
pub struct TopicCheck {
    /// How many partitions the stages use.
    pub partitions: i32,
    /// One for each topic that is less replicated than the source, or that Kafka will be slow to compact.
    pub warnings: Vec<String>,
}

impl InternalTopics {
    /// `output` is as the user wrote it, and `context` has it as it was fitted to the results.
    pub fn new(source: SourceTopics, connectors: Arc<dyn Connectors>, output: &Output, context: SinkContext) -> Self {
        let names = TopicNames {
            prefix: names::aggregation(&context.id, output),
            results: names::results(&context.id, &context.output),
        };
        Self { first_names: names.clone(), names, source, connectors, bad_records: output.bad_records.clone(), context }
    }

    /// The same output's topics of a rebuilt state, or with `None` those that it began with.
    pub fn of_generation(&self, generation: Option<Generation>) -> Self {
        let TopicNames { prefix, results } = &self.first_names;
        let results = generation.map_or(results.clone(), |generation| generation.results(results));
        Self { names: TopicNames { prefix: Generation::prefix(generation, prefix), results }, ..self.clone() }
    }

    /// How many partitions the stages use. `None` if the output has no topics yet.
    pub async fn partitions(&self) -> Result<Option<i32>, Problem> {
        let existing = self.as_source(self.names.repartition(0))?.client.topics().await?;
        Ok(existing.into_values().next().map(|topic| topic.partitions))
    }

    /// Whether the output has the merge with this number. `None` if it has no topics yet.
    pub async fn has_merge(&self, merge: usize) -> Result<Option<bool>, Problem> {
        let first = self.names.repartition(0);
        let wanted = self.names.repartition(merge);
        let existing = self.topics_named(vec![first.clone(), wanted.clone()])?.client.topics().await?;
        Ok(if existing.contains_key(&first) { Some(existing.contains_key(&wanted)) } else { None })
    }

    /// How many merges the output has topics for.
    pub async fn merge_count(&self) -> Result<usize, Problem> {
        let mut count = 0;
        while self.has_merge(count).await? == Some(true) {
            count += 1;
        }
        Ok(count)
    }

    /// The topics of a query with this many merges, each with whether it is compacted. The first is that of the first merge.
    fn wanted(&self, merges: usize, results_are_compacted: bool) -> Vec<(String, bool)> {
        let mut wanted = Vec::new();
        for merge in 0..merges {
            wanted.push((self.names.repartition(merge), false));
            wanted.push((self.names.changelog(merge), true));
        }
        wanted.push((self.names.results.clone(), results_are_compacted));
        wanted
    }

    /// Whether all topics of a query with this many merges exist.
    pub async fn all_exist(&self, merges: usize) -> Result<bool, Problem> {
        let names = Vec::from_iter(self.wanted(merges, false).into_iter().map(|(name, _)| name));
        Ok(self.topics_named(names.clone())?.client.topics().await?.len() == names.len())
    }

    /// Checks that the topics can keep the state. Those of a new output are created, or without `create` left out.
    pub async fn check(&self, merges: usize, results_are_compacted: bool, create: bool) -> Result<TopicCheck, Problem> {
        let wanted = self.wanted(merges, results_are_compacted);
        let client = self.topics_named(wanted.iter().map(|(name, _)| name.clone()).collect())?.client;
        let target = self.context.output.sink.topic_on_source_cluster(&self.source.spec);
        let replicas = self.source.client.replicas(&self.source.spec, target).await?;
        let existing = client.topics().await?;
        // The first is created last, so that once it exists, the others say which merges the output has.
        let missing = Vec::from_iter(wanted.iter().rev().filter(|(name, _)| !existing.contains_key(name)));
        if let Some((name, _)) = missing.last() {
            self.refuse_if_lost(name, &*client).await?;
        }
        if create && !missing.is_empty() {
            let count = match existing.values().map(|topic| topic.partitions).min() {
                Some(count) => count,
                None => self.partitions_for_new_output().await,
            };
            for (name, compacted) in missing {
                client.create_topic(name, count, replicas, *compacted).await?;
            }
        }
        // Another worker may have created them first, with another count.
        let existing = client.topics().await?;
        let mut partitions = None;
        let mut warnings = Vec::new();
        for (name, compacted) in &wanted {
            let found = match existing.get(name) {
                Some(topic) => topic.partitions,
                None if create => {
                    return Err(Problem::new(
                        ProblemKind::Outage,
                        format!("the brokers do not know the new topic {name} yet"),
                    ));
                }
                None => continue,
            };
            if found < *partitions.get_or_insert(found) {
                let message =
                    format!("the topic {name} has fewer partitions than {}; write to a new target", wanted[0].0);
                return Err(Problem::new(ProblemKind::Invalid, message));
            }
            warnings.extend(client.replication_warning(name, replicas).await?);
            // Final results may expire: no state rests on them, and the last stage stops at a gap.
            if *compacted || *name != self.names.results {
                client.check_topic(name, *compacted).await?;
            }
            if *compacted && create {
                warnings.extend(client.compact_promptly(name).await?);
            }
        }
        if let (Some(asked), Some(found)) = (self.asked_partitions(), partitions)
            && asked != found
        {
            let message = format!(
                "state.partitions: the state has {found} partitions, which only a rebuild can change; set {found}, set \
                 upgrade.state: Rebuild, or write to a new target"
            );
            return Err(Problem::new(ProblemKind::Invalid, message));
        }
        Ok(TopicCheck { partitions: partitions.unwrap_or(1), warnings })
    }

    pub fn asked_partitions(&self) -> Option<i32> {
        self.context.output.state.as_ref()?.partitions
    }

    /// As many as the spec says, or else as the source has, once that is known.
    async fn partitions_for_new_output(&self) -> i32 {
        if let Some(asked) = self.asked_partitions() {
            return asked;
        }
        let mut metadata = self.source.subscribe();
        drop(metadata.wait_for(|metadata| !metadata.partitions(&self.source.spec).is_empty()).await);
        self.source.partitions().len().clamp(1, MAX_DEFAULT_PARTITIONS) as i32
    }

    /// Making a topic anew that the output has used would let it go on with a part of its state.
    async fn refuse_if_lost(&self, name: &str, client: &dyn TopicClient) -> Result<(), Problem> {
        let has_run = self.sink(0)?.read().await?.values().any(|entry| entry.records > 0);
        if !has_run || client.topics().await?.contains_key(name) {
            return Ok(());
        }
        let message = format!(
            "the topic {name} does not exist, though this output has state. If it was deleted, or the query now needs \
             other stages, write to a new target, which is built from startingOffsets, or edit the SQL with \
             upgrade.state: Rebuild. If the removal of an unused state was cut off, `lockstep cleanup` finishes it"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    /// The sink of the stage with this number, the first being 0.
    pub fn sink(&self, stage: usize) -> Result<Box<dyn Sink>, Problem> {
        self.ledger(&self.names.prefix, &stage.to_string(), self.bad_records.clone())
    }

    /// The ledger that has a copy of the output's last finished rebuild. All generations share it.
    pub fn rebuild_ledger(&self) -> Result<Box<dyn Sink>, Problem> {
        self.ledger(&self.first_names.prefix, REBUILD_LEDGER, BadRecords::default())
    }

    fn ledger(&self, prefix: &str, name: &str, bad_records: BadRecords) -> Result<Box<dyn Sink>, Problem> {
        let mut context = SinkContext {
            schema: shuffle::schema(),
            merge: None,
            has_own_deletions: false,
            has_one_row: false,
            ..self.context.clone()
        };
        let target_digest = prefix.rsplit('.').next().unwrap_or_default();
        context.output.name = format!("{}.{target_digest}.{name}", context.output.name);
        context.output.sink = lockstep_crds::spec::Sink { kafka: Some(KafkaSink::default()), ..Default::default() };
        context.output.bad_records = bad_records;
        Ok(self.connectors.internal_topic_sink(&context, &self.names.repartition(0))?)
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
