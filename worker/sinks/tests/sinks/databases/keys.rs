//! Upserts, deletes, and aggregates that are merged in the table.

use std::collections::BTreeMap;

use lockstep_connector::sink::ColumnMerge;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::rig::{Rig, Server, assert_invalid, numbered};

on_both!(
    the_result_never_depends_on_where_batches_are_cut,
    keys_are_equal_when_the_column_says_so,
    created_keys_are_told_apart_exactly,
    a_key_that_was_rounded_can_be_deleted,
    a_deleting_row_needs_only_its_key,
    own_deletions_of_keys_that_cannot_be_there_are_passed_over,
    a_created_table_holds_the_null_keys_of_a_result,
    the_only_row_is_replaced_and_removed,
    aggregates_are_merged_null_safely,
    error_counts_go_on_from_the_stored_rows,
    an_aggregate_without_groups_has_one_row,
    workers_that_share_keys_in_other_orders_all_commit,
    settings_that_cannot_work_are_refused_without_connecting,
);

async fn the_result_never_depends_on_where_batches_are_cut(server: Server) {
    let mut rig = Rig::new(server, "gone BOOLEAN, id INT, n INT", json!({"keys": ["ID"], "deleteWhen": "gone"}));
    for (seed, on_conflict) in [(1, "Update"), (2, "Ignore")] {
        rig.set(json!({"table": format!("t{seed}"), "onConflict": on_conflict}));
        let mut worker = rig.worker().await;
        let mut random = StdRng::seed_from_u64(seed);
        let mut model = BTreeMap::new();
        for _ in 0..15 {
            let mut lines = Vec::new();
            for _ in 0..random.random_range(1..40) {
                let id = random.random_range(0..12);
                let n = random.random_range(0..1000);
                let gone = ["true", "false", "NULL"][random.random_range(0..3)];
                lines.push(format!("{gone}|{id}|{n}"));
                if gone == "true" {
                    model.remove(&id);
                } else if on_conflict == "Update" || !model.contains_key(&id) {
                    model.insert(id, format!("{id}|{n}"));
                }
            }
            worker.commit(&lines).await;
            let stored = rig.db.lines(&format!("SELECT * FROM t{seed} ORDER BY 1"));
            assert_eq!(stored, model.values().cloned().collect::<Vec<_>>(), "{on_conflict} after {lines:?}");
        }
    }
}

async fn keys_are_equal_when_the_column_says_so(server: Server) {
    let rig = Rig::new(server, "price DECIMAL(5,3), name STRING, n INT", json!({"keys": ["price", "name"]}));
    rig.db.execute(server.pick(
        "CREATE EXTENSION citext; CREATE TABLE t (price numeric(5,1), name citext, n int, PRIMARY KEY (name, price))",
        "CREATE TABLE t (price numeric(5,1), name varchar(9), n int, PRIMARY KEY (name, price))",
    ));
    rig.worker().await.commit(&["1.01|a|1", "1.02|A|2", "1.03|a|3"]).await;
    assert_eq!(rig.stored(), ["1.0|a|3"]);
}

async fn created_keys_are_told_apart_exactly(server: Server) {
    let rig = Rig::new(server, "name STRING", json!({"keys": ["name"]}));
    rig.worker().await.commit(&["a", "A", "a ", "á", "a"]).await;
    assert_eq!(rig.db.count("t"), 4);
}

async fn a_key_that_was_rounded_can_be_deleted(server: Server) {
    let settings = json!({"keys": ["at", "price"], "deleteWhen": "gone"});
    let rig = Rig::new(server, "at TIMESTAMP, price DOUBLE, gone BOOLEAN", settings);
    let time = server.pick("timestamp(0)", "datetime");
    rig.db.execute(&format!("CREATE TABLE t (at {time}, price numeric(5,1), PRIMARY KEY (at, price))"));
    let mut worker = rig.worker().await;
    let rows =
        |first: i32, gone: bool| Vec::from_iter((first..500).map(|n| format!("2024-01-01 00:00:00.7|{n}.26|{gone}")));
    worker.commit(&rows(0, false)).await;
    worker.commit(&rows(1, true)).await;
    assert_eq!(rig.db.lines("SELECT price FROM t"), ["0.3"]);
}

async fn a_deleting_row_needs_only_its_key(server: Server) {
    let rig = Rig::new(server, "id INT, name STRING, gone BOOLEAN", json!({"keys": ["id"], "deleteWhen": "gone"}));
    rig.db.execute("CREATE TABLE t (id int PRIMARY KEY, name varchar(3) NOT NULL, note int DEFAULT 0)");
    rig.db.execute("INSERT INTO t VALUES (1, 'a', 9), (2, 'b', 9), (3, 'c', 9), (4, 'd', 9)");
    rig.worker().await.commit(&["1|NULL|true", "2|too long|true", "3|c|true", "3|new|false", "4|new|false"]).await;
    assert_eq!(rig.stored(), ["3|new|0", "4|new|9"]);
}

