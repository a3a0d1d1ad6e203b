//! What only Postgres has.

use lockstep_connector::sink::ColumnMerge;
use lockstep_e2e::services;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::rig::Server::Postgres;
use super::rig::{Rig, assert_invalid, assert_outage, batch, numbered, sink_batch};

#[tokio::test]
async fn strings_are_parsed_as_the_type_of_their_column() {
    let columns = "id STRING, doc STRING, mood STRING, short STRING, host STRING, tags ARRAY<STRING>, \
        grid ARRAY<ARRAY<INT>>, span INTERVAL DAY TO SECOND, times ARRAY<TIMESTAMP>";
    let id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    let good = [id, r#"{"a": 1}"#, "glad", "abc", "10.0.0.1", r#"["sad"]"#, "[[1],[2]]", "1 02:00:00", "[0]"];
    let stored = [&good[..5], &["{sad}", "{{1},{2}}", "26:00:00", r#"{"1970-01-01 00:00:00+00"}"#]].concat();
    let bad = [(0, "nope"), (1, r#""a\u0000b""#), (2, "cross"), (3, "a\0b"), (3, "abcd"), (4, "10."), (5, r#"["x"]"#)];
    // The first four columns alone can go by COPY.
    for count in [4, 9] {
        let mut rig = Rig::new(Postgres, columns, json!({}));
        rig.context.schema = rig.context.schema.project(&Vec::from_iter(0..count)).unwrap().into();
        rig.db.execute(&format!(
            "CREATE TYPE mood AS ENUM ('glad', 'sad'); CREATE DOMAIN short AS varchar(3); CREATE TABLE t (id uuid, \
             doc jsonb, mood mood, short short, host inet, tags mood[], grid int[][], span interval, times timestamptz[]); \
             ALTER DATABASE {} SET timezone = 'America/Los_Angeles'",
            rig.db.name
        ));
        let spoilt = bad.iter().filter(|(place, _)| *place < count).map(|&(place, value)| {
            let mut values = good;
            values[place] = value;
            values.join("|")
        });
        let lines: Vec<_> = spoilt.chain([good.join("|")]).collect();
        assert_eq!(rig.worker().await.commit_good(&lines).await.0, Vec::from_iter(0..lines.len() - 1));
        assert_eq!(rig.db.rows("SELECT * FROM t")[0][..count], stored[..count]);
    }
}

#[tokio::test]
async fn the_length_of_an_array_type_bounds_each_element_of_a_string() {
    let rig = Rig::new(Postgres, "tags STRING", json!({}));
    rig.db.execute("CREATE TABLE t (tags varchar(3)[])");
    let lines = ["{ab,cd,ef}", "{abcd}"];
    let found = rig.open().unwrap().rehearse(&sink_batch(batch(&rig.context.schema, &lines))).await.unwrap();
    assert_eq!(Vec::from_iter(found.iter().map(|rejection| rejection.row)), [1]);
    assert_eq!(rig.worker().await.commit_good(&lines).await.0, [1]);
    assert_eq!(rig.stored(), ["{ab,cd,ef}"]);
}

#[tokio::test]
async fn a_partitioned_table_takes_appends_and_upserts() {
    let mut rig = Rig::new(Postgres, "id INT, name STRING", json!({}));
    rig.db.execute(
        "CREATE TABLE t (id int PRIMARY KEY, name text) PARTITION BY RANGE (id); \
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); \
         CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20)",
    );
    rig.worker().await.commit(&["1|a", "11|b"]).await;
    rig.set(json!({"keys": ["id"]}));
    let (rows, reasons) = rig.worker().await.commit_good(&["11|c", "21|d"]).await;
    assert!(rows == [1] && reasons[0].contains("no partition"), "{reasons:?}");
    assert_eq!(rig.stored(), ["1|a", "11|c"]);
}

#[tokio::test]
async fn interop_everything_works_through_pgbouncer() {
    let mut rig = Rig::with_table(Postgres, "id int PRIMARY KEY CHECK (id % 100 <> 7), name text", json!({}));
    rig.route(&services::pgbouncer());
    let work = async |partition: i32| {
        let mut worker = rig.claim(partition, 1).await.unwrap();
        for id in (0..5).map(|step| partition * 100 + step) {
            assert_eq!(worker.sink.rehearse(&worker.sink_batch(&numbered([id], "a"))).await, Ok(Vec::new()));
            worker.commit(&numbered([id], "a")).await;
        }
        assert_eq!(worker.commit_good(&numbered([partition * 100 + 7, partition * 100 + 8], "a")).await.0, [0]);
    };
    futures::future::join_all((0..4).map(work)).await;
    assert_eq!(rig.db.count("t"), 24);
    let pooled = tokio_postgres::connect(&rig.db.url_via(&services::pgbouncer()), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(pooled.1);
    for _ in 0..8 {
        let left =
            "SELECT name FROM pg_prepared_statements UNION SELECT name FROM pg_settings WHERE source = 'session'";
        let messages = pooled.0.simple_query(&format!("{left} AND name LIKE '%timeout'")).await.unwrap();
        assert!(!messages.iter().any(|message| matches!(message, tokio_postgres::SimpleQueryMessage::Row(_))));
    }
}

#[tokio::test]
async fn batches_and_their_bad_rows_leave_the_catalog_alone() {
    let rig = Rig::with_table(Postgres, "id int PRIMARY KEY CHECK (id > 0), name text", json!({"keys": ["id"]}));
    let mut worker = rig.worker().await;
    let size = || rig.db.lines("SELECT pg_relation_size('pg_attribute')");
    let before = size();
    for _ in 0..40 {
        worker.commit_good(&["1|a", "0|b"]).await;
    }
    assert_eq!(size(), before);
}

#[tokio::test]
async fn a_shadow_of_a_table_with_only_types_and_a_key_leaves_the_catalog_alone() {
    let rig = Rig::new(Postgres, "id STRING, price DOUBLE, doc STRING", json!({"keys": ["id"]}));
    rig.db.execute("CREATE TABLE t (id text PRIMARY KEY, price numeric(3,1), doc jsonb)");
    let mut shadow = rig.open().unwrap();
    let mut refused = async |line: &str| {
        let found = shadow.rehearse(&sink_batch(batch(&rig.context.schema, &["a|1|{}", line]))).await.unwrap();
        Vec::from_iter(found.iter().map(|rejection| rejection.row))
    };
    let size = || rig.db.lines("SELECT pg_relation_size('pg_attribute')");
    let before = size();
    for _ in 0..40 {
        assert_eq!(refused("a|2|[]").await, [0; 0]);
    }
    assert_eq!(size(), before);

    let mut random = StdRng::seed_from_u64(1);
    let long_key: String = (0..6000).map(|_| random.random_range('a'..='z')).collect();
    for line in ["b|100|{}", "b|1|{oops", &format!("{long_key}|1|{{}}")] {
        assert_eq!(refused(line).await, [1]);
    }
    let rules = [
        "CREATE DOMAIN small AS numeric CHECK (VALUE < 5); ALTER TABLE t ALTER price TYPE small",
        "ALTER TABLE t ALTER price TYPE numeric; CREATE INDEX odd ON t ((1 / (price - 7)))",
        "DROP INDEX odd; ALTER TABLE t ADD inverse numeric GENERATED ALWAYS AS (1 / (price - 7)) STORED",
        "ALTER TABLE t DROP inverse, ADD UNIQUE (doc)",
    ];
    for rule in rules {
        rig.db.execute(rule);
        assert_eq!(refused("b|7|{}").await, [1], "{rule}");
    }
}

#[tokio::test]
async fn random_rows_are_the_same_by_copy_and_by_insert() {
    let mut random = StdRng::seed_from_u64(3);
    let line = |id| {
        let number = random.random::<i16>();
        let text = "é".repeat(random.random_range(0..40));
        let values =
            [number.to_string(), text, format!("{number}.25"), (number > 0).to_string(), format!("[{number}]")];
        let values = values.map(|value| if random.random_ratio(1, 4) { "NULL".to_owned() } else { value });
        format!("{id}|{}", values.join("|"))
    };
    let lines: Vec<_> = (0..2500).map(line).collect();
    let expected = Vec::from_iter(lines.iter().map(|line| line.replace("true", "t").replace("false", "f")));
    for keys in [json!([]), json!(["id"])] {
        let rig =
            Rig::new(Postgres, "id INT, a INT, b STRING, c DECIMAL(9,2), d BOOLEAN, e STRING", json!({"keys": keys}));
        rig.db.execute("CREATE TABLE t (id int PRIMARY KEY, a smallint, b text, c numeric, d boolean, e jsonb)");
        let rows = batch(&rig.context.schema, &lines).slice(3, 2497);
        assert_eq!(rig.worker().await.commit_payload(&sink_batch(rows)).await, Ok(true));
        assert_eq!(rig.stored(), expected[3..]);
    }
}

#[tokio::test]
async fn null_keys_form_one_group_where_the_index_allows() {
    let rig = Rig::merging(Postgres, "k STRING, n BIGINT", &[ColumnMerge::Key, ColumnMerge::Add]);
    rig.db.execute("CREATE TABLE t (k text, n bigint, UNIQUE NULLS NOT DISTINCT (k) INCLUDE (n))");
    let mut worker = rig.worker().await;
    worker.commit(&["NULL|1", "NULL|2"]).await;
    worker.commit(&["NULL|4"]).await;
    rig.db.execute("ALTER TABLE t DROP CONSTRAINT t_k_n_key, ADD UNIQUE (k)");
    assert_eq!(worker.commit_good(&["NULL|8", "a|1"]).await.0, [0]);
    assert_eq!(rig.stored(), ["a|1", "NULL|7"]);
}

#[tokio::test]
async fn rows_that_only_fit_in_their_own_order_are_written_in_it() {
    let rig = Rig::with_table(Postgres, "id int PRIMARY KEY, name text UNIQUE", json!({"keys": ["id"]}));
    let mut worker = rig.worker().await;
    worker.commit(&["1|a", "2|b"]).await;
    worker.commit(&["2|c", "1|b"]).await;
    assert_eq!(worker.commit_good(&["3|c", "4|d"]).await.0, [0]);
    assert_eq!(rig.stored(), ["1|b", "2|c", "4|d"]);
}

#[tokio::test]
async fn a_table_is_found_on_the_search_path_and_in_its_own_case() {
    let mut rig = Rig::new(Postgres, "id INT, name STRING", json!({"table": "Events"}));
    rig.db.execute(r#"CREATE SCHEMA app; CREATE TABLE app."Events" (id int, name text)"#);
    rig.set(json!({"url": rig.db.url() + "?currentSchema=public,app"}));
    rig.worker().await.commit(&["1|a"]).await;
    assert_eq!((rig.db.count(r#"app."Events""#), rig.db.count("app.lockstep_offsets")), (1, 1));
}

#[tokio::test]
async fn tables_and_indexes_that_cannot_keep_the_promise_are_refused() {
    let rig = Rig::with_table(Postgres, "id int UNIQUE DEFERRABLE, name text", json!({"keys": ["id"]}));
    rig.db.execute("CREATE UNIQUE INDEX ON t (id) WHERE id > 0");
    assert_invalid(rig.claim(0, 1).await, "no primary key or unique index");
    rig.db.execute("ALTER TABLE t SET UNLOGGED");
    assert_invalid(rig.claim(0, 1).await, "UNLOGGED");
}

#[tokio::test]
async fn a_partition_that_a_crash_would_empty_is_refused_also_when_it_is_added_later() {
    let rig = Rig::new(Postgres, "id INT, name STRING", json!({}));
    rig.db.execute(
        "CREATE TABLE t (id int, name text) PARTITION BY RANGE (id); \
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10) PARTITION BY LIST (id); \
         CREATE TABLE one PARTITION OF low FOR VALUES IN (1)",
    );
    let mut worker = rig.worker().await;
    worker.commit(&["1|a"]).await;
    rig.db.execute("CREATE UNLOGGED TABLE two PARTITION OF low FOR VALUES IN (2)");
    assert_invalid(worker.try_commit(&["2|b"]).await, "UNLOGGED partition two");
    rig.db.execute(
        "ALTER TABLE two SET LOGGED; CREATE FOREIGN DATA WRAPPER none; CREATE SERVER far FOREIGN DATA WRAPPER none; \
         CREATE FOREIGN TABLE three PARTITION OF low FOR VALUES IN (3) SERVER far",
    );
    assert_invalid(worker.try_commit(&["2|b"]).await, "foreign partition three");
}

#[tokio::test]
async fn a_limit_of_the_server_is_an_outage_and_a_limit_on_a_value_a_bad_row() {
    let rig = Rig::new(Postgres, "id STRING, doc STRING, words STRING", json!({"keys": ["id"]}));
    rig.db.execute("CREATE TABLE t (id text PRIMARY KEY, doc jsonb, words tsquery)");
    let mut random = StdRng::seed_from_u64(1);
    let long_key: String = (0..6000).map(|_| random.random_range('a'..='z')).collect();
    let lines = ["a|1|x".into(), format!("{long_key}|1|x"), format!("b|{}|x", "[".repeat(100_000)), "c|1|x y".into()];
    let mut worker = rig.worker().await;
    assert_eq!(worker.commit_good(&lines).await.0, [1, 2, 3]);

    // The server stops with this code before its transaction ids wrap around, here only once a row has been refused.
    rig.db.execute(
        "CREATE FUNCTION stop() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         RAISE 'not accepting commands' USING ERRCODE = CASE NEW.id WHEN 'bad' THEN '23514' ELSE '54000' END; END $$; \
         CREATE TRIGGER stop BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION stop()",
    );
    assert_outage(worker.try_commit(&["d|1|x"]).await, "not accepting");
    let rows = worker.sink_batch(&["bad|1|x", "d|1|x"]);
    assert!(worker.commit_payload(&rows).await.is_err());
    assert_outage(worker.sink.rehearse(&rows).await, "not accepting");
}

#[tokio::test]
async fn infinity_is_a_time_beside_any_other() {
    let rig = Rig::new(Postgres, "a STRING, b STRING, c STRING", json!({}));
    rig.db.execute("CREATE TABLE t (a timestamptz, b timestamp, c date)");
    let lines =
        ["-Infinity", "-0001-01-01", "2024-01-01", "12345-01-01", "infinity", "soon"].map(|it| [it; 3].join("|"));
    assert_eq!(rig.worker().await.commit_good(&lines).await.0, [5]);
    let expected = ["-infinity", "0002-01-01 BC", "2024-01-01", "12345-01-01", "infinity"];
    assert_eq!(rig.db.lines("SELECT c FROM t WHERE a = c AND b = c ORDER BY c"), expected);
}

#[tokio::test]
async fn rounding_by_a_column_is_told_and_a_whole_number_is_never_rounded() {
    let rig = Rig::new(Postgres, "price DECIMAL(9,3), at TIMESTAMP, id BIGINT", json!({}));
    rig.db.execute("CREATE TABLE t (price numeric(9,2), at timestamptz(3), id float8)");
    let mut worker = rig.worker().await;
    assert_eq!(worker.commit_good(&["1.25|2024-01-01 00:00:00.001|1", "1|2024-01-01|9007199254740993"]).await.0, [1]);
    assert_eq!(worker.sink.warnings(), [""; 0]);
    worker.commit(&["1.255|2024-01-01 00:00:00.0001|1"]).await;
    let notices = worker.sink.warnings();
    assert!(notices[0].contains("column at") && notices[1].contains("column price (numeric(9,2))"), "{notices:?}");
}

#[tokio::test]
async fn a_string_without_a_zone_keeps_its_wall_clock_time_in_the_hour_that_the_clock_skips() {
    let mut rig = Rig::with_table(Postgres, "id int, name timestamp", json!({}));
    rig.context.zone = chrono_tz::Europe::Berlin;
    rig.worker().await.commit(&["1|2024-03-31 02:30:00", "2|2024-03-31 02:30:00Z"]).await;
    assert_eq!(rig.stored(), ["1|2024-03-31 02:30:00", "2|2024-03-31 04:30:00"]);
}
