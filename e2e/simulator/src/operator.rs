//! An operator's process: the shipping planner, with simulated watches and writes around it.
//!
//! The real operator reads past its cache before it writes. This one does not, so the planner meets staler views here
//! than it ever will.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use lockstep_operator::plan::{
    self, Observed, Plan, Pod, Probe, State, StatusSummary, Timers, TopicPrefixes, WorkerId,
};

use crate::api::Api;
use crate::nodes::Nodes;
use crate::spec::{RevisionSpec, Spec};
use crate::time::{FaultWindow, Seconds};
use crate::world::World;

/// The watches, each of which may fall behind on its own.
#[derive(Clone, Copy, Debug, Default)]
pub struct StaleWatches {
    pub spec: FaultWindow,
    pub state: FaultWindow,
    pub pods: FaultWindow,
    pub reports: FaultWindow,
}

enum Write {
    State { read_version: u64, state: Box<State> },
    Revision(u32, RevisionSpec),
    Scale { revision: u32, replicas: u32 },
    RemoveRevision(u32),
    Evict { worker: WorkerId, uid: String },
}

pub struct Operator {
    pub frozen: FaultWindow,
    pub stale: StaleWatches,
    /// How far its clock is ahead.
    pub clock_skew: Seconds,
    /// What its last plan said.
    pub summary: Option<StatusSummary>,
    resource_uid: u32,
    view: Observed,
    spec: Spec,
    version: u64,
    timers: Timers,
    /// The pods that have ever answered a probe.
    answered: BTreeSet<u64>,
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
            prefixes: TopicPrefixes { of_spec: api.spec.revision.prefixes(), of_revisions: BTreeMap::new() },
        };
        Self {
            frozen: FaultWindow::default(),
            stale: StaleWatches::default(),
            clock_skew: 0,
            summary: None,
            resource_uid: api.uid,
            view,
            spec: api.spec.clone(),
            version: api.version,
            timers: Timers::default(),
            answered: BTreeSet::new(),
            unsent: VecDeque::new(),
        }
    }

    /// The second may end before any write of a pass, so that a kill, a freeze or another operator can come between.
    pub fn run_one_second(&mut self, world: &mut World, nodes: &Nodes) {
        if self.frozen.holds(world.now) {
            return;
        }
        if self.resource_uid != world.api.uid {
            *self = Self::start(&world.api);
        }
        if self.unsent.is_empty() {
            self.follow_watches(&world.api, world.now);
            self.probe_pods(world, nodes);
            match plan::plan(&self.view, &mut self.timers) {
                Ok(plan) => self.queue_writes(plan, &world.api),
                Err(broken) => world.checker.fail(format!("the planner broke an invariant: {broken}")),
            }
        }
        while !world.random.percent(world.loss_percent * 2)
            && let Some(write) = self.unsent.pop_front()
        {
            let is_lost = world.api.down.holds(world.now) || world.random.percent(world.loss_percent);
            if is_lost || !apply(write, world) || world.random.percent(world.loss_percent) {
                self.unsent.clear();
            }
        }
    }

    fn follow_watches(&mut self, api: &Api, now: Seconds) {
        let view = &mut self.view;
        view.now = Duration::from_secs(now + self.clock_skew);
        view.connected = !api.down.holds(now);
        if !view.connected {
            return;
        }
        if !self.stale.spec.holds(now) {
            view.approved = api.spec.approved;
            if self.spec.generation != api.spec.generation {
                view.desired = api.spec.desired();
                view.prefixes.of_spec = api.spec.revision.prefixes();
                self.spec = api.spec.clone();
            }
        }
        for (&number, spec) in &api.revisions {
            view.prefixes.of_revisions.entry(number).or_insert_with(|| spec.prefixes());
        }
        if !self.stale.state.holds(now) && self.version != api.version {
            view.state = api.state.clone();
            self.version = api.version;
        }
        if !self.stale.reports.holds(now) {
            view.reports.clone_from(&api.reports);
        }
        if !self.stale.pods.holds(now) {
            view.pods.clear();
            for (&id, pod) in &api.pods {
                let uid = pod.uid.to_string();
                view.pods
                    .insert(id, Pod { uid, phase: pod.phase, ready: pod.ready, probe: Probe::Pending, failure: None });
            }
        }
    }

    fn probe_pods(&mut self, world: &World, nodes: &Nodes) {
        for pod in self.view.pods.values_mut() {
            let uid = pod.uid.parse().unwrap_or_default();
            pod.probe = match nodes.of_pod(uid) {
                Some(worker) if !worker.is_frozen(world.now) && !world.blocks_probes => {
                    self.answered.insert(uid);
                    Probe::Answered(worker.boot.clone())
                }
                _ if self.answered.contains(&uid) => Probe::Silent,
                _ if pod.ready => Probe::Unreachable,
                _ => Probe::Pending,
            };
        }
    }

    fn queue_writes(&mut self, plan: Plan, api: &Api) {
        let Plan { state, evictions, summary, .. } = plan;
        for revision in state.revisions() {
            let is_of_spec = self.view.desired.as_ref().is_ok_and(|desired| desired.template == revision.template);
            if is_of_spec && !api.revisions.contains_key(&revision.number()) {
                self.unsent.push_back(Write::Revision(revision.number(), self.spec.revision.clone()));
            }
        }
        for (revision, scale) in state.scales() {
            if api.replicas.get(&revision) != Some(&scale.replicas) {
                self.unsent.push_back(Write::Scale { revision, replicas: scale.replicas });
            }
        }
        self.unsent
            .extend(api.replicas.keys().copied().filter(|&number| state.is_over(number)).map(Write::RemoveRevision));
        for worker in evictions {
            self.unsent.push_back(Write::Evict { worker, uid: self.view.pods[&worker].uid.clone() });
        }
        if state != self.view.state {
            self.unsent.push_front(Write::State { read_version: self.version, state: Box::new(state) });
        }
        self.summary = Some(summary);
    }
}

/// Returns whether the API server took the write.
fn apply(write: Write, world: &mut World) -> bool {
    match write {
        Write::State { read_version, .. } if read_version != world.api.version => return false,
        Write::State { state, .. } => {
            world.trace(format_args!("recorded {state:?}"));
            world.checker.on_state(&state, &world.api, &world.kafka, &world.sinks, world.now);
            world.api.assignment = state.assignment();
            world.api.state = *state;
            world.api.version += 1;
        }
        Write::Revision(number, spec) => {
            world.checker.on_revision(number, &spec, &world.api);
            world.api.revisions.entry(number).or_insert(spec);
        }
        Write::Scale { revision, replicas } => {
            if world.api.revisions.contains_key(&revision) {
                world.api.replicas.insert(revision, replicas);
            }
        }
        Write::RemoveRevision(number) => {
            world.api.replicas.remove(&number);
            world.api.reports.retain(|worker, _| worker.revision != number);
        }
        Write::Evict { worker, uid } => {
            world.trace(format_args!("pod {uid} is deleted by force"));
            world.api.pods.retain(|id, pod| *id != worker || pod.uid.to_string() != uid);
        }
    }
    true
}
