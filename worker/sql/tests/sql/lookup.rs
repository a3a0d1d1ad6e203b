//! Joins with tables that are asked by key.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arrow::array::{Array, ArrayRef, BooleanArray, Int32Array, RecordBatch, StringArray};
use arrow::compute::filter_record_batch;
use arrow::util::display::array_value_to_string;
use lockstep_sql::{
    Budget, Catalog, LookupSource, LookupTable, Mode, PlanError, Query, QueryInput, RunError, Slicing, normalise_table,
};

use crate::fixture::{NOW_MICROS, bad, catalog, input, lines, records};

const MINUTE: Duration = Duration::from_secs(60);

fn accounts() -> RecordBatch {
    let ids = Int32Array::from(vec![Some(1), Some(2), Some(2), Some(3), None, Some(4)]);
    let names = StringArray::from(vec![Some("a"), Some("A"), Some("b"), None, Some("c"), Some("1")]);
    let parents = Int32Array::from(vec![Some(2), Some(3), None, Some(1), Some(1), Some(9)]);
    let columns = [("id", Arc::new(ids) as ArrayRef), ("name", Arc::new(names)), ("parent", Arc::new(parents))];
    normalise_table(RecordBatch::try_from_iter(columns).unwrap()).unwrap()
}

/// A database that ignores case, and takes one key in a statement.
#[derive(Default)]
struct Database {
    /// How many keys each lookup had.
    asked: Mutex<Vec<usize>>,
    is_down: AtomicBool,
}

impl LookupSource for Database {
    fn find(&self, keys: RecordBatch) -> Result<Vec<(Vec<usize>, RecordBatch)>, RunError> {
        if self.is_down.load(Relaxed) {
            return Err(RunError::Unavailable("down".to_owned()));
        }
        self.asked.lock().unwrap().push(keys.num_rows());
        let table = accounts();
        let text = |array: &ArrayRef, row| {
            array.is_valid(row).then(|| array_value_to_string(array, row).unwrap().to_lowercase())
        };
        let names: Vec<_> = keys.schema().fields().iter().map(|field| field.name().clone()).collect();
        let statement = |key| {
            let matches = |row| names.iter().all(|name| text(&keys[name], key) == text(&table[name], row));
            let kept = BooleanArray::from((0..table.num_rows()).map(matches).collect::<Vec<_>>());
            (vec![key], filter_record_batch(&table, &kept).unwrap())
        };
        Ok((0..keys.num_rows()).map(statement).collect())
    }
}

impl Database {
    fn asked(&self) -> Vec<usize> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }
}

fn lookup(cache_rows: usize) -> (Arc<Database>, LookupTable) {
    let database = Arc::new(Database::default());
    (database.clone(), LookupTable::new(accounts().schema(), database, cache_rows, MINUTE))
}

fn with_lookup(table: &LookupTable, values: &[impl AsRef<str>]) -> QueryInput {
    QueryInput { lookups: [("accounts".to_owned(), table.clone())].into(), ..input(&records(values)) }
}

async fn plan(sql: &str, is_lookup: bool) -> Result<Query, PlanError> {
    let mut catalog = Catalog { tables: vec![("accounts".to_owned(), accounts().schema())], ..catalog() };
    let view = "SELECT id AS n, upper(name) AS loud FROM accounts WHERE parent > 1";
    catalog.views.push(("children".to_owned(), view.to_owned()));
    catalog.lookup_tables.extend(is_lookup.then(|| "accounts".to_owned()));
    Query::plan(&catalog, sql, Mode::Stream).await
}

