//! Ledgers as a release left them. The folder `1` was written by version 0.1.0, and never changes.
//!
//! The tables and the progress topic in it are opened by the tests of their sinks.

use std::path::{Path, PathBuf};

use lockstep_connector::Error;
use lockstep_connector::sink::SinkContext;
use lockstep_e2e::repository;
use lockstep_protocol::Topic;
use lockstep_sinks::external::Ledgers;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::external::api_server::ApiServer;
use crate::files::lake::Lake;
use crate::scripted::{TOPIC, Worker, assert_fails, labels, sink_batch, value_context, values};

/// The files below a folder of the fixtures, by their paths within it.
pub fn fixture(name: &str) -> Vec<(String, String)> {
    fn walk(path: &Path) -> Vec<PathBuf> {
        let Ok(entries) = std::fs::read_dir(path) else { return vec![path.to_owned()] };
        entries.flat_map(|entry| walk(&entry.unwrap().path())).collect()
    }
    let root = repository("worker/sinks/tests/sinks/stored/1").join(name);
    let file = |path: PathBuf| {
        (path.strip_prefix(&root).unwrap().display().to_string(), std::fs::read_to_string(&path).unwrap())
    };
    let mut files: Vec<_> = walk(&root).into_iter().map(file).collect();
    files.sort();
    files
}

pub fn console() -> SinkContext {
    value_context(json!({"sink": {"console": {}}}))
}

fn directory(edit: impl Fn(String) -> String) -> (Ledgers, TempDir) {
    let state = TempDir::new().unwrap();
    for (name, text) in fixture("state-dir") {
        std::fs::write(state.path().join(name), edit(text)).unwrap();
    }
    (Ledgers::Directory(state.path().into()), state)
}

async fn config_maps(edit: impl Fn(String) -> String) -> ApiServer {
    let server = ApiServer::with_shards(&[]).await;
    for (_, text) in fixture("config-maps") {
        let object: Value = serde_json::from_str(&edit(text)).unwrap();
        server.cluster().config_maps.insert(object["metadata"]["name"].as_str().unwrap().to_owned(), object);
    }
    server
}

#[tokio::test]
async fn an_external_ledger_of_format_1_opens() {
    let (in_files, _state) = directory(|text| text);
    let server = config_maps(|text| text).await;
    for ledgers in [&in_files, &server.ledgers] {
        let mut worker = Worker::new(&console(), ledgers, 8);
        worker.sink.expect_topics(&[(TOPIC.to_owned(), Topic { partitions: 258, ..Topic::default() })].into());
        // Partition 256 has an entry in the second shard, and 257 only its starting position in the first.
        for (partition, epoch, position) in [(0, 7, 13), (256, 7, 22), (257, 0, 30)] {
            assert_eq!(worker.read(partition).await, Ok((epoch, position)));
            assert_eq!(worker.claim(partition).await, Ok((8, position)));
            let no_rows = sink_batch(values([""; 0]), partition, 0..);
            assert_eq!(worker.commit(partition, position..position + 1, &no_rows).await, Ok((8, position + 1)));
        }
    }
}

#[tokio::test]
async fn an_external_ledger_of_a_later_format_is_refused() {
    // The first makes each entry a later one. The second does that to the starting positions, which change their shape.
    for (old, new) in [(r#"1,\"from\""#, r#"2,\"from\""#), (r#"1,\"source\""#, r#"2,\"origin\""#)] {
        let later = |text: String| text.replace(old, new);
        let (in_files, _state) = directory(later);
        let server = config_maps(later).await;
        for ledgers in [&in_files, &server.ledgers] {
            assert_fails(Worker::new(&console(), ledgers, 8).sink.read().await, Error::Invalid, "run a later version");
        }
    }
}

/// The log of a worker that was killed between its commit and publishing, beside a file that an earlier try staged.
async fn lake(edit: impl Fn(String) -> String) -> Lake {
    let lake = Lake::local();
    for (path, text) in fixture("files") {
        lake.put(&path, edit(text)).await;
    }
    lake
}

#[tokio::test]
async fn a_files_log_of_format_1_opens_and_its_last_commit_is_published() {
    let lake = lake(|text| text).await;
    assert_eq!(lake.paths("/staging/").await.len(), 2);
    let mut worker = Worker::holding(&lake.output("ExactlyOnce"), &lake.ledgers(), 8).await;
    assert_eq!(worker.send(0, 3..5).await, Ok((8, 5)));
    assert_eq!((lake.values().await, lake.paths("/staging/").await), (labels(0, 0..5), Vec::new()));
}

#[tokio::test]
async fn a_files_log_of_a_later_format_is_refused_and_left_alone() {
    for field in ["entries", "from"] {
        let lake = lake(|text| text.replace(&format!("1,\"{field}\""), &format!("2,\"{field}\""))).await;
        let mut worker = Worker::new(&lake.output("ExactlyOnce"), &lake.ledgers(), 8);
        assert_fails(worker.claim(0).await, Error::Invalid, "run a later version");
        assert_eq!((lake.values().await.len(), lake.paths("/staging/").await.len()), (0, 2));
    }
}
