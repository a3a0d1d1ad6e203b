apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: cameras
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [device-logs]
      startingOffsets: earliest
  tables:
    - name: device_locations
      postgres:
        url: ${secret:db/uri}
        table: device_locations
  views:
    - name: logs
      sql: |
        SELECT from_json(
          CAST(value AS STRING),
          'devices STRUCT<cameras: MAP<STRING, STRUCT<device_id: STRING, is_online: BOOLEAN,
                                                      last_event: STRUCT<has_person: BOOLEAN, start_time: TIMESTAMP>>>>',
          map('timestampFormat', 'dd.MM.yyyy HH:mm:ss')
        ) AS log
        FROM source
    - name: cameras
      sql: SELECT value.* FROM (SELECT explode(log.devices.cameras) FROM logs)
    - name: sightings
      sql: SELECT device_id, last_event.start_time FROM cameras WHERE last_event.has_person
  outputs:
    - name: archive
      sql: SELECT * FROM cameras
      sink:
        files:
          path: s3://lake/cameras
          format: parquet
          s3:
            endpoint: ${secret:s3/endpoint}
            accessKeyId: ${secret:s3/id}
            secretAccessKey: ${secret:s3/key}
    - name: sightings
      sql: |
        SELECT to_json(struct(zip_code, window)) AS key, CAST(count(*) AS STRING) AS value
        FROM sightings JOIN device_locations USING (device_id)
        GROUP BY zip_code, window(start_time, '1 hour')
      outputMode: Complete
      watermark: {column: start_time, delay: 2h}
      sink:
        kafka:
          topic: sightings-per-hour
    - name: offline
      sql: SELECT device_id, last_event.start_time AS last_seen FROM cameras WHERE NOT is_online
      sink:
        http:
          url: ${secret:webhook/url}
