# Keeps the latest reading of each sensor, from records such as {"sensor": "roof", "celsius": 21.5}.
# Writing a row again changes nothing, so the positions can be kept outside the database, which then needs no extra table.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: latest-readings
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [readings]
      startingOffsets: earliest
  outputs:
    - name: latest
      delivery: Idempotent
      sql: |
        SELECT reading.sensor, reading.celsius
        FROM (SELECT from_json(CAST(value AS STRING), 'sensor STRING, celsius DOUBLE') AS reading FROM source)
      sink:
        postgres:
          url: ${secret:db/uri}
          table: latest_readings
          keys: [sensor]
