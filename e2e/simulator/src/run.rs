//! One run: a time of faults, and then a calm in which the pipeline must settle and write every record.

use lockstep_crds::spec::PartitionOffset;
use lockstep_operator::plan::{Condition, RevisionPhase, SeekVerdict};

use crate::api::Api;
use crate::checker::{Checker, Counts};
use crate::faults::{self, FaultInjector, LONGEST_FAULT};
use crate::kafka::{Kafka, Log, SOURCE};
use crate::nodes::Nodes;
use crate::operator::Operator;
use crate::random::Random;
use crate::remedies;
use crate::sinks::Sinks;
use crate::spec::{Quality, Spec, Target};
use crate::time::Seconds;
use crate::world::{SharedWorld, World};

/// For how long faults begin.
const TIME_OF_FAULTS: Seconds = 70;
/// The same where the user rebuilds states, which is enough for one rebuild to follow another.
const TIME_OF_FAULTS_WITH_REBUILDS: Seconds = 110;
/// Enough for every bounded wait of the planner, one after another.
const SETTLE_TIMEOUT: Seconds = 300;

pub struct Run {
    world: SharedWorld,
    nodes: Nodes,
    operators: Vec<Operator>,
    time_of_faults: Seconds,
}

impl Run {
    pub fn new(seed: u64, is_traced: bool) -> Self {
        let mut random = Random::new(seed);
        let mut kafka = Kafka::default();
        kafka.source_mut().resize(random.within(1..=4) as usize, Log::default());
        for log in kafka.source_mut() {
            log.produce(random.within(0..=60), 0);
        }
        let spec = Spec::first(kafka.source().len(), &mut random);
        let time_of_faults = if spec.allows_rebuilds() { TIME_OF_FAULTS_WITH_REBUILDS } else { TIME_OF_FAULTS };
        let world = World {
            now: 0,
            checker: Checker::new(spec.revision.ending_offsets.clone()),
            api: Api::new(1, spec),
            kafka,
            sinks: Sinks::default(),
            loss_percent: if random.percent(30) { 0 } else { random.within(1..=8) as u32 },
            handover_fault_percent: random.within(0..=40) as u32,
            struck_in_handover: Vec::new(),
            blocks_probes: random.percent(10),
            delayed: Vec::new(),
            random,
            is_traced,
        };
        Self {
            operators: vec![Operator::start(&world.api)],
            nodes: Nodes::default(),
            world: SharedWorld::new(world),
            time_of_faults,
        }
    }

    pub fn allows_rebuilds(&self) -> bool {
        self.world.lock().api.spec.allows_rebuilds()
    }

    pub fn play(mut self) -> Result<Counts, String> {
        let fault_percent = self.world.lock().random.within(10..=45) as u32;
        let traffic = self.world.lock().random.within(0..=3);
        let mut injector = FaultInjector::default();
        for _ in 0..self.time_of_faults {
            {
                let world = &mut *self.world.lock();
                if world.random.percent(fault_percent) {
                    injector.inject(world, &mut self.nodes, &mut self.operators);
                }
                faults::inject_around_rebuilds(world, &mut self.nodes);
                if world.random.percent(10) {
                    faults::approve(world);
                }
            }
            self.run_one_second(traffic)?;
        }
        heal(&mut self.world.lock());
        self.settle(traffic)?;
        self.drain()?;
        Ok(self.world.lock().checker.counts)
    }

    /// Each partition gets up to `traffic` records.
    fn run_one_second(&mut self, traffic: u64) -> Result<(), String> {
        {
            let world = &mut *self.world.lock();
            world.now += 1;
            for log in world.kafka.source_mut() {
                log.produce(world.random.within(0..=traffic), world.now);
            }
            world.deliver_delayed();
        }
        self.nodes.run_one_second(&self.world);
        let world = &mut *self.world.lock();
        for operator in &mut self.operators {
            operator.run_one_second(world, &self.nodes);
        }
        match world.checker.violation.take() {
            Some(violation) => Err(format!("at {}s, {violation}", world.now)),
            None => Ok(()),
        }
    }

