//! Picks a stage's next step.

use std::collections::BTreeMap;
use std::time::Duration;

use super::state::{PartitionState, ReadMode};
use super::{LEDGER_REFRESH, Tracker};
use crate::{Change, Claim, Cursor, EndOffset, Epoch, Partition, Role, Seek, Start, TopicIdentity};

/// A shadow reads the ledger at each trigger to learn how far it may go, but at least this often.
const SHADOW_REFRESH: Duration = Duration::from_secs(1);

/// What a stage is to do next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Read the whole ledger, and call [`Tracker::observe_ledger`].
    ReadLedger,
    /// Look up `startingOffsets`, or with `from_beginning` the start of the logs, and call [`Tracker::resolved_start`].
    ResolveStart { partitions: Vec<Partition>, from_beginning: bool },
    /// Look up `endingOffsets`, and call [`Tracker::resolved_end`].
    ResolveEnd(Vec<Partition>),
    /// Look up where the assignment's seek request leads, and call [`Tracker::resolved_seek`].
    ResolveSeek(Vec<Partition>),
    /// Apply this to the ledger, and call [`Tracker::applied`].
    Apply(Change),
    /// Read from these cursors until the trigger closes the batch, or just wait if there are none. Report trouble to
    /// [`Tracker::out_of_range`] and [`Tracker::stop`], then call [`Tracker::close_batch`]. Apply any change that these
    /// give, and call [`Tracker::applied`].
    Batch(BTreeMap<Partition, Cursor>),
}

impl Tracker {
    /// The next step: read the ledger, store the starting positions, claim, and only then read records.
    pub fn next(&self, now: Duration) -> Step {
        if self.read_at.is_none_or(|at| now.saturating_sub(at) >= self.refresh_interval()) {
            return Step::ReadLedger;
        }
        if self.awaits_rebuild() {
            return self.step_after_rebuild();
        }
        if self.refusal().is_some() {
            return Step::Batch(BTreeMap::new());
        }
        if let Some(step) = self.step_to_start() {
            return step;
        }
        if let Some(step) = self.step_to_claim() {
            return step;
        }
        Step::Batch(self.cursors(now))
    }

    fn refresh_interval(&self) -> Duration {
        if self.shadow || self.awaits_rebuild() { self.settings.interval.min(SHADOW_REFRESH) } else { LEDGER_REFRESH }
    }

    /// Stores the starting positions of the first topic that has none. That comes before any claim, and does not wait
    /// for an assignment, so that `latest` means the moment that the pipeline first ran.
    fn step_to_start(&self) -> Option<Step> {
        let has_run = self.entries().any(|(_, entry)| entry.epoch != Epoch::NONE);
        if self.assignment.role == Role::Retired || (self.shadow && !has_run) {
            return None;
        }
        let (name, topic) = self.topics.iter().find(|(name, topic)| topic.partitions > 0 && !self.is_started(name))?;
        let partitions: Vec<_> = (0..topic.partitions).map(|index| Partition::new(name, index)).collect();
        if partitions.iter().any(|partition| self.origins.contains_key(partition)) {
            let origin = |partition: &Partition| (partition.clone(), self.origins.get(partition).copied().unwrap_or(0));
            let positions = partitions.iter().map(origin).collect();
            return Some(Step::Apply(Change::Start(Start { source: topic.identity.clone(), positions })));
        }
        let appeared = self.first_topics.as_ref().is_some_and(|first| !first.contains(name));
        Some(Step::ResolveStart { partitions, from_beginning: appeared || (self.settings.by_pattern && has_run) })
    }

    pub(super) fn is_started(&self, topic: &str) -> bool {
        let whole = Partition::new(topic, 0)..=Partition::new(topic, i32::MAX);
        self.ledger.as_ref().is_some_and(|ledger| ledger.range(whole).next().is_some())
    }

