//! The planner: from what is observed, the next [`State`]. It has no I/O and no clock.
//!
//! Each pass starts from the recorded state and ends in one conditional write, so the operator may die between any
//! two passes, and two copies may plan at once: the write of the one that knew less is refused. Everything else in the
//! cluster is derived from the state that was recorded.

mod baseline;
mod event;
mod invariants;
mod liveness;
mod observed;
mod pass;
mod placement;
mod promotion;
mod seek;
mod sizing;
mod state;
mod summary;
mod timers;
mod unused_prefixes;

pub use event::{Event, Reason, Takeover};
pub use invariants::BrokenInvariant;
pub use liveness::{GRACE_PERIOD, progress_of};
pub use observed::{DesiredSpec, Observed, Pod, PodFailure, PodPhase, Probe, RevisionTemplate, Settings, WorkerId};
pub use promotion::CandidateProgress;
pub use seek::SeekVerdict;
pub use state::{FailedUpgrade, KEPT_REVISIONS, RevisionPhase, RevisionState, Scale, State};
pub use summary::{Condition, StatusSummary, truncate_message};
pub use timers::Timers;
pub use unused_prefixes::TopicPrefixes;

/// The state to record, and the evictions, events and status that follow once it is recorded.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub state: State,
    /// The pods to delete without a grace period.
    pub evictions: Vec<WorkerId>,
    pub events: Vec<Event>,
    /// The ledgers that the new assignment takes from another owner.
    pub takeovers: Vec<Takeover>,
    /// How the candidate is doing, if there is one.
    pub candidate_progress: Option<CandidateProgress>,
    pub summary: StatusSummary,
}

/// Plans one pass over one pipeline. A plan that breaks an invariant is withheld, so it cannot be recorded.
pub fn plan(observed: &Observed, timers: &mut Timers) -> Result<Plan, BrokenInvariant> {
    timers.begin_pass(observed.now, observed.connected);
    let plan = pass::Pass::new(observed, timers).run();
    invariants::check(observed, &plan)?;
    Ok(plan)
}
