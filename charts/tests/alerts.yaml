# For `promtool test rules`. Each alert has a pipeline that must fire it, and one much like it that must not.
rule_files: [../lockstep/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'lockstep_operator_pass_seconds_count', values: 1+1x60}
      - {series: 'lockstep_pipeline_status{pipeline="stopped", condition="Stalled", reason="Stopped"}', values: 1x60}
      - {series: 'lockstep_pipeline_status{pipeline="refused", condition="Stalled", reason="UpgradeFailed"}', values: 1x60}
      - {series: 'lockstep_pipeline_status{pipeline="down", condition="Reconciling", reason="Starting"}', values: 1x45 stale}
      - {series: 'lockstep_pipeline_status{pipeline="down", condition="Reconciling", reason="Outage"}', values: _x45 1x15}
      - {series: 'lockstep_pipeline_status{pipeline="rebuilding", condition="Reconciling", reason="Upgrading"}', values: 1x60}
      - {series: 'lockstep_pipeline_status{pipeline="forgotten", phase="Degraded", condition="Reconciling", reason="AwaitingPromotion"}', values: 1x60}
      - {series: 'lockstep_pipeline_status{pipeline="well", condition="Ready", reason="Running"}', values: 1x60}
      - {series: 'lockstep_pipeline_lag_records{pipeline="slow"}', values: 0+500x60}
      - {series: 'lockstep_pipeline_lag_records{pipeline="catching-up"}', values: 900000-500x60}
      - {series: 'lockstep_records_total{pipeline="dirty", output="a"}', values: 0+1000x60}
      - {series: 'lockstep_bad_records_total{pipeline="dirty", output="a"}', values: 0+20x60}
      - {series: 'lockstep_records_total{pipeline="well", output="a"}', values: 0+1000x60}
      - {series: 'lockstep_bad_records_total{pipeline="well", output="a"}', values: 0+5x60}
      - {series: 'lockstep_late_records_total{pipeline="dirty", output="a"}', values: 0+20x60}
      - {series: 'lockstep_late_records_total{pipeline="well", output="a"}', values: 0+5x60}
      - {series: 'lockstep_lost_records_total{pipeline="overtaken", output="a"}', values: 0x30 7x30}
      - {series: 'lockstep_lost_records_total{pipeline="resumed", output="a"}', values: _x30 7x30}
      - {series: 'lockstep_lost_records_total{pipeline="well", output="a"}', values: 0x60}
    promql_expr_test:
      - expr: count by (alertname, pipeline) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, pipeline) (ALERTS{alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - {labels: '{alertname="LockstepPipelineStalled", pipeline="stopped"}', value: 1}
          - {labels: '{alertname="LockstepEditRefused", pipeline="refused"}', value: 1}
          - {labels: '{alertname="LockstepPipelineNotReady", pipeline="down"}', value: 1}
          - {labels: '{alertname="LockstepPipelineNotReady", pipeline="forgotten"}', value: 1}
          - {labels: '{alertname="LockstepLagGrowing", pipeline="slow"}', value: 1}
          - {labels: '{alertname="LockstepBadRecords", pipeline="dirty"}', value: 1}
          - {labels: '{alertname="LockstepLateRecords", pipeline="dirty"}', value: 1}
          - {labels: '{alertname="LockstepRecordsLost", pipeline="overtaken"}', value: 1}
          - {labels: '{alertname="LockstepRecordsLost", pipeline="resumed"}', value: 1}
  - interval: 1m
    input_series:
      - {series: 'lockstep_operator_pass_seconds_count', values: 1+1x5 stale}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="LockstepOperatorDown"}', value: 1}
