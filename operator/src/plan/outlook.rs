//! Says in one phase and one sentence how a pipeline is.

use lockstep_crds::status::Phase;
use lockstep_protocol::ProblemKind;

use super::roster::{Roster, Standing};
use super::{Fleet, Observed, Reason, Refusal, SeekVerdict, State, Tenure, Trial, seek};

/// The longest message that is stored or shown. An event takes no more than 1 KiB.
const MESSAGE_BYTES: usize = 1000;

/// Which one of the three conditions holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course {
    /// The pipeline is as the spec asks.
    Ready,
    /// It is not, and may get there unaided.
    Reconciling,
    /// It is not, and somebody has to act.
    Stalled,
}

/// The most important thing to know about a pipeline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outlook {
    pub phase: Phase,
    pub course: Course,
    pub reason: Reason,
    pub message: String,
}

impl Refusal {
    pub(super) fn explain(&self, active: u32) -> String {
        format!("revision {} failed, so revision {active} stays until the spec changes: {}", self.revision, self.cause)
    }
}

impl Outlook {
    pub fn new(phase: Phase, course: Course, reason: Reason, message: impl AsRef<str>) -> Self {
        Self { phase, course, reason, message: shortened(message.as_ref()) }
    }

    pub(super) fn of(observed: &Observed, state: &State, roster: Option<&Roster>, trial: Option<&Trial>) -> Self {
        let outlook = Self::hold_aside(observed, state, roster, trial);
        let Some(hold) = roster.and_then(|roster| seek::hold(state, roster)) else { return outlook };
        let with_hold = format!("{hold}; {}", outlook.message);
        match outlook.reason {
            Reason::Running => Self::new(outlook.phase, Course::Reconciling, Reason::Seeking, hold),
            // A trial may last for days without an alert, because records flow meanwhile. Under a hold they do not.
            Reason::Upgrading | Reason::AwaitingPromotion => {
                Self::new(outlook.phase, Course::Reconciling, Reason::Seeking, with_hold)
            }
            reason => Self::new(outlook.phase, outlook.course, reason, with_hold),
        }
    }

    fn hold_aside(observed: &Observed, state: &State, roster: Option<&Roster>, trial: Option<&Trial>) -> Self {
        let stalled = |phase, reason, message: &str| Self::new(phase, Course::Stalled, reason, message);
        let reconciling = |phase, reason, message: &str| Self::new(phase, Course::Reconciling, reason, message);
        let writing = state.active.as_ref().is_some_and(|active| active.running && active.tenure > Tenure::Untried);
        if let Err(cause) = &observed.wanted {
            return stalled(if writing { Phase::Degraded } else { Phase::Failed }, Reason::InvalidSpec, cause);
        }
        if let Some(cause) = &state.superseded {
            return stalled(Phase::Failed, Reason::Superseded, &format!("stopped until the spec is edited: {cause}"));
        }
        if state.settings.suspend {
            return Self::at_rest(observed, Phase::Suspended, Reason::Suspended, "spec.suspend is set");
        }
        let (Some(active), Some(roster)) = (&state.active, roster) else {
            return reconciling(Phase::Starting, Reason::Starting, "waiting for the first revision");
        };
        let revision = active.revision();
        if let SeekVerdict::Refused(cause) = &state.seek_verdict {
            return stalled(Phase::Degraded, Reason::SeekRefused, &format!("no position has moved: {cause}"));
        }
        if let Some(refusal) = &state.refusal {
            return stalled(Phase::Degraded, Reason::UpgradeFailed, &refusal.explain(revision));
        }
        // An edit may be the cure for what ails the active revision, so its trial comes first.
        if let (Some(candidate), Some(trial)) = (&state.candidate, trial) {
            let reason = if trial.awaits_approval { Reason::AwaitingPromotion } else { Reason::Upgrading };
            let message = format!("revision {} is on trial: {}", candidate.revision(), trial.message);
            // The phase tells an alert that records do not flow meanwhile.
            let is_left_stopped = !active.running && active.tenure != Tenure::Completed && trial.awaits_approval;
            let stopped = is_left_stopped.then(|| format!("revision {revision} has been stopped"));
            let fault = Self::fault(active, roster).filter(|_| active.running).map(|fault| fault.message);
            return match fault.or(stopped) {
                Some(cause) => reconciling(Phase::Degraded, reason, &format!("{message}; meanwhile, {cause}")),
                None => reconciling(Phase::Upgrading, reason, &message),
            };
        }
        if active.content != state.content {
            let message = format!("the edit waits for revision {revision} to claim its partitions");
            return reconciling(Phase::Upgrading, Reason::Upgrading, &message);
        }
        if active.tenure == Tenure::Completed {
            let message = "every partition has reached its ending offset";
            return Self::at_rest(observed, Phase::Completed, Reason::Completed, message);
        }
        Self::fault(active, roster).unwrap_or_else(|| Self::without_fault(observed, state, active, roster))
    }

