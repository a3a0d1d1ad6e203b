//! The words in which the operator says what it did, and how a pipeline is.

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
}

impl Reason {
    /// The faults that are seen, not decided. The planner has no event for these, so a change of the conditions
    /// makes one.
    pub const FAULTS: [Self; 7] = [
        Self::InvalidSpec,
        Self::Invalid,
        Self::Stopped,
        Self::Outage,
        Self::WorkerUnavailable,
        Self::ApplyFailed,
        Self::StateUnreadable,
    ];

    /// Whether it tells of something that went wrong.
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

/// A decision, to be told once it is recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    pub message: String,
}

impl Event {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}
