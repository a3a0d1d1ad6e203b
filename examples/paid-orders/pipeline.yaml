# Joins two topics: orders such as {"id": 1, "item": "lamp", "at": "2024-01-01T12:00:00Z"}, and payments such as
# {"order_id": 1, "amount": 20.5, "at": "2024-01-01T12:10:00Z"}. Either may arrive first.
# The time bound and the watermarks let both be forgotten after about an hour, so the state does not grow.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: paid-orders
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [orders, payments]
      startingOffsets: earliest
  views:
    - name: orders
      sql: |
        SELECT e.* FROM (
          SELECT from_json(CAST(value AS STRING), 'id BIGINT, item STRING, at TIMESTAMP') AS e
          FROM source WHERE topic = 'orders')
      watermark: {column: at, delay: 1m}
    - name: payments
      sql: |
        SELECT e.* FROM (
          SELECT from_json(CAST(value AS STRING), 'order_id BIGINT, amount DECIMAL(12,2), at TIMESTAMP') AS e
          FROM source WHERE topic = 'payments')
      watermark: {column: at, delay: 1m}
  outputs:
    - name: paid
      sql: |
        SELECT o.id, o.item, p.amount, p.at AS paid_at
        FROM orders o JOIN payments p ON p.order_id = o.id AND p.at BETWEEN o.at AND o.at + INTERVAL 1 HOUR
      sink:
        postgres:
          url: ${secret:db/uri}
          table: paid_orders
