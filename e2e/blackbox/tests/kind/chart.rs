//! Upgrading and removing the operator itself.

use std::process::Command;

use lockstep_blackbox::cluster::{OPERATOR_NAMESPACE, get, helm, helm_upgrade, try_apply};
use lockstep_blackbox::repository;
use lockstep_e2e::{Process, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Scene, own_operator};

/// A copy of the chart, whose CRD has one more field.
fn later_chart() -> TempDir {
    let folder = TempDir::new().unwrap();
    Process::spawn(Command::new("cp").arg("-r").arg(repository("charts/lockstep")).arg(folder.path()))
        .wait()
        .expect(0, &[]);
    let file = folder.path().join("lockstep/files/streampipelines.yaml");
    let mut crd: Value = serde_yaml::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    let spec = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    spec["properties"]["addedLater"] = json!({"type": "string"});
    std::fs::write(file, serde_yaml::to_string(&crd).unwrap()).unwrap();
    folder
}

#[test]
fn pipelines_outlive_an_upgrade_and_the_removal_of_the_chart() {
    let (scene, feed) = Scene::under_load(2, 1, json!({"workers": {"failoverAfter": "10s"}}));
    let workers = scene.deployed.pods();
    let _operator = own_operator();
    let operator = || get(&format!("/api/v1/namespaces/{OPERATOR_NAMESPACE}/pods"))["items"].clone();

    let before = operator()[0]["metadata"]["uid"].clone();
    let with_new_field = scene.pipeline.with(json!({"addedLater": "text"})).yaml();
    let try_new_field = || try_apply(&with_new_field, &["-n", &scene.deployed.namespace, "--dry-run=server"]);
    try_new_field().expect(1, &["addedLater"]);
    let later = later_chart();
    let chart = later.path().join("lockstep");
    helm(&["upgrade", "lockstep", chart.to_str().unwrap(), "--reuse-values", "--wait", "--set", "podAnnotations.a=b"]);
    wait_until("the API server to know the new field", || try_new_field().code == 0);
    assert!(operator().as_array().unwrap().iter().any(|pod| pod["metadata"]["uid"] != before));
    scene.await_flow();
    assert_eq!(scene.deployed.await_running(1, 1), workers);

    helm(&["uninstall", "lockstep", "--wait"]);
    let survived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        // The operator's absence outlasts failoverAfter, and must not be taken for the worker's.
        std::thread::sleep(std::time::Duration::from_secs(11));
        scene.await_flow();
    }));
    helm_upgrade(&[]);
    assert!(survived.is_ok(), "records stopped flowing without the operator");
    scene.finish(feed);
    assert_eq!(scene.deployed.await_running(1, 1), workers);
}

#[test]
fn the_crd_is_small_enough_for_client_side_apply() {
    let _scene = Scene::prepare(1, json!({}));
    let crd = std::fs::read_to_string(repository("crds/streampipelines.yaml")).unwrap();
    // Under another group it is created anew, which a dry run checks in full, and the real one stays as Helm left it.
    try_apply(&crd.replace("lockstep.dev", "lockstep.example"), &["--dry-run=server"]).expect(0, &[]);
}
