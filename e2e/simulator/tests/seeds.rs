//! `SEEDS=N` runs more seeds than usual. `SEED=N` runs that one, with a trace. `FAILURES=N` goes on until that
//! many seeds have failed. `REBUILDS=1` passes over the seeds in which no state is rebuilt.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Write;
use std::num::NonZero;
use std::panic::catch_unwind;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use lockstep_simulator::{Counts, has_rebuilds, simulate};
use serde_json::Value;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

const USUAL_SEEDS: u64 = 200;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn run(seed: u64) -> Result<Counts, String> {
    let outcome = catch_unwind(|| simulate(seed, false)).unwrap_or_else(|_| Err("it panicked".to_owned()));
    outcome.map_err(|cause| {
        format!("seed {seed}: {cause}\n  repeat it: SEED={seed} cargo test --workspace --test seeds every")
    })
}

fn run_on_all_cores(seeds: u64) -> Vec<Result<Counts, String>> {
    let max_failures = setting("FAILURES").unwrap_or(1);
    let next_seed = AtomicU64::new(0);
    let failures = AtomicU64::new(0);
    let work = || {
        let mut outcomes = Vec::new();
        loop {
            let seed = next_seed.fetch_add(1, Relaxed);
            if seed >= seeds || failures.load(Relaxed) >= max_failures {
                return outcomes;
            }
            if setting("REBUILDS").is_some() && !has_rebuilds(seed) {
                continue;
            }
            let outcome = run(seed);
            failures.fetch_add(u64::from(outcome.is_err()), Relaxed);
            outcomes.push(outcome);
        }
    };
    thread::scope(|scope| {
        let threads: Vec<_> =
            (0..thread::available_parallelism().map_or(1, NonZero::get)).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn every_seed_keeps_the_promises_and_settles() {
    if let Some(seed) = setting("SEED") {
        return simulate(seed, true).map(drop).unwrap();
    }
    let seeds = setting("SEEDS").unwrap_or(USUAL_SEEDS);
    let outcomes = run_on_all_cores(seeds);
    let failures: Vec<&str> =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).map(String::as_str).collect();
    assert!(failures.is_empty(), "{} of {} seeds failed:\n{}", failures.len(), outcomes.len(), failures.join("\n"));

    let require = |what: &str, count: fn(&Counts) -> u64, least: u64| {
        let total: u64 = outcomes.iter().flatten().map(count).sum();
        println!("{seeds} seeds: {total} {what}");
        assert!(total > least, "too few {what} to prove much");
    };
    require("rebuilds of a table with keys", |counts| counts.keyed_rebuilds, seeds / 30);
    require("rebuilds of an appended table", |counts| counts.appended_rebuilds, seeds / 100);
    require("keys deleted by rebuilds", |counts| counts.deleted_keys, seeds / 100);
    let remedies: u64 = outcomes.iter().flatten().map(|counts| counts.remedies).sum();
    println!("{seeds} seeds: {remedies} edits for rebuilds that could not go on");
    if setting("REBUILDS").is_some() {
        return;
    }
    require("rows", |counts| counts.rows, seeds * 100);
    require("promotions", |counts| counts.promotions, seeds / 2);
    require("failed upgrades", |counts| counts.failed_upgrades, seeds / 10);
    require("totals", |counts| counts.totals, seeds * 5);
    require("full batches", |counts| counts.full_batches, seeds * 5);
    require("positions moved by seeks", |counts| counts.seeks, seeds / 5);
    require("deleted topics", |counts| counts.deleted_topics, seeds / 10);
    require("completed runs", |counts| counts.completed_runs, seeds / 5);
}

thread_local! {
    /// The log of the seed that this thread runs, while a test wants it.
    static LOG: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

struct ThreadLog;

impl Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LOG.with_borrow_mut(|log| log.get_or_insert_default().write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Runs a seed, and gives what its workers logged, as a pod would: in lines of JSON.
fn run_with_log(seed: u64) -> (Counts, Vec<Value>) {
    static SUBSCRIBER: Once = Once::new();
    SUBSCRIBER.call_once(|| {
        let json = tracing_subscriber::fmt::layer().json().flatten_event(true).without_time().with_writer(|| ThreadLog);
        let is_wanted = dynamic_filter_fn(|_, _| LOG.with_borrow(Option::is_some));
        tracing_subscriber::registry().with(json.with_filter(is_wanted)).init();
    });
    LOG.set(Some(Vec::new()));
    let counts = run(seed).unwrap();
    let log = String::from_utf8(LOG.take().unwrap()).unwrap();
    (counts, log.lines().map(|line| serde_json::from_str(line).unwrap()).collect())
}

#[test]
fn a_seed_repeats() {
    for seed in 0..10 {
        assert_eq!(run(seed), run(seed));
    }
}

#[test]
fn each_claim_fence_handover_seek_and_restore_is_a_line_with_fields() {
    let mut events = BTreeSet::new();
    for seed in 0..12 {
        for line in run_with_log(seed).1 {
            let Some(event) = line["event"].as_str() else { continue };
            assert!(["output", "stage", "topic"].iter().all(|field| line[field].is_string()), "{line}");
            assert!(["partition", "epoch", "offset"].iter().all(|field| line[field].is_u64()), "{line}");
            events.insert(event.to_owned());
        }
    }
    assert_eq!(Vec::from_iter(events), ["claim", "fence", "handover", "restore", "seek"]);
}

#[test]
fn each_stage_of_an_aggregation_has_its_own_metrics() {
    assert!((0..20).any(|seed| run(seed).unwrap().totals > 0));
    let metrics = lockstep_runtime::metrics::text();
    for series in [
        r#"lockstep_records_total{output="first",stage="first"}"#,
        r#"lockstep_state_keys{output="first",stage="merge-0"}"#,
        r#"lockstep_commit_duration_seconds_count{output="first",stage="last"}"#,
    ] {
        assert!(metrics.contains(series), "{series} is not in {metrics}");
    }
    // Records are counted once, so that a sum over the stages is the output's.
    assert!(!metrics.contains(r#"lockstep_records_total{output="first",stage="last"}"#));
}
