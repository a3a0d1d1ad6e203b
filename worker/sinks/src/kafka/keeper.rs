//! One writer of a ledger: it takes partitions by the steps at the head of `ledger.rs`, and commits. Every call blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::{Error, Result};
use lockstep_kafka::native::{Code, Failure};
use lockstep_kafka::producer::{Mode, Producer};
use lockstep_protocol::{Entries, Entry, Epoch, Partition};

use super::job::Job;
use super::notice::{Notice, unique_name};
use super::progress::Progress;
use super::tail::{Tail, View};
use super::targets::{Outgoing, Targets};

/// How long one read waits for an open transaction. It is short, since a fence may be what ends that transaction.
const READ_PATIENCE: Duration = Duration::from_millis(250);
/// How long the reads are repeated until one is final, and the pause between two that an open transaction held up.
const FINAL_READ: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(50);
/// How long a notice with a higher epoch keeps this writer off a partition that is not claimed yet.
const COURTESY: Duration = Duration::from_secs(3);
/// Each fence needs a producer for a moment.
const FENCES_AT_ONCE: usize = 4;

pub(super) struct Keeper {
    targets: Arc<Targets>,
    progress: Arc<Progress>,
    tail: Tail,
    /// The end of its transactional id. It lasts as long as the keeper, so that failures leave no ids on the brokers.
    name: String,
    /// It is taken out while it is in use, so a failure leaves none that is in doubt.
    tenure: Option<Tenure>,
    /// The epoch and revision of each entry that it has stored. A new tenure asks for all that still have them, and not
    /// only for those of the batch at hand.
    claims: BTreeMap<Partition, (Epoch, u32)>,
    /// The notices whose ids it has taken since it read them. Its next transaction removes them.
    spent: BTreeSet<String>,
}

/// A producer that has taken its id, and the entries as they stand for as long as nobody fences it.
struct Tenure {
    producer: Producer,
    notices: BTreeSet<String>,
    held: BTreeSet<Partition>,
    entries: Entries,
}

pub(super) type Attempt = std::result::Result<(), Setback>;

