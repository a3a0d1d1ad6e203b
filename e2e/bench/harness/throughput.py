"""What it costs each engine to work through a backlog."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

from harness import engines
from harness.engines import ENGINES, PEERS, Plan
from harness.results import Measurement

# Enough to give every partition and every operator something to do.
START_UP_RECORDS = 1000


def throughput(plan: Plan) -> Iterator[Measurement]:
    for engine in plan.engines:
        for workload in plan.workloads:
            if workload in ENGINES[engine]:
                yield Measurement(f"{workload} {engine}", partial(measure, plan, engine, workload))


def measure(plan: Plan, engine: str, workload: str) -> dict[str, object]:
    dataset, runs, start_up_cpu_s = plan.datasets.get(workload, plan.records), range(plan.runs), 0.0
    if engine in PEERS:
        warm_up, nearly_empty = plan.sample(workload), plan.datasets.get(workload, START_UP_RECORDS)
        with engines.started_peer(plan, engine, workload) as peer:
            peer.run(workload, warm_up, checked=False)
            costs = [peer.run(workload, dataset) for _ in runs]
            # A stream pays once for planning and deploying its job, so that is not held against a peer.
            start_up_cpu_s = peer.run(workload, nearly_empty, checked=False).cpu_s
    elif engine == "lockstep":
        costs = [engines.run_lockstep(plan, workload, dataset) for _ in runs]
    else:
        costs = [(engines.run_read if engine == "read" else engines.run_copy)(plan, dataset) for _ in runs]
    return {"records": dataset.records, "start_up_cpu_s": start_up_cpu_s, "runs": [asdict(cost) for cost in costs]}
