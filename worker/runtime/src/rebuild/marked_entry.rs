//! The ledger entry that all writes of a handover are committed to.

use lockstep_connector::Error;
use lockstep_connector::sink::{Sink, SinkBatch};
use lockstep_protocol::{
    Change, Claim, Commit, CommitMetadata, Entry, OffsetRange, Partition, PartitionCommit, Rebuild,
};

pub struct MarkedEntry<'a> {
    pub sink: &'a mut dyn Sink,
    partition: Partition,
    entry: Entry,
    /// Tells this attempt's commits from those of another worker with the same epoch.
    attempt: u64,
}

fn taken_over() -> Error {
    Error::Outage("another worker has taken the handover of the rebuilt state over".to_owned())
}

impl<'a> MarkedEntry<'a> {
    /// Claims every entry of a ledger, and those of this partition and of `claim`, which need not exist. `claim` has the
    /// rebuild.
    pub async fn claim(
        sink: &'a mut dyn Sink,
        partition: Partition,
        claim: Claim,
        attempt: u64,
    ) -> Result<Self, Error> {
        let mut claim = claim;
        let mut wanted = std::mem::take(&mut claim.partitions);
        wanted.entry(partition.clone()).or_default();
        let mut entry = None;
        // The old query may have added entries up to the moment that it was fenced.
        loop {
            let stored = sink.read().await?;
            wanted.extend(stored.iter().map(|(partition, entry)| (partition.clone(), entry.source.clone())));
            if let Some(entry) = entry.take().filter(|_| claim.partitions.keys().eq(wanted.keys())) {
                return Ok(Self { sink, partition, entry, attempt });
            }
            let generation = claim.rebuild.as_ref().map_or("", |rebuild| &rebuild.generation);
            // The last stage may be running by now, and its entries must be left alone.
            if Rebuild::results_from(&stored, generation).is_some() {
                let entry = stored.get(&partition).cloned().ok_or_else(taken_over)?;
                return Ok(Self { sink, partition, entry, attempt });
            }
            let is_marked = |entry: &Entry| {
                entry.rebuild.as_ref().zip(claim.rebuild.as_ref()).is_some_and(|(stored, own)| stored.is_same(own))
            };
            claim.partitions = wanted.clone();
            // Only this partition's entry shows whether an earlier rebuild has finished, so it decides before the others.
            if stored.get(&partition).is_some_and(|entry| entry.rebuild.is_some() && !is_marked(entry)) {
                claim.partitions.retain(|other, _| *other == partition);
            }
            let mut reply = sink.apply(&Change::Claim(claim.clone()), None).await?;
            if reply.len() < claim.partitions.len() || !reply.values().all(|it| claim.holds(it) && is_marked(it)) {
                return Err(taken_over());
            }
            entry = reply.remove(&partition);
        }
    }

    /// See [`CommitMetadata::results_from`]. It is empty until the handover has finished.
    pub fn results_from(&self) -> &[i64] {
        self.entry.aggregation.as_ref().map_or(&[], |metadata| &metadata.results_from)
    }

    /// As it was first stored, whichever worker did that.
    pub fn rebuild(&self) -> Option<&Rebuild> {
        self.entry.rebuild.as_ref()
    }

    pub async fn write(&mut self, rows: &SinkBatch) -> Result<(), Error> {
        self.commit(Some(rows), Vec::new()).await
    }

    pub async fn finish(&mut self, results_from: Vec<i64>) -> Result<(), Error> {
        if self.results_from().is_empty() { self.commit(None, results_from).await } else { Ok(()) }
    }

    async fn commit(&mut self, rows: Option<&SinkBatch>, results_from: Vec<i64>) -> Result<(), Error> {
        let Entry { epoch, revision, until, .. } = self.entry;
        let metadata = CommitMetadata {
            unchanged_count: self.entry.aggregation.as_ref().map_or(0, CommitMetadata::all_commits) + 1,
            changelog_digest: Some(self.attempt),
            results_from,
            ..CommitMetadata::default()
        };
        let range = OffsetRange { from: until, until };
        let part =
            PartitionCommit { epoch, revision, range, aggregation: Some(metadata), ..PartitionCommit::default() };
        let commit = Commit { partitions: [(self.partition.clone(), part)].into() };
        let mut reply = self.sink.apply(&Change::Commit(commit.clone()), rows).await?;
        let made = reply.remove(&self.partition).filter(|entry| commit.made(&self.partition, entry));
        self.entry = made.ok_or_else(taken_over)?;
        Ok(())
    }
}
