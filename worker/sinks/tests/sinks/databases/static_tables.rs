//! Reading a table to join with.

use arrow::array::RecordBatch;
use lockstep_connector::table::{TableReader, batch_bytes, read_whole};
use lockstep_connector::{Result, Secrets};
use lockstep_sinks::{mysql, postgres};
use serde_json::{Value, json};

use super::rig::{Rig, Server, assert_invalid, assert_outage, batch};

on_both!(what_was_written_is_read_back, a_query_can_only_read, a_large_table_comes_in_small_batches);

async fn load(rig: &Rig, table: Value) -> Result<RecordBatch> {
    read_whole(read(rig, table).await?, 1 << 20).await
}

async fn read(rig: &Rig, mut table: Value) -> Result<Box<dyn TableReader>> {
    table["url"] = rig.db.url().into();
    let table = serde_json::from_value(table).unwrap();
    let secrets = Secrets::default();
    match rig.server {
        Server::Postgres => postgres::read(&table, &secrets).await,
        Server::Mysql => mysql::read(&table, &secrets).await,
    }
}

async fn what_was_written_is_read_back(server: Server) {
    let columns = "a INT, b BOOLEAN, c SMALLINT, d BIGINT, e FLOAT, f DOUBLE, g DECIMAL(10,2), h STRING, i BINARY, \
        j DATE, k TIMESTAMP_NTZ, l TIMESTAMP";
    let rig = Rig::new(server, columns, json!({}));
    rig.worker().await;
    if server == Server::Mysql {
        rig.db.execute("ALTER TABLE t MODIFY l timestamp(6) NULL");
    }
    let full =
        "1|true|-2|9007199254740993|1.2345678|0.1|-0.05|é|\0é|1969-12-31|1900-01-01 01:02:03.5|2024-01-01 00:00:01";
    let lines = [full, &["NULL"; 12].join("|")];
    rig.worker().await.commit(&lines).await;
    assert_eq!(load(&rig, json!({"table": "t"})).await.unwrap(), batch(&rig.context.schema, &lines));
    let none = load(&rig, json!({"query": "SELECT * FROM t WHERE a < 0;"})).await.unwrap();
    assert_eq!((none.num_rows(), none.schema()), (0, rig.context.schema.clone()));
    assert_outage(load(&rig, json!({"table": "absent"})).await, "absent");
}

async fn a_query_can_only_read(server: Server) {
    let rig = Rig::with_table(server, "id int", json!({}));
    rig.db.execute("INSERT INTO t VALUES (1)");
    for query in
        ["DELETE FROM t", "DELETE FROM t RETURNING id", "DROP TABLE t", "SELECT 1; COMMIT; DELETE FROM t", "SELEC"]
    {
        assert_invalid(load(&rig, json!({"query": query})).await, "");
    }
    assert_eq!(rig.db.count("t"), 1);
}

async fn a_large_table_comes_in_small_batches(server: Server) {
    let rig = Rig::with_table(server, "id int", json!({}));
    rig.db.execute(&format!("INSERT INTO t VALUES {}", ["(1)"; 111].join(", ")));
    let mut reader = read(&rig, json!({"query": "SELECT repeat('x', 1000) AS x FROM t a, t b"})).await.unwrap();
    let mut rows = 0;
    while let Some(batch) = reader.next().await.unwrap() {
        assert!(batch_bytes(&batch) < 2 << 20);
        rows += batch.num_rows();
    }
    assert_eq!(rows, 111 * 111);
    assert_invalid(
        load(&rig, json!({"query": "SELECT a.id FROM t a, t b, t c, t d"})).await,
        "larger than the limit of 1048576 bytes",
    );
}

#[tokio::test]
async fn a_query_that_fails_after_its_first_rows_is_no_shorter_table() {
    let rig = Rig::with_table(Server::Postgres, "id int", json!({}));
    let query = "SELECT 1 / (20000 - n) AS n FROM generate_series(1, 30000) n";
    let reader = read(&rig, json!({"query": query})).await.unwrap();
    assert_invalid(read_whole(reader, 1 << 20).await, "division by zero");
}

#[tokio::test]
async fn a_query_that_times_out_does_not_run_on_in_mysql() {
    let rig = Rig::with_table(Server::Mysql, "id int", json!({}));
    let table = json!({"url": rig.db.url() + "?socket_timeout=3", "query": "SELECT BENCHMARK(5000000000, md5('a')) n"});
    let loaded = mysql::read(&serde_json::from_value(table).unwrap(), &Secrets::default()).await.map(drop);
    assert_outage(loaded, "did not answer");
    let running =
        "SELECT id FROM information_schema.processlist WHERE db = database() AND info LIKE 'SELECT BENCHMARK%'";
    rig.db.await_lines(running, &[]);
}
