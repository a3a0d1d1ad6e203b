//! The ways to say what is read, and how fast.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use lockstep_blackbox::Event;
use lockstep_blackbox::checker::await_rows;
use lockstep_e2e::{Kafka, Record, Signal, services, unique, wait_until};
use serde_json::json;

use crate::Scene;

const JANUARY_2024_MS: i64 = 1_704_067_200_000;

fn now_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64
}

#[test]
fn a_pattern_takes_in_topics_that_appear_later() {
    let (scene, prefix) = (Scene::new(1), unique("logs"));
    let fill = |name: String, ids| Kafka::shared().create_topic(&name, 2, &[]).produce(Event::spread(ids, 2));
    fill(format!("{prefix}-a"), 0..4);
    fill(format!("not-{prefix}-a"), 100..104);
    let pattern = json!({"subscribe": null, "subscribePattern": format!("{prefix}-.*")});
    let _worker = scene.workspace.run(&scene.pipeline.with_source(pattern));
    await_rows(&scene.database, "landed", 4);
    fill(format!("{prefix}-b"), 4..8);
    await_rows(&scene.database, "landed", 8);
}

#[test]
fn assign_reads_only_the_partitions_named() {
    let scene = Scene::new(3);
    scene.send(0..6);
    let assign = json!({"subscribe": null, "assign": {&scene.topic.name: [0, 2]}});
    scene.workspace.catch_up(&scene.pipeline.with_source(assign));
    assert_eq!(scene.landed(), [0, 2, 3, 5]);
}

#[test]
fn a_bounded_run_reads_exactly_its_ranges_once() {
    let scene = Scene::new(2);
    scene.send(0..20);
    let offsets = |first: i64, second: i64| json!({&scene.topic.name: {"0": first, "1": second}}).to_string();
    let bounded =
        scene.pipeline.with_source(json!({"startingOffsets": offsets(7, -2), "endingOffsets": offsets(-1, 2)}));
    for _ in 0..2 {
        scene.workspace.run(&bounded).wait().expect(0, &[]);
        assert_eq!(scene.landed(), [1, 3, 14, 16, 18]);
    }
}

#[test]
fn a_run_starts_and_ends_at_a_time() {
    let topic = Kafka::shared().create_topic(&unique("timed"), 2, &[("retention.ms", "-1")]);
    let scene = Scene::of(topic, lockstep_e2e::Database::postgres());
    let at_minute =
        |(record, minute): (Record, i64)| Record { timestamp: Some(JANUARY_2024_MS + minute * 60_000), ..record };
    scene.topic.produce(Event::spread(0..10, 2).zip(0..).map(at_minute));
    let times = json!({"startingOffsets": "2024-01-01T01:03:00+01:00", "endingOffsets": "2024-01-01T00:07:30Z"});
    scene.workspace.run(&scene.pipeline.with_source(times)).wait().expect(0, &[]);
    assert_eq!(scene.landed(), [3, 4, 5, 6, 7]);
}

#[test]
fn null_differs_from_empty_in_keys_values_and_headers() {
    let scene = Scene::new(1);
    let headers = vec![("trace".to_owned(), Some(b"t1".to_vec())), ("trace".to_owned(), None)];
    scene.topic.produce([Record { headers, ..Record::default() }, Record::new(0, "").keyed("")]);
    let pipeline = scene.pipeline.with_source(json!({"includeHeaders": true})).with_output(json!({
        "sql": "SELECT key, value, headers FROM source",
        "sink": {"postgres": null, "console": {}},
    }));
    let printed = scene.workspace.catch_up(&pipeline).stdout;
    let rows: Vec<serde_json::Value> = printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let headers = json!([{"key": "trace", "value": "dDE="}, {"key": "trace", "value": null}]);
    assert_eq!(
        rows,
        [json!({"key": null, "value": null, "headers": headers}), json!({"key": "", "value": "", "headers": null})]
    );
}

#[test]
fn the_rate_of_each_partition_is_limited() {
    let scene = Scene::new(2);
    scene.send(0..1000);
    let start = Instant::now();
    scene.workspace.catch_up(&scene.pipeline.with_source(json!({"maxRatePerPartition": 100})));
    await_rows(&scene.database, "landed", 1000);
    // 500 records take five seconds, less the one second's worth that may come at once.
    assert!(start.elapsed() > Duration::from_secs(4), "it took only {:?}", start.elapsed());
}

#[test]
fn a_delay_holds_records_back_until_they_are_old_enough() {
    let scene = Scene::new(1);
    let aged = |id, age_ms| Record { timestamp: Some(now_ms() - age_ms), ..Event(id).record(0) };
    let due_ms = now_ms() + 6_000;
    scene.topic.produce([aged(0, 7_200_000), aged(1, 3_600_000 - 6_000), aged(2, 0)]);
    let worker = scene.workspace.run(&scene.pipeline.with(json!({"trigger": {"delay": "1h"}})));
    await_rows(&scene.database, "landed", 2);
    assert!(now_ms() >= due_ms, "a record was read {} ms early", due_ms - now_ms());
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    assert_eq!(scene.landed(), [0, 1]);
}

#[test]
fn a_quiet_topic_is_served_beside_a_backlog() {
    const BACKLOG: u64 = 200_000;
    let (scene, quiet) = (Scene::new(1), Kafka::shared().topic(1));
    scene.topic.produce_values(0, (0..BACKLOG).map(|_| "{}"));
    let pipeline = scene.pipeline.with_source(json!({"subscribe": [scene.topic.name, quiet.name]}));
    let _worker = scene.workspace.run(&pipeline.with(json!({"trigger": {"maxRecords": 50}})));
    wait_until("the backlog to be started on", || scene.database.count("landed") > 0);
    for id in 0..3 {
        quiet.produce([Event(id).record(0)]);
        scene.database.await_lines("SELECT max(id) FROM landed", &[&id.to_string()]);
    }
    let read = scene.database.count("landed") as u64;
    assert!(read < BACKLOG / 2, "the quiet topic waited for {read} records of the other");
}

#[test]
fn a_source_behind_tls_and_scram_is_read_with_secrets() {
    let scene = Scene::new(1);
    scene.send(0..3);
    scene.workspace.set_secret("kafka/password", services::PASSWORD);
    scene.workspace.set_secret("kafka/ca", &services::tls_pem("ca.crt"));
    let properties = json!({
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": services::USER,
        "sasl.password": "${secret:kafka/password}",
        "ssl.ca.pem": "${secret:kafka/ca}",
    });
    let source = json!({"bootstrapServers": services::kafka_sasl_tls(), "properties": properties});
    scene.workspace.catch_up(&scene.pipeline.with_source(source));
    assert_eq!(scene.landed(), [0, 1, 2]);
}
