//! A target with keys gets the difference.

use std::collections::BTreeMap;

use lockstep_blackbox::{Event, Pipeline, table_sink};
use lockstep_e2e::{Database, Kafka};
use serde_json::json;

use super::{expected_totals, rebuilt, record_writes, totals, totals_output, totals_sql};
use crate::Scene;

#[test]
fn an_aggregate_in_the_table_gains_a_column_and_then_other_keys() {
    for database in [Database::postgres(), Database::mysql()] {
        let mut scene = Scene::of(Kafka::shared().topic(2), database);
        scene.pipeline = Pipeline::new(&scene.topic, [totals_output(&scene.database.url(), 7)]);
        scene.send(0..100);
        scene.workspace.catch_up(&scene.pipeline);
        scene.database.execute("ALTER TABLE totals ADD COLUMN last bigint");
        let with_last = |groups| totals_sql(groups).replace(" FROM", ", max(id) AS last FROM");

        let refused = scene.pipeline.with_output(json!({"sql": with_last(7)}));
        scene.workspace.try_catch_up(&refused).expect(2, &["other keys or aggregates", "upgrade.state: Rebuild"]);
        scene.send(100..150);
        scene.workspace.catch_up(&rebuilt(&scene.pipeline, &with_last(7)));
        assert_eq!(totals(&scene.database), expected_totals(7, 150));
        assert_eq!(scene.database.lines("SELECT min(last), max(last) FROM totals"), ["143|149"]);

        // The setting is needed only for the edit itself, and the old query stays fenced.
        scene.send(150..200);
        scene.workspace.catch_up(&refused);
        scene.workspace.try_catch_up(&scene.pipeline).expect(2, &["other keys or aggregates"]);
        assert_eq!(totals(&scene.database), expected_totals(7, 200));

        scene.workspace.catch_up(&rebuilt(&scene.pipeline, &with_last(3)));
        assert_eq!(totals(&scene.database), expected_totals(3, 200));
    }
}

#[test]
fn only_the_difference_is_written_and_no_total_of_a_part_of_the_history() {
    let mut scene = Scene::with_output(2, |url| totals_output(url, 6));
    scene.pipeline = scene.pipeline.with(json!({"trigger": {"maxRecords": 10}}));
    scene.send(0..60);
    scene.workspace.catch_up(&scene.pipeline);
    record_writes(&scene.database);

    // The key 0 stays as it is, 1 takes in 2, 3 becomes 9, and 4 and 5 stay too.
    let key = "CASE id % 6 WHEN 2 THEN 1 WHEN 3 THEN 9 ELSE id % 6 END";
    let sql = format!("SELECT {key} AS k, count(*) AS n, sum(amount) AS total FROM events GROUP BY 1");
    scene.workspace.catch_up(&rebuilt(&scene.pipeline, &sql)).expect(0, &["has written 2 rows, and deleted 2"]);
    let writes = scene.database.lines("SELECT DISTINCT k, coalesce(n, -1) FROM writes ORDER BY 1");
    assert_eq!(writes, ["1|20", "2|-1", "3|-1", "9|10"]);
    let deletions_come_last = "SELECT min(at) FILTER (WHERE k IN (2, 3)) > max(at) FILTER (WHERE k = 1) FROM writes";
    assert_eq!(scene.database.lines(deletions_come_last), ["t"]);
}

#[test]
fn a_topic_gets_tombstones_under_either_delivery() {
    for delivery in ["ExactlyOnce", "AtLeastOnce"] {
        let target = Kafka::shared().topic(2);
        let sql =
            |groups| format!("SELECT string(id % {groups}) AS key, string(count(*)) AS value FROM events GROUP BY 1");
        let output =
            json!({"name": "o", "sql": sql(4), "delivery": delivery, "sink": {"kafka": {"topic": target.name}}});
        let scene = Scene::with_output(2, |_| output.clone());
        let compacted = || {
            let latest = BTreeMap::from_iter(target.consume().into_iter().map(|it| (it.key.unwrap(), it.value)));
            let line = |(key, value): (Vec<u8>, Option<Vec<u8>>)| String::from_utf8([key, value?].join(&b'|')).ok();
            Vec::from_iter(latest.into_iter().filter_map(line))
        };
        scene.send(0..12);
        scene.workspace.catch_up(&scene.pipeline);
        let before = target.consume().len();

        scene.workspace.catch_up(&rebuilt(&scene.pipeline, &sql(2)));
        assert_eq!((compacted(), target.consume().len()), (vec!["0|6".to_owned(), "1|6".to_owned()], before + 4));
        scene.send(12..18);
        scene.workspace.catch_up(&rebuilt(&scene.pipeline, &sql(3)));
        assert_eq!(compacted(), ["0|6", "1|6", "2|6"]);
    }
}

