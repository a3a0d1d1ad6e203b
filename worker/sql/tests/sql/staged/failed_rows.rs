//! Rows that fail after records have been combined, and retractions that must cancel what a row once gave.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use lockstep_sql::{Catalog, LookupSource, LookupTable, Query, RunError};

use super::pipeline::InMemoryPipeline;
use super::setup::*;

const MAX: i64 = i64::MAX;

/// It fails between its two aggregates while a key's sum is 0.
const BETWEEN: &str = "SELECT sum(12 DIV s) AS total FROM (SELECT k, sum(n) AS s FROM e GROUP BY k)";
const IN_LAST_STEPS: &str = "SELECT k, 12 DIV sum(n) AS x FROM e GROUP BY k";

#[test]
fn a_row_stands_failed_until_a_later_change_takes_it_away() {
    let ranked = "SELECT k, 12 DIV n AS x FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY at DESC) AS p FROM e) \
                  WHERE p = 1";
    let remembered = BETWEEN.replace("12 DIV s", "12 DIV s + year(current_date()) - 2024");
    for (sql, keys, cured) in [
        (BETWEEN, &[][..], &["10"][..]),
        (&remembered, &[], &["10"]),
        (IN_LAST_STEPS, &[], &["a 4", "b 6"]),
        (IN_LAST_STEPS, &["x"], &["a 4", "b 6"]),
        (ranked, &[], &["a 4", "b 6"]),
    ] {
        for skips in [false, true] {
            let mut pipeline = start(sql, &table(keys));
            pipeline.skips_failed_rows = skips;
            pipeline.play("1,a,0 1,b,2");
            pipeline.restart();
            assert_eq!((pipeline.failures().len(), pipeline.skipped), (usize::from(!skips), u64::from(skips)), "{sql}");
            // What was skipped stays skipped under Stop.
            pipeline.skips_failed_rows = false;
            pipeline.restart();
            assert_eq!(pipeline.failures().len(), usize::from(!skips), "{sql}");
            pipeline.play("2,a,3");
            assert_eq!(pipeline.failures(), NOTHING, "{sql}");
            assert_eq!(pipeline.table(), cured, "{sql}");
        }
    }
}

#[test]
fn skip_clears_a_standing_row_once() {
    let overflow = "SELECT n, sum(bigint(k)) AS s FROM e GROUP BY n";
    let over = "SELECT at, sum(bigint(k)) OVER (ORDER BY at) AS s FROM e";
    let join = "SELECT l.k FROM l JOIN r ON l.k = r.k AND l.n DIV r.n > 0";
    for (sql, keys, records) in [
        (BETWEEN, &[][..], "1,a,0"),
        (IN_LAST_STEPS, &[], "1,a,0"),
        (IN_LAST_STEPS, &["x"], "1,a,0"),
        (overflow, &[], &format!("1,{MAX},0 2,1,0")),
        (over, &["at"], &format!("1,{MAX},0 2,1,0")),
        (join, &[], "l:1,a,1 r:1,a,0"),
    ] {
        let mut pipeline = start(sql, &table(keys));
        pipeline.play(records);
        assert_eq!(pipeline.failures().len(), 1, "{sql}");
        pipeline.skips_failed_rows = true;
        pipeline.restart();
        pipeline.restart();
        assert_eq!((pipeline.failures().len(), pipeline.skipped), (0, 1), "{sql}");
    }
}

const CAST_BETWEEN: &str = "SELECT count(CAST(m AS INT)) AS c FROM (SELECT n, max(k) AS m FROM e GROUP BY n)";

#[test]
fn an_edit_cures_a_standing_row() {
    let mut pipeline = start(CAST_BETWEEN, &table(&[]));
    pipeline.play("1,-,1 1,5,2");
    assert!(pipeline.failures()[0].contains("CAST_INVALID_INPUT"));
    pipeline.edit(&CAST_BETWEEN.replace("CAST(", "try_cast("), &table(&[]));
    assert_eq!(pipeline.failures(), NOTHING);
    pipeline.play("1,7,1");
    assert_eq!(pipeline.table(), ["2"]);

    for (edited, rows) in [
        ("SELECT k, try_divide(12, sum(n)) AS x FROM e GROUP BY k", &["a"][..]),
        ("SELECT k, 12 DIV sum(n) AS x FROM e GROUP BY k HAVING sum(n) <> 0", &[]),
    ] {
        let mut pipeline = start(IN_LAST_STEPS, &table(&[]));
        pipeline.play("1,a,0");
        pipeline.edit(edited, &table(&[]));
        assert_eq!(pipeline.failures(), NOTHING);
        assert_eq!(pipeline.take_writes(), rows);
    }
}

