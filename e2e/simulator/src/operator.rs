//! An operator process: the shipping planner, with simulated watches and writes around it.
//!
//! The real operator reads past its cache before it writes. This one does not, so the planner meets staler views here
//! than it ever will.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use lockstep_operator::plan::{self, Observed, Plan, Pod, Probe, State, StatusSummary, Timers, WorkerId};

use crate::api::Api;
use crate::dice::{Spell, Time};
use crate::nodes::Nodes;
use crate::spec::{Code, Spec};
use crate::world::World;

/// The watches, each of which may fall behind on its own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Staleness {
    pub spec: Spell,
    pub state: Spell,
    pub pods: Spell,
    pub reports: Spell,
}

enum Write {
    Record { read_version: u64, state: Box<State> },
    StoreRevision(u32, Code),
    Scale(u32, u32),
    Remove(u32),
    Evict(WorkerId, String),
}

pub struct Operator {
    pub frozen: Spell,
    pub stale: Staleness,
    /// How far its clock is ahead.
    pub skew: Time,
    /// What its last plan said.
    pub summary: Option<StatusSummary>,
    life: u32,
    view: Observed,
    spec: Spec,
    version: u64,
    timers: Timers,
    /// The pods that have ever answered it.
    reached: BTreeSet<u64>,
    unsent: VecDeque<Write>,
}

impl Operator {
    pub fn start(api: &Api) -> Self {
        let view = Observed {
            now: Duration::ZERO,
            connected: true,
            owner: api.owner(),
            desired: api.spec.desired(),
            approved: None,
            state: api.state.clone(),
            pods: BTreeMap::new(),
            reports: BTreeMap::new(),
            creation_failures: BTreeMap::new(),
        };
        Self {
            frozen: Spell::default(),
            stale: Staleness::default(),
            skew: 0,
            summary: None,
            life: api.life,
            view,
            spec: api.spec.clone(),
            version: api.version,
            timers: Timers::default(),
            reached: BTreeSet::new(),
            unsent: VecDeque::new(),
        }
    }

    /// A pass may end its turn before any write, so that a kill, a freeze or another operator can come between.
    pub fn turn(&mut self, world: &mut World, nodes: &Nodes) {
        if self.frozen.holds(world.now) {
            return;
        }
        if self.life != world.api.life {
            *self = Self::start(&world.api);
        }
        if self.unsent.is_empty() {
            self.observe(world, nodes);
            let plan = plan::plan(&self.view, &mut self.timers).expect("the planner keeps its invariants");
            self.queue(plan, &world.api);
        }
        while !world.dice.percent(world.loss * 2)
            && let Some(write) = self.unsent.pop_front()
        {
            let refused = world.api.down.holds(world.now) || world.dice.percent(world.loss);
            if refused || !apply(write, world) || world.dice.percent(world.loss) {
                self.unsent.clear();
            }
        }
    }

    fn observe(&mut self, world: &World, nodes: &Nodes) {
        let (api, now, view) = (&world.api, world.now, &mut self.view);
        (view.now, view.connected) = (Duration::from_secs(now + self.skew), !api.down.holds(now));
        let follows = |stale: Spell| !api.down.holds(now) && !stale.holds(now);
        if follows(self.stale.spec) {
            view.approved = api.spec.approved;
            if self.spec.generation != api.spec.generation {
                (view.desired, self.spec) = (api.spec.desired(), api.spec.clone());
            }
        }
        if follows(self.stale.state) && self.version != api.version {
            (view.state, self.version) = (api.state.clone(), api.version);
        }
        if follows(self.stale.reports) {
            view.reports.clone_from(&api.reports);
        }
        if follows(self.stale.pods) {
            view.pods = (api.pods.iter())
                .map(|(&id, pod)| {
                    (
                        id,
                        Pod {
                            uid: pod.uid.to_string(),
                            phase: pod.phase,
                            ready: pod.ready,
                            probe: Probe::Pending,
                            failure: None,
                        },
                    )
                })
                .collect();
        }
        for pod in view.pods.values_mut() {
            let uid = pod.uid.parse().unwrap_or_default();
            pod.probe = match nodes.of_pod(uid).filter(|worker| !worker.frozen.holds(now) && !world.walled) {
                Some(worker) => {
                    self.reached.insert(uid);
                    Probe::Answered(worker.boot.clone())
                }
                None if self.reached.contains(&uid) => Probe::Silent,
                None if pod.ready => Probe::Unreachable,
                None => Probe::Pending,
            };
        }
    }

    fn queue(&mut self, plan: Plan, api: &Api) {
        let Plan { state, evictions, summary, .. } = plan;
        for revision_state in
            state.revisions().filter(|revision_state| !api.revisions.contains_key(&revision_state.number()))
        {
            if self.view.desired.as_ref().is_ok_and(|desired| desired.template == revision_state.template) {
                self.unsent.push_back(Write::StoreRevision(revision_state.number(), self.spec.code.clone()));
            }
        }
        let resized =
            state.scales().into_iter().filter(|(number, scale)| api.sets.get(number) != Some(&scale.replicas));
        self.unsent.extend(resized.map(|(number, scale)| Write::Scale(number, scale.replicas)));
        self.unsent.extend(api.sets.keys().copied().filter(|&number| state.is_over(number)).map(Write::Remove));
        self.unsent.extend(evictions.into_iter().map(|id| Write::Evict(id, self.view.pods[&id].uid.clone())));
        if state != self.view.state {
            self.unsent.push_front(Write::Record { read_version: self.version, state: Box::new(state) });
        }
        self.summary = Some(summary);
    }
}

/// Returns whether the API server took the write.
fn apply(write: Write, world: &mut World) -> bool {
    match write {
        Write::Record { read_version, .. } if read_version != world.api.version => return false,
        Write::Record { state, .. } => {
            world.trace(format_args!("recorded {state:?}"));
            world.checker.on_record(&state, &world.api, &world.data, world.now);
            (world.api.assignment, world.api.state) = (state.assignment(), *state);
            world.api.version += 1;
        }
        Write::StoreRevision(number, code) => {
            world.checker.on_revision(number, &code, &world.api);
            world.api.revisions.entry(number).or_insert(code);
        }
        Write::Scale(number, replicas) if world.api.revisions.contains_key(&number) => {
            world.api.sets.insert(number, replicas);
        }
        Write::Scale(..) => {}
        Write::Remove(number) => {
            world.api.sets.remove(&number);
            world.api.reports.retain(|worker, _| worker.revision != number);
        }
        Write::Evict(id, uid) => {
            world.trace(format_args!("pod {uid} is deleted by force"));
            world.api.pods.retain(|each, pod| *each != id || pod.uid.to_string() != uid);
        }
    }
    true
}
