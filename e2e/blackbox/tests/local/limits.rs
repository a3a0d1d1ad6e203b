//! The limits of `docs/limits.md` that need no server, each just past its value and under a cap on memory and time.

use std::fs::File;
use std::process::Command;

use lockstep_blackbox::{Pipeline, Workspace};
use lockstep_e2e::{Finished, Process, binary};
use serde_json::{Value, json};

const MIB: usize = 1 << 20;
const MEMORY_BYTES: usize = 640 * MIB;
/// `prlimit` counts each thread's whole stack of 32 MiB, though it is hardly touched, and the number of threads depends on
/// timing: 64 tables may start 100. So its cap has room for 256, and only stops a runaway.
const RESERVED_BYTES: usize = MEMORY_BYTES + 256 * 32 * MIB;

/// Runs `lockstep`, and checks its peak resident memory. The cap on time is on the processor's, so a busy machine does
/// not use it up.
fn capped(workspace: &Workspace, arguments: &[&str]) -> Finished {
    let mut command = Command::new("prlimit");
    command.current_dir(workspace.path("")).env("TOKIO_WORKER_THREADS", "2");
    command.args([&format!("--data={RESERVED_BYTES}"), "--cpu=60"]);
    command.args(["time", "--quiet", "--format=%M", "--output=peak-kib"]);
    let finished = Process::spawn(command.arg(binary("lockstep")).args(arguments)).wait();
    let peak_kib: usize = std::fs::read_to_string(workspace.path("peak-kib")).unwrap().trim().parse().unwrap();
    assert!(peak_kib * 1024 <= MEMORY_BYTES, "{arguments:?} took {peak_kib} KiB");
    finished
}

fn output(name: &str) -> Value {
    json!({"name": name, "sql": "SELECT offset FROM source", "sink": {"console": {}}})
}

fn smallest() -> Pipeline {
    let kafka = json!({"bootstrapServers": "127.0.0.1:1", "subscribe": ["a"]});
    Pipeline { name: "p".into(), spec: json!({"source": {"kafka": kafka}, "outputs": [output("out")]}) }
}

fn check(workspace: &Workspace, manifest: &str) -> Finished {
    std::fs::write(workspace.path("pipeline.yaml"), manifest).unwrap();
    capped(workspace, &["check", "pipeline.yaml", "--secrets", "secrets"])
}

/// Checks a pipeline that joins the table at this place.
fn check_table(workspace: &Workspace, kind: &str, place: Value) -> Finished {
    let pipeline = smallest().with(json!({"tables": [{"name": "t", kind: place}]}));
    check(workspace, &pipeline.with_output(json!({"sql": "SELECT offset FROM source CROSS JOIN t"})).yaml())
}

fn check_file(workspace: &Workspace, format: &str, content: impl AsRef<[u8]>) -> Finished {
    std::fs::write(workspace.path("table"), content).unwrap();
    check_table(workspace, "files", json!({"path": "table", "format": format}))
}

/// A file of zeros that takes no room on the disk.
fn hollow(workspace: &Workspace, name: &str, bytes: usize) {
    std::fs::create_dir_all(workspace.path(name).parent().unwrap()).unwrap();
    File::create(workspace.path(name)).unwrap().set_len(bytes as u64).unwrap();
}

fn named(count: usize, item: impl Fn(String) -> Value) -> Value {
    (0..count).map(|number| item(format!("n{number}"))).collect()
}

type SpecOfSize<'a> = &'a dyn Fn(usize) -> Value;

