"""Writing to one partition outside any transaction: in order, once, and through any outage.

A batch that had no answer is repeated under the same producer id and sequence number, so the broker
keeps one copy. A refusal spoils those numbers, so the next batch goes under a new id.
"""

import asyncio
import time
from collections.abc import Iterable
from itertools import islice

from aiokafka import errors
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import InitProducerIdRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from glbstream.errors import GlbstreamError
from glbstream.events import RejectedError

from ..log.protocol import Row
from ..telemetry.logger import logger
from .brokers import RETRY_SECONDS, Brokers, Lines
from .internals.producing import BATCH_BYTES
from .patience import PAUSE, explain, is_refusal, pause_or_raise

_MOST_ROWS = 20_000
_ALL_REPLICAS = -1
_QUIET_SECONDS = 3.0  # A new leader is usually found by then, and is not worth a warning.
_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
_PRODUCER_FORGOTTEN = (
    errors.OutOfOrderSequenceNumber,
    errors.UnknownProducerId,
    errors.InvalidProducerEpoch,
    errors.ProducerFenced,
)


class BrokerWriter:
    def __init__(self, brokers: Brokers, lines: Lines, topic: str, partition: int) -> None:
        self._brokers, self._lines, self._topic, self._partition = brokers, lines, topic, partition
        self._producer: tuple[int, int] | None = None  # its id and its epoch
        self._sequence = 0
        self._most = _MOST_ROWS

    async def write(self, rows: Iterable[Row]) -> range:
        taken = _one_batch(islice(rows, self._most))
        while True:
            try:
                first = await self._write_once(taken)
                self._most = min(2 * self._most, _MOST_ROWS)
                return range(first, first + len(taken))
            except errors.KafkaError as error:
                self._producer = None
                if is_refusal(error) or isinstance(error, _PRODUCER_FORGOTTEN):
                    await pause_or_raise(error)
                elif len(taken) > 1:  # The fault may lie with one row, which must fail alone.
                    self._most = len(taken) // 2
                    taken = taken[: self._most]
                else:
                    raise self._refusal(error) from error
            except BaseException:
                self._producer = None
                raise

    async def _write_once(self, rows: list[Row]) -> int:
        """Returns the first offset. Raises only the broker's verdict, when nothing was written."""
        brokers, topic, partition = self._brokers, self._topic, self._partition
        began, pause, batch = time.monotonic(), RETRY_SECONDS, None
        while True:
            try:
                batch = batch or await self._sealed(rows)
                request = ProduceRequest(
                    transactional_id=None,
                    required_acks=_ALL_REPLICAS,
                    timeout=int(brokers.timeout * 1000),
                    topics=[(topic, [(partition, batch)])],
                )
                leader = await brokers.leader(topic, partition)
                response = await brokers.ask(leader, request, self._lines)
                ((_, [(_, code, offset, *_)]),) = response.topics
                brokers.raise_for(code, topic, partition)
                self._sequence = (self._sequence + len(rows)) % 2**31
                return int(offset)
            except errors.KafkaError as error:
                if not error.retriable:
                    raise
                if time.monotonic() - began >= _QUIET_SECONDS:
                    logger.waiting(explain(error))
            await asyncio.sleep(pause)
            pause = min(2 * pause, PAUSE)

    async def _sealed(self, rows: list[Row]) -> bytes:
        if self._producer is None:
            response = await self._brokers.ask_any(InitProducerIdRequest(None, 0))
            if response.error_code == errors.ClusterAuthorizationFailedError.errno:
                # This is said to one who may write to no topic.
                raise errors.ClusterAuthorizationFailedError(f"cannot write to {self._topic}")
            self._brokers.raise_for(response.error_code, self._topic, self._partition)
            self._producer, self._sequence = (response.producer_id, response.producer_epoch), 0
        builder = DefaultRecordBatchBuilder(2, 0, 0, *self._producer, self._sequence, 2**31 - 1)
        now = int(time.time() * 1000)
        for place, (key, value, headers, _) in enumerate(rows):
            builder.append(place, now, key, value, list(headers))
        return bytes(builder.build())

    def _refusal(self, error: errors.KafkaError) -> GlbstreamError:
        if isinstance(error, _TOO_LARGE):
            return RejectedError(
                "too_large",
                f"Kafka finds the event too large for {self._topic}. "
                "Raise the topic's max.message.bytes, or send less.",
            )
        return GlbstreamError(f"Kafka refused the event: {explain(error)}")


def _one_batch(rows: Iterable[Row]) -> list[Row]:
    """The first rows, as many as one batch will hold, and at least one."""
    taken, size = list[Row](), 0
    for row in rows:
        key, value, headers, _ = row
        size += len(key or b"") + len(value or b"") + 20
        for name, own in headers:
            size += len(name.encode()) + len(own or b"") + 10
        if taken and size > BATCH_BYTES:
            break
        taken.append(row)
    return taken
