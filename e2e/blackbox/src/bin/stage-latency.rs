//! Measures the time from a record's produce to its result in Postgres: without state, and through three stages with state.
//!
//! Records are sent in ticks of 20 ms. A record counts as visible once the results of its whole tick are.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use lockstep_blackbox::{Pipeline, Workspace, table_sink};
use lockstep_e2e::{Database, Kafka, PATIENCE, Record, Signal, Topic};
use serde_json::json;

const PARTITIONS: u32 = 4;
const TICK: Duration = Duration::from_millis(20);
/// For each of the two topics, which makes 10,000 records a second.
const RECORDS_PER_TICK: u32 = 100;
const WARM_UP_TICKS: u32 = 250;
const TICKS: u32 = WARM_UP_TICKS + 1500;
const SHOPS: u32 = 10;
const POLL: Duration = Duration::from_millis(10);
const TARGET: Duration = Duration::from_millis(1500);

struct Query {
    name: &'static str,
    sql: &'static str,
    table: &'static str,
    /// What `sum(n)` of a tick's rows is once all of them are there.
    whole_tick: u32,
}

const STATELESS: Query = Query {
    name: "no state",
    sql: "SELECT bigint(get_json_object(string(value), '$.tick')) AS tick, 1L AS n FROM source",
    table: "CREATE TABLE results (tick bigint, n bigint); CREATE INDEX ON results (tick)",
    whole_tick: 2 * RECORDS_PER_TICK,
};

const THREE_STAGES: Query = Query {
    name: "three stages",
    sql: "SELECT tick, sum(paid) AS n FROM ( \
            SELECT o.shop, p.tick, count(*) AS paid \
            FROM orders o JOIN payments p ON o.id = p.id AND p.at BETWEEN o.at - INTERVAL 5 SECONDS AND o.at + INTERVAL 5 SECONDS \
            GROUP BY o.shop, p.tick) \
          GROUP BY tick",
    table: "CREATE TABLE results (tick bigint PRIMARY KEY, n bigint)",
    whole_tick: RECORDS_PER_TICK,
};

fn main() {
    println!("{:<12}  {:>9}  {:>9}  {:>9}  {:>9}", "query", "records/s", "median", "99%", "greatest");
    measure(&STATELESS);
    let verdict = if measure(&THREE_STAGES) <= TARGET { "met" } else { "missed" };
    println!("The target for three stages, 99% within {TARGET:?}, is {verdict}.");
}

/// Prints the query's figures, and gives its 99th percentile.
fn measure(query: &Query) -> Duration {
    let topics = [(); 2].map(|()| Kafka::shared().topic(PARTITIONS as i32));
    let (database, workspace) = (Database::postgres(), Workspace::default());
    database.execute(query.table);
    let worker = workspace.run(&pipeline(query, &topics, &database));
    // The clock starts only once a first tick has come through.
    let now = unix_millis();
    topics.iter().for_each(|topic| topic.produce(records(0, now)));
    await_ticks(query, &database, 0..1);

    let (start, start_millis) = (Instant::now(), unix_millis());
    let (sent, seen) = thread::scope(|scope| {
        let feeds = topics.each_ref().map(|topic| scope.spawn(move || feed(topic, start, start_millis)));
        let seen = await_ticks(query, &database, 1..TICKS);
        (feeds.map(|feed| feed.join().unwrap()), seen)
    });
    worker.stop(Signal::SIGTERM).expect(0, &[]);

    let sent_at = |tick: u32| sent[0][&tick].min(sent[1][&tick]);
    let mut latencies = Vec::from_iter((WARM_UP_TICKS..TICKS).map(|tick| seen[&tick] - sent_at(tick)));
    latencies.sort();
    let [median, most, greatest] =
        [50, 99, 100].map(|percent| latencies[(latencies.len() * percent).div_ceil(100) - 1]);
    let seconds = (sent_at(TICKS - 1) + TICK - sent_at(WARM_UP_TICKS)).as_secs_f64();
    let rate = f64::from((TICKS - WARM_UP_TICKS) * 2 * RECORDS_PER_TICK) / seconds;
    let [median_ms, most_ms, greatest_ms] = [median, most, greatest].map(|latency| latency.as_millis());
    println!("{:<12}  {rate:>9.0}  {median_ms:>6} ms  {most_ms:>6} ms  {greatest_ms:>6} ms", query.name);
    most
}

fn pipeline(query: &Query, [orders, payments]: &[Topic; 2], database: &Database) -> Pipeline {
    let view = |name: &str, topic: &Topic| {
        let sql = format!(
            "SELECT e.id, e.shop, e.tick, timestamp_millis(e.millis) AS at FROM ( \
             SELECT from_json(string(value), 'id BIGINT, shop INT, tick BIGINT, millis BIGINT') AS e FROM source WHERE topic = '{}')",
            topic.name
        );
        json!({"name": name, "sql": sql, "watermark": {"column": "at", "delay": "2s", "idleAfter": "1h"}})
    };
    let output = json!({"name": "results", "sql": query.sql, "sink": table_sink(&database.url(), "results")});
    Pipeline::new(orders, [output])
        .with(json!({"views": [view("orders", orders), view("payments", payments)], "trigger": {"interval": "200ms"}}))
        .with_source(json!({"subscribe": [orders.name, payments.name]}))
}

fn unix_millis() -> u128 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis()
}

/// Both topics get the same records, so that each order has one payment.
fn records(tick: u32, millis: u128) -> impl Iterator<Item = Record> {
    (tick * RECORDS_PER_TICK..(tick + 1) * RECORDS_PER_TICK).map(move |id| {
        let value = format!(r#"{{"id":{id},"shop":{},"tick":{tick},"millis":{millis}}}"#, id % SHOPS);
        Record::new((id % PARTITIONS) as i32, value)
    })
}

/// Sends each tick when it is due, and gives the times at which it did.
fn feed(topic: &Topic, start: Instant, start_millis: u128) -> BTreeMap<u32, Instant> {
    let mut sent = BTreeMap::new();
    let mut next = 1;
    while next < TICKS {
        thread::sleep((start + TICK * next).saturating_duration_since(Instant::now()));
        // After a slow acknowledgement several ticks are due, and go together.
        let now = Instant::now();
        let due = next..TICKS.min((now - start).div_duration_f64(TICK) as u32 + 1).max(next + 1);
        sent.extend(due.clone().map(|tick| (tick, now)));
        next = due.end;
        topic.produce(due.flat_map(|tick| records(tick, start_millis + (TICK * tick).as_millis())));
    }
    sent
}

/// Waits until the table has all results of these ticks, and gives the time at which each was first seen whole.
fn await_ticks(query: &Query, database: &Database, ticks: std::ops::Range<u32>) -> BTreeMap<u32, Instant> {
    let mut seen = BTreeMap::new();
    let mut oldest_missing = ticks.start;
    let mut moved_at = Instant::now();
    while oldest_missing < ticks.end {
        assert!(moved_at.elapsed() < PATIENCE, "tick {oldest_missing} never became whole");
        thread::sleep(POLL);
        let whole = database.lines(&format!(
            "SELECT tick FROM results WHERE tick >= {oldest_missing} GROUP BY tick HAVING sum(n) = {}",
            query.whole_tick
        ));
        let now = Instant::now();
        for tick in whole {
            seen.entry(tick.parse().unwrap()).or_insert(now);
        }
        while seen.contains_key(&oldest_missing) {
            oldest_missing += 1;
            moved_at = now;
        }
    }
    seen
}
