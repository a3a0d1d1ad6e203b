//! Windows and subqueries where Spark has no answer to compare with, and frames at a size that only linear work allows.

use lockstep_sql::{Mode, Query};

use crate::fixture::{bad, catalog, input, lines, records, refusal, stream};

async fn batch(sql: &str) -> Vec<String> {
    let query = Query::plan(&catalog(), sql, Mode::Batch).await.unwrap_or_else(|error| panic!("{error}"));
    lines(&query.run(&input(&records(&["a", "b", "a", "c", "a", "b", "a"]))).await.unwrap())
}

#[tokio::test]
async fn what_spark_refuses_has_the_answer_of_a_spelling_that_it_takes() {
    let seconds = "(SELECT window, count(*) AS n FROM lines GROUP BY window(timestamp, '2 seconds'))";
    for (short, long) in [
        (
            "SELECT offset FROM lines ORDER BY rank() OVER (PARTITION BY s ORDER BY offset DESC), offset",
            "SELECT offset FROM (SELECT *, rank() OVER (PARTITION BY s ORDER BY offset DESC) r FROM lines) ORDER BY r, offset",
        ),
        (
            "SELECT s FROM lines GROUP BY s QUALIFY rank() OVER (ORDER BY count(*)) = 1",
            "SELECT s FROM (SELECT s, count(*) AS n FROM lines GROUP BY s) QUALIFY rank() OVER (ORDER BY n) = 1",
        ),
        (
            "SELECT session_window FROM lines GROUP BY s, session_window(timestamp, offset * INTERVAL 1 SECOND)",
            "SELECT session_window FROM lines GROUP BY s, session_window(timestamp, offset || ' seconds')",
        ),
        (
            &format!("SELECT window, sum(n) FROM {seconds} GROUP BY window(window, '4 seconds')"),
            &format!("SELECT window(window, '4 seconds'), sum(n) FROM {seconds} GROUP BY 1"),
        ),
        (
            "SELECT s, (SELECT count(*) FROM lines WHERE s = a.s) AS n FROM lines a GROUP BY s",
            "SELECT s, count(*) AS n FROM lines GROUP BY s",
        ),
    ] {
        assert_eq!(batch(short).await, batch(long).await, "{short}");
    }
}

#[tokio::test]
async fn long_frames_are_not_reduced_row_by_row() {
    let sql = "SELECT count_if(total = n * (low + high) DIV 2 AND mean = total / n AND rest = 200000 - id) AS agree FROM (
                 SELECT id, count(*) OVER w AS n, sum(id) OVER w AS total, avg(id) OVER w AS mean, min(id) OVER w AS low,
                        max(id) OVER w AS high, count(id) OVER (ORDER BY id ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING) AS rest
                 FROM range(200000) WINDOW w AS (ORDER BY id RANGE BETWEEN 70000 PRECEDING AND 5 FOLLOWING))";
    assert_eq!(batch(sql).await, [r#"{"agree":200000}"#]);
}

#[tokio::test]
async fn frames_that_are_reduced_as_groups_agree_across_the_pieces() {
    let sql = "SELECT count_if(size(ids) = n AND ids[0] = low) AS agree FROM (
                 SELECT collect_list(id) OVER w AS ids, count(*) OVER w AS n, min(id) OVER w AS low
                 FROM range(2000) WINDOW w AS (ORDER BY id DIV 2 RANGE 100 PRECEDING))";
    assert_eq!(batch(sql).await, [r#"{"agree":2000}"#]);
}

#[tokio::test]
async fn a_record_with_several_rows_in_a_static_subquery_is_bad() {
    let sql = "SELECT (SELECT n FROM VALUES ('a', 1), ('b', 2), ('b', 3) t(name, n) WHERE name = s) AS n FROM lines";
    let outcome = stream(sql).await.run(&input(&records(&["a", "b", "c"]))).await.unwrap();
    assert_eq!(lines(&outcome), [r#"{"n":1}"#, r#"{"n":null}"#]);
    assert_eq!(bad(&outcome), [1]);
    assert!(outcome.bad[0].reason.contains("SCALAR_SUBQUERY_TOO_MANY_ROWS"));
}

#[tokio::test]
async fn grouping_sets_and_copies_of_the_outer_query_are_bounded() {
    let list = |count: usize, item: fn(usize) -> String| Vec::from_iter((0..count).map(item)).join(", ");
    let key = |number| format!("offset + {number}");
    let subquery = |number| format!("(SELECT count(*) FROM lines WHERE offset < a.offset + {number})");
    for (sql, reason) in [
        (format!("SELECT 1 FROM lines GROUP BY CUBE ({})", list(13, key)), "more than 4096 sets"),
        (format!("SELECT 1 FROM lines GROUP BY ROLLUP ({})", list(65, key)), "at most 64 keys"),
        (format!("SELECT 1 FROM lines GROUP BY GROUPING SETS ({})", list(65, key)), "at most 64 keys"),
        (format!("SELECT {} FROM lines a", list(40, subquery)), "more than 200000 expressions"),
    ] {
        let message = refusal(&sql, Mode::Batch).await;
        assert!(message.contains(reason), "{message}");
    }
    let widest =
        format!("SELECT count(*) AS n FROM lines GROUP BY ROLLUP ({}) HAVING grouping_id() = -1", list(64, key));
    assert_eq!(batch(&widest).await, [r#"{"n":7}"#]);
}
