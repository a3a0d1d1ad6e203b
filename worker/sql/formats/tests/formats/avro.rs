use arrow::array::{ArrayRef, AsArray, RecordBatch};
use lockstep_sql_formats::{AvroReader, AvroWriter};
use lockstep_sql_types::types;
use serde_json::{Value, json};

use crate::call::{assert_has, assert_rows_are_independent, binaries, options, refusal, run, strings, text};
use crate::fixtures::{MADE, damaged, records};

fn every_type() -> ArrayRef {
    text(MADE["avroSchema"].as_str().unwrap())
}

fn record_of(name: &str, fields: Value) -> Value {
    json!({"type": "record", "name": name, "fields": fields})
}

fn evolve(bytes: &[u8], writer: &Value, reader: &Value) -> String {
    let constants = [text(&writer.to_string()), options(&[("avroSchema", &reader.to_string())])];
    run("from_avro", &binaries([bytes]), &constants).rows.remove(0)
}

#[test]
fn reads_every_type_that_fastavro_wrote_and_writes_the_same_bytes() {
    let written = records(&["avro-full", "avro-sparse"]);
    let read = run("from_avro", &written, &[every_type()]);
    assert_eq!(
        types::name(read.array.data_type()),
        "struct<boolean:boolean,int:int,long:bigint,float:float,double:double,string:string,bytes:binary,fixed:binary,\
         enum:string,date:date,millis:timestamp,local:timestamp_ntz,price:decimal(9,2),wide:decimal(18,4),\
         array:array<binary>,map:map<string,struct<x:int>>,optional:string,\
         either:struct<member0:bigint,member1:string>>"
    );
    let full = concat!(
        r#"{"boolean":true,"int":-2147483648,"long":9223372036854775807,"float":0.5,"double":-1.0E10,"string":"Zoë","#,
        r#""bytes":"AP8=","fixed":"aGk=","enum":"PAID","date":"1969-12-31","millis":"2024-01-05T10:00:01.123Z","#,
        r#""local":"2024-01-05T10:00:01.123","price":1.28,"wide":-3.0001,"array":["YWI=",null],"map":{"k":{"x":1}},"#,
        r#""optional":"x","either":{"member0":null,"member1":"y"}}"#
    );
    assert_eq!(read.rows[0], full);
    assert_has(&read.rows[1], r#"-0.01,"wide":-3.0001,"array":[],"map":{},"optional":null,"either":{"member0":7,"#);
    assert_eq!(&run("to_avro", &read.array, &[every_type()]).array, &written);
    assert_eq!(&run("to_avro", &read.array.slice(1, 1), &[every_type()]).array, &written.slice(1, 1));
}

#[test]
fn damaged_records_fail_alone() {
    assert_rows_are_independent("from_avro", &damaged("avro-full"), &[every_type()]);
    let skip_all = record_of("Everything", json!([{"name": "either", "type": ["long", "string"]}])).to_string();
    let constants = [every_type(), options(&[("avroSchema", &skip_all)])];
    assert_rows_are_independent("from_avro", &damaged("avro-full"), &constants);
    assert_eq!(
        run("from_avro", &records(&["avro-full"]), &constants).rows,
        [r#"{"member0":null,"member1":"y"}"#].map(|either| format!(r#"{{"either":{either}}}"#))
    );
}

#[test]
fn permissive_mode_gives_a_struct_of_nulls() {
    let schema = text(&record_of("R", json!([{"name": "a", "type": "int"}, {"name": "b", "type": "int"}])).to_string());
    let values = binaries([&[2][..], &[2, 4]]);
    assert_has(&run("from_avro", &values, std::slice::from_ref(&schema)).rows[0], "failed: [MALFORMED_AVRO_MESSAGE]");
    let rows = run("from_avro", &values, &[schema, options(&[("mode", "PERMISSIVE")])]).rows;
    assert_eq!(rows, [r#"{"a":null,"b":null}"#, r#"{"a":1,"b":2}"#]);
}

#[test]
fn hostile_lengths_and_depths_are_refused_at_once() {
    let huge = [0xFE, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x01];
    let nulls = json!({"type": "array", "items": "null"});
    assert_has(&evolve(&huge, &nulls, &nulls), "more items than its size can hold");
    assert_has(&evolve(&huge, &json!("string"), &json!("string")), "ends too early");
    assert_has(&evolve(&[1], &json!("bytes"), &json!("bytes")), "negative length");

    let chain = record_of("R", json!([{"name": "next", "type": ["null", "R"]}]));
    assert_has(&evolve(&[2; 100_000], &chain, &record_of("R", json!([]))), "nested more than 100");
    assert_has(&refusal("from_avro", &binaries([b""]), &[text(&chain.to_string())]), "holds itself");

    // Each level names the one below twice, so 30 levels stand for a billion records.
    let doubling = (1..30).fold(record_of("R0", json!([])), |inner, level| {
        let again = format!("R{}", level - 1);
        record_of(&format!("R{level}"), json!([{"name": "a", "type": inner}, {"name": "b", "type": again}]))
    });
    assert_has(&refusal("from_avro", &binaries([b""]), &[text(&doubling.to_string())]), "may have 100000 types");
    assert_has(&evolve(&[], &doubling, &record_of("R29", json!([]))), "more items than its size can hold");
}

#[test]
fn resolves_by_avros_rules() {
    let time = |unit: &str| json!({"type": "long", "logicalType": format!("timestamp-{unit}")});
    let decimal = |scale: u8| json!({"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": scale});
    let longs = json!({"type": "array", "items": "long"});
    assert_eq!(evolve(&[4], &json!("int"), &json!(["null", "double"])), "2.0");
    assert_eq!(evolve(&[2, 4], &json!(["null", "int"]), &json!(["int", "long"])), "2");
    assert_has(&evolve(&[0], &json!(["null", "int"]), &json!("int")), "null cannot be read as the reader's int");
    assert_eq!(evolve(&[4], &time("millis"), &time("micros")), r#""1970-01-01T00:00:00.002Z""#);
    assert_eq!(evolve(&[2, 15], &decimal(1), &decimal(2)), "1.50");
    assert_eq!(evolve(&[3, 4, 2, 4, 2, 6, 0], &longs, &longs), "[1,2,3]");

    let point = record_of("P", json!([{"name": "x", "type": "float"}, {"name": "y", "type": "int", "default": 4}]));
    let defaults = json!([
        {"name": "a", "type": {"type": "map", "values": longs}, "default": {"k": [1, 2]}},
        {"name": "b", "type": "bytes", "default": "\u{ff}"},
        {"name": "c", "type": ["null", "string"], "default": "s"},
        {"name": "d", "type": point, "default": {"x": "NaN"}},
    ]);
    let filled = evolve(&[], &record_of("R", json!([])), &record_of("R", defaults));
    assert_eq!(filled, r#"{"a":{"k":[1,2]},"b":"/w==","c":"s","d":{"x":"NaN","y":4}}"#);
}

#[test]
fn to_avro_names_what_does_not_fit() {
    let values = run("from_json", &strings([r#"{"A":"X"}"#, "{}", r#"{"A":"Y"}"#]), &[text("A STRING")]).array;
    let schema = |fields| [text(&record_of("R", fields).to_string())];
    let symbol = json!({"name": "a", "type": {"type": "enum", "name": "E", "symbols": ["W", "X"]}});
    let rows = run("to_avro", &values, &schema(json!([symbol, {"name": "b", "type": ["int", "null"]}]))).rows;
    assert_eq!(rows[0], r#""AgI=""#);
    assert_has(&rows[1], "in the field a, the Avro schema allows no null");
    assert_has(&rows[2], "'Y' is not a symbol");
    assert_has(&refusal("to_avro", &values, &schema(json!([]))), "the Avro schema has no field A");
    assert_has(&refusal("to_avro", &values, &schema(json!([symbol, {"name": "b", "type": "int"}]))), "has no field b");
    assert_has(
        &refusal("to_avro", &values, &schema(json!([{"name": "a", "type": "int"}]))),
        "STRING cannot be written",
    );
    assert_has(&refusal("to_avro", &values, &[]), "needs an Avro schema");
}

#[test]
fn a_block_of_rows_is_read_back_as_it_was_written() {
    let rows = run("from_avro", &records(&["avro-full", "avro-sparse"]), &[every_type()]).array;
    let batch = RecordBatch::from(rows.as_struct());
    let writer = AvroWriter::new(batch.schema().fields()).unwrap();
    let mut block = Vec::new();
    writer.write(&batch, &mut block).unwrap();
    let reader = AvroReader::new(writer.schema()).unwrap();
    assert_eq!(reader.read(&block, 2).unwrap(), batch);
    assert!([1, 3, u64::MAX].iter().all(|&count| reader.read(&block, count).is_err()));
    assert_has(&AvroWriter::new(&vec![types::field("a b", types::INT)].into()).err().unwrap(), "not an Avro name");
}
