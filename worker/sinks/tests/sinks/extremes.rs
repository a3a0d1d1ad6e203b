//! The extremes of every type, in seeded mixtures, go into every sink. Each row is stored exactly, or named as refused.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use arrow::array::*;
use arrow::buffer::OffsetBuffer;
use arrow::compute::{cast, filter_record_batch, take};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use lockstep_connector::Error;
use lockstep_connector::sink::SinkContext;
use lockstep_e2e::{Database, Kafka, PATIENCE, services, unique};
use lockstep_sql_types::types;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::files::lake::Lake;
use crate::scripted::{Worker, context, serve, sink_batch};

const DAY: i64 = 86_400_000_000;

/// Each type's values. The first is an ordinary one.
fn extremes() -> Vec<(&'static str, ArrayRef)> {
    let days = [
        19_000,
        i32::MIN,
        -2_440_589,
        -2_440_588,
        -719_529,
        -719_528,
        -719_469,
        -1,
        2_932_896,
        2_932_897,
        2_145_042_905,
        i32::MAX,
    ];
    let edges = days[2..10].iter().flat_map(|&day| [i64::from(day) * DAY, i64::from(day) * DAY + DAY - 1]);
    let micros: Vec<_> = [1_700_000_000_123_456, i64::MIN, i64::MIN + 1, i64::MAX].into_iter().chain(edges).collect();
    let most = 10_i128.pow(38) - 1;
    let decimals = |scale| Decimal128Array::from(vec![7, most, -most, -1]).with_precision_and_scale(38, scale).unwrap();
    let long = "é".repeat(600_000);
    let texts = ["a", "", "\0", "\\N", "NULL", " '\"\\,;\r\n\t{} ", "\u{10ffff}\u{feff}\u{1a}", &long];
    vec![
        ("bool", Arc::new(BooleanArray::from(vec![true, false]))),
        ("tiny", Arc::new(Int8Array::from(vec![1, i8::MIN, i8::MAX]))),
        ("small", Arc::new(Int16Array::from(vec![1, i16::MIN, i16::MAX]))),
        ("medium", Arc::new(Int32Array::from(vec![1, i32::MIN, i32::MAX]))),
        ("big", Arc::new(Int64Array::from(vec![1, i64::MIN, i64::MAX]))),
        ("single", Arc::new(Float32Array::from(vec![1.5, f32::MAX, f32::MIN, 1e-45, f32::NAN, f32::NEG_INFINITY]))),
        ("twice", Arc::new(Float64Array::from(vec![1.5, f64::MAX, f64::MIN, 5e-324, f64::NAN, f64::INFINITY]))),
        ("whole", Arc::new(decimals(0))),
        ("fine", Arc::new(decimals(30))),
        ("day", Arc::new(Date32Array::from(days.to_vec()))),
        ("instant", Arc::new(TimestampMicrosecondArray::from(micros.clone()).with_timezone(types::UTC))),
        ("wall", Arc::new(TimestampMicrosecondArray::from(micros))),
        ("span", Arc::new(DurationMicrosecondArray::from(vec![1, i64::MIN, i64::MAX]))),
        ("months", Arc::new(IntervalYearMonthArray::from(vec![1, i32::MIN, i32::MAX]))),
        ("words", Arc::new(StringArray::from(texts.to_vec()))),
        (
            "value",
            Arc::new(BinaryArray::from_iter_values([&b"a"[..], b"", b"\0\xff\\'", &[0x80; 65_507], long.as_bytes()])),
        ),
    ]
}

/// A row of ordinary values, one for each extreme among ordinary values, and then random mixtures. `id` numbers them.
fn rows(keeps: impl Fn(&DataType) -> bool) -> RecordBatch {
    let mut columns = extremes();
    let mut random = StdRng::seed_from_u64(4);
    columns.retain(|(_, values)| keeps(values.data_type()));
    let alone: Vec<_> = columns
        .iter()
        .enumerate()
        .flat_map(|(at, (_, all))| (1..all.len() as u32).map(move |pick| (at, pick)))
        .collect();
    let mut mixed = vec![("id", Arc::new(Int32Array::from_iter_values(0..alone.len() as i32 + 21)) as ArrayRef)];
    for (place, (name, values)) in columns.iter().enumerate() {
        let single = alone.iter().map(|&(at, pick)| if at == place { pick } else { 0 });
        let any =
            (0..20).map(|_| if random.random_ratio(1, 4) { random.random_range(0..values.len() as u32) } else { 0 });
        let picks = UInt32Array::from_iter_values([0].into_iter().chain(single).chain(any));
        mixed.push((name, take(values, &picks, None).unwrap()));
    }
    RecordBatch::try_from_iter_with_nullable(mixed.into_iter().map(|(name, values)| (name, values, true))).unwrap()
}

