//! One writer of a ledger: it takes partitions by the steps at the head of `ledger.rs`, and commits. Every call blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::{Error, Result};
use lockstep_kafka::native::{ClientError, ErrorCode};
use lockstep_kafka::producer::{Producer, ProducerMode};
use lockstep_kafka::topics::DEFAULT_MAX_BYTES;
use lockstep_protocol::{Entries, Entry, Epoch, Partition};

use super::notice::{Notice, unique_name};
use super::pending::PendingCommit;
use super::progress::ProgressTopic;
use super::progress_reader::{LedgerSnapshot, ProgressReader};
use super::targets::{PreparedBatch, TargetTopics};

/// How long one read waits for an open transaction. It is short, since a fence may be what ends that transaction.
const SNAPSHOT_WAIT: Duration = Duration::from_millis(250);
/// How long the reads are repeated until one is final, and the pause between two that an open transaction held up.
const FINAL_READ_TIMEOUT: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(50);
/// How long a notice with a higher epoch keeps this writer off a partition that is not claimed yet.
const YIELD_PERIOD: Duration = Duration::from_secs(3);
/// Each fence needs a producer for a moment.
const FENCES_AT_ONCE: usize = 4;

pub(super) struct LedgerWriter {
    targets: Arc<TargetTopics>,
    progress: Arc<ProgressTopic>,
    reader: ProgressReader,
    /// The end of its transactional id. It lasts as long as the writer, so that failures leave no ids on the brokers.
    name: String,
    /// The session is taken out while it is in use, so a failure never leaves a producer whose transaction is in doubt.
    session: Option<ProducerSession>,
    /// The epoch and revision of each entry that it has stored. A new session asks for all that still have them, and
    /// not only for those of the batch at hand.
    claims: BTreeMap<Partition, (Epoch, u32)>,
    /// The notices whose transactional ids this writer has fenced since it read them. Its next transaction removes
    /// them.
    fenced_notices: BTreeSet<String>,
}

/// A producer that has taken its id, and the entries as they stand for as long as nobody fences it.
struct ProducerSession {
    producer: Producer,
    notices: BTreeSet<String>,
    held: BTreeSet<Partition>,
    entries: Entries,
}

pub(super) type AttemptResult = std::result::Result<(), AttemptError>;

