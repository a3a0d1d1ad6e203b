use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use lockstep_crds::names::{self, UID_LABEL};
use lockstep_operator::build;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::Reason;
use lockstep_protocol::Partition;
use serde_json::{Value, json};

use crate::harness::{Harness, UID};

fn overwrite(harness: &mut Harness, config_map: &str, key: &str, text: &str) {
    let object = harness.cluster.objects.get_mut(&(Kind::ConfigMap, config_map.to_owned())).unwrap();
    Arc::make_mut(object).data["data"][key] = text.into();
}

/// The ledgers of the output `out` for these partitions, and for its topic of results.
fn ledgers(harness: &Harness, id: &str, partitions: &[i32]) -> Vec<String> {
    let mut all: Vec<_> = partitions.iter().map(|&index| names::ledger(id, "out", "t", index)).collect();
    all.push(names::ledger(id, "out", &names::results(id, &harness.parsed().spec.unwrap().outputs[0]), 0));
    all.sort();
    all
}

#[test]
fn the_secrets_of_a_lookup_table_and_of_a_followed_topic_are_mounted() {
    let mut harness = Harness::new(1);
    harness.edit(json!({
        "source": {"kafka": {"properties": {"sasl.password": "${secret:kafka/password}"}}},
        "tables": [
            {"name": "users", "kafka": {"topic": "users"}},
            {"name": "accounts", "mysql": {"url": "${secret:accounts/uri}", "table": "a"}, "lookup": {}},
        ],
    }));
    harness.settle();
    let set = harness.object(Kind::StatefulSet, "p-r1");
    let volumes = set["spec"]["template"]["spec"]["volumes"].as_array().unwrap();
    let secrets: Vec<_> = volumes.iter().filter_map(|volume| volume["secret"]["secretName"].as_str()).collect();
    assert_eq!(secrets, ["accounts", "db", "kafka"]);
}

#[test]
fn every_pod_setting_reaches_the_pod() {
    let passed_on = json!({
        "serviceAccountName": "mine",
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"key": "spot", "operator": "Exists"}],
        "affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "zone"}]}},
        "topologySpreadConstraints": [{"maxSkew": 2, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}],
        "priorityClassName": "high",
        "imagePullSecrets": [{"name": "pull"}],
    });
    let mut harness = Harness::new(1);
    harness.permissions.custom_image = true;
    harness.permissions.service_account = true;
    harness.edit(json!({"workers": passed_on}));
    harness.edit(json!({
        "functions": [{"name": "f", "returns": "INT", "wasm": {"configMap": {"name": "udfs", "key": "f.wasm"}}}],
        "workers": {
            "image": "mine:1",
            "resources": {"limits": {"memory": "1Gi"}},
            "labels": {"team": "a", "lockstep.dev/revision": "9"},
            "annotations": {"note": "b"},
            "env": [{"name": "POD_NAME", "value": "forged"}, {"name": "TZ", "value": "UTC"}],
            "volumeClaims": [{"claimName": "lake", "mountPath": "/a"}, {"claimName": "lake", "mountPath": "/b"}],
        },
    }));
    harness.settle();

    // Going through the typed object drops any field that Kubernetes does not have.
    let set: StatefulSet = harness.cluster.get(Kind::StatefulSet, "p-r1").cloned().unwrap().try_parse().unwrap();
    let template = json!(set.spec.unwrap().template);
    let pod = &template["spec"];
    let container = &template["spec"]["containers"][0];
    assert_eq!(container["livenessProbe"]["httpGet"]["path"], "/healthz");
    for (field, value) in passed_on.as_object().unwrap() {
        assert_eq!(&pod[field], value);
    }
    assert_eq!(
        [&template["metadata"]["labels"]["team"], &template["metadata"]["labels"]["lockstep.dev/revision"]],
        ["a", "1"]
    );
    assert_eq!(template["metadata"]["annotations"], json!({"note": "b", "lockstep.dev/name": "p"}));
    assert_eq!([&container["image"], &container["resources"]["limits"]["memory"]], ["mine:1", "1Gi"]);
    let each =
        |list: &Value, field: &str| list.as_array().unwrap().iter().map(|item| item[field].clone()).collect::<Value>();
    assert_eq!(each(&container["env"], "value"), json!([null, null, null, "UTC"]));
    let paths = json!([
        "/var/run/lockstep/secrets/db",
        "/var/run/lockstep/functions/udfs",
        "/a",
        "/b",
        "/tmp",
        "/var/lib/lockstep/state"
    ]);
    assert_eq!(each(&container["volumeMounts"], "mountPath"), paths);
    assert_eq!(pod["volumes"][0]["secret"], json!({"secretName": "db", "optional": true}));
    assert_eq!(pod["volumes"][1]["configMap"], json!({"name": "udfs", "optional": true}));
    assert_eq!(pod["volumes"].as_array().unwrap().len(), 5);
    assert_eq!(harness.object(Kind::RoleBinding, "p-r1")["subjects"][0]["name"], "mine");
    assert!(harness.names(Kind::ServiceAccount).is_empty());

    let labels = &template["metadata"]["labels"];
    let selects = |term: &str| term.split_once('=').is_some_and(|(key, value)| labels[key] == value);
    assert!(harness.status.selector.unwrap().split(',').all(selects));
}