#[test]
fn rows_from_before_the_table_had_a_key_column_are_deleted() {
    let changes = [
        (Database::postgres(), "DROP CONSTRAINT totals_pkey, ADD COLUMN part bigint, ADD UNIQUE (k, part)"),
        (Database::mysql(), "DROP PRIMARY KEY, ADD COLUMN part bigint, ADD UNIQUE (k, part)"),
    ];
    for (database, change) in changes {
        let mut scene = Scene::of(Kafka::shared().topic(1), database);
        scene.pipeline = Pipeline::new(&scene.topic, [totals_output(&scene.database.url(), 2)]);
        scene.send(0..8);
        scene.workspace.catch_up(&scene.pipeline);
        scene.database.execute(&format!("ALTER TABLE totals {change}"));
        let sql = "SELECT id % 2 AS k, id DIV 4 AS part, count(*) AS n FROM events GROUP BY 1, 2";
        scene.workspace.catch_up(&rebuilt(&scene.pipeline, sql));
        assert_eq!(
            scene.database.lines("SELECT k, part, n FROM totals ORDER BY 1, 2"),
            ["0|0|2", "0|1|2", "1|0|2", "1|1|2"]
        );
    }
}

#[test]
fn keys_that_the_table_stores_in_another_form_keep_their_rows() {
    let sql = |total: &str| {
        format!(
            "SELECT timestamp_seconds(id % 3 * 3600) AS at, id % 3 + 0.26 AS share, upper(bucket) AS bucket, {total} AS n \
             FROM events WHERE bucket = 'b1' GROUP BY id % 3, bucket"
        )
    };
    let output = |url: &str| json!({"name": "o", "sql": sql("count(DISTINCT id)"), "sink": table_sink(url, "o")});
    let mut scene = Scene::with_output(1, output);
    scene.pipeline = scene.pipeline.with(json!({"timeZone": "Asia/Tokyo"}));
    scene.pipeline = scene.pipeline.with_output(json!({"sink": {"postgres": {"keys": ["at", "share", "bucket"]}}}));
    scene.database.execute(
        "CREATE TABLE o (at timestamp, share numeric(4, 1), bucket char(5), n int, UNIQUE (at, share, bucket))",
    );
    scene.send(0..33);
    scene.workspace.catch_up(&scene.pipeline);
    scene.workspace.catch_up(&rebuilt(&scene.pipeline, &sql("max(id)")));
    let rows = scene.database.lines("SELECT extract(hour FROM at), share, n FROM o ORDER BY 1");
    assert_eq!(rows, ["9|0.3|12", "10|1.3|1", "11|2.3|23"]);
}

#[test]
fn a_row_that_the_table_refuses_stops_the_rebuild_before_it_writes_or_is_skipped() {
    let scene = Scene::with_output(1, |url| totals_output(url, 4));
    scene.send(0..20);
    scene.workspace.catch_up(&scene.pipeline);
    scene.database.execute("ALTER TABLE totals ADD CHECK (k < 4)");
    let edited = rebuilt(&scene.pipeline, &totals_sql(5));
    let mut stopped = scene.workspace.run(&edited);
    stopped.await_log(&["the rebuild is stopped at the row", "check constraint"]);
    drop(stopped);
    assert_eq!(totals(&scene.database), expected_totals(4, 20));

    scene
        .workspace
        .catch_up(&edited.with_output(json!({"badRecords": {"policy": "Skip"}})))
        .expect(0, &["passed over: 1"]);
    assert_eq!(totals(&scene.database), expected_totals(5, 20)[..4]);
}

#[test]
fn a_target_that_is_restored_or_emptied_is_filled_again_though_the_history_is_gone() {
    let scene = Scene::with_output(1, |url| totals_output(url, 7));
    scene.send(0..50);
    scene.workspace.catch_up(&scene.pipeline);
    scene
        .database
        .execute("CREATE TABLE old_totals AS TABLE totals; CREATE TABLE old_offsets AS TABLE lockstep_offsets");
    let edited = rebuilt(&scene.pipeline, &totals_sql(3));
    scene.workspace.catch_up(&edited);
    scene.topic.delete_before(0, 50);

    let restore = "INSERT INTO totals TABLE old_totals; INSERT INTO lockstep_offsets TABLE old_offsets";
    for (sent, refill) in [(60, restore), (70, "")] {
        scene.database.execute(&format!("TRUNCATE totals, lockstep_offsets; {refill}"));
        scene.topic.produce(Event::spread(sent - 10..sent, 1));
        scene.workspace.catch_up(&edited);
        assert_eq!(totals(&scene.database), expected_totals(3, sent));
    }
}

#[test]
fn a_state_whose_changelog_was_deleted_is_rebuilt() {
    let mut scene = Scene::with_output(1, |url| totals_output(url, 3));
    scene.pipeline = scene.pipeline.with_output(json!({"sql": totals_sql(3).replace("(*)", "(DISTINCT id)")}));
    scene.send(0..20);
    scene.workspace.catch_up(&scene.pipeline);
    scene.own_topic(".changelog-0").delete();
    scene.send(20..30);
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &["does not exist", "upgrade.state: Rebuild"]);
    scene.workspace.catch_up(&scene.pipeline.with(json!({"upgrade": {"state": "Rebuild"}})));
    assert_eq!(totals(&scene.database), expected_totals(3, 30));
}
