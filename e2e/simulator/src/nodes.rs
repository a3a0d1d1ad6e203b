//! The StatefulSet controller and the kubelets.

use std::collections::BTreeMap;

use lockstep_operator::plan::{PodPhase, WorkerId};
use lockstep_runtime::Scratch;

use crate::api::PodObject;
use crate::time::{TICK, TICKS_PER_SECOND};
use crate::worker::WorkerProcess;
use crate::world::{SharedWorld, World};

/// Every worker's process that runs.
#[derive(Default)]
pub struct Nodes {
    pub workers: Vec<WorkerProcess>,
    /// The scratch folder of each pod, by its UID. It outlasts the pod's processes.
    disks: BTreeMap<u64, Scratch>,
    /// The last pod UID or boot id that was given out.
    last_id: u64,
}

impl Nodes {
    pub fn of_pod(&self, uid: u64) -> Option<&WorkerProcess> {
        self.workers.iter().find(|worker| worker.pod == uid)
    }

    /// Starts and stops pods, and runs the workers for a second.
    pub fn run_one_second(&mut self, shared: &SharedWorld) {
        {
            let world = &mut *shared.lock();
            if !world.api.down.holds(world.now) {
                self.scale(world);
                self.start_and_stop_processes(shared, world);
            }
            if !self.workers.is_empty() {
                let first = world.random.within(0..=self.workers.len() as u64 - 1);
                self.workers.rotate_left(first as usize);
            }
            for worker in &mut self.workers {
                worker.sync_with_api(world);
            }
        }
        for tick in 0..TICKS_PER_SECOND {
            let now = shared.lock().now;
            let utc = shared.lock().utc(tick);
            for worker in &mut self.workers {
                worker.process.advance(TICK, utc);
                if !worker.is_frozen(now)
                    && let Err(cause) = worker.process.run()
                {
                    shared.lock().checker.fail(cause.to_owned());
                }
            }
        }
    }

    fn scale(&mut self, world: &mut World) {
        let World { api, random, now, .. } = world;
        for (&revision, &replicas) in &api.replicas {
            for ordinal in 0..replicas {
                api.pods.entry(WorkerId { revision, ordinal }).or_insert_with(|| {
                    self.last_id += 1;
                    PodObject {
                        uid: self.last_id,
                        phase: PodPhase::Pending,
                        ready: false,
                        due: *now + random.within(0..=2),
                    }
                });
            }
        }
        for (id, pod) in &mut api.pods {
            let is_wanted = api.replicas.get(&id.revision).is_some_and(|&replicas| id.ordinal < replicas);
            if !is_wanted && pod.phase != PodPhase::Terminating {
                pod.phase = PodPhase::Terminating;
                pod.due = *now + random.within(0..=2);
            }
        }
    }

    fn start_and_stop_processes(&mut self, shared: &SharedWorld, world: &mut World) {
        let now = world.now;
        for (id, mut pod) in world.api.pods.clone() {
            let worker = self.of_pod(pod.uid);
            let is_running = worker.is_some();
            let is_frozen = worker.is_some_and(|worker| worker.is_frozen(now));
            if world.random.percent(50) {
                pod.ready = is_running && !is_frozen;
            }
            if pod.phase == PodPhase::Terminating {
                if let Some(worker) = worker {
                    worker.shutdown.cancel();
                }
                if pod.due <= now && !is_frozen {
                    self.workers.retain(|worker| worker.pod != pod.uid);
                    world.api.pods.remove(&id);
                    continue;
                }
            } else if pod.due <= now && !is_running {
                self.last_id += 1;
                let scratch = self.disks.entry(pod.uid).or_insert_with(Scratch::temporary).clone();
                self.workers.extend(WorkerProcess::start(id, pod.uid, self.last_id, scratch, shared, world));
                pod.phase = PodPhase::Running;
                world.trace(format_args!("{id} starts in pod {}", pod.uid));
            }
            world.api.pods.insert(id, pod);
        }
        // A process whose pod was deleted by force runs on for a while after it wakes.
        let World { api, random, .. } = world;
        let has_pod = |worker: &WorkerProcess| api.pods.get(&worker.id).is_some_and(|pod| pod.uid == worker.pod);
        self.workers.retain(|worker| has_pod(worker) || worker.is_frozen(now) || random.percent(80));
    }
}
