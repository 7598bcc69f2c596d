"""Kafka's record batches (format 2), read without making an object for each record."""

from collections.abc import Sequence

import numpy as np
from aiokafka.errors import CorruptRecordException

from glbstream.numeric.arrays import Bytes, Longs
from glbstream.numeric.compiled import jit_bulk, jit_inline, signed, unsigned

from ...log.columns import COLUMNS, HEADER_BYTES, HEADERS, OFFSET, PLACE, SIZE, TIMESTAMP, VALUE
from .header import APPEND_TIME, Header

_MALFORMED = "A fetched batch is malformed."


def index(headers: Sequence[Header], bodies: Sequence[memoryview]) -> tuple[bytes, Longs]:
    """The text and the table of `Columns`, for batches whose records are not compressed."""
    batches = []
    for h, body in zip(headers, bodies, strict=True):
        if not 0 <= h.records <= len(body):
            raise CorruptRecordException(_MALFORMED)
        times = (h.last_timestamp, False) if h.flags & APPEND_TIME else (h.first_timestamp, True)
        batches.append((len(body), h.records, h.base_offset, *times))
    text, table = b"".join(bodies), np.empty((sum(h.records for h in headers), COLUMNS), np.int64)
    if not _fill(np.frombuffer(text, np.uint8), np.array(batches, np.int64).reshape(-1, 5), table):
        raise CorruptRecordException(_MALFORMED)
    return text, table


@jit_bulk
def _fill(text: Bytes, batches: Longs, table: Longs) -> bool:
    at = place = 0
    for batch in range(len(batches)):
        size, records, base_offset, timestamp, has_own_times = batches[batch]
        stop = at + size
        for _ in range(records):
            row = table[place]
            at, length = read_varint(text, at, stop)
            if not 0 < length <= stop - at:
                return False
            end = at + length
            at, delay = read_varint(text, at + 1, end)
            at, delta = read_varint(text, at, end)
            at, key = read_varint(text, at, end)
            at, value = read_varint(text, at + min(max(key, 0), length), end)
            row[VALUE], row[VALUE + 1] = at, at + min(max(value, 0), length)
            at, row[HEADERS] = read_varint(text, row[VALUE + 1], end)
            if at > end:
                return False
            row[OFFSET], row[TIMESTAMP] = base_offset + delta, timestamp + has_own_times * delay
            row[SIZE], row[PLACE], row[HEADER_BYTES] = length, place, end - row[VALUE + 1]
            at, place = end, place + 1
        at = stop
    return True


@jit_inline
def read_varint(text: Bytes, at: int, stop: int) -> tuple[int, int]:
    """The end of a zigzag integer, which is past `stop` if it is cut short, and its value."""
    bits = unsigned(0)
    for i in range(min(10, stop - at)):
        byte = unsigned(text[unsigned(at + i)])
        bits |= (byte & unsigned(0x7F)) << unsigned(7 * i)
        if byte < 0x80:
            return at + i + 1, signed(bits >> unsigned(1)) ^ -signed(bits & unsigned(1))
    return stop + 1, 0
