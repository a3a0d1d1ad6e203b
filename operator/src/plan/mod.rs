//! The planner: from what is observed, the next [`State`]. It has no I/O and no clock.
//!
//! Each pass starts from the recorded state and ends in one conditional write, so the operator may die between any
//! two passes, and two copies may plan at once: the write of the one that knew less is refused. Everything else in the
//! cluster is derived from the state that was recorded.

mod event;
mod evidence;
mod gate;
mod observed;
mod outlook;
mod pass;
mod placement;
mod roster;
mod seek;
mod staffing;
mod state;
mod timers;

pub use event::{Event, Reason};
pub use gate::Trial;
pub use observed::{Content, Observed, Pod, Probe, Settings, Stage, Trouble, Wanted, WorkerId};
pub use outlook::{Course, Outlook, shortened};
pub use roster::{GRACE_PERIOD, progress_of};
pub use seek::SeekVerdict;
pub use state::{Fleet, KEPT_REVISIONS, Refusal, Scale, State, Tenure};
pub use timers::Timers;

/// What to record, and what to do and say once it is recorded.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub state: State,
    /// The pods to delete without a grace period.
    pub evictions: Vec<WorkerId>,
    pub events: Vec<Event>,
    /// How the candidate is doing, if there is one.
    pub trial: Option<Trial>,
    pub outlook: Outlook,
}

/// Plans one pass over one pipeline.
pub fn plan(observed: &Observed, timers: &mut Timers) -> Plan {
    timers.begin_pass(observed.now, observed.connected);
    pass::Pass::new(observed, timers).run()
}
