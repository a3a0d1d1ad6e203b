use lockstep_operator::Metrics;

use crate::bench::Bench;

#[test]
fn a_pipelines_series_follow_its_status_and_go_with_it() {
    let (metrics, mut bench) = (Metrics::new().unwrap(), Bench::running(4));
    let pipeline = bench.reading().identity;
    let series = || -> Vec<String> {
        let text = metrics.render().unwrap().replace(r#"namespace="ns","#, "").replace(r#"{pipeline="p"}"#, "");
        text.lines().filter_map(|line| line.strip_prefix("lockstep_pipeline_")).map(str::to_owned).collect()
    };
    bench.workers.partition_quirk(2, |at| (at.caught_up, at.lag) = (false, Some(30)));
    bench.edit_sql("SELECT 2");
    bench.ticks(6);
    metrics.observe(&pipeline, &bench.status);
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

    bench.workers.cure(2);
    bench.settle();
    metrics.observe(&pipeline, &bench.status);
    assert_eq!(series().len(), expected.len() - 2);
    metrics.forget(&pipeline);
    assert!(series().is_empty());
}
