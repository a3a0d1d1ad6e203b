//! A value that is written with one version of a schema and read with another stays the same, or is malformed.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch, StringArray, TimestampMicrosecondArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Decimal128Type, Float32Type, Float64Type, Int64Type};
use lockstep_sql_types::{Column, Context, types};
use serde_json::{Value, json};

use crate::call::{Planned, assert_has, binaries, options, refusal, run, text};
use crate::server::Server;

const NUMBERS: [i64; 12] =
    [0, 1, -1, 2, 49, 12_300, 1_000_000, (1 << 24) + 1, i32::MAX as i64, 1 << 32, (1 << 53) + 1, i64::MIN];

fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number > 127 {
        bytes.push(number as u8 | 128);
        number >>= 7;
    }
    [bytes, vec![number as u8]].concat()
}

fn zigzag(number: i64) -> Vec<u8> {
    varint((number << 1 ^ number >> 63) as u64)
}

/// The first value of a column as a whole number, without its unit or scale.
fn number(array: &ArrayRef) -> Option<i128> {
    let whole = |float: f64| (float.fract() == 0.0).then_some(float as i128);
    match array.data_type() {
        DataType::Decimal128(..) => Some(array.as_primitive::<Decimal128Type>().value(0)),
        DataType::Float32 => whole(array.as_primitive::<Float32Type>().value(0).into()),
        DataType::Float64 => whole(array.as_primitive::<Float64Type>().value(0)),
        _ => Some(arrow::compute::cast(array, &DataType::Int64).unwrap().as_primitive::<Int64Type>().value(0).into()),
    }
}

#[test]
fn every_pair_of_avro_s_numbers_and_times() {
    let logical = |kind, name| json!({"type": kind, "logicalType": name});
    let decimal =
        |precision, scale| json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale});
    // Each with what it measures, the size of its unit, and the size of the unit of the column that it is read into.
    let kinds: [(Value, &str, i128, i128); 17] = [
        (json!("int"), "", 1, 1),
        (json!("long"), "", 1, 1),
        (json!("float"), "", 1, 1),
        (json!("double"), "", 1, 1),
        (logical("int", "date"), "day", 1, 1),
        (logical("int", "time-millis"), "time", 1000, 1000),
        (logical("long", "time-micros"), "time", 1, 1),
        (logical("long", "timestamp-millis"), "instant", 1_000_000, 1000),
        (logical("long", "timestamp-micros"), "instant", 1000, 1000),
        (logical("long", "timestamp-nanos"), "instant", 1, 1),
        (logical("long", "local-timestamp-millis"), "local", 1_000_000, 1000),
        (logical("long", "local-timestamp-micros"), "local", 1000, 1000),
        (logical("long", "local-timestamp-nanos"), "local", 1, 1),
        (decimal(9, 2), "amount", 100, 100),
        (decimal(30, 4), "amount", 1, 1),
        (decimal(38, 0), "amount", 10_000, 10_000),
        (logical("bytes", "big-decimal"), "self-describing amount", 1, 1),
    ];
    let mut read = 0;
    for (writer, measures, unit, _) in kinds.iter().filter(|kind| kind.0 != "float" && kind.0 != "double") {
        for (reader, wants, reader_unit, column_unit) in &kinds[..16] {
            // A pair that cannot resolve at all is refused when it is planned.
            let constants =
                [text(&writer.to_string()), options(&[("avroSchema", &json!(["null", reader]).to_string())])];
            let Ok(planned) = Planned::named("from_avro", None, &binaries([b""]), &constants) else {
                assert_ne!(writer, reader);
                continue;
            };
            assert!(measures == wants || measures.is_empty() || wants.is_empty(), "{writer} as {reader}");
            for value in NUMBERS {
                let bytes =
                    if writer["type"] == "bytes" { [&[16][..], &value.to_be_bytes()].concat() } else { zigzag(value) };
                let outcome = planned.run(&[binaries([bytes])]).unwrap();
                if outcome.rows[0].starts_with("failed") {
                    assert!(value != 0, "{writer} as {reader}");
                    continue;
                }
                let written = i128::from(value) * if measures == wants { *unit } else { *reader_unit };
                assert_eq!(
                    number(&outcome.array).map(|found| found * column_unit),
                    Some(written),
                    "{writer} as {reader}"
                );
                read += 1;
            }
        }
    }
    assert!(read > 700, "{read}");
}

/// A registry whose subject `s` has these versions. A version is also its id.
fn registry_of(language: &str, schemas: &[&str]) -> Server {
    let server = Server::start();
    for (id, schema) in (1..).zip(schemas) {
        let reply = json!({"id": id, "version": id, "schemaType": language, "schema": schema});
        for path in [format!("/schemas/ids/{id}?subject=s"), "/subjects/s/versions/latest".to_owned()] {
            server.state().routes.insert(path, reply.clone());
        }
    }
    server
}

