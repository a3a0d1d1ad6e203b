//! Which edits of a query with several operators keep its state.

use std::time::Duration;

use lockstep_sql::{Query, StreamOptions};

use super::setup::*;

const TWICE: &str = "SELECT c, count(*) AS ks, max(s) AS m FROM (SELECT k, count(*) AS c, sum(n) AS s FROM e GROUP BY k) \
                     WHERE s > 0 GROUP BY c";
const JOIN: &str = "SELECT l.k, l.n, r.n AS m FROM l JOIN r ON l.k = r.k AND l.n = r.n AND r.at BETWEEN l.at AND l.at + INTERVAL 1 MINUTE";
const BY_FILTER: &str =
    "SELECT x.n, y.n AS m FROM (SELECT * FROM e WHERE n > 0) x JOIN (SELECT * FROM e WHERE n < 0) y USING (k)";
const RANKED: &str =
    "SELECT k, p, n FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY at DESC) AS p FROM e) WHERE p <= 3";
const BOUND_NAMES: &str = "SELECT x, count(*) AS c FROM (SELECT k, sum(if(n + 1 BETWEEN 1 AND 5, 1, 0)) + \
                           max(aggregate(array(n), 0, (a, b) -> a - b)) AS x FROM e GROUP BY k) GROUP BY x";
const TWO_COUNTS: &str = "SELECT x.c AS a, sum(y.c) AS s FROM (SELECT k, count(*) AS c FROM l GROUP BY k) x \
                          JOIN (SELECT k, count(*) AS c FROM r GROUP BY k) y ON x.k = y.k GROUP BY x.c";
const TWO_WINDOWS: &str = "SELECT a AS g, sum(b) AS s FROM (SELECT count(*) OVER (PARTITION BY k) AS a, \
                           count(*) OVER (PARTITION BY n) AS b FROM e) GROUP BY g";
const SUBQUERY: &str = "SELECT c, count(*) AS ks FROM (SELECT k, count_if(k > (SELECT max(id) FROM places WHERE zip = 'x')) AS c \
                        FROM e GROUP BY k) GROUP BY c";
const TOP_SUBQUERY: &str = "SELECT c, count(*) AS ks FROM (SELECT k, count_if(k > (SELECT id FROM places ORDER BY zip LIMIT 1)) AS c \
                            FROM e GROUP BY k) GROUP BY c";
const DECODED: &str = "SELECT c, count(*) AS ks FROM (SELECT j.k, count(DISTINCT j.n) AS c FROM \
                       (SELECT from_json(string(value), 'k STRING, n INT') AS j FROM source) GROUP BY j.k) GROUP BY c";
const FLAGS: &str = "SELECT c, count(*) AS ks FROM (SELECT k, count(n > 0) AS c FROM e GROUP BY k) GROUP BY c";
const SESSIONS: &str =
    "SELECT k, session_window.start, count(*) AS c FROM timed GROUP BY k, session_window(at, '1 minute')";

fn fingerprint(sql: &str) -> String {
    plan(sql, &table(&[])).staged().unwrap().fingerprint().to_owned()
}

/// The edits after which the fingerprint is the same, or with `false` is not.
fn edits_where_same_is(is_same: bool, edits: &[(&str, &str, &str)]) -> Vec<String> {
    let mut found = Vec::new();
    for (sql, old, new) in edits {
        assert!(sql.contains(old), "{old}");
        if (fingerprint(sql) == fingerprint(&sql.replace(old, new))) == is_same {
            found.push(format!("{old} -> {new}"));
        }
    }
    found
}

