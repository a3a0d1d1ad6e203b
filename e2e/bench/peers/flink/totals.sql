SET state.backend.type = rocksdb;
SET state.backend.rocksdb.memory.fixed-per-slot = ${slot_memory_kib}kb;
SET state.backend.rocksdb.use-bloom-filter = true;
SET state.backend.rocksdb.compression.per.level = NO_COMPRESSION;
-- The default sizes suit far more memory. With them, RocksDB would flush tiny files and rewrite the whole state for each few.
SET state.backend.rocksdb.writebuffer.size = ${write_buffer_kib}kb;
SET state.backend.rocksdb.compaction.level.target-file-size-base = ${slot_memory_kib}kb;
SET state.backend.rocksdb.compaction.level.max-size-level-base = ${slot_memory_kib}kb;
SET execution.checkpointing.dir = file://$state;
SET execution.checkpointing.incremental = true;
-- Each checkpoint flushes RocksDB, and each mini-batch saves lookups of hot keys, so both are about as long as Spark's batches.
SET execution.checkpointing.interval = 10s;
SET table.exec.mini-batch.allow-latency = 5s;
SET table.exec.mini-batch.size = 200000;
CREATE TABLE amounts (line STRING) WITH (
  'connector' = 'kafka',
  'properties.bootstrap.servers' = '$brokers',
  'properties.max.poll.records' = '5000',
  'topic' = '$topic',
  'scan.startup.mode' = 'earliest-offset',
  'format' = 'raw'
);
CREATE TABLE totals (id STRING PRIMARY KEY NOT ENFORCED, totals STRING) WITH (
  'connector' = 'upsert-kafka',
  'properties.bootstrap.servers' = '$brokers',
  'properties.compression.type' = 'lz4',
  'properties.linger.ms' = '50',
  'properties.batch.size' = '262144',
  'properties.transaction.timeout.ms' = '600000',
  'topic' = '$name',
  'key.format' = 'raw',
  'value.format' = 'raw',
  'value.fields-include' = 'EXCEPT_KEY',
  'sink.delivery-guarantee' = 'exactly-once',
  'sink.transactional-id-prefix' = '$name'
);
INSERT INTO totals
SELECT id, CAST(COUNT(*) AS STRING) || ' ' || CAST(SUM(amount) AS STRING)
FROM (SELECT SUBSTRING(line, 5) AS id, CAST(SUBSTRING(line, 1, 3) AS BIGINT) AS amount FROM amounts)
GROUP BY id
