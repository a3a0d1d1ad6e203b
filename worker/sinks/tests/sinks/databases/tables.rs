//! Creating tables, fitting rows to those that exist, and noticing when they change.

use lockstep_connector::sink::ColumnMerge;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::rig::{Rig, Server, assert_invalid, assert_outage, batch, sink_batch};

on_both!(
    a_timestamp_in_json_keeps_its_microseconds,
    a_value_of_any_type_goes_into_a_json_column,
    a_created_table_holds_every_type,
    decimals_keep_every_digit,
    an_existing_table_is_matched_by_name_and_converted_to,
    reserved_words_and_quotes_are_names,
    a_table_that_does_not_fit_is_refused,
    an_altered_table_is_noticed,
    a_dropped_table_is_named_and_created_by_the_next_claim,
    wall_clock_columns_take_the_zone_of_the_pipeline,
);

/// Without the spaces that some servers put into JSON.
fn compact(lines: impl IntoIterator<Item = String>) -> Vec<String> {
    lines.into_iter().map(|line| line.replace("\": ", "\":").replace("\", ", "\",")).collect()
}

async fn a_created_table_holds_every_type(server: Server) {
    let columns = "id INT, a BOOLEAN, b TINYINT, c SMALLINT, d BIGINT, e FLOAT, f DOUBLE, g DECIMAL(10,2), h STRING, \
        i BINARY, j DATE, k TIMESTAMP, l TIMESTAMP_NTZ, m ARRAY<STRING>, n STRUCT<x: INT>, o MAP<STRING, INT>";
    let given = r#"1|true|-128|32767|-9223372036854775808|1.5|1e-300|-12.05|é😀'\"|hi|1969-12-31|2024-01-01 00:00:00.000001|1900-01-01 12:00:00|["a\"b",null]|{"x":1}|{"k":2}"#;
    let expected = server.pick(
        r#"1|t|-128|32767|-9223372036854775808|1.5|1e-300|-12.05|é😀'\"|\x6869|1969-12-31|2024-01-01 00:00:00.000001+00|1900-01-01 12:00:00|{"a\"b",NULL}|{"x": 1}|{"k": 2}"#,
        r#"1|1|-128|32767|-9223372036854775808|1.5|1e-300|-12.05|é😀'\"|hi|1969-12-31|2024-01-01 00:00:00.000001|1900-01-01 12:00:00.000000|["a\"b",null]|{"x":1}|{"k":2}"#,
    );
    let nulls = format!("2{}", "|NULL".repeat(15));
    // An append that has an array, one that has none, and an upsert each take another way to the server.
    for (count, keys) in [(16, json!([])), (13, json!([])), (16, json!(["id"]))] {
        let first = |text: &str| text.split('|').take(count).collect::<Vec<_>>().join("|");
        let mut rig = Rig::new(server, columns, json!({"keys": keys}));
        rig.context.schema = rig.context.schema.project(&Vec::from_iter(0..count)).unwrap().into();
        rig.worker().await.commit(&[given, &nulls]).await;
        assert_eq!(compact(rig.stored()), compact([first(expected), first(&nulls)]));
    }
}

