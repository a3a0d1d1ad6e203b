"""The figures so far. Each is saved as it is measured, so a later run replaces only what it measures again."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from harness.bed import Failure

VERSION = 1
NAMES = {
    "lockstep": "Lockstep",
    "spark": "Spark",
    "flink": "Flink",
    "streams": "Kafka Streams",
    "read": "Bare read",
    "copy": "Binary COPY",
}

# The rows of one of the report's tables.
Rows = Iterator[Sequence[object]]


@dataclass(frozen=True)
class Measurement:
    key: str
    take: Callable[[], dict[str, object]]


@dataclass(frozen=True)
class Throughput:
    """One engine's runs of one workload. The CPU is without a peer's start-up."""

    records: int
    start_up_cpu_s: float
    cpu_s: list[float]
    wall_s: list[float]
    peak_mib: list[float]

    @property
    def records_per_cpu_s(self) -> float:
        return self.records / median(self.cpu_s)


class Results:
    def __init__(self, path: Path) -> None:
        self._path = path
        stored: Any = json.loads(path.read_text()) if path.exists() else {"version": VERSION, "parts": {}}
        if stored["version"] != VERSION:
            raise Failure(f"{path} is from another version of the benchmark; remove it")
        self._parts: dict[str, dict[str, Any]] = stored["parts"]

    def part(self, name: str) -> dict[str, Any]:
        return self._parts.setdefault(name, {})

    def save(self) -> None:
        draft = self._path.with_suffix(".partial")
        draft.write_text(json.dumps({"version": VERSION, "parts": self._parts}, indent=1))
        draft.replace(self._path)

    def throughput(self, workload: str) -> dict[str, Throughput]:
        """By engine, in the order of `NAMES`."""
        found = {}
        for engine in NAMES:
            # The three workloads on events read one topic, so they share a bare read.
            shared = engine == "read" and workload != "count"
            if figures := self.part("throughput").get(f"{'load' if shared else workload} {engine}"):
                start_up_s, runs = figures["start_up_cpu_s"], figures["runs"]
                # The kernel counts in hundredths, and on a tiny topic the start-up can be all that there is.
                cpu_s = [max(run["cpu_s"] - start_up_s, 0.01) for run in runs]
                wall_s, peak_mib = [run["wall_s"] for run in runs], [run["peak_mib"] for run in runs]
                found[engine] = Throughput(figures["records"], start_up_s, cpu_s, wall_s, peak_mib)
        return found
