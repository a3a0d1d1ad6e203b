//! What only MySQL and MariaDB have.

use lockstep_connector::sink::DeadLetter;
use lockstep_e2e::{Database, OwnServer};
use serde_json::json;

use super::rig::Server::Mysql;
use super::rig::{Rig, assert_invalid, assert_outage, batch, numbered, sink_batch};

#[tokio::test]
async fn an_engine_without_transactions_is_refused() {
    let rig = Rig::with_table(Mysql, "id int, name text", json!({}));
    let mut worker = rig.worker().await;
    rig.db.execute("ALTER TABLE t ENGINE = MyISAM");
    assert_invalid(worker.try_commit(&["1|a"]).await, "MyISAM");
    assert_eq!(rig.db.count("t"), 0);
    rig.db.execute("ALTER TABLE t ENGINE = InnoDB; DROP TABLE lockstep_offsets");
    rig.db.execute("CREATE TABLE lockstep_offsets (a int) ENGINE = MEMORY");
    assert_invalid(worker.claim().await, "MEMORY");
}

#[tokio::test]
async fn an_upsert_must_have_only_its_key_to_collide_with() {
    let mut rig = Rig::with_table(Mysql, "id int PRIMARY KEY, name varchar(9), UNIQUE by_name (name)", json!({}));
    rig.worker().await;
    rig.set(json!({"keys": ["id"]}));
    assert_invalid(rig.claim(0, 1).await, "second unique index, by_name");

    rig.set(json!({"keys": ["name"]}));
    rig.db.execute("DROP TABLE t; CREATE TABLE t (id int, name varchar(9), UNIQUE (name(2)))");
    assert_invalid(rig.claim(0, 1).await, "no primary key or unique index");
    rig.db.execute("DROP TABLE t; CREATE TABLE t (n int AUTO_INCREMENT PRIMARY KEY, id int, name varchar(9) UNIQUE)");
    rig.worker().await.commit(&["1|a", "2|a"]).await;
    assert_eq!(rig.stored(), ["1|2|a"]);
}

#[tokio::test]
async fn what_a_lenient_server_would_bend_is_rejected() {
    let rig = Rig::new(Mysql, "a STRING, b STRING, c DOUBLE, d INT, e TIMESTAMP, f STRING, g STRING", json!({}));
    rig.db.execute(
        "CREATE TABLE t (a enum('x', 'y'), b text CHARSET latin1, c double, d int unsigned, e timestamp NULL, \
         f decimal(3,1), g longtext)",
    );
    let huge = "x".repeat(rig.db.lines("SELECT @@max_allowed_packet")[0].parse().unwrap());
    let good = ["x", "a\0é", "1", "4", "2024-01-01 00:00:00", "1.5", ""];
    let bad = [(0, "z"), (1, "😀"), (2, "NaN"), (3, "-1"), (4, "1960-01-01"), (5, "1x"), (5, "100"), (6, &huge)];
    let spoilt = bad.iter().map(|&(place, value)| {
        let mut values = good;
        values[place] = value;
        values.join("|")
    });
    let lines: Vec<_> = spoilt.chain([good.join("|")]).collect();
    assert_eq!(rig.worker().await.commit_good(&lines).await.0, Vec::from_iter(0..bad.len()));
    assert_eq!(rig.stored(), [good.join("|")]);
}

#[tokio::test]
async fn an_unsigned_bigint_takes_its_whole_range_and_no_fraction() {
    let rig = Rig::new(Mysql, "a STRING, b DOUBLE, c DECIMAL(9,2)", json!({}));
    rig.db.execute("CREATE TABLE t (a bigint unsigned, b bigint unsigned, c bigint unsigned)");
    let lines = ["1.5|2|3", "1|2.5|3", "1|2|3.5", "-1|2|3", "18446744073709551615|2|3"];
    assert_eq!(rig.worker().await.commit_good(&lines).await.0, [0, 1, 2, 3]);
    assert_eq!(rig.stored(), lines[4..]);
}

#[tokio::test]
async fn keys_are_deleted_in_any_character_set() {
    let rig = Rig::new(Mysql, "a STRING, b INT, gone BOOLEAN", json!({"keys": ["a", "b"], "deleteWhen": "gone"}));
    rig.db.execute("CREATE TABLE t (a varchar(9) CHARSET latin1, b int, PRIMARY KEY (a, b))");
    let mut worker = rig.worker().await;
    worker.commit(&["é|1|false", "é|2|false", "?|1|false", "é|1|true", "x|1|true"]).await;
    assert_eq!(worker.commit_good(&["😀|1|true"]).await.0, [0]);
    assert_eq!(rig.stored(), ["?|1", "é|2"]);
}

