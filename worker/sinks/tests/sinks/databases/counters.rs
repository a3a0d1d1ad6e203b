//! Columns for which the server draws a number.

use lockstep_connector::Error;
use lockstep_e2e::unique;
use serde_json::json;

use super::rig::{Rig, Server, assert_outage, numbered};

on_both!(an_update_draws_no_number, a_counter_that_has_run_out_is_an_outage);

async fn an_update_draws_no_number(server: Server) {
    let identity = "n smallint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, CHECK (id >= 0)";
    let counters =
        server.pick(vec!["n smallserial PRIMARY KEY", identity], vec!["n tinyint AUTO_INCREMENT PRIMARY KEY"]);
    for counter in counters {
        let rig = Rig::with_table(server, &format!("id int UNIQUE, name text, {counter}"), json!({"keys": ["id"]}));
        let mut worker = rig.worker().await;
        for round in 0..4 {
            worker.commit(&numbered((0..300).map(|row| row % 3), &format!("v{round}"))).await;
        }
        worker.commit(&["3|new"]).await;
        assert_eq!(rig.stored(), ["0|v3|1", "1|v3|2", "2|v3|3", "3|new|4"], "{counter}");
    }
}

async fn a_counter_that_has_run_out_is_an_outage(server: Server) {
    for keys in [json!([]), json!(["id"])] {
        let counter = server.pick("n smallserial PRIMARY KEY", "n smallint AUTO_INCREMENT PRIMARY KEY");
        let rig = Rig::with_table(server, &format!("id int UNIQUE, name text, {counter}"), json!({"keys": keys}));
        rig.db.execute(server.pick("SELECT setval('t_n_seq', 32760)", "ALTER TABLE t AUTO_INCREMENT = 32761"));
        let mut worker = rig.worker().await;
        worker.commit(&["1|a"]).await;
        let rows = worker.sink_batch(&numbered(2..20, "b"));
        // The worker asks which rows to blame for a rejection, and none must be named.
        match worker.commit_payload(&rows).await {
            Err(Error::Rejected(_)) => assert_outage(worker.sink.rehearse(&rows).await, "BIGINT"),
            other => assert_outage(other, server.pick("bigint", "BIGINT")),
        };
        assert_eq!(rig.stored(), ["1|a|32761"]);
    }
}

#[tokio::test]
async fn a_sequence_that_is_behind_its_table_or_past_its_column_is_an_outage() {
    let faults = [
        ("INSERT INTO t VALUES (0, 'restored', 1), (0, 'restored', 2), (0, 'restored', 3)", "setval"),
        ("SELECT setval('numbers', 40000)", "has outgrown the type smallint"),
    ];
    for (fault, phrase) in faults {
        let rig = Rig::new(Server::Postgres, "id INT, name STRING", json!({}));
        rig.db.execute("CREATE SEQUENCE numbers; CREATE TABLE t (id int, name text, n smallint PRIMARY KEY DEFAULT nextval('numbers'))");
        rig.db.execute(fault);
        let mut worker = rig.worker().await;
        let rows = worker.sink_batch(&["1|a"]);
        assert!(matches!(worker.commit_payload(&rows).await, Err(Error::Rejected(_))));
        assert_outage(worker.sink.rehearse(&rows).await, phrase);
    }
}

#[tokio::test]
async fn a_bad_value_that_is_the_name_of_a_counter_s_index_is_only_a_bad_row() {
    let rig = Rig::with_table(Server::Postgres, "id int, name inet, n serial PRIMARY KEY", json!({}));
    assert_eq!(rig.worker().await.commit_good(&["1|127.0.0.1", "2|t_pkey"]).await.0, [1]);
}

#[tokio::test]
async fn an_identity_without_the_right_to_its_sequence_is_warned_of_and_its_changes_are_folded() {
    let definition = "id int UNIQUE, name text, n int GENERATED ALWAYS AS IDENTITY PRIMARY KEY";
    let mut rig = Rig::with_table(Server::Postgres, definition, json!({"keys": ["id"]}));
    let user = unique("user");
    rig.worker().await;
    rig.db.execute(&format!("CREATE USER {user} PASSWORD 'pw'"));
    rig.db.execute(&format!("GRANT SELECT, INSERT, UPDATE ON t, lockstep_offsets TO {user}"));
    rig.set(json!({"username": user, "password": "pw"}));
    let mut worker = rig.worker().await;
    worker.commit(&["1|a", "1|b", "1|c", "2|a"]).await;
    assert_eq!(rig.stored(), ["1|c|1", "2|a|2"]);
    assert!(worker.sink.warnings()[0].contains("grant USAGE on its sequence"));

    rig.db.execute(&format!("GRANT USAGE ON t_n_seq TO {user}"));
    let mut worker = rig.worker().await;
    worker.commit(&["1|d", "3|a"]).await;
    assert_eq!(rig.stored(), ["1|d|1", "2|a|2", "3|a|3"]);
    assert_eq!(worker.sink.warnings(), [""; 0]);
}

#[tokio::test]
async fn an_update_under_another_spelling_of_its_key_draws_no_number() {
    let definition = "id int, name varchar(9) UNIQUE, n tinyint AUTO_INCREMENT PRIMARY KEY";
    let rig = Rig::with_table(Server::Mysql, definition, json!({"keys": ["name"]}));
    let mut worker = rig.worker().await;
    for lines in [&["1|Alice"][..], &["2|alice"], &["3|Alice", "4|ALICE"], &["5|Bob"]] {
        worker.commit(lines).await;
    }
    assert_eq!(rig.stored(), ["4|Alice|1", "5|Bob|2"]);
}
