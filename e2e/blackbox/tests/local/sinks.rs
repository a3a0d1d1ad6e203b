//! Each exactly-once sink, from end to end and through crashes.

use lockstep_blackbox::checker::{assert_exactly_once, await_counts, await_rows, id_of};
use lockstep_blackbox::{Feed, Pipeline, Workspace, bucket, counts_output, repository, rows_output, rows_sql};
use lockstep_e2e::{Kafka, Process, Record, Signal, Topic, services, unique, wait_until};
use serde_json::{Value, json};

use crate::Scene;

/// Runs one output under load, kills it three times as its `progress` moves, and lets it finish. Returns what was sent.
pub fn through_crashes(output: Value, progress: impl Fn() -> usize) -> u64 {
    let (topic, workspace) = (Kafka::shared().topic(2), Workspace::default());
    let (feed, pipeline) = (Feed::start(&topic), Pipeline::new(&topic, [output]));
    for _ in 0..3 {
        let (before, worker) = (progress(), workspace.run(&pipeline));
        wait_until("the sink to be written", || progress() > before);
        worker.stop(Signal::SIGKILL);
    }
    let sent = feed.finish();
    workspace.catch_up(&pipeline);
    sent
}

/// The rows under a local path, or under `bucket/prefix` on S3, as pyarrow reads them.
pub fn read_files(format: &str, path: &str) -> Vec<String> {
    let mut python = services::python();
    python.env("AWS_EC2_METADATA_DISABLED", "true");
    python.arg(repository("e2e/blackbox/tests/local/read_files.py")).args([format, path]);
    python.args((!path.starts_with('/')).then(services::s3));
    Process::spawn(&mut python).wait().expect(0, &[]).stdout.lines().map(String::from).collect()
}

fn to_kafka(topic: &Topic) -> Value {
    let sql = "SELECT CAST(id AS STRING) AS key, to_json(struct(id)) AS value FROM events";
    json!({"name": "out", "sql": sql, "sink": {"kafka": {"topic": topic.name}}})
}

fn ids_in(topic: &Topic) -> Vec<u64> {
    topic.consume().iter().map(Record::text).map(id_of).collect()
}

#[test]
fn kafka() {
    let target = Kafka::shared().topic(3);
    // Records that are not committed yet count as progress, so that some kills come inside a transaction.
    let sent = through_crashes(to_kafka(&target), || target.watermarks(0).1 as usize);
    assert_exactly_once(ids_in(&target), sent);
}

#[test]
fn a_frozen_worker_cannot_write_to_kafka_after_its_successor() {
    let (source, target, workspace) = (Kafka::shared().topic(2), Kafka::shared().topic(1), Workspace::default());
    let (feed, pipeline) = (Feed::start(&source), Pipeline::new(&source, [to_kafka(&target)]));
    let frozen = workspace.run(&pipeline);
    wait_until("the first records", || !ids_in(&target).is_empty());
    frozen.signal(Signal::SIGSTOP);
    workspace.catch_up(&pipeline);
    frozen.stop(Signal::SIGCONT).expect(1, &["superseded"]);
    let sent = feed.finish();
    workspace.catch_up(&pipeline);
    assert_exactly_once(ids_in(&target), sent);
}

#[test]
fn two_pipelines_with_outputs_of_one_name_do_not_fence_each_other() {
    let (source, workspace) = (Kafka::shared().topic(1), Workspace::default());
    let (feed, targets) = (Feed::start(&source), [(); 2].map(|()| Kafka::shared().topic(1)));
    let workers = targets.each_ref().map(|target| workspace.run(&Pipeline::new(&source, [to_kafka(target)])));
    wait_until("both to write", || targets.iter().all(|target| !ids_in(target).is_empty()));
    let sent = feed.finish();
    for (target, worker) in targets.iter().zip(workers) {
        wait_until("every record", || ids_in(target).len() as u64 >= sent);
        worker.stop(Signal::SIGTERM).expect(0, &[]);
        assert_exactly_once(ids_in(target), sent);
    }
}

#[test]
fn local_files() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("events").display().to_string();
    let sink = json!({"files": {"path": format!("file://{path}"), "format": "csv"}});
    let output = json!({"name": "files", "sql": rows_sql(1), "sink": sink});
    let sent = through_crashes(output, || std::fs::read_dir(&path).map_or(0, Iterator::count));
    assert_exactly_once(read_files("csv", &path).iter().map(|row| id_of(row)), sent);
}

#[test]
fn parquet_on_s3() {
    let prefix = unique("events");
    let mut output =
        json!({"name": "files", "sql": "SELECT id, bucket FROM events", "sink": bucket::sink(&prefix, "parquet")});
    output["sink"]["files"]["partitionBy"] = json!(["bucket"]);
    let sent = through_crashes(output, || bucket::keys(&prefix).len());
    assert_exactly_once(
        read_files("parquet", &format!("{}/{prefix}", services::BUCKET)).iter().map(|row| id_of(row)),
        sent,
    );
}

#[test]
fn interop_postgres_through_pgbouncer() {
    let scene = Scene::new(3);
    let url = scene.database.url_via(&services::pgbouncer());
    let pipeline = scene.pipeline.with(json!({"outputs": [rows_output(&url), counts_output(&url)]}));
    scene.send(0..300);
    scene.workspace.catch_up(&pipeline.with(json!({"trigger": {"maxRecords": 30}})));
    await_rows(&scene.database, "landed", 300);
    await_counts(&scene.database, "counts", 300);
}

#[test]
fn an_upsert_keeps_the_later_offset_and_can_delete() {
    let scene = Scene::new(1);
    let change = |key, value| Record::new(0, value).keyed(key);
    scene.topic.produce([change("a", "1"), change("b", "2"), change("a", "3"), Record::default().keyed("b")]);
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({
        "sql": "SELECT CAST(key AS STRING) AS k, CAST(value AS STRING) AS v, value IS NULL AS gone FROM source",
        "sink": {"postgres": {"keys": ["k"], "deleteWhen": "gone"}},
    })));
    assert_eq!(scene.database.lines("SELECT * FROM landed"), ["a|3"]);
}
