//! The life of a pipeline: sized, shown, resized, suspended, deleted and completed.

use std::time::Duration;

use lockstep_blackbox::checker::{assert_versions, await_counts, await_rows, switches};
use lockstep_blackbox::cluster::get;
use lockstep_blackbox::{Event, counts_output, rows_output};
use lockstep_e2e::{unique, wait_for, wait_until};
use serde_json::{Value, json};

use crate::{DATABASE, Scene, own_operator};

#[test]
fn seven_partitions_get_three_workers_and_an_edit_lands_every_record_once() {
    let group = unique("group");
    let spec = json!({
        "source": {"kafka": {"consumerGroup": group}},
        "outputs": [rows_output(DATABASE), counts_output(DATABASE)],
        "workers": {"partitionsPerWorker": 3},
    });
    let (scene, feed) = Scene::under_load(7, 3, spec);
    let deployed = &scene.deployed;
    deployed.await_condition("Ready", true, &[]);

    deployed.apply(&scene.version(2));
    deployed.await_running(2, 3);
    let sent = scene.finish(feed);
    await_counts(&scene.database, "counts", sent);
    assert_versions(&scene.database, "landed", &[1, 2]);

    let status = scene.await_no_lag();
    assert_eq!(status["outputs"][0]["delivery"], "ExactlyOnce");
    let end = sent / 7;
    let offsets = get(&format!("/api/v1/namespaces/{}/configmaps/{}-offsets", deployed.namespace, deployed.name));
    let ranges: Vec<Value> = serde_json::from_str(offsets["data"]["rows"].as_str().unwrap()).unwrap();
    let switches = switches(&scene.database, "landed");
    let shown = ranges.iter().map(|range| json!([range["partition"], range["until"], range["switchedAt"]]));
    let seen = switches.iter().map(|(partition, runs)| json!([partition, end, runs[1].1]));
    assert_eq!(Vec::from_iter(shown), Vec::from_iter(seen));
    wait_for("the consumer group", || {
        let copied = scene.topic.group_offsets(&format!("{group}.rows"));
        if copied == [Some(end as i64); 7] { Ok(()) } else { Err(copied) }
    });
    let table = deployed.kubectl(&["get", "sp"]);
    let words: Vec<_> = table.split_whitespace().collect();
    assert_eq!(words[..7], ["NAME", "PHASE", "WORKERS", "PARTITIONS", "LAG", "REVISION", "AGE"]);
    assert_eq!(words[8..13], ["Running", "3", "7", "0", "2"]);
}

#[test]
fn scaling_and_new_partitions_restart_no_worker() {
    let (scene, feed) = Scene::under_load(3, 1, json!({}));
    let deployed = &scene.deployed;
    let first = deployed.pods();
    let scale = |replicas: &str| deployed.kubectl(&["scale", "sp", &deployed.name, "--replicas", replicas]);

    scale("3");
    assert_eq!(deployed.await_running(1, 3)[..1], first);
    scene.await_flow();
    let selector = ["get", "sp", &deployed.name, "--subresource", "scale", "-o", "jsonpath={.status.selector}"];
    assert_eq!(deployed.kubectl(&["get", "pods", "-o", "name", "-l", &deployed.kubectl(&selector)]).lines().count(), 3);

    scale("1");
    assert_eq!(deployed.await_running(1, 1), first);
    feed.grow_to(8);
    assert_eq!(deployed.await_running(1, 2)[..1], first);
    scene.finish(feed);
}

#[test]
fn suspending_and_deleting_keep_the_position() {
    let (scene, feed) = Scene::under_load(2, 1, json!({}));
    let deployed = &scene.deployed;
    let suspend = json!({"suspend": true});
    deployed.apply(&scene.pipeline.with(suspend.clone()));
    deployed.await_status("the suspension", |status| status["phase"] == "Suspended");
    deployed.await_pods(0);

    // An edit and a new partition both wait for the pipeline to be resumed.
    feed.grow_to(3);
    deployed.apply(&scene.version(2).with(suspend));
    deployed.await_status("the edit to be seen", |status| status["phase"] == "Suspended");
    assert_eq!(deployed.pods(), []);
    deployed.apply(&scene.version(2));
    deployed.await_running(2, 1);
    scene.await_flow();

    deployed.kubectl(&["delete", "sp", &deployed.name]);
    deployed.await_pods(0);
    deployed.apply(&scene.version(3));
    deployed.await_running(1, 1);
    scene.finish(feed);
}

#[test]
fn a_bounded_run_under_a_long_name_completes_and_leaves_no_pod() {
    let mut scene = Scene::prepare(2, json!({"source": {"kafka": {"endingOffsets": "latest"}}}));
    scene.pipeline.name = vec!["a-very-long-name"; 20].join(".")[..253].to_owned();
    scene.deployed.name.clone_from(&scene.pipeline.name);
    scene.topic.produce(Event::spread(0..50, 2));
    scene.deployed.apply(&scene.pipeline);
    scene.deployed.await_status("the end", |status| status["phase"] == "Completed");
    scene.deployed.await_pods(0);
    await_rows(&scene.database, "landed", 50);
}

#[test]
fn an_idle_pipeline_writes_nothing_to_the_api_server() {
    let (scene, feed) = Scene::under_load(2, 1, json!({}));
    scene.finish(feed);
    let _operator = own_operator();
    let deployed = &scene.deployed;
    let versions = || {
        let objects = [deployed.list("configmaps"), vec![deployed.resource()]].concat();
        Vec::from_iter(
            objects.iter().map(|it| format!("{} {}", it["metadata"]["name"], it["metadata"]["resourceVersion"])),
        )
    };
    // The last reports may still be on their way. The span is longer than any timer of the workers or the operator.
    wait_until("the pipeline to come to rest", || {
        let before = versions();
        std::thread::sleep(Duration::from_secs(6));
        versions() == before
    });
    let before = versions();
    std::thread::sleep(Duration::from_secs(35));
    assert_eq!(versions(), before);

    // Its namespace then goes at once, with no worker to wait for, and takes no data with it.
    let rows = scene.database.count("landed");
    deployed.kubectl(&["delete", "namespace", &deployed.namespace]);
    assert_eq!(scene.database.count("landed"), rows);
}
