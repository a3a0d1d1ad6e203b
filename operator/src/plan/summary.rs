//! Says in one phase and one sentence how a pipeline is.

use lockstep_crds::status::Phase;
use lockstep_protocol::ProblemKind;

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

/// The most important thing to know about a pipeline.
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
            Reason::Running => Self::new(summary.phase, Condition::Reconciling, Reason::Seeking, hold),
            // A trial may last for days without an alert, because records flow meanwhile. Under a hold they do not.
            Reason::Upgrading | Reason::AwaitingPromotion => {
                Self::new(summary.phase, Condition::Reconciling, Reason::Seeking, with_hold)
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
        let stalled = |phase, reason, message: &str| Self::new(phase, Condition::Stalled, reason, message);
        let reconciling = |phase, reason, message: &str| Self::new(phase, Condition::Reconciling, reason, message);
        let writing =
            state.active.as_ref().is_some_and(|active| active.running && active.phase > RevisionPhase::Unassigned);
        if let Err(cause) = &observed.desired {
            return stalled(if writing { Phase::Degraded } else { Phase::Failed }, Reason::InvalidSpec, cause);
        }
        if let Some(cause) = &state.superseded {
            return stalled(Phase::Failed, Reason::Superseded, &format!("stopped until the spec is edited: {cause}"));
        }
        if state.settings.suspend {
            return Self::at_rest(observed, Phase::Suspended, Reason::Suspended, "spec.suspend is set");
        }
        let (Some(active), Some(liveness)) = (&state.active, liveness) else {
            return reconciling(Phase::Starting, Reason::Starting, "waiting for the first revision");
        };
        let revision = active.number();
        if let SeekVerdict::Refused(cause) = &state.seek_verdict {
            return stalled(Phase::Degraded, Reason::SeekRefused, &format!("no position has moved: {cause}"));
        }
        if let Some(failed_upgrade) = &state.failed_upgrade {
            return stalled(Phase::Degraded, Reason::UpgradeFailed, &failed_upgrade.explain(revision));
        }
        // An edit may be the cure for what ails the active revision, so its trial comes first.
        if let (Some(candidate), Some(candidate_progress)) = (&state.candidate, candidate_progress) {
            let reason = if candidate_progress.awaits_approval { Reason::AwaitingPromotion } else { Reason::Upgrading };
            let message = format!("revision {} is on trial: {}", candidate.number(), candidate_progress.message);
            // The phase tells an alert that records do not flow meanwhile.
            let is_left_stopped =
                !active.running && active.phase != RevisionPhase::Completed && candidate_progress.awaits_approval;
            let stopped = is_left_stopped.then(|| format!("revision {revision} has been stopped"));
            let fault = Self::fault(active, liveness).filter(|_| active.running).map(|fault| fault.message);
            return match fault.or(stopped) {
                Some(cause) => reconciling(Phase::Degraded, reason, &format!("{message}; meanwhile, {cause}")),
                None => reconciling(Phase::Upgrading, reason, &message),
            };
        }
        if active.template != state.template {
            let message = format!("the edit waits for revision {revision} to claim its partitions");
            return reconciling(Phase::Upgrading, Reason::Upgrading, &message);
        }
        if active.phase == RevisionPhase::Completed {
            let message = "every partition has reached its ending offset";
            return Self::at_rest(observed, Phase::Completed, Reason::Completed, message);
        }
        Self::fault(active, liveness).unwrap_or_else(|| Self::without_fault(observed, state, active, liveness))
    }

    fn at_rest(observed: &Observed, phase: Phase, reason: Reason, message: &str) -> Self {
        if observed.pods.is_empty() {
            Self::new(phase, Condition::Ready, reason, message)
        } else {
            Self::new(phase, Condition::Reconciling, Reason::Stopping, format!("{message}; the workers are stopping"))
        }
    }

    fn fault(active: &RevisionState, liveness: &Liveness) -> Option<Self> {
        let claims = |progress: &lockstep_protocol::Progress| progress.partitions.iter().any(|at| at.claimed.is_some());
        let writing = liveness.progress().any(|(_, progress)| claims(progress));
        let broken = if writing { Phase::Degraded } else { Phase::Failed };
        let ailing =
            if writing || active.phase >= RevisionPhase::Established { Phase::Degraded } else { Phase::Starting };
        let problem =
            |kind, phase, condition, reason| Some(Self::new(phase, condition, reason, liveness.problem(kind)?));
        problem(ProblemKind::Invalid, broken, Condition::Stalled, Reason::Invalid)
            .or_else(|| problem(ProblemKind::Stopped, Phase::Degraded, Condition::Stalled, Reason::Stopped))
            .or_else(|| problem(ProblemKind::Outage, ailing, Condition::Reconciling, Reason::Outage))
            .or_else(|| {
                let failure = liveness.failure()?;
                let (phase, condition) =
                    if failure.fatal { (broken, Condition::Stalled) } else { (ailing, Condition::Reconciling) };
                Some(Self::new(phase, condition, Reason::WorkerUnavailable, failure.message))
            })
            .or_else(|| {
                let gone = (0..active.size).find(|&ordinal| liveness.has_failed(ordinal))?;
                let message = format!("{} does not respond", liveness.worker(gone));
                Some(Self::new(ailing, Condition::Reconciling, Reason::WorkerUnavailable, message))
            })
    }

    fn without_fault(observed: &Observed, state: &State, active: &RevisionState, liveness: &Liveness) -> Self {
        let (revision, partitions) = (active.number(), active.partition_count());
        let absent = (0..active.size).find(|&ordinal| liveness.health(ordinal) != WorkerHealth::Up);
        // The epoch is not compared, or each new assignment would make a healthy pipeline unready for a moment.
        let claimed = liveness.all_partitions(active, Default::default(), |at| at.claimed.is_some());
        let (phase, reason) = match active.phase {
            _ if !state.retiring.is_empty() => (Phase::Upgrading, Reason::HandingOver),
            RevisionPhase::Established if !liveness.reports.is_empty() => (Phase::Running, Reason::Resizing),
            _ => (Phase::Starting, Reason::Starting),
        };
        let waiting = |message: String| Self::new(phase, Condition::Reconciling, reason, message);
        if let Some(ordinal) = absent {
            return waiting(format!("waiting for {} to answer", liveness.worker(ordinal)));
        }
        if active.partitions.is_none() {
            return waiting("waiting for the partitions of the source to be looked up".to_owned());
        }
        if !claimed || !state.retiring.is_empty() || active.size != active.desired_size(&state.settings) {
            return waiting(format!("waiting for the workers of revision {revision} to claim their partitions"));
        }
        if observed.pods.keys().any(|worker| worker.revision != revision) {
            let message = "the workers of an earlier revision are stopping";
            return Self::new(Phase::Running, Condition::Reconciling, Reason::Stopping, message);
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
