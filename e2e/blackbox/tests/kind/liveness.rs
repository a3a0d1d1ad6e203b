//! The kubelet tells a worker that is stuck from one whose sink is down.

use std::net::TcpListener;
use std::time::Duration;

use lockstep_blackbox::checker::await_rows;
use lockstep_blackbox::{Event, rows_output, table_sink};
use lockstep_e2e::{services, wait_for, wait_until};
use serde_json::{Value, json};

use crate::{DATABASE, Scene};

const STUCK_AFTER: Duration = Duration::from_secs(10);
/// The event with the id 2 takes this query a trillion steps.
const ENDLESS: &str = "SELECT id, CASE WHEN id = 2 THEN aggregate(sequence(1, 10000), id, (a, i) -> \
    aggregate(sequence(1, 10000), a, (b, j) -> aggregate(sequence(1, 10000), b, (c, k) -> c + 1))) END AS steps FROM events";

#[test]
fn a_stuck_worker_is_restarted_and_one_whose_sinks_do_not_answer_is_not() {
    let silent = TcpListener::bind((services::setting("ADDRESS"), 0)).unwrap();
    let nowhere = table_sink(&format!("postgres://test@{}/none", silent.local_addr().unwrap()), "none");
    let outputs = json!([rows_output(DATABASE), {"name": "silent", "sql": "SELECT id FROM events", "sink": nowhere}]);
    // With failover an hour away, the operator leaves the pod to the kubelet.
    let limit = json!({"name": "LOCKSTEP_STUCK_AFTER", "value": format!("{}s", STUCK_AFTER.as_secs())});
    let workers = json!({"failoverAfter": "1h", "env": [limit], "resources": {"limits": {"cpu": "400m"}}});
    let scene = Scene::prepare(1, json!({"outputs": outputs, "workers": workers}));
    let deployed = &scene.deployed;
    deployed.apply(&scene.pipeline.with_output(json!({"sql": ENDLESS})));
    hasten_probe(&scene);
    scene.topic.produce([Event(0).record(0)]);
    await_rows(&scene.database, "landed", 1);
    let worker = deployed.pods();

    let blocker = scene.database.reconnect();
    blocker.execute("BEGIN; LOCK TABLE landed");
    scene.topic.produce([Event(1).record(0)]);
    std::thread::sleep(STUCK_AFTER * 2);
    blocker.execute("COMMIT");
    await_rows(&scene.database, "landed", 2);
    assert_eq!(deployed.pods(), worker);

    scene.topic.produce([Event(2).record(0)]);
    wait_until("a restart", || deployed.pods()[0].restarts > worker[0].restarts);
    assert_eq!(deployed.pods()[0].uid, worker[0].uid);
    let log = deployed.kubectl(&["logs", "--previous", &worker[0].name]);
    assert!(log.contains("counts as stuck"), "{log}");
}

/// The probe is patient for two minutes. Only its pace is changed, which the operator leaves alone.
fn hasten_probe(scene: &Scene) {
    let (deployed, pace) =
        (&scene.deployed, json!({"periodSeconds": 1, "failureThreshold": 5, "initialDelaySeconds": 10}));
    deployed.await_pods(1);
    let patch = json!({"spec": {"template": {"spec": {"containers": [{"name": "worker", "livenessProbe": pace}]}}}});
    deployed.kubectl(&["patch", "statefulset", &format!("{}-r1", deployed.name), "-p", &patch.to_string()]);
    let is_hastened = |pod: &Value| pod["spec"]["containers"][0]["livenessProbe"]["periodSeconds"] == 1;
    wait_for("a pod with that probe", || deployed.list("pods").iter().any(is_hastened).then_some(()).ok_or("none"));
}
