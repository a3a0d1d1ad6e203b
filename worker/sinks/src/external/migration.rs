//! Keeps an output's position when its delivery changes, and with it the ledger.
//!
//! A worker does not know which delivery came before its own, so it looks at both ledgers. For each partition, the
//! entry with the higher epoch counts, and at the same epoch the one that is further on. Where that is the other
//! ledger's, a claim takes four steps:
//!
//! 1. Claim the other ledger. That fences the old worker, so its position is final.
//! 2. Copy the entry.
//! 3. Claim the own ledger.
//! 4. Release the other entry. It goes on fencing, but is no position any more: it would fall behind, and hide a gap
//!    if the own ledger were ever cleared or replaced.
//!
//! After a crash at step 1 the other entry is still the newer, and the next claim starts over. After a crash at step 2
//! or 3 the two are alike, since nothing is committed before step 4, and the next claim finishes the work.
//!
//! Two workers with different deliveries may also claim at once, each in its own ledger. So step 3 is followed by a
//! second look at the other ledger, in which at least one of them sees the other: the lower epoch gives way, or is
//! fenced.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch};
use lockstep_connector::{Error, Result};
use lockstep_protocol::{Change, Claim, Commit, Entries, Entry, OffsetRange, Partition, PartitionCommit, Topics};

use super::Writer;

/// A sink, and the ledger that it would have under another delivery.
pub(crate) struct MigratingSink {
    own: Box<dyn Sink>,
    other: Box<dyn Sink>,
    /// The other ledger when it was last read.
    other_entries: Option<Entries>,
    /// The own entries of this worker's last claim as an active worker. A successor has to claim these to take over,
    /// so while they stand the other ledger can be down without harm.
    held: Entries,
}

fn is_newer(entry: &Entry, than: Option<&Entry>) -> bool {
    // The counts tell which is further on. The position does not, since it goes back at a seek or a gap.
    let rank = |entry: &Entry| (entry.epoch, entry.records, entry.lost_records);
    !entry.migrated && than.is_none_or(|than| than.migrated || rank(entry) > rank(than))
}

fn is_taken(claim: &Claim, entry: &Entry) -> bool {
    !entry.migrated && entry.epoch == claim.epoch && entry.is_held_by(&claim.owner, claim.revision)
}

fn has_released(entries: &Entries) -> bool {
    entries.values().any(|entry| entry.migrated)
}

/// Each partition's entry that counts. Where the own is released, it still sets the epoch that a claim needs.
fn newest(mut own: Entries, other: &Entries) -> Entries {
    for (partition, entry) in other {
        let stored = own.get(partition);
        if is_newer(entry, stored) {
            let epoch = stored.map_or(entry.epoch, |stored| stored.epoch.max(entry.epoch));
            own.insert(partition.clone(), Entry { epoch, ..entry.clone() });
        }
    }
    own.retain(|_, entry| !entry.migrated);
    own
}

/// As [`newest`], for whole ledgers. If a topic has moved to the own ledger and is not there, that has been cleared,
/// and the partitions that were never claimed must not make the topic look started.
fn positions(own: Entries, other: &Entries) -> Entries {
    let released = other.iter().filter(|(_, entry)| entry.migrated);
    let mut cleared: BTreeSet<_> = released.map(|(partition, _)| &partition.topic).collect();
    cleared.retain(|&topic| own.keys().all(|partition| partition.topic != *topic));
    let mut entries = newest(own, other);
    entries.retain(|partition, _| !cleared.contains(&partition.topic));
    entries
}

/// Applies a change to some of its partitions, if there are any.
async fn apply_to(sink: &mut dyn Sink, change: &Change, chosen: impl Fn(&Partition) -> bool) -> Result<Entries> {
    let part = change.only(chosen);
    if part.partitions().is_empty() { Ok(Entries::new()) } else { sink.apply(&part, None).await }
}

impl MigratingSink {
    pub(crate) fn new(own: Box<dyn Sink>, other: Box<dyn Sink>) -> Self {
        Self { own, other, other_entries: None, held: Entries::new() }
    }

