//! The compacted topic that holds the ledgers of one pipeline and target. Only partition 0 is used.
//!
//! | Key | Value |
//! |---|---|
//! | `OUTPUT/TOPIC/PARTITION` | An entry, until a tombstone removes it with the internal topics of its stage |
//! | `OUTPUT/notice-NAME` | A [`Notice`], which is never changed, until a tombstone removes it |

use std::collections::BTreeSet;

use lockstep_connector::Result;
use lockstep_crds::names;
use lockstep_kafka::cluster::AdminClient;
use lockstep_kafka::native::{ClientResult, ErrorCode, ProducerRecord};
use lockstep_kafka::producer::Producer;
use lockstep_kafka::topics::{self, COMPACTED, DEFAULT_MAX_BYTES};
use lockstep_protocol::{Entries, Partition};

use super::notice::Notice;
use super::targets::TargetTopics;

/// A new worker reads the whole topic, and the segment that is being written is never compacted.
const SMALL_SEGMENTS: &[(&str, &str)] =
    &[COMPACTED[0], ("segment.bytes", "4194304"), ("min.cleanable.dirty.ratio", "0.1")];
const NAME_PART_BYTES: usize = 80;
const NOTICE: &str = "notice-";

/// The key of a record in the progress topic, without its output.
pub(super) enum ProgressKey<'a> {
    Entry(Partition),
    Notice(&'a str),
}

pub(super) struct ProgressTopic {
    pub log: Partition,
    pub output: String,
    /// The prefix of this output's transactional ids.
    id_prefix: String,
}

impl ProgressTopic {
    pub fn new(id: &str, output: &str, target: &str) -> Self {
        let legible = |text: &str| -> String {
            let allowed = |c: char| if c.is_ascii_alphanumeric() || matches!(c, '-' | '_') { c } else { '.' };
            text.chars().take(NAME_PART_BYTES).map(allowed).collect::<String>().trim_matches('.').to_owned()
        };
        let topic = format!("lockstep.{}.{}.{}.progress", legible(id), legible(target), names::digest([id, target]));
        Self {
            log: Partition::new(topic, 0),
            output: output.to_owned(),
            id_prefix: format!("lockstep.{}.{output}.{}", legible(id), names::digest([id, output, target])),
        }
    }

    pub fn topic(&self) -> &str {
        &self.log.topic
    }

    /// A notice holds only the end of the id, so it cannot make a worker fence anything but a writer of this output.
    pub fn transactional_id(&self, writer: &str) -> String {
        format!("{}.{writer}", self.id_prefix)
    }

    /// Creates the topic unless it exists, and refuses one from which retention would remove positions. Gives the size
    /// of the largest batch that it takes.
    pub fn ensure(&self, targets: &TargetTopics, exists: bool) -> Result<usize> {
        let admin = &targets.admin;
        if !exists {
            topics::create(admin, self.topic(), Some(1), targets.replicas()?, &[SMALL_SEGMENTS, COMPACTED])?;
        }
        let settings = topics::settings(admin, self.topic())?;
        topics::check(self.topic(), &settings, COMPACTED)?;
        Ok(topics::max_bytes(&settings).unwrap_or(DEFAULT_MAX_BYTES))
    }

    /// Whether this login may not look the topic up, and so has never written it.
    pub fn is_hidden(&self, admin: &AdminClient) -> Result<bool> {
        let described = admin.call("look topics up", |client| client.describe(&[self.topic()]))?;
        Ok(described
            .into_values()
            .any(|it| it.is_err_and(|failure| failure.code == ErrorCode::TopicAuthorizationFailed)))
    }

    /// Queues notices, each under its name.
    pub fn post(&self, producer: &mut Producer, notices: &[(String, Notice)]) -> ClientResult<()> {
        self.send(producer, notices.iter().map(|(name, notice)| (self.notice_key(name), Some(notice.encode()))))
    }

    /// Queues entries, and the removal of the notices with these names.
    pub fn write(
        &self,
        producer: &mut Producer,
        entries: &Entries,
        fenced_notices: &BTreeSet<String>,
    ) -> ClientResult<()> {
        let entries = entries.iter().map(|(partition, entry)| (self.entry_key(partition), Some(entry.encode())));
        self.send(producer, entries.chain(fenced_notices.iter().map(|name| (self.notice_key(name), None))))
    }

    /// Queues the removal of these partitions' entries, and of the notices with these names.
    pub fn remove(
        &self,
        producer: &mut Producer,
        partitions: &[Partition],
        notices: &BTreeSet<String>,
    ) -> ClientResult<()> {
        let entries = partitions.iter().map(|partition| self.entry_key(partition));
        self.send(producer, entries.chain(notices.iter().map(|name| self.notice_key(name))).map(|key| (key, None)))
    }

    fn entry_key(&self, Partition { topic, index }: &Partition) -> String {
        format!("{}/{topic}/{index}", self.output)
    }

    fn notice_key(&self, name: &str) -> String {
        format!("{}/{NOTICE}{name}", self.output)
    }

    fn send(
        &self,
        producer: &mut Producer,
        records: impl Iterator<Item = (String, Option<String>)>,
    ) -> ClientResult<()> {
        let records: Vec<_> = records.collect();
        producer.send(records.iter().map(|(key, value)| {
            let key = Some(key.as_bytes());
            let value = value.as_deref().map(str::as_bytes);
            Ok(ProducerRecord { topic: self.topic(), partition: Some(0), key, value, headers: Vec::new() })
        }))
    }
}

impl<'a> ProgressKey<'a> {
    /// The output that a key belongs to, and what it stands for.
    pub fn parse(key: &'a [u8]) -> Option<(&'a str, Self)> {
        let (output, rest) = std::str::from_utf8(key).ok()?.split_once('/')?;
        let key = match rest.split_once('/') {
            Some((topic, index)) => Self::Entry(Partition::new(topic, index.parse().ok()?)),
            None => Self::Notice(rest.strip_prefix(NOTICE)?),
        };
        Some((output, key))
    }
}
