//! What goes wrong, and what the user does meanwhile.

use std::time::Duration;

use lockstep_crds::spec::{Offsets, Seek};
use lockstep_operator::plan::{KEPT_REVISIONS, PodPhase, RevisionPhase};

use crate::api::Api;
use crate::kafka::Log;
use crate::nodes::Nodes;
use crate::operator::Operator;
use crate::spec::{RevisionId, Spec, listed};
use crate::time::{FaultWindow, Seconds};
use crate::world::World;

/// The longest that a fault lasts.
pub const LONGEST_FAULT: Seconds = 16;
const MAX_PARTITIONS: usize = 6;
/// The least time between two jumps of an operator's clock, so that no wait is shortened twice.
const JUMP_INTERVAL: Seconds = 60;

#[derive(Clone, Copy, Debug)]
enum Fault {
    WorkerCrash,
    WorkerFreeze,
    WorkerCutOff,
    WorkerStaleWatch,
    WorkerClockJump,
    NodeDrain,
    OperatorKill,
    OperatorFreeze,
    OperatorOverlap,
    OperatorStaleWatch,
    OperatorClockJump,
    ApiOutage,
    KafkaOutage,
    SinkOutage,
    AddedPartitions,
    Edit,
    /// An edit that changes the state and keeps the target.
    Reshape,
    /// An edit back to the query of the revision before the active one.
    BackToOldShape,
    Revert,
    ManyEdits,
    BackToOldTarget,
    MalformedEdit,
    Seek,
    Scale,
    Suspend,
    Reapply,
}

/// Each fault, and how often it is drawn beside the others.
const WEIGHTS: [(Fault, u64); 24] = [
    (Fault::WorkerCrash, 5),
    (Fault::WorkerFreeze, 6),
    (Fault::WorkerCutOff, 2),
    (Fault::WorkerStaleWatch, 3),
    (Fault::WorkerClockJump, 1),
    (Fault::NodeDrain, 2),
    (Fault::OperatorKill, 4),
    (Fault::OperatorFreeze, 2),
    (Fault::OperatorOverlap, 2),
    (Fault::OperatorStaleWatch, 5),
    (Fault::OperatorClockJump, 1),
    (Fault::ApiOutage, 1),
    (Fault::KafkaOutage, 1),
    (Fault::SinkOutage, 1),
    (Fault::AddedPartitions, 3),
    (Fault::Edit, 9),
    (Fault::Revert, 1),
    (Fault::ManyEdits, 4),
    (Fault::BackToOldTarget, 2),
    (Fault::MalformedEdit, 1),
    (Fault::Seek, 4),
    (Fault::Scale, 3),
    (Fault::Suspend, 1),
    (Fault::Reapply, 1),
];

#[derive(Default)]
pub struct FaultInjector {
    /// An operator's clock has jumped lately.
    recent_clock_jump: FaultWindow,
}

impl FaultInjector {
    /// Draws a fault, and lets it happen.
    pub fn inject(&mut self, world: &mut World, nodes: &mut Nodes, operators: &mut Vec<Operator>) {
        let mut all: Vec<_> = WEIGHTS.iter().flat_map(|&(fault, weight)| (0..weight).map(move |_| fault)).collect();
        let Some(&mut fault) = world.random.pick(&mut all) else { return };
        // A rebuild takes a while, and few would get as far as their handover if the user edited as often as usual.
        let ends_trial = matches!(fault, Fault::Edit | Fault::Revert | Fault::BackToOldTarget | Fault::Suspend);
        if ends_trial && world.api.spec.allows_rebuilds() && world.random.percent(85) {
            return;
        }
        let window = FaultWindow { until: world.now + world.random.within(1..=LONGEST_FAULT) };
        world.trace(format_args!("{fault:?}, until {}s if it lasts", window.until));
        if let Some(pod) = world.random.pick(&mut nodes.workers).map(|worker| worker.pod) {
            inject_into_worker(fault, pod, window, world, nodes);
        }
        self.inject_into_operator(fault, window, world, operators);
        inject_into_world(fault, window, world);
    }

    fn inject_into_operator(
        &mut self,
        fault: Fault,
        window: FaultWindow,
        world: &mut World,
        operators: &mut Vec<Operator>,
    ) {
        let is_alone = operators.len() == 1;
        let Some(operator) = world.random.pick(operators) else { return };
        match fault {
            Fault::OperatorKill => *operator = Operator::start(&world.api),
            Fault::OperatorFreeze => operator.frozen = window,
            Fault::OperatorOverlap if is_alone => operators.push(Operator::start(&world.api)),
            Fault::OperatorOverlap => drop(operators.remove(0)),
            Fault::OperatorStaleWatch => {
                let stale = &mut operator.stale;
                for watch in [&mut stale.spec, &mut stale.state, &mut stale.pods, &mut stale.reports] {
                    if world.random.percent(40) {
                        *watch = window;
                    }
                }
            }
            Fault::OperatorClockJump if !self.recent_clock_jump.holds(world.now) => {
                operator.clock_skew += world.random.within(1..=3600);
                world.checker.on_operator_clock_jump();
                self.recent_clock_jump = FaultWindow { until: world.now + JUMP_INTERVAL };
            }
            _ => {}
        }
    }
}

