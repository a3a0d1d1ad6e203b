//! The longest pause in any partition's commits while it changes workers, on kind and under steady load.
//!
//! `make bench-handover` upgrades a query without state. `make bench-state` passes `--keys N`, for one with state.

mod pauses;
mod stateful;

use std::process::ExitCode;

use lockstep_blackbox::checker::{assert_versions, await_rows};
use lockstep_blackbox::cluster::Deployed;
use lockstep_blackbox::{Feed, Pipeline, rows_output, rows_sql};
use lockstep_e2e::{Database, Kafka};
use serde_json::json;

use crate::pauses::Pauses;

const PARTITIONS: i32 = 6;
const WORKERS: usize = 2;
const HANDOVERS: u32 = 3;
const LIMIT_MS: u64 = 1000;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let longest_ms = match arguments.as_slice() {
        [] => upgrade_without_state(),
        [option, keys] if option == "--keys" => stateful::resize_and_upgrade(keys.parse().expect("a number of keys")),
        _ => panic!("usage: handover-pause [--keys N]"),
    };
    println!("Longest pause: {longest_ms} ms (limit {LIMIT_MS} ms). Every record counted once.");
    if longest_ms < LIMIT_MS { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Gives the longest pause, in milliseconds.
fn upgrade_without_state() -> u64 {
    let (topic, database) = (Kafka::shared().topic(PARTITIONS), Database::postgres());
    let pipeline = Pipeline::new(&topic, [rows_output("${secret:db/uri}")])
        .with(json!({"workers": {"partitionsPerWorker": 3}, "upgrade": {"soak": "5s"}}));
    eprintln!("==> Running {PARTITIONS} partitions on {WORKERS} workers, with a trigger of 200ms");
    let deployed = Deployed::new(&pipeline, &database);
    let feed = Feed::start(&topic);
    deployed.await_running(1, WORKERS);

    let pauses = Pauses { database: &database, topic: &topic, column: "source_partition", series: PARTITIONS as usize };
    pauses.begin();
    let upgrade = |version| {
        // The window opens with the edit, and closes after the old workers have gone.
        pauses.measure(&format!("revision {} to {version}", version - 1), || {
            deployed.apply(&pipeline.with_output(json!({"sql": rows_sql(version)})));
            deployed.await_running(version, WORKERS);
        })
    };
    let longest_ms = (2..=HANDOVERS + 1).map(upgrade).max().unwrap();

    await_rows(&database, "landed", feed.finish());
    assert_versions(&database, "landed", &Vec::from_iter(1..=i64::from(HANDOVERS) + 1));
    longest_ms
}
