"""Kafka's record batches (format 2), written without making an object for each record."""

import struct
from collections.abc import Iterator

import numpy as np

from glbstream.numeric.arrays import Bytes
from glbstream.numeric.compiled import jit, jit_inline, unsigned

from ...log.outputs import FORWARDED
from ...log.row_spans import RowSpans, Spans
from .header import BODY, CHECKSUM, TRANSACTIONAL, checksum_of
from .reading import read_varint

_HEADER = struct.Struct(">qiibIhiqqqhii")
_FORWARDED = np.frombuffer(FORWARDED.encode(), np.uint8)
_FRAMING = 32  # the most that a record takes beside its key, its value and its headers


def bodies(rows: RowSpans, batch_bytes: int) -> Iterator[tuple[bytearray, int]]:
    """Batches whose headers are yet to be sealed, each with how many records it has."""
    ends = sum((part.stops - part.starts for part in rows.parts), _FRAMING)
    edges, start = np.append(0, np.cumsum(ends)), 0
    while start < len(rows):
        stop = max(start + 1, int(edges.searchsorted(edges[start] + batch_bytes - BODY)) - 1)
        batch = bytearray(BODY + int(edges[stop] - edges[start]))
        size = _write(*rows.parts, start, stop, np.frombuffer(batch, np.uint8))
        del batch[size:]
        yield batch, stop - start
        start = stop


def seal(batch: bytearray, records: int, timestamp: int, producer: tuple[int, int, int]) -> None:
    """Write a transactional batch's header. `producer` is its id, its epoch and the sequence."""
    fields = (TRANSACTIONAL, records - 1, timestamp, timestamp, *producer, records)
    _HEADER.pack_into(batch, 0, 0, len(batch) - 12, -1, 2, 0, *fields)
    batch[CHECKSUM] = checksum_of(batch)


@jit
def _write(keys: Spans, values: Spans, headers: Spans, start: int, stop: int, out: Bytes) -> int:
    at = BODY
    for row in range(start, stop):
        key, value = keys.stops[row] - keys.starts[row], values.stops[row] - values.starts[row]
        size = 2 + _width(row - start) + _width(key) + key + _width(value) + value
        at = _varint(out, at, size + headers.stops[row] - headers.starts[row])
        out[at] = out[at + 1] = 0  # no attributes, and the batch's own timestamp
        at = _varint(out, at + 2, row - start)
        at = _copy(keys, row, out, _varint(out, at, key))
        at = _copy(values, row, out, _varint(out, at, value))
        at = _copy(headers, row, out, at)
    return int(at)


@jit_inline
def _width(number: int) -> int:
    width = 1
    while number >= 64 << 7 * (width - 1):
        width += 1
    return width


@jit_inline
def _varint(out: Bytes, at: int, number: int) -> int:
    """Write a zigzag integer that is not below 0, and return its end."""
    bits = 2 * number
    while bits >= 0x80:
        out[unsigned(at)], bits, at = bits & 0x7F | 0x80, bits >> 7, at + 1
    out[unsigned(at)] = bits
    return at + 1


@jit_inline
def _copy(spans: Spans, row: int, out: Bytes, at: int) -> int:
    start, size = spans.starts[row], spans.stops[row] - spans.starts[row]
    for i in range(unsigned(size)):
        out[unsigned(at) + i] = spans.text[unsigned(start) + i]
    return int(at + size)


@jit
def are_plain(headers: Spans) -> bool:
    """Whether all the headers' names are ASCII, and none is one of ours that must be dropped."""
    text = headers.text
    for row in range(len(headers.starts)):
        stop = headers.stops[row]
        at, count = read_varint(text, headers.starts[row], stop)
        for _ in range(count):
            at, size = read_varint(text, at, stop)
            if not 0 <= size <= stop - at:
                return False
            is_ours = size == len(_FORWARDED)
            for i in range(size):
                is_ours = is_ours and text[at + i] == _FORWARDED[i]
                if text[at + i] >= 0x80:
                    return False
            at, size = read_varint(text, at + size, stop)
            at += min(max(size, 0), stop)
            if is_ours:
                return False
        if at != stop:
            return False
    return True
