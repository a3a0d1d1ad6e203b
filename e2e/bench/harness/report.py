"""The results as Markdown tables."""

from collections.abc import Iterable, Sequence
from statistics import median

from harness.engines import PEERS
from harness.job import WORKLOADS
from harness.results import NAMES, Results, Rows
from harness.state import report as state_report


def markdown(results: Results) -> str:
    tables = [
        ("Workload|Fastest peer|Records per CPU second|Leanest peer|Peak memory", comparison(results)),
        (
            "Workload|Engine|Records|Records per CPU second|CPU, s|Wall, s|Peak, MiB|Start-up CPU, s",
            throughput(results),
        ),
        ("Workload|Records|Peak, MiB|Ten times the records|Peak, MiB", backlog(results)),
        ("Sink|Engine|p50, ms|p99, ms|Worst, ms|Fed a second|Cores|Peak, MiB|Threads|First rows, s", latency(results)),
        ("Workload|First rows of a backlog, s", start(results)),
        ("Idle workload|Share of a core|Threads|Resident, MiB", idle(results)),
        ("Cores|Records|Wall, s|CPU, s|Speed", cores(results)),
        ("Workload|librdkafka's threads|Calls into librdkafka|Together", profile(results)),
        *state_report.tables(results),
    ]
    return "\n".join(text for heading, rows in tables if (text := table(heading.split("|"), rows)))


def table(headings: list[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    return body and f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|\n{body}"


def spread(values: list[float], digits: int) -> str:
    """The median, with the least and the greatest."""
    middle, least, greatest = (f"{value:,.{digits}f}" for value in (median(values), min(values), max(values)))
    return middle if len(values) == 1 else f"{middle} ({least}–{greatest})"


def comparison(results: Results) -> Rows:
    for workload in WORKLOADS:
        engines = results.throughput(workload)
        if (peers := [name for name in engines if name in PEERS]) and (ours := engines.get("lockstep")):
            fastest = max(peers, key=lambda name: engines[name].records_per_cpu_s)
            leanest = min(peers, key=lambda name: median(engines[name].peak_mib))
            speed = ours.records_per_cpu_s / engines[fastest].records_per_cpu_s
            memory = median(ours.peak_mib) / median(engines[leanest].peak_mib)
            yield workload, NAMES[fastest], f"{speed:.1f}×", NAMES[leanest], f"{memory:.0%}"


def throughput(results: Results) -> Rows:
    for workload in WORKLOADS:
        for engine, it in results.throughput(workload).items():
            # COPY's work is done by the server, so only its wall time says anything.
            rate = "" if engine == "copy" else f"{round(it.records_per_cpu_s, -3):,.0f}"
            cpu, peak = ("", "") if engine == "copy" else (spread(it.cpu_s, 1), spread(it.peak_mib, 0))
            start_up = f"{it.start_up_cpu_s:.1f}" if engine in PEERS else ""
            yield workload, NAMES[engine], f"{it.records:,}", rate, cpu, spread(it.wall_s, 1), peak, start_up


def backlog(results: Results) -> Rows:
    for workload, it in results.part("backlog").items():
        (short, long), (short_mib, long_mib) = it["records"], it["peak_mib"]
        yield workload, f"{short:,}", f"{short_mib:.0f}", f"{long:,}", f"{long_mib:.0f}"


def latency(results: Results) -> Rows:
    for key, it in sorted(results.part("latency").items()):
        workload, engine = key.split()
        whole = [f"{it[name]:,.0f}" for name in ("p50_ms", "p99_ms", "p100_ms", "records_per_s")]
        size = f"{it['core_share']:.2f}", f"{it['peak_mib']:,.0f}", it["threads"]
        yield "Postgres" if workload == "load" else "Kafka", NAMES[engine], *whole, *size, f"{it['first_rows_s']:.1f}"


def start(results: Results) -> Rows:
    for workload, it in results.part("start").items():
        yield workload, spread(it["first_rows_s"], 2)


def idle(results: Results) -> Rows:
    for workers in results.part("idle").values():
        for workload, it in workers.items():
            yield workload, f"{it['core_share']:.2%}", it["threads"], f"{it['resident_mib']:.0f}"


def cores(results: Results) -> Rows:
    counts = results.part("cores")
    for count, it in sorted(counts.items()):
        speed = f"{median(counts['1']['wall_s']) / median(it['wall_s']):.2f}×" if "1" in counts else ""
        yield count, f"{it['records']:,}", spread(it["wall_s"], 1), spread(it["cpu_s"], 1), speed


def profile(results: Results) -> Rows:
    for workload, it in results.part("profile").items():
        threads, calls = it["librdkafka_threads"], it["librdkafka_calls"]
        yield workload, f"{threads:.0%}", f"{calls:.0%}", f"{threads + calls:.0%}"
