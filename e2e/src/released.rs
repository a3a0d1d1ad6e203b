//! What each release stored and promised, as kept in `e2e/released/VERSION`. Nothing here writes those files.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::repository;

const ADVICE: &str = "see docs/compatibility.md";

/// The text of a file, as each release had it.
#[track_caller]
pub fn each(file: &str) -> Vec<String> {
    let own = format!("e2e/released/{}/{file}", env!("CARGO_PKG_VERSION"));
    assert!(repository(&own).exists(), "this version has no {own}; {ADVICE}");
    let folders = std::fs::read_dir(repository("e2e/released")).unwrap();
    folders.map(|folder| std::fs::read_to_string(folder.unwrap().path().join(file)).unwrap()).collect()
}

/// Asserts that each line of each release's file is still among these facts.
#[track_caller]
pub fn assert_facts(file: &str, facts: &BTreeSet<String>) {
    // The test harness shows this if the test fails, as it does when a new version has no such file yet.
    println!("{file} would now be:\n{}", Vec::from_iter(facts.iter().map(String::as_str)).join("\n"));
    for text in each(file) {
        assert!(!text.is_empty(), "{file} is empty");
        assert_unbroken(file, text.lines().filter(|line| !facts.contains(*line)).map(str::to_owned).collect());
    }
}

/// Asserts that a value still has all that a release's had.
#[track_caller]
pub fn assert_kept(what: &str, released: &Value, current: &Value) {
    assert_unbroken(what, lost("", released, current));
}

/// Asserts that there are no breaks.
#[track_caller]
pub fn assert_unbroken(what: &str, breaks: Vec<String>) {
    assert!(breaks.is_empty(), "{what} no longer keeps what a release promised; {ADVICE}:\n{}", breaks.join("\n"));
}

/// What one value has that another lacks, or has otherwise. Fields and items may have been added.
pub fn lost(path: &str, old: &Value, new: &Value) -> Vec<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(_)) => {
            old.iter().flat_map(|(key, old)| lost(&format!("{path}.{key}"), old, &new[key])).collect()
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).flat_map(|(old, new)| lost(&format!("{path}[]"), old, new)).collect()
        }
        (Value::Array(old), Value::Array(new)) => {
            let is_gone = |old: &&Value| !new.iter().any(|new| lost("", old, new).is_empty());
            old.iter().filter(is_gone).map(|old| format!("{path} had {old}")).collect()
        }
        _ if old == new => Vec::new(),
        _ => vec![format!("{path} was {old}, and is {new}")],
    }
}
