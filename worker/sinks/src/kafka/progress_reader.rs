//! A reader that follows the progress topic.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::{Error, Result};
use lockstep_kafka::cluster::AdminClient;
use lockstep_kafka::native::{
    Client, ClientError, ClientResult, ConsumerRecord, ErrorCode, IsolationLevel, OffsetSpec, PartitionQueue,
    QueueHead, Wakeup,
};
use lockstep_protocol::{Entries, Entry};

use super::notice::Notice;
use super::progress::{ProgressKey, ProgressTopic};

/// How long the reader may go without a record while there are some to read.
const READ_TIMEOUT: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// One output's part of the topic at one moment.
#[derive(Default)]
pub(super) struct LedgerSnapshot {
    pub exists: bool,
    /// Whether it exists and has never held a record, or has lost them all.
    pub is_empty: bool,
    pub entries: Entries,
    /// By name, each with the time at which this reader first saw it.
    pub notices: BTreeMap<String, (Notice, Instant)>,
    pub other_outputs: BTreeSet<String>,
    /// False if an open transaction hid the end of the topic, so that the snapshot may be old.
    pub is_current: bool,
}

pub(super) struct ProgressReader {
    progress: Arc<ProgressTopic>,
    topic_id: String,
    position: i64,
    /// Each key's last value, and when the key was first seen. Most values are replaced before anything decodes them.
    stored: HashMap<Vec<u8>, (Vec<u8>, Instant)>,
    /// The position at which an open transaction last held the reader up, and since when.
    stalled: Option<(i64, Instant)>,
    /// Where the topic ended when it was found to have lost records that this reader had seen.
    shrunk_to: Option<i64>,
}

impl ProgressReader {
    pub fn new(progress: Arc<ProgressTopic>) -> Self {
        Self { progress, topic_id: String::new(), position: 0, stored: HashMap::new(), stalled: None, shrunk_to: None }
    }

    /// Reads what has been committed since the last call. An open transaction is waited for as long as `max_wait`.
    pub fn snapshot(&mut self, admin: &AdminClient, max_wait: Duration) -> Result<LedgerSnapshot> {
        let progress = self.progress.clone();
        let topic = progress.topic();
        let Some(description) = admin.describe(&[topic])?.remove(topic) else {
            *self = Self::new(progress.clone());
            return Ok(LedgerSnapshot { is_current: true, ..LedgerSnapshot::default() });
        };
        let is_current = admin.call(&format!("read the positions in {topic}"), |client| {
            // The last stable offset would not do: a transaction that is open before our last commit would hide it.
            let end = self.offset(client, OffsetSpec::End, IsolationLevel::Uncommitted)?;
            // Without ids, a topic that has shrunk cannot be told from one that was deleted and created again.
            if self.topic_id != description.id || self.position > end && description.id.is_empty() {
                *self = Self { topic_id: description.id, ..Self::new(progress.clone()) };
            }
            if self.position > end {
                self.shrunk_to.get_or_insert(end);
            }
            if self.shrunk_to.is_some() { Ok(false) } else { self.catch_up(client, end, max_wait) }
        })?;
        if let Some(end) = self.shrunk_to {
            return Err(Error::Invalid(format!(
                "the ledger in the topic {topic} has shrunk from offset {} to {end}, as after the loss of a disk or an \
                 unclean election, so records that the target has would be written again. To accept that, restart \
                 the workers; to avoid it, restart them with both startingOffsets and spec.seek set to the offsets \
                 last shown",
                self.position
            )));
        }
        let mut snapshot = LedgerSnapshot {
            exists: true,
            is_empty: self.position == 0 && is_current,
            is_current,
            ..LedgerSnapshot::default()
        };
        for (key, (value, seen_at)) in &self.stored {
            match ProgressKey::parse(key) {
                Some((output, ProgressKey::Entry(partition))) if output == progress.output => {
                    snapshot.entries.insert(partition, Entry::decode(&String::from_utf8_lossy(value))?);
                }
                Some((output, ProgressKey::Notice(name))) if output == progress.output => {
                    let key = String::from_utf8_lossy(key);
                    let invalid = |cause| Error::Invalid(format!("the record {key} in the topic {topic} {cause}"));
                    snapshot.notices.insert(name.to_owned(), (Notice::decode(value).map_err(invalid)?, *seen_at));
                }
                Some((output, ProgressKey::Entry(_))) => _ = snapshot.other_outputs.insert(output.to_owned()),
                _ => {}
            }
        }
        Ok(snapshot)
    }

