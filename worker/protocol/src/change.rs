use std::collections::BTreeMap;

use crate::{
    CandidateMark, CommitMetadata, EndOffset, Entries, Entry, Epoch, OffsetRange, Owner, Partition, TopicIdentity,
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
    /// Copies entries from the ledger that the output used under another delivery, wherever their epoch is higher.
    Adopt(Entries),
    /// Marks entries as [`Entry::released`] at this epoch, wherever they still stand exactly as given.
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
}

/// Makes a claim also move the position. The request is stored with the new position, so it happens once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seek {
    pub request: String,
    /// The partitions that move. The others only take note of the request.
    pub positions: BTreeMap<Partition, i64>,
}

/// Moves positions, all or none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub advances: BTreeMap<Partition, PartitionCommit>,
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
    /// For a stage of an aggregation, its mark after the commit.
    pub stage: Option<CommitMetadata>,
}

impl Change {
    /// The partitions whose entries decide the change, in the order in which to lock them.
    pub fn partitions(&self) -> Vec<Partition> {
        match self {
            Self::Start(start) => start.positions.keys().cloned().collect(),
            Self::Claim(claim) => claim.partitions.keys().cloned().collect(),
            Self::Commit(commit) | Self::Intend(commit) => commit.advances.keys().cloned().collect(),
            Self::Adopt(entries) | Self::Release(_, entries) => entries.keys().cloned().collect(),
        }
    }

    /// The entries to store, given those that are stored; `None` if the change is refused.
    pub fn decide(&self, stored: &Entries) -> Option<Entries> {
        let entries: Entries = match self {
            Self::Start(start) if start.positions.keys().any(|partition| stored.contains_key(partition)) => {
                return None;
            }
            Self::Start(start) => (start.positions.iter())
                .map(|(partition, &position)| (partition.clone(), Entry::unclaimed(position, start.source.clone())))
                .collect(),
            Self::Claim(claim) => (claim.partitions.iter())
                .filter_map(|(partition, source)| {
                    // The topic was started without this partition, so it is new, and is read from its beginning.
                    let entry = stored.get(partition).cloned().unwrap_or_else(|| Entry::unclaimed(0, source.clone()));
                    Some((partition.clone(), claim.take(partition, entry)?))
                })
                .collect(),
            Self::Commit(commit) => commit.each(stored, PartitionCommit::commit)?,
            Self::Intend(commit) => {
                commit.each(stored, |part, entry| Entry { pending: Some(part.range.until), ..entry })?
            }
            Self::Adopt(entries) => (entries.iter())
                .filter(|(partition, entry)| {
                    let gives_way = |own: &Entry| own.epoch < entry.epoch || (own.released && own.epoch == entry.epoch);
                    stored.get(partition).is_none_or(gives_way)
                })
                .map(|(partition, entry)| (partition.clone(), entry.clone()))
                .collect(),
            Self::Release(epoch, entries) => (entries.iter())
                .filter(|(partition, entry)| entry.epoch <= *epoch && stored.get(partition) == Some(entry))
                .map(|(partition, entry)| (partition.clone(), Entry { epoch: *epoch, released: true, ..entry.clone() }))
                .collect(),
        };
        (!entries.is_empty()).then_some(entries)
    }

    /// The part of the change that concerns the chosen partitions, for a ledger that is atomic only within a few.
    /// A [`Start`] must not be split: all of its partitions are stored at once, or a crash would lose some.
    #[must_use]
    pub fn only(&self, chosen: impl Fn(&Partition) -> bool) -> Self {
        let mut part = self.clone();
        match &mut part {
            Self::Start(_) => {}
            Self::Claim(claim) => claim.partitions.retain(|partition, _| chosen(partition)),
            Self::Commit(commit) | Self::Intend(commit) => commit.advances.retain(|partition, _| chosen(partition)),
            Self::Adopt(entries) | Self::Release(_, entries) => entries.retain(|partition, _| chosen(partition)),
        }
        part
    }
}

