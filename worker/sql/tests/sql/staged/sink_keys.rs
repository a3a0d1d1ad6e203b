//! What is written to, and deleted from, a sink with keys.

use lockstep_sql::StreamOptions;

use super::setup::*;

#[test]
fn a_group_that_fails_having_leaves_another_group_s_row_alone() {
    let columns = "SELECT k, n, count(*) AS c FROM e GROUP BY k, n HAVING count(*) >= 2";
    let record = "SELECT k AS key, concat(n, ' ', count(*)) AS value FROM e GROUP BY k, n HAVING count(*) >= 2";
    for (sql, options) in [(columns, table(&["k"])), (record, topic())] {
        let mut pipeline = start(sql, &options);
        pipeline.play("0,ann,1 0,ann,1");
        pipeline.play("0,ann,2 0,bob,1");
        assert_eq!((pipeline.take_writes(), pipeline.shared_keys), (vec!["ann 1 2".to_owned()], 0));
    }
}

#[test]
fn only_a_row_that_was_written_is_deleted() {
    let single = "SELECT k AS key, sum(n) AS value FROM e GROUP BY k HAVING sum(n) >= 2";
    let twice = "SELECT k AS key, sum(n) AS value FROM (SELECT DISTINCT at, k, n FROM e) GROUP BY k HAVING sum(n) >= 2";
    for (sql, options) in [(single, table(&[])), (single, topic()), (twice, table(&[])), (twice, topic())] {
        let mut pipeline = start(sql, &options);
        for (records, writes) in [
            ("0,a,1 0,,1", &[][..]),
            ("1,a,-1 1,,-5", &[]),
            ("2,a,2", &["a 2"]),
            ("3,a,-1", &["delete a"]),
            ("4,a,-1", &[]),
        ] {
            pipeline.play(records);
            assert_eq!(pipeline.take_writes(), writes, "{sql} {records}");
        }
    }
}

#[test]
fn the_greatest_row_of_a_key_is_written_and_the_next_if_it_goes() {
    let mut pipeline = start("SELECT k, n, count(*) AS c FROM e GROUP BY k, n HAVING c < 3", &table(&["k"]));
    for (records, writes, shared) in [
        ("0,a,5", &["a 5 1"][..], 0),
        ("0,a,1", &[], 1),
        ("0,a,1", &[], 1),
        ("0,a,5 0,a,5", &["a 1 2"], 0),
        ("0,a,1", &["delete a"], 0),
    ] {
        pipeline.play(records);
        assert_eq!(pipeline.take_writes(), writes);
        assert_eq!(pipeline.shared_keys, shared);
    }
}

#[test]
fn a_topic_gets_every_total_and_the_greatest_stands_in_for_one_that_goes() {
    let sql = "SELECT k AS key, concat(n, ' ', count(*)) AS value FROM e GROUP BY k, n HAVING count(*) < 2";
    let mut pipeline = start(sql, &topic());
    for (records, write) in [("0,a,5", "a 5 1"), ("0,a,1", "a 1 1"), ("0,a,1", "a 5 1"), ("0,a,5", "delete a")] {
        pipeline.play(records);
        assert_eq!(pipeline.take_writes(), [write]);
    }
}

const PER_WINDOW: &str = "SELECT k, unix_seconds(window.start) AS start, sum(n) AS s FROM timed GROUP BY k, window(at, '1 minute') HAVING s > 0";

#[test]
fn the_latest_window_wins_and_a_final_one_can_stand_in_for_it() {
    let mut pipeline = start(PER_WINDOW, &table(&["k"]));
    pipeline.play("1,a,1 61,a,2");
    pipeline.play("59,a,7");
    assert_eq!(pipeline.table(), ["a 60 2"]);
    pipeline.play("600,a,3");
    assert_eq!(pipeline.table(), ["a 600 3"]);
    pipeline.play("601,a,-3");
    assert_eq!(pipeline.table(), ["a 60 2"]);
    let mut sizes = Vec::new();
    for minute in 20..60 {
        pipeline.play(&format!("{},a,1", minute * 60));
        sizes.push(pipeline.state_bytes());
    }
    assert!(sizes[39] < sizes[3] * 3 / 2, "{sizes:?}");
}

#[test]
fn of_a_key_s_final_rows_the_greatest_is_written() {
    let options = StreamOptions { append: true, ..table(&["k"]) };
    for sql in [PER_WINDOW, &PER_WINDOW.replace("FROM timed", "FROM (SELECT DISTINCT * FROM timed)")] {
        let mut pipeline = start(sql, &options);
        pipeline.play("1,a,1 61,a,2 121,a,3 181,a,4 900,b,1");
        assert_eq!(pipeline.take_writes(), ["a 180 4"]);
        let for_first_rows = plan(sql, &StreamOptions { keeps_first_row: true, ..options.clone() });
        assert!(!for_first_rows.staged().unwrap().updates());
    }
}

