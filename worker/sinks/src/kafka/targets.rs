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
use lockstep_kafka::cluster::Connection;
use lockstep_kafka::native::{Code, Failure, Message};
use lockstep_kafka::producer::Producer;
use lockstep_kafka::replication;
use lockstep_kafka::topics::{self, DEFAULT_MAX_BYTES, is_own, is_progress_topic};
use lockstep_protocol::Partition;

use super::rows::{Layout, Mailbox, Rows, wire_bytes};

/// A dead letter is larger than its record, which may have been dead for its size.
const DEAD_LETTER_SETTINGS: &[(&str, &str)] = &[("max.message.bytes", "16777216")];
/// How long what the brokers said about a topic is believed.
const FACTS_AGE: Duration = Duration::from_secs(60);
/// The most topics that one batch may name in its column `topic`.
const MAX_TOPICS: usize = 10_000;

#[derive(Clone, Copy)]
struct Facts {
    /// Unknown for a topic that the first claim will create.
    partitions: Option<usize>,
    max_bytes: usize,
    compacted: bool,
    learned_at: Instant,
}

/// Whether a topic that the spec names is created if it is missing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Missing {
    Create,
    Suppose,
}

pub(super) struct Targets {
    pub connection: Connection,
    /// Absent for a writer of dead letters only.
    layout: Option<Layout>,
    mailbox: Option<Mailbox>,
    /// What the pipeline reads, if that is on the same cluster.
    source: Option<KafkaSource>,
    /// Another topic whose replication those that it creates are to have.
    peer: Option<String>,
    known: Mutex<BTreeMap<String, Facts>>,
}

/// A payload that has been checked against its topics.
pub(super) struct Outgoing {
    rows: Option<Rows>,
    letters: Vec<DeadLetter>,
    /// With the largest record that it takes.
    mailbox: Option<(Mailbox, usize)>,
    /// The smallest limit of the topics that it goes to, which a producer's batches must stay under.
    pub max_batch_bytes: usize,
}

impl Targets {
    pub fn new(
        connection: Connection,
        layout: Option<Layout>,
        mailbox: Option<Mailbox>,
        source: Option<KafkaSource>,
    ) -> Self {
        Self { connection, layout, mailbox, source, peer: None, known: Mutex::default() }
    }

    pub fn replicated_like(self, topic: &str) -> Self {
        Self { peer: Some(topic.to_owned()), ..self }
    }

    /// The topic that the spec names for the rows.
    pub fn topic(&self) -> Option<&str> {
        self.layout.as_ref()?.topic.as_deref()
    }

    /// The most replicas among the topics that the output reads and writes on this cluster.
    pub fn replicas(&self) -> Result<usize> {
        let written: Vec<_> = self.known.lock().unwrap_or_else(PoisonError::into_inner).keys().cloned().collect();
        let named = self.topic().into_iter().chain(self.peer.as_deref());
        let others: Vec<_> = named.chain(written.iter().map(String::as_str)).collect();
        replication::most_replicas(&self.connection, self.source.as_ref(), &others)
    }

    /// The name that positions are stored under.
    pub fn name(&self) -> &str {
        match (&self.layout, &self.mailbox) {
            (Some(Layout { topic: Some(topic), .. }), _) | (None, Some(Mailbox { topic, .. })) => topic,
            _ => "(topic column)",
        }
    }

    /// The rows that would be refused. It creates nothing.
    pub fn rehearse(&self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        self.forget();
        Ok(self.check(Some(payload), Missing::Suppose)?.1)
    }

    /// Fails if the brokers say that this login may not write a topic that the spec names, or the progress topic.
    pub fn try_rights(&self, progress: Option<&str>) -> Result<()> {
        let own = self.topic();
        let letters = self.mailbox.as_ref().map(|mailbox| mailbox.topic.as_str());
        for topic in own.into_iter().chain(letters).chain(progress) {
            if self.connection.ask("look topics up", |client| client.is_unwritable(topic))? {
                let failure = Failure::new(Code::TopicAuthorizationFailed, "this login lacks the right Write");
                return Err(self.connection.cluster.outage(&format!("write to {topic}"), &failure));
            }
        }
        Ok(())
    }

    /// Creates the topics that the spec names, and fails if a row would be refused.
    pub fn prepare(&self, payload: Option<&SinkBatch>) -> Result<Outgoing> {
        let (mut outgoing, mut rejections) = self.check(payload, Missing::Create)?;
        if !rejections.is_empty() {
            // A limit may have been raised a moment ago.
            self.forget();
            (outgoing, rejections) = self.check(payload, Missing::Create)?;
        }
        rejections.into_iter().next().map_or(Ok(outgoing), |rejection| Err(Error::Rejected(rejection.reason)))
    }

    /// The error for a failed write. What was known about the topics may be why, so it is forgotten.
    pub fn failed(&self, failure: &Failure) -> Error {
        self.forget();
        let mut failure = failure.clone();
        if matches!(failure.code, Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord) {
            failure.text += "; if this lasts, grant DescribeConfigs on the topic or set the property message.max.bytes";
        }
        self.connection.cluster.outage(&format!("write to {}", self.name()), &failure)
    }

