//! Decides which workers are alive, and whose reports may be believed.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_crds::contract::Report;
use lockstep_protocol::{Epoch, PartitionProgress, Problem, ProblemKind, Progress};

use super::timers::{Timers, Wait};
use super::{Fleet, Observed, Pod, Probe, Stage, Trouble, WorkerId};

/// How long a worker has to finish its batch when its pod is deleted.
pub const GRACE_PERIOD: Duration = Duration::from_secs(15);
/// The least time that a worker gets to start, or to follow an assignment, however short `failoverAfter` is.
const ALLOWANCE: Duration = Duration::from_secs(30);

/// What may be asked of a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// It answers and reports, so it may be given partitions.
    Up,
    /// It keeps its partitions for now, and gets no more.
    Quiet,
    /// It has no pod yet. Its share is kept for it, but others read those partitions meanwhile.
    Expected,
    /// It loses its partitions.
    Gone,
}

/// The workers of one revision, as they are now.
pub(super) struct Roster<'a> {
    revision: u32,
    observed: &'a Observed,
    standings: Vec<Standing>,
    /// The reports of the processes that run now, by ordinal.
    pub reports: BTreeMap<u32, &'a Report>,
}

impl Pod {
    fn answers(&self) -> bool {
        match self.probe {
            _ if self.stage == Stage::Leaving => false,
            Probe::Answered(_) => true,
            Probe::Unreachable => self.ready,
            Probe::Pending | Probe::Silent => false,
        }
    }
}

impl Observed {
    /// A worker's report, if the process that wrote it still runs.
    pub fn current_report(&self, worker: WorkerId) -> Option<&Report> {
        let pod = self.pods.get(&worker).filter(|pod| pod.answers())?;
        self.reports.get(&worker).filter(|report| match &pod.probe {
            Probe::Answered(boot) => *boot == report.boot,
            _ => !report.boot.is_empty(),
        })
    }
}

impl<'a> Roster<'a> {
    pub fn call(fleet: &Fleet, observed: &'a Observed, failover_after: Duration, timers: &mut Timers) -> Self {
        let mut roster = Self { revision: fleet.revision(), observed, standings: Vec::new(), reports: BTreeMap::new() };
        for ordinal in 0..if fleet.running { fleet.size } else { 0 } {
            let worker = roster.worker(ordinal);
            let report = observed.current_report(worker);
            let allowance = failover_after.max(ALLOWANCE);
            let patience = if fleet.crew.workers.contains_key(&ordinal) { failover_after } else { allowance };
            let standing = match (report, observed.pods.get(&worker)) {
                (Some(report), _) if follows(report, observed.state.epoch) => Standing::Up,
                (Some(_), _) if timers.waited(Wait::Follow(worker)) < allowance => Standing::Up,
                (Some(_), _) => Standing::Gone,
                (None, Some(pod)) if pod.stage == Stage::Leaving => Standing::Gone,
                (None, _) if timers.waited(Wait::Worker(worker)) >= patience => Standing::Gone,
                (None, Some(_)) => Standing::Quiet,
                (None, None) => Standing::Expected,
            };
            roster.standings.push(standing);
            roster.reports.extend(report.map(|report| (ordinal, report)));
        }
        roster
    }

    pub fn worker(&self, ordinal: u32) -> WorkerId {
        WorkerId { revision: self.revision, ordinal }
    }

    pub fn standing(&self, ordinal: u32) -> Standing {
        self.standings.get(ordinal as usize).copied().unwrap_or(Standing::Expected)
    }

    /// Whether a worker is gone through a fault, and not because it was asked to leave.
    pub fn has_failed(&self, ordinal: u32) -> bool {
        let is_leaving = self.observed.pods.get(&self.worker(ordinal)).is_some_and(|pod| pod.stage == Stage::Leaving);
        self.standing(ordinal) == Standing::Gone && !is_leaving
    }

    /// The state of each output on each worker that runs.
    pub fn progress(&self) -> impl Iterator<Item = (&'a str, &'a Progress)> {
        self.reports.values().flat_map(|report| &report.outputs).map(|output| (output.name.as_str(), &output.progress))
    }

