"""Answer queries with Apache Spark, over HTTP on loopback. One JVM serves every caller, since it is slow to start.

usage: serve.py [PORT]
"""

import json
import logging
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

DEFAULT_PORT = 15077
SETTINGS = {
    "spark.master": "local[1]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.shuffle.partitions": "1",
}
SOURCE = """
    CREATE OR REPLACE TEMP VIEW source AS
    SELECT CAST(key AS BINARY) AS key, CAST(payload AS BINARY) AS value, topic, partition, offset,
           timestamp_millis(ts) AS timestamp, if(tstype = 'logappend', 1, 0) AS timestampType
    FROM (SELECT inline(from_json(CAST(X'{}' AS STRING), 'ARRAY<STRUCT<key: STRING, payload: STRING, topic: STRING,
          partition: INT, offset: BIGINT, ts: BIGINT, tstype: STRING>>')))
"""


class Oracle:
    """A Spark session with the table `source`."""

    def __init__(self) -> None:
        self.spark = SparkSession.builder.config(map=dict(SETTINGS)).getOrCreate()
        self.spark.sparkContext.setLogLevel("OFF")
        self.records: object = None

    def answer(self, case: dict[str, Any]) -> str:
        """The case with Spark's answer added, as one line of JSON."""
        self.spark.conf.set("spark.sql.session.timeZone", case.get("timeZone", "UTC"))
        if case["records"] != self.records:
            self.spark.sql(SOURCE.format(json.dumps(case["records"]).encode().hex()))
            self.records = case["records"]
        try:
            frame = self.spark.sql(case["sql"])
            fields = frame.schema.fields
            names = [f"c{index}" for index in range(len(fields))]
            cells = [f"to_json(array({name}), map('ignoreNullFields', 'false'))" for name in names]
            texts = frame.toDF(*names).selectExpr(*cells).collect()
        except PySparkException as error:
            return compact(case | {"error": error.getCondition() or type(error).__name__})
        except Py4JJavaError as error:
            return compact(case | {"error": self.java_error(error.java_exception)})
        head = case | {"columns": [f.name for f in fields], "types": [f.dataType.simpleString() for f in fields]}
        # The rows stay as Spark's own text, so that no decimal passes through a float.
        rows = ",".join("[" + ",".join(cell[1:-1] for cell in row) + "]" for row in texts)
        return f'{compact(head)[:-1]},"rows":[{rows}]}}'

    def java_error(self, exception: Any) -> str:
        """The first error class among a Java exception and its causes, or else the name of the root cause."""
        spark_throwable = self.spark.sparkContext._gateway.jvm.java.lang.Class.forName(
            "org.apache.spark.SparkThrowable"
        )
        while True:
            if spark_throwable.isInstance(exception) and exception.getCondition():
                return str(exception.getCondition())
            if exception.getCause() is None:
                return str(exception.getClass().getSimpleName())
            exception = exception.getCause()


def compact(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def main(port: int) -> None:
    # PySpark would log a stack trace for each query that fails, though failures are answers here.
    logging.disable()
    oracle = Oracle()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            case = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            body = oracle.answer(case).encode()
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object, **__: object) -> None:
            """Thousands of requests would drown the terminal."""

    HTTPServer.request_queue_size = 64
    HTTPServer(("127.0.0.1", port), Handler).serve_forever()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else DEFAULT_PORT)
