"""The command line of `make bench` and `make bench-state`."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import psycopg
from confluent_kafka import KafkaException

from harness import chart, report, worker
from harness.bed import BENCH, Bed, Failure, progress
from harness.datasets import Datasets
from harness.engines import ENGINES, PEERS, Plan, StatePlan
from harness.job import WORKLOADS
from harness.latency import latency
from harness.results import Measurement, Results
from harness.state import parts as state
from harness.throughput import START_UP_RECORDS, throughput

PARTS: dict[str, Callable[[Plan], Iterator[Measurement]]] = {
    "throughput": throughput,
    "latency": latency,
    "start": worker.start,
    "idle": worker.idle,
    "cores": worker.cores,
    "backlog": worker.backlog,
    "profile": worker.profile,
    "state-size": state.size,
    "state-updates": state.updates,
    "state-pause": state.pause,
}
DEFAULT_PARTS = ["throughput", "latency", "start", "idle", "cores", "backlog"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench BENCH=", description="See docs/performance.md.")

    def some_of(option: str, choices: Collection[str], default: Collection[str]) -> None:
        def names(text: str) -> list[str]:
            if unknown := set(text.split(",")) - set(choices):
                raise argparse.ArgumentTypeError(f"{', '.join(sorted(unknown))}: choose from {', '.join(choices)}")
            return text.split(",")

        parser.add_argument(option, type=names, default=list(default), help=f"some of {','.join(choices)}")

    def at_least(option: str, least: int, default: int, meaning: str) -> None:
        def number(text: str) -> int:
            if int(text) < least:
                raise argparse.ArgumentTypeError(f"it must be {least} or more")
            return int(text)

        parser.add_argument(option, type=number, default=default, help=f"{meaning} ({default})")

    some_of("--parts", PARTS, DEFAULT_PARTS)
    some_of("--engines", ENGINES, ENGINES)
    some_of("--workloads", WORKLOADS, WORKLOADS)
    at_least("--records", 4 * START_UP_RECORDS, 4_000_000, "records in each topic")
    at_least("--runs", 1, 3, "runs to take the median of")
    at_least("--seconds", 1, 20, "how long latency and rest are measured")
    at_least("--keys", 1000, 20_000_000, "keys in the larger state of state-size")
    at_least("--memory-mib", 1, 16, "each engine's memory for state in state-updates, which sets the number of keys")
    at_least("--updates", 1000, 2_000_000, "records of each distribution in state-updates")
    at_least("--moved-keys", 1000, 5_000_000, "keys in state-pause")
    parser.add_argument("--perf", action="store_true", help="profile Lockstep in state-size and state-updates")
    parser.add_argument(
        "--binaries", type=Path, required=True, help="the folder of lockstep, bare-read and handover-pause"
    )
    parser.add_argument("--results", type=Path, required=True, help="the folder for the figures, tables and chart")
    return parser.parse_args()


def install_peers(arguments: argparse.Namespace) -> Path:
    wanted = {"throughput": PEERS.keys(), "latency": {"spark"}, "state-updates": {"flink", "spark"}}
    peers = {peer for part in arguments.parts for peer in wanted.get(part, ()) if peer in arguments.engines}
    if peers:
        subprocess.run([BENCH.parent / "testbed/testbed", "install", ",".join(sorted(peers))], check=True)
    return Path(os.environ.get("TESTBED_CACHE", Path.home() / ".cache/lockstep-testbed")) / "bench"


def measure(plan: Plan, parts: list[str], results: Results) -> list[str]:
    """Gives the measurements that failed. One that fails loses its earlier figure, and does not stop the others."""
    failed = []
    for part in parts:
        for measurement in PARTS[part](plan):
            progress(f"Measuring {part}: {measurement.key}")
            try:
                results.part(part)[measurement.key] = measurement.take()
            except (Failure, OSError, ValueError, subprocess.SubprocessError, psycopg.Error, KafkaException) as error:
                print(error, file=sys.stderr)
                results.part(part).pop(measurement.key, None)
                failed.append(f"{part}: {measurement.key}")
            results.save()
    return failed


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    installed, folder = install_peers(arguments), arguments.results
    folder.mkdir(parents=True, exist_ok=True)
    results = Results(folder / "results.json")
    with tempfile.TemporaryDirectory(dir=os.environ["TESTBED_STATE"]) as scratch:
        bed = Bed(Path(scratch))
        choices = {name: getattr(arguments, name) for name in ("engines", "workloads", "records", "runs", "seconds")}
        sizes = StatePlan(arguments.keys, arguments.memory_mib, arguments.updates, arguments.moved_keys, arguments.perf)
        plan = Plan(bed, Datasets(bed), arguments.binaries.resolve(), installed, state=sizes, **choices)
        try:
            failed = measure(plan, arguments.parts, results)
        finally:
            bed.remove_all()

    tables = report.markdown(results)
    (folder / "results.md").write_text(tables)
    if drawing := chart.svg(results):
        (folder / "performance.svg").write_text(drawing)
    print(tables)
    progress(f"The results are in {folder}")
    if failed:
        sys.exit(f"These gave no figure, for the reasons above: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
