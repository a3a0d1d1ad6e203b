//! Joins give the same outcome with a table on disk as with one in memory.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use lockstep_sql::{Catalog, Mode, Query, QueryInput, RunError, json_lines, source_schema};
use lockstep_state::Scratch;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::tables::copy::TableCopy;
use crate::tables::disk::map::DiskLimits;
use crate::tables::topic_records::TopicRecords;

/// A record's partition, timestamp, key and value.
type Record = (i32, i64, String, Option<String>);

const VIEWS: [(&str, &str); 2] = [
    ("e", "SELECT CAST(key AS STRING) AS id, CAST(timestamp AS BIGINT) AS n FROM source"),
    (
        "t",
        "SELECT CAST(key AS STRING) AS id, v.* FROM \
         (SELECT key, from_json(CAST(value AS STRING), 'n INT, text STRING, tags ARRAY<INT>') AS v FROM raw)",
    ),
];

const JOINS: [&str; 12] = [
    "SELECT e.id, text FROM e JOIN t ON e.id = t.id",
    "SELECT e.id, t.* FROM t RIGHT JOIN e ON e.n = t.n AND t.id > e.id AND t.n % 3 > 0",
    "SELECT e.id, t.id FROM e JOIN t ON nullif(e.n, 1) <=> t.n AND length(e.id) = length(t.id)",
    "SELECT e.id, t.id FROM e JOIN t ON -CAST(e.n AS DOUBLE) = CAST(-t.n AS DOUBLE)",
    "SELECT id FROM e LEFT SEMI JOIN t ON e.n = t.n",
    "SELECT id FROM e WHERE NOT EXISTS (SELECT 1 FROM t WHERE t.id = e.id)",
    "SELECT e.id, x.id FROM e JOIN (SELECT id, explode(tags) AS tag FROM t) x ON e.n = x.tag",
    "SELECT e.id, b.id FROM e JOIN t a ON e.id = a.id LEFT JOIN t b ON a.n = b.n",
    "SELECT e.id, x.n FROM e JOIN (SELECT * FROM t WHERE n < unix_micros(current_timestamp())) x ON e.id = x.id",
    "SELECT e.id, x.text FROM e JOIN (SELECT a.id, b.text FROM t a JOIN t b ON a.n = b.n) x ON e.id = x.id",
    "SELECT e.id, x.id FROM e JOIN (SELECT t.* FROM VALUES (1), (2) v(n) LEFT JOIN t ON v.n = t.n) x ON e.n = x.n",
    // This fails for as long as the table has a row with 7, whichever keys a batch has.
    "SELECT e.id, 10 DIV x.rest, x.part FROM e JOIN (SELECT id, n AS rest, 10 DIV (n - 7) AS part FROM t) x USING (id)",
];

fn batch(records: &[Record]) -> RecordBatch {
    let times = TimestampMicrosecondArray::from_iter_values(records.iter().map(|record| record.1 * 1_000_000));
    let columns: Vec<ArrayRef> = vec![
        Arc::new(BinaryArray::from_iter_values(records.iter().map(|record| &record.2))),
        Arc::new(BinaryArray::from_iter(records.iter().map(|record| record.3.as_ref()))),
        Arc::new(StringArray::from(vec!["t"; records.len()])),
        Arc::new(Int32Array::from_iter_values(records.iter().map(|record| record.0))),
        Arc::new(Int64Array::from(vec![0; records.len()])),
        Arc::new(times.with_timezone("UTC")),
        Arc::new(Int32Array::from(vec![0; records.len()])),
    ];
    RecordBatch::try_new(source_schema(false), columns).unwrap()
}

fn records(max_bytes: usize, max_disk_bytes: u64) -> TopicRecords {
    TopicRecords::new(source_schema(false), DiskLimits { scratch: Scratch::temporary(), max_bytes, max_disk_bytes })
}

async fn plan(sql: &str) -> Query {
    let views = VIEWS.map(|(name, sql)| (name.to_owned(), sql.to_owned())).into();
    let catalog = Catalog { views, tables: vec![("raw".to_owned(), source_schema(false))], ..Catalog::default() };
    Query::plan(&catalog, sql, Mode::Stream).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
}

/// The rows and the bad records of events with the keys from 0 to 39.
fn run(query: &Query, copy: &TableCopy, time_micros: i64) -> Result<Vec<String>, RunError> {
    let events = Vec::from_iter((0..40).map(|number| (0, number, number.to_string(), None)));
    let mut input = QueryInput::new(batch(&events), time_micros);
    match copy.clone() {
        TableCopy::InMemory(rows) => input.tables.extend([("raw".to_owned(), rows)]),
        TableCopy::OnDisk(snapshot) => input.disk_tables.extend([("raw".to_owned(), snapshot as _)]),
    }
    let output = query.run_blocking(&input)?;
    let mut lines = json_lines(&output.rows, Catalog::default().time_zone).unwrap();
    lines.extend(output.bad.iter().map(|bad| format!("{bad:?}")));
    Ok(lines)
}

