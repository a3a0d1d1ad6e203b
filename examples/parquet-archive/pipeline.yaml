# Archives a topic as Parquet, in a folder for each day. Any reader of a plain listing sees each record once.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: parquet-archive
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [clicks]
      startingOffsets: earliest
  outputs:
    - name: archive
      delivery: ExactlyOnce
      sql: |
        SELECT CAST(value AS STRING) AS click, timestamp, date_format(timestamp, 'yyyy-MM-dd') AS day
        FROM source
      sink:
        files:
          path: s3://lake/clicks
          format: parquet
          partitionBy: [day]
          s3:
            endpoint: ${secret:s3/endpoint}
            region: us-east-1
            accessKeyId: ${secret:s3/id}
            secretAccessKey: ${secret:s3/key}
