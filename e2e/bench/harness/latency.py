"""How long a record takes from its producer to a reader of the sink, under steady load."""

import json
import random
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import partial

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from harness import datasets, processes, records
from harness.bed import Failure
from harness.engines import Plan, lockstep_command, started_peer
from harness.job import Job
from harness.results import Measurement

PARTITIONS = 100
RECORDS_PER_S = 10_000
INTERVAL_MS = 200

# One partition gets this many records at a time, in turn, so each gets some twice in an interval.
BURST_RECORDS = 10

# An event's id, when it says that it was produced, and when it became visible.
Arrival = tuple[int, float, float]


def latency(plan: Plan) -> Iterator[Measurement]:
    for engine in plan.engines:
        for workload in plan.workloads:
            if engine in ("lockstep", "spark") and workload in ("load", "relay"):
                yield Measurement(f"{workload} {engine}", partial(measure, plan, engine, workload))


def measure(plan: Plan, engine: str, workload: str) -> dict[str, object]:
    feed = Feed(plan)
    # A record in each partition is waiting, so the first rows show when the engine is up.
    feed.send(PARTITIONS, 1)
    with ExitStack() as stack:
        stack.callback(plan.bed.remove, feed.topic)
        job = stack.enter_context(Job(plan.bed, workload, feed.topic, INTERVAL_MS))
        sink = stack.enter_context(watched(job))
        began = time.time()
        if engine == "spark":
            peer = stack.enter_context(started_peer(plan, engine, workload))
            peer.submit(job)
            process, pid = peer.process, peer.jvm
        else:
            process = stack.enter_context(processes.started(lockstep_command(plan, job), job.scratch / "log"))
            pid = process.child.pid

        def catch_up() -> None:
            process.wait_until("the records to land", lambda: sink.count() >= len(feed.sent_s))

        catch_up()
        bursts = plan.seconds * RECORDS_PER_S // BURST_RECORDS
        feed.send(bursts if engine == "spark" else bursts // 4, BURST_RECORDS)
        first, cpu_s, started_s = len(feed.sent_s), processes.cpu_s(pid), time.monotonic()
        feed.send(bursts, BURST_RECORDS)
        last, fed_s = len(feed.sent_s), time.monotonic() - started_s
        figures = {
            "core_share": (processes.cpu_s(pid) - cpu_s) / fed_s,
            "records_per_s": (last - first) / fed_s,
            "threads": processes.status(pid, "Threads"),
            "peak_mib": processes.peak_mib(pid),
        }
        catch_up()
        arrivals = sorted(sink.arrivals())

    if [(number, round(at_s * 1000)) for number, at_s, _ in arrivals] != list(enumerate(feed.sent_ms())):
        raise Failure(f"the sink's {len(arrivals):,} rows are not the {len(feed.sent_s):,} events, once each")
    delays_ms = sorted((visible_s - feed.sent_s[number]) * 1000 for number, _, visible_s in arrivals[first:last])
    return {
        **figures,
        **{f"p{rank}_ms": delays_ms[(len(delays_ms) - 1) * rank // 100] for rank in (50, 99, 100)},
        "first_rows_s": min(visible_s for _, _, visible_s in arrivals) - began,
    }


class Feed:
    """Produces events that the relay keeps, each dated with the moment that it was handed to the producer."""

    def __init__(self, plan: Plan) -> None:
        self.topic = plan.bed.new_name()
        self.sent_s: list[float] = []
        plan.bed.create_topic(self.topic, PARTITIONS)
        settings = {"compression.type": "lz4", "linger.ms": 1, "enable.idempotence": True, "log_level": 3}
        self._producer = Producer({"bootstrap.servers": plan.bed.brokers, **settings})

    def sent_ms(self) -> list[int]:
        return [int(at_s * 1000) for at_s in self.sent_s]

    def send(self, bursts: int, burst_records: int) -> None:
        began = time.monotonic()
        for burst in range(bursts):
            time.sleep(max(0, began + burst * burst_records / RECORDS_PER_S - time.monotonic()))
            now_s = time.time()
            now_ms = int(now_s * 1000)
            second = records.second_of(now_ms, "T")
            for _ in range(burst_records):
                bits = random.getrandbits(64) & ~records.SUCCESS_BITS
                value = records.event(len(self.sent_s), second, now_ms % 1000, bits)
                self._producer.produce(self.topic, value, partition=burst % PARTITIONS)
                self.sent_s.append(now_s)
            self._producer.poll(0)
        if self._producer.flush(60):
            raise Failure("the broker did not take the feed")


def first_commit_s(job: Job) -> float | None:
    """When the first row of a job's table was committed."""
    rows = job.query("SELECT extract(epoch FROM pg_xact_commit_timestamp(xmin))::float8 FROM events LIMIT 1")
    return float(rows[0][0]) if rows else None


class Table:
    """A row is visible when Postgres says that its transaction committed."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def count(self) -> int:
        return int(self._job.query("SELECT count(*) FROM events")[0][0])

    def arrivals(self) -> list[Arrival]:
        seconds = "extract(epoch FROM at)::float8, extract(epoch FROM pg_xact_commit_timestamp(xmin))::float8"
        return [(row[0], row[1], row[2]) for row in self._job.query(f"SELECT id, {seconds} FROM events")]


class Topic:
    """A record is visible when a consumer of committed records has it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._received: list[tuple[bytes, float]] = []
        self.finished = threading.Event()

    def consume(self) -> None:
        settings = {"isolation.level": "read_committed", "enable.auto.commit": False, "fetch.wait.max.ms": 20}
        consumer = Consumer({"bootstrap.servers": self._job.bed.brokers, "group.id": self._job.name, **settings})
        consumer.assign([TopicPartition(self._job.name, n, OFFSET_BEGINNING) for n in range(datasets.PARTITIONS)])
        while not self.finished.is_set():
            messages = consumer.consume(10_000, 0.005)
            now_s = time.time()
            self._received += [(message.value() or b"", now_s) for message in messages if not message.error()]
        consumer.close()

    def count(self) -> int:
        return len(self._received)

    def arrivals(self) -> list[Arrival]:
        events = [(json.loads(value), at_s) for value, at_s in self._received]
        return [(event["id"], datetime.fromisoformat(event["at"]).timestamp(), at_s) for event, at_s in events]


@contextmanager
def watched(job: Job) -> Iterator[Table | Topic]:
    if job.workload == "load":
        yield Table(job)
        return
    topic = Topic(job)
    consumer = threading.Thread(target=topic.consume)
    consumer.start()
    try:
        yield topic
    finally:
        topic.finished.set()
        consumer.join()
