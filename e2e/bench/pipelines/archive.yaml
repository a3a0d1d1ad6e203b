# Parses JSON, and writes every row to Parquet files.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: archive
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [events]
      startingOffsets: earliest
  outputs:
    - name: archive
      delivery: ExactlyOnce
      sql: |
        SELECT e.*
        FROM (SELECT from_json(CAST(value AS STRING), 'id BIGINT, at TIMESTAMP, user_id BIGINT, country STRING, path STRING, status INT, amount DOUBLE, session STRING') AS e FROM source)
      sink:
        files:
          path: file:///archive
          format: parquet