#[test]
fn a_retraction_that_an_edit_makes_fail_stands_until_the_edit_is_undone() {
    let strict = CAST_BETWEEN.replace("count(CAST(m AS INT))", "count(*) AS rows, count(CAST(m AS INT))");
    let lenient = strict.replace("CAST(", "try_cast(");
    let mut pipeline = start(&lenient, &table(&[]));
    pipeline.play("1,-,1");
    pipeline.edit(&strict, &table(&[]));
    pipeline.play("1,7,1");
    pipeline.restart();
    assert_eq!(pipeline.failures().len(), 1);
    pipeline.edit(&lenient, &table(&[]));
    assert_eq!((pipeline.failures(), pipeline.table()), (vec![], vec!["1 1".to_owned()]));
}

#[test]
fn a_window_waits_for_a_row_that_stands_failed_before_it() {
    let windows = "SELECT unix_seconds(window.start) AS start, count(*) AS c, count(CAST(m AS INT)) AS numbers \
                   FROM (SELECT window, n, max(k) AS m FROM timed GROUP BY window(at, '1 minute'), n) \
                   GROUP BY window(window, '2 minutes')";
    let remembered = windows.replace("CAST(m AS INT)", "CAST(m AS INT) + year(current_date())");
    for (sql, options) in [(windows, append()), (windows, table(&["start"])), (&remembered, table(&["start"]))] {
        let mut pipeline = start(sql, &options);
        pipeline.play("1,-,1 2,5,2");
        pipeline.play("500,1,1");
        assert_eq!(pipeline.failures().len(), 1);
        assert!(!options.append || pipeline.table().is_empty());
        pipeline.edit(&sql.replace("CAST(", "try_cast("), &options);
        pipeline.play("900,1,1");
        assert_eq!((&pipeline.table()[..2], pipeline.late), (&["0 2 1", "480 1 1"].map(str::to_owned)[..], 0), "{sql}");
        assert!(pipeline.keys() <= 4);
    }
}

#[test]
fn a_window_that_was_written_stays_closed_while_a_failed_row_holds_the_watermark() {
    let sql = "SELECT unix_seconds(window.start) AS start, sum(c) AS c, count(CAST(m AS INT)) AS numbers \
               FROM (SELECT window, n, max(k) AS m, count(*) AS c FROM timed GROUP BY window(at, '1 minute'), n) \
               GROUP BY window(window, '2 minutes')";
    let mut pipeline = start(sql, &append());
    pipeline.idle.insert(("events".to_owned(), 1), true);
    pipeline.play("1,-,1");
    pipeline.play("500,1,1");
    pipeline.feed(1, &["2,5,1"]);
    pipeline.edit(&sql.replace("CAST(", "try_cast("), &append());
    assert_eq!((pipeline.table(), pipeline.late), (vec!["0 1 0".to_owned()], 1));
}

#[test]
fn a_pair_that_fails_a_join_s_condition_goes_with_either_of_its_rows() {
    let sums = "(SELECT k, sum(n) AS s FROM r GROUP BY k)";
    let mut pipeline =
        start(&format!("SELECT l.k, s FROM l LEFT JOIN {sums} t ON l.k = t.k AND n DIV s > 0"), &table(&["k"]));
    pipeline.play("l:1,a,6 r:1,a,0");
    assert!(pipeline.failures()[0].contains("DIVIDE_BY_ZERO"));
    pipeline.play("r:1,a,2");
    assert_eq!((pipeline.failures(), pipeline.table()), (vec![], vec!["a 2".to_owned()]));

    // The right side has two equal rows, which go one after the other.
    let sums = "(SELECT k, sum(n) AS s FROM r GROUP BY k, at)";
    let mut pipeline =
        start(&format!("SELECT k FROM l LEFT SEMI JOIN {sums} t ON l.k = t.k AND n DIV s > 0"), &table(&["k"]));
    for records in ["r:1,a,0 r:2,a,0", "l:1,a,6", "r:1,a,1", "r:2,a,1"] {
        pipeline.play(records);
    }
    assert_eq!((pipeline.failures(), pipeline.table()), (vec![], vec!["a".to_owned()]));
}

