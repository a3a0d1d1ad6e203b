//! Watches the worker of a local run, and decides when the run is over.

use std::time::{Duration, Instant};

use lockstep_crds::spec::Seek;
use lockstep_protocol::{Problem, ProblemKind, Progress};
use tokio::sync::watch;

use crate::exit::Failure;
use crate::journal::ProblemLog;
use crate::progress::RunBar;
use crate::worker::{self, Worker};

const POLL: Duration = Duration::from_millis(100);
/// A run that is meant to end gives up after an outage this long, so that a scheduled job does not hang.
const PATIENCE: Duration = Duration::from_secs(60);

/// How long a run that is meant to end has been failing.
#[derive(Default)]
pub struct OutageDeadline {
    since: Option<Instant>,
    /// A count that goes up when the outputs that fail commit records, or make their batches smaller after a timeout.
    progress: u64,
}

impl OutageDeadline {
    /// Takes note that the run fails now, and of how far it has come.
    pub fn has_run_out(&mut self, progress: u64) -> bool {
        let since = self.since.get_or_insert_with(|| {
            tracing::warn!("this run keeps trying for {} s without progress, and then gives up", PATIENCE.as_secs());
            Instant::now()
        });
        if progress > self.progress {
            (*since, self.progress) = (Instant::now(), progress);
        }
        since.elapsed() >= PATIENCE
    }
}

/// Returns when the run is over: on a signal, at its end if it `ends`, or on a problem that waiting will not mend.
/// It releases a seek request that is `held` once every output has accepted it. The outputs with the `excused` indexes
/// may have been broken by a static table.
pub async fn supervise(
    worker: &mut Worker,
    excused: &[usize],
    ends: bool,
    mut bar: RunBar,
    mut held: Option<(Seek, watch::Sender<bool>)>,
) -> Result<(), Failure> {
    for &index in excused {
        worker.statuses()[index].note_that_it_fitted_before();
    }
    let (mut journal, mut patience) = (ProblemLog::default(), OutageDeadline::default());
    while worker.pause(POLL).await? {
        // A board is asked on both sides of the report, since its trouble may begin or end in between.
        let broken = || Vec::from_iter(worker.statuses().iter().map(|status| status.was_broken_from_outside()));
        let (before, report, is_broken) = (broken(), worker.report(), broken());
        if before != is_broken {
            continue;
        }
        // An output that worked until something outside changed is retried, and the others go on. But a seek moves all of
        // its outputs or none, so it would hold the others for ever.
        let holds_seek = |name: &str| held.as_ref().is_some_and(|(seek, _)| seek.request_for(name).is_some());
        let mut sound = report.clone();
        let mut flags = is_broken.iter();
        if is_broken.contains(&false) || worker.statuses().iter().any(|status| status.has_claimed()) {
            sound.outputs.retain(|output| flags.next() == Some(&false) || holds_seek(&output.name));
        }
        // A static table that does not load is the problem of the outputs that read it.
        if !excused.is_empty() {
            sound.problems = Vec::from_iter(worker.source_problem());
        }
        let is_final = |problem: &Problem| problem.kind < ProblemKind::Stopped;
        if let Some(problem) = worker::problems(&sound).filter(is_final).min_by_key(|problem| problem.kind) {
            return Err(problem.into());
        }
        let is_accepted = |seek: &Seek| {
            report
                .outputs
                .iter()
                .all(|it| seek.request_for(&it.name).is_none() || it.progress.accepts_seek == Some(true))
        };
        if let Some((_, hold)) = held.take_if(|(seek, _)| is_accepted(seek)) {
            hold.send_replace(false);
        }
        bar.hide();
        journal.note(&report);
        bar.show(&report);
        if !ends {
            continue;
        }
        let partitions = || sound.outputs.iter().flat_map(|output| &output.progress.partitions);
        let assigned = sound.outputs.iter().all(|output| !output.progress.partitions.is_empty());
        let outage = worker::problems(&sound).find(|problem| problem.kind == ProblemKind::Outage);
        if assigned && outage.is_none() && partitions().all(|at| at.done || at.stopped_at.is_some()) {
            let worst = worker::problems(&report).min_by_key(|problem| problem.kind);
            return worst.filter(|problem| problem.kind <= ProblemKind::Stopped).map_or(Ok(()), |it| Err(it.into()));
        }
        // An output can also fail as a whole, with no partition to blame.
        let unblamed =
            sound.outputs.iter().filter(|it| it.progress.partitions.iter().all(|at| at.stopped_at.is_none()));
        let failed = unblamed.flat_map(|it| &it.progress.problems).find(|problem| problem.kind == ProblemKind::Stopped);
        let is_failing = |progress: &&Progress| progress.problems.iter().any(|it| it.kind != ProblemKind::Notice);
        let failing = sound.outputs.iter().map(|output| &output.progress).filter(is_failing);
        let records: u64 = failing.flat_map(|it| &it.partitions).filter_map(|at| Some(at.claimed?.records)).sum();
        let smaller_batches: u64 = worker.statuses().iter().map(|status| status.times_made_smaller()).sum();
        match outage.or(failed.cloned()) {
            Some(problem) if patience.has_run_out(records + smaller_batches) => return Err(problem.into()),
            Some(_) => {}
            None => patience = OutageDeadline::default(),
        }
    }
    Ok(())
}
