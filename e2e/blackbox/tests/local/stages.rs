//! What the stages of a query with state do between them: the size of the state, and where a failure is reported.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lockstep_blackbox::{Pipeline, table_sink};
use lockstep_e2e::{Kafka, Record, Signal, wait_until};
use serde_json::{Value, json};

use crate::Scene;

/// Each record's value is a number, and its event time is that many seconds.
const NUMBERS: &str = "SELECT bigint(string(value)) AS n, timestamp_seconds(bigint(string(value))) AS at FROM source";

fn query(sql: &str) -> impl Fn(&str) -> Value {
    move |url| json!({"name": "o", "sql": sql, "sink": table_sink(url, "o")})
}

fn numbers(range: impl Iterator<Item = u64>) -> impl Iterator<Item = String> {
    range.map(|number| number.to_string())
}

/// The bound is far less than either topic, so the run ends only if the topics are read in step and old rows are dropped.
#[test]
fn a_join_with_a_time_bound_stays_within_the_same_state_over_ten_times_the_input() {
    for seconds in [3_000, 30_000] {
        let sql =
            "SELECT a.n FROM sparse a JOIN dense b ON a.n = b.n AND b.at BETWEEN a.at AND a.at + INTERVAL 5 SECONDS";
        let (scene, sparse) = (Scene::with_output(2, query(sql)), Kafka::shared().topic(1));
        let view = |name, topic: &str| {
            let watermark = json!({"column": "at", "delay": "10s"});
            json!({"name": name, "sql": format!("{NUMBERS} WHERE topic = '{topic}'"), "watermark": watermark})
        };
        let pipeline = (scene.pipeline.with_source(json!({"subscribe": [scene.topic.name, sparse.name]})))
            .with(json!({"views": [view("dense", &scene.topic.name), view("sparse", &sparse.name)]}))
            .with_output(json!({"state": {"maxBytes": "1Mi", "maxDiskBytes": 0}}));
        sparse.produce_values(0, numbers((0..seconds).step_by(10)));
        scene.topic.produce((0..seconds).map(|second| Record::new(i32::from(second % 4 == 0), second.to_string())));
        scene.workspace.catch_up(&pipeline);
        let rows = seconds / 10;
        assert_eq!(scene.database.lines("SELECT count(*), count(DISTINCT n) FROM o"), [format!("{rows}|{rows}")]);
    }
}

#[test]
fn a_watermark_that_moves_in_many_partitions_writes_no_more_state_than_the_records_do() {
    let sql = format!("SELECT window.start, count(*) AS n FROM ({NUMBERS}) GROUP BY window(at, '1 hour')");
    let scene = Scene::with_output(40, query(&sql));
    let settings = json!({"watermark": {"column": "at", "delay": "1s"}, "state": {"partitions": 8}});
    let worker = scene.workspace.run(&scene.pipeline.with_output(settings));
    for second in 1..=5 {
        scene.topic.produce((0..40).map(|partition| Record::new(partition, (second * 10).to_string())));
        scene.database.await_lines("SELECT n FROM o", &[&(second * 40).to_string()]);
    }
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    let changelog = scene.own_topic(".changelog-0");
    assert_eq!(changelog.partitions(), 8);
    let records = changelog.consume().len();
    assert!(records < 200, "200 records wrote {records} to the changelog");
}

