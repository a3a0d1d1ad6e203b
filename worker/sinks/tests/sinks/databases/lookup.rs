//! Asking a table for some keys.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use arrow::compute::concat;
use chrono_tz::Tz;
use lockstep_connector::lookup::{Found, TableLookup};
use lockstep_connector::table::read_whole;
use lockstep_connector::{Result, Secrets};
use lockstep_e2e::{Database, Proxy, services, unique};
use lockstep_sinks::{mysql, postgres};
use lockstep_sql_types::{cast, text};
use serde_json::{Value, json};

use super::rig::{Rig, Server, assert_invalid, assert_outage, batch, schema_of};

on_both!(
    a_column_of_any_type_finds_the_rows_that_it_is_read_with,
    many_keys_take_few_statements_which_use_the_index,
    a_query_is_checked_and_not_run,
    a_lost_connection_is_made_again_and_a_changed_table_is_noticed,
    a_statement_that_takes_too_long_is_an_outage,
);

async fn open(server: Server, url: &str, mut table: Value) -> Result<Box<dyn TableLookup>> {
    table["url"] = url.into();
    let table = serde_json::from_value(table).unwrap();
    match server {
        Server::Postgres => postgres::open_lookup(&table, &Secrets::default()).await,
        Server::Mysql => mysql::open_lookup(&table, &Secrets::default()).await,
    }
}

async fn find(lookup: &mut dyn TableLookup, columns: &str, keys: &[impl AsRef<str>]) -> Result<Vec<Found>> {
    Ok(lookup.find(&batch(&schema_of(columns), keys), 1 << 30).await?.unwrap())
}

fn row_count(found: &[Found]) -> usize {
    found.iter().map(|found| found.rows.num_rows()).sum()
}

fn texts(array: &ArrayRef) -> Vec<String> {
    let spell = |row| {
        let mut value = String::new();
        text::write_value(array, row, Tz::UTC, &mut value);
        value
    };
    (0..array.len()).map(spell).collect()
}

/// Keys that many a column cannot hold. Each is tried on every column whose type can be cast from it.
const ODD_KEYS: &[&str] = &[
    "",
    " ",
    "\0",
    "😀",
    "\\",
    "\"",
    "'",
    "NULL",
    "{a,b}",
    "%",
    "-1",
    "4294967296",
    "99999999999999999999",
    "NaN",
    "Infinity",
    "1e-40",
    "0000-01-01",
    "-0044-03-15",
    "+200000-01-01",
    "1901-01-01",
    "9999-12-31 23:59:59.999999",
    "1.2.3.4/33",
    "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11",
    "99:99",
];

/// Asks a column of this type for all its values and for odd ones, alone and beside another column.
async fn assert_finds(server: Server, url: &str, db: &Database, kind: &str, values: &str) {
    let table = unique("t");
    db.execute(&format!("CREATE TABLE {table} (one int DEFAULT 1, k {kind} NULL)"));
    db.execute(&format!("INSERT INTO {table} (k) VALUES ({}), (NULL)", values.replace(" | ", "), (")));
    if !kind.contains("json") {
        db.execute(&format!("CREATE INDEX {table}_k ON {table} (k)"));
    }
    let spec = serde_json::from_value(json!({"url": url, "table": table})).unwrap();
    let reader = match server {
        Server::Postgres => postgres::read(&spec, &Secrets::default()).await.unwrap(),
        Server::Mysql => mysql::read(&spec, &Secrets::default()).await.unwrap(),
    };
    let whole = read_whole(reader, 1 << 20).await.unwrap();
    let mut lookup = open(server, url, json!({"table": table})).await.unwrap();
    assert_eq!(lookup.schema(), whole.schema(), "{kind}");
    let odd: ArrayRef = Arc::new(StringArray::from(ODD_KEYS.to_vec()));
    let odd = cast::try_cast(&odd, whole["k"].data_type(), Tz::UTC).unwrap();
    for values in [whole["k"].clone(), concat(&[&whole["k"], &odd]).unwrap()] {
        let ones = Arc::new(arrow::array::Int32Array::from(vec![1; values.len()]));
        let both = RecordBatch::try_new(whole.schema(), vec![ones, values.clone()]).unwrap();
        for keys in [both.project(&[1]).unwrap(), both] {
            let found = lookup.find(&keys, 1 << 20).await.unwrap_or_else(|error| panic!("{kind}: {error}")).unwrap();
            let mut rows = Vec::new();
            for statement in found {
                let all = texts(&values);
                let asked: BTreeSet<_> = statement.keys.iter().map(|&index| &all[index]).collect();
                rows.extend(texts(&statement.rows["k"]).into_iter().filter(|key| asked.contains(key)));
            }
            let mut expected = texts(&whole["k"]);
            rows.sort();
            expected.sort();
            assert_eq!(rows, expected, "{kind}, by {} columns", keys.num_columns());
        }
    }
}

