//! Decides whether a candidate takes over, goes on waiting, or is removed.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use lockstep_crds::spec::{Promotion, Seek, Strategy, Upgrade};
use lockstep_protocol::{PartitionProgress, ProblemKind};

use super::evidence::{Baseline, Moment, Stop};
use super::roster::{Roster, Standing, progress_of};
use super::timers::{Headway, Timers, Wait};
use super::{Fleet, Observed, Probe};

/// What becomes of a candidate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Promote,
    Wait(Trial),
    Fail(String),
}

/// How a candidate is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trial {
    /// How many offsets it has still to read, over all outputs; absent while that is unknown.
    pub behind: Option<u64>,
    /// What it is waiting for.
    pub message: String,
    /// Only the user's approval is missing.
    pub awaits_approval: bool,
}

/// One look at a candidate.
pub(super) struct Gate<'a> {
    pub candidate: &'a Fleet,
    pub roster: &'a Roster<'a>,
    pub active: &'a Fleet,
    pub observed: &'a Observed,
    pub upgrade: &'a Upgrade,
    /// The seek request that waits for the candidate to take over.
    pub seek: Option<&'a Seek>,
    /// The assignment that the workers may have seen is the one that is planned.
    pub published: bool,
}

impl Gate<'_> {
    pub fn judge(&self, timers: &mut Timers) -> Verdict {
        let challenge = timers.challenge.take();
        if let Some(cause) = self.failure() {
            return Verdict::Fail(cause);
        }
        let (revision, behind, streak) = (self.candidate.revision(), self.behind(), self.streak());
        let soak = if self.upgrade.strategy == Strategy::Recreate { Duration::ZERO } else { self.upgrade.soak.0 };
        let obstacle = self.obstacle(behind);
        let soaked = obstacle.is_none().then(|| timers.waited(Wait::Soak(revision, streak)));
        let passed = soaked.is_some_and(|soaked| soaked >= soak);
        let overdue = self.is_overdue(timers, behind, soaked, soak);
        let wait = |message: String, awaits_approval| Verdict::Wait(Trial { behind, message, awaits_approval });
        if overdue {
            let cause = obstacle.unwrap_or_else(|| "it keeps falling behind or restarting".to_owned());
            return Verdict::Fail(format!("it came no closer to catching up for {}: {cause}", self.upgrade.timeout));
        }
        if let Some(obstacle) = obstacle {
            return wait(obstacle, false);
        }
        if !passed {
            return wait(format!("it has caught up, and must stay so for {}", self.upgrade.soak), false);
        }
        if let Some(cause) = self.excess_of_bad(Moment::Promotion) {
            return Verdict::Fail(cause);
        }
        if self.upgrade.promotion == Promotion::Manual && self.observed.approved != Some(revision) {
            let annotation = lockstep_crds::names::PROMOTE_ANNOTATION;
            return wait(format!("it has caught up; to promote it, set the annotation {annotation}={revision}"), true);
        }
        // A report has no date, and a worker that cannot reach the API server leaves a good one standing. So a new
        // epoch is published now, and reports that name it are known to be from after the soak.
        let current = self.observed.state.epoch;
        let standing = challenge.filter(|&(of, _)| of == streak);
        let (_, challenge) = *timers.challenge.insert(standing.unwrap_or((streak, current.next())));
        let answered = self.roster.progress().all(|(_, progress)| progress.epoch >= current.max(challenge));
        if !answered || !self.published {
            return wait("it has caught up, and its workers are asked to confirm that".to_owned(), false);
        }
        Verdict::Promote
    }

    fn baseline(&self) -> Baseline<'_> {
        Baseline { active: self.active, observed: self.observed }
    }

    fn excess_of_bad(&self, moment: Moment) -> Option<String> {
        self.baseline().excess_of_bad(self.candidate, self.roster, self.upgrade.bad_record_tolerance, moment)
    }

    fn failure(&self) -> Option<String> {
        (self.roster.problem(ProblemKind::Invalid))
            .or_else(|| self.baseline().own_stop(self.roster))
            .or_else(|| self.baseline().other_cluster(self.roster, self.seek))
            .or_else(|| self.excess_of_bad(Moment::CatchingUp))
            .or_else(|| self.roster.trouble().filter(|trouble| trouble.fatal).map(|trouble| trouble.message))
    }

    /// What keeps the candidate from having caught up, if anything does.
    fn obstacle(&self, behind: Option<u64>) -> Option<String> {
        if !self.candidate.running {
            return Some(format!("waiting for the workers of revision {} to stop", self.active.revision()));
        }
        if let Some(cause) = self.roster.problem(ProblemKind::Outage) {
            return Some(cause);
        }
        if let Some(ordinal) = (0..self.candidate.size).find(|&ordinal| !self.is_vouched_for(ordinal)) {
            let waiting = || format!("waiting for {} to answer", self.roster.worker(ordinal));
            return Some(self.roster.trouble().map_or_else(waiting, |trouble| trouble.message));
        }
        if self.roster.reports.values().any(|report| report.discovered.is_none()) {
            return Some("waiting for the partitions of the source to be looked up".to_owned());
        }
        if !self.candidate.is_fully_assigned() {
            return Some("waiting for the ledgers to be read".to_owned());
        }
        let caught_up = |at: &PartitionProgress| match at.stopped_at {
            Some(offset) => self.baseline().stop(&at.partition, offset) == Stop::Shared,
            None => at.caught_up || at.done,
        };
        if self.assigned().all(|at| at.is_some_and(caught_up)) {
            return None;
        }
        let otherwise = if behind.is_some() { "it is catching up" } else { "how far behind it is is not yet known" };
        Some(self.roster.problem(ProblemKind::Stopped).unwrap_or_else(|| otherwise.to_owned()))
    }

    /// Readiness stands in for a boot id only where no worker can be reached. Otherwise it may just be out of date,
    /// as for a pod on a node that has died.
    fn is_vouched_for(&self, ordinal: u32) -> bool {
        let answered = |probe: &Probe| matches!(probe, Probe::Answered(_));
        let pods = &self.observed.pods;
        self.roster.standing(ordinal) == Standing::Up
            && (pods.get(&self.roster.worker(ordinal)).is_some_and(|pod| answered(&pod.probe))
                || !pods.values().any(|pod| answered(&pod.probe)))
    }

    /// What the workers say of each output and partition that they are assigned.
    fn assigned(&self) -> impl Iterator<Item = Option<&PartitionProgress>> {
        self.candidate.crew.workers.iter().flat_map(move |(ordinal, assigned)| {
            self.candidate.content.outputs.iter().flat_map(move |output| {
                let progress = self.roster.reports.get(ordinal).and_then(|report| progress_of(report, output));
                let listed = progress.iter().flat_map(|progress| &progress.partitions);
                let listed: BTreeMap<_, _> = listed.map(|at| (&at.partition, at)).collect();
                assigned.iter().map(move |partition| listed.get(&partition).copied())
            })
        })
    }

    fn behind(&self) -> Option<u64> {
        let sum = || self.assigned().try_fold(0u64, |sum, at| Some(sum.saturating_add(at?.lag?)));
        self.candidate.is_fully_assigned().then(sum).flatten()
    }

    /// Changes whenever a worker restarts or lapses, even between two reports, or is given other partitions. A new
    /// epoch leaves it alone, since the active revision's troubles make new epochs too.
    fn streak(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (ordinal, report) in &self.roster.reports {
            (ordinal, &report.boot, self.candidate.crew.workers.get(ordinal).map(|set| &set.0)).hash(&mut hasher);
            report.outputs.iter().for_each(|output| output.progress.lapses.hash(&mut hasher));
        }
        hasher.finish()
    }

    /// Whether the candidate has gone for `timeout` without coming closer than it has ever been.
    ///
    /// A soak that is under way is never cut short. One that breaks counts as lost time, after the first, so that a
    /// candidate that keeps lapsing is removed in the end.
    fn is_overdue(&self, timers: &mut Timers, behind: Option<u64>, soaked: Option<Duration>, soak: Duration) -> bool {
        let (now, revision, partitions) =
            (timers.watched(), self.candidate.revision(), self.candidate.partition_count());
        let fresh = Headway { revision, partitions, least_behind: None, at: now, has_soaked: false };
        let same = |headway: &Headway| (headway.revision, headway.partitions) == (revision, partitions);
        let kept = timers.headway.take().filter(|headway| same(headway) && soaked.is_none_or(|soaked| soaked < soak));
        let headway = timers.headway.insert(kept.unwrap_or(fresh));
        if behind.is_some_and(|behind| headway.least_behind.is_none_or(|least| behind < least)) {
            (headway.least_behind, headway.at) = (behind, now);
        }
        let allowed = self.upgrade.timeout.0 + if headway.has_soaked { soak } else { Duration::ZERO };
        headway.has_soaked |= soaked.is_some();
        soaked.is_none_or(|soaked| soaked.is_zero()) && now - headway.at >= allowed
    }
}
