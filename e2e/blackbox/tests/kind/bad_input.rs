//! A wrong manifest is refused at apply where the API server can tell, and otherwise shows in the status.

use lockstep_blackbox::checker::await_rows;
use lockstep_blackbox::cluster::try_apply;
use lockstep_blackbox::{Event, Pipeline, repository, rows_output, table_sink};
use lockstep_e2e::Record;
use serde_json::json;

use crate::{DATABASE, Scene};

#[test]
fn the_api_server_refuses_what_it_can_tell_is_wrong() {
    let scene = Scene::prepare(1, json!({"suspend": true}));
    let (pipeline, namespace) = (&scene.pipeline, scene.deployed.namespace.as_str());
    let refuse = |wrong: Pipeline, phrase| try_apply(&wrong.yaml(), &["-n", namespace]).expect(1, &[phrase]);
    refuse(pipeline.with_source(json!({"subscribePattern": "a.*"})), "exactly one of subscribe");
    refuse(pipeline.with_output(json!({"sink": {"console": {}}})), "exactly one of postgres");
    refuse(pipeline.with_output(json!({"badRecords": {"policy": "DeadLetter"}})), "needs a target");
    refuse(pipeline.with(json!({"outputs": [rows_output(DATABASE), rows_output(DATABASE)]})), "same name");
    refuse(pipeline.with(json!({"trigger": {"interval": "soon"}})), "trigger.interval");
    refuse(pipeline.with_source(json!({"failOnDataLos": true})), "failOnDataLos");
    scene.deployed.apply(pipeline);
    refuse(pipeline.with(json!({"id": "another"})), "id cannot change");

    for example in std::fs::read_dir(repository("examples")).unwrap() {
        if let Ok(manifest) = std::fs::read_to_string(example.unwrap().path().join("pipeline.yaml")) {
            try_apply(&manifest, &["-n", namespace, "--dry-run=server"]).expect(0, &[]);
        }
    }
}

#[test]
fn each_mistake_is_named_in_the_status_and_its_fix_takes_effect() {
    let scene = Scene::prepare(1, json!({}));
    let deployed = &scene.deployed;
    scene.topic.produce(Event::spread(0..3, 1));

    deployed.apply(&scene.pipeline.with(json!({"timeZone": "Europe/Berln"})));
    deployed.await_condition("Stalled", true, &["spec.timeZone", "Europe/Berlin"]);

    deployed.apply(&scene.pipeline.with_output(json!({"sql": "SELECT id,\n       bukcet\nFROM events"})));
    deployed.await_condition("Stalled", true, &["bukcet", "line 2", "column 8"]);
    assert!(deployed.pods().iter().all(|pod| pod.restarts == 0));

    let strict = json!({
        "sql": "SELECT CAST(coalesce(CAST(id AS STRING), 'none') AS BIGINT) AS id FROM events",
        "sink": table_sink("${secret:later/uri}", "landed"),
    });
    deployed.apply(&scene.pipeline.with_output(strict.clone()));
    deployed.await_condition("Ready", false, &["later/uri"]);
    deployed.kubectl(&[
        "create",
        "secret",
        "generic",
        "later",
        &format!("--from-literal=uri={}", scene.database.url()),
    ]);
    await_rows(&scene.database, "landed", 3);

    scene.topic.produce([Record::new(0, "{}"), Event(3).record(0)]);
    deployed.await_condition("Ready", false, &["offset 3"]);
    assert!(deployed.pods().iter().all(|pod| pod.restarts == 0));
    deployed.apply(&scene.pipeline.with_output(strict).with_output(json!({"badRecords": {"policy": "Skip"}})));
    await_rows(&scene.database, "landed", 4);
    deployed.await_status("the skip to be counted", |status| status["outputs"][0]["badRecords"] == 1);
}