/// The first revision's pod, for outputs with these `state` fields and this `workers`.
fn pod_for(states: &[Value], workers: Value) -> Value {
    let mut harness = Harness::new(1);
    let output = |(index, state)| json!({"name": format!("o{index}"), "sql": "SELECT 1", "state": state, "sink": {"console": {}}});
    harness.edit(json!({"outputs": Value::from_iter(states.iter().enumerate().map(output)), "workers": workers}));
    harness.until(|harness| harness.cluster.get(Kind::StatefulSet, "p-r1").is_some());
    harness.object(Kind::StatefulSet, "p-r1")["spec"]["template"]["spec"].clone()
}

#[test]
fn a_pod_asks_for_the_disk_that_outputs_set_unless_its_resources_speak_of_disk() {
    let resources =
        |states: &[Value], own: &Value| pod_for(states, json!({"resources": own}))["containers"][0]["resources"].take();
    let unset = [Value::Null, json!({"maxBytes": "64Mi"})];
    let set = [json!({"maxDiskBytes": "2Gi"}), Value::Null, json!({"maxDiskBytes": 1000})];
    let cpu = json!({"requests": {"cpu": "1"}});
    assert_eq!(resources(&unset, &Value::Null), Value::Null);
    assert_eq!(resources(&unset, &cpu), cpu);
    assert_eq!(resources(&set, &Value::Null), json!({"requests": {"ephemeral-storage": "2147484648"}}));
    assert_eq!(resources(&set, &cpu), json!({"requests": {"cpu": "1", "ephemeral-storage": "2147484648"}}));
    for own in [json!({"requests": {"ephemeral-storage": "1Gi"}}), json!({"limits": {"ephemeral-storage": "1Gi"}})] {
        assert_eq!(resources(&set, &own), own);
    }
}

#[test]
fn a_pod_asks_for_two_copies_of_a_table_that_sets_its_disk() {
    let mut harness = Harness::new(1);
    let sized = json!({"name": "sized", "kafka": {"topic": "a"}, "maxDiskBytes": 1000});
    harness.edit(json!({"tables": [sized, {"name": "other", "kafka": {"topic": "b"}}]}));
    harness.until(|harness| harness.cluster.get(Kind::StatefulSet, "p-r1").is_some());
    let pod = &harness.object(Kind::StatefulSet, "p-r1")["spec"]["template"]["spec"];
    assert_eq!(pod["containers"][0]["resources"], json!({"requests": {"ephemeral-storage": "2000"}}));
}

#[test]
fn state_has_an_empty_dir_with_no_size_limit_unless_a_claim_is_mounted_there() {
    let volumes_for_state = |workers| {
        let pod = pod_for(&[json!({"maxDiskBytes": "2Gi"})], workers);
        let mounts = pod["containers"][0]["volumeMounts"].as_array().unwrap().iter();
        let mounts = mounts.filter(|mount| mount["mountPath"].as_str().unwrap().starts_with("/var/lib/lockstep/state"));
        let volume =
            |mount: &Value| pod["volumes"].as_array().unwrap().iter().find(|it| it["name"] == mount["name"]).cloned();
        Vec::from_iter(mounts.filter_map(volume))
    };
    assert_eq!(volumes_for_state(json!({})), [json!({"name": "emptydir-1", "emptyDir": {}})]);
    let claimed =
        volumes_for_state(json!({"volumeClaims": [{"claimName": "fast", "mountPath": "/var/lib/lockstep/state/"}]}));
    assert_eq!(claimed, [json!({"name": "persistentvolumeclaim-0", "persistentVolumeClaim": {"claimName": "fast"}})]);
}

