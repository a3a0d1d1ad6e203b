CREATE TABLE logs (line STRING) WITH (
  'connector' = 'kafka',
  'properties.bootstrap.servers' = '$brokers',
  'properties.max.poll.records' = '5000',
  'topic' = '$topic',
  'scan.startup.mode' = 'earliest-offset',
  'scan.bounded.mode' = 'latest-offset',
  'format' = 'raw'
);
CREATE TABLE events (
  id BIGINT, `at` TIMESTAMP_LTZ(3), user_id BIGINT, country STRING, path STRING, status INT, amount DOUBLE, `session` STRING
) WITH (
  'connector' = 'kafka',
  'properties.bootstrap.servers' = '$brokers',
  'properties.max.poll.records' = '5000',
  'topic' = '$topic',
  'scan.startup.mode' = 'earliest-offset',
  'scan.bounded.mode' = 'latest-offset',
  'format' = 'json',
  'json.timestamp-format.standard' = 'ISO-8601'
);
