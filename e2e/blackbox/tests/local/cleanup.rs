//! Removing internal topics that nothing uses any more.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::get;
use lockstep_blackbox::checker::await_counts;
use lockstep_blackbox::{Pipeline, counts_output, table_sink};
use lockstep_e2e::{Brokers, Database, Finished, Kafka, Process, Record, Signal, binary, unique, wait_until};
use serde_json::{Value, json};

use crate::Scene;

/// The usual counts in a table of the output's name, which `HAVING` sends through Kafka.
fn staged(name: &str, url: &str) -> Value {
    let sql = format!("{} HAVING count(DISTINCT id) = count(*)", counts_output(url)["sql"].as_str().unwrap());
    json!({"name": name, "sql": sql, "sink": table_sink(url, name)})
}

/// A pipeline with the outputs `kept` and `old`, and 50 events in its topic.
fn scene() -> Scene {
    let mut scene = Scene::new(2);
    let url = scene.database.url();
    scene.pipeline = Pipeline::new(&scene.topic, [staged("kept", &url), staged("old", &url)]);
    scene.send(0..50);
    scene
}

fn without_old(pipeline: &Pipeline) -> Pipeline {
    pipeline.with(json!({"outputs": [pipeline.spec["outputs"][0]]}))
}

/// Runs `lockstep cleanup`. Its kubeconfig is a file of the workspace, which exists only if the test has written it.
fn cleanup(scene: &Scene, pipeline: &Pipeline, arguments: &[&str]) -> Finished {
    let file = scene.workspace.path(&unique("manifest"));
    std::fs::write(&file, pipeline.yaml()).unwrap();
    let mut command = Command::new(binary("lockstep"));
    command.arg("cleanup").arg("-f").arg(file).arg("--kubeconfig").arg(scene.workspace.path("kubeconfig"));
    Process::spawn(command.args(arguments).env_remove("HTTPS_PROXY").env_remove("https_proxy")).wait()
}

/// The topics that have the pipeline's name, and after it this, in order.
fn topics(scene: &Scene, after_name: &str) -> Vec<String> {
    let mut names = Kafka::shared().topic_names();
    names.retain(|name| name.contains(&format!(".{}.{after_name}", scene.pipeline.name)));
    names.sort();
    names
}

/// What compaction would leave in a progress topic of the keys that start so.
fn stored(progress: &str, start: &str) -> BTreeMap<String, Value> {
    let mut stored = BTreeMap::new();
    for record in Kafka::shared().existing_topic(progress).consume() {
        let key = String::from_utf8(record.key.unwrap()).unwrap();
        match record.value {
            Some(value) if key.starts_with(start) => stored.insert(key, serde_json::from_slice(&value).unwrap()),
            _ => stored.remove(&key),
        };
    }
    stored
}

fn printed(finished: &Finished) -> Vec<String> {
    let mut lines = Vec::from_iter(finished.stdout.lines().map(str::to_owned));
    lines.sort();
    lines
}

#[test]
fn the_topics_of_a_deleted_output_are_removed_and_no_others() {
    let scene = scene();
    scene.workspace.catch_up(&scene.pipeline);
    let progress = scene.own_topic(".progress").name;
    let (own, of_old) = (topics(&scene, ""), topics(&scene, "old."));
    assert_eq!(of_old.len(), 3);
    // Its id gives its topics the same start, and its output has the same name.
    let url = scene.database.url();
    let outputs = json!([{"name": "old", "sql": staged("old", &url)["sql"], "sink": table_sink(&url, "other")}]);
    let neighbour = scene.pipeline.with(json!({"id": format!("default.{}", scene.pipeline.name), "outputs": outputs}));
    scene.workspace.catch_up(&neighbour);
    let mut expected = topics(&scene, "");

    let edited = without_old(&scene.pipeline);
    assert_eq!(printed(&cleanup(&scene, &edited, &["--dry-run"]).expect(0, &["3 topics", "would be"])), of_old);
    assert_eq!(topics(&scene, ""), expected);
    assert_eq!(printed(&cleanup(&scene, &edited, &[]).expect(0, &["3 topics", "a similar id"])), of_old);
    expected.retain(|name| !of_old.contains(name));
    assert_eq!(topics(&scene, ""), expected);
    assert_eq!(stored(&progress, "old."), BTreeMap::new());
    cleanup(&scene, &edited, &[]).expect(0, &["no internal topic to remove"]);

    // The table still has its position in the results that are gone.
    scene.send(50..80);
    let refusal = scene.workspace.try_catch_up(&scene.pipeline).expect(2, &["state was removed", "drop the table"]);
    assert_eq!(topics(&scene, ""), expected);
    let delete = refusal.stderr.lines().rev().find_map(|line| line.split_once("and run: ")).unwrap().1;
    scene.database.execute("DROP TABLE old");
    scene.database.execute(delete);
    scene.workspace.catch_up(&scene.pipeline);
    await_counts(&scene.database, "old", 80);
    await_counts(&scene.database, "kept", 80);

    assert_eq!(printed(&cleanup(&scene, &edited, &["--all", "--dry-run"]).expect(0, &[])), own);
    assert_eq!(printed(&cleanup(&scene, &edited, &["--all", "--force"]).expect(0, &[])), own);
    expected.retain(|name| !own.contains(name));
    assert_eq!(topics(&scene, ""), expected);
    scene.workspace.catch_up(&neighbour);
    await_counts(&scene.database, "other", 80);
}

