//! Starts a plan's faults so that they overlap, and tries each again until it has taken effect.

use std::collections::{BTreeMap, VecDeque};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use crate::faults::Effect;
use crate::plan::{Fault, Kind};

const AT_ONCE: usize = 6;
/// How long no fault may take effect before the run fails. A pipeline that never comes back gives them nothing to hit.
const PATIENCE: Duration = Duration::from_secs(420);
const GLANCE: Duration = Duration::from_millis(100);

/// What became of a plan.
#[derive(Default)]
pub struct Tally {
    /// The faults that took effect.
    pub hits: BTreeMap<Kind, usize>,
    /// The attempts that did not.
    pub misses: usize,
}

/// Returns when every fault has taken effect and has been healed. One whose part is busy lets the next go first.
pub fn run(plan: Vec<Fault>, inject: impl Fn(&Fault) -> Effect + Sync) -> Tally {
    let (mut waiting, mut tally) = (VecDeque::from(plan), Tally::default());
    let started = Instant::now();
    let (mut next_at, mut last_hit_at) = (started, started);
    thread::scope(|scope| {
        let mut running: Vec<(Fault, Duration, ScopedJoinHandle<Effect>)> = Vec::new();
        while !(waiting.is_empty() && running.is_empty()) {
            for (fault, from, thread) in running.extract_if(.., |(_, _, thread)| thread.is_finished()) {
                let effect = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                let span = format!("{:5.1} to {:5.1} s", from.as_secs_f32(), started.elapsed().as_secs_f32());
                match effect {
                    Ok(evidence) => {
                        println!("{span}  {:?}: {evidence}", fault.kind);
                        *tally.hits.entry(fault.kind).or_default() += 1;
                        last_hit_at = Instant::now();
                    }
                    Err(reason) => {
                        println!("{span}  ({:?} missed: {reason})", fault.kind);
                        tally.misses += 1;
                        waiting.push_back(fault);
                    }
                }
            }
            assert!(last_hit_at.elapsed() < PATIENCE, "these faults never took effect: {waiting:?}");
            let is_free =
                |fault: &Fault| fault.part().is_none_or(|part| running.iter().all(|(it, ..)| it.part() != Some(part)));
            let next =
                waiting.iter().position(is_free).filter(|_| running.len() < AT_ONCE && Instant::now() >= next_at);
            if let Some(fault) = next.and_then(|at| waiting.remove(at)) {
                next_at = Instant::now() + fault.gap;
                let inject = &inject;
                running.push((fault.clone(), started.elapsed(), scope.spawn(move || inject(&fault))));
            }
            thread::sleep(GLANCE);
        }
    });
    tally
}