#[test]
fn a_worker_has_rights_to_named_config_maps_only() {
    let mut harness = Harness::new(2);
    let rights = |harness: &Harness, role: &str| -> Vec<Value> {
        let rules = harness.object(Kind::Role, role)["rules"].as_array().unwrap();
        rules.iter().map(|rule| json!([rule["verbs"], rule["resourceNames"]])).collect()
    };
    harness.settle();
    harness.edit_sql("SELECT 2");
    harness.ticks(4);
    let expected = [
        json!([["get"], ["p-r1", "p-r2"]]),
        json!([["get", "list", "watch"], ["p-assignment"]]),
        json!([["get", "patch"], ["p-r2-0-report"]]),
        json!([["get", "update"], ledgers(&harness, "ns/p", &[0])]),
    ];
    assert_eq!(rights(&harness, "p-r2"), expected);
    assert!(harness.ledgers.is_empty(), "an exactly-once output has its ledger in the sink");
}

#[test]
fn ledgers_are_made_for_each_shard_before_it_is_assigned_and_outlive_the_pipeline() {
    let mut harness = Harness::new(300);
    harness.edit(json!({"id": "mine", "outputs": [{"name": "out", "sql": "SELECT 1", "sink": {"console": {}}}]}));
    harness.until(|harness| !harness.shares().is_empty());
    assert_eq!(harness.ledgers, ledgers(&harness, "mine", &[0, 299]));
    let ledger = build::ledger(&harness.parsed().identity, &harness.ledgers[0]).metadata;
    assert!(ledger.owner_references.is_none() && !ledger.labels.unwrap().contains_key(UID_LABEL));
}

#[test]
fn long_and_dotted_names_give_valid_and_distinct_objects() {
    let long = |last: char| format!("{}{last}", "a.".repeat(126));
    let mut all = Vec::new();
    for name in ["n".repeat(63), "n".repeat(40), "a.b".to_owned(), "a-b".to_owned(), long('x'), long('y')] {
        let mut harness = Harness::named(&name, 4);
        harness.settle();
        for ((kind, name), object) in &harness.cluster.objects {
            assert!(names::is_object_name(name), "{name}");
            assert!(object.metadata.labels.iter().flatten().all(|(_, value)| value.len() <= 63), "{name}");
            assert!(*kind != Kind::StatefulSet || (name.len() <= 52 && !name.contains('.')), "{name}");
            assert!(*kind == Kind::Pod || object.metadata.owner_references.as_ref().unwrap()[0].uid == UID, "{name}");
            assert!(!all.contains(&(*kind, name.clone())), "{name}");
        }
        all.extend(harness.cluster.objects.into_keys());
    }
}

#[test]
fn a_report_that_does_not_parse_counts_as_none() {
    let mut harness = Harness::running(6);
    harness.workers.cut_off.push("p-r1-1".into());
    overwrite(&mut harness, "p-r1-1-report", "report.json", "{\"format\":1,\"content\":{\"outputs\":7}}");
    harness.until(|harness| harness.shares().len() == 1);
    assert_eq!(harness.status.ready_replicas, 1);
}

#[test]
fn a_report_of_too_many_partitions_is_refused_and_creates_nothing() {
    let mut harness = Harness::running(3);
    let ledgers = harness.ledgers.clone();
    let role = harness.object(Kind::Role, "p-r1").clone();
    harness.workers.patch_reports(1, |_, report| {
        report.discovered = Some((0..20).map(|topic| Partition::new(format!("t{topic}"), 250_000)).collect());
    });
    assert!(harness.until_reason(Reason::Invalid).contains("too many topics or partitions"));
    assert_eq!((&harness.ledgers, harness.object(Kind::Role, "p-r1")), (&ledgers, &role));
    harness.workers.stop_patching(1);
    harness.settle();
}

#[test]
fn a_spec_that_needs_too_many_ledgers_creates_none() {
    let mut harness = Harness::new(3);
    let topics = Vec::from_iter((0..1000).map(|topic| format!("t{topic}")));
    let output = |index| json!({"name": format!("o{index}"), "sql": "SELECT 1", "sink": {"console": {}}});
    harness.edit(json!({"source": {"kafka": {"subscribe": topics}}, "outputs": Vec::from_iter((0..11).map(output))}));
    assert!(harness.until_reason(Reason::InvalidSpec).contains("topics times outputs"));
    assert_eq!((harness.ledgers.len(), harness.writes.len()), (0, 0));
}
