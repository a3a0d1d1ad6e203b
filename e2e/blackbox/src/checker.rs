//! Compares what a sink holds with what a [`Feed`](crate::Feed) sent.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_e2e::{Database, wait_for, wait_until};

use crate::Event;

/// How the events in a sink differ from the events `0..sent`.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Differences {
    /// Events that are not there.
    pub missing: BTreeSet<u64>,
    /// Events that are there more than once.
    pub repeated: BTreeSet<u64>,
    /// Events that were never sent.
    pub invented: BTreeSet<u64>,
}

impl Differences {
    /// Compares the numbers of the events that were found with the number that was sent.
    pub fn of(found: impl IntoIterator<Item = u64>, sent: u64) -> Self {
        assert!(sent > 0, "nothing was sent, so nothing can be checked");
        let mut differences = Self { missing: (0..sent).collect(), ..Self::default() };
        for number in found {
            if number >= sent {
                differences.invented.insert(number);
            } else if !differences.missing.remove(&number) {
                differences.repeated.insert(number);
            }
        }
        differences
    }
}

/// Asserts that each event was found once.
#[track_caller]
pub fn assert_exactly_once(found: impl IntoIterator<Item = u64>, sent: u64) {
    assert_eq!(Differences::of(found, sent), Differences::default(), "of {sent} events");
}

/// The `id` of a row that was written as JSON.
pub fn id_of(json: &str) -> u64 {
    let row: serde_json::Value = serde_json::from_str(json).unwrap_or_else(|error| panic!("{json}: {error}"));
    row["id"].as_u64().unwrap_or_else(|| panic!("no id in {json}"))
}

/// The `id` column of a table, which need not exist yet.
pub fn ids(database: &Database, table: &str) -> Vec<u64> {
    let rows = database.try_rows(&format!("SELECT id FROM {table}")).unwrap_or_default();
    rows.iter().map(|row| row[0].parse().unwrap()).collect()
}

/// Waits until no event is missing from the table, then asserts that each is there once.
#[track_caller]
pub fn await_rows(database: &Database, table: &str, sent: u64) {
    wait_for(&format!("{sent} events in {table}"), || {
        let missing = Differences::of(ids(database, table), sent).missing;
        missing.first().map_or(Ok(()), |first| Err(format!("{} are missing, from {first} on", missing.len())))
    });
    assert_exactly_once(ids(database, table), sent);
}

/// Waits until the table of [`counts_output`](crate::counts_output) has counted enough, then asserts every figure in it.
#[track_caller]
pub fn await_counts(database: &Database, table: &str, sent: u64) {
    wait_until(&format!("{sent} events to be counted in {table}"), || counted(database, table) >= sent);
    let mut amounts = BTreeMap::<String, Vec<u64>>::new();
    (0..sent).map(Event).for_each(|event| amounts.entry(event.bucket()).or_default().push(event.amount()));
    let line = |(bucket, amounts): (String, Vec<u64>)| {
        let (least, most) = (amounts.iter().min().unwrap(), amounts.iter().max().unwrap());
        format!("{bucket}|{}|{}|{least}|{most}", amounts.len(), amounts.iter().sum::<u64>())
    };
    let mut expected: Vec<_> = amounts.into_iter().map(line).collect();
    let mut found = database.lines(&format!("SELECT bucket, events, total, lowest, highest FROM {table}"));
    expected.sort();
    found.sort();
    assert_eq!(found, expected, "the table is on the left");
}

/// How many events the table of [`counts_output`](crate::counts_output) has counted.
pub fn counted(database: &Database, table: &str) -> u64 {
    let sum = database.try_rows(&format!("SELECT sum(events) FROM {table}"));
    sum.map_or(0, |rows| rows[0][0].parse().unwrap_or(0))
}

/// Waits until the table has more rows than it has now.
#[track_caller]
pub fn await_progress(database: &Database, table: &str) {
    let before = database.count(table);
    wait_until(&format!("{table} to grow beyond {before} rows"), || database.count(table) > before);
}

/// Waits until each of the partitions has more rows in the table than it has now.
#[track_caller]
pub fn await_progress_everywhere(database: &Database, table: &str, partitions: usize) {
    let sql = format!("SELECT source_partition, count(*) FROM {table} GROUP BY 1");
    let counts = || database.try_rows(&sql).unwrap_or_default().into_iter().collect::<BTreeSet<_>>();
    let before = counts();
    wait_for(&format!("all {partitions} partitions to reach {table}"), || {
        let moved: Vec<_> = counts().difference(&before).map(|row| row[0].clone()).collect();
        if moved.len() == partitions { Ok(()) } else { Err(format!("only {moved:?} did")) }
    });
}

/// For each partition, the versions of the query that wrote it, in order, each with the first offset that it wrote.
/// A version that wrote again after another one appears twice.
pub fn switches(database: &Database, table: &str) -> BTreeMap<i64, Vec<(i64, i64)>> {
    let mut switches = BTreeMap::<i64, Vec<(i64, i64)>>::new();
    for row in database.rows(&format!("SELECT source_partition, source_offset, version FROM {table} ORDER BY 1, 2")) {
        let [partition, offset, version] = [0, 1, 2].map(|column| row[column].parse().unwrap());
        let runs = switches.entry(partition).or_default();
        if runs.last().is_none_or(|(last, _)| *last != version) {
            runs.push((version, offset));
        }
    }
    switches
}

/// Asserts that these versions, and no others, wrote every partition one after the other.
#[track_caller]
pub fn assert_versions(database: &Database, table: &str, expected: &[i64]) {
    for (partition, runs) in switches(database, table) {
        let versions: Vec<_> = runs.iter().map(|(version, _)| *version).collect();
        assert_eq!(versions, expected, "partition {partition} was written as {runs:?}");
    }
}