/// Why an attempt ended early.
pub(super) enum AttemptError {
    /// Another writer or a change of leaders may be the cause, so it is worth another attempt at once.
    Retriable(Error),
    Fatal(Error),
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl LedgerWriter {
    pub fn new(targets: Arc<TargetTopics>, progress: Arc<ProgressTopic>) -> Self {
        Self {
            reader: ProgressReader::new(progress.clone()),
            name: unique_name(),
            session: None,
            claims: BTreeMap::new(),
            fenced_notices: BTreeSet::new(),
            targets,
            progress,
        }
    }

    /// Reads the ledger, and lets go of a session that it shows to have ended.
    pub fn snapshot(&mut self, max_wait: Duration) -> Result<LedgerSnapshot> {
        let mut snapshot = self.reader.snapshot(&self.targets.admin, max_wait)?;
        if self.session.as_ref().is_some_and(|session| !session.is_valid(&snapshot)) {
            self.session = None;
        }
        self.fenced_notices.retain(|notice| snapshot.notices.contains_key(notice));
        // An old snapshot must not make this worker's own commits seem undone.
        if let Some(session) = &self.session {
            snapshot.entries.extend(session.entries.clone());
        }
        Ok(snapshot)
    }

    /// Stores or answers the change's open partitions, except for those that another writer is about to claim.
    pub fn attempt(&mut self, pending: &mut PendingCommit) -> AttemptResult {
        let prepared = self.targets.prepare(pending.batch.as_ref())?;
        if self.session.as_ref().is_some_and(|session| !session.producer.is_reusable(prepared.max_batch_bytes)) {
            self.session = None;
        }
        let mut decided = self.decide(pending);
        if decided.len() < pending.open.len() {
            self.acquire(pending, prepared.max_batch_bytes)?;
            if self.session.as_ref().is_some_and(|session| session.held.is_empty()) {
                self.session = None;
            }
            decided = self.decide(pending);
        }
        self.commit(pending, &prepared, decided).map_err(AttemptError::Retriable)
    }

    pub fn try_rights(&mut self) -> Result<()> {
        self.targets.try_rights(Some(self.progress.topic()))?;
        // Without the topic there is no earlier writer to replace, and the first claim tries the id.
        if self.session.is_none() && self.snapshot(SNAPSHOT_WAIT)?.exists {
            self.init_producer(&self.name, 1)?;
        }
        Ok(())
    }

    /// Removes the released entries of partitions that it holds, and every notice. Like any commit, that fails if another
    /// writer has taken one of the partitions since.
    pub fn remove_released(&mut self, partitions: &[Partition]) -> Result<()> {
        let snapshot = self.snapshot(SNAPSHOT_WAIT)?;
        let session = self.session.take().filter(|session| session.producer.is_reusable(usize::MAX));
        let is_released = |at: &Partition| session.as_ref()?.entries.get(at).map(|entry| entry.migrated);
        if !partitions.iter().all(|partition| is_released(partition) == Some(true)) {
            let ledger = &self.progress.output;
            return Err(Error::Outage(format!("the ledger {ledger} was written while it was being removed")));
        }
        let writers = snapshot.notices.values().map(|(notice, _)| notice.writer.as_str());
        self.fence(&writers.filter(|writer| *writer != self.name).collect())?;
        let (mut producer, mut notices) = match session {
            Some(session) => (session.producer, session.notices),
            None => (self.init_producer(&self.name, DEFAULT_MAX_BYTES)?, BTreeSet::new()),
        };
        notices.extend(snapshot.notices.into_keys());
        let run = |producer: &mut Producer| {
            producer.begin()?;
            self.progress.remove(producer, partitions, &notices)?;
            producer.commit()
        };
        if let Err(failure) = run(&mut producer) {
            producer.try_abort();
            return Err(self.targets.admin.cluster.outage(&format!("write to {}", self.progress.topic()), &failure));
        }
        Ok(())
    }

    fn holds(&self, partition: &Partition) -> bool {
        self.session.as_ref().is_some_and(|session| session.held.contains(partition))
    }

    fn decide(&self, pending: &PendingCommit) -> Entries {
        match &self.session {
            Some(session) => pending.decide(&session.entries, |partition| self.holds(partition)),
            None => Entries::new(),
        }
    }

    /// Takes the change's partitions, and answers those that are refused.
    fn acquire(&mut self, pending: &mut PendingCommit, max_batch_bytes: usize) -> AttemptResult {
        // No guarantee rests on this read. It keeps a change that would be refused from fencing anybody.
        let before = self.snapshot(SNAPSHOT_WAIT)?;
        let mut wanted: BTreeMap<_, _> = self.claims.iter().map(|(at, (epoch, _))| (at.clone(), *epoch)).collect();
        wanted.extend(pending.open.clone());
        self.drop_unneeded(pending, &mut wanted, &before);
        if !wanted.keys().any(|partition| pending.open.contains_key(partition)) {
            return Ok(());
        }
        let limit = self.progress.ensure(&self.targets, before.exists)?.min(max_batch_bytes);
        let mut session = match self.session.take() {
            Some(session) => session,
            None => ProducerSession::new(self.init_producer(&self.name, limit).map_err(AttemptError::Retriable)?),
        };
        session.notices.extend(self.post(&wanted, limit).map_err(AttemptError::Retriable)?);
        self.session = Some(session);
        self.fence_competitors(pending, wanted)
    }

    /// Closes the partitions for which the snapshot refuses the change, and leaves in `wanted` only those to take now.
    fn drop_unneeded(
        &self,
        pending: &mut PendingCommit,
        wanted: &mut BTreeMap<Partition, Epoch>,
        snapshot: &LedgerSnapshot,
    ) {
        pending.close_refused(snapshot, |partition| self.holds(partition));
        let fresh = snapshot
            .notices
            .values()
            .filter(|(it, seen_at)| it.writer != self.name && seen_at.elapsed() < YIELD_PERIOD);
        let fresh: Vec<_> = fresh.map(|(notice, _)| notice).collect();
        wanted.retain(|partition, epoch| {
            let is_own = |entry: &Entry| self.claims.get(partition) == Some(&(entry.epoch, entry.revision));
            (pending.open.contains_key(partition) || snapshot.entries.get(partition).is_some_and(is_own))
                && !self.holds(partition)
                && !fresh.iter().any(|notice| notice.epoch > *epoch && notice.names(partition))
        });
    }

    /// A new producer, which has fenced every earlier one of this writer.
    fn init_producer(&self, writer: &str, max_batch_bytes: usize) -> Result<Producer> {
        let cluster = &self.targets.admin.cluster;
        let id = self.progress.transactional_id(writer);
        let mut producer = Producer::new(cluster, ProducerMode::Transactional(&id), max_batch_bytes)?;
        let failed = |failure| cluster.outage(&format!("take the transactional id {id}"), &failure);
        producer.fence(&self.progress.log).map_err(failed)?;
        Ok(producer)
    }

    /// Posts notices for the partitions, and gives their names.
    fn post(&self, wanted: &BTreeMap<Partition, Epoch>, max_batch_bytes: usize) -> Result<Vec<String>> {
        let cluster = &self.targets.admin.cluster;
        let notices: Vec<_> = Notice::all(&self.name, wanted).into_iter().map(|it| (unique_name(), it)).collect();
        let mut producer = Producer::new(cluster, ProducerMode::NonIdempotent, max_batch_bytes)?;
        (self.progress.post(&mut producer, &notices).and_then(|()| producer.flush()))
            .map_err(|failure| cluster.outage(&format!("write to {}", self.progress.topic()), &failure))?;
        Ok(notices.into_iter().map(|(name, _)| name).collect())
    }

    /// Steps 3 and 4 of [the ledger's protocol](super::ledger): reads the topic and fences the writers that have notices
    /// for the partitions, until a read shows none. That read is final, and the session then holds the partitions.
    fn fence_competitors(
        &mut self,
        pending: &mut PendingCommit,
        mut wanted: BTreeMap<Partition, Epoch>,
    ) -> AttemptResult {
        let began = Instant::now();
        while began.elapsed() < FINAL_READ_TIMEOUT {
            let mut snapshot = self.snapshot(SNAPSHOT_WAIT)?;
            self.drop_unneeded(pending, &mut wanted, &snapshot);
            let Some(session) = &mut self.session else {
                return Err(AttemptError::Retriable(
                    self.read_timeout("another worker keeps writing this output's positions"),
                ));
            };
            // The competitors are the other writers whose notices name a partition, and have not been fenced since.
            snapshot.notices.retain(|name, _| !session.notices.contains(name) && !self.fenced_notices.contains(name));
            let contests = |notice: &Notice| notice.writer != self.name && wanted.keys().any(|it| notice.names(it));
            let competitors = snapshot.notices.values().filter(|(notice, _)| contests(notice));
            let competitors: BTreeSet<_> = competitors.map(|(notice, _)| notice.writer.as_str()).collect();
            let is_final = competitors.is_empty() && (snapshot.is_current || wanted.is_empty());
            if is_final {
                session.entries.extend(wanted.keys().filter_map(|partition| snapshot.entries.remove_entry(partition)));
                session.held.extend(wanted.keys().cloned());
            }
            self.fence(&competitors).map_err(AttemptError::Retriable)?;
            // This writer's own notices here are those of its earlier sessions, which taking the id has fenced.
            let is_fenced =
                |notice: &Notice| notice.writer == self.name || competitors.contains(notice.writer.as_str());
            self.fenced_notices
                .extend(snapshot.notices.iter().filter(|(_, (it, _))| is_fenced(it)).map(|(name, _)| name.clone()));
            if is_final {
                return Ok(());
            }
            if competitors.is_empty() {
                std::thread::sleep(PAUSE);
            }
        }
        let cause = "a worker left a transaction open there, which ends when its partition is claimed or it times out";
        Err(self.read_timeout(cause).into())
    }

    fn fence(&self, writers: &BTreeSet<&str>) -> Result<()> {
        let stopped = |cause: &str| Error::Outage(format!("another worker cannot be fenced: {cause}"));
        for chunk in Vec::from_iter(writers).chunks(FENCES_AT_ONCE) {
            std::thread::scope(|scope| -> Result<()> {
                let start =
                    |&&writer| std::thread::Builder::new().spawn_scoped(scope, move || self.init_producer(writer, 1));
                let threads: Vec<_> = chunk.iter().map(start).collect();
                for thread in threads {
                    let thread = thread.map_err(|error| stopped(&format!("no thread can be started: {error}")))?;
                    thread.join().map_err(|_| stopped("a Kafka client stopped unexpectedly"))??;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    fn read_timeout(&self, cause: &str) -> Error {
        let action = format!("read the positions in {}", self.progress.topic());
        self.targets.admin.cluster.outage(&action, &ClientError::new(ErrorCode::OperationTimedOut, cause))
    }

    /// Stores the entries, with the rows and dead letters of their partitions.
    fn commit(&mut self, pending: &mut PendingCommit, prepared: &PreparedBatch, decided: Entries) -> Result<()> {
        if decided.is_empty() {
            return Ok(());
        }
        let Some(mut session) = self.session.take() else { return Ok(()) };
        let run = |producer: &mut Producer| {
            producer.begin()?;
            prepared.send(producer, pending.rows(&decided), |partition| pending.has_letters_of(partition, &decided))?;
            // The entries come last, because every other worker's read waits while they are in an open transaction.
            producer.flush()?;
            self.progress.write(producer, &decided, &self.fenced_notices)?;
            producer.commit()
        };
        if let Err(failure) = run(&mut session.producer) {
            session.producer.try_abort();
            return Err(self.targets.failed(&failure));
        }
        self.fenced_notices.clear();
        let claimed = decided.iter().filter(|(_, entry)| entry.epoch != Epoch::NONE);
        self.claims.extend(claimed.map(|(partition, entry)| (partition.clone(), (entry.epoch, entry.revision))));
        session.entries.extend(decided.clone());
        self.session = Some(session);
        pending.stored(decided);
        Ok(())
    }
}

impl ProducerSession {
    fn new(producer: Producer) -> Self {
        Self { producer, notices: BTreeSet::new(), held: BTreeSet::new(), entries: Entries::new() }
    }

    /// Whether the ledger still agrees with this session. Its notices are gone if it was fenced, and also if the topic
    /// was deleted.
    fn is_valid(&self, snapshot: &LedgerSnapshot) -> bool {
        let agrees = |(partition, own): (&Partition, &Entry)| match snapshot.entries.get(partition) {
            stored if snapshot.is_current => stored == Some(own),
            stored => stored.is_none_or(|stored| stored.epoch <= own.epoch),
        };
        let is_posted = !snapshot.is_current || self.notices.iter().all(|name| snapshot.notices.contains_key(name));
        is_posted && self.entries.iter().all(agrees)
    }
}
