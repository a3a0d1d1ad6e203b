//! The writes to a ledger, and the rule by which a ledger stores or refuses each.
//!
//! Why a frozen worker cannot duplicate a row: worker A reads offsets 100 to 199 and freezes. The operator gives the
//! partition to worker B at a higher epoch. B claims it, learns the position 100, and commits the same records. Then A
//! wakes and sends its commit. The ledger refuses it on two counts: the entry no longer has A's epoch, and its position
//! is 200 where A's range starts at 100. The rows are in the same atomic write as the entry, so they are refused too.
//! Had A's commit arrived before B's claim, B would have learnt the position 200. No clock takes part.

use std::collections::BTreeMap;

use crate::invariant::{BrokenInvariant, Invariant, require};
use crate::{
    CandidateMark, CommitMetadata, EndOffset, Entries, Entry, Epoch, OffsetRange, Owner, Partition, Rebuild,
    TopicIdentity,
};

/// How many seek requests an entry remembers, so that going back to an earlier manifest does not repeat its seek.
const REMEMBERED_SEEKS: usize = 8;

/// A conditional write to a ledger.
///
/// In one atomic step, a ledger reads the entries of [`Change::partitions`], calls [`Change::decide`], and stores
/// the answer together with the batch's rows. If there is no answer it stores nothing, rows included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Start(Start),
    Claim(Claim),
    Commit(Commit),
    /// Stores the ends of a commit's ranges before its rows are sent, so that a crash replays exactly those ranges.
    Intend(Commit),
    /// Stores entries wherever their epoch is higher: those of the ledger that the output used under another delivery, or
    /// released ones for a state that is to be removed.
    Adopt(Entries),
    /// Marks entries as [`Entry::migrated`] at this epoch, wherever they still stand exactly as given.
    Release(Epoch, Entries),
}

/// Stores `startingOffsets` as numbers for all of a topic's partitions, unless another worker came first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Start {
    pub source: TopicIdentity,
    pub positions: BTreeMap<Partition, i64>,
}

/// Writes a worker's epoch into each entry that has no higher one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    pub epoch: Epoch,
    pub owner: Owner,
    pub revision: u32,
    pub fingerprint: Option<String>,
    /// For a candidate: the digest of its SQL, and the active revision, whose entries it must leave alone.
    pub candidate: Option<(String, u32)>,
    pub partitions: BTreeMap<Partition, TopicIdentity>,
    pub endings: BTreeMap<Partition, EndOffset>,
    pub seek: Option<Seek>,
    /// Takes the target over from a query with another fingerprint.
    pub rebuild: Option<Box<Rebuild>>,
}

/// Makes a claim also move the position. The request is stored with the new position, so it happens once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seek {
    pub request: String,
    /// The partitions that move. The others only take note of the request.
    pub positions: BTreeMap<Partition, i64>,
}

/// Moves positions. [`Change::decide`] takes all of them or none. A ledger that keeps each partition's rows apart, as
/// Kafka's does, may then ask again for each partition by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub partitions: BTreeMap<Partition, PartitionCommit>,
}

/// One partition's part of a batch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PartitionCommit {
    /// The epoch at which the partition was claimed.
    pub epoch: Epoch,
    /// The revision that claimed it. A candidate shares its epoch with the active revision.
    pub revision: u32,
    pub range: OffsetRange,
    /// How many records the range held.
    pub records: u64,
    /// The offsets of those that were skipped or sent to the dead letters.
    pub bad: Vec<i64>,
    /// The range was gone from the log, and is passed over.
    pub lost: bool,
    /// What a stage of a query with state stores beside its position.
    pub aggregation: Option<CommitMetadata>,
}

impl Change {
    /// The partitions whose entries decide the change, in the order in which to lock them.
    pub fn partitions(&self) -> Vec<Partition> {
        match self {
            Self::Start(start) => start.positions.keys().cloned().collect(),
            Self::Claim(claim) => claim.partitions.keys().cloned().collect(),
            Self::Commit(commit) | Self::Intend(commit) => commit.partitions.keys().cloned().collect(),
            Self::Adopt(entries) | Self::Release(_, entries) => entries.keys().cloned().collect(),
        }
    }

    /// The entries to store, given those that are stored; `None` if the change is refused.
    ///
    /// # Panics
    ///
    /// If its own answer breaks an invariant, which no input can cause. The ledger has then stored nothing.
    pub fn decide(&self, stored: &Entries) -> Option<Entries> {
        let decided = match self {
            Self::Start(start) => start.decide(stored),
            Self::Claim(claim) => claim.decide(stored),
            Self::Commit(commit) => commit.decide(stored, PartitionCommit::entry_after)?,
            Self::Intend(commit) => {
                commit.decide(stored, |part, entry| Entry { intended_until: Some(part.range.until), ..entry })?
            }
            Self::Adopt(entries) => adopt(entries, stored),
            Self::Release(epoch, entries) => release(*epoch, entries, stored),
        };
        if decided.is_empty() {
            return None;
        }
        assert_eq!(self.check_decision(stored, &decided), Ok(()));
        Some(decided)
    }

