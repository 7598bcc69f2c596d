"""Decoding many records at once, without making a dict and a float for each cost.

The decoder leaves a job's `costs` as they came. A compiled scan then splits them into their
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

from . import codec, limits
from .codec import ScannedJob, ScannedMsgpackJob
from .events import Costs, Event, Rejection
from .scan import scan
from .structure import MAP_BYTES, hidden_fault, is_msgpack

_FAILURES = (KeyError, ValueError, TypeError, RecursionError, msgspec.MsgspecError)
# By a record's first byte.
_LAZY_DECODERS = {
    ord("{"): msgspec.json.Decoder(ScannedJob).decode,
    **dict.fromkeys(MAP_BYTES, msgspec.msgpack.Decoder(ScannedMsgpackJob).decode),
}


def decode_many(values: Sequence[bytes | None]) -> list[Event | Rejection]:
    """As `codec.decode` for each, except that a job may be a `ScannedJob`."""
    events: list[Any] = []
    places, texts = [], []
    for value in values:
        job = None
        if value and len(value) <= limits.EVENT_BYTES:
            try:  # noqa: SIM105
                job = _LAZY_DECODERS[value[0]](value)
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
    rows = runs[: scan(text, lengths, skeletons, numbers, numbers.view(np.int64), runs)].tolist()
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
    parse: Any = msgspec.msgpack.decode if is_msgpack(skeleton) else msgspec.json.decode
    try:
        names = tuple(parse(skeleton, type=Costs))
    except _FAILURES:
        return None
    return names if len(names) == count else None  # A name may have been given twice.
