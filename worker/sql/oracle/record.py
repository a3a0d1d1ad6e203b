"""Record Spark's answers as test cases. Reads standard input, writes standard output, and needs `serve.py` running.

Each input line is a query, or a JSON case with `sql` and optionally `name`, `records` or `payloads`, and `timeZone`.
An answer that a case already has is replaced. Its `refused` and `lockstepError` are kept.
"""

import argparse
import http.client
import json
import sys
from typing import Any

FIRST_RECORD_MS = 1_704_448_800_000


def to_case(line: str, name: str) -> dict[str, Any]:
    given = json.loads(line) if line.startswith("{") else {"sql": line}
    records = given.get("records") or [
        {
            "topic": "events",
            "partition": 0,
            "offset": offset,
            "tstype": "create",
            "ts": FIRST_RECORD_MS + 1000 * offset,
            "key": f"k{offset}",
            "payload": payload,
        }
        for offset, payload in enumerate(given.get("payloads", []))
    ]
    kept = {key: given[key] for key in ("timeZone", "refused", "lockstepError") if key in given}
    return {"name": given.get("name", name), "sql": given["sql"], "records": records} | kept


def ask(case: dict[str, Any], port: int) -> str:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
    connection.request("POST", "/", json.dumps(case))
    return connection.getresponse().read().decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", nargs="?", default="case", help="unnamed cases are called PREFIX/LINE")
    parser.add_argument("--port", type=int, default=15077)
    options = parser.parse_args()
    for number, line in enumerate(sys.stdin, 1):
        if line.strip():
            try:
                print(ask(to_case(line.strip(), f"{options.prefix}/{number}"), options.port), flush=True)
            except ConnectionRefusedError:
                sys.exit(f"nothing listens on port {options.port}; start serve.py first")


if __name__ == "__main__":
    main()
