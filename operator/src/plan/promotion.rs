//! Decides whether a candidate takes over, goes on waiting, or is removed.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use lockstep_crds::spec::{Promotion, Seek, Strategy, Upgrade};
use lockstep_protocol::{PartitionProgress, ProblemKind};

use super::baseline::{Baseline, StopCause, UpgradePhase};
use super::liveness::{Liveness, WorkerHealth, progress_of};
use super::timers::{Confirmation, LowestLag, Timers, Wait};
use super::{Observed, Probe, RevisionState};

/// Whether a candidate is promoted, goes on waiting, or fails with this cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum PromotionVerdict {
    Promote,
    Wait(CandidateProgress),
    Fail(String),
}

/// How a candidate is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CandidateProgress {
    /// How many offsets it has still to read, over all outputs; absent while that is unknown.
    pub behind: Option<u64>,
    /// What the candidate is waiting for, in words for the status.
    pub message: String,
    /// Only the user's approval is missing.
    pub awaits_approval: bool,
}

/// The inputs from which one pass judges a candidate.
pub(super) struct PromotionCheck<'a> {
    pub candidate: &'a RevisionState,
    pub liveness: &'a Liveness<'a>,
    pub active: &'a RevisionState,
    pub observed: &'a Observed,
    pub upgrade: &'a Upgrade,
    /// The seek request that waits for the candidate to take over.
    pub seek: Option<&'a Seek>,
    /// Whether the candidate's planned assignment is the recorded one, which its workers may have seen.
    pub is_published: bool,
}