#[test]
fn each_number_in_a_spec_is_taken_at_its_limit_and_refused_past_it() {
    let sink = |sink: Value| json!({"outputs": [{"name": "out", "sql": "SELECT offset FROM source", "sink": sink}]});
    let wasm = json!({"path": "absent.wasm"});
    let cases: [(&str, usize, SpecOfSize); 14] = [
        ("spec.outputs", 64, &|n| json!({"outputs": named(n, |name| output(&name))})),
        ("spec.views", 256, &|n| json!({"views": named(n, |name| json!({"name": name, "sql": "SELECT 1 AS a"}))})),
        (
            "spec.tables",
            64,
            &|n| json!({"tables": named(n, |name| json!({"name": name, "files": {"path": "absent"}}))}),
        ),
        (
            "spec.functions",
            64,
            &|n| json!({"functions": named(n, |name| json!({"name": name, "arguments": [], "returns": "INT", "wasm": wasm}))}),
        ),
        ("subscribe", 1000, &|n| json!({"source": {"kafka": {"subscribe": named(n, Value::from)}}})),
        ("spec.id", 320, &|n| json!({"id": "a".repeat(n)})),
        ("63 letters", 63, &|n| json!({"outputs": [output(&"a".repeat(n))]})),
        ("seek.request", 63, &|n| json!({"seek": {"request": "a".repeat(n), "to": "latest"}})),
        ("maxRecords", 100_000_000, &|n| json!({"trigger": {"maxRecords": n}})),
        ("maxBytes", 1024 * MIB, &|n| json!({"trigger": {"maxBytes": n}})),
        ("3650 days", 3650 * 86_400, &|n| json!({"trigger": {"delay": format!("{n}s")}})),
        ("maxReplicas", 1000, &|n| json!({"workers": {"maxReplicas": n}})),
        ("rowsPerRequest", 100_000, &|n| sink(json!({"http": {"url": "http://127.0.0.1:1", "rowsPerRequest": n}}))),
        ("63 bytes", 63, &|n| sink(json!({"postgres": {"url": "postgres://127.0.0.1:1", "table": "a".repeat(n)}}))),
    ];
    let workspace = Workspace::default();
    for (phrase, limit, patch) in cases {
        check(&workspace, &smallest().with(patch(limit)).yaml()).expect(0, &[]);
        check(&workspace, &smallest().with(patch(limit + 1)).yaml()).expect(2, &[phrase]);
    }
}

#[test]
fn the_shortest_times_are_taken_and_shorter_ones_refused() {
    let table =
        |every: String| json!({"tables": [{"name": "t", "files": {"path": "absent"}, "refreshInterval": every}]});
    let cases: [(u32, &dyn Fn(String) -> Value); 4] = [
        (10, &|time| json!({"trigger": {"interval": time}})),
        (1000, &table),
        (1000, &|time| json!({"workers": {"failoverAfter": time}})),
        (1000, &|time| json!({"upgrade": {"timeout": time}})),
    ];
    let workspace = Workspace::default();
    for (least_ms, patch) in cases {
        check(&workspace, &smallest().with(patch(format!("{least_ms}ms"))).yaml()).expect(0, &[]);
        check(&workspace, &smallest().with(patch(format!("{}ms", least_ms - 1))).yaml()).expect(2, &["at least"]);
    }
}

#[test]
fn a_manifest_is_bounded_in_size_depth_and_aliases() {
    let (workspace, good) = (Workspace::default(), smallest().yaml());
    let padded = |bytes: usize| format!("{good}#{}", "a".repeat(bytes - good.len() - 1));
    check(&workspace, &padded(3 * MIB)).expect(0, &[]);
    check(&workspace, &padded(3 * MIB + 1)).expect(2, &["limit of 3 MiB"]);

    let nested = |levels: usize| format!("{good}---\n{}{}", "[".repeat(levels), "]".repeat(levels));
    check(&workspace, &nested(128)).expect(0, &[]);
    for levels in [129, 100_000] {
        check(&workspace, &nested(levels)).expect(2, &["recursion limit"]);
    }

    let copies = |count: usize| format!("{good}---\n[&a {}{}]", "a".repeat(MIB / 16), ", *a".repeat(count - 1));
    check(&workspace, &copies(1023)).expect(0, &[]);
    for count in [1024, 100_000] {
        check(&workspace, &copies(count)).expect(2, &["aliases", "64 MiB"]);
    }
}

