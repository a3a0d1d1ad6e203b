"""Samples where a process spends its CPU. This needs perf, and the right to sample the kernel."""

import re
import signal
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import processes
from harness.bed import PATIENCE_S, Failure

RECORD = ["perf", "record", "-q", "-N", "-e", "cpu-clock"]

# So seldom that sampling adds little to the CPU, which is measured meanwhile.
ATTACHED_SAMPLES_PER_S = 199

# A thread's name and a function's.
Sample = tuple[str, str]


@contextmanager
def attached(pid: int, path: Path) -> Iterator[None]:
    """Samples a running process until the block ends."""
    path.unlink(missing_ok=True)
    command = [*RECORD, f"-F{ATTACHED_SAMPLES_PER_S}", f"-p{pid}", f"-o{path}"]
    with processes.started(command, path.with_suffix(".log")) as perf:
        perf.wait_until("perf to attach", lambda: path.exists() and path.stat().st_size)
        yield
        perf.child.send_signal(signal.SIGINT)
        perf.child.wait(PATIENCE_S)


def read(path: Path) -> list[Sample]:
    script = ["perf", "script", "-i", str(path), "-F", "comm,ip,sym"]
    run = subprocess.run(script, capture_output=True, text=True, check=False)
    if run.returncode:
        raise Failure(f"perf cannot read its samples: {run.stderr}")
    lines = run.stdout.splitlines()
    return [(it[1], it[2]) for line in lines if (it := re.fullmatch(r"\s*(.*?)\s+[0-9a-f]{4,16} (.*)", line))]


def top_symbols(samples: list[Sample]) -> dict[str, float]:
    """The share of the samples that each of the most frequent functions has."""
    counts = Counter(symbol for _, symbol in samples)
    return {symbol: count / len(samples) for symbol, count in counts.most_common(25)}
