//! Checks who writes, and when a revision takes over.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_crds::spec::{Promotion, Strategy};
use lockstep_operator::plan::State;
use lockstep_protocol::Partition;

use super::records::RecordChecker;
use super::{Checked, require};
use crate::api::Api;
use crate::kafka::{Kafka, Log, SOURCE};
use crate::sinks::{LedgerId, Sinks};
use crate::spec::{FIRST_BAD_OFFSET, Quality, QueryKind, RevisionId, RevisionSpec, Target};
use crate::time::Seconds;

/// By how many seconds a jump of an operator's clock may shorten a wait.
const CLOCK_SLACK: Seconds = 2;

#[derive(Default)]
pub struct UpgradeChecker {
    revisions: BTreeMap<RevisionId, RevisionHistory>,
    /// The revisions that the user has ever approved.
    approved: BTreeSet<RevisionId>,
    /// Who last wrote a row, for each ledger and partition.
    last_writers: BTreeMap<(LedgerId, Partition), RevisionId>,
    /// By how much a wait may be too short. It is nothing until an operator's clock has jumped.
    slack: Seconds,
}

/// What has been seen of one revision.
#[derive(Default)]
struct RevisionHistory {
    made_at: Seconds,
    /// Where the source's logs ended when it was made.
    log_ends: Vec<i64>,
    /// The targets of the revision that it was tried against.
    shadowed: Vec<Target>,
    /// How far each of those had been written when it was made, unless a seek has come between.
    written: BTreeMap<(Target, i32), i64>,
    /// Each offset that it has read up to as a shadow, and when.
    reached: BTreeMap<(Target, i32), Vec<(i64, Seconds)>>,
    active_since: Option<Seconds>,
}

impl UpgradeChecker {
    pub fn on_approval(&mut self, revision: RevisionId) {
        self.approved.insert(revision);
    }

    pub fn on_operator_clock_jump(&mut self) {
        self.slack = CLOCK_SLACK;
    }

    pub fn on_shadow_read(&mut self, revision: RevisionId, target: Target, partition: i32, until: i64, now: Seconds) {
        if let Some(history) = self.revisions.get_mut(&revision) {
            history.reached.entry((target, partition)).or_default().push((until, now));
        }
    }

    /// After a seek, a shadow follows the new position, and need not reach the old one.
    pub fn on_seek(&mut self, target: Target, partition: i32) {
        for history in self.revisions.values_mut() {
            history.written.remove(&(target, partition));
        }
    }

    pub fn forget_writers(&mut self, ledger: LedgerId) {
        self.last_writers.retain(|(each, _), _| *each != ledger);
    }

    /// There is no way back to an earlier revision, and no row from a shadow but into topics of its own.
    pub fn check_writer(&mut self, ledger: LedgerId, origin: &Partition, writer: RevisionId) -> Checked {
        if ledger.generation.is_some_and(|generation| generation.revision == writer.number) {
            return Ok(());
        }
        if let Some(before) = self.last_writers.insert((ledger, origin.clone()), writer) {
            require(before.uid != writer.uid || before <= writer, || {
                format!("a second switch: {ledger:?} got a row of {origin} from {writer:?} after one from {before:?}")
            })?;
        }
        let may_write = (self.revisions.get(&writer))
            .is_some_and(|history| history.active_since.is_some() || !history.shadowed.contains(&ledger.target));
        require(may_write, || format!("a write before promotion: {ledger:?} got a row from {writer:?}"))
    }

    /// Sees the operator's state just before it replaces the one in `api`.
    pub fn check_state(
        &mut self,
        after: &State,
        api: &Api,
        records: &RecordChecker,
        kafka: &Kafka,
        sinks: &Sinks,
        now: Seconds,
    ) -> Checked {
        let id = |number| RevisionId { uid: api.uid, number };
        for revision in after.revisions() {
            self.revisions
                .entry(id(revision.number()))
                .or_insert_with(|| RevisionHistory::new(api, records, kafka, now));
        }
        let before = &api.state;
        let Some(active) = &after.active else { return Ok(()) };
        let number = active.number();
        let was_candidate = before.candidate.as_ref().is_some_and(|candidate| candidate.number() == number);
        let checked = match before.active.as_ref().map(|old| old.number()) {
            Some(old) if old != number && was_candidate => (self.check_promotion(id(number), after, api, records, now))
                .map_err(|flaw| format!("revision {number} was promoted {flaw}")),
            Some(old) if old != number => {
                let has_written = self.last_writers.values().any(|writer| *writer == id(old));
                require(!has_written || before.superseded.is_some(), || {
                    format!("revision {old} was replaced without a trial")
                })
            }
            _ if active.running && !before.retiring.is_empty() && after.retiring.is_empty() => {
                self.check_handover(id(number), after, api, records, sinks, now)
            }
            _ => Ok(()),
        };
        self.revisions.entry(id(number)).or_default().active_since.get_or_insert(now);
        checked
    }