#[test]
fn a_total_that_comes_back_from_an_overflow_is_deleted_if_it_fails_having() {
    let mut pipeline = start("SELECT n, sum(bigint(k)) AS s FROM e GROUP BY n HAVING s > 5", &table(&[]));
    for records in [&format!("1,{MAX},1"), "1,1,1", &format!("1,-{MAX},1")] {
        pipeline.play(records);
    }
    assert_eq!(pipeline.take_writes(), [format!("1 {MAX}"), "delete 1".to_owned()]);
}

#[test]
fn skipped_pairs_leave_nothing_in_the_state() {
    let sql = "SELECT l.k, s FROM l JOIN (SELECT at, k, sum(n) AS s FROM r GROUP BY at, k) t \
               ON l.k = t.k AND l.at = t.at AND n DIV s > 0";
    let mut pipeline = start(sql, &table(&["k"]));
    pipeline.skips_failed_rows = true;
    let mut sizes = Vec::new();
    for at in (1000..3000).step_by(100) {
        pipeline.play(&format!("l:{at},a,1 r:{at},a,0"));
        sizes.push(pipeline.state_bytes());
    }
    assert_eq!(pipeline.skipped, 20);
    assert!(sizes[19] < 2 * sizes[1], "{sizes:?}");
}

const TOTALS: &str = "(SELECT k, sum(n) AS s FROM e GROUP BY k)";

#[test]
fn a_retraction_cancels_what_the_clock_once_gave() {
    for sql in [
        format!("SELECT now, sum(s) AS s FROM (SELECT s, year(current_date()) AS now FROM {TOTALS}) GROUP BY now"),
        format!("SELECT year(current_date()) AS now, s FROM {TOTALS}"),
    ] {
        let mut pipeline = start(&sql, &table(&["now"]));
        pipeline.play("1,a,1");
        assert_eq!(pipeline.take_writes(), ["2024 1"]);
        pipeline.side_inputs.time_micros += 366 * 86_400_000_000;
        pipeline.play("1,a,1");
        assert_eq!(super::sorted(pipeline.take_writes()), ["2025 2", "delete 2024"]);
    }
}

#[test]
fn a_retraction_cancels_what_a_static_table_once_gave() {
    for sql in [
        format!("SELECT zip, sum(s) AS s FROM {TOTALS} JOIN places ON k = id GROUP BY zip"),
        format!(
            "SELECT zip, sum(s) AS s FROM (SELECT s, (SELECT max(zip) FROM places) AS zip FROM {TOTALS}) GROUP BY zip"
        ),
        format!("SELECT zip, s FROM {TOTALS} JOIN places ON k = id"),
    ] {
        let mut pipeline = start(&sql, &table(&["zip"]));
        pipeline.side_inputs.tables.insert("places".to_owned(), places(&[("a", "old")]));
        pipeline.play("1,a,1");
        assert_eq!(pipeline.take_writes(), ["old 1"]);
        pipeline.side_inputs.tables.insert("places".to_owned(), places(&[("a", "new")]));
        pipeline.play("1,a,1");
        assert_eq!(super::sorted(pipeline.take_writes()), ["delete old", "new 2"], "{sql}");
    }
}

/// A database that gives all its rows for every key.
struct Database(RecordBatch);

impl LookupSource for Database {
    fn find(&self, keys: RecordBatch) -> Result<Vec<(Vec<usize>, RecordBatch)>, RunError> {
        Ok(vec![((0..keys.num_rows()).collect(), self.0.clone())])
    }
}

#[test]
fn a_retraction_cancels_what_a_lookup_table_once_gave() {
    let catalog = Catalog { lookup_tables: vec!["places".to_owned()], ..catalog() };
    for sql in [
        format!("SELECT zip, sum(s) AS s FROM {TOTALS} JOIN places ON k = id GROUP BY zip"),
        format!("SELECT zip, s FROM {TOTALS} JOIN places ON k = id"),
    ] {
        let staged = Query::plan_output(&catalog, &sql, &table(&["zip"])).unwrap().staged().unwrap();
        let mut pipeline = InMemoryPipeline::new(&staged, 1, 2);
        for (zip, writes) in [("old", &["old 1"][..]), ("new", &["delete old", "new 2"])] {
            let rows = places(&[("a", zip)]);
            let lookup = LookupTable::new(rows.schema(), Arc::new(Database(rows)), 10, Duration::from_secs(60));
            pipeline.side_inputs.lookups.insert("places".to_owned(), lookup);
            pipeline.play("1,a,1");
            assert_eq!(super::sorted(pipeline.take_writes()), writes, "{sql}");
        }
    }
}
