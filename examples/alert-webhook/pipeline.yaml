# Posts each large payment to a webhook, from records such as {"account": "a-17", "amount": 25000}.
# An alert that comes twice is a nuisance, but one that never comes is a loss.
apiVersion: lockstep.dev/v1alpha1
kind: StreamPipeline
metadata:
  name: alert-webhook
spec:
  source:
    kafka:
      bootstrapServers: kafka:9092
      subscribe: [payments]
      startingOffsets: earliest
  outputs:
    - name: large-payments
      delivery: AtLeastOnce
      sql: |
        SELECT payment.account, payment.amount
        FROM (SELECT from_json(CAST(value AS STRING), 'account STRING, amount BIGINT') AS payment FROM source)
        WHERE payment.amount >= 10000
      sink:
        http:
          url: ${secret:webhook/url}
          headers:
            Authorization: Bearer ${secret:webhook/token}
