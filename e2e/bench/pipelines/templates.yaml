# Counts log lines by their shape, with the numbers masked. Its cost is in the query, so it shows how a worker uses cores.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: templates
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [logs]
      startingOffsets: earliest
  outputs:
    - name: templates
      delivery: ExactlyOnce
      sql: |
        SELECT regexp_replace(CAST(value AS STRING), '[0-9a-f]{16}|[0-9]+', '#') AS template, count(*) AS lines
        FROM source
        GROUP BY 1
      sink:
        postgres:
          url: postgres://postgres/bench
          table: templates
