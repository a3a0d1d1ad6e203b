"""Gives a running engine one backlog after another, and measures each by itself."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise

from harness import perf, processes
from harness.bed import PATIENCE_S, Failure, progress
from harness.datasets import PARTITIONS, produce
from harness.engines import Plan, lockstep_command, started_peer
from harness.job import Job
from harness.processes import Process
from harness.state.keys import Keys, Records
from harness.state.totals import Totals

POLL_S = 0.05

# An engine is at rest when for this long it has committed nothing, and has used less than this share of a core.
REST_S = 1.5
REST_CORE_SHARE = 0.2

# An engine that rests for this long with results missing has stopped, or has lost records.
STALL_S = 90


@dataclass(frozen=True)
class Engine:
    process: Process
    # The process that does the work, which for Spark is a child of the one that was started.
    pid: int
    is_profiled: bool = False


@dataclass(frozen=True)
class Drain:
    """What one backlog cost. The CPU runs until the engine is at rest, so it includes the compactions that follow."""

    records: int
    cpu_s: float
    peak_mib: float
    first_commit_s: float
    last_commit_s: float
    symbols: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Moment:
    time_s: float
    cpu_s: float
    output_ends: dict[int, int]


def is_at_rest(moments: list[Moment]) -> bool:
    now = moments[-1]
    for earlier in reversed(moments):
        if (elapsed_s := now.time_s - earlier.time_s) >= REST_S:
            return earlier.output_ends == now.output_ends and now.cpu_s - earlier.cpu_s < REST_CORE_SHARE * elapsed_s
    return False


@contextmanager
def started_engine(plan: Plan, name: str, job: Job) -> Iterator[Engine]:
    if name == "lockstep":
        with processes.started(lockstep_command(plan, job), job.scratch / "log") as process:
            yield Engine(process, process.child.pid, plan.state.is_profiled)
    else:
        with started_peer(plan, name, job.workload) as peer:
            peer.submit(job)
            yield Engine(peer.process, peer.jvm)


class Backlogs:
    """A job of the workload `totals`, and all that it has been sent."""

    def __init__(self, job: Job, keys: Keys) -> None:
        self.job, self._totals = job, Totals(job, keys)

    def drain(self, what: str, engine: Engine, records: Records) -> Drain:
        """Freezes the engine while the records are produced. So one that has just been started is timed from its start."""
        os.kill(engine.pid, signal.SIGSTOP)
        progress(f"{what}: {len(records):,} records")
        produce(self.job.bed, self.job.topic, records.path)
        self._totals.expect(records)
        samples = self.job.scratch / "perf.data"
        with ExitStack() as stack:
            if engine.is_profiled:
                stack.enter_context(perf.attached(engine.pid, samples))
            drain = self._thaw_and_wait(engine, len(records))
        progress(f"{what}: {drain.cpu_s:.1f} s of CPU in {drain.last_commit_s:.1f} s, and the totals are right")
        if engine.is_profiled:
            try:
                return replace(drain, symbols=perf.top_symbols(perf.read(samples)))
            except Failure as error:
                progress(f"{what} has its figures, but no profile: {error}")
        return drain

    def _thaw_and_wait(self, engine: Engine, records: int) -> Drain:
        first = checked = busy = self._look(engine)
        moments = [first]
        os.kill(engine.pid, signal.SIGCONT)
        while True:
            time.sleep(POLL_S)
            now = self._look(engine)
            moments.append(now)
            if not is_at_rest(moments):
                busy = now
            elif now.output_ends != checked.output_ends:
                checked = now
                if self._totals.are_complete(now.output_ends):
                    break
            if now.time_s - busy.time_s > STALL_S or now.time_s - first.time_s > PATIENCE_S:
                raise engine.process.failure("gave up waiting for the totals of all records")
        commits_s = [b.time_s - first.time_s for a, b in pairwise(moments) if a.output_ends != b.output_ends]
        return Drain(records, now.cpu_s - first.cpu_s, processes.peak_mib(engine.pid), commits_s[0], commits_s[-1])

    def _look(self, engine: Engine) -> Moment:
        engine.process.require_running()
        output_ends = self.job.bed.committed_ends(self.job.name, PARTITIONS)
        return Moment(time.monotonic(), processes.cpu_s(engine.pid), output_ends)


@contextmanager
def new_backlogs(plan: Plan, keys: Keys, memory_mib: int) -> Iterator[Backlogs]:
    topic = plan.bed.new_name()
    plan.bed.create_topic(topic, PARTITIONS)
    try:
        with Job(plan.bed, "totals", topic, state_memory_mib=memory_mib) as job:
            yield Backlogs(job, keys)
    finally:
        plan.bed.remove(topic)
