//! Joins with tables: those that are loaded whole, followed in a topic, or asked by key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use lockstep_blackbox::{Event, Pipeline, table_sink};
use lockstep_e2e::{Database, Fault, Kafka, Proxy, Record, Topic, lockstep, services, unique, wait_for, wait_until};
use serde_json::json;

use crate::Scene;

pub const JOIN: &str = "SELECT id, label FROM events LEFT JOIN labels ON events.bucket = labels.bucket";

#[test]
fn a_table_from_postgres_is_refreshed() {
    let scene = Scene::new(1);
    scene.database.execute("CREATE TABLE names (bucket text, label text); INSERT INTO names VALUES ('b0', 'before')");
    let postgres = json!({"url": scene.database.url(), "query": "SELECT bucket, label FROM names"});
    let tables = json!({"tables": [{"name": "labels", "postgres": postgres, "refreshInterval": "1s"}]});
    scene.send(0..2);
    let _worker = scene.workspace.run(&scene.pipeline.with(tables).with_output(json!({"sql": JOIN})));
    scene.database.await_lines("SELECT id, label FROM landed ORDER BY id", &["0|before", "1|NULL"]);

    scene.database.execute("UPDATE names SET label = 'after'");
    wait_until("a record to meet the new label", || {
        scene.topic.produce([Event(11).record(0)]);
        scene.database.count("landed WHERE label = 'after'") > 0
    });
}

#[test]
fn tables_come_from_mysql_and_from_files() {
    let (scene, mysql) = (Scene::new(1), Database::mysql());
    mysql.execute("CREATE TABLE names (bucket varchar(9), label text); INSERT INTO names VALUES ('b0', 'zero')");
    let file = scene.workspace.path("colours.csv");
    std::fs::write(&file, "label,colour\r\nzero,red\r\n").unwrap();
    let tables = json!({"tables": [
        {"name": "labels", "mysql": {"url": mysql.url(), "table": "names"}},
        {"name": "colours", "files": {"path": format!("file://{}", file.display()), "format": "csv"}},
    ]});
    scene.send(0..2);
    let sql = format!("SELECT id, colour FROM ({JOIN}) AS labelled JOIN colours USING (label)");
    scene.workspace.catch_up(&scene.pipeline.with(tables).with_output(json!({"sql": sql})));
    assert_eq!(scene.database.lines("SELECT id, colour FROM landed"), ["0|red"]);
}

const COMPACTED: &[(&str, &str)] = &[("cleanup.policy", "compact")];

pub fn label(partition: i32, bucket: &str, label: &str) -> Record {
    Record::new(partition, json!({"label": label}).to_string()).keyed(bucket)
}

pub fn tombstone(partition: i32, bucket: &str) -> Record {
    Record { partition, ..Record::default() }.keyed(bucket)
}

/// The scene's pipeline, with the labels in a topic.
pub fn following(scene: &Scene, labels: &Topic) -> Pipeline {
    let mut pipeline = scene.pipeline.with(json!({"tables": [{"name": "raw", "kafka": {"topic": labels.name}}]}));
    let sql = "SELECT CAST(key AS STRING) AS bucket, from_json(CAST(value AS STRING), 'label STRING').label AS label \
        FROM raw";
    pipeline.spec["views"].as_array_mut().unwrap().push(json!({"name": "labels", "sql": sql}));
    pipeline.with_output(json!({"sql": JOIN}))
}

/// Sends an event for each of the first buckets, again and again, until they land with these labels.
#[track_caller]
pub fn await_labels(scene: &Scene, expected: &[&str]) {
    static ROUND: AtomicU64 = AtomicU64::new(1);
    wait_for(&format!("the labels {expected:?}"), || {
        let first = 11 * ROUND.fetch_add(1, Relaxed);
        let end = first + expected.len() as u64;
        scene.send(first..end);
        let rows = format!("landed WHERE id >= {first} AND id < {end}");
        wait_until("the events to land", || scene.database.count(&rows) >= expected.len());
        let found = scene.database.lines(&format!("SELECT label FROM {rows} ORDER BY id"));
        if found == expected { Ok(()) } else { Err(found) }
    });
}

