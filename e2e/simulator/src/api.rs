//! The API server's objects.

use std::collections::BTreeMap;

use lockstep_crds::contract::{Assignment, Report};
use lockstep_operator::plan::{PodPhase, State, WorkerId};
use lockstep_protocol::Owner;

use crate::spec::{RevisionId, RevisionSpec, Spec};
use crate::time::{FaultWindow, Seconds};

/// One resource, and all that it owns.
pub struct Api {
    pub uid: u32,
    pub spec: Spec,
    pub state: State,
    pub assignment: Assignment,
    /// The resource version of the ConfigMap that has the state and the assignment.
    pub version: u64,
    pub revisions: BTreeMap<u32, RevisionSpec>,
    /// The replicas of each revision's StatefulSet.
    pub replicas: BTreeMap<u32, u32>,
    pub pods: BTreeMap<WorkerId, PodObject>,
    pub reports: BTreeMap<WorkerId, Report>,
    pub down: FaultWindow,
}

#[derive(Clone, Copy, Debug)]
pub struct PodObject {
    pub uid: u64,
    pub phase: PodPhase,
    pub ready: bool,
    /// When its node next starts or stops its process.
    pub due: Seconds,
}

impl Api {
    pub fn new(uid: u32, spec: Spec) -> Self {
        Self {
            uid,
            spec,
            state: State::default(),
            assignment: Assignment::default(),
            version: 0,
            revisions: BTreeMap::new(),
            replicas: BTreeMap::new(),
            pods: BTreeMap::new(),
            reports: BTreeMap::new(),
            down: FaultWindow::default(),
        }
    }

    pub fn owner(&self) -> Owner {
        Owner::resource(&self.uid.to_string())
    }

    pub fn edit(&mut self, edit: impl FnOnce(&mut Spec)) {
        edit(&mut self.spec);
        self.spec.generation += 1;
    }

    pub fn active_id(&self) -> Option<RevisionId> {
        Some(RevisionId { uid: self.uid, number: self.state.active.as_ref()?.number() })
    }

    pub fn active_revision(&self) -> Option<&RevisionSpec> {
        self.revisions.get(&self.active_id()?.number)
    }
}