#[test]
fn a_row_that_fails_stands_until_a_change_cures_it_and_holds_no_other_back() {
    let sql = "SELECT k, 12 DIV total AS share FROM \
               (SELECT string(key) AS k, sum(int(string(value))) AS total FROM source GROUP BY 1)";
    let scene = Scene::with_output(1, query(sql));
    let send = |key, value| scene.topic.produce([Record::new(0, value).keyed(key)]);
    send("a", "0");
    send("b", "4");
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["DIVIDE_BY_ZERO", r#""k":"a""#]);

    let mut worker = scene.workspace.run(&scene.pipeline);
    worker.await_log(&["DIVIDE_BY_ZERO"]);
    scene.database.await_lines("SELECT * FROM o", &["b|3"]);
    send("a", "2");
    scene.database.await_lines("SELECT * FROM o ORDER BY k", &["a|6", "b|3"]);
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    scene.workspace.catch_up(&scene.pipeline);
}

#[test]
fn a_failed_row_that_keeps_changing_stops_the_output_and_is_logged_once() {
    let scene = Scene::with_output(1, query("SELECT count(*) DIV min(int(string(value))) AS n FROM source"));
    let worker = scene.workspace.run(&scene.pipeline);
    wait_until("the warning to become an error", || {
        scene.topic.produce_values(0, ["0"]);
        worker.stderr().lines().any(|line| line.contains("ERROR") && line.contains("DIVIDE_BY_ZERO"))
    });
    assert!(worker.stderr().lines().filter(|line| line.contains("DIVIDE_BY_ZERO")).count() <= 4, "{}", worker.stderr());
}

#[test]
fn a_row_that_the_sink_refuses_leads_to_the_record_that_it_came_from() {
    let scene = Scene::with_output(1, query("SELECT bigint(string(value)) AS id FROM source"));
    let letters = Kafka::shared().topic(1);
    let pipeline = scene.pipeline.with_output(json!({"deduplicate": {"columns": ["id"]}}));
    scene.database.execute("CREATE TABLE o (id bigint CONSTRAINT positive CHECK (id > 0))");
    scene.topic.produce_values(0, ["1", "-2", "3"]);
    scene.workspace.try_catch_up(&pipeline).expect(1, &["positive", &scene.topic.name, "offset 1"]);
    scene
        .workspace
        .catch_up(&pipeline.with_output(json!({"badRecords": {"policy": "DeadLetter", "target": letters.name}})));
    assert_eq!(letters.consume().iter().map(Record::text).collect::<Vec<_>>(), ["-2"]);
    assert_eq!(scene.database.lines("SELECT id FROM o ORDER BY 1"), ["1", "3"]);
}

#[test]
fn a_group_that_is_larger_than_a_kafka_record_holds_no_other_back() {
    let greatest =
        Vec::from_iter((0..8).map(|column| format!("length(max(if(offset = {column}, value, NULL))) AS c{column}")));
    let sql = format!("SELECT string(key) AS k, {} FROM source GROUP BY 1", greatest.join(", "));
    let scene = Scene::with_output(1, query(&sql));
    scene.topic.produce((0..8).map(|_| Record::new(0, "x".repeat(190_000)).keyed("large")));
    scene.topic.produce([Record::new(0, "x").keyed("small")]);
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({"badRecords": {"policy": "Skip"}})));
    assert_eq!(scene.database.lines("SELECT k FROM o WHERE k = 'small'"), ["small"]);
}

#[test]
fn what_the_ttl_forgets_stays_in_the_table_and_starts_anew() {
    let sql = "SELECT n % 10 AS k, count(*) AS n FROM numbers GROUP BY 1";
    let scene = Scene::with_output(1, query(sql));
    let view = json!({"name": "numbers", "sql": NUMBERS, "watermark": {"column": "at", "delay": "1s"}});
    let pipeline: Pipeline =
        scene.pipeline.with(json!({"views": [view]})).with_output(json!({"state": {"ttl": "100s"}}));
    for seconds in [&[1, 11, 21, 32][..], &[92, 152, 212], &[221]] {
        scene.topic.produce_values(0, numbers(seconds.iter().copied()));
        scene.workspace.catch_up(&pipeline);
        let first = if seconds == [221] { "1|1" } else { "1|3" };
        assert_eq!(scene.database.lines("SELECT * FROM o WHERE k = 1"), [first]);
    }
    assert_eq!(scene.database.lines("SELECT n FROM o WHERE k = 2"), ["4"]);
}

/// A join of a topic's positive numbers with its few negative ones, whose state may take 1 MiB.
fn join_with_a_rare_view(watermark: &Value) -> (Scene, Pipeline) {
    let sql = "SELECT a.n FROM common a JOIN rare b ON a.n = -b.n AND b.at BETWEEN a.at AND a.at + INTERVAL 5 SECONDS";
    let scene = Scene::with_output(2, query(sql));
    let view = |name, condition| {
        let sql =
            format!("SELECT * FROM (SELECT bigint(string(value)) AS n, timestamp AS at FROM source) WHERE {condition}");
        json!({"name": name, "sql": sql, "watermark": watermark})
    };
    let pipeline = (scene.pipeline.with(json!({"views": [view("common", "n > 0"), view("rare", "n < 0")]})))
        .with_output(json!({"state": {"maxBytes": "1Mi", "maxDiskBytes": 0}}));
    (scene, pipeline)
}

/// Sends a number for each of these seconds, and then the last one's negative. 10,000 of them overfill the state.
fn send_common_then_rare(scene: &Scene, seconds: RangeInclusive<i64>) {
    static START: LazyLock<i64> =
        LazyLock::new(|| SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 - 40_000);
    let record = |second: i64, value: i64| Record {
        timestamp: Some((*START + second) * 1000),
        ..Record::new((second % 2) as i32, value.to_string())
    };
    let last = *seconds.end();
    scene.topic.produce(seconds.map(|second| record(second, second)));
    scene.topic.produce([record(last, -last)]);
}

