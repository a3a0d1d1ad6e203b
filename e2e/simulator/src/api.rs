//! The API server's objects.

use std::collections::BTreeMap;

use lockstep_crds::contract::{Assignment, Report};
use lockstep_operator::plan::{PodPhase, State, WorkerId};
use lockstep_protocol::Owner;

use crate::dice::{Spell, Time};
use crate::spec::{Code, Spec};

/// One resource, and all that it owns.
pub struct Api {
    /// Stands for the resource's UID.
    pub life: u32,
    pub spec: Spec,
    pub state: State,
    pub assignment: Assignment,
    /// The resource version of the two above.
    pub version: u64,
    pub revisions: BTreeMap<u32, Code>,
    /// The replicas of each StatefulSet.
    pub sets: BTreeMap<u32, u32>,
    pub pods: BTreeMap<WorkerId, PodObject>,
    pub reports: BTreeMap<WorkerId, Report>,
    pub down: Spell,
}

#[derive(Clone, Copy, Debug)]
pub struct PodObject {
    pub uid: u64,
    pub phase: PodPhase,
    pub ready: bool,
    /// When its node next starts or stops its process.
    pub due: Time,
}

impl Api {
    pub fn new(life: u32, spec: Spec) -> Self {
        Self {
            life,
            spec,
            state: State::default(),
            assignment: Assignment::default(),
            version: 0,
            revisions: BTreeMap::new(),
            sets: BTreeMap::new(),
            pods: BTreeMap::new(),
            reports: BTreeMap::new(),
            down: Spell::default(),
        }
    }

    pub fn owner(&self) -> Owner {
        Owner::resource(&self.life.to_string())
    }

    pub fn edit(&mut self, edit: impl FnOnce(&mut Spec)) {
        edit(&mut self.spec);
        self.spec.generation += 1;
    }

    /// The code of the active revision.
    pub fn active_code(&self) -> Option<&Code> {
        self.revisions.get(&self.state.active.as_ref()?.number())
    }
}
