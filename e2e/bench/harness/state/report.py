"""The tables of the parts that measure state. The first has each target, its figure, and whether that meets it."""

from collections.abc import Sequence
from typing import Any

from harness.results import NAMES, Results, Rows
from harness.state.parts import SIZE_MEMORY_MIB, UPDATES_ENGINES

TARGET_KEYS = 20_000_000
TARGET_MOVED_KEYS = 5_000_000
TARGET_PEAK_MIB = 512
TARGET_SPEEDUP = 3
TARGET_RESTORED_PER_CPU_S = 1_000_000
TARGET_RESTART_S = 3
TARGET_PAUSE_MS = 1000

# A restore counts as linear if a key costs at most this many times as much among ten times the keys.
LINEAR_COST = 1.25

PROFILE_SYMBOLS = 10


def tables(results: Results) -> list[tuple[str, Rows]]:
    return [
        ("Measure|Target|Figure|Result", targets(results)),
        ("Keys|Step|CPU, s|First commit, s|Last commit, s|Peak, MiB", size(results)),
        ("Engine|Keys|Memory, MiB|Step|Records|Records per CPU second|CPU, s|Wall, s|Peak, MiB", updates(results)),
        ("Step|Longest pause, ms|Longest gap in the feed, ms", pause(results)),
        ("Profile of|Share|Symbol", profiles(results)),
    ]


def verdict(is_met: bool, is_full_size: bool = True) -> str:
    return ("met" if is_met else "missed") + ("" if is_full_size else ", but with fewer keys than the target's")


def per_cpu_s(count: int, drain: dict[str, Any]) -> float:
    # The kernel counts in hundredths.
    return count / max(float(drain["cpu_s"]), 0.01)


def targets(results: Results) -> Rows:
    sizes = results.part("state-size")
    if "all keys" in sizes:
        yield memory_target(sizes["all keys"])
    yield from updates_targets(results.part("state-updates"))
    if "all keys" in sizes and "a tenth of the keys" in sizes:
        yield restore_target(sizes["a tenth of the keys"], sizes["all keys"])
    if "all keys" in sizes:
        yield restart_target(sizes["all keys"])
    for moves in results.part("state-pause").values():
        yield pause_target(moves)


def memory_target(large: dict[str, Any]) -> Sequence[str]:
    fill_mib, restore_mib = (large["drains"][step]["peak_mib"] for step in ("fill", "restore"))
    return (
        f"Peak memory with {large['keys']:,} keys and `maxBytes: {SIZE_MEMORY_MIB}Mi`",
        f"Under {TARGET_PEAK_MIB} MiB",
        f"{fill_mib:,.0f} MiB filling, {restore_mib:,.0f} MiB restoring",
        verdict(max(fill_mib, restore_mib) < TARGET_PEAK_MIB, large["keys"] >= TARGET_KEYS),
    )


def updates_targets(engines: dict[str, Any]) -> Rows:
    """Nothing is judged unless every engine has a figure, and all are from the same sizes."""
    sizes = {(it["keys"], it["drains"]["even"]["records"]) for it in engines.values()}
    if len(sizes) != 1 or engines.keys() != set(UPDATES_ENGINES):
        return
    for step in ("even", "Zipf"):
        rates = {name: per_cpu_s(it["drains"][step]["records"], it["drains"][step]) for name, it in engines.items()}
        ours = rates.pop("lockstep")
        peer = max(rates, key=rates.__getitem__)
        yield (
            f"Updates per CPU second, {step} keys, state ten times its memory",
            f"{TARGET_SPEEDUP}× the faster peer",
            f"{round(ours, -3):,.0f}, which is {ours / rates[peer]:.2f}× {NAMES[peer]}'s",
            verdict(ours >= TARGET_SPEEDUP * rates[peer]),
        )


def restore_target(small: dict[str, Any], large: dict[str, Any]) -> Sequence[str]:
    small_rate, large_rate = (per_cpu_s(it["keys"], it["drains"]["restore"]) for it in (small, large))
    is_fast, is_linear = large_rate >= TARGET_RESTORED_PER_CPU_S, small_rate <= large_rate * LINEAR_COST
    return (
        "Keys restored from the changelog per CPU second",
        f"{TARGET_RESTORED_PER_CPU_S:,}, and linear",
        f"{round(small_rate, -3):,.0f} of {small['keys']:,}; {round(large_rate, -3):,.0f} of {large['keys']:,}",
        verdict(is_fast and is_linear, large["keys"] >= TARGET_KEYS),
    )


def restart_target(large: dict[str, Any]) -> Sequence[str]:
    restart = large["drains"]["restart"]
    return (
        f"First commit after a restart on the same disk, with {large['keys']:,} keys",
        f"Within {TARGET_RESTART_S} s",
        f"{restart['first_commit_s']:.1f} s",
        verdict(restart["first_commit_s"] <= TARGET_RESTART_S, large["keys"] >= TARGET_KEYS),
    )


def pause_target(moves: dict[str, Any]) -> Sequence[str]:
    resize_ms, upgrade_ms = (
        max(it["pause_ms"] for step, it in moves["steps"].items() if step.startswith(kind))
        for kind in ("workers", "revision")
    )
    return (
        f"Longest pause of a partition's results, with {moves['keys']:,} keys",
        f"Under {TARGET_PAUSE_MS:,} ms",
        f"{resize_ms:,} ms in a resize, {upgrade_ms:,} ms in an upgrade",
        verdict(max(resize_ms, upgrade_ms) < TARGET_PAUSE_MS, moves["keys"] >= TARGET_MOVED_KEYS),
    )


def size(results: Results) -> Rows:
    for it in results.part("state-size").values():
        for step, drain in it["drains"].items():
            seconds = [f"{drain[name]:.1f}" for name in ("cpu_s", "first_commit_s", "last_commit_s")]
            yield f"{it['keys']:,}", step, *seconds, f"{drain['peak_mib']:,.0f}"


def updates(results: Results) -> Rows:
    for engine, it in results.part("state-updates").items():
        for step, drain in it["drains"].items():
            work = f"{drain['records']:,}", f"{round(per_cpu_s(drain['records'], drain), -3):,.0f}"
            cost = f"{drain['cpu_s']:.1f}", f"{drain['last_commit_s']:.1f}", f"{drain['peak_mib']:,.0f}"
            yield NAMES[engine], f"{it['keys']:,}", it["memory_mib"], step, *work, *cost


def pause(results: Results) -> Rows:
    for moves in results.part("state-pause").values():
        for step, it in moves["steps"].items():
            yield step, f"{it['pause_ms']:,}", f"{it['feed_ms']:,}"


def profiles(results: Results) -> Rows:
    for part, key in (("state-size", "all keys"), ("state-updates", "lockstep")):
        if it := results.part(part).get(key):
            for step, drain in it["drains"].items():
                for symbol, share in list(drain["symbols"].items())[:PROFILE_SYMBOLS]:
                    yield f"{step}, {it['keys']:,} keys", f"{share:.1%}", f"`{symbol:.150}`"
