# In this folder: ./build.sh, then lockstep run pipeline.yaml. On a cluster, put the module in a ConfigMap:
#   kubectl create configmap udfs --from-file deserializer.wasm
# and replace `path` with `configMap: {name: udfs, key: deserializer.wasm}`.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: wasm-deserializer
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [thermometers, thermometers-fahrenheit]
      startingOffsets: earliest
  functions:
    - name: deserialize
      arguments: [STRING, BINARY]
      returns: "STRUCT<device: BIGINT, at: TIMESTAMP, celsius: DOUBLE>"
      wasm:
        path: ./deserializer.wasm
  outputs:
    - name: readings
      sql: |
        SELECT reading.*
        FROM (SELECT deserialize(topic, value) AS reading FROM source WHERE value IS NOT NULL)
      badRecords:
        policy: Skip
      sink:
        console: {}
