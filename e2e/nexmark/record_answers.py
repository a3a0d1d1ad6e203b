"""Record what Apache Spark answers for each query, as a batch over the same events.

usage: record_answers.py > answers.json
"""

import hashlib
import json
import os
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped,unused-ignore]
from events import events
from pyspark.sql import DataFrame, SparkSession

SEED = 1
COUNT = 3_000
# A longer answer is kept as a digest, unless it has doubles, which are compared with a tolerance.
MAX_LISTED_ROWS = 200
SETTINGS = {
    "spark.master": "local[1]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": "1",
}


def as_postgres_prints(value: object) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, datetime):
        return value.isoformat(" ", "microseconds").rstrip("0").rstrip(".") + "+00"
    return str(value)


def answer(frame: DataFrame) -> dict[str, Any]:
    doubles = [name for name, kind in frame.dtypes if kind == "double"]
    lines = sorted("|".join(as_postgres_prints(value) for value in row) for row in frame.collect())
    recorded: dict[str, Any] = {"columns": frame.columns, "count": len(lines)}
    if doubles or len(lines) <= MAX_LISTED_ROWS:
        return recorded | {"doubles": doubles, "rows": lines}
    return recorded | {"sha256": hashlib.sha256("\n".join(lines).encode()).hexdigest()}


def main() -> None:
    # PySpark gives timestamps in the zone of the process.
    os.environ["TZ"] = "UTC"
    time.tzset()
    nexmark = yaml.safe_load(Path(__file__).with_name("queries.yaml").read_text())
    spark = SparkSession.builder.config(map=dict(SETTINGS)).getOrCreate()
    records = [(kind, sent, json.dumps(event)) for kind, sent, event in events(SEED, COUNT)]
    source = spark.createDataFrame(records, "topic STRING, sent BIGINT, value STRING")
    source.selectExpr("topic", "timestamp_millis(sent) AS timestamp", "value").cache().createTempView("source")
    for name, columns in nexmark["views"].items():
        parsed = f"SELECT from_json(value, '{columns}') AS e, timestamp FROM source WHERE topic = '{name}'"
        spark.sql(f"SELECT e.*, timestamp AS arrived FROM ({parsed})").createTempView(name)
    answers = {name: answer(spark.sql(query["sql"])) for name, query in nexmark["queries"].items()}
    print(json.dumps({"spark": spark.version, "seed": SEED, "events": COUNT, "answers": answers}, indent=1))


if __name__ == "__main__":
    main()
