//! Decides which workers are alive, and whose reports may be believed.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_crds::contract::Report;
use lockstep_protocol::{Epoch, PartitionProgress, Problem, ProblemKind, Progress, RestoreProgress};

use super::timers::{Timers, Wait};
use super::{Observed, Pod, PodFailure, PodPhase, Probe, RevisionState, WorkerId};

/// How long a worker has to finish its batch when its pod is deleted.
pub const GRACE_PERIOD: Duration = Duration::from_secs(15);
/// The least time that a worker gets to start, or to follow an assignment, however short `failoverAfter` is.
const MIN_WORKER_TIMEOUT: Duration = Duration::from_secs(30);

/// A worker's health, which decides whether it gains, keeps or loses partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WorkerHealth {
    /// It answers and reports, so it may be given partitions.
    Up,
    /// It keeps its partitions for now, and gets no more.
    Unresponsive,
    /// It has no pod yet. Its share is kept for it, but others read those partitions meanwhile.
    AwaitingPod,
    /// It loses its partitions.
    Down,
}

/// The health and the current reports of one revision's workers.
pub(super) struct Liveness<'a> {
    revision: u32,
    observed: &'a Observed,
    health_by_ordinal: Vec<WorkerHealth>,
    /// The reports of the processes that run now, by ordinal.
    pub reports: BTreeMap<u32, &'a Report>,
}

