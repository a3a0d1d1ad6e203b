//! A record that the query or the sink cannot take is never skipped in silence.

use lockstep_e2e::Record;
use serde_json::json;

use crate::Scene;

/// Partition 0 holds a good record, a bad one and a good one. Partition 1 holds only a good one.
fn good_bad_good() -> Scene {
    let mut scene = Scene::new(2);
    scene.topic.produce_values(0, ["0", "one", "2"]);
    scene.topic.produce_values(1, ["3"]);
    let sql = "SELECT CAST(CAST(value AS STRING) AS BIGINT) AS id FROM source";
    scene.pipeline = scene.pipeline.with_output(json!({"sql": sql}));
    scene
}

#[test]
fn a_bad_record_stops_only_its_partition_and_loses_nothing() {
    let scene = good_bad_good();
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &[&scene.topic.name, "offset 1", "one"]);
    assert_eq!(scene.landed(), [0, 3]);

    let mut worker = scene.workspace.run(&scene.pipeline);
    worker.await_log(&["offset 1"]);
    scene.topic.produce_values(1, ["4"]);
    scene.database.await_lines("SELECT id FROM landed ORDER BY id", &["0", "3", "4"]);
    drop(worker);

    let fixed = "SELECT coalesce(try_cast(CAST(value AS STRING) AS BIGINT), 1) AS id FROM source";
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({"sql": fixed})));
    assert_eq!(scene.landed(), [0, 1, 2, 3, 4]);
}

#[test]
fn skip_passes_over_a_bad_record_and_says_so() {
    let scene = good_bad_good();
    let skipping = scene.pipeline.with_output(json!({"badRecords": {"policy": "Skip"}}));
    scene.workspace.catch_up(&skipping).expect(0, &["skip"]);
    assert_eq!(scene.landed(), [0, 2, 3]);
}

#[test]
fn a_dead_letter_has_the_bytes_the_place_and_the_reason() {
    let scene = good_bad_good();
    let pipeline = scene.pipeline.with_output(json!({"badRecords": {"policy": "DeadLetter", "target": "dead"}}));
    scene.workspace.catch_up(&pipeline);
    scene.workspace.catch_up(&pipeline);
    assert_eq!(scene.landed(), [0, 2, 3]);
    let letters = r#"SELECT convert_from(value, 'UTF8'), topic, partition, "offset", reason LIKE '%one%' FROM dead"#;
    assert_eq!(scene.database.lines(letters), [format!("one|{}|0|1|t", scene.topic.name)]);
}

#[test]
fn rows_that_the_table_cannot_hold_are_bad_records() {
    let scene = Scene::new(1);
    scene.database.execute("CREATE TABLE landed (word varchar(5) NOT NULL CHECK (word <> 'never'))");
    scene.topic.produce_values(0, ["first", "a\0b", "much too long", "never"]);
    scene.topic.produce([Record::default(), Record::new(0, "last")]);
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({
        "sql": "SELECT CAST(value AS STRING) AS word FROM source",
        "badRecords": {"policy": "DeadLetter", "target": "dead"},
    })));
    assert_eq!(scene.database.lines("SELECT word FROM landed ORDER BY word"), ["first", "last"]);
    assert_eq!(scene.database.lines(r#"SELECT "offset" FROM dead ORDER BY 1"#), ["1", "2", "3", "4"]);
}

#[test]
fn a_bad_record_leaves_the_rest_of_its_group_counted() {
    let scene = good_bad_good();
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({
        "sql": "SELECT partition, count(*) AS n, sum(CAST(CAST(value AS STRING) AS BIGINT)) AS total FROM source GROUP BY 1",
        "badRecords": {"policy": "Skip"},
    })));
    assert_eq!(scene.database.lines("SELECT partition, n, total FROM landed ORDER BY 1"), ["0|2|2", "1|1|3"]);
}

#[test]
fn bad_records_are_singled_out_in_a_backlog_whose_batches_are_queried_ahead() {
    let scene = Scene::new(1);
    scene.database.execute("CREATE TABLE landed (id bigint CHECK (id % 31 <> 30))");
    let (unreadable, refused) = (|id: &u64| id % 47 == 46, |id: &u64| id % 31 == 30);
    let value = |id: u64| if unreadable(&id) { "word".to_owned() } else { id.to_string() };
    scene.topic.produce((0..400).map(|id| Record::new(0, value(id))));
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({
        "sql": "SELECT CAST(CAST(value AS STRING) AS BIGINT) AS id FROM source",
        "trigger": {"maxRecords": 10},
        "badRecords": {"policy": "DeadLetter", "target": "dead"},
    })));
    let (bad, good): (Vec<_>, Vec<_>) = (0..400).partition(|id| unreadable(id) || refused(id));
    assert_eq!(scene.landed(), good);
    let letters = scene.database.lines(r#"SELECT "offset" FROM dead ORDER BY 1"#);
    assert_eq!(letters, Vec::from_iter(bad.iter().map(u64::to_string)));
}

#[test]
fn a_kafka_timestamp_in_nanoseconds_is_a_bad_record_of_a_query_that_reads_it() {
    let settings = [("message.timestamp.after.max.ms", "9223372036854775807")];
    let topic = lockstep_e2e::Kafka::shared().create_topic(&lockstep_e2e::unique("ahead"), 1, &settings);
    let scene = Scene::of(topic, lockstep_e2e::Database::postgres());
    scene.topic.produce([lockstep_e2e::Record { timestamp: Some(1 << 60), ..lockstep_e2e::Record::new(0, "{}") }]);
    let reading =
        |column: &str| scene.pipeline.with_output(json!({"sql": format!("SELECT string({column}) AS v FROM source")}));
    scene.workspace.try_catch_up(&reading("timestamp")).expect(1, &["offset 0", "Kafka timestamp"]);
    scene.workspace.catch_up(&reading("offset"));
}
