//! A change on its way into the ledger: which of its partitions are still open, and what became of the others.

use std::collections::BTreeMap;
use std::ops::Range;

use lockstep_connector::sink::SinkBatch;
use lockstep_connector::{Error, Result};
use lockstep_protocol::{Change, Commit, Entries, Epoch, Partition};

use super::progress_reader::LedgerSnapshot;
use crate::origin::RowOrigin;

pub(super) struct PendingCommit {
    change: Change,
    pub batch: Option<SinkBatch>,
    /// The rows, in runs that were made from the records of one partition.
    runs: Vec<(Partition, Range<usize>)>,
    /// Whether the rows have no origins, so that the commit is stored for all of its partitions or for none.
    is_whole: bool,
    /// Whether such a commit is known to be refused. Its other partitions stay open only until their entries are known.
    is_refused: bool,
    /// The partitions whose part is neither stored nor refused yet, each with the epoch at which it is to be written.
    pub open: BTreeMap<Partition, Epoch>,
    results: Entries,
}

impl PendingCommit {
    pub fn new(change: &Change, batch: Option<&SinkBatch>) -> Result<Self> {
        let open = epochs(change);
        let is_whole = batch.is_some_and(|batch| batch.origins.is_none());
        let origins = batch.filter(|_| !is_whole).map(RowOrigin::of_rows).transpose()?.unwrap_or_default();
        let mut runs = Vec::new();
        let mut from = 0;
        for run in origins.chunk_by(|one, next| (one.index, one.topic) == (next.index, next.topic)) {
            let partition = run[0].partition();
            if !open.contains_key(&partition) {
                return Err(Error::Invalid(format!("a row is from {partition}, which its batch does not commit")));
            }
            runs.push((partition, from..from + run.len()));
            from += run.len();
        }
        Ok(Self {
            change: change.clone(),
            batch: batch.cloned(),
            runs,
            is_whole,
            is_refused: false,
            open,
            results: Entries::new(),
        })
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    pub fn into_results(self) -> Entries {
        self.results
    }

    /// The entries to store for the open partitions whose entries are `known`. Each is decided by itself, except in a
    /// start and in a commit of rows without origins, which are stored whole or not at all.
    pub fn decide(&self, stored: &Entries, known: impl Fn(&Partition) -> bool) -> Entries {
        let decided = self.decide_by_partition(stored, known);
        if self.is_whole && (self.is_refused || decided.len() < self.open.len()) { Entries::new() } else { decided }
    }

    fn decide_by_partition(&self, stored: &Entries, known: impl Fn(&Partition) -> bool) -> Entries {
        let mut decided = match (&self.change, self.change.decide(stored)) {
            (Change::Start(_), _) if !self.open.keys().all(&known) => Entries::new(),
            (_, Some(decided)) => decided,
            (Change::Commit(commit), None) => decide_each(commit, Change::Commit, stored),
            (Change::Intend(commit), None) => decide_each(commit, Change::Intend, stored),
            (_, None) => Entries::new(),
        };
        decided.retain(|partition, _| self.open.contains_key(partition) && known(partition));
        decided
    }

    /// The rows that go with these entries.
    pub fn rows<'a>(&'a self, decided: &'a Entries) -> impl Iterator<Item = usize> + 'a {
        let whole = self.batch.iter().filter(|_| self.is_whole).map(|batch| 0..batch.rows.num_rows());
        let runs = self.runs.iter().filter(|(partition, _)| decided.contains_key(partition));
        whole.chain(runs.map(|(_, rows)| rows.clone())).flatten()
    }

    /// Whether a dead letter of this partition goes with these entries.
    pub fn has_letters_of(&self, partition: &Partition, decided: &Entries) -> bool {
        self.is_whole || decided.contains_key(partition)
    }

    pub fn stored(&mut self, decided: Entries) {
        self.open.retain(|partition, _| !decided.contains_key(partition));
        self.results.extend(decided);
    }

    /// Closes the partitions for which the snapshot refuses the change. Its entries are current for those that are
    /// `held`.
    pub fn close_refused(&mut self, snapshot: &LedgerSnapshot, held: impl Fn(&Partition) -> bool) {
        let accepted = self.decide_by_partition(&snapshot.entries, |_| true);
        let is_commit = matches!(self.change, Change::Commit(_) | Change::Intend(_));
        // A commit that an old snapshot refuses may well be next, unless its epoch has been passed.
        let is_certain = |partition: &Partition, epoch: Epoch| {
            let is_passed = snapshot.entries.get(partition).is_some_and(|entry| entry.epoch > epoch);
            snapshot.is_current || !is_commit || held(partition) || is_passed
        };
        if self.is_whole {
            self.is_refused |= self.open.iter().any(|(at, epoch)| is_certain(at, *epoch) && !accepted.contains_key(at));
        }
        self.open.retain(|partition, epoch| {
            let entry = snapshot.entries.get(partition);
            let refused = is_certain(partition, *epoch) && (self.is_refused || !accepted.contains_key(partition));
            if refused && let Some(entry) = entry {
                self.results.insert(partition.clone(), entry.clone());
            }
            !refused
        });
    }
}

fn decide_each(commit: &Commit, kind: fn(Commit) -> Change, stored: &Entries) -> Entries {
    let parts = commit.partitions.clone().into_iter().map(|advance| kind(Commit { partitions: [advance].into() }));
    parts.filter_map(|part| part.decide(stored)).flatten().collect()
}

fn epochs(change: &Change) -> BTreeMap<Partition, Epoch> {
    let all = |epoch| change.partitions().into_iter().map(|partition| (partition, epoch)).collect();
    match change {
        Change::Start(_) => all(Epoch::NONE),
        Change::Claim(claim) => all(claim.epoch),
        Change::Release(epoch, _) => all(*epoch),
        Change::Commit(commit) | Change::Intend(commit) => {
            commit.partitions.iter().map(|(partition, advance)| (partition.clone(), advance.epoch)).collect()
        }
        Change::Adopt(entries) => entries.iter().map(|(partition, entry)| (partition.clone(), entry.epoch)).collect(),
    }
}