#[test]
fn a_topic_is_read_to_its_end_before_the_first_batch() {
    let scene = Scene::new(1);
    let labels = Kafka::shared().topic(2);
    labels.produce((0..20_000).map(|number| label(0, "b0", &format!("v{number}"))));
    labels.produce([label(1, "b1", "deleted"), tombstone(1, "b1"), Record::new(1, "no key")]);
    labels.begin([label(1, "b2", "committed")]).commit();
    labels.begin([label(1, "b2", "aborted"), label(1, "b3", "aborted")]).abort();
    let _open = labels.begin([label(0, "b0", "open")]);
    scene.send(0..4);
    let mut worker = scene.workspace.run(&following(&scene, &labels).with_source(json!({"includeHeaders": true})));
    let expected = ["0|v19999", "1|NULL", "2|committed", "3|NULL"];
    scene.database.await_lines("SELECT id, label FROM landed ORDER BY id", &expected);
    worker.await_log(&["warn", "table raw leaves out the records that have no key", "offset 2"]);
}

#[test]
fn a_topic_is_followed_through_new_partitions_outages_and_its_re_creation() {
    let (scene, kafka, name) = (Scene::new(1), Kafka::shared(), unique("labels"));
    let proxy = Proxy::to_kafka(&services::kafka());
    let pipeline = following(&scene, &kafka.existing_topic(&name));
    let mut worker = scene.workspace.run(&pipeline.with_source(json!({"bootstrapServers": proxy.address()})));
    worker.await_log(&["table raw could not be loaded", "does not exist"]);
    let labels = kafka.create_topic(&name, 1, COMPACTED);
    await_labels(&scene, &["NULL", "NULL"]);
    labels.produce([label(0, "b0", "a"), label(0, "b1", "b")]);
    await_labels(&scene, &["a", "b"]);
    labels.produce([label(0, "b0", "c"), tombstone(0, "b1"), label(0, "b2", "d")]);
    await_labels(&scene, &["c", "NULL", "d"]);

    labels.grow_to(2);
    labels.produce([label(1, "b0", "moved"), label(1, "b1", "e"), tombstone(1, "b2")]);
    await_labels(&scene, &["moved", "e", "NULL"]);

    proxy.go_down();
    worker.await_log(&["warn", "table raw could not be refreshed, so its last copy is in use"]);
    labels.produce([label(1, "b1", "meanwhile")]);
    proxy.release();
    await_labels(&scene, &["moved", "meanwhile"]);

    labels.delete();
    worker.await_log(&["last copy is in use", &format!("the topic {name} does not exist")]);
    await_labels(&scene, &["moved", "meanwhile"]);
    // The new log is longer than the old one, so no offset is out of range.
    let labels = kafka.create_topic(&name, 2, COMPACTED);
    labels.produce([label(0, "b2", "first")]);
    labels.produce((0..20).map(|number| label(number % 2, &format!("other{number}"), "x")));
    await_labels(&scene, &["NULL", "NULL", "first"]);
}

#[test]
fn the_bound_on_a_topic_counts_only_the_newest_records() {
    let (scene, labels) = (Scene::new(1), Kafka::shared().topic(1));
    let file = scene.workspace.path("pipeline.yaml");
    let mut pipeline = following(&scene, &labels);
    pipeline.spec["tables"][0]["maxBytes"] = "26Mi".into();
    pipeline.spec["tables"][0]["maxDiskBytes"] = "1Ki".into();
    std::fs::write(&file, pipeline.yaml()).unwrap();
    let check = || lockstep(["check", file.to_str().unwrap()]).wait();
    let value = vec![b' '; 900 << 10];
    let produce =
        |keys: std::ops::Range<i32>| labels.produce(keys.map(|key| Record::new(0, &value).keyed(key.to_string())));
    produce(0..20);
    produce(0..28);
    check().expect(0, &[]);
    produce(28..31);
    check().expect(2, &["table raw could not be loaded", "more than its maxDiskBytes"]);
    labels.delete();
}

fn lookup_table(database: &Database, url: &str, query: &str, lookup: serde_json::Value) -> serde_json::Value {
    let kind = if database.url().starts_with("mysql") { "mysql" } else { "postgres" };
    json!({"name": "labels", kind: {"url": url, "query": query}, "lookup": lookup})
}

