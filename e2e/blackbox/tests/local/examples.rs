//! Every example runs as it is written, but for the names of its broker, topic and targets.

use std::time::Duration;

use lockstep_blackbox::cameras::{Cameras, LOGS};
use lockstep_blackbox::{Datagrams, Webhook, Workspace, repository};
use lockstep_e2e::{Database, Kafka, Record, Topic, services, unique, wait_until};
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

/// An example with state, which is run again and again on the same topics and database.
struct Stateful {
    manifest: String,
    topics: Vec<Topic>,
    database: Database,
    workspace: Workspace,
}

impl Stateful {
    fn new(database: Database, example: &str, topics: &[&str]) -> Self {
        let mut manifest = std::fs::read_to_string(repository(&format!("examples/{example}/pipeline.yaml"))).unwrap();
        let created = Vec::from_iter(topics.iter().map(|_| Kafka::shared().topic(1)));
        let names = Vec::from_iter(created.iter().map(|topic| topic.name.as_str()));
        for (old, new) in [
            ("kafka:9092".to_owned(), services::kafka()),
            (format!("subscribe: [{}]", topics.join(", ")), format!("subscribe: [{}]", names.join(", "))),
            // The internal topics are named after the pipeline.
            (format!("metadata:\n  name: {example}"), format!("metadata:\n  name: {}", unique("p").replace('_', "-"))),
        ] {
            assert!(manifest.contains(&old), "{example} has no {old}");
            manifest = manifest.replace(&old, &new);
        }
        for (old, new) in topics.iter().zip(names) {
            manifest = manifest.replace(&format!("topic = '{old}'"), &format!("topic = '{new}'"));
        }
        Self { manifest, topics: created, workspace: workspace_with(&[("db/uri", &database.url())]), database }
    }

    #[track_caller]
    fn catch_up(&self) {
        self.workspace.run_manifest(&self.manifest, &["--until-caught-up"]).wait().expect(0, &[]);
    }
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
fn paid_orders() {
    let example = Stateful::new(Database::postgres(), "paid-orders", &["orders", "payments"]);
    let at = |time: &str| format!("2024-01-01T{time}:00Z");
    let order = |id: u32, item: &str, time: &str| json!({"id": id, "item": item, "at": at(time)}).to_string();
    let payment = |id: u32, time: &str| json!({"order_id": id, "amount": 20.5, "at": at(time)}).to_string();
    let paid = "SELECT id, item, amount FROM paid_orders ORDER BY 1";
    example.topics[0].produce_values(0, [order(1, "lamp", "12:00"), order(2, "desk", "12:01")]);
    example.topics[1].produce_values(0, [payment(1, "12:02"), payment(3, "12:02")]);
    example.catch_up();
    assert_eq!(example.database.lines(paid), ["1|lamp|20.50"]);

    // The chair's payment has come before its order, and the desk's comes after its hour.
    example.topics[0].produce_values(0, [order(3, "chair", "12:02")]);
    example.topics[1].produce_values(0, [payment(2, "13:30")]);
    example.catch_up();
    assert_eq!(example.database.lines(paid), ["1|lamp|20.50", "3|chair|20.50"]);
}

#[test]
fn sessions() {
    let example = Stateful::new(Database::postgres(), "sessions", &["clicks"]);
    let click = |(visitor, time)| json!({"visitor": visitor, "at": format!("2024-01-01T{time}:00Z")}).to_string();
    let sessions =
        "SELECT visitor, to_char(starts, 'HH24:MI'), to_char(ends, 'HH24:MI'), clicks FROM sessions ORDER BY 1, 2";
    example.topics[0]
        .produce_values(0, [("ann", "12:00"), ("bob", "12:05"), ("ann", "12:10"), ("ann", "12:50")].map(click));
    example.catch_up();
    assert_eq!(example.database.lines(sessions), ["ann|12:00|12:40|2", "ann|12:50|13:20|1", "bob|12:05|12:35|1"]);

    example.topics[0].produce_values(0, [("ann", "12:30")].map(click));
    example.catch_up();
    assert_eq!(example.database.lines(sessions), ["ann|12:00|13:20|4", "bob|12:05|12:35|1"]);
}

#[test]
fn leaderboard() {
    let example = Stateful::new(Database::postgres(), "leaderboard", &["scores"]);
    let score = |(player, points)| json!({"game": "go", "player": player, "points": points}).to_string();
    let best = "SELECT place, player, points FROM leaderboard WHERE game = 'go' ORDER BY 1";
    example.topics[0].produce_values(0, [("ann", 10), ("bob", 30), ("cy", 20), ("dee", 5), ("ann", 5)].map(score));
    example.catch_up();
    assert_eq!(example.database.lines(best), ["1|bob|30", "2|cy|20", "3|ann|15"]);

    example.topics[0].produce_values(0, [("dee", 20)].map(score));
    example.catch_up();
    assert_eq!(example.database.lines(best), ["1|bob|30", "2|dee|25", "3|cy|20"]);
}

#[test]
fn debezium_mirror() {
    let example = Stateful::new(Database::postgres(), "debezium-mirror", &["bank.public.accounts"]);
    let keyed = |id: u32, record: Record| record.keyed(json!({"id": id}).to_string());
    let change =
        |id: u32, op: &str, after: Value| keyed(id, Record::new(0, json!({"op": op, "after": after}).to_string()));
    let set = |id, op, owner: &str, balance: f64| change(id, op, json!({"id": id, "owner": owner, "balance": balance}));
    let tables =
        || ["accounts", "total"].map(|table| example.database.lines(&format!("SELECT * FROM {table} ORDER BY 1")));
    example.topics[0].produce([set(1, "r", "ann", 10.0), set(2, "c", "bob", 20.5), set(3, "c", "cy", 1.0)]);
    example.catch_up();
    assert_eq!(tables(), [vec!["1|ann|10.00", "2|bob|20.50", "3|cy|1.00"], vec!["3|31.50"]]);

    // Debezium follows a deletion with a tombstone, unless it is told not to.
    let deletions = [change(2, "d", Value::Null), keyed(2, Record::default()), change(3, "d", Value::Null)];
    example.topics[0].produce([set(1, "u", "ann", 4.0)].into_iter().chain(deletions));
    example.catch_up();
    assert_eq!(tables(), [["1|ann|4.00"], ["1|4.00"]]);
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
