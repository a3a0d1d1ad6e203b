//! What holds on a stream: bad records, the order of rows, aggregates that merge, and refusals.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;

use lockstep_sql::{Catalog, ColumnRole, Mode, Query, QueryInput, Registry, RegistryAccess};

use crate::fixture::{NOW_MICROS, bad, catalog, input, lines, records, refusal, stream};

#[tokio::test]
async fn errors_are_counted_per_minute() {
    let query = stream(
        r"SELECT date_trunc('minute', to_timestamp(substring(line, 1, 19))) AS log_time, count(*) AS log_count
          FROM (SELECT CAST(value AS STRING) AS line FROM source)
          WHERE line RLIKE '^\\S+ \\S+ ERROR'
          GROUP BY 1",
    )
    .await;
    let log = [
        "2024-01-05 10:00:01 ERROR a",
        "junk",
        "2024-01-05 10:00:59 ERROR b",
        "no time ERROR",
        "2024-01-05 10:01:00 ERROR c",
    ];
    let outcome = query.run(&input(&records(&log))).await.unwrap();
    assert_eq!(
        lines(&outcome),
        [
            r#"{"log_time":"2024-01-05T10:00:00.000Z","log_count":2}"#,
            r#"{"log_time":"2024-01-05T10:01:00.000Z","log_count":1}"#
        ]
    );
    assert_eq!((bad(&outcome), outcome.origins), (vec![3], None));
    let aggregate = query.aggregate().unwrap();
    assert_eq!(aggregate.columns, [ColumnRole::Key, ColumnRole::Count]);
    // Ledgers store this text. If it changes, every running aggregate is refused after an upgrade.
    let key = "date_trunc('minute', to_timestamp(substring(line, 1, 19)))";
    let lineage = "over columns that views and subqueries define as 6d1d1ffe39de2821";
    let expected = format!("group by ({key}); log_count = count(*); log_time = key {key}; {lineage}");
    assert_eq!(aggregate.fingerprint, expected);
}