    /// Checks what [`Change::decide`] is about to store against what is stored, without its reasoning.
    fn check_decision(&self, stored: &Entries, decided: &Entries) -> Result<(), BrokenInvariant> {
        for (partition, after) in decided {
            let Some(before) = stored.get(partition) else { continue };
            require(after.epoch >= before.epoch, Invariant::EpochNeverFalls, partition)?;
            let moves_by_rule = match self {
                Self::Commit(commit) => {
                    let range = OffsetRange { from: before.until, until: after.until };
                    commit
                        .partitions
                        .get(partition)
                        .is_some_and(|part| part.range == range && part.epoch == before.epoch)
                }
                Self::Claim(claim) => after.until == before.until || claim.seek.is_some(),
                Self::Start(_) => false,
                Self::Intend(_) | Self::Release(..) => after.until == before.until,
                Self::Adopt(_) => true,
            };
            require(moves_by_rule, Invariant::PositionMovesByCommitOrSeek, partition)?;
        }
        Ok(())
    }

    /// The part of the change that concerns the chosen partitions, for a ledger that is atomic only within a few.
    /// A [`Start`] must not be split: all of its partitions are stored at once, or a crash would lose some.
    #[must_use]
    pub fn only(&self, chosen: impl Fn(&Partition) -> bool) -> Self {
        let mut part = self.clone();
        match &mut part {
            Self::Start(_) => {}
            Self::Claim(claim) => claim.partitions.retain(|partition, _| chosen(partition)),
            Self::Commit(commit) | Self::Intend(commit) => commit.partitions.retain(|partition, _| chosen(partition)),
            Self::Adopt(entries) | Self::Release(_, entries) => entries.retain(|partition, _| chosen(partition)),
        }
        part
    }
}

impl Start {
    fn decide(&self, stored: &Entries) -> Entries {
        if self.positions.keys().any(|partition| stored.contains_key(partition)) {
            return Entries::new();
        }
        (self.positions.iter())
            .map(|(partition, &position)| (partition.clone(), Entry::unclaimed(position, self.source.clone())))
            .collect()
    }
}

impl Claim {
    /// Whether an entry shows that this claim was stored, and that nobody has claimed since.
    pub fn holds(&self, entry: &Entry) -> bool {
        entry.epoch == self.epoch && entry.revision == self.revision
    }

    /// Unlike a commit, a claim takes the partitions that it can and leaves the others.
    fn decide(&self, stored: &Entries) -> Entries {
        let mut decided = Entries::new();
        for (partition, source) in &self.partitions {
            // A partition with no entry was added after the topic's start was stored, and is read from its beginning.
            let entry = stored.get(partition).cloned().unwrap_or_else(|| Entry::unclaimed(0, source.clone()));
            if self.may_take(&entry) {
                decided.insert(partition.clone(), self.entry_after(partition, source, entry));
            }
        }
        decided
    }

    fn may_take(&self, entry: &Entry) -> bool {
        let fits = match &self.rebuild {
            Some(rebuild) => rebuild.may_replace(entry),
            None => !entry.has_other_fingerprint(self.fingerprint.as_deref()),
        };
        if entry.epoch > self.epoch || entry.migrated || !fits {
            return false;
        }
        match &self.candidate {
            Some((sql, active)) => !entry.is_held_by(&self.owner, *active) && !entry.has_rows_of_other_candidate(sql),
            None => true,
        }
    }

    fn entry_after(&self, partition: &Partition, source: &TopicIdentity, entry: Entry) -> Entry {
        let entry = match &self.seek {
            Some(seek) => seek.entry_after(partition, source, entry),
            None => entry,
        };
        let entry = match &self.rebuild {
            Some(rebuild) => rebuild.mark(entry),
            None => entry,
        };
        let wrote = entry.trial.as_ref().is_some_and(|trial| trial.wrote);
        // The end that was stored first stands for as long as `endingOffsets` is not edited.
        let ending = match (self.endings.get(partition), &entry.ending) {
            (Some(new), Some(stored)) if new.setting == stored.setting => Some(stored.clone()),
            (new, _) => new.cloned(),
        };
        Entry {
            switched_at: if entry.is_held_by(&self.owner, self.revision) { entry.switched_at } else { entry.until },
            epoch: self.epoch,
            owner: self.owner.clone(),
            revision: self.revision,
            fingerprint: self.fingerprint.clone(),
            trial: self.candidate.as_ref().map(|(sql, _)| CandidateMark { sql: sql.clone(), wrote }),
            ending,
            ..entry
        }
    }
}