/// A database whose table `names` has the ids 0 to 299,999, and its address.
fn with_many_names(is_mysql: bool) -> (Database, String) {
    let database = if is_mysql { Database::mysql() } else { Database::postgres() };
    database.execute("CREATE TABLE digits (n int); INSERT INTO digits VALUES (0),(1),(2),(3),(4),(5),(6),(7),(8),(9)");
    database.execute(
        "CREATE TABLE names (id int PRIMARY KEY); INSERT INTO names SELECT a.n * 100000 + b.n * 10000 + c.n * 1000 \
         + d.n * 100 + e.n * 10 + f.n FROM digits a, digits b, digits c, digits d, digits e, digits f WHERE a.n < 3",
    );
    (database, if is_mysql { services::mysql() } else { services::postgres() })
}

#[test]
fn large_databases_are_looked_up_in_a_few_statements() {
    for is_mysql in [false, true] {
        let (scene, (names, address)) = (Scene::new(1), with_many_names(is_mysql));
        let query = "SELECT id, concat(repeat('x', 1000), id) AS label FROM names";
        let proxy = Proxy::to(&address);
        let (transactions, statements) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
        let counters = (transactions.clone(), statements.clone());
        // MySQL's statements are prepared, so what shows of each is the question that comes before it.
        let count = move |request: &[u8]| {
            let has = |text: &str| request.windows(text.len()).any(|part| part == text.as_bytes());
            counters.0.fetch_add(has("COMMIT\0").into(), Relaxed);
            counters.0.fetch_add(request.ends_with(b"COMMIT").into(), Relaxed);
            counters.1.fetch_add((has("DECLARE") || has("connection_id()")).into(), Relaxed);
            false
        };
        proxy.when(count, Fault::DropRequest);
        let url = names.url_via(&proxy.address()) + "?sslmode=disable";
        let sql =
            "SELECT events.id, substr(label, 1001) AS label FROM events LEFT JOIN labels ON events.id = labels.id";
        let with = |lookup| {
            let table = lookup_table(&names, &url, query, lookup);
            let pipeline = scene.pipeline.with(json!({"tables": [table], "trigger": {"interval": "1h"}}));
            pipeline.with_output(json!({"sql": sql}))
        };
        // 15,000 keys, each twice, of which a third are missing.
        scene.send(290_000..305_000);
        scene.send(290_000..305_000);
        scene.workspace.catch_up(&with(json!({"cacheRows": 0})));
        let totals = "SELECT count(*), count(label), count(*) FILTER (WHERE label = id::text) FROM landed";
        assert_eq!(scene.database.lines(totals), ["30000|20000|20000"]);
        let (transactions, statements) = (transactions.load(Relaxed), statements.load(Relaxed));
        // The records may come in several batches, and each batch is one transaction.
        assert!((1..=6).contains(&transactions), "{transactions}");
        assert!((2..=transactions + 3).contains(&statements), "{statements}");
    }
}

#[test]
fn databases_give_a_lookup_the_answer_of_the_whole_table() {
    for (names, text) in [(Database::postgres(), "char(4)"), (Database::mysql(), "varchar(4) CHARACTER SET latin1")] {
        let scene = Scene::new(1);
        names.execute(&format!("CREATE TABLE names (bucket {text}, n smallint, label text)"));
        names.execute(
            "INSERT INTO names VALUES ('b1', 1, 'lower'), ('B1', 1, 'upper'), ('b1  ', 2, 'padded'), ('b1', 1, 'again'), \
             (NULL, 1, 'no bucket'), ('b1', NULL, 'no n'), (NULL, NULL, 'neither'), ('é', 3, 'accent'), ('?', 3, 'mark')",
        );
        let buckets =
            [json!("b1"), json!("B1"), json!("b1  "), json!("é"), json!("e"), json!("😀"), json!("\0"), json!(null)];
        let amounts = [json!(1), json!(2), json!(3), json!(65_537), json!(null)];
        let events = buckets.iter().flat_map(|bucket| amounts.iter().map(move |amount| (bucket, amount))).enumerate();
        let events = events.map(|(id, (bucket, amount))| json!({"id": id, "bucket": bucket, "amount": amount}));
        scene.topic.produce_values(0, events.map(|event| event.to_string()));
        let joins = [
            "SELECT id, label FROM events e JOIN @ t ON e.bucket = t.bucket",
            "SELECT id, label FROM events e LEFT JOIN @ t ON e.bucket = t.bucket AND e.amount = t.n",
            "SELECT id, label FROM events e JOIN @ t ON e.bucket <=> t.bucket AND e.amount <=> t.n",
            "SELECT id, 'semi' FROM events e LEFT SEMI JOIN @ t ON e.amount = t.n",
            "SELECT id, 'anti' FROM events e LEFT ANTI JOIN @ t ON e.bucket = t.bucket",
        ];
        let sql = joins.iter().enumerate().map(|(at, join)| format!("SELECT {at} AS query, * FROM ({join})"));
        let sql = sql.collect::<Vec<_>>().join(" UNION ALL ");
        let mut whole = lookup_table(&names, &names.url(), "SELECT * FROM names", json!(null));
        whole["name"] = "whole".into();
        let tables = [lookup_table(&names, &names.url(), "SELECT * FROM names", json!({})), whole];
        let outputs = ["labels", "whole"].map(|table| {
            json!({"name": table, "sql": sql.replace('@', table), "sink": table_sink(&scene.database.url(), table)})
        });
        scene.workspace.catch_up(&scene.pipeline.with(json!({"tables": tables, "outputs": outputs})));
        let rows = |table: &str| scene.database.lines(&format!("SELECT * FROM {table} ORDER BY 1, 2, 3"));
        assert_eq!(rows("labels"), rows("whole"));
        assert_eq!(scene.database.lines("SELECT count(DISTINCT query) FROM labels WHERE label IS NOT NULL"), ["5"]);
    }
}

