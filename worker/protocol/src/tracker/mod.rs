//! One output on one worker, as a state machine: what has been seen goes in, and the next step comes out.

mod progress;
mod state;
mod step;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub use step::Step;

use self::state::{PartitionState, PartitionStop, ReadMode};
use crate::{
    Change, Commit, CommitMetadata, Entries, Entry, Epoch, LogBounds, OffsetRange, Owner, Partition, PartitionCommit,
    Role, StageAssignment, Topics,
};

/// How often a writer reads the ledger again, so that a database that was restored is noticed on a quiet topic.
pub const LEDGER_REFRESH: Duration = Duration::from_secs(10);

/// What a [`Tracker`] needs to know of its output. None of it changes while a worker runs.
#[derive(Clone, Debug, Default)]
pub struct StageSettings {
    pub owner: Owner,
    pub revision: u32,
    /// A digest of the output's SQL.
    pub sql: String,
    /// The fingerprint of an aggregate.
    pub fingerprint: Option<String>,
    pub fail_on_data_loss: bool,
    /// Whether topics are chosen by a pattern, so that they may appear while no worker runs.
    pub by_pattern: bool,
    /// For a bounded run, a digest of `endingOffsets`.
    pub ending: Option<String>,
    /// Whether the active revision has an output of this name with the very same sink. A candidate then shadows it even
    /// if the ledger is still empty.
    pub same_sink_as_active: bool,
    /// Whether its records are an aggregation's partial results, of which none may be lost.
    pub reads_partials: bool,
    /// Whether its records are an aggregation's results. No seek reaches those, and a later one may replace a bad one.
    pub reads_results: bool,
    /// The trigger's interval.
    pub interval: Duration,
    /// The trigger's delay.
    pub delay: Duration,
    /// Ends the sentence "To start afresh,".
    pub how_to_clear: String,
}

/// What a batch read of one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeRead {
    pub range: OffsetRange,
    /// How many records the range held.
    pub records: u64,
    /// The offsets of those that were skipped or sent to the dead letters.
    pub bad: Vec<i64>,
    /// For a stage of an aggregation, its mark after the batch.
    pub stage: Option<CommitMetadata>,
}

/// Decides what one output on one worker does next.
///
/// Tell it of each [`assignment`](Self::assign), and of the source's [`topics`](Self::observe_topics) and
/// [`bounds`](Self::observe_bounds) every few seconds. In a loop, ask for the [`next`](Self::next) step and answer as
/// each [`Step`] says. After any error, with or without a reply, call [`failed`](Self::failed). Times are on the
/// caller's monotonic clock, and only pace the work: no guarantee rests on them.
///
/// A writer keeps no position of its own. It reads from wherever the ledger last said, so *committed* and *moved* are
/// one case, *superseded* is an entry with another epoch, and *unknown* is a claim made again.
#[derive(Debug, Default)]
pub struct Tracker {
    settings: StageSettings,
    assignment: StageAssignment,
    shadow: bool,
    states: BTreeMap<Partition, PartitionState>,
    /// The ledger as last seen; absent until it has been read.
    ledger: Option<Entries>,
    /// When the whole ledger was last read; absent when it has to be read before anything else.
    read_at: Option<Duration>,
    topics: Topics,
    /// The topics that existed when the worker first looked. A later one has no history from before the pipeline.
    first_topics: Option<BTreeSet<String>>,
    /// Starting positions, kept so that a ledger that was restored to nothing does not resolve `latest` anew.
    origins: BTreeMap<Partition, i64>,
    /// `endingOffsets` as numbers.
    endings: BTreeMap<Partition, i64>,
    /// Where the duty's seek request leads, for each partition that has been looked up; `None` if it does not move.
    seek_targets: BTreeMap<Partition, Option<i64>>,
    /// Where this process is to stop, whatever the spec says.
    finish: Option<BTreeMap<Partition, i64>>,
    lapses: u64,
    was_caught_up: bool,
}

