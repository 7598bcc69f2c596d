"""The compiled half of `bulk`: reads the numbers out of many jobs' costs.

It is given only what a decoder has found well formed, and gives up on anything unusual.
"""

import numpy as np
from numpy.typing import NDArray

from . import limits
from .compiled import Floats, Longs, jit, jit_inline, signed, unsigned

Bytes = NDArray[np.uint8]
_QUOTE, _BACKSLASH, _ZERO, _POINT = b'"\\0.'
_IS_PUNCTUATION = np.isin(np.arange(256), list(b"{}:, \t\r\n"))
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all exact
_LONGEST = 4096  # bytes of costs, which bounds the skeletons that are kept


@jit
def scan(
    text: Bytes, lengths: Longs, skeletons: Bytes, numbers: Floats, bits: Longs, runs: Longs
) -> int:
    """Split valid JSON or MessagePack into numbers, and skeletons with a 0 in each one's place.

    Texts in a row that have one skeleton are a run. A row of `runs` has the first text, where its
    skeleton and its numbers start, and the numbers in each text, or -1 if they were not read. A
    last row closes the others. Returns the count of rows. `bits` is a view of `numbers`.
    """
    at = bone = found = rows = 0
    for index in range(len(lengths)):
        stop = at + lengths[index]
        if stop - at > _LONGEST:
            end, count = bone, -1
        elif text[at] >= 0x80:
            end, count = _split_msgpack(text, at, stop, skeletons, bone, numbers, bits, found)
        else:
            end, count = _split_json(text, at, stop, skeletons, bone, numbers, found)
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
def _split_json(
    text: Bytes, at: int, stop: int, skeletons: Bytes, bone: int, numbers: Floats, found: int
) -> tuple[int, int]:
    """Split one text. Returns where its skeleton ends, and its count of numbers or -1."""
    end, count, in_string, escaped = bone, 0, False, False
    while at < stop:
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
def _split_msgpack(
    text: Bytes,
    at: int,
    stop: int,
    skeletons: Bytes,
    bone: int,
    numbers: Floats,
    bits: Longs,
    found: int,
) -> tuple[int, int]:
    """As `_split_json`, for a map from short strings to doubles and small integers."""
    if not (text[at] <= 0x8F or text[at] == 0xDE):
        return bone, -1
    end, count, copied = bone, 0, at
    at += 3 if text[at] == 0xDE else 1
    while at < stop:
        if not (0xA0 <= text[at] <= 0xBF or text[at] == 0xD9):
            return bone, -1
        at += 2 + text[at + 1] if text[at] == 0xD9 else 1 + text[at] - 0xA0
        for i in range(unsigned(copied), unsigned(at)):
            skeletons[unsigned(end)] = text[i]
            end += 1
        kind, place = signed(text[at]), unsigned(found + count)
        if not (kind < 0x80 or 0xCB <= kind <= 0xCE):
            return bone, -1
        size = 0 if kind < 0x80 else 8 if kind == 0xCB else 1 << (kind - 0xCC)
        value = 0 if size else kind
        for i in range(unsigned(at + 1), unsigned(at + 1 + size)):
            value = value << 8 | signed(text[i])
        if kind == 0xCB:
            bits[place] = value
        else:
            numbers[place] = value
        if not 0 <= numbers[place] <= limits.MAX_COST:
            return bone, -1
        skeletons[unsigned(end)] = 0
        end, count, at, copied = end + 1, count + 1, at + 1 + size, at + 1 + size
    return end, count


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
