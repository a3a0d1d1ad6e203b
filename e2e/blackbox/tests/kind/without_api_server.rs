//! An outage of the API server. Tests start in order of name, so this one, which needs the cluster to itself, comes last.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::PoisonError;
use std::time::Duration;

use lockstep_blackbox::cluster::{control_plane, docker};
use serde_json::json;

use crate::{API_SERVER, Scene};

#[test]
fn records_keep_flowing_and_no_worker_is_taken_for_dead() {
    let spec = json!({"workers": {"minReplicas": 2, "failoverAfter": "8s"}});
    let (mut scene, feed) = Scene::under_load(2, 2, spec);
    let workers = scene.deployed.pods();
    scene.api_server = None;
    let _alone = API_SERVER.write().unwrap_or_else(PoisonError::into_inner);

    let node = control_plane();
    let server = docker(&["exec", &node, "pidof", "kube-apiserver"]);
    let signal = |signal| docker(&["exec", &node, "kill", signal, server.trim()]);
    signal("-STOP");
    let outage = catch_unwind(AssertUnwindSafe(|| {
        std::thread::sleep(Duration::from_secs(12));
        scene.await_flow();
    }));
    signal("-CONT");
    outage.unwrap_or_else(|failure| resume_unwind(failure));

    scene.finish(feed);
    assert_eq!(scene.deployed.await_running(1, 2), workers);
}