async fn a_value_of_any_type_goes_into_a_json_column(server: Server) {
    let rig = Rig::new(server, "a TIMESTAMP, b DATE, c DOUBLE, d STRING", json!({}));
    rig.db.execute("CREATE TABLE t (a json, b json, c json, d json)");
    rig.worker().await.commit(&["2024-01-01 10:00:00.000001|2024-01-01|NaN|[1]"]).await;
    assert_eq!(rig.db.lines("SELECT * FROM t"), [r#""2024-01-01T10:00:00.000001Z"|"2024-01-01"|"NaN"|[1]"#]);
}

async fn decimals_keep_every_digit(server: Server) {
    let scales = [0, 1, 2, 3, 4, 5, 18, 29];
    let columns = scales.map(|scale| format!("d{scale} DECIMAL(38,{scale})")).join(", ");
    let rig = Rig::new(server, &format!("id INT, {columns}"), json!({}));
    let mut random = StdRng::seed_from_u64(7);
    let mut decimal = |scale| {
        let bound = 10_i128.pow(random.random_range(0..=38));
        let mut text = String::new();
        lockstep_sql_types::decimal::write(random.random_range(1 - bound..bound), scale, &mut text);
        text
    };
    let lines: Vec<_> = (0..500).map(|id| format!("{id}|{}", scales.map(&mut decimal).join("|"))).collect();
    rig.worker().await.commit(&lines).await;
    assert_eq!(rig.stored(), lines);
}

async fn an_existing_table_is_matched_by_name_and_converted_to(server: Server) {
    let columns = "DOC STRUCT<a: INT>, Price STRING, n DOUBLE, day TIMESTAMP, label BIGINT, raw BINARY, at STRING";
    let rig = Rig::new(server, columns, json!({}));
    let (counter, time) = server.pick(("serial", "timestamp"), ("int AUTO_INCREMENT", "datetime"));
    rig.db.execute(&format!(
        "CREATE TABLE t (id {counter} PRIMARY KEY, at {time}, raw text, label text, day date, N smallint, \
         price numeric(6,2), doc json, note varchar(9) NOT NULL DEFAULT 'none')"
    ));
    rig.worker().await.commit(&[r#"{"a":1}|12.5|-0.0|2024-03-01|7|é|2024-01-01T10:00:00+02:00"#]).await;
    assert_eq!(compact(rig.stored()), [r#"1|2024-01-01 08:00:00|é|7|2024-03-01|0|12.50|{"a":1}|none"#]);
}

async fn reserved_words_and_quotes_are_names(server: Server) {
    let mut rig = Rig::new(server, "`order` INT, `a\"b``c` STRING, `group` BOOLEAN", json!({}));
    let schema = server.pick("select".to_owned(), format!("{}_select", rig.db.name));
    let quote = server.pick('"', '`');
    rig.db.execute(&format!("CREATE SCHEMA {quote}{schema}{quote}"));
    rig.set(json!({"table": format!("{schema}.\"User's.Table\""), "keys": ["order"], "deleteWhen": "group"}));
    rig.worker().await.commit(&["1|a|false", "2|b|false", "1|a|true"]).await;
    let within = |table: &str| format!("{quote}{schema}{quote}.{quote}{table}{quote}");
    assert_eq!(rig.db.lines(&format!("SELECT * FROM {}", within("User's.Table"))), ["2|b"]);
    assert_eq!(rig.db.lines(&format!("SELECT target FROM {}", within("lockstep_offsets"))), ["User's.Table"]);
}

async fn a_table_that_does_not_fit_is_refused(server: Server) {
    let mut rig = Rig::new(server, "id INT, name STRING", json!({"keys": ["id"]}));
    let nothing = sink_batch(batch(&rig.context.schema, &[""; 0]));
    for (definition, phrase) in [
        ("id int PRIMARY KEY, nam text", "has no column name; add it, or use AS to name one of: id, nam"),
        ("id int PRIMARY KEY, name text, more int NOT NULL", "NOT NULL column more"),
        ("id int, name varchar(9), PRIMARY KEY (id, name)", "no primary key or unique index on exactly the keys (id)"),
        ("id date PRIMARY KEY, name text", "cannot take a INT"),
        ("id int PRIMARY KEY, name int GENERATED ALWAYS AS (id + 1) STORED", "generates its column name"),
    ] {
        rig.db.execute(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t ({definition})"));
        assert_invalid(rig.open().unwrap().rehearse(&nothing).await, phrase);
        assert_invalid(rig.claim(0, 1).await, phrase);
    }
    rig.db.execute("DROP TABLE t; CREATE TABLE t (id int PRIMARY KEY, name int)");
    rig.context.merge = Some(vec![ColumnMerge::Key, ColumnMerge::Min]);
    assert_invalid(rig.claim(0, 1).await, "cannot be merged");
    rig.db.execute("DROP TABLE t; CREATE VIEW t AS SELECT 1 AS id, 'a' AS name");
    assert_invalid(rig.claim(0, 1).await, "view");
    assert_eq!(rig.db.count("lockstep_offsets"), 0);
}

async fn an_altered_table_is_noticed(server: Server) {
    let rig = Rig::with_table(server, "id bigint, name varchar(2)", json!({}));
    let mut worker = rig.worker().await;
    worker.commit(&["1|a"]).await;
    // The bytes of a bigint would pass for a double.
    rig.db.execute(server.pick("ALTER TABLE t ALTER id TYPE float8", "ALTER TABLE t MODIFY id double"));
    worker.commit(&["2|b"]).await;
    rig.db.execute(server.pick("ALTER TABLE t ALTER name TYPE text", "ALTER TABLE t MODIFY name text"));
    worker.commit(&["3|longer"]).await;
    assert_eq!(rig.stored(), ["1|a", "2|b", "3|longer"]);
    rig.db.execute("ALTER TABLE t DROP COLUMN name");
    assert_invalid(worker.try_commit(&["4|d"]).await, "has no column name");
}

async fn a_dropped_table_is_named_and_created_by_the_next_claim(server: Server) {
    let rig = Rig::new(server, "id INT, name STRING", json!({}));
    let mut worker = rig.worker().await;
    worker.commit(&["1|a"]).await;
    rig.db.execute("DROP TABLE t");
    assert_outage(worker.try_commit(&["2|b"]).await, ".t was dropped");
    worker.claim().await.unwrap();
    worker.commit(&["2|b"]).await;
    assert_eq!((worker.position, rig.stored()), (2, vec!["2|b".to_owned()]));
}

async fn wall_clock_columns_take_the_zone_of_the_pipeline(server: Server) {
    let mut rig = Rig::new(server, "day DATE, instant TIMESTAMP, wall TIMESTAMP, plain TIMESTAMP_NTZ", json!({}));
    rig.context.zone = chrono_tz::Asia::Tokyo;
    let (instant, wall) = server.pick(("timestamptz", "timestamp"), ("timestamp NULL", "datetime"));
    rig.db.execute(&format!("CREATE TABLE t (day date, instant {instant}, wall {wall}, plain {wall})"));
    if server == Server::Postgres {
        rig.db.execute(&format!("ALTER DATABASE {} SET timezone = 'America/Los_Angeles'", rig.db.name));
    }
    rig.worker().await.commit(&["2024-01-01|2024-01-01|2024-01-01|2024-01-01"]).await;
    let seconds = server.pick("extract(epoch FROM instant)::bigint", "unix_timestamp(instant)");
    let stored = rig.db.lines(&format!("SELECT day, {seconds}, wall, plain FROM t"));
    assert_eq!(stored, ["2024-01-01|1704067200|2024-01-01 09:00:00|2024-01-01 00:00:00"]);
}

async fn a_timestamp_in_json_keeps_its_microseconds(server: Server) {
    let rig = Rig::new(server, "alone TIMESTAMP, nested STRUCT<at: TIMESTAMP_NTZ>", json!({}));
    rig.db
        .execute(&format!("CREATE TABLE t ({})", server.pick("alone jsonb, nested jsonb", "alone text, nested json")));
    rig.worker().await.commit(&[r#"2024-01-01 12:30:00.123456|{"at":"2024-01-01T12:30:00.000001"}"#]).await;
    let stored = rig.stored().concat();
    assert!(stored.contains("12:30:00.123456") && stored.contains("12:30:00.000001"), "{stored}");
}
