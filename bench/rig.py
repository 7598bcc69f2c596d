"""A benchmark's own broker, with its clients and child processes.

The clients are librdkafka's, so that measuring takes little from what is measured.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from glbstream.errors import GlbstreamError
from glbstream.settings.topic_names import Topics
from tests.broker import Child, Cluster
from tests.kafka.deployment import toml

PATIENCE = 180  # A worker's first start compiles its loops.
PARTITIONS = 4
BROKER_JVM = ("-Xms1g", "-Xmx1g")
BROKER_PROPERTIES = {
    "log.message.timestamp.type": "LogAppendTime",
    "log.segment.delete.delay.ms": 0,
    "broker.session.timeout.ms": 60_000,  # Contenders that start together can starve the broker.
}
_numbers = itertools.count()


class BenchError(RuntimeError):
    """A contender stopped, stalled or gave the wrong output."""


class Rig:
    def __init__(self, directory: Path, address: str) -> None:
        self.directory = directory
        self.address = address
        self._client = {
            "bootstrap.servers": address,
            "log_level": 2,
            "socket.nagle.disable": True,
            "metadata.recovery.strategy": "none",
        }
        self.admin = AdminClient(self._client)

    @classmethod
    @contextlib.contextmanager
    def start(cls, properties: Mapping[str, object] | None = None) -> Iterator["Rig"]:
        """Run a broker for as long as the block does. A fault in either ends the program."""
        properties = {**BROKER_PROPERTIES, **(properties or {})}
        try:
            with (
                tempfile.TemporaryDirectory(prefix="glbstream-bench-") as directory,
                Cluster(directory, properties=properties, jvm=BROKER_JVM) as cluster,
            ):
                rig = cls(Path(directory), cluster.address)
                try:
                    yield rig
                finally:
                    del rig.admin  # librdkafka can hang if it is freed after the broker has gone.
        except (BenchError, GlbstreamError) as error:
            sys.exit(str(error))

    def topics(self) -> dict[str, int]:
        """Each topic, with its number of partitions."""
        found = self.admin.list_topics(timeout=PATIENCE).topics
        return {name: len(topic.partitions) for name, topic in found.items()}

    def create(self, topic: str, partitions: int = PARTITIONS, config: dict | None = None) -> None:
        self.admin.create_topics([NewTopic(topic, partitions, config=config or {})])[topic].result()
        self.await_topic(topic)

    def await_topic(self, topic: str, child: Child | None = None) -> None:
        wait_until(lambda: self.topics().get(topic), f"{topic} to be created", child)

    def delete(self, topics: set[str]) -> None:
        if topics:
            for deletion in self.admin.delete_topics(list(topics)).values():
                deletion.result()
            wait_until(lambda: topics.isdisjoint(self.topics()), "topics to be deleted")

    def reset(self, name: str) -> None:
        """Forget all that earlier runs did, keeping the jobs topics."""
        for group in (name, Topics(name).monitor_group):
            wait_until(lambda group=group: self._delete_group(group), f"{group} to empty")
        self.delete({t for t in self.topics() if not (t.endswith(".jobs") or t.startswith("__"))})

    def _delete_group(self, group: str) -> bool:
        try:
            self.admin.delete_consumer_groups([group])[group].result()
        except KafkaException as error:
            return error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND
        return True

    def size(self, topic: str) -> int:
        """The committed offsets of a topic: its records, and a marker for each transaction."""
        latest = {TopicPartition(topic, i): OffsetSpec.latest() for i in self._partitions(topic)}
        if not latest:
            return 0
        ends = self.admin.list_offsets(latest, isolation_level=IsolationLevel.READ_COMMITTED)
        # A partition that has only just been made has no leader to ask, and is empty.
        return sum(end.result().offset for end in ends.values() if end.exception() is None)

    def _partitions(self, topic: str) -> range:
        return range(self.topics().get(topic, 0))

    def producer(self, options: dict) -> Producer:
        ordered = {"partitioner": "murmur2", "enable.idempotence": True}
        return Producer(self._client | ordered | options)

    @contextlib.contextmanager
    def reader(self, topic: str, options: dict | None = None) -> Iterator[Consumer]:
        """A consumer of a topic's committed records, from its start."""
        committed = {
            "group.id": "rig",
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 5,
        }
        with contextlib.closing(Consumer(self._client | committed | (options or {}))) as consumer:
            consumer.assign(
                [TopicPartition(topic, i, OFFSET_BEGINNING) for i in self._partitions(topic)]
            )
            yield consumer

    def read(self, topic: str) -> Iterator[Message]:
        """The committed records that a topic holds now."""
        with self.reader(topic, {"enable.partition.eof": True}) as consumer:
            unfinished = set(self._partitions(topic))
            while unfinished:
                for message in consumer.consume(10_000, 0.1):
                    if (error := message.error()) is None:
                        yield message
                    elif error.code() == KafkaError._PARTITION_EOF:
                        unfinished.discard(message.partition())
                    else:
                        raise KafkaException(error)

    def worker(self, name: str, pools: dict, role: str = "dispatch") -> list:
        """The command that runs a glbstream worker with these pools."""
        settings = self.directory / f"{name}.toml"
        settings.write_text(f'name = "{name}"\nbroker = "{self.address}"\npools = {toml(pools)}\n')
        options = ["--config", settings, "--role", role, "--listen", ""]
        return [sys.executable, "-m", "glbstream", "worker", *options]

    def spawn(self, command: list) -> Child:
        # GLB_* variables would override the settings file, and with it the broker.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("GLB_")}
        log = self.directory / f"child-{next(_numbers)}.log"
        return Child(command, log, cwd=self.directory, env=environment)

    @contextlib.contextmanager
    def running(self, command: list) -> Iterator[Child]:
        with self.spawn(command) as child:
            try:
                yield child
            finally:
                # A worker that is asked to stop leaves its group, which can then be deleted.
                child.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(10)


def wait_until(condition: Callable[[], object], what: str, *children: Child | None) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        check_alive(*children)
        if time.monotonic() > deadline:
            raise BenchError(f"Waited {PATIENCE} s for {what}.{_ending(*children[:1])}")
        time.sleep(0.1)


def check_alive(*children: Child | None) -> None:
    for child in children:
        if child and child.poll() is not None:
            raise BenchError(f"A contender exited with status {child.returncode}.{_ending(child)}")


def _ending(child: Child | None = None) -> str:
    return f" The log ends:\n{child.output()[-4000:]}" if child else ""