impl Tracker {
    pub fn new(settings: StageSettings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Follows a new assignment.
    pub fn assign(&mut self, assignment: StageAssignment) {
        // Only what an active worker wrote is worth keeping warm for a successor. A candidate's lanes end with its duty.
        if matches!(self.assignment.role, Role::Candidate { .. }) {
            let stays = |state: &PartitionState| state.claimed_epoch().is_some() || assignment.role != Role::Active;
            self.states.retain(|partition, state| assignment.partitions.contains(partition) && stays(state));
        }
        // A request that is held may be edited, and keep its name.
        if self.assignment.seek != assignment.seek
            || (assignment.seek_is_held && self.assignment.epoch != assignment.epoch)
        {
            self.seek_targets.clear();
        }
        self.assignment = assignment;
        // No new owner will ever claim a partition that is gone.
        let is_wanted =
            |partition: &&Partition| self.assignment.partitions.contains(partition) || self.exists(partition);
        let wanted: BTreeSet<_> = self.states.keys().filter(is_wanted).cloned().collect();
        self.states.retain(|partition, _| wanted.contains(partition));
        self.update_shadow_mode();
    }

    /// Stops at these offsets, and reads no other partition.
    pub fn finish_at(&mut self, offsets: BTreeMap<Partition, i64>) {
        self.finish = Some(offsets);
    }

    /// Takes note of the source's topics.
    pub fn observe_topics(&mut self, topics: &Topics) {
        self.first_topics.get_or_insert_with(|| topics.keys().cloned().collect());
        if self.topics != *topics {
            let identity = |topics: &Topics, name: &str| topics.get(name).map(|topic| topic.identity.clone());
            self.origins.retain(|at, _| identity(&self.topics, &at.topic) == identity(topics, &at.topic));
            self.topics = topics.clone();
            self.read_at = None;
        }
    }

    /// Takes note of the logs' bounds, as they stood at the time `at`.
    pub fn observe_bounds(&mut self, at: Duration, bounds: &BTreeMap<Partition, LogBounds>) {
        for (partition, &bounds) in bounds {
            let end = self.end_of(partition).map_or(bounds.end, |end| end.min(bounds.end));
            if self.shadow && !self.states.contains_key(partition) {
                self.sample_added_topic(partition, bounds);
            }
            if let Some(state) = self.states.get_mut(partition) {
                state.observe_bounds(at, bounds, end);
            }
        }
    }

    /// Answers [`Step::ReadLedger`].
    pub fn observe_ledger(&mut self, now: Duration, entries: Entries) {
        for (partition, entry) in &entries {
            if self.topics.get(&partition.topic).is_some_and(|topic| !topic.identity.differs_from(&entry.source)) {
                self.origins.insert(partition.clone(), entry.origin);
            }
        }
        self.ledger = Some(entries);
        self.read_at = Some(now);
        self.update_shadow_mode();
        self.follow_ledger();
        if self.shadow {
            self.follow_active(now);
        }
    }

    /// Answers [`Step::ResolveStart`].
    pub fn resolved_start(&mut self, positions: BTreeMap<Partition, i64>) {
        self.origins.extend(positions);
    }

    /// Answers [`Step::ResolveEnd`].
    pub fn resolved_end(&mut self, offsets: BTreeMap<Partition, i64>) {
        self.endings.extend(offsets);
    }

    /// Answers [`Step::ResolveSeek`], with `None` for each partition that the request does not move.
    pub fn resolved_seek(&mut self, positions: BTreeMap<Partition, Option<i64>>) {
        self.seek_targets.extend(positions);
    }

    /// Takes the ledger's reply to a change: the entries of its partitions, whether it was stored or refused.
    pub fn applied(&mut self, change: &Change, mut reply: Entries) {
        let ledger = self.ledger.get_or_insert_default();
        for partition in change.partitions() {
            let Some(entry) = reply.remove(&partition) else {
                // The ledger has lost an entry, or was started by another worker, so the rest may have changed too.
                ledger.remove(&partition);
                self.read_at = None;
                continue;
            };
            if let Change::Claim(claim) = change
                && (entry.epoch, entry.revision) == (claim.epoch, claim.revision)
            {
                let mode = ReadMode::Writer { epoch: claim.epoch, in_doubt: false };
                let state = self
                    .states
                    .entry(partition.clone())
                    .or_insert_with(|| PartitionState::new(entry.until, mode.clone()));
                state.mode = mode;
                // After a seek, even the same offset may name another record.
                state.stop.take_if(|_| ledger.get(&partition).is_none_or(|before| before.seeks != entry.seeks));
            }
            ledger.insert(partition, entry);
        }
        self.update_shadow_mode();
        self.follow_ledger();
    }

    /// Takes note that a step failed, so that its outcome is unknown. Every partition is claimed again.
    pub fn failed(&mut self) {
        self.read_at = None;
        self.states.retain(|partition, _| self.assignment.partitions.contains(partition));
        for state in self.states.values_mut() {
            state.mark_in_doubt();
        }
    }

    /// Ends a batch. For a writer it gives the commit to apply together with the rows. A shadow commits nothing.
    pub fn close_batch(&mut self, reads: BTreeMap<Partition, RangeRead>) -> Option<Change> {
        let mut advances = BTreeMap::new();
        for (partition, read) in reads {
            let recreated = self.is_recreated(&partition);
            let Some(state) = self.states.get_mut(&partition).filter(|_| !recreated) else {
                // The rows hold records that must not be written, and cannot be parted from the rest.
                return None;
            };
            match state.claimed_epoch() {
                Some(epoch) => {
                    let RangeRead { range, records, bad, stage } = read;
                    let part = PartitionCommit {
                        epoch,
                        revision: self.settings.revision,
                        range,
                        records,
                        bad,
                        lost: false,
                        stage,
                    };
                    advances.insert(partition, part);
                }
                None => state.record_shadow_read(&read, self.ledger.as_ref().and_then(|ledger| ledger.get(&partition))),
            }
        }
        (!advances.is_empty()).then_some(Change::Commit(Commit { advances }))
    }

    /// Whether a shadow may pass over this bad record whatever its policy, because the active revision did.
    pub fn was_bad_for_active(&self, partition: &Partition, offset: i64) -> bool {
        self.states.get(partition).is_some_and(|state| state.was_bad_for_active(offset))
    }

    /// Stops a partition at a bad record. A writer tries the record again now and then, since the sink may be mended.
    pub fn stop(&mut self, now: Duration, partition: &Partition, offset: i64, reason: &str) {
        if let Some(state) = self.states.get_mut(partition) {
            let seek = if self.settings.reads_results { "" } else { " seek past it," };
            let message = format!(
                "{partition} is stopped at offset {offset}, because the record cannot be processed: {reason}. Nothing \
                 is lost. Edit the query or the target,{seek} or set badRecords.policy to Skip or DeadLetter"
            );
            state.stop =
                Some(PartitionStop { offset, message, retry_at: state.claimed_epoch().map(|_| now + LEDGER_REFRESH) });
        }
    }

    /// Takes note that the log no longer has a partition's position, given bounds that were looked up since. Under
    /// `failOnDataLoss: false` it gives the commit that records the gap.
    pub fn out_of_range(&mut self, partition: &Partition, bounds: LogBounds) -> Option<Change> {
        let (recreated, end) = (self.is_recreated(partition), self.end_of(partition));
        let state = self.states.get_mut(partition).filter(|_| !recreated)?;
        let from = state.position;
        let (until, loss) = if from < bounds.start {
            let until = end.map_or(bounds.start, |end| end.clamp(from, bounds.start));
            (until, format!("offsets {from} to {} were removed from the log before they were read", until - 1))
        } else if from > bounds.high_watermark {
            (bounds.end, format!("the log ends at offset {}, so it was cut short or never got that far", bounds.end))
        } else {
            return None;
        };
        let Some(epoch) = state.claimed_epoch() else {
            state.skip_to(until);
            return None;
        };
        if self.settings.fail_on_data_loss {
            let way_out = match self.settings.reads_partials {
                true => format!("To start afresh, {}", self.settings.how_to_clear),
                false => format!("To go on at {until} and record the gap, set failOnDataLoss: false"),
            };
            let message = format!("{partition} is stopped at offset {from}: {loss}. {way_out}");
            state.stop = Some(PartitionStop { offset: from, message, retry_at: None });
            return None;
        }
        let range = OffsetRange { from, until };
        let part = PartitionCommit {
            epoch,
            revision: self.settings.revision,
            range,
            lost: true,
            ..PartitionCommit::default()
        };
        Some(Change::Commit(Commit { advances: [(partition.clone(), part)].into() }))
    }

    /// Whether it runs beside the active revision and commits nothing.
    pub fn is_shadow(&self) -> bool {
        self.shadow
    }

    /// Whether the ledger has been read and has no position at all.
    pub fn ledger_is_empty(&self) -> bool {
        self.ledger.as_ref().is_some_and(Entries::is_empty)
    }

    /// The partitions whose position lies past where they are to end, so that no batch will look at them.
    pub fn past_their_end(&self) -> Vec<Partition> {
        let is_past = |(partition, state): &(&Partition, &PartitionState)| {
            self.end_of(partition).is_some_and(|end| state.position > end)
        };
        self.states.iter().filter(is_past).map(|(partition, _)| partition.clone()).collect()
    }

    /// The positions that this worker's claims hold.
    pub fn positions(&self) -> BTreeMap<Partition, i64> {
        let claimed = self.states.iter().filter(|(_, state)| state.claimed_epoch().is_some());
        claimed.map(|(partition, state)| (partition.clone(), state.position)).collect()
    }

    /// The partitions of the duty, then those that it still writes until their new owner claims.
    pub fn partitions(&self) -> impl Iterator<Item = &Partition> {
        let lingering = self.states.keys().filter(|partition| !self.assignment.partitions.contains(partition));
        self.assignment.partitions.iter().chain(lingering)
    }

    /// The whole ledger, as last seen.
    pub fn entries(&self) -> impl Iterator<Item = (&Partition, &Entry)> {
        self.ledger.iter().flatten()
    }

    /// A partition's entry, as last seen.
    pub fn entry(&self, partition: &Partition) -> Option<&Entry> {
        self.ledger.as_ref()?.get(partition)
    }

    /// A candidate that has once seen the active revision hold the ledger, or one that it has yet to take over from, is a
    /// shadow until it is promoted.
    fn update_shadow_mode(&mut self) {
        let Role::Candidate { active } = self.assignment.role else {
            // `latest` means the moment of the claim, not that of the trial.
            if std::mem::take(&mut self.shadow) {
                self.endings.clear();
            }
            return;
        };
        let is_live = |entry: &Entry| {
            let may_write = entry.revision == active || (self.assignment.is_handing_over && entry.trial.is_none());
            may_write && entry.is_held_by(&self.settings.owner, entry.revision)
        };
        let held = || self.entries().any(|(_, entry)| is_live(entry));
        if !self.shadow && (self.settings.same_sink_as_active || held()) {
            self.shadow = true;
            self.states.clear();
        }
    }

    /// Moves each writer to the stored position, and drops each lane that the ledger no longer bears out.
    fn follow_ledger(&mut self) {
        let (ledger, revision) = (&self.ledger, self.settings.revision);
        self.states.retain(|partition, state| {
            ledger.as_ref().and_then(|ledger| ledger.get(partition)).is_some_and(|entry| state.follow(entry, revision))
        });
    }

    fn follow_active(&mut self, now: Duration) {
        let Some(ledger) = &self.ledger else { return };
        for partition in &self.assignment.partitions {
            if let Some(entry) = ledger.get(partition).filter(|entry| entry.epoch != Epoch::NONE) {
                self.states
                    .entry(partition.clone())
                    .or_insert_with(|| PartitionState::behind_active(entry))
                    .set_catch_up_target(now, entry.until);
            }
        }
    }

    /// Tries the last records of a topic that the edit adds, for which the active revision has no position.
    fn sample_added_topic(&mut self, partition: &Partition, bounds: LogBounds) {
        let Some(entry) = self.entry(partition).filter(|entry| entry.epoch == Epoch::NONE) else { return };
        let claimed = || self.entries().filter(|(_, entry)| entry.epoch != Epoch::NONE);
        let added = claimed().next().is_some() && claimed().all(|(other, _)| other.topic != partition.topic);
        if added && self.assignment.partitions.contains(partition) {
            let position = entry.until.max(bounds.start).max(bounds.end - crate::LOOKBACK_RECORDS);
            self.states.insert(partition.clone(), PartitionState::new(position, ReadMode::Sample));
        }
    }

    /// Whether the source has this partition. A topic that was created again may have fewer.
    fn exists(&self, partition: &Partition) -> bool {
        self.topics.get(&partition.topic).is_some_and(|topic| partition.index < topic.partitions)
    }

    fn is_recreated(&self, partition: &Partition) -> bool {
        let (topic, entry) = (self.topics.get(&partition.topic), self.entry(partition));
        topic.zip(entry).is_some_and(|(topic, entry)| topic.identity.differs_from(&entry.source))
    }

    /// The offset before which reading ends, if it does.
    pub fn end_of(&self, partition: &Partition) -> Option<i64> {
        let ending = self.entry(partition).and_then(|entry| entry.ending.as_ref());
        let bounded = ending.filter(|ending| Some(&ending.setting) == self.settings.ending.as_ref());
        let finish = self.finish.as_ref().map(|finish| finish.get(partition).copied().unwrap_or(0));
        bounded.map(|ending| ending.offset).into_iter().chain(finish).min()
    }
}