#[tokio::test]
async fn a_bad_record_gives_no_rows_at_all() {
    let values = records(&["1,2", "3,x,4", "5", "0"]);
    for sql in [
        "SELECT 60 DIV CAST(part AS INT) AS n FROM lines LATERAL VIEW explode(split(s, ',')) AS part",
        "SELECT explode(transform(split(s, ','), part -> 60 DIV CAST(part AS INT))) AS n FROM lines",
    ] {
        let outcome = stream(sql).await.run(&input(&values)).await.unwrap();
        assert_eq!(lines(&outcome), [r#"{"n":60}"#, r#"{"n":30}"#, r#"{"n":12}"#]);
        assert_eq!((bad(&outcome), outcome.origins), (vec![1, 3], Some(vec![0, 0, 2])));
        assert!(outcome.bad[0].reason.contains("CAST_INVALID_INPUT") && outcome.bad[0].reason.contains("'x'"));
        assert!(outcome.bad[1].reason.contains("DIVIDE_BY_ZERO"));
    }
    let sum = stream(
        "SELECT count(*) AS n, sum(CAST(part AS INT)) AS total FROM lines LATERAL VIEW explode(split(s, ',')) AS part",
    )
    .await;
    assert_eq!(lines(&sum.run(&input(&values)).await.unwrap()), [r#"{"n":4,"total":8}"#]);
}

#[tokio::test]
async fn a_failure_in_one_side_of_a_union_drops_the_record_from_both() {
    let query = stream("SELECT offset AS n FROM lines UNION ALL SELECT CAST(s AS INT) FROM lines").await;
    let outcome = query.run(&input(&records(&["10", "x", "30"]))).await.unwrap();
    assert_eq!(lines(&outcome), [r#"{"n":0}"#, r#"{"n":10}"#, r#"{"n":2}"#, r#"{"n":30}"#]);
    assert_eq!((bad(&outcome), outcome.origins), (vec![1], Some(vec![0, 0, 2, 2])));
}

#[tokio::test]
async fn what_is_not_computed_cannot_fail() {
    for sql in [
        "SELECT n FROM (SELECT CAST(s AS INT) AS n, s FROM lines) WHERE s <> 'x'",
        "SELECT CAST(s AS INT) FROM lines WHERE s <> 'x' AND CAST(s AS INT) > 0",
        "SELECT CASE WHEN s <> 'x' THEN CAST(s AS INT) END, s = 'x' OR CAST(s AS INT) > 0 FROM lines",
        "SELECT s FROM (SELECT CAST(s AS INT) AS n, s FROM lines)",
        "SELECT n FROM (SELECT s, explode(array(CAST(s AS INT))) AS n FROM lines) WHERE s <> 'x'",
        "SELECT sum(CAST(s AS INT)) FILTER (WHERE s <> 'x') FROM lines",
    ] {
        let outcome = stream(sql).await.run(&input(&records(&["1", "x"]))).await.unwrap();
        assert_eq!(outcome.bad, [], "{sql}");
    }
}

#[tokio::test]
async fn the_record_that_overflows_a_sum_is_bad() {
    let query = stream("SELECT sum(CAST(s AS BIGINT)) AS total, count(*) AS n FROM lines").await;
    let outcome = query.run(&input(&records(&["1", "9223372036854775807", "2"]))).await.unwrap();
    assert_eq!((lines(&outcome), bad(&outcome)), (vec![r#"{"total":3,"n":2}"#.to_owned()], vec![1]));
}

#[tokio::test]
async fn a_traced_aggregate_has_a_row_for_each_record_and_group() {
    let query =
        stream("SELECT word, count(*) AS n FROM lines LATERAL VIEW explode(split(s, ' ')) AS word GROUP BY word").await;
    let outcome = query.run(&QueryInput { traced: true, ..input(&records(&["a b a", "a"])) }).await.unwrap();
    assert_eq!(lines(&outcome), [r#"{"word":"a","n":2}"#, r#"{"word":"b","n":1}"#, r#"{"word":"a","n":1}"#]);
    assert_eq!(outcome.origins, Some(vec![0, 0, 1]));
}

#[tokio::test]
async fn the_time_is_each_batch_s_own() {
    let query = stream("SELECT unix_micros(current_timestamp) AS now FROM source").await;
    assert!(!query.is_deterministic() && stream("SELECT * FROM lines").await.is_deterministic());
    for time_micros in [NOW_MICROS, NOW_MICROS + 1] {
        let outcome = query.run(&QueryInput { time_micros, ..input(&records(&["a"])) }).await.unwrap();
        assert_eq!(lines(&outcome), [format!(r#"{{"now":{time_micros}}}"#)]);
    }
}

#[tokio::test]
async fn a_query_with_a_subject_s_latest_schema_is_not_deterministic() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            BufReader::new(&client).lines().map_while(Result::ok).find(String::is_empty);
            write!(client, "HTTP/1.0 200 OK\r\n\r\n{}", serde_json::json!({"id": 1, "schema": "\"int\""})).unwrap();
        }
    });
    let access = RegistryAccess { url, username: None, password: None };
    let catalog = Catalog { registry: Some(Registry::new(Arc::new(move || Ok(access.clone())))), ..catalog() };
    for (version, is_deterministic) in [("latest", false), ("1", true)] {
        let sql = format!("SELECT from_avro(value, map('subject', 's', 'version', '{version}')) FROM source");
        assert_eq!(Query::plan(&catalog, &sql, Mode::Stream).await.unwrap().is_deterministic(), is_deterministic);
    }
}

#[tokio::test]
async fn mergeable_aggregates_know_their_columns() {
    use ColumnRole::{Count, Key, Max, Min, Sum};
    for (sql, roles) in [
        (
            "SELECT max(s), k, min(s), count_if(s = ''), sum(offset) FROM lines GROUP BY k",
            vec![Max, Key, Min, Count, Sum],
        ),
        (
            "SELECT window.start, count(*) FROM lines GROUP BY window(timestamp, '10 minutes', '5 minutes')",
            vec![Key, Count],
        ),
        (
            "SELECT n AS total, k FROM (SELECT k, count(*) AS n, avg(offset) FROM lines GROUP BY ALL) WHERE k <> ''",
            vec![Count, Key],
        ),
    ] {
        assert_eq!(stream(sql).await.aggregate().unwrap().columns, roles, "{sql}");
    }
}

async fn fingerprint(sql: &str) -> String {
    stream(sql).await.aggregate().unwrap().fingerprint.clone()
}

#[tokio::test]
async fn a_fingerprint_follows_only_the_keys_and_the_aggregates() {
    let original = fingerprint(
        "SELECT substr(k, 1) AS key, count(*) AS n, sum(CAST(s AS INT) + 1) AS total FROM lines GROUP BY 1",
    )
    .await;
    for same in [
        "select SUM(cast(l.S as integer)+1) Total, Count(1) N, SUBSTR(l.k,1) KEY from lines l group by all",
        "SELECT substr(k, 1) AS key, count(*) AS n, sum(try_add(try_cast(s AS INT), 1)) AS total FROM lines WHERE offset > 5 GROUP BY key",
        "SELECT substr(k, 1) AS key, count(*) AS n, sum(CAST(s AS INT) + 1) AS total FROM (SELECT upper(s), * FROM lines WHERE s > '') GROUP BY 1",
    ] {
        assert_eq!(fingerprint(same).await, original, "{same}");
    }
    for other in [
        "SELECT substr(k, 2) AS key, count(*) AS n, sum(CAST(s AS INT) + 1) AS total FROM lines GROUP BY 1",
        "SELECT substr(k, 1) AS key, count(s) AS n, sum(CAST(s AS INT) + 1) AS total FROM lines GROUP BY 1",
        "SELECT substr(k, 1) AS key, count(*) AS n, max(CAST(s AS INT) + 1) AS total FROM lines GROUP BY 1",
        "SELECT substr(k, 1) AS key, count(*) AS total, sum(CAST(s AS INT) + 1) AS n FROM lines GROUP BY 1",
    ] {
        assert_ne!(fingerprint(other).await, original, "{other}");
    }
    let windowed =
        |size: &str| format!("SELECT window.start, count(*) FROM lines GROUP BY window(timestamp, '{size}')");
    assert_ne!(fingerprint(&windowed("1 minute")).await, fingerprint(&windowed("1 hour")).await);
}

#[tokio::test]
async fn a_fingerprint_follows_what_a_view_means_by_a_key_or_an_argument() {
    let of_view = async |view: &str| {
        let views = [catalog().views, vec![("v".to_owned(), view.to_owned())]].concat();
        let sql = "SELECT a, sum(b) AS total FROM v GROUP BY a";
        let query = Query::plan(&Catalog { views, ..catalog() }, sql, Mode::Stream).await.unwrap();
        query.aggregate().unwrap().fingerprint.clone()
    };
    let json =
        |list: &str, schema: &str| format!("SELECT {list} FROM (SELECT from_json(s, '{schema}') AS e FROM lines)");
    let mut seen = std::collections::HashSet::new();
    for view in [
        "SELECT k AS a, s AS b FROM lines",
        "SELECT s AS a, k AS b FROM lines",
        "SELECT lower(k) AS a, s AS b FROM lines",
        "SELECT k AS a, s * 100 AS b FROM lines",
        "SELECT s * 2 AS c, k AS a, c + 1 AS b FROM lines",
        "SELECT s * 3 AS c, k AS a, c + 1 AS b FROM lines",
        "SELECT explode(split(k, ',')) AS a, s AS b FROM lines",
        "SELECT explode(split(k, ';')) AS a, s AS b FROM lines",
        "SELECT a, b FROM lines LATERAL VIEW json_tuple(s, 'x', 'y') AS a, b",
        "SELECT a, b FROM lines LATERAL VIEW json_tuple(s, 'x', 'y') AS b, a",
        "SELECT k AS a, s AS b FROM lines UNION ALL SELECT s, s FROM lines",
        &json("e.a AS a, e.b AS b", "a INT, b INT, c INT"),
        &json("e.c AS a, e.b AS b", "a INT, b INT, c INT"),
    ] {
        assert!(seen.insert(of_view(view).await), "{view}");
    }
    for (before, after) in [
        (
            "SELECT k AS a, CAST(s AS INT) AS b FROM lines",
            "SELECT 1, try_cast(S AS INT) b, l.k a FROM lines l WHERE s > ''",
        ),
        (&json("e.*", "a INT, b INT"), &json("e.*", "new STRING, b INT, a INT")),
    ] {
        assert_eq!(of_view(after).await, of_view(before).await, "{after}");
    }
}

#[tokio::test]
async fn what_would_depend_on_the_cuts_is_refused_with_the_reason() {
    for (sql, reason) in [
        ("SELECT s FROM lines ORDER BY s", "ORDER BY cannot run on a stream"),
        ("SELECT * FROM (SELECT s FROM lines LIMIT 1)", "LIMIT cannot run on a stream"),
        ("SELECT DISTINCT s FROM lines", "DISTINCT cannot run on a stream"),
        ("SELECT count(*) OVER (PARTITION BY k) FROM lines", "OVER cannot run on a stream"),
        ("SELECT * FROM lines a JOIN lines b ON a.k = b.k", "a join of two streams"),
        ("SELECT * FROM VALUES ('a') t(k) LEFT JOIN lines USING (k)", "keeps the static rows"),
        ("SELECT * FROM lines FULL JOIN VALUES ('a') t(k) USING (k)", "keeps the static rows"),
        ("SELECT * FROM VALUES ('a') t(k) SEMI JOIN lines USING (k)", "keeps the static rows"),
        ("SELECT s FROM lines UNION SELECT k FROM lines", "other than UNION ALL"),
        ("SELECT s FROM lines UNION ALL SELECT 'a'", "each batch would repeat them"),
        ("SELECT count(*) FROM lines UNION ALL SELECT offset FROM lines", "a UNION of aggregates"),
        ("SELECT s FROM lines WHERE s IN (SELECT k FROM lines)", "a subquery over `source`"),
        ("SELECT 1", "does not read `source`"),
        ("SELECT avg(offset) FROM lines", "`avg(offset)` cannot be merged"),
        ("SELECT count(DISTINCT s) FROM lines", "`count(DISTINCT s)` cannot be merged"),
        ("SELECT count(*) + 1 FROM lines", "is computed after the aggregate"),
        ("SELECT k, count(*), current_date FROM lines GROUP BY k", "is computed after the aggregate"),
        ("SELECT k, count(*) FROM lines GROUP BY k HAVING count(*) > 1", "HAVING or WHERE"),
        ("SELECT upper(k), count(*) FROM lines GROUP BY k", "the group key `k` is not selected"),
        ("SELECT max(n) FROM (SELECT count(*) AS n FROM lines GROUP BY k)", "aggregated again"),
    ] {
        let message = refusal(sql, Mode::Stream).await;
        assert!(message.contains(reason), "{sql}: {message}");
    }
}

#[tokio::test]
async fn an_error_says_where_it_is_and_what_was_meant() {
    let message = refusal("SELECT offset,\n       valeu\nFROM source", Mode::Stream).await;
    let expected = "line 2, column 8: [UNRESOLVED_COLUMN] there is no column `valeu`; did you mean `value`?";
    assert_eq!(message, format!("{expected}\n         valeu\n         ^"));
    for (sql, hint) in [
        ("SELECT form_json(value) FROM source", "did you mean `from_json`?"),
        ("SELECT median(offset) FROM source", "one of Spark's which it lacks"),
        ("SELECT map_zip_with(map(), map(), (k, a, b) -> a)", "one of Spark's which it lacks"),
        ("SELECT * FROM sorce", "did you mean `source`?"),
        ("SELECT named_struct('name', s).nmae FROM lines", "did you mean `name`?"),
        ("SELECT headers FROM source", "includeHeaders"),
        ("SELECT substring() FROM lines", "write substring("),
        ("SELECT s, FROM lines", "column 11: [PARSE_SYNTAX_ERROR] expected an expression"),
        ("SELECT 1 / 0 FROM lines", "DIVIDE_BY_ZERO"),
    ] {
        let message = refusal(sql, Mode::Stream).await;
        assert!(message.contains(hint), "{sql}: {message}");
    }
}

#[tokio::test]
async fn an_error_in_a_view_is_placed_in_that_view() {
    let mut views = catalog().views;
    views.extend(
        [("early", "SELECT * FROM late"), ("late", "SELECT\n  nope FROM lines")]
            .map(|(name, sql)| (name.to_owned(), sql.to_owned())),
    );
    let catalog = Catalog { views, ..catalog() };
    for (view, expected) in [("late", "line 2, column 3"), ("early", "only the views above it")] {
        let error = Query::plan(&catalog, &format!("SELECT * FROM {view}"), Mode::Stream).await.err().unwrap();
        assert!(error.view() == Some(view) && error.to_string().contains(expected), "{error}");
    }
}
