"""Handing aiokafka's producer batches that we wrote ourselves."""

import time
from collections.abc import Awaitable
from typing import Any

from aiokafka import AIOKafkaProducer

from ...log.row_spans import RowSpans
from ..batches import writing


class Written:
    """Stands in for a closed `BatchBuilder`."""

    def __init__(self, batch: bytearray, records: int) -> None:
        self._batch, self._records, self._made = batch, records, int(time.time() * 1000)

    def _set_producer_state(self, producer_id: int, epoch: int, sequence: int) -> None:
        writing.seal(self._batch, self._records, self._made, (producer_id, epoch, sequence))

    def _build(self) -> bytearray:
        return self._batch

    def size(self) -> int:
        return len(self._batch)

    def record_count(self) -> int:
        return self._records

    def closed(self) -> bool:
        return True

    def close(self) -> None:
        pass


async def send_spans(
    producer: AIOKafkaProducer, topic: str, partition: int, rows: RowSpans
) -> list[Awaitable[Any]]:
    """As `send_rows`, within a transaction."""
    return [
        await producer.send_batch(Written(*batch), topic, partition=partition)
        for batch in writing.bodies(rows, producer._message_accumulator._batch_size)
    ]
