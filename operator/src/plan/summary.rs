//! Says in one phase and one sentence how a pipeline is.

use lockstep_crds::status::Phase;
use lockstep_protocol::{Epoch, ProblemKind};

use super::liveness::{Liveness, WorkerHealth};
use super::{
    CandidateProgress, FailedUpgrade, Observed, Reason, RevisionPhase, RevisionState, SeekVerdict, State, seek,
};

/// The longest message that is stored or shown. An event takes no more than 1 KiB.
const MESSAGE_BYTES: usize = 1000;

/// Which one of the three conditions holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The pipeline is as the spec asks.
    Ready,
    /// It is not, and may get there unaided.
    Reconciling,
    /// It is not, and somebody has to act.
    Stalled,
}

/// The phase, condition, reason and message that a pipeline's status shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StatusSummary {
    pub phase: Phase,
    pub condition: Condition,
    pub reason: Reason,
    pub message: String,
}

impl FailedUpgrade {
    pub(super) fn explain(&self, active: u32) -> String {
        format!("revision {} failed, so revision {active} stays until the spec changes: {}", self.revision, self.cause)
    }
}

impl StatusSummary {
    pub fn new(phase: Phase, condition: Condition, reason: Reason, message: impl AsRef<str>) -> Self {
        Self { phase, condition, reason, message: truncate_message(message.as_ref()) }
    }

    pub fn stalled(phase: Phase, reason: Reason, message: impl AsRef<str>) -> Self {
        Self::new(phase, Condition::Stalled, reason, message)
    }

    fn reconciling(phase: Phase, reason: Reason, message: impl AsRef<str>) -> Self {
        Self::new(phase, Condition::Reconciling, reason, message)
    }

    pub(super) fn of(
        observed: &Observed,
        state: &State,
        liveness: Option<&Liveness>,
        candidate_progress: Option<&CandidateProgress>,
    ) -> Self {
        let summary = Self::ignoring_seek_hold(observed, state, liveness, candidate_progress);
        let Some(hold) = liveness.and_then(|liveness| seek::hold(state, liveness)) else { return summary };
        let with_hold = format!("{hold}; {}", summary.message);
        match summary.reason {
            Reason::Running => Self::reconciling(summary.phase, Reason::Seeking, hold),
            // A trial may last for days without an alert, because records flow meanwhile. Under a hold they do not.
            Reason::Upgrading | Reason::AwaitingPromotion => {
                Self::reconciling(summary.phase, Reason::Seeking, with_hold)
            }
            reason => Self::new(summary.phase, summary.condition, reason, with_hold),
        }
    }

    fn ignoring_seek_hold(
        observed: &Observed,
        state: &State,
        liveness: Option<&Liveness>,
        candidate_progress: Option<&CandidateProgress>,
    ) -> Self {
        let writing =
            state.active.as_ref().is_some_and(|active| active.running && active.phase > RevisionPhase::Unassigned);
        if let Err(cause) = &observed.desired {
            return Self::stalled(if writing { Phase::Degraded } else { Phase::Failed }, Reason::InvalidSpec, cause);
        }
        if let Some(cause) = &state.superseded {
            return Self::stalled(
                Phase::Failed,
                Reason::Superseded,
                format!("stopped until the spec is edited: {cause}"),
            );
        }
        if state.settings.suspend {
            return Self::without_workers(observed, Phase::Suspended, Reason::Suspended, "spec.suspend is set");
        }
        let (Some(active), Some(liveness)) = (&state.active, liveness) else {
            return Self::reconciling(Phase::Starting, Reason::Starting, "waiting for the first revision");
        };
        let revision = active.number();
        if let SeekVerdict::Refused(cause) = &state.seek_verdict {
            return Self::stalled(Phase::Degraded, Reason::SeekRefused, format!("no position has moved: {cause}"));
        }
        if let Some(failed_upgrade) = &state.failed_upgrade {
            return Self::stalled(Phase::Degraded, Reason::UpgradeFailed, failed_upgrade.explain(revision));
        }
        // An edit may fix the active revision's fault, so its trial comes first.
        if let (Some(candidate), Some(progress)) = (&state.candidate, candidate_progress) {
            return Self::during_trial(active, liveness, candidate, progress);
        }
        if active.template != state.template {
            let message = format!("the edit waits for revision {revision} to claim its partitions");
            return Self::reconciling(Phase::Upgrading, Reason::Upgrading, message);
        }
        if active.phase == RevisionPhase::Completed {
            let message = "every partition has reached its ending offset";
            return Self::without_workers(observed, Phase::Completed, Reason::Completed, message);
        }
        Self::fault(active, liveness).unwrap_or_else(|| Self::without_fault(observed, state, active, liveness))
    }

