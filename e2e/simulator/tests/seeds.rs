//! `SEEDS=N` runs more seeds than the usual 2,000. `SEED=N` runs that one, with a trace.

use std::num::NonZero;
use std::panic::catch_unwind;
use std::thread;

use lockstep_simulator::{Tally, simulate};

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn run(seed: u64) -> Result<Tally, String> {
    let outcome = catch_unwind(|| simulate(seed, false)).unwrap_or_else(|_| Err("it panicked".to_owned()));
    outcome.map_err(|cause| format!("{cause}\n  repeat it: SEED={seed} cargo test -p lockstep-simulator"))
}

#[test]
fn every_seed_keeps_the_promises_and_settles() {
    if let Some(seed) = setting("SEED") {
        return simulate(seed, true).map(drop).unwrap();
    }
    let seeds = setting("SEEDS").unwrap_or(2000);
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let outcomes: Vec<_> = thread::scope(|scope| {
        let share = |first| scope.spawn(move || (first..seeds).step_by(threads).map(run).collect::<Vec<_>>());
        let shares: Vec<_> = (0..threads as u64).map(share).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    });
    let failures: Vec<&str> =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).map(String::as_str).collect();
    assert!(
        failures.is_empty(),
        "{} of {seeds} seeds failed:\n{}",
        failures.len(),
        failures[..failures.len().min(10)].join("\n")
    );

    let total = |count: fn(&Tally) -> u64| outcomes.iter().flatten().map(count).sum::<u64>();
    let (rows, promotions, refusals) = (total(|at| at.rows), total(|at| at.promotions), total(|at| at.refusals));
    println!("{seeds} seeds: {rows} rows, {promotions} promotions, {refusals} refusals");
    assert!(rows > seeds * 100 && promotions > seeds / 2 && refusals > seeds / 10, "too little happens to prove much");
}

#[test]
fn a_seed_repeats() {
    let rows = |seed| simulate(seed, false).map(|tally| tally.rows);
    assert_eq!((0..10).map(rows).collect::<Vec<_>>(), (0..10).map(rows).collect::<Vec<_>>());
}
