use std::collections::BTreeMap;
use std::time::Duration;

use super::state::{PartitionState, ReadMode};
use super::{LEDGER_REFRESH, Tracker};
use crate::{Change, Claim, Cursor, EndOffset, Entry, Epoch, Partition, Role, Seek, Start};

/// A shadow reads the ledger at each trigger to learn how far it may go, but at least this often.
const SHADOW_REFRESH: Duration = Duration::from_secs(1);

/// What an output is to do next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Read the whole ledger, and call [`Tracker::observe_ledger`].
    ReadLedger,
    /// Look up `startingOffsets`, or with `from_beginning` the start of the logs, and call [`Tracker::resolved_start`].
    ResolveStart { partitions: Vec<Partition>, from_beginning: bool },
    /// Look up `endingOffsets`, and call [`Tracker::resolved_end`].
    ResolveEnd(Vec<Partition>),
    /// Look up where the duty's seek request leads, and call [`Tracker::resolved_seek`].
    ResolveSeek(Vec<Partition>),
    /// Apply this to the ledger, and call [`Tracker::applied`].
    Apply(Change),
    /// Read from these cursors until the trigger closes the batch, or just wait if there are none. Report trouble to
    /// [`Tracker::out_of_range`] and [`Tracker::stop`], then call [`Tracker::close_batch`]. Apply any change that these
    /// give, and call [`Tracker::applied`].
    Batch(BTreeMap<Partition, Cursor>),
}

impl Tracker {
    /// The next step.
    pub fn next(&self, now: Duration) -> Step {
        if self.read_at.is_none_or(|at| now.saturating_sub(at) >= self.refresh_interval()) {
            return Step::ReadLedger;
        }
        if self.refusal().is_some() {
            return Step::Batch(BTreeMap::new());
        }
        self.start().or_else(|| self.claim()).unwrap_or_else(|| Step::Batch(self.cursors(now)))
    }

    fn refresh_interval(&self) -> Duration {
        if self.shadow { self.settings.interval.min(SHADOW_REFRESH) } else { LEDGER_REFRESH }
    }

