//! Finding a table's files, JSON tables, and modules.

use lockstep_connector::{Error, Secrets};
use lockstep_sinks::files;
use lockstep_sql_types::types;

use super::lake::Lake;
use super::{lines, load};
use crate::scripted::assert_fails;

const ROOMY: usize = 1 << 20;

#[tokio::test]
async fn a_folder_is_one_table_with_the_columns_of_its_hive_folders() {
    for lake in [Lake::local(), Lake::s3()] {
        lake.put("data/day=2024-01-01/hour=7/code=007/a.csv", "id,name\n1,one\n").await;
        lake.put("data/day=2024-01-02/hour=__HIVE_DEFAULT_PARTITION__/code=8/a.csv", "NOTE;ID\nnew;2\n").await;
        for ignored in ["data/_SUCCESS", "data/.a.csv.crc", "data/_temporary/a.csv", "data-old/a.csv"] {
            lake.put(ignored, "other\n9\n").await;
        }
        let table = load(lake.files("csv"), ROOMY).await.unwrap();
        let expected = [
            r#"{"id":"1","name":"one","NOTE":null,"day":"2024-01-01","hour":7,"code":"007"}"#,
            r#"{"id":"2","name":null,"NOTE":"new","day":"2024-01-02","hour":null,"code":"8"}"#,
        ];
        assert_eq!(lines(&table), expected);
        assert_eq!(*table["day"].data_type(), types::DATE);
    }
}

#[tokio::test]
async fn json_is_read_as_lines_or_as_an_array_with_types_that_fit_every_file() {
    let lake = Lake::local();
    lake.put("data/a.json", "\u{feff}{\"id\": 1, \"at\": {\"x\": 1}, \"none\": null}\r\n\r\n{\"id\": 2}").await;
    lake.put("data/b.json", "[\n  {\"id\": \"c\",\n   \"at\": {\"x\": 1.5, \"tags\": [true]}}\n]\n").await;
    let expected = [
        r#"{"id":"1","at":{"x":1.0,"tags":null},"none":null}"#,
        r#"{"id":"2","at":null,"none":null}"#,
        r#"{"id":"c","at":{"x":1.5,"tags":[true]},"none":null}"#,
    ];
    assert_eq!(lines(&load(lake.files("json"), ROOMY).await.unwrap()), expected);
}

#[tokio::test]
async fn json_integers_past_a_bigint_keep_their_digits() {
    let lake = Lake::local();
    let rows = [
        r#"{"id":89014103211118510721,"of":[{"id":18446744073709551615}],"share":0.5}"#,
        r#"{"id":7,"of":[{"id":-9223372036854775809}],"share":2.0}"#,
    ];
    lake.put("data", rows.join("\n")).await;
    assert_eq!(lines(&load(lake.files("json"), ROOMY).await.unwrap()), rows);
}

#[tokio::test]
async fn what_is_no_table_gets_the_cause() {
    let lake = Lake::local();
    assert_fails(load(lake.files("csv"), ROOMY).await, Error::Outage, "is missing or empty");
    let deep = format!("{}1{}", "{\"a\":".repeat(100_000), "}".repeat(100_000));
    let cases: [(&str, &[u8], &str); 7] = [
        ("parquet", b"id,name\n", "set files.format to csv or json"),
        ("csv", b"PAR1....PAR1", "set files.format to parquet"),
        ("csv", b"PK\x03\x04", "save the table as CSV"),
        ("json", b"{\"a\": 1}\n{\"a\": ", "line 2"),
        ("json", b"[1, 2]", "row 1 is not an object"),
        ("json", deep.as_bytes(), "recursion limit"),
        ("csv", &[b'a'; ROOMY + 1], "larger than the limit of 1048576 bytes"),
    ];
    for (format, bytes, words) in cases {
        lake.put("data", bytes).await;
        assert_fails(load(lake.files(format), ROOMY).await, Error::Invalid, words);
    }
}

#[tokio::test]
async fn a_module_is_fetched_within_its_limit() {
    for lake in [Lake::local(), Lake::s3()] {
        let mut settings = lake.files("");
        settings.as_object_mut().unwrap().remove("format");
        let wasm = serde_json::from_value(settings).unwrap();
        let secrets = Secrets::default();
        assert_fails(files::fetch(&wasm, &secrets, 4).await, Error::Outage, "does not exist");
        lake.put("data", b"\0asm").await;
        assert_eq!(files::fetch(&wasm, &secrets, 4).await.unwrap(), &b"\0asm"[..]);
        assert_fails(files::fetch(&wasm, &secrets, 3).await, Error::Invalid, "the limit is 3");
    }
}
