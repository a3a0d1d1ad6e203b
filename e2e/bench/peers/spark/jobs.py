"""Runs jobs on Spark Structured Streaming, in one session: jobs.py JARS.

Each line of input is a job, as JSON. One with an `interval` runs until the process is ended, and so does `totals`; any
other, until it has read what the topic held.
"""

import json
import os
import sys
from pathlib import Path

import psycopg
from pyspark.sql import DataFrame, SparkSession

CORES = len(os.sched_getaffinity(0))
ADD_COUNT = """INSERT INTO error_log VALUES (%s, %s)
               ON CONFLICT (log_time) DO UPDATE SET log_count = error_log.log_count + excluded.log_count"""

# The other workloads run the very SQL of their manifests. This one counts within each batch and adds that to the table,
# which spares Spark a state store.
ERROR_MINUTES = r"""SELECT date_trunc('minute', to_timestamp(substring(line, 1, 19))) AS log_time
                    FROM (SELECT CAST(value AS STRING) AS line FROM source) WHERE line RLIKE '^\\S+ \\S+ ERROR'"""


def use_rocksdb(spark: SparkSession, memory_mib: int) -> None:
    store = "spark.sql.streaming.stateStore"
    spark.conf.set(f"{store}.providerClass", "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider")
    settings = {
        "changelogCheckpointing.enabled": "true",
        # Each core has a RocksDB, which gets half of its share as a cache and half as write buffers. Indexes and filters
        # come on top. Under boundedMemoryUsage they would not fit so small a cache, and be read again for each key.
        "blockCacheSizeMB": str(max(1, memory_mib // CORES // 2)),
        "writeBufferSizeMB": str(max(1, memory_mib // CORES // 4)),
        "maxWriteBufferNumber": "2",
        "compression": "none",
        # Counting the rows would cost a read for each write.
        "trackTotalNumberOfRows": "false",
    }
    for name, value in settings.items():
        spark.conf.set(f"{store}.rocksdb.{name}", value)


def run(spark: SparkSession, job: dict[str, str]) -> None:
    def add_counts(batch: DataFrame, _: int) -> None:
        counts = [tuple(row) for row in batch.groupBy("log_time").count().collect()]
        with psycopg.connect(job["url"]) as database:
            database.cursor().executemany(ADD_COUNT, counts)

    def append(batch: DataFrame, _: int) -> None:
        batch.write.jdbc(job["jdbc"], "events", "append", {"batchsize": "10000", "driver": "org.postgresql.Driver"})

    workload = job["workload"]
    if workload == "totals":
        use_rocksdb(spark, int(job["memory_mib"]))
        # With no interval, a query at rest would ask for the offsets all the time.
        job = {"interval": "1 second"} | job

    brokers = {"kafka.bootstrap.servers": job["brokers"]}
    reader = spark.readStream.format("kafka").options(**brokers, subscribe=job["topic"], startingOffsets="earliest")
    reader = reader.options(**{"maxOffsetsPerTrigger": "1000000", "kafka.max.poll.records": "5000"})
    if "interval" in job:
        # A task for each of many small partitions would cost more than its records, and so would waiting out a fetch.
        source = reader.option("kafka.fetch.max.wait.ms", "10").load().coalesce(CORES)
    else:
        source = reader.load()
    source.createOrReplaceTempView("source")

    writer = spark.sql(ERROR_MINUTES if workload == "count" else job["sql"]).writeStream
    writer = writer.option("checkpointLocation", job["state"])
    if workload == "totals":
        writer = writer.outputMode("update")
    if workload in ("relay", "totals"):
        producer = {"kafka.compression.type": "lz4", "kafka.linger.ms": "50", "kafka.batch.size": "262144"}
        writer = writer.format("kafka").options(**brokers, **producer, topic=job["name"])
    elif workload == "archive":
        writer = writer.format("parquet").option("path", job["folder"])
    else:
        writer = writer.foreachBatch(add_counts if workload == "count" else append)
    writer = writer.trigger(processingTime=job["interval"]) if "interval" in job else writer.trigger(availableNow=True)
    writer.start().awaitTermination()


def main() -> None:
    spark = (
        SparkSession.builder.master(f"local[{CORES}]")
        .config("spark.driver.memory", "1g")
        .config("spark.driver.extraClassPath", ":".join(map(str, Path(sys.argv[1]).glob("*.jar"))))
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.kafka.consumer.cache.capacity", 256)
        .config("spark.sql.shuffle.partitions", CORES)
        .config("spark.sql.session.timeZone", "UTC")
        .config("spark.ui.enabled", False)
        .getOrCreate()
    )
    # The JVM is this process's only child, and is the one that is measured.
    print(Path(f"/proc/self/task/{os.getpid()}/children").read_text(), flush=True)
    for line in sys.stdin:
        run(spark, json.loads(line))
        print("done", flush=True)


if __name__ == "__main__":
    main()