#[test]
fn a_run_on_a_quiet_topic_keeps_its_state_and_a_frozen_one_does_not_bring_it_back() {
    let scene = scene();
    let worker = scene.workspace.run(&scene.pipeline);
    await_counts(&scene.database, "old", 50);
    let edited = without_old(&scene.pipeline);
    // After the first try, nothing is left for the worker to commit.
    for _ in 0..2 {
        cleanup(&scene, &edited, &[]).expect(1, &["lockstep run", "is running the output old", "--force"]);
    }
    scene.send(50..80);
    await_counts(&scene.database, "old", 80);

    worker.signal(Signal::SIGSTOP);
    cleanup(&scene, &edited, &["--force"]).expect(0, &["3 topics"]);
    scene.send(80..100);
    worker.signal(Signal::SIGCONT);
    await_counts(&scene.database, "kept", 100);
    worker.stop(Signal::SIGKILL);
    assert_eq!(topics(&scene, "old."), [""; 0]);
    await_counts(&scene.database, "old", 80);
    cleanup(&scene, &edited, &[]).expect(0, &[]);
    assert_eq!(stored(&scene.own_topic(".progress").name, "old."), BTreeMap::new());
}

#[test]
fn a_run_keeps_its_state_while_an_open_transaction_hides_its_commits() {
    let scene = scene();
    let _worker = scene.workspace.run(&scene.pipeline);
    await_counts(&scene.database, "old", 50);
    let open = scene.own_topic(".progress").begin([Record::new(0, "{}").keyed("other")]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Longer than the command looks for a worker if nothing is hidden.
            std::thread::sleep(Duration::from_secs(25));
            open.abort();
        });
        cleanup(&scene, &without_old(&scene.pipeline), &[]).expect(1, &["is running the output old"]);
    });
}

#[test]
fn a_removal_that_is_cut_off_stops_the_output_and_is_finished_later() {
    let scene = scene();
    scene.workspace.catch_up(&scene.pipeline);
    let of_old = topics(&scene, "old.");
    // A removal's first write releases this entry.
    let progress = scene.own_topic(".progress");
    let is_first = |(key, _): &(String, Value)| key.ends_with(".repartition-0/0");
    let (key, mut entry) = stored(&progress.name, "old.").into_iter().find(is_first).unwrap();
    entry["released"] = true.into();
    progress.produce([Record::new(0, entry.to_string()).keyed(key)]);

    scene.send(50..80);
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &["removal has begun", "lockstep cleanup"]);
    await_counts(&scene.database, "old", 50);
    Kafka::shared().existing_topic(&of_old[0]).delete();
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &[&of_old[0], "lockstep cleanup"]);
    assert_eq!(printed(&cleanup(&scene, &scene.pipeline, &[]).expect(0, &[])), of_old[1..]);
    assert_eq!(stored(&progress.name, "old."), BTreeMap::new());
}

