"""Every use of the insides of Faust and aiokafka. tests/kafka/test_internals.py watches them.

Both libraries make several objects for each record, which costs more than all of our own work.
So a fetch from one of our topics travels through them unopened, as a single record whose value is
a `Fetched`. It says exactly which offsets it covers, which also shows when one has been dropped.
"""

import asyncio
import contextlib
import functools
import struct
import time
from collections import OrderedDict
from collections.abc import Awaitable, Container, Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.conn import CloseReason
from aiokafka.consumer.fetcher import READ_COMMITTED, FetchResult
from aiokafka.errors import CorruptRecordException
from aiokafka.producer import sender
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import decode_varint_py
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from . import wire
from .columns import Columns, Headers, Record
from .log import Fetched, Row
from .tasks import cancel

BATCH_BYTES = 900_000
_FETCH_WAIT_MS = 300  # a seek waits for the fetch under way, so Faust's 1,500 would slow failover

# --- Closing


def close_without_waiting(owner: AIOKafkaConsumer | AIOKafkaProducer) -> None:
    """Closing TLS waits 30 s for a farewell, which a broker with a request in hand may not send."""
    client = owner.client if isinstance(owner, AIOKafkaProducer) else owner._client
    close = client.close

    async def hang_up() -> None:
        for connection in list(client._conns.values()):
            if writer := connection._writer:
                connection.close(CloseReason.SHUTDOWN)
                writer.transport.abort()
        await close()

    client.close = hang_up


# --- Whole fetches

_LOG_ENTRY = struct.Struct(">qi4xb")  # base offset, length, magic
_ABORT = b"\0\0\0\0"


def fetch_whole(consumer: AIOKafkaConsumer, topics: Container[str]) -> None:
    """Make a started consumer read committed, and give one record for each fetch of `topics`."""
    fetcher = consumer._fetcher
    fetcher._isolation_level = READ_COMMITTED
    fetcher._fetcher_timeout = 2.0  # how often an idle fetcher wakes for nothing
    fetcher._records = fetcher._client = _Fetches(fetcher._client, topics)


class _Fetches(OrderedDict[TopicPartition, Any]):
    """Stands in for a fetcher's client, to see the bytes, and for its buffer of results."""

    def __init__(self, client: Any, topics: Container[str]) -> None:
        super().__init__()
        self._real_client, self._topics, self._response = client, topics, None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real_client, name)

    async def send(self, node: int, request: Any) -> Any:
        self._response = await self._real_client.send(node, request)
        return self._response

    def __setitem__(self, tp: TopicPartition, result: Any) -> None:
        if tp.topic in self._topics and isinstance(result, FetchResult):
            topics: Any = self._response.topics  # type: ignore[attr-defined]
            _, _, _, end, *_, data = next(
                p for t, ps in topics if t == tp.topic for p in ps if p[0] == tp.partition
            )
            records = result._partition_records
            records._records_iterator = _as_one_record(tp, records, data, end)
        super().__setitem__(tp, result)


def _as_one_record(
    tp: TopicPartition, records: Any, data: bytes, end: int
) -> Iterator[ConsumerRecord]:
    start = records.next_fetch_offset
    batches, stop = committed_batches(data, records._aborted_transactions)
    records.next_fetch_offset = stop = max(start, stop)
    readers = functools.partial(parse, batches, start), functools.partial(columns, batches, start)
    fetched = Fetched(tp.partition, start, stop, len(data), end, *readers)
    yield ConsumerRecord(tp.topic, tp.partition, stop - 1, None, 0, None, fetched, None, -1, -1, ())


def committed_batches(data: bytes, aborted: Sequence[tuple[int, int]]) -> tuple[list[bytes], int]:
    """The record batches of a fetch, less markers and aborted ones, and the offset after them.

    `aborted` has each aborted transaction's producer and first offset, in the order of offsets.
    """
    batches, aborting, waiting, at, stop = [], set(), list(reversed(aborted)), 0, 0
    while at + _LOG_ENTRY.size <= len(data):
        base, length, magic = _LOG_ENTRY.unpack_from(data, at)
        batch, at = data[at : at + 12 + length], at + 12 + length
        if at > len(data):
            break
        header = wire.header(batch) if magic >= 2 else wire.Header()
        flags, last, producer = header.flags, header.last_delta, header.producer
        stop = base + last + 1
        while waiting and waiting[-1][1] < stop:
            aborting.add(waiting.pop()[0])
        if flags & wire.CONTROL:
            if producer in aborting and any(r.key == _ABORT for r in parse([batch], 0)):
                aborting.remove(producer)
        elif not (flags & wire.TRANSACTIONAL and producer in aborting):
            batches.append(batch)
    return batches, stop


