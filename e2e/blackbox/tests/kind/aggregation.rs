//! State that follows its partitions.

use lockstep_blackbox::cameras::{Cameras, LOGS};
use lockstep_blackbox::cluster::{self, Deployed};
use lockstep_blackbox::{Event, table_sink};
use lockstep_e2e::{Kafka, Record, wait_until};
use serde_json::json;

use crate::{CPU_REQUEST, DATABASE, Scene};

#[test]
fn the_cameras_example_agrees_with_spark_through_a_kill_a_resize_and_an_upgrade() {
    cluster::install();
    let _api_server = crate::API_SERVER.read();
    let cameras = Cameras::default();
    let mut pipeline = cameras.pipeline.with(json!({
        "trigger": {"interval": "1s"}, "upgrade": {"soak": "2s"},
        "workers": {"minReplicas": 2, "resources": {"requests": {"cpu": CPU_REQUEST}}},
    }));
    let deployed = Deployed::prepare(&pipeline.name, &cameras.database);
    for name in ["s3", "webhook"] {
        let literal = |(key, value): (&str, String)| {
            Some(format!("--from-literal={}={value}", key.strip_prefix(name)?.strip_prefix('/')?))
        };
        let literals: Vec<_> = cameras.secrets().into_iter().filter_map(literal).collect();
        deployed.kubectl(
            &[vec!["create", "secret", "generic", name], literals.iter().map(String::as_str).collect()].concat(),
        );
    }
    let mut parts = (0..LOGS).step_by(400).map(|first| first..first + 400);
    let mut send_more = || {
        let before = cameras.counts();
        cameras.send(parts.next().unwrap());
        wait_until("the counts to move", || cameras.counts() != before);
    };

    deployed.apply(&pipeline);
    let pods = deployed.await_running(1, 2);
    send_more();
    deployed.kubectl(&["delete", "pod", &pods[0].name, "--force", "--grace-period=0"]);
    send_more();
    pipeline = pipeline.with(json!({"workers": {"minReplicas": 3}}));
    deployed.apply(&pipeline);
    send_more();
    deployed.await_running(1, 3);

    pipeline = pipeline.with(json!({"workers": {"minReplicas": 2}}));
    pipeline.spec["views"][2]["sql"] =
        format!("{} AND device_id IS NOT NULL", pipeline.spec["views"][2]["sql"].as_str().unwrap()).into();
    deployed.apply(&pipeline);
    send_more();
    deployed.await_status("the handover", |status| status["revision"] == 2);
    send_more();
    deployed.await_running(2, 2);
    send_more();

    cameras.check();
    let keys = cameras.counts().len();
    deployed.await_status("the state to be shown", |status| {
        status["outputs"][1]["stateKeys"] == keys && status["lag"] == 0
    });
}

#[test]
fn a_bounded_run_that_ends_with_a_failed_row_completes_once_an_edit_mends_it() {
    let sql = |divisor: &str| {
        format!(
            "SELECT unix_seconds(window.start) AS start, 12 DIV {divisor} AS share FROM \
             (SELECT window, sum(n) AS total FROM (SELECT DISTINCT at, n FROM numbers) GROUP BY window(at, '1 minute'))"
        )
    };
    let numbers = "SELECT timestamp_seconds(int(string(key))) AS at, int(string(value)) AS n FROM source";
    let spec = json!({
        "source": {"kafka": {"endingOffsets": "latest"}},
        "views": [{"name": "numbers", "sql": numbers, "watermark": {"column": "at", "delay": "1h"}}],
        "outputs": [{"name": "o", "sql": sql("total"), "outputMode": "Append", "sink": table_sink(DATABASE, "o")}],
    });
    let scene = Scene::prepare(1, spec);
    scene.topic.produce([("1", "0"), ("61", "4")].map(|(second, number)| Record::new(0, number).keyed(second)));
    scene.deployed.apply(&scene.pipeline);
    scene.deployed.await_condition("Ready", false, &["DIVIDE_BY_ZERO"]);

    scene.deployed.apply(&scene.pipeline.with_output(json!({"sql": sql("greatest(total, 1)")})));
    scene.deployed.await_status("the end", |status| status["phase"] == "Completed");
    assert_eq!(scene.database.lines("SELECT * FROM o ORDER BY 1"), ["0|12", "60|3"]);
}

#[test]
fn the_topics_of_a_replaced_target_go_once_no_stored_revision_has_it() {
    let sql = "SELECT bucket, count(DISTINCT id) AS events FROM events GROUP BY bucket";
    let output = |name: &str| json!({"name": name, "sql": sql, "sink": table_sink(DATABASE, name)});
    let scene = Scene::prepare(1, json!({"outputs": [output("old")]}));
    let topics_of = |output: &str| {
        let part = format!(".{}.{output}.", scene.pipeline.name);
        Kafka::shared().topic_names().iter().filter(|name| name.contains(&part)).count()
    };
    scene.topic.produce(Event::spread(0..20, 1));
    scene.deployed.apply(&scene.pipeline);
    scene.deployed.await_running(1, 1);
    let edited = scene.pipeline.with(json!({"outputs": [output("fresh")]}));
    scene.deployed.apply(&edited);
    scene.deployed.await_running(2, 1);

    // These candidates fit no node, so they cost no time.
    for revision in 3..=11 {
        assert_eq!(topics_of("old"), 3, "before revision {revision}");
        scene.deployed.apply(&edited.with(json!({"workers": {"nodeSelector": {"none": revision.to_string()}}})));
        scene.deployed.await_status("the candidate", |status| status["candidate"]["revision"] == revision);
    }
    wait_until("the old target's topics to be removed", || topics_of("old") == 0);
    assert_eq!(topics_of("fresh"), 3);
    scene.topic.produce(Event::spread(20..30, 1));
    scene.database.await_lines("SELECT sum(events) FROM fresh", &["30"]);
}
