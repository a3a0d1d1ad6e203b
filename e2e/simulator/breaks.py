"""Shows that the simulator catches each break in breaks.toml.

All breaks are built into one copy of the checkout, each behind a test of the variable BREAK, so that there is one build.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
# A break that this many seeds do not meet counts as missed.
SEEDS = 3000


@dataclass(frozen=True)
class Break:
    name: str
    what: str
    file: str
    expression: str
    broken: str
    caught_by: str = ""
    with_invariants: bool = False


def is_set(variable: str, value: str) -> str:
    return f'std::env::var_os("{variable}").is_some_and(|value| value == "{value}")'


def broken_files(breaks: list[Break]) -> dict[str, str]:
    """The text of each file that has breaks. It exits if an expression is no longer in its file."""
    edits = [
        (it.file, it.expression, f"(if {is_set('BREAK', it.name)} {{ {it.broken} }} else {{ {it.expression} }})")
        for it in breaks
    ]
    edits.append(("worker/protocol/src/invariant.rs", "if holds {", f"if holds || {is_set('INVARIANTS', 'off')} {{"))
    texts: dict[str, str] = {}
    for file, old, new in edits:
        text = texts.setdefault(file, (ROOT / file).read_text())
        if text.count(old) != 1:
            sys.exit(f"{file} has `{old}` {text.count(old)} times, and must have it once; update breaks.toml")
        texts[file] = text.replace(old, new)
    return texts


def check_syntax(texts: dict[str, str]) -> None:
    """Exits if a file with its breaks does not parse, as when an `expression` is only a part of one."""
    command = ["rustfmt", "--edition", "2024"]
    for file, text in texts.items():
        parsed = subprocess.run(command, input=text, cwd=ROOT, capture_output=True, text=True, check=False)
        if parsed.returncode != 0:
            sys.exit(f"{parsed.stderr}{file} does not parse with its breaks; update breaks.toml")


def build(texts: dict[str, str]) -> str:
    """Builds the simulator from a copy of the checkout with these files, and gives the test's executable."""
    copy = Path(os.environ["CARGO_TARGET_DIR"]) / "breaks"
    shutil.rmtree(copy, ignore_errors=True)
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    # Under another version, Cargo shares the dependencies' builds, and never takes a broken crate for the real one.
    version = re.compile(r'^(version = "[^"]+)"', re.MULTILINE)
    texts = texts | {"Cargo.toml": version.sub(r'\1-breaks"', (ROOT / "Cargo.toml").read_text(), count=1)}
    for name, text in texts.items():
        (copy / name).write_text(text)
    command = ["cargo", "test", "--workspace", "--offline", "--test", "seeds", "--no-run", "--message-format", "json"]
    built = subprocess.run(command, cwd=copy, stdout=subprocess.PIPE, text=True, check=False)
    messages = [json.loads(line) for line in built.stdout.splitlines()]
    for message in messages:
        if message.get("message", {}).get("level") == "error":
            print(message["message"]["rendered"], file=sys.stderr)
    if built.returncode != 0:
        sys.exit("the breaks do not compile; update breaks.toml")
    return next(str(it["executable"]) for it in messages if it.get("executable") and it["target"]["name"] == "seeds")


def first_failure(executable: str, settings: dict[str, str], wanted: str = "") -> str | None:
    """Runs seeds until some fail, and gives what the simulator says of the lowest, preferring one with `wanted`."""
    environment = {key: value for key, value in os.environ.items() if key != "SEED"} | settings
    run = subprocess.run([executable, "every_seed"], env=environment, capture_output=True, text=True, check=False)
    failures: list[tuple[str, str]] = re.findall(r"^(seed (\d+): .*)$", run.stdout, re.MULTILINE)
    if not failures and run.returncode != 0:
        sys.exit(f"the simulator failed without naming a seed:\n{run.stdout}{run.stderr}")
    return min(failures, key=lambda failure: (wanted not in failure[0], int(failure[1])))[0] if failures else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only check that each break still fits the code")
    parser.add_argument("only", nargs="?", default="", help="run only the breaks with this word in their name")
    arguments = parser.parse_args()
    breaks = [Break(name, **fields) for name, fields in tomllib.loads((HERE / "breaks.toml").read_text()).items()]
    texts = broken_files(breaks)
    if arguments.check:
        check_syntax(texts)
        return
    chosen = [it for it in breaks if arguments.only in it.name]
    if not chosen:
        sys.exit(f"no break has `{arguments.only}` in its name; see breaks.toml")
    executable = build(texts)
    if failure := first_failure(executable, {"BREAK": "none", "INVARIANTS": "off", "SEEDS": "100"}):
        sys.exit(f"the simulator fails with no break, so a failure would show nothing: {failure}")

    missed = []
    for it in chosen:
        invariants = "on" if it.with_invariants else "off"
        settings = {"BREAK": it.name, "INVARIANTS": invariants, "SEEDS": str(SEEDS)}
        failure = first_failure(executable, settings, it.caught_by)
        if failure is not None and it.caught_by not in failure:
            # The first seed may show a lesser effect of the break.
            failure = first_failure(executable, settings | {"FAILURES": "20"}, it.caught_by)
        is_caught = failure is not None and it.caught_by in failure
        print(f"{'caught' if is_caught else 'MISSED'}  {it.name}: {it.what}")
        print(f"        {(failure or f'{SEEDS} seeds passed')[:220]}", flush=True)
        if not is_caught:
            missed.append(it.name)
    if missed:
        sys.exit(f"not caught as breaks.toml says: {', '.join(missed)}")
    print(f"Breaks caught: {len(chosen)} of {len(chosen)}.")


if __name__ == "__main__":
    main()
