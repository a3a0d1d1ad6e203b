//! Joins with static tables.

use std::sync::Arc;

use arrow::array::{ArrayRef, DictionaryArray, LargeStringArray, RecordBatch, TimestampSecondArray, UInt8Array};
use arrow::datatypes::Int8Type;
use lockstep_sql::{Catalog, Mode, Query, QueryInput, RunError, normalise_table};

use crate::fixture::{bad, catalog, input, lines, records};

fn places(rows: &[(&str, &str)]) -> RecordBatch {
    let ids: DictionaryArray<Int8Type> = rows.iter().map(|row| row.0).collect();
    let zips = LargeStringArray::from_iter_values(rows.iter().map(|row| row.1));
    RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef), ("zip", Arc::new(zips))]).unwrap()
}

async fn plan(sql: &str) -> Query {
    let catalog = Catalog { tables: vec![("places".to_owned(), places(&[]).schema())], ..catalog() };
    Query::plan(&catalog, sql, Mode::Stream).await.unwrap()
}

fn with_places(values: &[&str], rows: &[(&str, &str)]) -> QueryInput {
    QueryInput { tables: [("places".to_owned(), places(rows))].into(), ..input(&records(values)) }
}

#[tokio::test]
async fn rows_stay_in_the_order_of_their_records_whichever_side_the_stream_is_on() {
    let batch = with_places(&["b", "x", "a"], &[("a", "1"), ("b", "2"), ("b", "3")]);
    for (from, origins) in [
        ("lines JOIN places ON s = id", vec![0, 0, 2]),
        ("places JOIN lines ON s = id", vec![0, 0, 2]),
        ("places, lines WHERE s = id", vec![0, 0, 2]),
        ("lines LEFT JOIN places ON s = id", vec![0, 0, 1, 2]),
        ("places RIGHT JOIN lines ON s = id AND zip <> '3'", vec![0, 1, 2]),
        ("lines ANTI JOIN places ON s = id", vec![1]),
        ("lines WHERE s IN (SELECT id FROM places)", vec![0, 2]),
    ] {
        let query = plan(&format!("SELECT s FROM {from}")).await;
        assert!(query.tables() == ["places"] && !query.is_deterministic());
        assert_eq!(query.run(&batch).await.unwrap().origins, Some(origins), "{from}");
    }
}

#[tokio::test]
async fn a_refreshed_table_is_seen_by_the_next_batch() {
    let query = plan("SELECT zip FROM lines JOIN places ON s = id").await;
    for zip in ["1", "2"] {
        let batch = with_places(&["a"], &[("a", zip)]);
        for _ in 0..2 {
            assert_eq!(lines(&query.run(&batch).await.unwrap()), [format!(r#"{{"zip":"{zip}"}}"#)]);
        }
    }
}

#[tokio::test]
async fn an_index_is_built_and_timed_only_when_its_own_table_has_changed() {
    let query = plan("SELECT zip FROM lines JOIN places ON s = id").await;
    let mut batch = with_places(&["a"], &[("a", "1")]);
    for (changed, is_built) in [("places", true), ("other", false), ("places", true)] {
        batch.tables.insert(changed.to_owned(), places(&[("a", "2")]));
        query.run(&batch).await.unwrap();
        assert_eq!(!batch.index_times.take("places").is_zero(), is_built, "{changed}");
        assert!(batch.index_times.take("other").is_zero());
    }
}

#[tokio::test]
async fn a_failure_is_a_bad_record_only_where_a_record_is_involved() {
    let batch = with_places(&["a", "b"], &[("a", "1"), ("b", "none")]);
    let joined = plan("SELECT zip FROM lines LEFT JOIN places ON s = id AND CAST(zip AS INT) > offset").await;
    let outcome = joined.run(&batch).await.unwrap();
    assert_eq!((lines(&outcome), bad(&outcome)), (vec![r#"{"zip":"1"}"#.to_owned()], vec![1]));

    let keyed = plan("SELECT s FROM lines JOIN places ON offset = CAST(zip AS INT)").await;
    assert!(matches!(keyed.run(&batch).await, Err(RunError::Failed(message)) if message.contains("'none'")));
}

#[test]
fn tables_are_brought_to_spark_s_types() {
    let times = TimestampSecondArray::from(vec![1]).with_timezone("+02:00");
    let table =
        RecordBatch::try_from_iter([("n", Arc::new(UInt8Array::from(vec![200])) as ArrayRef), ("at", Arc::new(times))]);
    let table = normalise_table(table.unwrap()).unwrap();
    let lines = lockstep_sql::json_lines(&table, chrono_tz::Tz::UTC).unwrap();
    assert_eq!(lines, [r#"{"n":200,"at":"1970-01-01T00:00:01.000Z"}"#]);
}
