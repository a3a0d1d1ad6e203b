# Keeps a count and a sum for each key, through Kafka, and writes each change to a topic. A record is "AMOUNT KEY".
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: totals
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [amounts]
      startingOffsets: earliest
  outputs:
    - name: totals
      delivery: ExactlyOnce
      sql: |
        SELECT id AS key, concat(CAST(count(*) AS STRING), ' ', CAST(sum(amount) AS STRING)) AS value
        FROM (SELECT substring(line, 5) AS id, CAST(substring(line, 1, 3) AS BIGINT) AS amount FROM (SELECT CAST(value AS STRING) AS line FROM source))
        GROUP BY id
      sink:
        kafka:
          topic: totals
