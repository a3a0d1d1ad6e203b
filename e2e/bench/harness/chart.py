"""Draws speed and memory side by side, as SVG."""

from statistics import median

from harness.job import WORKLOADS
from harness.results import NAMES, Results

WIDTH, TOP, ROW, GAP = 860, 44, 22, 16
SPEED_LEFT, SPEED_WIDTH = 190, 340
MEMORY_LEFT, MEMORY_WIDTH = 600, 200
INK, OURS, PEER, LIMIT = "#1f2328", "#0969da", "#8c959f", "#d8dee4"


def svg(results: Results) -> str | None:
    """Gives nothing if there is nothing to draw."""
    groups = {
        workload: bars
        for workload in WORKLOADS
        if (bars := {engine: it for engine, it in results.throughput(workload).items() if engine != "copy"})
    }
    if not groups:
        return None
    fastest = max(it.records_per_cpu_s for bars in groups.values() for it in bars.values())
    largest = max(median(it.peak_mib) for bars in groups.values() for it in bars.values())
    shapes = [
        text(SPEED_LEFT, 26, "Million records per CPU second (more is better)", bold=True),
        text(MEMORY_LEFT, 26, "Peak memory, MiB (less is better)", bold=True),
    ]
    top = TOP
    for workload, bars in groups.items():
        shapes.append(text(16, top + 13, workload, bold=True))
        for engine, it in bars.items():
            colour = {"lockstep": OURS, "read": LIMIT}.get(engine, PEER)
            speed, memory = it.records_per_cpu_s, median(it.peak_mib)
            shapes.append(text(SPEED_LEFT - 10, top + 13, NAMES[engine], anchor="end"))
            shapes.append(bar(SPEED_LEFT, top, SPEED_WIDTH * speed / fastest, colour, f"{speed / 1e6:.2f}"))
            shapes.append(bar(MEMORY_LEFT, top, MEMORY_WIDTH * memory / largest, colour, f"{memory:,.0f}"))
            top += ROW
        top += GAP
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{top}" viewBox="0 0 {WIDTH} {top}"',
            f' font-family="Helvetica, Arial, sans-serif" font-size="13" fill="{INK}" role="img">',
            "<title>Records per CPU second and peak memory, by workload and engine</title>",
            f'<rect width="{WIDTH}" height="{top}" fill="white"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def text(x: float, y: float, words: str, bold: bool = False, anchor: str = "start") -> str:
    weight = "bold" if bold else "normal"
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" font-weight="{weight}">{words}</text>'


def bar(left: int, top: int, length: float, colour: str, label: str) -> str:
    shape = f'<rect x="{left}" y="{top}" width="{length:.1f}" height="{ROW - 5}" fill="{colour}"/>'
    return shape + text(left + length + 6, top + 13, label)
