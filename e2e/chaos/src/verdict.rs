//! Demands that the pipelines come back unaided, and compares what each sink holds with what the feed sent.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::Duration;

use lockstep_blackbox::checker::{Differences, assert_exactly_once, await_counts, id_of};
use lockstep_blackbox::{Event, bucket};
use lockstep_e2e::{Record, try_for, wait_for, wait_until};
use serde_json::Value;

use crate::scene::Scene;
use crate::subject::{DELAY, Subject, Target, WINDOW};

/// It is only ever spent on a failure.
const PATIENCE: Duration = Duration::from_secs(420);
const GLANCE: Duration = Duration::from_millis(500);

/// An event as a sink holds it.
#[derive(Clone, Copy, Debug)]
struct Row {
    id: u64,
    partition: u64,
    offset: u64,
    version: u64,
}

/// A window's start, count and sum.
type Window = [u64; 3];

/// Waits until each pipeline says that it runs its latest spec on every partition, with all of its workers.
pub fn await_recovery(scene: &Scene) {
    let partitions = scene.topic.partitions();
    for subject in &scene.subjects {
        await_status(subject, "to be ready", |status| {
            let mut conditions = status["conditions"].as_array().into_iter().flatten();
            status["partitions"] == partitions && conditions.any(|it| it["type"] == "Ready" && it["status"] == "True")
        });
    }
}

/// Stops the feed, checks every sink, and returns how many events were sent.
pub fn check(Scene { topic, feed, subjects, .. }: Scene) -> u64 {
    // Each partition gets a record after the recovery, so that its last row shows which version runs.
    let (_, recovered_at) = topic.watermarks(0);
    wait_until("the feed to go on", || topic.watermarks(0).1 > recovered_at + 2);
    let sent = feed.finish();
    let source = topic.consume();
    // If this fails, the broker or the feed is at fault, and not the product.
    assert_exactly_once(source.iter().map(Record::text).map(id_of), sent);
    let ends = BTreeMap::from_iter(source.iter().map(|record| (record.partition as u64, record.offset + 1)));

    for subject in &subjects {
        println!("==> Checking {:?}", subject.sink);
        await_status(subject, "to reach the end", |status| {
            let at_end = |range: &Value| range["until"] == ends[&range["partition"].as_u64().unwrap()];
            let is_done = |output: &Value| {
                output["committed"].as_array().is_some_and(|all| all.len() == ends.len() && all.iter().all(at_end))
            };
            status["lag"] == 0 && status["outputs"].as_array().is_some_and(|outputs| outputs.iter().all(is_done))
        });
        let rows = wait_for("every event to be in the sink", || {
            let rows = rows(subject);
            let missing = Differences::of(rows.iter().map(|row| row.id), sent).missing;
            if missing.is_empty() { Ok(rows) } else { Err(format!("these are missing: {missing:?}")) }
        });
        check_rows(rows, sent, subject.version.load(Ordering::SeqCst).into());
        match &subject.target {
            Target::Tables(_) => await_counts(&subject.database(), "counts", sent),
            Target::Folders(prefix) => wait_for("the windows to be exact", || check_windows(windows(prefix), sent)),
            Target::Topic(_) => {}
        }
    }
    sent
}

fn await_status(subject: &Subject, what: &str, test: impl Fn(&Value) -> bool) {
    let waited = try_for(PATIENCE, || {
        let status = subject.status();
        if test(&status) { Ok(()) } else { Err(status).inspect_err(|_| sleep(GLANCE)) }
    });
    waited.unwrap_or_else(|status| panic!("gave up waiting for the {:?} pipeline {what}: {status}", subject.sink));
}

fn rows(subject: &Subject) -> Vec<Row> {
    const COLUMNS: [&str; 4] = ["id", "source_partition", "source_offset", "version"];
    let values: Vec<[u64; 4]> = match &subject.target {
        Target::Tables(_) => {
            let rows = subject.database().rows(&format!("SELECT {} FROM landed", COLUMNS.join(", ")));
            rows.iter().map(|row| std::array::from_fn(|column| row[column].parse().unwrap())).collect()
        }
        Target::Topic(topic) => topic.consume().iter().map(|record| fields(record.text(), COLUMNS)).collect(),
        Target::Folders(prefix) => folder(&format!("{prefix}/rows"), COLUMNS),
    };
    values.into_iter().map(|[id, partition, offset, version]| Row { id, partition, offset, version }).collect()
}

