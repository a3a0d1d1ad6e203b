//! A long `lockstep run` whose backlog grows all the time, because one of its sinks is slower than the feed.

mod gauges;

use std::fs;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use lockstep_blackbox::checker::{assert_exactly_once, await_counts, await_rows, id_of};
use lockstep_blackbox::{Event, Pipeline, Workspace, counts_output, rows_output, rows_sql};
use lockstep_e2e::{Database, Kafka, Proxy, Signal};
use serde_json::json;

use self::gauges::{GAUGES, Trend};

const PARTITIONS: i32 = 4;
const TICK: Duration = Duration::from_millis(250);
const EVENTS_PER_TICK: u64 = 50;
const TICKS_PER_SAMPLE: u32 = 20;
/// Each record's key, which makes the backlog far larger than what a worker may fetch ahead.
const PADDING: [u8; 1000] = [b'x'; 1000];
/// The backlog at the start. It fills the worker's buffers at once, so that any later growth is a leak.
const HEAD_START: u64 = 64_000;
/// The slow output takes one tick's events at a time, and each of its requests takes longer than a tick.
const SLOWNESS: Duration = Duration::from_millis(300);

/// Panics unless every gauge stays flat and the data is exact.
pub fn soak(length: Duration) {
    let (topic, database, workspace) = (Kafka::shared().topic(PARTITIONS), Database::postgres(), Workspace::default());
    let send = |numbers: Range<u64>| topic.produce(Event::spread(numbers, PARTITIONS).map(|it| it.keyed(PADDING)));
    let (proxy, folder) = (Proxy::to(&database.address), workspace.path("lake/events"));
    let sink = json!({"files": {"path": folder, "format": "json"}});
    let files = json!({"name": "files", "sql": rows_sql(1), "sink": sink});
    let outputs = [rows_output(&database.url_via(&proxy.address())), counts_output(&database.url()), files];
    let pipeline = Pipeline::new(&topic, outputs).with(json!({"trigger": {"interval": "1s"}}));

    send(0..HEAD_START);
    proxy.slow_down(SLOWNESS);
    let mut worker = workspace.run(&pipeline.with_output(json!({"trigger": {"maxRecords": EVENTS_PER_TICK}})));
    let (started, mut sent, mut samples) = (Instant::now(), HEAD_START, Vec::new());
    println!("seconds, {}", GAUGES.map(|gauge| gauge.name).join(", "));
    for tick in (1..).take_while(|&tick| TICK * tick <= length) {
        sleep((TICK * tick).saturating_sub(started.elapsed()));
        send(sent..sent + EVENTS_PER_TICK);
        sent += EVENTS_PER_TICK;
        if tick % TICKS_PER_SAMPLE == 0 {
            assert!(worker.is_running(), "the worker has ended");
            let sample = gauges::sample(worker.id(), &database, &workspace.path("lake/_lockstep"));
            println!("{}, {}", started.elapsed().as_secs(), sample.map(|value| value.to_string()).join(", "));
            samples.push(sample);
        }
    }
    let landed = database.count("landed") as u64;
    assert!(landed > 0 && sent - landed > HEAD_START, "the sink was not slow: it took {landed} of {sent} events");
    proxy.release();
    worker.stop(Signal::SIGTERM).expect(0, &[]);

    let trends: [Trend; GAUGES.len()] = std::array::from_fn(|at| Trend::of(samples.iter().map(|sample| sample[at])));
    for (gauge, Trend { early, late, peak }) in GAUGES.iter().zip(&trends) {
        println!("==> {}: {early} early, {late} late, {peak} at most", gauge.name);
    }
    workspace.catch_up(&pipeline);
    await_rows(&database, "landed", sent);
    await_counts(&database, "counts", sent);
    let texts =
        Vec::from_iter(fs::read_dir(folder).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap()));
    assert_exactly_once(texts.iter().flat_map(|text| text.lines()).map(id_of), sent);
    topic.delete();
    for (gauge, trend) in GAUGES.iter().zip(&trends) {
        assert!(trend.is_flat(gauge.slack), "{} grew: {trend:?}", gauge.name);
    }
    println!(
        "==> Every gauge stayed flat while the backlog grew to {} records. Each of {sent} is once in the table and in \
         {} files, and every count is exact.",
        sent - landed,
        texts.len(),
    );
}
