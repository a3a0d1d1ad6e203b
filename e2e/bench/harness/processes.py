"""Starts processes, and reads what they cost from the kernel."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from harness.bed import PATIENCE_S, Failure

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_mib: float


class Process:
    """A running command, whose standard error goes to a log."""

    def __init__(self, child: "subprocess.Popen[bytes]", log: Path) -> None:
        self.child, self.log = child, log

    def failure(self, what: str) -> Failure:
        return Failure(f"{what}. Its log ends:\n{self.log.read_text(errors='replace')[-6000:]}")

    def require_running(self) -> None:
        if self.child.poll() is not None:
            raise self.failure("the process ended early")

    def wait_until(self, what: str, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            self.require_running()
            if time.monotonic() > deadline:
                raise self.failure(f"gave up waiting for {what}")
            time.sleep(0.25)

    def say(self, line: str) -> None:
        assert self.child.stdin
        self.child.stdin.write(f"{line}\n".encode())

    def hear(self) -> str:
        assert self.child.stdout
        if not select.select([self.child.stdout], [], [], PATIENCE_S)[0] or not (line := self.child.stdout.readline()):
            raise self.failure("the process did not answer")
        return line.decode().strip()


@contextmanager
def started(command: Command, log: Path) -> Iterator[Process]:
    """Kills the command and its children when the block ends."""
    # Spark's driver turns times into Python's in the local zone.
    environment = os.environ | {"TZ": "UTC", "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_DIRS": str(log.parent)}
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            cwd=log.parent,
            env=environment,
            start_new_session=True,
        ) as child,
    ):
        try:
            yield Process(child, log)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def timed(command: Command, scratch: Path) -> tuple[Cost, str]:
    """Runs a command to its end, and gives its cost from start to exit, and what it printed."""
    # A child's peak memory starts at its parent's size, so the parent must be small: GNU time, not this process.
    figures, began = scratch / "time", time.monotonic()
    with started(["/usr/bin/time", "-o", figures, "-f", "%U %S %M", *command], scratch / "log") as process:
        try:
            printed, _ = process.child.communicate(timeout=PATIENCE_S)
        except subprocess.TimeoutExpired:
            raise process.failure("the process did not end") from None
        wall_s = time.monotonic() - began
        if process.child.returncode:
            raise process.failure(f"the process ended with the code {process.child.returncode}")
    user_s, system_s, peak_kib = map(float, figures.read_text().split())
    return Cost(user_s + system_s, wall_s, peak_kib / 1024), printed.decode()


def cpu_s(pid: int) -> float:
    """User and system time so far, of all threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def status(pid: int, name: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def peak_mib(pid: int) -> float:
    return status(pid, "VmHWM") / 1024


def forget_peak(pid: int) -> None:
    """Lowers the recorded peak to the process's present size."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")