    /// A candidate must have read, a soak ago, all that there was to reach when it was made.
    fn check_promotion(
        &self,
        id: RevisionId,
        after: &State,
        api: &Api,
        records: &RecordChecker,
        now: Seconds,
    ) -> Checked {
        let history = &self.revisions[&id];
        let upgrade = &after.settings.upgrade;
        let Some(spec) = api.revisions.get(&id.number).filter(|spec| spec.quality != Quality::Invalid) else {
            return Err("though it cannot run".to_owned());
        };
        require(upgrade.promotion != Promotion::Manual || self.approved.contains(&id), || {
            "without approval".to_owned()
        })?;
        let is_broken = |spec: &RevisionSpec| spec.quality == Quality::Broken;
        let shares_fault = is_broken(spec) && api.active_revision().is_some_and(is_broken);

        let mut caught_up_at = history.made_at;
        for &target in &spec.targets {
            for (partition, &log_end) in (0..).zip(&history.log_ends) {
                let behind =
                    |goal| format!("before it had caught up with offset {goal} of {target:?} partition {partition}");
                if !history.shadowed.contains(&target) {
                    // A new target is judged by what it holds, since an abandoned candidate may have written some of it.
                    let mut goal = log_end.min(records.ending(target, partition).unwrap_or(log_end));
                    if shares_fault {
                        goal = goal.min(FIRST_BAD_OFFSET);
                    }
                    // The rebuild of an appended target stays where the old query is.
                    let is_held = target.query.has_windows() && records.has_several_states(target);
                    require(is_held || records.furthest(target, partition) >= goal, || behind(goal))?;
                } else if let Some(&goal) = history.written.get(&(target, partition)) {
                    let mut reads = history.reached.get(&(target, partition)).into_iter().flatten();
                    let (_, at) = reads.find(|(until, _)| *until >= goal).ok_or_else(|| behind(goal))?;
                    caught_up_at = caught_up_at.max(*at);
                }
            }
        }
        let soak = if upgrade.strategy == Strategy::Recreate { 0 } else { upgrade.soak.0.as_secs() };
        require(now + self.slack >= caught_up_at + soak, || {
            format!("{}s after it caught up, with a soak of {soak}s", now - caught_up_at)
        })
    }

    /// The old workers go only once every partition has been claimed, or the wait for that has run out.
    fn check_handover(
        &self,
        id: RevisionId,
        after: &State,
        api: &Api,
        records: &RecordChecker,
        sinks: &Sinks,
        now: Seconds,
    ) -> Checked {
        let history = &self.revisions[&id];
        let waited = now + self.slack - history.active_since.unwrap_or(now);
        let targets = api.revisions.get(&id.number).map(|spec| spec.targets.as_slice()).unwrap_or_default();
        let mut has_unclaimed = false;
        for (ledger, entries) in &sinks.ledgers {
            if !targets.contains(&ledger.target) || ledger.is_copy_of_rebuild() {
                continue;
            }
            has_unclaimed |= entries.iter().any(|(partition, entry)| {
                let was_known = partition.topic != SOURCE || (partition.index as usize) < history.log_ends.len();
                let is_in_use = ledger.state_of(partition) == records.state_in_use(ledger.target);
                was_known && is_in_use && entry.owner == api.owner() && entry.revision < id.number
            });
        }
        require(!has_unclaimed || waited >= after.settings.upgrade.timeout.0.as_secs(), || {
            format!("the old workers were removed before revision {} had claimed", id.number)
        })
    }
}

impl RevisionHistory {
    fn new(api: &Api, records: &RecordChecker, kafka: &Kafka, now: Seconds) -> Self {
        let shadowed = api.active_revision().map(|spec| spec.targets.clone()).unwrap_or_default();
        let mut written = BTreeMap::new();
        // Only the rows of a copy show how far its shadow has read.
        for &target in shadowed.iter().filter(|target| target.query == QueryKind::Copy) {
            for partition in 0..kafka.source().len() as i32 {
                let history = records.history(target, partition);
                if history.has_new_records {
                    written.insert((target, partition), history.next);
                }
            }
        }
        Self {
            made_at: now,
            log_ends: kafka.source().iter().map(Log::end).collect(),
            shadowed,
            written,
            ..Self::default()
        }
    }
}