    fn during_trial(
        active: &RevisionState,
        liveness: &Liveness,
        candidate: &RevisionState,
        progress: &CandidateProgress,
    ) -> Self {
        let reason = if progress.awaits_approval { Reason::AwaitingPromotion } else { Reason::Upgrading };
        let message = format!("revision {} is on trial: {}", candidate.number(), progress.message);
        let interruption = if active.running {
            Self::fault(active, liveness).map(|fault| fault.message)
        } else if active.phase != RevisionPhase::Completed && progress.awaits_approval {
            Some(format!("revision {} has been stopped", active.number()))
        } else {
            None
        };
        match interruption {
            // The phase tells an alert that records do not flow meanwhile.
            Some(cause) => Self::reconciling(Phase::Degraded, reason, format!("{message}; meanwhile, {cause}")),
            None => Self::reconciling(Phase::Upgrading, reason, message),
        }
    }

    /// The summary of a pipeline that should have no workers. It is ready once they have gone.
    fn without_workers(observed: &Observed, phase: Phase, reason: Reason, message: &str) -> Self {
        if observed.pods.is_empty() {
            Self::new(phase, Condition::Ready, reason, message)
        } else {
            Self::reconciling(phase, Reason::Stopping, format!("{message}; the workers are stopping"))
        }
    }

    /// The active revision's worst fault, if it has one.
    fn fault(active: &RevisionState, liveness: &Liveness) -> Option<Self> {
        let mut partitions = liveness.progress().flat_map(|(_, progress)| &progress.partitions);
        let is_writing = partitions.any(|at| at.claimed.is_some());
        let stalled_phase = if is_writing { Phase::Degraded } else { Phase::Failed };
        let retrying_phase =
            if is_writing || active.phase >= RevisionPhase::Established { Phase::Degraded } else { Phase::Starting };
        if let Some(message) = liveness.problem(ProblemKind::Invalid) {
            return Some(Self::stalled(stalled_phase, Reason::Invalid, message));
        }
        if let Some(message) = liveness.problem(ProblemKind::Stopped) {
            return Some(Self::stalled(Phase::Degraded, Reason::Stopped, message));
        }
        if let Some(message) = liveness.problem(ProblemKind::Outage) {
            return Some(Self::reconciling(retrying_phase, Reason::Outage, message));
        }
        if let Some(failure) = liveness.failure() {
            return Some(if failure.fatal {
                Self::stalled(stalled_phase, Reason::WorkerUnavailable, failure.message)
            } else {
                Self::reconciling(retrying_phase, Reason::WorkerUnavailable, failure.message)
            });
        }
        let failed = (0..active.size).find(|&ordinal| liveness.has_failed(ordinal))?;
        let message = format!("{} does not respond", liveness.worker(failed));
        Some(Self::reconciling(retrying_phase, Reason::WorkerUnavailable, message))
    }

    fn without_fault(observed: &Observed, state: &State, active: &RevisionState, liveness: &Liveness) -> Self {
        let revision = active.number();
        let partitions = active.partition_count();
        let absent = (0..active.size).find(|&ordinal| liveness.health(ordinal) != WorkerHealth::Up);
        // The epoch is not compared, or each new assignment would make a healthy pipeline unready for a moment.
        let claimed = liveness.all_partitions(active, Epoch::NONE, |at| at.claimed.is_some());
        let (phase, reason) = match active.phase {
            _ if !state.retiring.is_empty() => (Phase::Upgrading, Reason::HandingOver),
            RevisionPhase::Established if !liveness.reports.is_empty() => (Phase::Running, Reason::Resizing),
            _ => (Phase::Starting, Reason::Starting),
        };
        let waiting = |message: String| Self::reconciling(phase, reason, message);
        if let Some(ordinal) = absent {
            return waiting(format!("waiting for {} to answer", liveness.worker(ordinal)));
        }
        if active.partitions.is_none() {
            return waiting("waiting for the partitions of the source to be looked up".to_owned());
        }
        if let Some(restore) = liveness.restore() {
            return waiting(format!("the workers of revision {revision} are restoring state: {}%", restore.percent()));
        }
        if !claimed || !state.retiring.is_empty() || active.size != active.desired_size(&state.settings) {
            return waiting(format!("waiting for the workers of revision {revision} to claim their partitions"));
        }
        if observed.pods.keys().any(|worker| worker.revision != revision) {
            let message = "the workers of an earlier revision are stopping";
            return Self::reconciling(Phase::Running, Reason::Stopping, message);
        }
        let message = format!("revision {revision} reads {partitions} partitions with {} workers", active.size);
        Self::new(Phase::Running, Condition::Ready, Reason::Running, message)
    }
}

/// A message, cut to the length that every object takes.
pub fn truncate_message(message: &str) -> String {
    if message.len() <= MESSAGE_BYTES {
        return message.to_owned();
    }
    format!("{}…", &message[..message.floor_char_boundary(MESSAGE_BYTES)])
}
