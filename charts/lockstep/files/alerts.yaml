groups:
  - name: lockstep
    rules:
      - alert: LockstepPipelineStalled
        expr: max by (namespace, pipeline, reason) (lockstep_pipeline_status{condition="Stalled", reason!~"UpgradeFailed|InvalidSpec|SeekRefused"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pipeline }} needs somebody to act: {{ $labels.reason }}"
          runbook_url: docs/failures.md#locksteppipelinestalled
      - alert: LockstepEditRefused
        expr: max by (namespace, pipeline, reason) (lockstep_pipeline_status{reason=~"UpgradeFailed|InvalidSpec|SeekRefused"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pipeline }} does not run its latest spec: {{ $labels.reason }}"
          runbook_url: docs/failures.md#lockstepeditrefused
      - alert: LockstepPipelineNotReady
        expr: |
          max by (namespace, pipeline) (
            lockstep_pipeline_status{condition="Reconciling", reason!~"Upgrading|AwaitingPromotion"}
              or lockstep_pipeline_status{condition="Reconciling", phase="Degraded"}
          )
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pipeline }} has not been ready for 15 minutes"
          runbook_url: docs/failures.md#locksteppipelinenotready
      # The least lag in a window is compared, since lag rises and falls with every batch.
      - alert: LockstepLagGrowing
        expr: |
          max by (namespace, pipeline) (min_over_time(lockstep_pipeline_lag_records[10m]))
            > 1000 + max by (namespace, pipeline) (min_over_time(lockstep_pipeline_lag_records[10m] offset 10m))
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pipeline }} keeps falling further behind"
          runbook_url: docs/failures.md#locksteplaggrowing
      - alert: LockstepBadRecords
        expr: |
          sum by (namespace, pipeline, output) (rate(lockstep_bad_records_total[10m]))
            > 0.01 * sum by (namespace, pipeline, output) (rate(lockstep_records_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the records of {{ $labels.namespace }}/{{ $labels.pipeline }} are bad for {{ $labels.output }}"
          runbook_url: docs/failures.md#lockstepbadrecords
      - alert: LockstepLateRecords
        expr: |
          sum by (namespace, pipeline, output) (rate(lockstep_late_records_total[10m]))
            > 0.01 * sum by (namespace, pipeline, output) (rate(lockstep_records_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the records of {{ $labels.namespace }}/{{ $labels.pipeline }} come too late for {{ $labels.output }}"
          runbook_url: docs/failures.md#locksteplaterecords
      # A worker may pass over a gap before it is first scraped, so a series that is new counts as an increase.
      - alert: LockstepRecordsLost
        expr: |
          sum by (namespace, pipeline, output) (
            increase(lockstep_lost_records_total[1h]) > 0
              or (lockstep_lost_records_total > 0 unless lockstep_lost_records_total offset 1h)
          )
        labels: {severity: warning}
        annotations:
          summary: "Kafka removed records before {{ $labels.output }} of {{ $labels.namespace }}/{{ $labels.pipeline }} read them"
          runbook_url: docs/failures.md#locksteprecordslost
      - alert: LockstepOperatorDown
        expr: absent(lockstep_operator_pass_seconds_count)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The Lockstep operator is down, so nothing fails over and the other alerts are blind
          runbook_url: docs/failures.md#lockstepoperatordown
