"""Measures Lockstep beside Spark, Flink and Kafka Streams. See docs/performance.md."""
