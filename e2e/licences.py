"""Fails if a crate that the build uses can be had only under a licence that is not listed here."""

import json
import subprocess
import sys
from typing import Any

from license_expression import AND, OR, ExpressionError, Licensing

# None of these asks more of someone who ships Lockstep's binaries than to pass its notices on.
ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "Apache-2.0 WITH LLVM-exception",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "CDLA-Permissive-2.0",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Zlib",
}


def is_allowed(expression: Any) -> bool:
    if isinstance(expression, OR):
        return any(map(is_allowed, expression.args))
    if isinstance(expression, AND):
        return all(map(is_allowed, expression.args))
    return str(expression) in ALLOWED


def is_acceptable(licence: str | None) -> bool:
    try:
        # Older crates write a slash for OR.
        return is_allowed(Licensing().parse((licence or "").replace("/", " OR ")))
    except ExpressionError:
        return False


def main() -> int:
    command = ["cargo", "metadata", "--locked", "--format-version=1", "--filter-platform=host-tuple"]
    crates = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)["packages"]
    refused = [crate for crate in crates if not is_acceptable(crate["license"])]
    for crate in refused:
        licence = crate["license"] or "no stated licence"
        print(f"{crate['name']} {crate['version']} has {licence}; replace it, or allow that in {sys.argv[0]}")
    print(f"{len(crates) - len(refused)} of {len(crates)} crates have an allowed licence")
    return 1 if refused else 0


if __name__ == "__main__":
    sys.exit(main())