#[tokio::test]
async fn a_table_that_has_no_temporary_twin_is_still_rehearsed() {
    let rig = Rig::with_table(Mysql, "id int PRIMARY KEY, name enum('a')", json!({"keys": ["id"]}));
    rig.db.execute("ALTER TABLE t PARTITION BY HASH (id) PARTITIONS 2");
    let rejections =
        rig.open().unwrap().rehearse(&sink_batch(batch(&rig.context.schema, &["1|a", "2|b"]))).await.unwrap();
    assert_eq!((rejections.len(), rejections[0].row, rig.db.count("t")), (1, 1, 0));
}

#[tokio::test]
async fn among_many_bad_rows_a_warning_or_a_failure_of_the_server_is_blamed_on_none() {
    let rig = Rig::with_table(Mysql, "id int PRIMARY KEY CHECK (id % 2 = 0), name enum('a')", json!({}));
    rig.db.execute(
        "CREATE TRIGGER moody BEFORE INSERT ON t FOR EACH ROW IF new.id = 20 THEN SIGNAL SQLSTATE '01000'; \
         ELSEIF new.id = 1000 THEN SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1021, MESSAGE_TEXT = 'disk full'; END IF",
    );
    // The server's handlers do not catch the refusal of an enum's label.
    let mut worker = rig.worker().await;
    let lines = [numbered(0..300, "a"), numbered([300], "b")].concat();
    assert_eq!(worker.commit_good(&lines).await.0, Vec::from_iter((1..300).step_by(2).chain([300])));
    assert_eq!(rig.stored(), numbered((0..300).step_by(2), "a"));

    let rows = worker.sink_batch(&numbered(991..1010, "a"));
    assert!(worker.commit_payload(&rows).await.is_err());
    assert_outage(worker.sink.rehearse(&rows).await, "disk full");
    assert_eq!(rig.db.count("t"), 150);
}

#[tokio::test]
async fn a_number_is_no_label_and_no_short_year() {
    let rig = Rig::new(Mysql, "a STRING, b STRING, c INT", json!({}));
    rig.db.execute(r"CREATE TABLE t (a enum('x', 'it''s', '7', 'a\\b'), b set('p', 'q'), c year)");
    let lines = ["2|p|2024", "x|3|2024", "x|p|24", "7||2024", "it's|p,q|2024", r"a\b|q|2024"];
    assert_eq!(rig.worker().await.commit_good(&lines).await.0, [0, 1, 2]);
    assert_eq!(rig.db.lines("SELECT * FROM t"), lines[3..]);
}

#[tokio::test]
async fn a_server_that_demands_primary_keys_gets_hidden_ones() {
    let is_mariadb = Rig::new(Mysql, "id INT", json!({})).is_mariadb();
    let server = OwnServer::start(if is_mariadb { "mariadb" } else { "mysql" });
    let mut rig = Rig::of(Mysql, Database::mysql_at(server.address("MYSQL")), "id INT, name STRING", json!({}));
    rig.db.execute(&format!(
        "SET GLOBAL {} = ON",
        if is_mariadb { "innodb_force_primary_key" } else { "sql_require_primary_key" }
    ));
    rig.keep_dead_letters("dead");
    let rows = sink_batch(batch(&rig.context.schema, &["1|a", "1|a"]));
    assert_eq!(rig.open().unwrap().rehearse(&rows).await, Ok(Vec::new()));
    assert_eq!(rig.worker().await.commit_payload(&rows).await, Ok(true));
    assert_eq!(rig.open().unwrap().rehearse(&rows).await, Ok(Vec::new()));
    assert_eq!((rig.stored(), rig.db.count("dead")), (vec!["1|a".to_owned(); 2], 0));
}

#[tokio::test]
async fn a_dead_letter_that_no_packet_can_hold_is_cut_short() {
    let mut rig = Rig::new(Mysql, "id INT, name STRING", json!({}));
    rig.keep_dead_letters("dead");
    let mut worker = rig.worker().await;
    let bytes = rig.db.lines("SELECT @@max_allowed_packet DIV 2")[0].parse().unwrap();
    let mut rows = worker.sink_batch(&["1|a"]);
    rows.dead_letters.push(DeadLetter { value: Some(vec![7; bytes]), ..crate::scripted::dead_letter(1) });
    assert_eq!(worker.commit_payload(&rows).await, Ok(true));
    assert_eq!(rig.db.lines("SELECT `offset`, reason LIKE '%cut short%', length(value) > 0 FROM dead"), ["1|1|1"]);
}
