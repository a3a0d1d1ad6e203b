# Keeps the three best players of each game, from scores such as {"game": "chess", "player": "ann", "points": 10}.
# A player who is overtaken moves down, or leaves the table.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: leaderboard
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [scores]
      startingOffsets: earliest
  views:
    - name: scores
      sql: SELECT e.* FROM (SELECT from_json(CAST(value AS STRING), 'game STRING, player STRING, points INT') AS e FROM source)
    - name: totals
      sql: SELECT game, player, sum(points) AS points FROM scores GROUP BY game, player
  outputs:
    - name: best
      sql: |
        SELECT game, place, player, points
        FROM (SELECT *, row_number() OVER (PARTITION BY game ORDER BY points DESC, player) AS place FROM totals)
        WHERE place <= 3
      sink:
        postgres:
          url: ${secret:db/uri}
          table: leaderboard
          keys: [game, place]
