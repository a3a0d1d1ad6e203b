# Groups each visitor's clicks, such as {"visitor": "ann", "at": "2024-01-01T12:00:00Z"}, into sessions that end after 30 quiet minutes.
# A session's row grows while it is open. A click that arrives out of order can make two sessions one.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: sessions
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [clicks]
      startingOffsets: earliest
  views:
    - name: clicks
      sql: SELECT e.* FROM (SELECT from_json(CAST(value AS STRING), 'visitor STRING, at TIMESTAMP') AS e FROM source)
      watermark: {column: at, delay: 1h}
  outputs:
    - name: sessions
      sql: |
        SELECT visitor, session_window.start AS starts, session_window.end AS ends, count(*) AS clicks
        FROM clicks GROUP BY visitor, session_window(at, '30 minutes')
      sink:
        postgres:
          url: ${secret:db/uri}
          table: sessions
          keys: [visitor, starts]
