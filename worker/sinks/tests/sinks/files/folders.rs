//! Which folder a path names, and `partitionBy`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use lockstep_connector::Error;
use lockstep_sinks::files;
use serde_json::json;

use super::lake::Lake;
use super::load;
use crate::scripted::{Worker, assert_fails, context, labels, sink_batch, value_context};

/// A row for each key, whose value is its label.
fn keyed(keys: &[Option<&str>]) -> RecordBatch {
    let values: ArrayRef = Arc::new(StringArray::from(labels(0, 0..keys.len() as i64)));
    RecordBatch::try_from_iter_with_nullable([
        ("key", Arc::new(StringArray::from(keys.to_vec())) as _, true),
        ("value", values, true),
    ])
    .unwrap()
}

async fn worker(lake: &Lake, delivery: &str) -> Worker {
    let mut files = lake.files("json");
    files["partitionBy"] = json!(["KEY"]);
    let context = context(json!({"delivery": delivery, "sink": {"files": files}}), keyed(&[]).schema());
    Worker::holding(&context, &lake.ledgers(), 1).await
}

#[tokio::test]
async fn every_value_names_one_folder_inside_the_path_and_is_read_back() {
    let keys = ["..", "../../out", "/etc", "a=b%2F", "tab\t#1", "z\0", "é 😀+?"].map(Some);
    let folders =
        ["%2Fetc", "..%2F..%2Fout", "..", "__HIVE_DEFAULT_PARTITION__", "a%3Db%252F", "tab%09%231", "z%00", "é 😀+%3F"];
    for (lake, delivery) in [(Lake::local(), "AtMostOnce"), (Lake::local(), "ExactlyOnce"), (Lake::s3(), "ExactlyOnce")]
    {
        let rows = keyed(&[&keys[..], &[None]].concat());
        worker(&lake, delivery).await.commit(0, 0..8, &sink_batch(rows.clone(), 0, 0..)).await.unwrap();

        let paths = lake.paths("/part-").await;
        let found: Vec<_> = paths.iter().map(|path| path.rsplit_once('/').unwrap().0).collect();
        assert_eq!(found, folders.map(|folder| format!("data/key={folder}")));
        assert_eq!(lake.text(&paths[0]).await, "{\"value\":\"p0o002\"}\n");

        let table = load(lake.files("json"), 1 << 20).await.unwrap();
        let pairs = |batch: &RecordBatch| {
            let column = |name| batch[name].as_string::<i32>().iter().map(|text| text.map(str::to_owned));
            column("value").zip(column("key")).collect::<std::collections::BTreeMap<_, _>>()
        };
        assert_eq!(pairs(&table), pairs(&rows));
    }
}

#[tokio::test]
async fn a_thousand_values_in_one_batch_make_a_thousand_files() {
    let lake = Lake::local();
    let keys = (0..2000).map(|row| (row % 1000).to_string()).collect::<Vec<_>>();
    let rows = keyed(&keys.iter().map(|key| Some(key.as_str())).collect::<Vec<_>>());
    worker(&lake, "ExactlyOnce").await.commit(0, 0..2000, &sink_batch(rows, 0, 0..)).await.unwrap();
    assert_eq!((lake.paths("/part-").await.len(), lake.values().await.len()), (1000, 2000));
}

#[tokio::test]
async fn a_value_too_long_for_a_folder_is_a_bad_row() {
    for delivery in ["ExactlyOnce", "AtLeastOnce", "AtMostOnce"] {
        let lake = Lake::local();
        let long = "/".repeat(100);
        let mut worker = worker(&lake, delivery).await;
        let batch = sink_batch(keyed(&[Some("a"), Some(&long)]), 0, 0..);
        assert_fails(worker.commit(0, 0..2, &batch).await, Error::Rejected, "too long");
        assert_eq!(worker.sink.rehearse(&batch).await.unwrap().iter().map(|found| found.row).collect::<Vec<_>>(), [1]);
        assert_eq!((worker.read(0).await, lake.values().await), (Ok((1, 0)), Vec::new()));
    }
}

#[tokio::test]
async fn a_folder_has_one_position_by_whichever_link_it_is_reached() {
    for delivery in ["ExactlyOnce", "AtLeastOnce"] {
        let lake = Lake::local();
        let output = |path: &str| {
            value_context(json!({"delivery": delivery, "sink": {"files": {"path": format!("{}/{path}", lake.url)}}}))
        };
        for (link, destination) in [("link", "real/data"), ("circle", "circle")] {
            std::os::unix::fs::symlink(destination, format!("{}/{link}", lake.url)).unwrap();
        }
        Worker::holding(&output("link"), &lake.ledgers(), 1).await.send(0, 0..3).await.unwrap();
        for (epoch, path) in (2..).zip(["real/data", "link/", "link/../data"]) {
            assert_eq!(Worker::new(&output(path), &lake.ledgers(), epoch).claim(0).await, Ok((epoch, 3)), "{path}");
        }
        assert_fails(files::open(&output("circle")), Error::Invalid, "in a circle");
    }
}

#[tokio::test]
async fn the_position_of_a_relative_path_does_not_depend_on_the_working_directory() {
    for (path, name) in [("out", "./out"), ("./a/../out/", "./out"), ("../out", "./../out"), ("/no/./out", "/no/out")] {
        let mut writer = files::writer(&value_context(json!({"sink": {"files": {"path": path}}}))).unwrap();
        assert_eq!(writer.target().await.unwrap(), name);
    }
}
