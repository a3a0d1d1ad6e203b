//! The stages of a query, connected in memory and compared with the batch engine.

mod event_time;
mod failed_rows;
mod fingerprints;
pub mod pipeline;
mod planning;
mod random;
mod released;
mod setup;
mod sink_keys;
mod sizes;
mod topologies;
mod ttl;
mod watermarks;

use std::collections::BTreeMap;
use std::time::Duration;

use chrono_tz::Tz;
use lockstep_sql::{
    Budget, Catalog, Message, Mode, Query, QueryInput, RunError, SinkKind, Slicing, StagedQuery, StreamOptions,
};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use self::pipeline::InMemoryPipeline;
use crate::fixture::{NOW_MICROS, Record, block_on, catalog, input, lines};
use crate::seeded::config;

/// Each value is `seconds,key,number`.
const EVENTS: &str = "(SELECT timestamp_seconds(int(p[0])) AS at, nullif(p[1], '') AS k, try_cast(p[2] AS INT) AS n \
                      FROM (SELECT split(CAST(value AS STRING), ',') AS p FROM source))";
const PER_MINUTE: &str =
    "SELECT unix_seconds(window.start) AS start, count(*) AS c FROM EVENTS GROUP BY window(at, '1 minute')";

fn options(append: bool, delay_seconds: Option<u64>, deduplicate: &[&str]) -> StreamOptions {
    StreamOptions {
        append,
        watermark: delay_seconds.map(|seconds| ("at".to_owned(), Duration::from_secs(seconds))),
        deduplicate: deduplicate.iter().map(|&name| name.to_owned()).collect(),
        sink: SinkKind::Table { keys: Vec::new() },
        ..StreamOptions::default()
    }
}

fn plan(sql: &str, options: &StreamOptions) -> Result<Query, String> {
    Query::plan_output(&catalog(), &sql.replace("EVENTS", EVENTS), options).map_err(|error| error.to_string())
}

fn staged(sql: &str, options: &StreamOptions) -> StagedQuery {
    plan(sql, options).unwrap().with_slicing(Slicing { records: 3, ..Slicing::default() }).staged().unwrap()
}