/// One spelling for each value: a count of units for a decimal or a time, and hexadecimal digits for bytes and text.
fn spell(array: &ArrayRef, row: usize) -> String {
    let as_type = |data_type| cast(&array.slice(row, 1), &data_type).unwrap();
    match array.data_type() {
        DataType::Float32 | DataType::Float64 => {
            format!("{:e}", as_type(DataType::Float64).as_primitive::<Float64Type>().value(0))
        }
        DataType::Decimal128(..) => array.as_any().downcast_ref::<Decimal128Array>().unwrap().value(row).to_string(),
        DataType::Interval(_) => {
            array.as_any().downcast_ref::<IntervalYearMonthArray>().unwrap().value(row).to_string()
        }
        DataType::Utf8 | DataType::Binary => hex::encode(as_type(DataType::Binary).as_binary::<i32>().value(0)),
        _ => as_type(DataType::Int64).as_primitive::<Int64Type>().value(0).to_string(),
    }
}

/// The same spelling, of a value as JSON, CSV or a database prints it.
fn respell(text: &str, data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => u8::from(matches!(text, "true" | "1")).to_string(),
        DataType::Float32 => format!("{:e}", f64::from(text.parse::<f32>().unwrap())),
        DataType::Float64 => format!("{:e}", text.parse::<f64>().unwrap()),
        DataType::Decimal128(_, scale) => {
            let (digits, exponent) = text.split_once('E').unwrap_or((text, "0"));
            let places = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i32);
            let shift = i32::from(*scale) + exponent.parse::<i32>().unwrap() - places;
            (digits.replace('.', "").parse::<i128>().unwrap() * 10_i128.pow(shift as u32)).to_string()
        }
        DataType::Date32 | DataType::Timestamp(..) if text[1..].contains('-') => {
            let parts = text[1..].split(['-', 'T', ':', '.', 'Z']).skip(1).take_while(|part| !part.is_empty());
            let padded = |(place, part)| if place == 5 { format!("{part:0<6}") } else { format!("{part:0>2}") };
            let mut parts: Vec<i128> = parts.enumerate().map(|part| padded(part).parse().unwrap()).collect();
            parts.resize(if *data_type == DataType::Date32 { 2 } else { 6 }, 0);
            let year = text[..=text[1..].find('-').unwrap()].parse::<i128>().unwrap() - i128::from(parts[0] < 3);
            let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
            let day = year * 365 + leap_days + (153 * ((parts[0] + 9) % 12) + 2) / 5 + parts[1] - 719_469;
            parts[2..]
                .iter()
                .zip([24, 60, 60, 1_000_000])
                .fold(day, |sum, (part, units)| sum * units + part)
                .to_string()
        }
        DataType::Duration(_) | DataType::Interval(_) if text.starts_with("INTERVAL") => {
            let body = text.split('\'').nth(1).unwrap();
            let parts = body.trim_start_matches('-').split([' ', '-', ':', '.']).enumerate();
            let units = if text.ends_with("MONTH") { [1, 12, 0, 0, 0] } else { [1, 24, 60, 60, 1_000_000] };
            let padded = |place, part: &str| if place == 4 { format!("{part:0<6}") } else { part.to_owned() };
            let total =
                parts.fold(0, |sum, (place, part)| sum * units[place] + padded(place, part).parse::<i128>().unwrap());
            (if body.starts_with('-') { -total } else { total }).to_string()
        }
        _ => text.to_lowercase(),
    }
}

type Table = Vec<Vec<String>>;

fn spelt(rows: &RecordBatch) -> Table {
    (0..rows.num_rows()).map(|row| rows.columns().iter().map(|column| spell(column, row)).collect()).collect()
}

