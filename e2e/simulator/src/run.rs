//! One run: a storm, and then a calm in which the pipeline must settle.

use lockstep_operator::plan::Condition;

use crate::api::Api;
use crate::checker::{Checker, Tally};
use crate::data::Data;
use crate::dice::{Dice, Spell, Time};
use crate::nodes::Nodes;
use crate::operator::Operator;
use crate::spec::{Code, Quality, Spec};
use crate::world::World;

const STORM: Time = 70;
/// The longest spell, so that no fault of the storm is left after it.
const AFTERMATH: Time = 16;
/// Enough for every bounded wait of the planner, one after another.
const PATIENCE: Time = 300;

pub struct Run {
    pub world: World,
    pub nodes: Nodes,
    pub operators: Vec<Operator>,
    /// An operator's clock has jumped lately.
    pub jumped: Spell,
}

impl Run {
    pub fn new(seed: u64, is_traced: bool) -> Self {
        let mut dice = Dice::new(seed);
        let api = Api::new(1, Spec::first(&mut dice));
        let log = (0..dice.within(1..=4)).map(|_| dice.within(0..=40) as i64).collect();
        let world = World {
            now: 0,
            data: Data { log, ..Data::default() },
            checker: Checker::default(),
            loss: if dice.percent(30) { 0 } else { dice.within(1..=8) as u32 },
            walled: dice.percent(10),
            stragglers: Vec::new(),
            api,
            dice,
            is_traced,
        };
        Self { operators: vec![Operator::start(&world.api)], nodes: Nodes::default(), jumped: Spell::default(), world }
    }

    pub fn play(mut self) -> Result<Tally, String> {
        let (mishaps, traffic) = (self.world.dice.within(10..=45) as u32, self.world.dice.within(0..=3));
        while self.world.now < STORM {
            if self.world.dice.percent(mishaps) {
                self.inject();
            }
            if self.world.dice.percent(10) {
                self.approve();
            }
            self.turn(traffic)?;
        }
        self.heal();
        self.settle(traffic)?;
        self.drain()?;
        Ok(self.world.checker.tally)
    }

    fn turn(&mut self, traffic: u64) -> Result<(), String> {
        let world = &mut self.world;
        world.now += 1;
        for end in &mut world.data.log {
            *end += world.dice.within(0..=traffic) as i64;
        }
        world.land_stragglers();
        self.nodes.turn(world);
        for operator in &mut self.operators {
            operator.turn(world, &self.nodes);
        }
        world.checker.violation.take().map_or(Ok(()), |violation| Err(format!("at {}s, {violation}", world.now)))
    }

    fn heal(&mut self) {
        self.world.trace(format_args!("the storm ends"));
        self.world.loss = 0;
        self.world.api.edit(|spec| (spec.is_malformed, spec.settings.suspend) = (false, false));
        if self.world.api.spec.code.quality != Quality::Good {
            self.mend();
        }
    }

    /// Writes a good query for a target that nothing stands in the way of.
    fn mend(&mut self) {
        let (api, sql) = (&mut self.world.api, self.world.now as u32);
        let active = api.active_code().filter(|_| api.state.candidate.is_none());
        let targets = active.map_or_else(|| vec![("first", sql)], |code| code.targets.clone());
        api.edit(|spec| spec.code = Code { sql, quality: Quality::Good, targets });
        self.world.trace(format_args!("the user mends the spec"));
    }

    /// The spec must come to run. One that the storm got refused or superseded is edited, but only once.
    fn settle(&mut self, traffic: u64) -> Result<(), String> {
        let mut has_mended = false;
        while !self.is_settled() {
            let (state, spec) = (&self.world.api.state, &self.world.api.spec);
            let is_stuck =
                state.generation == spec.generation && (state.failed_upgrade.is_some() || state.superseded.is_some());
            if is_stuck && !has_mended && self.world.now > STORM + AFTERMATH {
                has_mended = true;
                self.mend();
            }
            if self.world.now > STORM + PATIENCE {
                return Err(format!("it did not settle: {:?}", self.operators[0].summary));
            }
            self.approve();
            self.turn(traffic)?;
        }
        Ok(())
    }

    /// The spec's code runs alone, on as many workers as it should, and their shares are even.
    fn is_settled(&self) -> bool {
        let (api, partitions) = (&self.world.api, self.world.data.log.len());
        let settings = &api.spec.settings;
        let needed = partitions.div_ceil(settings.partitions_per_worker as usize).max(settings.min_replicas as usize);
        let workers = needed.min(settings.max_replicas as usize).min(partitions);
        let shares = || api.assignment.active.workers.values().map(|set| set.len());
        let is_ready = |operator: &Operator| {
            operator.summary.as_ref().is_some_and(|summary| summary.condition == Condition::Ready)
        };
        self.operators.iter().all(is_ready)
            && api.active_code() == Some(&api.spec.code)
            && api.assignment.candidate.is_none()
            && [api.pods.len(), self.nodes.workers.len(), shares().count()] == [workers; 3]
            && shares().sum::<usize>() == partitions
            && shares().all(|share| share.abs_diff(partitions / workers) <= 1)
    }

    /// With the producers stopped, every record must land.
    fn drain(&mut self) -> Result<(), String> {
        let deadline = self.world.now + PATIENCE;
        loop {
            let World { api, data, checker, .. } = &self.world;
            let has_all =
                |target| (0..).zip(&data.log).all(|(partition, &end)| checker.written(target, partition) == end);
            match api.spec.code.targets.iter().find(|target| !has_all(**target)) {
                None => return Ok(()),
                Some(target) if self.world.now > deadline => return Err(format!("{target:?} never got every record")),
                Some(_) => self.turn(0)?,
            }
        }
    }
}
