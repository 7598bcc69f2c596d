"""Fetches that travel unopened.

Faust and aiokafka make several objects for each record, which costs more than all of our own work.
So a fetch from one of our topics travels through them unopened, as a single record whose value is
a `Fetched`. It says exactly which offsets it covers, which also shows when one has been dropped.
"""

import asyncio
import functools
import struct
import time
from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.consumer.fetcher import READ_COMMITTED, FetchResult
from aiokafka.errors import CorruptRecordException
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import decode_varint_py

from ...log.columns import Columns, Headers, Record
from ...log.protocol import Fetched
from ..batches.header import (
    APPEND_TIME,
    BODY,
    CHECKSUM,
    COMPRESSED,
    CONTROL,
    TRANSACTIONAL,
    Header,
    checksum_of,
    header_of,
)

_LOG_ENTRY = struct.Struct(">qi4xb")  # base offset, length, magic
_ABORT = b"\0\0\0\0"
_SMALL_BYTES = 64_000


def fetch_whole(consumer: AIOKafkaConsumer, topics: Container[str], spacing: float = 0.0) -> None:
    """Make a started consumer read committed, and give one record for each fetch of `topics`.

    While a broker's answers are small, it is asked at most once in `spacing` seconds.
    """
    fetcher = consumer._fetcher
    fetcher._isolation_level = READ_COMMITTED
    fetcher._fetcher_timeout = 2.0  # how often an idle fetcher wakes for nothing
    fetcher._records = fetcher._client = _Fetches(fetcher._client, topics, spacing)


class _Fetches(OrderedDict[TopicPartition, Any]):
    """Stands in for a fetcher's client, to see the bytes, and for its buffer of results."""

    def __init__(self, client: Any, topics: Container[str], spacing: float) -> None:
        super().__init__()
        self._real_client, self._topics, self._response = client, topics, None
        self._spacing, self._not_before = spacing, dict[int, float]()  # by broker

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real_client, name)

    async def send(self, node: int, request: Any) -> Any:
        if (wait := self._not_before.pop(node, 0.0) - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        began = time.monotonic()
        response = self._response = await self._real_client.send(node, request)
        if isinstance(request, FetchRequest):
            size = sum(len(part[-1] or b"") for _, parts in response.topics for part in parts)
            if size < _SMALL_BYTES:
                self._not_before[node] = began + self._spacing
        return response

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
    aborted = records._aborted_transactions
    fetched = fetched_from(data, tp.partition, records.next_fetch_offset, end, aborted)
    records.next_fetch_offset = stop = fetched.stop
    yield ConsumerRecord(tp.topic, tp.partition, stop - 1, None, 0, None, fetched, None, -1, -1, ())


def fetched_from(
    data: bytes, partition: int, start: int, end: int, aborted: Iterable[tuple[int, int]]
) -> Fetched:
    """A partition's share of the answer to a fetch from the offset `start`."""
    batches, stop = committed_batches(data, sorted(aborted, key=itemgetter(1)))
    readers = functools.partial(parse, batches, start), functools.partial(columns, batches, start)
    return Fetched(partition, start, max(start, stop), len(data), end, *readers)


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
        header = header_of(batch) if magic >= 2 else Header()
        flags, last, producer = header.flags, header.last_delta, header.producer
        stop = base + last + 1
        while waiting and waiting[-1][1] < stop:
            aborting.add(waiting.pop()[0])
        if flags & CONTROL:
            if producer in aborting and any(r.key == _ABORT for r in parse([batch], 0)):
                aborting.remove(producer)
        elif not (flags & TRANSACTIONAL and producer in aborting):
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
    from ..batches import reading  # It loads numba, which a client should not have to wait for.

    if any(map(_is_legacy, batches)):
        return Columns.of(parse(batches, start))
    for data in batches:
        _checked(data)
    headers = list(map(header_of, batches))
    bodies = [
        _uncompressed(data) if header.flags & COMPRESSED else memoryview(data)[BODY:]
        for header, data in zip(headers, batches, strict=True)
    ]
    parsed = functools.cache(functools.partial(parse, batches, 0))
    return Columns(*reading.index(headers, bodies), parsed).split(start)[1]


def _is_legacy(data: bytes) -> bool:
    """Whether it is from before Kafka 0.11."""
    return bool(_LOG_ENTRY.unpack_from(data)[2] < 2)


def _checked(data: bytes) -> Any:
    batch = MemoryRecords(data).next_batch()
    if not (batch.validate_crc() if _is_legacy(data) else data[CHECKSUM] == checksum_of(data)):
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
    batch, buffer, at = header_of(data), _uncompressed(data), 0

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
        stamp = batch.last_timestamp if batch.flags & APPEND_TIME else batch.first_timestamp + delay
        yield _Parsed(batch.base_offset + place, stamp, key, value, headers)
