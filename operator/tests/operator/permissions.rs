use lockstep_operator::Permissions;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::Reason;
use serde_json::json;

use crate::harness::Harness;

#[test]
fn what_the_administrator_has_not_allowed_is_refused_with_the_value_that_allows_it() {
    let image = (Permissions { custom_image: true, ..Permissions::default() }, "allow.customImage");
    let account = (Permissions { service_account: true, ..Permissions::default() }, "allow.serviceAccount");
    let ambient = (Permissions { ambient_credentials: true, ..Permissions::default() }, "allow.ambientCredentials");
    let mount = |path: &str| json!({"workers": {"volumeClaims": [{"claimName": "c", "mountPath": path}]}});
    let sink = json!({"files": {"path": "s3://lake/a", "s3": {"ambientCredentials": true}}});
    let archive = json!({"outputs": [{"name": "out", "sql": "SELECT 1", "sink": sink}]});
    for (edit, field, (permissions, value)) in [
        (json!({"workers": {"image": "mine"}}), "spec.workers.image", image),
        (json!({"workers": {"env": [{"name": "LD_PRELOAD", "value": "/a.so"}]}}), "spec.workers.env[0]", image),
        (mount("/usr/local/bin"), "spec.workers.volumeClaims[0].mountPath", image),
        (mount("/data/../lib"), "spec.workers.volumeClaims[0].mountPath", image),
        (json!({"workers": {"serviceAccountName": "admin"}}), "spec.workers.serviceAccountName", account),
        (archive, "spec.outputs[0].sink.files.s3.ambientCredentials", ambient),
    ] {
        let mut harness = Harness::running(1);
        harness.edit(edit);
        let message = harness.until_reason(Reason::InvalidSpec);
        assert!(message.starts_with(field) && message.contains(value), "{message}");
        assert_eq!(harness.names(Kind::StatefulSet), ["p-r1"]);
        harness.permissions = permissions;
        harness.settle();
        assert_eq!(harness.active(), 2);
    }
}

#[test]
fn a_volume_for_data_needs_no_permission() {
    let mut harness = Harness::new(1);
    harness.edit(json!({"workers": {"volumeClaims": [{"claimName": "c", "mountPath": "/library"}]}}));
    harness.until_reason(Reason::Running);
}
