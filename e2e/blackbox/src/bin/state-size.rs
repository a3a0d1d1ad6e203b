//! Measures an aggregation's state at 100,000 and 1 million keys: its memory, its restore, and the cost of a small batch.

use std::time::{Duration, Instant};

use lockstep_blackbox::{Pipeline, Workspace};
use lockstep_e2e::{Database, Kafka, Record, Signal, wait_until};
use serde_json::json;

const PARTITIONS: u32 = 4;
const SMALL_BATCHES: u32 = 20;

struct Figures {
    resident_bytes: f64,
    restore: Duration,
    batch_cpu: Duration,
}

fn main() {
    let empty = measure(1);
    println!("{:>9}  {:>13}  {:>9}  {:>24}", "keys", "bytes per key", "restore", "CPU of a 100-key batch");
    for keys in [100_000, 1_000_000] {
        let Figures { resident_bytes, restore, batch_cpu } = measure(keys);
        let per_key = (resident_bytes - empty.resident_bytes) / f64::from(keys);
        println!("{keys:>9}  {per_key:>13.0}  {restore:>9.1?}  {batch_cpu:>24.0?}");
    }
}

fn measure(keys: u32) -> Figures {
    eprintln!("==> {keys} keys");
    let (topic, database, workspace) =
        (Kafka::shared().topic(PARTITIONS as i32), Database::postgres(), Workspace::default());
    let output = json!({
        "name": "means",
        "sql": "SELECT string(value) AS id, count(*) AS n, avg(offset) AS mean FROM source GROUP BY 1",
        "sink": lockstep_blackbox::table_sink(&database.url(), "means"),
    });
    let pipeline = Pipeline::new(&topic, [output]);
    let send = |count: u32| {
        topic.produce((0..count).map(|n| Record::new((n % PARTITIONS) as i32, format!("key-{:012}", n % keys))))
    };
    let first_key = || database.try_rows("SELECT n FROM means WHERE id = 'key-000000000000'").ok();
    send(keys);
    let mut filling = workspace.run_manifest(pipeline.yaml(), &["--until-caught-up"]);
    while filling.is_running() {
        std::thread::sleep(Duration::from_secs(1));
    }
    filling.wait().expect(0, &[]);
    assert_eq!(database.count("means"), keys as usize);

    let touch = |count| {
        let before = first_key();
        send(count);
        wait_until("a key to change", || first_key() != before);
    };
    let (began, worker) = (Instant::now(), workspace.run(&pipeline));
    touch(1);
    let restore = began.elapsed();
    let proc = |file: &str| std::fs::read_to_string(format!("/proc/{}/{file}", worker.id())).unwrap();
    let field = |file, index| proc(file).split_whitespace().nth(index).unwrap().parse::<u32>().unwrap();
    let cpu = || Duration::from_millis(10) * (field("stat", 13) + field("stat", 14));
    let before = cpu();
    (0..SMALL_BATCHES).for_each(|_| touch(100));
    let figures = Figures {
        resident_bytes: f64::from(field("statm", 1)) * 4096.0,
        restore,
        batch_cpu: (cpu() - before) / SMALL_BATCHES,
    };
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    figures
}
