//! Large rows, hot keys, exact values, and work that grows no faster than the job.

use super::pipeline::InMemoryPipeline;
use super::setup::*;

#[test]
fn a_group_that_outgrows_a_kafka_record_fails_alone() {
    let totals = Vec::from_iter((0..8).map(|n| format!("length(max(if(n = {n}, repeat('x', 190000), ''))) AS c{n}")));
    let sql = format!("SELECT k, {} FROM e GROUP BY k", totals.join(", "));
    for skips in [false, true] {
        let mut pipeline = start(&sql, &table(&[]));
        pipeline.skips_failed_rows = skips;
        pipeline.play(&(Vec::from_iter((0..8).map(|n| format!("0,large,{n}"))).join(" ") + " 0,small,0"));
        assert_eq!(pipeline.table(), ["small 190000 0 0 0 0 0 0 0"]);
        assert_eq!((pipeline.failures().len(), pipeline.skipped), (usize::from(!skips), u64::from(skips)));
        assert_records_fit(&pipeline);
    }
}

fn assert_records_fit(pipeline: &InMemoryPipeline) {
    assert!(pipeline.changelogs.values().flatten().all(|(key, value)| key.len() + value.len() < 1_000_000));
}

#[test]
fn large_rows_pass_through_joins_rankings_and_over() {
    let large = "(SELECT at, k, max(n) AS n, repeat(k, 400000) AS text FROM e GROUP BY at, k)";
    for sql in [
        format!("SELECT x.k, length(least(x.text, y.text)) AS size FROM {large} x JOIN {large} y ON x.text >= y.text"),
        format!("SELECT k, length(text) AS size FROM (SELECT * FROM {large} ORDER BY text LIMIT 1)"),
        format!("SELECT k, length(max(text) OVER (PARTITION BY k ORDER BY at)) AS size FROM {large}"),
    ] {
        let mut pipeline = start(&sql, &table(&["k"]));
        pipeline.play("0,a,1");
        pipeline.play("1,a,1");
        assert_eq!((pipeline.table(), pipeline.failures()), (vec!["a 400000".to_owned()], vec![]), "{sql}");
        assert_records_fit(&pipeline);
    }
}

#[test]
fn a_pair_that_outgrows_a_kafka_record_fails_alone() {
    let sql = "SELECT length(least(l.k, r.k)) AS size FROM l JOIN r ON l.n = r.n";
    let mut pipeline = start(sql, &table(&[]));
    let text = "x".repeat(600_000);
    pipeline.play(&format!("l:0,{text},1 r:0,{text},1 l:0,a,2 r:0,b,2"));
    assert_eq!(pipeline.table(), ["1"]);
    assert!(pipeline.failures()[0].contains("900 KiB"));
    assert_records_fit(&pipeline);
}

fn many(count: usize, record: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(record)).join(" ")
}

#[test]
fn a_hot_key_s_pairs_come_in_pieces() {
    let mut pipeline = start("SELECT l.n AS x, r.n AS y FROM l JOIN r ON l.k = r.k", &table(&[]));
    pipeline.budget_bytes = 100_000;
    pipeline.play(&many(200, |n| format!("l:0,a,{n}")));
    let values = Vec::from_iter((0..200).map(|n| format!("0,a,{n}")));
    let record = |value: &String| crate::fixture::Record { topic: "r".to_owned(), ..super::record(0, 0, value) };
    pipeline.read(&Vec::from_iter(values.iter().map(record)));
    for partition in 0..2 {
        pipeline.merge(0, partition, usize::MAX, false);
    }
    assert!((1..10_000).contains(&pipeline.results.len()), "{}", pipeline.results.len());
    pipeline.drain(false);
    let mut rows = pipeline.rows();
    assert_eq!(rows.len(), 40_000);
    rows.dedup();
    assert_eq!(rows.len(), 40_000);
}

