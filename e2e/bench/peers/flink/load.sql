CREATE TABLE stored (
  id BIGINT, `at` TIMESTAMP(3), user_id BIGINT, country STRING, path STRING, status INT, amount DOUBLE, `session` STRING
) WITH (
  'connector' = 'jdbc', 'url' = '$jdbc', 'table-name' = 'events', 'sink.buffer-flush.max-rows' = '10000'
);
INSERT INTO stored SELECT id, CAST(`at` AS TIMESTAMP(3)), user_id, country, path, status, amount, `session` FROM events
