# Parses JSON, keeps the quarter that failed, and writes them as JSON to a keyed topic.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: relay
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [events]
      startingOffsets: earliest
  outputs:
    - name: relay
      delivery: ExactlyOnce
      sql: |
        SELECT CAST(e.user_id AS STRING) AS key, to_json(struct(e.id, e.at, e.country, e.path, e.amount)) AS value
        FROM (SELECT from_json(CAST(value AS STRING), 'id BIGINT, at TIMESTAMP, user_id BIGINT, country STRING, path STRING, status INT, amount DOUBLE, session STRING') AS e FROM source)
        WHERE e.status = 500
      sink:
        kafka:
          topic: relayed
