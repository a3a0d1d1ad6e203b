use lockstep_crds::manifest::{MAX_BYTES, Manifest};
use lockstep_crds::spec::Delivery;

const SMALLEST: &str = "\
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: counts
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [alog]
  outputs:
    - name: out
      sql: |
        SELECT 'é'
        FROM source
      sink:
        postgres:
          url: ${secret:db/uri}
          table: error_log
";

fn edited(from: &str, to: &str) -> Result<Manifest, String> {
    assert!(SMALLEST.contains(from));
    Manifest::parse(SMALLEST.replacen(from, to, 1).as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn defaults_are_filled_in() {
    let manifest = Manifest::parse(SMALLEST.as_bytes()).unwrap();
    let spec = &manifest.spec;
    let output = &manifest.spec.outputs[0];
    assert_eq!(manifest.id(), "default/counts");
    assert_eq!(output.delivery_in_force(), Delivery::ExactlyOnce);
    assert_eq!(output.resolved_trigger(&spec.trigger).max_bytes, 64 << 20);
    assert_eq!(spec.workers.partitions_per_worker, 4);
    assert_eq!(Vec::from_iter(spec.secret_names()), ["db"]);
}

#[test]
fn a_table_takes_only_the_fields_that_fit_its_kind() {
    let with_table = |fields: &str| edited("  outputs:", &format!("  tables: [{{name: t, {fields}}}]\n  outputs:"));
    let postgres = "postgres: {url: '${secret:accounts/uri}', table: a}";
    let lookup = with_table(&format!("{postgres}, lookup: {{}}, refreshInterval: 1m")).unwrap();
    assert!(lookup.spec.tables[0].lookup.is_some());
    assert_eq!(Vec::from_iter(lookup.spec.secret_names()), ["accounts", "db"]);
    with_table("kafka: {topic: users}, maxBytes: 1Gi, maxDiskBytes: 100Gi").unwrap();
    for (fields, cause) in [
        ("kafka: {topic: users}, refreshInterval: 1m", "refreshInterval: a table from kafka is followed live"),
        ("kafka: {topic: 'a,b'}", "kafka.topic: `a,b` is not a topic's name"),
        ("kafka: {topic: users}, lookup: {}", "lookup: only postgres and mysql"),
        ("files: {path: 'file:///a'}, lookup: {}", "lookup: only postgres and mysql"),
        (&format!("{postgres}, kafka: {{topic: users}}"), "set exactly one of postgres, mysql, files and kafka"),
        (&format!("{postgres}, lookup: {{cacheRows: -1}}"), "lookup.cacheRows: make it between 0 and"),
        (&format!("{postgres}, lookup: {{}}, maxBytes: 1Mi"), "maxBytes: a table with lookup has no copy"),
        (&format!("{postgres}, maxBytes: 2Gi"), "maxBytes: make it between 16Ki and 1Gi"),
    ] {
        let error = with_table(fields).unwrap_err();
        assert!(error.contains(cause), "{fields}: {error}");
    }
}

#[test]
fn a_manifest_is_read_as_people_save_it() {
    let clean = Manifest::parse(SMALLEST.as_bytes()).unwrap();
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let value: serde_json::Value = serde_yaml::from_str(SMALLEST).unwrap();
    let saved = [
        format!("\u{feff}{SMALLEST}").into_bytes(),
        SMALLEST.replace('\n', "\r\n").into_bytes(),
        utf16(&format!("\u{feff}{SMALLEST}"), u16::to_le_bytes),
        utf16(SMALLEST, u16::to_be_bytes),
        format!("---\nkind: Secret\n---\n{SMALLEST}---\n").into_bytes(),
        format!("{SMALLEST}  trigger:\nstatus:\n  phase: Running\n").into_bytes(),
        serde_json::to_vec_pretty(&serde_json::json!({"kind": "List", "items": [value]})).unwrap(),
    ];
    for bytes in saved {
        assert_eq!(Manifest::parse(&bytes).as_ref(), Ok(&clean), "{}", String::from_utf8_lossy(&bytes));
    }
    let latin1: Vec<u8> = SMALLEST.chars().map(|c| c as u8).collect();
    assert_eq!(Manifest::parse(&latin1).unwrap_err().cause, "line 13 is not valid UTF-8; save the file as UTF-8");
}

#[test]
fn a_wrong_manifest_is_refused_with_the_field_and_the_fix() {
    let cases = [
        ("subscribe:", "subscibe:", "spec.source.kafka.subscibe: unknown field `subscibe`; did you mean `subscribe`?"),
        ("StreamPipeline", "StreamPipline", "did you mean `StreamPipeline`?"),
        ("  name: counts", "\tname: counts", "Line 4 is indented with a tab"),
        ("[alog]", "[alog]\n      maxOffsetsPerTrigger: 9", "use spec.trigger.maxRecords"),
        (
            "postgres:\n          url: ${secret:db/uri}\n          table: error_log",
            "kafka: {topic: alog}",
            "its own records",
        ),
        ("spec:", "sepc:", "sepc: unknown field `sepc`; did you mean `spec`?"),
        ("      sink:", "      delivery: exactlyonce\n      sink:", "did you mean `ExactlyOnce`?"),
        ("[alog]", "alog", "spec.source.kafka.subscribe: it must be a list"),
        ("[alog]", "['a,b']", "`a,b` is not a topic's name"),
        ("[alog]", "[alog]\n      subscribePattern: a.*", "set exactly one of subscribe"),
        ("[alog]", "[alog]\n      startingOffsets: first", "startingOffsets: `first` names no offsets"),
        ("  outputs:", "  trigger: {interval: 5}\n  outputs:", "spec.trigger.interval: `5` is not a duration"),
        ("  outputs:", "  timeZone: Europe/Berln\n  outputs:", "such as Europe/Berlin"),
        ("db/uri", "../uri", "spec.outputs[0].sink.postgres.url: a reference to a Secret is malformed"),
        ("'é'", "'${secret:db/uri}'", "spec.outputs[0].sql: ${secret:…} cannot stand in SQL"),
        ("          table: error_log\n", "", "the field `table` is missing"),
        ("      sink:", "      badRecords: {policy: DeadLetter}\n      sink:", "policy DeadLetter needs a target"),
    ];
    for (from, to, expected) in cases {
        let error = edited(from, to).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_password_of_the_wrong_type_is_not_repeated() {
    let error = edited("          table:", "          password: 123456\n          table:").unwrap_err();
    assert_eq!(error, "spec.outputs[0].sink.postgres.password: the value is not a string; put it in quotes");
}

#[test]
fn only_what_workers_run_makes_a_revision() {
    let revised = |field: &str| edited("  outputs:", &format!("  {field}\n  outputs:")).unwrap().spec.revised_part();
    for same in ["suspend: true", "workers: {minReplicas: 3, failoverAfter: 5s}", "upgrade: {soak: 1s}"] {
        assert_eq!(revised(same), revised(""));
    }
    for other in ["workers: {image: other}", "trigger: {interval: 2s}"] {
        assert_ne!(revised(other), revised(""));
    }
}

#[test]
fn huge_and_deep_files_are_refused() {
    assert!(Manifest::parse(&vec![b' '; MAX_BYTES + 1]).unwrap_err().cause.contains("limit"));
    assert!(Manifest::parse("[".repeat(2000).as_bytes()).unwrap_err().cause.contains("not valid YAML"));
}

#[test]
fn each_limit_of_the_state_is_optional_and_checked() {
    let with_state = |state: &str| edited("      sink:", &format!("      state: {state}\n      sink:"));
    let state = with_state("{ttl: 30d}").unwrap().spec.outputs[0].state.clone().unwrap();
    assert_eq!(state.ttl.unwrap().0.as_secs(), 30 * 86_400);
    assert_eq!(serde_json::to_string(&state).unwrap(), r#"{"ttl":"720h"}"#);
    assert!(with_state("{partitions: 1024}").is_ok());
    for (state, phrase) in [
        ("{ttl: 999ms}", "at least 1s"),
        ("{partitions: 0}", "between 1 and 1024"),
        ("{partitions: 1025}", "between 1 and 1024"),
    ] {
        assert!(with_state(state).unwrap_err().contains(phrase), "{state}");
    }
}
