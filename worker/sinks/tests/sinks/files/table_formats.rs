//! Files and folders as other tools leave them, and stores that answer wrongly.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, TimestampNanosecondArray};
use lockstep_connector::Error;
use lockstep_e2e::{Fault, Proxy, services};
use orc_prost::Message;
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{Footer, PostScript};
use parquet::arrow::ArrowWriter;

use super::lake::Lake;
use super::{lines, load};
use crate::scripted::{Worker, assert_fails, labels, sink_batch, values};

const ROOMY: usize = 1 << 20;

fn parquet(batch: &RecordBatch) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

#[tokio::test]
async fn a_table_with_a_log_is_not_read_as_plain_files_and_a_sink_there_warns() {
    let logs = [
        ("_delta_log/00000000000000000000.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ];
    for (log, name) in logs {
        for lake in [Lake::local(), Lake::s3()] {
            lake.put(&format!("data/{log}"), "{}").await;
            lake.put("data/day=1/a.parquet", parquet(&values(["old"]))).await;
            for path in ["", "/data", "/data/day=1"] {
                let mut table = lake.files("parquet");
                table["path"] = format!("{}{path}", lake.url).into();
                assert_fails(load(table, ROOMY).await, Error::Invalid, name);
            }
            let mut worker = Worker::new(&lake.output("ExactlyOnce"), &lake.ledgers(), 1);
            worker.sink.rehearse(&sink_batch(values(["new"]), 0, 0..)).await.unwrap();
            assert!(worker.sink.warnings()[0].contains(name));
        }
    }
}

#[tokio::test]
async fn a_spark_stream_s_folder_has_the_files_that_its_log_lists() {
    let lake = Lake::local();
    for name in ["a b", "c", "failed"] {
        lake.put(&format!("data/{name}.parquet"), parquet(&values([name]))).await;
    }
    for (batch, name) in [("8", "gone"), ("9.compact", "a%20b"), ("10", "c")] {
        let log = format!("v1\n{{\"path\":\"s3a://moved/{name}.parquet\",\"action\":\"add\"}}");
        lake.put(&format!("data/_spark_metadata/{batch}"), log).await;
    }
    assert_eq!(lines(&load(lake.files("parquet"), ROOMY).await.unwrap()), [r#"{"value":"a b"}"#, r#"{"value":"c"}"#]);
    lake.put("data/_spark_metadata/11", "v1\n{\"path\":\"/lost.parquet\"}").await;
    assert_fails(load(lake.files("parquet"), ROOMY).await, Error::Outage, "lacks the file lost.parquet");
    for delivery in ["ExactlyOnce", "AtLeastOnce"] {
        let mut worker = Worker::new(&lake.output(delivery), &lake.ledgers(), 1);
        worker.sink.rehearse(&sink_batch(values(["new"]), 0, 0..)).await.unwrap();
        assert!(worker.sink.warnings()[0].contains("_spark_metadata"));
    }
}

#[tokio::test]
async fn a_parquet_footer_may_have_a_vendor_s_field_and_no_count_of_rows() {
    // One required INT32 `n`, with a plain page that holds 5.
    let page = hex::decode("150015081508_2c1502150015061506_0000_05000000".replace('_', "")).unwrap();
    let schema = "192c_480172150200_1502250018016e00";
    // Field 15 of the column's metadata is a list of one string, where the standard has a number.
    let column = "2608_1c_1502_191500_1918016e_1500_1602_162a_162a_2608_69180178_00_00";
    let footer = hex::decode(format!("1502_{schema}_1600_191c_191c{column}_162a_1602_00_00").replace('_', "")).unwrap();
    let lake = Lake::local();
    lake.put("data", [b"PAR1", &page[..], &footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat()).await;
    assert_eq!(lines(&load(lake.files("parquet"), ROOMY).await.unwrap()), [r#"{"n":5}"#]);
}

#[tokio::test]
async fn nanoseconds_are_not_cut_off() {
    let lake = Lake::local();
    let times = |nanos| Arc::new(TimestampNanosecondArray::from(vec![nanos])) as ArrayRef;
    lake.put("data", parquet(&RecordBatch::try_from_iter([("at", times(1000))]).unwrap())).await;
    assert_eq!(load(lake.files("parquet"), ROOMY).await.unwrap().num_rows(), 1);
    lake.put("data", parquet(&RecordBatch::try_from_iter([("at", times(1001))]).unwrap())).await;
    assert_fails(load(lake.files("parquet"), ROOMY).await, Error::Invalid, "`at` has a time that is finer");
}

/// What pyarrow writes of one decimal, with the tail that `change` makes of it.
fn orc(decimal: &str, change: impl Fn(&mut Footer, &mut PostScript)) -> Vec<u8> {
    let script = "import sys, decimal, pyarrow, pyarrow.orc; out = pyarrow.BufferOutputStream(); \
        pyarrow.orc.write_table(pyarrow.table({'fee': [decimal.Decimal(sys.argv[1])]}), out); \
        sys.stdout.buffer.write(out.getvalue())";
    let file = services::python().args(["-c", script, decimal]).output().unwrap().stdout;
    let (rest, postscript) = file[..file.len() - 1].split_at(file.len() - 1 - usize::from(file[file.len() - 1]));
    let mut postscript = PostScript::decode(postscript).unwrap();
    let (rest, footer) = rest.split_at(rest.len() - postscript.footer_length() as usize);
    let mut footer = Footer::decode(footer).unwrap();
    change(&mut footer, &mut postscript);
    postscript.footer_length = Some(footer.encoded_len() as u64);
    [rest, &footer.encode_to_vec(), &postscript.encode_to_vec(), &[postscript.encoded_len() as u8]].concat()
}

#[tokio::test]
async fn orc_as_the_first_hive_wrote_it_is_read_exactly_or_refused() {
    let lake = Lake::local();
    let old = |footer: &mut Footer, postscript: &mut PostScript| {
        footer.types[1].precision = None;
        footer.types[1].scale = None;
        postscript.metadata_length = None;
    };
    lake.put("data", orc("-1.25", old)).await;
    assert_eq!(lines(&load(lake.files("orc"), ROOMY).await.unwrap()), [r#"{"fee":-1.250000000000000000}"#]);
    for misfit in ["0.0000000000000000001", "100000000000000000000"] {
        lake.put("data", orc(misfit, old)).await;
        assert_fails(load(lake.files("orc"), ROOMY).await, Error::Invalid, "does not fit DECIMAL(38,18)");
    }
    lake.put("data", orc("1", |footer, _| footer.types[0].set_kind(Kind::List))).await;
    assert_fails(load(lake.files("orc"), ROOMY).await, Error::Invalid, "not named columns");
}

#[tokio::test]
async fn json_may_have_python_s_non_numbers_but_not_two_shapes_in_a_field() {
    let lake = Lake::local();
    lake.put("data", r#"{"a": NaN, "b": "\" NaN", "c": [1, -Infinity]} {"a": Infinity}"#).await;
    let expected = [r#"{"a":"NaN","b":"\" NaN","c":[1.0,"-Infinity"]}"#, r#"{"a":"Infinity","b":null,"c":null}"#];
    assert_eq!(lines(&load(lake.files("json"), ROOMY).await.unwrap()), expected);
    lake.put("data", r#"{"a": {"b": 1}} {"a": {"b": [1]}}"#).await;
    assert_fails(load(lake.files("json"), ROOMY).await, Error::Invalid, "`b` holds a plain value and also an array");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_that_is_answered_with_200_and_not_made_loses_no_file() {
    let lake = Lake::s3();
    let proxy = Proxy::to(services::s3().trim_start_matches("http://"));
    let mut worker = Worker::holding(&lake.output_via("ExactlyOnce", &proxy.address()), &lake.ledgers(), 1).await;
    proxy.on("x-amz-copy-source", Fault::Answer(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"));
    assert_eq!(worker.send(0, 0..3).await, Ok((1, 3)));
    assert!(proxy.fired());
    assert_eq!((lake.values().await, lake.paths("/staging/").await), (labels(0, 0..3), Vec::new()));
}

#[tokio::test]
async fn a_login_that_may_not_read_the_folder_uploads_each_file_and_copies_none() {
    let lake = Lake::s3();
    let proxy = Proxy::to(services::s3().trim_start_matches("http://"));
    let mut worker = Worker::holding(&lake.output_via("ExactlyOnce", &proxy.address()), &lake.ledgers(), 1).await;
    proxy.when(
        |request| request.starts_with(b"HEAD ") && !String::from_utf8_lossy(request).contains("_lockstep"),
        Fault::Answer(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"),
    );
    assert_eq!(worker.send(0, 0..3).await, Ok((1, 3)));
    assert!(proxy.fired());
    proxy.on("x-amz-copy-source", Fault::DropRequest);
    assert_eq!(worker.send(0, 3..6).await, Ok((1, 6)));
    assert!(!proxy.fired());
    assert_eq!((lake.values().await, lake.paths("/staging/").await), (labels(0, 0..6), Vec::new()));
}