impl Pod {
    fn answers(&self) -> bool {
        if self.phase == PodPhase::Terminating {
            return false;
        }
        match self.probe {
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

impl<'a> Liveness<'a> {
    pub fn of(revision: &RevisionState, observed: &'a Observed, failover_after: Duration, timers: &mut Timers) -> Self {
        let mut liveness =
            Self { revision: revision.number(), observed, health_by_ordinal: Vec::new(), reports: BTreeMap::new() };
        if !revision.running {
            return liveness;
        }
        for ordinal in 0..revision.size {
            let worker = liveness.worker(ordinal);
            let report = observed.current_report(worker);
            let start_timeout = failover_after.max(MIN_WORKER_TIMEOUT);
            let timeout =
                if revision.worker_set.workers.contains_key(&ordinal) { failover_after } else { start_timeout };
            let health = match (report, observed.pods.get(&worker)) {
                (Some(report), _) if follows_assignment(report, observed.state.epoch) => WorkerHealth::Up,
                (Some(report), _) if timers.waited(Wait::Follow(worker, latest_epoch(report))) < start_timeout => {
                    WorkerHealth::Up
                }
                (Some(_), _) => WorkerHealth::Down,
                (None, Some(pod)) if pod.phase == PodPhase::Terminating => WorkerHealth::Down,
                (None, _) if timers.waited(Wait::Worker(worker)) >= timeout => WorkerHealth::Down,
                (None, Some(_)) => WorkerHealth::Unresponsive,
                (None, None) => WorkerHealth::AwaitingPod,
            };
            liveness.health_by_ordinal.push(health);
            if let Some(report) = report {
                liveness.reports.insert(ordinal, report);
            }
        }
        liveness
    }

    pub fn worker(&self, ordinal: u32) -> WorkerId {
        WorkerId { revision: self.revision, ordinal }
    }

    pub fn health(&self, ordinal: u32) -> WorkerHealth {
        self.health_by_ordinal.get(ordinal as usize).copied().unwrap_or(WorkerHealth::AwaitingPod)
    }

    /// Whether a worker is down through a fault, and not because it was asked to leave.
    pub fn has_failed(&self, ordinal: u32) -> bool {
        let is_terminating =
            self.observed.pods.get(&self.worker(ordinal)).is_some_and(|pod| pod.phase == PodPhase::Terminating);
        self.health(ordinal) == WorkerHealth::Down && !is_terminating
    }

    /// The state of each output on each worker that runs.
    pub fn progress(&self) -> impl Iterator<Item = (&'a str, &'a Progress)> {
        self.reports.values().flat_map(|report| &report.outputs).map(|output| (output.name.as_str(), &output.progress))
    }

    /// How far the workers are with loading state, while any is.
    pub fn restore(&self) -> Option<RestoreProgress> {
        RestoreProgress::sum(self.progress().filter_map(|(_, progress)| progress.restore))
    }

    /// The first problem of a kind, with the name of its output.
    pub fn problem(&self, kind: ProblemKind) -> Option<String> {
        let find = |problems: &'a [Problem]| problems.iter().find(|problem| problem.kind == kind);
        let of_worker = self.reports.values().find_map(|report| find(&report.problems)).map(Problem::to_string);
        of_worker.or_else(|| {
            self.progress().find_map(|(name, progress)| Some(with_output_name(name, find(&progress.problems)?)))
        })
    }

    /// Why a pod does not run; a fatal cause before any other.
    pub fn failure(&self) -> Option<PodFailure> {
        let mut failures = Vec::new();
        let mut lacks_pod = false;
        for ordinal in 0..self.health_by_ordinal.len() as u32 {
            let worker = self.worker(ordinal);
            let Some(pod) = self.observed.pods.get(&worker) else {
                lacks_pod = true;
                continue;
            };
            if let Some(failure) = &pod.failure
                && !pod.answers()
            {
                failures.push(PodFailure { message: format!("{worker}: {}", failure.message), fatal: failure.fatal });
            }
        }
        if lacks_pod && let Some(failure) = self.observed.creation_failures.get(&self.revision) {
            failures.insert(0, failure.clone());
        }
        failures.into_iter().min_by_key(|failure| !failure.fatal)
    }

    /// Whether every partition of every output passes a test, in its worker's report of this epoch or a later one.
    pub fn all_partitions(
        &self,
        revision: &RevisionState,
        epoch: Epoch,
        test: impl Fn(&PartitionProgress) -> bool,
    ) -> bool {
        if !revision.is_fully_assigned() {
            return false;
        }
        for (ordinal, assigned) in &revision.worker_set.workers {
            for output in &revision.template.outputs {
                let progress = self.reports.get(ordinal).and_then(|report| progress_of(report, output));
                let Some(progress) = progress.filter(|progress| progress.epoch >= epoch) else { return false };
                let listed: BTreeMap<_, _> = progress.partitions.iter().map(|at| (&at.partition, at)).collect();
                if !assigned.iter().all(|partition| listed.get(&partition).is_some_and(|at| test(at))) {
                    return false;
                }
            }
        }
        true
    }
}

/// One output's part of a report.
pub fn progress_of<'a>(report: &'a Report, output: &str) -> Option<&'a Progress> {
    report.outputs.iter().find(|each| each.name == output).map(|each| &each.progress)
}

/// A problem's message, with the name of its output unless it already starts with that.
pub(super) fn with_output_name(output: &str, problem: &Problem) -> String {
    // A report has no field that says whether a message names its output, and workers of 0.1.0 send both kinds. The
    // text decides only the prefix that is shown.
    let is_named = problem.message.starts_with("output ") || problem.message.starts_with("spec.");
    if is_named { problem.message.clone() } else { format!("output {output}: {problem}") }
}

fn latest_epoch(report: &Report) -> Option<Epoch> {
    report.outputs.iter().map(|output| output.progress.epoch).max()
}

/// Whether a worker keeps up with the assignment. One that is cut off from the API server still answers, but never
/// hears of an epoch. One that reports a problem is behind for that reason, and is not counted as cut off.
fn follows_assignment(report: &Report, epoch: Epoch) -> bool {
    let is_held_up = |problems: &[Problem]| problems.iter().any(|problem| problem.kind != ProblemKind::Warning);
    latest_epoch(report) >= Some(epoch)
        || is_held_up(&report.problems)
        || report.outputs.iter().any(|output| is_held_up(&output.progress.problems))
}

/// The pods to delete without waiting for their node. That is safe, because the ledger fences what may still run.
pub(super) fn evictions(observed: &Observed, failover_after: Duration, timers: &mut Timers) -> Vec<WorkerId> {
    let mut overdue = |pod: &Pod| match pod.phase {
        PodPhase::Terminating => timers.waited(Wait::Exit(pod.uid.clone())) >= failover_after.max(GRACE_PERIOD),
        PodPhase::Pending => false,
        // A new pod would have the same failure, and deleting this one would hide it.
        _ if pod.answers() || pod.failure.is_some() => false,
        _ if pod.probe == Probe::Pending => {
            timers.waited(Wait::Pod(pod.uid.clone())) >= failover_after.max(MIN_WORKER_TIMEOUT)
        }
        _ => timers.waited(Wait::Pod(pod.uid.clone())) >= failover_after,
    };
    observed.pods.iter().filter(|(_, pod)| overdue(pod)).map(|(&worker, _)| worker).collect()
}
