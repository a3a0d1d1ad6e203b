//! One stage on one worker, as a state machine: what has been seen goes in, and the next step comes out.

mod batch;
mod check;
mod problems;
mod progress;
mod rebuild;
mod seek;
mod shadow;
mod state;
mod step;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub use batch::RangeRead;
pub use step::Step;

use self::state::{PartitionState, ReadMode};
use crate::{Change, Entries, Entry, LogBounds, Owner, Partition, Role, StageAssignment, Topics};

/// How often a writer reads the ledger again, so that a database that was restored is noticed on a quiet topic.
pub const LEDGER_REFRESH: Duration = Duration::from_secs(10);

/// What a [`Tracker`] needs to know of its stage. None of it changes while a worker runs.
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
    /// Whether it writes for a later stage. Its entries are then released only when the output's state is removed.
    pub writes_internal_topics: bool,
    /// Whether its records come from an earlier stage, of which none may be lost.
    pub reads_partials: bool,
    /// Whether its records are the results of a query with state. No seek reaches those, and a later one may replace a bad one.
    pub reads_results: bool,
    /// For the last stage of a rebuilt state: its generation. The stage starts where the [`crate::Rebuild`] has ended.
    pub generation: Option<String>,
    /// Whether it claims a partition that has state only once it has loaded that, so that the old owner goes on meanwhile.
    pub loads_state: bool,
    /// Whether it is the first stage of a rebuilt state, which answers no seek before [`Tracker::rebuild_has_ended`].
    pub defers_seeks: bool,
    /// The trigger's interval.
    pub interval: Duration,
    /// The trigger's delay.
    pub delay: Duration,
    /// Ends the sentence "To start afresh,".
    pub how_to_clear: String,
}

/// Decides what one stage on one worker does next.
///
/// Tell it of each [`assignment`](Self::assign), and of the source's [`topics`](Self::observe_topics) and
/// [`bounds`](Self::observe_bounds) every few seconds. In a loop, ask for the [`next`](Self::next) step and answer as
/// each [`Step`] says. After any error, with or without a reply, call [`failed`](Self::failed). Times are on the
/// caller's monotonic clock, and only pace the work: no guarantee rests on them.
///
/// A writer keeps no position of its own: it reads from wherever the ledger last said. So it does not matter whether its
/// own commit or another's moved the position. It has been fenced if the entry has another epoch, and after a write
/// whose outcome it does not know, it claims again.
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
    /// Where the seek request leads, for each partition that has been looked up; `None` if it does not move.
    seek_targets: BTreeMap<Partition, Option<i64>>,
    /// Where this process is to stop, whatever the spec says, as under `--until-caught-up`.
    finish: Option<BTreeMap<Partition, i64>>,
    /// The offsets that a rebuild does not let the stage pass for now, so that its backlog ends there.
    held_at: Option<BTreeMap<Partition, i64>>,
    /// The indexes of the partitions whose state has been loaded.
    loaded: BTreeSet<i32>,
    has_tried_handover: bool,
    has_rebuild_ended: bool,
    /// How often a candidate that had caught up has fallen behind.
    times_fell_behind: u64,
    was_caught_up: bool,
}

