//! The topics that an output writes, and which rows they would refuse.
//!
//! A broker refuses a whole batch of records and does not say which was at fault. So every row is checked against its
//! topic's limits before any is sent.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use lockstep_connector::sink::{DeadLetter, Rejection, SinkBatch};
use lockstep_connector::{Error, Result};
use lockstep_crds::names;
use lockstep_crds::spec::KafkaSource;
use lockstep_kafka::cluster::AdminClient;
use lockstep_kafka::native::{ClientError, ErrorCode, ProducerRecord};
use lockstep_kafka::producer::Producer;
use lockstep_kafka::replication;
use lockstep_kafka::topics::{self, DEFAULT_MAX_BYTES, is_lockstep_topic, is_progress_topic};
use lockstep_protocol::Partition;

use super::rows::{DeadLetterTopic, KafkaRows, RecordMapping, wire_bytes};

/// A dead letter is larger than its record, which may have been dead for its size.
const DEAD_LETTER_SETTINGS: &[(&str, &str)] = &[("max.message.bytes", "16777216")];
/// How long a topic's limits are cached.
const MAX_LIMITS_AGE: Duration = Duration::from_secs(60);
/// The most topics that one batch may name in its column `topic`.
const MAX_TOPICS: usize = 10_000;

#[derive(Clone, Copy)]
struct TopicLimits {
    /// Unknown for a topic that the first claim will create.
    partitions: Option<usize>,
    max_bytes: usize,
    compacted: bool,
    learned_at: Instant,
}

/// Whether a topic that the spec names is created if it is missing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfMissing {
    Create,
    Assume,
}

pub(super) struct TargetTopics {
    pub admin: AdminClient,
    /// Absent for a writer of dead letters only.
    mapping: Option<RecordMapping>,
    dead_letter_topic: Option<DeadLetterTopic>,
    /// The pipeline's source, if that is on the same cluster.
    source: Option<KafkaSource>,
    /// Another topic whose replication those that it creates are to have.
    peer: Option<String>,
    known: Mutex<BTreeMap<String, TopicLimits>>,
}

/// A batch that has been checked against its topics.
pub(super) struct PreparedBatch {
    rows: Option<KafkaRows>,
    dead_letters: Vec<DeadLetter>,
    /// The dead-letter topic, and the size of the largest record that it takes.
    dead_letter_topic: Option<(DeadLetterTopic, usize)>,
    /// The smallest limit of the topics that it goes to, which a producer's batches must stay under.
    pub max_batch_bytes: usize,
}

impl TargetTopics {
    pub fn new(
        admin: AdminClient,
        mapping: Option<RecordMapping>,
        dead_letter_topic: Option<DeadLetterTopic>,
        source: Option<KafkaSource>,
    ) -> Self {
        Self { admin, mapping, dead_letter_topic, source, peer: None, known: Mutex::default() }
    }

    pub fn replicated_like(self, topic: &str) -> Self {
        Self { peer: Some(topic.to_owned()), ..self }
    }

    /// The topic that the spec names for the rows.
    pub fn topic(&self) -> Option<&str> {
        self.mapping.as_ref()?.topic.as_deref()
    }

    /// The most replicas among the topics that the output reads and writes on this cluster.
    pub fn replicas(&self) -> Result<usize> {
        let written: Vec<_> = self.known.lock().unwrap_or_else(PoisonError::into_inner).keys().cloned().collect();
        let named = self.topic().into_iter().chain(self.peer.as_deref());
        let others: Vec<_> = named.chain(written.iter().map(String::as_str)).collect();
        replication::most_replicas(&self.admin, self.source.as_ref(), &others)
    }

    /// The name that positions are stored under.
    pub fn name(&self) -> &str {
        match (&self.mapping, &self.dead_letter_topic) {
            (Some(RecordMapping { topic: Some(topic), .. }), _) | (None, Some(DeadLetterTopic { topic, .. })) => topic,
            _ => "(topic column)",
        }
    }

    /// The rows that would be refused. It creates nothing.
    pub fn rehearse(&self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.clear_cache();
        Ok(self.check(Some(batch), IfMissing::Assume)?.1)
    }

