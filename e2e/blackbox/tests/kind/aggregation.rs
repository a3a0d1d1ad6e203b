//! State that follows its partitions.

use lockstep_blackbox::cameras::{Cameras, LOGS};
use lockstep_blackbox::cluster::{self, Deployed};
use lockstep_e2e::wait_until;
use serde_json::json;

use crate::CPU_REQUEST;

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