impl Tracker {
    pub fn new(settings: StageSettings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Follows a new assignment. An active worker goes on with a partition that it has lost until the next worker claims.
    pub fn assign(&mut self, assignment: StageAssignment) {
        // A candidate keeps only what it is still assigned. Once promoted, it reads on from its claims, not as a shadow.
        if matches!(self.assignment.role, Role::Candidate { .. }) {
            self.states.retain(|partition, state| {
                assignment.partitions.contains(partition) && (state.is_writer() || assignment.role != Role::Active)
            });
        }
        // A seek request that is held may be edited, and keep its name.
        let may_be_edited = assignment.seek_is_held && self.assignment.epoch != assignment.epoch;
        if self.assignment.seek != assignment.seek || may_be_edited {
            self.seek_targets.clear();
        }
        self.assignment = assignment;
        // No worker will ever claim a partition that is gone.
        let (assigned, topics) = (&self.assignment.partitions, &self.topics);
        self.states.retain(|partition, _| assigned.contains(partition) || has_partition(topics, partition));
        self.update_shadow_mode();
    }

    /// Stops at these offsets, and reads no other partition.
    pub fn finish_at(&mut self, offsets: BTreeMap<Partition, i64>) {
        self.finish = Some(offsets);
    }

    /// Takes note of the partitions whose state is loaded, by their indexes, and says whether a claim is now due.
    pub fn set_loaded(&mut self, indexes: BTreeSet<i32>) -> bool {
        let has_more = !indexes.is_subset(&self.loaded);
        self.loaded = indexes;
        has_more && self.step_to_claim().is_some()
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
            let end = self.held_at.as_ref().map_or(end, |held| end.min(held.get(partition).copied().unwrap_or(0)));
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
                && claim.holds(&entry)
            {
                let writer = ReadMode::Writer { epoch: claim.epoch, in_doubt: false };
                let new_state = || PartitionState::new(entry.until, writer.clone());
                let state = self.states.entry(partition.clone()).or_insert_with(new_state);
                state.mode = writer;
                // After a seek, even the same offset may name another record.
                if ledger.get(&partition).is_none_or(|before| before.seeks != entry.seeks) {
                    state.stop = None;
                }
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

    /// Whether the ledger has been read and has no position at all.
    pub fn ledger_is_empty(&self) -> bool {
        self.ledger.as_ref().is_some_and(Entries::is_empty)
    }

    /// The partitions whose position lies past where they are to end, so that no batch will look at them.
    pub fn past_their_end(&self) -> Vec<Partition> {
        (self.states.iter())
            .filter(|(partition, state)| self.end_of(partition).is_some_and(|end| state.position > end))
            .map(|(partition, _)| partition.clone())
            .collect()
    }

    /// The positions that this worker's claims hold.
    pub fn positions(&self) -> BTreeMap<Partition, i64> {
        let claimed = self.states.iter().filter(|(_, state)| state.is_writer());
        claimed.map(|(partition, state)| (partition.clone(), state.position)).collect()
    }

    /// The assigned partitions, then those that the stage still writes until the next worker claims.
    pub fn partitions(&self) -> impl Iterator<Item = &Partition> {
        let revoked = self.states.keys().filter(|partition| !self.assignment.partitions.contains(partition));
        self.assignment.partitions.iter().chain(revoked)
    }

    /// The assignment that the stage follows.
    pub fn assignment(&self) -> &StageAssignment {
        &self.assignment
    }

    /// The whole ledger, as last seen.
    pub fn entries(&self) -> impl Iterator<Item = (&Partition, &Entry)> {
        self.ledger.iter().flatten()
    }

    /// A partition's entry, as last seen.
    pub fn entry(&self, partition: &Partition) -> Option<&Entry> {
        self.ledger.as_ref()?.get(partition)
    }

    /// The offset before which reading ends, if it does.
    pub fn end_of(&self, partition: &Partition) -> Option<i64> {
        let finish = self.finish.as_ref().map(|finish| finish.get(partition).copied().unwrap_or(0));
        self.stored_ending(partition).into_iter().chain(finish).min()
    }

    /// The ending offset in a partition's entry, if it was resolved from this revision's `endingOffsets`.
    fn stored_ending(&self, partition: &Partition) -> Option<i64> {
        let ending = self.entry(partition)?.ending.as_ref()?;
        if Some(&ending.setting) == self.settings.ending.as_ref() { Some(ending.offset) } else { None }
    }

    /// Moves each writer to the stored position, and drops each partition in which the stage has been fenced.
    fn follow_ledger(&mut self) {
        let Some(ledger) = &self.ledger else { return };
        let revision = self.settings.revision;
        self.states.retain(|partition, state| ledger.get(partition).is_some_and(|entry| state.follow(entry, revision)));
    }

    /// Whether the source has this partition. A topic that was created again may have fewer.
    fn exists(&self, partition: &Partition) -> bool {
        has_partition(&self.topics, partition)
    }

    /// Whether the stored position is for an earlier topic of the same name, or for one on another cluster.
    fn is_recreated(&self, partition: &Partition) -> bool {
        match (self.topics.get(&partition.topic), self.entry(partition)) {
            (Some(topic), Some(entry)) => topic.identity.differs_from(&entry.source),
            _ => false,
        }
    }
}

fn has_partition(topics: &Topics, partition: &Partition) -> bool {
    topics.get(&partition.topic).is_some_and(|topic| partition.index < topic.partitions)
}
