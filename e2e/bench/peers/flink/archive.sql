CREATE TABLE stored (
  id BIGINT, `at` TIMESTAMP(3), user_id BIGINT, country STRING, path STRING, status INT, amount DOUBLE, `session` STRING
) WITH (
  'connector' = 'filesystem',
  'path' = 'file://$folder',
  'format' = 'parquet',
  'parquet.compression' = 'SNAPPY',
  'parquet.utc-timezone' = 'true',
  'parquet.write.int64.timestamp' = 'true',
  'parquet.timestamp.time.unit' = 'micros'
);
INSERT INTO stored SELECT id, CAST(`at` AS TIMESTAMP(3)), user_id, country, path, status, amount, `session` FROM events
