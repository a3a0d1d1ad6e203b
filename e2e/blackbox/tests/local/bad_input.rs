//! A wrong manifest exits 2 and says what to change. A missing topic, secret or database is named and waited for.

use lockstep_blackbox::checker::await_rows;
use lockstep_blackbox::{Pipeline, Workspace, rows_output, table_sink};
use lockstep_e2e::{Kafka, lockstep, services, unique};
use serde_json::json;

use crate::Scene;

/// A pipeline that is refused before anything is connected to.
fn unconnected() -> Pipeline {
    let url = format!("postgres://postgres@{}/absent", services::postgres());
    Pipeline::new(&Kafka::shared().existing_topic("absent"), [rows_output(&url)])
}

#[track_caller]
fn assert_refused(pipeline: Pipeline, phrases: &[&str]) {
    assert_eq!(Workspace::default().run(&pipeline).wait().expect(2, phrases).stdout, "");
}

#[test]
fn a_misspelt_field_suggests_the_right_one() {
    assert_refused(unconnected().with_source(json!({"failOnDataLos": true})), &["failOnDataLos`", "failOnDataLoss"]);
    assert_refused(unconnected().with_output(json!({"sink": {"postgres": {"kyes": ["id"]}}})), &["kyes", "keys"]);
}

#[test]
fn a_sql_error_shows_its_line_and_column() {
    let sql = "SELECT id,\n       bukcet\nFROM events";
    assert_refused(unconnected().with_output(json!({"sql": sql})), &["bukcet", "line 2", "column 8"]);
}

#[test]
fn a_query_that_depends_on_where_batches_are_cut_is_refused() {
    assert_refused(unconnected().with_output(json!({"sql": "SELECT id FROM events LIMIT 5"})), &["LIMIT"]);
}

#[test]
fn wrong_values_name_their_field() {
    let pipeline = unconnected();
    assert_refused(pipeline.with(json!({"trigger": {"interval": "soon"}})), &["trigger.interval", "soon"]);
    assert_refused(pipeline.with(json!({"outputs": []})), &["outputs"]);
    assert_refused(pipeline.with_source(json!({"subscribePattern": "a.*"})), &["subscribe", "subscribePattern"]);
    assert_refused(pipeline.with_source(json!({"startingOffsets": "yesterday"})), &["startingOffsets"]);
    assert_refused(pipeline.with_output(json!({"sink": {"console": {}}})), &["sink", "one of"]);
}

#[test]
fn kafka_settings_that_break_a_promise_are_refused() {
    for (name, value) in [("isolation.level", "read_uncommitted"), ("ssl.truststore.location", "trust.jks")] {
        assert_refused(unconnected().with_source(json!({"properties": {name: value}})), &[name]);
    }
}

#[test]
fn a_file_that_is_no_manifest_is_refused() {
    let workspace = Workspace::default();
    let other_kind = "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: a}\n";
    for text in [b"".as_slice(), b"spec: [", b"\xff\x00\xfe\x01", other_kind.as_bytes()] {
        let refused = workspace.run_manifest(text, &[]).wait().expect(2, &["manifest"]);
        assert!(!refused.stderr.contains("panicked"), "{refused:?}");
    }
    lockstep(["run", workspace.path("absent.yaml").to_str().unwrap()]).wait().expect(2, &["absent.yaml"]);
}

#[test]
fn a_manifest_saved_on_windows_runs() {
    let scene = Scene::new(1);
    scene.send(0..2);
    let text = format!("\u{feff}{}", scene.pipeline.yaml().replace('\n', "\r\n"));
    scene.workspace.run_manifest(text, &["--until-caught-up"]).wait().expect(0, &[]);
    assert_eq!(scene.landed(), [0, 1]);
}

#[test]
fn what_is_missing_is_named_and_waited_for() {
    let (scene, topic, database) = (Scene::new(1), unique("later"), unique("later"));
    let pipeline = scene.pipeline.with_source(json!({"subscribe": [topic]}));
    let pipeline = pipeline.with_output(json!({"sink": table_sink("${secret:db/uri}", "landed")}));
    let mut worker = scene.workspace.run(&pipeline);

    worker.await_log(&[&topic]);
    let topic = Kafka::shared().create_topic(&topic, 2, &[]);
    topic.produce(lockstep_blackbox::Event::spread(0..6, 2));

    worker.await_log(&["secret", "db/uri"]);
    scene.workspace.set_secret("db/uri", &scene.database.url().replace(&scene.database.name, &database));

    worker.await_log(&["database", "does not exist"]);
    scene.workspace.set_secret("db/uri", &scene.database.url().replace(services::PASSWORD, "wrong-hunter2"));

    worker.await_log(&["password authentication failed"]);
    scene.workspace.set_secret("db/uri", &scene.database.url());

    await_rows(&scene.database, "landed", 6);
    let log = worker.stderr();
    assert!(!log.contains("hunter2") && !log.contains(services::PASSWORD), "a password was logged:\n{log}");
}

#[test]
fn the_column_topic_cannot_send_records_back_to_the_source() {
    let scene = Scene::new(1);
    scene.send(0..1);
    let output = json!({"name": "echo", "sql": "SELECT topic, value FROM source", "sink": {"kafka": {}}});
    let looping = scene.pipeline.with(json!({"outputs": [output]}));
    scene.workspace.try_catch_up(&looping).expect(2, &["would feed on its own records"]);
    assert_eq!(scene.topic.consume().len(), 1);
}