impl Seek {
    fn entry_after(&self, partition: &Partition, source: &TopicIdentity, mut entry: Entry) -> Entry {
        if entry.seeks.contains(&self.request) {
            return entry;
        }
        // A partition or an output that is newer than the request has not run yet, and starts where it would have.
        if entry.epoch != Epoch::NONE
            && let Some(&position) = self.positions.get(partition)
        {
            if entry.would_count_again(position, source) {
                return entry;
            }
            entry = Entry {
                from: position,
                until: position,
                // A shadow starts no earlier than the origin, so it is not judged on records that were passed over.
                origin: position,
                recent_bad: 0,
                source: source.clone(),
                intended_until: None,
                last_gap: None,
                ..entry
            };
        }
        entry.seeks.drain(..entry.seeks.len().saturating_sub(REMEMBERED_SEEKS - 1));
        entry.seeks.push(self.request.clone());
        entry
    }
}

impl Commit {
    /// Whether a partition's entry is the one that this commit stores.
    pub fn made(&self, partition: &Partition, entry: &Entry) -> bool {
        let Some(part) = self.partitions.get(partition) else { return false };
        let same_stage = part.aggregation.is_none() || part.aggregation == entry.aggregation;
        let range = if part.lost { entry.last_gap } else { Some(entry.range()) };
        range == Some(part.range) && entry.epoch == part.epoch && same_stage
    }

    /// Every partition's next entry, or `None` if any partition's part does not follow its stored entry.
    fn decide(&self, stored: &Entries, entry_after: impl Fn(&PartitionCommit, Entry) -> Entry) -> Option<Entries> {
        let mut decided = Entries::new();
        for (partition, part) in &self.partitions {
            let entry = stored.get(partition)?;
            if !part.follows(entry) {
                return None;
            }
            decided.insert(partition.clone(), entry_after(part, entry.clone()));
        }
        Some(decided)
    }
}

impl PartitionCommit {
    /// The epoch only picks the winner. It is the comparison of offsets that prevents duplicates and gaps.
    fn follows(&self, entry: &Entry) -> bool {
        let holds_claim = entry.epoch == self.epoch && entry.revision == self.revision && !entry.migrated;
        let starts_at_position = entry.until == self.range.from;
        let is_next_commit = self.aggregation.as_ref().is_none_or(|aggregation| aggregation.is_next_after(entry));
        holds_claim && starts_at_position && is_next_commit && entry.results_from().is_none()
    }

    fn entry_after(&self, entry: Entry) -> Entry {
        let OffsetRange { from, until } = self.range;
        let mut recent_bad = shift(entry.recent_bad, until.saturating_sub(from));
        for &offset in &self.bad {
            recent_bad |= shift(1, until.saturating_sub(offset).saturating_sub(1));
        }
        let lost = if self.lost { until.abs_diff(from) } else { 0 };
        Entry {
            from: if self.lost { until } else { from },
            until,
            trial: entry.trial.map(|trial| CandidateMark { wrote: trial.wrote || self.records > 0, ..trial }),
            intended_until: None,
            aggregation: self.aggregation.clone().or(entry.aggregation),
            records: entry.records.saturating_add(self.records),
            bad_records: entry.bad_records.saturating_add(self.bad.len() as u64),
            recent_bad,
            lost_records: entry.lost_records.saturating_add(lost),
            last_gap: if self.lost { Some(self.range) } else { entry.last_gap },
            ..entry
        }
    }
}

fn adopt(entries: &Entries, stored: &Entries) -> Entries {
    let mut decided = Entries::new();
    for (partition, entry) in entries {
        let is_older = |own: &Entry| own.epoch < entry.epoch || (own.migrated && own.epoch == entry.epoch);
        if stored.get(partition).is_none_or(is_older) {
            decided.insert(partition.clone(), entry.clone());
        }
    }
    decided
}

fn release(epoch: Epoch, entries: &Entries, stored: &Entries) -> Entries {
    let mut decided = Entries::new();
    for (partition, entry) in entries {
        if entry.epoch <= epoch && stored.get(partition) == Some(entry) {
            decided.insert(partition.clone(), Entry { epoch, migrated: true, ..entry.clone() });
        }
    }
    decided
}

/// Shifts bits left. A distance that is negative or too far leaves none.
fn shift(bits: u64, by: i64) -> u64 {
    u32::try_from(by).ok().and_then(|by| bits.checked_shl(by)).unwrap_or(0)
}
