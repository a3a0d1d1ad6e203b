//! Every format, against pyarrow and fastavro in both directions.

use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, TimestampMicrosecondArray};
use arrow::compute::{cast, concat_batches, filter_record_batch};
use arrow::datatypes::{DataType, Schema, TimeUnit};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use lockstep_connector::Error;
use lockstep_e2e::services;
use lockstep_sql_types::{text, types};
use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::{Value, json};

use super::lake::Lake;
use super::load;
use crate::scripted::{Worker, assert_fails, context, sink_batch, values};

const FLAT: [&str; 12] =
    ["bool", "tiny", "small", "int", "long", "float", "double", "decimal", "text", "date", "instant", "local"];

/// Every type, with its edge cases and nulls at each depth. There are enough rows for several runs and blocks, and the
/// batch is a slice, as one that has been filtered may be.
fn sample() -> RecordBatch {
    let point = types::structure([("x", types::INT), ("tags", types::array(types::STRING))]);
    let columns = [
        ("bool", types::BOOLEAN, json!([true, false, true])),
        ("tiny", types::TINYINT, json!([-128, 127, 0])),
        ("small", types::SMALLINT, json!([-32768, 32767, 0])),
        ("int", types::INT, json!([i32::MIN, i32::MAX, 0])),
        ("long", types::BIGINT, json!([i64::MIN, i64::MAX, 0])),
        ("float", types::FLOAT, json!([1.5, -3.4e38, 0.1])),
        ("double", types::DOUBLE, json!([0.1, -1.7e308, 1e-7])),
        ("decimal", types::decimal(38, 4), json!(["9999999999999999999999999999999999.9999", "-0.0001", "10"])),
        ("text", types::STRING, json!(["é 😀, \"quoted\"\r\nnext", "", "x".repeat(300)])),
        ("date", types::DATE, json!(["2024-01-01", "1969-12-31", "1700-02-28"])),
        (
            "instant",
            types::timestamp(),
            json!(["2024-01-01T00:00:00.000001Z", "1969-07-20T20:17:40.5Z", "1970-01-01T00:00:00Z"]),
        ),
        (
            "local",
            types::TIMESTAMP_NTZ,
            json!(["2024-03-31T02:30:00", "1901-01-01T00:00:00.000999", "2200-12-31T23:59:59.999999"]),
        ),
        ("bytes", types::BINARY, json!(["00ff", "", "41"])),
        ("list", types::array(point.clone()), json!([[{"x": 1, "tags": ["a", null]}, null], [], [{"tags": []}]])),
        ("map", types::map(types::STRING, types::BIGINT), json!([{"a": 1, "b": null}, {}, {"": 2}])),
        ("point", point, json!([{"x": 1, "tags": ["a"]}, {}, {"tags": [null]}])),
    ];
    let schema =
        Schema::new(columns.iter().map(|(name, kind, _)| types::field(*name, kind.clone())).collect::<Vec<_>>());
    let row = |row: usize| columns.iter().map(|(name, _, cases)| (*name, cases[row % 4].clone())).collect::<Value>();
    let mut decoder = arrow::json::ReaderBuilder::new(Arc::new(schema)).with_batch_size(5000).build_decoder().unwrap();
    decoder.decode((0..5000).map(|number| row(number).to_string()).collect::<String>().as_bytes()).unwrap();
    decoder.flush().unwrap().unwrap().slice(1, 4998)
}

fn select(batch: &RecordBatch, names: &[&str]) -> RecordBatch {
    batch.project(&names.iter().map(|name| batch.schema().index_of(name).unwrap()).collect::<Vec<_>>()).unwrap()
}

/// Writes one batch through the sink, in a zone that is not UTC, and returns the file's path.
async fn write(lake: &Lake, files: Value, batch: &RecordBatch) -> String {
    let mut context = context(json!({"sink": {"files": files}}), batch.schema());
    context.zone = chrono_tz::America::St_Johns;
    let mut worker = Worker::holding(&context, &lake.ledgers(), 1).await;
    worker.commit(0, 0..batch.num_rows() as i64, &sink_batch(batch.clone(), 0, 0..)).await.unwrap();
    let [path] = &lake.paths("/part-").await[..] else { panic!("not one file") };
    format!("{}/{path}", lake.url)
}

