//! `lockstep sql`, `check` and `preview`.

use lockstep_e2e::{Database, Finished, Kafka, Record, lockstep};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const COUNT: &str = "SELECT topic, count(*) AS n, sum(int(string(value))) AS total FROM source GROUP BY 1";

fn file(content: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file
}

fn path(file: &NamedTempFile) -> &str {
    file.path().to_str().unwrap()
}

fn run(arguments: &[&str]) -> Finished {
    lockstep(arguments).wait()
}

fn manifest(brokers: &str, topic: &str, outputs: Value) -> NamedTempFile {
    let spec = json!({"source": {"kafka": {"bootstrapServers": brokers, "subscribe": [topic]}}, "outputs": outputs});
    file(&json!({"apiVersion": "lockstep.dev/v1alpha1", "kind": "StreamPipeline", "metadata": {"name": "p"}, "spec": spec}).to_string())
}

fn offline(outputs: Value) -> NamedTempFile {
    manifest("127.0.0.1:1", "numbers", outputs)
}

fn counts(url: &str) -> Value {
    json!({"name": "counts", "sql": COUNT, "sink": {"postgres": {"url": url, "table": "counts"}}})
}

#[test]
fn sql_prints_a_table_or_json() {
    let query = r"SELECT 1 AS n, 'a\nb' AS s, NULL AS nothing, X'FF' AS b, INTERVAL 2 DAYS AS i";
    let table = run(&["sql", query]).expect(0, &[]).stdout;
    assert!(table.contains(r"| 1 | a\nb | NULL    | X'FF' | INTERVAL '2' DAY |"), "{table}");
    let json = run(&["sql", query, "-o", "json"]).expect(0, &[]).stdout;
    assert_eq!(json.trim_end(), r#"{"n":1,"s":"a\nb","nothing":null,"b":"/w==","i":"INTERVAL '2' DAY"}"#);
}

#[test]
fn sql_reads_what_kcat_prints() {
    let records = file(
        r#"{"topic":"t","partition":2,"offset":7,"tstype":"logappend","ts":1704448800000,"broker":1,"headers":["h","v"],"key":null,"payload":"a"}"#,
    );
    let query = "SELECT * EXCEPT (value, headers), string(value) AS s, string(headers[0].value) AS h FROM source";
    let rows = run(&[
        "sql",
        query,
        "--records",
        path(&records),
        "--include-headers",
        "--time-zone",
        "Asia/Tokyo",
        "-o",
        "json",
    ]);
    assert_eq!(
        rows.expect(0, &[]).stdout.trim_end(),
        r#"{"key":null,"topic":"t","partition":2,"offset":7,"timestamp":"2024-01-05T19:00:00.000+09:00","timestampType":1,"s":"a","h":"v"}"#
    );
}

#[test]
fn sql_tells_a_wrong_query_from_a_wrong_record() {
    let lines = file("1\nx\n");
    run(&["sql", "SELECT valeu FROM source", "--lines", path(&lines)])
        .expect(2, &["line 1, column 8", "did you mean `value`"]);
    run(&["sql", COUNT, "--lines", path(&lines)]).expect(1, &["'x'", "offset 1"]);
    run(&["sql", COUNT, "--records", path(&lines)]).expect(2, &["use --lines"]);
    run(&["sql", COUNT]).expect(2, &["--records FILE"]);
}

#[test]
fn sql_reads_the_committed_records_of_a_range() {
    let kafka = Kafka::shared();
    let topic = kafka.topic(3);
    topic.produce_values(0, ["1", "2", "4"]);
    topic.begin([Record::new(1, "100")]).abort();
    topic.begin([Record::new(1, "8")]).commit();
    let total = |range: &[&str]| {
        let query = ["sql", "SELECT sum(int(string(value))) AS total FROM source", "-o", "json"];
        run(&[&query[..], &["--brokers", &kafka.bootstrap, "--topic", &topic.name], range].concat())
    };
    let offsets = |partitions: Value| json!({&topic.name: partitions}).to_string();
    assert_eq!(total(&[]).expect(0, &[]).stdout, "{\"total\":15}\n");
    let (from, to) = (offsets(json!({"0": 1, "1": -2, "2": -2})), offsets(json!({"0": 2, "1": 1000, "2": -1})));
    assert_eq!(total(&["--from", &from, "--to", &to]).expect(0, &[]).stdout, "{\"total\":10}\n");
    total(&["--from", &offsets(json!({"0": 1}))]).expect(2, &["list every partition"]);
    total(&["--topic", "no-such-topic"]).expect(1, &["no-such-topic does not exist"]);
    topic.delete_before(0, 2);
    total(&["--from", &from]).expect(1, &["no longer has the records"]);
}

#[test]
fn check_describes_each_output_without_connecting() {
    let pipeline = offline(json!([counts("${secret:db/uri}")]));
    let described = run(&["check", path(&pipeline), "-o", "json"]).expect(0, &["valid"]).stdout;
    let described: Value = serde_json::from_str(&described).unwrap();
    assert_eq!((&described["delivery"], &described["state"]), (&json!("ExactlyOnce"), &json!("in the table")));
    assert_eq!(described["columns"][2], json!({"name": "total", "type": "bigint", "merge": "add"}));
}

#[test]
fn check_tells_of_every_output_that_is_wrong() {
    let pipeline = offline(json!([
        {"name": "a", "sql": "SELECT valeu FROM source", "sink": {"console": {}}},
        {"name": "b", "sql": "SELECT value FROM source LIMIT 1", "sink": {"console": {}}},
    ]));
    run(&["check", path(&pipeline)])
        .expect(2, &["spec.outputs[0].sql: line 1, column 8", "spec.outputs[1].sql", "ORDER BY"]);
}

#[test]
fn check_warns_of_a_broken_view_that_no_output_uses() {
    let text = std::fs::read_to_string(path(&offline(json!([counts("postgres://db/a")])))).unwrap();
    let mut pipeline: Value = serde_json::from_str(&text).unwrap();
    pipeline["spec"]["views"] = json!([{"name": "v", "sql": "SELECT nope FROM source"}]);
    run(&["check", path(&file(&pipeline.to_string()))]).expect(0, &["warning", "spec.views[0]", "`nope`"]);
}

#[test]
fn check_connects_to_topics_and_sinks_and_creates_nothing() {
    let (kafka, database) = (Kafka::shared(), Database::postgres());
    let topic = kafka.topic(1);
    let check = |topic: &str| {
        run(&["check", path(&manifest(&kafka.bootstrap, topic, json!([counts(&database.url())]))), "--connect"])
    };
    check(&topic.name).expect(0, &["its sinks fit"]);
    assert_eq!(database.lines("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), ["0"]);
    check("no-such-topic").expect(1, &["no-such-topic does not exist"]);
    database.execute("CREATE TABLE counts (topic text PRIMARY KEY, n bigint)");
    check(&topic.name).expect(2, &["spec.outputs[0].sink", "total"]);
}

#[test]
fn preview_follows_each_output_s_policy_for_bad_records() {
    let sql = "SELECT int(string(value)) AS n FROM source";
    let pipeline = offline(json!([
        {"name": "strict", "sql": sql, "sink": {"console": {}}},
        {"name": "lenient", "sql": sql, "badRecords": {"policy": "Skip"}, "sink": {"console": {}}},
    ]));
    let records = file(r#"{"payload":"1"} {"payload":"x"} {"payload":"3"} {"payload":"4","partition":1}"#);
    let preview = |name: &str| {
        run(&["preview", path(&pipeline), "--records", path(&records), "--output-name", name, "-o", "json"])
    };
    assert_eq!(
        preview("strict").expect(1, &["offset 1", "numbers", "stop its partition"]).stdout,
        "{\"n\":1}\n{\"n\":4}\n"
    );
    assert_eq!(preview("lenient").expect(0, &["offset 1", "be skipped"]).stdout, "{\"n\":1}\n{\"n\":3}\n{\"n\":4}\n");
    preview("other").expect(2, &["it has strict, lenient"]);
}

#[test]
fn an_aggregate_through_kafka_is_checked_and_previewed() {
    let sql = "SELECT topic, avg(int(string(value))) AS mean FROM source GROUP BY 1";
    let pipeline = offline(json!([{"name": "means", "sql": sql, "sink": {"console": {}}}]));
    assert!(run(&["check", path(&pipeline)]).expect(0, &["grows for ever"]).stdout.contains("through Kafka"));
    let rows = run(&["preview", path(&pipeline), "--lines", path(&file("1\n2\n")), "-o", "json"]).expect(0, &[]).stdout;
    assert_eq!(rows.trim_end(), r#"{"topic":"numbers","mean":1.5}"#);
}

#[test]
fn preview_tells_of_late_records_and_bad_results() {
    let sql = "SELECT 2 DIV (count(*) - 2) AS n FROM (SELECT timestamp_seconds(int(string(value))) AS at FROM source) \
               GROUP BY window(at, '1 minute')";
    let output =
        json!({"name": "o", "sql": sql, "watermark": {"column": "at", "delay": "1s"}, "sink": {"console": {}}});
    let (mut skipping, lines) = (output.clone(), file("x\n1\n2\n200\n201\n202\n3\n"));
    skipping["badRecords"] = json!({"policy": "Skip"});
    let told =
        ["offset 6 of", "is late, and would be dropped", "result would be skipped: [DIVIDE_BY_ZERO]", "1 row(s)"];
    run(&["preview", path(&offline(json!([skipping]))), "--lines", path(&lines), "-o", "json"]).expect(0, &told);
    run(&["preview", path(&offline(json!([output]))), "--lines", path(&file("1\n2\n"))])
        .expect(1, &["result would fail the run"]);
    run(&["preview", "-", "--lines", "-"]).expect(2, &["name a file for one"]);
}

#[test]
fn a_payload_that_is_not_a_string_keeps_its_digits() {
    let records = file(r#"{"payload": {"n": 12345678901234567890.10}}"#);
    let query = "-- A pasted query may start so.\nSELECT string(value) FROM source";
    let table = run(&["sql", query, "--records", path(&records)]).expect(0, &[]).stdout;
    assert!(table.contains(r#"{"n": 12345678901234567890.10}"#), "{table}");
}