#[test]
fn edits_that_leave_the_stored_rows_their_meaning_keep_the_fingerprint() {
    let edits = [
        (TWICE, "FROM e", "FROM e WHERE n > 0 AND k IN (SELECT id FROM places)"),
        (TWICE, "c, count(*) AS ks, max(s) AS m", "max(s) + 1 AS most, COUNT(*), c"),
        (TWICE, "k, count(*) AS c, sum(n) AS s", "sum(n) AS s, count(*) AS c, k"),
        (TWICE, "GROUP BY c", "GROUP BY c HAVING ks > 1"),
        (TWICE, "FROM e", "FROM timed"),
        (&TWICE.replace("max(s)", "max(s / c)"), "s / c", "try_divide(s, c)"),
        (&TWICE.replace("s > 0", "CAST(s AS INT) > 0"), "CAST", "try_cast"),
        (JOIN, "l.k = r.k AND l.n = r.n", "r.n = l.n AND r.k = l.k"),
        (JOIN, "l.k, l.n, r.n AS m", "r.n + 1 AS m, upper(l.k) AS k"),
        (JOIN, "FROM l", "FROM (SELECT * FROM l WHERE n + 1 BETWEEN 1 AND 2) l"),
        (RANKED, "k, p, n", "n * 2 AS twice, p, k"),
        (RANKED, "p <= 3", "p < 4"),
        (BOUND_NAMES, "FROM e", "FROM (SELECT * FROM e WHERE n + 2 BETWEEN 0 AND 9)"),
        (BOUND_NAMES, "(a, b) -> a - b", "(c, d) -> c - d"),
        (DECODED, "k STRING", "more DOUBLE, k STRING"),
        (SESSIONS, "count(*) AS c", "count(*) * 2 AS c"),
    ];
    assert_eq!(edits_where_same_is(false, &edits), NOTHING);
}

#[test]
fn the_delay_and_the_ttl_keep_the_fingerprint() {
    let mut catalog = catalog();
    catalog.watermarks.iter_mut().for_each(|(_, watermark)| watermark.delay *= 2);
    let options = StreamOptions { ttl: Some(Duration::from_secs(9)), ..table(&[]) };
    for sql in [TWICE, JOIN, RANKED, SESSIONS] {
        assert_eq!(
            Query::plan_output(&catalog, sql, &options).unwrap().staged().unwrap().fingerprint(),
            fingerprint(sql)
        );
    }
}

#[test]
fn edits_that_give_the_stored_rows_another_meaning_change_the_fingerprint() {
    let edits = [
        (TWICE, "s > 0", "s > 1"),
        (TWICE, "sum(n)", "sum(-n)"),
        (TWICE, "sum(n)", "sum(DISTINCT n)"),
        (TWICE, "max(s)", "max(c)"),
        (TWICE, "GROUP BY k", "GROUP BY k, n"),
        (JOIN, "1 MINUTE", "2 MINUTES"),
        (JOIN, "FROM l JOIN r", "FROM r AS l JOIN l AS r"),
        (BY_FILTER, "n > 0) x JOIN (SELECT * FROM e WHERE n < 0", "n < 0) x JOIN (SELECT * FROM e WHERE n > 0"),
        (JOIN, "l.n = r.n", "l.n <=> r.n"),
        (JOIN, "l.k = r.k", "l.k = upper(r.k)"),
        (RANKED, "p <= 3", "p <= 4"),
        (RANKED, "DESC", "ASC"),
        (RANKED, "DESC", "DESC NULLS FIRST"),
        (BOUND_NAMES, "a - b", "b - a"),
        (&TWO_COUNTS.replace("sum(y.c)", "sum(x.c - y.c)"), "x.c - y.c", "y.c - x.c"),
        (TWO_WINDOWS, "a AS g, sum(b)", "b AS g, sum(a)"),
        (SUBQUERY, "'x'", "'y'"),
        (SUBQUERY, "max(id)", "min(id)"),
        (TOP_SUBQUERY, "BY zip", "BY zip DESC"),
        (TOP_SUBQUERY, "LIMIT 1", "LIMIT 1 OFFSET 1"),
        (DECODED, "n INT", "n STRING"),
        (FLAGS, "count(n > 0)", "count(*) FILTER (WHERE n > 0)"),
        (SESSIONS, "1 minute", "2 minutes"),
        (SESSIONS, "timed", "e"),
    ];
    assert_eq!(edits_where_same_is(true, &edits), NOTHING);
}
