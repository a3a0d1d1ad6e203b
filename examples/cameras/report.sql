SELECT DISTINCT zip_code, window
FROM (
  SELECT json_tuple(CAST(key AS STRING), 'zip_code', 'window') AS (zip_code, window), CAST(value AS STRING) AS sightings
  FROM source
)
WHERE CAST(sightings AS BIGINT) > 1000