#[test]
fn a_static_table_is_bounded_in_bytes_files_and_columns() {
    let workspace = Workspace::default();
    hollow(&workspace, "large", 256 * MIB + 1);
    check_table(&workspace, "files", json!({"path": "large"})).expect(2, &["limit of 268435456 bytes"]);
    (0..=10_000).for_each(|number| hollow(&workspace, &format!("many/{number}"), 0));
    check_table(&workspace, "files", json!({"path": "many"})).expect(2, &["limit of 10000 files"]);

    let csv = |count: usize| Vec::from_iter((0..count).map(|number| format!("c{number}"))).join(",");
    let json = |count: usize| String::from_iter((0..count).map(|number| format!("{{\"c{number}\":1}}\n")));
    check_file(&workspace, "csv", csv(1000)).expect(0, &[]);
    check_file(&workspace, "json", json(1000)).expect(0, &[]);
    for count in [1001, 500_000] {
        check_file(&workspace, "csv", csv(count)).expect(2, &["limit of 1000 columns"]);
        check_file(&workspace, "json", json(count)).expect(2, &["limit of 1000 columns"]);
    }
}

#[test]
fn an_avro_table_takes_no_more_memory_than_its_limit() {
    let varint = |number: usize| {
        let mut bytes = Vec::from_iter((0..5).map(|place| ((number << 1) >> (7 * place)) as u8 | 0x80));
        bytes[4] &= 0x7f;
        bytes
    };
    let sized = |bytes: &[u8]| [&varint(bytes.len()), bytes].concat();
    // Each null takes one byte in the file, and 8,000 in memory.
    let wide =
        json!({"type": "record", "name": "w", "fields": named(1000, |name| json!({"name": name, "type": "long"}))});
    let schema = json!({"type": "record", "name": "r", "fields": [{"name": "a", "type": ["null", wide]}]}).to_string();
    let header = [b"Obj\x01\x02".into(), sized(b"avro.schema"), sized(schema.as_bytes()), vec![0; 17]].concat();
    let file = [header, varint(MIB), sized(&vec![0; MIB]), vec![0; 16]].concat();
    check_file(&Workspace::default(), "avro", file).expect(2, &["limit of 268435456 bytes"]);
}

#[test]
fn files_that_are_read_whole_are_bounded() {
    let workspace = Workspace::default();
    hollow(&workspace, "module.wasm", 16 * MIB + 1);
    let function = json!({"name": "f", "arguments": ["BINARY"], "returns": "INT", "wasm": {"path": "module.wasm"}});
    let calling = smallest().with_output(json!({"sql": "SELECT f(value) AS a FROM source"}));
    check(&workspace, &calling.with(json!({"functions": [function]})).yaml()).expect(2, &["the limit is 16777216"]);

    hollow(&workspace, "secrets/db/uri", MIB + 1);
    check_table(&workspace, "postgres", json!({"url": "${secret:db/uri}", "table": "a"}))
        .expect(2, &["limit of 1 MiB"]);

    hollow(&workspace, "checkpoint/offsets/0", 16 * MIB + 1);
    capped(&workspace, &["offsets", "import", "--spark-checkpoint", "checkpoint"]).expect(1, &["limit of 16 MiB"]);
}

#[test]
fn sample_records_are_bounded_in_bytes_and_number() {
    let workspace = Workspace::default();
    let count = |option, file| capped(&workspace, &["sql", "SELECT count(*) FROM source", option, file]);
    hollow(&workspace, "large", 1024 * MIB + 1);
    count("--lines", "large").expect(2, &["limit of 1024 MiB"]);
    std::fs::write(workspace.path("blank"), vec![b'\n'; 10_000_001]).unwrap();
    count("--lines", "blank").expect(2, &["limit of 10000000 records"]);

    let (start, end) = (r#"{"payload":""#, r#""}"#);
    let long = [start, &"a".repeat(16 * MIB + 1 - start.len() - end.len()), end].concat();
    check_file(&workspace, "json", long).expect(2, &["line 1", "limit of 16 MiB"]);
    count("--records", "table").expect(2, &["line 1", "limit of 16 MiB"]);
}