def parse(batches: Sequence[bytes], start: int) -> list[Record]:
    records: list[Record] = []
    for data in batches:
        try:
            records += list(_checked(data))
        except UnicodeDecodeError:
            records += _parse_leniently(data)
    return (
        records
        if not records or records[0].offset >= start
        else [r for r in records if r.offset >= start]
    )


def columns(batches: Sequence[bytes], start: int) -> Columns:
    if any(_LOG_ENTRY.unpack_from(data)[2] < 2 for data in batches):  # from before Kafka 0.11
        return Columns.of(parse(batches, start))
    for data in batches:
        _checked(data)
    headers = list(map(wire.header, batches))
    bodies = [
        _uncompressed(data) if header.flags & wire.COMPRESSED else memoryview(data)[wire.BODY :]
        for header, data in zip(headers, batches, strict=True)
    ]
    parsed = functools.cache(functools.partial(parse, batches, 0))
    return Columns(*wire.index(headers, bodies), parsed).split(start)[1]


def _checked(data: bytes) -> Any:
    batch = MemoryRecords(data).next_batch()
    if not batch.validate_crc():
        raise CorruptRecordException("A fetched batch fails its checksum.")
    return batch


def _uncompressed(data: bytes) -> memoryview:
    """The records of a batch, without its header."""
    batch = _DefaultRecordBatchPy(data)
    batch._maybe_uncompress()
    return memoryview(batch._buffer)[batch._pos :]


