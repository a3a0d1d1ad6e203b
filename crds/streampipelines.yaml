# Generated from the types in crds/src by `make crd`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: streampipelines.lockstep.dev
spec:
  group: lockstep.dev
  names:
    kind: StreamPipeline
    plural: streampipelines
    shortNames:
    - sp
    singular: streampipeline
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.readyReplicas
      name: Workers
      type: integer
    - jsonPath: .status.partitions
      name: Partitions
      type: integer
    - jsonPath: .status.lag
      name: Lag
      type: integer
    - jsonPath: .status.revision
      name: Revision
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A pipeline that reads Kafka topics, runs Spark SQL over them, and writes each result to a sink.
        properties:
          spec:
            description: A pipeline that reads Kafka topics, runs Spark SQL over them, and writes each result to a sink.
            properties:
              functions:
                description: User functions, in WebAssembly.
                items:
                  description: A user function. It runs in a sandbox, with no file, network or clock.
                  properties:
                    arguments:
                      default: []
                      description: The Spark types of its arguments, such as `STRING`.
                      items:
                        type: string
                      type: array
                    name:
                      description: The name that queries call, and that the module exports.
                      type: string
                    returns:
                      description: The Spark type of its result.
                      type: string
                    wasm:
                      description: Where its module is.
                      properties:
                        azure:
                          description: How to reach an `az://` path.
                          nullable: true
                          properties:
                            accessKey:
                              description: The account's access key.
                              nullable: true
                              type: string
                            account:
                              description: The storage account.
                              type: string
                            ambientCredentials:
                              default: false
                              description: Uses the credentials of the pod or machine in place of a key.
                              type: boolean
                          required:
                          - account
                          type: object
                        configMap:
                          description: A key of a ConfigMap in the pipeline's namespace. `lockstep run` reads it as it reads a Secret.
                          nullable: true
                          properties:
                            key:
                              description: The key within it.
                              type: string
                            name:
                              description: The name of the ConfigMap.
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        gcs:
                          description: How to reach a `gs://` path.
                          nullable: true
                          properties:
                            ambientCredentials:
                              default: false
                              description: Uses the credentials of the pod or machine in place of a key.
                              type: boolean
                            serviceAccountKey:
                              description: A service account's key, as JSON.
                              nullable: true
                              type: string
                          type: object
                        path:
                          description: A file, or an `s3://`, `gs://` or `az://` URL.
                          nullable: true
                          type: string
                        s3:
                          description: How to reach an `s3://` path.
                          nullable: true
                          properties:
                            accessKeyId:
                              description: The id of the access key.
                              nullable: true
                              type: string
                            ambientCredentials:
                              default: false
                              description: Uses the credentials of the pod or machine in place of a key.
                              type: boolean
                            endpoint:
                              description: The server's URL, if it is not Amazon's.
                              nullable: true
                              type: string
                            region:
                              description: The bucket's region. By default `us-east-1`.
                              nullable: true
                              type: string
                            secretAccessKey:
                              description: The secret of the access key.
                              nullable: true
                              type: string
                          type: object
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of configMap and path
                        rule: has(self.configMap) != has(self.path)
                  required:
                  - name
                  - returns
                  - wasm
                  type: object
                maxItems: 64
                type: array
              id:
                description: Names the stored positions. It cannot change. By default `<namespace>/<name>`.
                maxLength: 320
                minLength: 1
                nullable: true
                type: string
              outputs:
                description: The queries and their sinks. Each runs at its own pace.
                items:
                  description: One query and its sink.
                  properties:
                    badRecords:
                      default:
                        policy: Stop
                      description: What becomes of a record that the query or the sink cannot process.
                      properties:
                        policy:
                          default: Stop
                          description: '`Stop` stops the record''s partition. `Skip` counts the record and goes on. `DeadLetter` also stores it.'
                          enum:
                          - Stop
                          - Skip
                          - DeadLetter
                          type: string
                        target:
                          description: |-
                            Where dead letters go: a table, topic or path beside the sink's own. For `http`, `udp`, `console` and an
                            aggregation through Kafka, a topic on the source's cluster.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: policy DeadLetter needs a target, and the other policies take none
                        rule: (has(self.policy) && self.policy == 'DeadLetter') == has(self.target)
                    deduplicate:
                      description: 'Drops repeated rows, across partitions: the rows that an aggregate reads, or else the query''s own.'
                      nullable: true
                      properties:
                        columns:
                          description: The columns that identify a row. They are remembered until the watermark passes, or without one for ever.
                          items:
                            type: string
                          minItems: 1
                          type: array
                      required:
                      - columns
                      type: object
                    delivery:
                      description: The guarantee. By default the strongest that the sink allows.
                      enum:
                      - ExactlyOnce
                      - Idempotent
                      - AtLeastOnce
                      - AtMostOnce
                      - null
                      nullable: true
                      type: string
                    name:
                      description: With the pipeline's id and the target, it names the stored positions.
                      maxLength: 63
                      minLength: 1
                      pattern: ^[A-Za-z0-9][A-Za-z0-9_-]*$
                      type: string
                    outputMode:
                      description: |-
                        For an aggregate. `Update`, the default, writes each key's latest value. `Append` writes each window once, when
                        it is final, and needs a watermark. `Complete` is as `Update`, but insists on a sink that keeps one row per key.
                      enum:
                      - Update
                      - Append
                      - Complete
                      - null
                      nullable: true
                      type: string
                    sink:
                      description: Where the rows go.
                      properties:
                        console:
                          description: JSON lines on standard output.
                          nullable: true
                          type: object
                        files:
                          description: Files in a folder or an object store.
                          nullable: true
                          properties:
                            azure:
                              description: How to reach an `az://` path.
                              nullable: true
                              properties:
                                accessKey:
                                  description: The account's access key.
                                  nullable: true
                                  type: string
                                account:
                                  description: The storage account.
                                  type: string
                                ambientCredentials:
                                  default: false
                                  description: Uses the credentials of the pod or machine in place of a key.
                                  type: boolean
                              required:
                              - account
                              type: object
                            csv:
                              description: Options of the format `csv`.
                              nullable: true
                              properties:
                                encoding:
                                  description: 'For a table: its encoding, such as `windows-1252`. UTF-8 and UTF-16 are detected.'
                                  nullable: true
                                  type: string
                                escapeFormulas:
                                  description: 'For a sink: whether text that a spreadsheet would run as a formula gets an apostrophe before it. By default true.'
                                  nullable: true
                                  type: boolean
                                separator:
                                  description: The character between values. By default a comma for a sink, and detected for a table.
                                  nullable: true
                                  type: string
                              type: object
                            format:
                              default: parquet
                              description: The format of the files.
                              enum:
                              - parquet
                              - json
                              - csv
                              - avro
                              - orc
                              type: string
                            gcs:
                              description: How to reach a `gs://` path.
                              nullable: true
                              properties:
                                ambientCredentials:
                                  default: false
                                  description: Uses the credentials of the pod or machine in place of a key.
                                  type: boolean
                                serviceAccountKey:
                                  description: A service account's key, as JSON.
                                  nullable: true
                                  type: string
                              type: object
                            partitionBy:
                              description: Columns whose values name Hive-style folders.
                              items:
                                type: string
                              type: array
                            path:
                              description: The folder, as an `s3://`, `gs://`, `az://` or `file://` URL.
                              minLength: 1
                              type: string
                            s3:
                              description: How to reach an `s3://` path.
                              nullable: true
                              properties:
                                accessKeyId:
                                  description: The id of the access key.
                                  nullable: true
                                  type: string
                                ambientCredentials:
                                  default: false
                                  description: Uses the credentials of the pod or machine in place of a key.
                                  type: boolean
                                endpoint:
                                  description: The server's URL, if it is not Amazon's.
                                  nullable: true
                                  type: string
                                region:
                                  description: The bucket's region. By default `us-east-1`.
                                  nullable: true
                                  type: string
                                secretAccessKey:
                                  description: The secret of the access key.
                                  nullable: true
                                  type: string
                              type: object
                          required:
                          - path
                          type: object
                        http:
                          description: JSON posted to a URL, with an `Idempotency-Key` that a retry repeats.
                          nullable: true
                          properties:
                            headers:
                              additionalProperties:
                                type: string
                              description: Headers of each request.
                              type: object
                            rowsPerRequest:
                              description: With 1, the default, a request's body is one object. With more, it is an array of up to that many.
                              format: int32
                              maximum: 100000.0
                              minimum: 1.0
                              nullable: true
                              type: integer
                            url:
                              description: The URL to post to.
                              type: string
                          required:
                          - url
                          type: object
                        kafka:
                          description: A Kafka topic. The query gives `value`, and optionally `key`, `topic`, `partition` and `headers`.
                          nullable: true
                          properties:
                            bootstrapServers:
                              description: The cluster to write to. By default the source's, with the source's properties.
                              nullable: true
                              type: string
                            properties:
                              additionalProperties:
                                type: string
                              description: Client settings, as for the source.
                              type: object
                            topic:
                              description: The topic to write. It overrides the query's column `topic`.
                              nullable: true
                              type: string
                          type: object
                        mysql:
                          description: A MySQL or MariaDB table.
                          nullable: true
                          properties:
                            caCertificate:
                              description: The PEM certificate of the authority that the server's certificate must come from.
                              nullable: true
                              type: string
                            deleteWhen:
                              description: A boolean column of the query, which is not stored. A row in which it is true deletes its key.
                              nullable: true
                              type: string
                            keys:
                              description: Upserts on these columns. An aggregate's group is its key. Without keys, rows are appended.
                              items:
                                type: string
                              type: array
                            onConflict:
                              description: What a row does to a stored row with the same key. By default `Update`.
                              enum:
                              - Update
                              - Ignore
                              - null
                              nullable: true
                              type: string
                            password:
                              description: Overrides the password in the URL.
                              nullable: true
                              type: string
                            table:
                              description: The table, with or without its schema. It is created if missing. Columns are matched by name, in any case.
                              minLength: 1
                              type: string
                            url:
                              description: The database, as a `postgres://`, `mysql://` or `jdbc:` URL.
                              type: string
                            username:
                              description: Overrides the user in the URL.
                              nullable: true
                              type: string
                          required:
                          - table
                          - url
                          type: object
                        postgres:
                          description: A Postgres table.
                          nullable: true
                          properties:
                            caCertificate:
                              description: The PEM certificate of the authority that the server's certificate must come from.
                              nullable: true
                              type: string
                            deleteWhen:
                              description: A boolean column of the query, which is not stored. A row in which it is true deletes its key.
                              nullable: true
                              type: string
                            keys:
                              description: Upserts on these columns. An aggregate's group is its key. Without keys, rows are appended.
                              items:
                                type: string
                              type: array
                            onConflict:
                              description: What a row does to a stored row with the same key. By default `Update`.
                              enum:
                              - Update
                              - Ignore
                              - null
                              nullable: true
                              type: string
                            password:
                              description: Overrides the password in the URL.
                              nullable: true
                              type: string
                            table:
                              description: The table, with or without its schema. It is created if missing. Columns are matched by name, in any case.
                              minLength: 1
                              type: string
                            url:
                              description: The database, as a `postgres://`, `mysql://` or `jdbc:` URL.
                              type: string
                            username:
                              description: Overrides the user in the URL.
                              nullable: true
                              type: string
                          required:
                          - table
                          - url
                          type: object
                        udp:
                          description: The column `value`, one datagram for each row.
                          nullable: true
                          properties:
                            address:
                              description: The receiver, as `host:port`.
                              type: string
                          required:
                          - address
                          type: object
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of postgres, mysql, kafka, files, http, udp and console
                        rule: '[has(self.postgres), has(self.mysql), has(self.kafka), has(self.files), has(self.http), has(self.udp), has(self.console)].exists_one(x, x)'
                    sql:
                      description: A Spark SQL query over `source`, the views and the tables.
                      minLength: 1
                      type: string
                    state:
                      description: Bounds the state that the query keeps in Kafka.
                      nullable: true
                      properties:
                        maxBytes:
                          description: The memory for the output's state on one worker. State beyond it is on disk. By default `256Mi`.
                          nullable: true
                          pattern: ^[0-9]+(Ki|Mi|Gi|k|M|G)?$
                          x-kubernetes-int-or-string: true
                        maxDiskBytes:
                          description: |-
                            The most disk that the output's state may take on one worker. Reaching it stops the output. By default `10Gi`,
                            or less under a limit on the workers' `ephemeral-storage`.
                          nullable: true
                          pattern: ^[0-9]+(Ki|Mi|Gi|k|M|G)?$
                          x-kubernetes-int-or-string: true
                        partitions:
                          description: |-
                            How many partitions a new output's state has, which bounds the workers that share it. By default as many as the
                            source has, up to 512. It cannot change later.
                          format: int32
                          maximum: 1024.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        ttl:
                          description: |-
                            A key that nothing has touched for this long, in event time, is forgotten. Its row stays in the target, and it
                            starts anew if it comes back. At least `1s`. By default no key is forgotten.
                          nullable: true
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                      type: object
                    trigger:
                      default: {}
                      description: Overrides the pipeline's trigger.
                      properties:
                        delay:
                          description: Only records at least this old are read. By default `0s`.
                          nullable: true
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                        interval:
                          description: The time between commits while there is no backlog. By default `1s`, and `1m` for files.
                          nullable: true
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                        maxBytes:
                          description: The memory for records and their rows, up to `1Gi`; by default `64Mi`. Batches are cut to fit it.
                          nullable: true
                          pattern: ^[0-9]+(Ki|Mi|Gi|k|M|G)?$
                          x-kubernetes-int-or-string: true
                        maxRecords:
                          description: The most records in a batch. By default 1000000.
                          format: int32
                          maximum: 100000000.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                      type: object
                    watermark:
                      description: Says when a window is final and a record is late, so that state can be dropped.
                      nullable: true
                      properties:
                        column:
                          description: The timestamp column that has the event time.
                          type: string
                        delay:
                          description: |-
                            How far a record may be behind the latest event time of its partition. Late records are counted, and under the
                            policy `DeadLetter` also stored.
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                        idleAfter:
                          description: How long a partition must have had no backlog and no record before windows stop waiting for it. By default `10s`.
                          nullable: true
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                      required:
                      - column
                      - delay
                      type: object
                  required:
                  - name
                  - sink
                  - sql
                  type: object
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-validations:
                - message: two outputs have the same name; give each its own
                  rule: self.all(a, self.exists_one(b, a.name == b.name))
              schemaRegistry:
                description: The registry that `from_avro`, `to_avro` and `from_protobuf` look schemas up in.
                nullable: true
                properties:
                  password:
                    description: The password for basic authentication.
                    nullable: true
                    type: string
                  url:
                    description: The registry's URL.
                    type: string
                  username:
                    description: The user for basic authentication.
                    nullable: true
                    type: string
                required:
                - url
                type: object
              seek:
                description: Moves positions, once for each request, so that applying the manifest again is harmless.
                nullable: true
                properties:
                  outputs:
                    description: The outputs that move. By default all.
                    items:
                      type: string
                    type: array
                  request:
                    description: Any name that earlier requests did not have.
                    maxLength: 63
                    minLength: 1
                    type: string
                  to:
                    description: |-
                      Where to go, in the forms of `startingOffsets`. Partitions that a list leaves out stay where they are. An
                      aggregate cannot go back: the request is then refused, and no output moves.
                    pattern: ^\s*((?i:earliest|latest)\s*$|\{|[0-9]{4}-)
                    type: string
                required:
                - request
                - to
                type: object
              source:
                description: Where the records come from. SQL sees them as the table `source`.
                properties:
                  kafka:
                    description: Kafka topics. The options carry Spark's names.
                    properties:
                      assign:
                        additionalProperties:
                          items:
                            format: int32
                            type: integer
                          type: array
                        description: Reads only these partitions, by topic.
                        nullable: true
                        type: object
                      bootstrapServers:
                        description: Brokers to connect to first, as `host:port`, separated by commas.
                        type: string
                      consumerGroup:
                        description: |-
                          Positions are copied to the consumer group `<this>.<output>`, for lag tools. By default
                          `lockstep.<namespace>.<name>`.
                        nullable: true
                        type: string
                      endingOffsets:
                        description: |-
                          Makes a bounded run, which stops before these offsets and ends as `Completed`. The forms are those of
                          `startingOffsets`.
                        nullable: true
                        pattern: ^\s*((?i:earliest|latest)\s*$|\{|[0-9]{4}-)
                        type: string
                      failOnDataLoss:
                        description: |-
                          Whether a partition stops when its next records are gone from the log. If false, it goes on and records the
                          gap. By default true.
                        nullable: true
                        type: boolean
                      includeHeaders:
                        default: false
                        description: Adds the column `headers` to `source`.
                        type: boolean
                      maxRatePerPartition:
                        description: The most records a second that each output reads from each partition.
                        format: int64
                        minimum: 1.0
                        nullable: true
                        type: integer
                      properties:
                        additionalProperties:
                          type: string
                        description: |-
                          Client settings, such as `security.protocol`. Those that would break a guarantee, or load code or a file, are
                          refused.
                        type: object
                      startingOffsets:
                        description: |-
                          Where an output starts that has no stored position: `earliest`, `latest`, an RFC 3339 time, or JSON such as
                          `{"a":{"0":23,"1":-2}}`, in which -2 is earliest and -1 is latest. By default `latest`, and `earliest` in a
                          bounded run.
                        nullable: true
                        pattern: ^\s*((?i:earliest|latest)\s*$|\{|[0-9]{4}-)
                        type: string
                      subscribe:
                        description: The topics to read.
                        items:
                          type: string
                        maxItems: 1000
                        minItems: 1
                        nullable: true
                        type: array
                      subscribePattern:
                        description: Reads every topic whose whole name matches this regular expression, also those that appear later.
                        nullable: true
                        type: string
                    required:
                    - bootstrapServers
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of subscribe, subscribePattern and assign
                      rule: '[has(self.subscribe), has(self.subscribePattern), has(self.assign)].exists_one(x, x)'
                required:
                - kafka
                type: object
              suspend:
                default: false
                description: Removes all workers. The pipeline goes on at the same offsets when this is cleared.
                type: boolean
              tables:
                description: Static data to join with.
                items:
                  description: Data to join with, as it stands when a batch runs. Without `lookup`, every worker holds a copy.
                  properties:
                    files:
                      description: Reads it from a file, or from all the files in a folder.
                      nullable: true
                      properties:
                        azure:
                          description: How to reach an `az://` path.
                          nullable: true
                          properties:
                            accessKey:
                              description: The account's access key.
                              nullable: true
                              type: string
                            account:
                              description: The storage account.
                              type: string
                            ambientCredentials:
                              default: false
                              description: Uses the credentials of the pod or machine in place of a key.
                              type: boolean
                          required:
                          - account
                          type: object
                        csv:
                          description: Options of the format `csv`.
                          nullable: true
                          properties:
                            encoding:
                              description: 'For a table: its encoding, such as `windows-1252`. UTF-8 and UTF-16 are detected.'
                              nullable: true
                              type: string
                            escapeFormulas:
                              description: 'For a sink: whether text that a spreadsheet would run as a formula gets an apostrophe before it. By default true.'
                              nullable: true
                              type: boolean
                            separator:
                              description: The character between values. By default a comma for a sink, and detected for a table.
                              nullable: true
                              type: string
                          type: object
                        format:
                          default: parquet
                          description: The format of the files.
                          enum:
                          - parquet
                          - json
                          - csv
                          - avro
                          - orc
                          type: string
                        gcs:
                          description: How to reach a `gs://` path.
                          nullable: true
                          properties:
                            ambientCredentials:
                              default: false
                              description: Uses the credentials of the pod or machine in place of a key.
                              type: boolean
                            serviceAccountKey:
                              description: A service account's key, as JSON.
                              nullable: true
                              type: string
                          type: object
                        path:
                          description: The file or folder, as an `s3://`, `gs://`, `az://` or `file://` URL.
                          type: string
                        s3:
                          description: How to reach an `s3://` path.
                          nullable: true
                          properties:
                            accessKeyId:
                              description: The id of the access key.
                              nullable: true
                              type: string
                            ambientCredentials:
                              default: false
                              description: Uses the credentials of the pod or machine in place of a key.
                              type: boolean
                            endpoint:
                              description: The server's URL, if it is not Amazon's.
                              nullable: true
                              type: string
                            region:
                              description: The bucket's region. By default `us-east-1`.
                              nullable: true
                              type: string
                            secretAccessKey:
                              description: The secret of the access key.
                              nullable: true
                              type: string
                          type: object
                      required:
                      - path
                      type: object
                    kafka:
                      description: Follows a compacted topic, and holds the newest record of each key. Its columns are those of `source`.
                      nullable: true
                      properties:
                        topic:
                          description: The topic. It is on the source's cluster, and is read with the source's login.
                          type: string
                      required:
                      - topic
                      type: object
                    lookup:
                      description: Asks the database for the keys that a batch joins on, and never loads the table whole.
                      nullable: true
                      properties:
                        cacheRows:
                          description: |-
                            The most rows that each worker caches. A key with no row counts as one, and 0 turns the cache off. By default
                            100000.
                          format: int64
                          maximum: 100000000.0
                          minimum: 0.0
                          nullable: true
                          type: integer
                      type: object
                    maxBytes:
                      description: |-
                        The largest table that a worker holds in memory, from `16Ki` to `1Gi`. A larger one is on disk, with this much
                        memory, and can only be joined by key. By default `256Mi`.
                      nullable: true
                      pattern: ^[0-9]+(Ki|Mi|Gi|k|M|G)?$
                      x-kubernetes-int-or-string: true
                    maxDiskBytes:
                      description: |-
                        The most disk that a copy of the table may take on one worker. Its rows and indexes can have half of that. A
                        worker has two copies while it replaces one. By default `10Gi`, or less under a limit on the workers'
                        `ephemeral-storage`.
                      nullable: true
                      pattern: ^[0-9]+(Ki|Mi|Gi|k|M|G)?$
                      x-kubernetes-int-or-string: true
                    mysql:
                      description: Reads it from MySQL or MariaDB.
                      nullable: true
                      properties:
                        caCertificate:
                          description: The PEM certificate of the authority that the server's certificate must come from.
                          nullable: true
                          type: string
                        password:
                          description: Overrides the password in the URL.
                          nullable: true
                          type: string
                        query:
                          description: A query in the database's own SQL. It runs in a read-only transaction.
                          nullable: true
                          type: string
                        table:
                          description: A table, with all of its columns.
                          nullable: true
                          type: string
                        url:
                          description: The database, as a `postgres://`, `mysql://` or `jdbc:` URL.
                          type: string
                        username:
                          description: Overrides the user in the URL.
                          nullable: true
                          type: string
                      required:
                      - url
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of table and query
                        rule: has(self.table) != has(self.query)
                    name:
                      description: The name that queries use.
                      type: string
                    postgres:
                      description: Reads it from Postgres.
                      nullable: true
                      properties:
                        caCertificate:
                          description: The PEM certificate of the authority that the server's certificate must come from.
                          nullable: true
                          type: string
                        password:
                          description: Overrides the password in the URL.
                          nullable: true
                          type: string
                        query:
                          description: A query in the database's own SQL. It runs in a read-only transaction.
                          nullable: true
                          type: string
                        table:
                          description: A table, with all of its columns.
                          nullable: true
                          type: string
                        url:
                          description: The database, as a `postgres://`, `mysql://` or `jdbc:` URL.
                          type: string
                        username:
                          description: Overrides the user in the URL.
                          nullable: true
                          type: string
                      required:
                      - url
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of table and query
                        rule: has(self.table) != has(self.query)
                    refreshInterval:
                      description: |-
                        How often it is read again. If that fails, the last copy is kept. With `lookup`, how long a key is cached. By
                        default `5m`.
                      nullable: true
                      pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                      type: string
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of postgres, mysql, files and kafka
                    rule: '[has(self.postgres), has(self.mysql), has(self.files), has(self.kafka)].exists_one(x, x)'
                  - message: lookup needs postgres or mysql
                    rule: '!has(self.lookup) || has(self.postgres) || has(self.mysql)'
                  - message: a table from kafka is followed live, so it takes no refreshInterval
                    rule: '!has(self.kafka) || !has(self.refreshInterval)'
                  - message: a table with lookup has no copy, so it takes no maxBytes or maxDiskBytes
                    rule: '!has(self.lookup) || !(has(self.maxBytes) || has(self.maxDiskBytes))'
                maxItems: 64
                type: array
              timeZone:
                description: The zone in which SQL reads and prints times, such as `Europe/Berlin`. By default `UTC`.
                nullable: true
                type: string
              trigger:
                default: {}
                description: 'When a batch closes: at the first of these limits. A backlog is read without pauses.'
                properties:
                  delay:
                    description: Only records at least this old are read. By default `0s`.
                    nullable: true
                    pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                    type: string
                  interval:
                    description: The time between commits while there is no backlog. By default `1s`, and `1m` for files.
                    nullable: true
                    pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                    type: string
                  maxBytes:
                    description: The memory for records and their rows, up to `1Gi`; by default `64Mi`. Batches are cut to fit it.
                    nullable: true
                    pattern: ^[0-9]+(Ki|Mi|Gi|k|M|G)?$
                    x-kubernetes-int-or-string: true
                  maxRecords:
                    description: The most records in a batch. By default 1000000.
                    format: int32
                    maximum: 100000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                type: object
              upgrade:
                default:
                  strategy: Parallel
                  soak: 30s
                  timeout: 30m
                  promotion: Automatic
                  badRecordTolerance: 0.01
                description: How an edit takes over from the running revision.
                properties:
                  badRecordTolerance:
                    default: 0.01
                    description: How much larger the new revision's share of bad records may be than the old one's.
                    format: double
                    maximum: 1.0
                    minimum: 0.0
                    type: number
                  promotion:
                    default: Automatic
                    description: With `Manual`, a revision that has caught up waits until the annotation `lockstep.dev/promote` has its number.
                    enum:
                    - Automatic
                    - Manual
                    type: string
                  soak:
                    default: 30s
                    description: How long the new revision must stay caught up, without an error, before it takes over.
                    pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                    type: string
                  state:
                    description: |-
                      What becomes of an edit that changes a query's state and keeps its target. `Refuse`, the default, fails it.
                      `Rebuild` builds the state again from the source's history, and then makes the target equal to the new answer. That
                      deletes the keys which the answer lacks, whoever wrote them.
                    enum:
                    - Refuse
                    - Rebuild
                    - null
                    nullable: true
                    type: string
                  strategy:
                    default: Parallel
                    description: |-
                      `Parallel` runs the new revision beside the old one. `Recreate` stops the old one first, does not soak, and
                      starts the old one again if the new one fails.
                    enum:
                    - Parallel
                    - Recreate
                    type: string
                  timeout:
                    default: 30m
                    description: How long the new revision may make no progress toward catching up before it is removed.
                    pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                    type: string
                type: object
              views:
                description: Named queries that later views and the outputs may use.
                items:
                  description: A named query.
                  properties:
                    name:
                      description: The name that later queries use.
                      type: string
                    sql:
                      description: A Spark SQL query over `source`, the tables and the earlier views.
                      type: string
                    watermark:
                      description: The event time of this view's rows, so that each topic can have its own.
                      nullable: true
                      properties:
                        column:
                          description: The timestamp column that has the event time.
                          type: string
                        delay:
                          description: |-
                            How far a record may be behind the latest event time of its partition. Late records are counted, and under the
                            policy `DeadLetter` also stored.
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                        idleAfter:
                          description: How long a partition must have had no backlog and no record before windows stop waiting for it. By default `10s`.
                          nullable: true
                          pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                          type: string
                      required:
                      - column
                      - delay
                      type: object
                  required:
                  - name
                  - sql
                  type: object
                maxItems: 256
                type: array
              workers:
                default:
                  partitionsPerWorker: 4
                  minReplicas: 1
                  maxReplicas: 64
                  failoverAfter: 30s
                description: How many workers there are, and what their pods look like.
                properties:
                  affinity:
                    description: The scheduling rules of the pods.
                    nullable: true
                    properties:
                      nodeAffinity:
                        description: Describes node affinity scheduling rules for the pod.
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node matches the corresponding matchExpressions; the node(s) with the highest sum are the most preferred.
                            items:
                              description: An empty preferred scheduling term matches all objects with implicit weight 0 (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                              properties:
                                preference:
                                  description: A node selector term, associated with the corresponding weight.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  description: Weight associated with matching the corresponding nodeSelectorTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to an update), the system may or may not try to eventually evict the pod from its node.
                            properties:
                              nodeSelectorTerms:
                                description: Required. A list of node selector terms. The terms are ORed.
                                items:
                                  description: A null or empty node selector term matches no objects. The requirements of them are ANDed. The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        description: Describes pod affinity scheduling rules (e.g. co-locate this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        description: Describes pod anti-affinity scheduling rules (e.g. avoid putting this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the anti-affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling anti-affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the anti-affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the anti-affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: More annotations for the pods.
                    type: object
                  env:
                    description: More environment variables for the workers.
                    items:
                      description: EnvVar represents an environment variable present in a Container.
                      properties:
                        name:
                          description: Name of the environment variable. Must be a C_IDENTIFIER.
                          type: string
                        value:
                          description: 'Variable references $(VAR_NAME) are expanded using the previously defined environment variables in the container and any service environment variables. If a variable cannot be resolved, the reference in the input string will be unchanged. Double $$ are reduced to a single $, which allows for escaping the $(VAR_NAME) syntax: i.e. "$$(VAR_NAME)" will produce the string literal "$(VAR_NAME)". Escaped references will never be expanded, regardless of whether the variable exists or not. Defaults to "".'
                          type: string
                        valueFrom:
                          description: Source for the environment variable's value. Cannot be used if value is not empty.
                          properties:
                            configMapKeyRef:
                              description: Selects a key of a ConfigMap.
                              properties:
                                key:
                                  description: The key to select.
                                  type: string
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                                optional:
                                  description: Specify whether the ConfigMap or its key must be defined
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                            fieldRef:
                              description: 'Selects a field of the pod: supports metadata.name, metadata.namespace, `metadata.labels[''<KEY>'']`, `metadata.annotations[''<KEY>'']`, spec.nodeName, spec.serviceAccountName, status.hostIP, status.podIP, status.podIPs.'
                              properties:
                                apiVersion:
                                  description: Version of the schema the FieldPath is written in terms of, defaults to "v1".
                                  type: string
                                fieldPath:
                                  description: Path of the field to select in the specified API version.
                                  type: string
                              required:
                              - fieldPath
                              type: object
                            resourceFieldRef:
                              description: 'Selects a resource of the container: only resources limits and requests (limits.cpu, limits.memory, limits.ephemeral-storage, requests.cpu, requests.memory and requests.ephemeral-storage) are currently supported.'
                              properties:
                                containerName:
                                  description: 'Container name: required for volumes, optional for env vars'
                                  type: string
                                divisor:
                                  description: Specifies the output format of the exposed resources, defaults to "1"
                                  nullable: true
                                  x-kubernetes-int-or-string: true
                                resource:
                                  description: 'Required: resource to select'
                                  type: string
                              required:
                              - resource
                              type: object
                            secretKeyRef:
                              description: Selects a key of a secret in the pod's namespace
                              properties:
                                key:
                                  description: The key of the secret to select from.  Must be a valid secret key.
                                  type: string
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                                optional:
                                  description: Specify whether the Secret or its key must be defined
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                          type: object
                      required:
                      - name
                      type: object
                    type: array
                  failoverAfter:
                    default: 30s
                    description: How long a worker may fail to answer before its partitions go to others.
                    pattern: ^( *([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d) *)+$
                    type: string
                  image:
                    description: The image of the workers. By default the operator's worker image when the revision was made.
                    nullable: true
                    type: string
                  imagePullSecrets:
                    description: The Secrets to pull the image with.
                    items:
                      description: LocalObjectReference contains enough information to let you locate the referenced object inside the same namespace.
                      properties:
                        name:
                          description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: More labels for the pods.
                    type: object
                  maxReplicas:
                    default: 64
                    description: The most workers.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  minReplicas:
                    default: 1
                    description: The fewest workers, though never more than partitions or than `maxReplicas`. `kubectl scale` and an HPA set this.
                    format: int32
                    minimum: 1.0
                    type: integer
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Labels that a worker's node must have.
                    type: object
                  partitionsPerWorker:
                    default: 4
                    description: There is one worker for this many partitions.
                    format: int32
                    minimum: 1.0
                    type: integer
                  priorityClassName:
                    description: The priority class of the pods.
                    nullable: true
                    type: string
                  resources:
                    description: |-
                      The CPU, memory and disk of each worker. Unless it names `ephemeral-storage`, the sum of the outputs'
                      `state.maxDiskBytes` that are set is requested, with twice each table's `maxDiskBytes` that is set.
                    nullable: true
                    properties:
                      claims:
                        description: |-
                          Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                          This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                          This field is immutable. It can only be set for containers.
                        items:
                          description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                          properties:
                            name:
                              description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                              type: string
                            request:
                              description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                      requests:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                    type: object
                  serviceAccountName:
                    description: The service account of the workers. By default the operator makes one.
                    nullable: true
                    type: string
                  tolerations:
                    description: The taints that workers tolerate.
                    items:
                      description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                          type: string
                        tolerationSeconds:
                          description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                  topologySpreadConstraints:
                    description: How the pods are spread. By default across nodes, where that is possible.
                    items:
                      description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                      properties:
                        labelSelector:
                          description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        matchLabelKeys:
                          description: |-
                            MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector.

                            This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                          items:
                            type: string
                          type: array
                        maxSkew:
                          description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | |  P P  |  P P  |   P   | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                          format: int32
                          type: integer
                        minDomains:
                          description: |-
                            MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won't schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                            For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | |  P P  |  P P  |  P P  | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.
                          format: int32
                          type: integer
                        nodeAffinityPolicy:
                          description: |-
                            NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                            If this value is nil, the behavior is equivalent to the Honor policy.
                          type: string
                        nodeTaintsPolicy:
                          description: |-
                            NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included.

                            If this value is nil, the behavior is equivalent to the Ignore policy.
                          type: string
                        topologyKey:
                          description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                          type: string
                        whenUnsatisfiable:
                          description: |-
                            WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                              but giving higher precedence to topologies that would help reduce the
                              skew.
                            A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P |   P   |   P   | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won't make it *more* imbalanced. It's a required field.
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                    type: array
                  volumeClaims:
                    description: Volumes that every worker mounts, such as one for a `file://` path.
                    items:
                      properties:
                        claimName:
                          description: A PersistentVolumeClaim in the pipeline's namespace.
                          type: string
                        mountPath:
                          description: Where it is mounted.
                          type: string
                      required:
                      - claimName
                      - mountPath
                      type: object
                    type: array
                type: object
            required:
            - outputs
            - source
            type: object
            x-kubernetes-validations:
            - message: id cannot change, because it names the stored positions; delete the resource and apply it with the new id
              rule: has(self.id) == has(oldSelf.id) && (!has(self.id) || self.id == oldSelf.id)
          status:
            description: What the pipeline is doing.
            nullable: true
            properties:
              candidate:
                description: The revision that is on trial beside it.
                nullable: true
                properties:
                  behind:
                    description: How many offsets it has still to read. Absent while that is unknown.
                    format: int64
                    nullable: true
                    type: integer
                  message:
                    description: What it is waiting for.
                    type: string
                  revision:
                    description: Its number.
                    format: int64
                    type: integer
                required:
                - message
                - revision
                type: object
              conditions:
                description: '`Ready`, `Reconciling` and `Stalled`.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              lag:
                description: The largest lag of any output, in offsets. Absent while it is unknown.
                format: int64
                nullable: true
                type: integer
              observedGeneration:
                default: -1
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              outputs:
                description: The progress of each output.
                items:
                  properties:
                    badRecords:
                      description: How many records were skipped or sent to the dead letters.
                      format: int64
                      nullable: true
                      type: integer
                    committed:
                      description: The last committed range of up to 64 partitions, most lagging first. The ConfigMap `<name>-offsets` has all.
                      items:
                        properties:
                          from:
                            description: The first offset of the range.
                            format: int64
                            type: integer
                          partition:
                            description: The partition of that topic.
                            format: int32
                            type: integer
                          topic:
                            description: The source topic.
                            type: string
                          until:
                            description: The offset after the range, which is the next to read.
                            format: int64
                            type: integer
                        required:
                        - from
                        - partition
                        - topic
                        - until
                        type: object
                      type: array
                    delivery:
                      description: The guarantee in force.
                      enum:
                      - ExactlyOnce
                      - Idempotent
                      - AtLeastOnce
                      - AtMostOnce
                      type: string
                    expiredKeys:
                      description: How many keys `state.ttl` has forgotten, in all.
                      format: int64
                      nullable: true
                      type: integer
                    lag:
                      description: How many offsets of the source it has still to process, over all partitions. Absent while that is unknown.
                      format: int64
                      nullable: true
                      type: integer
                    lateRecords:
                      description: How many records came after their window was final.
                      format: int64
                      nullable: true
                      type: integer
                    lostRecords:
                      description: 'How many offsets were passed over under `failOnDataLoss: false`.'
                      format: int64
                      nullable: true
                      type: integer
                    message:
                      description: What is holding it up, or is otherwise worth knowing.
                      nullable: true
                      type: string
                    name:
                      description: The name of the output.
                      type: string
                    restorePercent:
                      description: 'While workers load state: how much of it they have read, from 0 to 100.'
                      format: int64
                      nullable: true
                      type: integer
                    sharedKeys:
                      description: How many of the sink's keys are shared by several rows of the result, of which the target shows one.
                      format: int64
                      nullable: true
                      type: integer
                    stateBytes:
                      description: How much memory they take, in bytes.
                      format: int64
                      nullable: true
                      type: integer
                    stateDiskBytes:
                      description: How much disk they take, in bytes.
                      format: int64
                      nullable: true
                      type: integer
                    stateKeys:
                      description: How many keys the query's state holds, over all workers.
                      format: int64
                      nullable: true
                      type: integer
                  required:
                  - delivery
                  - name
                  type: object
                type: array
              partitions:
                default: 0
                description: How many partitions the source has.
                format: int32
                type: integer
              phase:
                default: Starting
                description: The state in one word.
                enum:
                - Starting
                - Running
                - Upgrading
                - Degraded
                - Suspended
                - Completed
                - Failed
                type: string
              readyReplicas:
                default: 0
                description: How many of them answer.
                format: int32
                type: integer
              replicas:
                default: 0
                description: How many workers the active revision should have.
                format: int32
                type: integer
              revision:
                description: The revision that writes.
                format: int64
                nullable: true
                type: integer
              selector:
                description: The label selector of the workers, for an HPA.
                nullable: true
                type: string
            type: object
            default:
              observedGeneration: -1
        required:
        - spec
        title: StreamPipeline
        type: object
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.workers.minReplicas
        statusReplicasPath: .status.replicas
      status: {}