    /// The first problem of a kind, with the name of its output.
    pub fn problem(&self, kind: ProblemKind) -> Option<String> {
        let find = |problems: &'a [Problem]| problems.iter().find(|problem| problem.kind == kind);
        let of_worker = self.reports.values().find_map(|report| find(&report.problems)).map(Problem::to_string);
        of_worker.or_else(|| self.progress().find_map(|(name, progress)| Some(about(name, find(&progress.problems)?))))
    }

    /// Why a pod does not run; a fatal cause before any other.
    pub fn trouble(&self) -> Option<Trouble> {
        let of_pods = (0..self.standings.len() as u32).map(|ordinal| self.worker(ordinal)).filter_map(|worker| {
            let trouble = self.observed.pods.get(&worker).filter(|pod| !pod.answers())?.trouble.as_ref()?;
            Some(Trouble { message: format!("{worker}: {}", trouble.message), fatal: trouble.fatal })
        });
        let lacks_pod = (0..self.standings.len() as u32).any(|at| !self.observed.pods.contains_key(&self.worker(at)));
        let rejection = self.observed.rejections.get(&self.revision).filter(|_| lacks_pod).cloned();
        rejection.into_iter().chain(of_pods).min_by_key(|trouble| !trouble.fatal)
    }

    /// Whether every partition of every output passes a test, by the word of its worker at this epoch or later.
    pub fn everywhere(&self, fleet: &Fleet, epoch: Epoch, test: impl Fn(&PartitionProgress) -> bool) -> bool {
        fleet.is_fully_assigned()
            && fleet.crew.workers.iter().all(|(ordinal, assigned)| {
                fleet.content.outputs.iter().all(|output| {
                    let progress = self.reports.get(ordinal).and_then(|report| progress_of(report, output));
                    progress.filter(|progress| progress.epoch >= epoch).is_some_and(|progress| {
                        let listed: BTreeMap<_, _> = progress.partitions.iter().map(|at| (&at.partition, at)).collect();
                        assigned.iter().all(|partition| listed.get(&partition).is_some_and(|at| test(at)))
                    })
                })
            })
    }
}

/// One output's part of a report.
pub fn progress_of<'a>(report: &'a Report, output: &str) -> Option<&'a Progress> {
    report.outputs.iter().find(|each| each.name == output).map(|each| &each.progress)
}

/// A problem's message, with the name of its output unless it already starts with that.
pub(super) fn about(output: &str, problem: &Problem) -> String {
    let named = problem.message.starts_with("output ") || problem.message.starts_with("spec.");
    if named { problem.message.clone() } else { format!("output {output}: {problem}") }
}

/// A worker that is cut off from the API server still answers, but never hears of an epoch. One that names a problem
/// has another excuse.
fn follows(report: &Report, epoch: Epoch) -> bool {
    let excuse = |problems: &[Problem]| problems.iter().any(|problem| problem.kind <= ProblemKind::Outage);
    excuse(&report.problems)
        || report.outputs.iter().any(|output| output.progress.epoch >= epoch || excuse(&output.progress.problems))
}

/// The pods to delete without waiting for their node. That is safe, because the ledger fences what may still run.
pub(super) fn evictions(observed: &Observed, failover_after: Duration, timers: &mut Timers) -> Vec<WorkerId> {
    let mut overdue = |pod: &Pod| match pod.stage {
        Stage::Leaving => timers.waited(Wait::Exit(pod.uid.clone())) >= failover_after.max(GRACE_PERIOD),
        Stage::Waiting => false,
        // A new pod would have the same trouble, and deleting this one would hide it.
        _ if pod.answers() || pod.trouble.is_some() => false,
        _ if pod.probe == Probe::Pending => timers.waited(Wait::Pod(pod.uid.clone())) >= failover_after.max(ALLOWANCE),
        _ => timers.waited(Wait::Pod(pod.uid.clone())) >= failover_after,
    };
    observed.pods.iter().filter(|(_, pod)| overdue(pod)).map(|(&worker, _)| worker).collect()
}
