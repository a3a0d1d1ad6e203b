"""Add Spark's batch answers to cases that the test of random streaming queries has drawn. Needs `serve.py` running.

Reads standard input and writes standard output. A case is left out if it fails, or has no rows or very many.
"""

import argparse
import json
import sys
from typing import Any

from record import FIRST_RECORD_MS, ask

MOST_ROWS = 30
VIEW = """{0} AS (
    SELECT try_cast(p[1] AS INT) k, try_cast(p[2] AS INT) j, try_cast(p[3] AS BIGINT) n,
           timestamp_seconds(try_cast(p[0] AS INT)) at
    FROM (SELECT split(string(value), ',') p FROM source WHERE topic = '{0}'))"""


def answer(case: dict[str, Any], port: int) -> Any:
    records = [
        {"topic": text[0], "partition": int(text[1]), "offset": offset, "ts": FIRST_RECORD_MS, "payload": text[3:]}
        for offset, text in enumerate(case["records"].split())
    ]
    views = ", ".join(VIEW.format(topic) for topic in "abc")
    return json.loads(ask({"sql": f"WITH {views} {case['sql']}", "records": records}, port))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=150, help="stop after this many cases")
    parser.add_argument("--port", type=int, default=15077)
    options = parser.parse_args()
    written = 0
    for line in sys.stdin:
        case = json.loads(line)
        answered = answer(case, options.port)
        if "error" in answered:
            print(f"{answered['error']}: {case['sql']}", file=sys.stderr)
        elif 0 < len(answered["rows"]) <= MOST_ROWS:
            print(json.dumps(case | {"rows": answered["rows"]}, separators=(",", ":")), flush=True)
            written += 1
            if written == options.count:
                break


if __name__ == "__main__":
    main()
