"""The log, on a real broker."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Collection, Generator, Mapping, Sequence
from typing import Any, Self

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from glbstream.errors import GlbstreamError
from glbstream.settings import Settings
from glbstream.settings.topic_names import Topics

from ..log import commit
from ..log.protocol import Fetched, Row
from ..log.row_spans import RowSpans
from .connection import Connection, UnreachableError, connection_for, probe
from .deliveries import Deliveries
from .hindrance import Hindrance
from .internals import fetching, hanging_up, producing, requests
from .internals.group_offsets import group_offsets
from .topics import TopicAdmin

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
        self._closing = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        await probe(self.connection)
        async with contextlib.AsyncExitStack() as closing:
            self._admin = AIOKafkaAdminClient(**self._options)
            requests.steady(self._admin)
            closing.push_async_callback(self._admin.close)
            await self._admin.start()
            self._offsets = await self.consumer()
            closing.push_async_callback(stop_consumer, self._offsets)
            self._closing = closing.pop_all()
        self.admin = TopicAdmin(self._admin, self._settings)
        self.deliveries = Deliveries(self.admin, self.topics, self._settings.has_queue)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._closing.aclose()

    async def find(self, topic: str) -> int:
        """The partitions of a topic that must exist already."""
        if topic in (found := await self.admin.partitions()):
            return found[topic] or (await self.admin.await_partitions({topic: 1}))[topic]
        raise GlbstreamError(
            f"There is no topic {topic}. Start `glbstream worker`, or check --name and the ACLs."
        )

    async def consumer(self, **options: Any) -> AIOKafkaConsumer:
        consumer = AIOKafkaConsumer(
            **self._options, **options, enable_auto_commit=False, auto_offset_reset="earliest"
        )
        hanging_up.close_without_waiting(consumer)
        try:
            await consumer.start()
        except BaseException:
            await stop_consumer(consumer)
            raise
        return consumer

    async def producer(self, **options: Any) -> AIOKafkaProducer:
        producer = AIOKafkaProducer(
            **self._options,
            **options,
            enable_idempotence=True,
            max_batch_size=producing.BATCH_BYTES,
        )
        requests.limit_size(producer, self._settings.max_request_bytes)
        try:
            await producer.start()
        except BaseException:
            await producing.abandon(producer)
            raise
        return producer

    async def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        tp = TopicPartition(topic, partition)
        start = (await self._offsets.beginning_offsets([tp]))[tp]
        return start, (await self._offsets.end_offsets([tp]))[tp]

    async def settled_end(self, topic: str, partition: int) -> int:
        tp = TopicPartition(topic, partition)
        consumer = await self.consumer(isolation_level="read_committed")
        try:
            return int((await consumer.end_offsets([tp]))[tp])
        finally:
            await stop_consumer(consumer)

    async def group_position(self, group: str, partition: int) -> int | None:
        tp = TopicPartition(self.topics.jobs, partition)
        async with asyncio.timeout(self._settings.request_timeout):
            while True:
                try:
                    return (await group_offsets(self, group)).get(tp)
                except errors.KafkaError as error:
                    if not error.retriable:
                        raise
                await asyncio.sleep(_SLOW_RETRY)

    async def prepare_deliveries(self, topics: Collection[str]) -> dict[str, int | str]:
        return await self.deliveries.prepare(topics)

    async def mend(self, places: Collection[tuple[str, int]]) -> str:
        """Look into the partitions that a slow commit writes to. Returns what ails them, if known.

        aiokafka waits for ever for one that was deleted, so this makes it again, or raises.
        """
        try:
            async with asyncio.timeout(_LOOK_SECONDS):
                leaders = await requests.leaders(self._admin, {topic for topic, _ in places})
        except (errors.KafkaError, TimeoutError):
            return ""  # No answer is not "no topic", and the commit may yet outlast the trouble.
        if gone := [place for place in places if place not in leaders]:
            await self.deliveries.restore(gone)
        leaderless = (place for place in places if leaders.get(place) == -1)
        return next((f"{topic} partition {at} has no leader." for topic, at in leaderless), "")

    async def transactor(self, group: str, partition: int) -> "_Transactor":
        producer = await self.producer(
            transactional_id=f"{group}-{partition}",
            transaction_timeout_ms=int(commit.TIMEOUT * 1000),
        )
        requests.watch(producer, self._learn)
        return _Transactor(self, producer, group, TopicPartition(self.topics.jobs, partition))

    async def reader(self, topic: str, offsets: Mapping[int, int]) -> "_Reader":
        # A long wait spares an idle worker, but one quiet partition could hold up a busy one.
        wait = 5000 if len(offsets) == 1 else 300
        consumer = await self.consumer(isolation_level="read_committed", fetch_max_wait_ms=wait)
        fetching.fetch_whole(consumer, [topic])
        consumer.assign([TopicPartition(topic, partition) for partition in offsets])
        for partition, offset in offsets.items():
            consumer.seek(TopicPartition(topic, partition), offset)
        return _Reader(consumer)

    def _learn(self, throttled: float, codes: dict[str, int]) -> None:
        """From the answer to a write, so that the next try is not the same."""
        self.hindrance.note(throttled, codes)
        for topic, code in codes.items():
            self.deliveries.note(topic, code)
        if codes.get(self.topics.jobs) == errors.InvalidTimestampError.errno:
            self.keeps_timestamps = False


async def stop_consumer(consumer: AIOKafkaConsumer) -> None:
    await asyncio.shield(consumer.stop())  # or it would swallow a cancellation of the caller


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


class _Delivery:
    def __init__(self, producer: AIOKafkaProducer, delivery: Awaitable[object]) -> None:
        self._producer, self._delivery = producer, delivery

    def __await__(self) -> Generator[Any, None, object]:
        with producing.first_failure(self._producer):
            return (yield from self._delivery.__await__())


class _Reader:
    def __init__(self, consumer: AIOKafkaConsumer) -> None:
        self._consumer = consumer

    async def read(self, timeout: float) -> list[Fetched]:
        fetches = await self._consumer.getmany(timeout_ms=int(timeout * 1000))
        return [record.value for records in fetches.values() for record in records]

    async def aclose(self) -> None:
        await stop_consumer(self._consumer)


@contextlib.asynccontextmanager
async def connected(settings: Settings) -> AsyncIterator[KafkaLog]:
    """A log for a command's use, on which the broker's errors become plain messages."""
    logging.getLogger("aiokafka").addHandler(logging.NullHandler())
    try:
        async with KafkaLog(settings) as log:
            yield log
    except (errors.KafkaError, TimeoutError) as error:
        raise GlbstreamError(explain(error)) from error


def is_refusal(error: BaseException) -> bool:
    """Whether the broker denied us something that it will go on denying."""
    return _is_denial(error) or isinstance(error, errors.InvalidSessionTimeoutError)


def may_pass(error: BaseException) -> bool:
    """Whether it is a broker's or the network's trouble, which trying again may outlast."""
    kinds = errors.KafkaError | OSError | UnreachableError
    return isinstance(error, kinds) and not is_refusal(error)


def _is_denial(error: BaseException) -> bool:
    return "Authorization" in type(error).__name__ and isinstance(error, errors.KafkaError)


def explain(error: BaseException) -> str:
    if isinstance(error, errors.InvalidSessionTimeoutError):
        return "The brokers refuse this group_timeout. By default they take 6 seconds or more."
    if _is_denial(error):
        return (
            f"Kafka refused access: {error}. Grant the ACLs listed in docs/reference/security.md."
        )
    if isinstance(error, errors.InvalidTimestampError):
        return "A topic's message.timestamp limits refused a record. If it recurs, check our clock."
    if isinstance(error, TimeoutError | errors.KafkaTimeoutError | errors.RequestTimedOutError):
        return "Kafka did not answer in time."
    return str(error) or type(error).__name__
