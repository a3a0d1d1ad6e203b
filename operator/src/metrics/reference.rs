//! The operator's part of `docs/reference/metrics.md`.

use lockstep_e2e::generated;
use serde_json::json;

use super::*;

#[test]
fn the_reference_has_every_metric_of_the_operator() {
    // A metric is rendered only once it has a series.
    let condition = json!({"type": "Ready", "status": "True", "reason": "", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z"});
    let candidate = json!({"revision": 2, "behind": 0, "message": ""});
    let status = json!({"lag": 0, "revision": 1, "candidate": candidate, "conditions": [condition]});
    let pipeline = Identity { namespace: "n".to_owned(), name: "p".to_owned(), uid: String::new() };
    let metrics = Metrics::new().unwrap();
    metrics.observe(&pipeline, &serde_json::from_value(status).unwrap());
    metrics.count_pass(None, Duration::ZERO);
    metrics.count_write(Kind::ConfigMap, "create");
    metrics.count_event(Reason::Promoted);
    let table = generated::metrics_table(&metrics.render().unwrap());
    generated::assert_part("docs/reference/metrics.md", "the operator's metrics", &table);
}
