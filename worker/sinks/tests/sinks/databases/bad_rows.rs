//! Rows that a table refuses, rehearsals, and dead letters.

use lockstep_connector::Error;
use lockstep_connector::sink::DeadLetter;
use serde_json::json;

use super::rig::{Rig, Server, assert_invalid, batch, numbered, sink_batch};

on_both!(
    no_value_is_cut_short,
    half_a_batch_of_bad_rows_is_found_in_one_rehearsal,
    stored_rows_and_triggers_are_consulted_after_a_rejection,
    a_shadow_leaves_no_trace_and_finds_no_duplicate_of_itself,
    dead_letters_commit_with_their_batch,
    a_table_that_cannot_hold_dead_letters_is_refused_with_the_columns_that_it_needs,
);

async fn no_value_is_cut_short(server: Server) {
    let mut rig = Rig::new(server, "id INT, name STRING, n DOUBLE, day TIMESTAMP, doc STRING", json!({}));
    rig.db.execute("CREATE TABLE t (id int PRIMARY KEY, name varchar(3) NOT NULL, n smallint, day date, doc json)");
    let cases = [
        ("2|abcd|1|2024-01-01|{}", "name"),
        ("3|abc |1|2024-01-01|{}", "too long"),
        ("4|NULL|1|2024-01-01|{}", "NOT NULL"),
        ("5|a|1.5|2024-01-01|{}", "cut short"),
        ("6|a|40000|2024-01-01|{}", "out of range"),
        ("7|a|NaN|2024-01-01|{}", "cannot be converted"),
        ("8|a|1|2024-01-01 10:00:00|{}", "cut short"),
        ("9|a|1|2024-01-01|{oops", server.pick("json", "doc")),
    ];
    let lines: Vec<_> = cases.iter().map(|case| case.0).chain(["1|é😀é|1|2024-01-01|{}"]).collect();
    for keys in [json!([]), json!(["id"])] {
        rig.set(json!({"keys": keys}));
        let (rows, reasons) = rig.worker().await.commit_good(&lines).await;
        assert_eq!(rows, Vec::from_iter(0..cases.len()));
        for (reason, (_, phrase)) in reasons.iter().zip(cases) {
            assert!(reason.contains(phrase), "{reason}");
        }
        assert_eq!(rig.stored(), ["1|é😀é|1|2024-01-01|{}"]);
    }
}

async fn half_a_batch_of_bad_rows_is_found_in_one_rehearsal(server: Server) {
    let mut rig = Rig::with_table(server, "id int PRIMARY KEY CHECK (id % 2 = 0), name text", json!({}));
    for (keys, name) in [(json!([]), "a"), (json!(["id"]), "b")] {
        rig.set(json!({"keys": keys}));
        let (rows, _) = rig.worker().await.commit_good(&numbered(0..3000, name)).await;
        assert_eq!(rows, Vec::from_iter((1..3000).step_by(2)));
        assert_eq!(rig.stored(), numbered((0..3000).step_by(2), name));
    }
}

async fn stored_rows_and_triggers_are_consulted_after_a_rejection(server: Server) {
    let rig = Rig::new(server, "id INT, parent INT", json!({}));
    rig.db.execute(&format!(
        "CREATE TABLE parents (id int PRIMARY KEY); INSERT INTO parents VALUES (1); \
         CREATE TABLE t (id int PRIMARY KEY, parent int, FOREIGN KEY (parent) REFERENCES parents (id) {}); \
         INSERT INTO t VALUES (1, 1)",
        server.pick("DEFERRABLE INITIALLY DEFERRED", "")
    ));
    rig.db.execute(server.pick(
        "CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS \
         $$ BEGIN IF new.id = 13 THEN RAISE 'unlucky'; END IF; RETURN new; END $$; \
         CREATE TRIGGER veto BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION veto()",
        "CREATE TRIGGER veto BEFORE INSERT ON t FOR EACH ROW \
         IF new.id = 13 THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'unlucky'; END IF",
    ));
    let mut worker = rig.worker().await;
    let (rows, reasons) = worker.commit_good(&["1|1", "2|1", "3|9", "13|1", "2|1", "4|NULL"]).await;
    assert_eq!((rows, reasons[2].as_str()), (vec![0, 2, 3, 4], "unlucky"));
    assert_eq!(worker.commit_good(&["5|9", "6|1"]).await.0, [0]);
    assert_eq!(rig.stored(), ["1|1", "2|1", "4|NULL", "6|1"]);
}

