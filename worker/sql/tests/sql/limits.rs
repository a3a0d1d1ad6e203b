//! Queries that are too large, too deep, or not queries.

use lockstep_sql::{Mode, Query, StreamOptions};

use crate::fixture::{catalog, input, lines, records, refusal, stream};

fn nest(open: &str, core: &str, close: &str, depth: usize) -> String {
    format!("{}{core}{}", open.repeat(depth), close.repeat(depth))
}

#[tokio::test]
async fn deep_nesting_is_refused_at_the_limit() {
    let expressions = [
        ("(", ")"),
        ("abs(", ")"),
        ("- ", ""),
        ("NOT ", ""),
        ("", " + 1"),
        ("", "[0]"),
        ("", "::INT"),
        ("x -> ", ""),
        ("(SELECT ", ")"),
        ("CASE WHEN ", " THEN 1 END"),
    ];
    let mut queries: Vec<String> = expressions
        .iter()
        .map(|(open, close)| format!("SELECT {} FROM source", nest(open, "offset", close, 20_000)))
        .collect();
    queries.push(nest("SELECT * FROM (", "SELECT 1", ")", 20_000));
    queries.push(format!("SELECT * FROM {}", nest("(", "source", ")", 20_000)));
    queries.push(nest("", "SELECT * FROM source", " JOIN source", 20_000));
    queries.push(nest("", "SELECT 1", " EXCEPT SELECT 1", 20_000));
    queries.push(format!("SELECT {}", nest("(", "1", &format!("{})", " + 1".repeat(100)), 100)));
    for sql in queries {
        let message = refusal(&sql, Mode::Batch).await;
        assert!(message.contains("nested more than 256 levels"), "{sql:.40}: {message}");
    }
    let message = refusal(&format!("SELECT CAST(NULL AS {})", nest("ARRAY<", "INT", ">", 20_000)), Mode::Batch).await;
    assert!(message.contains("nested more than 64 levels"), "{message}");
}

#[tokio::test]
async fn a_query_within_the_limits_runs() {
    let wide_or = (0..3000).map(|n| format!("offset = {n}")).collect::<Vec<_>>().join(" OR ");
    for sql in [
        format!("SELECT {} AS n FROM source", nest("abs(", "offset", ")", 240)),
        format!("SELECT {} AS n FROM source", nest("", "offset", " + 0", 240)),
        format!("SELECT {} AS n FROM source", nest("nullif(", "offset", ", 7)", 200)),
        nest("SELECT n + 0 AS n FROM (", "SELECT offset AS n FROM source", ")", 200),
        format!("SELECT offset AS n FROM source WHERE {wide_or}"),
        nest("", "SELECT offset AS n FROM source", " UNION ALL SELECT offset FROM source WHERE FALSE", 500),
    ] {
        let outcome = stream(&sql).await.run(&input(&records(&["a"]))).await.unwrap();
        assert_eq!(lines(&outcome), [r#"{"n":0}"#], "{sql:.60}");
    }
}

#[tokio::test]
async fn a_short_query_cannot_grow_without_bound() {
    let chain = |step: fn(usize) -> String| (0..60).map(step).collect::<String>();
    let doubling_views = chain(|n| format!(", t{} AS (SELECT * FROM t{n} UNION ALL SELECT * FROM t{n})", n + 1));
    let doubling_aliases = chain(|n| format!(", a{n} + a{n} AS a{}", n + 1));
    for (sql, limit) in [
        (format!("WITH t0 AS (SELECT 1){doubling_views} SELECT * FROM t60"), "more than 2000 tables"),
        (format!("SELECT offset AS a0{doubling_aliases} FROM source"), "more than 1000 parts"),
        (
            nest("SELECT struct(x AS a, x AS b) AS x FROM (", "SELECT offset AS x FROM source", ")", 60),
            "more than 20000 fields",
        ),
        (nest("SELECT *, * FROM (", "SELECT 1", ")", 60), "more than 200000 expressions"),
        ("SELECT window(timestamp, '1 day', '1 millisecond') FROM source".to_owned(), "more than 10000 windows"),
        (format!("SELECT '{}'", "x".repeat(1 << 20)), "longer than the limit"),
    ] {
        let message = refusal(&sql, Mode::Batch).await;
        assert!(message.contains(limit), "{sql:.60}: {message}");
    }
}

/// Why a query over one record cannot be planned or run, if it cannot.
async fn problem(sql: &str) -> Option<String> {
    match Query::plan(&catalog(), sql, Mode::Batch).await {
        Ok(query) => query.run(&input(&records(&["a"]))).await.err().map(|error| error.to_string()),
        Err(error) => Some(error.to_string()),
    }
}

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(item)).join(",")
}

