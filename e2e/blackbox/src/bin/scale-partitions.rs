//! `make scale-partitions`: what one worker needs for 100 and for 1,000 partitions, into Postgres and into Kafka.
//!
//! The records and their rate are the same at each size, so whatever differs is the cost of the partitions. A run drains
//! a backlog, follows a steady load, and then idles. Arguments replace the sizes.

use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use lockstep_blackbox::checker::{assert_exactly_once, await_rows, id_of};
use lockstep_blackbox::{Event, Pipeline, Workspace, rows_output};
use lockstep_e2e::{Brokers, Database, Kafka, PATIENCE, Process, Signal, Topic, wait_for, wait_until};
use serde_json::{Value, json};

const SIZES: [i32; 2] = [100, 1000];
const BACKLOG_RECORDS: u64 = 200_000;
/// Enough for a trigger of the load, and for a record of every partition.
const BATCH_RECORDS: u64 = 4000;
/// The load is 10,000 records a second, for 15 s.
const TICK: Duration = Duration::from_millis(100);
const TICK_RECORDS: u64 = 1000;
const TICKS: u32 = 150;
const IDLE: Duration = Duration::from_secs(20);
const TARGET_PARTITIONS: i32 = 10;

enum Target {
    Table(Database),
    Topic(Topic),
}

fn main() {
    let asked: Vec<i32> = std::env::args().skip(1).map(|size| size.parse().expect("a number of partitions")).collect();
    eprintln!("==> Starting a broker");
    let brokers = Brokers::start(1);
    let kafka = brokers.kafka();
    // A broker makes its own topics and loads its classes at their first use, which no worker is to be charged for.
    warm_up(&kafka);
    println!("partitions  sink      first rows   batch  peak memory  threads  descriptors  CPU at load  CPU idle");
    for partitions in if asked.is_empty() { SIZES.to_vec() } else { asked } {
        measure(&kafka, partitions, "Postgres", &Target::Table(Database::postgres()));
        measure(&kafka, partitions, "Kafka", &Target::Topic(kafka.topic(TARGET_PARTITIONS)));
    }
    println!("Every record landed once.");
}

fn warm_up(kafka: &Kafka) {
    let (topic, target) = (kafka.topic(SIZES[0]), Target::Topic(kafka.topic(TARGET_PARTITIONS)));
    topic.produce(Event::spread(0..BACKLOG_RECORDS / 4, SIZES[0]));
    Workspace::default().catch_up(&pipeline(&topic, &target));
    topic.delete();
}

fn pipeline(topic: &Topic, target: &Target) -> Pipeline {
    Pipeline::new(topic, [target.output()]).with(json!({"trigger": {"maxRecords": BATCH_RECORDS}}))
}

fn measure(kafka: &Kafka, partitions: i32, sink: &str, target: &Target) {
    let (topic, workspace) = (kafka.topic(partitions), Workspace::default());
    let send = |numbers: Range<u64>| topic.produce(Event::spread(numbers, partitions));
    send(0..BACKLOG_RECORDS);

    let (began, worker) = (Instant::now(), workspace.run(&pipeline(&topic, target)));
    while !target.has_rows() {
        assert!(began.elapsed() < PATIENCE, "no row arrived");
        sleep(Duration::from_millis(10));
    }
    let first_rows = began.elapsed();
    target.await_once(BACKLOG_RECORDS);
    let batch_ms = target.batch_ms();

    let (mut sent, mut threads, mut descriptors) = (BACKLOG_RECORDS, 0, 0);
    let at_load = cpu_percent(&worker, || {
        let began = Instant::now();
        for tick in 1..=TICKS {
            send(sent..sent + TICK_RECORDS);
            sent += TICK_RECORDS;
            threads = threads.max(status(&worker, "Threads:"));
            descriptors = descriptors.max(std::fs::read_dir(format!("/proc/{}/fd", worker.id())).unwrap().count());
            sleep((TICK * tick).saturating_sub(began.elapsed()));
        }
    });
    target.await_once(sent);
    let idle = cpu_percent(&worker, || sleep(IDLE));
    let peak_mib = status(&worker, "VmHWM:") / 1024;

    worker.stop(Signal::SIGTERM).expect(0, &[]);
    target.await_once(sent);
    topic.delete();
    println!(
        "{partitions:>10}  {sink:<8}  {:>8.2} s  {batch_ms:>3.0} ms  {peak_mib:>7} MiB  {threads:>7}  {descriptors:>11}  \
         {at_load:>10.1}%  {idle:>7.1}%",
        first_rows.as_secs_f64()
    );
}

fn status(worker: &Process, field: &str) -> u64 {
    let all = std::fs::read_to_string(format!("/proc/{}/status", worker.id())).unwrap();
    all.split_whitespace().skip_while(|word| *word != field).nth(1).unwrap().parse().unwrap()
}

/// The share of one core that the worker takes meanwhile.
fn cpu_percent(worker: &Process, meanwhile: impl FnOnce()) -> f64 {
    let centiseconds = || -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", worker.id())).unwrap();
        stat.split_whitespace().skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum()
    };
    let (before, began) = (centiseconds(), Instant::now());
    meanwhile();
    (centiseconds() - before) / began.elapsed().as_secs_f64()
}

impl Target {
    fn output(&self) -> Value {
        let sql = "SELECT CAST(id AS STRING) AS key, to_json(struct(id, amount)) AS value FROM events";
        match self {
            Self::Table(database) => rows_output(&database.url()),
            Self::Topic(topic) => json!({"name": "rows", "sql": sql, "sink": {"kafka": {"topic": topic.name}}}),
        }
    }

    /// A topic's end is where a reader of committed records stops.
    fn has_rows(&self) -> bool {
        match self {
            Self::Table(database) => database.try_rows("SELECT 1 FROM landed LIMIT 1").is_ok_and(|it| !it.is_empty()),
            Self::Topic(topic) => topic.watermarks(0).1 > 0,
        }
    }

    /// Waits for all the events, and asserts that each is there once. The first wait is cheap, to leave the worker be.
    fn await_once(&self, sent: u64) {
        match self {
            Self::Table(database) => {
                wait_until("the table to fill", || database.count("landed") as u64 >= sent);
                await_rows(database, "landed", sent);
            }
            Self::Topic(topic) => {
                let offsets = || (0..TARGET_PARTITIONS).map(|index| topic.watermarks(index).1 as u64).sum::<u64>();
                wait_until("the topic to fill", || offsets() >= sent);
                let all = |found: Vec<_>| if (found.len() as u64) < sent { Err(found.len()) } else { Ok(found) };
                let found = wait_for("every record", || all(topic.consume()));
                assert_exactly_once(found.iter().map(|record| id_of(record.text())), sent);
            }
        }
    }

    /// The mean time from one commit to the next, by the sink's own record.
    fn batch_ms(&self) -> f64 {
        match self {
            Self::Table(database) => {
                let sql = "SELECT extract(epoch FROM max(at) - min(at)) * 1000 / (count(DISTINCT at) - 1) \
                    FROM (SELECT pg_xact_commit_timestamp(xmin) AS at FROM landed) AS commits";
                database.lines(sql)[0].parse().unwrap()
            }
            Self::Topic(topic) => {
                // Each transaction leaves a marker, which takes an offset.
                let records: Vec<_> = topic.consume().into_iter().filter(|record| record.partition == 0).collect();
                let markers = records.windows(2).filter(|pair| pair[1].offset > pair[0].offset + 1).count();
                let [first, last] = [records.first(), records.last()].map(|it| it.unwrap().timestamp.unwrap());
                (last - first) as f64 / markers as f64
            }
        }
    }
}
