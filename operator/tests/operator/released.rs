//! What each release stored in the cluster is read whole, and what a later one stores is refused by name.

use std::sync::Arc;

use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::{Assignment, Document, Report, Revision, SwitchOffsets};
use lockstep_crds::{StreamPipeline, manifest};
use lockstep_e2e::released::{assert_kept, each};
use lockstep_operator::build::{Positions, Write};
use lockstep_operator::object::Kind;
use lockstep_operator::observe::{ParsedSnapshot, SnapshotContext};
use lockstep_operator::plan::{Probe, Reason, State};
use serde_json::{Value, json};

use crate::harness::Harness;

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
    opens_whole::<SwitchOffsets>();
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
fn inherited() -> Vec<Harness> {
    let restore = |list: &String| {
        let mut harness = Harness::new(2);
        for item in items(list) {
            let kind = Kind::OWNED.into_iter().find(|kind| item["kind"] == kind.to_string());
            let object: Arc<DynamicObject> = serde_json::from_value(item).unwrap();
            match kind {
                Some(kind) => drop(harness.cluster.objects.insert((kind, object.name_any()), object)),
                None => harness.cluster.pipeline = object,
            }
        }
        harness.status = serde_json::from_value(harness.cluster.pipeline.data["status"].clone()).unwrap();
        let boots = harness.cluster.of_revisions(Kind::Pod).map(|(_, pod)| pod.uid().unwrap());
        harness.workers.probes = boots.map(|boot| (boot.clone(), Probe::Answered(boot))).collect();
        harness
    };
    each("running.json").iter().map(restore).collect()
}

#[test]
fn a_running_pipeline_is_taken_over_as_it_is() {
    for mut harness in inherited() {
        let state = harness.state();
        let rights = harness.object(Kind::Role, "p-r2").to_string();
        harness.pass();
        assert_eq!((harness.state(), &harness.events), (state, &Vec::new()));
        assert!(harness.writes.iter().all(|write| matches!(write, Write::Replace(..))), "{:#?}", harness.writes);
        assert!(!harness.ledgers.is_empty() && harness.ledgers.iter().all(|ledger| rights.contains(ledger)));
        assert_kept("the status", &harness.cluster.pipeline.data["status"], &json!(harness.status));
    }
}

#[test]
fn the_offsets_are_written_as_they_were_and_read_whole() {
    for mut harness in inherited() {
        let shown = |harness: &Harness| parse(harness.cluster.text("p-offsets", "out").unwrap());
        let mut stored = shown(&harness);
        harness.pass();
        assert_kept("the offsets", &stored, &shown(&harness));

        // With no report left, the ConfigMap is all that there is to go by, and the lag is unknown.
        harness.cluster.objects.retain(|(_, name), _| !name.ends_with("-report"));
        for row in stored.as_array_mut().unwrap() {
            row["lag"] = Value::Null;
        }
        assert_kept("the offsets", &stored, &json!(Positions::gather(&harness.parsed(), &harness.state()).0["out"]));
    }
}

/// A running pipeline in which a later version has changed one value of one document.
fn from_the_future(config_map: &str, key: &str, change: impl Fn(&mut Value)) -> Harness {
    let mut harness = Harness::running(1);
    let mut document = parse(harness.cluster.text(config_map, key).unwrap());
    change(&mut document);
    let object = harness.cluster.objects.get_mut(&(Kind::ConfigMap, config_map.to_owned())).unwrap();
    Arc::make_mut(object).data["data"][key] = document.to_string().into();
    harness
}

#[test]
fn a_state_or_revision_from_a_later_version_stops_the_planning() {
    let harnesses = [
        from_the_future("p-assignment", State::KEY, |it| it["format"] = 2.into()),
        from_the_future("p-assignment", State::KEY, |it| it["content"]["active"]["tenure"] = "Novel".into()),
        from_the_future("p-r1", Revision::KEY, |it| it["format"] = 2.into()),
        from_the_future("p-r1", Revision::KEY, |it| it["content"]["spec"]["novel"] = true.into()),
    ];
    for harness in harnesses {
        let refusal = ParsedSnapshot::new(harness.cluster, SnapshotContext::default()).unwrap_err().to_string();
        assert!(refusal.contains("a later version of Lockstep wrote; run that version"), "{refusal}");
    }
}

#[test]
fn a_report_or_spec_from_a_later_version_is_named_in_the_status() {
    let mut harness = from_the_future("p-r1-0-report", Report::KEY, |it| it["format"] = 2.into());
    harness.workers.cut_off.push("p-r1-0".into());
    assert!(harness.until_reason(Reason::Invalid).contains("a later version of Lockstep"));

    let mut harness = Harness::running(1);
    harness.edit(json!({"novel": true}));
    assert!(harness.until_reason(Reason::InvalidSpec).contains("a later version, upgrade the operator"));
    assert_eq!((harness.active(), harness.status.ready_replicas), (1, 1));
}