fn peer(arguments: &[&str], batch: &RecordBatch) -> RecordBatch {
    let mut input = StreamWriter::try_new(Vec::new(), batch.schema_ref()).unwrap();
    input.write(batch).unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sinks/files/peer.py");
    let mut child =
        services::python().arg(script).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&input.into_inner().unwrap()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "peer.py {arguments:?} failed");
    let reader = StreamReader::try_new(output.stdout.as_slice(), None).unwrap();
    concat_batches(&reader.schema(), &reader.map(Result::unwrap).collect::<Vec<_>>()).unwrap()
}

/// Compares names, Spark types and values. `widened` names the columns whose type may differ.
#[track_caller]
fn assert_same(found: &RecordBatch, expected: &RecordBatch, widened: &[&str], case: &str) {
    assert_eq!((found.num_columns(), found.num_rows()), (expected.num_columns(), expected.num_rows()), "{case}");
    for (field, expected) in expected.schema().fields().iter().zip(expected.columns()) {
        let name = field.name().as_str();
        let mut found = found[field.name().as_str()].clone();
        if let DataType::Timestamp(TimeUnit::Nanosecond, zone) = found.data_type() {
            found = cast(&found, &DataType::Timestamp(TimeUnit::Microsecond, zone.clone())).unwrap();
        }
        if !widened.contains(&name) {
            assert_eq!(types::name(found.data_type()), types::name(expected.data_type()), "{case}: {name}");
        }
        for row in 0..expected.len() {
            let spell = |column: &ArrayRef| {
                let mut spelled = String::new();
                text::write_value(column, row, chrono_tz::UTC, &mut spelled);
                spelled
            };
            assert_eq!(spell(&found), spell(expected), "{case}: {name}, row {row}");
        }
    }
}

#[tokio::test]
async fn another_library_reads_back_the_same_values_and_types() {
    let all = sample();
    // pyarrow's JSON reader has no dates, maps or Base64.
    let in_json = ["bool", "tiny", "long", "float", "double", "decimal", "text", "instant", "local", "list", "point"];
    let cases = [
        ("parquet", &all),
        ("orc", &all),
        ("avro", &all),
        ("json", &select(&all, &in_json)),
        ("csv", &select(&all, &FLAT)),
    ];
    for (format, batch) in cases {
        let lake = Lake::local();
        let file = write(&lake, lake.files(format), batch).await;
        assert!(file.ends_with(&format!(".{format}")));
        assert_same(&peer(&["read", format, &file], batch), batch, &[], format);
    }
}

#[tokio::test]
async fn a_table_has_the_values_and_types_that_the_sink_or_another_library_wrote() {
    let batch = sample();
    for (format, codec) in [("parquet", "zstd"), ("orc", "zlib"), ("avro", "snappy"), ("avro", "zstandard")] {
        // Avro has no integer narrower than INT.
        let widened: &[&str] = if format == "avro" { &["tiny", "small"] } else { &[] };
        let local = Lake::local();
        let s3 = Lake::s3();
        write(&s3, s3.files(format), &batch).await;
        assert_same(&load(s3.files(format), 64 << 20).await.unwrap(), &batch, widened, format);

        // pyarrow gives a time before 1970 a negative fraction, which is not in ORC's specification.
        let after_1970: BooleanArray = (0..batch.num_rows()).map(|row| Some(row % 4 != 0)).collect();
        let batch = filter_record_batch(&batch, &after_1970).unwrap();
        peer(&["write", format, &write(&local, local.files(format), &batch).await, codec], &batch);
        assert_same(&load(local.files(format), 64 << 20).await.unwrap(), &batch, widened, codec);
        assert_fails(load(local.files(format), 200_000).await, Error::Invalid, "larger than the limit");
    }
}

