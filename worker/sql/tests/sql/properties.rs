//! Properties of the parser, the planner and the executor, on seeded random queries.

use std::collections::BTreeMap;

use lockstep_sql::{ColumnRole, Mode, Query};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Map, Value};

use crate::fixture::{Record, bad, block_on, catalog, input, lines, records, stream};
use crate::seeded::config;

/// A refusal or a failed row is fine. A panic, or a plan that contradicts itself, is not.
async fn assert_no_crash(sql: &str) {
    let message = match Query::plan(&catalog(), sql, Mode::Batch).await {
        Ok(query) => {
            query.run(&input(&records(&["1", "", "x", "-2147483648"]))).await.err().map(|error| error.to_string())
        }
        Err(error) => Some(error.to_string()),
    };
    let signs =
        ["panicked", "crashed", "its plan", "the plan has", "Invalid argument", "Not yet implemented", "Cast error"];
    assert!(
        !message.as_ref().is_some_and(|message| signs.iter().any(|sign| message.contains(sign))),
        "{sql}: {message:?}"
    );
}

const WORDS: &str = "SELECT FROM WHERE GROUP BY ORDER HAVING LIMIT UNION ALL JOIN ON USING AS CASE WHEN THEN END IN NOT \
    LATERAL VIEW VALUES INTERVAL DAY TO CAST INT struct explode count window trim lines s offset 1 1.5 1e999 -1 'a' '\\ \
    é ` NULL ( ( ) ) , , . * [ ] -> :: < >> + - /* -- OVER PARTITION ROWS RANGE BETWEEN AND UNBOUNDED PRECEDING \
    FOLLOWING CURRENT ROW WINDOW QUALIFY ROLLUP CUBE GROUPING SETS WITH EXISTS rank lag grouping session_window";

const VALUES: &[&str] = &[
    "s",
    "offset",
    "timestamp",
    "NULL",
    "TRUE",
    "0",
    "-1Y",
    "2147483647",
    "1.50",
    "1e308",
    "1.5F",
    "'1'",
    "DATE '2024-01-31'",
    "INTERVAL 1 DAY",
    "INTERVAL 1 MONTH",
    "array()",
    "array(s, NULL)",
    "array(offset)",
    "map(s, offset)",
    "struct()",
    "struct(s, NULL AS n)",
    "CAST(s AS BINARY)",
    "99999999999999999999999999999999999999",
];

/// In these, `$` stands for an expression.
const FORMS: &[&str] = &[
    "($ + $)",
    "($ - $)",
    "($ * $)",
    "($ / $)",
    "($ % $)",
    "($ DIV $)",
    "($ & $)",
    "(- $)",
    "($ = $)",
    "($ <=> $)",
    "($ < $)",
    "($ AND $)",
    "($ IN ($, $))",
    "($ IN (SELECT $ FROM lines))",
    "($ NOT IN (SELECT $ FROM VALUES 1, NULL t(n) WHERE n <= offset))",
    "(($, $) IN (SELECT n, $ FROM VALUES 1, NULL t(n)))",
    "EXISTS (SELECT 1 FROM VALUES 1, 2 t(n) WHERE n = $)",
    "(SELECT $ FROM VALUES 1, 2 t(n) WHERE n = $ ORDER BY n LIMIT 1)",
    "(SELECT count(*) FROM VALUES 1, 2 t(n) WHERE n < offset HAVING $ IS NULL)",
    "lag($, 1, $) IGNORE NULLS OVER (ORDER BY $)",
    "sum($) OVER (PARTITION BY $ ORDER BY offset ROWS BETWEEN 1 PRECEDING AND 2 FOLLOWING)",
    "max($) OVER (ORDER BY $ DESC RANGE BETWEEN $ PRECEDING AND CURRENT ROW)",
    "collect_list($) FILTER (WHERE s > '') OVER (ORDER BY $)",
    "nth_value($, $) OVER (ORDER BY offset)",
    "window_time($)",
    "($ BETWEEN $ AND $)",
    "($ IS NULL)",
    "$[$]",
    "if(s = 'x', $, $)",
    "coalesce($, $)",
    "nullif($, $)",
    "nanvl($, $)",
    "struct($, $)",
    "named_struct('a', $).a",
    "array($, $)",
    "try_add($, $)",
    "CAST($ AS STRING)",
    "try_cast($ AS DECIMAL(5, 2))",
    "try_cast($ AS TIMESTAMP)",
    "try_cast($ AS INTERVAL HOUR)",
    "transform($, (x, i) -> $)",
    "filter($, x -> x = $)",
    "exists($, x -> $)",
    "aggregate($, $, (a, x) -> a, a -> $)",
    "map_filter($, (k, v) -> v > 0)",
    "transform_values($, (k, v) -> $)",
    "array_sort($, (a, b) -> if(a < b, -1, 1))",
];

const QUERIES: &[&str] = &[
    "SELECT $ FROM lines",
    "SELECT $ AS k, count($), max($) FROM lines GROUP BY 1 ORDER BY 1",
    "SELECT sum($), avg($) FROM lines",
    "SELECT collect_set($), first($) FROM lines WHERE offset > 9",
    "SELECT DISTINCT $ FROM lines",
    "SELECT posexplode_outer($) FROM lines",
    "SELECT $ FROM lines UNION SELECT $ FROM lines",
    "SELECT * FROM (SELECT $ AS a FROM lines) FULL JOIN (SELECT $ AS a FROM lines) USING (a)",
    "SELECT $ AS a, $ AS b, grouping_id(), count(*) FROM lines GROUP BY GROUPING SETS (ROLLUP (a, b), (b), ())",
    "SELECT s, grouping(s), max($) FROM lines GROUP BY s, $ WITH CUBE",
    "SELECT session_window, count($) FROM lines GROUP BY $, session_window(timestamp, '1 second')",
    "SELECT count(*) FROM lines GROUP BY session_window($, $)",
    "SELECT $ AS a, rank() OVER w FROM lines WINDOW w AS (PARTITION BY $ ORDER BY s) QUALIFY a IS NOT NULL",
    "SELECT s FROM lines WHERE $ = $",
    "SELECT s FROM lines WHERE $",
];

