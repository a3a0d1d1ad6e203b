//! What goes wrong, and what the user does meanwhile.

use lockstep_operator::plan::PodPhase;

use crate::api::Api;
use crate::data::Author;
use crate::dice::{Spell, Time};
use crate::operator::Operator;
use crate::run::Run;
use crate::spec::Spec;

const MAX_PARTITIONS: usize = 6;
/// The least time between two jumps of a clock, so that no wait is shortened twice.
const JUMP_INTERVAL: Time = 60;

#[derive(Clone, Copy, Debug)]
enum Mishap {
    WorkerCrash,
    WorkerFreeze,
    WorkerCutOff,
    WorkerStaleWatch,
    WorkerClockJump,
    Drain,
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
    Revert,
    MalformedEdit,
    Scale,
    Suspend,
    Reapply,
}

/// Each mishap, and how often it is in the draw.
const DECK: [(Mishap, u64); 21] = [
    (Mishap::WorkerCrash, 5),
    (Mishap::WorkerFreeze, 6),
    (Mishap::WorkerCutOff, 2),
    (Mishap::WorkerStaleWatch, 3),
    (Mishap::WorkerClockJump, 1),
    (Mishap::Drain, 2),
    (Mishap::OperatorKill, 4),
    (Mishap::OperatorFreeze, 2),
    (Mishap::OperatorOverlap, 2),
    (Mishap::OperatorStaleWatch, 5),
    (Mishap::OperatorClockJump, 1),
    (Mishap::ApiOutage, 1),
    (Mishap::KafkaOutage, 1),
    (Mishap::SinkOutage, 1),
    (Mishap::AddedPartitions, 3),
    (Mishap::Edit, 9),
    (Mishap::Revert, 1),
    (Mishap::MalformedEdit, 1),
    (Mishap::Scale, 3),
    (Mishap::Suspend, 1),
    (Mishap::Reapply, 1),
];

impl Run {
    /// Draws a mishap, and lets it happen.
    pub fn inject(&mut self) {
        let mut card = self.world.dice.within(1..=DECK.iter().map(|(_, weight)| weight).sum());
        let mut drawn = DECK.iter().skip_while(|(_, weight)| {
            card = card.saturating_sub(*weight);
            card > 0
        });
        let Some(&(mishap, _)) = drawn.next() else { return };
        let spell = Spell { until: self.world.now + self.world.dice.within(1..=16) };
        self.world.trace(format_args!("{mishap:?}, until {}s if it lasts", spell.until));
        self.befall_worker(mishap, spell);
        self.befall_operator(mishap, spell);
        self.befall_world(mishap, spell);
    }

    fn befall_worker(&mut self, mishap: Mishap, spell: Spell) {
        let world = &mut self.world;
        let Some(worker) = world.dice.pick(&mut self.nodes.workers) else { return };
        let (id, uid) = (worker.id, worker.pod);
        let pod = world.api.pods.get_mut(&id).filter(|pod| pod.uid == uid);
        match (mishap, pod) {
            (Mishap::WorkerFreeze, _) => worker.frozen = spell,
            (Mishap::WorkerCutOff, _) => worker.cut_off = spell,
            (Mishap::WorkerStaleWatch, _) => worker.stale = spell,
            (Mishap::WorkerClockJump, _) => worker.skew += world.dice.within(1..=3600),
            (Mishap::Drain, Some(pod)) => (pod.phase, pod.due) = (PodPhase::Terminating, world.now + 2),
            (Mishap::WorkerCrash, Some(pod)) => {
                pod.due = world.now + world.dice.within(0..=4);
                self.nodes.workers.retain(|worker| worker.pod != uid);
            }
            _ => return,
        }
        world.trace(format_args!("it befalls {id}, in pod {uid}"));
    }

    fn befall_operator(&mut self, mishap: Mishap, spell: Spell) {
        let (world, is_alone) = (&mut self.world, self.operators.len() == 1);
        let Some(operator) = world.dice.pick(&mut self.operators) else { return };
        match mishap {
            Mishap::OperatorKill => *operator = Operator::start(&world.api),
            Mishap::OperatorFreeze => operator.frozen = spell,
            Mishap::OperatorOverlap if is_alone => self.operators.push(Operator::start(&world.api)),
            Mishap::OperatorOverlap => drop(self.operators.remove(0)),
            Mishap::OperatorStaleWatch => {
                let stale = &mut operator.stale;
                for watch in [&mut stale.spec, &mut stale.state, &mut stale.pods, &mut stale.reports] {
                    if world.dice.percent(40) {
                        *watch = spell;
                    }
                }
            }
            Mishap::OperatorClockJump if !self.jumped.holds(world.now) => {
                operator.skew += world.dice.within(1..=3600);
                self.jumped = Spell { until: world.now + JUMP_INTERVAL };
            }
            _ => {}
        }
    }

    fn befall_world(&mut self, mishap: Mishap, spell: Spell) {
        let world = &mut self.world;
        let (api, dice) = (&mut world.api, &mut world.dice);
        match mishap {
            Mishap::ApiOutage => api.down = spell,
            Mishap::KafkaOutage => world.data.kafka_down = spell,
            Mishap::SinkOutage => world.data.sinks_down = spell,
            Mishap::AddedPartitions => {
                let count = world.data.log.len() + dice.within(1..=2) as usize;
                world.data.log.resize(count.min(MAX_PARTITIONS), 0);
            }
            Mishap::Edit => {
                let code = api.spec.code.edited(world.now as u32, dice);
                api.edit(|spec| (spec.code, spec.is_malformed, spec.settings.suspend) = (code, false, false));
            }
            Mishap::Revert => {
                if let Some(code) = api.active_code().cloned() {
                    api.edit(|spec| (spec.code, spec.is_malformed) = (code, false));
                }
            }
            Mishap::MalformedEdit => api.edit(|spec| spec.is_malformed = true),
            Mishap::Scale => api.edit(|spec| spec.settings.min_replicas = dice.within(1..=3) as u32),
            Mishap::Suspend => api.edit(|spec| spec.settings.suspend ^= true),
            Mishap::Reapply => {
                *api = Api::new(api.life + 1, Spec { generation: 1, approved: None, ..api.spec.clone() })
            }
            _ => {}
        }
    }

    /// Approves the candidate, whether or not it has caught up.
    pub fn approve(&mut self) {
        let api = &mut self.world.api;
        if let Some(revision) = api.state.candidate.as_ref().map(|candidate| candidate.number())
            && api.spec.approved.replace(revision) != Some(revision)
        {
            self.world.checker.on_approval(Author { life: api.life, revision });
        }
    }
}