/// Commits as a worker does, and gives the rows that the sink did not refuse.
async fn send(context: &SinkContext, rows: &RecordBatch) -> RecordBatch {
    let lake = Lake::local();
    let mut worker = Worker::holding(context, &lake.ledgers(), 1).await;
    let mut rows = rows.clone();
    let all = sink_batch(rows.clone(), 0, 0..);
    match worker.commit(0, 0..1000, &all).await {
        Err(Error::Rejected(_)) => {
            let refused: Vec<_> = worker.sink.rehearse(&all).await.unwrap().iter().map(|found| found.row).collect();
            assert!(!refused.contains(&0), "the ordinary row is refused");
            rows = filter_record_batch(&rows, &(0..rows.num_rows()).map(|row| Some(!refused.contains(&row))).collect())
                .unwrap();
            assert_eq!(worker.commit(0, 0..1000, &sink_batch(rows.clone(), 0, 0..)).await, Ok((1, 1000)));
        }
        other => assert_eq!(other, Ok((1, 1000))),
    }
    rows
}

#[track_caller]
fn assert_stored(found: Table, sent: &RecordBatch, sink: &str) {
    assert_eq!(found.len(), sent.num_rows(), "{sink}");
    for (found, expected) in found.iter().zip(spelt(sent)) {
        for ((found, expected), field) in found.iter().zip(expected).zip(sent.schema().fields()) {
            assert!(*found == expected, "{sink}: {} is {found:.60}, not {expected:.60}", field.name());
        }
    }
}

fn respelt(texts: Table, sent: &RecordBatch) -> Table {
    let row =
        |row: Vec<String>| row.iter().zip(sent.columns()).map(|(text, it)| respell(text, it.data_type())).collect();
    texts.into_iter().map(row).collect()
}

fn of_json(lines: impl Iterator<Item = impl AsRef<str>>, sent: &RecordBatch) -> Table {
    use base64::Engine;
    let row = |line: &str| {
        let object: BTreeMap<String, Box<serde_json::value::RawValue>> = serde_json::from_str(line).unwrap();
        let cell = |field: &arrow::datatypes::FieldRef| {
            let raw = object[field.name()].get();
            let text = serde_json::from_str(raw).unwrap_or_else(|_| raw.to_owned());
            match field.data_type() {
                DataType::Utf8 => hex::encode(text),
                DataType::Binary => hex::encode(base64::engine::general_purpose::STANDARD.decode(text).unwrap()),
                other => respell(&text, other),
            }
        };
        sent.schema().fields().iter().map(cell).collect()
    };
    lines.map(|line| row(line.as_ref())).collect()
}