const TEXTS: &str = r#"'a' | 'A' | 'a ' | '' | 'é' | 'a' | '"' | 'NULL' | '{,}'"#;
const UUID: &str = "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'";

async fn a_column_of_any_type_finds_the_rows_that_it_is_read_with(server: Server) {
    let rig = Rig::with_table(server, "id int", json!({}));
    let mut kinds = vec![
        ("boolean", "true | false"),
        ("smallint", "-32768 | 7"),
        ("bigint", "9007199254740993 | 9007199254740992 | -9223372036854775808"),
        ("decimal(38,10)", "1234567890123456789012345678.0000000001 | -0.5 | 0"),
        ("float4", "0.1 | 1e30"),
        ("double precision", "0.1 | 1e-300"),
        ("varchar(4)", TEXTS),
        ("char(4)", TEXTS),
        ("date", "'0001-01-01' | '2024-02-29'"),
        ("time(3)", "'01:02:03' | '01:02:03.5'"),
        ("json", r#"'{"a": 1}' | '"b"'"#),
    ];
    if server == Server::Postgres {
        rig.db.execute("CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN even AS int CHECK (VALUE % 2 = 0)");
        rig.db.execute("CREATE EXTENSION citext");
        kinds.extend([
            ("text", r"'\' | '😀'"),
            ("citext", TEXTS),
            ("uuid", UUID),
            ("inet", "'1.2.3.4' | '10.0.0.0/8' | '::1' | '::ffff:1.2.3.4'"),
            ("mood", "'sad' | 'ok'"),
            ("even", "2"),
            ("oid", "4294967295"),
            ("numeric", "1.50 | 7"),
            ("float8", "'NaN' | '-Infinity'"),
            ("bytea", r"'\x00ff' | ''"),
            ("int[]", "'{1,2}'"),
            ("timestamp", "'2024-01-01 01:02:03.000004' | '12024-01-01'"),
            ("timestamptz", "'2024-01-01 01:02:03+05'"),
        ]);
    } else {
        kinds.extend([
            ("tinyint(1)", "0 | 2 | -1"),
            ("bigint unsigned", "18446744073709551615 | 18446744073709551614 | 0"),
            ("int unsigned", "4294967295 | 0"),
            ("bit(1)", "0 | 1"),
            ("bit(64)", "18446744073709551615 | 5"),
            ("year", "2024 | 0"),
            ("varchar(4) CHARACTER SET latin1 COLLATE latin1_german1_ci", TEXTS),
            ("varchar(4) CHARACTER SET utf8mb3", TEXTS),
            ("varchar(4) CHARACTER SET utf16", TEXTS),
            ("varchar(4) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin", r"'😀' | '\\'"),
            ("enum('2', '1', 'x')", "'1' | 'x'"),
            ("set('a', 'b')", "'a,b' | ''"),
            ("binary(3)", "x'00ff' | 'abc'"),
            ("varbinary(3)", "x'ff' | 'a ' | 'a'"),
            ("time", "'-838:59:59'"),
            ("datetime(6)", "'2024-01-01 01:02:03.000004'"),
            ("timestamp(3)", "'2024-01-01 01:02:03.5'"),
        ]);
        if rig.is_mariadb() {
            kinds.extend([("uuid", UUID), ("inet6", "'::1'")]);
        }
    }
    for (kind, values) in kinds {
        assert_finds(server, &rig.db.url(), &rig.db, kind, values).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_the_encoding_of_postgres_lacks_finds_nothing() {
    let (db, name) = (Database::postgres(), unique("latin"));
    db.execute(&format!("CREATE DATABASE {name} ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"));
    let url = format!("{}/{name}", db.url().rsplit_once('/').unwrap().0);
    let query = "SELECT * FROM (VALUES ('a'), (chr(233))) AS t (k)";
    let mut lookup = open(Server::Postgres, &url, json!({"query": query})).await.unwrap();
    let found = find(&mut *lookup, "k STRING", &["a", "é", "😀"]).await;
    db.execute(&format!("DROP DATABASE {name} WITH (FORCE)"));
    assert_eq!(row_count(&found.unwrap()), 2);
}

async fn many_keys_take_few_statements_which_use_the_index(server: Server) {
    let name = server.pick("varchar(9)", "varchar(9) CHARACTER SET latin1");
    let rig = Rig::with_table(server, &format!("id int PRIMARY KEY, name {name}, UNIQUE (name, id)"), json!({}));
    let rows: Vec<_> = (0..30_000).map(|id| format!("({id}, 'n{id}')")).collect();
    rig.db.execute(&format!("INSERT INTO t VALUES {}", rows.join(", ")));
    rig.db.execute(server.pick("ANALYZE t", "ANALYZE TABLE t"));
    let mut lookup = open(server, &rig.db.url(), json!({"query": "SELECT * FROM t; "})).await.unwrap();
    let ids: Vec<_> = (20_000..45_000).map(|id| id.to_string()).collect();
    let found = find(&mut *lookup, "id INT", &ids).await.unwrap();
    assert_eq!((found.len(), row_count(&found)), (server.pick(3, 4), 10_000));
    let statements = server.pick(3, if rig.is_mariadb() { 7 } else { 25 });
    let pairs: Vec<_> = ids.iter().map(|id| format!("n{id}|{id}")).collect();
    let found = find(&mut *lookup, "name STRING, id INT", &pairs).await.unwrap();
    assert_eq!((found.len(), row_count(&found)), (statements, 10_000));
    assert!(lookup.find(&batch(&schema_of("id INT"), &ids), 1000).await.unwrap().is_none());

    // The column `seen` tells how many rows the server has stepped through, in the transaction or on the connection.
    if server == Server::Postgres {
        rig.db.execute(
            "CREATE FUNCTION seen(int) RETURNS bigint STABLE LANGUAGE plpgsql AS \
             $$BEGIN RETURN pg_stat_get_xact_tuples_returned('t'::regclass); END$$",
        );
    } else {
        let schema = if rig.is_mariadb() { "information_schema" } else { "performance_schema" };
        rig.db.execute(&format!(
            "CREATE FUNCTION seen(n int) RETURNS bigint DETERMINISTIC RETURN (SELECT sum(variable_value) \
             FROM {schema}.session_status WHERE variable_name IN ('Handler_read_next', 'Handler_read_rnd_next'))"
        ));
    }
    let table = json!({"query": "SELECT id, name, concat(name) AS no_index, seen(id) AS seen FROM t"});
    for (columns, keys, is_scan) in [
        ("id INT", ["9998", "9999", "-1"], false),
        ("name STRING", ["n9998", "n9999", "😀"], false),
        ("name STRING, id INT", ["n9998|9998", "n9999|9999", "n3|4"], false),
        ("no_index STRING", ["n9998", "n9999", "😀"], true),
    ] {
        let mut lookup = open(server, &rig.db.url(), table.clone()).await.unwrap();
        let found = find(&mut *lookup, columns, &keys).await.unwrap();
        assert_eq!(row_count(&found), 2, "{columns}");
        let seen: u64 = texts(&found[0].rows["seen"])[1].parse().unwrap();
        assert_eq!(seen > 9000, is_scan, "{columns}: {seen}");
    }
}

async fn a_query_is_checked_and_not_run(server: Server) {
    let rig = Rig::with_table(server, "id int", json!({}));
    rig.db.execute("INSERT INTO t VALUES (1)");
    let url = rig.db.url();
    let parameter = server.pick("SELECT id FROM t WHERE id = $1", "SELECT id FROM t WHERE id = ?");
    for query in ["DELETE FROM t RETURNING id", "SELECT 1) a; DELETE FROM t; --", "SELECT id, id FROM t", parameter] {
        assert_invalid(open(server, &url, json!({"query": query})).await, "");
    }
    assert_outage(open(server, &url, json!({"table": "absent"})).await, "absent");
    let sleep = server.pick("pg_sleep(600)::text", "concat(sleep(600))");
    open(server, &url, json!({"query": format!("SELECT id, {sleep} AS s FROM t -- slow")})).await.unwrap();

    rig.db.execute(server.pick(
        "CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t RETURNING 1'",
        "CREATE FUNCTION wipe() RETURNS int DETERMINISTIC BEGIN DELETE FROM t; RETURN 1; END",
    ));
    let writing = async {
        let mut lookup = open(server, &url, json!({"query": "SELECT 1 AS id, wipe() AS w"})).await?;
        find(&mut *lookup, "id INT", &["1"]).await
    };
    assert!(writing.await.is_err());
    assert_eq!(rig.db.count("t"), 1);
}

async fn a_lost_connection_is_made_again_and_a_changed_table_is_noticed(server: Server) {
    let rig = Rig::with_table(server, "id int, name text", json!({}));
    rig.db.execute("INSERT INTO t VALUES (1, 'a')");
    let proxy = Proxy::to(&server.pick(services::postgres(), services::mysql()));
    let mut lookup = open(server, &rig.db.url_via(&proxy.address()), json!({"table": "t"})).await.unwrap();
    let mut rows = async || find(&mut *lookup, "id INT", &["1"]).await.map(|found| row_count(&found));
    assert_eq!(rows().await, Ok(1));
    // No transaction stays open, or this would wait for its lock.
    rig.db.execute("ALTER TABLE t ADD COLUMN added int");
    assert_eq!(rows().await, Ok(1));
    proxy.cut();
    assert_eq!(rows().await, Ok(1));
    proxy.go_down();
    assert_outage(rows().await, "cannot connect");
    proxy.release();
    rig.db.execute("ALTER TABLE t RENAME COLUMN name TO label");
    assert_invalid(rows().await, "its column name has changed");
    rig.db.execute("ALTER TABLE t RENAME COLUMN label TO name");
    assert_eq!(rows().await, Ok(1));
}

async fn a_statement_that_takes_too_long_is_an_outage(server: Server) {
    let rig = Rig::with_table(server, "id int", json!({}));
    rig.db.execute("INSERT INTO t VALUES (1)");
    let slow = server.pick("pg_sleep(600)::text", "BENCHMARK(5000000000, md5(id))");
    let table = json!({"query": format!("SELECT id, {slow} AS s FROM t")});
    let mut lookup = open(server, &(rig.db.url() + "?socket_timeout=3"), table).await.unwrap();
    assert_outage(find(&mut *lookup, "id INT", &["1"]).await, "time");
    let running = server.pick(
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'",
        "SELECT id FROM information_schema.processlist WHERE db = database() AND info LIKE 'SELECT `id`%'",
    );
    rig.db.await_lines(running, &[]);
}

#[tokio::test(flavor = "multi_thread")]
async fn interop_lookups_share_the_connections_of_pgbouncer() {
    let rig = Rig::with_table(Server::Postgres, "id int", json!({}));
    rig.db.execute("INSERT INTO t VALUES (1)");
    let url = rig.db.url_via(&services::pgbouncer()) + "?sslmode=disable";
    let work = async |_| {
        let mut lookup = open(Server::Postgres, &url, json!({"table": "t"})).await.unwrap();
        for _ in 0..10 {
            assert_eq!(row_count(&find(&mut *lookup, "id INT", &["1", "2"]).await.unwrap()), 1);
        }
    };
    futures::future::join_all((0..4).map(work)).await;
}
