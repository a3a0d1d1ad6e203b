use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::api::DynamicObject;
use lockstep_crds::contract::Switches;
use lockstep_operator::object::Kind;
use lockstep_operator::observe::Rejections;
use serde_json::{Value, json};

use crate::bench::Bench;

/// The most bytes that each sort of object has had, as JSON.
#[derive(Default)]
struct Largest(BTreeMap<&'static str, usize>);

impl Largest {
    fn note(&mut self, bench: &Bench) {
        let objects = bench.cluster.objects.iter().map(|((kind, name), object)| {
            let named = ["assignment", "offsets", "report"].into_iter().find(|suffix| name.ends_with(suffix));
            (named.unwrap_or(if *kind == Kind::ConfigMap { "revision" } else { "other" }), json!(object))
        });
        for (sort, object) in objects.chain([("status", json!(bench.status))]) {
            let most = self.0.entry(sort).or_default();
            *most = object.to_string().len().max(*most);
        }
    }

    /// Makes a revision, and watches until it has taken over.
    fn upgrade(&mut self, bench: &mut Bench, revision: i64) {
        bench.edit_sql(&format!("SELECT {revision}"));
        for _ in 0..30 {
            bench.tick();
            bench.writes.clear();
            self.note(bench);
            if bench.status.revision == Some(revision) && bench.state().retiring.is_empty() {
                return;
            }
        }
        panic!("revision {revision} never took over: {:?}", bench.outlook);
    }
}

fn data_bytes(bench: &Bench, config_map: &str) -> usize {
    let data = bench.object(Kind::ConfigMap, config_map)["data"].as_object().unwrap();
    data.iter().map(|(key, value)| key.len() + value.as_str().unwrap().len()).sum()
}

fn rows(bench: &Bench, output: &str) -> Vec<Value> {
    serde_json::from_str(bench.cluster.text("p-offsets", output).unwrap()).unwrap()
}

/// The topic grows only before the last revision, since a pass over 5,000 partitions is slow in a debug build.
#[test]
fn every_object_stays_small_with_five_thousand_partitions_and_a_thousand_revisions() {
    let (mut bench, mut largest) = (Bench::running(1), Largest::default());
    bench.edit(json!({"upgrade": {"soak": "0s"}}));
    for revision in 2..999 {
        bench.edit_sql(&format!("SELECT {revision}"));
        bench.until(|bench| bench.status.revision == Some(revision));
        bench.writes.clear();
    }
    largest.upgrade(&mut bench, 999);
    bench.settle();
    assert!(bench.cluster.objects.len() < 20 && largest.0.values().all(|&bytes| bytes < 4 << 10), "{:?}", largest.0);

    bench.workers.partitions = 5000;
    bench.until(|bench| bench.shares().len() == 64);
    largest.upgrade(&mut bench, 1000);
    bench.settle();
    println!("the most bytes: {:?}", largest.0);
    let limits =
        [("assignment", 256), ("offsets", 1024), ("other", 8), ("report", 64), ("revision", 128), ("status", 8)];
    assert!(limits.iter().all(|(sort, kibibytes)| largest.0[sort] < kibibytes << 10));

    let kept = (1..=1000).filter(|number| bench.cluster.get(Kind::ConfigMap, &format!("p-r{number}")).is_some());
    assert_eq!(Vec::from_iter(kept), Vec::from_iter(991..=1000));
    assert_eq!(bench.cluster.document::<Switches>("p-r1000").unwrap().unwrap().outputs["out"]["t"].len(), 5000);
    assert_eq!((rows(&bench, "out").len(), bench.names(Kind::ConfigMap).len()), (5000, 10 + 64 + 2));
}

#[test]
fn ranges_that_do_not_fit_are_counted_and_the_most_lagging_are_kept() {
    let mut bench = Bench::new(5000);
    let outputs = ["a", "b", "c"].map(|name| json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}}));
    bench.edit(json!({"outputs": outputs, "workers": {"maxReplicas": 1}}));
    bench.settle();
    assert!(data_bytes(&bench, "p-offsets") < 1 << 20);
    let kept: usize = ["a", "b", "c"].map(|output| rows(&bench, output).len()).iter().sum();
    assert_eq!(bench.cluster.text("p-offsets", "_omitted"), Some((15_000 - kept).to_string().as_str()));
    assert_eq!(rows(&bench, "c").last().unwrap()["partition"], 4999);
    assert_eq!(bench.status.lag, Some((0..5000).sum()));
}

#[tokio::test]
async fn pipelines_that_lack_pods_share_one_list_of_events() {
    let (rejections, start, whole) = (Rejections::default(), Instant::now(), Bench::running(1).cluster);
    let lacking = |uid: &str| {
        let mut snapshot = whole.clone();
        snapshot.objects.retain(|(kind, _), _| *kind == Kind::StatefulSet);
        snapshot.objects.values_mut().for_each(|set| Arc::make_mut(set).metadata.uid = Some(uid.to_owned()));
        snapshot
    };
    let event = |uid: &str, at: &str, message: &str| {
        let body = json!({"involvedObject": {"uid": uid}, "lastTimestamp": at, "message": message});
        DynamicObject::new("event", &Kind::Event.resource()).data(body)
    };
    let unasked = async || -> Vec<DynamicObject> { panic!("the events were listed") };
    assert!(rejections.of(&whole, start, unasked()).await.is_empty());

    let events = vec![event("a", "2", "over quota"), event("a", "1", "older"), event("b", "1", "violates PodSecurity")];
    let found = rejections.of(&lacking("a"), start, async { events }).await;
    assert!(found[&1].message.ends_with("over quota") && !found[&1].fatal);
    assert!(rejections.of(&lacking("b"), start, unasked()).await[&1].fatal);
    assert!(rejections.of(&lacking("c"), start, unasked()).await.is_empty());
    assert!(rejections.of(&lacking("a"), start + Duration::from_secs(5), async { Vec::new() }).await.is_empty());
}
