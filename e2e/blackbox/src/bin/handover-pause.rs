//! `make bench`: the longest pause in any partition's commits across a handover, on kind and under steady load.
//!
//! The times are Postgres' own record of when each row's transaction committed, so the product has no say in them.

use std::process::ExitCode;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lockstep_blackbox::checker::{assert_versions, await_progress_everywhere, await_rows};
use lockstep_blackbox::cluster::Deployed;
use lockstep_blackbox::{Feed, Pipeline, rows_output, rows_sql};
use lockstep_e2e::{Database, Kafka, Topic};
use serde_json::json;

const PARTITIONS: i32 = 6;
const WORKERS: usize = 2;
const HANDOVERS: u32 = 3;
const LIMIT_MS: u64 = 1000;

fn main() -> ExitCode {
    let (topic, database) = (Kafka::shared().topic(PARTITIONS), Database::postgres());
    let pipeline = Pipeline::new(&topic, [rows_output("${secret:db/uri}")])
        .with(json!({"workers": {"partitionsPerWorker": 3}, "upgrade": {"soak": "5s"}}));
    eprintln!("==> Running {PARTITIONS} partitions on {WORKERS} workers, with a trigger of 200ms");
    let deployed = Deployed::new(&pipeline, &database);
    let feed = Feed::start(&topic);
    deployed.await_running(1, WORKERS);
    let settle = || await_progress_everywhere(&database, "landed", PARTITIONS as usize);
    let measure = |label: &str, action: &dyn Fn()| {
        let start_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
        action();
        settle();
        let [pause_ms, switch_ms] = ["true", "switched"].map(|which| longest_pause_ms(&database, start_ms, which));
        let at_switch = switch_ms.map_or("-".to_owned(), |ms| ms.to_string());
        let pause_ms = pause_ms.expect("nothing was committed");
        println!("{label:<18}{pause_ms:>15}{at_switch:>15}{:>15}", longest_silence_ms(&topic, start_ms));
        pause_ms
    };

    settle();
    println!("{:<18}{:>15}{:>15}{:>15}", "milliseconds", "longest pause", "at the switch", "in the feed");
    measure("no upgrade", &|| std::thread::sleep(Duration::from_secs(15)));
    let upgrade = |version| {
        // The window opens with the edit, and closes after the old workers have gone.
        measure(&format!("revision {} to {version}", version - 1), &|| {
            deployed.apply(&pipeline.with_output(json!({"sql": rows_sql(version)})));
            deployed.await_running(version, WORKERS);
        })
    };
    let longest_ms = (2..=HANDOVERS + 1).map(upgrade).max().unwrap();

    let sent = feed.finish();
    await_rows(&database, "landed", sent);
    assert_versions(&database, "landed", &Vec::from_iter(1..=i64::from(HANDOVERS) + 1));
    println!("Longest pause across a handover: {longest_ms} ms (limit {LIMIT_MS} ms). All {sent} records landed once.");
    if longest_ms < LIMIT_MS { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// The longest time between two commits of one partition, among those after `start_ms` that meet the condition.
fn longest_pause_ms(database: &Database, start_ms: i64, condition: &str) -> Option<u64> {
    let sql = format!(
        "WITH commits AS (SELECT DISTINCT source_partition, version, pg_xact_commit_timestamp(xmin) AS at FROM landed),
         pauses AS (SELECT at, at - lag(at) OVER w AS pause, version <> lag(version) OVER w AS switched
                    FROM commits WINDOW w AS (PARTITION BY source_partition ORDER BY at))
         SELECT round(extract(epoch FROM max(pause)) * 1000) FROM pauses
         WHERE at > to_timestamp({start_ms} / 1000.0) AND {condition}"
    );
    database.lines(&sql)[0].parse().ok()
}

/// The longest time between two records of the feed. A pause that this explains is the machine's, not the product's.
fn longest_silence_ms(topic: &Topic, start_ms: i64) -> i64 {
    let times: Vec<_> = topic.consume().iter().filter(|it| it.partition == 0).filter_map(|it| it.timestamp).collect();
    times.windows(2).filter(|pair| pair[1] > start_ms).map(|pair| pair[1] - pair[0]).max().unwrap_or(0)
}
