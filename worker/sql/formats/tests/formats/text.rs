//! JSON and CSV: limits, and seeded properties.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringViewArray, TimestampMicrosecondArray, TimestampSecondArray};
use lockstep_sql_formats::JsonRows;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::call::{assert_has, assert_rows_are_independent, damage, options, refusal, run, strings, text};

const SCHEMA: &str = "i BIGINT, s STRING, d DOUBLE, l ARRAY<STRUCT<s: STRING, b: BOOLEAN>>, m MAP<STRING, ARRAY<INT>>";

fn any_string(random: &mut StdRng) -> String {
    let alphabet: Vec<char> = "abcdefgh ,'\"\\/\n\t\u{1}\u{7f}é日😀".chars().collect();
    (0..random.random_range(0..20)).map(|_| alphabet.choose(random).unwrap()).collect()
}

/// A value of `SCHEMA`, with every field.
fn any_row(random: &mut StdRng) -> Value {
    let list: Vec<_> = (0..random.random_range(0..3))
        .map(|_| json!({"s": any_string(random), "b": random.random::<bool>()}))
        .collect();
    let mut row = json!({
        "i": random.random::<i64>() >> random.random_range(0..64),
        "s": any_string(random),
        "d": f64::from(random.random::<i32>()) / 8.0,
        "l": list,
        "m": {any_string(random): [random.random::<i32>(), null]},
    });
    for value in row.as_object_mut().unwrap().values_mut() {
        if random.random_ratio(1, 6) {
            *value = Value::Null;
        }
    }
    row
}

/// `row` as text: in any order, among unused fields, and after other values for the same names.
fn spell(random: &mut StdRng, row: &Value) -> String {
    let mut parts = Vec::new();
    let earlier = if random.random_ratio(1, 3) { any_row(random) } else { json!({}) };
    for object in [&json!({"unused": any_row(random)}), &earlier, row] {
        let mut fields: Vec<_> = object.as_object().unwrap().iter().collect();
        fields.shuffle(random);
        for (name, value) in fields {
            parts.push(if random.random() {
                format!("\"{name}\":{value}")
            } else {
                format!(" \"{name}\" : {value:#}")
            });
        }
    }
    format!("{{{}}}", parts.join(","))
}

fn damaged_documents(seed: u64) -> Vec<String> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut damaged = || {
        let row = any_row(&mut random);
        let good = spell(&mut random, &row);
        String::from_utf8_lossy(&damage(&mut random, good.as_bytes(), b"{}[],:\"\\ 0-.eu\n\xFF")).into_owned()
    };
    (0..1000).map(|_| damaged()).collect()
}

#[test]
fn from_json_and_to_json_agree_with_serde() {
    let mut random = StdRng::seed_from_u64(1);
    let rows: Vec<_> = (0..500).map(|_| any_row(&mut random)).collect();
    let documents = strings(rows.iter().map(|row| spell(&mut random, row)).collect::<Vec<_>>());
    let parsed = run("from_json", &documents, &[text(SCHEMA), options(&[("mode", "FAILFAST")])]).array;
    let written = run("to_json", &parsed.slice(7, 493), &[options(&[("ignoreNullFields", "false")])]).array;
    for (text, row) in written.as_string::<i32>().iter().zip(&rows[7..]) {
        assert_eq!(&serde_json::from_str::<Value>(text.unwrap()).unwrap(), row);
    }
}

#[test]
fn a_document_is_well_formed_exactly_when_serde_says_so() {
    let documents: Vec<_> = damaged_documents(2).iter().map(|document| format!("{{\"all\":{document}}}")).collect();
    let strict = options(&[("mode", "FAILFAST"), ("allowSingleQuotes", "false")]);
    let rows = run("from_json", &strings(&documents), &[text("x INT"), strict]).rows;
    for (document, row) in documents.iter().zip(rows) {
        let first = serde_json::Deserializer::from_str(document).into_iter::<serde::de::IgnoredAny>().next();
        assert_eq!(first.unwrap().is_err(), row.starts_with("failed"), "{document}");
    }
}

#[test]
fn damaged_text_leaves_its_neighbours_alone() {
    let documents = strings(damaged_documents(3));
    assert_rows_are_independent("from_json", &documents, &[text(&format!("{SCHEMA}, _corrupt_record STRING"))]);
    assert_rows_are_independent("from_json", &documents, &[text("MAP<STRING, STRING>")]);
    assert_rows_are_independent("get_json_object", &documents, &[text("$.l[*].s")]);
    assert_rows_are_independent("json_tuple", &documents, &[text("s"), text("m")]);
    assert_rows_are_independent("json_object_keys", &documents, &[]);
    assert_rows_are_independent("from_csv", &documents, &[text("a STRING, b INT, c STRING"), options(&[("sep", "é")])]);
}