    /// Reads the other ledger, and returns its entries for a change's partitions, except those that are released.
    async fn read_other(&mut self, change: &Change) -> Result<Entries> {
        let other_entries = self.other_entries.insert(self.other.read_if_allowed().await?);
        let entry = |partition: Partition| other_entries.get(&partition).cloned().map(|entry| (partition, entry));
        Ok(change.partitions().into_iter().filter_map(entry).filter(|(_, entry)| !entry.migrated).collect())
    }

    async fn start(&mut self, change: &Change) -> Result<Entries> {
        if !self.read_other(change).await?.is_empty() {
            let own = self.own.read().await?;
            let partitions = change.partitions();
            let mut entries = positions(own, self.other_entries.get_or_insert_default());
            entries.retain(|partition, _| partitions.binary_search(partition).is_ok());
            if !entries.is_empty() {
                return Ok(entries);
            }
        }
        let entries = self.own.apply(change, None).await?;
        let Some((partition, _)) = entries.iter().find(|(_, entry)| entry.migrated) else { return Ok(entries) };
        // It may have been released since the first look.
        let other = self.read_other(change).await?;
        if other.contains_key(partition) { Ok(newest(entries, &other)) } else { Err(self.position_lost(partition)) }
    }

    async fn claim(&mut self, change: &Change, claim: &Claim) -> Result<Entries> {
        let is_held = |partition| self.held.get(partition).is_some_and(|entry| is_taken(claim, entry));
        if claim.partitions.keys().all(is_held) {
            let entries = self.own.apply(change, None).await?;
            if !has_released(&entries) {
                return Ok(entries);
            }
            self.held.retain(|partition, _| !claim.partitions.contains_key(partition));
        }
        let mut other = self.read_other(change).await?;
        let fenced = self.take_over(change, claim, &other).await?;
        other.extend(fenced.clone());
        let refused = |partition: &Partition| fenced.get(partition).is_some_and(|entry| !is_taken(claim, entry));
        let mut entries = apply_to(self.own.as_mut(), change, |partition| !refused(partition)).await?;

        let mut now = self.read_other(change).await?;
        let raced = |partition: &Partition| {
            entries.get(partition).is_some_and(|entry| is_taken(claim, entry))
                && now.get(partition).is_some_and(|entry| other.get(partition) != Some(entry))
        };
        let fenced_late = apply_to(self.other.as_mut(), change, raced).await?;
        now.extend(fenced_late);
        now.retain(|_, entry| !entry.migrated);
        self.catch_up(claim, &mut entries, &now).await?;
        self.release(claim, &entries, &now).await?;

        let is_lost = |partition: &Partition| !other.contains_key(partition) && !now.contains_key(partition);
        if let Some((partition, _)) = entries.iter().find(|(partition, entry)| entry.migrated && is_lost(partition)) {
            return Err(self.position_lost(partition));
        }
        // An entry at this claim's epoch that is merely further on belongs to a worker that has been fenced.
        now.retain(|partition, entry| entries.get(partition).is_none_or(|own| own.migrated || entry.epoch > own.epoch));
        let entries = newest(entries, &now);
        if claim.candidate.is_none() {
            let taken = entries.iter().filter(|(_, entry)| is_taken(claim, entry));
            self.held.extend(taken.map(|(partition, entry)| (partition.clone(), entry.clone())));
        }
        Ok(entries)
    }

    /// Claims the other ledger where it is the newer, and copies what it got. It returns those entries as they stand.
    async fn take_over(&mut self, change: &Change, claim: &Claim, other: &Entries) -> Result<Entries> {
        if other.is_empty() {
            return Ok(Entries::new());
        }
        let own = self.own.read().await?;
        let newer = |partition: &Partition| {
            let own = own.get(partition);
            // A claim that could not replace a released entry must not stop the other ledger's worker.
            let is_barred = own.is_some_and(|own| own.migrated && own.epoch > claim.epoch);
            !is_barred && other.get(partition).is_some_and(|entry| is_newer(entry, own))
        };
        let fenced = apply_to(self.other.as_mut(), change, newer).await?;
        let taken = |partition: &Partition| fenced.get(partition).is_some_and(|entry| is_taken(claim, entry));
        apply_to(self.own.as_mut(), &Change::Adopt(fenced.clone()), taken).await?;
        Ok(fenced)
    }

