//! The topics of a chain, and the sinks that write them.

use std::sync::Arc;

use lockstep_connector::sink::{Sink, SinkContext};
use lockstep_connector::source::TopicClient;
use lockstep_crds::names;
use lockstep_crds::spec::{BadRecords, KafkaSink, KafkaSource, Offsets};
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::StagedQuery;

use super::mail;
use crate::output::{Purpose, StageStatus};
use crate::worker::WorkerContext;

/// Each partition costs a transaction marker per batch, and a watermark from every source partition.
const MAX_PARTITIONS: usize = 32;

pub struct InternalTopics {
    site: WorkerContext,
    /// That of the output's own sink.
    context: SinkContext,
    dead_letters: BadRecords,
    /// What the names of the topics start with.
    prefix: String,
    shuffles: usize,
    updates: bool,
}

impl InternalTopics {
    pub fn new(site: &WorkerContext, context: &SinkContext, staged: &StagedQuery) -> Self {
        let outputs = &site.pipeline.manifest.spec.outputs;
        let as_written = outputs.iter().find(|output| output.name == context.output.name).unwrap_or(&context.output);
        Self {
            site: site.clone(),
            context: context.clone(),
            dead_letters: as_written.bad_records.clone(),
            prefix: names::aggregation(&context.id, as_written),
            shuffles: staged.shuffles(),
            updates: staged.updates(),
        }
    }

    pub fn repartition(&self, shuffle: usize) -> String {
        format!("{}.repartition-{shuffle}", self.prefix)
    }

    pub fn changelog(&self, shuffle: usize) -> String {
        format!("{}.changelog-{shuffle}", self.prefix)
    }

    pub fn results(&self) -> String {
        names::results(&self.context.id, &self.context.output)
    }

    /// The topic that a merge passes its records on to.
    pub fn after(&self, shuffle: usize) -> String {
        if shuffle + 1 < self.shuffles { self.repartition(shuffle + 1) } else { self.results() }
    }

    /// Creates the topics of a new output, checks them all, and gives their number of partitions.
    pub async fn lay(&mut self, status: &StageStatus, purpose: Purpose) -> Result<i32, Problem> {
        let pairs = (0..self.shuffles).flat_map(|at| [(self.repartition(at), false), (self.changelog(at), true)]);
        let wanted: Vec<_> = pairs.chain([(self.results(), self.updates)]).collect();
        let own = self.source_of(wanted.iter().map(|(name, _)| name.clone()).collect())?.1;
        let (mut partitions, mut warnings) = (None, Vec::new());
        let replicas = self.site.source.replicas(&self.site.kafka, self.target_topic()).await?;
        for (name, compacted) in &wanted {
            if !own.topics().await?.contains_key(name) {
                self.refuse_if_lost(name, &own).await?;
                if purpose == Purpose::Check {
                    continue;
                }
                let count = match partitions {
                    Some(count) => count,
                    None => self.source_partitions().await,
                };
                own.create_topic(name, count, replicas, *compacted).await?;
            }
            warnings.extend(own.replication_warning(name, replicas).await?);
            // Another worker may have created it first, with another count.
            let found = own.topics().await?.get(name).map(|topic| topic.partitions).ok_or_else(|| {
                Problem::new(ProblemKind::Outage, format!("the brokers do not know the new topic {name} yet"))
            })?;
            if found < *partitions.get_or_insert(found) {
                let message =
                    format!("the topic {name} has fewer partitions than {}; write to a new target", wanted[0].0);
                return Err(Problem::new(ProblemKind::Invalid, message));
            }
            // Final results may expire: no state rests on them, and the last stage stops at a gap.
            if *compacted || *name != self.results() {
                own.check_topic(name, *compacted).await?;
            }
        }
        status.set_notices("replication", warnings);
        Ok(partitions.unwrap_or(1))
    }

    /// The topic that the output writes, if that is on the source's cluster.
    fn target_topic(&self) -> Option<&str> {
        let sink = self.context.output.sink.kafka.as_ref()?;
        let is_here = sink.bootstrap_servers.as_ref().is_none_or(|own| *own == self.site.kafka.bootstrap_servers);
        sink.topic.as_deref().filter(|_| is_here)
    }

    async fn source_partitions(&self) -> i32 {
        let count = |metadata: &crate::topics::TopicMetadata| metadata.partitions(&self.site.kafka).len();
        let mut metadata = self.site.metadata.subscribe();
        let found = metadata.wait_for(|metadata| count(metadata) > 0).await.map_or(1, |metadata| count(&metadata));
        found.min(MAX_PARTITIONS) as i32
    }

    /// Making a topic anew that the output has used would let it go on with a part of its state.
    async fn refuse_if_lost(&self, name: &str, own: &KafkaTopicClient) -> Result<(), Problem> {
        let has_run = self.sink(0)?.read().await?.values().any(|entry| entry.records > 0);
        if !has_run || own.topics().await?.contains_key(name) {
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
        let mut context = SinkContext { schema: mail::schema(), merge: None, ..self.context.clone() };
        let target = self.prefix.rsplit('.').next().unwrap_or_default();
        context.output.name = format!("{}.{target}.{stage}", context.output.name);
        context.output.sink = lockstep_crds::spec::Sink { kafka: Some(KafkaSink::default()), ..Default::default() };
        context.output.bad_records = self.dead_letters.clone();
        Ok(lockstep_sinks::kafka::open_for_stage(&context, &self.repartition(0))?)
    }

    /// The worker's site, with one of the chain's topics for its source.
    pub fn site_reading(&self, topic: &str) -> Result<WorkerContext, Problem> {
        let (kafka, source) = self.source_of(vec![topic.to_owned()])?;
        Ok(WorkerContext { kafka: Arc::new(kafka), source, metadata: Default::default(), ..self.site.clone() })
    }

    fn source_of(&self, topics: Vec<String>) -> Result<(KafkaSource, KafkaTopicClient), Problem> {
        let kafka = KafkaSource {
            bootstrap_servers: self.site.kafka.bootstrap_servers.clone(),
            properties: self.site.kafka.properties.clone(),
            subscribe: Some(topics),
            starting_offsets: Some(Offsets::Earliest),
            ..KafkaSource::default()
        };
        let source = KafkaTopicClient::new(&kafka, self.context.secrets.clone())?;
        Ok((kafka, source))
    }
}
