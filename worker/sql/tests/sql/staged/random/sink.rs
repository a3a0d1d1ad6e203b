//! A model of a sink, which knows rows only by its own key.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use lockstep_sql::Message;
use serde_json::Value;

use super::case::{Case, Sink};
use super::draws::Draws;
use crate::staged::pipeline::InMemoryPipeline;

pub const COLUMNS: [&str; 5] = ["k", "j", "n", "at", "key"];

type Table = BTreeMap<String, String>;

/// These columns of a row that is in JSON.
fn values(row: &str, columns: &[&str]) -> String {
    let row: Value = serde_json::from_str(row).unwrap();
    Vec::from_iter(columns.iter().map(|column| row[column].to_string())).join(",")
}

/// The columns by which the sink replaces rows, if it does.
fn key_columns<'a>(case: &'a Case, pipeline: &InMemoryPipeline) -> Option<Vec<&'a str>> {
    match &case.sink {
        Sink::Appends => None,
        Sink::Topic => Some(vec!["key"]),
        Sink::Table(keys) if !keys.is_empty() => Some(keys.iter().map(String::as_str).collect()),
        Sink::Table(_) => Some(pipeline.staged.keys()?.into_iter().map(|index| COLUMNS[index]).collect()),
    }
}

/// The results in an order in which a consumer could read them: only each partition's are in order.
fn interleaved(results: &[Message], draws: &mut Draws) -> Vec<Message> {
    let mut partitions: BTreeMap<i32, VecDeque<Message>> = BTreeMap::new();
    for result in results {
        partitions.entry(result.partition).or_default().push_back(result.clone());
    }
    let mut partitions = Vec::from_iter(partitions.into_values());
    let mut read = Vec::new();
    while !partitions.is_empty() {
        let next = draws.below(partitions.len());
        read.extend(partitions[next].pop_front());
        partitions.retain(|partition| !partition.is_empty());
    }
    read
}

fn compacted(results: &[Message]) -> Vec<Message> {
    let mut seen = BTreeSet::new();
    let mut kept = Vec::from_iter(results.iter().rev().filter(|it| seen.insert((it.partition, &it.key))).cloned());
    kept.reverse();
    kept
}

/// Reads the results in batches of a random size.
fn writes(pipeline: &InMemoryPipeline, results: &[Message], draws: &mut Draws) -> Vec<(String, bool)> {
    results.chunks(draws.pick(&[3, 10, 30, 1000])).flat_map(|batch| pipeline.run_last_stage(batch)).collect()
}

fn apply(writes: &[(String, bool)], key: &[&str]) -> Table {
    let mut table = Table::new();
    for (row, is_deletion) in writes {
        if *is_deletion {
            table.remove(&values(row, key));
        } else {
            table.insert(values(row, key), values(row, &COLUMNS));
        }
    }
    table
}

/// Where several rows of the answer share a key, the sink may have any of them.
fn check_table(table: &Table, expected: &[String], key: &[&str]) {
    let rows = BTreeSet::from_iter(expected.iter().map(|row| (values(row, key), values(row, &COLUMNS))));
    let wrong = Vec::from_iter(table.clone().into_iter().filter(|row| !rows.contains(row)).map(|(_, row)| row));
    let missing = Vec::from_iter(rows.iter().filter(|(key, _)| !table.contains_key(key)).map(|(_, row)| row));
    assert!(wrong.is_empty() && missing.is_empty(), "by {key:?}, the sink has {wrong:?} and lacks {missing:?}");
}

/// Each result by itself must change the sink.
fn check_no_write_is_idle(pipeline: &InMemoryPipeline, results: &[Message], key: &[&str], may_repeat: bool) {
    let mut table = Table::new();
    for (row, is_deletion) in results.chunks(1).flat_map(|result| pipeline.run_last_stage(result)) {
        if is_deletion {
            assert!(table.remove(&values(&row, key)).is_some(), "{row} is deleted, but is not there");
        } else {
            let before = table.insert(values(&row, key), values(&row, &COLUMNS));
            assert!(may_repeat || before != Some(values(&row, &COLUMNS)), "{row} is written again");
        }
    }
}

pub fn check_results(case: &Case, pipeline: &InMemoryPipeline, expected: &[String], draws: &mut Draws) {
    let results = interleaved(&pipeline.results, draws);
    let written = writes(pipeline, &results, draws);
    let key = key_columns(case, pipeline);
    if let (Sink::Table(named), Some(key)) = (&case.sink, &key) {
        let keys = BTreeSet::from_iter(expected.iter().map(|row| values(row, key)));
        assert!(!named.is_empty() || keys.len() == expected.len(), "the query's own key {key:?} is not unique");
    }
    if !pipeline.staged.updates() {
        assert!(written.iter().all(|(_, is_deletion)| !is_deletion));
        let mut surplus: BTreeMap<String, i64> = BTreeMap::new();
        for (row, count) in written.iter().map(|(row, _)| (row, 1)).chain(expected.iter().map(|row| (row, -1))) {
            *surplus.entry(values(row, &COLUMNS)).or_default() += count;
        }
        surplus.retain(|_, count| *count != 0);
        assert!(surplus.is_empty(), "these rows are written too often, or too seldom: {surplus:?}");
        return;
    }
    let key = key.expect("results replace each other, but the sink has no key");
    if case.append {
        // Only the sink's keys make a final row replace another.
        assert!(matches!(&case.sink, Sink::Table(keys) if !keys.is_empty()));
        let rows = BTreeSet::from_iter(expected.iter().map(|row| values(row, &COLUMNS)));
        assert!(written.iter().all(|(row, is_deletion)| !is_deletion && rows.contains(&values(row, &COLUMNS))));
    }
    // A topic gets each total of a single aggregate. Unless it has HAVING, none is deleted, even if its key has a total.
    let gets_each_total = case.sink == Sink::Topic && pipeline.staged.fingerprint().starts_with("group by");
    if gets_each_total && !pipeline.staged.retracts() {
        let rows = BTreeSet::from_iter(written.iter().map(|(row, _)| values(row, &COLUMNS)));
        assert!(expected.iter().all(|row| rows.contains(&values(row, &COLUMNS))), "a total is not written");
        return;
    }
    check_table(&apply(&written, &key), expected, &key);
    if matches!(case.sink, Sink::Table(_)) && apply(&written, &key).len() < expected.len() {
        let mut at_once = InMemoryPipeline::new(&pipeline.staged, 0, 1);
        at_once.read(&case.records());
        at_once.drain(true);
        let greatest = apply(&at_once.run_last_stage(&at_once.results), &key);
        assert_eq!(apply(&written, &key), greatest, "the row that a shared key has depends on the order of work");
    }
    let refill = writes(pipeline, &interleaved(&compacted(&results), draws), draws);
    check_table(&apply(&refill, &key), expected, &key);
    check_no_write_is_idle(pipeline, &results[..results.len().min(60)], &key, gets_each_total);
}
