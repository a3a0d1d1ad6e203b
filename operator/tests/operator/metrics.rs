use lockstep_operator::Metrics;

use crate::harness::Harness;

#[test]
fn a_pipelines_series_follow_its_status_and_go_with_it() {
    let metrics = Metrics::new().unwrap();
    let mut harness = Harness::running(4);
    let pipeline = harness.parsed().identity;
    let series = || -> Vec<String> {
        let text = metrics.render().unwrap().replace(r#"namespace="ns","#, "").replace(r#"{pipeline="p"}"#, "");
        text.lines().filter_map(|line| line.strip_prefix("lockstep_pipeline_")).map(str::to_owned).collect()
    };
    harness.workers.patch_partitions(2, |at| {
        at.caught_up = false;
        at.lag = Some(30);
    });
    harness.edit_sql("SELECT 2");
    harness.ticks(6);
    metrics.observe(&pipeline, &harness.status);
    let expected = [
        "candidate_behind_records 120",
        "candidate_revision 2",
        "lag_records 6",
        "partitions 4",
        "ready_workers 2",
        "revision 1",
        r#"status{condition="Reconciling",phase="Upgrading",pipeline="p",reason="Upgrading"} 1"#,
        "workers 2",
    ];
    assert_eq!(series(), expected);

    harness.workers.stop_patching(2);
    harness.settle();
    metrics.observe(&pipeline, &harness.status);
    assert_eq!(series().len(), expected.len() - 2);
    metrics.forget(&pipeline);
    assert!(series().is_empty());
}