#[tokio::test]
async fn a_lookup_gives_what_the_whole_table_gives() {
    let values = ["1", "2", "a", "A", "b", "02", "4294967297", "1.5", "null", "3", "2", "B", "4"];
    let whole = QueryInput { tables: [("accounts".to_owned(), accounts())].into(), ..input(&records(&values)) };
    for sql in [
        "SELECT s, id FROM lines JOIN accounts ON s = name",
        "SELECT s, id FROM accounts, lines WHERE name = s",
        "SELECT s, id FROM accounts RIGHT JOIN lines ON name = s",
        "SELECT s, id FROM lines JOIN accounts ON CAST(s AS BINARY) = name",
        "SELECT s, name FROM lines LEFT JOIN accounts ON s = id",
        "SELECT s, name FROM lines LEFT JOIN accounts ON try_cast(s AS DOUBLE) = id",
        "SELECT s, name FROM lines LEFT JOIN accounts ON try_cast(s AS DECIMAL(20, 2)) = id",
        "SELECT s, name FROM lines LEFT JOIN accounts ON s = CAST(id AS STRING)",
        "SELECT s, name FROM lines JOIN accounts ON try_cast(s AS BIGINT) <=> id",
        "SELECT s, id FROM lines JOIN accounts ON nullif(s, 'null') <=> name",
        "SELECT s, parent FROM lines JOIN accounts ON s = name AND offset - 1 = id",
        "SELECT s, id FROM lines LEFT JOIN accounts ON offset = id AND lower(name) = lower(s)",
        "SELECT s, name FROM lines LEFT JOIN accounts ON offset = id AND offset = id + 0 AND parent > offset",
        "SELECT s FROM lines LEFT SEMI JOIN accounts ON s = name",
        "SELECT s FROM lines LEFT ANTI JOIN accounts ON s = name",
        "SELECT s FROM lines WHERE EXISTS (SELECT 1 FROM accounts WHERE name = s)",
        "SELECT s FROM lines WHERE NOT EXISTS (SELECT 1 FROM accounts WHERE name = s AND parent > 1)",
        "SELECT s, loud FROM lines LEFT JOIN children ON offset = n",
        "SELECT s, b.name FROM lines JOIN accounts a ON s = a.name LEFT JOIN accounts b ON a.parent = b.id",
        "SELECT id FROM lines JOIN accounts ON s = name UNION ALL SELECT id FROM lines JOIN accounts ON offset = parent",
        "SELECT id, count(*) AS n FROM lines JOIN accounts ON s = name GROUP BY id",
    ] {
        let expected = plan(sql, false).await.unwrap().run(&whole).await.unwrap();
        assert!(expected.rows.num_rows() > 0, "{sql}");
        for (cache_rows, records) in [(0, 2), (2, 100), (100, 3)] {
            let query = plan(sql, true).await.unwrap().with_slicing(Slicing { records, ..Slicing::default() });
            let batch = with_lookup(&lookup(cache_rows).1, &values);
            for _ in 0..2 {
                let outcome = query.run(&batch).await.unwrap();
                assert_eq!((lines(&outcome), bad(&outcome)), (lines(&expected), bad(&expected)), "{sql}");
            }
            assert!(!query.is_deterministic());
        }
    }
}

#[tokio::test]
async fn a_batch_asks_once_for_each_join_however_it_is_sliced() {
    let (database, table) = lookup(0);
    let values: Vec<_> = (0..3000).map(|number| (number % 500).to_string()).collect();
    let sql = "SELECT b.name FROM lines JOIN accounts a ON s = a.id JOIN accounts b ON a.parent = b.id";
    let query = plan(sql, true).await.unwrap().with_slicing(Slicing { records: 7, ..Slicing::default() });
    assert_eq!(query.run(&with_lookup(&table, &values)).await.unwrap().rows.num_rows(), 4 * 6);
    assert_eq!(database.asked(), [500, 4]);
}

#[tokio::test]
async fn found_and_missing_keys_are_cached_up_to_a_count_and_for_a_time() {
    let (database, table) = lookup(3);
    let query = plan("SELECT name FROM lines JOIN accounts ON s = id", true).await.unwrap();
    let asked = async |values: &[&str], seconds: i64| {
        let time_micros = NOW_MICROS + seconds * 1_000_000;
        query.run(&QueryInput { time_micros, ..with_lookup(&table, values) }).await.unwrap();
        database.asked().iter().sum::<usize>()
    };
    assert_eq!(asked(&["1", "77"], 0).await, 2);
    assert_eq!(asked(&["1", "77"], 59).await, 0);
    assert_eq!(asked(&["1", "77"], 60).await, 2);
    assert_eq!(asked(&["1"], 61).await, 0);
    // This key has two rows, so one must go: the one that was not used.
    assert_eq!(asked(&["2"], 61).await, 1);
    assert_eq!(asked(&["1", "2"], 61).await, 0);
    assert_eq!(asked(&["77"], 61).await, 1);
}