/// The largest size that works, the message for the next, and the `SELECT` list of that size.
type Edge = (usize, &'static str, fn(usize) -> String);

const EDGES: &[Edge] = &[
    (1 << 20, "longer than the limit", |n| format!("1{}", " ".repeat(n - "SELECT 1 FROM lines".len()))),
    // The query and its column are two levels.
    (254, "more than 256 levels", |n| nest("(", "1", ")", n)),
    (64, "more than 64 levels", |n| format!("CAST(NULL AS {})", nest("ARRAY<", "INT", ">", n))),
    (20_000, "more than 20000 fields", |n| format!("CAST(NULL AS STRUCT<{}>)", list(n - 1, |n| format!("f{n} INT")))),
    (1000, "more than 1000 parts", |n| format!("array({}) AS a, a", list(n - 1, |_| "s".to_owned()))),
    // Each is a subquery and a table, as `lines` is.
    (999, "more than 2000 tables", |n| list(n, |_| "(SELECT * FROM VALUES (1))".to_owned())),
    (10_000, "more than 10000 windows", |n| format!("window(timestamp, '{n} seconds', '1 second')")),
    (1000, "at most 1000 elements", |n| format!("array_sort(array_repeat(offset, {n}), (a, b) -> 0)")),
    (1_000_000, "at most 1000000 rows", |n| format!("1 WHERE FALSE AND EXISTS (SELECT 1 FROM range({n})) --")),
    (16 << 20, "limit of 16 MiB", |n| format!("repeat(s, {n})")),
    (1_000_000, "limit of 1000000 elements", |n| format!("size(array_repeat(offset, {n}))")),
    (100_000, "from 1 to 100000", |n| format!("max_by(s, s, {n})")),
    (1000, "at most 1000 bytes", |n| format!("date_format(timestamp, repeat('-', {n}))")),
    (16, "16 deep", |n| format!("date_format(timestamp, '{}')", nest("[", "d", "]", n))),
    (10_000, "limit of 10000 bytes", |n| format!("s RLIKE rpad('(?x)a', {n})")),
    (24, "limit of 24", |n| format!("s RLIKE '{}'", nest("(", "a", ")", n))),
    (10_000, "limit of 10000", |n| format!("s RLIKE 'a{{{}}}'", n - 1)),
    (1_000_000, "limit of 1000000 bytes", |n| format!("repeat(s, {n}) RLIKE '^b{{998}}'")),
    (128 << 10, "limit of 131072 bytes", |n| format!("repeat(s, {n}) RLIKE '(?=a)a'")),
    (1000, "more than 1000 levels", |n| failing_json(&nest("[", "", "]", n - 1))),
    (1000, "invalid number", |n| failing_json(&"1".repeat(n))),
    (100, "at most 100 steps", |n| format!("get_json_object(s, '${}')", "[0]".repeat(n))),
    (64, "more than 64 levels", |n| format!("schema_of_json('{}')", nest("[", "1", "]", n))),
];

fn failing_json(value: &str) -> String {
    format!(r#"from_json('{{"a":{value}}}', 'b INT', map('mode', 'FAILFAST'))"#)
}

#[tokio::test]
async fn each_limit_allows_its_value_and_refuses_the_next() {
    let mut wrong = Vec::new();
    for (most, message, items) in EDGES {
        let at = async |size| problem(&format!("SELECT {} FROM lines", items(size))).await;
        let within = at(*most).await;
        let past = at(most + 1).await;
        if within.is_some() || !past.as_ref().is_some_and(|past| past.contains(message)) {
            wrong.push(format!("{message}: {:.200}, then {:.200}", format!("{within:?}"), format!("{past:?}")));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[tokio::test]
async fn a_key_past_what_state_can_hold_makes_its_record_bad() {
    let query = Query::plan_output(&catalog(), "SELECT DISTINCT s FROM lines", &StreamOptions::default());
    let mut progress = [(("events".to_owned(), 0), Vec::new())].into();
    // A string is stored with three bytes around it.
    let values = records(&[3, 2].map(|less| "a".repeat((200 << 10) - less)));
    let bad = query.unwrap().staged().unwrap().first(1).run(&input(&values), &mut progress).unwrap().bad;
    assert!(matches!(&bad[..], [only] if only.record == 1 && only.reason.contains("200 KiB")), "{bad:?}");
}

#[tokio::test]
async fn only_queries_over_the_pipeline_s_own_data_run() {
    for (sql, reason) in [
        ("CREATE TABLE t AS SELECT 1", "CREATE is not allowed"),
        ("COPY source TO 'out.csv'", "COPY is not allowed"),
        ("SET spark.sql.ansi.enabled = false", "SET is not allowed"),
        ("INSERT INTO t VALUES (1)", "INSERT is not allowed"),
        ("SELECT 1; DROP TABLE t", "expected the end of the query"),
        ("SELECT * FROM csv.`data.csv`", "cannot read files"),
        ("SELECT * FROM 'data.csv'", "cannot read files"),
        ("SELECT * FROM read_files('data.csv')", "expected a generator"),
    ] {
        let message = refusal(sql, Mode::Batch).await;
        assert!(message.contains(reason), "{sql}: {message}");
    }
}