    /// The claim that is due, or a look-up that it needs first.
    pub(super) fn step_to_claim(&self) -> Option<Step> {
        if self.shadow {
            return self.step_to_try_endings();
        }
        let awaiting_seek = self.awaiting_seek().into_iter().map(|(partition, _)| partition);
        let unresolved: Vec<_> = awaiting_seek.filter(|at| !self.seek_targets.contains_key(at)).cloned().collect();
        if !unresolved.is_empty() {
            return Some(Step::ResolveSeek(unresolved));
        }
        let mut seek = self.accepted_seek();
        let mut partitions = self.partitions_to_claim(seek.is_some());
        if partitions.is_empty() {
            return None;
        }
        // No seek moves a partition that has never run, so its first claim records even a request that is held.
        let is_new = |partition: &Partition| self.entry(partition).is_none_or(|entry| entry.epoch == Epoch::NONE);
        if self.assignment.seek_is_held && partitions.keys().any(is_new) {
            partitions.retain(|partition, _| is_new(partition));
            seek = self.assignment.seek.clone().map(|request| Seek { request, positions: BTreeMap::new() });
        }
        let mut endings = BTreeMap::new();
        if let Some(setting) = &self.settings.ending {
            for partition in partitions.keys() {
                let Some(&offset) = self.endings.get(partition) else {
                    return Some(Step::ResolveEnd(partitions.into_keys().collect()));
                };
                endings.insert(partition.clone(), EndOffset { setting: setting.clone(), offset });
            }
        }
        let candidate = match self.assignment.role {
            Role::Candidate { active } => Some((self.settings.sql.clone(), active)),
            Role::Active | Role::Retired => None,
        };
        Some(Step::Apply(Change::Claim(Claim {
            epoch: self.assignment.epoch,
            owner: self.settings.owner.clone(),
            revision: self.settings.revision,
            fingerprint: self.settings.fingerprint.clone(),
            candidate,
            partitions,
            endings,
            seek,
            rebuild: None,
        })))
    }

    /// A shadow has no use for `endingOffsets` yet, but a revision that cannot look them up must not take over.
    fn step_to_try_endings(&self) -> Option<Step> {
        self.settings.ending.as_ref()?;
        let assigned = self.assignment.partitions.iter();
        let untried: Vec<_> =
            assigned.filter(|at| self.exists(at) && !self.endings.contains_key(at)).cloned().collect();
        if untried.is_empty() { None } else { Some(Step::ResolveEnd(untried)) }
    }

    /// The assigned partitions that have no confirmed claim at the assignment's epoch, or that a seek is to move.
    fn partitions_to_claim(&self, has_seek: bool) -> BTreeMap<Partition, TopicIdentity> {
        let epoch = self.assignment.epoch;
        let mut partitions = BTreeMap::new();
        for partition in &self.assignment.partitions {
            let is_confirmed = self.states.get(partition).is_some_and(|state| state.has_confirmed_claim(epoch));
            let needs_claim = !is_confirmed || (has_seek && self.is_seeking(partition));
            let is_fenced = self.entry(partition).is_some_and(|entry| entry.epoch > epoch);
            if needs_claim && !is_fenced && self.exists(partition) && !self.has_state_to_load(partition) {
                partitions.insert(partition.clone(), self.topics[&partition.topic].identity.clone());
            }
        }
        partitions
    }

    fn has_state_to_load(&self, partition: &Partition) -> bool {
        let has_state = self.entry(partition).is_some_and(|entry| entry.commit_count() > 0);
        self.settings.loads_state && has_state && !self.loaded.contains(&partition.index)
    }

    fn cursors(&self, now: Duration) -> BTreeMap<Partition, Cursor> {
        let mut cursors = BTreeMap::new();
        for (partition, state) in &self.states {
            if let Some(cursor) = self.cursor(now, partition, state) {
                cursors.insert(partition.clone(), cursor);
            }
        }
        cursors
    }

    /// Where the next batch reads a partition; `None` if it is not to be read now.
    fn cursor(&self, now: Duration, partition: &Partition, state: &PartitionState) -> Option<Cursor> {
        let entry = self.entry(partition)?;
        let position = state.position;
        // Reading on in a partition that has gone to another worker could pass the seek's target, once it was accepted.
        let is_judged = self.assignment.seek_is_held && !self.is_seek_deferred();
        let may_read_during_seek = !is_judged && self.assignment.partitions.contains(partition);
        let is_paused = self.is_seeking(partition) && !may_read_during_seek;
        if !self.exists(partition) || self.is_recreated(partition) || is_paused {
            return None;
        }
        let mut retry_limit = None;
        if let Some(stop) = state.current_stop() {
            if stop.retry_at.is_none_or(|at| now < at) {
                return None;
            }
            // A bad record is tried again by itself. A bad result is not, since a later one may replace it.
            if !self.settings.reads_results {
                retry_limit = Some(stop.offset + 1);
            }
        }
        let limit = match state.mode {
            ReadMode::Writer { in_doubt: true, .. } => return None,
            ReadMode::Writer { .. } => match entry.intended_until {
                Some(until) if until > position => return Some(Cursor { position, limit: Some(until), exact: true }),
                _ => retry_limit,
            },
            ReadMode::Shadow(_) => Some(entry.until),
            ReadMode::Sample => Some(state.log?.bounds.end),
        };
        let end = self.end_of(partition);
        if end.is_some_and(|end| position >= end) {
            return None;
        }
        let limit = limit.into_iter().chain(end).min();
        Some(Cursor { position, limit: limit.map(|limit| limit.max(position)), exact: false })
    }
}
