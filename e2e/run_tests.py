"""Runs the workspace's tests as `cargo test --no-fail-fast` does, but several test binaries at a time.

Cargo runs one binary after another. The cores then idle while a binary's tests wait on a server, or for its last test.

usage: run_tests.py CARGO-FLAG... -- LIBTEST-ARGUMENT...
"""

import json
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

BINARIES_AT_ONCE = int(os.environ.get("TEST_BINARIES", "3"))
TEST_ATTRIBUTE = re.compile(r"^ *#\[(tokio::)?test\b", re.MULTILINE)


@dataclass
class Suite:
    """A test binary, or the pass over the doc tests."""

    name: str
    command: list[str]
    package: Path


@dataclass
class Outcome:
    name: str
    passed: bool
    seconds: float
    cpu_seconds: float
    report: str


def build(cargo_flags: list[str]) -> list[Suite]:
    """Builds the tests, and learns from Cargo which binaries there are."""
    cargo = ["cargo", "test", *cargo_flags]
    command = [*cargo, "--no-run", "--message-format=json-render-diagnostics"]
    built = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if built.returncode != 0:
        sys.exit(built.returncode)
    root, suites, has_doc_tests = Path.cwd(), [], False
    for message in map(json.loads, built.stdout.splitlines()):
        if message["reason"] != "compiler-artifact" or not message["package_id"].startswith("path+"):
            continue
        target, package = message["target"], Path(message["manifest_path"]).parent
        has_doc_tests |= target["doctest"]
        if target["kind"] == ["lib"] and not target["test"]:
            refuse_unit_tests(package)
        if message["profile"]["test"]:
            name = target["name"] if target["kind"] == ["test"] else f"{target['name']} (unit)"
            suites.append(Suite(name, [message["executable"]], package))
    return [*suites, Suite("doc tests", [*cargo, "--doc", "--no-fail-fast", "--"], root)] if has_doc_tests else suites


def refuse_unit_tests(package: Path) -> None:
    """`test = false` saves building an empty test binary, and silently leaves out a unit test that is added later."""
    for file in package.glob("src/**/*.rs"):
        if TEST_ATTRIBUTE.search(file.read_text()):
            sys.exit(f"The tests in {file} never run. Remove `test = false` from [lib] in {package}/Cargo.toml.")


def start(suite: Suite, arguments: list[str]) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [*suite.command, *arguments],
        cwd=suite.package,
        env=os.environ | {"CARGO_MANIFEST_DIR": str(suite.package)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )


def count_tests(suite: Suite, arguments: list[str]) -> int:
    listing = start(suite, [*arguments, "--list"])
    listed, _ = listing.communicate()
    if listing.returncode != 0:
        sys.exit(f"{suite.name} could not list its tests:\n{listed}")
    return sum(line.endswith(": test") for line in listed.splitlines())


def run(suite: Suite, arguments: list[str]) -> Outcome:
    """Prints each result as it comes, and holds back the output of failed tests, to print it in one piece."""
    began, process = time.monotonic(), start(suite, arguments)
    assert process.stdout is not None
    report = ""
    for line in process.stdout:
        if report or line == "failures:\n":
            report += line
        elif line.strip():
            os.write(sys.stdout.fileno(), f"[{suite.name}] {line.rstrip()}\n".encode())
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    report += f"{suite.name} ended with the status {process.returncode}."
    return Outcome(suite.name, status == 0, time.monotonic() - began, usage.ru_utime + usage.ru_stime, report)


def main() -> None:
    split = sys.argv.index("--")
    suites, arguments = build(sys.argv[1:split]), sys.argv[split + 1 :]
    # The suites with the most tests wait the longest, so they start first, and the others use the cores meanwhile.
    counted = sorted(((count_tests(suite, arguments), suite) for suite in suites), key=lambda pair: -pair[0])
    chosen = [suite for count, suite in counted if count > 0]
    if not chosen:
        sys.exit(f"No test matches: {' '.join(arguments)}")
    pool = ThreadPoolExecutor(BINARIES_AT_ONCE)
    try:
        outcomes = list(pool.map(lambda suite: run(suite, arguments), chosen))
    finally:
        # Ctrl-C reaches the binaries that run. No other may start after it.
        pool.shutdown(cancel_futures=True)

    for outcome in outcomes:
        if not outcome.passed:
            print(f"\n==> {outcome.name}\n{outcome.report}")
    print(f"\n{'':32}{'wall':>8}{'CPU':>8}")
    for outcome in outcomes:
        verdict = "ok" if outcome.passed else "FAILED"
        print(f"{outcome.name:32}{outcome.seconds:6.0f} s{outcome.cpu_seconds:6.0f} s  {verdict}")
    sys.exit(0 if all(outcome.passed for outcome in outcomes) else 1)


if __name__ == "__main__":
    main()