async fn a_shadow_leaves_no_trace_and_finds_no_duplicate_of_itself(server: Server) {
    let counter = server.pick("serial", "int AUTO_INCREMENT");
    let rig = Rig::with_table(
        server,
        &format!("n {counter} PRIMARY KEY, id int UNIQUE CHECK (id > 0), name text"),
        json!({}),
    );
    let mut active = rig.worker().await;
    active.commit(&["1|a"]).await;
    let holder = rig.db.reconnect();
    holder.execute("BEGIN; SELECT * FROM t FOR UPDATE; SELECT * FROM lockstep_offsets FOR UPDATE");
    let mut shadow = rig.open().unwrap();
    let rows = sink_batch(batch(&rig.context.schema, &["1|a", "-1|b", "2|c"]));
    for _ in 0..2 {
        assert_eq!(Vec::from_iter(shadow.rehearse(&rows).await.unwrap().iter().map(|bad| bad.row)), [1]);
    }
    holder.execute("ROLLBACK");
    active.commit(&["2|c"]).await;
    assert_eq!(rig.stored(), ["1|1|a", "2|2|c"]);
}

async fn dead_letters_commit_with_their_batch(server: Server) {
    let mut rig = Rig::with_table(server, "id int CHECK (id > 0), name text", json!({}));
    rig.keep_dead_letters("dead");
    let mut worker = rig.worker().await;
    let letter = DeadLetter {
        partition: worker.partition.clone(),
        offset: 1,
        timestamp_micros: Some(i64::MAX),
        key: None,
        value: Some(vec![0, 255, b'\'']),
        headers: vec![("a\0".into(), Some(vec![255])), ("b".into(), None)],
        origin: Default::default(),
        reason: "holds \0".into(),
    };
    let mut rows = worker.sink_batch(&["-1|a"]);
    rows.dead_letters.push(letter);
    assert!(matches!(worker.commit_payload(&rows).await, Err(Error::Rejected(_))));
    assert_eq!(rig.db.count("dead"), 0);

    rows.rows = batch(&rig.context.schema, &["1|a", "2|b"]);
    assert_eq!(worker.commit_payload(&rows).await, Ok(true));
    worker.position = 1;
    assert_eq!(worker.commit_payload(&rows).await, Ok(false));
    let value = server.pick("encode(value, 'hex')", "lower(hex(value))");
    let columns =
        format!("pipeline, output, topic, d.partition, d.offset, d.timestamp, d.key, {value}, headers, reason");
    let headers = r#"[{"key":"a\u0000","value":"/w=="},{"key":"b","value":null}]"#;
    let expected = format!("team/pipeline|out|in|0|1|NULL|NULL|00ff27|{headers}|holds \\0");
    assert_eq!((rig.db.lines(&format!("SELECT {columns} FROM dead d")), rig.db.count("t")), (vec![expected], 2));

    rig.keep_dead_letters("t");
    assert_invalid(rig.claim(0, 2).await, "a table of their own");
}

async fn a_table_that_cannot_hold_dead_letters_is_refused_with_the_columns_that_it_needs(server: Server) {
    let mut rig = Rig::with_table(server, "id int, name text", json!({}));
    rig.db.execute("CREATE TABLE dead (id int, payload text)");
    rig.keep_dead_letters("dead");
    let rows = sink_batch(batch(&rig.context.schema, &["1|a"]));
    for phrase in ["badRecords.target: the table", "takes pipeline STRING", "offset BIGINT, timestamp TIMESTAMP"] {
        assert_invalid(rig.claim(0, 1).await, phrase);
        assert_invalid(rig.open().unwrap().rehearse(&rows).await, phrase);
    }
}
