# Counts responses by status in StatsD, from records such as {"path": "/cart", "status": 503}.
# A replay after a crash would show as a spike that never happened, so a batch is dropped sooner than sent twice.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: statsd-counters
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [requests]
      startingOffsets: earliest
  outputs:
    - name: responses
      delivery: AtMostOnce
      sql: |
        SELECT concat('responses.', CAST(request.status AS STRING), ':1|c') AS value
        FROM (SELECT from_json(CAST(value AS STRING), 'status INT') AS request FROM source)
        WHERE request.status IS NOT NULL
      sink:
        udp:
          address: statsd:8125