#[tokio::test]
async fn an_outage_fails_the_batch_and_is_not_cached() {
    let (database, table) = lookup(100);
    let query = plan("SELECT name FROM lines LEFT JOIN accounts ON s = id", true).await.unwrap();
    database.is_down.store(true, Relaxed);
    assert_eq!(query.run(&with_lookup(&table, &["1"])).await.unwrap_err(), RunError::Unavailable("down".to_owned()));
    database.is_down.store(false, Relaxed);
    assert_eq!(lines(&query.run(&with_lookup(&table, &["1"])).await.unwrap()), [r#"{"name":"a"}"#]);
}

#[tokio::test]
async fn a_key_with_too_many_rows_cuts_the_batch_and_is_then_a_bad_record() {
    struct HugeKey(Database);

    impl LookupSource for HugeKey {
        fn find(&self, keys: RecordBatch) -> Result<Vec<(Vec<usize>, RecordBatch)>, RunError> {
            if (0..keys.num_rows()).any(|row| array_value_to_string(&keys["id"], row).unwrap() == "2") {
                return Err(RunError::TooLarge("too many rows".to_owned()));
            }
            self.0.find(keys)
        }
    }

    let table = LookupTable::new(accounts().schema(), Arc::new(HugeKey(Database::default())), 0, MINUTE);
    let query = plan("SELECT name FROM lines JOIN accounts ON s = id", true).await.unwrap();
    let batch = with_lookup(&table, &["1", "2", "4"]);
    let limited = query.run(&QueryInput { budget: Budget::of(1 << 20), ..batch.clone() }).await;
    assert!(matches!(limited, Err(RunError::TooLarge(_))));
    let outcome = query.run(&batch).await.unwrap();
    assert_eq!((outcome.rows.num_rows(), bad(&outcome)), (2, vec![1]));
}

#[tokio::test]
async fn a_use_that_needs_the_whole_table_is_refused_with_one_that_works() {
    for (sql, advice) in [
        ("SELECT s FROM lines WHERE s IN (SELECT name FROM accounts)", "LEFT SEMI JOIN"),
        ("SELECT s, (SELECT max(id) FROM accounts) FROM lines", "reads all of it"),
        ("SELECT s FROM lines JOIN (SELECT id FROM accounts UNION ALL SELECT 1) ON offset = id", "reads all of it"),
        ("SELECT s FROM lines WHERE s NOT IN (SELECT name FROM accounts)", "LEFT ANTI JOIN"),
        ("SELECT s, (SELECT count(*) FROM accounts WHERE name = s) FROM lines", "after the join"),
        ("SELECT s FROM lines CROSS JOIN accounts", "no equality"),
        ("SELECT s FROM lines JOIN accounts ON offset > id", "no equality"),
        ("SELECT s FROM lines JOIN accounts ON offset = id OR s = name", "no equality"),
        ("SELECT s FROM lines JOIN accounts ON s = lower(name)", "compare the column itself"),
        ("SELECT s FROM lines JOIN children ON s = loud", "compare the column itself"),
        ("SELECT s FROM lines JOIN accounts ON offset = name", "TRY_CAST(... AS STRING)"),
        ("SELECT s FROM lines JOIN (SELECT DISTINCT id FROM accounts) ON offset = id", "after the join"),
        ("SELECT s FROM lines JOIN (SELECT id FROM accounts LIMIT 1) ON offset = id", "after the join"),
        (
            "SELECT s FROM lines JOIN (SELECT name FROM range(3) JOIN accounts USING (id)) ON s = name",
            "other table first",
        ),
    ] {
        plan(sql, false).await.unwrap();
        let error = plan(sql, true).await.err().unwrap_or_else(|| panic!("{sql} was not refused"));
        assert_eq!(error.view().is_some(), sql.contains("children"));
        let error = error.to_string();
        assert!(error.contains("`accounts` has `lookup`") && error.contains(advice), "{sql}: {error}");
    }
}