async fn own_deletions_of_keys_that_cannot_be_there_are_passed_over(server: Server) {
    let settings = json!({"keys": ["id", "name", "price"], "deleteWhen": "gone"});
    let mut rig = Rig::new(server, "id INT, name STRING, price DECIMAL(9,1), gone BOOLEAN", settings);
    rig.db.execute("CREATE TABLE t (id smallint, name varchar(3), price numeric(2,1), PRIMARY KEY (id, name, price))");
    let impossible = ["NULL|a|1|true", "1|too long|1|true", "99999|a|1|true", "1|a|1000|true"];
    assert_eq!(rig.worker().await.commit_good(&impossible[..3]).await.0, [0, 1, 2]);

    rig.context.has_own_deletions = true;
    let mut worker = rig.worker().await;
    worker.commit(&["1|a|1|false", "2|b|1|false"]).await;
    worker.commit(&impossible).await;
    worker.commit(&impossible[..1]).await;
    let mixed = [&impossible[..], &["2|b|1|true", "3|too long|1|false", "4|d|1|false"]].concat();
    assert_eq!(worker.commit_good(&mixed).await.0, [5]);
    assert_eq!(rig.stored(), ["1|a|1.0", "4|d|1.0"]);
}

async fn a_created_table_holds_the_null_keys_of_a_result(server: Server) {
    let settings = json!({"keys": ["a", "b"], "deleteWhen": "gone"});
    let mut rig = Rig::new(server, "n INT, a STRING, b INT, gone BOOLEAN", settings);
    rig.context.has_own_deletions = true;
    let mut worker = rig.worker().await;
    let first = ["1|x|1|false", "2|x|NULL|false", "3|NULL|NULL|false", "4|NULL|NULL|false", "5|NULL|1|false"];
    assert_eq!(worker.sink.rehearse(&worker.sink_batch(&first)).await, Ok(Vec::new()));
    worker.commit(&first).await;
    assert_eq!(rig.stored(), ["1|x|1", "2|x|NULL", "4|NULL|NULL", "5|NULL|1"]);
    worker.commit(&["6|x|1|false", "7|x|NULL|false", "0|NULL|1|true", "0|y|NULL|true"]).await;
    assert_eq!(rig.stored(), ["4|NULL|NULL", "6|x|1", "7|x|NULL"]);
}

async fn the_only_row_is_replaced_and_removed(server: Server) {
    let mut rig = Rig::new(server, "n INT, gone BOOLEAN", json!({"deleteWhen": "gone"}));
    rig.context.has_one_row = true;
    let mut worker = rig.worker().await;
    assert_eq!(worker.sink.rehearse(&worker.sink_batch(&["1|false", "1|true"])).await, Ok(Vec::new()));
    for (rows, stored) in [
        (&["1|false", "2|false"][..], &["2"][..]),
        (&["NULL|false"], &["NULL"]),
        (&["3|false", "3|true"], &[]),
        (&["3|true", "4|false"], &["4"]),
        (&["4|false"], &["4"]),
    ] {
        worker.commit(rows).await;
        assert_eq!(rig.stored(), stored, "after {rows:?}");
    }

    let mut rig = Rig::new(server, "n INT", json!({}));
    rig.context.has_one_row = true;
    let mut worker = rig.worker().await;
    worker.commit(&["1", "2"]).await;
    worker.commit(&["3"]).await;
    assert_eq!(rig.stored(), ["3"]);
}

async fn aggregates_are_merged_null_safely(server: Server) {
    let columns = "k STRING, n BIGINT, total DECIMAL(20,2), low STRING, high DATE, top BOOLEAN";
    let rig = Rig::merging(
        server,
        columns,
        &[ColumnMerge::Key, ColumnMerge::Add, ColumnMerge::Add, ColumnMerge::Min, ColumnMerge::Max, ColumnMerge::Max],
    );
    let mut worker = rig.worker().await;
    worker.commit(&["a|1|NULL|NULL|NULL|NULL", "b|1|1.5|b|2024-01-02|false", "b|2|NULL|a|2024-01-01|true"]).await;
    worker.commit(&["a|1|2.25|x|2020-01-01|false", "b|1|NULL|Z|NULL|NULL", "c|1|NULL|NULL|NULL|NULL"]).await;
    let [no, yes] = server.pick(["f", "t"], ["0", "1"]);
    let expected = [
        format!("a|2|2.25|x|2020-01-01|{no}"),
        format!("b|4|1.50|Z|2024-01-02|{yes}"),
        "c|1|NULL|NULL|NULL|NULL".into(),
    ];
    assert_eq!(rig.stored(), expected);

    let (rows, reasons) = worker.commit_good(&["NULL|1|1|a|NULL|NULL", "c|1|NULL|NULL|NULL|NULL"]).await;
    assert!(rows == [0] && reasons[0].contains("null key"), "{reasons:?}");

    rig.db
        .execute(server.pick("ALTER TABLE t ALTER total TYPE numeric(9,1)", "ALTER TABLE t MODIFY total decimal(9,1)"));
    assert_invalid(worker.claim().await, "would round each batch");
}

