//! Every example runs as it is written, but for the names of its broker, topic and targets.

use std::time::Duration;

use lockstep_blackbox::cameras::{Cameras, LOGS};
use lockstep_blackbox::{Datagrams, Webhook, Workspace, repository};
use lockstep_e2e::{Database, Kafka, Record, services, unique, wait_until};
use serde_json::{Value, json};

use crate::sinks::read_files;

fn run(workspace: &Workspace, example: &str, values: &[&str], replacements: &[(&str, &str)]) {
    let topic = Kafka::shared().create_topic(&unique("example"), 1, &[("retention.ms", "-1")]);
    topic.produce(values.iter().map(|value| Record { timestamp: Some(1_704_067_200_000), ..Record::new(0, value) }));
    let mut text = std::fs::read_to_string(repository(&format!("examples/{example}/pipeline.yaml"))).unwrap();
    let subscription = text.lines().find(|line| line.contains("subscribe:")).unwrap().trim().to_owned();
    let (broker, subscribe) = (services::kafka(), format!("subscribe: [{}]", topic.name));
    for (old, new) in [("kafka:9092", broker.as_str()), (&subscription, &subscribe)].iter().chain(replacements) {
        assert!(text.contains(old), "{example} has no {old}");
        text = text.replace(old, new);
    }
    workspace.run_manifest(text, &["--until-caught-up"]).wait().expect(0, &[]);
}

fn workspace_with(secrets: &[(&str, &str)]) -> Workspace {
    let workspace = Workspace::default();
    secrets.iter().for_each(|(reference, value)| workspace.set_secret(reference, value));
    workspace
}

const LOG_LINES: [&str; 4] = [
    "2024-01-01 12:00:03,120 ERROR disk full",
    "2024-01-01 12:00:30,000 INFO no ERROR here",
    "2024-01-01 12:00:59,999 ERROR disk still full",
    "2024-01-01 12:01:00,000 ERROR gave up",
];

#[test]
fn error_counts() {
    let database = Database::postgres();
    run(&workspace_with(&[("db/uri", &database.url())]), "error-counts", &LOG_LINES, &[]);
    let counts = database.lines("SELECT log_time, log_count FROM error_log ORDER BY 1");
    assert_eq!(counts, ["2024-01-01 12:00:00+00|2", "2024-01-01 12:01:00+00|1"]);
}

#[test]
fn error_counts_into_an_existing_mysql_table() {
    let database = Database::mysql();
    database.execute("CREATE TABLE error_log (log_time datetime primary key, log_count int not null default 0)");
    database.execute("INSERT INTO error_log VALUES ('2024-01-01 12:00:00', 40)");
    run(&workspace_with(&[("db/uri", &database.url())]), "error-counts", &LOG_LINES, &[("postgres:", "mysql:")]);
    let counts = database.lines("SELECT log_time, log_count FROM error_log ORDER BY 1");
    assert_eq!(counts, ["2024-01-01 12:00:00|42", "2024-01-01 12:01:00|1"]);
}

#[test]
fn parquet_archive() {
    let path = format!("lake/{}", unique("clicks"));
    let workspace = workspace_with(&[("s3/endpoint", &services::s3()), ("s3/id", "id"), ("s3/key", "key")]);
    run(&workspace, "parquet-archive", &["/cart"], &[("lake/clicks", &path)]);
    let rows: Vec<Value> = read_files("parquet", &path).iter().map(|row| serde_json::from_str(row).unwrap()).collect();
    assert_eq!(rows, [json!({"click": "/cart", "timestamp": "2024-01-01 00:00:00+00:00", "day": "2024-01-01"})]);
}

#[test]
fn latest_readings() {
    let database = Database::postgres();
    let readings = [
        r#"{"sensor":"roof","celsius":20}"#,
        r#"{"sensor":"cellar","celsius":9}"#,
        r#"{"sensor":"roof","celsius":21.5}"#,
    ];
    run(&workspace_with(&[("db/uri", &database.url())]), "latest-readings", &readings, &[]);
    assert_eq!(database.lines("SELECT * FROM latest_readings ORDER BY 1"), ["cellar|9", "roof|21.5"]);
    assert_eq!(database.lines("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"), ["latest_readings"]);
}

#[test]
fn alert_webhook() {
    let webhook = Webhook::start(Duration::ZERO);
    let workspace = workspace_with(&[("webhook/url", &webhook.url), ("webhook/token", "t0ken")]);
    let payments = [r#"{"account":"a-1","amount":5}"#, r#"{"account":"a-17","amount":25000}"#];
    run(&workspace, "alert-webhook", &payments, &[]);
    let requests = webhook.requests();
    assert_eq!(Vec::from_iter(requests.iter().map(|request| request.body.trim())), [payments[1]]);
    assert_eq!(requests[0].headers["authorization"], "Bearer t0ken");
}

#[test]
fn statsd_counters() {
    let statsd = Datagrams::listen();
    let requests = [r#"{"path":"/cart","status":503}"#, "not JSON", r#"{"path":"/","status":200}"#];
    run(&Workspace::default(), "statsd-counters", &requests, &[("statsd:8125", &statsd.address)]);
    wait_until("two datagrams", || statsd.received().len() >= 2);
    assert_eq!(statsd.received(), ["responses.503:1|c", "responses.200:1|c"]);
}

#[test]
fn cameras() {
    let (cameras, workspace) = (Cameras::default(), Workspace::default());
    cameras.secrets().iter().for_each(|(reference, value)| workspace.set_secret(reference, value));
    for part in [0..1000, 1000..LOGS] {
        cameras.send(part);
        workspace.catch_up(&cameras.pipeline);
    }
    cameras.check();
    assert_eq!(read_files("parquet", &cameras.archive).len() as u32, LOGS * 2);
}

#[test]
fn no_example_lacks_a_test() {
    let entries = std::fs::read_dir(repository("examples")).unwrap().map(Result::unwrap);
    for name in entries.filter(|entry| entry.path().is_dir()).map(|entry| entry.file_name().into_string().unwrap()) {
        // The first is compiled and run by the tests of the crate that loads WebAssembly, the second by `cameras`.
        let tested = name == "wasm-deserializer"
            || name == "cameras"
            || include_str!("examples.rs").contains(&format!(", \"{name}\", &"));
        assert!(tested, "no test runs examples/{name}");
    }
}
