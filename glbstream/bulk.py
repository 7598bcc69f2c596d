"""Decoding many records at once, without making a dict and a float for each cost.

The decoder leaves a JSON job's `costs` as text. A compiled scan then splits that text into its
numbers and a skeleton of all the rest. Each new skeleton is checked by the decoder proper, and
whatever the scan is unsure of goes to `codec.decode`. The one difference is that of two `costs`
fields in one job, only the last, which is the one that counts, is checked.
"""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw
from numpy.typing import NDArray

from . import codec, limits
from .codec import ScannedJob
from .compiled import Floats, Longs, jit, jit_inline, unsigned
from .events import Costs, Event, Rejection
from .structure import hidden_fault

Bytes = NDArray[np.uint8]
_FAILURES = (ValueError, TypeError, RecursionError, msgspec.MsgspecError)
_decode_lazily = msgspec.json.Decoder(ScannedJob).decode
_decode_costs = msgspec.json.Decoder(Costs).decode

_BRACE, _QUOTE, _BACKSLASH, _ZERO, _POINT = b'{"\\0.'
_IS_PUNCTUATION = np.isin(np.arange(256), list(b"{}:, \t\r\n"))
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all exact
_LONGEST = 4096  # bytes of costs, which bounds the skeletons that are kept


def decode_many(values: Sequence[bytes | None]) -> list[Event | Rejection]:
    """As `codec.decode` for each, except that a job may be a `ScannedJob`."""
    events: list[Any] = []
    places, texts = [], []
    for value in values:
        job = None
        if value and value[0] == _BRACE and len(value) <= limits.EVENT_BYTES:
            try:  # noqa: SIM105
                job = _decode_lazily(value)
            except _FAILURES:
                pass
        if job is None or (job.payload is not None and hidden_fault(value or b"")):
            events.append(codec.decode(value))
            continue
        if job.costs is not None:
            places.append(len(events))
            texts.append(job.costs)
        events.append(job)
    for place in _read_costs([events[place] for place in places], texts) if places else ():
        events[places[place]] = codec.decode(values[places[place]])
    return events


def _read_costs(jobs: list[ScannedJob], texts: list[Raw]) -> list[int]:
    """Give the jobs their names and packed costs. Returns the places of those that it could not."""
    text = np.frombuffer(b"".join(texts), np.uint8)
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    skeletons, numbers = np.empty(len(text), np.uint8), np.empty(len(text))
    runs = np.empty((len(texts) + 1, 4), np.int64)
    rows = runs[: _scan(text, lengths, skeletons, numbers, runs)].tolist()
    packed, unread = numbers[: rows[-1][2]].tobytes(), list[int]()
    for (first, bone, at, count), (stop, end, _, _) in pairwise(rows):
        names = _names(skeletons[bone:end].tobytes(), count) if count > 0 else None
        if names is None:
            unread += range(first, stop)
            continue
        at, size = 8 * at, 8 * count
        for job in jobs[first:stop]:
            job.names, job.packed = names, packed[at : (at := at + size)]
    return unread


@functools.lru_cache(maxsize=4096)
def _names(skeleton: bytes, count: int) -> tuple[str, ...] | None:
    try:
        names = tuple(_decode_costs(skeleton))
    except _FAILURES:
        return None
    return names if len(names) == count else None  # A name may have been given twice.


@jit
def _scan(text: Bytes, lengths: Longs, skeletons: Bytes, numbers: Floats, runs: Longs) -> int:
    """Split texts of valid JSON into numbers, and skeletons that have a 0 in each one's place.

    Texts in a row that have one skeleton are a run. A row of `runs` has the first text, where its
    skeleton and its numbers start, and the numbers in each text, or -1 if they were not read. A
    last row closes the others. Returns the count of rows.
    """
    at = bone = found = rows = 0
    for index in range(len(lengths)):
        stop = at + lengths[index]
        end, count = _split(text, at, stop, skeletons, bone, numbers, found)
        same = rows > 0 and count == runs[rows - 1, 3] and end - bone == bone - runs[rows - 1, 1]
        for i in range(unsigned(bone), unsigned(end if same else bone)):
            same &= skeletons[i] == skeletons[i - unsigned(end - bone)]
        if not same:
            runs[rows, 0], runs[rows, 1], runs[rows, 2], runs[rows, 3] = index, bone, found, count
            rows, bone = rows + 1, end
        at, found = stop, found + max(count, 0)
    runs[rows, 0], runs[rows, 1], runs[rows, 2], runs[rows, 3] = len(lengths), bone, found, 0
    return rows + 1


@jit_inline
def _split(
    text: Bytes, at: int, stop: int, skeletons: Bytes, bone: int, numbers: Floats, found: int
) -> tuple[int, int]:
    """Split one text. Returns where its skeleton ends, and its count of numbers or -1."""
    end, count, in_string, escaped = bone, 0, False, False
    while at < stop <= at + _LONGEST:
        byte = text[unsigned(at)]
        at += 1
        if in_string:
            in_string, escaped = escaped or byte != _QUOTE, not escaped and byte == _BACKSLASH
        elif byte == _QUOTE:
            in_string = True
        elif _ZERO <= byte <= _ZERO + 9:
            at, numbers[unsigned(found + count)] = _number(text, at - 1, stop)
            byte, count = _ZERO, count + 1
        elif not _IS_PUNCTUATION[byte]:
            return bone, -1
        skeletons[unsigned(end)] = byte
        end += 1
    return (end, count) if at == stop else (bone, -1)


@jit_inline
def _number(text: Bytes, at: int, stop: int) -> tuple[int, float]:
    """The end of a decimal number and the double nearest to it, or an end past `stop` if unsure."""
    digits, point = 0, -1
    while at < stop:
        digit = text[unsigned(at)] - _ZERO
        if 0 <= digit <= 9:
            if digits >= 10**17:
                return stop + 1, 0.0
            digits = 10 * digits + digit
        elif text[unsigned(at)] == _POINT:
            point = at
        else:
            break
        at += 1
    decimals = at - 1 - point if point >= 0 else 0
    if decimals >= len(_POWERS_OF_TEN):
        return stop + 1, 0.0
    high, divisor = float(digits), _POWERS_OF_TEN[decimals]
    quotient = high / divisor
    if digits < 2**53:  # Both are exact, so the one division rounds correctly.
        return at, quotient
    # Add what the rounding of the digits and of the division left out, unless it is a close call.
    product = quotient * divisor
    rest = ((high - product) - _product_error(quotient, divisor) + (digits - int(high))) / divisor
    low, high = quotient + rest * (1 - 1e-9), quotient + rest * (1 + 1e-9)
    return (at, low) if low == high else (stop + 1, 0.0)


@jit_inline
def _product_error(x: float, y: float) -> float:
    """The exact x·y less its rounded value, by Dekker's splitting."""
    x_high, y_high = x * 134217729.0, y * 134217729.0
    x_high, y_high = x_high - (x_high - x), y_high - (y_high - y)
    x_low, y_low = x - x_high, y - y_high
    return ((x_high * y_high - x * y) + x_high * y_low + x_low * y_high) + x_low * y_low
