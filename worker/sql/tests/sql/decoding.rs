//! A value that is decoded once, and only in part, gives what it would give if each call decoded all of it.

use std::sync::LazyLock;

use lockstep_sql::Query;
use proptest::prelude::*;
use proptest::sample::select;

use crate::fixture::{block_on, input, records, stream};
use crate::seeded::config;

/// In these, `$` stands for a call of `from_json`.
const QUERIES: &[&str] = &[
    "SELECT $.a, $.d FROM lines",
    "SELECT k, $.d FROM lines WHERE $.a > 0 AND k <> 'k1'",
    "SELECT e.d, e.c.x FROM (SELECT $ AS e FROM lines) WHERE e IS NOT NULL",
    "SELECT $ AS e, e.a + 1, transform(array(1), x -> x + e.a) FROM lines",
    "SELECT if(k = 'k0', $.a, 0), if(k = 'k0', $.d, '') FROM lines",
    "SELECT $.a BETWEEN 0 AND 1, $.d, x FROM lines LATERAL VIEW OUTER explode($.b) AS x",
    "SELECT e.a, e, count(*), max(e.d) FROM (SELECT $ AS e FROM lines) GROUP BY 1, 2",
    "SELECT e.d, n FROM (SELECT $ AS e FROM lines) JOIN VALUES (1), (2) t(n) ON e.a = n AND e.c.x < n",
    "SELECT e.a FROM (SELECT $ AS e FROM lines UNION ALL SELECT $ FROM lines WHERE $.d = 'x')",
];

/// Each query as it is, and with each call inside a branch of its own, where it is neither shared nor narrowed.
static PLANNED: LazyLock<Vec<[Query; 2]>> = LazyLock::new(|| {
    let mut planned = Vec::new();
    for (sql, mode) in QUERIES.iter().flat_map(|sql| [(sql, "PERMISSIVE"), (sql, "FAILFAST")]) {
        let call = format!("from_json(s, 'a INT, b ARRAY<INT>, c STRUCT<x: INT>, d STRING', map('mode', '{mode}'))");
        let plain = format!("if(k IS NULL, NULL, {call})");
        planned.push([call, plain].map(|call| block_on(stream(&sql.replace('$', &call)))));
    }
    planned
});

fn documents() -> impl Strategy<Value = String> {
    let values = &["1", "2", "\"x\"", "[1]", "[\"x\",2]", "{\"x\":0}", "{\"x\":[]}", "null", "1 1"][..];
    let field = ("[abcd]", select(values)).prop_map(|(name, value)| format!("\"{name}\":{value}"));
    let fitting = r#"\{"a":[012],"b":\[[12]?\],"c":\{"x":[01]\},"d":"[xy]"\}"#;
    prop_oneof![prop::collection::vec(field, 0..4).prop_map(|fields| format!("{{{}}}", fields.join(","))), fitting]
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn sharing_and_narrowing_change_no_outcome(index in 0..QUERIES.len() * 2, values in prop::collection::vec(documents(), 1..12)) {
        let [fast, plain] = PLANNED[index].each_ref().map(|query| {
            let outcome = block_on(query.run(&input(&records(&values)))).unwrap();
            (outcome.rows.columns().to_vec(), outcome.origins, outcome.bad)
        });
        prop_assert_eq!(fast, plain, "{}", QUERIES[index / 2]);
    }
}
