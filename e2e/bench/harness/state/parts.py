"""What is measured of a query's state: its size, its updates, and the pause when it moves."""

import math
import re
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

from harness.bed import Failure
from harness.engines import Plan
from harness.results import Measurement
from harness.state.backlog import new_backlogs, started_engine
from harness.state.keys import TOTALS_BYTES, Keys

SIZE_MEMORY_MIB = 128
SIZE_KEY_BYTES = 16

# Few enough to cost next to nothing, and enough to need the state of every partition.
PROBE_RECORDS = 1000
RESTART_INTERVAL_MS = 200

UPDATES_ENGINES = ["lockstep", "flink", "spark"]
STATE_TO_MEMORY = 10
# With long keys, fewer of them make a state of that size, so the peers fill it sooner.
UPDATES_KEY_BYTES = 48


def size(plan: Plan) -> Iterator[Measurement]:
    """Lockstep alone fills a state, restarts on it, and restores it."""

    def measure(count: int) -> dict[str, object]:
        keys = Keys(count, SIZE_KEY_BYTES, plan.bed.scratch)
        with new_backlogs(plan, keys, SIZE_MEMORY_MIB) as backlogs:
            job, records = backlogs.job, keys.each_once()
            with started_engine(plan, "lockstep", job) as engine:
                fill = backlogs.drain("Fill", engine, records)
                # The kill at the end of this block follows recent changes, which leaves a tail to replay.
                backlogs.drain("Update before the kill", engine, keys.evenly(count // 100))
            job.interval_ms = RESTART_INTERVAL_MS
            probe = keys.evenly(PROBE_RECORDS)
            with started_engine(plan, "lockstep", job) as engine:
                restart = backlogs.drain("Restart", engine, probe)
            shutil.rmtree(job.state_dir)
            with started_engine(plan, "lockstep", job) as engine:
                restore = backlogs.drain("Restore", engine, probe)
        return {"keys": count, "drains": {"fill": asdict(fill), "restart": asdict(restart), "restore": asdict(restore)}}

    yield Measurement("a tenth of the keys", partial(measure, plan.state.keys // 10))
    yield Measurement("all keys", partial(measure, plan.state.keys))


def updates(plan: Plan) -> Iterator[Measurement]:
    """Each engine fills a state, and then updates it, from the same files of records."""
    memory_mib = plan.state.memory_mib
    count = math.ceil(STATE_TO_MEMORY * memory_mib * 2**20 / (UPDATES_KEY_BYTES + TOTALS_BYTES))
    keys = Keys(count, UPDATES_KEY_BYTES, plan.bed.scratch)
    phases = {
        "fill": keys.each_once(),
        "even": keys.evenly(plan.state.updates),
        "Zipf": keys.by_zipf(plan.state.updates),
    }

    def measure(name: str) -> dict[str, object]:
        with new_backlogs(plan, keys, memory_mib) as backlogs, started_engine(plan, name, backlogs.job) as engine:
            drains = {it: asdict(backlogs.drain(it.capitalize(), engine, records)) for it, records in phases.items()}
        return {"keys": count, "memory_mib": memory_mib, "drains": drains}

    return (Measurement(name, partial(measure, name)) for name in UPDATES_ENGINES if name in plan.engines)


def pause(plan: Plan) -> Iterator[Measurement]:
    """Needs the test bed's cluster."""

    def measure() -> dict[str, object]:
        command = [str(plan.binaries / "handover-pause"), "--keys", str(plan.state.moved_keys)]
        run = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        rows = re.findall(r"^(.+?) {2,}(\d+) +\S+ +(\d+)$", run.stdout, re.MULTILINE)
        # It ends with 1 if a pause was too long, which is a figure too.
        if run.returncode not in (0, 1) or not rows:
            raise Failure(f"handover-pause ended with the code {run.returncode}, after printing:\n{run.stdout}")
        steps = {step: {"pause_ms": int(pause_ms), "feed_ms": int(feed_ms)} for step, pause_ms, feed_ms in rows}
        return {"keys": plan.state.moved_keys, "steps": steps}

    yield Measurement("moves", measure)