async fn error_counts_go_on_from_the_stored_rows(server: Server) {
    let mut rig = Rig::merging(server, "log_time TIMESTAMP, log_count BIGINT", &[ColumnMerge::Key, ColumnMerge::Add]);
    rig.set(json!({"table": "error_log"}));
    let time = server.pick("timestamp", "datetime");
    rig.db.execute(&format!("CREATE TABLE error_log (log_time {time} primary key, log_count int not null default 0)"));
    rig.db.execute("INSERT INTO error_log VALUES ('2024-01-01 10:00:00', 5), ('2024-01-01 10:02:00', 2147483647)");
    let mut worker = rig.worker().await;
    worker.commit(&["2024-01-01 10:00:00|2", "2024-01-01 10:01:00|1", "2024-01-01 10:00:00|NULL"]).await;
    assert_eq!(worker.commit_good(&["2024-01-01 10:01:00|1", "2024-01-01 10:02:00|1"]).await.0, [1]);
    let expected = ["2024-01-01 10:00:00|7", "2024-01-01 10:01:00|2", "2024-01-01 10:02:00|2147483647"];
    assert_eq!(rig.db.lines("SELECT * FROM error_log ORDER BY 1"), expected);
}

async fn an_aggregate_without_groups_has_one_row(server: Server) {
    let rig = Rig::merging(server, "n BIGINT, high INT", &[ColumnMerge::Add, ColumnMerge::Max]);
    let mut workers = Vec::new();
    for partition in 0..4 {
        workers.push(rig.claim(partition, 1).await.unwrap());
    }
    futures::future::join_all(workers.iter_mut().map(|worker| worker.commit(&["1|5", "2|7", "0|NULL"]))).await;
    assert_eq!(rig.stored(), ["12|7"]);
}

async fn workers_that_share_keys_in_other_orders_all_commit(server: Server) {
    let rig = Rig::merging(server, "id INT, n BIGINT", &[ColumnMerge::Key, ColumnMerge::Add]);
    let mut first = rig.claim(0, 1).await.unwrap();
    let mut second = rig.claim(1, 1).await.unwrap();
    // Enough rows for several statements, which no sorting within one of them can keep from a deadlock.
    let up = numbered(0..100_000, "1");
    let down = numbered((0..100_000).rev(), "1");
    tokio::join!(first.commit(&up), second.commit(&down));
    for _ in 0..10 {
        tokio::join!(first.commit(&["1|1", "2|1"]), second.commit(&["2|1", "1|1"]));
    }
    assert_eq!(rig.db.lines("SELECT n, count(*) FROM t GROUP BY 1 ORDER BY 1"), ["2|99998", "22|2"]);
}

async fn settings_that_cannot_work_are_refused_without_connecting(server: Server) {
    let mut rig = Rig::new(server, "id INT, name STRING", json!({}));
    let sound = rig.context.output.clone();
    for (settings, phrase) in [
        (json!({"keys": ["nope"]}), "keys: the query stores no column nope; it has id, name"),
        (json!({"keys": ["id", "ID"]}), "listed twice"),
        (json!({"onConflict": "Ignore"}), "onConflict: it needs keys"),
        (json!({"keys": ["id"], "deleteWhen": "name"}), "must be a BOOLEAN"),
        (json!({"table": "a.b.c"}), "SCHEMA.TABLE"),
        (json!({"table": "\"open"}), "SCHEMA.TABLE"),
        (json!({"table": "x".repeat(300)}), "bytes"),
        (json!({"table": "lockstep_offsets"}), "ledger"),
    ] {
        rig.set(settings);
        assert_invalid(rig.open(), phrase);
        rig.context.output = sound.clone();
    }
    rig.context.merge = Some(vec![ColumnMerge::Key, ColumnMerge::Max]);
    rig.set(json!({"keys": ["name"]}));
    assert_invalid(rig.open(), "GROUP BY");
}