#[test]
fn the_copies_of_one_pair_come_in_pieces() {
    let mut pipeline = start("SELECT l.k FROM l JOIN r ON l.k = r.k", &table(&[]));
    pipeline.budget_bytes = 100_000;
    pipeline.play(&many(200, |_| "l:0,a,1".to_owned()));
    let record = || crate::fixture::Record { topic: "r".to_owned(), ..super::record(0, 0, "0,a,1") };
    pipeline.read(&Vec::from_iter((0..200).map(|_| record())));
    for partition in 0..2 {
        pipeline.merge(0, partition, usize::MAX, false);
    }
    assert!((1..10_000).contains(&pipeline.results.len()), "{}", pipeline.results.len());
    pipeline.drain(false);
    assert_eq!(pipeline.rows().len(), 40_000);
}

#[test]
fn values_pass_through_a_join_exactly_and_keys_match_as_in_spark() {
    let side = "(SELECT double(k) AS d, n, map(n, array(struct(double(k) AS x, NULL AS y))) AS m FROM VIEW )";
    let sql = format!(
        "SELECT string(x.d) AS a, string(y.d) AS b, string(x.m[x.n][0].x) AS c FROM {} x JOIN {} y ON x.d = y.d AND x.m[x.n][0].x = y.d",
        side.replace("VIEW", "l"),
        side.replace("VIEW", "r")
    );
    let mut pipeline = start(&sql, &table(&[]));
    pipeline.play("l:0,-0.0,1 l:0,NaN,1 r:0,0.0,1 r:0,NaN,1");
    assert_eq!(pipeline.table(), ["-0.0 0.0 -0.0", "NaN NaN NaN"]);
}

/// How many entries of the changelogs a batch writes or deletes.
fn entries_changed(pipeline: &mut InMemoryPipeline, records: &str) -> usize {
    let before = pipeline.changelogs.clone();
    pipeline.play(records);
    let mut changed = 0;
    for (place, after) in &pipeline.changelogs {
        changed += after.iter().filter(|(key, value)| before[place].get(*key) != Some(value)).count();
        changed += before[place].keys().filter(|key| !after.contains_key(*key)).count();
    }
    changed
}

#[test]
fn one_more_row_of_a_hot_key_changes_little() {
    for (sql, key) in [
        ("SELECT n, sum(n) OVER (PARTITION BY k ORDER BY at) AS x FROM e", "n"),
        ("SELECT n, lag(n) OVER (PARTITION BY k ORDER BY at) AS x FROM e", "n"),
        ("SELECT n, lead(n) OVER (PARTITION BY k ORDER BY at) AS x FROM e", "n"),
        ("SELECT n, max(n) OVER (PARTITION BY k ORDER BY at ROWS 3 PRECEDING) AS x FROM e", "n"),
        (
            "SELECT k, n FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY at DESC) AS p FROM e) WHERE p = 1",
            "k",
        ),
        ("SELECT n FROM e WHERE k IN (SELECT k FROM e)", "n"),
        ("SELECT n FROM e x WHERE NOT EXISTS (SELECT 1 FROM e WHERE k = x.k)", "n"),
        ("SELECT k, min(c) AS m FROM (SELECT k, n, sum(n) AS c FROM e GROUP BY k, n) GROUP BY k", "k"),
    ] {
        let mut pipeline = start(sql, &table(&[key]));
        pipeline.play(&many(500, |n| format!("{n},a,{n}")));
        // A join that looked at every earlier row would not finish within this budget.
        pipeline.budget_bytes = 2000;
        pipeline.results.clear();
        assert!(entries_changed(&mut pipeline, "500,a,500") < 20, "{sql}");
        assert!(pipeline.results.len() <= 2, "{sql}");
        pipeline.read(&[super::record(0, 0, "501,a,501")]);
        assert_eq!(pipeline.drain(false), 2 * pipeline.staged.merge_stages(), "{sql}");
    }
}
