//! What each release stored in the cluster is read whole, and what a later one stores is refused by name.

use std::sync::Arc;

use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::{Assignment, Document, Report, Revision, Switches};
use lockstep_crds::{StreamPipeline, manifest};
use lockstep_e2e::released::{assert_kept, each};
use lockstep_operator::build::{Positions, Write};
use lockstep_operator::object::Kind;
use lockstep_operator::observe::{Reading, Surroundings};
use lockstep_operator::plan::{Probe, Reason, State};
use serde_json::{Value, json};

use crate::bench::Bench;

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

fn items(list: &str) -> Vec<Value> {
    parse(list)["items"].as_array().unwrap().clone()
}

/// No value in the fixtures is a default, so a field that is no longer read shows as a change.
fn opens_whole<D: Document>() {
    for text in each(D::KEY) {
        let document = D::decode(&text).unwrap();
        assert_kept(D::KEY, &parse(&text)["content"], &parse(&document.encode())["content"]);
        let later = json!({"format": D::FORMAT + 1, "content": ["of another shape"]}).to_string();
        let refusal = D::decode(&later).err().unwrap().to_string();
        assert!(refusal.starts_with(D::KEY) && refusal.contains("a later version of Lockstep"), "{refusal}");
    }
}

#[test]
fn every_document_is_read_whole_and_one_of_a_later_format_is_refused() {
    opens_whole::<Revision>();
    opens_whole::<Switches>();
    opens_whole::<Assignment>();
    opens_whole::<Report>();
    opens_whole::<State>();
}

#[test]
fn a_resource_is_read_whole_and_is_still_valid() {
    for resource in each("resources.json").iter().flat_map(|list| items(list)) {
        let typed: StreamPipeline = serde_json::from_value(resource.clone()).unwrap();
        assert_kept("the resource", &resource, &json!(typed));
        assert_eq!(manifest::spec(&resource["spec"]).unwrap(), typed.spec);
    }
}

/// Otherwise, upgrading the operator would start an upgrade of every pipeline.
#[test]
fn a_resource_still_equals_the_revision_that_was_made_from_it() {
    for (list, revision) in each("resources.json").iter().zip(each(Revision::KEY)) {
        let spec = manifest::spec(&items(list)[0]["spec"]).unwrap();
        assert_eq!(spec.revised_part(), Revision::decode(&revision).unwrap().spec);
    }
}

/// The pipeline that each release left running, with all of its objects.
fn inherited() -> Vec<Bench> {
    let restore = |list: &String| {
        let mut bench = Bench::new(2);
        for item in items(list) {
            let kind = Kind::OWNED.into_iter().find(|kind| item["kind"] == kind.to_string());
            let object: Arc<DynamicObject> = serde_json::from_value(item).unwrap();
            match kind {
                Some(kind) => drop(bench.cluster.objects.insert((kind, object.name_any()), object)),
                None => bench.cluster.pipeline = object,
            }
        }
        bench.status = serde_json::from_value(bench.cluster.pipeline.data["status"].clone()).unwrap();
        let boots = bench.cluster.of_revisions(Kind::Pod).map(|(_, pod)| pod.uid().unwrap());
        bench.workers.probes = boots.map(|boot| (boot.clone(), Probe::Answered(boot))).collect();
        bench
    };
    each("running.json").iter().map(restore).collect()
}

#[test]
fn a_running_pipeline_is_taken_over_as_it_is() {
    for mut bench in inherited() {
        let (state, rights) = (bench.state(), bench.object(Kind::Role, "p-r2").to_string());
        bench.pass();
        assert_eq!((bench.state(), &bench.events), (state, &Vec::new()));
        assert!(bench.writes.iter().all(|write| matches!(write, Write::Replace(..))), "{:#?}", bench.writes);
        assert!(!bench.ledgers.is_empty() && bench.ledgers.iter().all(|ledger| rights.contains(ledger)));
        assert_kept("the status", &bench.cluster.pipeline.data["status"], &json!(bench.status));
    }
}

#[test]
fn the_offsets_are_written_as_they_were_and_read_whole() {
    for mut bench in inherited() {
        let shown = |bench: &Bench| parse(bench.cluster.text("p-offsets", "out").unwrap());
        let mut stored = shown(&bench);
        bench.pass();
        assert_kept("the offsets", &stored, &shown(&bench));

        // With no report left, the ConfigMap is all that there is to go by, and the lag is unknown.
        bench.cluster.objects.retain(|(_, name), _| !name.ends_with("-report"));
        stored.as_array_mut().unwrap().iter_mut().for_each(|row| row["lag"] = Value::Null);
        assert_kept("the offsets", &stored, &json!(Positions::gather(&bench.reading(), &bench.state()).0["out"]));
    }
}

/// A running pipeline in which a later version has changed one value of one document.
fn from_the_future(config_map: &str, key: &str, change: impl Fn(&mut Value)) -> Bench {
    let mut bench = Bench::running(1);
    let mut document = parse(bench.cluster.text(config_map, key).unwrap());
    change(&mut document);
    let object = bench.cluster.objects.get_mut(&(Kind::ConfigMap, config_map.to_owned())).unwrap();
    Arc::make_mut(object).data["data"][key] = document.to_string().into();
    bench
}

#[test]
fn a_state_or_revision_from_a_later_version_stops_the_planning() {
    let benches = [
        from_the_future("p-assignment", State::KEY, |it| it["format"] = 2.into()),
        from_the_future("p-assignment", State::KEY, |it| it["content"]["active"]["tenure"] = "Novel".into()),
        from_the_future("p-r1", Revision::KEY, |it| it["format"] = 2.into()),
        from_the_future("p-r1", Revision::KEY, |it| it["content"]["spec"]["novel"] = true.into()),
    ];
    for bench in benches {
        let refusal = Reading::new(bench.cluster, Surroundings::default()).unwrap_err().to_string();
        assert!(refusal.contains("a later version of Lockstep wrote; run that version"), "{refusal}");
    }
}

#[test]
fn a_report_or_spec_from_a_later_version_is_named_in_the_status() {
    let mut bench = from_the_future("p-r1-0-report", Report::KEY, |it| it["format"] = 2.into());
    bench.workers.cut_off.push("p-r1-0".into());
    assert!(bench.until_reason(Reason::Invalid).contains("a later version of Lockstep"));

    let mut bench = Bench::running(1);
    bench.edit(json!({"novel": true}));
    assert!(bench.until_reason(Reason::InvalidSpec).contains("a later version, upgrade the operator"));
    assert_eq!((bench.active(), bench.status.ready_replicas), (1, 1));
}
