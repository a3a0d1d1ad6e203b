//! Resizes and upgrades a query that has a large state.
//!
//! Most keys only fill the state. The feed changes a few probe keys all the time, and only those reach the table. A key
//! lives in one partition of the state, so its results pause whenever that partition's do.

use std::collections::BTreeSet;

use lockstep_blackbox::cluster::Deployed;
use lockstep_blackbox::{Feed, Pipeline};
use lockstep_e2e::{Database, Kafka, Record, Topic, wait_until};
use serde_json::{Value, json};

use crate::pauses::Pauses;
use crate::{PARTITIONS, WORKERS};

/// Each event of the feed counts toward this many keys, so that every partition of the state has some of them.
const PROBES_PER_PARTITION: usize = 10;
const PROBES: usize = PARTITIONS as usize * PROBES_PER_PARTITION;

/// The state is filled in steps, so that no single wait is long.
const FILL_STEP_KEYS: usize = 500_000;

/// This many of the keys that fill the state get a second record at the end, which shows that they came along.
const SAMPLED_KEYS: usize = 1000;

/// An update replaces the row with its commit time, so a trigger keeps each one in `landed`.
const TABLES: &str = "
    CREATE TABLE totals (name text PRIMARY KEY, events bigint, mean float8, version int);
    CREATE TABLE landed (name text, version int);
    CREATE FUNCTION land() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN INSERT INTO landed VALUES (NEW.name, NEW.version); RETURN NULL; END';
    CREATE TRIGGER land AFTER INSERT OR UPDATE ON totals FOR EACH ROW EXECUTE FUNCTION land()";

/// The mean keeps the state in Kafka rather than in the table. A record with no `id` is one that fills the state.
fn totals_sql(version: u32) -> String {
    format!(
        "SELECT name, count(*) AS events, avg(amount) AS mean, {version} AS version
         FROM (SELECT if(id IS NULL, bucket, concat('probe-', source_partition, '-', probe)) AS name, amount
               FROM events LATERAL VIEW explode(sequence(1, if(id IS NULL, 1, {PROBES_PER_PARTITION}))) AS probe)
         GROUP BY name HAVING count(*) > 1"
    )
}

fn filler(key: usize) -> Record {
    Record::new((key % PARTITIONS as usize) as i32, format!(r#"{{"bucket":"key-{key:012}","amount":1}}"#))
}

/// Gives the longest pause, in milliseconds.
pub fn resize_and_upgrade(keys: usize) -> u64 {
    let (topic, database) = (Kafka::shared().topic(PARTITIONS), Database::postgres());
    database.execute(TABLES);
    let output = json!({
        "name": "totals",
        "sql": totals_sql(1),
        "state": {"maxBytes": "128Mi"},
        "sink": {"postgres": {"url": "${secret:db/uri}", "table": "totals", "keys": ["name"]}},
    });
    let pipeline =
        Pipeline::new(&topic, [output]).with(json!({"workers": {"partitionsPerWorker": 3}, "upgrade": {"soak": "5s"}}));
    let deployed = Deployed::new(&pipeline, &database);
    deployed.await_running(1, WORKERS);
    fill(&deployed, &topic, keys);

    let feed = Feed::start(&topic);
    let pauses = Pauses { database: &database, topic: &topic, column: "name", series: PROBES };
    pauses.begin();
    let more = WORKERS + 1;
    let grow_ms = pauses.measure(&format!("workers {WORKERS} to {more}"), || {
        deployed.apply(&pipeline.with(json!({"workers": {"minReplicas": more}})));
        let newest = deployed.await_running(1, more).pop().unwrap();
        // A worker is ready while it still loads its state.
        wait_until("the new worker to claim its share of the state", || {
            claimed_state_partitions(&deployed, &newest.name) >= PARTITIONS as usize / more
        });
    });
    let pipeline = pipeline.with(json!({"workers": {"minReplicas": WORKERS}}));
    let shrink_ms = pauses.measure(&format!("workers {more} to {WORKERS}"), || {
        deployed.apply(&pipeline);
        deployed.await_running(1, WORKERS);
    });
    let upgrade_ms = pauses.measure("revision 1 to 2", || {
        deployed.apply(&pipeline.with_output(json!({"sql": totals_sql(2)})));
        deployed.await_running(2, WORKERS);
    });

    let events_per_probe = feed.finish() / PARTITIONS as u64;
    let sample = Vec::from_iter((0..keys).step_by(keys.div_ceil(SAMPLED_KEYS)));
    topic.produce(sample.iter().copied().map(filler));
    database.await_lines(
        "SELECT split_part(name, '-', 1), events, version, count(*) FROM totals GROUP BY 1, 2, 3 ORDER BY 1",
        &[&format!("key|2|2|{}", sample.len()), &format!("probe|{events_per_probe}|2|{PROBES}")],
    );
    await_keys(&deployed, keys + PROBES);
    grow_ms.max(shrink_ms).max(upgrade_ms)
}

fn fill(deployed: &Deployed, topic: &Topic, keys: usize) {
    for first in (0..keys).step_by(FILL_STEP_KEYS) {
        let until = keys.min(first + FILL_STEP_KEYS);
        topic.produce((first..until).map(filler));
        // The workers are still busy with this step while the next is produced.
        await_keys(deployed, first);
        eprintln!("==> Sent {until} of {keys} keys");
    }
    await_keys(deployed, keys);
    deployed.await_status("the results of the keys to pass the last stage", |status| status["lag"] == 0);
    // The topic is read again for the gaps in the feed, which these records would slow down.
    for partition in 0..PARTITIONS {
        topic.delete_before(partition, topic.watermarks(partition).1);
    }
}

fn await_keys(deployed: &Deployed, keys: usize) {
    deployed.await_status(&format!("{keys} keys in the state"), |status| {
        status["outputs"][0]["stateKeys"].as_u64().unwrap_or(0) >= keys as u64
    });
}

/// How many partitions of the state a worker has claimed, by its log.
fn claimed_state_partitions(deployed: &Deployed, pod: &str) -> usize {
    let log = deployed.kubectl(&["logs", pod]);
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let claims = lines.filter(|line| line["event"] == "claim" && line["stage"] == "merge-0");
    claims.filter_map(|line| line["partition"].as_u64()).collect::<BTreeSet<_>>().len()
}
