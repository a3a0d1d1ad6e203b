"""One run of a workload: what it reads, and the fresh target that it writes."""

import os
import shutil
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import yaml

from harness.bed import BENCH, Bed
from harness.datasets import EVENTS_TABLE, PARTITIONS

WORKLOADS = ["count", "relay", "load", "archive"]
TABLES = {
    "count": "CREATE TABLE error_log (log_time timestamptz PRIMARY KEY, log_count bigint)",
    "load": EVENTS_TABLE,
    "templates": "CREATE TABLE templates (template text PRIMARY KEY, lines bigint)",
}


class Job:
    """The target is a database or topic called `name`, or the folder `output`. It is removed when the block ends."""

    def __init__(
        self, bed: Bed, workload: str, topic: str, interval_ms: int | None = None, state_memory_mib: int | None = None
    ) -> None:
        self.bed, self.workload, self.topic = bed, workload, topic
        self.interval_ms, self.state_memory_mib = interval_ms, state_memory_mib
        self.name = bed.new_name()
        self.scratch = bed.scratch / self.name
        self.output = self.scratch / "output"
        self.state_dir = self.scratch / "state"
        self.url = bed.url(self.name)
        self.manifest: dict[str, Any] = yaml.safe_load((BENCH / "pipelines" / f"{workload}.yaml").read_text())

    def __enter__(self) -> Self:
        self.state_dir.mkdir(parents=True)
        if self.workload in TABLES:
            self.bed.create_database(self.name, TABLES[self.workload])
        elif self.workload in ("relay", "totals"):
            self.bed.create_topic(self.name, PARTITIONS)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.bed.remove(self.name)
        shutil.rmtree(self.scratch)

    def query(self, sql: str, *values: object) -> list[tuple[Any, ...]]:
        return self.bed.query(self.name, sql, *values)

    def write_manifest(self) -> Path:
        """The workload's pipeline, pointed at this job's topic and target."""
        spec = self.manifest["spec"]
        self.manifest["metadata"]["name"] = self.name
        spec["source"]["kafka"].update(bootstrapServers=self.bed.brokers, subscribe=[self.topic])
        if self.interval_ms:
            spec["trigger"] = {"interval": f"{self.interval_ms}ms"}
        if self.state_memory_mib:
            spec["outputs"][0]["state"] = {"maxBytes": f"{self.state_memory_mib}Mi"}
        targets = {"postgres": {"url": self.url}, "kafka": {"topic": self.name}, "files": {"path": str(self.output)}}
        for kind, sink in spec["outputs"][0]["sink"].items():
            sink.update(targets[kind])
        path = self.scratch / "pipeline.yaml"
        path.write_text(yaml.safe_dump(self.manifest))
        return path

    def description(self) -> dict[str, str]:
        """The same, for a peer."""
        description = {
            "workload": self.workload,
            "sql": self.manifest["spec"]["outputs"][0]["sql"],
            "brokers": self.bed.brokers,
            "topic": self.topic,
            "name": self.name,
            "url": self.url,
            "jdbc": f"jdbc:postgresql://{self.bed.postgres}/{self.name}"
            "?user=postgres&sslmode=disable&reWriteBatchedInserts=true",
            "folder": str(self.output),
            "state": str(self.state_dir),
        }
        if self.interval_ms:
            description["interval"] = f"{self.interval_ms} milliseconds"
        if self.state_memory_mib:
            # A peer has one RocksDB for each core.
            instance_kib = self.state_memory_mib * 1024 // len(os.sched_getaffinity(0))
            description["memory_mib"] = str(self.state_memory_mib)
            description["slot_memory_kib"] = str(instance_kib)
            description["write_buffer_kib"] = str(instance_kib // 4)
        return description
