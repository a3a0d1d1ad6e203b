//! Two long trials of the product from outside: faults on a real cluster, and a soak against a slow sink.
//!
//! A seed makes a `plan` of faults. The `schedule` lets them overlap on a `scene` of four pipelines, and the `verdict`
//! demands that those come back unaided with exact data. Like the rest of the test bed, everything panics on failure.

mod faults;
mod node;
mod plan;
mod scene;
mod schedule;
mod soak;
mod subject;
mod verdict;

use std::time::Instant;

use lockstep_e2e::Brokers;
pub use soak::soak;

use self::scene::Scene;

/// Makes one run of `count` faults for each seed, and prints what each survived.
pub fn survive(seeds: &[u64], count: usize) {
    let brokers = Brokers::start(1);
    for &seed in seeds {
        let plan = plan::plan(seed, count);
        println!("==> To repeat this run: make chaos SEED={seed} FAULTS={}", plan.len());
        let scene = Scene::start(&brokers);
        let started = Instant::now();
        let tally = schedule::run(plan, |fault| faults::inject(&scene, fault));
        let healed = Instant::now();
        verdict::await_recovery(&scene);
        let (injecting, recovering) = ((healed - started).as_secs(), healed.elapsed().as_secs());
        let (failovers, handovers) = (scene.count_events("FailedOver"), scene.count_events("Promoted"));
        let sent = verdict::check(scene);
        println!(
            "==> Seed {seed}: {} faults took effect in {injecting} s, and {} attempts missed. They caused {failovers} \
             failovers and {handovers} handovers. All was ready {recovering} s later, with each of {sent} records once \
             in each sink, and every count exact.\n    {:?}",
            tally.hits.values().sum::<usize>(),
            tally.misses,
            tally.hits,
        );
    }
}
