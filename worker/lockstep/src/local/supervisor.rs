//! Watches the worker of a local run, and decides when the run is over.

use std::time::{Duration, Instant};

use lockstep_crds::contract::Report;
use lockstep_crds::spec::Seek;
use lockstep_protocol::{Problem, ProblemKind, Progress};
use lockstep_runtime::{Worker, WorkerSnapshot};
use tokio::sync::watch;

use crate::exit::Failure;
use crate::logging::{ProblemLog, all_problems};
use crate::progress::RunBar;

const POLL: Duration = Duration::from_millis(100);
/// A run that is meant to end gives up after an outage this long, so that a scheduled job does not hang.
const LONGEST_OUTAGE: Duration = Duration::from_secs(60);

/// How long a run that is meant to end has been failing.
#[derive(Default)]
pub struct OutageDeadline {
    since: Option<Instant>,
    /// A count that goes up when the outputs that fail commit records, or make their batches smaller after a timeout.
    progress: u64,
}

impl OutageDeadline {
    /// Takes note that the run fails now, and of how far it has come.
    pub fn has_passed(&mut self, progress: u64) -> bool {
        let since = self.since.get_or_insert_with(|| {
            let seconds = LONGEST_OUTAGE.as_secs();
            tracing::warn!("this run keeps trying for {seconds} s without progress, and then gives up");
            Instant::now()
        });
        if progress > self.progress {
            *since = Instant::now();
            self.progress = progress;
        }
        since.elapsed() >= LONGEST_OUTAGE
    }
}

/// A seek request that no output carries out until all have accepted it.
pub struct HeldSeek {
    pub seek: Seek,
    pub is_held: watch::Sender<bool>,
}

impl HeldSeek {
    fn moves(&self, output: &str) -> bool {
        self.seek.request_for(output).is_some()
    }

    fn is_accepted(&self, report: &Report) -> bool {
        report.outputs.iter().all(|output| !self.moves(&output.name) || output.progress.accepts_seek == Some(true))
    }
}

pub struct Supervisor {
    /// The indexes of the outputs that were invalid at the start, perhaps because a static table has changed.
    pub invalid_outputs: Vec<usize>,
    /// Whether the run is meant to end by itself.
    pub ends: bool,
    pub held_seek: Option<HeldSeek>,
    pub bar: RunBar,
}

impl Supervisor {
    /// Returns when the run is over: on a signal, at its end, or on a problem that waiting will not mend.
    pub async fn supervise(mut self, worker: &mut Worker) -> Result<(), Failure> {
        for &index in &self.invalid_outputs {
            worker.outputs()[index].note_earlier_run();
        }
        let mut problem_log = ProblemLog::default();
        let mut deadline = OutageDeadline::default();
        while worker.wait_while_running(POLL).await? {
            let snapshot = worker.snapshot();
            let deciding = self.part_that_decides(worker, &snapshot);
            let report = snapshot.report;
            if let Some(problem) = worst_problem(&deciding)
                && problem.kind.is_fatal()
            {
                return Err(problem.into());
            }
            if let Some(held) = self.held_seek.take_if(|held| held.is_accepted(&report)) {
                held.is_held.send_replace(false);
            }
            self.bar.hide();
            problem_log.note(&report);
            self.bar.show(&report);
            if !self.ends {
                continue;
            }
            if is_finished(&deciding) {
                // A run with nothing to read is finished by its claim, and the warnings that say why come after that.
                if worker.outputs().iter().any(|output| output.is_claiming()) {
                    continue;
                }
                problem_log.note(&worker.snapshot().report);
                return match worst_problem(&report) {
                    Some(problem) if problem.kind.is_fatal() || problem.kind == ProblemKind::Stopped => {
                        Err(problem.into())
                    }
                    _ => Ok(()),
                };
            }
            let Some(problem) = problem_being_retried(&deciding) else {
                deadline = OutageDeadline::default();
                continue;
            };
            let smaller_batches: u64 = worker.outputs().iter().map(|output| output.times_made_smaller()).sum();
            if deadline.has_passed(records_of_failing_outputs(&deciding) + smaller_batches) {
                return Err(problem.into());
            }
        }
        Ok(())
    }

    /// The report without what must not end the run. An output that worked until something outside changed is retried,
    /// and the others go on.
    fn part_that_decides(&self, worker: &Worker, snapshot: &WorkerSnapshot) -> Report {
        let mut report = snapshot.report.clone();
        let is_broken = |output: &str| snapshot.broken_from_outside.contains(output);
        let is_any_working = worker.outputs().iter().any(|output| !is_broken(output.name()) || output.has_claimed());
        if is_any_working {
            // A seek moves all of its outputs or none, so a broken one would hold the others for ever.
            let holds_seek = |output: &str| self.held_seek.as_ref().is_some_and(|held| held.moves(output));
            report.outputs.retain(|output| !is_broken(&output.name) || holds_seek(&output.name));
        }
        // A static table that does not load is the problem of the outputs that read it.
        if !self.invalid_outputs.is_empty() {
            report.problems = Vec::from_iter(snapshot.source_problem.clone());
        }
        report
    }
}

fn worst_problem(report: &Report) -> Option<Problem> {
    all_problems(report).min_by_key(|problem| problem.kind)
}

fn outage(report: &Report) -> Option<Problem> {
    all_problems(report).find(|problem| problem.kind == ProblemKind::Outage)
}

/// Whether every partition of every output has reached its end, or is stopped.
fn is_finished(report: &Report) -> bool {
    let has_ended = |progress: &Progress| {
        !progress.partitions.is_empty() && progress.partitions.iter().all(|at| at.done || at.stopped_at.is_some())
    };
    outage(report).is_none() && report.outputs.iter().all(|output| has_ended(&output.progress))
}

/// An outage, or the failure of an output as a whole, with no partition to blame.
fn problem_being_retried(report: &Report) -> Option<Problem> {
    outage(report).or_else(|| {
        (report.outputs.iter().map(|output| &output.progress))
            .filter(|progress| progress.partitions.iter().all(|at| at.stopped_at.is_none()))
            .flat_map(|progress| &progress.problems)
            .find(|problem| problem.kind == ProblemKind::Stopped)
            .cloned()
    })
}

fn records_of_failing_outputs(report: &Report) -> u64 {
    (report.outputs.iter().map(|output| &output.progress))
        .filter(|progress| progress.problems.iter().any(|problem| problem.kind != ProblemKind::Warning))
        .flat_map(|progress| &progress.partitions)
        .filter_map(|at| Some(at.claimed?.records))
        .sum()
}