/// Puts each value but the id in an array of one.
fn in_arrays(rows: &RecordBatch) -> RecordBatch {
    let wrap = |values: &ArrayRef| {
        types::list_array(OffsetBuffer::from_lengths(vec![1; values.len()]), values.clone(), None).unwrap()
    };
    let schema = rows.schema();
    let columns = schema.fields().iter().zip(rows.columns());
    RecordBatch::try_from_iter(
        columns.map(|(field, it)| (field.name(), if field.name() == "id" { it.clone() } else { wrap(it) })),
    )
    .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn databases() {
    let all = rows(|_| true);
    // Without intervals, an append to Postgres is a COPY.
    let copied = rows(|kind| !types::is_interval(kind));
    let cases =
        [("postgres", &copied, ""), ("postgres", &all, "keys"), ("postgres", &all, "arrays"), ("mysql", &all, "")];
    for (kind, rows, manner) in cases {
        let db = if kind == "postgres" { Database::postgres() } else { Database::mysql() };
        let given = if manner == "arrays" { in_arrays(rows) } else { rows.clone() };
        let sink =
            json!({kind: {"url": db.url(), "table": "t", "keys": if manner == "keys" { vec!["id"] } else { vec![] }}});
        let ids = send(&context(json!({"sink": sink}), given.schema()), &given).await["id"].clone();
        let sent = arrow::compute::take_record_batch(rows, &ids).unwrap();
        let select = |field: &arrow::datatypes::FieldRef| {
            let name =
                format!("t.{}{}", field.name(), if manner == "arrays" && field.name() != "id" { "[1]" } else { "" });
            match (kind, field.data_type()) {
                ("postgres", DataType::Boolean) => format!("{name}::int"),
                ("postgres", DataType::Date32) => format!("{name} - '1970-01-01'"),
                ("postgres", DataType::Timestamp(..)) => {
                    format!(
                        "({name}::date - '1970-01-01')::numeric * {DAY} + (extract(epoch FROM {name}::time) * 1e6)::bigint"
                    )
                }
                ("postgres", DataType::Duration(_)) => format!("(extract(epoch FROM {name}) * 1e6)::numeric(30)"),
                ("postgres", DataType::Interval(_)) => {
                    format!("extract(year FROM {name}) * 12 + extract(month FROM {name})")
                }
                ("postgres", DataType::Utf8) => format!("encode(convert_to({name}, 'UTF8'), 'hex')"),
                ("postgres", DataType::Binary) => format!("encode({name}, 'hex')"),
                ("mysql", DataType::Float32) => format!("{name} + 0e0"),
                ("mysql", DataType::Timestamp(..)) => format!("replace({name}, ' ', 'T')"),
                ("mysql", DataType::Utf8 | DataType::Binary) => format!("hex({name})"),
                _ => name,
            }
        };
        let columns: Vec<_> = rows.schema().fields().iter().map(select).collect();
        let found = db.rows(&format!("SELECT {} FROM t ORDER BY id", columns.join(", ")));
        assert_stored(respelt(found, &sent), &sent, &format!("{kind} {manner}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files() {
    for format in ["parquet", "orc", "avro", "json", "csv"] {
        let rows = rows(|kind| match format {
            "json" => true,
            "csv" => *kind != DataType::Binary,
            _ => !types::is_interval(kind),
        });
        let lake = Lake::local();
        let sent = send(&context(json!({"sink": {"files": lake.files(format)}}), rows.schema()), &rows).await;
        let text = async || lake.text(&lake.paths("/part-").await[0]).await;
        let found = match format {
            "json" => of_json(text().await.lines(), &sent),
            "csv" => {
                let cell = |(text, column): (&str, &ArrayRef)| match column.data_type() {
                    DataType::Utf8 => hex::encode(text),
                    other => respell(text, other),
                };
                let records =
                    csv::Reader::from_reader(text().await.as_bytes()).records().map(Result::unwrap).collect::<Vec<_>>();
                records.iter().map(|record| record.iter().zip(sent.columns()).map(cell).collect()).collect()
            }
            _ => {
                let table = serde_json::from_value(lake.files(format)).unwrap();
                let reader = lockstep_sinks::files::read(&table, &Default::default(), 1 << 28).await.unwrap();
                spelt(&lockstep_connector::table::read_whole(reader, 1 << 28).await.unwrap())
            }
        };
        assert_stored(found, &sent, format);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endpoint() {
    let rows = rows(|kind| *kind != DataType::Binary);
    let bodies = Arc::new(Mutex::new(Vec::<String>::new()));
    let log = bodies.clone();
    let address = serve(axum::Router::new().fallback(async move |body: String| log.lock().unwrap().push(body))).await;
    let sink: Value = json!({"http": {"url": format!("http://{address}/")}});
    let sent = send(&context(json!({"delivery": "AtLeastOnce", "sink": sink}), rows.schema()), &rows).await;
    assert_stored(of_json(bodies.lock().unwrap().iter(), &sent), &sent, "http");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_topic_and_a_socket() {
    let rows = rows(|kind| *kind == DataType::Binary).project(&[1]).unwrap().slice(0, 5);
    let topic = Kafka::shared().topic(1);
    let mut to_topic = context(json!({"sink": {"kafka": {"topic": topic.name}}}), rows.schema());
    to_topic.id = unique("extremes");
    to_topic.source = crate::source::spec(&services::kafka(), "none");
    let sent = send(&to_topic, &rows).await;
    let records = crate::kafka::consumed(&topic, sent.num_rows());
    assert_stored(
        records.iter().map(|record| vec![hex::encode(record.value.as_ref().unwrap())]).collect(),
        &sent,
        "kafka",
    );

    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut buffer = vec![0; 1 << 17];
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let sent =
        send(&context(json!({"sink": {"udp": {"address": socket.local_addr().unwrap()}}}), rows.schema()), &rows).await;
    let receive = |_| vec![socket.recv(&mut buffer).map(|length| hex::encode(&buffer[..length])).unwrap()];
    assert_stored((0..sent.num_rows()).map(receive).collect(), &sent, "udp");
}
