//! What users rely on is as each release had it, or has only grown. See docs/compatibility.md.

mod commands;
mod interop_state;
mod schema;

use std::collections::BTreeSet;

use lockstep_e2e::{released, repository};
use serde_json::{Value, json};

fn parse(text: &str) -> Value {
    serde_yaml::from_str(text).unwrap()
}

fn current(file: &str) -> String {
    std::fs::read_to_string(repository(file)).unwrap()
}

/// Takes the schema of the API's first version out of a CRD.
fn take_schema(crd: &mut Value) -> Value {
    let versions = crd["spec"]["versions"].as_array_mut().unwrap();
    let version = versions.iter_mut().find(|version| version["name"] == "v1alpha1").expect("v1alpha1 is gone");
    version["schema"]["openAPIV3Schema"].take()
}

#[test]
fn the_crd_takes_all_that_it_took() {
    for text in released::each("streampipelines.yaml") {
        let (mut old, mut new) = (parse(&text), parse(&current("crds/streampipelines.yaml")));
        released::assert_unbroken("the schema", schema::breaks("", &take_schema(&mut old), &take_schema(&mut new)));
        released::assert_kept("the CRD", &old, &new);
    }
}

#[test]
fn the_chart_takes_all_that_it_took_and_has_the_same_defaults() {
    for text in released::each("values.schema.json") {
        let breaks = schema::breaks("", &parse(&text), &parse(&current("charts/lockstep/values.schema.json")));
        released::assert_unbroken("the chart's schema", breaks);
    }
    for text in released::each("values.yaml") {
        released::assert_kept("values.yaml", &parse(&text), &parse(&current("charts/lockstep/values.yaml")));
    }
}

/// Other tests hold the reference to what the binaries serve.
#[test]
fn every_metric_keeps_its_name_type_and_labels() {
    let mut facts = BTreeSet::new();
    for row in current("docs/reference/metrics.md").lines().filter(|line| line.starts_with("| `")) {
        let cells = Vec::from_iter(row.split('|').map(|cell| cell.trim().replace('`', "")));
        let (name, kind, labels) = (&cells[1], &cells[2], cells[3].split_terminator(", "));
        facts.insert(format!("{name} is a {kind}"));
        facts.extend(labels.map(|label| format!("{name} has the label {label}")));
    }
    released::assert_facts("metrics.txt", &facts);
}

/// The operator's tests open these resources.
#[test]
fn the_stored_resources_have_every_field_of_their_release() {
    for (crd, list) in released::each("streampipelines.yaml").iter().zip(released::each("resources.json")) {
        let list = parse(&list);
        let resources = Vec::from_iter(list["items"].as_array().unwrap());
        assert_eq!(json!(schema::unused("", &take_schema(&mut parse(crd)), &resources)), json!([]));
    }
}