impl PromotionCheck<'_> {
    pub fn judge(&self, timers: &mut Timers) -> PromotionVerdict {
        // A confirmation lasts only while every pass gets as far as asking for it.
        let earlier_confirmation = timers.confirmation.take();
        if let Some(cause) = self.failure() {
            return PromotionVerdict::Fail(cause);
        }
        let revision = self.candidate.number();
        let behind = self.behind();
        let soak_id = self.soak_id();
        let soak = if self.upgrade.strategy == Strategy::Recreate { Duration::ZERO } else { self.upgrade.soak.0 };
        let blocker = self.blocker(behind);
        let soaked = if blocker.is_none() { Some(timers.waited(Wait::Soak(revision, soak_id))) } else { None };
        let wait = |message: String, awaits_approval| {
            PromotionVerdict::Wait(CandidateProgress { behind, message, awaits_approval })
        };
        if self.is_overdue(timers, behind, soaked, soak) {
            let cause = blocker.unwrap_or_else(|| "it keeps falling behind or restarting".to_owned());
            return PromotionVerdict::Fail(format!(
                "it came no closer to catching up for {}: {cause}",
                self.upgrade.timeout
            ));
        }
        if let Some(blocker) = blocker {
            return wait(blocker, false);
        }
        if soaked.is_none_or(|soaked| soaked < soak) {
            return wait(format!("it has caught up, and must stay so for {}", self.upgrade.soak), false);
        }
        if let Some(cause) = self.excess_bad_records(UpgradePhase::Promotion) {
            return PromotionVerdict::Fail(cause);
        }
        if self.upgrade.promotion == Promotion::Manual && self.observed.approved != Some(revision) {
            let annotation = lockstep_crds::names::PROMOTE_ANNOTATION;
            return wait(format!("it has caught up; to promote it, set the annotation {annotation}={revision}"), true);
        }
        // A report has no date, and a worker that cannot reach the API server leaves a good one standing. So a new
        // epoch is published now, and reports that name it are known to be from after the soak.
        let current = self.observed.state.epoch;
        let pending = earlier_confirmation.filter(|pending| pending.soak_id == soak_id);
        let confirmation = pending.unwrap_or(Confirmation { soak_id, epoch: current.next() });
        timers.confirmation = Some(confirmation);
        let answered = self.liveness.progress().all(|(_, progress)| progress.epoch >= current.max(confirmation.epoch));
        if !answered || !self.is_published {
            return wait("it has caught up, and its workers are asked to confirm that".to_owned(), false);
        }
        PromotionVerdict::Promote
    }

    fn baseline(&self) -> Baseline<'_> {
        Baseline { active: self.active, observed: self.observed }
    }

    fn excess_bad_records(&self, phase: UpgradePhase) -> Option<String> {
        self.baseline().excess_bad_records(self.candidate, self.liveness, self.upgrade.bad_record_tolerance, phase)
    }

    /// Why the candidate fails at once, if it does.
    fn failure(&self) -> Option<String> {
        (self.liveness.problem(ProblemKind::Invalid))
            .or_else(|| self.baseline().own_stop(self.liveness))
            .or_else(|| self.baseline().other_cluster(self.liveness, self.seek))
            .or_else(|| self.excess_bad_records(UpgradePhase::CatchingUp))
            .or_else(|| self.liveness.failure().filter(|failure| failure.fatal).map(|failure| failure.message))
    }

    /// What keeps the candidate from having caught up, if anything does.
    fn blocker(&self, behind: Option<u64>) -> Option<String> {
        if !self.candidate.running {
            return Some(format!("waiting for the workers of revision {} to stop", self.active.number()));
        }
        if let Some(cause) = self.liveness.problem(ProblemKind::Outage) {
            return Some(cause);
        }
        if let Some(ordinal) = (0..self.candidate.size).find(|&ordinal| !self.is_confirmed_up(ordinal)) {
            let waiting = || format!("waiting for {} to answer", self.liveness.worker(ordinal));
            return Some(self.liveness.failure().map_or_else(waiting, |failure| failure.message));
        }
        if self.liveness.reports.values().any(|report| report.discovered.is_none()) {
            return Some("waiting for the partitions of the source to be looked up".to_owned());
        }
        if !self.candidate.is_fully_assigned() {
            return Some("waiting for the ledgers to be read".to_owned());
        }
        let caught_up = |at: &PartitionProgress| match at.stopped_at {
            Some(offset) => self.baseline().stop_cause(&at.partition, offset) == StopCause::Shared,
            None => at.caught_up || at.done,
        };
        if self.assigned_progress().all(|at| at.is_some_and(caught_up)) {
            return None;
        }
        if let Some(restore) = self.liveness.restore() {
            let restoring = format!("it is restoring state: {}%", restore.percent());
            return Some(self.liveness.problem(ProblemKind::Stopped).unwrap_or(restoring));
        }
        let otherwise = if behind.is_some() { "it is catching up" } else { "how far behind it is is not yet known" };
        Some(self.liveness.problem(ProblemKind::Stopped).unwrap_or_else(|| otherwise.to_owned()))
    }

    /// Readiness stands in for a boot id only where no worker can be reached. Otherwise it may just be out of date,
    /// as for a pod on a node that has died.
    fn is_confirmed_up(&self, ordinal: u32) -> bool {
        let answered = |probe: &Probe| matches!(probe, Probe::Answered(_));
        let pods = &self.observed.pods;
        self.liveness.health(ordinal) == WorkerHealth::Up
            && (pods.get(&self.liveness.worker(ordinal)).is_some_and(|pod| answered(&pod.probe))
                || !pods.values().any(|pod| answered(&pod.probe)))
    }

    /// The reported progress of each assigned partition of each output; `None` for one that its worker does not list.
    fn assigned_progress(&self) -> impl Iterator<Item = Option<&PartitionProgress>> {
        self.candidate.worker_set.workers.iter().flat_map(move |(ordinal, assigned)| {
            self.candidate.template.outputs.iter().flat_map(move |output| {
                let progress = self.liveness.reports.get(ordinal).and_then(|report| progress_of(report, output));
                let listed = progress.iter().flat_map(|progress| &progress.partitions);
                let listed: BTreeMap<_, _> = listed.map(|at| (&at.partition, at)).collect();
                assigned.iter().map(move |partition| listed.get(&partition).copied())
            })
        })
    }

    fn behind(&self) -> Option<u64> {
        if !self.candidate.is_fully_assigned() {
            return None;
        }
        self.assigned_progress().try_fold(0u64, |sum, at| Some(sum.saturating_add(at?.lag?)))
    }

    /// Names one unbroken soak. It changes whenever a worker restarts or lapses, even between two reports, or is given
    /// other partitions. A new epoch leaves it alone, since the active revision's failovers make new epochs too.
    fn soak_id(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (ordinal, report) in &self.liveness.reports {
            (ordinal, &report.boot, self.candidate.worker_set.workers.get(ordinal).map(|set| &set.0)).hash(&mut hasher);
            for output in &report.outputs {
                output.progress.times_fell_behind.hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    /// Whether the candidate has gone for `timeout` without coming closer than it has ever been.
    ///
    /// A soak that is under way is never cut short. Once a soak has begun, the timeout is longer by one soak and no
    /// more, so a candidate whose soaks keep breaking is removed in the end.
    fn is_overdue(&self, timers: &mut Timers, behind: Option<u64>, soaked: Option<Duration>, soak: Duration) -> bool {
        let now = timers.watched();
        let revision = self.candidate.number();
        let partitions = self.candidate.partition_count();
        let has_passed_soak = soaked.is_some_and(|soaked| soaked >= soak);
        let mut lowest_lag = match timers.lowest_lag {
            Some(kept) if kept.revision == revision && kept.partitions == partitions && !has_passed_soak => kept,
            _ => LowestLag { revision, partitions, behind: None, offsets_restored: 0, at: now, has_soaked: false },
        };
        if let Some(behind) = behind
            && lowest_lag.behind.is_none_or(|lowest| behind < lowest)
        {
            lowest_lag.behind = Some(behind);
            lowest_lag.at = now;
        }
        if let Some(restore) = self.liveness.restore()
            && restore.offsets_read != lowest_lag.offsets_restored
        {
            lowest_lag.offsets_restored = restore.offsets_read;
            lowest_lag.at = now;
        }
        let allowed = self.upgrade.timeout.0 + if lowest_lag.has_soaked { soak } else { Duration::ZERO };
        lowest_lag.has_soaked |= soaked.is_some();
        timers.lowest_lag = Some(lowest_lag);
        let is_soaking = soaked.is_some_and(|soaked| !soaked.is_zero());
        !is_soaking && now - lowest_lag.at >= allowed
    }
}