#[test]
fn from_csv_reads_what_to_csv_writes() {
    let mut random = StdRng::seed_from_u64(4);
    let mut value = || format!("{}{}", ["x", "\"", "\\"].choose(&mut random).unwrap(), any_string(&mut random));
    let schema = text("a STRING, b STRING");
    let documents = strings((0..500).map(|_| json!({"a": value(), "b": value()}).to_string()).collect::<Vec<_>>());
    let rows = run("from_json", &documents, std::slice::from_ref(&schema));
    for dialect in [("sep", ","), ("escape", "\""), ("sep", "||"), ("quote", "'")] {
        let dialect = options(&[dialect, ("ignoreTrailingWhiteSpace", "false")]);
        let lines = run("to_csv", &rows.array, std::slice::from_ref(&dialect)).array;
        for (read, written) in run("from_csv", &lines, &[schema.clone(), dialect]).rows.iter().zip(&rows.rows) {
            assert_eq!(read, written);
        }
    }
}

#[test]
fn deep_and_huge_values_meet_a_stated_limit() {
    let deep = strings([format!("{{\"a\":{}{}}}", "[".repeat(200_000), "]".repeat(200_000))]);
    for schema in ["a STRING", "b INT", "a ARRAY<ARRAY<STRING>>"] {
        let rows = run("from_json", &deep, &[text(schema), options(&[("mode", "FAILFAST")])]).rows;
        assert_has(&rows[0], "nested more than 1000 levels");
    }
    assert_eq!(run("get_json_object", &deep, &[text("$.a[*][*]")]).rows, ["null"]);
    assert_has(&run("get_json_object", &deep, &[text(&format!("$.a{}", "[0]".repeat(5000)))]).rows[0], "100 steps");

    let huge = strings([&" ".repeat((64 << 20) + 1), "{\"a\":1}"]);
    let rows = run("from_json", &huge, &[text("a INT")]).rows;
    assert_has(&rows[0], "the limit is 64 MiB");
    assert_eq!(rows[1], "{\"a\":1}");
    assert_has(&run("json_array_length", &huge, &[]).rows[0], "the limit is 64 MiB");
}

#[test]
fn an_option_that_is_not_implemented_is_refused() {
    let refuse = |name, option| refusal(name, &text(""), &[text("a INT"), options(&[option])]);
    assert_has(&refuse("from_json", ("encoding", "UTF-16")), "does not support the option 'encoding'; it takes mode");
    assert_has(&refuse("from_json", ("locale", "de-DE")), "must be en-US");
    assert_has(&refuse("from_json", ("mode", "FAIL_FAST")), "must be PERMISSIVE or FAILFAST");
    assert_has(&refuse("from_csv", ("comment", "#")), "does not support the option 'comment'");
}

#[test]
fn rows_are_appended_in_the_given_zone_from_any_arrow_layout() {
    let names: ArrayRef = Arc::new(StringViewArray::from(vec![Some("a"), None]));
    let times: ArrayRef = Arc::new(TimestampSecondArray::from(vec![0, 1]).with_timezone("UTC"));
    let batch = RecordBatch::try_from_iter([("name", names), ("at", times)]).unwrap();
    let mut out = Vec::new();
    for keep_nulls in [true, false] {
        JsonRows::new(&batch, chrono_tz::Asia::Kolkata, keep_nulls).unwrap().write(1, &mut out);
    }
    let mut precise = Vec::new();
    let micros: ArrayRef = Arc::new(TimestampMicrosecondArray::from(vec![-876_544]));
    let batch = RecordBatch::try_from_iter([("at", micros)]).unwrap();
    JsonRows::new(&batch, chrono_tz::UTC, true)
        .unwrap()
        .with_microseconds(lockstep_sql_formats::Microseconds::Always)
        .write(0, &mut precise);
    assert_eq!(precise, br#"{"at":"1969-12-31T23:59:59.123456"}"#);
    let wanted = r#"{"name":null,"at":"1970-01-01T05:30:01.000+05:30"}{"at":"1970-01-01T05:30:01.000+05:30"}"#;
    assert_eq!(String::from_utf8(out).unwrap(), wanted);
}
