"""Compares what an engine wrote with the right answer: every column of every row, and how often each row is there."""

import subprocess
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet

from harness.bed import Failure
from harness.datasets import EVENT, EVENTS_DIGEST, Dataset
from harness.job import Job

RELAYED = ["id", "at", "country", "path", "amount"]

# The arguments with which kcat reads a topic's committed records to their end.
READ_COMMITTED = [
    "-Ceq",
    "-Xisolation.level=read_committed",
    "-Xqueued.min.messages=10000000",
    "-Xfetch.wait.max.ms=10",
]


def check(job: Job, dataset: Dataset) -> None:
    lines, copies = dataset.lines, dataset.copies
    match job.workload:
        case "count":
            found = job.query("SELECT to_char(log_time, 'YYYY-MM-DD HH24:MI:SS'), log_count FROM error_log")
            same_counts(found, Counter({f"{minute}:00": n for minute, n in lines.errors_by_minute.items()}), copies)
        case "templates":
            same_counts(job.query("SELECT template, lines FROM templates"), lines.lines_by_template, copies)
        case "load":
            [(rows, digest)] = job.query(EVENTS_DIGEST)
            if (rows, int(digest)) != (dataset.records, lines.stored.digest * copies):
                raise Failure(f"the table's {rows:,} rows are not the topic's {dataset.records:,} events")
        case "relay":
            failed = lines.events["status"].to_numpy() == 500
            same_events(relayed(job), lines.events.select([*RELAYED, "user_id"]), failed * copies)
        case "archive":
            same_events(archived(job), lines.events, np.full(lines.count, copies))
        case other:
            raise Failure(f"nothing checks the workload {other}")


def same_counts(found: list[tuple[Any, ...]], once: Counter[str], copies: int) -> None:
    if wrong := set(found) ^ {(key, count * copies) for key, count in once.items()}:
        raise Failure(f"these counts are in only one of the table and the right answer: {sorted(wrong)[:4]}")


def same_events(tables: Iterable[Any], events: Any, times_by_id: Any) -> None:
    seen = np.zeros(len(events), np.int64)
    for table in tables:
        ids = table["id"].to_numpy()
        if table["id"].null_count or ((ids < 0) | (ids >= len(events))).any():
            raise Failure("the output has an id that no event has")
        for name, right in zip(events.column_names, events.take(ids).columns, strict=True):
            if not table[name].cast(right.type).equals(right):
                raise Failure(f"the output's column {name} differs from the events'")
        np.add.at(seen, ids, 1)
    if (seen != times_by_id).any():
        missing, surplus = (seen < times_by_id).sum(), (seen > times_by_id).sum()
        raise Failure(f"{missing:,} events are in the output too seldom, and {surplus:,} too often")


def relayed(job: Job) -> Iterator[Any]:
    """The topic's committed records, with the key as the column `user_id`."""
    dump = job.scratch / "relayed.json"
    with dump.open("wb") as file:
        command = ["kcat", "-b", job.bed.brokers, "-t", job.name, *READ_COMMITTED]
        subprocess.run([*command, "-f", '{"key":%k,"value":%s}\n'], stdout=file, check=True)
    if dump.stat().st_size:
        schema = pa.schema({"key": pa.int64(), "value": pa.struct([EVENT.field(name) for name in RELAYED])})
        options = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error")
        for batch in pyarrow.json.open_json(dump, parse_options=options):
            yield pa.Table.from_struct_array(batch["value"]).append_column("user_id", batch["key"])


def archived(job: Job) -> Iterator[Any]:
    """The files that a reader of the folder would take: by convention, not those that start with a dot or underscore."""
    for path in job.output.glob("[!._]*"):
        yield pyarrow.parquet.read_table(path)
