//! Edits under load.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use lockstep_blackbox::checker::{assert_exactly_once, assert_versions, await_rows, id_of, switches};
use lockstep_blackbox::cluster::{OPERATOR_NAMESPACE, get, kubectl};
use lockstep_blackbox::{Feed, bucket, rows_sql, table_sink};
use lockstep_e2e::{Brokers, Kafka, PATIENCE, unique, wait_until};
use serde_json::json;

use crate::{DATABASE, Scene, own_operator};

/// Ends the operator with no warning, each time a little longer after it has started, until told to stop.
fn kill_operator_until(stop: &AtomicBool) -> u64 {
    let (start, mut kills) = (Instant::now(), 0);
    while !stop.load(Ordering::SeqCst) && start.elapsed() < PATIENCE {
        kubectl(&["-n", OPERATOR_NAMESPACE, "delete", "pods", "--all", "--force", "--grace-period=0"]);
        kills += 1;
        wait_until("the operator to start again", || {
            let pods = get(&format!("/api/v1/namespaces/{OPERATOR_NAMESPACE}/pods"));
            pods["items"][0]["status"]["phase"] == "Running"
        });
        std::thread::sleep(Duration::from_millis(600 * kills));
    }
    kills
}

#[test]
fn a_broken_revision_is_refused_and_a_good_one_takes_over_while_the_operator_is_killed() {
    let spec = json!({"trigger": {"interval": "200ms"}, "workers": {"partitionsPerWorker": 3}});
    let (scene, feed) = Scene::under_load(4, 2, spec);
    let deployed = &scene.deployed;
    let workers = deployed.pods();

    // It plans well, and fails only on live records.
    let broken = "SELECT CAST(bucket AS BIGINT) AS id, source_partition, source_offset, 2 AS version FROM events";
    deployed.apply(&scene.pipeline.with_output(json!({"sql": broken})));
    assert_eq!(deployed.await_condition("Stalled", true, &["cast"])["revision"], 1);
    deployed.await_event(&["cast"]);
    assert_eq!(deployed.await_pods(2), workers);
    scene.await_flow();

    let (_operator, stop) = (own_operator(), AtomicBool::new(false));
    let kills = std::thread::scope(|scope| {
        let killer = scope.spawn(|| kill_operator_until(&stop));
        deployed.apply(&scene.version(3));
        deployed.await_status("a candidate", |status| status["candidate"]["revision"] == 3 || status["revision"] == 3);
        feed.grow_to(6);
        deployed.await_running(3, 2);
        stop.store(true, Ordering::SeqCst);
        killer.join().unwrap()
    });
    assert!(kills >= 2, "the operator was killed only {kills} times");
    scene.finish(feed);

    for (partition, runs) in switches(&scene.database, "landed") {
        let versions: Vec<_> = runs.iter().map(|(version, _)| *version).collect();
        assert!(
            versions == [1, 3] || partition >= 4 && versions == [3],
            "partition {partition} was written as {runs:?}"
        );
    }
}

#[test]
fn a_revision_that_the_table_would_refuse_never_takes_over() {
    let (scene, feed) = Scene::under_load(2, 1, json!({}));
    scene.database.execute("ALTER TABLE landed ADD CONSTRAINT known_version CHECK (version <> 2)");
    scene.deployed.apply(&scene.version(2));
    scene.deployed.await_condition("Stalled", true, &["known_version"]);

    // Nor does one that would skip half of the records.
    let lossy = rows_sql(3).replace("SELECT id", "SELECT id + CAST(0 / (id % 2) AS BIGINT) AS id");
    scene.deployed.apply(&scene.pipeline.with_output(json!({"sql": lossy, "badRecords": {"policy": "Skip"}})));
    scene.deployed.await_condition("Stalled", true, &["badRecordTolerance"]);

    // Going back to what runs needs no new revision.
    scene.deployed.apply(&scene.pipeline);
    scene.deployed.await_running(1, 1);
    scene.finish(feed);
    assert_versions(&scene.database, "landed", &[1]);
}

#[test]
fn a_revision_whose_source_cannot_be_read_as_it_says_never_takes_over() {
    let staging = Brokers::start(1);
    let (scene, feed) = Scene::under_load(2, 1, json!({}));
    let namesake = staging.kafka().create_topic(&scene.topic.name, 2, &[]);
    let one_of_two = json!({&scene.topic.name: {"0": 1_000_000}}).to_string();
    for (edit, cause) in [
        (json!({"bootstrapServers": namesake.bootstrap()}), "another Kafka cluster"),
        (json!({"endingOffsets": one_of_two}), "is not listed"),
    ] {
        scene.deployed.apply(&scene.version(2).with_source(edit));
        assert_eq!(scene.deployed.await_condition("Stalled", true, &[cause])["revision"], 1);
    }
    scene.finish(feed);
    assert_versions(&scene.database, "landed", &[1]);
}

