//! The stages that a query gets, its default keys, and what it is refused or warned of.

use std::time::Duration;

use lockstep_sql::{Catalog, OperatorDescription, Query, Retention, StreamOptions, ViewWatermark};

use super::setup::*;

/// Each stage's operators with their keys. `+` marks state that grows for ever, and `~` state that the watermark drops.
fn stages(query: &Query) -> String {
    let Some(staged) = query.staged() else { return "no state".to_owned() };
    let operator = |operator: OperatorDescription| {
        let mark = match operator.retention {
            Retention::Bounded => "",
            Retention::Watermark(_) => "~",
            Retention::Grows(_) => "+",
        };
        let key =
            if operator.is_for_sink { String::new() } else { format!("({})", super::sorted(operator.key).join(", ")) };
        format!("{}{key}{mark}", operator.name)
    };
    let stage = |stage| Vec::from_iter(staged.operators(stage).into_iter().map(operator)).join(", ");
    Vec::from_iter((0..staged.merge_stages()).map(stage)).join(" | ")
}

/// The name, the keys and the text of each query of the Nexmark benchmark, and its views.
fn nexmark() -> (Catalog, Vec<(String, Vec<String>, String)>) {
    let (views, queries) = include_str!("../../../../../e2e/nexmark/queries.yaml").split_once("queries:\n").unwrap();
    let mut catalog = Catalog::default();
    for (name, schema) in views.lines().filter_map(|line| line.strip_prefix("  ")?.split_once(": ")) {
        let decoded =
            format!("SELECT from_json(string(value), '{schema}') AS j, timestamp FROM source WHERE topic = '{name}'");
        catalog.views.push((name.to_owned(), format!("SELECT j.*, timestamp AS arrived FROM ({decoded})")));
        let watermark = ViewWatermark { column: "at".to_owned(), delay: Duration::from_secs(4), idle_after: None };
        catalog.watermarks.push((name.to_owned(), watermark));
    }
    let query = |text: &str| {
        let (head, sql) = text.split_once("sql: ").unwrap();
        let keys = head.split(['[', ']']).nth(1).into_iter().flat_map(|keys| keys.split(", "));
        (format!("q{}", head.split('-').next().unwrap()), keys.map(str::to_owned).collect(), sql.replacen('|', "", 1))
    };
    (catalog, format!("\n{queries}").split("\n  q").skip(1).map(query).collect())
}

#[test]
fn operators_that_share_a_key_share_a_stage() {
    let (catalog, queries) = nexmark();
    let mut found = String::new();
    for (name, keys, sql) in &queries {
        let options = table(&Vec::from_iter(keys.iter().map(String::as_str)));
        found += &format!("{name}: {}\n", stages(&Query::plan_output(&catalog, sql, &options).unwrap()));
    }
    assert!(found == include_str!("../../fixtures/nexmark-stages.txt"), "{found}");
}

const COUNTS: &str = "(SELECT k, count(*) AS c FROM e GROUP BY k)";

#[test]
fn a_table_s_keys_default_to_the_query_s_own() {
    for (sql, keys) in [
        (format!("SELECT count(*) AS ks, c FROM {COUNTS} GROUP BY c"), &[1][..]),
        (format!("SELECT max(c) AS m FROM {COUNTS}"), &[]),
        (format!("SELECT y.c, y.k FROM {COUNTS} x JOIN {COUNTS} y ON x.k = y.k"), &[1]),
        (format!("SELECT x.k, y.k AS other FROM {COUNTS} x JOIN {COUNTS} y ON x.c = y.c"), &[0, 1]),
        (format!("SELECT c, k FROM {COUNTS} ORDER BY c DESC LIMIT 3"), &[1]),
        (format!("SELECT k, sum(c) OVER () AS total FROM {COUNTS}"), &[0]),
        (
            "SELECT n, k FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY at) AS p FROM e) WHERE p = 1"
                .into(),
            &[1],
        ),
        ("SELECT k, count(*) AS c, session_window.end FROM e GROUP BY k, session_window(at, '1 hour')".into(), &[0, 2]),
    ] {
        assert_eq!(plan(&sql, &table(&[])).staged().unwrap().keys().unwrap(), keys, "{sql}");
    }
}

