//! Which queries can be cut into stages, and what their fingerprints depend on.

use super::*;

#[test]
fn the_fingerprint_follows_only_what_gives_the_state_its_meaning() {
    let fingerprint = |sql, delay| staged(sql, &options(false, Some(delay), &[])).fingerprint().to_owned();
    let base = fingerprint("SELECT k, avg(n), max(n) FROM EVENTS GROUP BY k, window(at, '1 minute')", 1);
    let edited =
        "SELECT MAX(n) + 1, upper(k) FROM EVENTS WHERE n > 0 GROUP BY window(at, '1 minute'), k HAVING avg(n) > 2";
    assert_eq!(fingerprint(edited, 9), base);
    for other in [
        "SELECT k, avg(n), min(n) FROM EVENTS GROUP BY k, window(at, '1 minute')",
        "SELECT k, avg(n), max(n) FROM EVENTS GROUP BY k, window(at, '2 minutes')",
        "SELECT k, avg(n), max(n) FROM (SELECT at, k, double(n) AS n FROM EVENTS) GROUP BY k, window(at, '1 minute')",
    ] {
        assert_ne!(fingerprint(other, 1), base);
    }
}

#[test]
fn what_cannot_be_right_on_a_stream_is_refused_with_the_reason() {
    for (sql, options, reason) in [
        ("SELECT first(n) FROM EVENTS", options(false, None, &[]), "order in which records arrive"),
        (PER_MINUTE, options(true, None, &[]), "needs a watermark"),
        (&PER_MINUTE.replace("(at,", "(date_trunc('day', at),"), options(true, Some(1), &[]), "the watermark's column"),
        ("SELECT k FROM EVENTS", options(false, None, &["id"]), "`id` is not one of the columns here, which are k"),
        ("SELECT k AS at FROM EVENTS", options(false, Some(1), &["at"]), "make it a TIMESTAMP"),
    ] {
        let error = plan(sql, &options).err().unwrap();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn a_window_may_reach_the_watermark_s_column_by_any_name() {
    let nested =
        "(SELECT e, e.at AS alias, date_trunc('day', e.at) AS other FROM (SELECT struct(at) AS e FROM EVENTS))";
    for (time, is_same) in [("e.at", true), ("alias", true), ("other", false)] {
        let sql = format!("SELECT count(*) FROM {nested} GROUP BY window({time}, '1 minute')");
        assert_eq!(plan(&sql, &options(true, Some(1), &[])).is_ok(), is_same, "{time}");
    }
}

#[test]
fn the_fingerprint_follows_the_zone_and_a_window_that_a_subquery_makes() {
    let fingerprint = |length: &str, time_zone, merge_in_table| {
        let sql = format!("SELECT w, count(*) AS c FROM (SELECT window(at, '{length}') AS w FROM {EVENTS}) GROUP BY w");
        let catalog = Catalog { time_zone, ..catalog() };
        let options = StreamOptions { merge_in_table, ..Default::default() };
        let query = Query::plan_output(&catalog, &sql, &options).unwrap();
        query
            .staged()
            .map_or_else(|| query.aggregate().unwrap().fingerprint.clone(), |all| all.fingerprint().to_owned())
    };
    for in_table in [false, true] {
        let base = fingerprint("1 minute", Tz::UTC, in_table);
        assert_ne!(fingerprint("1 hour", Tz::UTC, in_table), base);
        assert_ne!(fingerprint("1 minute", Tz::Asia__Kolkata, in_table), base);
    }
}

#[test]
fn append_refuses_an_outer_join_whose_unmatched_rows_can_always_get_a_match() {
    for (kind, bound) in [("LEFT", "r.at >= l.at"), ("RIGHT", "r.at <= l.at"), ("FULL", "r.at >= l.at")] {
        let sql = format!("SELECT l.at, r.at AS later FROM l {kind} JOIN r ON l.k = r.k AND {bound}");
        let error = Query::plan_output(&setup::catalog(), &sql, &setup::append()).err().unwrap().to_string();
        assert!(error.contains("a row without a match is taken back"), "{error}");
    }
}

#[test]
fn window_time_identifies_its_window() {
    let sql = "SELECT window_time(window) AS at, k, c FROM (SELECT window, k, count(*) AS c FROM timed GROUP BY window(at, '1 minute'), k)";
    assert_eq!(setup::plan(sql, &setup::table(&[])).staged().unwrap().keys(), Some(vec![0, 1]));
}
