use std::process::Command;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int32Array};
use lockstep_sql_formats::UserFunction;

use crate::call::{Planned, assert_has, binaries, run, strings, text};

fn load(arguments: &[&str], returns: &str, body: &str) -> Result<UserFunction, String> {
    let arguments: Vec<_> = arguments.iter().map(|&argument| argument.to_owned()).collect();
    UserFunction::wasm("f", &arguments, returns, format!("(module {body})").as_bytes())
}

fn call(function: &UserFunction, data: &[ArrayRef]) -> Vec<String> {
    Planned::new(&function.function(), data, &[]).unwrap().run(data).unwrap().rows
}

/// Runs instructions that turn one `INT` into another.
fn on_ints(instructions: &str, values: &[Option<i32>]) -> Vec<String> {
    let body = format!(
        r#"(memory 1) (global $g (mut i32) (i32.const 0))
        (func $f (export "f") (param i32) (result i32) {instructions})"#
    );
    call(&load(&["INT"], "INT", &body).unwrap(), &[Arc::new(Int32Array::from(values.to_vec()))])
}

/// Gives back the bytes that it gets.
const ECHO: &str = r#"
    (memory (export "memory") 1)
    (func (export "alloc") (param i32) (result i32) i32.const 0)
    (func (export "f") (param i32 i32) (result i64) local.get 1 i64.extend_i32_s)"#;

#[test]
fn the_example_builds_and_decodes_its_frames() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples/wasm-deserializer");
    let module = tempfile::tempdir().unwrap();
    let path = module.path().join("deserializer.wasm");
    assert!(Command::new(format!("{example}/build.sh")).arg(&path).status().unwrap().success());
    let manifest = std::fs::read(format!("{example}/pipeline.yaml")).unwrap();
    let declared = &serde_yaml::from_slice::<serde_json::Value>(&manifest).unwrap()["spec"]["functions"][0];
    let arguments: Vec<String> = serde_json::from_value(declared["arguments"].clone()).unwrap();
    let name = declared["name"].as_str().unwrap();
    let returns = declared["returns"].as_str().unwrap();
    let function = UserFunction::wasm(name, &arguments, returns, &std::fs::read(path).unwrap()).unwrap();

    let frame: &[u8] = &[1, 0, 0, 0, 7, 0, 0, 0, 60, 0x52, 0xD0];
    let frames = Arc::new(BinaryArray::from(vec![Some(frame), Some(b""), None, Some(frame)]));
    let rows = call(&function, &[strings(["t", "t", "t", "t-fahrenheit"]), frames]);
    assert_eq!(rows[0], r#"{"device":7,"at":"1970-01-01T00:01:00.000Z","celsius":212.0}"#);
    assert_has(&rows[1], "the function deserialize failed: these 0 bytes are not a frame of version 1");
    assert_eq!(rows[2], "null");
    assert_has(&rows[3], r#""celsius":100.0"#);
}

#[test]
fn no_state_reaches_the_next_row() {
    let count = "(global.set $g (i32.add (global.get $g) (i32.const 1)))
        (i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.const 10)))
        (i32.add (global.get $g) (i32.load (i32.const 0)))";
    assert_eq!(on_ints(count, &[Some(0), None, Some(0)]), ["11", "null", "11"]);
}

#[test]
fn a_trap_or_a_limit_fails_only_its_row() {
    let faults = [
        ("unreachable", "trapped"),
        ("(loop br 0)", "limit of instructions"),
        ("(drop (memory.grow (i32.const 1024)))", "64 MiB of memory"),
        ("(drop (call $f (i32.const 1)))", "call stack exhausted"),
        ("(drop (i32.load (i32.const -8)))", "out of bounds"),
    ];
    for (fault, wanted) in faults {
        let rows = on_ints(&format!("(if (local.get 0) (then {fault})) i32.const 5"), &[Some(0), Some(1), Some(0)]);
        assert_has(&rows[1], wanted);
        assert_eq!([&rows[0], &rows[2]], ["5", "5"]);
    }
}

#[test]
fn each_kind_of_type_goes_in_and_comes_out() {
    let numbers = [
        ("BOOLEAN", "i32", "true"),
        ("DATE", "i32", r#""2024-01-05""#),
        ("BIGINT", "i64", "-1"),
        ("TIMESTAMP", "i64", r#""2024-01-05T10:00:00.001Z""#),
        ("FLOAT", "f32", "0.1"),
        ("DOUBLE", "f64", "1.0E300"),
    ];
    let identity = |number| format!(r#"(func (export "f") (param {number}) (result {number}) local.get 0)"#);
    let bytes = [
        ("STRING", r#""é""#),
        ("STRING", r#""""#),
        ("BINARY", r#""AP8=""#),
        ("DECIMAL(5,2)", "1.50"),
        ("STRUCT<a: ARRAY<INT>, m: MAP<STRING, DOUBLE>>", r#"{"a":[1,null],"m":{"k":"NaN"}}"#),
    ];
    let numbers = numbers.map(|(name, number, json)| (name, identity(number), json));
    for (name, body, json) in numbers.into_iter().chain(bytes.map(|(name, json)| (name, ECHO.to_owned(), json))) {
        let list = run("from_json", &text(&format!("[{json},null]")), &[text(&format!("ARRAY<{name}>"))]).array;
        let values = arrow::array::AsArray::as_list::<i32>(&list).value(0);
        assert_eq!(call(&load(&[name], name, &body).unwrap(), &[values]), [json, "null"]);
    }
}

#[test]
fn a_result_that_does_not_fit_is_a_bad_record() {
    let rows = |returns, value: &[u8]| call(&load(&["BINARY"], returns, ECHO).unwrap(), &[binaries([value])]).remove(0);
    assert_has(&rows("STRING", b"\xFF"), "not UTF-8");
    for misfit in [&b"{\"a\":\"x\"}"[..], b"{\"a\":1} x", b""] {
        assert_has(&rows("a INT", misfit), "does not fit STRUCT<a: INT>");
    }
    assert_has(&rows("BINARY", &[0; 70_000]), "alloc gave an address outside its memory");
    let wild = load(&["STRING"], "STRING", &ECHO.replace("local.get 1 i64.extend_i32_s", "i64.const -2")).unwrap();
    assert_has(&call(&wild, &[text("")])[0], "its result lies outside its memory");
}

#[test]
fn a_module_that_cannot_work_is_refused_when_loaded() {
    let refusal = |body: &str| load(&["STRING"], "STRING", body).unwrap_err();
    assert_has(&refusal(&format!(r#"(import "wasi" "clock" (func)) {ECHO}"#)), "imports wasi.clock");
    assert_has(&refusal(""), "must export f(i32, i32) -> i64");
    assert_has(&refusal(&ECHO.replace("alloc", "malloc")), "must export alloc(i32) -> i32");
    assert_has(&refusal(&ECHO.replace(r#"(export "memory")"#, "")), "must export its memory");
    assert_has(&refusal(&ECHO.replace(r#""memory") 1"#, r#""memory") 2000"#)), "cannot start within its limits");
    assert_has(&refusal(&format!("{ECHO} (func $spin (loop br 0)) (start $spin)")), "limit of instructions");
    assert_has(&load(&["INT"], "INT", ECHO).unwrap_err(), "must export f(i32) -> i32, but has f(i32, i32) -> i64");
    assert_has(&UserFunction::wasm("f", &[], "INT", &vec![0; (16 << 20) + 1]).unwrap_err(), "the limit is 16 MiB");
    assert_has(&UserFunction::wasm("f", &[], "INT", b"\x7FELF").unwrap_err(), "not a WebAssembly module");
}
