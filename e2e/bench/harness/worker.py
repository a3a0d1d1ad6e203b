"""Lockstep alone: its memory under a long backlog, its start, its rest, its use of cores, and where its time goes."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from harness import perf, processes
from harness.bed import Failure
from harness.datasets import PARTITIONS
from harness.engines import Plan, lockstep_command, run_lockstep
from harness.job import Job
from harness.latency import first_commit_s
from harness.results import Measurement
from harness.throughput import START_UP_RECORDS

SETTLE_S = 5


def backlog(plan: Plan) -> Iterator[Measurement]:
    def measure(workload: str) -> dict[str, object]:
        datasets = [plan.sample(workload, copies) for copies in (2, 20)]
        peaks_mib = [run_lockstep(plan, workload, dataset).peak_mib for dataset in datasets]
        return {"records": [dataset.records for dataset in datasets], "peak_mib": peaks_mib}

    return (Measurement(workload, partial(measure, workload)) for workload in plan.workloads)


def start(plan: Plan) -> Iterator[Measurement]:
    def first_rows_s(workload: str) -> float:
        with Job(plan.bed, workload, plan.datasets.get(workload, plan.records).topic) as job:
            command, began = lockstep_command(plan, job), time.time()
            with processes.started(command, job.scratch / "log") as process:
                process.wait_until("the first rows", lambda: first_commit_s(job))
            return (first_commit_s(job) or 0) - began

    yield Measurement("load", lambda: {"first_rows_s": [first_rows_s("load") for _ in range(plan.runs)]})


def idle(plan: Plan) -> Iterator[Measurement]:
    def measure() -> dict[str, object]:
        with ExitStack() as stack:
            workers = {}
            for workload in plan.workloads:
                topic = plan.datasets.get(workload, START_UP_RECORDS).topic
                job = stack.enter_context(Job(plan.bed, workload, topic))
                workers[workload] = stack.enter_context(
                    processes.started(lockstep_command(plan, job), job.scratch / "log")
                )
            time.sleep(SETTLE_S)
            before_s = {workload: processes.cpu_s(worker.child.pid) for workload, worker in workers.items()}
            time.sleep(plan.seconds)
            for worker in workers.values():
                worker.require_running()
            return {
                workload: {
                    "core_share": (processes.cpu_s(worker.child.pid) - before_s[workload]) / plan.seconds,
                    "threads": processes.status(worker.child.pid, "Threads"),
                    "resident_mib": processes.status(worker.child.pid, "VmRSS") / 1024,
                }
                for workload, worker in workers.items()
            }

    yield Measurement(f"{PARTITIONS} partitions", measure)


def cores(plan: Plan) -> Iterator[Measurement]:
    def measure(count: int) -> dict[str, object]:
        allowed, dataset = sorted(os.sched_getaffinity(0)), plan.sample("templates", 2)
        if len(allowed) < count:
            raise Failure(f"this needs {count} cores")
        pinned = ["taskset", "-c", ",".join(map(str, allowed[:count]))]
        costs = [run_lockstep(plan, "templates", dataset, pinned) for _ in range(plan.runs)]
        return {"records": dataset.records, "wall_s": [it.wall_s for it in costs], "cpu_s": [it.cpu_s for it in costs]}

    return (Measurement(str(count), partial(measure, count)) for count in (1, 2))


def profile(plan: Plan) -> Iterator[Measurement]:
    def measure(workload: str) -> dict[str, object]:
        dataset, path = plan.datasets.get(workload, plan.records), plan.bed.scratch / "perf.data"
        run_lockstep(plan, workload, dataset, [*perf.RECORD, "-o", path])
        samples = perf.read(path)
        other_threads = [symbol for thread, symbol in samples if not thread.startswith("rdk:")]
        return {
            "librdkafka_threads": 1 - len(other_threads) / len(samples),
            "librdkafka_calls": sum(symbol.startswith("rd_") for symbol in other_threads) / len(samples),
            "symbols": perf.top_symbols(samples),
        }

    return (Measurement(workload, partial(measure, workload)) for workload in plan.workloads)