fn windows(prefix: &str) -> Vec<Window> {
    folder(&format!("{prefix}/windows"), ["start", "events", "total"])
}

fn folder<const N: usize>(prefix: &str, names: [&str; N]) -> Vec<[u64; N]> {
    bucket::keys(prefix).iter().flat_map(|key| bucket::lines(key)).map(|line| fields(&line, names)).collect()
}

fn fields<const N: usize>(json: &str, names: [&str; N]) -> [u64; N] {
    let row: Value = serde_json::from_str(json).unwrap_or_else(|error| panic!("{json}: {error}"));
    names.map(|name| row[name].as_u64().unwrap_or_else(|| panic!("no {name} in {json}")))
}

/// Each event is there once. In each partition, good versions wrote one after the other, up to the latest.
fn check_rows(mut rows: Vec<Row>, sent: u64, latest: u64) {
    assert_exactly_once(rows.iter().map(|row| row.id), sent);
    rows.sort_by_key(|row| (row.partition, row.offset));
    for partition in rows.chunk_by(|a, b| a.partition == b.partition) {
        let switches = Vec::from_iter(partition.chunk_by(|a, b| a.version == b.version).map(|run| run[0]));
        let versions = Vec::from_iter(switches.iter().map(|row| row.version));
        let in_order = versions[0] > 0 && versions.is_sorted() && versions.last() == Some(&latest);
        assert!(in_order, "the versions should rise to {latest}, but began at {switches:?}");
    }
}

/// Each window that the last event has closed is there once, and exact.
fn check_windows(mut found: Vec<Window>, sent: u64) -> Result<(), impl Debug> {
    let watermark = (sent - 1).saturating_sub(DELAY);
    let window = |start| [start, WINDOW, (start..start + WINDOW).map(|number| Event(number).amount()).sum()];
    let expected = Vec::from_iter((0..watermark / WINDOW).map(|index| window(index * WINDOW)));
    found.sort();
    let differs = (0..found.len().max(expected.len())).find(|&at| found.get(at) != expected.get(at));
    differs.map_or(Ok(()), |at| Err(format!("found {:?} in place of {:?}", found.get(at), expected.get(at))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows_of(ids_and_versions: &[(u64, u64)]) -> Vec<Row> {
        ids_and_versions.iter().map(|&(id, version)| Row { id, partition: 0, offset: id, version }).collect()
    }

    #[test]
    fn rows_pass_only_if_each_is_there_once_and_the_versions_rise() {
        let passes = |rows: &[(u64, u64)]| std::panic::catch_unwind(|| check_rows(rows_of(rows), 3, 2)).is_ok();
        assert!(passes(&[(2, 2), (0, 1), (1, 1)]));
        assert!(!passes(&[(0, 1), (0, 1), (2, 2)]), "a repeat hides a gap");
        assert!(!passes(&[(0, 2), (1, 1), (2, 2)]), "an old version came back");
        assert!(!passes(&[(0, 0), (1, 1), (2, 2)]), "a broken version wrote");
        assert!(!passes(&[(0, 1), (1, 1), (2, 1)]), "the last edit never took over");
    }

    #[test]
    fn windows_pass_only_if_each_is_there_once_and_exact() {
        let total = |start| (start..start + WINDOW).map(|number| Event(number).amount()).sum();
        let [first, second] = [0, WINDOW].map(|start| [start, WINDOW, total(start)]);
        let passes = |found: &[Window]| check_windows(found.to_vec(), 2 * WINDOW + DELAY + 1).is_ok();
        assert!(passes(&[second, first]));
        assert!(!passes(&[first]));
        assert!(!passes(&[first, second, second]));
        assert!(!passes(&[first, [WINDOW, WINDOW - 1, second[2]]]));
    }
}