/// Strikes the workers that wait in a handover, and lets a user who may rebuild do so often.
pub fn inject_around_rebuilds(world: &mut World, nodes: &mut Nodes) {
    let mut edits = Vec::new();
    for pod in std::mem::take(&mut world.struck_in_handover) {
        let window = FaultWindow { until: world.now + world.random.within(1..=LONGEST_FAULT) };
        let fault = if world.random.percent(70) { Fault::WorkerFreeze } else { Fault::WorkerCrash };
        world.trace(format_args!("{fault:?} in a handover, until {}s if it lasts", window.until));
        inject_into_worker(fault, pod, window, world, nodes);
        if world.random.percent(50) {
            edits.extend(
                world
                    .random
                    .pick(&mut [Fault::Reshape, Fault::Edit, Fault::BackToOldShape, Fault::Seek, Fault::Scale])
                    .copied(),
            );
        }
    }
    let state = &world.api.state;
    let has_run = state.active.as_ref().is_some_and(|active| active.phase >= RevisionPhase::Established);
    let is_between_upgrades = has_run && state.candidate.is_none() && state.generation == world.api.spec.generation;
    if world.api.spec.allows_rebuilds() && is_between_upgrades && world.random.percent(50) {
        edits.push(Fault::Reshape);
    }
    // The time names an edit, so a second has only one.
    if let Some(&edit) = edits.first() {
        world.trace(format_args!("{edit:?}"));
        inject_into_world(edit, FaultWindow::default(), world);
    }
}

fn inject_into_worker(fault: Fault, uid: u64, window: FaultWindow, world: &mut World, nodes: &mut Nodes) {
    let Some(worker) = nodes.workers.iter_mut().find(|worker| worker.pod == uid) else { return };
    let id = worker.id;
    let utc = world.utc(0);
    let pod = world.api.pods.get_mut(&id).filter(|pod| pod.uid == uid);
    match (fault, pod) {
        (Fault::WorkerFreeze, _) => worker.frozen = window,
        (Fault::WorkerCutOff, _) => worker.cut_off = window,
        (Fault::WorkerStaleWatch, _) => worker.stale = window,
        (Fault::WorkerClockJump, _) => worker.process.advance(Duration::from_secs(world.random.within(1..=3600)), utc),
        (Fault::NodeDrain, Some(pod)) => {
            pod.phase = PodPhase::Terminating;
            pod.due = world.now + 2;
        }
        (Fault::WorkerCrash, Some(pod)) => {
            pod.due = world.now + world.random.within(0..=4);
            nodes.workers.retain(|worker| worker.pod != uid);
        }
        _ => return,
    }
    world.trace(format_args!("it strikes {id}, in pod {uid}"));
}

fn inject_into_world(fault: Fault, window: FaultWindow, world: &mut World) {
    let World { api, random, kafka, sinks, checker, now, .. } = world;
    match fault {
        Fault::ApiOutage => api.down = window,
        Fault::KafkaOutage => kafka.down = window,
        Fault::SinkOutage => sinks.down = window,
        // A bounded run is of the partitions that it was started with.
        Fault::AddedPartitions if api.spec.revision.ending_offsets.is_none() => {
            let count = kafka.source().len() + random.within(1..=2) as usize;
            kafka.source_mut().resize(count.min(MAX_PARTITIONS), Log::default());
            checker.on_added_partitions();
        }
        Fault::Edit => {
            let revision = api.spec.revision.edited(*now as u32, random);
            api.edit(|spec| {
                spec.revision = revision;
                spec.is_malformed = false;
                spec.settings.suspend = false;
            });
        }
        Fault::Reshape => {
            let revision = api.active_revision().unwrap_or(&api.spec.revision).reshaped(*now as u32, random);
            api.edit(|spec| {
                spec.revision = revision;
                spec.is_malformed = false;
                spec.settings.suspend = false;
            });
        }
        Fault::BackToOldShape => {
            if let Some(revision) = api.state.retiring.keys().find_map(|number| api.revisions.get(number)).cloned() {
                api.edit(|spec| spec.revision = revision);
            }
        }
        Fault::Revert => {
            if let Some(revision) = api.active_revision().cloned() {
                api.edit(|spec| {
                    spec.revision = revision;
                    spec.is_malformed = false;
                });
            }
        }
        // It is as if that many edits had come and gone, so that the revisions before them are no longer kept.
        Fault::ManyEdits if api.state.last_revision > 0 => {
            api.state.last_revision += KEPT_REVISIONS;
            api.version += 1;
        }
        Fault::BackToOldTarget => {
            let mut stored = Vec::from_iter(api.revisions.values().map(|spec| spec.targets[0]));
            if let Some(&mut target) = random.pick(&mut stored) {
                api.edit(|spec| spec.revision.targets[0] = target);
            }
        }
        Fault::MalformedEdit => api.edit(|spec| spec.is_malformed = true),
        Fault::Seek => {
            let mut to = Offsets::Latest;
            if random.percent(70) {
                let logs = (0..).zip(kafka.source()).take(random.within(1..=MAX_PARTITIONS as u64) as usize);
                to = listed(logs.map(|(index, log)| (index, random.within(0..=log.end() as u64) as i64)));
            }
            let seek = Seek { request: format!("at-{now}"), to, outputs: Vec::new() };
            checker.on_seek_request(&seek, api, kafka);
            api.edit(|spec| spec.settings.seek = Some(seek));
        }
        Fault::Scale => api.edit(|spec| spec.settings.min_replicas = random.within(1..=3) as u32),
        Fault::Suspend => api.edit(|spec| spec.settings.suspend ^= true),
        Fault::Reapply => *api = Api::new(api.uid + 1, Spec { generation: 1, approved: None, ..api.spec.clone() }),
        _ => {}
    }
}

/// The user approves the candidate, whether or not it has caught up.
pub fn approve(world: &mut World) {
    let api = &mut world.api;
    if let Some(number) = api.state.candidate.as_ref().map(|candidate| candidate.number()) {
        api.spec.approved = Some(number);
        world.checker.on_approval(RevisionId { uid: api.uid, number });
    }
}
