# Keeps the log lines that are errors, and counts them per minute.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: count
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [logs]
      startingOffsets: earliest
  outputs:
    - name: count
      delivery: ExactlyOnce
      sql: |
        SELECT date_trunc('minute', to_timestamp(substring(line, 1, 19))) AS log_time, count(*) AS log_count
        FROM (SELECT CAST(value AS STRING) AS line FROM source)
        WHERE line RLIKE '^\\S+ \\S+ ERROR'
        GROUP BY 1
      sink:
        postgres:
          url: postgres://postgres/bench
          table: error_log