fn framed(id: u8, rest: &[u8]) -> ArrayRef {
    binaries([[&[0, 0, 0, 0, id], rest].concat()])
}

fn protobuf(server: &Server, more: &[(&str, &str)]) -> Planned {
    let settings = options(&[&[("schema.registry.subject", "s")], more].concat());
    Planned::named("from_protobuf", Some(&server.client()), &binaries([b""]), &[settings]).unwrap()
}

#[test]
fn every_pair_of_protobuf_s_numbers() {
    let kinds =
        ["bool", "int32", "int64", "uint32", "uint64", "sint32", "sint64", "sfixed32", "sfixed64", "float", "double"];
    let schemas = kinds.map(|kind| format!("message M {{ optional I i = 1; message I {{ optional {kind} n = 1; }} }}"));
    let encode = |kind: &str, value: i64| match kind {
        "bool" => (0..2).contains(&value).then(|| [vec![8], varint(value as u64)].concat()),
        _ if kind.ends_with("32") && i32::try_from(value).is_err() || kind.starts_with('u') && value < 0 => None,
        "sint32" | "sint64" => Some([vec![8], zigzag(value)].concat()),
        "sfixed32" => Some([&[13][..], &(value as i32).to_le_bytes()].concat()),
        "sfixed64" => Some([&[9][..], &value.to_le_bytes()].concat()),
        "float" => (value.unsigned_abs() < 1 << 24).then(|| [&[13][..], &(value as f32).to_le_bytes()].concat()),
        "double" => (value.unsigned_abs() < 1 << 53).then(|| [&[9][..], &(value as f64).to_le_bytes()].concat()),
        _ => Some([vec![8], varint(value as u64)].concat()),
    };
    for (reader, schema) in kinds.iter().zip(&schemas) {
        let versions: Vec<_> = schemas.iter().chain([schema]).map(String::as_str).collect();
        let planned = protobuf(&registry_of("PROTOBUF", &versions), &[("upcast.unsigned.ints", "true")]);
        for (id, writer) in (1..).zip(kinds) {
            for (value, field) in NUMBERS.into_iter().filter_map(|value| Some((value, encode(writer, value)?))) {
                let outcome = planned.run(&[framed(id, &[&[0, 10, field.len() as u8], &field[..]].concat())]).unwrap();
                if outcome.rows[0].starts_with("failed") {
                    assert!(writer != *reader && (writer, *reader) != ("int32", "int64"), "{writer} {value}");
                } else {
                    let found = number(outcome.array.as_struct().column(0).as_struct().column(0));
                    assert_eq!(found, Some(value.into()), "{writer} as {reader}");
                }
            }
        }
    }
}

