"""The log, on a real broker."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Collection, Generator, Mapping, Sequence
from typing import Any, Self

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors

from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.settings.topic_names import Topics

from ..log import commit
from ..log.protocol import Row
from ..log.row_spans import RowSpans
from ..telemetry.hints import hint
from . import groups
from .brokers import END, FIRST, Brokers
from .connection import Connection, connection_for
from .deliveries import Deliveries
from .hindrance import Hindrance
from .internals import bootstrapping, hanging_up, producing, requests
from .membership import Membership, stop_consumer
from .patience import patiently, plain_errors
from .reader import BrokerReader
from .topics import TopicAdmin
from .writer import BrokerWriter

_LOOK_SECONDS = 2.0
IDLE_MS = 180_000  # Azure drops a connection, without a word, after 240 s of silence.
# A broker asks for a retry whenever transactions follow each other closely, so the first retries
# are quick. Later ones are slow, so as not to spin through an outage.
_QUICK_RETRY, _SLOW_RETRY = 0.002, 0.25


class KafkaLog:
    def __init__(self, settings: Settings, connection: Connection | None = None) -> None:
        self.topics = Topics(settings.name)
        self.partitions = 0  # known once the topics are prepared
        self.connection = connection or connection_for(settings)
        self._options = {
            **self.connection,
            "client_id": settings.name,
            "request_timeout_ms": int(settings.request_timeout * 1000),
            "connections_max_idle_ms": IDLE_MS,
            "metadata_max_age_ms": IDLE_MS,
        }
        self.keeps_timestamps = True  # of forwarded events, until a broker finds one too old
        self.hindrance = Hindrance(settings.name)
        self._settings = settings

    async def __aenter__(self) -> Self:
        settings = self._settings
        self.brokers = Brokers(
            self.connection, settings.request_timeout, client_id=settings.name, max_idle_ms=IDLE_MS
        )
        await self.brokers.start()
        self._writing = self.brokers.lines()  # A write waits for the replicas, and for any quota.
        self.admin = TopicAdmin(self.brokers, settings, self._writing)
        self.deliveries = Deliveries(self.admin, self.topics, settings.has_queue)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._writing.close()
        self.brokers.close()

    def be_patient_for(self, seconds: float) -> None:
        self.brokers.patience = min(seconds, self.brokers.timeout)

    async def prepare_jobs(self) -> int:
        return await self.admin.prepare_jobs()

    async def ensure(self, topic: str, partitions: int) -> int:
        return await self.admin.ensure(topic, partitions)

    async def count_partitions(self, topic: str) -> int:
        return (await self.admin.partitions([topic])).get(topic, 0)

    async def find(self, topic: str) -> int:
        """The partitions of a topic that must exist already."""
        if topic in (found := await self.admin.partitions([topic])):
            return found[topic] or (await self.admin.await_partitions({topic: 1}))[topic]
        raise GlbstreamError(
            f"There is no topic {topic}. Start `{hint('worker')}`, or check --name and the ACLs."
        )

    async def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        first = await self.brokers.offset(topic, partition, FIRST)
        return first, await self.brokers.offset(topic, partition, END)

    async def settled_end(self, topic: str, partition: int) -> int:
        return await self.brokers.offset(topic, partition, END, settled=True)

    async def group_offsets(self, group: str) -> dict[tuple[str, int], int]:
        return await groups.group_offsets(self.brokers, group)

    async def group_position(self, group: str, partition: int) -> int | None:
        async with asyncio.timeout(self._settings.request_timeout):
            while True:
                try:
                    return (await self.group_offsets(group)).get((self.topics.jobs, partition))
                except errors.KafkaError as error:
                    if not error.retriable:
                        raise
                await asyncio.sleep(_SLOW_RETRY)

    async def prepare_deliveries(
        self, topics: Collection[str], afresh: bool = False
    ) -> dict[str, int | str]:
        if afresh:
            self.deliveries.forget(topics)
        return await self.deliveries.prepare(topics)

    async def mend(self, places: Collection[tuple[str, int]]) -> str:
        """Look into the partitions that a slow commit writes to. Returns what ails them, if known.

        aiokafka waits for ever for one that was deleted, so this makes it again, or raises.
        """
        try:
            async with asyncio.timeout(_LOOK_SECONDS):
                described = await self.brokers.describe({topic for topic, _ in places})
        except (errors.KafkaError, TimeoutError):
            return ""  # No answer is not "no topic", and the commit may yet outlast the trouble.
        known = (errors.NoError, errors.UnknownTopicOrPartitionError)
        if any(error not in known for error, _ in described.values()):
            return ""
        leaders = {(t, at): node for t, (_, own) in described.items() for at, node in own.items()}
        if gone := [place for place in places if place not in leaders]:
            await self.deliveries.restore(gone)
        leaderless = (place for place in places if leaders.get(place) == -1)
        return next((f"{topic} partition {at} has no leader." for topic, at in leaderless), "")

    async def transactor(self, group: str, partition: int) -> "_Transactor":
        producer = AIOKafkaProducer(
            **self._options,
            transactional_id=f"{group}-{partition}",
            transaction_timeout_ms=int(commit.TIMEOUT * 1000),
            enable_idempotence=True,
            max_batch_size=producing.BATCH_BYTES,
        )
        requests.limit_size(producer, self._settings.max_request_bytes)
        await self.brokers.check()
        bootstrapping.start_from(producer, self.brokers.metadata, [self.topics.jobs])
        try:
            await producer.start()
        except BaseException:
            await producing.abandon(producer)
            raise
        requests.watch(producer, self._learn)
        return _Transactor(self, producer, group, TopicPartition(self.topics.jobs, partition))

    async def reader(
        self, topic: str, offsets: Mapping[int, int], stop: int | None = None
    ) -> BrokerReader:
        return BrokerReader(self.brokers, topic, offsets, stop)

    def writer(self, topic: str, partition: int) -> BrokerWriter:
        return BrokerWriter(self.brokers, self._writing, topic, partition)

    async def join(self, group: str, name: str, topic: str, partitions: list[int]) -> Membership:
        membership = Membership(self.brokers, name, topic, partitions)
        options = membership.options(group, self._settings.group_timeout)
        membership.start(await patiently(lambda: self._consumer(topic, options)))
        return membership

    async def _consumer(self, topic: str, options: Mapping[str, Any]) -> AIOKafkaConsumer:
        await self.brokers.check()
        consumer = AIOKafkaConsumer(**self._options, **options)
        bootstrapping.start_from(consumer, self.brokers.metadata, [topic])
        hanging_up.close_without_waiting(consumer)
        try:
            await consumer.start()
        except BaseException:
            await stop_consumer(consumer)
            raise
        return consumer

    def _learn(self, throttled: float, codes: dict[str, int]) -> None:
        """From the answer to a write, so that the next try is not the same."""
        self.hindrance.note(throttled, codes)
        for topic, code in codes.items():
            self.deliveries.note(topic, code)
        if codes.get(self.topics.jobs) == errors.InvalidTimestampError.errno:
            self.keeps_timestamps = False


class _Transactor:
    def __init__(
        self, log: KafkaLog, producer: AIOKafkaProducer, group: str, source: TopicPartition
    ) -> None:
        self._log, self._producer, self._group, self._source = log, producer, group, source
        self._slow_down: asyncio.TimerHandle | None = None

    async def begin(self, topics: Collection[str]) -> None:
        # Learn of new topics in one request. Each send would otherwise ask about all of them.
        await asyncio.gather(*map(self._producer.client.add_topic, topics))
        if self._slow_down:
            self._slow_down.cancel()
        producing.set_retry_backoff(self._producer, _QUICK_RETRY)
        self._slow_down = asyncio.get_running_loop().call_later(
            1.0, producing.set_retry_backoff, self._producer, _SLOW_RETRY
        )
        await self._producer.begin_transaction()

    async def send_position(self, position: int) -> None:
        with producing.first_failure(self._producer):
            await self._producer.send_offsets_to_transaction({self._source: position}, self._group)

    async def send(
        self, topic: str, partition: int, rows: Sequence[Row]
    ) -> list[Awaitable[object]]:
        if topic == self._source.topic and not self._log.keeps_timestamps:
            rows = [(key, value, headers, None) for key, value, headers, _ in rows]
        await self._await_partition(topic, partition)
        with producing.first_failure(self._producer):
            if isinstance(rows, RowSpans):
                from .internals.written_batches import send_spans  # A client loads no numba.

                deliveries = await send_spans(self._producer, topic, partition, rows)
            else:
                deliveries = await producing.send_rows(self._producer, topic, partition, rows)
        return [_Delivery(self._producer, delivery) for delivery in deliveries]

    async def commit(self) -> None:
        with producing.first_failure(self._producer):
            await self._producer.commit_transaction()

    async def close(self) -> None:
        await producing.abandon(self._producer)

    async def _await_partition(self, topic: str, partition: int) -> None:
        """The producer would fail an assertion at one that was added since it last looked."""
        client, pause = self._producer.client, 0.0
        while partition not in (client.cluster.partitions_for_topic(topic) or [partition]):
            await asyncio.sleep(pause)
            await client.force_metadata_update()
            pause = _SLOW_RETRY


class _Delivery:
    def __init__(self, producer: AIOKafkaProducer, delivery: Awaitable[object]) -> None:
        self._producer, self._delivery = producer, delivery

    def __await__(self) -> Generator[Any, None, object]:
        with producing.first_failure(self._producer):
            return (yield from self._delivery.__await__())


@contextlib.asynccontextmanager
async def connected(settings: Settings) -> AsyncIterator[KafkaLog]:
    """A log for a command's use, on which the broker's errors become plain messages."""
    logging.getLogger("aiokafka").addHandler(logging.NullHandler())
    with plain_errors():
        async with KafkaLog(settings) as log:
            yield log
