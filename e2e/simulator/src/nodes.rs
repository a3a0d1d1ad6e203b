//! The StatefulSet controller and the kubelets.

use lockstep_operator::plan::{PodPhase, WorkerId};

use crate::api::PodObject;
use crate::worker::Worker;
use crate::world::World;

/// Every process that runs.
#[derive(Default)]
pub struct Nodes {
    pub workers: Vec<Worker>,
    /// The last pod UID or boot id that was given out.
    serial: u64,
}

impl Nodes {
    pub fn of_pod(&self, uid: u64) -> Option<&Worker> {
        self.workers.iter().find(|worker| worker.pod == uid)
    }

    pub fn turn(&mut self, world: &mut World) {
        if !world.api.down.holds(world.now) {
            self.scale(world);
            self.tend_pods(world);
        }
        if !self.workers.is_empty() {
            let first = world.dice.within(0..=self.workers.len() as u64 - 1);
            self.workers.rotate_left(first as usize);
        }
        for worker in &mut self.workers {
            worker.turn(world);
        }
    }

    fn scale(&mut self, world: &mut World) {
        let World { api, dice, now, .. } = world;
        for (&revision, &replicas) in &api.sets {
            for ordinal in 0..replicas {
                api.pods.entry(WorkerId { revision, ordinal }).or_insert_with(|| {
                    self.serial += 1;
                    PodObject {
                        uid: self.serial,
                        phase: PodPhase::Pending,
                        ready: false,
                        due: *now + dice.within(0..=2),
                    }
                });
            }
        }
        for (id, pod) in &mut api.pods {
            if pod.phase != PodPhase::Terminating
                && api.sets.get(&id.revision).is_none_or(|&replicas| id.ordinal >= replicas)
            {
                (pod.phase, pod.due) = (PodPhase::Terminating, *now + dice.within(0..=2));
            }
        }
    }

    fn tend_pods(&mut self, world: &mut World) {
        let now = world.now;
        for (id, mut pod) in world.api.pods.clone() {
            let is_frozen = self.of_pod(pod.uid).map(|worker| worker.frozen.holds(now));
            if world.dice.percent(50) {
                pod.ready = is_frozen == Some(false);
            }
            if pod.phase == PodPhase::Terminating && pod.due <= now && is_frozen != Some(true) {
                self.workers.retain(|worker| worker.pod != pod.uid);
                world.api.pods.remove(&id);
                continue;
            }
            if pod.phase != PodPhase::Terminating && pod.due <= now && is_frozen.is_none() {
                self.serial += 1;
                self.workers.extend(Worker::start(id, pod.uid, self.serial, &world.api));
                pod.phase = PodPhase::Running;
                world.trace(format_args!("{id} starts in pod {}", pod.uid));
            }
            world.api.pods.insert(id, pod);
        }
        // A process whose pod was deleted by force runs on for a while after it wakes.
        let World { api, dice, .. } = world;
        let has_pod = |worker: &Worker| api.pods.get(&worker.id).is_some_and(|pod| pod.uid == worker.pod);
        self.workers.retain(|worker| has_pod(worker) || worker.frozen.holds(now) || dice.percent(80));
    }
}
