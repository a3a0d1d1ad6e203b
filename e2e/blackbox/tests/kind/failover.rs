//! Losing a node.

use lockstep_blackbox::cluster::{docker, fragile_node, get, kubectl};
use lockstep_e2e::wait_until;
use serde_json::{Value, json};

use crate::Scene;

/// Brings the node back, also when the test fails.
struct Repair(&'static [&'static str]);

impl Drop for Repair {
    fn drop(&mut self) {
        docker(&[self.0, &[&fragile_node()]].concat());
    }
}

/// Workers go to the fragile node whenever they may.
fn on_fragile_node(workers: usize, failover_after: &str) -> Value {
    let fragile = json!({"matchExpressions": [{"key": "testbed/fragile", "operator": "Exists"}]});
    let preference =
        json!({"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "preference": fragile}]});
    let spread = json!({
        "maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "DoNotSchedule",
        "nodeTaintsPolicy": "Honor", "labelSelector": {"matchLabels": {"spread": "evenly"}},
    });
    json!({"trigger": {"interval": "200ms"}, "workers": {
        "minReplicas": workers,
        "failoverAfter": failover_after,
        "labels": {"spread": "evenly"},
        "tolerations": [{"key": "testbed/fragile"}],
        "affinity": {"nodeAffinity": preference},
        "topologySpreadConstraints": [spread],
    }})
}

fn node_is_ready() -> bool {
    let node = get(&format!("/api/v1/nodes/{}", fragile_node()));
    node["status"]["conditions"].as_array().unwrap().iter().any(|it| it["type"] == "Ready" && it["status"] == "True")
}

/// There is one such node, so its misfortunes come one after the other.
#[test]
fn a_node_is_drained_paused_and_stopped() {
    drained();
    let (scene, feed) = Scene::under_load(4, 2, on_fragile_node(2, "5s"));
    let (deployed, node) = (&scene.deployed, fragile_node());
    let losses: [(&[&str], &[&str]); 2] = [(&["pause"], &["unpause"]), (&["stop", "-t", "0"], &["start"])];
    for (loss, repair) in losses {
        wait_until("the node to be ready", node_is_ready);
        if !deployed.pods().iter().any(|pod| pod.node == node) {
            deployed.kubectl(&["delete", "pod", &deployed.pods()[1].name]);
        }
        wait_until("a worker on the node", || deployed.pods().iter().any(|pod| pod.node == node));
        await_work_on_node(&scene);

        docker(&[loss, &[&node]].concat());
        let repair = Repair(repair);
        // The first wait may be ended by a commit that was already on its way.
        scene.await_flow();
        scene.await_flow();
        drop(repair);
        scene.await_flow();
    }
    scene.finish(feed);
}

/// Waits until both workers run and have partitions, so that losing one means something.
fn await_work_on_node(scene: &Scene) {
    scene.deployed.await_running(1, 2);
    let path = format!("/api/v1/namespaces/{}/configmaps/{}-assignment", scene.deployed.namespace, scene.deployed.name);
    wait_until("both workers to have partitions", || {
        let assignment: Value = serde_json::from_str(get(&path)["data"]["assignment.json"].as_str().unwrap()).unwrap();
        let workers = assignment["content"]["active"]["workers"].as_object().unwrap();
        workers.values().filter(|topics| topics[&scene.topic.name].is_array()).count() == 2
    });
    scene.await_flow();
}

/// The only worker is evicted. With failover an hour away, only a handover at once can keep the records flowing.
fn drained() {
    let (scene, feed) = Scene::under_load(2, 1, on_fragile_node(1, "1h"));
    let node = fragile_node();
    assert_eq!(scene.deployed.pods()[0].node, node);
    kubectl(&["drain", &node, "--ignore-daemonsets", "--delete-emptydir-data"]);
    scene.await_flow();
    assert_ne!(scene.deployed.await_running(1, 1)[0].node, node);
    kubectl(&["uncordon", &node]);
    scene.finish(feed);
}