pub fn record(partition: i32, offset: usize, value: &str) -> Record {
    let topic = "events".to_owned();
    let ts = NOW_MICROS / 1000;
    Record { topic, partition, offset: offset as i64, ts, key: None, payload: Some(value.to_owned()) }
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

/// Records, and for each how much is read and merged after it.
type Script = Vec<((i32, u32, &'static str, Option<i32>), (bool, usize, i32, usize))>;

fn play(staged: &StagedQuery, script: &Script, partitions: i32) -> (InMemoryPipeline, Vec<Record>) {
    let mut pipeline = InMemoryPipeline::new(staged, 3, partitions);
    let mut records = Vec::new();
    let mut unread = 0;
    for ((source, seconds, key, number), (cut, shuffle, partition, most)) in script {
        let number = number.map(|number| number.to_string()).unwrap_or_default();
        records.push(record(*source, records.len(), &format!("{seconds},{key},{number}")));
        if *cut {
            pipeline.read(&records[std::mem::replace(&mut unread, records.len())..]);
            pipeline.merge(shuffle % staged.merge_stages(), partition % partitions, *most, false);
        }
    }
    pipeline.read(&records[unread..]);
    pipeline.drain(true);
    (pipeline, records)
}

fn for_scripts(check: impl Fn(Script, i32) -> Result<(), TestCaseError>) {
    let event = (0..3, 0..300u32, prop::sample::select(vec!["", "a", "b\0", "é"]), prop::option::of(-4..9));
    let scripts = prop::collection::vec((event, (any::<bool>(), 0..2usize, 0..4, 0..9usize)), 1..40);
    TestRunner::new(config(24)).run(&(scripts, 1..4), |(script, partitions)| check(script, partitions)).unwrap();
}

#[test]
fn results_equal_a_batch_query_whatever_the_cuts_partitions_and_interleaving() {
    let all = "SELECT k, count(*), count(n), count_if(n > 0), sum(n), avg(n), min(at), max(k), count(DISTINCT n), \
               sum(DISTINCT n), approx_count_distinct(n), bit_and(n), bit_or(n), bool_and(n > 0), bool_or(n > 7), \
               sum(n / 4), avg(CAST(n AS DECIMAL(5, 2))), max_by(n * 2, n), min(array(n, 1)), min(struct(n, k)), \
               approx_percentile(n, array(0, 0.5, 1)), percentile_approx(n / 2, 0.9), sort_array(collect_set(n)), \
               round(stddev(n), 6), round(var_pop(n), 6), count(*) FILTER (WHERE n < 0) FROM EVENTS GROUP BY k";
    let sliding = "SELECT window, k, sum(n) AS s FROM EVENTS GROUP BY window(at, '90 seconds', '1 minute'), k";
    let having = "SELECT k, upper(k), sum(n) + 1 FROM EVENTS GROUP BY k HAVING sum(n) % 2 = 0";
    let once =
        "SELECT k, count(*) FROM (SELECT DISTINCT k, at FROM EVENTS) GROUP BY window(at, '2 minutes', '1 minute'), k";
    let twice = "SELECT k, count(*) FROM EVENTS GROUP BY window(at, '2 minutes', '1 minute'), k";
    let cases = [
        (all, all, options(false, None, &[])),
        (having, having, options(false, None, &[])),
        (sliding, sliding, options(true, Some(300), &[])),
        ("SELECT DISTINCT k, n FROM EVENTS", "SELECT DISTINCT k, n FROM EVENTS", options(false, None, &[])),
        (
            "SELECT n, map('k', n) FROM EVENTS",
            "SELECT n, map('k', n) FROM EVENTS GROUP BY n",
            options(false, None, &["n"]),
        ),
        (twice, once, options(true, Some(300), &["k", "at"])),
    ];
    for (streaming, batch, options) in cases {
        let staged = staged(streaming, &options);
        let batch = block_on(Query::plan(&catalog(), &batch.replace("EVENTS", EVENTS), Mode::Batch)).unwrap();
        for_scripts(|script, partitions| {
            let (pipeline, records) = play(&staged, &script, partitions);
            let expected = sorted(lines(&block_on(batch.run(&input(&records))).unwrap()));
            prop_assert_eq!(pipeline.rows(), expected.clone());
            prop_assert_eq!(sorted(lines(&staged.preview(&input(&records), true).unwrap().outcome)), expected);
            let mut pipeline = pipeline;
            for source in 0..3 {
                pipeline.feed(source, &["9000,,", "9000,,"]);
            }
            prop_assert!(options.watermark.is_none() || pipeline.keys() <= 4, "{}", pipeline.keys());
            Ok(())
        });
    }
}

#[test]
fn the_rows_that_are_made_of_results_keep_to_the_budget() {
    let sql = "SELECT k, explode(sequence(1, 4000)) FROM (SELECT DISTINCT k FROM EVENTS)";
    let mut pipeline = InMemoryPipeline::new(&staged(sql, &options(false, None, &[])), 1, 1);
    for key in 0..100 {
        pipeline.feed(0, &[&format!("0,{key},")]);
    }
    let budget = Budget::of(1 << 20);
    let run = |count: usize| {
        let results = QueryInput::new(Message::records(&pipeline.results[..count]).unwrap(), 0);
        pipeline.staged.last().run(&QueryInput { budget: budget.clone(), ..results })
    };
    assert!(matches!(run(100), Err(RunError::TooLarge(_))));
    assert_eq!(run(2).unwrap().0.rows.num_rows(), 8000);
    assert!(budget.bytes_spent() > 8000 * 32);
}

#[test]
fn the_end_of_a_bounded_run_makes_late_only_the_groups_that_it_wrote_for_good() {
    for (append, last, late) in [(false, r#"{"start":0,"c":2}"#, 0), (true, r#"{"start":0,"c":1}"#, 1)] {
        let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(append, Some(600), &[])), 1, 1);
        pipeline.feed(0, &["1,,", "99999,,"]);
        pipeline.drain(true);
        pipeline.feed(0, &["2,,", "61,,"]);
        pipeline.drain(true);
        assert_eq!(
            (&pipeline.rows()[..2], pipeline.late),
            (&[last, r#"{"start":60,"c":1}"#].map(str::to_owned)[..], late)
        );
    }
}

#[test]
fn a_key_is_forgotten_after_the_delay_wherever_batches_are_cut() {
    let values = ["0,a,1", "10,a,2", "11,a,3", "100,a,4", "105,a,5", "109,b,6", "110,a,7"];
    for size in 1..=values.len() {
        let mut pipeline =
            InMemoryPipeline::new(&staged("SELECT at, k, n FROM EVENTS", &options(false, Some(10), &["k"])), 1, 1);
        for batch in values.chunks(size) {
            pipeline.feed(0, batch);
        }
        let number = |line: &String| serde_json::from_str::<serde_json::Value>(line).unwrap()["n"].as_i64().unwrap();
        assert_eq!(Vec::from_iter(pipeline.rows().iter().map(number)), [1, 3, 4, 6], "{size}");
    }
}

#[test]
fn doubles_are_summed_without_rounding() {
    let sql = "SELECT sum(double(k)) AS s, var_pop(double(k) * 0 + n + 1e9) AS v FROM EVENTS";
    let mut pipeline = InMemoryPipeline::new(&staged(sql, &options(false, None, &[])), 1, 1);
    for value in ["0,1e300,1", "0,0.1,2", "0,-1e300,3", "0,0,6"].iter() {
        pipeline.feed(0, &[value]);
    }
    assert_eq!(pipeline.rows(), [r#"{"s":0.1,"v":3.5}"#]);
}

#[test]
fn intervals_pass_through_state() {
    let sql = "SELECT INTERVAL 1 MONTH * n = INTERVAL 2 MONTHS AS two, max(INTERVAL 1 MONTH * n) = INTERVAL 2 MONTHS AS most, \
               min(INTERVAL 1 DAY * n) = INTERVAL 2 DAYS AS least FROM EVENTS GROUP BY INTERVAL 1 MONTH * n";
    let mut pipeline = InMemoryPipeline::new(&staged(sql, &options(false, None, &[])), 1, 1);
    pipeline.feed(0, &["0,a,2"]);
    assert_eq!(pipeline.rows(), [r#"{"two":true,"most":true,"least":true}"#]);
}

#[test]
fn a_total_that_overflows_stands_failed_until_it_fits_again() {
    let mut pipeline =
        InMemoryPipeline::new(&staged("SELECT sum(bigint(k)) AS s FROM EVENTS", &options(false, None, &[])), 1, 1);
    pipeline.feed(0, &["0,9223372036854775807,"]);
    pipeline.feed(0, &["0,1,"]);
    assert!(pipeline.failures()[0].contains("ARITHMETIC_OVERFLOW"));
    assert_eq!(pipeline.rows(), [r#"{"s":9223372036854775807}"#]);
    pipeline.feed(0, &["0,-2,"]);
    assert_eq!((pipeline.failures(), pipeline.rows()), (vec![], vec![r#"{"s":9223372036854775806}"#.to_owned()]));
}

#[test]
fn stored_state_opens_and_a_later_format_is_refused() {
    let sql = "SELECT k, count(DISTINCT n) AS d, sum(n) AS s, avg(n) AS a, max(n) AS m FROM EVENTS GROUP BY window(at, '1 minute'), k";
    let mut pipeline = InMemoryPipeline::new(&staged(sql, &options(false, Some(0), &[])), 1, 1);
    let stored = include_str!("../../fixtures/changelog-1.txt").lines().map(|line| {
        let (key, value) = line.split_once(' ').unwrap();
        (hex::decode(key).unwrap(), hex::decode(value).unwrap())
    });
    pipeline.changelogs.insert((0, 0), stored.collect());
    // It holds the records `1,a,3` and `2,a,5`.
    pipeline.feed(0, &["3,a,3", "4,a,1"]);
    assert_eq!(pipeline.rows(), [r#"{"k":"a","d":3,"s":12,"a":3.0,"m":5}"#]);
    assert!(pipeline.restore(0, 0).restore(&[3, 0], Some(&[0; 8])).unwrap_err().0.contains("format 3"));
}

#[test]
fn a_total_that_a_later_one_replaces_cannot_fail() {
    let sql = "SELECT count(*) / count_if(n = 1) AS r FROM EVENTS";
    let mut pipeline = InMemoryPipeline::new(&staged(sql, &options(false, None, &[])), 1, 1);
    for value in ["0,,0", "0,,1"].iter() {
        pipeline.feed(0, &[value]);
    }
    assert_eq!(pipeline.rows(), [r#"{"r":2.0}"#]);
}

#[test]
fn windows_stay_open_again_after_a_bounded_run() {
    let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(true, Some(3600), &["at"])), 1, 2);
    pipeline.feed(0, &["0,,"]);
    pipeline.drain(true);
    for value in ["5400,,", "5410,,"].iter() {
        pipeline.feed(0, &[value]);
    }
    pipeline.drain(true);
    assert_eq!(pipeline.rows(), [r#"{"start":0,"c":1}"#, r#"{"start":5400,"c":2}"#]);
}