impl Claim {
    fn take(&self, partition: &Partition, entry: Entry) -> Option<Entry> {
        let is_barred = |(sql, active): &(String, u32)| {
            entry.is_held_by(&self.owner, *active) || entry.has_rows_of_other_candidate(sql)
        };
        if entry.epoch > self.epoch
            || entry.released
            || entry.has_other_fingerprint(self.fingerprint.as_deref())
            || self.candidate.as_ref().is_some_and(is_barred)
        {
            return None;
        }
        let entry = self.after_seek(partition, entry);
        let wrote = entry.trial.as_ref().is_some_and(|trial| trial.wrote);
        let ending = self.endings.get(partition).map(|ending| {
            entry.ending.clone().filter(|stored| stored.setting == ending.setting).unwrap_or_else(|| ending.clone())
        });
        Some(Entry {
            switched_at: if entry.is_held_by(&self.owner, self.revision) { entry.switched_at } else { entry.until },
            epoch: self.epoch,
            owner: self.owner.clone(),
            revision: self.revision,
            fingerprint: self.fingerprint.clone(),
            trial: self.candidate.as_ref().map(|(sql, _)| CandidateMark { sql: sql.clone(), wrote }),
            ending,
            ..entry
        })
    }

    fn after_seek(&self, partition: &Partition, mut entry: Entry) -> Entry {
        let Some(seek) = self.seek.as_ref().filter(|seek| !entry.seeks.contains(&seek.request)) else { return entry };
        // A partition or an output that is newer than the request has not run yet, and starts where it would have.
        let target =
            seek.positions.get(partition).zip(self.partitions.get(partition)).filter(|_| entry.epoch != Epoch::NONE);
        if let Some((&position, source)) = target {
            if entry.would_count_again(position, source) {
                return entry;
            }
            // A shadow must not be judged on the records that were passed over.
            let (origin, recent_bad, source) = (position, 0, source.clone());
            entry = Entry {
                from: position,
                until: position,
                origin,
                recent_bad,
                source,
                pending: None,
                last_gap: None,
                ..entry
            };
        }
        entry.seeks.drain(..entry.seeks.len().saturating_sub(REMEMBERED_SEEKS - 1));
        entry.seeks.push(seek.request.clone());
        entry
    }
}

impl Commit {
    /// Whether a partition's entry is the one that this commit stores.
    pub fn made(&self, partition: &Partition, entry: &Entry) -> bool {
        self.advances.get(partition).is_some_and(|part| {
            let same_stage = part.stage.is_none() || part.stage == entry.stage;
            let range = if part.lost { entry.last_gap } else { Some(entry.range()) };
            range == Some(part.range) && entry.epoch == part.epoch && same_stage
        })
    }

    fn each(&self, stored: &Entries, write: impl Fn(&PartitionCommit, Entry) -> Entry) -> Option<Entries> {
        (self.advances.iter())
            .map(|(partition, part)| {
                let entry = stored.get(partition).filter(|entry| part.follows(entry))?;
                Some((partition.clone(), write(part, entry.clone())))
            })
            .collect()
    }
}

impl PartitionCommit {
    /// The epoch only picks the winner. It is the comparison of offsets that prevents duplicates and gaps.
    fn follows(&self, entry: &Entry) -> bool {
        (entry.epoch, entry.revision) == (self.epoch, self.revision)
            && !entry.released
            && entry.until == self.range.from
            && self.stage.as_ref().is_none_or(|stage| stage.steps.checked_sub(1) == Some(entry.steps()))
    }

    fn commit(&self, entry: Entry) -> Entry {
        let OffsetRange { from, until } = self.range;
        let bit = |offset: i64| shift(1, until.saturating_sub(offset).saturating_sub(1));
        let lost = if self.lost { until.abs_diff(from) } else { 0 };
        Entry {
            from: if self.lost { until } else { from },
            until,
            trial: entry.trial.map(|trial| CandidateMark { wrote: trial.wrote || self.records > 0, ..trial }),
            pending: None,
            stage: self.stage.clone().or(entry.stage),
            records: entry.records.saturating_add(self.records),
            bad_records: entry.bad_records.saturating_add(self.bad.len() as u64),
            recent_bad: (self.bad.iter())
                .fold(shift(entry.recent_bad, until.saturating_sub(from)), |bits, &offset| bits | bit(offset)),
            lost_records: entry.lost_records.saturating_add(lost),
            last_gap: if self.lost { Some(self.range) } else { entry.last_gap },
            ..entry
        }
    }
}

fn shift(bits: u64, by: i64) -> u64 {
    u32::try_from(by).ok().and_then(|by| bits.checked_shl(by)).unwrap_or(0)
}
