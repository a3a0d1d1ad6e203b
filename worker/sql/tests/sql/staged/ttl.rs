//! `state.ttl`.

use std::time::Duration;

use lockstep_sql::StreamOptions;

use super::record;
use super::setup::*;
use crate::fixture::Record;

fn with_ttl(seconds: u64, keys: &[&str]) -> StreamOptions {
    StreamOptions { ttl: Some(Duration::from_secs(seconds)), ..table(keys) }
}

const SUMS: &str = "SELECT k, sum(n) AS s FROM timed GROUP BY k";

#[test]
fn each_operator_forgets_the_keys_that_nothing_touches() {
    // The key `a` is forgotten, and `b` is touched all the time.
    for (sql, keys, anew, kept) in [
        (SUMS, &[][..], "a 2", "b 14"),
        ("SELECT k, count(DISTINCT n) AS c FROM timed GROUP BY k", &[], "a 1", "b 3"),
        ("SELECT k, sum(m) AS s FROM (SELECT k, max(n) AS m FROM timed GROUP BY k) GROUP BY k", &[], "a 2", "b 9"),
        (
            "SELECT k, n FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY n DESC) AS p FROM timed) WHERE p = 1",
            &[],
            "a 2",
            "b 9",
        ),
        ("SELECT k, sum(n) OVER (PARTITION BY k) AS s FROM timed", &["k"], "a 2", "b 14"),
        ("SELECT x.k, max(y.n) AS m FROM timed x JOIN timed y ON x.k = y.k GROUP BY x.k", &[], "a 2", "b 9"),
    ] {
        let mut pipeline = start(sql, &with_ttl(100, keys));
        pipeline.play("0,a,9 0,b,9");
        for at in [60, 120, 180] {
            pipeline.play(&format!("{at},b,1"));
        }
        assert!(pipeline.expired_keys > 0, "{sql}");
        assert!(pipeline.table()[0].starts_with('a'), "{sql}");
        pipeline.play("181,a,2 181,b,2");
        assert_eq!(pipeline.table(), [anew, kept], "{sql}");
        pipeline.play("900,c,1");
        let bytes = pipeline.state_bytes();
        pipeline.play("1900,d,1");
        pipeline.play("2900,e,1");
        assert!(pipeline.state_bytes() < bytes * 3 / 2, "{sql}");
        assert_eq!(pipeline.late, 0);
    }
}

#[test]
fn a_forgotten_key_is_no_repeat() {
    let mut pipeline = start("SELECT DISTINCT k FROM timed", &with_ttl(100, &[]));
    for records in ["0,a,", "50,a,", "500,b,", "501,a,"] {
        pipeline.play(records);
    }
    assert_eq!(pipeline.table(), ["a", "a", "b"]);
    assert_eq!(pipeline.expired_keys, 1);
}

#[test]
fn without_a_watermark_time_is_that_of_kafka() {
    let sessions = "SELECT k, sum(n) AS s FROM e GROUP BY k, session_window(at, '1 hour')";
    let deduplicated = StreamOptions { deduplicate: vec!["n".to_owned()], ..with_ttl(100, &[]) };
    let sums = SUMS.replace("timed", "e");
    for (sql, options) in [(&sums[..], with_ttl(100, &[])), (sessions, with_ttl(100, &["k"])), (&sums, deduplicated)] {
        let mut pipeline = start(sql, &options);
        for (seconds, value) in [(0, "0,a,1"), (90, "0,a,2"), (180, "0,b,5"), (300, "0,c,6"), (301, "0,a,1")] {
            pipeline.read(&[Record { ts: seconds * 1000, ..record(0, 0, value) }]);
            pipeline.drain(false);
            assert_eq!(pipeline.expired_keys > 0, seconds >= 300 || seconds == 180 && !options.deduplicate.is_empty());
        }
        assert_eq!(pipeline.table(), ["a 1", "b 5", "c 6"], "{sql}");
    }
}

#[test]
fn a_group_that_starts_anew_ignores_the_retraction_of_a_row_that_it_forgot() {
    // Records keep each key's row alive without changing it, so only the outer group is forgotten.
    let sql = "SELECT m > 0 AS g, count(*) AS c, count(nullif(m, 1)) AS others, sum(m) AS s \
               FROM (SELECT k, max(n) AS m FROM timed GROUP BY k) GROUP BY g";
    let mut pipeline = start(sql, &with_ttl(100, &[]));
    for records in ["0,a,50", "60,a,0", "120,a,0", "121,b,1 121,c,1", "122,a,51"] {
        pipeline.play(records);
    }
    assert_eq!(pipeline.table(), ["true 3 1 53"]);
}

