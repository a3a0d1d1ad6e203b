//! Settings that cannot work are refused before anything is touched.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use lockstep_connector::Error;
use lockstep_sinks::files;
use lockstep_sql_types::types;
use serde_json::{Value, json};

use crate::scripted::{assert_fails, context};

#[track_caller]
fn assert_refused(output: Value, columns: &[(&str, DataType)], words: &str) -> String {
    let fields: Vec<_> = columns.iter().map(|(name, kind)| types::field(*name, kind.clone())).collect();
    assert_fails(files::open(&context(output, Arc::new(Schema::new(fields)))), Error::Invalid, words)
}

#[test]
fn paths_and_credentials() {
    let keys = json!({"accessKeyId": "id", "secretAccessKey": "hunter2"});
    let cases = [
        (json!({"path": "s3://lake/a"}), "accessKeyId and secretAccessKey, or ambientCredentials"),
        (json!({"path": "s3://lake/a", "s3": {"accessKeyId": "id"}}), "accessKeyId and secretAccessKey"),
        (json!({"path": "gs://lake/a"}), "serviceAccountKey, or ambientCredentials"),
        (json!({"path": "az://lake/a", "azure": {"account": "me"}}), "accessKey"),
        (json!({"path": "/data/a", "s3": keys}), "sink.files.s3 does not apply"),
        (json!({"path": "s3://lake", "s3": keys}), "s3://lake/events"),
        (json!({"path": "s3://lake/a/../b", "s3": keys}), "`..`"),
        (json!({"path": "s3://id:hunter2@lake/a"}), "s3://bucket/folder"),
        (json!({"path": "s3://lake/a", "s3": {"endpoint": "minio:9000"}}), "http://host:port"),
        (json!({"path": "hdfs://lake/a"}), "file://, s3://, gs:// or az://"),
        (json!({"path": "file://data/a"}), "three slashes"),
        (json!({"path": "/data/a", "csv": {}}), "format: csv"),
        (json!({"path": "/data/a", "format": "csv", "csv": {"separator": "||"}}), "one ASCII character"),
        (json!({"path": "/data/a", "format": "csv", "csv": {"encoding": "latin1"}}), "always writes UTF-8"),
        (json!({"path": "/data/a", "partitionBy": ["dya"]}), "no column `dya`"),
        (json!({"path": "/data/a", "partitionBy": ["day", "DAY"]}), "twice"),
        (json!({"path": "/data/a", "partitionBy": ["day", "n"]}), "no column is left"),
    ];
    for (files, words) in cases {
        let message =
            assert_refused(json!({"sink": {"files": files}}), &[("day", types::DATE), ("n", types::INT)], words);
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn dead_letters_inside_the_target_or_on_another_store() {
    for (target, words) in
        [("/data/a/dead", "mix up"), ("a", "mix up"), ("/data", "mix up"), ("s3://lake/dead", "on its store")]
    {
        let output =
            json!({"badRecords": {"policy": "DeadLetter", "target": target}, "sink": {"files": {"path": "/data/a"}}});
        assert_refused(output, &[("n", types::INT)], words);
    }
}

#[test]
fn columns_that_a_format_cannot_hold() {
    let cases = [
        ("csv", "value", types::BINARY, "cast it to STRING"),
        ("csv", "tags", types::array(types::INT), "use to_json"),
        ("parquet", "nothing", types::array(types::VOID), "cast the NULL"),
        ("orc", "wait", types::DAY_TIME, "INTERVAL DAY TO SECOND in `wait`"),
        ("avro", "by_id", types::map(types::INT, types::INT), "keys STRING"),
        ("avro", "count(1)", types::BIGINT, "not an Avro name"),
        ("json", "ID", types::INT, "two columns named `ID`"),
    ];
    for (format, name, kind, words) in cases {
        let output = json!({"sink": {"files": {"path": "/data/a", "format": format}}});
        assert_refused(output, &[("id", types::INT), (name, kind)], words);
    }
}

#[test]
fn a_partition_column_that_readers_would_skip() {
    for name in ["_day", ".day"] {
        let output = json!({"sink": {"files": {"path": "/data/a", "partitionBy": [name]}}});
        assert_refused(output, &[(name, types::DATE), ("n", types::INT)], "readers skip");
    }
}