    /// Stores the starting positions of the first topic that has none. That comes before any claim, and does not wait
    /// for a duty, so that `latest` means the moment that the pipeline first ran.
    fn start(&self) -> Option<Step> {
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

    fn is_started(&self, topic: &str) -> bool {
        let whole = Partition::new(topic, 0)..=Partition::new(topic, i32::MAX);
        self.ledger.as_ref().is_some_and(|ledger| ledger.range(whole).next().is_some())
    }

    fn claim(&self) -> Option<Step> {
        if self.shadow {
            // It has no use for them yet, but a revision whose endings cannot be looked up must not take over.
            let partitions = self.assignment.partitions.iter().filter(|_| self.settings.ending.is_some());
            let untried = partitions.filter(|at| self.exists(at) && !self.endings.contains_key(at));
            return Some(Vec::from_iter(untried.cloned())).filter(|untried| !untried.is_empty()).map(Step::ResolveEnd);
        }
        let epoch = self.assignment.epoch;
        let unresolved = self.awaiting_seek().filter(|(partition, _)| !self.seek_targets.contains_key(partition));
        let unresolved: Vec<_> = unresolved.map(|(partition, _)| partition.clone()).collect();
        if !unresolved.is_empty() {
            return Some(Step::ResolveSeek(unresolved));
        }
        let mut seek = self.seek().filter(|_| !self.assignment.seek_is_held);
        let is_sure = |state: &PartitionState| matches!(state.mode, ReadMode::Writer { epoch: own, in_doubt: false } if own == epoch);
        let mut partitions: BTreeMap<_, _> = (self.assignment.partitions.iter())
            .filter(|partition| {
                !self.states.get(partition).is_some_and(is_sure) || (seek.is_some() && self.is_seeking(partition))
            })
            .filter(|partition| self.entry(partition).is_none_or(|entry| entry.epoch <= epoch))
            .filter_map(|partition| {
                let topic = self.topics.get(&partition.topic).filter(|topic| partition.index < topic.partitions)?;
                Some((partition.clone(), topic.identity.clone()))
            })
            .collect();
        if partitions.is_empty() {
            return None;
        }
        // No request moves a partition that has never run, so its first claim takes note even of one that is held.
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
            epoch,
            owner: self.settings.owner.clone(),
            revision: self.settings.revision,
            fingerprint: self.settings.fingerprint.clone(),
            candidate,
            partitions,
            endings,
            seek,
        })))
    }

    /// The entries of the duty that have run, and have not answered its seek request.
    fn awaiting_seek(&self) -> impl Iterator<Item = (&Partition, &Entry)> {
        let request = self.assignment.seek.as_ref().filter(|_| self.assignment.role == Role::Active);
        request.into_iter().flat_map(move |request| {
            (self.assignment.partitions.iter())
                .filter(|partition| self.exists(partition))
                .filter_map(|partition| Some((partition, self.entry(partition)?)))
                .filter(move |(_, entry)| entry.epoch != Epoch::NONE && !entry.seeks.contains(request))
        })
    }

    /// Whether a partition has yet to answer the seek request.
    pub(super) fn is_seeking(&self, partition: &Partition) -> bool {
        self.assignment
            .seek
            .as_ref()
            .zip(self.entry(partition))
            .is_some_and(|(request, entry)| !entry.seeks.contains(request))
    }

    /// The first entry that the seek request would corrupt. One such entry refuses the request for all.
    pub(super) fn seek_that_would_count_again(&self) -> Option<(&Partition, &Entry)> {
        self.awaiting_seek().find(|(partition, entry)| {
            let target = self.seek_targets.get(partition).copied().flatten().zip(self.topics.get(&partition.topic));
            target.is_some_and(|(position, topic)| entry.would_count_again(position, &topic.identity))
        })
    }

    /// The verdict on a request that is held. It is yes once every target is looked up and every partition claimed,
    /// since nothing can move those positions any more.
    pub(super) fn accepts_seek(&self) -> Option<bool> {
        if !self.assignment.seek_is_held || self.assignment.seek.is_none() || self.assignment.partitions.is_empty() {
            return None;
        }
        if self.seek_that_would_count_again().is_some() { Some(false) } else { self.claim().is_none().then_some(true) }
    }

    /// The seek that a claim carries. A candidate's new target only takes note of the request.
    fn seek(&self) -> Option<Seek> {
        let request = self.assignment.seek.clone().filter(|_| self.seek_that_would_count_again().is_none())?;
        let targets =
            self.seek_targets.iter().filter_map(|(partition, position)| Some((partition.clone(), (*position)?)));
        Some(Seek { request, positions: targets.collect() })
    }

    fn cursors(&self, now: Duration) -> BTreeMap<Partition, Cursor> {
        let cursors = self.states.iter().map(|(partition, state)| (partition, self.cursor(now, partition, state)));
        cursors.filter_map(|(partition, cursor)| Some((partition.clone(), cursor?))).collect()
    }

    fn cursor(&self, now: Duration, partition: &Partition, state: &PartitionState) -> Option<Cursor> {
        let (entry, position, end) = (self.entry(partition)?, state.position, self.end_of(partition));
        // Reading on in a partition that has gone to another worker could pass the target that was accepted.
        let may_move = !self.assignment.seek_is_held && self.assignment.partitions.contains(partition);
        let is_held = !may_move && self.is_seeking(partition);
        if !self.exists(partition) || self.is_recreated(partition) || is_held {
            return None;
        }
        let retried = match state.current_stop() {
            Some(stop) if stop.retry_at.is_none_or(|at| now < at) => return None,
            stop => stop.filter(|_| !self.settings.reads_results).map(|stop| stop.offset + 1),
        };
        let reach = match state.mode {
            ReadMode::Writer { in_doubt: true, .. } => return None,
            ReadMode::Writer { .. } => match entry.pending.filter(|&until| until > position) {
                Some(until) => return Some(Cursor { position, limit: Some(until), exact: true }),
                None => retried,
            },
            ReadMode::Shadow(_) => Some(entry.until),
            ReadMode::Sample => Some(state.log?.bounds.end),
        };
        if end.is_some_and(|end| position >= end) {
            return None;
        }
        Some(Cursor {
            position,
            limit: reach.into_iter().chain(end).min().map(|limit| limit.max(position)),
            exact: false,
        })
    }
}