fn fill(forms: &'static [&'static str], part: BoxedStrategy<String>) -> impl Strategy<Value = String> {
    (select(forms), [part.clone(), part.clone(), part])
        .prop_map(|(form, parts)| parts.iter().fold(form.to_owned(), |text, part| text.replacen('$', part, 1)))
}

fn queries() -> impl Strategy<Value = String> {
    fill(QUERIES, select(VALUES).prop_map(str::to_owned).prop_recursive(2, 6, 2, |inner| fill(FORMS, inner)).boxed())
}

const STREAMS: &[&str] = &[
    "SELECT offset, 12 DIV CAST(part AS INT) AS n FROM lines LATERAL VIEW OUTER explode(split(s, ' ')) AS part",
    "SELECT s, name FROM lines LEFT JOIN VALUES (1, 'a'), (1, 'b'), (2, 'c') t(n, name) ON CAST(s AS INT) = n",
    "SELECT s, (SELECT m FROM VALUES (1, 'a'), (1, 'b'), (2, 'c') t(n, m) WHERE n = CAST(s AS INT)) AS m FROM lines",
    "SELECT s FROM lines WHERE NOT EXISTS (SELECT 1 FROM VALUES ('1', 3), ('2', 9) t(name, n) WHERE name = s AND n > offset)",
    "SELECT k, grouping_id() AS level, count(*) AS n FROM lines GROUP BY ROLLUP (k)",
    "SELECT s FROM lines WHERE k = 'k0' UNION ALL SELECT CAST(CAST(s AS INT) AS STRING) FROM lines",
    "SELECT k, count(*) AS n, sum(CAST(p AS INT)) AS total, min(p) AS low, max(p) AS high FROM lines LATERAL VIEW explode(split(s, ' ')) AS p GROUP BY k",
    "SELECT window.end, count_if(CAST(s AS INT) > 1) AS n FROM lines GROUP BY window(timestamp, '6 seconds', '4 seconds')",
];

/// The rows that a sink would hold after these batches, and the offsets of the bad records.
async fn deliver(sql: &str, batches: std::slice::Chunks<'_, Record>) -> (Vec<String>, Vec<i64>) {
    let query = stream(sql).await;
    let mut rows = Vec::new();
    let mut offsets = Vec::new();
    for batch in batches {
        let outcome = query.run(&input(batch)).await.unwrap();
        rows.extend(lines(&outcome));
        offsets.extend(bad(&outcome).into_iter().map(|record| batch[record].offset));
    }
    (query.aggregate().map_or_else(|| rows.clone(), |aggregate| merge(&rows, &aggregate.columns)), offsets)
}

fn merge(rows: &[String], roles: &[ColumnRole]) -> Vec<String> {
    let mut table: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for row in rows {
        let row: Vec<Value> = serde_json::from_str::<Map<String, Value>>(row).unwrap().into_values().collect();
        let key =
            row.iter().zip(roles).filter(|(_, role)| **role == ColumnRole::Key).map(|(value, _)| value.to_string());
        let stored = table.entry(key.collect()).or_insert_with(|| vec![Value::Null; row.len()]);
        for ((stored, new), role) in stored.iter_mut().zip(row).zip(roles) {
            *stored = match role {
                _ if stored.is_null() => new,
                ColumnRole::Count | ColumnRole::Sum => (stored.as_i64().unwrap() + new.as_i64().unwrap()).into(),
                ColumnRole::Min => stored.as_str().min(new.as_str()).into(),
                ColumnRole::Key => new,
                ColumnRole::Max => stored.as_str().max(new.as_str()).into(),
            };
        }
    }
    table.into_values().map(|row| Value::from(row).to_string()).collect()
}

proptest! {
    #![proptest_config(config(1000))]

    #[test]
    fn no_text_crashes_the_parser(words in prop::collection::vec(select(WORDS.split(' ').collect::<Vec<_>>()), 0..12), glue in " ?") {
        block_on(assert_no_crash(&format!("SELECT {}", words.join(&glue))));
    }

    #[test]
    fn no_damage_to_a_query_crashes_the_parser(
        sql in prop_oneof![queries(), select(STREAMS).prop_map(str::to_owned)],
        at in any::<prop::sample::Index>(),
        length in 0..6_usize,
        piece in r#"[ '"`\\(),.*/<>:\[\]é0eXr-]{0,2}"#,
    ) {
        let start = sql.floor_char_boundary(at.index(sql.len()));
        block_on(assert_no_crash(&[&sql[..start], &piece, &sql[sql.ceil_char_boundary(start + length)..]].concat()));
    }

    #[test]
    fn no_mix_of_types_crashes_the_planner(sql in queries()) {
        block_on(assert_no_crash(&sql));
    }
}

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn results_do_not_depend_on_where_batches_are_cut(
        sql in select(STREAMS),
        values in prop::collection::vec("[0-3x]( [0-3x]){0,2}|[0-3]", 1..20),
        size in 1_usize..6,
    ) {
        let records = records(&values);
        prop_assert_eq!(block_on(deliver(sql, records.chunks(size))), block_on(deliver(sql, records.chunks(records.len()))));
    }
}