class _Parsed(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Headers


def _parse_leniently(data: bytes) -> Iterator[Record]:
    """Brokers accept header names that are not UTF-8, on which aiokafka would stop for ever."""
    batch, buffer, at = wire.header(data), _uncompressed(data), 0

    def number() -> int:
        nonlocal at
        value, at = decode_varint_py(buffer, at)
        return int(value)

    def string() -> bytes | None:
        nonlocal at
        size = number()
        at += max(size, 0)
        return None if size < 0 else bytes(buffer[at - size : at])

    for _ in range(batch.records):
        _, _, delay, place, key, value = number(), number(), number(), number(), string(), string()
        headers = [((string() or b"").decode(errors="replace"), string()) for _ in range(number())]
        stamp = (
            batch.last_timestamp
            if batch.flags & wire.APPEND_TIME
            else batch.first_timestamp + delay
        )
        yield _Parsed(batch.base_offset + place, stamp, key, value, headers)


def batch_of(values: Sequence[bytes]) -> bytes:
    """A batch such as a fetch could bring."""
    builder = BatchBuilder(BATCH_BYTES, 0)
    for value in values:
        builder.append(timestamp=None, key=None, value=value)
    return bytes(builder._build())


# --- Producing


async def send_rows(
    producer: AIOKafkaProducer, topic: str, partition: int, rows: Sequence[Row]
) -> list[Awaitable[Any]]:
    """Send rows in as few batches as will hold them. Returns each batch's delivery."""
    deliveries, now = [], int(time.time() * 1000)
    builder, count = producer.create_batch(), 0
    append = builder._builder.append
    for key, value, headers, timestamp in rows:
        stamp = now if timestamp is None else timestamp
        while append(count, stamp, key, value, headers or _NO_HEADERS) is None:
            builder._relative_offset = count
            deliveries.append(await producer.send_batch(builder, topic, partition=partition))
            builder, count = producer.create_batch(), 0
            append = builder._builder.append
        count += 1
    builder._relative_offset = count
    return [*deliveries, await producer.send_batch(builder, topic, partition=partition)]


_NO_HEADERS: Headers = []


@contextlib.contextmanager
def first_failure(producer: AIOKafkaProducer) -> Iterator[None]:
    """Once a transaction has failed, every send fails in some other way. Raise the cause."""
    try:
        yield
    except Exception:
        transaction = producer._txn_manager._transaction_waiter
        if transaction and transaction.done() and not transaction.cancelled():
            transaction.result()
        raise


def set_retry_backoff(producer: AIOKafkaProducer, seconds: float) -> None:
    # The constant is the wait for the last transaction to end. All producers share it.
    producer._sender._retry_backoff = sender.BACKOFF_OVERRIDE = seconds


async def abandon(producer: AIOKafkaProducer) -> None:
    """Close a producer at once. Its own `stop` waits for a broker that may never answer."""
    producer._closed = True
    if task := producer._sender.sender_task:
        await cancel(task, every=0.01)
    close_without_waiting(producer)
    await producer.client.close()


# --- Faust


class _Thread(driver.AIOKafkaConsumerThread):
    consumer: "Consumer"

    async def on_start(self) -> None:
        await super().on_start()
        close_without_waiting(self._consumer)
        fetch_whole(self._consumer, self.consumer.whole_topics)
        self._ensure_consumer()._fetcher._fetch_max_wait_ms = _FETCH_WAIT_MS

    async def getmany(self, active_partitions: Any, timeout: float) -> Any:
        wanted: Any = active_partitions and _Unless(active_partitions, self.consumer.held)
        return await super().getmany(wanted, timeout)

    def wake(self) -> None:
        """Have the fetch that is waiting look again at which partitions are wanted."""
        fetcher = self._ensure_consumer()._fetcher
        self.soon(lambda: [fetcher._notify(waiter) for waiter in list(fetcher._fetch_waiters)])

    def soon(self, call: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The thread has ended.
            self.thread_loop.call_soon_threadsafe(call)


class _Unless(NamedTuple):
    wanted: Container[TP]
    held: Container[TP]

    def __contains__(self, tp: object) -> bool:
        return tp in self.wanted and tp not in self.held


class FetchState(NamedTuple):
    position: int | None = None  # the next offset that the partition will give
    settled_end: int | None = None  # before which every transaction has ended
    end: int | None = None


class Consumer(driver.Consumer):
    """Faust's consumer, reading committed records and fetching our topics whole."""

    _thread: _Thread

    def __init__(self, *args: Any, jobs: str, changelog: str, **options: Any) -> None:
        self.whole_topics = (jobs, changelog)
        self.held: set[TP] = set()
        super().__init__(*args, **options)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    def _to_message(self, tp: TP, record: Any) -> Any:
        message = super()._to_message(tp, record)
        if tp.topic == self.whole_topics[0]:
            message.offset = 2**62  # or Faust would drop what we seek back for, as already seen
        return message

    async def _wait_next_records(self, timeout: float) -> Any:
        # With nothing to fetch, as just after recovery, Faust would sleep for a whole second.
        while self.flow_active and not (self._active_partitions or self.should_stop):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        return await super()._wait_next_records(timeout)

    def resume_partitions(self, tps: Any) -> None:
        super().resume_partitions(tps)
        self._thread.wake()

    def hold(self, tp: TP, held: bool) -> None:
        """Stop or resume taking a partition's fetches. Faust's own pause would drop one."""
        if held:
            self.held.add(tp)
        elif tp in self.held:
            self.held.remove(tp)
            self._thread.wake()

    def fetch_state(self, tp: TP) -> FetchState:
        subscription = self._thread._ensure_consumer()._subscription.subscription
        assignment = subscription and subscription.assignment
        state = assignment and assignment.state_value(tp)
        return FetchState(state._position, state.lso, state.highwater) if state else FetchState()

    def fetch_from(self, tp: TP, offset: int) -> None:
        consumer = self._thread._ensure_consumer()

        def seek() -> None:
            if tp in consumer.assignment():
                consumer.seek(TopicPartition(*tp), offset)

        self._thread.soon(seek)

    def rejoin(self) -> None:
        """Start a rebalance, after which every partition is taken and recovered afresh."""
        self._thread.soon(self._thread._ensure_consumer()._coordinator.request_rejoin)

    @property
    def failure(self) -> BaseException | None:
        """What has stopped fetching or group membership for good. Faust does not notice either."""
        consumer = self._thread._consumer
        if consumer is None or consumer._coordinator is None or consumer._closed:
            return None
        coordinator = consumer._coordinator
        for task in (consumer._fetcher.error_future, coordinator._coordination_task):
            if task.done() and not task.cancelled() and task.exception():
                return task.exception()  # type: ignore[no-any-return]
        return coordinator._pending_exception  # type: ignore[no-any-return]


def use_our_consumer(app: Any, jobs: str, changelog: str) -> bool:
    """Returns False if it is too late, or if the app does not use aiokafka."""
    transport = app.transport
    if app._consumer is not None or transport.Consumer is not driver.Consumer:
        return False
    transport.Consumer = functools.partial(Consumer, jobs=jobs, changelog=changelog)
    return True


def run_bare(app: Any) -> None:
    """Spare an app of our own the producer and the data directory, which it would not use."""
    app.boot_strategy.enable_kafka_producer = False
    app._create_directories = lambda: None


async def leave_group(app: Any) -> None:
    thread = app.consumer._thread
    closing = thread._ensure_consumer()._coordinator.close()
    await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(closing, thread.thread_loop))


def recover_from_the_start(app: Any, changelog: str) -> None:
    """Make Faust forget how far it has read a changelog."""
    offsets = app.tables.recovery.active_offsets
    for tp in [tp for tp in offsets if tp.topic == changelog]:
        del offsets[tp]


def crash_reason(app: Any) -> BaseException | None:
    return app.crash_reason  # type: ignore[no-any-return]


def connection_of(app: Any) -> dict[str, Any]:
    """aiokafka's arguments for reaching the brokers as an app does."""
    conf = app.conf
    auth = driver.credentials_to_aiokafka_auth(conf.broker_credentials, conf.ssl_context)
    return {"bootstrap_servers": driver.server_list(conf.broker_consumer, 9092), **auth}