    /// Fails if the brokers say that this login may not write a topic that the spec names, or the progress topic.
    pub fn try_rights(&self, progress: Option<&str>) -> Result<()> {
        let own = self.topic();
        let dead_letters = self.dead_letter_topic.as_ref().map(|dead_letter_topic| dead_letter_topic.topic.as_str());
        for topic in own.into_iter().chain(dead_letters).chain(progress) {
            if self.admin.call("look topics up", |client| client.is_unwritable(topic))? {
                let failure = ClientError::new(ErrorCode::TopicAuthorizationFailed, "this login lacks the right Write");
                return Err(self.admin.cluster.outage(&format!("write to {topic}"), &failure));
            }
        }
        Ok(())
    }

    /// Creates the topics that the spec names, and fails if a row would be refused.
    pub fn prepare(&self, batch: Option<&SinkBatch>) -> Result<PreparedBatch> {
        let (mut prepared, mut rejections) = self.check(batch, IfMissing::Create)?;
        if !rejections.is_empty() {
            // A limit may have been raised a moment ago.
            self.clear_cache();
            (prepared, rejections) = self.check(batch, IfMissing::Create)?;
        }
        match rejections.into_iter().next() {
            Some(rejection) => Err(Error::Rejected(rejection.reason)),
            None => Ok(prepared),
        }
    }

    /// The error for a failed write. What was known about the topics may be why, so it is forgotten.
    pub fn failed(&self, failure: &ClientError) -> Error {
        self.clear_cache();
        let mut failure = failure.clone();
        if matches!(
            failure.code,
            ErrorCode::MessageSizeTooLarge | ErrorCode::MessageBatchTooLarge | ErrorCode::InvalidRecord
        ) {
            failure.text += "; if this lasts, grant DescribeConfigs on the topic or set the property message.max.bytes";
        }
        self.admin.cluster.outage(&format!("write to {}", self.name()), &failure)
    }

