//! Drawn cases with Apache Spark's own batch answers. `oracle/README.md` says how they are recorded.

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use serde::Deserialize;
use serde_json::{Value, json};

use super::case::{Case, schedules};
use super::sink::COLUMNS;
use super::{run, usual_cases};

#[derive(Deserialize)]
struct Recorded {
    #[serde(flatten)]
    case: Case,
    rows: Vec<Vec<Value>>,
}

/// Writes the usual cases that can run, for Spark to answer.
fn write_cases(path: &str) {
    let mut lines = String::new();
    for mut case in usual_cases() {
        if let Ok(Some(_)) = case.plan() {
            lines += &format!("{}\n", json!(case));
        }
    }
    std::fs::write(path, lines).unwrap();
}

#[test]
fn a_stream_gives_the_answers_that_spark_gave() {
    if let Ok(path) = std::env::var("WRITE_DRAWN_CASES") {
        write_cases(&path);
    }
    let mut runner = TestRunner::deterministic();
    let lines = Vec::from_iter(include_str!("../../../fixtures/spark-streams.jsonl").lines());
    assert!(lines.len() >= 150);
    for line in lines {
        let Recorded { mut case, rows } = serde_json::from_str(line).unwrap();
        // The output is shown only if the test fails.
        println!("{}", case.sql);
        let object = |row| Value::from_iter(COLUMNS.into_iter().zip(row)).to_string();
        let expected = Vec::from_iter(rows.into_iter().map(object));
        let staged = case.plan().unwrap().unwrap();
        run::check(&case, &staged, &expected, &schedules().new_tree(&mut runner).unwrap().current());
    }
}