#[test]
fn a_list_a_oneof_and_a_time_keep_their_meaning() {
    let schema = |fields| {
        format!(
            "syntax = 'proto3'; import 'google/protobuf/duration.proto'; import 'google/protobuf/timestamp.proto'; message M {{ {fields} }}"
        )
    };
    let writer = schema("repeated string a = 1; int32 b = 2; int32 c = 3; google.protobuf.Duration d = 4;");
    let reader = schema("string a = 1; oneof either { int32 b = 2; int32 c = 3; } google.protobuf.Timestamp d = 4;");
    let planned = protobuf(&registry_of("PROTOBUF", &[&writer, &reader]), &[]);
    let row = |bytes: &[u8]| planned.run(&[framed(1, bytes)]).unwrap().rows.remove(0);
    assert_eq!(row(b"\0\x0a\x01x\x10\x01"), r#"{"a":"x","b":1,"c":null,"d":null}"#);
    assert_has(&row(b"\0\x0a\x01x\x0a\x01y"), "the field a would change");
    assert_has(&row(b"\0\x10\x01\x18\x01"), "the field b would change");
    assert_has(&row(b"\0\x22\x02\x08\x01"), "the field d would change");
}

#[test]
fn messages_are_counted_as_java_and_python_count_them() {
    let schema = "syntax = 'proto3'; message Outer { map<string, int32> m = 1; message Inner { int32 n = 1; } }";
    let planned = protobuf(&registry_of("PROTOBUF", &[schema]), &[("schema.registry.protobuf.name", "Inner")]);
    for inner in [0, 2] {
        assert_eq!(planned.run(&[framed(1, &[4, 0, inner, 8, 7])]).unwrap().rows, [r#"{"n":7}"#]);
    }
}

#[test]
fn the_registry_s_own_files_need_no_reference_and_an_empty_message_can_be_kept() {
    let google = "calendar_period color date datetime dayofweek decimal expr fraction interval latlng localized_text money \
        month phone_number postal_address quaternion timeofday";
    let imports: String = google.split(' ').map(|name| format!("import 'google/type/{name}.proto';")).collect();
    let schema = format!(
        "syntax = 'proto3'; {imports} import 'confluent/meta.proto'; import 'confluent/types/decimal.proto'; \
         import 'confluent/type/variant.proto'; message M {{ Mark mark = 1; \
         google.type.Date due = 2 [(confluent.field_meta) = {{params: [{{key: 'a', value: 'b'}}]}}]; }} message Mark {{}}"
    );
    let planned = protobuf(&registry_of("PROTOBUF", &[&schema]), &[("retain.empty.message.types", "true")]);
    let expected = r#"{"mark":{"__dummy_field_in_empty_struct":null},"due":{"year":null,"month":2,"day":null}}"#;
    assert_eq!(planned.run(&[framed(1, &[0, 10, 0, 18, 2, 16, 2])]).unwrap().rows, [expected]);
}

#[test]
fn a_subject_of_bytes_has_no_length() {
    let registry = registry_of("AVRO", &[r#""bytes""#]).client();
    let subject = [options(&[("subject", "s")])];
    let value = binaries([[4; 200]]);
    let record = framed(1, &[4; 200]);
    let call = |name, data: &ArrayRef| {
        Planned::named(name, Some(&registry), data, &subject).unwrap().run(std::slice::from_ref(data)).unwrap().array
    };
    assert_eq!((&call("from_avro", &record), &call("to_avro", &value)), (&value, &record));
    assert_has(&run("from_avro", &binaries([[2]]), &[text(r#""boolean""#)]).rows[0], "neither 0 nor 1");
}

#[test]
fn ids_and_references_are_looked_up_in_the_subject_s_context_also_after_a_soft_delete() {
    let server = Server::start();
    let parent = r#"{"type":"record","name":"P","fields":[{"name":"c","type":"C"}]}"#;
    let parent = json!({"id": 1, "schema": parent, "references": [{"name": "C", "subject": "child", "version": 3}]});
    server.state().routes.extend([
        ("/subjects/:.prod:s/versions/latest".to_owned(), parent.clone()),
        ("/schemas/ids/1?subject=:.prod:s".to_owned(), parent.clone()),
        ("/schemas/ids/77?subject=:.prod:".to_owned(), parent),
        (
            "/subjects/:.prod:child/versions/3?deleted=true".to_owned(),
            json!({"schema": r#"{"type":"enum","name":"C","symbols":["X"]}"#}),
        ),
    ]);
    let planned =
        Planned::named("from_avro", Some(&server.client()), &framed(1, &[0]), &[options(&[("subject", ":.prod:s")])])
            .unwrap();
    for id in [1, 77] {
        assert_eq!(planned.run(&[framed(id, &[0])]).unwrap().rows, [r#"{"c":"X"}"#]);
    }
}

#[test]
fn an_id_or_a_guid_in_a_header_names_the_writer() {
    let server = registry_of("AVRO", &[r#""int""#, r#""long""#]);
    server
        .state()
        .routes
        .insert("/schemas/guids/07070707-0707-0707-0707-070707070707".into(), json!({"schema": r#""int""#}));
    let guid = [&[1][..], &[7; 16]].concat();
    let keys = binaries([[8]; 3]);
    let values = binaries([&[2][..], &[4], &[0, 0, 0, 0, 2, 6]]);
    let names: ArrayRef =
        Arc::new(StringArray::from(vec!["__value_schema_id", "__value_schema_id", "__key_schema_id"]));
    let ids: ArrayRef = Arc::new(BinaryArray::from(vec![&[0, 0, 0, 0, 1][..], &guid, &guid]));
    let pairs = types::struct_array([("key", names), ("value", ids)], None, 3).unwrap();
    let headers = types::list_array(OffsetBuffer::from_lengths([1; 3]), pairs, None).unwrap();
    let records = RecordBatch::try_from_iter([("key", keys), ("value", values.clone()), ("headers", headers)]).unwrap();

    let planned =
        Planned::named("from_avro", Some(&server.client()), &values, &[options(&[("subject", "s")])]).unwrap();
    let mut context =
        Context { records: Some((records, UInt32Array::from(vec![0, 1, 2]))), ..Context::new(3, 0, chrono_tz::UTC) };
    let read = (planned.bound.kernel)(&[Column::varying(values)], &mut context).unwrap();
    assert_eq!(read.as_primitive::<Int64Type>().values(), &[1, 2, 3]);
}

#[test]
fn to_avro_writes_a_timestamp_in_the_unit_of_its_logical_type() {
    let times: ArrayRef = Arc::new(TimestampMicrosecondArray::from(vec![7, i64::MAX]).with_timezone(types::UTC));
    let schema = |name| [text(&json!({"type": "long", "logicalType": name}).to_string())];
    let written = run("to_avro", &times, &schema("timestamp-nanos"));
    assert_eq!(written.array.as_binary::<i32>().value(0), zigzag(7000));
    assert_has(&written.rows[1], "only from 1677 to 2262");
    for other in ["local-timestamp-nanos", "time-micros"] {
        assert_has(&refusal("to_avro", &times, &schema(other)), "cannot be written as Avro");
    }
}
