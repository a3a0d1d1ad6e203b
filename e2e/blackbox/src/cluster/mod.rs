//! The test bed's kind cluster, with the chart installed.

mod api;
mod deployed;

use std::io::Write;
use std::process::Command;
use std::sync::OnceLock;

pub use api::{create, get, http_client, patch};
pub use deployed::{Deployed, Pod};
use lockstep_e2e::{Finished, Process, binary, services};

use crate::repository;

/// Where the operator runs.
pub const OPERATOR_NAMESPACE: &str = "lockstep-system";

/// Packs the binaries into an image and installs the chart, once for all tests.
pub fn install() {
    static INSTALLED: OnceLock<bool> = OnceLock::new();
    let attempt = || {
        services::testbed(&["load", binary("lockstep-operator").parent().unwrap().to_str().unwrap()]);
        helm_upgrade(&[]);
    };
    assert!(INSTALLED.get_or_init(|| std::panic::catch_unwind(attempt).is_ok()), "the chart could not be installed");
}

/// Installs or upgrades the chart with these further arguments, and waits for the operator.
pub fn helm_upgrade(arguments: &[&str]) {
    let chart = repository("charts/lockstep");
    let image = "image.repository=lockstep,image.tag=test,image.pullPolicy=Never";
    let upgrade =
        ["upgrade", "--install", "lockstep", chart.to_str().unwrap(), "--create-namespace", "--wait", "--set", image];
    helm(&[&upgrade, arguments].concat());
}

/// Runs helm in the operator's namespace. It must succeed.
pub fn helm(arguments: &[&str]) {
    Process::spawn(tool("helm").args(["--namespace", OPERATOR_NAMESPACE]).args(arguments)).wait().expect(0, &[]);
}

/// Runs kubectl, which must succeed, and returns what it printed.
#[track_caller]
pub fn kubectl(arguments: &[&str]) -> String {
    Process::spawn(tool("kubectl").args(arguments)).wait().expect(0, &[]).stdout
}

/// Runs `kubectl apply` on a manifest, however that ends.
pub fn try_apply(manifest: &str, arguments: &[&str]) -> Finished {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(manifest.as_bytes()).unwrap();
    Process::spawn(tool("kubectl").args(["apply", "-f"]).arg(file.path()).args(arguments)).wait()
}

/// The node that tests may drain, freeze and stop. It is also the name of its container.
pub fn fragile_node() -> String {
    format!("{}-worker", services::setting("CLUSTER"))
}

/// The node of the API server, the operator and most workers.
pub fn control_plane() -> String {
    format!("{}-control-plane", services::setting("CLUSTER"))
}

/// Runs docker, which must succeed, and returns what it printed.
pub fn docker(arguments: &[&str]) -> String {
    Process::spawn(tool("docker").args(arguments)).wait().expect(0, &[]).stdout
}

/// Without the test bed's settings, these tools would act on the user's own cluster.
pub fn tool(name: &str) -> Command {
    assert!(std::env::var_os("TESTBED_CLUSTER").is_some(), "this test needs the test bed's cluster, so run make e2e");
    let mut command = Command::new(name);
    command.env("KUBECONFIG", kubeconfig());
    command
}

fn kubeconfig() -> String {
    format!("{}/kubeconfig", services::setting("STATE"))
}