#[tokio::test]
async fn a_file_that_several_threads_encode_has_its_rows_in_order() {
    let numbers = |modulus: i64| Arc::new(Int64Array::from_iter_values((0..20_000).map(|row| row % modulus))) as _;
    let columns: [(&str, ArrayRef, bool); 2] = [("few", numbers(7), true), ("all", numbers(i64::MAX), true)];
    let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    for format in ["parquet", "orc", "avro", "json", "csv"] {
        let lake = Lake::local();
        let file = write(&lake, lake.files(format), &batch).await;
        assert_same(&load(lake.files(format), 64 << 20).await.unwrap(), &batch, &["few", "all"], format);
        if format == "parquet" {
            let reader = SerializedFileReader::new(std::fs::File::open(file).unwrap()).unwrap();
            let chunks = reader.metadata().row_group(0).columns();
            assert_eq!(
                Vec::from_iter(chunks.iter().map(|chunk| chunk.dictionary_page_offset().is_some())),
                [true, false]
            );
            assert!(chunks.iter().all(|chunk| chunk.statistics().is_some()));
        }
    }
}

fn instants(micros: Vec<i64>) -> RecordBatch {
    let column: ArrayRef = Arc::new(TimestampMicrosecondArray::from(micros).with_timezone("UTC"));
    RecordBatch::try_from_iter_with_nullable([("at", column, true)]).unwrap()
}

#[tokio::test]
async fn the_int96_of_spark_is_an_instant_in_any_year() {
    let lake = Lake::local();
    let batch = instants(vec![1, 253_402_300_799_000_000]);
    peer(&["write", "spark", &format!("{}/data", lake.url), "snappy"], &batch);
    assert_same(&load(lake.files("parquet"), 1 << 20).await.unwrap(), &batch, &[], "INT96");
}

#[tokio::test]
async fn a_time_that_orc_would_shift_is_a_bad_row() {
    let lake = Lake::local();
    let batch = instants(vec![-1_000_000, -500_000, 0]);
    let context = context(json!({"sink": {"files": lake.files("orc")}}), batch.schema());
    let found = Worker::new(&context, &lake.ledgers(), 1).sink.rehearse(&sink_batch(batch, 0, 0..)).await.unwrap();
    assert_eq!(found.iter().map(|rejection| rejection.row).collect::<Vec<_>>(), [1]);
}

#[tokio::test]
async fn csv_runs_no_formula_unless_the_protection_is_off() {
    let batch = values(["=1+1", " @SUM(A1)", "+a", "-2+3", "\t=x", "a;=b", "-1.5"]);
    let guarded = "value\n'=1+1\n' @SUM(A1)\n'+a\n'-2+3\n\"'\t=x\"\n\"a;=b\"\n-1.5\n";
    for (options, expected) in [(json!({}), guarded), (json!({"escapeFormulas": false}), &guarded.replace('\'', ""))] {
        let lake = Lake::local();
        let mut files = lake.files("csv");
        files["csv"] = options;
        assert_eq!(std::fs::read_to_string(write(&lake, files, &batch).await).unwrap(), expected);
    }
}

#[tokio::test]
async fn a_damaged_file_is_an_error_and_never_a_crash() {
    let batch = sample().slice(0, 8);
    for format in ["parquet", "orc", "avro"] {
        let lake = Lake::local();
        let file = write(&lake, lake.files(format), &batch).await;
        let whole = std::fs::read(&file).unwrap();
        std::fs::write(&file, &whole[..whole.len() - 5]).unwrap();
        assert_fails(load(lake.files(format), 1 << 20).await, Error::Invalid, &file);
        for at in (0..whole.len()).step_by(37) {
            let mut damaged = whole.clone();
            damaged[at] ^= 0x55;
            std::fs::write(&file, damaged).unwrap();
            let outcome = load(lake.files(format), 1 << 20).await;
            assert!(matches!(outcome, Ok(_) | Err(Error::Invalid(_))), "{format}, byte {at}: {outcome:?}");
        }
    }
}