/// Why an attempt ended early.
pub(super) enum Setback {
    /// Another writer or a change of leaders may be the cause, so it is worth another attempt at once.
    Passing(Error),
    Final(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

impl Keeper {
    pub fn new(targets: Arc<Targets>, progress: Arc<Progress>) -> Self {
        Self {
            tail: Tail::new(progress.clone()),
            name: unique_name(),
            tenure: None,
            claims: BTreeMap::new(),
            spent: BTreeSet::new(),
            targets,
            progress,
        }
    }

    /// Reads the ledger, and lets go of a tenure that it shows to have ended.
    pub fn view(&mut self, patience: Duration) -> Result<View> {
        let mut view = self.tail.view(&self.targets.connection, patience)?;
        self.tenure.take_if(|tenure| !tenure.stands(&view));
        self.spent.retain(|notice| view.notices.contains_key(notice));
        // An old view must not make this worker's own commits seem undone.
        view.entries.extend(self.tenure.iter().flat_map(|tenure| tenure.entries.clone()));
        Ok(view)
    }

    /// Stores or answers the job's open partitions, except for those that another writer is about to claim.
    pub fn attempt(&mut self, job: &mut Job) -> Attempt {
        let outgoing = self.targets.prepare(job.payload.as_ref())?;
        self.tenure.take_if(|tenure| !tenure.producer.suits(outgoing.max_batch_bytes));
        let mut decided = self.decide(job);
        if decided.len() < job.open.len() {
            self.acquire(job, outgoing.max_batch_bytes)?;
            self.tenure.take_if(|tenure| tenure.held.is_empty());
            decided = self.decide(job);
        }
        self.commit(job, &outgoing, decided).map_err(Setback::Passing)
    }

    pub fn try_rights(&mut self) -> Result<()> {
        self.targets.try_rights(Some(self.progress.topic()))?;
        // Without the topic there is no earlier writer to replace, and the first claim tries the id.
        if self.tenure.is_none() && self.view(READ_PATIENCE)?.exists {
            self.take_id(&self.name, 1)?;
        }
        Ok(())
    }

    fn holds(&self, partition: &Partition) -> bool {
        self.tenure.as_ref().is_some_and(|tenure| tenure.held.contains(partition))
    }

    fn decide(&self, job: &Job) -> Entries {
        let decide = |tenure: &Tenure| job.decide(&tenure.entries, |partition| self.holds(partition));
        self.tenure.as_ref().map(decide).unwrap_or_default()
    }

    /// Takes the job's partitions, and answers those that are refused.
    fn acquire(&mut self, job: &mut Job, max_batch_bytes: usize) -> Attempt {
        // This read only spares an owner the fence of a writer that has no business with its partitions.
        let before = self.view(READ_PATIENCE)?;
        let mut wanted: BTreeMap<_, _> = self.claims.iter().map(|(at, (epoch, _))| (at.clone(), *epoch)).collect();
        wanted.extend(job.open.clone());
        self.narrow(job, &mut wanted, &before);
        if !wanted.keys().any(|partition| job.open.contains_key(partition)) {
            return Ok(());
        }
        let limit = self.progress.ensure(&self.targets, before.exists)?.min(max_batch_bytes);
        let mut tenure = match self.tenure.take() {
            Some(tenure) => tenure,
            None => Tenure::new(self.take_id(&self.name, limit).map_err(Setback::Passing)?),
        };
        tenure.notices.extend(self.post(&wanted, limit).map_err(Setback::Passing)?);
        self.tenure = Some(tenure);
        self.fence_rivals(job, wanted)
    }

    /// Answers what the view refuses, and leaves in `wanted` only what is still to be taken now.
    fn narrow(&self, job: &mut Job, wanted: &mut BTreeMap<Partition, Epoch>, view: &View) {
        job.answer_refused(view, |partition| self.holds(partition));
        let fresh =
            view.notices.values().filter(|(it, seen_at)| it.writer != self.name && seen_at.elapsed() < COURTESY);
        let fresh: Vec<_> = fresh.map(|(notice, _)| notice).collect();
        wanted.retain(|partition, epoch| {
            let is_own = |entry: &Entry| self.claims.get(partition) == Some(&(entry.epoch, entry.revision));
            (job.open.contains_key(partition) || view.entries.get(partition).is_some_and(is_own))
                && !self.holds(partition)
                && !fresh.iter().any(|notice| notice.epoch > *epoch && notice.names(partition))
        });
    }

    /// A new producer, which has fenced every earlier one of this writer.
    fn take_id(&self, writer: &str, max_batch_bytes: usize) -> Result<Producer> {
        let (cluster, id) = (&self.targets.connection.cluster, self.progress.transactional_id(writer));
        let mut producer = Producer::new(cluster, Mode::Transactional(&id), max_batch_bytes)?;
        let failed = |failure| cluster.outage(&format!("take the transactional id {id}"), &failure);
        producer.fence(&self.progress.log).map_err(failed)?;
        Ok(producer)
    }

    /// Posts notices for the partitions, and gives their names.
    fn post(&self, wanted: &BTreeMap<Partition, Epoch>, max_batch_bytes: usize) -> Result<Vec<String>> {
        let cluster = &self.targets.connection.cluster;
        let notices: Vec<_> = Notice::all(&self.name, wanted).into_iter().map(|it| (unique_name(), it)).collect();
        let mut producer = Producer::new(cluster, Mode::Repeating, max_batch_bytes)?;
        (self.progress.post(&mut producer, &notices).and_then(|()| producer.flush()))
            .map_err(|failure| cluster.outage(&format!("write to {}", self.progress.topic()), &failure))?;
        Ok(notices.into_iter().map(|(name, _)| name).collect())
    }

    /// Reads and fences until a read is final for the partitions, which the tenure has posted notices for and then holds.
    fn fence_rivals(&mut self, job: &mut Job, mut wanted: BTreeMap<Partition, Epoch>) -> Attempt {
        let began = Instant::now();
        while began.elapsed() < FINAL_READ {
            let mut view = self.view(READ_PATIENCE)?;
            self.narrow(job, &mut wanted, &view);
            let Some(tenure) = &mut self.tenure else {
                return Err(Setback::Passing(self.unread("another worker keeps writing this output's positions")));
            };
            view.notices.retain(|name, _| !tenure.notices.contains(name) && !self.spent.contains(name));
            let contests = |notice: &Notice| notice.writer != self.name && wanted.keys().any(|it| notice.names(it));
            let rivals = view.notices.values().filter(|(notice, _)| contests(notice));
            let rivals: BTreeSet<_> = rivals.map(|(notice, _)| notice.writer.as_str()).collect();
            let is_final = rivals.is_empty() && (view.settled || wanted.is_empty());
            if is_final {
                tenure.entries.extend(wanted.keys().filter_map(|partition| view.entries.remove_entry(partition)));
                tenure.held.extend(wanted.keys().cloned());
            }
            self.fence(&rivals).map_err(Setback::Passing)?;
            // Its own are those of earlier tenures, which ended when this one took the id.
            let is_spent = |notice: &Notice| notice.writer == self.name || rivals.contains(notice.writer.as_str());
            self.spent.extend(view.notices.iter().filter(|(_, (it, _))| is_spent(it)).map(|(name, _)| name.clone()));
            if is_final {
                return Ok(());
            }
            if rivals.is_empty() {
                std::thread::sleep(PAUSE);
            }
        }
        let cause = "a worker left a transaction open there, which ends when its partition is claimed or it times out";
        Err(self.unread(cause).into())
    }

    fn fence(&self, writers: &BTreeSet<&str>) -> Result<()> {
        let stopped = |cause: &str| Error::Outage(format!("another worker cannot be fenced: {cause}"));
        Vec::from_iter(writers).chunks(FENCES_AT_ONCE).try_for_each(|some| {
            std::thread::scope(|scope| {
                let start = |&&writer| std::thread::Builder::new().spawn_scoped(scope, move || self.take_id(writer, 1));
                let threads: Vec<_> = some.iter().map(start).collect();
                threads.into_iter().try_for_each(|thread| {
                    let thread = thread.map_err(|error| stopped(&format!("no thread can be started: {error}")))?;
                    thread.join().map_err(|_| stopped("a Kafka client stopped unexpectedly"))?.map(drop)
                })
            })
        })
    }

    fn unread(&self, cause: &str) -> Error {
        let action = format!("read the positions in {}", self.progress.topic());
        self.targets.connection.cluster.outage(&action, &Failure::new(Code::OperationTimedOut, cause))
    }

    /// Stores the entries, with the rows and dead letters of their partitions.
    fn commit(&mut self, job: &mut Job, outgoing: &Outgoing, decided: Entries) -> Result<()> {
        let Some(mut tenure) = self.tenure.take_if(|_| !decided.is_empty()) else { return Ok(()) };
        let run = |producer: &mut Producer| {
            producer.begin()?;
            outgoing.send(producer, job.rows(&decided), |partition| decided.contains_key(partition))?;
            // The entries come last, because every other worker's read waits while they are in an open transaction.
            producer.flush()?;
            self.progress.write(producer, &decided, &self.spent)?;
            producer.commit()
        };
        if let Err(failure) = run(&mut tenure.producer) {
            tenure.producer.abandon();
            return Err(self.targets.failed(&failure));
        }
        self.spent.clear();
        let claimed = decided.iter().filter(|(_, entry)| entry.epoch != Epoch::NONE);
        self.claims.extend(claimed.map(|(partition, entry)| (partition.clone(), (entry.epoch, entry.revision))));
        tenure.entries.extend(decided.clone());
        self.tenure = Some(tenure);
        job.stored(decided);
        Ok(())
    }
}

impl Tenure {
    fn new(producer: Producer) -> Self {
        Self { producer, notices: BTreeSet::new(), held: BTreeSet::new(), entries: Entries::new() }
    }

    /// Its notices are gone if it was fenced, and also if the topic was deleted.
    fn stands(&self, view: &View) -> bool {
        let agrees = |(partition, own): (&Partition, &Entry)| match view.entries.get(partition) {
            stored if view.settled => stored == Some(own),
            stored => stored.is_none_or(|stored| stored.epoch <= own.epoch),
        };
        let is_posted = !view.settled || self.notices.iter().all(|name| view.notices.contains_key(name));
        is_posted && self.entries.iter().all(agrees)
    }
}
