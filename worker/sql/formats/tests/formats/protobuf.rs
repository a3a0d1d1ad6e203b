use arrow::array::ArrayRef;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::call::{assert_has, assert_rows_are_independent, binaries, options, refusal, run, text};
use crate::fixtures::{damaged, record, records};

pub const ORDER: &str = concat!(
    r#"{"user":"ann","id":7,"state":"PAID","lines":[{"sku":"a","count":-1},{"sku":null,"count":null}],"#,
    r#""rates":{"eur":1.0,"usd":1.5},"total":{"currency":"EUR","cents":-5},"at":"2024-01-05T10:00:01.123Z","#,
    r#""took":"INTERVAL '0 00:01:30' DAY TO SECOND","stars":{"value":null},"gift":false,"card":null,"account":-1}"#
);

fn arguments(message: &str, settings: &[(&str, &str)]) -> [ArrayRef; 3] {
    [text(message), records(&["descriptor-set"]), options(settings)]
}

fn decode(bytes: &[u8], message: &str, settings: &[(&str, &str)]) -> String {
    run("from_protobuf", &binaries([bytes]), &arguments(message, settings)).rows.remove(0)
}

#[test]
fn reads_what_python_wrote_with_a_schema_in_any_form() {
    assert_eq!(decode(&record("bare-order"), "shop.Order", &[]), ORDER);
    let base64 = text(&STANDARD.encode(record("descriptor-set")));
    assert_eq!(run("from_protobuf", &records(&["bare-order"]), &[text("Order"), base64]).rows, [ORDER]);
    let source = text("\u{feff}syntax = 'proto3';\r\nmessage Line { string sku = 1; }");
    assert_eq!(run("from_protobuf", &records(&["bare-line"]), &[text("Line"), source]).rows, [r#"{"sku":"a"}"#]);
}

#[test]
fn honours_sparks_options() {
    let order = record("bare-order");
    assert_has(&decode(&[], "Order", &[]), r#"{"user":null,"id":null,"state":null,"lines":[],"rates":{},"total":null"#);
    let defaults = decode(&[], "Order", &[("emit.default.values", "true")]);
    assert_has(&defaults, r#"{"user":"","id":0,"state":"NEW","lines":[],"rates":{},"total":null"#);
    assert_has(&defaults, r#""gift":null"#);
    assert_has(&decode(&[0x18, 5], "Order", &[]), "UNKNOWN_ENUM_VALUE_State_5");
    assert_has(&decode(&order, "Order", &[("enums.as.ints", "true")]), r#""state":1,"#);
    let unwrap = ("unwrap.primitive.wrapper.types", "true");
    assert_has(&decode(&[0x4A, 2, 8, 5], "Order", &[unwrap]), r#""stars":5,"#);
    assert_has(&decode(&order, "Order", &[unwrap]), r#""stars":null,"#);
    let unsigned = decode(&order, "Order", &[("upcast.unsigned.ints", "true")]);
    assert_has(&unsigned, r#""count":4294967295"#);
    let wide = [text("M"), text("message M { optional uint64 a = 1; }"), options(&[("upcast.unsigned.ints", "true")])];
    let most = binaries([[&[8][..], &[0xFF; 9], &[1]].concat()]);
    assert_eq!(run("from_protobuf", &most, &wide).rows, [r#"{"a":18446744073709551615}"#]);
    let category = decode(&record("bare-category"), "Category", &[("recursive.fields.max.depth", "2")]);
    assert_eq!(category, r#"{"name":"a","parent":{"name":"b"}}"#);
    assert_has(&decode(&[0x12, 9], "Order", &[]), "failed: [MALFORMED_PROTOBUF_MESSAGE]");
    assert_eq!(decode(&[0x12, 9], "Order", &[("mode", "PERMISSIVE")]), "null");
}

#[test]
fn proto2_has_defaults_and_required_fields() {
    let source = text("message M { required int32 a = 1; optional int32 b = 2 [default = 9]; optional int32 c = 3; }");
    let rows = run("from_protobuf", &binaries([&[8, 0][..], &[]]), &[text("M"), source]).rows;
    assert_eq!(rows[0], r#"{"a":0,"b":9,"c":null}"#);
    assert_has(&rows[1], "lacks the required field a");
}

#[test]
fn damaged_and_hostile_records_fail_alone() {
    assert_rows_are_independent("from_protobuf", &damaged("bare-order"), &arguments("Order", &[]));
    assert_has(&decode(&[0x12, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x7F], "Order", &[]), "failed");
    // Each of these bytes opens a group inside the last.
    assert_has(&decode(&[0x7B; 100_000], "Order", &[]), "recursion limit");
}

#[test]
fn refusals_say_what_to_do() {
    let refuse = |constants: &[ArrayRef]| refusal("from_protobuf", &records(&[]), constants);
    assert_has(&refuse(&arguments("Category", &[])), "set the option recursive.fields.max.depth");
    assert_has(&refuse(&arguments("Missing", &[])), "has no message Missing");
    assert_has(&refuse(&arguments("Order", &[("convert.any.fields.to.json", "true")])), "does not support the option");
    assert_has(&refuse(&[text("M"), text("/schemas/m.desc")]), "not a path");
    assert_has(&refuse(&[text("M"), text("import 'Cargo.toml'; message M {}")]), "'Cargo.toml' not found");
    assert_has(&refuse(&[text("M"), text(&"message M {".repeat(10_000))]), "the Protobuf schema is invalid");
}
