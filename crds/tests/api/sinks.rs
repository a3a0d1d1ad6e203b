//! What each sink declares, and what follows from it.

use lockstep_crds::names;
use lockstep_crds::spec::{Delivery, KafkaSource, Output, Trigger};
use serde_json::{Value, json};

fn output(sink: Value) -> Output {
    serde_json::from_value(json!({"name": "out", "sql": "SELECT 1", "sink": sink})).unwrap()
}

#[test]
fn each_sink_keeps_its_defaults_and_the_target_that_names_its_topics() {
    for (name, spec, target, delivery, interval_seconds) in [
        ("postgres", json!({"url": "u", "table": "a.b"}), "a.b", Delivery::ExactlyOnce, 1),
        ("mysql", json!({"url": "u", "table": "b"}), "b", Delivery::ExactlyOnce, 1),
        ("kafka", json!({"topic": "t"}), "t", Delivery::ExactlyOnce, 1),
        ("kafka", json!({}), "", Delivery::ExactlyOnce, 1),
        ("files", json!({"path": "s3://lake/a/"}), "s3://lake/a", Delivery::ExactlyOnce, 60),
        ("http", json!({"url": "u"}), "", Delivery::AtLeastOnce, 1),
        ("udp", json!({"address": "a:1"}), "", Delivery::AtLeastOnce, 1),
        ("console", json!({}), "", Delivery::AtLeastOnce, 1),
    ] {
        let output = output(json!({name: spec}));
        let digest = names::digest(["id", "out", name, target]);
        assert_eq!(names::aggregation("id", &output), format!("lockstep.id.out.{digest}"), "{name}");
        assert_eq!(output.delivery_in_force(), delivery, "{name}");
        assert_eq!(output.resolved_trigger(&Trigger::default()).interval.as_secs(), interval_seconds, "{name}");
    }
}

#[test]
fn only_a_sink_that_can_upsert_takes_keys() {
    let mut table = output(json!({"mysql": {"url": "u", "table": "t"}})).sink;
    assert!(table.upsert().unwrap().keys.is_empty());
    table.set_upsert(vec!["id".to_owned()], Some("gone".to_owned()));
    let upsert = table.upsert().unwrap();
    assert_eq!(upsert.keys, ["id"]);
    assert_eq!(upsert.delete_when, Some("gone"));

    let mut console = output(json!({"console": {}})).sink;
    console.set_upsert(vec!["id".to_owned()], None);
    assert_eq!(console.upsert(), None);
}

#[test]
fn a_topic_is_on_the_sources_cluster_unless_the_sink_names_other_brokers() {
    let source: KafkaSource = serde_json::from_value(json!({"bootstrapServers": "a:1", "subscribe": ["in"]})).unwrap();
    for (brokers, expected) in [(None, Some("t")), (Some("a:1"), Some("t")), (Some("b:1"), None)] {
        let sink = output(json!({"kafka": {"topic": "t", "bootstrapServers": brokers}})).sink;
        assert_eq!(sink.topic_on_source_cluster(&source), expected, "{brokers:?}");
    }
}