    fn at_rest(observed: &Observed, phase: Phase, reason: Reason, message: &str) -> Self {
        if observed.pods.is_empty() {
            Self::new(phase, Course::Ready, reason, message)
        } else {
            Self::new(phase, Course::Reconciling, Reason::Stopping, format!("{message}; the workers are stopping"))
        }
    }

    fn fault(active: &Fleet, roster: &Roster) -> Option<Self> {
        let claims = |progress: &lockstep_protocol::Progress| progress.partitions.iter().any(|at| at.claimed.is_some());
        let writing = roster.progress().any(|(_, progress)| claims(progress));
        let broken = if writing { Phase::Degraded } else { Phase::Failed };
        let ailing = if writing || active.tenure >= Tenure::Established { Phase::Degraded } else { Phase::Starting };
        let problem = |kind, phase, course, reason| Some(Self::new(phase, course, reason, roster.problem(kind)?));
        problem(ProblemKind::Invalid, broken, Course::Stalled, Reason::Invalid)
            .or_else(|| problem(ProblemKind::Stopped, Phase::Degraded, Course::Stalled, Reason::Stopped))
            .or_else(|| problem(ProblemKind::Outage, ailing, Course::Reconciling, Reason::Outage))
            .or_else(|| {
                let trouble = roster.trouble()?;
                let (phase, course) =
                    if trouble.fatal { (broken, Course::Stalled) } else { (ailing, Course::Reconciling) };
                Some(Self::new(phase, course, Reason::WorkerUnavailable, trouble.message))
            })
            .or_else(|| {
                let gone = (0..active.size).find(|&ordinal| roster.has_failed(ordinal))?;
                let message = format!("{} does not respond", roster.worker(gone));
                Some(Self::new(ailing, Course::Reconciling, Reason::WorkerUnavailable, message))
            })
    }

    fn without_fault(observed: &Observed, state: &State, active: &Fleet, roster: &Roster) -> Self {
        let (revision, partitions) = (active.revision(), active.partition_count());
        let absent = (0..active.size).find(|&ordinal| roster.standing(ordinal) != Standing::Up);
        // The epoch is not compared, or each new assignment would make a healthy pipeline unready for a moment.
        let claimed = roster.everywhere(active, Default::default(), |at| at.claimed.is_some());
        let (phase, reason) = match active.tenure {
            _ if !state.retiring.is_empty() => (Phase::Upgrading, Reason::HandingOver),
            Tenure::Established if !roster.reports.is_empty() => (Phase::Running, Reason::Resizing),
            _ => (Phase::Starting, Reason::Starting),
        };
        let waiting = |message: String| Self::new(phase, Course::Reconciling, reason, message);
        if let Some(ordinal) = absent {
            return waiting(format!("waiting for {} to answer", roster.worker(ordinal)));
        }
        if active.partitions.is_none() {
            return waiting("waiting for the partitions of the source to be looked up".to_owned());
        }
        if !claimed || !state.retiring.is_empty() || active.size != active.wanted_size(&state.settings) {
            return waiting(format!("waiting for the workers of revision {revision} to claim their partitions"));
        }
        if observed.pods.keys().any(|worker| worker.revision != revision) {
            let message = "the workers of an earlier revision are stopping";
            return Self::new(Phase::Running, Course::Reconciling, Reason::Stopping, message);
        }
        let message = format!("revision {revision} reads {partitions} partitions with {} workers", active.size);
        Self::new(Phase::Running, Course::Ready, Reason::Running, message)
    }
}

/// A message, cut to the length that every object takes.
pub fn shortened(message: &str) -> String {
    if message.len() <= MESSAGE_BYTES {
        return message.to_owned();
    }
    format!("{}…", &message[..message.floor_char_boundary(MESSAGE_BYTES)])
}