/// Makes the ledger entries with this part in their keys look as if the resource of [`serve_resource`] had claimed them.
fn give_to_cluster(scene: &Scene, part: &str) {
    let progress = scene.own_topic(".progress");
    let mut entries = stored(&progress.name, "");
    entries.retain(|key, entry| key.contains(part) && entry["owner"].is_string());
    progress.produce(entries.into_iter().map(|(key, mut entry)| {
        entry["owner"] = "resource u".into();
        Record::new(0, entry.to_string()).keyed(key)
    }));
}

/// An API server that has the scene's pipeline while there is a spec. The workspace's kubeconfig names it.
fn serve_resource(scene: &Scene, spec: Arc<Mutex<Option<Value>>>) -> tokio::runtime::Runtime {
    let name = scene.pipeline.name.clone();
    let path = format!("/apis/lockstep.dev/v1alpha1/namespaces/default/streampipelines/{name}");
    let resource = get(async move || match &*spec.lock().unwrap() {
        Some(spec) => (StatusCode::OK, json!({"metadata": {"name": name, "uid": "u"}, "spec": spec}).to_string()),
        None => (StatusCode::NOT_FOUND, json!({"status": "Failure", "reason": "NotFound", "code": 404}).to_string()),
    });
    let maps = get(async || json!({"metadata": {}, "items": []}).to_string());
    let routes = axum::Router::new().route(&path, resource).route("/api/v1/namespaces/default/configmaps", maps);
    let server = tokio::runtime::Runtime::new().unwrap();
    let listener = server.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let kubeconfig = json!({
        "current-context": "c",
        "contexts": [{"name": "c", "context": {"cluster": "c"}}],
        "clusters": [{"name": "c", "cluster": {"server": format!("http://{}", listener.local_addr().unwrap())}}],
    });
    std::fs::write(scene.workspace.path("kubeconfig"), kubeconfig.to_string()).unwrap();
    server.spawn(axum::serve(listener, routes).into_future());
    server
}

#[test]
fn a_pipeline_on_a_cluster_keeps_its_state_while_no_worker_runs() {
    let scene = scene();
    scene.workspace.catch_up(&scene.pipeline);
    give_to_cluster(&scene, "old.");
    let edited = without_old(&scene.pipeline);
    cleanup(&scene, &edited, &[]).expect(1, &["last run on a cluster", "--kubeconfig", "--force"]);

    let spec = Arc::new(Mutex::new(Some(scene.pipeline.with(json!({"suspend": true})).spec)));
    let _server = serve_resource(&scene, spec.clone());

    cleanup(&scene, &edited, &[]).expect(1, &["on the cluster needs", "output old", "--force"]);
    *spec.lock().unwrap() = Some(edited.spec.clone());
    cleanup(&scene, &edited, &["--all"]).expect(1, &["output kept", "delete it first"]);
    assert_eq!(topics(&scene, "").len(), 7);
    *spec.lock().unwrap() = None;
    cleanup(&scene, &edited, &["--all"]).expect(0, &["7 topics"]);
    assert_eq!(topics(&scene, ""), [""; 0]);
}

/// The pipeline with only its output `kept`, whose state has one more aggregate, and may be rebuilt.
fn rebuilt(pipeline: &Pipeline, aggregate: &str) -> Pipeline {
    let sql = format!("{} AND {aggregate} >= 0", pipeline.spec["outputs"][0]["sql"].as_str().unwrap());
    without_old(pipeline).with(json!({"upgrade": {"state": "Rebuild"}})).with_output(json!({"sql": sql}))
}

/// The prefixes of the topics of the output `kept`.
fn generations(scene: &Scene) -> BTreeSet<String> {
    topics(scene, "kept.").iter().map(|name| name.rsplit_once('.').unwrap().0.to_owned()).collect()
}

