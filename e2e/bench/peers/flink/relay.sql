CREATE TABLE relayed (k STRING, id BIGINT, `at` TIMESTAMP_LTZ(3), country STRING, path STRING, amount DOUBLE) WITH (
  'connector' = 'kafka',
  'properties.bootstrap.servers' = '$brokers',
  'properties.compression.type' = 'lz4',
  'properties.linger.ms' = '50',
  'properties.batch.size' = '262144',
  'properties.transaction.timeout.ms' = '60000',
  'topic' = '$name',
  'key.format' = 'raw',
  'key.fields' = 'k',
  'value.format' = 'json',
  'value.json.timestamp-format.standard' = 'ISO-8601',
  'value.fields-include' = 'EXCEPT_KEY',
  'sink.delivery-guarantee' = 'exactly-once',
  'sink.transactional-id-prefix' = '$name'
);
INSERT INTO relayed SELECT CAST(user_id AS STRING), id, `at`, country, path, amount FROM events WHERE status = 500