#[test]
fn a_row_is_taken_away_although_what_it_gave_is_forgotten() {
    let sql =
        "SELECT year(current_date()) AS y, sum(m) AS s FROM (SELECT k, max(n) AS m FROM timed GROUP BY k) GROUP BY y";
    let mut pipeline = start(sql, &with_ttl(100, &[]));
    for records in ["0,a,50 0,b,1", "60,a,0 60,b,2", "120,a,0 120,b,3", "122,a,51"] {
        pipeline.play(records);
    }
    assert_eq!(pipeline.table(), ["2024 54"]);
}

#[test]
fn a_retraction_reaches_a_join_a_ranking_and_over_that_forgot_its_row() {
    let most = "(SELECT k, max(n) AS m FROM timed GROUP BY k)";
    for sql in [
        format!("SELECT x.k, x.m FROM {most} x LEFT JOIN {most} y ON x.m = y.m"),
        format!(
            "SELECT k, m FROM (SELECT *, rank() OVER (PARTITION BY m > 0 ORDER BY m) AS p FROM {most}) WHERE p <= 2"
        ),
        format!("SELECT k, sum(m) OVER (PARTITION BY m > 0) AS m FROM {most}"),
    ] {
        let mut pipeline = start(&sql, &with_ttl(100, &["k"]));
        for records in ["0,a,50", "60,a,0", "120,a,0", "122,a,51"] {
            pipeline.play(records);
        }
        assert_eq!((pipeline.table(), pipeline.failures()), (vec!["a 51".to_owned()], vec![]), "{sql}");
    }
}

#[test]
fn a_total_of_everything_is_never_forgotten() {
    let sql = "SELECT count(*) AS c, max(m) AS m FROM (SELECT k, max(n) AS m FROM timed GROUP BY k)";
    let mut pipeline = start(sql, &with_ttl(100, &[]));
    for records in ["0,a,5", "60,a,0", "120,a,0", "180,a,0"] {
        pipeline.play(records);
    }
    assert_eq!(pipeline.table(), ["1 5"]);
    let warnings = plan(sql, &with_ttl(100, &[])).warnings();
    assert!(warnings.iter().any(|warning| warning.contains("has no key")), "{warnings:?}");
}

#[test]
fn a_shared_key_that_is_forgotten_is_no_longer_counted() {
    let mut pipeline = start("SELECT k, n, count(*) AS c FROM timed GROUP BY k, n", &with_ttl(100, &["k"]));
    pipeline.play("0,a,1 0,a,2");
    assert_eq!(pipeline.shared_keys, 1);
    pipeline.play("500,b,1");
    assert_eq!((pipeline.shared_keys, pipeline.expired_keys), (0, 2));
}

#[test]
fn the_ttl_can_be_set_changed_and_removed() {
    let mut pipeline = start(SUMS, &table(&[]));
    let mut play = |ttl: Option<u64>, records: &[&str]| {
        pipeline.edit(SUMS, &StreamOptions { ttl: ttl.map(Duration::from_secs), ..table(&[]) });
        records.iter().for_each(|records| pipeline.play(records));
        pipeline.expired_keys
    };
    assert_eq!(play(None, &["0,a,1", "1000,b,1"]), 0);
    assert_eq!(play(Some(100), &["1001,b,1", "1080,b,1"]), 0);
    assert_eq!(play(Some(500), &["1400,b,1"]), 0);
    assert_eq!(play(Some(200), &["1401,b,1"]), 1);
    assert_eq!(play(None, &["5000,c,1", "9000,b,1"]), 1);
    // The stages still have the watermark from before the ttl was removed.
    assert_eq!(play(Some(100), &["9001,d,1"]), 1);
    assert_eq!(play(Some(100), &["9200,d,1"]), 3);
}

#[test]
fn a_row_that_loses_a_ranking_touches_its_key() {
    let sql = "SELECT k, n FROM timed QUALIFY row_number() OVER (PARTITION BY k ORDER BY n DESC) = 1";
    let mut pipeline = start(sql, &with_ttl(100, &[]));
    pipeline.play("0,a,9 50,a,1 100,a,1 150,a,1 151,a,1");
    pipeline.play("200,a,1");
    assert_eq!((pipeline.table(), pipeline.expired_keys), (vec!["a 9".to_owned()], 0));
}
