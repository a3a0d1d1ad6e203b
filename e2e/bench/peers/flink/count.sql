CREATE TABLE error_log (log_time TIMESTAMP(0) PRIMARY KEY NOT ENFORCED, log_count BIGINT) WITH (
  'connector' = 'jdbc', 'url' = '$jdbc', 'table-name' = 'error_log', 'sink.buffer-flush.max-rows' = '10000'
);
INSERT INTO error_log
SELECT log_time, COUNT(*)
FROM (SELECT CAST(SUBSTRING(line, 1, 16) || ':00' AS TIMESTAMP(0)) AS log_time FROM logs WHERE REGEXP(line, '^\S+ \S+ ERROR'))
GROUP BY log_time
