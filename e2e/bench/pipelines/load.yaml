# Parses JSON, and appends every row to a table.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: load
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [events]
      startingOffsets: earliest
  outputs:
    - name: load
      delivery: ExactlyOnce
      sql: |
        SELECT e.*
        FROM (SELECT from_json(CAST(value AS STRING), 'id BIGINT, at TIMESTAMP, user_id BIGINT, country STRING, path STRING, status INT, amount DOUBLE, session STRING') AS e FROM source)
      sink:
        postgres:
          url: postgres://postgres/bench
          table: events
