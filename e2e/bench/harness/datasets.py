"""Topics of records, and the right answers for them, which are worked out from the same lines without any engine."""

import re
import subprocess
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from harness import records
from harness.bed import Bed, progress

PARTITIONS = 8
PRODUCER = ["compression.type=lz4", "batch.size=262144", "linger.ms=100", "sticky.partitioning.linger.ms=0"]

EVENT = pa.schema(
    {
        "id": pa.int64(),
        "at": pa.timestamp("us", "UTC"),
        "user_id": pa.int64(),
        "country": pa.string(),
        "path": pa.string(),
        "status": pa.int32(),
        "amount": pa.float64(),
        "session": pa.string(),
    }
)
EVENTS_TABLE = """CREATE TABLE events
    (id bigint, at timestamptz, user_id bigint, country text, path text, status int, amount float8, session text)"""

# The sum of a 64-bit hash of each whole row: any order gives the same, and a row lost, repeated or changed does not.
EVENTS_DIGEST = "SELECT count(*), coalesce(sum(hash_record_extended(events, 0)), 0) FROM events"


class Lines:
    """A file of generated records."""

    def __init__(self, bed: Bed, kind: str, count: int) -> None:
        self.bed, self.count = bed, count
        self.path = bed.scratch / f"{kind}-{count}"
        records.write(kind, count, self.path)

    @cached_property
    def value_bytes(self) -> int:
        return self.path.stat().st_size - self.count

    @cached_property
    def errors_by_minute(self) -> Counter[str]:
        with self.path.open() as file:
            return Counter(line[:16] for line in file if line.split(" ", 3)[2] == "ERROR")

    @cached_property
    def lines_by_template(self) -> Counter[str]:
        numbers = re.compile("[0-9a-f]{16}|[0-9]+")
        with self.path.open() as file:
            return Counter(numbers.sub("#", line[:-1]) for line in file)

    @cached_property
    def events(self) -> Any:
        """An Arrow table, in which an event's id is its row number."""
        options = pyarrow.json.ParseOptions(explicit_schema=EVENT, unexpected_field_behavior="ignore")
        return pyarrow.json.read_json(self.path, parse_options=options).combine_chunks()

    @cached_property
    def stored(self) -> "Stored":
        name, dump = self.bed.new_name(), self.path.with_suffix(".copy")
        self.bed.create_database(name, EVENTS_TABLE.replace("TABLE", "UNLOGGED TABLE"))
        with (
            psycopg.connect(self.bed.url(name)) as database,
            database.cursor().copy("COPY events FROM STDIN CSV") as copy,
        ):
            for batch in self.events.to_batches(100_000):
                text = pa.BufferOutputStream()
                pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=False))
                copy.write(text.getvalue().to_pybytes())
        [(rows, digest)] = self.bed.query(name, EVENTS_DIGEST)
        with dump.open("wb") as file:
            command = [self.bed.psql, "-Xq", self.bed.url(name), "-c", "COPY events TO STDOUT (FORMAT binary)"]
            subprocess.run(command, stdout=file, check=True)
        self.bed.remove(name)
        return Stored(rows, int(digest), dump)


@dataclass(frozen=True)
class Stored:
    """Events as Postgres holds them."""

    rows: int
    digest: int
    binary_copy: Path


@dataclass(frozen=True)
class Dataset:
    """A topic that holds each of the lines `copies` times."""

    topic: str
    lines: Lines
    copies: int

    @property
    def records(self) -> int:
        return self.lines.count * self.copies


class Datasets:
    """Makes each dataset when it is first asked for."""

    def __init__(self, bed: Bed) -> None:
        self._bed = bed
        self._lines: dict[tuple[str, int], Lines] = {}
        self._filled: dict[tuple[str, int, int], Dataset] = {}

    def get(self, workload: str, count: int, copies: int = 1) -> Dataset:
        kind = "logs" if workload in ("count", "templates") else "events"
        if (kind, count, copies) not in self._filled:
            progress(f"Producing {count * copies:,} {kind}")
            if (kind, count) not in self._lines:
                self._lines[kind, count] = Lines(self._bed, kind, count)
            self._filled[kind, count, copies] = self._fill(self._lines[kind, count], copies)
        return self._filled[kind, count, copies]

    def _fill(self, lines: Lines, copies: int) -> Dataset:
        topic = self._bed.new_name()
        self._bed.create_topic(topic, PARTITIONS)
        produce(self._bed, topic, lines.path, copies)
        return Dataset(topic, lines, copies)


def produce(bed: Bed, topic: str, lines: Path, copies: int = 1) -> None:
    settings = [f"-X{setting}" for setting in [*PRODUCER, "enable.idempotence=true"]]
    for _ in range(copies):
        subprocess.run(["kcat", "-P", "-b", bed.brokers, "-t", topic, *settings, "-l", lines], check=True)
    # Otherwise the kernel would write the topic out during a measurement.
    subprocess.run(["sync"], check=True)
