"""A Kafka topic as the source for `replay`, `compare` and `submit`."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from glbstream import codec
from glbstream.errors import GlbstreamError, InputError
from glbstream.events import Assignment, Rejection
from glbstream.settings import PoolSettings, Settings
from glbstream.settings.topic_names import Topics
from glbstream.traces import Entry

from ..kafka.broker_log import connected
from ..log.columns import seconds
from ..log.outputs import home
from ..log.protocol import scan
from ..partition import store
from ..partition.eras import Era, eras_in

T = TypeVar("T")


def read_topic(url: str, config: Path | None, warn: Callable[[str], None]) -> "Topic":
    broker, _, topic = url.removeprefix("kafka://").partition("/")
    if not topic:
        raise InputError("Name a topic, as in kafka://localhost:9092/glb.jobs.")
    name = topic.removesuffix(".jobs") if topic.endswith(".jobs") else None
    return Topic(Settings.load(config, broker=broker or None, name=name), topic, warn)


class Topic:
    """The committed events of `kafka://HOST:PORT/TOPIC`, up to its present end.

    It joins no group and commits nothing. An entry's line is its record's offset.
    """

    def __init__(self, settings: Settings, topic: str, warn: Callable[[str], None]) -> None:
        self._settings, self._topic, self._warn = settings, topic, warn
        self._is_ours = topic == Topics(settings.name).jobs
        self._spans: list[range] = []  # the offsets that were read, in each partition

    def __iter__(self) -> Iterator[Entry]:
        return _items(self._entries())

    def settings(self) -> dict[str, PoolSettings] | None:
        """The pools' settings as the dispatcher last had them."""
        if not self._is_ours:
            return None
        try:
            eras = max(_items(self._eras()), key=len, default=[])
        except GlbstreamError as error:
            self._warn(
                f"The settings that were in force cannot be read, so yours are used. {error}"
            )
            return None
        if not eras:
            return None
        last, gone = eras[-1], eras[-1].missing_policies
        self._warn("The pools have the settings that the dispatcher last used, and then the flags.")
        if any(era.pools != last.pools for era in eras):
            self._warn("Those settings were changed on the way, so earlier jobs had others.")
        for name in sorted(gone):
            self._warn(f"The policy {name} is not installed here, so greedy stands in for it.")
        return {
            name: replace(own, policy="greedy" if own.policy in gone else own.policy, shadows=())
            for name, own in last.pools.items()
        }

    def assignments(self) -> Iterator[Assignment]:
        """What was published for the jobs that have been read."""
        try:
            yield from _items(self._assignments()) if self._is_ours else ()
        except GlbstreamError as error:
            self._warn(f"The assignments cannot be read, to see where jobs ran. {error}")

    async def _entries(self) -> AsyncGenerator[list[Entry], None]:
        settings, topic = self._settings, self._topic
        async with connected(settings) as log:
            partitions = range(await log.find(topic))
            # An event that the dispatcher has forwarded is read from its copy, in the order it saw.
            passed = [
                (await log.group_position(settings.name, p) or 0) if self._is_ours else 0
                for p in partitions
            ]
            self._spans = [range(*await log.bounds(topic, partition)) for partition in partitions]
            for partition, span in enumerate(self._spans):
                async for records in scan(log, topic, partition, stop=span.stop):
                    entries = [
                        Entry(codec.decode(r.value), r.offset, seconds(r.timestamp))
                        for r in records
                    ]
                    yield [
                        entry
                        for entry in entries
                        if entry.line >= passed[partition]
                        or isinstance(entry.event, Rejection)
                        or home(entry.event.pool, len(partitions)) == partition
                    ]

    async def _eras(self) -> AsyncGenerator[list[list[Era]], None]:
        async with connected(self._settings) as log:
            for partition in range(await log.find(log.topics.dispatcher_state)):
                table, _ = await store.read_changelog(log, partition, with_pools=False)
                yield [eras_in(table.own())]

    async def _assignments(self) -> AsyncGenerator[list[Assignment], None]:
        async with connected(self._settings) as log:
            partitions = await log.find(log.topics.assignments)
            for partition, span in enumerate(self._spans[:partitions]):
                async for records in scan(log, log.topics.assignments, partition):
                    decoded = (codec.decode_assignment(record.value) for record in records)
                    yield [each for each in decoded if each and each.offset in span]


def _items(chunks: AsyncGenerator[list[T], None]) -> Iterator[T]:
    async def next_chunk() -> list[T] | None:
        return await anext(chunks, None)

    with asyncio.Runner() as runner:
        while (items := runner.run(next_chunk())) is not None:
            yield from items
