//! Seeded random input for the parsers: JSON, its paths, CSV, and Avro's schemas.

use arrow::array::{ArrayRef, AsArray};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::call::{Planned, assert_rows_are_independent, binaries, options, run, strings, text};
use crate::fixtures::{MADE, records};
use crate::seeded::config;

const SCALARS: &[&str] = &[
    "BIGINT",
    "INT",
    "SMALLINT",
    "TINYINT",
    "DOUBLE",
    "FLOAT",
    "DECIMAL(9, 2)",
    "STRING",
    "BOOLEAN",
    "BINARY",
    "DATE",
    "TIMESTAMP",
    "TIMESTAMP_NTZ",
];

fn scalar_of(data_type: &str) -> BoxedStrategy<String> {
    match data_type {
        "STRING" => r#""([a é]|\\[n/"\\]|\\u(00e9|d83d|de00)){0,12}"|true|-?[01](\.50)?|\[ ?1\]|\{"a" :1e2\}"#,
        "BOOLEAN" => "true|false",
        "BINARY" => r#""(YWI=|YWJj)?""#,
        "DATE" | "TIMESTAMP" | "TIMESTAMP_NTZ" => {
            r#""2024-01-[0-3]1([T ]10:00:[0-6]0(\.[0-9]{1,7})?(Z|\+01:00)?)?"|17"#
        }
        "DOUBLE" | "FLOAT" => r#"-?(0|[1-9][0-9]{0,9})(\.[0-9]{1,9})?([eE][+-]?[0-9]{1,3})?|-0\.0|"NaN""#,
        _ => "-?(0|[1-9][0-9]{0,2}|[1-9][0-9]{7,10}|[1-9][0-9]{16,19})",
    }
    .boxed()
}

/// A type, and the documents that mostly fit it.
fn shapes() -> impl Strategy<Value = (String, BoxedStrategy<String>)> {
    let mostly = |fitting: BoxedStrategy<String>| {
        prop_oneof![20 => fitting, 1 => r#"null|null|1|01|"x"|\[\]|\{\}|tru|'a'"#].boxed()
    };
    let list = |open: &'static str, item: BoxedStrategy<String>, close: &'static str| {
        let join = move |(items, comma): (Vec<String>, String)| [open, &items.join(&comma), close].concat();
        (prop::collection::vec(item, 0..4), ", ?").prop_map(join).boxed()
    };
    let entry = |names: &'static str, value: BoxedStrategy<String>| {
        (names, " ?: ?", value).prop_map(|(name, colon, value)| format!("\"{name}\"{colon}{value}")).boxed()
    };
    let scalar = select(SCALARS).prop_map(move |name| (name.to_owned(), mostly(scalar_of(name))));
    let nest = move |inner: BoxedStrategy<(String, BoxedStrategy<String>)>| {
        (0..4, inner.clone(), inner).prop_map(move |(kind, (first, a), (second, b))| match kind {
            0 => (format!("ARRAY<{first}>"), mostly(list("[", a, "]"))),
            1 => (format!("MAP<STRING, {first}>"), mostly(list("{", entry(r"a|b|\\u0061", a), "}"))),
            _ => {
                let other = entry("ab|name_of_many_letterz|other_id", b.clone());
                let fields = prop_oneof![entry(r"a|a|\\u0061", a), entry("name_of_many_letters|other_ix", b), other];
                let schema = format!("STRUCT<a: {first}, name_of_many_letters: {second}, other_ix: {second}>");
                (schema, mostly(list("{", fields.boxed(), " }")))
            }
        })
    };
    nest(scalar.prop_recursive(2, 6, 2, nest).boxed())
}

/// Text with a few bytes dropped or changed.
fn damaged(good: impl Strategy<Value = String>, pieces: &'static str) -> impl Strategy<Value = String> {
    let edits =
        prop_oneof![2 => Just(Vec::new()), 1 => prop::collection::vec((any::<Index>(), 0..3_usize, pieces), 1..3)];
    (good, edits).prop_map(|(mut text, edits)| {
        for (at, length, piece) in edits {
            let at = text.floor_char_boundary(at.index(text.len() + 1));
            text.replace_range(at..text.ceil_char_boundary(at + length), &piece);
        }
        text
    })
}

