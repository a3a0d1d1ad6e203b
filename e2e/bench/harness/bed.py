"""The test bed's broker and database, and a scratch folder."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import psycopg
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

BENCH = Path(__file__).resolve().parent.parent
PATIENCE_S = 900


class Failure(Exception):
    """A run that gives no figure."""


def progress(text: str) -> None:
    print(f"==> {time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)


class Bed:
    """Names and makes topics and databases, and removes them again."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self.brokers = os.environ["TESTBED_KAFKA_PLAINTEXT"]
        self.postgres = os.environ["TESTBED_POSTGRES"]
        self.psql = os.environ["TESTBED_PSQL"]
        self._prefix = f"bench{os.urandom(3).hex()}x"
        self._name_count = 0
        self._admin = AdminClient({"bootstrap.servers": self.brokers, "log_level": 3})

    def new_name(self) -> str:
        """A name that suits a topic, a database and a pipeline, and is part of no other."""
        self._name_count += 1
        return f"{self._prefix}{self._name_count:04}"

    def create_topic(self, name: str, partitions: int) -> None:
        self._admin.create_topics([NewTopic(name, partitions, 1)])[name].result()

    def committed_ends(self, topic: str, partitions: int) -> dict[int, int]:
        """For each partition, the offset up to which a reader of committed records can read."""
        wanted = {TopicPartition(topic, partition): OffsetSpec.latest() for partition in range(partitions)}
        replies = self._admin.list_offsets(wanted, isolation_level=IsolationLevel.READ_COMMITTED)
        return {partition.partition: reply.result().offset for partition, reply in replies.items()}

    def url(self, database: str) -> str:
        return f"postgres://postgres@{self.postgres}/{database}?sslmode=disable"

    def query(self, database: str, sql: str, *values: object) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            cursor = connection.execute(sql, values or None)
            return list(cursor) if cursor.description else []

    def create_database(self, name: str, schema: str) -> None:
        self.query("postgres", f"CREATE DATABASE {name}")
        self.query(name, schema)

    def remove(self, name: str) -> None:
        """Removes every topic and database that has the name in its own, as the topics that an engine adds do."""
        if topics := [topic for topic in self._admin.list_topics(timeout=60).topics if name in topic]:
            for deletion in self._admin.delete_topics(topics).values():
                try:
                    deletion.result()
                except KafkaException as error:
                    # The broker lists a deleted topic for a moment longer.
                    if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                        raise
        for (database,) in self.query(
            "postgres", "SELECT datname FROM pg_database WHERE strpos(datname, %s) > 0", name
        ):
            self.query("postgres", f"DROP DATABASE {database} WITH (FORCE)")

    def remove_all(self) -> None:
        """The part that runs on a cluster makes no names, and its Postgres does not let this login in."""
        if self._name_count:
            self.remove(self._prefix)
