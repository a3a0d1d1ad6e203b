//! What a watermark does to joins, sessions and `OVER`: which records are late, and which state goes.

use super::setup::*;

const BOUNDED: &str =
    "SELECT l.n AS x, r.n AS y FROM l JOIN r ON l.k = r.k AND r.at BETWEEN l.at AND l.at + INTERVAL 30 SECONDS";
const SESSIONS: &str = "SELECT k, unix_seconds(session_window.start) AS start, count(*) AS c FROM timed \
                        GROUP BY k, session_window(at, '30 seconds')";
const RUNNING: &str = "SELECT n, sum(n) OVER (PARTITION BY k ORDER BY at) AS s FROM timed";

#[test]
fn a_record_behind_its_own_topic_s_watermark_is_late_for_a_join() {
    let mut pipeline = start(BOUNDED, &table(&[]));
    pipeline.play("l:100,a,1");
    pipeline.play("l:90,a,2 l:89,a,3");
    assert_eq!(pipeline.late, 1);
    // The left topic is far ahead, and its rows wait for the right one.
    pipeline.play("l:900,b,4");
    pipeline.play("r:0,c,5 r:120,a,6");
    pipeline.play("r:130,a,7 r:131,a,8 r:119,a,9");
    assert_eq!(pipeline.table(), ["1 6", "1 7", "2 6"]);
    assert_eq!(pipeline.late, 2);
}

#[test]
fn a_record_behind_the_watermark_is_late_for_a_session_and_for_over() {
    for (sql, keys, rows) in [(SESSIONS, &["k", "start"][..], &["a 90 2"][..]), (RUNNING, &["n"], &["1 3", "2 2"])] {
        let mut pipeline = start(sql, &table(keys));
        pipeline.play("100,a,1");
        pipeline.play("90,a,2 89,a,4");
        assert_eq!(pipeline.table(), rows);
        assert_eq!(pipeline.late, 1);
    }
}

#[test]
fn a_watermark_that_drops_no_state_makes_nothing_late() {
    for sql in [
        "SELECT k, count(*) AS c FROM timed GROUP BY k",
        "SELECT x.k, count(*) AS c FROM timed x JOIN timed y ON x.k = y.k AND x.at <> y.at GROUP BY x.k",
        "SELECT k, n FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY at) AS p FROM timed) WHERE p = 1",
        "SELECT k, count(*) OVER (PARTITION BY k) AS c FROM timed",
    ] {
        let mut pipeline = start(sql, &table(&["k"]));
        pipeline.play("1000,a,1");
        pipeline.play("0,a,2");
        assert_eq!((pipeline.table(), pipeline.late), (vec!["a 2".to_owned()], 0), "{sql}");
        assert!(pipeline.staged.watermarks().is_empty());
    }
}

#[test]
fn a_condition_on_the_topic_says_whose_partitions_a_watermark_waits_for() {
    let first = plan(BOUNDED, &table(&[])).staged().unwrap().first(1);
    let read = [0, 1].map(|watermark| ["l", "r", "other"].map(|topic| first.reads_topic(watermark, topic)));
    assert_eq!(read, [[true, false, false], [false, true, false]]);
    for (condition, reads) in [
        ("topic IN ('a', 'b')", [true, false]),
        ("topic LIKE 'c%' AND offset > 0", [false, true]),
        ("topic = 'a' OR offset > 0", [true, true]),
        ("upper(topic) <> 'A'", [false, true]),
    ] {
        let sql = format!("SELECT count(*) AS c FROM source WHERE {condition} GROUP BY window(timestamp, '1 minute')");
        let watermark = Some(("timestamp".to_owned(), std::time::Duration::ZERO));
        let first = plan(&sql, &lockstep_sql::StreamOptions { watermark, ..append() }).staged().unwrap().first(1);
        assert_eq!(["a", "c"].map(|topic| first.reads_topic(0, topic)), reads, "{condition}");
    }
}