#[test]
fn a_new_target_is_rebuilt_and_waits_to_be_promoted() {
    let (scene, feed) = Scene::under_load(2, 1, json!({"upgrade": {"promotion": "Manual"}}));
    let deployed = &scene.deployed;
    let rebuild = |version, table| {
        deployed.apply(&scene.version(version).with_output(json!({"sink": table_sink(DATABASE, table)})));
    };
    let await_gate = || {
        let waiting = deployed.await_status("the candidate to wait", |status| {
            status["candidate"]["message"].as_str().is_some_and(|message| message.contains("lockstep.dev/promote"))
        });
        assert_eq!(waiting["revision"], 1);
        scene.await_flow();
    };

    // A table that an abandoned candidate has begun to fill is not continued with other SQL.
    rebuild(2, "abandoned");
    await_gate();
    rebuild(3, "abandoned");
    deployed.await_condition("Stalled", true, &["abandoned"]);
    assert_versions(&scene.database, "abandoned", &[2]);

    rebuild(4, "rebuilt");
    await_gate();
    deployed.kubectl(&["annotate", "sp", &deployed.name, "lockstep.dev/promote=4"]);
    deployed.await_running(4, 1);
    await_rows(&scene.database, "rebuilt", feed.finish());
    assert_versions(&scene.database, "rebuilt", &[4]);
    assert_versions(&scene.database, "landed", &[1]);
}

#[test]
fn recreate_never_runs_two_revisions_at_once() {
    let (scene, feed) = Scene::under_load(2, 1, json!({"upgrade": {"strategy": "Recreate"}}));
    let deployed = &scene.deployed;
    deployed.apply(&scene.version(2));
    deployed.await_status("the new revision", |status| {
        let pods = deployed.pods();
        assert!(pods.len() <= 1, "{pods:?}");
        status["revision"] == 2 && status["phase"] == "Running"
    });
    scene.finish(feed);
    assert_versions(&scene.database, "landed", &[1, 2]);
}

#[test]
fn a_ledger_in_config_maps_lasts_through_upgrades_and_deletion() {
    let scene = Scene::prepare(2, json!({}));
    let (deployed, feed) = (&scene.deployed, Feed::start(&scene.topic));
    let weaker = |version| scene.version(version).with_output(json!({"delivery": "AtLeastOnce"}));
    let run = |revision, pipeline, delivery: &str| {
        deployed.apply(&pipeline);
        deployed.await_running(revision, 1);
        deployed.await_status("the delivery in force", |status| status["outputs"][0]["delivery"] == delivery);
        scene.await_flow();
    };
    run(1, weaker(1), "AtLeastOnce");
    assert_eq!(scene.database.count("lockstep_offsets"), 0);
    run(2, weaker(2), "AtLeastOnce");
    deployed.kubectl(&["delete", "sp", &deployed.name]);
    deployed.await_pods(0);
    run(1, weaker(3), "AtLeastOnce");
    run(2, scene.version(4), "ExactlyOnce");

    let sent = feed.finish();
    scene.await_no_lag();
    assert_eq!(scene.database.lines("SELECT count(DISTINCT id) FROM landed"), [sent.to_string()]);
    // A batch may be repeated at each change, but a position that was lost would repeat the very first.
    assert_eq!(scene.database.count("landed WHERE id = 0"), 1);
}

#[test]
fn outputs_to_kafka_and_s3_are_upgraded_first_on_an_empty_topic_and_then_under_load() {
    let scene = Scene::prepare(2, json!({}));
    let (deployed, target, prefix) = (&scene.deployed, Kafka::shared().topic(1), unique("events"));
    let version = |version| {
        let as_json = format!("SELECT to_json(struct(id, version)) AS value FROM ({})", rows_sql(version));
        scene.pipeline.with(json!({"outputs": [
            {"name": "topic", "sql": as_json, "sink": {"kafka": {"topic": target.name}}},
            {"name": "lake", "sql": rows_sql(version), "sink": bucket::sink(&prefix, "json")},
        ]}))
    };
    let in_topic = || Vec::from_iter(target.consume().iter().map(|record| record.text().to_owned()));
    let in_lake = || Vec::from_iter(bucket::keys(&prefix).iter().flat_map(|key| bucket::lines(key)));
    let sinks: [&dyn Fn() -> Vec<String>; 2] = [&in_topic, &in_lake];
    let run = |revision| {
        deployed.apply(&version(revision));
        deployed.await_running(revision, 1);
    };
    let await_rows_of = |revision: u32| {
        let mark = format!(r#""version":{revision}"#);
        wait_until("rows in both sinks", || sinks.iter().all(|rows| rows().iter().any(|row| row.contains(&mark))));
    };

    run(1);
    run(2);
    let feed = Feed::start(&scene.topic);
    await_rows_of(2);
    run(3);
    await_rows_of(3);
    let sent = feed.finish();
    scene.await_no_lag();
    sinks.iter().for_each(|rows| assert_exactly_once(rows().iter().map(|row| id_of(row)), sent));
}