#[test]
fn a_lookup_waits_out_an_outage_and_forgets_what_it_has_cached() {
    let (scene, proxy) = (Scene::new(1), Proxy::to(&services::postgres()));
    scene
        .database
        .execute("CREATE TABLE names (bucket text, label text); INSERT INTO names VALUES ('b0', 'a'), ('b5', 'z')");
    let mut table = lookup_table(&scene.database, &scene.database.url_via(&proxy.address()), "TABLE names", json!({}));
    table["refreshInterval"] = "1s".into();
    let output = json!({"sql": JOIN, "badRecords": {"policy": "Skip"}});
    let mut worker = scene.workspace.run(&scene.pipeline.with(json!({"tables": [table]})).with_output(output));
    await_labels(&scene, &["a", "NULL"]);
    scene.database.execute("UPDATE names SET bucket = 'b1' WHERE label = 'a'");
    await_labels(&scene, &["NULL", "a"]);

    proxy.go_down();
    scene.send(5..6);
    worker.await_log(&["table labels could not be looked up", "retrying"]);
    proxy.release();
    scene.database.await_lines("SELECT label FROM landed WHERE id = 5", &["z"]);
}

#[test]
fn a_lookup_feeds_an_aggregation_and_works_in_check_and_preview() {
    let scene = Scene::new(2);
    scene.database.execute("CREATE TABLE names (bucket text, label text); INSERT INTO names VALUES ('b0', 'zero')");
    let table = lookup_table(&scene.database, &scene.database.url(), "TABLE names", json!({}));
    let mut pipeline = scene.pipeline.with(json!({"tables": [table]}));
    let view = json!({"name": "loud", "sql": "SELECT bucket, upper(label) AS label FROM labels"});
    pipeline.spec["views"].as_array_mut().unwrap().push(view);
    let (file, lines) = (scene.workspace.path("pipeline.yaml"), scene.workspace.path("lines"));
    std::fs::write(&lines, Event(0).record(0).text()).unwrap();
    let command = |sql: &str, command: &str, arguments: &[&str]| {
        std::fs::write(&file, pipeline.with_output(json!({"sql": sql})).yaml()).unwrap();
        lockstep([command, file.to_str().unwrap()].iter().chain(arguments)).wait()
    };
    let join = "SELECT id, label FROM events JOIN loud USING (bucket)";
    assert!(!command(join, "check", &[]).expect(0, &["valid"]).stderr.contains("warning"));
    assert!(command(join, "preview", &["--lines", lines.to_str().unwrap()]).expect(0, &[]).stdout.contains("ZERO"));
    let counted = "SELECT id, (SELECT count(*) FROM labels) AS n FROM events";
    command(counted, "check", &[]).expect(2, &["`labels` has `lookup`", "reads all of it"]);

    // The first join is before the state, and the second after it.
    let sql = "SELECT bucket, n, label FROM (SELECT bucket, count(DISTINCT id) AS n FROM events \
        LEFT SEMI JOIN labels USING (bucket) GROUP BY bucket) JOIN loud USING (bucket)";
    scene.send(0..33);
    let _worker = scene.workspace.run(&pipeline.with_output(json!({"sql": sql})));
    scene.database.await_lines("SELECT bucket, n, label FROM landed", &["b0|3|ZERO"]);
}
