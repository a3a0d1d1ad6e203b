//! The reasons and events with which the operator says what it did, and how a pipeline is.

use lockstep_protocol::HighestClaim;

/// The reason of a condition or an event. Its name is what users see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Starting,
    Running,
    Resizing,
    Upgrading,
    AwaitingPromotion,
    HandingOver,
    Stopping,
    Suspended,
    Completed,
    RevisionCreated,
    CandidateRemoved,
    Promoted,
    HandedOver,
    Resized,
    Resumed,
    SeekRequested,
    /// The workers are judging a seek request.
    Seeking,
    SeekAccepted,
    SeekRefused,
    /// The spec does not pass validation.
    InvalidSpec,
    /// A worker has found that the spec cannot work.
    Invalid,
    Stopped,
    Outage,
    Superseded,
    UpgradeFailed,
    HandoverTimedOut,
    WorkerUnavailable,
    FailedOver,
    PodDeleted,
    /// The API server refuses an object that the pipeline needs.
    ApplyFailed,
    /// The stored state cannot be read.
    StateUnreadable,
    /// The planner has withheld a plan that breaks an invariant.
    InvariantBroken,
}

impl Reason {
    /// The faults that are observed, not decided. The planner has no event for these, so a change of the conditions
    /// makes one.
    pub const FAULTS: [Self; 8] = [
        Self::InvalidSpec,
        Self::Invalid,
        Self::Stopped,
        Self::Outage,
        Self::WorkerUnavailable,
        Self::ApplyFailed,
        Self::StateUnreadable,
        Self::InvariantBroken,
    ];

    /// Whether an event with this reason has the type `Warning`.
    pub fn is_warning(self) -> bool {
        let setbacks = [
            Self::Superseded,
            Self::SeekRefused,
            Self::UpgradeFailed,
            Self::HandoverTimedOut,
            Self::FailedOver,
            Self::PodDeleted,
        ];
        Self::FAULTS.contains(&self) || setbacks.contains(&self)
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}

/// A decision, which is logged and becomes a Kubernetes event once it is recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    /// The revision that the decision is about, for the log; absent if it is about the whole pipeline.
    pub revision: Option<u32>,
    pub message: String,
}

impl Event {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, revision: None, message: message.into() }
    }

    pub fn for_revision(revision: u32, reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, revision: Some(revision), message: message.into() }
    }
}

/// The decision to claim an output's ledger from another owner. It is logged, and makes no Kubernetes event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Takeover {
    pub revision: u32,
    pub output: String,
    /// The other owner's claim.
    pub previous: HighestClaim,
}
