# Mirrors a table from Debezium's JSON without schemas, and keeps a total that every update and deletion corrects.
# A record has a key such as {"id": 1}, and a value such as {"op": "u", "after": {"id": 1, "owner": "ann", "balance": 20.5}}.
# Set the connector's decimal.handling.mode to double or string.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: debezium-mirror
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [bank.public.accounts]
      startingOffsets: earliest
  views:
    - name: changes
      sql: |
        SELECT from_json(CAST(key AS STRING), 'id BIGINT').id AS id, offset,
               from_json(CAST(value AS STRING), 'op STRING, after STRUCT<owner: STRING, balance: DECIMAL(12,2)>') AS change
        FROM source
    # All changes of a key are in one partition, so its latest has the highest offset. A tombstone has no op, and counts as a deletion.
    - name: accounts
      sql: |
        SELECT id, change.after.owner, change.after.balance
        FROM (SELECT *, row_number() OVER (PARTITION BY id ORDER BY offset DESC) AS place FROM changes)
        WHERE place = 1 AND change.op <> 'd'
  outputs:
    - name: mirror
      sql: SELECT * FROM accounts
      sink:
        postgres:
          url: ${secret:db/uri}
          table: accounts
          keys: [id]
    - name: total
      sql: SELECT count(*) AS accounts, sum(balance) AS balance FROM accounts
      sink:
        postgres:
          url: ${secret:db/uri}
          table: total
