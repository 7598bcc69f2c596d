"""Sending whole batches through aiokafka's producer."""

import contextlib
import time
from collections.abc import Awaitable, Iterator, Sequence
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.producer import sender
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.producer.transaction_manager import TransactionManager

from ...log.columns import Headers
from ...log.protocol import Row
from ...log.tasks import cancel
from .hanging_up import close_without_waiting

BATCH_BYTES = 900_000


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


def _increment_sequence(self: TransactionManager, place: TopicPartition, count: int) -> None:
    """Kafka goes on from 0 after 2**31 - 1. aiokafka goes below 0, and is refused from then on."""
    self._sequence_numbers[place] = (self._sequence_numbers[place] + count) % 2**31


TransactionManager.increment_sequence_number = _increment_sequence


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


def batch_of(values: Sequence[bytes]) -> bytes:
    """A batch such as a fetch could bring."""
    builder = BatchBuilder(BATCH_BYTES, 0)
    for value in values:
        builder.append(timestamp=None, key=None, value=value)
    return bytes(builder._build())