    /// Passes over what a worker committed to the other ledger before it lost a race, since a copy cannot replace an
    /// entry that has the same epoch.
    async fn catch_up(&mut self, claim: &Claim, own: &mut Entries, other: &Entries) -> Result<()> {
        let advance = |(partition, entry): (&Partition, &Entry)| {
            let ahead = other.get(partition).filter(|ahead| is_taken(claim, ahead) && is_taken(claim, entry))?;
            let range = OffsetRange { from: entry.until, until: ahead.until };
            let records = ahead.records.saturating_sub(entry.records);
            let advance = PartitionCommit {
                epoch: claim.epoch,
                revision: claim.revision,
                range,
                records,
                ..PartitionCommit::default()
            };
            (range.from < range.until && records > 0).then(|| (partition.clone(), advance))
        };
        let partitions: BTreeMap<_, _> = own.iter().filter_map(advance).collect();
        own.extend(apply_to(self.own.as_mut(), &Change::Commit(Commit { partitions }), |_| true).await?);
        Ok(())
    }

    /// Releases the other ledger's entries of the partitions that the claim now holds in the own.
    async fn release(&mut self, claim: &Claim, own: &Entries, other: &Entries) -> Result<()> {
        let is_replaced = |partition: &Partition| {
            own.get(partition).is_some_and(|entry| is_taken(claim, entry))
                && other.get(partition).is_some_and(|entry| entry.epoch < claim.epoch || is_taken(claim, entry))
        };
        let released = apply_to(self.other.as_mut(), &Change::Release(claim.epoch, other.clone()), is_replaced).await?;
        self.other_entries.get_or_insert_default().extend(released);
        Ok(())
    }

    fn position_lost(&self, partition: &Partition) -> Error {
        Error::Invalid(format!(
            "the position of {partition} moved to another ledger when the delivery was changed, and that ledger is now \
             empty or may not be read; restore it, or the rights to it. To start afresh, {}",
            self.own.how_to_clear()
        ))
    }
}

#[async_trait]
impl Sink for MigratingSink {
    fn expect_topics(&mut self, topics: &Topics) {
        self.own.expect_topics(topics);
        self.other.expect_topics(topics);
    }

    async fn read(&mut self) -> Result<Entries> {
        let own = self.own.read().await?;
        // A start and a claim look for themselves, so an active worker loses nothing by an old view.
        if self.held.is_empty() || has_released(&own) {
            match self.other.read_if_allowed().await {
                Ok(other) => self.other_entries = Some(other),
                Err(error) if self.other_entries.is_none() => return Err(error),
                Err(error) => tracing::debug!(%error, "the ledger of the other deliveries cannot be read"),
            }
        }
        Ok(positions(own, self.other_entries.get_or_insert_default()))
    }

    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries> {
        match change {
            Change::Start(_) => self.start(change).await,
            Change::Claim(claim) => self.claim(change, claim).await,
            _ => self.own.apply(change, batch).await,
        }
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.own.rehearse(batch).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        self.own.try_rights().await
    }

    fn warnings(&self) -> Vec<String> {
        self.own.warnings()
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        let mut outputs = self.own.other_outputs().await?;
        // The login may have no right to the other ledger.
        outputs.extend(self.other.other_outputs().await.unwrap_or_default());
        Ok(outputs)
    }

    fn how_to_clear(&self) -> String {
        match &self.other_entries {
            Some(other) if !other.is_empty() => {
                format!("{}; and {}", self.own.how_to_clear(), self.other.how_to_clear())
            }
            _ => self.own.how_to_clear(),
        }
    }
}

/// Names the target for the external ledger of an `ExactlyOnce` output, which never writes through it. The real writer
/// is dropped once it has given the name, so that it holds no connection.
pub(crate) enum TargetNameOnly {
    Unknown(Box<dyn Writer>),
    Known(String),
}

#[async_trait]
impl Writer for TargetNameOnly {
    async fn target(&mut self) -> Result<String> {
        let target = match self {
            Self::Unknown(writer) => writer.target().await?,
            Self::Known(target) => return Ok(target.clone()),
        };
        *self = Self::Known(target.clone());
        Ok(target)
    }

    async fn write(&mut self, _: &SinkBatch) -> Result<()> {
        Ok(())
    }

    async fn rehearse(&mut self, _: &SinkBatch) -> Result<Vec<Rejection>> {
        Ok(Vec::new())
    }
}
