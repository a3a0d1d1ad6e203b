//! Batches that size themselves.

use lockstep_blackbox::table_sink;
use serde_json::json;

use crate::Scene;

#[test]
fn a_table_that_cannot_take_a_batch_in_time_gets_smaller_ones() {
    let scene = Scene::new(2);
    scene.database.execute(
        "CREATE TABLE landed (id bigint, source_partition int, source_offset bigint, version int); \
         CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
           IF (SELECT count(*) FROM added) > 2500 THEN PERFORM pg_sleep(60); END IF; RETURN NULL; END $$; \
         CREATE TRIGGER slow AFTER INSERT ON landed REFERENCING NEW TABLE AS added EXECUTE FUNCTION slow()",
    );
    scene.send(0..10_000);
    let sink = table_sink(&format!("{}?socket_timeout=2", scene.database.url()), "landed");
    let pipeline = scene.pipeline.with_output(json!({"sink": sink})).with(json!({"trigger": {"interval": "2s"}}));
    scene.workspace.catch_up(&pipeline).expect(0, &["keeps trying for 60 s"]);
    assert_eq!(scene.landed(), Vec::from_iter(0..10_000));
}

#[test]
fn the_rows_of_a_batch_follow_max_bytes_however_many_a_record_makes() {
    let scene = Scene::new(3);
    scene.send(0..600);
    let sql = "SELECT id, repeat(md5(string(n)), 32) AS filling FROM events LATERAL VIEW explode(sequence(1, 50)) AS n";
    let pipeline = scene.pipeline.with_output(json!({"sql": sql})).with(json!({"trigger": {"maxBytes": "4Mi"}}));
    scene.workspace.catch_up(&pipeline);
    let counts = "SELECT count(*), min(n), max(n) FROM (SELECT count(*) AS n FROM landed GROUP BY id) AS each";
    assert_eq!(scene.database.lines(counts), ["600|50|50"]);
    let largest = "SELECT max(n) BETWEEN 1048576 AND 2097152 FROM (SELECT sum(length(filling)) AS n FROM landed GROUP BY xmin::text) AS each";
    assert_eq!(scene.database.lines(largest), ["t"]);
}

#[test]
fn a_batch_whose_many_statements_are_each_in_time_is_still_made_smaller() {
    let scene = Scene::new(1);
    scene.database.execute(
        "CREATE TABLE landed (version int PRIMARY KEY, id bigint); \
         CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
           IF NEW.id % 500 = 0 THEN PERFORM pg_sleep(0.4); END IF; RETURN NEW; END $$; \
         CREATE TRIGGER slow BEFORE UPDATE ON landed FOR EACH ROW EXECUTE FUNCTION slow()",
    );
    scene.send(0..6000);
    let sink = json!({"postgres": {"url": format!("{}?socket_timeout=3", scene.database.url()), "keys": ["version"]}});
    let pipeline = scene.pipeline.with_output(json!({"sql": "SELECT 1 AS version, id FROM events", "sink": sink}));
    scene.workspace.catch_up(&pipeline.with(json!({"trigger": {"interval": "5s"}}))).expect(0, &["for one batch"]);
    assert_eq!(scene.database.lines("TABLE landed"), ["1|5999"]);
}

#[test]
fn a_batch_that_was_cut_short_and_times_out_is_followed_by_a_smaller_one() {
    let scene = Scene::new(1);
    scene.database.execute(
        "CREATE TABLE landed (id bigint, filling text); CREATE SEQUENCE timeouts; \
         CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
           IF (SELECT count(DISTINCT id) FROM added) > 2 THEN PERFORM nextval('timeouts'), pg_sleep(60); END IF; \
           RETURN NULL; END $$; \
         CREATE TRIGGER slow AFTER INSERT ON landed REFERENCING NEW TABLE AS added EXECUTE FUNCTION slow()",
    );
    scene.send(0..2000);
    let sink = table_sink(&format!("{}?socket_timeout=2", scene.database.url()), "landed");
    let sql = "SELECT id, repeat(string(id % 10), 100000) AS filling FROM events";
    let pipeline = scene.pipeline.with_output(json!({"sql": sql, "sink": sink}));
    let _run = scene.workspace.run(&pipeline.with(json!({"trigger": {"interval": "2s", "maxBytes": "2Mi"}})));
    // Counted from the records that were read, the first three batches would all be cut to the same size.
    let first_rows = "SELECT count(*) > 0 FROM landed";
    scene.database.await_lines(first_rows, &["t"]);
    assert_eq!(scene.database.lines("SELECT last_value < 3 FROM timeouts"), ["t"]);
}
