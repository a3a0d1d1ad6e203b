use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::api::DynamicObject;
use lockstep_crds::contract::SwitchOffsets;
use lockstep_operator::object::Kind;
use lockstep_operator::observe::CreationFailures;
use serde_json::{Value, json};

use crate::harness::Harness;

/// The most bytes that each sort of object has had, as JSON.
#[derive(Default)]
struct Largest(BTreeMap<&'static str, usize>);

impl Largest {
    fn note(&mut self, harness: &Harness) {
        let objects = harness.cluster.objects.iter().map(|((kind, name), object)| {
            let named = ["assignment", "offsets", "report"].into_iter().find(|suffix| name.ends_with(suffix));
            (named.unwrap_or(if *kind == Kind::ConfigMap { "revision" } else { "other" }), json!(object))
        });
        for (sort, object) in objects.chain([("status", json!(harness.status))]) {
            let most = self.0.entry(sort).or_default();
            *most = object.to_string().len().max(*most);
        }
    }

    /// Makes a revision, and watches until it has taken over.
    fn upgrade(&mut self, harness: &mut Harness, revision: i64) {
        harness.edit_sql(&format!("SELECT {revision}"));
        for _ in 0..30 {
            harness.tick();
            harness.writes.clear();
            self.note(harness);
            if harness.status.revision == Some(revision) && harness.state().retiring.is_empty() {
                return;
            }
        }
        panic!("revision {revision} never took over: {:?}", harness.summary);
    }
}

fn data_bytes(harness: &Harness, config_map: &str) -> usize {
    let data = harness.object(Kind::ConfigMap, config_map)["data"].as_object().unwrap();
    data.iter().map(|(key, value)| key.len() + value.as_str().unwrap().len()).sum()
}

fn rows(harness: &Harness, output: &str) -> Vec<Value> {
    serde_json::from_str(harness.cluster.text("p-offsets", output).unwrap()).unwrap()
}

/// The topic grows only before the last revision, since a pass over 5,000 partitions is slow in a debug build.
#[test]
fn every_object_stays_small_with_five_thousand_partitions_and_a_thousand_revisions() {
    let mut harness = Harness::running(1);
    let mut largest = Largest::default();
    harness.edit(json!({"upgrade": {"soak": "0s"}}));
    for revision in 2..999 {
        harness.edit_sql(&format!("SELECT {revision}"));
        harness.until(|harness| harness.status.revision == Some(revision));
        harness.writes.clear();
    }
    largest.upgrade(&mut harness, 999);
    harness.settle();
    assert!(harness.cluster.objects.len() < 20 && largest.0.values().all(|&bytes| bytes < 4 << 10), "{:?}", largest.0);

    harness.workers.partitions = 5000;
    harness.until(|harness| harness.shares().len() == 64);
    largest.upgrade(&mut harness, 1000);
    harness.settle();
    println!("the most bytes: {:?}", largest.0);
    let limits =
        [("assignment", 256), ("offsets", 1024), ("other", 8), ("report", 64), ("revision", 128), ("status", 8)];
    assert!(limits.iter().all(|(sort, kibibytes)| largest.0[sort] < kibibytes << 10));

    let kept = (1..=1000).filter(|number| harness.cluster.get(Kind::ConfigMap, &format!("p-r{number}")).is_some());
    assert_eq!(Vec::from_iter(kept), Vec::from_iter(991..=1000));
    assert_eq!(harness.cluster.document::<SwitchOffsets>("p-r1000").unwrap().unwrap().outputs["out"]["t"].len(), 5000);
    assert_eq!((rows(&harness, "out").len(), harness.names(Kind::ConfigMap).len()), (5000, 10 + 64 + 2));
}

#[test]
fn ranges_that_do_not_fit_are_counted_and_the_most_lagging_are_kept() {
    let mut harness = Harness::new(5000);
    let outputs = ["a", "b", "c"].map(|name| json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}}));
    harness.edit(json!({"outputs": outputs, "workers": {"maxReplicas": 1}}));
    harness.settle();
    assert!(data_bytes(&harness, "p-offsets") < 1 << 20);
    let kept: usize = ["a", "b", "c"].map(|output| rows(&harness, output).len()).iter().sum();
    assert_eq!(harness.cluster.text("p-offsets", "_omitted"), Some((15_000 - kept).to_string().as_str()));
    assert_eq!(rows(&harness, "c").last().unwrap()["partition"], 4999);
    assert_eq!(harness.status.lag, Some((0..5000).sum()));
}

#[tokio::test]
async fn pipelines_that_lack_pods_share_one_list_of_events() {
    let creation_failures = CreationFailures::default();
    let start = Instant::now();
    let whole = Harness::running(1).cluster;
    let lacking = |uid: &str| {
        let mut snapshot = whole.clone();
        snapshot.objects.retain(|(kind, _), _| *kind == Kind::StatefulSet);
        for set in snapshot.objects.values_mut() {
            Arc::make_mut(set).metadata.uid = Some(uid.to_owned());
        }
        snapshot
    };
    let event = |uid: &str, at: &str, message: &str| {
        let body = json!({"involvedObject": {"uid": uid}, "lastTimestamp": at, "message": message});
        DynamicObject::new("event", &Kind::Event.resource()).data(body)
    };
    let unasked = async || -> Vec<DynamicObject> { panic!("the events were listed") };
    assert!(creation_failures.of(&whole, start, unasked()).await.is_empty());

    let events = vec![event("a", "2", "over quota"), event("a", "1", "older"), event("b", "1", "violates PodSecurity")];
    let found = creation_failures.of(&lacking("a"), start, async { events }).await;
    assert!(found[&1].message.ends_with("over quota") && !found[&1].fatal);
    assert!(creation_failures.of(&lacking("b"), start, unasked()).await[&1].fatal);
    assert!(creation_failures.of(&lacking("c"), start, unasked()).await.is_empty());
    assert!(creation_failures.of(&lacking("a"), start + Duration::from_secs(5), async { Vec::new() }).await.is_empty());
}