    fn forget(&self) {
        self.known.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    fn check(&self, payload: Option<&SinkBatch>, missing: Missing) -> Result<(Outgoing, Vec<Rejection>)> {
        let rows = self.layout.as_ref().zip(payload).map(|(layout, payload)| layout.rows(payload)).transpose()?;
        let mut topics = BTreeMap::new();
        if let Some(topic) = self.topic() {
            topics.insert(topic, self.facts(topic, Some((missing, &[])))?);
        }
        let mut rejections = Vec::new();
        for (row, message) in rows.iter().flat_map(|rows| (0..rows.len()).map(|row| (row, rows.message(row)))) {
            let reason = match message {
                Err(reason) => Some(reason),
                Ok(message) => match topics.get(message.topic) {
                    Some(facts) => facts.refusal(&message),
                    None if !names::is_topic(message.topic) || is_progress_topic(message.topic) => {
                        Some("the column topic does not hold the name of a topic that can be written".to_owned())
                    }
                    None if !is_own(message.topic) && self.source.iter().any(|source| source.reads(message.topic)) => {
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
                    None => topics.entry(message.topic).or_insert(self.facts(message.topic, None)?).refusal(&message),
                },
            };
            rejections.extend(reason.map(|reason| Rejection { row, reason }));
        }
        let mailbox = self.mailbox.as_ref().map(|mailbox| self.open(mailbox, missing)).transpose()?;
        let limits = topics.values().map(|facts| facts.max_bytes).chain(mailbox.iter().map(|(_, limit)| *limit));
        let max_batch_bytes = limits.min().unwrap_or(DEFAULT_MAX_BYTES);
        let letters = payload.map(|payload| payload.dead_letters.clone()).unwrap_or_default();
        if mailbox.is_none() && !letters.is_empty() {
            return Err(Error::Invalid("badRecords: there are dead letters and no target for them; set it".to_owned()));
        }
        Ok((Outgoing { rows, letters, mailbox, max_batch_bytes }, rejections))
    }

    fn open(&self, mailbox: &Mailbox, missing: Missing) -> Result<(Mailbox, usize)> {
        let facts = self.facts(&mailbox.topic, Some((missing, DEAD_LETTER_SETTINGS)))?;
        if facts.compacted {
            return Err(Error::Invalid(format!(
                "badRecords.target: the topic {} is compacted, and would drop dead letters; set its cleanup.policy to delete",
                mailbox.topic
            )));
        }
        Ok((mailbox.clone(), facts.max_bytes))
    }

    /// `named` is absent for a topic that comes from a row. Data never creates a topic.
    fn facts(&self, topic: &str, named: Option<(Missing, &[(&str, &str)])>) -> Result<Facts> {
        let known = || self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(facts) = known().get(topic).filter(|facts| facts.learned_at.elapsed() < FACTS_AGE) {
            return Ok(*facts);
        }
        let chosen = self.connection.cluster.number("message.max.bytes")?;
        let mut facts = Facts {
            partitions: None,
            max_bytes: chosen.unwrap_or(DEFAULT_MAX_BYTES),
            compacted: false,
            learned_at: Instant::now(),
        };
        facts.partitions = Some(match (self.connection.describe(&[topic])?.remove(topic), named) {
            (Some(description), _) => description.led.len(),
            (None, Some((Missing::Create, settings))) => {
                topics::create(&self.connection, topic, None, self.replicas()?, &[settings, &[]])?
            }
            (None, Some((Missing::Suppose, _))) => return Ok(facts),
            (None, None) => {
                let failure =
                    Failure::new(Code::UnknownTopic, "the column topic names it, and it does not exist; create it");
                return Err(self.connection.cluster.outage(&format!("write to {topic}"), &failure));
            }
        });
        let settings = topics::settings(&self.connection, topic)?;
        if let Some(limit) = topics::max_bytes(&settings) {
            facts.max_bytes = limit.min(chosen.unwrap_or(usize::MAX));
        }
        facts.compacted = settings.get("cleanup.policy").is_some_and(|policy| policy.contains("compact"));
        let mut known = known();
        if known.len() > MAX_TOPICS {
            known.clear();
        }
        known.insert(topic.to_owned(), facts);
        Ok(facts)
    }
}

impl Facts {
    fn refusal(&self, message: &Message) -> Option<String> {
        let (topic, bytes) = (message.topic, wire_bytes(message));
        let beyond = message.partition.zip(self.partitions).filter(|&(index, count)| index as usize >= count);
        if bytes > self.max_bytes {
            Some(format!(
                "the record has {bytes} bytes, and the topic {topic} takes {} (max.message.bytes)",
                self.max_bytes
            ))
        } else if let Some((index, count)) = beyond {
            Some(format!("the topic {topic} has {count} partitions, so none is numbered {index}"))
        } else {
            (self.compacted && message.key.is_none())
                .then(|| format!("the key is null, and the topic {topic} is compacted"))
        }
    }
}

impl Outgoing {
    pub fn row_count(&self) -> usize {
        self.rows.as_ref().map_or(0, Rows::len)
    }

    /// Queues some of the rows, and the dead letters of the chosen partitions.
    pub fn send(
        &self,
        producer: &mut Producer,
        rows: impl Iterator<Item = usize>,
        chosen: impl Fn(&Partition) -> bool,
    ) -> std::result::Result<(), Failure> {
        if let Some(all) = &self.rows {
            let invalid = |reason| Failure::new(Code::InvalidRecord, reason);
            producer.send(rows.map(|row| all.message(row).map_err(invalid)))?;
        }
        if let Some((mailbox, max_bytes)) = &self.mailbox {
            let letters = self.letters.iter().filter(|letter| chosen(&letter.partition));
            producer.send(letters.map(|letter| Ok(mailbox.message(letter, *max_bytes))))?;
        }
        Ok(())
    }
}