#[test]
fn each_refusal_has_a_line_a_reason_and_a_remedy_that_works() {
    let outer = "SELECT l.k, r.n\nFROM l LEFT JOIN r ON l.k = r.k";
    let bounded = format!("{outer} AND r.at BETWEEN l.at AND l.at + INTERVAL 1 MINUTE");
    let clock = format!("SELECT x.k FROM {COUNTS} x\nLEFT JOIN e ON x.k = e.k AND c > year(current_date()) + n");
    let clock_before = format!(
        "SELECT x.k FROM {COUNTS} x LEFT JOIN (SELECT k, year(current_date()) + n AS y FROM e) e ON x.k = e.k AND c > y"
    );
    let top = "SELECT * FROM (\nSELECT k, n FROM e ORDER BY n LIMIT 3)";
    let deduplicated = StreamOptions { deduplicate: vec!["k".to_owned()], ..table(&["k"]) };
    let first = format!(
        "SELECT k, n FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY n) AS p FROM ({top})) WHERE p = 1"
    );
    for ((sql, options), words, (mended, mended_options)) in [
        ((outer, table(&[])), "Name them in the sink's keys", (outer, table(&["k"]))),
        ((outer, topic()), "Select a column `key`", (&outer.replace("l.k,", "l.k AS key,")[..], topic())),
        ((outer, StreamOptions::default()), "bound the query by a watermark", (&bounded, append())),
        ((&bounded, StreamOptions::default()), ", or set outputMode: Append", (&bounded, append())),
        ((outer, append()), "a time bound on a join", (&bounded, append())),
        (("SELECT k FROM e\nLIMIT 3", table(&["k"])), "needs an ORDER BY", (top, table(&["k"]))),
        ((&clock, table(&["k"])), "in a subquery", (&clock_before, table(&["k"]))),
        ((top, deduplicated), "row_number()", (&first, table(&["k"]))),
    ] {
        let error = Query::plan_output(&catalog(), sql, &options).err().unwrap().to_string();
        assert!(error.starts_with("line 2, ") && error.contains(words), "{error}");
        assert!(plan(mended, &mended_options).staged().is_some());
    }
}

#[test]
fn warnings_name_what_a_user_would_not_expect() {
    let ttl = StreamOptions { ttl: Some(Duration::from_secs(9)), ..table(&[]) };
    let watermark = StreamOptions { watermark: Some(("at".to_owned(), Duration::ZERO)), ..table(&[]) };
    let windows = "SELECT window.start, count(*) AS c FROM timed GROUP BY window(at, '1 minute')";
    for (sql, options, warnings) in [
        (windows, table(&[]), &[][..]),
        (windows, ttl.clone(), &["state.ttl has no effect"]),
        ("SELECT k FROM e", ttl.clone(), &["state.ttl has no effect"]),
        (COUNTS, table(&[]), &["grows for ever"]),
        (COUNTS, ttl, &["state.ttl forgets keys (aggregate)"]),
        (COUNTS, watermark, &["grows for ever", "its watermark has no effect"]),
        ("SELECT l.k FROM l JOIN r ON l.n < r.n", table(&[]), &["one partition", "grows for ever"]),
        ("SELECT k FROM e ORDER BY k", table(&[]), &["ORDER BY without LIMIT"]),
    ] {
        let found = plan(sql, &options).warnings();
        let is_each_there = found.iter().zip(warnings).all(|(found, words)| found.contains(words));
        assert!(found.len() == warnings.len() && is_each_there, "{sql}: {found:?}");
    }
}

/// A table merges only by keys that are not null.
#[test]
fn grouping_sets_are_not_merged_in_a_table() {
    let sql = "SELECT k, grouping_id() AS id, count(*) AS c FROM e GROUP BY ROLLUP (k)";
    let mut pipeline = start(sql, &StreamOptions { merge_in_table: true, ..table(&[]) });
    pipeline.play("0,a, 0,,");
    pipeline.play("0,a,");
    assert_eq!(super::sorted(pipeline.table()), ["0 1", "1 3", "a 0 2"]);
    assert_eq!(pipeline.staged.keys().unwrap(), [0, 1]);
}

#[test]
fn subqueries_with_no_from_keep_one_row_up_to_date() {
    let sql = "SELECT 'all' AS name, (SELECT count(*) FROM e WHERE k = 'a') AS a, (SELECT sum(n) FROM e WHERE k = 'b') AS b, \
               EXISTS (SELECT 1 FROM e WHERE n > 5) AS large, (SELECT count(*) FROM e WHERE k = 'c') + 1 AS c";
    let mut pipeline = start(sql, &table(&[]));
    for (records, row) in
        [("0,b,2", "all 0 2 false 1"), ("0,a,1 0,a,1", "all 2 2 false 1"), ("0,c,6", "all 2 2 true 2")]
    {
        pipeline.play(records);
        assert_eq!(pipeline.table(), [row]);
    }
    let of_static_rows = "SELECT id, (SELECT count(*) FROM e) AS c FROM places";
    let error = Query::plan_output(&catalog(), of_static_rows, &table(&["id"])).err().unwrap().to_string();
    assert!(error.contains("under a query of static rows"), "{error}");
}