fn schemas_with_documents() -> impl Strategy<Value = (String, Vec<String>)> {
    shapes().prop_flat_map(|(schema, documents)| {
        (Just(schema), prop::collection::vec(damaged(documents, r#"[\[\]{},:"\\ 0.eé\n-]?"#), 12))
    })
}

/// Runs a call if it can be planned. Whatever it gives, it must not panic, and must give a valid column.
fn try_call(name: &str, data: &ArrayRef, constants: &[ArrayRef]) -> Option<ArrayRef> {
    Some(Planned::named(name, None, data, constants).ok()?.run(std::slice::from_ref(data)).unwrap().array)
}

proptest! {
    #![proptest_config(config(200))]

    /// A comment is not standard JSON, so it sends a document to the reader that follows Spark token by token.
    #[test]
    fn the_direct_reader_gives_what_the_scanner_gives((schema, documents) in schemas_with_documents(), mode in "PERMISSIVE|FAILFAST") {
        let constants = [text(&schema), options(&[("allowComments", "true"), ("mode", &mode)])];
        let read = |start: &str| {
            run("from_json", &strings(documents.iter().map(|document| format!("{start}{document}"))), &constants)
        };
        let direct = read("    ");
        let scanned = read("/**/");
        prop_assert_eq!(direct.rows, scanned.rows);
        prop_assert_eq!(&direct.array, &scanned.array);
    }

    /// Nor are single quotes standard.
    #[test]
    fn a_path_finds_the_same_with_and_without_the_scanner(
        (_, documents) in schemas_with_documents(),
        paths in prop::collection::vec(r"(\.a|\.a|\.b|\.other_ix|\[[01*]\]){0,3}", 8),
    ) {
        for path in paths {
            let find = |name: &str| {
                let documents = strings(documents.iter().map(|document| format!("{{{name}:{document}}}")));
                run("get_json_object", &documents, &[text(&format!("$.w{path}"))]).rows
            };
            prop_assert_eq!(find("\"w\""), find("'w'"), "{}", path);
        }
    }

    #[test]
    fn no_document_or_path_crashes_the_json_functions(
        (_, documents) in schemas_with_documents(),
        path in damaged(r"\$(\.a|\[[0-2*]\]|\['a'\]|\.\*){0,4}", r"[$.\[\]'*9é ]{0,2}"),
    ) {
        let column = strings(&documents);
        assert_rows_are_independent("get_json_object", &column, &[text(&path)]);
        try_call("json_array_length", &column, &[]).unwrap();
        try_call("json_object_keys", &column, &[]).unwrap();
        let infer = lockstep_sql_formats::all(None).into_iter().find(|function| function.name == "schema_of_json");
        let _ = Planned::new(&infer.unwrap(), &[], &[text(&documents[0])]);
    }

    #[test]
    fn no_line_or_dialect_crashes_from_csv(
        lines in prop::collection::vec(r#"([,;"'\\ \n\ré]|[0-9]{1,20}|a|true|2024-01-05|\.|-|e){0,10}"#, 12),
        types in prop::collection::vec(select(SCALARS), 1..4),
        dialect in prop::collection::vec(prop_oneof![
            ("sep|quote|escape|nullValue|emptyValue", r#"[,;"'\\ é]{0,2}"#),
            ("ignoreLeadingWhiteSpace|ignoreTrailingWhiteSpace", "true|false"),
        ], 0..3),
    ) {
        let schema = Vec::from_iter(types.iter().enumerate().map(|(index, name)| format!("c{index} {name}"))).join(",");
        let dialect = options(&Vec::from_iter(dialect.iter().map(|(name, value)| (&**name, &**value))));
        let lines = strings(&lines);
        let constants = [text(&schema), dialect.clone()];
        if let Some(rows) = try_call("from_csv", &lines, &constants) {
            assert_rows_are_independent("from_csv", &lines, &constants);
            prop_assert_eq!(rows.as_struct().num_columns(), types.len());
            try_call("to_csv", &rows, &[dialect]);
        }
    }

    #[test]
    fn no_avro_schema_crashes_a_reader_or_a_writer(
        edits in prop::collection::vec((any::<Index>(), select(&AVRO_PARTS[..])), 1..4),
        bytes in prop::collection::vec(prop::collection::vec(prop_oneof![0..5_u8, any::<u8>()], 0..60), 4),
    ) {
        let good = MADE["avroSchema"].as_str().unwrap();
        let mut schema: serde_json::Value = serde_json::from_str(good).unwrap();
        for (at, part) in edits {
            let mut places = Vec::new();
            list_places(&schema, "", &mut places);
            *schema.pointer_mut(at.get::<String>(&places)).unwrap() = serde_json::from_str(part).unwrap();
        }
        let schema = schema.to_string();
        for values in [records(&["avro-full", "avro-sparse"]), binaries(&bytes)] {
            if let Some(rows) = try_call("from_avro", &values, &[text(&schema)]) {
                try_call("to_avro", &rows, &[text(&schema)]);
            }
            try_call("from_avro", &values, &[text(good), options(&[("avroSchema", &schema)])]);
            try_call("from_avro", &values, &[text(&schema), options(&[("avroSchema", good)])]);
        }
    }
}

const AVRO_PARTS: [&str; 20] = [
    "null",
    "0",
    "-1",
    "39",
    "4000000000",
    "[]",
    "{}",
    r#""""#,
    r#""null""#,
    r#""long""#,
    r#""bytes""#,
    r#""decimal""#,
    r#""Everything""#,
    r#"["null"]"#,
    r#"["int", "long", "null"]"#,
    r#"{"type": "array", "items": "null"}"#,
    r#"{"type": "fixed", "name": "F", "size": 0, "logicalType": "decimal", "precision": 1}"#,
    r#"{"type": "enum", "name": "E", "symbols": []}"#,
    r#"{"type": "record", "name": "R", "fields": []}"#,
    r#"{"name": "added", "type": ["int", "null"], "default": "x"}"#,
];

/// The pointer to a JSON value, and to each one inside it.
fn list_places(value: &serde_json::Value, here: &str, places: &mut Vec<String>) {
    places.push(here.to_owned());
    for (index, item) in value.as_array().into_iter().flatten().enumerate() {
        list_places(item, &format!("{here}/{index}"), places);
    }
    for (name, item) in value.as_object().into_iter().flatten() {
        list_places(item, &format!("{here}/{name}"), places);
    }
}