fn random_record(random: &mut StdRng) -> Record {
    let n = if random.random_ratio(1, 10) { "null".to_owned() } else { random.random_range(0..60).to_string() };
    let tags = Vec::from_iter((0..random.random_range(0..3)).map(|_| random.random_range(0..50)));
    let value = format!(r#"{{"n":{n},"text":"{}","tags":{tags:?}}}"#, random.random::<u64>());
    let key = random.random_range(0..80).to_string();
    (random.random_range(0..2), random.random_range(0..9), key, random.random_ratio(4, 5).then_some(value))
}

#[tokio::test]
async fn a_table_that_moves_to_disk_and_changes_there_joins_as_in_memory() {
    let mut queries = Vec::new();
    for sql in JOINS {
        queries.push((sql, plan(sql).await, plan(sql).await));
    }
    let mut failures = 0;
    for seed in 0..4 {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut in_memory, mut spilling) = (records(usize::MAX, 0), records(8 << 10, 1 << 30));
        let mut copies: Vec<(TableCopy, TableCopy)> = Vec::new();
        for step in 0..20 {
            let changes = Vec::from_iter((0..random.random_range(0..40)).map(|_| random_record(&mut random)));
            let is_caught_up = random.random();
            in_memory.add(batch(&changes), is_caught_up).unwrap();
            spilling.add(batch(&changes), is_caught_up).unwrap();
            let earlier = copies.last().and_then(|(_, copy)| copy.on_disk());
            // Batches that still run hold some of the earlier copies.
            copies.retain(|_| random.random_ratio(2, 3));
            copies.push((in_memory.copy(None).unwrap(), spilling.copy(earlier.as_deref()).unwrap()));
            for (sql, first, second) in &queries {
                let (expected, found) = &copies[random.random_range(0..copies.len())];
                let outcome = run(first, expected, step * 3);
                failures += usize::from(outcome.is_err());
                assert_eq!(run(second, found, step * 3), outcome, "seed {seed}, step {step}: {sql}");
            }
        }
        assert!(copies.last().unwrap().1.on_disk().is_some());
    }
    assert!((1..80).contains(&failures), "{failures}");
}

/// A record for each of some keys, with the round as its text.
fn round(keys: usize, round: usize) -> RecordBatch {
    batch(&Vec::from_iter((0..keys).map(|key| (0, 0, key.to_string(), Some(format!(r#"{{"text":"{round}"}}"#))))))
}

#[tokio::test]
async fn replaced_rows_free_their_disk_and_a_snapshot_that_is_held_too_long_says_so() {
    let query = plan(JOINS[0]).await;
    let mut table = records(16 << 10, 1 << 20);
    table.add(round(300, 0), true).unwrap();
    let first = table.copy(None).unwrap();
    let mut last = first.clone();
    for number in 1..60 {
        assert_eq!(run(&query, &last, 0).unwrap()[0], format!(r#"{{"id":"0","text":"{}"}}"#, number - 1));
        table.add(round(300, number), true).unwrap();
        last = table.copy(last.on_disk().as_deref()).unwrap();
    }
    let outcome = run(&query, &first, 0);
    assert!(matches!(&outcome, Err(RunError::Unavailable(cause)) if cause.contains("changed while")), "{outcome:?}");
}

#[tokio::test]
async fn a_change_that_does_not_fit_leaves_the_last_snapshot_whole() {
    let query = plan(JOINS[0]).await;
    let mut table = records(16 << 10, 256 << 10);
    table.add(round(300, 0), true).unwrap();
    let last = table.copy(None).unwrap();
    let before = run(&query, &last, 0).unwrap();
    assert!(table.add(round(9000, 1), true).unwrap_err().to_string().contains("maxDiskBytes of 262144"));
    assert!(table.copy(None).is_err());
    assert_eq!((before.len(), run(&query, &last, 0).unwrap()), (40, before));
}

#[tokio::test]
async fn a_use_that_needs_every_row_is_refused_with_its_cause() {
    let mut table = records(16 << 10, 1 << 20);
    table.add(round(300, 0), true).unwrap();
    let copy = table.copy(None).unwrap();
    for (sql, cause) in [
        ("SELECT id, (SELECT count(*) FROM t) FROM e", "this query reads all of it"),
        ("SELECT e.id FROM e JOIN t ON e.n < t.n", "no equality"),
        ("SELECT id FROM e JOIN (SELECT id, max(n) FROM t GROUP BY id) x USING (id)", "GROUP BY"),
    ] {
        let error = run(&plan(sql).await, &copy, 0).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains("raise the table's maxBytes"), "{error}");
    }
}