    /// The spec must come to run. One that the faults got failed or superseded is edited, but only once. A rebuild
    /// that cannot go on gets the remedy that its message names.
    fn settle(&mut self, traffic: u64) -> Result<(), String> {
        let mut has_mended = false;
        while !self.is_settled() {
            {
                let world = &mut *self.world.lock();
                if world.now > self.time_of_faults + SETTLE_TIMEOUT {
                    return Err(format!("it did not settle: {:?}", self.operators[0].summary));
                }
                let state = &world.api.state;
                if state.generation == world.api.spec.generation {
                    let is_stuck = state.failed_upgrade.is_some() || state.superseded.is_some();
                    if matches!(state.seek_verdict, SeekVerdict::Refused(_)) {
                        world.api.edit(|spec| spec.settings.seek = None);
                    } else if is_stuck && !has_mended && world.now > self.time_of_faults + LONGEST_FAULT {
                        has_mended = true;
                        mend(world);
                    } else if world.now > self.time_of_faults + LONGEST_FAULT {
                        remedies::follow_message_of_rebuild(world);
                    }
                }
                faults::approve(world);
            }
            self.run_one_second(traffic)?;
        }
        Ok(())
    }

    /// The spec runs alone, on as many workers as it should, and their shares are even. A bounded run has completed.
    fn is_settled(&self) -> bool {
        let world = self.world.lock();
        let api = &world.api;
        let is_ready = |operator: &Operator| {
            operator.summary.as_ref().is_some_and(|summary| summary.condition == Condition::Ready)
        };
        let runs_alone = api.active_revision() == Some(&api.spec.revision) && api.assignment.candidate.is_none();
        if !self.operators.iter().all(is_ready) || !runs_alone || api.state.generation != api.spec.generation {
            return false;
        }
        if api.spec.revision.ending_offsets.is_some() {
            return api.state.active.as_ref().is_some_and(|active| active.phase == RevisionPhase::Completed);
        }
        let partitions = world.kafka.source().len();
        let settings = &api.spec.settings;
        let needed = partitions.div_ceil(settings.partitions_per_worker as usize).max(settings.min_replicas as usize);
        let workers = needed.min(settings.max_replicas as usize).min(partitions);
        let shares: Vec<_> = api.assignment.active.workers.values().map(|set| set.len()).collect();
        [api.pods.len(), self.nodes.workers.len(), shares.len()] == [workers; 3]
            && shares.iter().sum::<usize>() == partitions
            && shares.iter().all(|share| share.abs_diff(partitions / workers) <= 1)
    }

    /// With the producers stopped, every record must reach every target, and every unused topic must go.
    fn drain(&mut self) -> Result<(), String> {
        let deadline = self.world.lock().now + SETTLE_TIMEOUT;
        loop {
            {
                let world = self.world.lock();
                // A run that has completed has no worker to remove anything.
                let has_workers = world.api.spec.revision.ending_offsets.is_none();
                let left = world.checker.what_is_left(&world.api, &world.kafka).filter(|_| has_workers);
                let Some(missing) = world.checker.what_is_missing(&world.api, &world.kafka).or(left) else {
                    return Ok(());
                };
                if world.now > deadline {
                    return Err(format!("at the end, {missing}"));
                }
            }
            self.run_one_second(0)?;
        }
    }
}

fn heal(world: &mut World) {
    world.trace(format_args!("no more faults begin"));
    world.loss_percent = 0;
    world.handover_fault_percent = 0;
    world.api.edit(|spec| {
        spec.is_malformed = false;
        spec.settings.suspend = false;
    });
    if world.api.spec.revision.quality != Quality::Good {
        mend(world);
    }
    // A bounded run waits for its logs to reach its ending.
    for (index, log) in (0..).zip(world.kafka.source_mut()) {
        if let Some(ending) = &world.api.spec.revision.ending_offsets
            && let Some(PartitionOffset::Exact(ending)) = ending.of(SOURCE, index)
        {
            log.produce((ending - log.end()).max(0) as u64, world.now);
        }
    }
}

/// The user writes a good query, for a target that nothing stands in the way of.
fn mend(world: &mut World) {
    let version = world.now as u32;
    let api = &mut world.api;
    // The first revision of a resource that was applied again may have a target whose state has been removed.
    let has_run = api.state.active.as_ref().is_some_and(|active| active.phase >= RevisionPhase::Established);
    let targets = match api.active_revision() {
        Some(active) if api.state.candidate.is_none() && (has_run || api.uid == 1) => active.targets.clone(),
        _ => vec![Target { table: version, ..api.spec.revision.targets[0] }],
    };
    api.edit(|spec| {
        spec.revision.version = version;
        spec.revision.quality = Quality::Good;
        spec.revision.targets = targets;
    });
    world.trace(format_args!("the user mends the spec"));
}