#[test]
fn state_stays_flat_over_ten_times_the_input() {
    let outer = BOUNDED.replace(" JOIN", " LEFT JOIN");
    let full = BOUNDED.replace(" JOIN", " FULL JOIN");
    let anti = BOUNDED.replace(" JOIN", " ANTI JOIN").replace(", r.n AS y", "");
    let with_time = outer.replace("l.n AS x", "l.at, l.n AS x");
    let windows = "SELECT window.start, max(c) AS c FROM \
                   (SELECT window, k, count(*) AS c FROM timed GROUP BY window(at, '20 seconds'), k) \
                   GROUP BY window(window, '1 minute')";
    let sessions =
        "SELECT k, session_window.end, count(DISTINCT n) AS c FROM timed GROUP BY k, session_window(at, '5 seconds')";
    let running = "SELECT at, sum(n) OVER (ORDER BY at) AS s, lag(n) OVER (ORDER BY at) AS p FROM timed";
    for (sql, options) in [
        (BOUNDED, table(&[])),
        (&outer, append()),
        (&full, append()),
        (&anti, append()),
        (&with_time, table(&["at", "x"])),
        (windows, table(&[])),
        (windows, append()),
        (sessions, table(&[])),
        (sessions, append()),
        (running, table(&["at"])),
        (running, append()),
    ] {
        let mut pipeline = start(sql, &options);
        let mut sizes = Vec::new();
        for step in 1000..1120 {
            let at = step * 10;
            let records = format!("l:{at},k{step},{step} r:{at},k{},{step}", step / 2 * 2);
            pipeline.play(&if sql.contains(" r ") { records } else { records.replace("l:", "").replace("r:", "") });
            sizes.push(pipeline.state_bytes());
        }
        let largest = |sizes: &[usize]| sizes.iter().copied().max().unwrap();
        assert!(largest(&sizes[108..]) < largest(&sizes[..12]) * 3 / 2, "{sql}: {sizes:?}");
        assert!(pipeline.table().len() > 15 && pipeline.late == 0, "{sql}");
        assert_eq!(plan(sql, &options).warnings(), NOTHING, "{sql}");
    }
}

#[test]
fn the_end_of_a_bounded_run_writes_what_waits_and_a_later_run_does_not_repeat_it() {
    let outer = BOUNDED.replace(" JOIN", " LEFT JOIN");
    for (sql, first, later, rows) in [
        (&outer[..], "l:0,a,1 r:0,b,2", "l:500,a,3 r:500,a,4", ["1", "3 4"]),
        (SESSIONS, "0,a,1", "500,a,1", ["a 0 1", "a 500 1"]),
        (RUNNING, "0,a,1", "500,a,2", ["1 1", "2 3"]),
    ] {
        let mut pipeline = start(sql, &append());
        pipeline.play(first);
        assert_eq!(pipeline.table(), NOTHING);
        pipeline.drain(true);
        pipeline.drain(true);
        assert_eq!(pipeline.table(), rows[..1]);
        pipeline.play(later);
        pipeline.drain(true);
        assert_eq!(pipeline.table(), rows);
        assert_eq!(pipeline.late, 0);
    }
}

#[test]
fn a_record_that_would_change_what_a_bounded_run_wrote_is_late() {
    let best = "SELECT n FROM (SELECT *, row_number() OVER (PARTITION BY window ORDER BY n DESC) AS p \
                FROM (SELECT window(at, '1 minute') AS window, n FROM timed)) WHERE p = 1";
    for (sql, rows) in [(SESSIONS, ["a 0 1", "b 500 1"]), (best, ["1", "9"])] {
        let mut pipeline = start(sql, &append());
        pipeline.play("0,a,1");
        pipeline.drain(true);
        pipeline.play("5,a,2");
        pipeline.play("6,a,3");
        pipeline.play("500,b,9");
        pipeline.drain(true);
        assert_eq!(pipeline.table(), rows);
        assert_eq!(pipeline.late, 2);
    }
}
