"""The benchmark's records: log lines of about 114 bytes, and JSON events of about 200. A count always gives the same."""

import random
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

FIRST_MS = 1_700_000_000_000
COUNTRIES = ["US", "DE", "IN", "BR", "JP", "FR", "GB", "NG", "MX", "KR"]
LEVELS = ["INFO"] * 16 + ["WARN"] * 3 + ["ERROR"]
RESOURCES = random.Random(1).choices(["orders", "users", "search", "cart"], k=5000)
PATHS = [f"/api/v{number % 3}/{resource}/{number}" for number, resource in enumerate(RESOURCES)]

# An event with this bit pattern cleared has the status 500, which the relay keeps.
SUCCESS_BITS = 3 << 40


def second_of(time_ms: int, separator: str) -> str:
    return datetime.fromtimestamp(time_ms // 1000, UTC).strftime(f"%Y-%m-%d{separator}%H:%M:%S")


def log_line(_: int, second: str, millisecond: int, bits: int) -> str:
    return (
        f"{second},{millisecond:03} {LEVELS[bits % 20]} [worker-{bits >> 8 & 31}] http.Server: "
        f"GET {PATHS[(bits >> 16) % 5000]} took {bits >> 32 & 1023} ms, request {bits:016x}"
    )


def event(number: int, second: str, millisecond: int, bits: int) -> str:
    return (
        f'{{"id":{number},"at":"{second}.{millisecond:03}Z","user_id":{bits % 1_000_003},'
        f'"country":"{COUNTRIES[(bits >> 24) % 10]}","path":"{PATHS[(bits >> 16) % 5000]}",'
        f'"status":{200 if bits & SUCCESS_BITS else 500},"amount":{(bits >> 44) % 100_000 / 100},'
        f'"session":"{bits:016x}","device":{{"os":"android","mobile":true}}}}'
    )


KINDS: dict[str, tuple[Callable[[int, str, int, int], str], str]] = {"logs": (log_line, " "), "events": (event, "T")}


def write(kind: str, count: int, path: Path) -> None:
    """Writes one record a line, each dated a millisecond after the one before."""
    (make, separator), draw = KINDS[kind], random.Random(1).getrandbits
    with path.open("w") as file:
        for first in range(0, count, 1000):
            second = second_of(FIRST_MS + first, separator)
            numbers = range(first, min(first + 1000, count))
            file.writelines([f"{make(number, second, number - first, draw(64))}\n" for number in numbers])
