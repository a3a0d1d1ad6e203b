//! A batch that is cut into slices has the outcome that it has whole.

use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, BinaryArray, Int32Array, RecordBatch, StringArray};
use arrow::buffer::OffsetBuffer;
use lockstep_sql::{Budget, Catalog, Mode, Query, QueryInput, RunError, Slicing, source_schema};
use lockstep_sql_types::{Argument, Call, Column, Context, KernelError, types};
use proptest::prelude::*;

use crate::fixture::{block_on, catalog, input, records, stream};
use crate::seeded::config;

const WHOLE: Slicing = Slicing { records: usize::MAX, bytes: usize::MAX, threads: Some(1) };

const QUERIES: &[&str] = &[
    "SELECT key, value, CAST(value AS STRING), 'x', current_timestamp() FROM source",
    "SELECT s, struct(k, array(s)), map(k, s), struct() FROM lines WHERE s RLIKE '^[12]' AND s IN ('1', '2', '1 x')",
    "SELECT offset, 12 DIV CAST(part AS INT) FROM lines LATERAL VIEW OUTER explode(split(s, ' ')) AS part",
    "SELECT s, name FROM lines LEFT JOIN VALUES (1, 'a'), (1, 'b'), (2, 'c') t(n, name) ON CAST(s AS INT) = n",
    "SELECT s FROM lines WHERE k = 'k0' UNION ALL SELECT CAST(CAST(s AS INT) AS STRING) FROM lines",
    "SELECT headers, CAST(headers AS ARRAY<STRUCT<k: INT, v: STRING>>), transform(headers, h -> h.key) FROM source",
    "SELECT count(*), sum(CAST(s AS DOUBLE) / 7), max(s) FROM lines WHERE s IN (SELECT string(id) FROM range(3))",
    "SELECT p, k, count(p), min(k), sum(offset / 7) FILTER (WHERE k > 'k0') \
     FROM lines LATERAL VIEW explode(split(s, ' ')) AS p WHERE CAST(p AS INT) < 3 GROUP BY p, k HAVING p > '0'",
    "SELECT p, sum(CAST(p AS INT) * 3000000000000000000) FROM lines LATERAL VIEW explode(split(s, ' ')) AS p GROUP BY p",
    "SELECT window.end, try_cast(s AS DOUBLE) * 0, count(*) FROM lines GROUP BY window(timestamp, '6 seconds', '4 seconds'), 2",
];

static PLANNED: LazyLock<Vec<Query>> = LazyLock::new(|| {
    let catalog = Catalog { include_headers: true, ..catalog() };
    QUERIES.iter().map(|sql| block_on(Query::plan(&catalog, sql, Mode::Stream)).unwrap()).collect()
});

/// Records that have a header for each word of their value.
fn with_headers(values: &[Option<String>]) -> QueryInput {
    let mut all = records(&vec![""; values.len()]);
    for (record, value) in all.iter_mut().zip(values) {
        record.payload.clone_from(value);
    }
    let words = Vec::from_iter(values.iter().map(|value| Vec::from_iter(value.iter().flat_map(|it| it.split(' ')))));
    let keys = StringArray::from(words.concat());
    let values = BinaryArray::from_iter_values(words.concat());
    let count = words.concat().len();
    let pairs = types::struct_array([("key", Arc::new(keys) as _), ("value", Arc::new(values) as _)], None, count);
    let headers = types::list_array(OffsetBuffer::from_lengths(words.iter().map(Vec::len)), pairs.unwrap(), None);
    let plain = input(&all);
    let columns = [plain.records.columns(), &[headers.unwrap()]].concat();
    QueryInput { records: RecordBatch::try_new(source_schema(true), columns).unwrap(), ..plain }
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn the_outcome_depends_neither_on_the_slices_nor_on_the_threads(
        index in 0..QUERIES.len(),
        values in prop::collection::vec(prop::option::weighted(0.9, "[0-3x]( [0-3x]){0,2}|[0-3]"), 2..20),
        (records, threads, traced) in (1..6_usize, 1..4_usize, any::<bool>()),
    ) {
        let input = QueryInput { traced, ..with_headers(&values) };
        let run = |slicing| {
            let outcome = block_on(PLANNED[index].clone().with_slicing(slicing).run(&input)).unwrap();
            (outcome.rows, outcome.origins, outcome.bad)
        };
        prop_assert_eq!(run(Slicing { records, threads: Some(threads), ..WHOLE }), run(WHOLE), "{}", QUERIES[index]);
    }
}

#[tokio::test]
async fn a_value_that_is_passed_through_is_not_copied() {
    let input = input(&records(&["a", "bc", "d"]));
    let query = stream("SELECT s FROM lines").await.with_slicing(Slicing { records: 1, ..WHOLE });
    let rows = query.run(&input).await.unwrap().rows;
    assert!(rows.column(0).as_string::<i32>().values().ptr_eq(input.records["value"].as_binary::<i32>().values()));
}

#[tokio::test]
async fn a_batch_that_makes_more_than_its_budget_fails_soon_however_it_multiplies() {
    for sql in [
        "SELECT s, id FROM lines CROSS JOIN range(1000)",
        "SELECT explode(sequence(1, int(s) * 1000)) FROM lines",
        "SELECT transform(sequence(1, 1000), n -> concat(s, repeat('x', 40))) FROM lines",
        "SELECT repeat('x', 40000) FROM lines",
        "SELECT id, count(*) FROM lines CROSS JOIN range(1000) GROUP BY id",
    ] {
        let query = stream(sql).await;
        let budget = Budget::of(1 << 20);
        let of = |count| QueryInput { budget: budget.clone(), ..input(&records(&vec!["1"; count])) };
        assert!(matches!(query.run(&of(50_000)).await, Err(RunError::TooLarge(_))), "{sql}");
        assert!(budget.bytes_spent() < 40 << 20, "{sql}: {}", budget.bytes_spent());
        query.run(&of(10)).await.unwrap();
        assert!((300_000..1 << 20).contains(&budget.bytes_spent()), "{sql}: {}", budget.bytes_spent());
    }
}

#[tokio::test]
async fn one_record_that_makes_too_much_is_a_bad_record() {
    let query =
        stream("SELECT big, explode(sequence(1, int(s))) FROM (SELECT s, repeat(s, 100000) AS big FROM lines)").await;
    let outcome = query.run(&input(&records(&["2", "10000", "1"]))).await.unwrap();
    assert_eq!((outcome.origins, outcome.bad[0].record), (Some(vec![0, 0, 2]), 1));
    assert!(outcome.bad[0].reason.contains("for this one record"), "{:?}", outcome.bad);
}

#[test]
fn a_function_stops_growing_its_result_at_its_byte_limit() {
    let argument = |data_type| Argument { data_type, constant: None, name: None };
    for name in ["repeat", "array_repeat"] {
        let call = Call {
            name: name.into(),
            arguments: vec![argument(types::STRING), argument(types::INT)],
            zone: chrono_tz::UTC,
        };
        let function = lockstep_sql_functions::all().into_iter().find(|function| function.name == name).unwrap();
        let columns =
            [Arc::new(StringArray::from(vec!["x"; 100])) as _, Arc::new(Int32Array::from(vec![10_000; 100])) as _];
        let mut context = Context { max_bytes: 100_000, ..Context::new(100, 0, chrono_tz::UTC) };
        let result = (function.bind(&call).unwrap().kernel)(&columns.map(Column::varying), &mut context);
        assert!(matches!(result, Err(KernelError::TooLarge(_))), "{name}");
    }
}
