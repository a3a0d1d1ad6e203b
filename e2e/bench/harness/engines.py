"""How to run a job on Lockstep, on each peer, and as each limit."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from string import Template

from harness import processes
from harness.bed import BENCH, Bed, Failure
from harness.checker import check
from harness.datasets import PARTITIONS, Dataset, Datasets
from harness.job import WORKLOADS, Job
from harness.processes import Command, Cost, Process

PEERS = {"spark": WORKLOADS, "flink": WORKLOADS, "streams": ["relay"]}
LIMITS = {"read": ["count", "load"], "copy": ["load"]}
ENGINES = {"lockstep": WORKLOADS} | PEERS | LIMITS


@dataclass(frozen=True)
class StatePlan:
    """What the user chose for the parts that measure state."""

    keys: int
    memory_mib: int
    updates: int
    moved_keys: int
    is_profiled: bool


@dataclass(frozen=True)
class Plan:
    """What the user chose, and what every part works with."""

    bed: Bed
    datasets: Datasets
    binaries: Path
    installed: Path
    engines: list[str]
    workloads: list[str]
    records: int
    runs: int
    seconds: int
    state: StatePlan

    def sample(self, workload: str, copies: int = 1) -> Dataset:
        """A quarter of the records, that many times over. Repeating them spares generating and parsing more."""
        return self.datasets.get(workload, self.records // 4, copies)


def lockstep_command(plan: Plan, job: Job) -> Command:
    return [plan.binaries / "lockstep", "run", job.write_manifest(), "--state-dir", job.state_dir]


def run_lockstep(plan: Plan, workload: str, dataset: Dataset, wrapper: Command = ()) -> Cost:
    with Job(plan.bed, workload, dataset.topic) as job:
        cost, _ = processes.timed([*wrapper, *lockstep_command(plan, job), "--until-caught-up"], job.scratch)
        check(job, dataset)
    return cost


def run_read(plan: Plan, dataset: Dataset) -> Cost:
    command: Command = [plan.binaries / "bare-read", plan.bed.brokers, dataset.topic, str(PARTITIONS)]
    cost, printed = processes.timed(command, plan.bed.scratch)
    if printed.split() != [str(dataset.records), str(dataset.lines.value_bytes * dataset.copies)]:
        raise Failure(f"the bare read did not see the whole topic, but these records and bytes: {printed}")
    return cost


def run_copy(plan: Plan, dataset: Dataset) -> Cost:
    statement = rf"\copy events FROM '{dataset.lines.stored.binary_copy}' (FORMAT binary)"
    with Job(plan.bed, "load", dataset.topic) as job:
        cost, _ = processes.timed([plan.bed.psql, "-Xq", job.url, "-c", statement], job.scratch)
        check(job, dataset)
    return cost


class Peer:
    """A JVM that stays up between jobs. It prints its process id, then reads a job a line, and answers each with a line."""

    def __init__(self, plan: Plan, engine: str, process: Process) -> None:
        self.plan, self.engine, self.process = plan, engine, process
        self.jvm = int(process.hear())

    def submit(self, job: Job, records: int = 0) -> None:
        if self.engine == "spark":
            line = json.dumps(job.description())
        elif self.engine == "flink":
            sql = "".join((BENCH / "peers/flink" / f"{name}.sql").read_text() for name in ("sources", job.workload))
            lines = Template(sql).substitute(job.description()).splitlines()
            line = " ".join(it for it in lines if not it.startswith("--"))
        else:
            line = f"{job.bed.brokers} {job.topic} {records} {job.name}"
        self.process.say(line)

    def run(self, workload: str, dataset: Dataset, checked: bool = True) -> Cost:
        with Job(self.plan.bed, workload, dataset.topic) as job:
            processes.forget_peak(self.jvm)
            began, cpu_s = time.monotonic(), processes.cpu_s(self.jvm)
            self.submit(job, dataset.records)
            if self.process.hear() != "done":
                raise self.process.failure("the peer gave an unknown answer")
            cost = Cost(processes.cpu_s(self.jvm) - cpu_s, time.monotonic() - began, processes.peak_mib(self.jvm))
            if checked:
                check(job, dataset)
        return cost


@contextmanager
def started_peer(plan: Plan, engine: str, workload: str) -> Iterator[Peer]:
    """Each workload gets a new JVM, so that none inherits another's heap or compiled code."""
    jars, scratch = plan.installed / engine, plan.bed.scratch
    java = ["java", "-Xmx1g", f"-Djava.io.tmpdir={scratch}", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    java += ["-cp", f"{jars}:{jars}/*"]
    commands: dict[str, Command] = {
        "spark": [plan.installed / "pyspark/bin/python", BENCH / "peers/spark/jobs.py", jars],
        # Each checkpoint closes the open files, so the archive takes them as seldom as Lockstep's default trigger.
        "flink": [*java, "Flink", "1min" if workload == "archive" else "1s"],
        "streams": [*java, "Relay"],
    }
    with processes.started(commands[engine], scratch / f"{engine}.log") as process:
        yield Peer(plan, engine, process)