#[test]
fn a_run_removes_the_generation_that_its_rebuild_has_replaced() {
    let scene = scene();
    scene.workspace.catch_up(&without_old(&scene.pipeline));
    let first = generations(&scene);
    let progress = scene.own_topic(".progress").name;

    let mut worker = scene.workspace.run(&rebuilt(&scene.pipeline, "max(id)"));
    worker.await_log(&["removed the internal topics"]);
    let second = generations(&scene);
    assert!(second.len() == 1 && second != first, "{second:?}");
    scene.send(50..80);
    await_counts(&scene.database, "kept", 80);
    worker.stop(Signal::SIGTERM).expect(0, &[]);

    // A run that ends does not leave that to the next.
    let edited = rebuilt(&scene.pipeline, "min(id)");
    scene.workspace.catch_up(&edited);
    let third = Vec::from_iter(generations(&scene));
    assert!(third.len() == 1 && !second.contains(&third[0]), "{third:?}");
    let mut ledgers = BTreeSet::new();
    for key in stored(&progress, "kept.").into_keys() {
        ledgers.insert(key.split_once('/').unwrap().0.to_owned());
    }
    let own = |ledger: &&String| third[0].ends_with(ledger.rsplit_once('.').unwrap().0);
    let others = Vec::from_iter(ledgers.iter().filter(|ledger| !own(ledger)));
    assert!(matches!(others[..], [copy] if copy.ends_with(".rebuild")), "{ledgers:?}");

    // A table that is emptied is filled from the last generation, which only the copy of the rebuild names then.
    scene.database.execute("DROP TABLE kept; DELETE FROM lockstep_offsets");
    cleanup(&scene, &edited, &[]).expect(0, &["no internal topic to remove"]);
    scene.workspace.catch_up(&edited);
    await_counts(&scene.database, "kept", 80);
    assert_eq!(Vec::from_iter(generations(&scene)), third);

    // Once all is removed, a rebuild takes the table over again.
    cleanup(&scene, &edited, &["--all", "--force"]).expect(0, &["4 topics"]);
    scene.send(80..90);
    let refused = edited.with(json!({"upgrade": null}));
    scene.workspace.try_catch_up(&refused).expect(2, &["state was removed", "upgrade.state: Rebuild"]);
    scene.workspace.catch_up(&edited);
    await_counts(&scene.database, "kept", 90);
}

#[test]
fn a_generation_stays_while_it_is_being_built_and_is_removed_once_it_is_given_up() {
    let scene = scene();
    let pipeline = without_old(&scene.pipeline);
    scene.send(50..2000);
    scene.workspace.catch_up(&pipeline);
    let first = generations(&scene);
    let slow = rebuilt(&scene.pipeline, "max(id)").with_source(json!({"maxRatePerPartition": 1}));
    let rebuilding = scene.workspace.run(&slow);
    let progress = scene.own_topic(".progress").name;
    wait_until("the rebuild to run", || {
        stored(&progress, "kept.")
            .iter()
            .any(|(key, entry)| key.contains("-r0x") && entry["records"].as_u64() > Some(0))
    });

    scene.workspace.catch_up(&pipeline);
    cleanup(&scene, &pipeline, &[]).expect(1, &["is running the output kept", "-r0x"]);
    assert_eq!(generations(&scene).len(), 2);
    rebuilding.stop(Signal::SIGTERM);

    // On a cluster, it could be that of a revision which was promoted, and suspended before its handover.
    give_to_cluster(&scene, "-r0x");
    let spec = Arc::new(Mutex::new(Some(pipeline.spec.clone())));
    let _server = serve_resource(&scene, spec.clone());
    cleanup(&scene, &pipeline, &[]).expect(1, &["on the cluster needs", "-r0x"]);
    *spec.lock().unwrap() = None;
    cleanup(&scene, &pipeline, &[]).expect(0, &["3 topics"]);
    assert_eq!(generations(&scene), first);
    scene.send(2000..2010);
    scene.workspace.catch_up(&pipeline);
    await_counts(&scene.database, "kept", 2010);
}

#[test]
fn brokers_that_refuse_to_delete_cause_a_warning_and_stop_nothing() {
    let brokers = Brokers::with_settings(1, &["delete.topic.enable=false"]);
    let mut scene = Scene::of(brokers.kafka().topic(1), Database::postgres());
    scene.pipeline = Pipeline::new(&scene.topic, [staged("kept", &scene.database.url())]);
    scene.send(0..50);
    scene.workspace.catch_up(&scene.pipeline);
    let edited = rebuilt(&scene.pipeline, "max(id)");
    let mut worker = scene.workspace.run(&edited);
    worker.await_log(&["are not being removed", "cannot delete the topic"]);
    scene.send(50..80);
    await_counts(&scene.database, "kept", 80);
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    cleanup(&scene, &edited, &[]).expect(1, &["cannot delete the topic"]);
}