    fn clear_cache(&self) {
        self.known.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    fn check(&self, batch: Option<&SinkBatch>, missing: IfMissing) -> Result<(PreparedBatch, Vec<Rejection>)> {
        let rows = self.mapping.as_ref().zip(batch).map(|(mapping, batch)| mapping.rows(batch)).transpose()?;
        let mut topics = BTreeMap::new();
        if let Some(topic) = self.topic() {
            topics.insert(topic, self.topic_limits(topic, Some((missing, &[])))?);
        }
        let mut rejections = Vec::new();
        for (row, message) in rows.iter().flat_map(|rows| (0..rows.len()).map(|row| (row, rows.message(row)))) {
            let reason = match message {
                Err(reason) => Some(reason),
                Ok(message) => match topics.get(message.topic) {
                    Some(topic_limits) => topic_limits.refusal(&message),
                    None if !names::is_topic(message.topic) || is_progress_topic(message.topic) => {
                        Some("the column topic does not hold the name of a topic that can be written".to_owned())
                    }
                    None if !is_lockstep_topic(message.topic)
                        && self.source.as_ref().is_some_and(|source| source.reads(message.topic)) =>
                    {
                        return Err(Error::Invalid(format!(
                            "sink.kafka: the column topic names {}, which the pipeline also reads, so it would feed on \
                             its own records; set sink.kafka.topic, or select another",
                            message.topic
                        )));
                    }
                    None if topics.len() == MAX_TOPICS => {
                        return Err(Error::Invalid(format!(
                            "sink.kafka: a batch may go to at most {MAX_TOPICS} topics"
                        )));
                    }
                    None => {
                        topics.entry(message.topic).or_insert(self.topic_limits(message.topic, None)?).refusal(&message)
                    }
                },
            };
            if let Some(reason) = reason {
                rejections.push(Rejection { row, reason });
            }
        }
        let dead_letter_topic = self
            .dead_letter_topic
            .as_ref()
            .map(|dead_letter_topic| self.check_dead_letter_topic(dead_letter_topic, missing))
            .transpose()?;
        let limits = topics
            .values()
            .map(|topic_limits| topic_limits.max_bytes)
            .chain(dead_letter_topic.iter().map(|(_, limit)| *limit));
        let max_batch_bytes = limits.min().unwrap_or(DEFAULT_MAX_BYTES);
        let dead_letters = batch.map(|batch| batch.dead_letters.clone()).unwrap_or_default();
        if dead_letter_topic.is_none() && !dead_letters.is_empty() {
            return Err(Error::Invalid("badRecords: there are dead letters and no target for them; set it".to_owned()));
        }
        Ok((PreparedBatch { rows, dead_letters, dead_letter_topic, max_batch_bytes }, rejections))
    }

    fn check_dead_letter_topic(
        &self,
        dead_letter_topic: &DeadLetterTopic,
        missing: IfMissing,
    ) -> Result<(DeadLetterTopic, usize)> {
        let topic_limits = self.topic_limits(&dead_letter_topic.topic, Some((missing, DEAD_LETTER_SETTINGS)))?;
        if topic_limits.compacted {
            return Err(Error::Invalid(format!(
                "badRecords.target: the topic {} is compacted, and would drop dead letters; set its cleanup.policy to delete",
                dead_letter_topic.topic
            )));
        }
        Ok((dead_letter_topic.clone(), topic_limits.max_bytes))
    }

    /// `named` is absent for a topic that comes from a row. Data never creates a topic.
    fn topic_limits(&self, topic: &str, named: Option<(IfMissing, &[(&str, &str)])>) -> Result<TopicLimits> {
        let known = || self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(topic_limits) =
            known().get(topic).filter(|topic_limits| topic_limits.learned_at.elapsed() < MAX_LIMITS_AGE)
        {
            return Ok(*topic_limits);
        }
        let chosen = self.admin.cluster.numeric_property("message.max.bytes")?;
        let mut topic_limits = TopicLimits {
            partitions: None,
            max_bytes: chosen.unwrap_or(DEFAULT_MAX_BYTES),
            compacted: false,
            learned_at: Instant::now(),
        };
        topic_limits.partitions = Some(match (self.admin.describe(&[topic])?.remove(topic), named) {
            (Some(description), _) => description.has_leader.len(),
            (None, Some((IfMissing::Create, settings))) => {
                topics::create(&self.admin, topic, None, self.replicas()?, &[settings, &[]])?
            }
            (None, Some((IfMissing::Assume, _))) => return Ok(topic_limits),
            (None, None) => {
                let failure = ClientError::new(
                    ErrorCode::UnknownTopic,
                    "the column topic names it, and it does not exist; create it",
                );
                return Err(self.admin.cluster.outage(&format!("write to {topic}"), &failure));
            }
        });
        let settings = topics::settings(&self.admin, topic)?;
        if let Some(limit) = topics::max_bytes(&settings) {
            topic_limits.max_bytes = limit.min(chosen.unwrap_or(usize::MAX));
        }
        topic_limits.compacted = settings.get("cleanup.policy").is_some_and(|policy| policy.contains("compact"));
        let mut known = known();
        if known.len() > MAX_TOPICS {
            known.clear();
        }
        known.insert(topic.to_owned(), topic_limits);
        Ok(topic_limits)
    }
}

impl TopicLimits {
    fn refusal(&self, message: &ProducerRecord) -> Option<String> {
        let topic = message.topic;
        let bytes = wire_bytes(message);
        let beyond = message.partition.zip(self.partitions).filter(|&(index, count)| index as usize >= count);
        if bytes > self.max_bytes {
            Some(format!(
                "the record has {bytes} bytes, and the topic {topic} takes {} (max.message.bytes)",
                self.max_bytes
            ))
        } else if let Some((index, count)) = beyond {
            Some(format!("the topic {topic} has {count} partitions, so none is numbered {index}"))
        } else if self.compacted && message.key.is_none() {
            Some(format!("the key is null, and the topic {topic} is compacted"))
        } else {
            None
        }
    }
}

impl PreparedBatch {
    pub fn row_count(&self) -> usize {
        self.rows.as_ref().map_or(0, KafkaRows::len)
    }

    /// Queues some of the rows, and the dead letters of the chosen partitions.
    pub fn send(
        &self,
        producer: &mut Producer,
        rows: impl Iterator<Item = usize>,
        chosen: impl Fn(&Partition) -> bool,
    ) -> std::result::Result<(), ClientError> {
        if let Some(all) = &self.rows {
            let invalid = |reason| ClientError::new(ErrorCode::InvalidRecord, reason);
            producer.send(rows.map(|row| all.message(row).map_err(invalid)))?;
        }
        if let Some((dead_letter_topic, max_bytes)) = &self.dead_letter_topic {
            let dead_letters = self.dead_letters.iter().filter(|letter| chosen(&letter.partition));
            producer.send(dead_letters.map(|letter| Ok(dead_letter_topic.message(letter, *max_bytes))))?;
        }
        Ok(())
    }
}