    /// The entries of every output that has any key in the topic, as of the last snapshot.
    pub fn all_ledgers(&self) -> Result<BTreeMap<String, Entries>> {
        let mut ledgers = BTreeMap::<_, Entries>::new();
        for (key, (value, _)) in &self.stored {
            let Some((output, key)) = ProgressKey::parse(key) else { continue };
            let entries = ledgers.entry(output.to_owned()).or_default();
            if let ProgressKey::Entry(partition) = key {
                entries.insert(partition, Entry::decode(&String::from_utf8_lossy(value))?);
            }
        }
        Ok(ledgers)
    }

    /// Returns whether it reached `end`. The queue lives only as long as the call, so an idle ledger fetches nothing.
    fn catch_up(&mut self, client: &Arc<Client>, end: i64, max_wait: Duration) -> ClientResult<bool> {
        if self.position >= end {
            return Ok(true);
        }
        let wakeup = Arc::<Wakeup>::default();
        let mut queue = PartitionQueue::start(client, &self.progress.log, self.position, &wakeup)?;
        let mut moved_at = Instant::now();
        loop {
            let before = self.position;
            match queue.peek()? {
                QueueHead::Record(record) => {
                    self.take(&record);
                    queue.pop();
                }
                QueueHead::Drained(offset) if offset.max(before) >= end => {
                    self.position = offset.max(before);
                    return Ok(true);
                }
                QueueHead::Drained(offset) if offset > before => self.position = offset,
                QueueHead::Drained(_) => {
                    let since = self.stalled.filter(|(at, _)| *at == before).map_or(moved_at, |(_, since)| since);
                    if since.elapsed() >= max_wait
                        && self.offset(client, OffsetSpec::End, IsolationLevel::Committed)? <= before
                    {
                        self.stalled = Some((before, since));
                        return Ok(false);
                    }
                    if moved_at.elapsed() > READ_TIMEOUT + max_wait {
                        return Err(client
                            .explain(ClientError::new(ErrorCode::OperationTimedOut, "the brokers sent no records")));
                    }
                    client.check()?;
                    wakeup.wait(POLL_INTERVAL);
                }
                // Some brokers move the start of a log past what compaction has removed.
                QueueHead::OutOfRange => {
                    let start = self.offset(client, OffsetSpec::Start, IsolationLevel::Uncommitted)?;
                    if start <= before {
                        return Err(ClientError::new(
                            ErrorCode::OffsetOutOfRange,
                            "its log was cut short during the read",
                        ));
                    }
                    drop(queue);
                    queue = PartitionQueue::start(client, &self.progress.log, start, &wakeup)?;
                    self.position = start;
                }
            }
            if self.position > before {
                moved_at = Instant::now();
            }
        }
    }

    fn offset(&self, client: &Client, lookup: OffsetSpec, isolation: IsolationLevel) -> ClientResult<i64> {
        let found =
            client.offsets([(&self.progress.log, lookup)], isolation)?.remove(&self.progress.log).transpose()?;
        found
            .filter(|offset| *offset >= 0)
            .ok_or_else(|| ClientError::new(ErrorCode::LeaderNotAvailable, "it has no leader"))
    }

    fn take(&mut self, record: &ConsumerRecord) {
        self.position = record.offset().saturating_add(1);
        let Some(key) = record.key() else { return };
        match (record.value(), self.stored.get_mut(key)) {
            (Some(value), Some((stored, _))) => value.clone_into(stored),
            (Some(value), None) => _ = self.stored.insert(key.to_vec(), (value.to_vec(), Instant::now())),
            (None, _) => _ = self.stored.remove(key),
        }
    }
}