#[test]
fn a_change_that_leaves_a_row_as_it_was_sends_nothing() {
    let latest = "SELECT k, n > 0 AS x FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY at DESC) AS p FROM e) \
                  WHERE p = 1";
    for (sql, keys) in [
        ("SELECT k, min(n) AS x FROM e GROUP BY k", &[][..]),
        ("SELECT k, sum(n) > 0 AS x FROM e GROUP BY k", &[]),
        ("SELECT k, sum(n) > 0 AS x FROM e GROUP BY k, n", &["k"]),
        (latest, &[]),
        (latest, &["x"]),
    ] {
        let mut pipeline = start(sql, &table(keys));
        pipeline.play("1,a,1");
        pipeline.restart();
        pipeline.play("2,a,1");
        pipeline.play("3,a,2");
        assert_eq!(pipeline.take_writes().len(), 1, "{sql}");
    }
}

#[test]
fn after_an_edit_a_group_s_next_change_brings_its_row_up_to_date() {
    let above = |least: i32| format!("SELECT k, count(*) > {least} AS x FROM e GROUP BY k");
    let mut pipeline = start(&above(9), &table(&[]));
    pipeline.play("0,a, 0,a,");
    assert_eq!(pipeline.take_writes(), ["a false"]);
    for (least, writes) in [(1, &["a true"][..]), (1, &[]), (9, &["a false"]), (9, &[])] {
        pipeline.edit(&above(least), &table(&[]));
        pipeline.play("0,a,");
        assert_eq!(pipeline.take_writes(), writes);
    }
}

#[test]
fn an_edit_of_having_writes_and_deletes_at_a_group_s_next_change() {
    let above = |least: i32| format!("SELECT k FROM e GROUP BY k HAVING count(*) > {least}");
    let mut pipeline = start(&above(9), &table(&[]));
    pipeline.play("0,a, 0,a,");
    for (least, writes) in [(1, &["a"][..]), (9, &["delete a"]), (9, &[])] {
        pipeline.edit(&above(least), &table(&[]));
        pipeline.play("0,a,");
        assert_eq!(pipeline.take_writes(), writes);
    }
}

#[test]
fn an_edit_reaches_a_result_that_the_sink_refuses() {
    for keys in [&[][..], &["s"]] {
        let mut pipeline = start("SELECT k, sum(n) AS s FROM e GROUP BY k", &table(keys));
        pipeline.play("0,,1 0,a,2");
        pipeline.edit("SELECT k, sum(n) AS s FROM e GROUP BY k HAVING k IS NOT NULL OR s > 5", &table(keys));
        assert_eq!(pipeline.table(), ["a 2"]);
        pipeline.edit("SELECT coalesce(k, 'none') AS id, k, sum(n) AS s FROM e GROUP BY k", &table(keys));
        assert_eq!(pipeline.table(), ["a a 2", "none 1"]);
    }
}

/// Format 1 does not say which groups are in the sink.
#[test]
fn a_group_that_failed_having_in_format_1_is_deleted_once_at_most() {
    let sql = "SELECT k, count(DISTINCT n) AS d, sum(n) AS s, avg(n) AS a, max(n) AS m FROM timed \
               GROUP BY window(at, '1 minute'), k HAVING s > 20";
    let staged = plan(sql, &table(&["k"])).alternative().unwrap().staged().unwrap();
    let with_window = plan(&sql.replace("SELECT k,", "SELECT k, window.start,"), &table(&[])).staged().unwrap();
    for (staged, most) in [(staged, 0), (with_window, 1)] {
        let mut pipeline = super::InMemoryPipeline::new(&staged, 1, 1);
        // It holds the records `1,a,3` and `2,a,5`.
        let stored = include_str!("../../fixtures/changelog-1.txt").lines().filter_map(|line| line.split_once(' '));
        let stored = stored.map(|(key, value)| (hex::decode(key).unwrap(), hex::decode(value).unwrap()));
        pipeline.changelogs.insert((0, 0), stored.collect());
        pipeline.play("3,a,1");
        pipeline.play("4,a,1");
        assert!(pipeline.take_writes().len() <= most);
        pipeline.play("5,a,20");
        assert!(pipeline.take_writes()[0].ends_with("4 30 6.0 20"));
    }
}