#[test]
fn a_view_with_no_row_in_a_backlog_does_not_make_another_fill_the_state() {
    let (scene, pipeline) = join_with_a_rare_view(&json!({"column": "at", "delay": "10s"}));
    for seconds in [1..=10_000, 10_001..=20_000, 20_001..=30_000] {
        send_common_then_rare(&scene, seconds);
    }
    scene.workspace.catch_up(&pipeline);
    assert_eq!(scene.database.lines("SELECT n FROM o ORDER BY 1"), ["10000", "20000", "30000"]);
}

/// An open transaction, such as a frozen worker leaves, hides from the merge all that is sent after it.
#[test]
fn a_merge_that_is_held_up_is_not_sent_more_than_its_state_can_take() {
    // The worker runs while the test pauses, and no partition may go idle meanwhile.
    let (scene, pipeline) = join_with_a_rare_view(&json!({"column": "at", "delay": "10s", "idleAfter": "5m"}));
    send_common_then_rare(&scene, 1..=2);
    let worker = scene.workspace.run(&pipeline);
    scene.database.await_lines("SELECT n FROM o", &["2"]);

    let open = scene.own_topic(".repartition-0").begin([0, 1].map(|partition| Record::new(partition, "aborted")));
    send_common_then_rare(&scene, 3..=20_000);
    // Time for a first stage that does not wait to read it all.
    sleep(Duration::from_secs(5));
    open.abort();

    scene.database.await_lines("SELECT n FROM o ORDER BY 1", &["2", "20000"]);
    let log = worker.stop(Signal::SIGTERM).expect(0, &[]).stderr;
    assert!(!log.contains("reached the bound"), "{log}");
}

#[test]
fn a_bounded_run_writes_no_window_without_a_row_that_failed() {
    let sql = "SELECT unix_seconds(window.start) AS start, count(*) AS n, sum(12 DIV (total - 2)) AS share FROM \
               (SELECT window_time(window) AS at, count(*) AS total FROM numbers GROUP BY window(at, '1 minute'), n % 2) \
               GROUP BY window(at, '1 hour')";
    let scene = Scene::with_output(1, query(sql));
    let view = json!({"name": "numbers", "sql": NUMBERS, "watermark": {"column": "at", "delay": "1s"}});
    let pipeline = (scene.pipeline.with(json!({"views": [view]})).with_source(json!({"endingOffsets": "latest"})))
        .with_output(json!({"outputMode": "Append"}));
    scene.topic.produce_values(0, ["1", "2", "4"]);
    scene.workspace.run(&pipeline).wait().expect(1, &["DIVIDE_BY_ZERO"]);
    assert!(scene.database.try_rows("SELECT * FROM o").unwrap_or_default().is_empty());
}

/// The changelog passes through 30 MB of state before its deletions.
#[test]
fn a_state_that_was_once_past_its_memory_is_restored_from_a_changelog_that_is_not_compacted() {
    let sql = "SELECT n, window.start, length(max(text)) AS length FROM \
               (SELECT offset AS n, timestamp_seconds(int(string(key))) AS at, value AS text FROM source) \
               GROUP BY n, window(at, '1 minute')";
    let scene = Scene::with_output(1, query(sql));
    let with_bound = |bound: &str| {
        let state = json!({"partitions": 8, "maxBytes": bound});
        scene.pipeline.with_output(json!({"watermark": {"column": "at", "delay": "1s"}, "state": state}))
    };
    // Text that compresses well would bring a whole partition of the changelog in one fetch.
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let text = |n: u64| String::from_iter((0..3125).map(|part| format!("{:016x}", hasher.hash_one((n, part)))));
    scene.topic.produce((0..600).map(|n| Record::new(0, text(n)).keyed("1")));
    scene.workspace.catch_up(&with_bound("64Mi"));
    scene.topic.produce(["100", "101"].map(|second| Record::new(0, "x").keyed(second)));
    scene.workspace.catch_up(&with_bound("64Mi"));

    std::fs::remove_dir_all(scene.workspace.path("state/scratch")).unwrap();
    scene.topic.produce([Record::new(0, "x").keyed("102")]);
    scene.workspace.catch_up(&with_bound("10Mi"));
    assert_eq!(scene.database.lines("SELECT length, count(*) FROM o GROUP BY 1 ORDER BY 1"), ["1|3", "50000|600"]);
}
