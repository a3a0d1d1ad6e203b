apiVersion: v2
name: lockstep
description: An operator that runs Kafka pipelines exactly once
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [kafka, streaming, sql]
annotations:
  licenses: Apache-2.0
